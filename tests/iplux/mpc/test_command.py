import json
import subprocess
import sys
import time

import pandas as pd
import pytest

from iplux import mpc
from iplux.cli import main
from iplux.mpc.control.agent import Agent


@pytest.fixture
def command(monkeypatch, capsys):
    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["iplux", "mpc", *map(str, arguments)])
        monkeypatch.setattr("warnings.showwarning", None)
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return call


def test_json_has_the_shared_keys_and_the_worst_status(command):
    code, output, _ = command("chain", "--size", 3, "--steps", 4, "--horizon", 5, "--max-iter", 5, "--json")
    printed = json.loads(output)
    assert (code, printed["status"], printed["iterations"], printed["agents"]) == (
        1,
        "iteration_limit",
        20,
        3,
    )
    assert printed["cost"] == mpc.run("chain", size=3, steps=4, horizon=5, max_iter=5).cost
    assert printed["seconds"] > 0


def test_a_tightened_bound_shows_the_slack(command):
    code, output, _ = command("hycon2", "--steps", 8, "--bound", "theta=-0.001:")
    assert code == 0
    assert "Bounds were exceeded" in output


@pytest.mark.parametrize(
    "arguments",
    [["nothing"], ["chain", "--resume"], ["chain", "--bound", "p=1"], ["chain", "--bound", "p=1:0"]],
)
def test_bad_input_exits_with_2(command, arguments):
    code, output, error = command(*arguments, "--json")
    assert (code, output) == (2, "")
    assert "rror: " in error


def test_ctrl_c_says_what_is_kept(command, monkeypatch, tmp_path):
    solve, allowed = Agent.step, [True, True]

    def interrupted(*arguments):
        if not allowed:
            raise KeyboardInterrupt
        return allowed.pop() and solve(*arguments)

    monkeypatch.setattr(Agent, "step", interrupted)
    code, _, error = command("chain", "--out", tmp_path)
    assert code == 130
    assert f"after 2 steps. They are kept in {tmp_path}; continue with --resume" in error


def test_a_killed_run_resumes_to_the_results_of_an_unbroken_one(command, tmp_path):
    arguments, log = ["chain", "--size", "3", "--out", tmp_path], tmp_path / "journal/steps.csv"
    with subprocess.Popen([sys.executable, "-m", "iplux", "mpc", *arguments, "--steps", "100000"]) as process:
        while process.poll() is None and not (log.exists() and log.read_bytes().count(b"\n") > 5):
            time.sleep(0.005)
        process.kill()
    steps = log.read_bytes().count(b"\n") + 3
    assert command(*arguments, "--steps", steps)[0] == 2
    assert command(*arguments, "--steps", steps, "--resume")[0] == 0
    unbroken = mpc.run("chain", size=3, steps=steps)
    for name in ("states", "inputs", "slack", "steps"):
        saved = pd.read_csv(tmp_path / f"{name}.csv", index_col=0, float_precision="round_trip")
        saved, expected = (
            t.drop(columns="seconds", errors="ignore") for t in (saved, getattr(unbroken, name))
        )
        pd.testing.assert_frame_equal(saved, expected, check_exact=True)
    assert (tmp_path / "states.png").read_bytes().startswith(b"\x89PNG")
