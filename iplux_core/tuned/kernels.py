"""One step T of the iteration, and the sums that judge it.

    x⁺ = prox(x - τ Aᵀy)            τ = step / ω
    y⁺ = y + ω S⁻¹ (A (2x⁺ - x) - b)

The state s = (x, y) then moves to s + RELAXATION (T(s) - s); or, k steps after an anchor s₀, to
(k (2 T(s) - s) + s₀) / (k + 1).
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Compact, Index, Mask, Vector
from iplux_core.local.proximal import Costs, Groups, meet_limits, separable_cost, separable_prox, slopes
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.tuned.constants import RELAXATION
from iplux_core.tuned.substitution import Factor, substitute


class Matrix(NamedTuple):
    """Compressed sparse rows."""

    start: Compact
    column: Compact
    value: Vector


class Model(NamedTuple):
    A: Matrix
    At: Matrix
    b: Vector
    """On a ghost row, only this shard's constant, negated."""
    part: Index
    row_part: Index


class State(NamedTuple):
    x: Vector
    x0: Vector
    x1: Vector
    tau: Vector
    price: Vector
    """Aᵀy"""
    v: Vector
    """Room for a passing value of each column."""
    y: Vector
    y0: Vector
    dy: Vector
    reflected_residual: Vector
    """This shard's terms of it."""
    omega: Vector


class Normalisers(NamedTuple):
    """What a check measures each column and row against. Errors within their noise do not count."""

    price: Vector
    price_noise: Vector
    displacement: Vector
    """How far a column has moved from its home, which makes an error in its price one in the cost."""
    tied: Mask
    """Whether a column is part of a limit or a function of several."""
    unit: Vector
    row_noise: Vector


COST, PRIMAL_GAP, DUAL_GAP, MOVEMENT, STATIONARITY, INFEASIBILITY = SUMS = range(6)
"""What a check adds up for each part of the problem; of the last two, it takes the maximum."""


@inlined
def row_times(matrix: Matrix, i: int, x: Vector) -> float:
    total, e, end = 0.0, np.uint64(matrix.start[i]), np.uint64(matrix.start[i + 1])
    while e < end:  # a for loop would be unrolled, which short rows only pay for
        total += matrix.value[e] * x[matrix.column[e]]
        e += np.uint64(1)
    return total


@lean_kernel
def multiply(matrix: Matrix, x: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = row_times(matrix, i, x)


@lean_kernel
def residual(model: Model, x: Vector, out: Vector) -> None:
    for i in range(len(out)):
        out[i] = row_times(model.A, i, x) - model.b[i]


@lean_kernel
def load_rhs(
    by_slot: Vector,
    slot: Index,
    offset: Vector,
    limited: Index,
    limit_columns: Index,
    upper: Vector,
    b: Vector,
) -> None:
    """An inequality's right-hand side is a bound on the variable that carries its limit."""
    for i in range(len(b)):
        b[i] = (by_slot[slot[i]] if slot[i] >= 0 else 0.0) - offset[i]
    for k, i in enumerate(limited):
        upper[limit_columns[k]], b[i] = by_slot[slot[i]], -offset[i]


@lean_kernel
def read_rows(model: Model, state: State, both: Vector) -> None:
    """This shard's terms of the residuals at x⁺, followed by those of their magnitudes."""
    A, rows = model.A, len(model.b)
    for i in range(rows):
        total = size = 0.0
        for e in range(np.uint64(A.start[i]), np.uint64(A.start[i + 1])):
            term = A.value[e] * state.x1[A.column[e]]
            total, size = total + term, size + abs(term)
        both[i], both[rows + i] = total - model.b[i], size


@lean_kernel
def anchor(model: Model, state: State, step: Vector, omega: Vector) -> None:
    """Start a new run of steps from where the last step led."""
    for j in range(len(step)):
        state.x0[j] = state.x[j] = state.x1[j]
        state.tau[j] = step[j] / omega[model.part[j]]
    for i in range(len(state.y)):
        state.y0[i] = state.y[i] = state.y[i] + state.dy[i]
        state.dy[i], state.omega[i] = 0.0, omega[model.row_part[i]]


@lean_kernel
def primal_step(model: Model, costs: Costs, groups: Groups, state: State, k: int, anchored: bool) -> None:
    """Move the state by the last step, then take x⁺. Loops without branches or gathers become vector code."""
    x, x1, y, tau, v, price = state.x, state.x1, state.y, state.tau, state.v, state.price
    if anchored:
        weight = k / (k + 1)
        for i in range(len(y)):
            y[i] = state.y0[i] + weight * (y[i] + 2 * state.dy[i] - state.y0[i])
        for j in range(len(x)):
            x[j] = state.x0[j] + weight * (2 * x1[j] - x[j] - state.x0[j])
    else:
        for i in range(len(y)):
            y[i] += RELAXATION * state.dy[i]
        for j in range(len(x)):
            x[j] += RELAXATION * (x1[j] - x[j])
    multiply(model.At, y, price)
    for j in range(len(x)):
        v[j] = x[j] - tau[j] * price[j]
    separable_prox(costs, v, tau, x1)
    meet_limits(costs, groups, v, tau, x1)


@lean_kernel
def reflect(model: Model, state: State) -> None:
    for j in range(len(state.x)):
        state.v[j] = 2 * state.x1[j] - state.x[j]
    residual(model, state.v, state.reflected_residual)


@lean_kernel
def primal_half(model: Model, costs: Costs, groups: Groups, state: State, k: int, anchored: bool) -> None:
    """All of a step that comes before the messages to the owners."""
    primal_step(model, costs, groups, state, k, anchored)
    reflect(model, state)


@lean_kernel
def dual_step(S: Factor, state: State) -> None:
    dy = state.dy
    for i in range(len(S.inverse_pivot)):
        dy[i] = state.omega[i] * state.reflected_residual[i]
    substitute(S, dy)


@inlined
def beyond(value: float, noise: float) -> float:
    return value - min(max(value, -noise), noise)


@lean_kernel
def measure(
    model: Model,
    costs: Costs,
    normalisers: Normalisers,
    state: State,
    residual: Vector,
    constant: Vector,
    sums: Vector,
) -> None:
    """This shard's terms of the `SUMS`, with a column for each part."""
    for part in range(len(constant)):
        for row in range(len(sums)):
            sums[row, part] = constant[part] if row == COST else 0.0
    cost = gap = movement = worst = 0.0
    for j in range(len(state.x)):
        x, part, tau = state.x1[j], model.part[j], state.tau[j]
        dx, price_change = x - state.x[j], row_times(model.At, j, state.dy)
        if normalisers.tied[j]:
            # The prox gives a subgradient, unless the step was too short to show in floating point.
            error = price_change - dx / tau
            error += math.copysign(1e-16 * x / tau, error)
        else:
            below, above = slopes(costs, j, x)
            price = state.price[j] + price_change
            error = max(below + price, 0.0) + min(above + price, 0.0)
        error = beyond(error, normalisers.price_noise[j])
        cost += separable_cost(costs, j, x)
        gap += normalisers.displacement[j] * error
        movement += dx * (dx / tau - 2 * price_change)
        worst = max(worst, abs(error) / normalisers.price[j])
        if j + 1 == len(state.x) or model.part[j + 1] != part:
            sums[COST, part] += cost
            sums[DUAL_GAP, part] += gap
            sums[MOVEMENT, part] += movement
            sums[STATIONARITY, part] = max(sums[STATIONARITY, part], worst)
            cost = gap = movement = worst = 0.0
    for i in range(len(normalisers.unit)):
        part, error = model.row_part[i], beyond(residual[i], normalisers.row_noise[i])
        sums[PRIMAL_GAP, part] += (state.y[i] + state.dy[i]) * error
        sums[INFEASIBILITY, part] = max(sums[INFEASIBILITY, part], abs(error) / normalisers.unit[i])
    for i in range(len(state.dy)):
        sums[MOVEMENT, model.row_part[i]] += state.dy[i] * state.reflected_residual[i]


@lean_kernel
def add_movement(model: Model, state: State, movement: Vector) -> None:
    """The `MOVEMENT` alone. A (x⁺ - x) is the difference of the two residuals."""
    total = 0.0
    for j in range(len(state.x)):
        total += (state.x1[j] - state.x[j]) ** 2 / state.tau[j]
        if j + 1 == len(state.x) or model.part[j + 1] != model.part[j]:
            movement[model.part[j]], total = movement[model.part[j]] + total, 0.0
    for i in range(len(state.dy)):
        residual = row_times(model.A, i, state.x1) - model.b[i]
        movement[model.row_part[i]] += state.dy[i] * (2 * residual - state.reflected_residual[i])


@lean_kernel
def judge(sums: Vector, omega: Vector, cost_unit: Vector, table: Vector) -> None:
    """From complete sums, each part's cost, squared movement, infeasibility, stationarity and gap.

    Last comes the part of the gap that the rows cause.
    """
    for part in range(len(omega)):
        table[0, part], table[1, part] = sums[COST, part], sums[MOVEMENT, part] / omega[part]
        table[2, part], table[3, part] = sums[INFEASIBILITY, part], sums[STATIONARITY, part]
        unit = cost_unit[part] + abs(sums[COST, part])
        table[4, part] = (abs(sums[PRIMAL_GAP, part]) + abs(sums[DUAL_GAP, part])) / unit
        table[5, part] = abs(sums[PRIMAL_GAP, part]) / unit


@lean_kernel
def run_alone(
    model: Model, S: Factor, costs: Costs, groups: Groups, state: State, k: int, count: int, anchored: bool
) -> None:
    """`count` steps, for a shard that needs neither other shards nor Python in between."""
    for step in range(k, k + count):
        primal_step(model, costs, groups, state, step, anchored)
        reflect(model, state)
        dual_step(S, state)
