import json
from functools import cache

import pytest

import iplux_core as core
from tests.iplux_core.test_comms import GRAPHS, stated
from tests.processes.front_ends import outcomes
from tests.processes.launching import in_processes, needs_mpi

pytestmark = needs_mpi

alone = cache(outcomes)


def test_every_front_end_follows_the_one_process_iterates():
    assert {status for name, (status, _, _) in alone().items() if name.endswith(("tuned", "paper"))} == {
        "optimal"
    }
    for name in (name for name in alone() if name.endswith("by paper")):
        assert alone()[name][1] == pytest.approx(alone()[name.replace("paper", "tuned")][1], rel=1e-5), name
    for count in (2, 4):
        done = in_processes(count, "front_ends")
        assert done.returncode == 0, done.stderr
        for name, (status, cost, values) in json.loads(done.stdout).items():
            expected, precision = alone()[name], 1e-8 if "100" in name else 1e-5
            assert status == expected[0], (count, name)
            assert cost == pytest.approx(expected[1], rel=precision), (count, name)
            assert values == pytest.approx(expected[2], rel=precision, abs=precision), (count, name)


def test_changed_and_nonconvex_problems_in_two_processes():
    done = in_processes(2, "changed")
    assert done.returncode == 0, done.stderr


def test_a_private_problem_runs_on_a_simulated_network(tmp_path):
    done, whole = in_processes(4, "private_network", tmp_path), core.solve(stated(GRAPHS["ring"]))
    assert done.returncode == 0, done.stderr
    for rank, right in enumerate(whole.x.reshape(4, 2)):
        status, x, lost = json.loads((tmp_path / f"{rank}.json").read_text())
        assert status == "optimal" and x == pytest.approx(right, abs=1e-4) and lost > 100
