"""What goes wrong in one period, or for one unit, leaves the rest of a schedule right."""

import numpy as np
import pandas as pd
import pytest

import iplux
from iplux.dispatch import schedule
from iplux_core import Network


@pytest.mark.parametrize("curve", [{"alpha": [0, 30, 0]}, {"zeta": [0, 30, 0], "lambda": [0, 1e-9, 0]}])
@pytest.mark.parametrize("cap", ["emission_cap", "area_emission_cap", "emission_budget"])
def test_a_unit_that_is_away_emits_nothing(curve, cap):
    """Oil emits 30 whenever it is on. Of a cap of 60, that leaves 60 MW for coal, and without it all 100."""
    units = {"name": ["coal", "oil", "hydro"], "b": [10, 70, 50], "max": 150, "beta": [0.5, 0.2, 0]}
    options = {"demand": 100, "horizon": 1 if "budget" in cap else 2, "absent": {"oil": (1, 2)}, cap: 60}
    day = schedule(pd.DataFrame(units | curve), pd.Series([1.0] * 3, name="factor"), **options)
    assert day.steps.cost.to_numpy() == pytest.approx([2600, 1000, 2600], rel=1e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", ["dc", "ac"])
def test_a_step_that_has_no_time_for_a_message_keeps_every_bound(model):
    late = {"network": Network(latency=0.02), "deadline": 0.01}
    day = schedule("case9", pd.Series([0.8, 1.0], name="factor"), model=model, horizon=2, **late)
    assert day.status == "time_limit" and (day.generation >= 10).all(axis=None)
    assert day.voltages.to_numpy() == pytest.approx(np.ones((2, 9 * (model == "ac"))), abs=0.1)


def test_a_resume_with_other_buses_in_the_areas_is_refused(tmp_path):
    def run(area_of, steps):
        areas = {bus: area_of(bus) for bus in range(9)}
        return schedule("case9", "rts79", areas=areas, steps=steps, horizon=1, out=tmp_path, resume=steps > 1)

    run(lambda bus: bus // 5, 1)
    with pytest.raises(iplux.InputError, match="the buses in each area differs"):
        run(lambda bus: bus % 2, 2)
    assert len(run(lambda bus: bus // 5, 2).steps) == 2
