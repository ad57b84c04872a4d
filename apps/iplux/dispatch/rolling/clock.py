"""When a table's rows are. They must follow each other evenly, with no gap and no repeat."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise
from typing import Any

from iplux.dispatch.rolling import dates
from iplux.tables import Table
from iplux.tables.numerals import is_number
from iplux_core.errors import InputError

HOUR, DAY = timedelta(hours=1), timedelta(days=1)

_NAMES = {
    "year": (),
    "month": (),
    "day": (),
    "date": (),
    "time": ("datetime", "timestamp", "time_utc", "utc_timestamp", "snapshot"),
    "hour": ("hour_ending",),
    "minute": (),
    "period": ("step", "interval"),
}


@dataclass(frozen=True)
class Clock:
    """The first row's time and the length of a period. Either is None if the table does not tell."""

    first: datetime | None = None
    period: timedelta | None = None


def time_headings(table: Table) -> dict[str, str]:
    found = {role: table.find(role, *others) for role, others in _NAMES.items()}
    headings = {role: heading for role, heading in found.items() if heading is not None}
    # pandas writes an index that has no name under an empty heading.
    if table.header[0] == "" and not headings:
        return {"time": ""}
    return headings


def read_clock(table: Table, period: timedelta | None, date_order: str | None) -> Clock:
    """`period` is the length of a period where rows are only numbered."""
    headings = time_headings(table)
    if "time" in headings and not {"date", "day"} & headings.keys():
        first = table.text(headings["time"])[0]
        if dates.is_time_of_day(first):
            return _by_time_of_day(table, headings["time"])
        if is_number(first) and len(first) < 8:
            return _by_number(table, headings["time"], None)
        headings = {"date": headings.pop("time")} | headings
    if "date" in headings or {"year", "month", "day"} <= headings.keys():
        times, length = _moments(table, headings, period, date_order)
        return Clock(times[0], _spacing(table, times, lambda time: f"{time:%Y-%m-%d %H:%M}", length))
    if headings.keys() - {"hour", "period"}:
        raise InputError(
            f"the columns {', '.join(headings.values())} do not make a date. "
            "Give year, month and day, or one column of dates such as 2024-01-31 13:00."
        )
    if "hour" in headings and dates.is_time_of_day(table.text(headings["hour"])[0]):
        return _by_time_of_day(table, headings["hour"])
    if "hour" in headings:
        return _by_number(table, headings["hour"], HOUR)
    return _by_number(table, headings["period"], None) if headings else Clock()


def in_minutes(period: timedelta) -> str:
    return f"{period / timedelta(minutes=1):g} minutes"


def _moments(
    table: Table, headings: dict[str, str], period: timedelta | None, date_order: str | None
) -> tuple[list[datetime], timedelta | None]:
    """The rows' times, and the length of a period if the rows are numbered within each day."""
    if "date" in headings:
        heading = headings["date"]
        cells = table.text(heading)
    else:
        heading = headings["day"]
        parts = (table.numbers(headings[role]) for role in ("year", "month", "day"))
        cells = [f"{year:g}-{month:g}-{day:g}" for year, month, day in zip(*parts, strict=True)]
    for role in ("time", "hour"):
        if role in headings and dates.is_time_of_day(table.text(headings[role])[0]):
            cells = [f"{day} {time}" for day, time in zip(cells, table.text(headings[role]), strict=True)]
            headings = {}
    times = dates.read_moments(cells, date_order, lambda row: table.place(row, heading))
    if any(time.hour or time.minute for time in times):
        return times, None
    length = None
    if "hour" in headings:
        hours = _within(table, headings["hour"], 0, 25)
        ending = min(hours) >= 1 and max(hours) >= 24
        minutes = _within(table, headings["minute"], 0, 60) if "minute" in headings else [0.0] * len(hours)
        offsets = [timedelta(hours=h - ending, minutes=m) for h, m in zip(hours, minutes, strict=True)]
    elif "period" in headings:
        numbers = _within(table, headings["period"], 0, 86_400)
        first = min(1, *numbers)
        length = period or _share_of_day(times, [number - first + 1 for number in numbers])
        offsets = [(number - first) * length for number in numbers]
    else:
        return times, None
    return [time + offset for time, offset in zip(times, offsets, strict=True)], length


def _within(table: Table, heading: str, least: float, most: float) -> list[float]:
    numbers = table.numbers(heading).tolist()
    for row, number in enumerate(numbers):
        if not least <= number <= most:
            raise InputError(
                f"{table.place(row, heading)}: {number:g} is not between {least:g} and {most:g}."
            )
    return numbers


def _share_of_day(days: list[datetime], numbers: list[float]) -> timedelta:
    """The length of periods that are numbered within each day."""
    last = list(dict(zip(days, numbers, strict=True)).values())
    # A count that does not fit with whole hours, such as 23, comes from a gap or a change of clocks.
    counts = [n for n in last[:-1] if n >= max(1, last[-1] - 2) and (n % 24 == 0 or 24 % n == 0)]
    if counts:
        return DAY / max(counts, key=lambda count: (counts.count(count), count))
    if max(numbers) <= 25:
        return HOUR
    raise InputError("no whole day shows how long a period is. Give its minutes with --period.")


def _by_time_of_day(table: Table, heading: str) -> Clock:
    times = dates.read_times_of_day(table.text(heading), lambda row: table.place(row, heading))
    passed = [times[0]]
    for before, time in pairwise(times):
        passed.append(passed[-1] + (time - before + DAY / 2) % DAY - DAY / 2)
    return Clock(None, _spacing(table, passed, lambda time: f"{datetime.min + time % DAY:%H:%M}"))


def _by_number(table: Table, heading: str, unit: timedelta | None) -> Clock:
    numbers = _within(table, heading, 0, 1e7)
    if unit and max(numbers) <= 24:
        days = 0
        for row, (before, number) in enumerate(pairwise(numbers.copy()), 1):
            days += number < before - 12
            numbers[row] += 24 * days
    # As times, to the second, so that thirds of an hour are evenly spaced.
    times = [timedelta(seconds=round(3600 * number)) for number in numbers]
    whole = all(number.is_integer() for number in numbers)
    spacing = _spacing(table, times, lambda time: f"{heading or 'row'} {time / HOUR:g}", HOUR * whole)
    return Clock(None, spacing if unit else None)


def _spacing(
    table: Table, times: Sequence[Any], show: Callable[[Any], str], expected: timedelta | None = None
) -> timedelta | None:
    steps = [after - before for before, after in pairwise(times)]
    counts = Counter(step for step in steps if step > timedelta(0))
    spacing = expected or max(counts, key=lambda step: (counts[step], -step), default=None)
    for row, step in enumerate(steps, 1):
        if step == spacing:
            continue
        place, before, time = f"{table.row_word} {table.lines[row]}", times[row - 1], times[row]
        clocks = (
            " If the clocks changed, give each time its UTC offset." if isinstance(time, datetime) else ""
        )
        if time in times[:row]:
            earlier = f"{table.row_word} {table.lines[times.index(time)]}"
            raise InputError(f"{place} repeats {show(time)} of {earlier}. Keep one of them.{clocks}")
        if spacing is None or step < timedelta(0) or before + spacing in times:
            raise InputError(f"{place} is out of order: {show(time)} follows {show(before)}. Sort the rows.")
        if step < spacing:
            raise InputError(
                f"{place}: {show(time)} follows {show(before)}, but most rows are {in_minutes(spacing)} "
                "apart. Give all periods the same length."
            )
        raise InputError(
            f"{place} leaves a gap: {show(time)} follows {show(before)}, so {show(before + spacing)} "
            f"is missing. Add the missing rows.{clocks}"
        )
    return spacing
