from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from iplux import InputError
from iplux.dispatch.profiles.profile import read_profile
from tests.iplux.dispatch.rolling.cases import town, town_demand


@pytest.fixture
def csv(tmp_path):
    def write(text, name="load.csv"):
        (tmp_path / name).write_text(text.replace(" / ", "\n"), encoding="utf-8")
        return tmp_path / name

    return write


def timed(*times, header="time"):
    return " / ".join([f"{header},factor", *(f"{time},0.5" for time in times)])


def demand(profile):
    return profile.outlook(0, len(profile))[0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("factor / 0.5", [10, 30, 75, 27]),
        ("factor (%) / 50", [10, 30, 75, 27]),
        ("factor / 50%", [10, 30, 75, 27]),
        ("load (kWh/h) / 140000", [10, 30, 75, 27]),
        ("hour,load / h,GW / 1,0.14", [10, 30, 75, 27]),
        ("load 1,Load_3 [kW] / 7,9000", [20, 7, 150, 11]),
        ("Load (MW) / 140", [10, 30, 75, 27]),
        ("north,South / 40,100", [10, 30, 75, 27]),
        ("zone north / 40", [10, 30, 150, 52]),
        ("Area_South_MW,factor / 100,2", [40, 120, 75, 27]),
        ("bus 20,Bus 40 [MW] / 7,-9", [20, 7, 150, -7]),
        ("period,20,40 / 1,7,9", [20, 7, 150, 11]),
        ("weekday,demand / Monday,140", [10, 30, 75, 27]),
        (",factor / 0,0.5", [10, 30, 75, 27]),
        ("Forecast of May / hour;load / 1;140,0", [10, 30, 75, 27]),
    ],
)
def test_load_columns_reach_the_right_buses(csv, text, expected):
    assert demand(read_profile(town(), csv(text))).tolist() == [pytest.approx(expected)]


@pytest.mark.parametrize(
    ("text", "first", "minutes"),
    [
        (timed("2024-01-31 23:00", "2024-02-01 00:00"), "2024-01-31 23:00", 60),
        (timed("2024-01-31T23:45:00Z", "2024-02-01T00:00:00Z"), "2024-01-31 23:45Z", 15),
        (timed("2024-01-31 23:00", "2024-01-31 24:00", "2024-02-01 1:00"), "2024-01-31 23:00", 60),
        (timed("2024-01-31 23:00", "2024-02-01"), "2024-01-31 23:00", 60),
        (timed("12/01/2024 23:30", "13/01/2024 00:00"), "2024-01-12 23:30", 30),
        (timed("1/31/2024 11:00 PM", "2/1/2024 12:00 AM"), "2024-01-31 23:00", 60),
        (timed("01.02.2024 10:00", "01.02.2024 11:00"), "2024-02-01 10:00", 60),
        (timed("Thu 1 Feb 2024 10:00", "Thu 1 Feb 2024 12:00"), "2024-02-01 10:00", 120),
        (timed("01/01/2024 10:00", "01/01/2024 11:00"), "2024-01-01 10:00", 60),
        (timed("2024-10-27 02:00+02:00", "2024-10-27 02:00+01:00"), "2024-10-27 00:00Z", 60),
        (timed("20240131", "20240201", header="date"), "2024-01-31", 1440),
        (timed("2024-01-31,23:00", "2024-02-01,00:00", header="Date,Time"), "2024-01-31 23:00", 60),
        (timed("2024-01-31,24", "2024-02-01,1", header="date,hour"), "2024-01-31 23:00", 60),
        (timed("2024-01-31,23", "2024-02-01,0", header="date,hour"), "2024-01-31 23:00", 60),
        (timed("2020,1,1,24", "2020,1,2,1", header="Year,Month,Day,Period"), "2020-01-01 23:00", 60),
        (timed("2020,1,1,288", "2020,1,2,1", header="Year,Month,Day,Period"), "2020-01-01 23:55", 5),
        (timed("2024-01-01 3:00", "2024-01-01 2:00"), "2024-01-01 02:00", 60),
        (timed("2024-01-15 00:00", "2024-01-15 00:15", header="Datum von"), "2024-01-15", 15),
        (timed("15.01.2024 00:00 - 15.01.2024 00:15 (CET)", header="MTU"), "2024-01-15", 15),
        (timed("01/15/2024 01:00", "01/15/2024 02:00", header="Hour Ending"), "2024-01-15", 60),
        (timed("2024-01-15,3", "2024-01-15,4", header="Date,HE"), "2024-01-15 02:00", 60),
        (
            timed("15.01.2024,00:00,00:15", "15.01.2024,00:15,00:30", header="Datum,Anfang,Ende"),
            "2024-01-15",
            15,
        ),
        (timed("01/01/2024 23:00", "01/02/2024 00:00"), "2024-01-01 23:00", 60),
        (timed(45322.0417, 45322.0833), "2024-01-31 01:00", 60),
        (timed(1706659200, 1706660100, header="timestamp"), "2024-01-31 00:00Z", 15),
        (timed("2024-01-15T05", "2024-01-15T06", header="period"), "2024-01-15 05:00", 60),
        (timed("23:30", "00:00", "00:30"), None, 30),
        (timed("23:30", "00:00", header="hour"), None, 30),
        (timed(23, 24, 1, header="hour"), None, 60),
        (timed(0, 0.25, 0.5, header="hour"), None, 15),
        (timed(5, 6, header="period"), None, 60),
    ],
)
def test_times_are_read_as_people_write_them(csv, text, first, minutes):
    profile = read_profile(town(), csv(text))
    assert profile.hours == pytest.approx(minutes / 60)
    assert profile.index(0, 1)[0] == (pd.Timestamp(first) if first else 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            timed("01/02/2024 10:00", "01/02/2024 11:00"),
            "line 2.*could be 01 February 2024 or 02 January 2024",
        ),
        (timed("24-01-13 10:00", "24-01-13 11:00"), "could be 24 January 2013 or 13 January 2024"),
        (timed("13/01/2024 23:00", "01/14/2024 00:00"), "line 3.*not a date like those above"),
        (timed("2024-02-30 10:00"), "line 2.*not a date"),
        (timed("2024-01-01 10:00", "2024-01-01 11:00", "Total"), "line 4.*'Total' is not a date"),
        (timed(*(f"2024-01-01 {h}:00" for h in (1, 2, 4, 5))), "line 4 leaves a gap.*03:00 is missing"),
        (timed(*(f"2024-01-01 {h}:00" for h in (1, 2, 2, 3))), "line 4 repeats 2024-01-01 02:00 of line 3"),
        (timed(*(f"2024-01-01 {h}:00" for h in (5, 1, 2, 6, 3, 2))), "line 7 repeats.* of line 4"),
        (timed(*(f"2024-01-01 {t}" for t in ("1:00", "2:00", "3:00", "3:30"))), "same length"),
        (timed("2024-01-01 10:00Z", "2024-01-01 11:00"), "UTC offset in every row"),
        (timed("2020,1,1,23", "2020,1,2,1", header="Year,Month,Day,Period"), "23:00 is missing"),
        (timed("2020,1,1,20", "2020,1,2,1", header="Year,Month,Day,Period"), "20:00 is missing"),
        (timed("2020,1,1,24", "2020,1,1,25", "2020,1,2,1", header="Year,Month,Day,Period"), "repeats"),
        (timed("2020,1,1,47", "2020,1,1,48", header="Year,Month,Day,Period"), "--period"),
        (timed(1, 3, 5, header="period"), "period 2 is missing"),
        (timed(1, 2, 2, header="hour"), "repeats hour 2"),
        (timed("1,1", header="month,day"), "do not make a date"),
        ("hour,factor / 1,0.5 / 2,", "line 3, column 'factor'.*empty"),
        ("factor / 1 /  / 1 / 1", "line 3 has no values"),
        ('factor / "" / 1 / 1', "line 2 has no values"),
        ("factor / -1", "cannot be negative"),
        ("wind / -1", "cannot be negative"),
        ("factor,wnid / 1,5", "column 'wnid' fits nothing in town"),
        ("zone east / 5", "no zone 'east'. It has: north and south"),
        ("load (kVA) / 5", "not in MW"),
        ("load (EUR/MWh) / 5", "not in MW"),
        ("time,load / 1:00,n/a / 2:00,5", "line 2, column 'load'"),
        ("load / #DIV/0! / 5 / 6", "line 2, column 'load'"),
        ("load,demand / 5,5", "mean the same"),
        ("north,bus 10 / 5,5", "the same bus"),
        ("load,factor / 200,1", "no load left to scale"),
        ("hour,note / 1,none", "no column of load"),
    ],
)
def test_what_cannot_be_read_for_sure_gets_a_message(csv, text, message):
    with pytest.raises(InputError, match=f"(?s)(?=.*load.csv).*{message}"):
        read_profile(town(), csv(text))


def test_the_date_order_settles_a_date_that_reads_two_ways(csv):
    path = csv(timed("01/02/2024 10:00", "01/02/2024 11:00"))
    months = [read_profile(town(), path, date_order=order).index(0, 1)[0].month for order in ("dmy", "mdy")]
    assert months == [2, 1]


def test_numbers_that_are_both_zones_and_buses_must_say_which(csv):
    grid = town()
    grid = replace(grid, buses=replace(grid.buses, zone=np.array([10, 10, 20, 20], object)))
    with pytest.raises(InputError, match="could be zones or buses"):
        read_profile(grid, csv("hour,10,20 / 1,40,100"))
    assert demand(read_profile(grid, csv("hour,10,30 / 1,40,100"))).tolist() == [[40, 60, 100, 52]]


def test_files_are_lined_up_by_their_dates(csv):
    load = csv("time,factor / 2024-01-01 1:00,0.1 / 2024-01-01 2:00,0.2 / 2024-01-01 3:00,0.3")
    wind = csv("time,wind / 2024-01-01 2:00,20 / 2024-01-01 3:00,30 / 2024-01-01 4:00,40", "wind.csv")
    profile = read_profile(town(), [load, wind])
    assert demand(profile) == pytest.approx(town_demand([0.2, 0.3]))
    assert profile.outlook(0, 2)[1].tolist() == [[20], [30]]


def test_a_forecast_replaces_its_own_columns_after_the_present():
    actual, forecast = (
        pd.DataFrame({"factor": [1, 2, 3], "wind": [1, 2, 3]}),
        pd.Series([7, 8, 9], name="wind"),
    )
    load, available = read_profile(town(), actual, forecast).outlook(1, 2)
    assert load == pytest.approx(town_demand([2, 3]))
    assert available.tolist() == [[2], [9]]


def test_a_dataframe_may_keep_its_times_in_the_index():
    index = pd.date_range("2024-10-27 01:00", periods=6, freq="30min", tz="Europe/Berlin")
    profile = read_profile(town(), pd.DataFrame({"factor": 1.234}, index))
    assert (profile.hours, list(profile.index(0, 6))) == (0.5, list(index))
    assert demand(profile) == pytest.approx(town_demand([1.234] * 6))


@pytest.mark.parametrize(
    ("profile", "options", "message"),
    [
        ("rts97", {}, "no such profile or file. Built in: rts79"),
        (["rts79", "rts79"], {}, "mean the same"),
        ("rts79", {"period": 15}, "60 minutes in rts79 but 15 minutes in --period"),
        ("rts79", {"forecast": pd.DataFrame({"wind": [1]})}, "does not give"),
        ([], {}, "needs a profile"),
        ([0.5, 0.6], {}, "not float"),
        (pd.Series([0.5]), {}, "needs a name"),
        (
            pd.DataFrame({"time": ["2024-01-01 1:00"], "factor": [1]}),
            {"forecast": pd.DataFrame({"time": ["2024-01-02 1:00"], "factor": [1]})},
            "the profile has no period at 2024-01-02 01:00",
        ),
    ],
)
def test_sources_that_do_not_fit_together_are_refused(profile, options, message):
    with pytest.raises(InputError, match=message):
        read_profile(town(), profile, **options)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"load": [0.8]}, "peaks at 0.8 MW"),
        ({"factor": [80]}, "peaks at"),
        ({"wind": [101]}, "maximum of 100"),
        (
            {"wind": [101], "gas": [150]},
            "'gas'.* 150 MW.*maximum of 120 MW. The same holds for 1 other column",
        ),
    ],
)
def test_odd_sizes_get_a_warning(columns, message):
    with pytest.warns(UserWarning, match=message):
        read_profile(town(), pd.DataFrame(columns))
