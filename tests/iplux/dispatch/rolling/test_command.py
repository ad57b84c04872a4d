import json
import signal
import subprocess
import sys

import pandas as pd
import pytest
from typer.testing import CliRunner

from iplux import InputError
from iplux.cli import app
from iplux.dispatch import schedule
from tests.iplux.dispatch.rolling.cases import factors, town

TABLES = ("generation", "prices", "flows", "storage", "unserved", "surplus")

KILLED_AFTER_FIVE_STEPS = """
import os, pickle, signal, sys
from iplux.dispatch import schedule

def watch(done, steps, step):
    if done == 5:
        os.kill(os.getpid(), signal.SIGKILL)

schedule(**pickle.load(open(sys.argv[1], "rb")), out=sys.argv[2], watch=watch)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_run_that_is_killed_and_resumed_equals_an_unbroken_one(tmp_path):
    options = {"case": town(battery=True, coal_ramp=25.0), "profile": factors(), "horizon": 4}
    pd.to_pickle(options, tmp_path / "options")
    command = [sys.executable, "-c", KILLED_AFTER_FIVE_STEPS, tmp_path / "options", tmp_path / "run"]
    assert subprocess.run(command).returncode == -signal.SIGKILL

    with pytest.raises(InputError, match="the profile or forecast differs"):
        schedule(**options | {"profile": 0.9 * factors()}, out=tmp_path / "run", resume=True)
    taken = []
    resumed = schedule(
        **options, out=tmp_path / "run", resume=True, watch=lambda done, *_: taken.append(done)
    )
    unbroken = schedule(**options)
    assert taken == list(range(6, 13))
    assert resumed.steps.drop(columns="seconds").equals(unbroken.steps.drop(columns="seconds"))
    for name in TABLES:
        assert getattr(resumed, name).equals(getattr(unbroken, name)), name


def test_the_command_prints_json_and_writes_tables_and_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "units.csv").write_text("name,b,max\ncoal,10,100\ngas,50,100\nsun,0,50\n")
    (tmp_path / "load.csv").write_text("time,load\n2024-01-31 10:00,80\n2024-01-31 10:30,170\n")
    (tmp_path / "sun.csv").write_text("sun\n0\n40\n")
    (tmp_path / "battery.csv").write_text("bus,power_mw,energy_mwh,soc_percent\ngas,10,20,0\n")
    words = "schedule units.csv --demand 100 --profile load.csv --profile sun.csv --storage battery.csv"
    run = CliRunner().invoke(app, [*words.split(), "--out", "run", "--json"])
    answer = json.loads(run.stdout)
    assert (run.exit_code, answer["status"], answer["steps"]) == (0, "optimal", 2)
    assert answer["cost"] == pytest.approx((10 * 90 + 10 * 100 + 50 * 20) / 2, rel=1e-5)
    assert pd.read_csv("run/storage.csv").to_dict("list") == {
        "time": ["2024-01-31 10:00:00", "2024-01-31 10:30:00"],
        "storage 0": pytest.approx([5, 0], abs=1e-3),
    }
    plots = {path.stem for path in (tmp_path / "run").glob("*.png")}
    assert plots == {"schedule", "prices", "storage", "iterations"}
