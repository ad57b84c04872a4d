"""The flat form of any number of convex functions of one long vector x.

Every function is a sum of entries of a few kinds. Each entry belongs to a row (the function that it
is part of) and a column j, and has a weight w and a parameter p.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from iplux_core.arrays import Index, Mask, Vector, add_up


class Kind(StrEnum):
    CONSTANT = "w"
    LINEAR = "w x_j"
    SQUARE = "w (x_j - p)² / 2"
    PRODUCT = "w x_j x_p / 2, in symmetric pairs"
    EXPONENTIAL = "w exp(p x_j)"
    ABOVE = "w max(0, x_j - p)"
    BELOW = "w max(0, p - x_j)"
    LOWER = "x_j ≥ p"
    UPPER = "x_j ≤ p"

    __hash__ = str.__hash__  # Enum's own is written in Python


AFFINE = frozenset({Kind.CONSTANT, Kind.LINEAR})
SMOOTH = AFFINE | {Kind.SQUARE, Kind.PRODUCT, Kind.EXPONENTIAL}
BOUNDS = frozenset({Kind.LOWER, Kind.UPPER})


class Entries(NamedTuple):
    row: Index
    column: Index
    weight: Vector
    parameter: Vector

    @property
    def partner(self) -> Index:
        """The parameter of a product, which is a column."""
        return self.parameter.astype(np.intp)

    def take(self, chosen: Mask | Index) -> "Entries":
        return Entries(self.row[chosen], self.column[chosen], self.weight[chosen], self.parameter[chosen])

    @staticmethod
    def join(parts: "list[Entries]") -> "Entries":
        return parts[0] if len(parts) == 1 else Entries(*map(np.concatenate, zip(*parts, strict=True)))


NO_ENTRIES = Entries(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0), np.zeros(0))


class Opaque(Protocol):
    """What the methods may ask of a function that does not split into entries. See `JointFunction`."""

    smooth: ClassVar[bool]
    indicator: ClassVar[bool]

    def value(self, x: Vector) -> float: ...
    def prox(self, v: Vector, step: float) -> Vector: ...
    def gradient(self, x: Vector) -> Vector: ...
    def lipschitz(self) -> float: ...
    def project(self, v: Vector) -> Vector: ...
    def excludes(self, x: Vector) -> bool: ...
    @classmethod
    def together(cls, functions: Any, sizes: Any) -> Any: ...


class Joint(NamedTuple):
    """`weight · function(x[columns])`, for a function that does not split into entries."""

    row: int
    columns: Index
    weight: float
    function: Opaque


@dataclass(frozen=True)
class Terms:
    entries: Mapping[Kind, Entries] = field(default_factory=dict)
    joints: tuple[Joint, ...] = ()

    def __getitem__(self, kind: Kind) -> Entries:
        return self.entries.get(kind, NO_ENTRIES)

    @staticmethod
    def of(kind: Kind, weight: Vector, parameter: Vector) -> "Terms":
        """One entry for each column whose weight is not zero, all in row 0."""
        (column,) = weight.nonzero()
        if not len(column):
            return Terms()
        return Terms(
            {kind: Entries(np.zeros(len(column), np.intp), column, weight[column], parameter[column])}
        )

    @staticmethod
    def sum(parts: Iterable["Terms"]) -> "Terms":
        by_kind: dict[Kind, list[Entries]] = {}
        joints: list[Joint] = []
        for part in parts:
            joints += part.joints
            for kind, entries in part.entries.items():
                by_kind.setdefault(kind, []).append(entries)
        return Terms({kind: Entries.join(found) for kind, found in by_kind.items()}, tuple(joints))

    def only(self, kinds: Iterable[Kind]) -> "Terms":
        return Terms({kind: self.entries[kind] for kind in kinds if kind in self.entries})

    def weighted(self, by_row: Vector) -> "Terms":
        return Terms(
            {kind: e._replace(weight=e.weight * by_row[e.row]) for kind, e in self.entries.items()},
            tuple(joint._replace(weight=joint.weight * by_row[joint.row]) for joint in self.joints),
        )

    def with_columns(self, new_column: Index) -> "Terms":
        """The same terms with column j moved to `new_column[j]`, or dropped where that is -1."""
        entries = {}
        for kind, old in self.entries.items():
            moved = Entries(old.row, new_column[old.column], old.weight, old.parameter)
            if np.count_nonzero(moved.column < 0):
                moved = moved.take(moved.column >= 0)
            if kind is Kind.PRODUCT:
                moved = moved._replace(parameter=new_column[moved.partner].astype(float))
            if len(moved.column):
                entries[kind] = moved
        joints = (joint._replace(columns=new_column[joint.columns]) for joint in self.joints)
        return Terms(entries, tuple(joint for joint in joints if joint.columns[0] >= 0))

    def places(self) -> tuple[Index, Index]:
        """The row and column of every entry, then the row and first column of every joint function."""
        parts = self.entries.values()
        if len(parts) == 1 and not self.joints:
            return next(iter(parts))[:2]
        joints = np.array([(joint.row, joint.columns[0]) for joint in self.joints], np.intp).reshape(-1, 2)
        return (
            np.concatenate([*(e.row for e in parts), joints[:, 0]]),
            np.concatenate([*(e.column for e in parts), joints[:, 1]]),
        )

    def with_rows(self, rows: Index) -> "Terms":
        """The same terms in new rows, given in the order of `places`."""
        entries, start = {}, 0
        for kind, old in self.entries.items():
            entries[kind] = Entries(rows[start : start + len(old.row)], *old[1:])
            start += len(old.row)
        joints = zip(self.joints, rows[start:].tolist(), strict=True)
        return Terms(entries, tuple(joint._replace(row=row) for joint, row in joints))

    def straddles(self, part_of_column: Index) -> bool:
        """Whether a term ties together columns of different parts."""
        if Kind.PRODUCT not in self.entries and not self.joints:
            return False
        column, other = self[Kind.PRODUCT].column, self[Kind.PRODUCT].partner
        return bool((part_of_column[column] != part_of_column[other]).any()) or any(
            np.ptp(part_of_column[joint.columns]) > 0 for joint in self.joints
        )

    def bounds(self, size: int) -> tuple[Vector, Vector]:
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        np.maximum.at(lower, self[Kind.LOWER].column, self[Kind.LOWER].parameter)
        np.minimum.at(upper, self[Kind.UPPER].column, self[Kind.UPPER].parameter)
        return lower, upper

    def value(self, x: Vector, rows: int = 1) -> Vector:
        """Each row's value at x, with bounds and balls taken as met."""
        total = np.zeros(rows)
        for kind, entries in self.entries.items():
            if kind not in BOUNDS:
                total += add_up(entries.row, entries.weight * _shape(kind, entries, x), rows)
        for joint in self.joints:
            total[joint.row] += joint.weight * joint.function.value(x[joint.columns])
        return total

    def total(self, x: Vector) -> float:
        """The sum of all rows' values."""
        total = sum(joint.weight * joint.function.value(x[joint.columns]) for joint in self.joints)
        for kind, entries in self.entries.items():
            if kind not in BOUNDS:
                shape = _shape(kind, entries, x)
                total += entries.weight.sum() if kind is Kind.CONSTANT else entries.weight.dot(shape)
        return float(total)

    def slopes(self, x: Vector) -> Entries:
        """The derivatives of the smooth terms at x, as the weights of entries that add up."""
        parts = [
            e._replace(weight=e.weight * _slope(kind, e, x))
            for kind, e in self.entries.items()
            if kind in SMOOTH and kind is not Kind.CONSTANT
        ]
        for row, columns, weight, function in self.joints:
            if function.smooth:
                gradient = weight * function.gradient(x[columns])
                parts.append(Entries(np.full(len(columns), row), columns, gradient, np.zeros(len(columns))))
        return Entries.join(parts or [NO_ENTRIES])

    def gradient(self, x: Vector) -> Vector:
        """The gradient of the sum of all smooth terms."""
        slopes = self.slopes(x)
        return add_up(slopes.column, slopes.weight, len(x))


def _shape(kind: Kind, entries: Entries, x: Vector) -> Vector | float:
    at, p = x[entries.column], entries.parameter
    match kind:
        case Kind.LINEAR:
            return at
        case Kind.SQUARE:
            return (at - p) ** 2 / 2
        case Kind.PRODUCT:
            return at * x[entries.partner] / 2
        case Kind.EXPONENTIAL:
            return np.exp(p * at)
        case Kind.ABOVE:
            return np.maximum(at - p, 0)
        case Kind.BELOW:
            return np.maximum(p - at, 0)
    return 1.0


def _slope(kind: Kind, entries: Entries, x: Vector) -> Vector | float:
    p = entries.parameter
    match kind:
        case Kind.SQUARE:
            return x[entries.column] - p
        case Kind.PRODUCT:
            return x[entries.partner]
        case Kind.EXPONENTIAL:
            return p * np.exp(p * x[entries.column])
    return 1.0
