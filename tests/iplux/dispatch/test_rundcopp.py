from copy import deepcopy

import pandapower as pp
import pandas as pd
import pytest
import simbench
from pandapower import networks
from pandapower.auxiliary import OPFNotConverged
from pandapower.control import ConstControl
from pandapower.control.util.auxiliary import create_q_capability_characteristics_object
from pandapower.timeseries import DFData, run_timeseries

import iplux
from iplux.dispatch.rundcopp import rundcopp
from iplux_core.errors import InputError, IpluxError
from tests.iplux.dispatch.random_nets import random_net
from tests.iplux.dispatch.result_tables import assert_results_as_in_pandapower
from tests.iplux.dispatch.small_nets import Sketch, feeder, islands, triangle


def assert_no_results(net):
    assert not net.OPF_converged
    assert "res_cost" not in net
    assert not any(len(table) for name, table in net.items() if name.startswith("res_"))


@pytest.mark.filterwarnings("ignore:tap_dependency_table is missing")
@pytest.mark.parametrize("name", ["case5", "case118"])
def test_shipped_cases(name):
    assert_results_as_in_pandapower(getattr(networks, name)())


@pytest.mark.filterwarnings("ignore:.*not served")
def test_the_input_tables_stay_as_they_are():
    net = random_net(3)
    before = deepcopy(net)
    rundcopp(net)
    assert net.OPF_converged
    assert net.keys() - before.keys() == {"res_cost"}
    for name, table in before.items():
        if isinstance(table, pd.DataFrame) and not name.startswith("res_"):
            pd.testing.assert_frame_equal(net[name], table)


def test_nothing_of_an_earlier_run_is_left():
    net = triangle().add("sgen", 2, 10).net
    pp.runpp(net, numba=False)
    net.sgen = net.sgen.iloc[:0]
    rundcopp(net)
    assert net.res_bus.q_mvar.isna().all()
    assert net.res_sgen.empty
    assert not net.converged


def test_a_failure_says_why_and_leaves_no_results():
    net = triangle().net
    rundcopp(net)
    net.load["p_mw"] = 2000.0
    with pytest.raises(OPFNotConverged, match="infeasible") as failure:
        rundcopp(net)
    assert isinstance(failure.value, IpluxError)
    assert str(failure.value) == failure.value.result.message
    assert_no_results(net)


def test_bad_input_leaves_no_results():
    net = triangle().net
    rundcopp(net)
    net.gen["min_p_mw"] = 501.0
    with pytest.raises(InputError, match="gen 0"):
        rundcopp(net)
    assert_no_results(net)


@pytest.mark.parametrize(("set_point", "p_from", "p_to"), [(1, 60, -56), (-1, 1, 0)])
def test_dc_lines_lose_as_in_the_power_flow(set_point, p_from, p_to):
    net = islands().link(p_mw=set_point, loss_percent=5, loss_mw=1).net
    rundcopp(net)
    flows = net.res_dcline.loc[0, ["p_from_mw", "p_to_mw", "pl_mw"]].tolist()
    assert flows == pytest.approx([p_from, p_to, p_from + p_to], abs=1e-3)


def test_options_of_both_tools(capsys):
    net = triangle().net
    rundcopp(net, True, delta=1e-8, numba=False, PDIPM_MAX_IT=5, model="copper")
    assert net.res_cost == pytest.approx(1500, rel=1e-5)
    assert "optimal" in capsys.readouterr().out
    with pytest.raises(OPFNotConverged):
        rundcopp(net, max_iter=1)


def test_only_a_net_is_taken():
    with pytest.raises(InputError, match=r"iplux\.dispatch\.solve"):
        rundcopp("case14")


def test_a_keyword_that_nobody_knows_is_warned_of():
    with pytest.warns(UserWarning) as caught:
        iplux.runopp(triangle().net, calculate_voltage_angels=False, pdipm_max_it=9, colour=1)
    said = " ".join(str(warning.message) for warning in caught)
    assert all(word in said for word in ("mean calculate_voltage_angles?", "mean PDIPM_MAX_IT?", "colour is"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_pandapowers_loops_raise_no_warning():
    net = triangle().net
    ConstControl(net, "load", "p_mw", [0], [0], DFData(pd.DataFrame([10.0, 20.0])))
    run_timeseries(net, range(2), run=rundcopp, verbose=False, continue_on_divergence=True, numba=False)
    assert net.res_load.p_mw[0] == 20


def test_an_island_has_one_held_angle():
    net = Sketch(0, 1, 2).line(0, 1).line(2, 1).slack(0, 10).slack(2, 50, va_degree=1).load(1, 20).net
    with pytest.warns(UserWarning, match="va_degree of ext_grid 1 is not held"):
        iplux.runopp(net)
    assert net.res_ext_grid.p_mw.tolist() == pytest.approx([20, 0], abs=0.05)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("piecewise", [False, True])
def test_a_dc_line_pays_for_the_mvar_that_it_feeds_in_at_from_bus(piecewise, direction):
    limits = {"min_q_from_mvar": -5, "max_q_from_mvar": 20, "min_q_to_mvar": 0, "max_q_to_mvar": 0}
    net = islands().link(p_mw=direction, **limits).net
    if piecewise:
        pp.create_pwl_cost(net, 0, "dcline", [[-5, 0, 3], [0, 20, 7]], "q")
    else:
        pp.create_poly_cost(net, 0, "dcline", 0, cq1_eur_per_mvar=3)
    iplux.runopp(net)
    assert net.res_dcline.loc[0, ["q_from_mvar", "q_to_mvar"]].tolist() == pytest.approx([5, 0], abs=1e-3)
    assert net.res_cost == pytest.approx(net.res_ext_grid.p_mw @ [10, 50] - 15, abs=1e-2)


def test_a_capability_curve_limits_the_mvar_as_in_pandapower():
    sketch = feeder(30).slack(0, 10, min_q_mvar=-99, max_q_mvar=99)
    net = sketch.flexible("sgen", 1, None, (0, 9), p_mw=5.0, min_q_mvar=-50, max_q_mvar=50).net
    pp.create_poly_cost(net, 0, "sgen", 1, cq1_eur_per_mvar=-5)
    points = {"id_q_capability_curve": 0, "p_mw": [0.0, 10], "q_min_mvar": -9.0, "q_max_mvar": [8.0, 4]}
    net.q_capability_curve_table = pd.DataFrame(points)
    net.sgen[["id_q_capability_characteristic", "curve_style"]] = 0, "straightLineYValues"
    create_q_capability_characteristics_object(net)
    with pytest.warns(UserWarning, match="sgen 0: the capability curve is read at p_mw"):
        assert_results_as_in_pandapower(net, "runopp")
    assert net.res_sgen.q_mvar[0] == pytest.approx(6, abs=1e-3)


def test_of_two_voltage_set_points_the_highest_is_held():
    net = feeder(5).slack(0, 1, vm_pu=1.02).slack(0, 2, vm_pu=1.01).net
    with pytest.warns(UserWarning, match="bus 0: of several voltage set points"):
        iplux.runopp(net)
    assert net.res_bus.vm_pu[0] == pytest.approx(1.02)


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_day_of_simbench_in_ac_with_one_more_sgen():
    net = simbench.get_simbench_net("1-LV-rural1--0-sw")
    tables = simbench.get_absolute_values(net, profiles_instead_of_study_cases=True)
    limits = {"min_p_mw": 0, "max_p_mw": 0.02, "min_q_mvar": 0, "max_q_mvar": 0}
    new = pp.create_sgen(net, net.load.bus.iloc[0], 0.02, controllable=True, **limits)
    net.sgen["controllable"] = net.sgen.index == new
    pp.create_poly_cost(net, 0, "ext_grid", 100)
    pp.create_poly_cost(net, new, "sgen", 40)
    pp.runpp(flow := deepcopy(net), numba=False)
    iplux.runopp(net)
    assert net.res_cost == pytest.approx(100 * flow.res_ext_grid.p_mw[0] + 40 * 0.02, rel=1e-4)
    hours = {key: table[:96:4].reset_index(drop=True) for key, table in tables.items()}
    day = iplux.dispatch.schedule(net, hours, model="ac", horizon=2)
    assert day.steps.status.tolist() == ["optimal"] * 24
