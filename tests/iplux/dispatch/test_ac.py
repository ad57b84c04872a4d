import copy
import warnings

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import iplux
from iplux.dispatch import read, schedule, solve
from tests.iplux.dispatch import polar
from tests.iplux.dispatch.power_flow import largest_differences, with_ac_limits
from tests.iplux.dispatch.random_nets import random_net


# The costs are those of PGLib-OPF's BASELINE.md.
@pytest.mark.parametrize(
    ("name", "areas", "cost"),
    [
        ("case14_ieee__sad", "bus", 2.7768e3),
        ("case30_as__api", 1, 4.9962e3),
        ("case89_pegase", 5, 1.0729e5),
        ("case118_ieee", 3, 9.7214e4),
    ],
)
def test_published_optima(name, areas, cost):
    grid = read(f"pglib:{name}")
    result = solve(grid, model="ac", areas=areas)
    assert result.status == "optimal" and result.cost == pytest.approx(cost, rel=1e-4)
    assert polar.mismatch(grid, result) < 1e-2 and (name != "case118_ieee" or result.iterations <= 1000)


def test_both_prices_are_ipopts_and_shadow_prices_are_savings():
    net = pandapower.networks.case30()
    result, (cost, prices) = solve(net, model="ac", tol=1e-8), polar.ipopt(read(net))()
    assert result.cost == pytest.approx(cost, rel=1e-6)
    assert pytest.approx(prices, abs=5e-3) == result.buses[["price", "reactive_price"]].to_numpy().T
    bus, line = result.buses.voltage_shadow_price.idxmax(), result.branches.shadow_price.idxmax()
    net.bus.loc[bus, "max_vm_pu"] += 1e-5
    net.line.loc[line[1], "max_loading_percent"] *= 1 + 1e-5
    saving = (
        result.buses.voltage_shadow_price[bus]
        + result.branches.shadow_price[line] * result.branches.limit_mw[line]
    )
    assert result.cost - solve(net, model="ac", tol=1e-9).cost == pytest.approx(1e-5 * saving, rel=0.05)


@pytest.mark.parametrize("name", ["case9", "case14", "case33bw", "case39"])
def test_runopp_fills_pandapowers_tables(name):
    ours, theirs = (getattr(pandapower.networks, name)() for _ in range(2))
    iplux.runopp(ours)
    pp.runopp(theirs, numba=False)
    assert ours.res_cost <= theirs.res_cost * (1 + 1e-4)
    for table in ("bus", "line", "gen", "ext_grid", "load"):
        assert list(ours[f"res_{table}"]) == list(theirs[f"res_{table}"])
    assert ours.res_bus.lam_p.to_numpy() == pytest.approx(theirs.res_bus.lam_p, rel=2e-3)
    assert largest_differences(ours)["bus.vm_pu"] < 1e-5


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(8))
def test_a_power_flow_at_the_set_points_gives_the_same_tables(seed):
    net = with_ac_limits(random_net(seed, within_pandapower=True))
    iplux.runopp(net)
    differences = largest_differences(net)
    assert differences.pop("bus.vm_pu") < 1e-5 and max(differences.values()) < 1e-2, differences
    assert net.res_bus.vm_pu.dropna().between(0.85 - 1e-6, 1.15 + 1e-6).all()
    assert not (net.res_line.loading_percent > net.line.max_loading_percent + 1e-3).any()


def feeder(load=0.0):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 20, min_vm_pu=0.95, max_vm_pu=1.05)
    pp.create_lines_from_parameters(net, [0, 1], [1, 2], 10, 0.4, 0.3, 200, 0.4, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, vm_pu=1.02), "ext_grid", 50)
    pp.create_load(net, 2, load, 0.3 * load)
    pp.create_sgen(
        net,
        2,
        0,
        name="pv",
        controllable=True,
        min_p_mw=0,
        max_p_mw=0 if load else 8,
        min_q_mvar=0,
        max_q_mvar=0,
    )
    return net


def test_a_voltage_limit_curtails_what_dc_does_not():
    result = solve(feeder(), model="ac")
    assert solve(feeder()).generators.p_mw["sgen", 0] == pytest.approx(8)
    assert result.generators.p_mw["sgen", 0] < 2 and result.buses.vm_pu[2] == pytest.approx(1.05)
    assert (
        "Binding voltages" in str(result)
        and result.plot(kind="voltages").get_ylabel() == "voltage (per unit)"
    )


def test_without_a_feasible_point_the_limit_is_named_with_its_excess():
    net = feeder(load=4)
    result = solve(net, model="ac")
    pp.runpp(net, numba=False)
    assert result.status == "locally_infeasible" and "the voltage at bus 2" in result.message
    assert result.conflict.excess["bus", 2] == pytest.approx(net.res_bus.vm_pu[2] - 0.95, abs=1e-4)
    shedding = solve(net, model="ac", shed_cost=1000)
    assert shedding.status == "optimal" and 0 < shedding.buses.unserved_mw[2] < 4


def test_caps_reserve_and_reactive_costs_hold():
    net = pandapower.networks.case9()
    net.gen["emission_beta"], net.poly_cost["cq2_eur_per_mvar2"] = [1.0, 0.5], 0.1
    result = solve(net, model="ac", emission_cap=150, reserve=400)
    assert result.status == "optimal" and result.caps.value["emission cap"] == pytest.approx(150, rel=1e-5)
    assert result.cost == pytest.approx(result.generators.cost.sum(), rel=1e-6)
    assert solve(net, model="ac", emission_cap=1).status != "optimal"


def test_loads_of_constant_impedance_follow_the_voltage_when_asked():
    net = feeder(load=2)
    net.load[["const_z_p_percent", "const_z_q_percent"]] = 60.0
    with pytest.warns(UserWarning, match="constant power"):
        iplux.runopp(net)
    iplux.runopp(net, voltage_depend_loads=True)
    assert largest_differences(net)["bus.vm_pu"] < 1e-5


def test_what_ac_cannot_take_is_refused():
    net = feeder()
    pp.create_svc(net, 1, 1, -10, 1.0, 90)
    for case, options in (("wood-wollenberg", {}), (net, {}), ("case9", {"branch_model": "powermodels"})):
        with pytest.raises(iplux.InputError, match="AC model"):
            solve(case, model="ac", **options)


def test_a_schedule_gives_each_periods_own_dispatch_and_resumes(tmp_path):
    net, factors = pandapower.networks.case9(), pd.DataFrame({"factor": [0.7, 1.0, 1.2]})
    result = schedule(net, factors, model="ac", horizon=2)
    for step, factor in enumerate(factors.factor):
        scaled = copy.deepcopy(net)
        scaled.load["scaling"] = factor
        assert result.steps.cost[step] == pytest.approx(solve(scaled, model="ac").cost, rel=1e-5)
    assert abs(result.steps.imbalance_mw).max() < 1e-2 < result.steps.loss_mw.min()
    for steps in (1, 3):
        with warnings.catch_warnings(action="ignore"):
            resumed = schedule(net, factors, model="ac", horizon=2, steps=steps, out=tmp_path, resume=True)
    assert np.array_equal(resumed.voltages, result.voltages)
