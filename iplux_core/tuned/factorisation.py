"""Factor a sparse positive definite matrix again and again, into the sweeps that the kernels solve with.

qdldl finds the order and the pattern of L, once. Getting its factors out each time would cost too much.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from iplux_core.arrays import Index, Vector
from iplux_core.numerics.compiled import counting_sort, kernel, outer
from iplux_core.tuned.kernels import Compact, Factor, Sweep

REGULARISATION = 1e-13
"""Relative to the diagonal. It lets an agent own rows that repeat or contradict each other."""


class Plan(NamedTuple):
    """In the order of elimination: the matrix by rows, and L both ways. `name` is each row's own."""

    name: Compact
    given_start: Compact
    given_column: Compact
    given_place: Compact
    start: Compact
    row: Compact
    column: Compact
    row_start: Compact
    by_row: Compact
    down: Compact
    up: Compact


class Factorisation:
    """`pattern` holds column · size + row for each entry of the upper triangle, in rising order."""

    def __init__(self, pattern: Index, size: int) -> None:
        second, first = np.divmod(pattern, max(size, 1))
        start, row, order = _symbolic(first, np.searchsorted(second, np.arange(size + 1)))
        position, column = np.empty(size, np.intp), np.repeat(np.arange(size), np.diff(start))
        position[order] = np.arange(size)
        first, second = position[first], position[second]
        given, given_start = counting_sort(np.maximum(first, second), size)
        by_row, row_start = counting_sort(row, size)
        # Each sweep goes by depth in the elimination, so that an entry seldom waits for the last.
        depth = _depths(row, column, size)
        down, up = (counting_sort(key, size)[0] for key in (depth[column], size - 1 - depth[row]))
        arrays = (
            order,
            given_start,
            np.minimum(first, second)[given],
            given,
            start,
            row,
            column,
            row_start,
            by_row,
            down,
            up,
        )
        self._plan = Plan(*(array.astype(np.uint32) for array in arrays))
        target, source = self._plan.name[row], self._plan.name[column]
        self._forward, self._backward = (target[down], source[down]), (source[up], target[up])
        self._work, self._L = np.zeros(size), np.empty(len(row))

    def __call__(self, values: Vector) -> Factor:
        forward, backward = (Sweep(*ends, np.empty(len(self._L))) for ends in (self._forward, self._backward))
        factor = Factor(forward, np.empty(len(self._work)), backward)
        _factor(self._plan, values, self._work, self._L, factor)
        return factor


def _symbolic(row: Index, start: Index) -> tuple[Index, Index, Index]:
    """L's pattern by columns, and the order of elimination."""
    size = len(start) - 1
    if not size:
        return start, row, row
    values = np.ones(len(row))
    values[start[1:] - 1] = size
    L, _, order = qdldl.Solver(sp.csc_matrix((values, row, start), (size, size)), upper=True).factors()
    return L.indptr.astype(np.intp), L.indices.astype(np.intp), order.astype(np.intp)


@outer
def _factor(plan: Plan, values: Vector, work: Vector, L: Vector, factor: Factor) -> None:
    """Row by row: each is a triangular solve with the rows before it."""
    inverse_pivot = factor.inverse_pivot
    for i in range(len(work)):
        for e in range(plan.given_start[i], plan.given_start[i + 1]):
            work[plan.given_column[e]] = values[plan.given_place[e]]
        diagonal, work[i] = work[i], 0.0
        pivot = diagonal * (1 + REGULARISATION) if diagonal > 0 else 1.0
        for place in range(plan.row_start[i], plan.row_start[i + 1]):
            e = plan.by_row[place]
            j = plan.column[e]
            found, work[j] = work[j], 0.0
            for above in range(plan.start[j], e):
                work[plan.row[above]] -= L[above] * found
            L[e] = found * inverse_pivot[plan.name[j]]
            pivot -= L[e] * found
        inverse_pivot[plan.name[i]] = 1 / max(pivot, REGULARISATION * diagonal / 2)
    for e in range(len(L)):
        factor.forward.value[e], factor.backward.value[e] = L[plan.down[e]], L[plan.up[e]]


@kernel
def _depths(row: Index, column: Index, size: int) -> Index:
    depth = np.zeros(size, np.intp)
    for e in range(len(row)):
        depth[row[e]] = max(depth[row[e]], depth[column[e]] + 1)
    return depth
