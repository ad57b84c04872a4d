"""Array types, and the checks that turn a user's numbers into them."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from iplux_core.errors import InputError

Vector = NDArray[np.float64]
Index = NDArray[np.intp]
Compact = NDArray[np.uint32]
"""Indices for the busiest kernels: half the memory, and no check for negative ones."""
Mask = NDArray[np.bool_]
Numbers = Any
"""A scalar, sequence, array or sparse matrix, as a user may give it."""

ROUNDING = 1e-13
"""A sum may be off by this share of its terms."""
NO_LIMIT = 1e20
"""Files and other solvers write this, or more, for a limit that is not there."""


def compact(indices: Index) -> Compact:
    return indices.astype(np.uint32)


def as_numbers(value: Numbers, what: str, *, infinite: bool = False) -> Vector:
    """A private copy of `value` as floats. NaN is refused, and infinity unless it is allowed."""
    try:
        plain = isinstance(value, float | int) or (type(value) is np.ndarray and value.dtype.kind == "f")
        if not plain and np.iscomplexobj(value):
            raise TypeError
        array = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be real numbers in a regular array, not {value!r:.60}") from None
    good = array == array if infinite else np.isfinite(array)
    if np.count_nonzero(good) < array.size:
        bad = ~good
        place = f" at entry {', '.join(map(str, np.argwhere(bad)[0]))}" if array.ndim else ""
        raise InputError(f"{what} is {array[bad][0]}{place}".replace(" nan", " NaN"))
    return array


def as_vector(value: Numbers, size: int, what: str, *, infinite: bool = False) -> Vector:
    """A scalar or `size` numbers as a vector of that size."""
    array = as_numbers(value, what, infinite=infinite)
    if array.ndim == 0:
        return array.repeat(size)
    if array.shape != (size,):
        raise InputError(f"{what} has shape {array.shape}; expected a scalar or {size} entries")
    return array


def as_limit(value: Numbers, size: int, what: str, side: int) -> Vector:
    """Upper limits for a `side` of 1, and lower ones for -1. Where there is none, it is infinite."""
    limit = as_vector(value, size, what, infinite=True)
    limit[side * limit >= NO_LIMIT] = side * np.inf
    return limit


def as_positive(value: Numbers, size: int, what: str) -> Vector:
    array = as_vector(value, size, what)
    if np.count_nonzero(array <= 0):
        raise InputError(f"{what} must be positive, not {array.min():g}")
    return array


def as_triplets(
    value: Numbers, what: str, *, zeros: bool = False
) -> tuple[Index, Index, Vector, tuple[int, int]]:
    """Rows, columns, values and shape of the nonzeros, and maybe stored `zeros`. A vector is a row."""
    if sp.issparse(value):
        matrix = (value if value.ndim == 2 else value.reshape(1, -1)).tocoo()
        values = as_numbers(matrix.data, f"a stored entry of {what}")
        used = (values != 0) | zeros
        return matrix.row[used].astype(np.intp), matrix.col[used].astype(np.intp), values[used], matrix.shape
    array = np.atleast_2d(as_numbers(value, what))
    if array.ndim != 2:
        raise InputError(f"{what} has shape {array.shape}; expected a matrix")
    row, column = np.nonzero(array)
    return row, column, array[row, column], (array.shape[0], array.shape[1])


def add_up(index: Index, values: Vector, size: int) -> Vector:
    """The sum of the values that fall on each of `size` places."""
    return np.bincount(index, values, size).astype(float, copy=False)


def largest(index: Index, values: Vector, size: int) -> Vector:
    """The largest of the non-negative values that fall on each of `size` places."""
    result = np.zeros(size)
    np.maximum.at(result, index, values)
    return result


def distinct(values: np.ndarray) -> tuple[np.ndarray, Index]:
    """The distinct values in sorted order, and the place of each given one among them."""
    if values.dtype == np.intp and len(values) and values.min() >= 0 and values.max() < 4 * len(values):
        present = np.bincount(values) > 0  # faster than sorting
        return present.nonzero()[0], (present.cumsum() - 1)[values]
    return np.unique(values, return_inverse=True)


def distinct_pairs(first: Index, second: Index) -> tuple[Index, Index, Index]:
    """The distinct pairs in sorted order, and the place of each given pair among them."""
    width = int(second.max(initial=0)) + 1
    keys, place = distinct(first * width + second)
    return keys // width, keys % width, place


def find(wanted: Index, keys: Index, repeat: Index | int = 0) -> Index:
    """The place in `keys` of the given repeat of each wanted key, or -1."""
    order = np.argsort(keys, kind="stable")
    place = np.append(order, -1)[np.minimum(np.searchsorted(keys[order], wanted) + repeat, len(keys))]
    return np.where((place >= 0) & (np.append(keys, 0)[place] == wanted), place, -1)
