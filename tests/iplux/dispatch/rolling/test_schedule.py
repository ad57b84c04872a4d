from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from iplux import InputError
from iplux.dispatch import read, schedule, solve
from iplux_datasets.profiles import RTS79
from tests.iplux.dispatch.random_nets import random_net
from tests.iplux.dispatch.rolling.cases import DAY, factors, town, town_demand
from tests.iplux.dispatch.rolling.central import Central, replay

RTS = Path(__file__).parents[5] / "shared" / "data" / "rts-gmlc"
WIND = np.array([90, 100, 80, 10, 0, 0, 20, 5, 60, 100, 30, 0.0])


def position(grid, name):
    return list(grid.generators.name).index(name)


def check_every_step(result, central, horizon, demand, available=None, expected=None):
    """`expected` is the forecast of the demand."""
    assert result.status == "optimal"
    for step in range(len(result.steps)):
        ahead = (demand if expected is None else expected)[step : step + horizon].copy()
        ahead[0] = demand[step]
        plan = replay(central, result, step, ahead, None if available is None else available[step:][:horizon])
        assert result.steps.horizon_cost.iloc[step] == pytest.approx(plan.cost, rel=1e-5), step


@pytest.mark.parametrize(
    "options",
    [{}, {"areas": "bus"}, {"model": "copper"}, {"period": 15}, {"cold": True}, {"horizon": 1}],
    ids=str,
)
def test_every_step_matches_a_central_solver_up_to_the_end_of_the_profile(options):
    grid, options = town(battery=True, coal_ramp=25.0, coal_min=60.0), {"horizon": 5} | options
    result = schedule(grid, [factors(), pd.DataFrame({"Wind": WIND})], shed_cost=500, **options)
    central = Central(
        grid,
        500,
        hours=options.get("period", 60) / 60,
        following=[position(grid, "wind")],
        copper=options.get("model") == "copper",
    )
    assert len(result.steps) == len(DAY)
    check_every_step(result, central, options["horizon"], town_demand(DAY), WIND[:, None])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(6))
def test_random_nets_with_every_element_match_a_central_solver(seed):
    grid, load = read(random_net(seed)), np.array([1, 0.6, 1.2, 0.9])
    result = schedule(grid, factors(load), horizon=3)
    demand = grid.buses.demand + np.outer(load - 1, grid.buses.load)
    check_every_step(result, Central(grid, result.shed_cost), 3, demand)


def test_without_ramps_or_storage_each_step_is_a_single_dispatch():
    single, result = solve(town()), schedule(town(), factors([0.5, 1.0, 0.7]), horizon=2)
    assert single.branches.binding.any()
    assert result.steps.cost[1] == pytest.approx(single.cost, rel=1e-5)
    assert result.prices.loc[1].to_numpy() == pytest.approx(single.buses.price.to_numpy(), abs=1e-3)
    assert result.flows.loc[1].to_numpy() == pytest.approx(single.branches.p_mw.to_numpy(), abs=1e-2)


def test_with_the_whole_profile_in_view_the_total_is_that_of_one_plan():
    grid = town(battery=True, coal_ramp=25.0)
    result = schedule(grid, factors(), horizon=100, period=30, shed_cost=500)
    assert result.cost == pytest.approx(Central(grid, 500, hours=0.5).solve(town_demand(DAY)).cost, rel=1e-5)


def test_plans_follow_the_forecast_and_steps_serve_what_happens():
    grid, flat = town(battery=True, coal_ramp=25.0), np.full(len(DAY), 0.6)
    result = schedule(grid, factors(), forecast=factors(flat), horizon=6, shed_cost=500)
    check_every_step(result, Central(grid, 500), 6, town_demand(DAY), expected=town_demand(flat))
    served = result.generation.sum(axis=1) + result.steps.unserved_mw - result.steps.surplus_mw
    assert served.to_numpy() == pytest.approx(town_demand(DAY).sum(axis=1), abs=1e-2)
    assert result.cost > 1.001 * schedule(grid, factors(), horizon=6, shed_cost=500).cost


def test_storage_charges_when_prices_are_low_and_keeps_its_limits():
    result = schedule(town(battery=True), factors(), horizon=12)
    fed, price, energy = result.generation.battery, result.prices[30], result.storage.battery
    assert price[fed < -1].max() < price[fed > 1].min()
    assert (energy.max(), energy.iloc[-1]) == pytest.approx((70, 10), abs=1e-2)
    assert energy.between(10, 70).all() and fed.between(-20, 30).all()
    change = np.where(fed < 0, -0.95 * fed, -fed / 0.9)
    assert energy.to_numpy() == pytest.approx(14 + change.cumsum(), abs=1e-2)


def test_full_storage_burns_surplus_only_as_fast_as_taking_turns_allows():
    battery = {"bus": [10], "power_mw": [40], "energy_mwh": [10], "soc_percent": [100]}
    battery = pd.DataFrame(battery).assign(charge_efficiency=0.5, discharge_efficiency=0.5)
    result = schedule(town(coal_min=200.0), factors([0.5, 0.5]), storage=battery, horizon=1)
    # Charging at 40 MW for 4/5 of the hour stores what discharging for 1/5 takes out.
    assert result.generation["storage 0"].to_numpy() == pytest.approx(-(32 - 8), abs=1e-2)
    assert result.storage["storage 0"].to_numpy() == pytest.approx(10, abs=1e-3)


def test_ramps_bind_between_steps_but_not_before_the_first():
    load = factors([0.7, 0.2, 0.2])
    free, limited = (schedule(town(), load, horizon=1, ramp=ramp, shed_cost=200) for ramp in (None, 0.1))
    assert free.generation.coal.to_numpy() == pytest.approx([198, 58, 58], abs=1e-2)
    assert limited.generation.coal.to_numpy() == pytest.approx([198, 168, 138], abs=1e-2)
    assert limited.surplus.sum(axis=1).to_numpy() == pytest.approx([0, 110, 80], abs=1e-2)
    assert limited.steps.slack_cost.to_numpy() == pytest.approx([0, 22_000, 16_000], abs=2)
    own = schedule(town(coal_ramp=100.0), load, horizon=1, ramp=0.1)
    assert own.generation.coal.to_numpy() == pytest.approx([198, 98, 58], abs=1e-2)


def test_unserved_load_is_priced_and_reported():
    result = schedule(town(), pd.DataFrame({"load": [200, 500]}), model="copper", period=30)
    coal = [100 + 10 * p + 0.05 * p**2 for p in (202, 300)]
    assert result.shed_cost == 1000
    assert result.steps.unserved_mw.to_numpy() == pytest.approx([0, 82], abs=1e-2)
    assert result.cost == pytest.approx((sum(coal) + 40 * 45 + 80 * 60 + 82 * 1000) / 2, rel=1e-5)
    assert result.prices.loc[1].to_numpy() == pytest.approx(1000, rel=1e-4)
    assert "Unserved load: 41.00 MWh in 1 of the steps" in repr(result)


def test_a_profile_switches_a_generator_on_and_reports_what_is_curtailed():
    result = schedule(town(), pd.DataFrame({"factor": [1, 0.1], "wind": [50, 100]}))
    assert result.generation.wind.to_numpy() == pytest.approx([50, 30], abs=1e-2)
    assert result.steps.curtailed_mw.to_numpy() == pytest.approx([0, 70], abs=1e-2)
    assert "wind" not in schedule(town(), factors([1])).generation


def test_start_skips_periods_and_rts79_runs_for_a_day():
    result = schedule("wood-wollenberg", "rts79", start=30, horizon=2)
    assert list(result.steps.index) == list(range(30, 54))
    assert result.steps.demand_mw.to_numpy() == pytest.approx(850 * np.array(RTS79.factors[30:54]))


@pytest.mark.parametrize("budget", [1, 7, 30])
def test_steps_cut_short_are_marked_and_keep_every_units_limits(budget):
    result = schedule(town(battery=True, coal_ramp=25.0), factors(), horizon=6, max_iter=budget)
    fed, energy = result.generation.battery, result.storage.battery
    assert result.status == "iteration_limit" and "without an optimum" in repr(result)
    assert result.generation.coal.diff().abs().max() <= 25 + 1e-9
    assert energy.between(10, 70).all() and fed.between(-20, 30).all()
    assert (np.diff(energy, prepend=14) <= np.where(fed < 0, -0.95 * fed, -fed / 0.9) + 1e-9).all()
    mismatch = result.generation.sum(axis=1) + result.steps.eval("unserved_mw - surplus_mw - demand_mw")
    assert result.steps.imbalance_mw.to_numpy() == pytest.approx(mismatch.to_numpy())


@pytest.mark.parametrize("ramp", [None, 0.3])
def test_warm_starts_need_at_most_half_the_iterations(ramp):
    grid = read("case30")
    warm, cold = (schedule(grid, "rts79", steps=8, ramp=ramp, cold=cold) for cold in (False, True))
    assert warm.cost == pytest.approx(cold.cost, rel=1e-5)
    assert warm.iterations <= cold.iterations / 2


def test_a_step_without_a_solution_ends_the_run_and_names_the_unit():
    grid = town(battery=True)
    minimum = np.where(grid.generators.element == "storage", 20.0, grid.generators.minimum)
    grid = replace(grid, generators=replace(grid.generators, minimum=minimum))
    result = schedule(grid, factors(), horizon=2)
    assert (result.status, len(result.steps)) == ("infeasible", 1)
    assert "step 1" in result.message and "storage 0" in result.message


@pytest.mark.skipif(not RTS.exists(), reason="the RTS-GMLC files are not here")
def test_rts_gmlc_as_published_matches_a_central_solver():
    grid, files = read(RTS / "RTS_GMLC.m"), [RTS / f"DAY_AHEAD_{n}.csv" for n in ("regional_Load", "wind")]
    load, wind = (pd.read_csv(file).iloc[4000:, 4:] for file in files)
    demand = sum(
        np.outer(load[zone], share / share.sum())
        for zone in load
        for share in [grid.buses.load * (grid.buses.zone == int(zone))]
    )
    result = schedule(grid, files, start=4000, steps=3, horizon=6)
    assert result.steps.index[0] == pd.Timestamp("2020-06-15 16:00")
    central = Central(grid, result.shed_cost, following=[position(grid, name) for name in wind])
    check_every_step(result, central, 6, demand, wind.to_numpy())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": 13}, "only 12 periods, too few for 13"),
        ({"start": 10, "steps": 3}, "only 2 periods from period 10"),
        ({"start": 12}, "start must be below"),
        ({"start": -1}, "whole number"),
        ({"horizon": 0}, "horizon must be"),
        ({"steps": 0}, "whole number"),
        ({"ramp": 0}, "positive share"),
        ({"period": float("nan")}, "minutes"),
        ({"shed_cost": -1}, "must not be negative"),
        ({"storage": pd.DataFrame({"bus": [7], "power_mw": [1], "energy_mwh": [1]})}, "has no bus '7'"),
        ({"storage": pd.DataFrame({"bus": [10], "power_mw": [1]})}, "needs the columns"),
        ({"storage": pd.DataFrame({"bus": [10], "power (kW)": [1], "energy_mwh": [1]})}, "convert it to MW"),
        (
            {"storage": pd.DataFrame({"bus": [10], "power": [1], "energy": [1], "charge_efficiency": [90]})},
            "row 1, column 'charge_efficiency': it must be above 0 and at most 1",
        ),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        schedule(town(), factors(), **options)
