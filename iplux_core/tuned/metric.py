"""The dual metric S ⪰ A diag(step) Aᵀ, with one block for each agent that owns rows.

    S_i = A_i diag(n_j step_j) A_iᵀ,   where n_j counts the owners whose rows touch variable j

A variable's holder forms its part of each block and sends it to the owner, who factors the block.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.functions.terms import Entries
from iplux_core.numerics.compiled import counting_sort, kernel, outer
from iplux_core.processes.transport import Halo, introduce
from iplux_core.tuned.factorisation import Factorisation
from iplux_core.tuned.kernels import Factor, Matrix


class Runs(NamedTuple):
    """The entries of A by column and then owner. A run is one column's entries in one owner's rows."""

    row: Index
    value: Vector
    run: Index
    run_start: Index
    run_column: Index
    by_row: Index
    row_start: Index


class Metric:
    def __init__(self, matrix: Entries, owner: Index, own_rows: int, columns: int, halo: Halo) -> None:
        by_owner = counting_sort(owner[matrix.row], owner.max(initial=0) + 1)[0]
        by_column, column_start = counting_sort(matrix.column[by_owner], columns)
        self._order = by_owner[by_column]
        row, column, value, _ = matrix.take(self._order)
        opens = np.ones(len(row) + 1, bool)
        opens[1:-1] = np.diff(column).astype(bool) | np.diff(owner[row]).astype(bool)
        run_start, (by_row, row_start) = np.flatnonzero(opens), counting_sort(row, len(owner))
        self.runs = Runs(
            row, value, opens[:-1].cumsum() - 1, run_start, column[run_start[:-1]], by_row, row_start
        )
        self.sharers = np.bincount(self.runs.run_column, minlength=columns)
        self.A = Matrix(row_start.astype(np.uint32), column[by_row].astype(np.uint32), value[by_row])
        self.At = Matrix(column_start.astype(np.uint32), row.astype(np.uint32), value)
        self._pattern, self._work = _pattern(self.runs), np.zeros(len(owner))
        self._assemble(own_rows, halo)

    def set_entries(self, weights: Vector) -> None:
        """New values for the entries that the matrix was given with. The next `factor` uses them."""
        self.At.value[:] = weights[self._order]
        self.A.value[:] = self.At.value[self.runs.by_row]
        vars(self).pop("absolute", None)

    @cached_property
    def absolute(self) -> tuple[Matrix, Matrix]:
        """|A| and |Aᵀ|, entry by entry."""
        return self.A._replace(value=abs(self.A.value)), self.At._replace(value=abs(self.At.value))

    def factor(self, step: Vector) -> Factor:
        parts, values = np.empty(len(self._pattern[1])), np.zeros(self._entries)
        _gram(self.runs, *self._pattern, self.sharers, step, self._work, parts)
        values[self._own_places] = parts[: len(self._own_places)]
        self._halo.collect(parts, into=values)
        return self._factorisation(values)

    def pull(self, y: Vector) -> Vector:
        """p with yᵀSy = Σ step_j p_j: the square of how hard the owners pull on each variable."""
        squares = np.zeros(len(self.sharers))
        _pull(self.runs, self.sharers, y, squares)
        return squares

    def _assemble(self, size: int, halo: Halo) -> None:
        """Find the upper triangle's pattern, from this shard's parts and those of its neighbours."""
        start, first = self._pattern
        second, own = np.repeat(np.arange(len(start) - 1), np.diff(start)), start[size]
        home, place = np.zeros((2, len(start) - 1), np.intp)
        for rank, ghosts in halo.ghosts.items():
            home[ghosts], place[ghosts] = rank, np.arange(len(ghosts))
        pairs = np.column_stack([place[second[own:]], place[first[own:]]])
        sent, heard = introduce(halo.transport, pairs, home[second[own:]])
        theirs = {rank: halo.homes[rank][pair].dot([size, 1]) for rank, pair in heard.items()}
        pattern, places = np.unique(
            np.concatenate([second[:own] * size + first[:own], *theirs.values()]), return_inverse=True
        )
        self._factorisation = Factorisation(pattern, size)
        self._entries = len(pattern)
        self._own_places = places[:own]
        homes = {rank: np.searchsorted(pattern, keys) for rank, keys in theirs.items()}
        self._halo = Halo(halo.transport, {rank: own + at for rank, at in sent.items()}, homes)


@kernel
def _pattern(runs: Runs) -> tuple[Index, Index]:
    """For each row, itself and the earlier rows that share a run with it."""
    row, _, run, run_start, _, by_row, row_start = runs
    start, seen = np.zeros(len(row_start), np.intp), np.zeros(len(row_start), np.intp)
    others = np.zeros(0, np.intp)
    for counting in (True, False):
        found = 0
        for i in range(len(start) - 1):
            seen[i] = i
            if not counting:
                others[found] = i
            found += 1
            for e in by_row[row_start[i] : row_start[i + 1]]:
                for other in row[run_start[run[e]] : run_start[run[e] + 1]]:
                    if other < i and seen[other] != i:
                        seen[other] = i
                        if not counting:
                            others[found] = other
                        found += 1
            start[i + 1] = found
        if counting:
            others = np.zeros(found, np.intp)
    return start, others


@outer
def _gram(
    runs: Runs, start: Index, others: Index, sharers: Index, step: Vector, work: Vector, parts: Vector
) -> None:
    row, value, run, run_start, run_column, by_row, row_start = runs
    for i in range(len(start) - 1):
        for place in range(row_start[i], row_start[i + 1]):
            e = by_row[place]
            j = run_column[run[e]]
            factor = value[e] * (sharers[j] * step[j])
            for other in range(run_start[run[e]], run_start[run[e] + 1]):
                if row[other] <= i:
                    work[row[other]] += factor * value[other]
        for k in range(start[i], start[i + 1]):
            parts[k], work[others[k]] = work[others[k]], 0.0


@outer
def _pull(runs: Runs, sharers: Index, y: Vector, squares: Vector) -> None:
    row, value, _, run_start, run_column, _, _ = runs
    for r in range(len(run_column)):
        part = 0.0
        for e in range(run_start[r], run_start[r + 1]):
            part += value[e] * y[row[e]]
        squares[run_column[r]] += sharers[run_column[r]] * part**2
