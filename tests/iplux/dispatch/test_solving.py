from functools import cache

import cvxpy as cp
import networkx as nx
import numpy as np
import pandapower as pp
import pandapower.networks
import pytest

import iplux
from iplux.dispatch import read, solve

SHIPPED_COSTS = {
    "case5": 17479.897,
    "case6ww": 3046.413,
    "case9": 5216.027,
    "case14": 7642.594,
    "case24_ieee_rts": 61001.240,
    "case30": 565.206,
    "case_ieee30": 8343.402,
    "case33bw": 74.300,
    "case39": 41263.941,
    "case57": 41006.735,
    "case118": 125947.873,
    "iceland": 6713.427,
    "case_illinois200": 36303.645,
    "case300": 706292.304,
    "GBreducednetwork": 6614955.110,
}

# PGLib-OPF v23.07 under the matpower and the powermodels branch model, solved by Clarabel.
PGLIB_COSTS = {
    "case3_lmbd": (5693.80334, 5695.89591),
    "case30_ieee": (7504.44046, 7472.81467),
    "case89_pegase": (104939.287, 105044.274),
    "case118_ieee": (93132.6793, 93100.7299),
    "case197_snem": (1.47410349, 1.47410349),
    "case300_ieee": (517585.535, 517851.075),
    "case1354_pegase": (1218096.86, 1218182.04),
    "case14_ieee__api": (4664.35752, 4797.59955),
    "case24_ieee_rts__sad": (79449.9459, 78122.4818),
    "case5_pjm__sad": (np.inf, np.inf),
    "case30_ieee__sad": (7504.44046, np.inf),
    "case39_epri__sad": (np.inf, 150669.894),
}


@cache
def shipped(name):
    net = getattr(pandapower.networks, name)()
    grid = read(net)
    pp.rundcopp(net)
    return grid, net.res_bus.lam_p


@pytest.mark.parametrize("name", SHIPPED_COSTS)
def test_shipped_cases_give_their_costs_and_pandapowers_prices(name):
    grid, prices = shipped(name)
    for areas in (None, "bus"):
        result = solve(grid, areas=areas)
        assert result.status == "optimal"
        assert result.cost == pytest.approx(SHIPPED_COSTS[name], rel=1e-5)
        assert result.buses.price[prices.index].to_numpy() == pytest.approx(prices.to_numpy(), abs=1e-3)

    units, power = grid.generators, cp.Variable(len(grid.generators))
    constant, linear, quadratic = units.cost.T * units.in_service
    balance = grid.buses.demand.sum() == units.sign @ power
    limits = [power >= units.minimum * units.in_service, power <= units.maximum * units.in_service]
    optimum = cp.Problem(
        cp.Minimize(constant.sum() + linear @ power + quadratic @ power**2), [balance, *limits]
    ).solve(cp.HIGHS)
    for areas in (None, "bus"):
        result = solve(grid, model="copper", areas=areas)
        assert result.status == "optimal"
        assert result.cost == pytest.approx(optimum, rel=1e-5)
        assert result.buses.price.to_numpy() == pytest.approx(abs(balance.dual_value), abs=1e-3)


@pytest.mark.parametrize("name", ["case14", "case30", "case39"])
def test_the_papers_method_finishes_a_dispatch_untuned(name):
    net = getattr(pandapower.networks, name)()
    result = solve(net, method="paper", max_iter=15_000)
    pp.rundcopp(net)
    assert result.status == "optimal" and result.cost == pytest.approx(net.res_cost, rel=1e-5)


def test_case118_in_three_areas_needs_few_iterations():
    result = solve(shipped("case118")[0], areas=3)
    assert (result.status, result.agents) == ("optimal", 3)
    assert result.iterations <= 500


@pytest.mark.parametrize("name", PGLIB_COSTS)
def test_pglib_cases_under_both_branch_models(name):
    grid = read(f"pglib:{name}")
    for branch_model, cost in zip(("matpower", "powermodels"), PGLIB_COSTS[name], strict=True):
        result = solve(grid, branch_model=branch_model)
        assert result.status == ("optimal" if cost < np.inf else "infeasible")
        assert result.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "cost", "most"),
    [("case118_ieee__api", 234168.633, 5000), ("case162_ieee_dtc", 101268.294, 20_000)],
)
def test_congested_cases_stop_by_themselves(name, cost, most):
    result = solve(f"pglib:{name}", max_iter=most)
    assert result.status == "optimal"
    assert result.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("areas", [3, 6])
def test_a_slide_between_almost_equal_costs_does_not_go_back_and_forth(areas):
    assert solve("pglib:case2736sp_k__api", areas=areas, max_iter=5000).status == "optimal"


@pytest.mark.parametrize("model", ["dc", "copper"])
def test_agents_talk_only_along_lines(model):
    grid = shipped("case14")[0]
    graph = solve(grid, model=model, areas="bus", max_iter=1)._model.problem.graph
    assert nx.utils.edges_equal(
        graph.edges, nx.Graph(zip(grid.branches.start, grid.branches.end, strict=True)).edges
    )


def test_shadow_prices_are_the_saving_from_one_more_megawatt():
    net = pandapower.networks.case5()
    result = solve(net, tol=1e-9)
    assert result.branches.index[result.branches.binding].tolist() == [("line", 5)]
    assert (result.buses.energy_price + result.buses.congestion_price).tolist() == pytest.approx(
        result.buses.price.tolist()
    )
    assert result.buses.congestion_price[net.ext_grid.bus[0]] == 0

    net.line.loc[5, "max_i_ka"] *= 241 / 240
    wider = solve(net, tol=1e-9)
    assert result.cost - wider.cost == pytest.approx(result.branches.shadow_price["line", 5], rel=1e-4)
    net.gen.loc[0, "max_p_mw"] += 1
    assert wider.cost - solve(net, tol=1e-9).cost == pytest.approx(
        wider.generators.shadow_price["gen", 0], rel=1e-4
    )


def test_zones_can_be_the_agents():
    result = solve("pglib:case73_ieee_rts", areas="zone")
    assert result.buses.groupby("area").size().tolist() == [24, 24, 25]


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"areas": 0}, "areas must be"),
        ({"areas": "buses"}, "areas must be"),
        ({"areas": 9}, "too many for the 3 buses"),
        ({"areas": "zone"}, "no zones"),
        ({"model": "socp"}, "model must be dc or"),
        ({"shed_cost": -1}, "shed cost must not be negative"),
        ({"emission_cap": 1}, "no emission curves"),
        ({"losses": True}, "copper"),
        ({"reserve": {"north": 5}}, "no zone 'north'"),
    ],
)
def test_bad_settings_name_their_cause(settings, cause):
    with pytest.raises(iplux.InputError, match=cause):
        solve("wood-wollenberg", **settings)


def test_every_plot_has_labelled_axes(tmp_path):
    result = solve(shipped("case5")[0], trace=True)
    for kind in ("dispatch", "prices", "residuals"):
        ax = result.plot(kind=kind)
        assert ax.get_xlabel() and "(" in ax.get_ylabel()
    assert "binding line" in result.plot().get_legend_handles_labels()[1]
    assert "17,479.9" in result._repr_html_() or "17,479.8" in result._repr_html_()
