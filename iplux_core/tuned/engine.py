"""A lifted shard's arrays, and the steps of the iteration between processes."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

from iplux_core.arrays import Index, Vector, add_up
from iplux_core.comms.halo import Halo, introduce, paired
from iplux_core.comms.traffic import Route
from iplux_core.functions.terms import BOUNDS, Kind, Terms
from iplux_core.local.proximal import NO_GROUPS, prox, separable_costs
from iplux_core.method import Iterate
from iplux_core.placement.shard import Shard, crossings
from iplux_core.placement.sizes import home
from iplux_core.tuned import kernels
from iplux_core.tuned.blocks import Blocks
from iplux_core.tuned.condensing import Fronts
from iplux_core.tuned.lifting import lift
from iplux_core.tuned.preconditioner import Preconditioner


class Iteration(Protocol):
    """Another form of the same steps."""

    def anchor(self) -> None: ...
    def run(self, k: int, count: int, anchored: bool) -> None: ...
    def movement(self) -> Vector: ...


class Engine:
    def __init__(self, shard: Shard, condense: bool | None = None) -> None:
        self.shard, self.comms, self.parts = shard, shard.comms, shard.parts
        self.lifted = lifted = lift(shard)
        self.blocks, self.groups = Blocks(lifted.blocks), lifted.groups
        self.own, self._has_limits = slice(lifted.own_rows), shard.layout.inequality.any()
        network, (holder, row) = self.comms.network, self._crossings()
        self.halo = self._link_ghosts(self.comms.route(holder, lifted.owner[row]))
        self.halo_of_checks = paired(self.halo, len(lifted.owner))
        fronts = Fronts(self.comms, lifted.slot[row], holder, lifted.owner[row], len(lifted.matrix.row))
        if condense is None:  # a tree does not survive the loss of its links
            condense = fronts.pay(latency=network.round_seconds > 0) and not network.failing
        self.preconditioner = Preconditioner(
            lifted, self.halo, fronts if condense or not fronts.solve_numbers else None, shard.layout.rank
        )
        A, At = self.preconditioner.A, self.preconditioner.At
        self.lossy: Iteration | None = None
        """The form of the iteration that survives lost messages, while it is in use."""
        self.state = kernels.State(*np.zeros((6, len(lifted.scale))), *np.zeros((5, len(lifted.owner))))
        self.b, self.row_terms = np.zeros(len(lifted.owner)), np.zeros(2 * len(lifted.owner))
        """At the last check: the rows' residuals, followed by their magnitudes |A| |x|."""
        self._rhs_slot = lifted.slot.copy()
        self._rhs_slot[lifted.own_rows :][~np.isin(lifted.slot[lifted.own_rows :], shard.rhs_ghosts)] = -1
        self.model = kernels.Model(A, At, self.b, lifted.part, lifted.row_part)
        self.omega = np.ones(self.parts.count)
        self.steps = 0
        """Counts the steps that a network could cut short."""
        self.set_step(lifted.scale**2)
        self.load_costs()
        self.find_home_of_limits()

    def _crossings(self) -> tuple[Index, Index]:
        lifted, (row, column) = self.lifted, self.lifted.matrix[:2]
        ghosts = np.arange(lifted.own_rows, len(lifted.owner))
        empty = np.setdiff1d(ghosts, row) if len(ghosts) else ghosts
        holder = np.append(lifted.holder[column], lifted.holder[:1].repeat(len(empty)))
        return crossings(holder, np.append(row, empty), lifted.owner)

    def _link_ghosts(self, route: Route) -> Halo:
        shard, lifted = self.shard, self.lifted
        ghosts, home = lifted.slot[lifted.own_rows :], shard.layout.rank[lifted.owner[lifted.own_rows :]]
        sent, heard = introduce(self.comms, ghosts, home)
        return Halo(
            self.comms,
            route,
            {rank: lifted.own_rows + at for rank, at in sent.items()},
            {rank: np.searchsorted(shard.own_slots, slots) for rank, slots in heard.items()},
        )

    def load_costs(self, *, costless: bool = False) -> None:
        """Take the shard's present costs; or only their sets, to look for any feasible point."""
        terms, part = Terms.sum([self.shard.objective, self.lifted.extra_costs]), self.lifted.part
        terms = terms.only(BOUNDS) if costless else terms
        self.costless, self.costs = costless, separable_costs(terms, len(part))
        constants, squares = terms[Kind.CONSTANT], terms[Kind.SQUARE]
        self.constant = add_up(part[constants.column], constants.weight, self.parts.count)
        self.constant += add_up(
            part[squares.column], squares.weight * squares.parameter**2 / 2, self.parts.count
        )
        self.load_rhs()
        self.home = self._defined(self._at_home())

    def find_home_of_limits(self) -> None:
        self._settle_limits(self.home)

    def load_entries(self) -> None:
        stated, weights = self.shard.coupling[Kind.LINEAR].weight, self.lifted.matrix.weight.copy()
        weights[: len(stated)] = stated
        self.preconditioner.set_entries(weights)

    def load_rhs(self) -> None:
        lifted, rhs = self.lifted, self.shard.rhs
        kernels.load_rhs(
            rhs, self._rhs_slot, lifted.offset, lifted.limited, lifted.limit_columns, self.costs.upper, self.b
        )

    def cold_start(self, known: Vector | None = None) -> Vector:
        """The user's variables at home, unless `known`, and the others as their rows define them."""
        x = self._at_home()
        if known is not None:
            np.copyto(x[: len(known)], known, where=~np.isnan(known))
        self._settle_limits(x := self._defined(x))
        return x

    def stand_by(self, *, cold: bool) -> None:
        """Make the iterate one that can be applied, without any message."""
        shard, x = self.shard, self.state.x1[: self.shard.size]
        bounds = shard.h.bounds(shard.size)
        x[:] = home(shard.objective, shard.near, bounds) if cold else x.clip(*bounds)

    def _at_home(self) -> Vector:
        x, size = np.zeros(len(self.lifted.scale)), self.shard.size
        x[:size] = home(
            self.shard.objective, self.shard.near, (self.costs.lower[:size], self.costs.upper[:size])
        )
        return x

    def _defined(self, x: Vector) -> Vector:
        """x within its bounds, with the new variables that this shard's new rows define."""
        lifted = self.lifted
        if len(lifted.anchors):
            residual = np.empty(len(self.b))
            kernels.residual(self.model, x, residual)
            x[lifted.anchors] = residual[len(self.shard.own_slots) : lifted.own_rows]
        return np.minimum(np.maximum(x, self.costs.lower), self.costs.upper)

    def _settle_limits(self, x: Vector) -> None:
        """Give the variables that carry limits the values of their rows, which takes a round."""
        if self._has_limits:
            lifted, residual = self.lifted, np.empty(len(self.b))
            x[lifted.limit_columns] = 0
            kernels.residual(self.model, x, residual)
            self.halo.collect(residual)
            x[lifted.limit_columns] = np.minimum(
                residual[lifted.limited], self.costs.upper[lifted.limit_columns]
            )

    def times(self, matrix: kernels.Matrix, x: Vector) -> Vector:
        """A x, complete in the rows that this shard owns."""
        product = np.empty(len(self.b))
        kernels.multiply(matrix, x, product)
        self.halo.collect(product)
        return product

    def within_cone(self, lower: Vector, upper: Vector, step: Vector) -> "Engine":
        """An engine with the same matrix, for Ax = 0 within these bounds and without any cost."""
        twin = copy.copy(self)
        twin.lossy = None  # a proof repeats its messages until they arrive
        twin.state, twin.b = kernels.State(*map(np.zeros_like, self.state)), np.zeros(len(self.b))
        twin.model = self.model._replace(b=twin.b)
        twin.costs = separable_costs(Terms(), len(step))._replace(lower=lower.copy(), upper=upper.copy())
        twin.groups, twin.blocks = NO_GROUPS, Blocks([])
        twin.omega = np.ones(self.parts.count)
        twin.set_step(step)
        return twin

    def set_step(self, step: Vector) -> None:
        self.system, self.step = self.preconditioner.factor(step), step

    def anchor(self) -> None:
        """Start a new run of steps from where the last step led."""
        kernels.anchor(self.model, self.state, self.step, self.omega)
        if self.lossy:
            self.lossy.anchor()

    def place(self, x: Vector | float, y: Vector | float) -> None:
        self.state.x1[:], self.state.y[:], self.state.dy[:] = x, y, 0

    @property
    def y1(self) -> Vector:
        return self.state.y + self.state.dy

    def run(self, k: int, count: int, anchored: bool) -> None:
        """`count` steps, the first being step k since the anchor."""
        model, costs, groups, state, blocks = self.model, self.costs, self.groups, self.state, self.blocks
        if self.lossy:
            self.lossy.run(k, count, anchored)
        elif self.alone and not blocks:
            kernels.run_alone(model, self.system.local, costs, groups, state, k, count, anchored)
            self.system.count(count)
        else:
            for step in range(k, k + count):
                if blocks:
                    kernels.primal_step(model, costs, groups, state, step, anchored)
                    blocks.prox(state.v, state.tau, state.x1, costless=self.costless)
                    kernels.reflect(model, state)
                else:
                    kernels.primal_half(model, costs, groups, state, step, anchored)
                state.dy[:] = self.system.solve(state.omega * state.reflected_residual)
                self.steps += 1

    @property
    def alone(self) -> bool:
        """Whether messages need neither be copied nor waited for."""
        return self.comms.size == 1 and not self.comms.links.timed

    def read_rows(self) -> None:
        kernels.read_rows(self.model, self.state, self.row_terms)
        self.halo_of_checks.collect(self.row_terms)

    def measure(self, normalisers: kernels.Normalisers, sums: Vector) -> None:
        """Fill in the complete `SUMS`."""
        kernels.measure(self.model, self.costs, normalisers, self.state, self.row_terms, self.constant, sums)
        if self.blocks.costs and not self.costless:
            # A prox lands in its own set, so an infinite value there is only rounding.
            values = np.nan_to_num(self.blocks.values(self.state.x1), posinf=0)
            sums[kernels.COST] += add_up(
                self.lifted.part[self.blocks.first_columns], values, self.parts.count
            )
        if self.lossy:
            sums[kernels.MOVEMENT] = self.lossy.movement()
        self.parts.combine(sums, 2)

    def movement(self) -> Callable[[], float]:
        """|T(s) - s| of the last step, which is known once it has ridden on the next sum."""
        squares = np.zeros((1, self.parts.count))
        if self.lossy:
            squares[0] = self.lossy.movement()
        else:
            kernels.add_movement(self.model, self.state, squares[0])
        self.comms.sum_later(total := np.array([(squares / self.omega).sum()]))
        return lambda: math.sqrt(max(total[0], 0))

    def totals(self, by_column: Sequence[Vector], by_row: Sequence[Vector] = ()) -> Vector:
        """Each part's sum of each of these terms, which belong to the columns or to this shard's rows."""
        part, row_part = self.lifted.part, self.lifted.row_part[self.own]
        return self.parts.sums(
            *((part, terms) for terms in by_column), *((row_part, t[self.own]) for t in by_row)
        )

    def project(self, v: Vector) -> Vector:
        """The nearest point, relative to the scales, within every agent's own sets."""
        nearest, groups, step = np.empty(len(v)), self.lifted.groups, self.lifted.scale**2
        sets = separable_costs(Terms(), len(v))._replace(lower=self.costs.lower, upper=self.costs.upper)
        prox(sets, groups._replace(multiplier=np.zeros(len(groups.level))), v, step, nearest)
        self.blocks.prox(v, step, nearest, costless=True)
        return nearest

    def as_iterate(self, x: Vector, y: Vector) -> Iterate:
        by_slot = np.zeros(self.shard.layout.slots + 1)
        by_slot[self.lifted.slot] = y
        return Iterate(x, by_slot[:-1])
