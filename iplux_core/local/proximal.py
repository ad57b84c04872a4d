"""The compiled proximal step: separable costs, under limits that tie a few entries together.

    minimise  Σ_j φ_j(x_j) + (x_j - v_j)² / (2 τ_j)   subject to   Σ_{j in group} ψ_j(x_j) ≤ level

φ_j is a quadratic plus a convex piecewise-linear function on an interval. For a given multiplier μ
of its group each x_j has a closed form, so a group needs only a root in μ.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Vector, add_up
from iplux_core.functions.terms import Entries, Kind, Terms
from iplux_core.numerics.compiled import counting_sort, inlined, kernel, lean_kernel


class Kinks(NamedTuple):
    """Σ left max(0, at - x) + right max(0, x - at), with each column's kinks in rising order."""

    start: Index
    at: Vector
    left: Vector
    right: Vector
    slope_before: Vector
    slope_after: Vector
    flat_from: Vector
    flat_to: Vector
    """For each column, the interval in which its kinks add nothing."""


class Costs(NamedTuple):
    """φ_j(x) = linear x + curvature x² / 2 + kinks, for lower ≤ x ≤ upper."""

    linear: Vector
    curvature: Vector
    lower: Vector
    upper: Vector
    kinks: Kinks


class Groups(NamedTuple):
    """ψ(x) = curvature (x - center)² / 2 + slope x + height exp(rate x), for each member of each group.

    A member with a height has no other term in ψ, and no φ.
    """

    start: Index
    level: Vector
    multiplier: Vector
    column: Index
    curvature: Vector
    center: Vector
    slope: Vector
    height: Vector
    rate: Vector


NO_GROUPS = Groups(np.zeros(1, np.intp), np.zeros(0), np.zeros(0), np.zeros(0, np.intp), *np.zeros((5, 0)))


def separable_costs(terms: Terms, size: int) -> Costs:
    """The linear, square, hinge and bound entries of `terms`, less what is constant."""
    linear, squares, below, above = (
        terms[kind] for kind in (Kind.LINEAR, Kind.SQUARE, Kind.BELOW, Kind.ABOVE)
    )
    pull = squares.weight * squares.parameter
    kinks = Entries.join([below._replace(weight=-below.weight), above]) if len(below.row) else above
    return Costs(
        add_up(linear.column, linear.weight, size) - add_up(squares.column, pull, size),
        add_up(squares.column, squares.weight, size),
        *terms.bounds(size),
        _sorted_kinks(kinks, *counting_sort(kinks.column, size)),
    )


def grouped(group: Index, level: Vector, column: Index, shape: Vector) -> Groups:
    """Groups from each member's group, column, and row of (curvature, center, slope, height, rate)."""
    order = np.argsort(group, kind="stable")
    start = np.searchsorted(group[order], np.arange(len(level) + 1))
    return Groups(start, level, np.zeros(len(level)), column[order], *shape[order].T.copy())


@kernel
def _sorted_kinks(hinges: Entries, order: Index, start: Index) -> Kinks:
    """From hinges whose weight is negative if they rise to the left, and their order by column."""
    _, _, weight, place = hinges
    count, columns = len(order), len(start) - 1
    at = np.zeros(count)
    left = np.zeros(count)
    right = np.zeros(count)
    before = np.zeros(count)
    after = np.zeros(count)
    flat_from, flat_to = np.zeros(columns), np.zeros(columns)
    for j in range(columns):
        first, last = start[j], start[j + 1]
        for k in range(first + 1, last):  # an insertion sort, since a column has few kinks
            while k > first and place[order[k]] < place[order[k - 1]]:
                order[k], order[k - 1], k = order[k - 1], order[k], k - 1
        # Each side's slopes are summed apart, so that a flat piece between steep ones is exactly flat.
        rising, flat_to[j] = 0.0, math.inf
        for k in range(first, last):
            at[k] = place[order[k]]
            left[k] = max(-weight[order[k]], 0.0)
            right[k] = max(weight[order[k]], 0.0)
            before[k], after[k], rising = rising, rising + right[k], rising + right[k]
            flat_to[j] = min(flat_to[j], at[k] if right[k] else math.inf)
        falling, flat_from[j] = 0.0, -math.inf
        for k in range(last - 1, first - 1, -1):
            after[k] = after[k] - falling
            before[k] = before[k] - (falling + left[k])
            falling = falling + left[k]
            flat_from[j] = max(flat_from[j], at[k] if left[k] else -math.inf)
    return Kinks(start, at, left, right, before, after, flat_from, flat_to)


@lean_kernel
def prox(costs: Costs, groups: Groups, v: Vector, tau: Vector, x: Vector) -> None:
    separable_prox(costs, v, tau, x)
    meet_limits(costs, groups, v, tau, x)


@lean_kernel
def separable_prox(costs: Costs, v: Vector, tau: Vector, x: Vector) -> None:
    linear, curvature, lower, upper, kinks = costs
    for j in range(len(x)):
        x[j] = (v[j] - tau[j] * linear[j]) / (1 + tau[j] * curvature[j])
    if len(kinks.at):
        for j in range(len(x)):
            if (x[j] < kinks.flat_from[j]) | (x[j] > kinks.flat_to[j]):
                x[j] = _past_kinks(kinks, j, x[j], tau[j] / (1 + tau[j] * curvature[j]))[0]
    for j in range(len(x)):
        x[j] = min(max(x[j], lower[j]), upper[j])


@lean_kernel
def _past_kinks(kinks: Kinks, j: int, z: float, step: float) -> tuple[float, bool]:
    """The prox of column j's kinks, and whether it lies off them."""
    first, last = kinks.start[j], kinks.start[j + 1]
    if first == last:
        return z, True
    x = z - step * kinks.slope_before[first]
    for k in range(first, last):
        if x <= kinks.at[k]:
            break
        x = z - step * kinks.slope_after[k]
        if x <= kinks.at[k]:
            return kinks.at[k], False
    return x, True


@lean_kernel
def meet_limits(costs: Costs, groups: Groups, v: Vector, tau: Vector, x: Vector) -> None:
    """Safeguarded Newton steps on each group's excess Σ ψ_j(x_j(μ)) - level, which falls with μ."""
    linear, curvature, lower, upper, kinks = costs
    first, level, multiplier, column, bend, center, slope, height, rate = groups
    for g in range(len(level)):
        mu, low, high, last_excess, leap = multiplier[g], -1.0, math.inf, math.inf, 2.0
        for _ in range(200):
            excess, size, fall = -level[g], abs(level[g]), 0.0
            for m in range(first[g], first[g + 1]):
                j = column[m]
                if height[m] > 0:
                    x[j] = _past_exponential(v[j], tau[j] * mu * height[m], rate[m])
                    psi = height[m] * math.exp(min(rate[m] * x[j], 300.0))
                    fall += (rate[m] * psi) ** 2 / (1 / tau[j] + mu * rate[m] ** 2 * psi)
                else:
                    step = tau[j] / (1 + tau[j] * (curvature[j] + mu * bend[m]))
                    z = step * (v[j] / tau[j] - linear[j] + mu * (bend[m] * center[m] - slope[m]))
                    z, free = _past_kinks(kinks, j, z, step)
                    x[j] = min(max(z, lower[j]), upper[j])
                    psi = bend[m] * (x[j] - center[m]) ** 2 / 2 + slope[m] * x[j]
                    if free and x[j] == z:
                        fall += step * (bend[m] * (z - center[m]) + slope[m]) ** 2
                excess += psi
                size += abs(psi)
            if abs(excess) <= 1e-14 * size or (excess < 0 and mu == 0):
                break
            if excess > 0:
                low = mu
            else:
                high = mu
            guess = max(mu + excess / fall, 0.0)
            if excess > 0.2 * last_excess > 0:  # far below the root, where Newton only creeps
                leap = min(leap**2, 1e30)
                guess = max(guess, mu * leap)
            if not low < guess < high:
                guess = 4 * mu + 1e-3 if high == math.inf else math.sqrt(max(low, 1e-4 * high) * high)
            last_excess = excess
            if abs(guess - mu) <= 1e-15 * mu:
                break
            mu = guess
        multiplier[g] = mu
        last = first[g + 1] - 1
        if slope[last] < 0 and mu > 0:  # an epigraph's t, in which rounding of a far v would linger
            x[column[last]] += excess


@kernel
def _past_exponential(v: float, weight: float, rate: float) -> float:
    """The prox of weight · exp(rate x). With w = rate (v - x), it solves w + log w = target."""
    if weight == 0:
        return v
    offset = math.log(weight * rate**2)
    target = offset + rate * v
    if target < -30:
        return v - math.exp(target) / rate
    w = target - math.log(target) if target > 1 else math.exp(target) / (1 + math.exp(target))
    for _ in range(6):
        w *= (1 + target - math.log(w)) / (1 + w)
    return v - w / rate if w < 1 else (math.log(w) - offset) / rate


@inlined
def separable_cost(costs: Costs, j: int, x: float) -> float:
    kinks, cost = costs.kinks, (costs.linear[j] + costs.curvature[j] * x / 2) * x
    if len(kinks.at) and not kinks.flat_from[j] <= x <= kinks.flat_to[j]:
        for k in range(kinks.start[j], kinks.start[j + 1]):
            cost += max(kinks.left[k] * (kinks.at[k] - x), kinks.right[k] * (x - kinks.at[k]))
    return cost


@inlined
def slopes(costs: Costs, j: int, x: float) -> tuple[float, float]:
    """φ_j's slope just below x and just above it. Beyond a bound it is infinite."""
    kinks, below, above = costs.kinks, 0.0, 0.0
    last = 0 if kinks.flat_from[j] < x < kinks.flat_to[j] else kinks.start[j + 1]
    for k in range(kinks.start[j], last):
        below += kinks.right[k] if x > kinks.at[k] else -kinks.left[k]
        above += kinks.right[k] if x >= kinks.at[k] else -kinks.left[k]
    smooth = costs.linear[j] + costs.curvature[j] * x
    return (
        smooth + below if x > costs.lower[j] else -math.inf,
        smooth + above if x < costs.upper[j] else math.inf,
    )


@inlined
def distance_to_a_corner(costs: Costs, j: int, x: float) -> float:
    distance = min(x - costs.lower[j], costs.upper[j] - x)
    for k in range(costs.kinks.start[j], costs.kinks.start[j + 1]):
        distance = min(distance, abs(x - costs.kinks.at[k]))
    return distance
