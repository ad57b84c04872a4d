"""Place a table's rows in even periods, across changes of the clocks. What does not fit is a fault."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Positions
from iplux.dispatch.profiles.times import DAY, HOUR, Written
from iplux.tables import Table
from iplux_core.errors import InputError

CHANGING = (
    "Europe/Berlin",
    "Europe/London",
    "Europe/Helsinki",
    "America/New_York",
    "Australia/Sydney",
    "Pacific/Auckland",
)
"""Between them, these change their clocks at the local times at which most grids do."""
MOST_PERIODS = 10_000_000
SECOND, _EPOCH = timedelta(seconds=1), datetime(1970, 1, 1, tzinfo=UTC)


@dataclass(frozen=True)
class Clock:
    """The first period's start and the length of a period. Either is None if the table does not tell."""

    first: datetime | None = None
    period: timedelta | None = None
    changes_like: str | None = None
    """A zone whose changes fit times that name none."""

    def index(self, start: int, count: int) -> pd.Index:
        if self.first is None:
            return pd.Index(range(start, start + count), name="period")
        first = pd.Timestamp(self.first)
        if self.changes_like:
            first = first.tz_localize(self.changes_like, ambiguous=True)
        times = pd.DatetimeIndex(
            first + pd.Timedelta(self.period or HOUR) * np.arange(start, start + count), name="time"
        )
        return times.tz_localize(None) if self.changes_like else times


class Fault(NamedTuple):
    first: int
    last: int
    message: str


@dataclass(frozen=True)
class Placed:
    clock: Clock
    slots: Positions
    """Each row's period."""
    faults: list[Fault] = field(default_factory=list)


def as_zone(name: str | None) -> ZoneInfo | None:
    try:
        return None if name is None else ZoneInfo(str(name))
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(f"there is no time zone {name!r}. Write one like Europe/Berlin, or UTC.") from None


def in_minutes(period: timedelta) -> str:
    return f"{period / timedelta(minutes=1):g} minutes"


def place(table: Table, readings: dict[str, Written], zone: ZoneInfo | None, title: str) -> Placed:
    """Of several orders of day and month, the one that leaves the fewest faults."""
    if not readings:
        return Placed(Clock(), np.arange(len(table)))
    options = {order: _best(written, zone) for order, written in readings.items()}
    misfit = {order: (option.irregular, option.spacing >= DAY / SECOND) for order, option in options.items()}
    (order, best), *others = sorted(options.items(), key=lambda option: misfit[option[0]])
    if others and misfit[others[0][0]] == misfit[order]:
        one, other = readings[order].times, readings[others[0][0]].times
        row = next(row for row in range(len(one)) if one[row] != other[row])
        raise InputError(
            f"{table.row_word} {table.lines[row]}: the date could be {one[row]:%d %B %Y} or "
            f"{other[row]:%d %B %Y}. Write dates like 2024-01-31, "
            f"or add --date-order {order} or {others[0][0]}."
        )
    written, seconds, spacing = readings[order], best.seconds, best.spacing
    if np.isnan(seconds).any():
        row = int(np.isnan(seconds).argmax())
        raise InputError(
            f"{table.row_word} {table.lines[row]}: {written.times[row]:%Y-%m-%d %H:%M} does not exist "
            f"in {zone}. If the file keeps standard time all year, leave --timezone out."
        )
    if best.zone and zone is None:
        warnings.warn(
            f"{title}: an hour is missing or repeated just where clocks change, so the times are read as "
            "local time. Name their zone with --timezone.",
            stacklevel=2,
        )
    if best.zone and _repeats_out_of_order(written, seconds):
        warnings.warn(
            f"{title}: its rows are in no order, so those of the hour that comes twice may be swapped. "
            "Give times in UTC, or with their offset.",
            stacklevel=2,
        )
    slots = np.round((seconds - seconds.min()) / (spacing or 1)).astype(np.intp)
    faults = list(_faults(table, written, seconds, spacing, slots))
    if slots.max() > MOST_PERIODS:
        raise InputError(faults[0].message if faults else "it has too many periods.")
    period = timedelta(seconds=spacing) if spacing and written.timed else None
    if written.shown:
        return Placed(Clock(None, period), slots, faults)
    first = written.times[int(seconds.argmin())] - written.ending * (period or HOUR)
    if zone is not None:
        in_zone = best.zone or first.tzinfo or written.in_utc
        first = datetime.fromtimestamp(seconds.min(), zone) if in_zone else first.replace(tzinfo=zone)
    return Placed(Clock(first, period, best.zone if zone is None else None), slots, faults)


def skipped_by_clocks(written: Written, rows: Positions, zone: ZoneInfo | None) -> Positions:
    """Those of these rows whose local time does not exist, because clocks went forward."""
    if written.shown or written.in_utc or written.midnights or written.times[0].tzinfo:
        return rows[:0]
    seconds = _seconds([written.times[row] for row in rows])
    return rows[
        np.any([np.isnan(_from_local(seconds, name)) for name in ([zone.key] if zone else CHANGING)], 0)
    ]


def _repeats_out_of_order(written: Written, seconds: np.ndarray) -> bool:
    steps = np.diff(seconds)
    unsorted = (steps < 0).any() and (steps > 0).any()
    return bool(unsorted and not written.midnights and len(set(written.times)) < len(seconds))


def _seconds(times: list[datetime]) -> np.ndarray:
    epoch = _EPOCH if times[0].tzinfo else _EPOCH.replace(tzinfo=None)
    return np.array([(time - epoch).total_seconds() for time in times])


class _Option(NamedTuple):
    irregular: int
    seconds: np.ndarray
    """Each row's start."""
    spacing: float
    zone: str | None


def _best(written: Written, zone: ZoneInfo | None) -> _Option:
    plain = _seconds(written.times)
    steps, counts = np.unique(np.diff(np.unique(plain)), return_counts=True)
    spacing = (
        written.period / SECOND if written.period else float(steps[counts.argmax()]) if len(steps) else 0.0
    )
    late = written.ending * (spacing or 3600.0)

    def option(seconds: np.ndarray, name: str | None) -> _Option:
        steps = np.diff(np.sort(seconds))
        uneven = ((steps != spacing) | (steps == 0)).sum()
        return _Option(int(uneven + 2 * np.isnan(seconds).sum()), seconds, spacing, name)

    as_written = option(plain - late, None)
    fixed = written.shown or written.times[0].tzinfo or written.in_utc or spacing > 3600
    if fixed or (zone is None and not as_written.irregular):
        return as_written
    options = [] if zone else [as_written]
    british = bool(written.midnights) and spacing == 1800
    for name in [zone.key] if zone else ("Europe/London",) * british + CHANGING:
        options += [
            option(_from_local(plain - late, name), name),
            option(_from_local(plain, name) - late, name),
        ]
        if written.midnights:
            days = _seconds(written.midnights)
            options.append(option(_from_local(days, name, repeats=False) + plain - days, name))
    return min(options, key=lambda each: each.irregular)


def _from_local(seconds: np.ndarray, zone: str, *, repeats: bool = True) -> np.ndarray:
    """Of a time that comes twice, the first is summer time. One that does not exist is NaN."""
    times = pd.to_datetime(seconds, unit="s", errors="coerce")
    summer = ~times.duplicated("first" if seconds[0] <= seconds[-1] else "last") | (not repeats)
    return ((times.tz_localize(zone, ambiguous=summer, nonexistent="NaT") - _EPOCH) / SECOND).to_numpy()


def _faults(
    table: Table, written: Written, seconds: np.ndarray, spacing: float, slots: Positions
) -> Iterator[Fault]:
    def show(time: datetime) -> str:
        if written.shown and written.shown != "clock":
            return f"{written.shown} {(time - datetime.min) / HOUR:g}"
        return f"{time:%H:%M}" if written.shown else f"{time:%Y-%m-%d %H:%M}"

    order = np.argsort(seconds, kind="stable")
    steps, period = np.diff(seconds[order]), timedelta(seconds=spacing)
    clocks = "" if written.shown else " If the clocks changed, add --timezone."
    for at in np.flatnonzero((steps != spacing) | (steps == 0)).tolist():
        previous, row = order[at : at + 2].tolist()
        where, step = f"{table.row_word} {table.lines[row]}", steps[at]
        before, time = written.times[previous], written.times[row]
        first, last = int(slots[previous]), int(slots[row])
        if step == 0:
            other = f"{table.row_word} {table.lines[previous]}"
            message = f"{where} repeats {show(time)} of {other}. Keep one of them.{clocks}"
        elif step % spacing:
            message = (
                f"{where}: {show(time)} follows {show(before)}, but most rows are {in_minutes(period)} "
                "apart. Give all periods the same length."
            )
        else:
            first, last = first + 1, last - 1
            missing = show(before + period)
            message = (
                f"{where} leaves a gap: {show(time)} follows {show(before)}, so {missing} is missing. "
                f"Add the missing rows, or choose other periods with --start and --steps.{clocks}"
            )
        yield Fault(first, last, message)
