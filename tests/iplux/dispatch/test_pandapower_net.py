from copy import deepcopy

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from pandapower.converter.pypower import to_ppc
from pandapower.pypower.idx_brch import BR_X, SHIFT, TAP
from pandapower.pypower.idx_bus import GS, PD

from iplux.dispatch.readers import read
from iplux_core.errors import InputError
from tests.iplux.dispatch.grid_model import least_cost
from tests.iplux.dispatch.small_nets import KINKED, Sketch, feeder, islands, shifter, switched, to_excel


@pytest.fixture(scope="module")
def sample():
    return shifter().gen(1, KINKED, index=5).add("switch", 0, 0, "l", closed=False).line(0, 1, index=3).net


def assert_as_pandapower_converts(net):
    grid, case = read(net), to_ppc(net, init="flat", mode="pf")
    branch = case["branch"].real
    assert grid.branches.reactance == pytest.approx(branch[:, BR_X] * branch[:, TAP], rel=1e-9)
    assert np.degrees(grid.branches.shift) == pytest.approx(branch[:, SHIFT], abs=1e-9)
    assert grid.buses.demand.sum() == pytest.approx(case["bus"][:, [PD, GS]].sum())


def test_second_tap_changers_and_uneven_leakage():
    trafo = ("transformer_from_parameters", 0, 1, 60, 115, 108, 0.4, 12, 50, 2)
    first = {"tap_side": "hv", "tap_pos": 3, "tap_neutral": 0, "tap_step_percent": 1.5, "tap_step_degree": 30}
    second = {"tap2_side": "lv", "tap2_pos": -2, "tap2_neutral": 0, "tap2_step_degree": 2}
    kinds = {"tap_changer_type": "Ratio", "tap2_changer_type": "Ideal"}
    leakage = {"leakage_resistance_ratio_hv": 0.2, "leakage_reactance_ratio_hv": 0.7}
    assert_as_pandapower_converts(
        feeder(9).slack(0, 1).add(*trafo, **first, **second, **kinds, **leakage).net
    )


def test_characteristic_tables():
    tabulated = {"id_characteristic_table": 0, "tap_dependency_table": True, "tap_changer_type": "Tabular"}
    trafo = ("transformer_from_parameters", 0, 1, 60, 110, 110, 0.4, 12, 0, 0)
    sketch = feeder(9).slack(0, 1).add(*trafo, tap_side="lv", tap_pos=1, tap_neutral=0, **tabulated)
    net = sketch.add("shunt", 1, 0, 1, step=1, id_characteristic_table=0, step_dependency_table=True).net
    steps = {"id_characteristic": 0, "step": [0, 1]}
    net.trafo_characteristic_table = pd.DataFrame(
        steps | {"voltage_ratio": [1, 1.04], "angle_deg": [0, 3], "vk_percent": [12, 14], "vkr_percent": 0.5}
    )
    net.shunt_characteristic_table = pd.DataFrame(steps | {"p_mw": [0, 2.5], "q_mvar": 0.0})
    assert_as_pandapower_converts(net)


def test_fused_buses_keep_their_labels():
    buses = read(switched().net).buses
    assert (buses.label.tolist(), buses.aliases, buses.demand.tolist()) == ([0, 1], {2: 1}, [0, 100])


def test_only_loads_follow_a_profile():
    buses = read(feeder(50).slack(0, 1).add("sgen", 1, 20).add("shunt", 1, 0, 3).net).buses
    assert (buses.demand[1], buses.load[1]) == (33, 50)


def test_a_generator_out_of_service_keeps_its_limits():
    units = read(feeder(5).slack(0, 1).gen(1, 2, (3, 40), in_service=False, name="wind").net).generators
    assert (units.name[1], units.in_service[1], units.minimum[1], units.maximum[1]) == ("wind", False, 3, 40)


def test_faults_out_of_service_do_no_harm():
    sketch = (
        feeder(5)
        .slack(0, 2)
        .gen(1, [[0, 5, 9], [5, 9, 1]], in_service=False)
        .load(1, np.nan, in_service=False)
    )
    assert least_cost(read(sketch.gen(1, 1, (9, 0), in_service=False).net)) == pytest.approx(10)


def test_a_negative_set_point_reverses_a_dc_line():
    net = islands().load(0, 70).link(p_mw=-1, loss_percent=10, loss_mw=2).net
    net.poly_cost.loc[0, "cp1_eur_per_mw"] = 100
    assert least_cost(read(net)) == pytest.approx(160 * 50 + (70 - 52) * 100)


def test_optional_columns():
    sketch = feeder(5).slack(0, 1).gen(1, 1, ramp_mw_per_h=30, loss_per_mw=1e-4, emission_beta=0.8)
    store = {"max_e_mwh": 40, "min_e_mwh": 4, "soc_percent": 25, "charge_efficiency": 0.9}
    units = read(sketch.flexible("storage", 1, None, (-5, 5), **store).net).generators
    assert units.ramp.tolist() == [np.inf, 30, np.inf]
    assert (units.loss[1], units.emission[1].tolist()) == (1e-4, [0, 0.8, 0, 0, 0])
    assert (units.energy[2].tolist(), units.efficiency[2].tolist()) == ([4, 40, 10], [0.9, 1])


def test_an_island_without_a_slack_is_warned_of():
    with pytest.warns(UserWarning, match="20 MW .* bus 7"):
        read(Sketch(0, 7).slack(0, 1).load(7, 20).net)


def test_the_cost_of_a_removed_element_is_warned_of(sample):
    net = deepcopy(sample)
    net.gen = net.gen.drop(5)
    with pytest.warns(UserWarning, match="pwl_cost 0 is ignored: there is no gen 5"):
        read(net)


@pytest.mark.parametrize(
    ("table", "label", "column", "value", "message"),
    [
        ("load", 0, "p_mw", np.nan, "load 0: p_mw is missing"),
        ("load", 0, "p_mw", "ten", "load 0: p_mw is 'ten', not a number"),
        ("load", 0, "bus", 9, "load 0: there is no bus 9"),
        ("load", 0, "in_service", "maybe", "load 0: in_service must be True or False"),
        ("bus", 1, "vn_kv", 0, "bus 1: vn_kv must be positive"),
        ("line", 3, "x_ohm_per_km", np.nan, "line 3: x_ohm_per_km is missing"),
        ("trafo", 0, "vkr_percent", 7, "trafo 0: vkr_percent exceeds vk_percent"),
        ("trafo", 0, "max_loading_percent", -1, "trafo 0: the rating is negative"),
        ("switch", 0, "element", 8, "switch 0: there is no line 8"),
        ("gen", 5, "min_p_mw", 501, "gen 5: the minimum power is above the maximum"),
        ("ext_grid", 0, "in_service", False, "no ext_grid"),
        ("poly_cost", 1, "cp2_eur_per_mw2", -1, "gen 0: the cost is not convex"),
        ("poly_cost", 1, "cp1_eur_per_mw", np.nan, "gen 0: a cost coefficient"),
        ("poly_cost", 1, "element", 5, "gen 5: it has more than one row"),
        ("poly_cost", 1, "et", "generator", "poly_cost 1: et is 'generator'"),
        ("pwl_cost", 0, "points", [[0, 50, 40], [50, 100, 10]], "gen 5: .* slope falls at 50 MW"),
        ("pwl_cost", 0, "points", [[0, 50, 10], [60, 100, 40]], "gen 5: each segment"),
        ("pwl_cost", 0, "points", [[0, 50]], r"gen 5: .*\[from, to, slope\]"),
    ],
)
def test_faults_are_named(sample, table, label, column, value, message):
    net = {**sample, table: sample[table].astype({column: object})}
    net[table].at[label, column] = value
    with pytest.raises(InputError, match=message):
        read(net)


def test_an_element_without_a_dc_model_is_refused():
    with pytest.raises(InputError, match="tcsc 0"):
        read(feeder(5).slack(0, 1).add("tcsc", 0, 1, 1, -10, 5, 140).net)


def with_unread_parts():
    store = {"max_e_mwh": 9, "efficiency_percent": 0.9, "self-discharge_percent_per_day": 0.1}
    sketch = feeder(5, max_p_kw=3, owner="town").slack(0, 1).flexible("storage", 1, 2, (0, 1), **store)
    net = sketch.gen(1, 2, contrlolable="no").gen(1, 2, in_service=False, start_cost=4.0).net
    pp.create_switch(net, 0, 0, "l")
    pp.create_bus_dc(net, 110)
    net.switch["et"], net["contracts"] = "line", pd.DataFrame({"area": [1], "mw": [5.0]})
    return net


@pytest.mark.parametrize("suffix", [None, ".json", ".xlsx"])
def test_one_warning_names_all_that_is_not_read(suffix, tmp_path):
    case = net = with_unread_parts()
    if suffix:
        {".json": pp.to_json, ".xlsx": to_excel}[suffix](net, case := str(tmp_path / f"net{suffix}"))
    with pytest.warns(UserWarning, match="does not read") as caught:
        read(case)
    (said,) = (str(warning.message) for warning in caught)
    columns = "load.max_p_kw", "gen.contrlolable (did you mean controllable?)", "'line' in switch.et"
    losses = "storage.efficiency_percent", "storage.self-discharge_percent_per_day"
    assert all(part in said for part in (*columns, *losses, "table bus_dc", "table contracts")), said
    assert "owner" not in said and "start_cost" not in said


@pytest.mark.filterwarnings("error:IPLUX does not read", "ignore:the case has no costs")
def test_what_cannot_change_the_answer_is_passed_over():
    stated = {"max_e_mwh": 9, "efficiency_percent": 0.9, "charge_efficiency": 0.9}
    sketch = feeder(5).slack(0, 1, s_sc_max_mva=900).flexible("storage", 1, 2, (0, 1), **stated)
    net = sketch.add("storage", 1, 1, 9, efficiency_percent=0.8, controllable=False).net
    pp.create_measurement(net, "v", "bus", 1.0, 0.01, 0)
    link = islands().link(max_loading_percent=100, length_km=80).net
    for case in (net, link, "example_simple", "case24_ieee_rts"):
        assert len(read(case).buses)


@pytest.mark.parametrize("name", ["sn_mva", "f_hz"])
def test_the_nets_own_numbers_are_checked(sample, name):
    as_text = read({**sample, name: str(sample[name])})
    assert np.array_equal(as_text.branches.impedance, read(sample).branches.impedance)
    for value in (None, "N/A", 0):
        with pytest.raises(InputError, match=f"net.{name} must be a positive number"):
            read({**sample, name: value})


def test_a_workbook_may_have_headings_in_words_and_wide_digits(tmp_path):
    net = feeder(5).slack(0, 2).net
    net.load = net.load.rename(columns={"p_mw": "P MW"}, index={0: "\N{FULLWIDTH DIGIT ZERO}"})
    to_excel(net, tmp_path / "net.xlsx")
    assert read(tmp_path / "net.xlsx").buses.demand.tolist() == [0, 5]
