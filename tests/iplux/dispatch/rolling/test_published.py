"""Files in the layouts that publishers and spreadsheets use, with made-up numbers."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import iplux
from iplux import InputError
from iplux.dispatch import schedule
from tests.iplux.dispatch.rolling.cases import town

UNITS = pd.DataFrame({"name": ["grid"], "b": [10], "max": [1e5]})
LOAD = [300, 280, 270, 275]


def lines(header, pattern, times, values=LOAD):
    return "\n".join([header, *map(pattern.format, times, values)])


ENTSOE = lines(
    '"Time (UTC)","Day-ahead Total Load Forecast [MW] - BZN|XX","Actual Total Load [MW] - BZN|XX"',
    '"{}","310","{}"',
    [f"15.01.2024 0{h}:00 - 15.01.2024 0{h + 1}:00" for h in range(4)],
)
ERCOT = lines("Hour Ending,COAST,ERCOT", "11/03/2024 {},1,{}", ["01:00", "02:00", "02:00 DST", "03:00"])
PJM = "\n".join(
    ["datetime_beginning_ept,zone,load_area,mw"]
    + [
        f"1/15/24 {h}:00,AA,{area},{share * mw}"
        for area, share in (("north", 0.25), ("south", 0.75))
        for h, mw in enumerate(LOAD)
    ]
)
SPRING = lines(
    "time;Netzlast [MWh]", "27.03.2016 {};{}", ["01:30", "01:45", "03:00", "03:15"], np.divide(LOAD, 4)
)


def run(tmp_path, text, case=UNITS, **options):
    (tmp_path / "load.csv").write_text(text)
    return schedule(case, tmp_path / "load.csv", **options, **({"demand": 300} if case is UNITS else {}))


@pytest.mark.parametrize(
    ("text", "source", "timezone", "first"),
    [
        (ENTSOE, "Actual Total Load [MW]", "Europe/Berlin", "2024-01-15 00:00Z"),
        (ERCOT, "ERCOT", "America/Chicago", "2024-11-03 00:00-05:00"),
        (PJM, "mw", "America/New_York", "2024-01-15 00:00-05:00"),
        (SPRING, "Netzlast", "Europe/Berlin", "2016-03-27 01:30+01:00"),
    ],
    ids=["ENTSO-E", "ERCOT", "PJM", "SMARD"],
)
def test_a_published_layout_is_read_once_its_column_is_named(tmp_path, text, source, timezone, first):
    with pytest.raises(InputError, match="--column"):
        run(tmp_path, text)
    steps = run(tmp_path, text, columns={source: "load"}, timezone=timezone).steps
    assert steps.demand_mw.tolist() == pytest.approx(LOAD) and steps.index[0] == pd.Timestamp(first)


def test_a_change_of_clocks_without_a_zone_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="--timezone"):
        steps = run(tmp_path, SPRING, columns={"Netzlast": "load"}).steps
    assert f"{steps.index[2]:%H:%M}" == "03:00"
    with pytest.raises(InputError, match="gap"):
        run(tmp_path, SPRING, columns={"Netzlast": "load"}, timezone="Asia/Tokyo")


def test_a_long_file_gives_each_zone_its_own_rows(tmp_path):
    wide = pd.DataFrame({"north": np.multiply(LOAD, 0.25), "south": np.multiply(LOAD, 0.75)})
    assert run(tmp_path, PJM, town()).cost == pytest.approx(schedule(town(), wide).cost)


def test_a_fault_blocks_only_the_periods_that_are_used(tmp_path):
    text = lines("time,load", "2024-01-15 {}:00,{}", [0, 2, 3, 4, 5, 6], [1, *LOAD, "n/a"])
    assert run(tmp_path, text, start=2, steps=3, horizon=2).steps.demand_mw.tolist() == LOAD[:3]
    for options, cause in (({"steps": 1, "horizon": 2}, "gap"), ({"start": 2}, "line 7")):
        with pytest.raises(InputError, match=cause):
            run(tmp_path, text, **options)


def test_a_series_is_scaled_to_the_cases_load():
    steps = schedule(town(), pd.DataFrame({"load": [30_000, 60_000]}), scale_to_peak=True).steps
    assert steps.demand_mw.tolist() == pytest.approx([142, 282])


def test_every_table_may_be_a_workbook(tmp_path):
    tables = {
        "units": pd.DataFrame({"name": ["a", "b"], "b": [10, 20.125], "PgMax": [290, 100]}),
        "load": pd.DataFrame({"when": pd.date_range("2024-01-31", periods=4, freq="15min"), "load": LOAD}),
        "store": pd.DataFrame({"bus": ["a"], "power_mw": [4], "energy_mwh": [2], "soc_percent": ["50%"]}),
    }
    for name, table in tables.items():
        table.to_excel(tmp_path / f"{name}.xlsx", index=False, startrow=2)
    units, load, store = (tmp_path / f"{name}.xlsx" for name in tables)
    assert schedule(units, load, storage=store, demand=300).cost == pytest.approx((11150 + 6 * 20.125) / 4)


@pytest.mark.parametrize("sgen", [{}, {"controllable": True}, {"controllable": True, "min_p_mw": 0}], ids=str)
def test_a_generator_that_follows_a_profile_never_consumes(sgen):
    net = pp.create_empty_network()
    pp.create_load(net, pp.create_bus(net, 110), 1, scaling=2)
    pp.create_poly_cost(net, pp.create_ext_grid(net, 0, min_p_mw=0), "ext_grid", 30)
    pp.create_sgens(net, [0, 0], 3, name=["pv", "wind"], **sgen)
    tables = {("load", "p_mw"): pd.DataFrame({0: [5]}), "sgen": pd.DataFrame({0: [-1e-5], 1: [30]})}
    assert schedule(net, tables).generation.iloc[0].tolist() == pytest.approx([0, 0, 10], abs=1e-4)


def test_bare_numbers_that_could_be_loads_get_a_warning():
    with pytest.warns(UserWarning, match="indices of loads"):
        schedule("case9", pd.DataFrame([[90, 100, 125]]))
    assert schedule("case9", {"load": pd.DataFrame([[90, 100, 125]])}).cost == pytest.approx(
        5216.03, abs=0.02
    )


def test_a_legacy_encoding_can_be_named(tmp_path):
    (tmp_path / "units.csv").write_bytes("name,b,max\nТЭЦ,10,100".encode("cp1251"))
    result = iplux.dispatch.solve(tmp_path / "units.csv", demand=50, encoding="cp1251")
    assert result.generators.name.tolist() == ["ТЭЦ"]
