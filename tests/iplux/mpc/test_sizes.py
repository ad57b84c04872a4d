import json

import pytest

from iplux import InputError, mpc
from iplux_core.numerics import memory


@pytest.fixture
def memory_to_spare(monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda: float("inf"))


@pytest.mark.parametrize(
    ("name", "options", "limit"),
    [
        ("chain", {"size": 100_000}, "2,000,000"),
        ("fleet", {"size": 30_000}, "2,000,000"),
        ("chain", {"size": 100, "horizon": 10_000}, "2,000,000"),
        ("chain", {"horizon": 80_000}, "20,000"),
        ("pendulums", {"horizon": 10**30}, "20,000"),
        ("chain", {"steps": 10**12}, "10,000,000"),
    ],
)
def test_a_huge_run_is_refused_with_its_limit(name, options, limit, memory_to_spare):
    with pytest.raises(InputError, match=f"the limit is {limit}"):
        mpc.run(name, **options)


def test_what_would_not_fit_in_memory_is_refused_before_it_is_stated(monkeypatch):
    monkeypatch.setattr(memory, "_available", lambda: 5e8)
    monkeypatch.setattr("iplux.mpc.scenario.interpret", None)
    with pytest.raises(InputError, match="GB of memory"):
        mpc.run("chain", size=40_000)
    with pytest.raises(InputError, match="a function for each subsystem"):
        mpc.Plant.from_function(lambda x, u: x, 100_000, 1)


@pytest.mark.parametrize(
    ("count", "more", "message"),
    [
        (100_001, {}, "100,001 subsystems"),
        (200, {"x_ref": {"999999": 1}}, "values in x_ref up to step 999,999"),
        (400, {"A": dict.fromkeys(range(300), 0.5)}, "vary less often"),
    ],
)
def test_a_huge_plant_file_is_refused(count, more, message, tmp_path):
    parts = [{"name": f"s{i}", "A": 0.5, "B": 1} | (more if i == 0 else {}) for i in range(count)]
    path = tmp_path / "plant.json"
    path.write_text(json.dumps({"format": "iplux-plant", "version": 2, "dt": 1, "subsystems": parts}))
    with pytest.raises(InputError, match=message):
        mpc.read(path)
