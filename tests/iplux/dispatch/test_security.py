import copy

import cvxpy as cp
import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
import scipy.sparse as sp

import iplux
from iplux.dispatch import read, schedule, solve
from tests.iplux.dispatch.random_nets import random_net


def central(grid, skipped, factor, overload_cost):
    """A copy of the network for each outage. Returns the cost and the prices."""
    units, branches, buses = grid.generators, grid.branches, len(grid.buses)
    eye, on = sp.eye_array(buses, format="csr"), units.in_service
    power, demand = cp.Variable(len(units)), cp.Variable(buses)
    fed = eye[units.bus].T @ cp.multiply(units.sign, power) + eye[units.far_bus].T @ cp.multiply(
        units.gain, power
    )
    cost = on @ (units.cost[:, 0] + cp.multiply(units.cost[:, 1], power)) + (on * units.cost[:, 2]) @ power**2
    if len(units.kinks.at):
        cost += (units.kinks.rise * on[units.kinks.generator]) @ cp.pos(
            power[units.kinks.generator] - units.kinks.at
        )
    rules = [
        demand == grid.buses.demand,
        power >= (on * units.minimum.clip(-1e4)),
        power <= on * units.maximum.clip(max=1e4),
    ]
    names = np.array(
        [f"{e} {str(label).split()[0]}" for e, label in zip(branches.element, branches.label, strict=True)]
    )
    for outage in ["", *(name for name in dict.fromkeys(names) if name not in skipped)]:
        kept = np.flatnonzero(names != outage)
        incidence = eye[branches.start[kept]] - eye[branches.end[kept]]
        flow = cp.multiply(
            1 / branches.reactance[kept],
            incidence @ cp.Variable(buses) - grid.base_mva * branches.shift[kept],
        )
        excess = cp.abs(flow) - branches.rating[kept].clip(max=1e4) * (factor if outage else 1)
        rules.append(incidence.T @ flow == fed - demand)
        if outage and overload_cost:
            cost += overload_cost * cp.sum(cp.pos(excess))
        else:
            rules.append(excess <= 0)
    return cp.Problem(cp.Minimize(cost), rules).solve("CLARABEL"), -rules[0].dual_value


def check(grid, factor, overload_cost, *, prices=True):
    result = solve(grid, contingencies="all", emergency_rating=factor, overload_cost=overload_cost)
    cost, right = central(grid, result.splitting.index, factor, overload_cost)
    assert result.cost == pytest.approx(cost, rel=1e-5)
    if prices and result.status == "optimal":
        assert result.buses.price.to_numpy()[: len(right)] == pytest.approx(right, rel=1e-3, abs=2e-2)
    return result


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("overload_cost", [None, 30])
@pytest.mark.parametrize("seed", range(6))
def test_random_nets_match_a_copy_of_the_network_for_each_outage(seed, overload_cost):
    check(read(random_net(seed, within_pandapower=True)), 0.7, overload_cost, prices=False)


@pytest.mark.parametrize(
    ("name", "factor", "overload_cost"), [("5_pjm", 1, None), ("30_ieee", 1.2, 1000), ("57_ieee", 1, 50)]
)
def test_pglib_cases_match_in_cost_and_prices(name, factor, overload_cost):
    result = check(read(f"pglib:case{name}"), factor, overload_cost)
    assert result.security_cost == pytest.approx(result.cost - solve(f"pglib:case{name}").cost, rel=1e-4)
    assert len(result.contingencies) and "Binding after an outage" in str(result) and result.plot()


def test_no_line_out_overloads_a_secure_dispatch():
    net = pandapower.networks.case39()
    net.load["p_mw"] *= 0.8
    iplux.rundcopp(net, contingencies="all", emergency_rating=1.1)
    net.gen["p_mw"], worst = net.res_gen.p_mw, 0
    for line in net.line.index:
        out = copy.deepcopy(net)
        out.line.loc[line, "in_service"] = False
        if not pp.topology.unsupplied_buses(out):
            pp.rundcpp(out)
            worst = max(worst, out.res_line.loading_percent.max())
    assert worst == pytest.approx(110, abs=1e-2)


def two_lines_and_a_spur():
    net = pp.create_empty_network()
    pp.create_buses(net, 3, 110)
    pp.create_lines_from_parameters(
        net, [0, 0, 1], [1, 1, 2], 10, 0, 0.4, 0, 60 / 110 / 3**0.5, max_loading_percent=100
    )
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0), "ext_grid", 10)
    pp.create_loads(net, [1, 2], [70, 5])
    return net


def test_an_insecure_grid_names_the_outage_the_line_and_the_mw(tmp_path):
    (tmp_path / "out.csv").write_text("element,label\nline,0\nline,2\n")
    for given in (
        ["line 0", 2],
        [("line", 0), ("line", 2)],
        {"line": {"index": [0, 2]}},
        tmp_path / "out.csv",
    ):
        result = solve(two_lines_and_a_spur(), contingencies=given)
        assert "the outage of line 0 overloads line 1 by 15.0 MW" in result.message
        assert result.splitting.load_mw.to_dict() == {"line 2": 5}
    (tmp_path / "out.csv").write_text("element,label\n")
    with pytest.raises(iplux.InputError, match="lists no branch"):
        solve(two_lines_and_a_spur(), contingencies=tmp_path / "out.csv")
    assert solve(two_lines_and_a_spur(), contingencies="all", overload_cost=2).cost == pytest.approx(750 + 60)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"contingencies": [7]}, "no branch '7'"),
        ({"contingencies": "all", "emergency_rating": "rateB"}, "gives no rateB"),
        ({"contingencies": "all", "model": "ac"}, "DC model"),
        ({"overload_cost": 5}, "needs outages"),
    ],
)
def test_what_cannot_be_secured_is_refused(options, cause):
    with pytest.raises(iplux.InputError, match=cause):
        solve(two_lines_and_a_spur(), **options)


def test_a_schedule_keeps_its_rows_and_resumes_exactly(tmp_path):
    factors = pd.DataFrame({"factor": [0.6, 0.8, 1.0, 0.9]})
    options = {"contingencies": "all", "emergency_rating": 1.2, "overload_cost": 100, "horizon": 2}
    whole = schedule("pglib:case30_ieee", factors, **options)
    del options["horizon"]
    assert whole.steps.cost[2] == pytest.approx(solve("pglib:case30_ieee", **options).cost, rel=1e-5)
    for steps in (2, 4):
        resumed = schedule(
            "pglib:case30_ieee", factors, **options, horizon=2, steps=steps, out=tmp_path, resume=steps > 2
        )
    assert resumed.generation.equals(whole.generation)
