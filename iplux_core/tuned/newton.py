"""One long proximal step from x_k, by Newton's method on its dual. From a warm start it takes only a few.

    x(y) = prox(x_k - τ Aᵀy)        gradient  A x(y) - b        Hessian  -A diag(h) Aᵀ,   h = τ prox'

h is 0 for a variable on a bound or kink, so a Newton step is one sweep with the whole S for these h. A slight
pull of y towards y_k keeps S regular. The dual is piecewise quadratic: a full step in which no variable
changes its piece ends at the maximum. Otherwise one sum gives the dual's slope at many lengths of the step.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.local.proximal import Costs
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.tuned.constants import (
    BIAS_ALLOWED,
    CURVED_STEP,
    LONG_STEP,
    NEGLIGIBLE,
    PULL,
    SHORTEST_TRIAL,
    TINY,
    TRIALS,
)
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.factorisation import Workspace, factorise
from iplux_core.tuned.kernels import Model, State, row_times
from iplux_core.tuned.preconditioner import Gram, form
from iplux_core.tuned.substitution import substitute

LENGTHS = np.geomspace(SHORTEST_TRIAL, 1, TRIALS)
DECREMENT, DEVIATION, ENERGY, BIAS, PRICES, SLOPES = range(6)
BENDS, SUMS = SLOPES + TRIALS, SLOPES + 2 * TRIALS
"""The sums of a line search. The last two are what changes of piece add at each of the `LENGTHS`."""


class Dual(NamedTuple):
    """By column, up to `h`, then by row."""

    usual: Vector
    """The step of an ordinary iteration."""
    first_x: Vector
    centre: Vector
    tau: Vector
    weight: Vector
    """1 / ω, so that no part of the problem outweighs another."""
    v: Vector
    x: Vector
    h: Vector
    row_weight: Vector
    pull: Vector
    """This shard's part of the pull towards y_k, as a diagonal of S."""
    first_y: Vector
    y_k: Vector
    y: Vector
    gradient: Vector
    """This shard's terms of it."""
    dy: Vector
    sums: Vector
    last_bias: Vector


def dual_of(engine: Engine, omega: Vector) -> Dual:
    lifted = engine.lifted
    dual = Dual(*map(np.zeros, [len(engine.step)] * 8 + [len(engine.b)] * 7 + [SUMS, 1]))
    dual.weight[:], dual.row_weight[:] = 1 / omega[lifted.part], 1 / omega[lifted.row_part]
    dual.usual[:] = lifted.scale**2 * dual.weight
    return dual


def long_step(engine: Engine, dual: Dual, most: int, tol: float) -> tuple[int, bool]:
    """The Newton steps taken, and whether they finished. Only then does the iterate move."""
    _begin(engine.state, dual)
    for step in range(most):
        _linearise(engine.model, engine.costs, dual)
        dual.dy[:] = engine.preconditioner.factor(dual.h, dual.pull).solve(dual.gradient.copy())
        _try_lengths(engine.model, engine.costs, dual)
        engine.comms.sum(dual.sums)
        engine.steps += 1
        if _move(engine.state, dual, tol):
            return step + 1, True
    return most, False


@lean_kernel
def long_step_alone(
    model: Model,
    costs: Costs,
    state: State,
    dual: Dual,
    gram: Gram,
    entries: Vector,
    workspace: Workspace,
    most: int,
    tol: float,
) -> tuple[int, bool]:
    """The same for a shard that needs no other. It keeps its factors while h stays."""
    _begin(state, dual)
    for step in range(most):
        if _linearise(model, costs, dual):
            form(gram, dual.h, entries)
            for i in range(len(dual.y)):
                entries[gram.start[i]] += dual.pull[i]
            factorise(workspace, entries)
        substitute(workspace.factor, dual.dy)
        _try_lengths(model, costs, dual)
        if _move(state, dual, tol):
            return step + 1, True
    return most, False


@lean_kernel
def prepare(model: Model, costs: Costs, dual: Dual) -> None:
    """After a change of the costs or the matrix."""
    for j in range(len(dual.x)):
        curvature = costs.curvature[j]
        dual.tau[j] = max(LONG_STEP * dual.usual[j], CURVED_STEP / curvature if curvature > 0 else 0.0)
        dual.h[j] = math.nan
    A = model.A
    for i in range(len(dual.y)):
        dual.pull[i] = TINY
        for e in range(A.start[i], A.start[i + 1]):
            j = A.column[e]
            dual.pull[i] += PULL * A.value[e] ** 2 * dual.tau[j] / (1 + dual.tau[j] * costs.curvature[j])


@inlined
def _prox(costs: Costs, j: int, v: float, tau: float) -> tuple[float, float]:
    """x and h."""
    kinks, step = costs.kinks, tau / (1 + tau * costs.curvature[j])
    x = z = step * (v / tau - costs.linear[j])
    h = step
    if z < kinks.flat_from[j] or z > kinks.flat_to[j]:
        x = z - step * kinks.slope_before[kinks.start[j]]
        for k in range(kinks.start[j], kinks.start[j + 1]):
            if x <= kinks.at[k]:
                break
            x = z - step * kinks.slope_after[k]
            if x <= kinks.at[k]:
                x, h = kinks.at[k], 0.0
                break
    if x <= costs.lower[j] or x >= costs.upper[j]:
        return min(max(x, costs.lower[j]), costs.upper[j]), 0.0
    return x, h


@lean_kernel
def _linearise(model: Model, costs: Costs, dual: Dual) -> bool:
    """Says whether h has changed."""
    changed = False
    for j in range(len(dual.x)):
        dual.v[j] = dual.centre[j] - dual.tau[j] * row_times(model.At, j, dual.y)
        dual.x[j], h = _prox(costs, j, dual.v[j], dual.tau[j])
        changed, dual.h[j] = changed or h != dual.h[j], h
    for i in range(len(dual.y)):
        residual = row_times(model.A, i, dual.x) - model.b[i]
        dual.dy[i] = dual.gradient[i] = residual - dual.pull[i] * (dual.y[i] - dual.y_k[i])
    return changed


@lean_kernel
def _try_lengths(model: Model, costs: Costs, dual: Dual) -> None:
    """This shard's terms of the `SUMS`. Afterwards, x is that of the full step."""
    sums = dual.sums
    for k in range(SUMS):
        sums[k] = 0.0
    for i in range(len(dual.y)):
        sums[DECREMENT] += dual.row_weight[i] * dual.dy[i] * dual.gradient[i]
    for j in range(len(dual.x)):
        price, tau, weight, x, h = (
            row_times(model.At, j, dual.dy),
            dual.tau[j],
            dual.weight[j],
            dual.x[j],
            dual.h[j],
        )
        dual.x[j], last_h = _prox(costs, j, dual.v[j] - tau * price, tau)
        deviation, stiffness = dual.x[j] - (x - h * price), weight * (1 / tau + costs.curvature[j])
        sums[BIAS] += weight * dual.usual[j] * ((dual.x[j] - dual.centre[j]) / tau) ** 2
        sums[PRICES] += weight * dual.usual[j] * ((dual.centre[j] - dual.v[j]) / tau + price) ** 2
        sums[ENERGY] += stiffness * dual.x[j] ** 2
        if last_h != h or abs(deviation) > NEGLIGIBLE * (abs(x) + abs(h * price)):
            sums[DEVIATION] += stiffness * deviation**2
            for k in range(TRIALS - 1, -1, -1):
                there, h_there = _prox(costs, j, dual.v[j] - LENGTHS[k] * tau * price, tau)
                deviation = there - (x - LENGTHS[k] * h * price)
                if h_there == h and abs(deviation) <= NEGLIGIBLE * (abs(x) + abs(there)):
                    break
                sums[SLOPES + k] += weight * price * deviation
                sums[BENDS + k] += weight * price**2 * (h - h_there)


@lean_kernel
def _move(state: State, dual: Dual, tol: float) -> bool:
    """To where the dual's slope is zero, from the complete sums. At the maximum, the iterate follows."""
    sums, decrement, length = dual.sums, dual.sums[DECREMENT], 1.0
    finished = sums[DEVIATION] <= NEGLIGIBLE**2 * sums[ENERGY]
    low, low_slope, low_bend = 0.0, decrement, -decrement
    for k in range(0 if finished else TRIALS):
        high, slope, bend = (
            LENGTHS[k],
            decrement * (1 - LENGTHS[k]) + sums[SLOPES + k],
            sums[BENDS + k] - decrement,
        )
        if slope < 0:  # with one change of piece in between, one of the two tangents is exact
            length = high - slope / bend
            if not low < length < high or (bend > low_bend and low - low_slope / low_bend < high):
                length = low - low_slope / low_bend
            if not low < length < high:
                length = low + (high - low) * low_slope / (low_slope - slope)
            break
        low, low_slope, low_bend = high, slope, bend
    for i in range(len(dual.y)):
        dual.y[i] += length * dual.dy[i]
    if finished and (BIAS_ALLOWED * tol) ** 2 * sums[PRICES] < sums[BIAS] < dual.last_bias[0] / 4:
        dual.last_bias[0] = sums[BIAS]
        _centre_on(dual.x, dual.y, dual)
        return False
    if finished:
        for j in range(len(dual.x)):
            state.x1[j] = dual.x[j]
        for i in range(len(dual.y)):
            state.y[i], state.dy[i] = dual.y[i], 0.0
    return finished


@lean_kernel
def _begin(state: State, dual: Dual) -> None:
    for j in range(len(dual.x)):
        dual.first_x[j] = state.x1[j]
    for i in range(len(dual.y)):
        dual.first_y[i] = state.y[i] + state.dy[i]
    _centre_on(dual.first_x, dual.first_y, dual)
    dual.last_bias[0] = math.inf


@inlined
def _centre_on(x: Vector, y: Vector, dual: Dual) -> None:
    for j in range(len(x)):
        dual.centre[j] = x[j]
    for i in range(len(y)):
        dual.y[i] = dual.y_k[i] = y[i]
