"""The data of the agents that one process holds. Every method works on a shard."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from iplux_core.arrays import ROUNDING, Index, Mask, Numbers, Vector, add_up, as_vector, distinct_pairs
from iplux_core.comms.comms import Comms, collective
from iplux_core.comms.halo import Halo, introduce
from iplux_core.errors import naming
from iplux_core.functions.base import Function
from iplux_core.functions.terms import Entries, Kind, Terms
from iplux_core.placement.border import Border
from iplux_core.placement.layout import lay_out
from iplux_core.placement.parts import Parts
from iplux_core.problems.solution import Point
from iplux_core.problems.statement import Constraint, RightHandSide, Statement, Variable

OUTGROWN = 30
"""A row or column that an update scales by more than this takes longer than a new set-up and a cold start."""


class Shard:
    """Columns are this shard's own variables. Rows and agents keep their numbers in the layout."""

    def __init__(self, statement: Statement, comms: Comms) -> None:
        self.statement, self.comms = statement, comms
        self.layout = layout = lay_out(statement, comms)
        self.agents = np.flatnonzero(layout.rank == comms.rank)
        holder = layout.agent_number[statement.holders()]
        self.columns = np.flatnonzero(layout.rank[holder] == comms.rank)
        self._column_number = np.full(len(holder), -1)
        self._column_number[self.columns] = np.arange(len(self.columns))
        self.holder = holder[self.columns]
        scale = np.concatenate([np.zeros(0), *(block.scale for block in statement.columns.values())])
        self.scale = scale[self.columns]
        self._costs = {variable: self._own_costs(variable) for variable in statement.columns}

        self.rhs = np.zeros(layout.slots)
        for constraint, rows in statement.rows.items():
            self._set_rhs(constraint, rows.rhs)
        self.owns_slot = np.append(layout.rank, -1)[layout.slot_owner] == comms.rank
        self.own_slots = np.flatnonzero(self.owns_slot)
        self.halo = self._link_ghosts()
        self.counts_row = self.owns_slot[: len(layout.owner)] | ((layout.owner < 0) & (comms.rank == 0))
        """Each row is counted in one shard."""
        self.unit = np.full(len(layout.owner), np.nan)
        """NaN where none is stated."""
        self.unit[layout.row_number] = statement.joined("unit")
        self.units_unstated = comms.anywhere(np.isnan(self.unit[self.counts_row]).any())
        self.border = Border(statement, layout, comms, self.columns)
        self.near = np.zeros(self.size)
        self._rows_at_set_up, self._unscaled = dict(statement.rows), np.isnan(scale)

    @property
    def size(self) -> int:
        return len(self.columns)

    @cached_property
    def f(self) -> Terms:
        return Terms.sum(f for f, _ in self._costs.values())

    @cached_property
    def h(self) -> Terms:
        return Terms.sum(h for _, h in self._costs.values())

    @cached_property
    def coupling(self) -> Terms:
        parts = []
        for constraint, rows in self.statement.rows.items():
            terms = rows.terms if self.comms.size == 1 else rows.terms.with_columns(self._column_number)
            parts.append(terms.with_rows(self.layout.row_number[constraint.span][terms.places()[0]]))
        if self.statement.neighbours and self.size:
            parts.append(self._zeros_in_empty_rows(Terms.sum(parts)))
        return Terms.sum(parts)

    @cached_property
    def objective(self) -> Terms:
        return Terms.sum([self.f, self.h])

    @collective
    def parts(self) -> Parts:
        halo, layout = self.halo, self.layout
        dense = layout.dense if self.comms.size > 1 else layout.dense[:0]
        border = np.unique(np.concatenate([dense, *halo.ghosts.values(), *halo.homes.values()]))
        crossing = np.append(self._crossing, layout.dense)
        return Parts(self.objective, self.coupling, self.size, border, crossing, self.counts_row, self.comms)

    def row_totals(self, parts: Vector) -> Vector:
        """Add up all shards' parts of each row that this shard takes part in."""
        self.halo.collect(parts)
        self.halo.share(parts)
        if len(self.layout.dense):
            parts[self.layout.dense] = self.comms.sum(parts[self.layout.dense])
        return parts

    def residual(self, x: Vector) -> tuple[Vector, Vector]:
        """Each row's left less its right side, and how much of that may be rounding."""
        rows, rhs = len(self.layout.owner), self._own_rhs()
        row, column, weight, _ = self.coupling[Kind.LINEAR]
        value = self.coupling.value(x, rows)
        terms = add_up(row, abs(weight * x[column]), rows) + abs(value)
        return self.row_totals(value - rhs), ROUNDING * self.row_totals(terms)

    def excess(self, residual: Vector) -> Vector:
        """How far each row is violated, given left less right sides."""
        return np.where(self.layout.inequality, np.maximum(residual, 0), abs(residual))

    def own(self, block: Variable | Constraint) -> Mask:
        """The entries of a block that this process holds, or counts."""
        if isinstance(block, Variable):
            return self._column_number[block.span] >= 0
        return self.counts_row[self.layout.row_number[block.span]]

    def count_border(self) -> None:
        """The round in which neighbours swap their variables. A private problem's solve ends with it."""
        if not self.statement.private:
            self.comms.links.deliver(self.halo.route)

    def point(self, x: Vector, by_slot: Vector) -> Point:
        """This shard's variables and multipliers as the user's; a problem stated whole gets them whole."""
        layout, private = self.layout, self.statement.private
        if self.comms.size == 1 and not (private or len(layout.dense)):
            return Point(x.copy(), by_slot.copy(), np.zeros((len(layout.agents), 0)))
        whole = self.border.values.copy()
        whole[self.columns] = x
        if self.comms.size > 1 and not private:
            pieces = self.comms.report((self.columns, x, self.own_slots, by_slot[self.own_slots]))
            by_slot = np.zeros(layout.slots)
            for columns, values, slots, multipliers in pieces:
                whole[columns], by_slot[slots] = values, multipliers
        by_row = by_slot[: len(layout.owner)].copy()
        copies = by_slot[len(by_row) :].reshape(len(layout.agents), -1)
        if len(layout.dense):
            by_row[layout.dense] = sum(self.comms.report(copies[self.agents].sum(axis=0))) / len(copies)
        return Point(whole, by_row[layout.row_number], copies[self.agents] if private else copies)

    def update_costs(self, variable: Variable, f: Function | None, h: Function | None) -> None:
        self.statement.set_costs(variable, f, h)
        self._costs[variable] = self._own_costs(variable)
        for name in ("f", "h", "objective"):
            vars(self).pop(name, None)

    def update_rows(self, constraint: Constraint, terms: Mapping[Variable, Any] | None, rhs: Any) -> bool:
        """Whether the pattern of the entries has stayed as it was set up."""
        statement, old = self.statement, self.statement.rows[constraint]
        with naming(f"constraint {constraint.name!r}"):
            new = old if terms is None else statement.with_entries(constraint, terms)
            if rhs is not None or terms is None:
                new = new._replace(rhs=statement.right_hand_side(rhs, old.owner, old.inequality))
        statement.rows[constraint] = new
        self._set_rhs(constraint, new.rhs)
        if terms is not None:
            vars(self).pop("coupling", None)
        return len(new.dormant.row) == len(old.dormant.row)

    def outgrown(self, constraint: Constraint) -> bool:
        """Whether new entries have voided the sizes that the set-up took from the old ones."""
        rows, first = self.statement.rows[constraint], self._rows_at_set_up[constraint]
        sized = rows.inequality | (rows.owner < 0)
        if not (sized.any() or self._unscaled.any()):
            return False
        old, new = first.terms[Kind.LINEAR], rows.terms[Kind.LINEAR]
        if self._unscaled.any():
            sized[new.row[self._unscaled[new.column]]] = True
        for axis, matters in (0, sized), (1, self._unscaled):
            before, after = (add_up(e[:2][axis], abs(e.weight), len(matters))[matters] for e in (old, new))
            if ((after > OUTGROWN * before) | (before > OUTGROWN * after))[before * after > 0].any():
                return True
        return False

    def update_near(self, variable: Variable, near: Numbers) -> None:
        with naming(self.statement.columns[variable].title):
            values, columns = as_vector(near, variable.size, "near"), self._column_number[variable.span]
        if self.comms.size == 1:
            self.near[variable.span] = values
        else:
            self.near[columns[columns >= 0]] = values[columns >= 0]

    def _own_costs(self, variable: Variable) -> tuple[Terms, Terms]:
        block, columns = self.statement.columns[variable], self._column_number[variable.span]
        if self.comms.size == 1 and variable.start == 0:
            return block.f, block.h
        return block.f.with_columns(columns), block.h.with_columns(columns)

    def _set_rhs(self, constraint: Constraint, rhs: RightHandSide) -> None:
        layout = self.layout
        rows = layout.row_number[constraint.span]
        self.rhs[rows] = rhs.total
        if len(layout.dense) and (dense := layout.owner[rows] < 0).any():
            sharers = self.agents if self.statement.private else np.arange(len(layout.agents))
            shares = np.zeros((len(layout.agents), len(rows)))
            if rhs.shares is None:
                shares[sharers] = rhs.total / len(sharers)
            for agent, share in (rhs.shares or {}).items():
                shares[layout.agent_number[agent]] = share
            self.rhs[layout.slot(rows[dense], np.arange(len(shares))[:, None])] = shares[:, dense]

    def _own_rhs(self) -> Vector:
        slots = np.concatenate([self.own_slots, self.rhs_ghosts])
        return add_up(self.layout.slot_row[slots], self.rhs[slots], len(self.layout.owner))

    def _zeros_in_empty_rows(self, coupling: Terms) -> Terms:
        """A neighbour's row may get a part of its right-hand side from here, and yet no term."""
        layout = self.layout
        rows = np.setdiff1d(layout.row_number, coupling.places()[0])
        rows = rows[~self.owns_slot[rows] & (layout.owner[rows] >= 0)]
        return Terms({Kind.CONSTANT: Entries(rows, 0 * rows, 0.0 * rows, 0.0 * rows)} if len(rows) else {})

    def _link_ghosts(self) -> Halo:
        layout, (row, column) = self.layout, self.coupling.places()
        holder, self._crossing = crossings(self.holder[column], row, layout.owner)
        ghosts = np.unique(self._crossing[~self.owns_slot[self._crossing]])
        self.rhs_ghosts = ghosts if self.statement.neighbours else ghosts[:0]
        """The rows of others to whose right-hand sides this shard adds its own part."""
        positions, homes = introduce(self.comms, ghosts, layout.rank[layout.owner[ghosts]])
        route = self.comms.route(holder, layout.owner[self._crossing])
        return Halo(self.comms, route, {rank: ghosts[at] for rank, at in positions.items()}, homes)


def crossings(holder: Index, row: Index, owner: Index) -> tuple[Index, Index]:
    """From some terms, each pair of a holder and a row of another `owner`. It is a number in a message."""
    abroad = (holder != owner[row]) & (owner[row] >= 0)
    return distinct_pairs(holder[abroad], row[abroad])[:2]
