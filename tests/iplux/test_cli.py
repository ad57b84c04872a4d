import subprocess
import sys
from importlib.metadata import version

import pandas as pd
import pytest


def test_help_loads_nothing_heavy():
    script = (
        "import sys, iplux.cli; print(*sorted({'numpy', 'numba', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
        == "\n"
    )


def test_dispatch_prints_cost_prices_and_binding_lines(command):
    outcome = command("dispatch", "pglib:case5_pjm")
    assert outcome.status == 0
    for text in ("optimal, cost 17,479.", "rounds of messages", "Price: from 10.00 (bus 5)", "Binding lines"):
        assert text in outcome.out


def test_json_is_alone_on_standard_output(command, tmp_path):
    outcome = command(
        "dispatch", "wood-wollenberg", "--model", "copper", "--losses", "--json", "--out", tmp_path / "out"
    )
    assert {"status", "cost", "iterations", "agents", "seconds"} <= outcome.json.keys()
    assert outcome.json["cost"] == pytest.approx(8344.5927, rel=1e-6)
    assert pd.read_csv(tmp_path / "out/generators.csv").p_mw.tolist() == pytest.approx(
        [435.198, 299.970, 130.661], abs=0.01
    )
    assert {path.stem for path in (tmp_path / "out").glob("*.png")} == {
        "grid",
        "dispatch",
        "prices",
        "residuals",
    }


@pytest.mark.parametrize(
    ("arguments", "status"),
    [
        (["--demand", "5000"], "infeasible"),
        (["--max-iter", "3"], "iteration_limit"),
        (["--time-limit", "1e-9"], "time_limit"),
    ],
)
def test_a_run_without_an_optimum_exits_with_1(command, arguments, status):
    outcome = command("dispatch", "wood-wollenberg", "--json", *arguments)
    assert (outcome.status, outcome.json["status"]) == (1, status)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["case11B"], "case118"),
        (["missing.m"], "missing.m"),
        (["wood-wollenberg", "--areas", "many"], "areas must be"),
        (["wood-wollenberg", "--tol", "0"], "tolerance"),
        (["wood-wollenberg", "--model", "socp"], "--model"),
        (["wood-wollenberg", "--reserve", "north"], "ZONE=NUMBER"),
    ],
)
def test_bad_input_exits_with_2_and_its_cause(command, arguments, cause):
    outcome = command("dispatch", *arguments, "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err


def test_list_shows_cases_plants_and_profiles(command):
    out = command("list").out
    assert all(name in out for name in ("case118", "wood-wollenberg", "hycon2", "rts79"))


def test_version(command):
    assert command("--version")[:2] == (0, f"iplux {version('iplux')}\n")


def test_tables_of_an_earlier_run_are_pointed_out(command, tmp_path):
    command("dispatch", "wood-wollenberg", "--out", tmp_path)
    assert "generators.csv" in command("dispatch", "wood-wollenberg", "--demand", 5000, "--out", tmp_path).err


def test_a_schedule_that_is_cut_short_shows_its_imbalance(command):
    arguments = "schedule", "wood-wollenberg", "--profile", "rts79", "--steps", 2, "--max-iter", 1
    assert "Out of balance" in command(*arguments).out
    assert command(*arguments, "--json").json["imbalance_mwh"] > 1
