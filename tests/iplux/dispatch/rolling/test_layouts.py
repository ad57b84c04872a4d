"""The same series, however it is laid out: times, indexes, units, kinds of row, and their order."""

import datetime as dt
import warnings

import numpy as np
import pandas as pd
import pytest

from iplux import InputError
from iplux.dispatch import read, schedule
from iplux.dispatch.profiles import profile as profiles
from iplux.dispatch.profiles.profile import read_profile

UNITS = pd.DataFrame({"name": ["coal", "gas"], "b": [20, 50], "max": [300, 300], "zone": ["north", "south"]})
GRID = read(UNITS, demand=130)
LOAD = [100, 120, 140, 160]
QUARTERS = pd.date_range("2024-03-14 06:00", periods=4, freq="15min")


@pytest.fixture
def csv(tmp_path):
    def write(*lines):
        (tmp_path / "load.csv").write_text("\n".join(lines), encoding="utf-8")
        return tmp_path / "load.csv"

    return write


def seen(source, load=None, **options):
    """The minutes of a period, and the total demand in each."""
    profile = read_profile(GRID, source, **({"columns": {load: "load"}} if load else {}) | options)
    return round(60 * profile.hours, 6), profile.outlook(0, len(profile))[0].sum(axis=1).round(6).tolist()


def quietly(source, load=None, **options):
    with warnings.catch_warnings(action="error"):
        return seen(source, load, **options)


@pytest.mark.parametrize(
    ("index", "minutes"),
    [
        (pd.timedelta_range(0, periods=4, freq="15min"), 15),
        (pd.timedelta_range("2D", periods=4, freq="18h"), 1080),
        (pd.interval_range(QUARTERS[0], periods=4, freq="15min"), 15),
        (pd.interval_range(pd.Timedelta(0), periods=4, freq="5min"), 5),
        (QUARTERS.to_period("15min"), 15),
        (pd.CategoricalIndex(QUARTERS), 15),
        (QUARTERS.time, 15),
        (QUARTERS.rename("load"), 15),
        (["0:00", "12:00", "0:00", "12:00"], 720),
        ([dt.date(2024, 3, day) for day in range(1, 5)], 1440),
        (pd.MultiIndex.from_arrays([QUARTERS.date, QUARTERS.time]), 15),
        (pd.MultiIndex.from_arrays([QUARTERS.normalize(), QUARTERS - QUARTERS.normalize()]), 15),
        (pd.MultiIndex.from_product([[2024], QUARTERS.to_period("15min")], names=["year", None]), 15),
        (pd.Index([0, 0.5, 1, 1.5], name="hour"), 30),
    ],
)
def test_an_index_tells_the_length_of_a_period(index, minutes):
    assert quietly(pd.DataFrame({"load": LOAD}, index)) == (minutes, LOAD)


def test_what_is_not_used_is_named(csv):
    with pytest.warns(UserWarning, match=r"index \(0, 15, 30 and 45\) is not used"):
        seen(pd.DataFrame({"load": LOAD}, [0, 15, 30, 45]))
    with pytest.warns(UserWarning, match="not used: quality"):
        seen(csv("hour,load,quality", "1,100,good", "2,120,bad"))
    with pytest.warns(UserWarning, match="no times are found in t"):
        seen(csv("t,P", "0,100", "15,120"), "P")
    with pytest.warns(UserWarning, match="whatever 'x10' means"):
        seen(csv("load (x10)", "100"))


@pytest.mark.parametrize(
    ("heading", "per_mw"),
    [
        ("GrossConsumptionMWh", 0.25),
        ("LoadkWh", 250),
        ("LOADKW", 1000),
        ("kWh consumed", 250),
        ("energy_kwh_total", 250),
        ("Demand (megawatthours)", 0.25),
        ("Load in GW", 1e-3),
        ("P [kW, net]", 1000),
        ("LoadWh", 250_000),
        ("E [MWh/5min]", 1 / 12),
        ("BHKW", 1),
        ("KW Nord", 1),
    ],
)
def test_a_unit_counts_wherever_the_heading_has_it(heading, per_mw):
    assert quietly(pd.DataFrame({heading: np.multiply(LOAD, per_mw)}, QUARTERS), heading) == (15, LOAD)


@pytest.mark.parametrize(
    ("heading", "value"), [("Price ct/kWh", 4), ("PriceEURperMWh", 40), ("price_eur_per_kwh", 0.04)]
)
def test_a_price_is_converted_too(heading, value):
    profile = read_profile(GRID, pd.DataFrame({heading: [value]}), columns={heading: "gas price"})
    assert profile.price_outlook(0, 1).tolist() == [pytest.approx([20, 40])]


def test_a_column_may_give_the_unit():
    frame = pd.DataFrame({"load": np.multiply(LOAD, 250), "value-units": "kilowatthours"}, QUARTERS)
    assert quietly(frame) == (15, LOAD)
    with pytest.raises(InputError, match="one unit"):
        seen(frame.assign(**{"value-units": ["kW", "kW", "MW", "MW"]}))


@pytest.mark.parametrize(
    ("header", "pattern", "first"),
    [
        ("date,time", "2024-01-15,{0:02}:00-{1:02}:00", "2024-01-15 02:00"),
        ("date,time", "15.01.2024,{2}:00–{3}:00", "2024-01-15 20:00"),
        ("time", "2024-01-15 {0:02}:00-{1:02}:00", "2024-01-15 02:00"),
        ("date,Hours", "2024-01-15,{0:02} - {1:02}", "2024-01-15 02:00"),
        ("time,note", "2024-01-15T{0:02}:00Z/2024-01-15T{1:02}:00Z,BZN|X", "2024-01-15 02:00Z"),
        ("time", "2024-01-15 {0:02}:00-03:00", "2024-01-15 05:00Z"),
        ("date,time", "2024-01-15,{0:02}:00-05:00", "2024-01-15 07:00Z"),
        ("period", "2024-01-15T{0:02}-05", "2024-01-15 07:00Z"),
        ("publishTime,startTime", "2024-01-14T{2}:10Z,2024-01-15T{0:02}:00Z", "2024-01-15 02:00Z"),
        ("SETTLEMENTDATE", "2024/01/15 {0:02}:30:00", "2024-01-15 01:30"),
    ],
)
def test_ranges_and_offsets_are_told_apart(csv, header, pattern, first):
    rows = [f"{pattern.format(h, h + 1, h + 18, h + 19)},{mw}" for h, mw in enumerate(LOAD, 2)]
    path = csv(f"{header},load", *rows)
    assert quietly(path) == (60, LOAD)
    assert read_profile(GRID, path).index(0, 1)[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    "days",
    [{"01-15": 48}, {"03-31": 46}, {"03-31": 46, "04-01": 48}, {"10-26": 48, "10-27": 50, "10-28": 48}],
    ids=str,
)
def test_settlement_periods_are_half_hours(csv, days):
    rows = [f"2024-{day},{k + 1}" for day, count in days.items() for k in range(count)]
    path = csv("SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND", *(f"{row},{100 + k}" for k, row in enumerate(rows)))
    assert quietly(path, "ND", timezone="Europe/London") == (30, list(range(100, 100 + len(rows))))


def test_a_few_settlement_periods_are_half_hours_with_a_warning(csv):
    path = csv("date,Settlement Period,load", *(f"2024-01-15,{k},{mw}" for k, mw in enumerate(LOAD, 1)))
    with pytest.warns(UserWarning, match="30 minutes"):
        assert seen(path) == (30, LOAD)


def test_empty_rows_between_coarser_values_and_a_footer_are_left_out(csv):
    rows = [f"2024-01-15;{k // 4}:{15 * (k % 4):02};{'' if k % 2 else LOAD[k // 2]};130" for k in range(8)]
    with pytest.warns(UserWarning) as caught:
        assert seen(
            csv("Date;Heures;Conso;Prev", *rows, "Ces chiffres ne sont pas définitifs."), "Conso"
        ) == (30, LOAD)
    assert "line 10 on is left out" in str(caught[0].message) and "every 30 minutes" in str(caught[1].message)


def test_an_empty_row_for_the_hour_that_clocks_skip_is_no_period(csv):
    rows = [
        f"31.03.2024 0{h}:00 - 31.03.2024 0{h + 1}:00,{mw}" for h, mw in enumerate([100, 120, "", 140, 160])
    ]
    assert quietly(csv("Time (CET/CEST),load", *rows), timezone="Europe/Berlin") == (60, LOAD)


def test_kinds_of_row_are_not_added_up_unasked(csv):
    rows = [
        f"2024-01-15T{hour:02},{zone},{kind},{mw / 2 + error}"
        for hour, mw in enumerate(LOAD)
        for zone in ("north", "south")
        for kind, error in (("D", 0), ("DF", 5))
    ]
    path = csv("period,respondent,type,value", *rows)
    with pytest.raises(InputError, match=r"each 'type' \(D and DF\)"):
        seen(path, "value")
    assert quietly(path, "D") == quietly(path, columns={"value": "load", "D": "load"}) == (60, LOAD)
    assert read_profile(GRID, path, columns={"D": "load"}).spread.shape[1] == 2
    with pytest.warns(UserWarning, match=r"\(homes and shops\), and their values are added up"):
        seen(
            csv("period,area,type,value", *(r.replace("DF", "shops").replace("D", "homes") for r in rows)),
            "value",
        )


def test_a_series_that_ends_early_is_named(csv):
    rows = [f"{hour}:00,{zone},50" for hour in range(6) for zone in ("north", "south")]
    with pytest.warns(UserWarning, match=r"\(south\) covers other periods"):
        seen(csv("time,zone,load", *rows[:-1]))


def test_the_hour_that_comes_twice_is_two_steps(csv):
    hours = zip((1, 2, 2, 3), (200, 350, 360, 240), strict=True)
    rows = [f"2024-10-27 {hour}:00,{zone},{mw}" for hour, mw in hours for zone in ("north", "south")]
    with pytest.warns(UserWarning, match="clocks change"):
        result = schedule(UNITS, csv("time,area,load", *rows), demand=500, horizon=1)
    assert result.steps.unserved_mw.tolist() == pytest.approx([0, 100, 120, 0], abs=0.05)
    assert "220" in str(result)


def test_a_run_beyond_the_limit_is_refused_but_a_part_is_not(monkeypatch):
    monkeypatch.setattr(profiles, "MOST_STEPS", 3)
    with pytest.raises(InputError, match=r"at most 3\. .*--steps"):
        seen(pd.DataFrame({"load": LOAD}))
    assert seen(pd.DataFrame({"load": LOAD}), used=(1, 4)) == (60, LOAD)


@pytest.mark.parametrize("seed", range(12))
def test_no_layout_changes_a_profile(tmp_path, seed):
    rng = np.random.default_rng(seed)
    minutes, count = rng.choice([5, 15, 60]), rng.integers(3, 24)
    times = pd.date_range("2024-05-20", periods=count, freq=f"{minutes}min")
    values = rng.uniform(10, 290, (count, 3)).round(rng.integers(4))
    stamps = [times, times.strftime("%d.%m.%Y %H:%M"), times.strftime("%H:%M"), times - times[0]][seed % 4]
    wide = pd.DataFrame(values, columns=["north", "south", "gas"]).assign(time=stamps.astype(str))
    long = wide.melt("time", var_name="name", value_name="mw")
    long["name"] = [rng.choice([name, name.upper(), name.title()]) for name in long.name]
    for frame in (wide, long):
        mixed = frame.sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
        mixed = mixed.rename(columns=lambda name: rng.choice([name, name.upper()]))
        mixed.to_csv(tmp_path / "a.csv", index=False)
        mixed.to_excel(tmp_path / "a.xlsx", index=False)
        for source in (mixed, tmp_path / "a.csv", tmp_path / "a.xlsx"):
            profile = read_profile(GRID, source)
            assert profile.hours == pytest.approx(minutes / 60)
            assert np.hstack(profile.outlook(0, len(profile))) == pytest.approx(values)
