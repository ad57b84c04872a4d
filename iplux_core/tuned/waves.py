"""The iteration on a network that loses messages.

Stale values of x and y would make it diverge. So it runs as the Douglas-Rachford splitting that it is, and
sends waves. For variable j and an owner i of its rows, with t = n_j τ_j and p = (A_iᵀ y_i)_j:

    holder   x = prox(mean of the w_i)               sends  m_i = 2x - w_i
    owner    y_i with A_i (m_i - t p) = b_i          sends  m_i - 2 t p,   towards which w_i moves

Both are reflections, which lengthen no error, and an agent that hears nothing keeps the wave that it has.
With every message, these are the steps of `kernels`.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask, Vector
from iplux_core.local.proximal import Costs, Groups, prox
from iplux_core.numerics.compiled import inlined, outer
from iplux_core.placement.links import Channel
from iplux_core.placement.shard import Shard
from iplux_core.tuned import kernels
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Model, State
from iplux_core.tuned.metric import Runs, run_times

FIRST_STALL, PROGRESS = 200, 0.5
"""A run stalls if its error has not fallen to this share while its iterations doubled."""


class Waves(NamedTuple):
    """One for each run of the metric."""

    at_holder: Vector
    anchor: Vector
    at_owner: Vector
    sent: Vector


class LossyEngine(Engine):
    def __init__(self, shard: Shard) -> None:
        super().__init__(shard)
        assert shard.links is not None
        runs, lifted = self.metric.runs, self.lifted
        holder, owner = lifted.holder[runs.run_column], lifted.owner[runs.row[runs.run_start[:-1]]]
        self._to_owners, self._to_holders = (
            Channel(shard.links, holder, owner),
            Channel(shard.links, owner, holder),
        )
        self.waves = Waves(*np.zeros((4, len(holder))))
        self.insists = self._insisting = False
        """Whether, from the next restart on, every message is repeated until it arrives."""
        self._last_error = math.inf

    def review(self, iteration: int, error: float) -> None:
        """Stale waves blur a slow drift, such as that of a problem without a solution. A stall ends them."""
        self.insists = iteration >= FIRST_STALL and not error < PROGRESS * self._last_error
        self._last_error = error

    def twin(self) -> Engine:
        """A search for a proof repeats its messages until they arrive."""
        twin = copy.copy(self)
        twin.__class__ = Engine  # type: ignore[assignment]
        return twin

    def anchor(self) -> None:
        super().anchor()
        self._insisting = self.insists
        _begin(self.metric.runs, self.metric.sharers, self.state, self.waves)
        self._to_owners.clear()
        self._to_holders.clear()

    def run(self, k: int, count: int, anchored: bool) -> None:
        """Ends with a round in which all exchange x and y, for the check."""
        if self._insisting:
            super().run(k, count, anchored)
            return
        model, state, waves = self.model, self.state, self.waves
        runs, sharers = self.metric.runs, self.metric.sharers
        for step in range(k, k + count):
            _hold(runs, sharers, self.costs, self.groups, state, waves)
            if self.blocks:
                self.blocks.prox(state.v, state.tau, state.x1, costless=self.costless)
            _reflect(runs, state, waves)
            _own(model, runs, sharers, state, waves, self._to_owners.carry(waves.sent))
            fresh = self._to_holders.carry(waves.sent)
            weight = (step + 1) / (step + 2) if anchored else kernels.RELAXATION / 2
            _move(waves, fresh, weight, anchored)
            self.halo.rounds, self.steps = self.halo.rounds + 2, self.steps + 1
        self.halo.collect(state.residual)
        _as_a_step(model, state)
        kernels.residual(model, state.x1, state.residual)

    def _add_own_sums(self, sums: Vector) -> None:
        super()._add_own_sums(sums)
        if not self._insisting:
            sums[kernels.MOVEMENT] = 0
            self._add_movement(sums[kernels.MOVEMENT])

    def _add_movement(self, squares: Vector) -> None:
        if self._insisting:
            super()._add_movement(squares)
        else:
            _add_movement(
                self.model.part, self.metric.runs, self.metric.sharers, self.state, self.waves, squares
            )


@inlined
def _pull(runs: Runs, sharers: Index, state: State, r: int) -> float:
    """t p"""
    j = runs.run_column[r]
    return sharers[j] * state.tau[j] * run_times(runs, r, state.y)


@outer
def _begin(runs: Runs, sharers: Index, state: State, waves: Waves) -> None:
    for r in range(len(waves.sent)):
        x, pull = state.x1[runs.run_column[r]], _pull(runs, sharers, state, r)
        waves.anchor[r] = waves.at_holder[r] = x - pull
        waves.at_owner[r] = x + pull


@outer
def _hold(runs: Runs, sharers: Index, costs: Costs, groups: Groups, state: State, waves: Waves) -> None:
    for j in range(len(sharers)):
        state.v[j] = 0.0 if sharers[j] else state.x1[j]
    for r in range(len(waves.sent)):
        state.v[runs.run_column[r]] += waves.at_holder[r] / sharers[runs.run_column[r]]
    prox(costs, groups, state.v, state.tau, state.x1)


@outer
def _reflect(runs: Runs, state: State, waves: Waves) -> None:
    for r in range(len(waves.sent)):
        waves.sent[r] = 2 * state.x1[runs.run_column[r]] - waves.at_holder[r]


@outer
def _own(model: Model, runs: Runs, sharers: Index, state: State, waves: Waves, fresh: Mask) -> None:
    """y changes by a correction, so that its rounding stays that of the residual."""
    residual = state.reflected_residual
    for i in range(len(residual)):
        residual[i] = -model.b[i]
    for r in range(len(fresh)):
        if fresh[r]:
            waves.at_owner[r] = waves.sent[r]
        copy = waves.at_owner[r] - _pull(runs, sharers, state, r)
        for e in range(runs.run_start[r], runs.run_start[r + 1]):
            residual[runs.row[e]] += runs.value[e] * copy
    kernels.solve_for_dy(model.S, state)
    for i in range(len(residual)):
        state.y[i] += state.dy[i]
        state.dy[i] = 0.0
    for r in range(len(fresh)):
        waves.sent[r] = waves.at_owner[r] - 2 * _pull(runs, sharers, state, r)


@outer
def _move(waves: Waves, fresh: Mask, weight: float, anchored: bool) -> None:
    for r in range(len(fresh)):
        if fresh[r]:
            base = waves.anchor[r] if anchored else waves.at_holder[r]
            waves.at_holder[r] = base + weight * (waves.sent[r] - base)


@outer
def _as_a_step(model: Model, state: State) -> None:
    """The x from which a primal step with the owners' y would have led to x1."""
    kernels.multiply(model.At, state.y, state.price)
    for j in range(len(state.x)):
        state.x[j] = state.v[j] + state.tau[j] * state.price[j]


@outer
def _add_movement(
    part: Index, runs: Runs, sharers: Index, state: State, waves: Waves, movement: Vector
) -> None:
    for r in range(len(waves.sent)):
        j = runs.run_column[r]
        copy = waves.at_owner[r] - _pull(runs, sharers, state, r)
        movement[part[j]] += (copy - state.x1[j]) ** 2 / (sharers[j] * state.tau[j])
