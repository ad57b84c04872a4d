"""The data that may vary with time: references, bounds, prices and known disturbances."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from iplux.mpc.model.variables import Variables
from iplux_core import InputError
from iplux_core.arrays import Index, Mask, Numbers, Vector, as_numbers

Bounds = tuple[Numbers, Numbers]
Places = range | list[int]


@dataclass(frozen=True, eq=False)
class Course:
    """Each array has a row for each period, and its last row holds from then on.

    The columns are a stage's quantities, but for the disturbances.
    """

    reference: Vector
    lower: Vector
    upper: Vector
    disturbance: Vector
    price: Vector | None = None
    drift: Vector | None = None
    """What an observer has found to be added to each next state."""
    counted: Mask | None = None
    """The quantities whose costs count, if not all do."""
    lapsed: Mask | None = None
    """The quantities that the terminal bounds and the control horizon do not bind."""

    def window(self, start: int, length: int, lead: Index | int = 0) -> "Course":
        """`length` periods from `start`, with each quantity taken `lead` periods later."""
        periods = np.arange(start, start + length)[:, None]
        reference, lower, upper = (
            _pick(part, periods + lead) for part in (self.reference, self.lower, self.upper)
        )
        price = None if self.price is None else _pick(self.price, periods + lead)
        known = _pick(self.disturbance, periods)
        return Course(reference, lower, upper, known, price, self.drift, self.counted, self.lapsed)


@dataclass(frozen=True)
class Editor:
    """Lays a user's values over a course. With `periods`, a table must have that many rows, or one."""

    quantities: Variables
    states: int
    inputs: int
    outputs: range
    periods: int | None

    def changed(
        self,
        course: Course,
        *,
        x_ref: Numbers = None,
        u_ref: Numbers = None,
        disturbance: Numbers = None,
        x_bounds: Bounds | None = None,
        u_bounds: Bounds | None = None,
        bounds: Mapping[str, Bounds] | None = None,
        y_ref: Numbers = None,
        y_bounds: Bounds | None = None,
        x_price: Numbers = None,
        u_price: Numbers = None,
        targets: Mapping[str, Numbers] | None = None,
    ) -> Course:
        x, u, y = range(self.states), range(self.states, self.states + self.inputs), self.outputs
        if not y and not (y_ref is None and y_bounds is None):
            raise InputError("y_ref and y_bounds need a plant with C, and a Controller with Qy or y_bounds")
        reference, price, known = course.reference, course.price, course.disturbance
        references = [(x_ref, x, "x_ref"), (u_ref, u, "u_ref"), (y_ref, y, "y_ref")]
        for value, columns, what in [*references, *self._named(targets, "targets", "a value")]:
            if value is not None:
                reference = self._lay(reference, columns, value, what)
        for value, columns, what in ((x_price, x, "x_price"), (u_price, u, "u_price")):
            if value is not None:
                price = self._lay(
                    np.zeros((1, len(self.quantities))) if price is None else price, columns, value, what
                )
        if disturbance is not None:
            columns = range(course.disturbance.shape[1])
            if not columns:
                raise InputError("the plant has no disturbances. Give it a matrix E.")
            known = self._lay(known, columns, disturbance, "disturbance")
        course = Course(reference, course.lower, course.upper, known, price)
        pairs = [(x_bounds, x, "x_bounds"), (u_bounds, u, "u_bounds"), (y_bounds, y, "y_bounds")]
        return self.bounded(course, [*pairs, *self._named(bounds, "bounds", "a pair (lower, upper)")])

    def _named(self, given: Mapping[str, Any] | None, what: str, each: str) -> list[tuple[Any, Places, str]]:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"{what} must give {each} for each variable's name")
        return [
            (value, self.quantities.find(name), f"{what}[{name!r}]") for name, value in (given or {}).items()
        ]

    def bounded(self, course: Course, changes: list[tuple[Bounds | None, Places, str]]) -> Course:
        lower, upper = course.lower, course.upper
        for pair, columns, what in changes:
            if pair is not None:
                low, high = as_bounds(pair, what)
                lower = self._lay(lower, columns, low, f"the lower end of {what}", infinite=True)
                upper = self._lay(upper, columns, high, f"the upper end of {what}", infinite=True)
        if lower is course.lower:
            return course
        check_order(lower, upper, self.quantities)
        return replace(course, lower=lower, upper=upper)

    def _lay(
        self, table: Vector, columns: Places, value: Numbers, what: str, *, infinite: bool = False
    ) -> Vector:
        return lay(table, columns, value, what, self.periods, infinite=infinite)


def lay(
    table: Vector, columns: Places, value: Numbers, what: str, periods: int | None, *, infinite: bool = False
) -> Vector:
    given = as_numbers(value, what, infinite=infinite)
    if given.ndim == 1 and len(columns) == 1 < len(given):
        given = given[:, None]
    fits = given.shape in ((), (len(columns),)) or (
        given.ndim == 2
        and given.shape[1] in (1, len(columns))
        and len(given) in (1, periods or max(len(given), 1))
    )
    if not fits:
        tables = "" if periods == 1 else f", or such a row for each of {periods or 'the'} periods"
        raise InputError(
            f"{what} has shape {given.shape}; expected a scalar or {len(columns)} entries{tables}"
        )
    if given.ndim == 2 and len(given) > 1:
        rows = max(len(table), len(given))
        table, given = extended(table, rows), extended(given, rows)
    else:
        table = table.copy()
    table[:, slice(columns.start, columns.stop) if isinstance(columns, range) else columns] = given
    return table


def as_bounds(pair: Bounds, what: str) -> Bounds:
    try:
        lower, upper = pair
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a pair (lower, upper), not {pair!r:.60}") from None
    return -np.inf if lower is None else lower, np.inf if upper is None else upper


def check_order(lower: Vector, upper: Vector, quantities: Variables) -> None:
    rows = max(len(lower), len(upper))
    lower, upper = extended(lower, rows), extended(upper, rows)
    for k, j in np.argwhere((lower > upper) | (lower == np.inf) | (upper == -np.inf))[:1]:
        when = f" in period {k}" if rows > 1 else ""
        raise InputError(
            f"the bounds of {quantities.names[j]} are crossed{when}: "
            f"lower {lower[k, j]:g}, upper {upper[k, j]:g}"
        )


def extended(table: Vector, rows: int) -> Vector:
    """A copy with `rows` rows; the last one is repeated as needed."""
    return table.take(np.arange(rows), 0, mode="clip")


def _pick(table: Vector, periods: Index) -> Vector:
    if len(table) == 1:
        return table
    return table[np.minimum(periods, len(table) - 1), np.arange(table.shape[1])]
