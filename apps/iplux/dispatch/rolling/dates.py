"""Dates and times as people write them."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta, timezone
from functools import cache, lru_cache
from itertools import takewhile

from iplux_core.errors import InputError

ORDERS = ("dmy", "mdy", "ymd")

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:^|[\st,]+)(?P<hour>\d\d?):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?\s*(?P<half>[ap]m)?"
    r"\s*(?P<zone>z|utc|gmt)?(?:(?P<sign>[+-])(?P<hours>[01]\d):?(?P<minutes>[0-5]\d)?)?$"
)
_RANGE = re.compile(r"(?<=[\d)Mm])\s+(?:[-–—]|to|bis)\s+(?=\d.*:)|(?<=:\d\d)/(?=\d{4}-)")
_LOCAL = re.compile(r"\s*\(?\b(?:dst|uhr|[cew]es?t|[ecmp][sdp]t|mes?z|bst)\)?$")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+")
_DATE = re.compile(r"(\d{1,4}|[a-z]{3,9})([-/.,\s]+)(\d\d?|[a-z]{3,9})[-/.,\s]+(\d{1,4})\.?")

Place = Callable[[int], str]


def is_time_of_day(cell: str) -> bool:
    return bool(_CLOCK.fullmatch(_plain(cell)))


def read_times_of_day(cells: Sequence[str], place: Place) -> list[timedelta]:
    clocks = [_CLOCK.fullmatch(_plain(cell)) for cell in cells]
    since_midnight = [clock and _since_midnight(clock) for clock in clocks]
    if None in since_midnight:
        row = since_midnight.index(None)
        raise InputError(f"{place(row)}: '{cells[row][:40]}' is not a time of day. Write it like 13:00.")
    return [time for time in since_midnight if time is not None]


def is_moment(cell: str) -> bool:
    return any(_moment(cell, order) for order in ORDERS)


def read_moments(cells: Sequence[str], order: str | None, place: Place) -> dict[str, list[datetime]]:
    """Dates or times, under each order of day, month and year that reads all, and differently."""
    readings: dict[str, list[datetime]] = {}
    furthest = 0
    for each in [order] if order else ORDERS:
        moments = list(takewhile(bool, (_moment(cell, each) for cell in cells)))
        furthest = max(furthest, len(moments))
        if len(moments) == len(cells) and moments not in readings.values():
            readings[each] = list(filter(None, moments))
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
    return _RANGE.split(cell, maxsplit=1)


@lru_cache(100_000)
def _plain(cell: str) -> str:
    """The start of a range, without a name for local time."""
    text = _LOCAL.sub("", unicodedata.normalize("NFKC", ends(cell)[0]).lower().strip())
    return re.sub(r"(?<=\dt\d\d)(?=z?$)", ":00", text)


def _moment(cell: str, order: str) -> datetime | None:
    text = _plain(cell)
    clock = _CLOCK.search(text)
    if clock is None:
        return _day(text, order)
    day, time = _day(text[: clock.start()], order), _since_midnight(clock)
    if day is None or time is None:
        return None
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    zone = timezone(-offset if clock["sign"] == "-" else offset) if clock["zone"] or clock["sign"] else None
    return (day + time).replace(tzinfo=zone)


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
