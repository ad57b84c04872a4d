"""Upgrades, damaged caches, missing packages, foreign launchers and small machines."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import iplux
import iplux_core as core
from iplux.dispatch import partition


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True)


def test_a_kernel_follows_a_file_that_it_calls_and_survives_a_damaged_cache(tmp_path):
    package = shutil.copytree(
        Path(core.__file__).parent, tmp_path / "iplux_core", ignore=shutil.ignore_patterns("__pycache__")
    )
    kernel = "from iplux_core.numerics.compiled import kernel\n{}\n@kernel\ndef {}():\n    return {}\n".format
    (package / "outer.py").write_text(kernel("from iplux_core.inner import inner", "outer", "inner()"))

    def run():
        program = "from iplux_core.outer import outer; print(outer())"
        done = python("-c", program, cwd=tmp_path, NUMBA_CACHE_DIR=str(tmp_path / "cache"))
        return done.stdout.strip(), "Compiling" in done.stderr

    for value in ("1", "20"):
        (package / "inner.py").write_text(kernel("", "inner", value))
        assert run() == (value, True)
    for path in (tmp_path / "cache").rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert [run(), run()] == [("20", True), ("20", False)]


@pytest.mark.parametrize("count", [2, 3, 8, 100])
def test_grids_are_cut_without_pymetis(monkeypatch, count):
    grid = iplux.dispatch.read("case118")
    usual = iplux.dispatch.solve(grid, areas=count)
    monkeypatch.setitem(sys.modules, "pymetis", None)
    sizes, result = np.bincount(partition.assign(grid, count)), iplux.dispatch.solve(grid, areas=count)
    assert len(sizes) == count and sizes.min() > 0
    assert result.cost == pytest.approx(usual.cost, rel=1e-5) and result.iterations <= 2 * usual.iterations


@pytest.mark.parametrize("launcher", ["OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_another_mpis_launcher_gets_a_message(launcher):
    done = python("-m", "iplux", "dispatch", "wood-wollenberg", **{launcher: "2"})
    assert done.returncode == 2 and "pip uninstall mpich" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize(
    "command", ["mpc chain --horizon 1000000", "schedule case118 --profile rts79 --horizon 8000"]
)
def test_a_horizon_too_large_for_memory_is_refused_with_the_estimate(command):
    capped = (
        "import resource; resource.setrlimit(resource.RLIMIT_AS, (4 * 10**9,) * 2); import iplux.__main__"
    )
    done = python("-c", capped, *command.split())
    assert done.returncode == 2 and "GB of memory" in done.stderr, done.stderr


def test_modules_of_the_first_release_can_still_be_imported():
    from iplux_core.problem import Problem, Variable
    from iplux_core.solver import Solver

    assert (Problem, Variable, Solver) == (core.Problem, core.Variable, core.Solver)
