"""Factor a sparse positive definite matrix again and again, into the sweeps that the kernels solve with."""

import numpy as np
import qdldl
import scipy.sparse as sp

from iplux_core.arrays import Index, Vector
from iplux_core.numerics.compiled import counting_sort, kernel
from iplux_core.tuned.kernels import Factor, Sweep

REGULARISATION = 1e-13
"""Relative to the diagonal. It lets an agent own rows that repeat or contradict each other."""


class Factorisation:
    """`pattern` holds column · size + row for each entry of the upper triangle, in rising order."""

    def __init__(self, pattern: Index, size: int) -> None:
        starts = np.searchsorted(pattern, np.arange(size + 1) * size)
        self._upper = sp.csc_matrix(
            (np.zeros(len(pattern)), pattern % max(size, 1), starts), shape=(size, size)
        )
        self._diagonal = starts[1:] - 1
        self._solver: qdldl.Solver = None

    def __call__(self, values: Vector) -> Factor:
        if not len(values):
            nothing = Sweep(np.zeros(0, np.uint32), np.zeros(0, np.uint32), values)
            return Factor(nothing, values, nothing)
        self._upper.data[:], diagonal = values, values[self._diagonal]
        self._upper.data[self._diagonal] = np.where(diagonal > 0, diagonal * (1 + REGULARISATION), 1.0)
        if first := self._solver is None:
            self._solver = qdldl.Solver(self._upper, upper=True)
        else:
            self._solver.update(self._upper, upper=True)
        L, pivot, order = self._solver.factors()
        if first:
            self._plan(L, order)
        forward, backward = (
            Sweep(target, source, L.data[entries]) for target, source, entries in self._sweeps
        )
        return Factor(forward, 1 / pivot[self._position], backward)

    def _plan(self, L: sp.csc_matrix, order: Index) -> None:
        """Order each sweep by depth in the elimination, so that an entry seldom waits for the last."""
        row, column = L.indices.astype(np.intp), np.repeat(np.arange(len(order)), np.diff(L.indptr))
        depth, name = _depths(row, column, len(order)), order.astype(np.uint32)
        down, up = (counting_sort(key, len(order))[0] for key in (depth[column], len(order) - 1 - depth[row]))
        self._sweeps = (name[row[down]], name[column[down]], down), (name[column[up]], name[row[up]], up)
        self._position = np.empty_like(order)
        self._position[order] = np.arange(len(order))


@kernel
def _depths(row: Index, column: Index, size: int) -> Index:
    depth = np.zeros(size, np.intp)
    for e in range(len(row)):
        depth[row[e]] = max(depth[row[e]], depth[column[e]] + 1)
    return depth
