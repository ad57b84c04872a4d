"""What every function can do: be added, scaled, placed on some entries, and flattened."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real

import numpy as np

from iplux_core.arrays import Index, Numbers, as_numbers
from iplux_core.errors import InputError
from iplux_core.functions.terms import BOUNDS, Kind, Terms


class Function(ABC):
    """A convex function of a vector. Its data are checked when it joins a problem."""

    __array_ufunc__ = None  # so that `numpy_scalar * function` reaches __rmul__

    @abstractmethod
    def terms(self, size: int) -> Terms:
        """The flat form for a vector of `size` entries."""

    def spreads(self) -> bool:
        """Whether `on` has spread this function over the rows of a constraint."""
        return False

    def __call__(self, x: Numbers) -> float:
        point = np.atleast_1d(as_numbers(x, "x"))
        terms = self.terms(len(point))
        lower, upper = terms.bounds(len(point))
        outside = any(joint.function.excludes(point[joint.columns]) for joint in terms.joints)
        if outside or (point < lower).any() or (point > upper).any():
            return np.inf
        return float(terms.value(point).sum())

    def __add__(self, other: "Function | float") -> "Function":
        added = Constant(other) if isinstance(other, Real) else other
        if not isinstance(added, Function):
            return NotImplemented
        return Sum((*self.parts, added) if isinstance(self, Sum) else (self, added))

    __radd__ = __add__

    def __sub__(self, constant: float) -> "Function":
        return self + -constant

    def __mul__(self, factor: float) -> "Function":
        return Scaled(factor, self) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def on(self, entries: Numbers, rows: Numbers = None) -> "Function":
        """This function of `x[entries]`. In a constraint, the term of `entries[k]` goes to `rows[k]`."""
        return Placed(self, entries, rows)


@dataclass(frozen=True, eq=False)
class Constant(Function):
    value: Numbers

    def terms(self, size: int) -> Terms:
        return Terms.of(Kind.CONSTANT, as_numbers([self.value], "the constant")[:size], np.zeros(1))


@dataclass(frozen=True, eq=False)
class Sum(Function):
    parts: tuple[Function, ...]

    def spreads(self) -> bool:
        return any(part.spreads() for part in self.parts)

    def terms(self, size: int) -> Terms:
        return Terms.sum(part.terms(size) for part in self.parts)


@dataclass(frozen=True, eq=False)
class Scaled(Function):
    factor: Numbers
    function: Function

    def spreads(self) -> bool:
        return self.function.spreads()

    def terms(self, size: int) -> Terms:
        factor = float(as_numbers(self.factor, "the factor"))
        terms = self.function.terms(size)
        if factor < 0 and (terms.joints or terms.entries.keys() - {Kind.CONSTANT, Kind.LINEAR}):
            raise InputError(f"the factor {factor:g} is negative, which makes a convex function concave")
        if factor == 0:
            sets = tuple(joint for joint in terms.joints if joint.function.indicator)
            return Terms(terms.only(BOUNDS).entries, sets)
        return terms.weighted(np.full(terms.places()[0].max(initial=0) + 1, factor))


@dataclass(frozen=True, eq=False)
class Placed(Function):
    function: Function
    entries: Numbers
    rows: Numbers

    def spreads(self) -> bool:
        return self.rows is not None or self.function.spreads()

    def terms(self, size: int) -> Terms:
        entries = _as_positions(self.entries, "entries")
        if entries.max(initial=-1) >= size:
            raise InputError(f"entry {entries.max()} is out of range for {size} variables")
        terms = self.function.terms(len(entries))
        if self.rows is not None:
            rows = _as_positions(self.rows, "rows")
            if np.ndim(self.rows) and len(rows) != len(entries):
                raise InputError(f"{len(rows)} rows were given for {len(entries)} entries")
            rows = np.broadcast_to(rows, entries.shape)
            if terms.straddles(rows):
                raise InputError("entries that the function ties together must go to the same row")
            terms = terms.with_rows(rows[terms.places()[1]])
        return terms.with_columns(entries)


def _as_positions(value: Numbers, what: str) -> Index:
    array = np.atleast_1d(value)
    if array.ndim != 1 or (array.size and (array.dtype.kind not in "iu" or array.min() < 0)):
        raise InputError(f"{what} must be a list of whole numbers from 0")
    return array.astype(np.intp)
