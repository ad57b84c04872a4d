import pandapower as pp
import pytest

from iplux.dispatch import read, solve
from iplux.dispatch.results.merit_order import merit_order


def test_the_used_slices_end_at_the_demand_and_at_the_published_price():
    grid = read("wood-wollenberg")
    slices = merit_order(grid.generators, solve(grid).point.power)
    last = slices[slices.used].iloc[-1]
    assert (slices.start.iloc[0], slices.end.iloc[-1]) == pytest.approx((300, 1200))
    assert (last.end, last.cost) == pytest.approx((850, 9.148), rel=3e-3)


def test_kinks_flexible_loads_and_an_unlimited_grid_take_their_places():
    net = pp.create_empty_network()
    bus = pp.create_bus(net, 110)
    pp.create_load(net, bus, 100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, bus, min_p_mw=0), "ext_grid", 50)
    gen = pp.create_gen(net, bus, 0, min_p_mw=0, max_p_mw=120, controllable=True)
    pp.create_pwl_cost(net, gen, "gen", [[0, 60, 10], [60, 120, 40]])
    load = pp.create_load(net, bus, 0, min_p_mw=0, max_p_mw=30, controllable=True)
    pp.create_poly_cost(net, load, "load", -25)
    grid = read(net)
    result = solve(grid)
    slices = merit_order(grid.generators, result.point.power)
    assert slices.cost.tolist() == [10, 25, 40, 40, 50]
    assert slices.used.tolist() == [True, True, True, False, False]
    assert slices.end[:4].tolist() == pytest.approx([30, 60, 100, 120], abs=1e-2)
    assert {"dispatched", "idle", "price"} == set(result.plot(kind="dispatch").get_legend_handles_labels()[1])
