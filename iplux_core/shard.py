"""The data of the agents that one process holds. Every method works on a shard."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from iplux_core.arrays import Numbers, Vector, add_up, as_vector
from iplux_core.errors import InputError, naming
from iplux_core.functions.base import Function
from iplux_core.layout import lay_out
from iplux_core.parts import Parts
from iplux_core.problem import Constraint, Problem, RightHandSide, Variable
from iplux_core.sizes import ROUNDING
from iplux_core.solution import Point
from iplux_core.statement import check_sets, local_terms
from iplux_core.terms import Kind, Terms
from iplux_core.transport import Counting, Halo, Transport, anywhere, collective, introduce, total


class Shard:
    """Columns are this shard's own variables. Rows and agents keep their numbers in the layout."""

    def __init__(self, problem: Problem, transport: Transport) -> None:
        self.problem, self.transport = problem, Counting(transport)
        self.layout = layout = lay_out(problem, transport)
        number = {name: i for i, name in enumerate(layout.agents)} if problem.private else problem._agents
        self._agent_number = np.array([number[name] for name in problem._agents], np.intp)
        self._row_number = np.concatenate(
            [layout.dense[:0], *(layout.constraints[c.name].places for c in problem._rows)]
        )

        self.agents = np.flatnonzero(layout.rank == transport.rank)
        holder = self._agent_number[problem._holders()]
        self.columns = np.flatnonzero(layout.rank[holder] == transport.rank)
        self._column_number = np.full(len(holder), -1)
        self._column_number[self.columns] = np.arange(len(self.columns))
        self.holder = holder[self.columns]
        scale = np.concatenate([np.zeros(0), *(block.scale for block in problem._columns.values())])
        self.scale = scale[self.columns]
        self._blocks = dict(problem._columns)
        self._gather_costs()

        self.rhs = np.zeros(layout.slots)
        parts = []
        for constraint, rows in problem._rows.items():
            terms = rows.terms.with_columns(self._column_number)
            parts.append(terms.with_rows(terms.places()[0] + layout.constraints[constraint.name].start))
            self._set_rhs(constraint, rows.rhs)
        self.coupling = Terms.sum(parts)
        self.owns_slot = np.append(layout.rank, -1)[layout.slot_owner] == transport.rank
        self.own_slots = np.flatnonzero(self.owns_slot)
        self.halo = self._link_ghosts()
        self.counts_row = self.owns_slot[: len(layout.owner)] | ((layout.owner < 0) & (transport.rank == 0))
        """Each row is counted in one shard."""
        self.unit = np.full(len(layout.owner), np.nan)
        """NaN where none is stated."""
        self.unit[self._row_number] = np.concatenate(
            [self.rhs[:0], *(rows.unit for rows in problem._rows.values())]
        )
        self.units_unstated = anywhere(self.transport, np.isnan(self.unit[self.counts_row]).any())
        self.near = np.zeros(self.size)

    @property
    def size(self) -> int:
        return len(self.columns)

    @cached_property
    def objective(self) -> Terms:
        return Terms.sum([self.f, self.h])

    @collective
    def parts(self) -> Parts:
        halo, layout = self.halo, self.layout
        dense = layout.dense if self.transport.size > 1 else layout.dense[:0]
        border = np.unique(np.concatenate([dense, *halo.ghosts.values(), *halo.homes.values()]))
        return Parts(self.objective, self.coupling, self.size, border, self.counts_row, self.transport)

    def has(self, block: Variable | Constraint) -> bool:
        """Whether the block was part of the problem when this shard was set up."""
        return block in self._blocks or (
            block in self.problem._rows and block.name in self.layout.constraints
        )

    def row_totals(self, parts: Vector) -> Vector:
        """Add up all shards' parts of each row that this shard takes part in."""
        self.halo.collect(parts)
        self.halo.share(parts)
        if len(self.layout.dense):
            parts[self.layout.dense] = self.transport.reduce(parts[self.layout.dense])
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

    def cost(self, x: Vector) -> float:
        return total(self.transport, self.objective.value(x)[0])[0]

    def point(self, x: Vector, by_slot: Vector) -> Point:
        """This shard's variables and multipliers as the user's; a problem stated whole gets them whole."""
        layout = self.layout
        if self.transport.size > 1 and not self.problem.private:
            pieces = self.transport.announce((self.columns, x, self.own_slots, by_slot[self.own_slots]))
            x, by_slot = np.empty(len(self._column_number)), np.zeros(layout.slots)
            for columns, values, slots, multipliers in pieces:
                x[columns], by_slot[slots] = values, multipliers
        by_row = by_slot[: len(layout.owner)].copy()
        copies = by_slot[len(by_row) :].reshape(len(layout.agents), -1)
        if len(layout.dense):
            by_row[layout.dense] = self.transport.reduce(copies[self.agents].sum(axis=0)) / len(copies)
        return Point(
            x.copy(), by_row[self._row_number], copies[self.agents] if self.problem.private else copies
        )

    def update_costs(self, variable: Variable, f: Function | None, h: Function | None) -> None:
        old = self._blocks[variable]
        with naming(old.title):
            new = replace(
                old,
                f=old.f if f is None else local_terms(f, old.holder, smooth=True),
                h=old.h if h is None else local_terms(h, old.holder, smooth=False),
            )
            check_sets(new.h, variable.size)
            if not (_same_structure(old.f, new.f) and _same_structure(old.h, new.h)):
                raise InputError(
                    "an update cannot change a non-diagonal quadratic, an exponential, a ball or "
                    "a function of your own. Set up a new Solver for that"
                )
        self._blocks[variable] = new
        self._gather_costs()

    def update_rhs(self, constraint: Constraint, rhs: Any) -> None:
        with naming(f"constraint {constraint.name!r}"):
            rows = self.problem._rows[constraint]
            self._set_rhs(constraint, self.problem._right_hand_side(rhs, rows.owner, rows.inequality))

    def update_near(self, variable: Variable, near: Numbers) -> None:
        with naming(self._blocks[variable].title):
            values, columns = as_vector(near, variable.size, "near"), self._column_number[variable.span]
        self.near[columns[columns >= 0]] = values[columns >= 0]

    def _gather_costs(self) -> None:
        blocks = [(block, self._column_number[variable.span]) for variable, block in self._blocks.items()]
        self.f = Terms.sum(block.f.with_columns(columns) for block, columns in blocks)
        self.h = Terms.sum(block.h.with_columns(columns) for block, columns in blocks)
        vars(self).pop("objective", None)

    def _set_rhs(self, constraint: Constraint, rhs: RightHandSide) -> None:
        layout = self.layout
        rows = layout.constraints[constraint.name].places
        self.rhs[rows] = rhs.total
        dense = layout.owner[rows] < 0
        if dense.any():
            sharers = self.agents if self.problem.private else np.arange(len(layout.agents))
            shares = np.zeros((len(layout.agents), len(rows)))
            if rhs.shares is None:
                shares[sharers] = rhs.total / len(sharers)
            for agent, share in (rhs.shares or {}).items():
                shares[self._agent_number[agent]] = share
            self.rhs[layout.slot(rows[dense], np.arange(len(shares))[:, None])] = shares[:, dense]

    def _own_rhs(self) -> Vector:
        return add_up(self.layout.slot_row[self.own_slots], self.rhs[self.own_slots], len(self.layout.owner))

    def _link_ghosts(self) -> Halo:
        row = self.coupling.places()[0]
        ghosts = np.unique(row[~self.owns_slot[row] & (self.layout.owner[row] >= 0)])
        positions, homes = introduce(self.transport, ghosts, self.layout.rank[self.layout.owner[ghosts]])
        return Halo(self.transport, {rank: ghosts[at] for rank, at in positions.items()}, homes)


def _same_structure(old: Terms, new: Terms) -> bool:
    """Whether two costs agree in all that a method builds into its set-up."""
    return (
        len(old.joints) == len(new.joints)
        and all(
            (a.weight, a.function) == (b.weight, b.function) and np.array_equal(a.columns, b.columns)
            for a, b in zip(old.joints, new.joints, strict=True)
        )
        and all(
            np.array_equal(a, b)
            for kind in (Kind.PRODUCT, Kind.EXPONENTIAL)
            for a, b in zip(old[kind], new[kind], strict=True)
        )
    )
