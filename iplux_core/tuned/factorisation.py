"""Factor a sparse positive definite matrix again and again, into the sweeps that the kernels solve with.

qdldl finds the order and the pattern of L, once. Getting its factors out each time would cost too much.
"""

from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp

from iplux_core.arrays import Compact, Index, Vector, compact
from iplux_core.numerics.compiled import counting_sort, kernel, lean_kernel
from iplux_core.tuned.constants import REGULARISATION
from iplux_core.tuned.substitution import HALF, WIDTH, Factor, Panels, Sweep, spread

LOWEST_PANEL = 6
"""With fewer rows, a panel costs more than it saves."""


class Plan(NamedTuple):
    """In the order of elimination: the matrix by rows, and L both ways. `name` is each row's own.

    L's entries outside panels come first, by columns. Those of the panels follow, row by row.
    """

    name: Compact
    given_start: Compact
    given_column: Compact
    given_place: Compact
    start: Compact
    row: Compact
    column: Compact
    row_start: Compact
    by_row: Compact
    closes: Compact
    """For the last column of panel p, p + 1; for others, 0."""


class Workspace(NamedTuple):
    plan: Plan
    panels: Panels
    work: Vector
    L: Vector
    factor: Factor


class Factorisation:
    """`pattern` holds column · size + row for each entry of the upper triangle, column by column."""

    def __init__(self, pattern: Index, size: int) -> None:
        second, first = np.divmod(pattern, max(size, 1))
        start, row, name = _symbolic(first, np.searchsorted(second, np.arange(size + 1)))
        position = np.empty(size, np.intp)
        position[name] = np.arange(size)
        first, second = position[first], position[second]
        given, given_start = counting_sort(np.maximum(first, second), size)
        matrix = name, given_start, np.minimum(first, second)[given], given

        last, closes = _last_columns_of_panels(start, row), np.zeros(size, np.intp)
        closes[last] = np.arange(1, len(last) + 1)
        heights = np.cumsum(np.append(0, np.diff(start)[last]))
        members = last[:, None] + np.arange(1 - WIDTH, 1)
        start, row, column, row_start, by_row, depth = _arrange(start, row, last, heights)
        self._plan = plan = Plan(*map(compact, (*matrix, start, row, column, row_start, by_row, closes)))
        flat = plan.start[-1]
        self._panels = Panels(compact(members), compact(heights), plan.row[flat::WIDTH].copy())
        self._named_panels = Panels(plan.name[members], self._panels.start, plan.name[self._panels.row])
        self._work = np.zeros(size)

        # Each sweep goes by depth in the elimination, so that an entry seldom waits for the last.
        row, column = row[:flat], column[:flat]
        self._forward = _sweep(plan.name, row, column, last, turn=depth)
        self._backward = _sweep(plan.name, column, row, last, turn=size - 1 - depth)

    def __call__(self, values: Vector) -> Factor:
        workspace = self.workspace()
        factorise(workspace, values)
        return workspace.factor

    def workspace(self) -> Workspace:
        """Room for new factors."""
        L, flat = np.empty(len(self._plan.row)), len(self._forward.entry)
        numbers = np.empty(flat), np.empty(flat), L[flat:].reshape(-1, WIDTH), np.empty(len(self._work))
        factor = Factor(self._forward, self._backward, self._named_panels, *numbers)
        return Workspace(self._plan, self._panels, self._work, L, factor)


def _sweep(name: Compact, target: Index, source: Index, last: Index, turn: Index) -> Sweep:
    """The entries in the turn of their sources, and the panels in that of their `last` columns."""
    entry, turn_start = counting_sort(turn[source], len(name))
    panel = np.argsort(turn[last], kind="stable")
    due = turn_start[turn[last[panel]]]
    ends = name[target].astype(np.uint64) << HALF | name[source]
    return Sweep(compact(entry), ends[entry], compact(panel), compact(due))


def _symbolic(row: Index, start: Index) -> tuple[Index, Index, Index]:
    """L's pattern by columns, and the order of elimination."""
    size = len(start) - 1
    if not size:
        return start, row, row
    values = np.where(row == np.repeat(np.arange(size), np.diff(start)), float(size), 1.0)
    L, _, order = qdldl.Solver(sp.csc_matrix((values, row, start), (size, size)), upper=True).factors()
    return L.indptr.astype(np.intp), L.indices.astype(np.intp), order.astype(np.intp)


@lean_kernel
def factorise(workspace: Workspace, values: Vector) -> None:
    """Row by row: each is a triangular solve with the rows before it."""
    plan, panels, work, L, factor = workspace
    inverse_pivot, flat = factor.inverse_pivot, len(factor.down)
    for i in range(len(work)):
        for e in range(plan.given_start[i], plan.given_start[i + 1]):
            work[plan.given_column[e]] = values[plan.given_place[e]]
        diagonal, work[i] = work[i], 0.0
        pivot = diagonal * (1 + REGULARISATION) if diagonal > 0 else 1.0
        for place in range(plan.row_start[i], plan.row_start[i + 1]):
            e = plan.by_row[place]
            j = plan.column[e]
            found, above, end = work[j], np.uint64(plan.start[j]), np.uint64(min(e, plan.start[j + 1]))
            while above < end:
                work[plan.row[above]] -= L[above] * found
                above += np.uint64(1)
            if plan.closes[j]:
                spread(panels, factor.tall, plan.closes[j] - 1, (e - flat) // WIDTH, work)
            L[e] = found * inverse_pivot[plan.name[j]]
            pivot -= L[e] * found
        for place in range(plan.row_start[i], plan.row_start[i + 1]):
            work[plan.column[plan.by_row[place]]] = 0.0
        inverse_pivot[plan.name[i]] = 1 / max(pivot, REGULARISATION * diagonal / 2)
    for e in range(flat):
        factor.down[e], factor.up[e] = L[factor.forward.entry[e]], L[factor.backward.entry[e]]


@kernel
def _last_columns_of_panels(start: Index, row: Index) -> Index:
    """A column has the rows of the next if that is its parent, and has just one entry fewer."""
    last, width = np.zeros(len(start) - 1, np.bool_), 1
    for j in range(1, len(last)):
        height = start[j + 1] - start[j]
        alike = start[j] - start[j - 1] == height + 1 and row[start[j - 1]] == j and not last[j - 1]
        width = width + 1 if alike else 1
        last[j] = width == WIDTH and height >= LOWEST_PANEL
    return np.flatnonzero(last)


@kernel
def _arrange(start: Index, row: Index, last: Index, heights: Index) -> tuple[Index, ...]:
    """L's pattern as a `Plan` has it, and each column's depth in the elimination."""
    size, flat = len(start) - 1, len(row) - WIDTH * heights[-1]
    shared, slot = start[1:].copy(), np.zeros(size, np.intp)
    for p in range(len(last)):
        for c in range(WIDTH):
            j = last[p] + 1 - WIDTH + c
            shared[j], slot[j] = shared[j] - (heights[p + 1] - heights[p]), flat + WIDTH * heights[p] + c
    by_row, row_start = counting_sort(row, size)
    new_start, depth = np.zeros(size + 1, np.intp), np.zeros(size, np.intp)
    place, new_row, column = row.copy(), row.copy(), row.copy()
    for j in range(size):
        new_start[j + 1] = new_start[j] + shared[j] - start[j]
        for e in range(start[j], start[j + 1]):
            place[e] = new_start[j] + e - start[j] if e < shared[j] else slot[j] + WIDTH * (e - shared[j])
            new_row[place[e]], column[place[e]] = row[e], j
            depth[row[e]] = max(depth[row[e]], depth[j] + 1)
    for k in range(len(row)):
        by_row[k] = place[by_row[k]]
    return new_start, new_row, column, row_start, by_row, depth
