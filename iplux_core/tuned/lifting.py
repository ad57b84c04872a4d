"""Restate a shard so that every step of the iteration has a closed form or a root in one unknown.

    minimise Σ φ_j(x_j) + Σ blocks   subject to   Ax = b   and   limits on groups of one agent's x_j

- An inequality becomes an equality with a new variable, whose upper bound is the limit.
- A dense row becomes one row for each agent, joined by a free flow on each edge. Its multipliers
  are the paper's u_i, and the flows' sums its z_i.
- An agent's nonlinear term g(x) becomes a new variable t with g(x) ≤ t, as in the paper's (3).
- A non-diagonal quadratic becomes |r|² / 2 with r = Fx.
- A variable that a second group or block needs is copied.

All new variables and rows stay with the agent whose term they come from.
"""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask, Vector, add_up, distinct_pairs
from iplux_core.functions.joint import Ball
from iplux_core.functions.quadratic import square_root
from iplux_core.functions.terms import NO_ENTRIES, Entries, Joint, Kind, Opaque, Terms
from iplux_core.local.proximal import Groups, grouped
from iplux_core.method import Labels
from iplux_core.numerics.graph import burdens
from iplux_core.placement.shard import Shard
from iplux_core.placement.sizes import EMPTY_ROW, column_scales

OBJECTIVE = -1


class Role(IntEnum):
    VARIABLE = 0
    SLACK = 1
    FLOW = 2
    EXCESS = 3
    ROOT = 4
    COPY = 5
    EPIGRAPH = 6


class Block(NamedTuple):
    """`weight · function(x[columns])` as a cost, or held below `x[epigraph]` where that is not -1."""

    columns: Index
    weight: float
    function: Opaque
    epigraph: int


@dataclass(frozen=True)
class Lifted:
    """The first columns are the shard's own. The rows are its own slots, new rows, then ghost slots."""

    holder: Index
    part: Index
    scale: Vector
    column_labels: Labels
    extra_costs: Terms
    groups: Groups
    blocks: list[Block]
    source: Index
    """The column from which to read each of the shard's variables."""
    matrix: Entries
    """The shard's own linear terms come first."""
    offset: Vector
    """The constant on the left side of each row."""
    slot: Index
    """-1 for a new row."""
    owner: Index
    limited: Index
    """The rows of the inequalities."""
    limit_columns: Index
    """The columns that carry their limits."""
    row_part: Index
    anchors: Index
    """For each new row, the new column that it defines."""
    row_labels: Labels
    own_rows: int

    @cached_property
    def epigraphs(self) -> Index:
        return np.flatnonzero(self.column_labels.tag % len(Role) == Role.EPIGRAPH)

    @property
    def cost_roots(self) -> Mask:
        return (self.column_labels.tag == Role.ROOT) & (self.column_labels.row == OBJECTIVE)

    @cached_property
    def tied(self) -> Mask:
        """The columns whose prox is taken together with others."""
        tied = np.zeros(len(self.scale), bool)
        tied[self.groups.column] = tied[self.epigraphs] = True
        for block in self.blocks:
            tied[block.columns] = True
        return tied

    @cached_property
    def curved(self) -> Mask:
        """The columns that may lie in a set other than their bounds."""
        curved = self.tied.copy()
        for block in self.blocks:
            curved[block.columns] = block.epigraph >= 0 or not block.function.smooth
        return curved


def lift(shard: Shard) -> Lifted:
    return _Lifter(shard).result()


class _Lifter:
    """Rows are named by their slot, and new rows by the numbers after the slots."""

    def __init__(self, shard: Shard) -> None:
        self.shard, self.layout = shard, shard.layout
        self.holder, self.scale = shard.holder, column_scales(shard)
        self.origin, self.part = np.arange(shard.size), shard.parts.of_column
        self.column_labels = [Labels.of(shard.size, Role.VARIABLE, column=self.origin)]
        self.source = np.arange(shard.size)
        self.costs: list[Terms] = []
        self.entries = [NO_ENTRIES]
        self.offsets = [NO_ENTRIES]
        self.anchors = np.zeros(0, np.intp)
        """For each new row, the new column that it defines."""
        self.members = [(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros((0, 5)))]
        self.levels = np.zeros(0)
        self.in_a_group = np.zeros(0, np.intp)
        self.blocks: list[Block] = []

        row, column = shard.coupling.places()
        coupling = shard.coupling.with_rows(self.layout.slot(row, self.holder[column]))
        cost = Terms(shard.objective.only([Kind.PRODUCT, Kind.EXPONENTIAL]).entries, shard.objective.joints)
        cost = cost.with_rows(cost.places()[0] + OBJECTIVE)
        self.entries.append(coupling[Kind.LINEAR])
        self.offsets.append(coupling[Kind.CONSTANT])
        self._hinges(coupling[Kind.ABOVE], 1.0)
        self._hinges(coupling[Kind.BELOW], -1.0)
        self._balls([joint for joint in cost.joints if isinstance(joint.function, Ball)])
        roots = self._roots(cost[Kind.PRODUCT])
        self.costs.append(Terms({Kind.SQUARE: roots}))
        squares = Entries.join([coupling[Kind.SQUARE], self._roots(coupling[Kind.PRODUCT])])
        self._epigraphs(squares, Entries.join([cost[Kind.EXPONENTIAL], coupling[Kind.EXPONENTIAL]]))
        self._blocks(
            [joint for joint in cost.joints + coupling.joints if not isinstance(joint.function, Ball)]
        )
        self.limited = self.limit_columns = np.zeros(0, np.intp)
        if self.layout.inequality.any() or len(self.layout.dense):
            size = self._row_sizes()
            self._slacks(size)
            self._flows(size)

    def _columns(
        self,
        role: Role,
        holder: Index,
        scale: Vector,
        slot: Index | int,
        origin: Index | int,
        which: Index | int = 0,
    ) -> Index:
        """New variables, each for a slot (or the objective) and one of the shard's columns (or -1)."""
        row = np.append(self.layout.slot_row, OBJECTIVE)[slot]
        labels = Labels.of(len(holder), role + 2 * len(Role) * which, row, origin)
        self.column_labels.append(labels)
        self.holder, self.scale = np.append(self.holder, holder), np.append(self.scale, scale)
        self.origin = np.append(self.origin, labels.column)
        of_row, of_column = (np.append(of, -1) for of in (self.shard.parts.of_row, self.part))
        self.part = np.append(self.part, np.maximum(of_row[labels.row], of_column[labels.column]))
        return np.arange(len(self.holder) - len(holder), len(self.holder))

    def _defined(self, role: Role, like: Index, scale: Vector, slot: Index | int) -> tuple[Index, Index]:
        """New variables r, each with a new row `... - r = 0`."""
        columns = self._columns(role, self.holder[like], scale, slot, self.origin[like])
        rows = self.layout.slots + len(self.anchors) + np.arange(len(columns))
        self.anchors = np.append(self.anchors, columns)
        self._put(rows, columns, -1.0)
        return columns, rows

    def _copies(self, columns: Index, slot: Index | int, scale: Vector | None = None) -> Index:
        copies, rows = self._defined(
            Role.COPY, columns, self.scale[columns] if scale is None else scale, slot
        )
        self._put(rows, columns, 1.0)
        return copies

    def _put(self, rows: Index, columns: Index, values: Vector | float) -> None:
        self.entries.append(_entries(rows, columns, values))

    def _keep_nonnegative(self, columns: Index) -> None:
        self.costs.append(Terms({Kind.LOWER: _entries(columns, columns, 1.0)}))

    def _count(self, slot: Index, columns: Index) -> None:
        """Add variables to their rows, or to the objective."""
        self.costs.append(Terms({Kind.LINEAR: _entries(slot, columns, 1.0).take(slot == OBJECTIVE)}))
        self._put(slot[slot != OBJECTIVE], columns[slot != OBJECTIVE], 1.0)

    def _hinges(self, hinges: Entries, side: float) -> None:
        """max(0, side (x - at)) is the least e ≥ 0 with side (x - at) + s = e for some s ≥ 0."""
        slot, column, weight, at = hinges
        if len(slot):
            excess, rows = self._defined(Role.EXCESS, column, self.scale[column], slot)
            slack = self._columns(Role.SLACK, self.holder[column], self.scale[column], slot, column)
            self._put(rows, column, side)
            self._put(rows, slack, 1.0)
            self._put(slot, excess, weight)
            self.offsets.append(_entries(rows, column, -side * at))
            self._keep_nonnegative(np.append(excess, slack))

    def _roots(self, products: Entries) -> Entries:
        """The same quadratics as squares of new variables."""
        if not len(products.row):
            return NO_ENTRIES
        root = square_root(products)
        column, value = root.column, root.weight
        slot, like, which = distinct_pairs(root.row, root.partner)
        scale = np.sqrt(add_up(which, (value * self.scale[column]) ** 2, len(slot)))
        roots, rows = self._defined(Role.ROOT, like, scale, slot)
        self._put(rows[which], column, value)
        return _entries(slot, roots, 1.0)

    def _join(self, group: Index, slot: Index | int, column: Index, **shape: Vector | float) -> None:
        """Make columns members of groups; a copy stands in for one that is taken or needs to be bare."""
        bare = "height" in shape
        copied: Mask = np.ones(len(column), bool)
        if not bare:
            copied[np.unique(column, return_index=True)[1]] = False
            copied |= np.isin(column, self.in_a_group)
        column = column.copy()
        column[copied] = self._copies(column[copied], np.broadcast_to(slot, column.shape)[copied])
        self.in_a_group = np.append(self.in_a_group, column)
        fields = [shape.get(name, 0.0) + np.zeros(len(column)) for name in Groups._fields[4:]]
        self.members.append((group + len(self.levels), column, np.column_stack(fields)))

    def _balls(self, balls: list[Joint]) -> None:
        if balls:
            sets = [joint.function for joint in balls if isinstance(joint.function, Ball)]
            group = np.repeat(np.arange(len(balls)), [len(joint.columns) for joint in balls])
            columns = np.concatenate([joint.columns for joint in balls])
            self._join(
                group, OBJECTIVE, columns, curvature=2.0, center=np.concatenate([s.center for s in sets])
            )
            self.levels = np.append(self.levels, [s.radius**2 for s in sets])

    def _epigraphs(self, squares: Entries, exponentials: Entries) -> None:
        """One t for each agent's squares and exponentials in each row."""
        both = Entries.join([squares, exponentials])
        if not len(both.row):
            return
        # The objective's terms get a t in each part, since one for all would tie the parts together.
        agents = len(self.layout.agents)
        slot, holding, group = distinct_pairs(
            both.row, self.part[both.column] * agents + self.holder[both.column]
        )
        holder, like = holding % agents, np.full(len(holding), -1)
        np.maximum.at(like, group, np.where(both.row == OBJECTIVE, both.column, -1))
        reach = self.scale[both.column]
        rate = np.minimum(abs(exponentials.parameter) * reach[len(squares.row) :], 5)
        change = np.append(
            squares.weight * reach[: len(squares.row)] ** 2, exponentials.weight * rate * np.exp(rate)
        )
        t = self._columns(
            Role.EPIGRAPH, holder, np.sqrt(add_up(group, change**2, len(slot))), slot, like, holder
        )
        self._count(slot, t)
        first, second = np.split(group, [len(squares.row)])
        self._join(first, squares.row, squares.column, curvature=squares.weight, center=squares.parameter)
        self._join(
            second,
            exponentials.row,
            exponentials.column,
            height=exponentials.weight,
            rate=exponentials.parameter,
        )
        self._join(np.arange(len(t)), slot, t, slope=-1.0)
        self.levels = np.append(self.levels, np.zeros(len(t)))

    def _blocks(self, joints: list[Joint]) -> None:
        """Each function gets copies of one common scale, because its prox takes one step size."""
        if not joints:
            return
        sizes = [len(joint.columns) for joint in joints]
        which, slot = np.repeat(np.arange(len(joints)), sizes), np.array([joint.row for joint in joints])
        columns = np.concatenate([joint.columns for joint in joints])
        scale = np.exp(add_up(which, np.log(self.scale[columns]), len(joints)) / sizes)
        copies = self._copies(columns, slot[which], scale[which])
        first, limited = columns[np.cumsum(sizes) - sizes], slot != OBJECTIVE
        t = np.full(len(joints), -1)
        t[limited] = self._columns(
            Role.EPIGRAPH, self.holder[first[limited]], scale[limited], slot[limited], first[limited]
        )
        self._count(slot[limited], t[limited])
        for joint, own, epigraph in zip(
            joints, np.split(copies, np.cumsum(sizes)[:-1]), t.tolist(), strict=True
        ):
            self.blocks.append(Block(own, joint.weight, joint.function, epigraph))
        # Only the copy is sure to lie in the user's set, so it is reported unless the variable has a set.
        lower, upper = self.shard.h.bounds(self.shard.size)
        free = np.isinf(lower) & np.isinf(upper) & ~np.isin(self.source, self.in_a_group)
        reported = (
            free[columns] & np.array([j.row == OBJECTIVE and not j.function.smooth for j in joints])[which]
        )
        self.source[columns[reported]] = copies[reported]

    def _row_sizes(self) -> Vector:
        """The typical size of each row's terms; for a dense row, of one agent's terms."""
        layout, matrix = self.layout, Entries.join(self.entries)
        slot, column, value, _ = matrix.take(matrix.row < layout.slots)
        squares = add_up(layout.slot_row[slot], (value * self.scale[column]) ** 2, len(layout.owner))
        self.shard.row_totals(squares)[layout.dense] /= len(layout.agents)
        return np.sqrt(np.where(squares > 0, squares, EMPTY_ROW**2))

    def _slacks(self, size: Vector) -> None:
        """Not a slack from the limit, in which a far limit would drown the row's terms."""
        self.limited = np.flatnonzero(self.layout.inequality[self.layout.slot_row[self.shard.own_slots]])
        slot = self.shard.own_slots[self.limited]
        owner, scale = self.layout.slot_owner[slot], size[self.layout.slot_row[slot]]
        self.limit_columns = self._columns(Role.SLACK, owner, scale, slot, -1, owner)
        self._put(slot, self.limit_columns, -1.0)

    def _flows(self, size: Vector) -> None:
        layout = self.layout
        if len(layout.dense):
            edge = np.flatnonzero(layout.rank[layout.edges[:, 0]] == self.shard.comms.rank)
            near, far = (layout.dense_slots(layout.edges[edge, end]).ravel() for end in (0, 1))
            which = np.repeat(edge, len(layout.dense))
            scale = size[layout.slot_row[near]] * burdens(layout.edges, len(layout.agents))[which] ** 0.25
            flow = self._columns(Role.FLOW, layout.slot_owner[near], scale, near, -1, which)
            self._put(near, flow, -1.0)
            self._put(far, flow, 1.0)

    def result(self) -> Lifted:
        layout = self.layout
        shard = self.shard
        matrix = Entries.join(self.entries)
        offsets = Entries.join(self.offsets)
        own, new = shard.own_slots, layout.slots + np.arange(len(self.anchors))
        touched = np.append(matrix.row, offsets.row)
        ghosts = np.unique(touched[~np.append(shard.owns_slot, np.ones(len(new), bool))[touched]])
        order = np.concatenate([own, new, ghosts])
        place = np.zeros(layout.slots + len(new), np.intp)
        place[order] = np.arange(len(order))
        columns = Labels.join(self.column_labels)
        own_labels = Labels.of(
            len(own), len(Role) + 2 * len(Role) * layout.slot_owner[own], layout.slot_row[own]
        )
        new_labels = Labels(
            columns.tag[self.anchors] + len(Role), columns.row[self.anchors], columns.column[self.anchors]
        )
        group, member, shape = map(np.concatenate, zip(*self.members, strict=True))
        row_part = np.append(shard.parts.of_row[layout.slot_row], self.part[self.anchors])
        return Lifted(
            holder=self.holder,
            part=self.part,
            scale=self.scale,
            column_labels=columns,
            extra_costs=Terms.sum(self.costs),
            groups=grouped(group, self.levels, member, shape),
            blocks=self.blocks,
            source=self.source,
            matrix=matrix._replace(row=place[matrix.row]),
            offset=add_up(place[offsets.row], offsets.weight, len(order)),
            slot=np.where(order < layout.slots, order, -1),
            owner=np.append(layout.slot_owner, self.holder[self.anchors])[order],
            limited=self.limited,
            limit_columns=self.limit_columns,
            row_part=row_part[order],
            anchors=self.anchors,
            row_labels=Labels.join([own_labels, new_labels]),
            own_rows=len(own) + len(new),
        )


def _entries(rows: Index, columns: Index, weight: Vector | float) -> Entries:
    zeros = np.zeros(len(columns))
    return Entries(rows, columns, weight + zeros, zeros)
