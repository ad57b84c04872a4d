"""Ordinary cases and workflows that are easy to get wrong without a word."""

import json

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from pandapower.contingency import run_contingency
from pandapower.control import ConstControl, run_control
from pandapower.timeseries import DFData, OutputWriter, run_timeseries

import iplux
from iplux.dispatch import solve

CASE = """function mpc = c
mpc.version = '{version}'; mpc.baseMVA = 100;
mpc.bus = [1 3 {near} 0 0 0 1 1 0 230 1 1.1 0.9; 2 {kind} {far} 0 0 0 1 1 0 230 1 1.1 0.9];
mpc.gen = [1 0 0 0 0 1 100 1 200 0; 2 0 0 0 0 1 100 1 {most} 0];
mpc.branch = [{branch}];
mpc.gencost = [2 0 0 2 {price} 0 0 0; {cost}];
{more}"""
USUAL = {"version": 2, "near": 0, "far": 100, "kind": 1, "most": 200, "price": 10, "more": ""}
USUAL |= {"branch": "1 2 0 0.1 0 0 0 0 0 0 1 -360 360", "cost": "2 0 0 2 50 0 0 0"}
BACKWARDS = {"near": 100, "far": 0, "kind": 3, "branch": "", "price": 50, "cost": "2 0 0 2 10 0 0 0"}


def matpower(tmp_path, **changes):
    (tmp_path / "c.m").write_text(CASE.format(**USUAL | changes))
    return solve(tmp_path / "c.m")


@pytest.mark.parametrize(
    ("changes", "cost"),
    [
        ({"kind": 0}, 1000),
        ({"most": 0, "cost": "1 0 0 2 0 7 0 7"}, 1007),
        ({"version": 1, "branch": "1 2 0 0.1 0 0 0 0 0 0 1 -20.0 1.5 20.0 -1.1"}, 1000),
        (BACKWARDS | {"more": "mpc.dcline = [1 2 1 0 0 0 0 1 1 -200 200 0 0 0 0 0 0.1];"}, 1000 / 0.9),
        (
            BACKWARDS | {"more": "mpc.dcline = [1 2 1 0 0 0 0 1 1 -50 50 0 0 0 0 2 0.05];"},
            500 + 50 * (100 - 0.95 * 48),
        ),
    ],
    ids=["bus type 0", "one point", "solved version 1", "DC line backwards", "and at its limit"],
)
def test_matpower_cases(tmp_path, changes, cost):
    assert matpower(tmp_path, **changes).cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"kind": 3}, "several reference buses"), ({"more": "mpc.load3p = [1 1 1 9 9 9 1 1 1];"}, "load3p")],
)
def test_what_a_matpower_case_loses_is_said(tmp_path, changes, words):
    with pytest.warns(UserWarning, match=words):
        matpower(tmp_path, **changes)


def test_units_or_an_option_say_which_coefficient_is_which():
    rows = [[0.1, 40, 30, 20, 125], [0.125, 30, 25, 20, 125]]
    plain = pd.DataFrame(rows, columns=["a", "b", "c", "Pmin", "Pmax"])
    with_units = plain.rename(columns={"a": "a ($/MW^2h)", "c": "c ($/h)"})
    for result in (solve(with_units, demand=150), solve(plain, demand=150, quadratic="a")):
        assert result.cost == pytest.approx(6527.22, abs=0.02)
    with pytest.warns(UserWarning, match="--quadratic"):
        solve(plain.assign(c=0), demand=150)
    with pytest.raises(iplux.InputError, match="disagree"):
        solve(with_units, demand=150, quadratic="c")


@pytest.mark.parametrize("header", ["", "bus,area\n", "Knoten,Gebiet\n"])
def test_areas_come_from_a_file_or_a_dict(tmp_path, header):
    areas = {bus: "west" if bus < 4 else "east" for bus in range(9)}
    (tmp_path / "areas.csv").write_text(header + "".join(f"{bus},{area}\n" for bus, area in areas.items()))
    for given in (areas, str(tmp_path / "areas.csv"), {"west": range(4), "east": range(4, 9)}):
        assert solve("case9", areas=given).buses.area.to_dict() == areas
    with pytest.raises(iplux.InputError, match="no area is given for bus 8"):
        solve("case9", areas=dict.fromkeys(range(8), 1))


def two_buses():
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110)
    pp.create_lines_from_parameters(net, [0, 0], [1, 1], 10, 0.1, 0.4, 0, 1, max_loading_percent=100)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=60), "ext_grid", 30)
    pp.create_poly_cost(net, pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=20), "gen", 10)
    pp.create_load(net, 1, 50)
    return net


def test_rundcopp_works_in_pandapowers_loops():
    net = two_buses()
    outages = run_contingency(
        net, {"line": {"index": [0, 1]}}, contingency_evaluation_function=iplux.rundcopp
    )
    assert outages["line"]["max_loading_percent"] == pytest.approx(
        2 * outages["line"]["loading_percent"], rel=1e-4
    )
    ConstControl(
        net, "load", "p_mw", [0], profile_name=["a"], data_source=DFData(pd.DataFrame({"a": [10.0, 30]}))
    )
    out = OutputWriter(net, range(2), output_path=None, log_variables=[("res_gen", "p_mw")])
    run_timeseries(net, range(2), run=iplux.rundcopp, verbose=False)
    assert out.output["res_gen.p_mw"][0].tolist() == pytest.approx([10, 20], abs=1e-3)
    run_control(net, run=iplux.rundcopp)
    assert net.OPF_converged


def test_shed_load_shows_in_the_results():
    net = two_buses()
    net.load["p_mw"] = 100
    with pytest.warns(UserWarning, match="20.0 MW of load cannot be served"):
        iplux.rundcopp(net, shed_cost=1000)
    assert (net.res_load.p_mw[0], net.res_bus.p_mw.sum()) == pytest.approx((80, 0), abs=1e-3)


def test_files_that_are_too_old_or_no_plant_get_a_message(tmp_path):
    path = tmp_path / "file.json"
    path.write_text(json.dumps({"parameters": {"parameter": {"version": 1.5}}, "bus": {"vn_kv": {"0": 20}}}))
    with pytest.raises(iplux.InputError, match="too old"):
        solve(path)
    for name, text in (("plant.json", "[1, 2]"), ("plant.toml", ".".join(["a"] * 1500) + " = 1")):
        (tmp_path / name).write_text(text)
        with pytest.raises(iplux.InputError, match=r"not a plant file|nested"):
            iplux.mpc.read(tmp_path / name)
