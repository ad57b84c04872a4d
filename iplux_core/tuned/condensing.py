"""Solve with the whole S = A diag(step) Aᵀ, by condensing it along the tree of links.

S is a sum of one part for each agent, so this is a multifrontal factorisation. The front of a link holds the
rows in which agents on both of its sides take part. Each agent eliminates all its other rows, and passes the
Schur complement on the front towards the middle of the tree. A solve goes there and back, as a sum does.

Within one process the order of elimination is free, and only the count of messages follows the agents' tree.
"""

from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Vector, add_up, compact, distinct_pairs
from iplux_core.comms.comms import Comms
from iplux_core.comms.tree import Tree
from iplux_core.numerics.compiled import counting_sort, kernel, lean_kernel
from iplux_core.tuned.constants import (
    DEEPEST,
    FREE_OPERATIONS,
    HUB,
    LATENCY_ALLOWANCE,
    OPERATIONS_PER_ENTRY,
    REGULARISATION,
    THIN,
)
from iplux_core.tuned.factorisation import Factorisation
from iplux_core.tuned.kernels import Matrix, multiply, row_times
from iplux_core.tuned.substitution import Factor, substitute


class Fronts:
    """From every pair of a slot and an agent that takes part in it without owning it, in all processes."""

    def __init__(self, comms: Comms, slot: Index, agent: Index, owner: Index, entries: int) -> None:
        told = comms.gather(np.concatenate([slot, agent, owner]))
        slot, agent, owner = np.hstack([each.reshape(3, -1) for each in told]).astype(np.intp)
        self._slot, self._agent = np.tile(slot, 2), np.append(agent, owner)
        (self.entries,), self.tree = comms.total(entries), comms.links.tree
        self.sizes = np.bincount(self._along(self.tree, self._agent)[0]).astype(float)
        triangles = self.sizes * (self.sizes + 1) / 2
        self.solve_numbers = round(2 * self.sizes.sum())
        self.factor_numbers = round(
            triangles.sum() + triangles[self.tree.middle[1:]].sum() if len(slot) else 0
        )

    def pay(self, latency: bool) -> bool:
        """Whether condensing saves more than it costs, in operations and in rounds."""
        allowed = max(FREE_OPERATIONS, OPERATIONS_PER_ENTRY * self.entries)
        allowed *= LATENCY_ALLOWANCE if latency else 1
        thin = (self.sizes**2).sum() <= THIN * self.entries
        if not (thin or (self.tree.rounds <= DEEPEST and (self.sizes**3).sum() <= allowed)):
            return False
        widest = HUB * allowed ** (1 / 3)
        return self.sizes.sum() <= widest or self._most_at_one_agent() <= widest

    def _most_at_one_agent(self) -> int:
        """The rows in all fronts of an agent's links. Eliminating its own joins them, as at a star's hub."""
        child, slot = self._along(self.tree, self._agent)
        ends = np.append(child, self.tree.parents(child.max() + 1)[0][child])
        return int(np.bincount(distinct_pairs(ends, np.tile(slot, 2))[0]).max())

    def between_processes(self, comms: Comms, rank: Index) -> dict[int, Index]:
        """The slots in the front of the link to each neighbouring rank of the tree."""
        child, slot = self._along(comms.tree, rank[self._agent])
        parent = comms.tree.parents(comms.size)[0]
        links = {each: each for each in np.flatnonzero(parent == comms.rank).tolist()}
        links |= {int(parent[comms.rank]): comms.rank} if parent[comms.rank] >= 0 else {}
        return {other: slot[child == lower] for other, lower in links.items()}

    def _along(self, tree: Tree, node: Index) -> tuple[Index, Index]:
        """Each link, by its outer end, with each slot in its front, in rising order."""
        slot, node, _ = distinct_pairs(self._slot, node)
        return _fronts(*tree.parents(node.max(initial=0) + 1), slot, node)


@kernel
def _fronts(parent: Index, depth: Index, slot: Index, node: Index) -> tuple[Index, Index]:
    """The links on the ways between each slot's nodes."""
    found, seen = [(0, 0)][:0], np.full(len(parent), -1)
    for k in range(1, len(slot)):
        a, b = node[k - 1], node[k]
        while slot[k] == slot[k - 1] and a != b:
            a, b = (a, b) if depth[a] >= depth[b] else (b, a)
            if seen[a] != slot[k]:
                found.append((a, slot[k]))
            seen[a], a = slot[k], parent[a]
    pairs = np.empty((2, len(found)), np.intp)
    for k, (link, front_slot) in enumerate(found):
        pairs[0, k], pairs[1, k] = link, front_slot
    return pairs[0], pairs[1]


class Elimination:
    """One process's rows and those that pass through it: first the inner ones, then its outer front.

    `first` and `second` are the rows of each entry of its own part's triangle, and `slot` names the rows.
    """

    def __init__(
        self, comms: Comms, fronts: dict[int, Index], slot: Index, first: Index, second: Index
    ) -> None:
        nothing = slot[:0]
        outer = fronts.pop(comms.towards_middle, nothing)
        passing = np.setdiff1d(np.concatenate([outer, *fronts.values()]), slot)
        name = np.append(np.where(slot < 0, -1 - np.arange(len(slot)), slot), passing)
        order = np.concatenate([np.setdiff1d(name, outer), outer])
        place = dict(zip(order.tolist(), range(len(order)), strict=True))
        self.inner, self.outer = len(order) - len(outer), len(outer)
        self.own = np.array([place[each] for each in name[: len(slot)].tolist()], np.intp)
        self.children = {
            rank: np.array([place[each] for each in front.tolist()], np.intp)
            for rank, front in fronts.items()
        }
        self._on_diagonal, every = first == second, np.arange(self.inner)
        triangles = (rows[np.array(np.triu_indices(len(rows)))] for rows in self.children.values())
        ends = np.hstack([(self.own[first], self.own[second]), *triangles, (every, every)])
        high, low, self._entry = distinct_pairs(ends.max(axis=0), ends.min(axis=0))
        self._within, self._across = high < self.inner, (low < self.inner) & (high >= self.inner)
        self._factorise = Factorisation(high[self._within] * self.inner + low[self._within], self.inner)
        start = counting_sort(high[self._across] - self.inner, self.outer)[1]
        self._border = Matrix(compact(start), compact(low[self._across]), np.zeros(0))
        self._corner = low[low >= self.inner] - self.inner, high[low >= self.inner] - self.inner
        later, earlier = np.tril_indices(self.outer if comms.has_twin else 0)
        self._factorise_middle = Factorisation(later * self.outer + earlier, self.outer * comms.has_twin)

    def condense(self, own: Vector, heard: list[Vector]) -> "Condensed":
        """From this process's entries, and the triangles of its children."""
        own = own * (1 + REGULARISATION * self._on_diagonal)  # later, a diagonal no longer shows its size
        values = add_up(self._entry, np.concatenate([own, *heard, np.zeros(self.inner)]), len(self._within))
        factor, border = (
            self._factorise(values[self._within]),
            self._border._replace(value=values[self._across]),
        )
        schur = np.zeros((self.outer, self.outer))
        schur[self._corner] = values[~(self._within | self._across)]
        _subtract_inner(factor, border, schur, np.zeros(self.inner))
        return Condensed(factor, border, schur)

    def middle(self, schur: Vector, theirs: Vector) -> Factor:
        """Two processes in the middle both solve for the front between them."""
        whole = schur.copy()
        whole[np.triu_indices(self.outer)] += theirs
        return self._factorise_middle(whole.T[np.tril_indices(self.outer)])


class Condensed(NamedTuple):
    inner: Factor
    border: Matrix
    """The outer rows' entries in the inner columns."""
    schur: Vector
    """Its upper triangle."""


class TreeFactor:
    """The factors of one S across processes. Its parts ride on the messages of the first solve."""

    def __init__(self, elimination: Elimination, comms: Comms, own_entries: Vector) -> None:
        self._plan, self._comms, self._entries = elimination, comms, own_entries
        self._condensed: Condensed | None = None

    def solve(self, rhs: Vector) -> Vector:
        plan, fresh = self._plan, self._condensed is None
        y = np.zeros(plan.inner + plan.outer)
        y[plan.own], (inner, outer) = rhs, np.split(y, [plan.inner])

        def length(rows: int) -> int:
            return rows + fresh * rows * (rows + 1) // 2

        def inward(heard: dict[int, Vector]) -> Vector:
            for rank, rows in plan.children.items():
                y[rows] += heard[rank][: len(rows)]
            if self._condensed is None:
                triangles = [heard[rank][len(rows) :] for rank, rows in plan.children.items()]
                self._condensed = plan.condense(self._entries, triangles)
            known, pull = inner.copy(), np.empty(plan.outer)
            substitute(self._condensed.inner, known)
            multiply(self._condensed.border, known, pull)
            outer[:] -= pull
            return np.append(outer, self._condensed.schur[np.triu_indices(plan.outer * fresh)])

        def outward(message: Vector) -> dict[int, Vector]:
            assert self._condensed is not None
            if self._comms.has_twin:
                if fresh:
                    self._middle = plan.middle(self._condensed.schur, message[plan.outer :])
                outer[:] += message[: plan.outer]
                substitute(self._middle, outer)
            else:
                outer[:] = message
            start, column, value = self._condensed.border
            inner[:] -= add_up(column.astype(np.intp), value * outer.repeat(np.diff(start)), plan.inner)
            substitute(self._condensed.inner, inner)
            return {rank: y[rows] for rank, rows in plan.children.items()}

        lengths = {rank: length(len(rows)) for rank, rows in plan.children.items()}
        lengths[self._comms.towards_middle] = length(plan.outer) if self._comms.has_twin else plan.outer
        self._comms.sweep(lengths, inward, outward)
        return y[plan.own]


@lean_kernel
def _subtract_inner(inner: Factor, border: Matrix, schur: Vector, work: Vector) -> None:
    for a in range(len(schur)):
        if border.start[a] < border.start[a + 1]:
            for i in range(len(work)):
                work[i] = 0.0
            for e in range(border.start[a], border.start[a + 1]):
                work[border.column[e]] = border.value[e]
            substitute(inner, work)
            for b in range(a, len(schur)):
                schur[a, b] -= row_times(border, b, work)
