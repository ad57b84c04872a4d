"""Users' matrices as sparse ones, and the dense blocks that subsystems have in them."""

from collections.abc import Iterable, Iterator
from typing import TypeAlias

import numpy as np
import scipy.sparse as sp

from iplux_core import InputError
from iplux_core.arrays import Index, Mask, Numbers, Vector, as_numbers, as_triplets

Matrix: TypeAlias = sp.csr_array
Tile = tuple[Index, Index, Vector]
"""Rows (..., a), columns (..., b) and values (..., a, b): one dense block, or a stack of them."""


def as_matrix(value: Numbers, rows: int | None, columns: int | None, what: str) -> Matrix:
    """A size of None is free. A flat list is one row, or one column where only that fits."""
    row, column, entries, shape = as_triplets(value, what)
    if np.ndim(value) == 1 and rows not in (None, 1):
        row, column, shape = column, row, shape[::-1]
    _check_shape(shape, (rows, columns), what)
    return Matrix((entries, (row, column)), shape=shape)


def is_stack(value: Numbers) -> bool:
    """Whether this is a list of matrices."""
    if isinstance(value, np.ndarray):
        return value.ndim == 3 and len(value) > 0
    first = value[0] if isinstance(value, list | tuple) and value else None
    return getattr(first, "ndim", 0) == 2 or (
        isinstance(first, list | tuple) and len(first) > 0 and isinstance(first[0], list | tuple)
    )


def as_block(value: Numbers, rows: int, columns: int | None, what: str) -> Vector:
    """The same for a small dense matrix."""
    block = as_numbers(value.toarray() if sp.issparse(value) else value, what)
    if block.ndim < 2 and block.size == rows * (block.size // rows if columns is None else columns):
        block = block.reshape(rows, -1) if rows == 1 or block.size <= rows else block
    _check_shape(block.shape, (rows, columns), what)
    return block


def _check_shape(shape: tuple[int, ...], expected: tuple[int | None, int | None], what: str) -> None:
    if len(shape) != 2 or any(size not in (None, found) for size, found in zip(expected, shape, strict=True)):
        raise InputError(f"{what} has shape {shape}; expected {str(expected).replace('None', 'any')}")


def has_entries(matrix: Matrix) -> Mask:
    return abs(matrix).sum(axis=1) > 0


def members(owner: Index) -> Matrix:
    """Adds up columns by their owner."""
    return Matrix(
        (np.ones(len(owner)), (np.arange(len(owner)), owner)), (len(owner), owner.max(initial=0) + 1)
    )


def quick(matrix: Matrix) -> Matrix:
    """Dense if it is small, since a sparse product has the greater overhead."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= 10_000 else matrix


def tiled(tiles: Iterable[Tile], shape: tuple[int, int]) -> Matrix:
    parts = [(np.zeros(0), np.zeros(0, np.intp), np.zeros(0, np.intp))]
    for rows, columns, values in tiles:
        *stack, i, j = np.nonzero(values)
        parts.append((values[(*stack, i, j)], rows[(*stack, i)], columns[(*stack, j)]))
    entries, row, column = map(np.concatenate, zip(*parts, strict=True))
    return Matrix((entries, (row, column)), shape=shape)


def alike(count: int, *owners: Index) -> Iterator[tuple[Index, list[Index]]]:
    """Subsystems of equal sizes, with each one's places in every array of `owners` as a row."""
    sizes = np.column_stack([np.bincount(owner, minlength=count) for owner in owners])
    starts, orders = sizes.cumsum(axis=0) - sizes, [np.argsort(owner, kind="stable") for owner in owners]
    for size in np.unique(sizes, axis=0):
        chosen = np.flatnonzero((sizes == size).all(axis=1))
        yield chosen, [order[starts[chosen, k, None] + np.arange(size[k])] for k, order in enumerate(orders)]


def blocks(matrix: Matrix, rows: Index, columns: Index) -> Vector:
    """The stack of dense blocks at the given rows (g, a) and columns (g, b)."""
    row, column = np.broadcast_arrays(rows[:, :, None], columns[:, None, :])
    return np.reshape(matrix[row.ravel(), column.ravel()] if row.size else [], row.shape)
