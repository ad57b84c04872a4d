"""Prices, ramps in each direction, the end of storage, caps and a budget, against CVXPY."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from iplux.dispatch import schedule

PERIODS, HOURS = 6, 0.5
OPTIONS = {
    "prices": {},
    "end value": {"end_value": 35},
    "final charge": {"final_soc": 80},
    "ramps": {"ramp_up": 0.1, "ramp_down": 0.4},
    "cap": {"emission_cap": 60},
    "budget": {"emission_budget": 140},
    "reserve": {"reserve": 170},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("seed", range(2))
def test_a_run_over_one_horizon_matches_a_central_plan(name, seed):
    rng, given = np.random.default_rng(seed), OPTIONS[name]
    load, price = rng.uniform(80, 140, PERIODS), rng.uniform(10, 80, PERIODS)
    units = pd.DataFrame(
        {
            "name": ["coal", "grid"],
            "b": [20, 0],
            "c": [0.05, 0.01],
            "max": 150,
            "beta": [0.9, 0.1],
            "gamma": [1e-3, 0],
        }
    )
    battery = pd.DataFrame([{"bus": "coal", "power_mw": 20, "energy_mwh": 30, "charge_efficiency": 0.9}])
    profile = pd.DataFrame({"load": load - 15, "grid price": price})
    result = schedule(units, profile, demand=100, period=30, storage=battery, **given)

    coal, grid, charge, discharge = (cp.Variable(PERIODS, bounds=[0, most]) for most in (150, 150, 20, 20))
    energy, emission = (
        15 + HOURS * cp.cumsum(0.9 * charge - discharge),
        0.9 * coal + 1e-3 * coal**2 + 0.1 * grid,
    )
    cost = HOURS * cp.sum(20 * coal + 0.05 * coal**2 + cp.multiply(price, grid) + 0.01 * grid**2)
    rules = [coal + grid + discharge - charge == load - 15, energy >= 0, energy <= 30]
    rules += [energy[-1] >= 0.3 * given.get("final_soc", 0), coal + grid <= 300 - given.get("reserve", 0)]
    rules += [
        emission <= given.get("emission_cap", 1e3),
        HOURS * cp.sum(emission) <= given.get("emission_budget", 1e4),
    ]
    for change in map(cp.diff, (coal, grid)):
        rules += [change <= 75 * given.get("ramp_up", 9), change >= -75 * given.get("ramp_down", 9)]
    shed = result.steps.slack_cost.sum()
    best = cp.Problem(cp.Minimize(cost - given.get("end_value", 0) * energy[-1]), rules).solve("CLARABEL")
    ours = result.cost - given.get("end_value", 0) * result.storage.iloc[-1, 0]
    assert result.status == "optimal" and shed < 1e-2 and ours == pytest.approx(best, rel=2e-5)


@pytest.mark.parametrize("horizon", [2, 3, 8])
def test_storage_waits_while_free_power_is_curtailed(horizon):
    units = pd.DataFrame({"name": ["wind", "gas"], "b": [0, 50], "max": [100, 200]})
    battery = pd.DataFrame(
        [{"bus": "wind", "power_mw": 50, "energy_mwh": 100, "soc_percent": 100, "charge_efficiency": 0.9}]
    )
    profile = pd.DataFrame({"load": [50] * 8, "wind": [100] * 6 + [0, 0]})
    result = schedule(units, profile, demand=50, horizon=horizon, storage=battery)
    assert result.storage.iloc[:, 0].tolist() == pytest.approx([100] * 6 + [50, 0], abs=1e-2)
