"""The iteration on a network that loses messages.

Stale values of x and y would make it diverge. So it runs as the Douglas-Rachford splitting that it is, on a
copy w_i of variable j for each owner i of its rows. With t = n_j τ_j and p = (A_iᵀ y_i)_j:

    holder   x = prox(mean of the w_i)               reflects  m_i = 2x - w_i
    owner    y_i with A_i (m_i - t p) = b_i          reflects  m_i - 2 t p,   towards which w_i moves

A reflection lengthens no error, and an agent that hears nothing keeps the copy that it has. With every
message, these are the steps of `kernels`. The holder sends only its terms A_i m_i, and the owner y_i with
the number of the message that it used. So the holder's process keeps both ends' copies.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask, Vector
from iplux_core.comms.simulation import Channel, SimulatedLinks
from iplux_core.local.proximal import Costs, Groups, prox
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.tuned import kernels
from iplux_core.tuned.constants import EARLIEST_LOSSY_STALL, RELAXATION
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Model, State
from iplux_core.tuned.preconditioner import Runs, run_times


class Copies(NamedTuple):
    """One for each run of the preconditioner."""

    at_holder: Vector
    anchor: Vector
    at_owner: Vector
    sent: Vector


class DouglasRachford:
    def __init__(self, engine: Engine, links: SimulatedLinks) -> None:
        runs, lifted, route = engine.preconditioner.runs, engine.lifted, engine.halo.route
        holder, owner = lifted.holder[runs.run_column], lifted.owner[runs.row[runs.run_start[:-1]]]
        self.engine, self.copies = engine, Copies(*np.zeros((4, len(holder))))
        self._to_owners = Channel(links, route, holder, owner)
        self._to_holders = Channel(links, route.back, owner, holder)
        self.stalled, self._last_error = False, math.inf

    def review(self, iteration: int, error: float) -> None:
        """Stale copies blur a slow drift, such as that of a problem without a solution."""
        self.stalled = iteration >= EARLIEST_LOSSY_STALL and not error < self._last_error / 2
        self._last_error = error

    def anchor(self) -> None:
        _begin(
            self.engine.preconditioner.runs,
            self.engine.preconditioner.sharers,
            self.engine.state,
            self.copies,
        )
        self._to_owners.clear()
        self._to_holders.clear()

    def run(self, k: int, count: int, anchored: bool) -> None:
        engine, copies = self.engine, self.copies
        model, state, runs, sharers = (
            engine.model,
            engine.state,
            engine.preconditioner.runs,
            engine.preconditioner.sharers,
        )
        for step in range(k, k + count):
            _hold(runs, sharers, engine.costs, engine.groups, state, copies, step, anchored)
            if engine.blocks:
                engine.blocks.prox(state.v, state.tau, state.x1, costless=engine.costless)
            _reflect(runs, state, copies)
            _add_terms(model, runs, sharers, state, copies, self._to_owners.carry(copies.sent))
            engine.halo.collect(state.reflected_residual, counted=False)
            kernels.dual_step(engine.system.local, state)
            engine.halo.share(state.dy, counted=False)
            _answer(runs, sharers, state, copies)
            weight = (step + 1) / (step + 2) if anchored else RELAXATION / 2
            _move(copies, self._to_holders.carry(copies.sent), weight, anchored)
            engine.steps += 1
        _as_a_step(model, state)
        engine.halo.share(state.y)  # a check needs the latest prices

    def movement(self) -> Vector:
        engine, squares = self.engine, np.zeros(self.engine.parts.count)
        _add_movement(
            engine.model.part,
            engine.preconditioner.runs,
            engine.preconditioner.sharers,
            engine.state,
            self.copies,
            squares,
        )
        return squares


@inlined
def _pull(runs: Runs, sharers: Index, state: State, r: int) -> float:
    """t p"""
    j = runs.run_column[r]
    return sharers[j] * state.tau[j] * run_times(runs, r, state.y)


@lean_kernel
def _begin(runs: Runs, sharers: Index, state: State, copies: Copies) -> None:
    for r in range(len(copies.sent)):
        x, pull = state.x1[runs.run_column[r]], _pull(runs, sharers, state, r)
        copies.anchor[r] = copies.at_holder[r] = x - pull
        copies.at_owner[r] = x + pull


@lean_kernel
def _hold(
    runs: Runs,
    sharers: Index,
    costs: Costs,
    groups: Groups,
    state: State,
    copies: Copies,
    k: int,
    anchored: bool,
) -> None:
    v, x0, x1 = state.v, state.x0, state.x1
    for j in range(len(sharers)):
        if sharers[j]:
            v[j] = 0.0
        elif anchored or k == 0:  # a variable in no row is its own copy
            v[j] = x0[j] + k / (k + 1) * (2 * x1[j] - v[j] - x0[j])
        else:
            v[j] += RELAXATION * (x1[j] - v[j])
    for r in range(len(copies.sent)):
        state.v[runs.run_column[r]] += copies.at_holder[r] / sharers[runs.run_column[r]]
    prox(costs, groups, state.v, state.tau, state.x1)


@lean_kernel
def _reflect(runs: Runs, state: State, copies: Copies) -> None:
    for r in range(len(copies.sent)):
        copies.sent[r] = 2 * state.x1[runs.run_column[r]] - copies.at_holder[r]


@lean_kernel
def _add_terms(model: Model, runs: Runs, sharers: Index, state: State, copies: Copies, fresh: Mask) -> None:
    """y changes by a correction, so that its rounding stays that of the residual."""
    residual = state.reflected_residual
    for i in range(len(residual)):
        residual[i] = -model.b[i]
    for r in range(len(fresh)):
        if fresh[r]:
            copies.at_owner[r] = copies.sent[r]
        copy = copies.at_owner[r] - _pull(runs, sharers, state, r)
        for e in range(runs.run_start[r], runs.run_start[r + 1]):
            residual[runs.row[e]] += runs.value[e] * copy


@lean_kernel
def _answer(runs: Runs, sharers: Index, state: State, copies: Copies) -> None:
    for i in range(len(state.y)):
        state.y[i] += state.dy[i]
        state.dy[i] = 0.0
    for r in range(len(copies.sent)):
        copies.sent[r] = copies.at_owner[r] - 2 * _pull(runs, sharers, state, r)


@lean_kernel
def _move(copies: Copies, fresh: Mask, weight: float, anchored: bool) -> None:
    for r in range(len(fresh)):
        if fresh[r]:
            base = copies.anchor[r] if anchored else copies.at_holder[r]
            copies.at_holder[r] = base + weight * (copies.sent[r] - base)


@lean_kernel
def _as_a_step(model: Model, state: State) -> None:
    """The x from which a primal step with the owners' y would have led to x1."""
    kernels.multiply(model.At, state.y, state.price)
    for j in range(len(state.x)):
        state.x[j] = state.v[j] + state.tau[j] * state.price[j]


@lean_kernel
def _add_movement(
    part: Index, runs: Runs, sharers: Index, state: State, copies: Copies, movement: Vector
) -> None:
    for r in range(len(copies.sent)):
        j = runs.run_column[r]
        copy = copies.at_owner[r] - _pull(runs, sharers, state, r)
        movement[part[j]] += (copy - state.x1[j]) ** 2 / (sharers[j] * state.tau[j])
