import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from iplux.dispatch import solve


def weak_feeder(load=100, least=0):
    """Bus 14 has a 30 MW generator, and a 60 MW line from a large one."""
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, index=[7, 14])
    rating = 60 / (np.sqrt(3) * 110)
    pp.create_line_from_parameters(net, 7, 14, 1, 0, 10, 0, rating, index=3, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 7, min_p_mw=least, max_p_mw=500), "ext_grid", 10)
    pp.create_poly_cost(net, pp.create_gen(net, 14, 0, min_p_mw=0, max_p_mw=30, index=2), "gen", 30)
    pp.create_load(net, 14, load)
    return net


def test_a_shortage_names_its_size_place_and_limits():
    result = solve(weak_feeder())
    assert result.status == "infeasible"
    assert result.message.startswith(
        "infeasible: 10.0 MW of load cannot be served at bus 14 because of "
        "line 3 (bus 7 to 14, limit 60.0 MW) and gen 2 (max 30.0 MW)."
    )
    assert result.conflict.index.tolist() == [("line", 3), ("gen", 2)]
    assert result.generators.p_mw.isna().all()


def test_a_surplus_names_the_minimum_at_fault():
    message = solve(weak_feeder(load=20, least=25), model="copper").message
    assert "5.0 MW of generation has nowhere to go" in message
    assert "ext_grid 0 (min 25.0 MW)" in message


def test_a_shed_cost_prices_the_shortage_and_shows_where_it_falls():
    result = solve(weak_feeder(), shed_cost=1000)
    assert result.cost == pytest.approx(600 + 900 + 10_000, rel=1e-5)
    assert result.buses.unserved_mw.tolist() == pytest.approx([0, 10], abs=1e-3)
    assert result.buses.price.tolist() == pytest.approx([10, 1000], abs=1e-2)
    assert "Unserved load, 10.00 MW in all" in repr(result)
    assert solve(weak_feeder(20, 25), shed_cost=1000).buses.surplus_mw.tolist() == pytest.approx(
        [5, 0], abs=1e-3
    )


def test_limits_that_no_shedding_can_meet_are_named_too():
    net = weak_feeder(load=10)
    pp.create_transformer_from_parameters(
        net, 7, 14, 20, 110, 110, 0, 2, 0, 0, shift_degree=30, max_loading_percent=100
    )
    result = solve(net)
    assert result.status == "infeasible"
    assert "no dispatch can meet" in result.message
    assert ("trafo", 0) in result.conflict.index


def test_case89pegase_fails_by_its_small_transformers():
    result = solve("case89pegase")
    assert result.status == "infeasible"
    assert result.message.count("limit 99.999 MW") == 5


def test_an_unbounded_dispatch_names_the_generators():
    units = pd.DataFrame({"name": ["cheap", "dear"], "b": [1, 2], "min": [0, -np.inf], "max": [np.inf, 10]})
    result = solve(units, demand=5)
    assert result.status == "unbounded"
    assert "gen cheap rises and gen dear falls" in result.message


def test_the_search_counts_in_iterations_and_rounds():
    result = solve("wood-wollenberg", demand=1250)
    assert result.iterations > result.solution.iterations
    assert result._json()["rounds"] > result.solution.traffic.rounds
