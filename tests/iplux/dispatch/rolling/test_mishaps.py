"""What goes wrong in one period, or for one unit, leaves the rest of a schedule right."""

import numpy as np
import pandapower as pp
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
    assert day.emissions.oil.to_numpy() == pytest.approx([30, 0, 30], abs=1e-2)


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


@pytest.mark.parametrize("horizon", [1, 3])
def test_an_hour_beyond_the_voltage_limit_leaves_the_others_right(horizon):
    """At night, a long cable raises the voltage at its far end."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, min_vm_pu=0.9, max_vm_pu=1.045)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.04), "ext_grid", 30)
    pp.create_line_from_parameters(net, 0, 1, 70, 0.05, 0.13, 160, 1)
    pp.create_load(net, 1, 70, 25)
    factors = pd.Series([0.9, 1.0, 0.1, 1.1], name="factor")
    with pytest.warns(UserWarning, match=r"step 2: .* voltage at bus 1 is 1\.0\d+ per unit, above"):
        day = schedule(net, factors, model="ac", horizon=horizon)
    assert day.steps.status.tolist() == ["optimal", "optimal", "locally_infeasible", "optimal"]
    assert "could not always hold" in day.message
    for hour, net.load["scaling"] in enumerate(factors):
        pp.runpp(net, numba=False)
        assert day.steps.cost.iloc[hour] == pytest.approx(30 * net.res_ext_grid.p_mw[0], rel=1e-4)
        assert day.voltages.iloc[hour].to_numpy() == pytest.approx(net.res_bus.vm_pu, abs=1e-5)


def test_a_plan_beyond_the_limit_is_refused_at_once():
    with pytest.raises(iplux.InputError, match="the limit is 3,000,000"):
        schedule("case300", "rts79", horizon=8000)


def test_a_unit_that_returns_starts_at_its_minimum_and_ramps_from_there():
    units = pd.DataFrame(
        {"name": ["coal", "gas"], "b": [10, 50], "min": [40, 0], "max": 200, "ramp": [15, None]}
    )
    day = schedule(units, pd.Series([1.0] * 4, name="factor"), demand=100, horizon=2, absent={"coal": (1, 2)})
    assert day.generation.coal.to_numpy() == pytest.approx([100, 0, 40, 55], abs=1e-2)
