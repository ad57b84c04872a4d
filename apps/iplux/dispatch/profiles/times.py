"""Find a table's columns of time, by their content or heading, and read each row's time as written."""

import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import numpy as np
import pandas as pd

from iplux.dispatch.profiles import dates
from iplux.tables import Table
from iplux.tables.numerals import is_number
from iplux.tables.table import key
from iplux_core.errors import InputError

HOUR, DAY = timedelta(hours=1), timedelta(days=1)

_NUMBERED = {
    "year": "year|yyyy",
    "month": "month",
    "day": "day",
    "hour": "hour|hr|he|h(ou)?r(end(ing)?|begin(ning)?|start(ing)?)|(delivery|opr)h(ou)?r",
    "minute": "minute",
    "period": "step|timestep|(settlement|delivery|trading)?(period|interval)",
    "time": "date|time|datetime|timestamp|timeutc|utctimestamp|snapshot",
}
_ENDING = re.compile(
    r"(?i)(?<![a-z])(end(e|ing|ed)?|he|bis|to|until)(?![a-z])|(hour|interval|period|time)end"
)
_HOURS = re.compile(r"([0-2]?\d) ?[-–] ?([0-2]?\d)")
_RECORDED = re.compile(r"(?i)publish|creat|updat|chang|issue|modif")
_HALF_HOURLY = re.compile(r"(settlement|trading)period")
# The periods of a day, with those of the days on which clocks change.
_DAYS = {(23, 24, 25): 24, (46, 48, 50): 48, (92, 96, 100): 96, (276, 288, 300): 288}
_SERIALS, _UNIX_SECONDS = (20_000, 80_000), (1e8, 5e9)


@dataclass(frozen=True)
class Written:
    """The rows' times. Those without a date count from `datetime.min`."""

    times: list[datetime]
    shown: str = ""
    """How to name a time without a date: a heading, or "clock"."""
    period: timedelta | None = None
    """Where the numbering or a range tells."""
    timed: bool = True
    """False if the rows are only counted."""
    ending: bool = False
    in_utc: bool = False
    midnights: list[datetime] = field(default_factory=list)
    """If the rows are numbered within each day."""


def time_headings(table: Table, values: Collection[str] = ()) -> tuple[dict[str, str], list[str]]:
    """The heading for each role that is used, and all columns that hold times. `values` hold none."""
    found: dict[str, list[str]] = {}
    for heading, cells in zip(table.header, table.columns, strict=True):
        if heading not in values and (role := _role(heading, cells)):
            found.setdefault(role, []).append(heading)
    if not found and table.header[0] == "":  # pandas writes an index that has no name under an empty heading
        found["time"] = [""]

    def merit(heading: str) -> tuple[bool, int, bool, bool]:
        distinct = round(np.log(len(set(table.text(heading)))))
        utc = bool(re.search("(?i)utc|gmt", heading))
        return not _RECORDED.search(heading), distinct, not _ENDING.search(heading), utc

    return {role: max(names, key=merit) if names[1:] else names[0] for role, names in found.items()}, [
        name for names in found.values() for name in names
    ]


def _role(heading: str, cells: list[str]) -> str | None:
    sample = [cell for cell in cells[:: max(len(cells) // 20, 1)] if cell] or [""]
    named = next((role for role, names in _NUMBERED.items() if re.fullmatch(names, key(heading))), None)
    if all(map(is_number, sample)):
        timely = named == "time" or re.search("(?i)date|time|datum|zeit", heading)
        return "date" if timely and _epoch(cells) is not None else named
    if re.search("(?i)hour|time|stunde|heure", heading) and all(map(_HOURS.fullmatch, sample)):
        return "clock"
    sample = [re.sub(r"(?<=:\d\d)[-–—](?=\d\d?:)", " - ", cell) for cell in sample]
    for role, fits in (("clock", dates.is_time_of_day), ("date", dates.is_moment)):
        if 2 * sum(not is_number(cell) and fits(cell) for cell in sample) >= len(sample):
            return role
    looks_dated = all(re.search(r"\d[-/.]\w+[-/.]\d|\d:\d\d", cell) for cell in sample)
    return "date" if named == "time" or looks_dated else None


def _epoch(cells: list[str]) -> list[str] | None:
    """Dates for a spreadsheet's serial numbers, for Unix times, or for numbers such as 20240131."""
    if all(re.fullmatch(r"(19|20)\d{6}", cell) for cell in cells):
        return cells
    numbers = pd.to_numeric(pd.Series(cells).str.replace(",", "."), errors="coerce")
    if numbers.between(*_SERIALS).all():
        # Four decimals of a day are within five seconds.
        decimals = max(len(cell.replace(",", ".").partition(".")[2]) for cell in cells)
        times = pd.to_datetime(numbers, unit="D", origin="1899-12-30").dt.round(
            "s" if decimals > 6 else "min"
        )
        return times.dt.strftime("%Y-%m-%d %H:%M:%S").tolist()
    for per_second in (1, 1000):
        if (numbers / per_second).between(*_UNIX_SECONDS).all():
            return pd.to_datetime(numbers / per_second, unit="s").dt.strftime("%Y-%m-%d %H:%M:%SZ").tolist()
    return None


def read_times(
    table: Table, roles: dict[str, str], period: timedelta | None, order: str | None
) -> dict[str, Written]:
    """A reading for each order of day and month that is possible; none if the table has no times."""
    ending = any(
        _ENDING.search(heading) for role, heading in roles.items() if role != "date" or len(roles) == 1
    )
    if "date" in roles or {"year", "month", "day"} <= roles.keys():
        return _dated(table, roles, period, order, ending)
    if roles.keys() - {"clock", "hour", "period", "time"}:
        raise InputError(
            f"the columns {', '.join(roles.values())} do not make a date. "
            "Give year, month and day, or one column of dates such as 2024-01-31 13:00."
        )
    if "clock" in roles:
        return {"": _undated(table, roles["clock"])}
    role = next((role for role in ("time", "hour", "period") if role in roles), None)
    if role == "period" and period is None and _HALF_HOURLY.fullmatch(key(roles[role])):
        warnings.warn(f"each {roles[role]} counts as an hour. For half-hours, add --period 30.", stacklevel=2)
    return {"": _numbered(table, roles[role], in_hours=role == "hour")} if role else {}


def _clocks(table: Table, heading: str) -> list[str]:
    """With ranges such as 02-03 or 02:00-03:00 in one form."""
    cells = table.text(heading)
    if _HOURS.fullmatch(cells[0]):
        return [_HOURS.sub(r"\1:00 - \2:00", cell) for cell in cells]
    return dates.with_ranges(cells)


def _undated(table: Table, heading: str) -> Written:
    cells = _clocks(table, heading)
    times = dates.read_durations(cells)
    if times is None:
        of_day = dates.read_times_of_day(cells, lambda row: table.place(row, heading))
        times = [timedelta(seconds=round(3600 * h)) for h in _past_midnight([time / HOUR for time in of_day])]
    return Written([datetime.min + 1000 * DAY + time for time in times], "clock", _length_of_range(cells[0]))


def _past_midnight(hours: list[float]) -> list[float]:
    """Hours of the day run on into the next, unless they are those of one day in another order."""
    steps = np.diff(hours, prepend=hours[0])
    if (steps[1:] > 0).all():
        return hours
    running = hours + 24 * np.cumsum((steps <= -12).astype(int) - (steps > 12))
    running += 24 * np.ceil(max(0, -running.min()) / 24)
    for option in (running, np.array(hours)):
        gaps = np.diff(option if option is running else np.sort(option))
        if np.allclose(gaps, gaps[:1]) and gaps.all():
            return list(map(float, option))
    return list(map(float, running))


def _dated(
    table: Table, roles: dict[str, str], period: timedelta | None, order: str | None, ending: bool
) -> dict[str, Written]:
    if "date" in roles:
        heading = roles["date"]
        cells = (is_number(table.text(heading)[0]) and _epoch(table.text(heading))) or table.text(heading)
    else:
        heading = roles["day"]
        parts = (table.numbers(roles[role]) for role in ("year", "month", "day"))
        cells = [f"{year:g}-{month:g}-{day:g}" for year, month, day in zip(*parts, strict=True)]
    clocks = (
        _clocks(table, roles["clock"]) if "clock" in roles else _fractions_of_a_day(table, roles.get("time"))
    )
    days = [re.sub(r"[ T]0?0:00(:00)?$", "", cell) for cell in cells] if clocks else []
    if clocks and not any(":" in day for day in days):
        clocks = [clock.removeprefix("0 days ") for clock in clocks]
        cells, roles = [f"{day} {clock}" for day, clock in zip(days, clocks, strict=True)], {}
    else:
        cells = dates.with_ranges(cells)
    readings, utc = {}, bool(re.search("(?i)utc|gmt", heading))
    for each, times in dates.read_moments(cells, order, lambda row: table.place(row, heading)).items():
        if any(time.hour or time.minute for time in times) or not roles.keys() & {"hour", "period"}:
            # ERCOT marks its repeated hour, which it names by its end. AEMO names every interval so.
            ends = (
                ending
                or (heading == "SETTLEMENTDATE" and any(time.minute for time in times))
                or bool(_ENDING.search(heading) and not clocks)
                or any(cell.endswith("DST") for cell in cells)
            )
            length = _length_of_range(cells[0])
            readings[each] = Written(times, period=length, ending=ends and not length, in_utc=utc)
        else:
            readings[each] = replace(_within_days(table, roles, times, period, ending), in_utc=utc)
    return readings


def _fractions_of_a_day(table: Table, heading: str | None) -> list[str]:
    """Times of day, from the numbers that stand for them beside a column of dates."""
    if heading is None:
        return []
    numbers = _within(table, heading, 0, 1)
    return ["{}:{:02}".format(*divmod(round(1440 * number), 60)) for number in numbers]


def _length_of_range(cell: str) -> timedelta | None:
    clocks = [re.search(r"(\d\d?):(\d\d)", end) for end in dates.ends(cell)]
    minutes = [60 * int(clock[1]) + int(clock[2]) for clock in clocks if clock]
    return timedelta(minutes=(minutes[1] - minutes[0]) % 720) or None if len(minutes) == 2 else None


def _within_days(
    table: Table, roles: dict[str, str], days: list[datetime], period: timedelta | None, ending: bool
) -> Written:
    length = None
    if "hour" in roles:
        hours = _within(table, roles["hour"], 0, 25)
        late = ending or (min(hours) >= 1 and max(hours) >= 24)
        minutes = _within(table, roles["minute"], 0, 60) if "minute" in roles else [0.0] * len(hours)
        if "period" in roles and len(set(zip(days, hours, strict=True))) < len(hours) - 1:
            within = np.array(_within(table, roles["period"], 1, 60))
            minutes = (60 * (within - 1) / within.max()).tolist()
        offsets = [timedelta(hours=h - late, minutes=m) for h, m in zip(hours, minutes, strict=True)]
    else:
        numbers = _within(table, roles["period"], 0, 86_400)
        first = min(1, *numbers)
        length = period or _share_of_day(roles["period"], days, [number - first + 1 for number in numbers])
        offsets = [(number - first) * length for number in numbers]
    return Written(
        [day + offset for day, offset in zip(days, offsets, strict=True)], period=length, midnights=days
    )


def _within(table: Table, heading: str, least: float, most: float) -> list[float]:
    numbers = table.numbers(heading).tolist()
    for row, number in enumerate(numbers):
        if not least <= number <= most:
            raise InputError(
                f"{table.place(row, heading)}: {number:g} is not between {least:g} and {most:g}."
            )
    return numbers


def _share_of_day(heading: str, days: list[datetime], numbers: list[float]) -> timedelta:
    """The length of periods that are numbered within each day."""
    last = list(dict(sorted(zip(days, numbers, strict=True))).values())
    most, settled = max(numbers), bool(_HALF_HOURLY.fullmatch(key(heading)))
    # A count that does not fit with whole hours, such as 23, comes from a gap or a change of clocks.
    counts = [
        n for n in last[:-1] if n >= max(1, last[-1] - 2) and (n % 24 == 0 or (24 % n == 0 and not settled))
    ]
    if counts:
        return DAY / max(counts, key=lambda count: (counts.count(count), count))
    usual = next((count for lengths, count in _DAYS.items() if most in lengths), None)
    if settled and most <= 50:
        count, sure = 48, most > 25
    elif most <= 25:
        count, sure = 24, usual is not None
    elif usual and len(set(numbers)) == most:
        count, sure = usual, len(last) > 1
    else:
        raise InputError("no whole day shows how long a period is. Give its minutes with --period.")
    if not sure:
        warnings.warn(
            f"each '{heading}' is taken to last {1440 // count} minutes. If it does not, add --period.",
            stacklevel=2,
        )
    return DAY / count


def _numbered(table: Table, heading: str, *, in_hours: bool) -> Written:
    numbers = _within(table, heading, 0, 1e7)
    if in_hours and max(numbers) <= 24:
        numbers = _past_midnight(numbers)
    # As times, to the second, so that thirds of an hour are evenly spaced.
    times = [datetime.min + timedelta(seconds=round(3600 * number)) for number in numbers]
    whole = all(number.is_integer() for number in numbers)
    return Written(times, heading or "row", HOUR if whole else None, timed=in_hours)
