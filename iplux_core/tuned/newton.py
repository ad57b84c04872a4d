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
from iplux_core.tuned.kernels import Model, row_times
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
    y_k: Vector
    y: Vector
    gradient: Vector
    """This shard's terms of it."""
    dy: Vector
    sums: Vector
    last_bias: Vector


class Newton:
    """`omega` is each part's typical cost."""

    def __init__(self, engine: Engine, omega: Vector) -> None:
        lifted, size, rows = engine.lifted, len(engine.step), len(engine.b)
        self.engine, self.dual = engine, Dual(*map(np.zeros, [size] * 7 + [rows] * 6 + [SUMS, 1]))
        self.dual.weight[:], self.dual.row_weight[:] = 1 / omega[lifted.part], 1 / omega[lifted.row_part]
        self.dual.usual[:] = lifted.scale**2 * self.dual.weight
        self._workspace: Workspace | None = None
        self._parts = np.empty(len(engine.preconditioner.gram.others))
        self.stale = True
        """Whether the costs or the matrix have changed."""

    def long_step(self, most: int, tol: float) -> tuple[int, bool]:
        """The Newton steps taken, and whether they finished. Only then does the iterate move."""
        engine, dual, preconditioner = self.engine, self.dual, self.engine.preconditioner
        model, costs, state = engine.model, engine.costs, engine.state
        if self.stale:
            _prepare(model, costs, dual)
            self.stale = False
        self._before = state.x1.copy(), engine.y1
        dual.centre[:] = state.x1
        dual.y[:] = dual.y_k[:] = self._before[1]
        dual.last_bias[0] = math.inf
        if engine.alone:
            self._workspace = self._workspace or preconditioner.factorisation.workspace()
            steps, finished = _run_alone(
                model, costs, dual, preconditioner.gram, self._parts, self._workspace, most, tol
            )
            preconditioner.count_newton_steps(steps, SUMS)
        else:
            steps, finished = 0, False
            while steps < most and not finished:
                _linearise(model, costs, dual)
                dual.dy[:] = preconditioner.factor(dual.h, dual.pull).solve(dual.gradient.copy())
                _try_lengths(model, costs, dual)
                engine.comms.sum(dual.sums)
                steps, finished, engine.steps = steps + 1, _move(dual, tol), engine.steps + 1
        if finished:
            engine.place(dual.x, dual.y)
        return steps, finished

    def undo(self) -> None:
        self.engine.place(*self._before)


@lean_kernel
def _prepare(model: Model, costs: Costs, dual: Dual) -> None:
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
def _move(dual: Dual, tol: float) -> bool:
    """To where the dual's slope is zero, from the complete sums. Says whether that is the maximum."""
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
        _recentre(dual.x, dual.y, dual)
        return False
    return finished


@lean_kernel
def _recentre(x: Vector, y: Vector, dual: Dual) -> None:
    for j in range(len(x)):
        dual.centre[j] = x[j]
    for i in range(len(y)):
        dual.y[i] = dual.y_k[i] = y[i]


@lean_kernel
def _run_alone(
    model: Model,
    costs: Costs,
    dual: Dual,
    gram: Gram,
    parts: Vector,
    workspace: Workspace,
    most: int,
    tol: float,
) -> tuple[int, bool]:
    """For a shard that needs no other. It keeps its factors while h stays."""
    for step in range(most):
        if _linearise(model, costs, dual):
            form(gram, dual.h, parts)
            for i in range(len(dual.y)):
                parts[gram.start[i]] += dual.pull[i]
            factorise(workspace, parts)
        substitute(workspace.factor, dual.dy)
        _try_lengths(model, costs, dual)
        if _move(dual, tol):
            return step + 1, True
    return most, False
