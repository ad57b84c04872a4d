"""The preconditioner S ⪰ A diag(step) Aᵀ of the dual step. It is that matrix itself where `condensing` pays.

Otherwise it has one block for each agent that owns rows,

    S_i = A_i diag(n_j step_j) A_iᵀ,   where n_j counts the owners whose rows touch variable j.

A variable's holder then forms its part of each block and sends it to the owner, who factors the block.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np

from iplux_core.arrays import Compact, Index, Vector, compact, distinct_pairs
from iplux_core.comms.comms import Comms
from iplux_core.comms.halo import Halo, introduce
from iplux_core.comms.traffic import Route
from iplux_core.numerics.compiled import counting_sort, inlined, kernel, lean_kernel
from iplux_core.tuned.condensing import Elimination, Fronts, TreeFactor
from iplux_core.tuned.factorisation import Factorisation
from iplux_core.tuned.kernels import Matrix, row_times
from iplux_core.tuned.lifting import Lifted
from iplux_core.tuned.substitution import Factor, substitute


class Runs(NamedTuple):
    """The entries of A by column, owner and row. A run is one column's entries in one owner's rows."""

    row: Compact
    value: Vector
    run_start: Compact
    run_column: Compact


@inlined
def run_times(runs: Runs, r: int, y: Vector) -> float:
    return row_times(Matrix(runs.run_start, runs.row, runs.value), r, y)


class Partners(NamedTuple):
    """For each entry of A by rows, the stretch of its run that lies in its own row or earlier ones."""

    first: Compact
    end: Compact


class Gram(NamedTuple):
    """All that it takes to form a triangle of S. Row i has its diagonal at `start[i]`, then earlier rows."""

    A: Matrix
    runs: Runs
    partners: Partners
    start: Index
    others: Index
    work: Vector


class System(Protocol):
    """One S, factored."""

    local: Any
    """The `Factor`, unless it is spread over processes."""

    def count(self, solves: int) -> None:
        """The messages of so many solves with `local`."""

    def solve(self, rhs: Vector) -> Vector:
        """From this process's terms of each row, the solution in all its rows."""


@dataclass
class _Blocks:
    local: Factor
    halo: Halo

    def count(self, solves: int) -> None:
        self.halo.comms.links.deliver(self.halo.route, 2 * solves)

    def solve(self, rhs: Vector) -> Vector:
        self.halo.collect(rhs)
        substitute(self.local, rhs)
        self.halo.share(rhs)
        return rhs


class _Whole:
    def __init__(self, comms: Comms, fronts: Fronts, factor: Factor | TreeFactor) -> None:
        self._comms, self._fronts, self._factor, self._unsent = comms, fronts, factor, fronts.factor_numbers
        self.local = None if isinstance(factor, TreeFactor) else factor

    def count(self, solves: int) -> None:
        self._comms.count_sweeps(self._fronts.solve_numbers, solves)
        self._comms.links.numbers += self._unsent
        self._unsent = 0

    def solve(self, rhs: Vector) -> Vector:
        self.count(1)
        if isinstance(self._factor, TreeFactor):
            return self._factor.solve(rhs)
        substitute(self._factor, rhs)
        return rhs


class Preconditioner:
    """With `fronts` it is the whole matrix. `rank_of` has each agent's process."""

    def __init__(self, lifted: Lifted, halo: Halo, fronts: Fronts | None, rank_of: Index) -> None:
        matrix, columns, owner = lifted.matrix, len(lifted.holder), lifted.owner * (fronts is None)
        self.fronts, self._rows_halo = fronts, halo
        self.whole = fronts is not None
        rank = np.argsort(np.argsort(owner, kind="stable"))
        by_owner = counting_sort(rank[matrix.row], len(owner))[0]
        by_column, column_start = counting_sort(matrix.column[by_owner], columns)
        self._order = by_owner[by_column]
        row, column, value, _ = matrix.take(self._order)
        run_start, run = _stretches(column, owner[row])
        repeat_start, repeat = _stretches(column, row)
        self._by_row, row_start = counting_sort(row, len(owner))
        self.sharers = np.bincount(column[run_start[:-1]], minlength=columns)
        self.A = Matrix(compact(row_start), compact(column[self._by_row]), value[self._by_row])
        self.At = Matrix(compact(column_start), compact(row), value)
        self.runs = Runs(self.At.column, value, compact(run_start), compact(column[run_start[:-1]]))
        first, end = run_start[run], repeat_start[repeat + 1]
        partners = Partners(compact(first[self._by_row]), compact(end[self._by_row]))
        start, others = _pattern(self.A, self.runs, partners)
        self.gram = Gram(self.A, self.runs, partners, start, others, np.zeros(len(owner)))
        comms, first = halo.comms, self.gram.others
        second = np.repeat(np.arange(len(owner)), np.diff(self.gram.start))
        if fronts is None:
            self._assemble(
                lifted.own_rows, halo, self._route(halo, lifted.holder, owner, lifted.own_rows), second
            )
        elif comms.size > 1:
            self._elimination = Elimination(
                comms, fronts.between_processes(comms, rank_of), lifted.slot, first, second
            )
        else:
            self.factorisation = Factorisation(second * len(owner) + first, len(owner))

    def set_entries(self, weights: Vector) -> None:
        """New values for the entries that the matrix was given with. The next `factor` uses them."""
        self.At.value[:] = weights[self._order]
        self.A.value[:] = self.At.value[self._by_row]
        vars(self).pop("absolute", None)

    @cached_property
    def absolute(self) -> tuple[Matrix, Matrix]:
        """|A| and |Aᵀ|, entry by entry."""
        return self.A._replace(value=abs(self.A.value)), self.At._replace(value=abs(self.At.value))

    def factor(self, step: Vector, diagonal: Vector | None = None) -> System:
        """`diagonal` is this process's part of a further one."""
        comms, parts = self._rows_halo.comms, np.empty(len(self.gram.others))
        form(self.gram, self.sharers * step, parts)
        if diagonal is not None:
            parts[self.gram.start[:-1]] += diagonal
        comms.links.factorisations += 1
        if self.fronts is not None:
            alone = comms.size == 1
            return _Whole(
                comms,
                self.fronts,
                self.factorisation(parts) if alone else TreeFactor(self._elimination, comms, parts),
            )
        values = np.zeros(self._entries)
        values[self._own_places] = parts[: len(self._own_places)]
        self._halo.collect(parts, into=values)
        return _Blocks(self.factorisation(values), self._rows_halo)

    def count_newton_steps(self, steps: int, sums: int) -> None:
        """For one process: each step factors, solves, and then adds up so many numbers."""
        comms, fronts = self._rows_halo.comms, self.fronts
        assert fronts is not None
        comms.count_sweeps(fronts.solve_numbers + fronts.factor_numbers, steps)
        comms.count_sweeps(sums * comms.links.tree.messages, steps)
        comms.links.factorisations += steps
        comms.links.sums += steps

    def pull(self, y: Vector) -> Vector:
        """p with yᵀSy = Σ step_j p_j: the square of how hard the owners pull on each variable."""
        squares = np.zeros(len(self.sharers))
        _pull(self.runs, self.sharers, y, squares)
        return squares

    def _route(self, halo: Halo, holder: Index, owner: Index, own_rows: int) -> Route:
        """Each holder sends its part of the upper triangle of each other owner's block."""
        runs = self.runs
        sender, receiver = holder[runs.run_column], owner[runs.row[runs.run_start[:-1]]]
        run = np.repeat(np.arange(len(sender)), np.diff(runs.run_start))
        abroad = (sender != receiver)[run]
        sender, row, pair = distinct_pairs(sender[run[abroad]], runs.row[abroad].astype(np.intp))
        entries = _partners_in_runs(pair, run[abroad], len(row))
        empty = own_rows + np.flatnonzero(np.diff(self.A.start[own_rows:]) == 0)
        senders = np.append(sender, holder[:1].repeat(len(empty)))
        return halo.comms.route(senders, owner[np.append(row, empty)], np.append(entries, empty**0))

    def _assemble(self, size: int, halo: Halo, route: Route, second: Index) -> None:
        """Find the upper triangle's pattern, from this shard's parts and those of its neighbours."""
        start, first = self.gram.start, self.gram.others
        own = start[size]
        home, place = np.zeros((2, len(start) - 1), np.intp)
        for rank, ghosts in halo.ghosts.items():
            home[ghosts], place[ghosts] = rank, np.arange(len(ghosts))
        pairs = np.column_stack([place[second[own:]], place[first[own:]]])
        sent, heard = introduce(halo.comms, pairs, home[second[own:]])
        theirs = {rank: halo.homes[rank][pair].dot([size, 1]) for rank, pair in heard.items()}
        pattern, places = np.unique(
            np.concatenate([second[:own] * size + first[:own], *theirs.values()]), return_inverse=True
        )
        self.factorisation = Factorisation(pattern, size)
        self._entries = len(pattern)
        self._own_places = places[:own]
        homes = {rank: np.searchsorted(pattern, keys) for rank, keys in theirs.items()}
        self._halo = Halo(halo.comms, route, {rank: own + at for rank, at in sent.items()}, homes)


def _stretches(column: Index, key: Index) -> tuple[Index, Index]:
    """Where each stretch of equal columns and keys starts, and the stretch of each entry."""
    opens = np.ones(len(column) + 1, bool)
    opens[1:-1] = (column[1:] != column[:-1]) | (key[1:] != key[:-1])
    return np.flatnonzero(opens), opens[:-1].cumsum() - 1


@kernel
def _partners_in_runs(item: Index, run: Index, items: int) -> Index:
    """For each item, how many items up to itself share a run with it. Runs list their items in order."""
    order, start = counting_sort(item, items)
    count, seen = np.zeros(items, np.intp), np.full(items, -1)
    for i in range(items):
        for e in order[start[i] : start[i + 1]]:
            other = e
            while other >= 0 and run[other] == run[e]:
                count[i] += seen[item[other]] != i
                seen[item[other]], other = i, other - 1
    return count


@kernel
def _pattern(A: Matrix, runs: Runs, partners: Partners) -> tuple[Index, Index]:
    """For each row, itself and the earlier rows that share a run with it."""
    start, seen = np.zeros(len(A.start), np.intp), np.zeros(len(A.start), np.intp)
    others = np.zeros(0, np.intp)
    for counting in (True, False):
        found = 0
        for i in range(len(start) - 1):
            seen[i] = i
            if not counting:
                others[found] = i
            found += 1
            for e in range(A.start[i], A.start[i + 1]):
                for partner in range(partners.first[e], partners.end[e]):
                    other = runs.row[partner]
                    if seen[other] != i:
                        seen[other] = i
                        if not counting:
                            others[found] = other
                        found += 1
            start[i + 1] = found
        if counting:
            others = np.zeros(found, np.intp)
    return start, others


@lean_kernel
def form(gram: Gram, weight: Vector, parts: Vector) -> None:
    A, runs, partners, start, others, work = gram
    for i in range(len(start) - 1):
        for e in range(A.start[i], A.start[i + 1]):
            factor = A.value[e] * weight[A.column[e]]
            partner, end = np.uint64(partners.first[e]), np.uint64(partners.end[e])
            while partner < end:
                work[runs.row[partner]] += factor * runs.value[partner]
                partner += np.uint64(1)
        k, end = np.uint64(start[i]), np.uint64(start[i + 1])
        while k < end:
            other = np.uint64(others[k])
            parts[k], work[other] = work[other], 0.0
            k += np.uint64(1)


@lean_kernel
def _pull(runs: Runs, sharers: Index, y: Vector, squares: Vector) -> None:
    for r in range(len(runs.run_column)):
        squares[runs.run_column[r]] += sharers[runs.run_column[r]] * run_times(runs, r, y) ** 2
