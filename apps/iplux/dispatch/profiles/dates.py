"""Dates and times as people write them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import datetime, timedelta, timezone
from functools import cache, lru_cache

from iplux_core.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[\st,]+)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?$"
)
_RANGE = re.compile(r"(?<=[\d)Mm])\s+(?:[-–—]|to|bis)\s+(?=\d.*:)|(?:(?<=:\d\d)|(?<=\dZ))/(?=\d{4}-)")
_DASHED = re.compile(r"(.*\s)?(\d\d?):(\d\d)(?::00)?[-–—](\d\d?):(\d\d)(?::00)?")
_DURATION = re.compile(r"(?:(\d+) days?,? )?(\d+):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
_DAY_AND_CLOCK = re.compile(r"(.*?)(?:(?:^|[\sTt,]+)(\d\d?:.*)|(?<=\d)[Tt](\d\d(?:[Zz+-].*)?))")
_ISO = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d(?::\d\d)?")
_LOCAL = re.compile(r"\s*\(?\b(?:dst|uhr|[cew]es?t|[ecmp][sdp]t|mes?z|bst)\)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/.,\s]+)(\d\d?|[a-z]{3,9})[-/.,\s]+(\d{1,4})\.?")

Place = Callable[[int], str]


def is_time_of_day(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_plain(cell)) or _DURATION.fullmatch(cell))


def with_ranges(cells: list[str]) -> list[str]:
    """Set the ends of ranges such as 02:00-03:00 apart. An offset from UTC looks alike, but stays put."""
    if not (cells and _DASHED.fullmatch(cells[0]) and _DASHED.fullmatch(cells[len(cells) // 2])):
        return cells
    found = {cell: match for cell in set(cells) if (match := _DASHED.fullmatch(cell))}
    spans = {(60 * int(m[2]) + int(m[3]), 60 * int(m[4]) + int(m[5])) for m in found.values()}
    closes, lengths = {end for _, end in spans}, {(end - start) % 1440 for start, end in spans}
    dated = any(match[1] for match in found.values())
    if len(closes) > 2 or (len(lengths) == 1 and (len(closes) > 1 or not dated)):
        apart = {cell: "{}{}:{} - {}:{}".format(*match.groups("")) for cell, match in found.items()}
        return [apart.get(cell, cell) for cell in cells]
    return cells


def read_durations(cells: Sequence[str]) -> list[timedelta] | None:
    """Times since a start, such as `1 days 02:00:00` or `26:00`. None for times of day."""
    matches = [match for cell in cells if (match := _DURATION.fullmatch(cell))]
    if len(matches) < len(cells) or not any(match[1] or int(match[2]) > 24 for match in matches):
        return None
    parts = (map(float, match.groups("0")) for match in matches)
    return [
        timedelta(days, round(3600 * hours + 60 * minutes + seconds))
        for days, hours, minutes, seconds in parts
    ]


def read_times_of_day(cells: Sequence[str], place: Place) -> list[timedelta]:
    clocks = [_CLOCK.fullmatch(_plain(cell)) for cell in cells]
    since_midnight = [clock and _since_midnight(clock) for clock in clocks]
    if None in since_midnight:
        row = since_midnight.index(None)
        raise InputError(f"{place(row)}: '{cells[row][:40]}' is not a time of day. Write it like 13:00.")
    return [time for time in since_midnight if time is not None]


def is_moment(cell: str) -> bool:
    day, time = _parts(cell)
    return time is not None and any(_day(day, order) for order in ORDERS)


def read_moments(cells: Sequence[str], order: str | None, place: Place) -> dict[str, list[datetime]]:
    """Dates or times, under each order of day, month and year that reads all, and differently."""
    if all(map(_ISO.fullmatch, cells)) and max(cells) < "9999":
        with suppress(ValueError):  # such as 24:00
            return {order or "ymd": list(map(datetime.fromisoformat, cells))}
    parts = list(map(_parts, cells))
    readable = next((row for row, (_, time) in enumerate(parts) if time is None), len(parts))
    texts = {day for day, _ in parts}
    readings: dict[str, list[datetime]] = {}
    furthest, seen = 0, []
    for each in [order] if order else ORDERS:
        days = {text: day for text in texts if (day := _day(text, each))}
        if days in seen:
            continue
        seen.append(days)
        count = next((row for row in range(readable) if parts[row][0] not in days), readable)
        furthest = max(furthest, count)
        if count == len(cells):
            readings[each] = [_at(days[day], *time) for day, time in parts if time]
    if not readings:
        like = " like those above it" if furthest else ""
        raise InputError(
            f"{place(furthest)}: '{cells[furthest][:40]}' is not a date{like}. Write it like "
            "2024-01-31 13:00."
        )
    first = next(iter(readings.values()))
    for row, moment in enumerate(first):
        if (moment.tzinfo is None) != (first[0].tzinfo is None):
            raise InputError(f"{place(row)}: give a UTC offset in every row, or in none.")
    return readings


def ends(cell: str) -> list[str]:
    """The start and the end of a range of times, or the one time."""
    return _RANGE.split(cell, maxsplit=1) if cell.count(" ") > 1 or "/" in cell[12:] else [cell]


@lru_cache(100_000)
def _plain(cell: str) -> str:
    """The start of a range, without a name for local time."""
    return _LOCAL.sub("", unicodedata.normalize("NFKC", ends(cell)[0]).lower().strip())


def _parts(cell: str) -> tuple[str, tuple[timedelta, timezone | None] | None]:
    """The text of the day, and the time in it. Both recur, so that a long column is read quickly."""
    start = ends(cell)[0]
    match = _DAY_AND_CLOCK.fullmatch(start if start.isascii() else _plain(start))
    if match is None:
        return _plain(start), (timedelta(), None)
    return _plain(match[1]), _time(match[2] or f"{match[3][:2]}:00{match[3][2:]}")


@lru_cache(100_000)
def _time(text: str) -> tuple[timedelta, timezone | None] | None:
    clock = _CLOCK.fullmatch(_plain(text))
    if clock is None or (time := _since_midnight(clock)) is None:
        return None
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    zone = timezone(-offset if clock["sign"] == "-" else offset) if clock["zone"] or clock["sign"] else None
    return time, zone


def _at(day: datetime, time: timedelta, zone: timezone | None) -> datetime:
    return (day + time).replace(tzinfo=zone) if zone else day + time


def _since_midnight(clock: re.Match[str]) -> timedelta | None:
    hour = int(clock["hour"])
    if clock["half"]:
        hour = hour % 12 + 12 * (clock["half"] == "pm")
    time = timedelta(hours=hour, minutes=int(clock["minute"]), seconds=round(float(clock["second"] or 0)))
    return time if time <= timedelta(days=1) else None


@cache
def _day(text: str, order: str) -> datetime | None:
    """`order` decides only what the date itself leaves open."""
    match = _DATE.fullmatch(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", _WEEKDAY.sub("", text)))
    if not match:
        return None
    first, separator, second, third = match.groups()
    if first.isalpha():
        order = "mdy"
    elif len(first) == 4:
        order = "ymd"
    elif separator == "." or second.isalpha():
        order = "dmy"
    part = dict(zip(order, (first, second, third), strict=True))
    try:
        month = _MONTHS.index(part["m"][:3]) + 1 if part["m"].isalpha() else int(part["m"])
        year = int(part["y"]) if len(part["y"]) == 4 else datetime.strptime(part["y"], "%y").year
        return datetime(year, month, int(part["d"])) if year < 9999 else None
    except ValueError:
        return None
