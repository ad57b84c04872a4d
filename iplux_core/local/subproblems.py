"""Each agent's terms of the constraints, and the problem that it solves alone in one iteration.

A pair is an agent and a row that it takes part in or owns. θ(x) holds each pair's term, less the
agent's share of the right-hand side, so that a row's pairs add up to its residual. The agents'
problems are independent, and are solved side by side only for speed.
"""

import numpy as np

from iplux_core.arrays import NO_LIMIT, Index, Vector, distinct_pairs
from iplux_core.functions.joint import Ball
from iplux_core.functions.terms import BOUNDS, NO_ENTRIES, Entries, Joint, Kind, Terms
from iplux_core.local.proximal import Costs, Groups, grouped, prox, separable_costs
from iplux_core.numerics.compiled import kernel
from iplux_core.numerics.descent import MOST_STEPS, descend
from iplux_core.placement.shard import Shard
from iplux_core.placement.sizes import row_units

LONGEST_STEP = 1e8


class Subproblems:
    def __init__(self, shard: Shard) -> None:
        self.shard, layout, own = shard, shard.layout, shard.own_slots
        row, column = shard.coupling.places()
        self.agent, self.row, pair = distinct_pairs(
            np.append(shard.holder[column], layout.slot_owner[own]), np.append(row, layout.slot_row[own])
        )
        self.slot = layout.slot(self.row, self.agent)
        self.owned = layout.slot_owner[self.slot] == self.agent
        first = np.unique(self.row, return_index=True)[1]
        self._gives_rhs = self.owned.copy()
        self._gives_rhs[first[np.isin(self.row[first], shard.rhs_ghosts)]] = True
        self.terms = shard.coupling.with_rows(pair[: len(row)])
        self.leftover = np.zeros(shard.size)
        """The slope that the last `minimise` left: rounding, unless its problem was too ill-conditioned."""
        self._constants = self.terms.only([Kind.CONSTANT]).value(self.leftover, len(self.row))
        size = np.nan_to_num(shard.scale, nan=1.0)
        self.unit = row_units(shard, self.leftover, size, size)
        """Of a row that has none stated."""
        self._part = np.searchsorted(shard.agents, shard.holder)
        self._step = np.full(len(shard.agents), LONGEST_STEP)
        self._balls, self._other_joints = _split_sets(shard.h.joints, shard.size)

    def theta(self, x: Vector) -> Vector:
        return self.terms.value(x, len(self.row)) - self._shares()

    def nearest(self, x: Vector) -> Vector:
        """The point of dom h that is nearest to x."""
        bounds = separable_costs(self.shard.h.only(BOUNDS), len(x))
        rough = [joint for joint in self._other_joints if not joint.function.smooth]
        # A user's function shows its domain only through a prox with a very short step.
        return _prox_of_sum(bounds, self._balls, rough, x, np.full(len(x), 1e-12 if rough else 1.0))

    def minimise(
        self,
        start: Vector,
        weights: Vector,
        *,
        with_f: bool = True,
        linear: Vector | float = 0.0,
        proximity: Vector | float = 0.0,
        penalty: Vector | None = None,
    ) -> Vector:
        """argmin [f(x)] + h(x) + weightsᵀθ(x) + linearᵀx + proximity |x|² / 2 + Σ penalty θ(x)² / 2

        Only affine pairs may have a penalty or a negative weight.
        """
        shard, penalised = self.shard, NO_ENTRIES
        if penalty is not None:
            weights = weights + penalty * (self._constants - self._shares())
            penalised = self.terms[Kind.LINEAR].take(penalty[self.terms[Kind.LINEAR].row] > 0)
            penalised = penalised._replace(weight=penalised.weight * np.sqrt(penalty[penalised.row]))
        weighted = self.terms.weighted(weights)
        terms = Terms.sum([shard.objective if with_f else shard.h, weighted])
        costs = separable_costs(terms, shard.size)
        costs = costs._replace(linear=costs.linear + linear, curvature=costs.curvature + proximity)
        products, pairs = terms[Kind.PRODUCT], len(self.row)
        others = Terms(
            terms.only([Kind.EXPONENTIAL]).entries, tuple(j for j in terms.joints if j.function.smooth)
        )
        rough = [j for j in (*self._other_joints, *weighted.joints) if j.weight > 0 and not j.function.smooth]
        if not (others.entries or others.joints or rough):
            x, self.leftover = _descend_quadratic(
                costs, self._balls, products, penalised, pairs, start, self._part, len(self._step)
            )
            return x

        def gradient(x: Vector) -> Vector:
            return _quadratic_slope(products, penalised, pairs, x) + others.gradient(x)

        def shrink(v: Vector, step: Vector) -> Vector:
            # Dykstra's alternation is quick only where the proximity is part of the step.
            damping = 1 + step * proximity
            plain = costs._replace(linear=np.zeros(len(v)), curvature=costs.curvature - proximity)
            return _prox_of_sum(
                plain, self._balls, rough, (v - step * costs.linear) / damping, step / damping
            )

        x = descend(gradient, shrink, start, self._part, self._step)
        step = self._step[self._part]
        self.leftover = (x - shrink(x - step * gradient(x), step)) / step
        return x

    def _shares(self) -> Vector:
        return np.minimum(self.shard.rhs[self.slot], NO_LIMIT) * self._gives_rhs


@kernel
def _quadratic_slope(products: Entries, F: Entries, rows: int, x: Vector) -> Vector:
    """The gradient of the products plus |Fx|² / 2."""
    slope, Fx = np.zeros(len(x)), np.zeros(rows)
    _, column, weight, other = products
    for k in range(len(column)):
        slope[column[k]] += weight[k] * x[int(other[k])]
    row, column, weight, _ = F
    for k in range(len(row)):
        Fx[row[k]] += weight[k] * x[column[k]]
    for k in range(len(row)):
        slope[column[k]] += weight[k] * Fx[row[k]]
    return slope


@kernel
def _descend_quadratic(
    costs: Costs,
    balls: Groups,
    products: Entries,
    F: Entries,
    rows: int,
    start: Vector,
    part: Index,
    parts: int,
) -> tuple[Vector, Vector]:
    """`descend` for a quadratic, whose absolute row sums give safe steps. Returns the slope left, too."""
    row_sums = _quadratic_slope(
        Entries(products.row, products.column, np.abs(products.weight), products.parameter),
        Entries(F.row, F.column, np.abs(F.weight), F.parameter),
        rows,
        np.ones(len(start)),
    )
    step, age = 1 / np.maximum(row_sums, 1 / LONGEST_STEP), np.zeros(parts)
    x = start.copy()
    y = start.copy()
    new = start.copy()
    leftover = np.zeros(len(start))
    for _ in range(MOST_STEPS):
        v = y - step * _quadratic_slope(products, F, rows, y)
        prox(costs, balls, v, step, new)
        unsettled, uphill = np.zeros(parts), np.zeros(parts)
        for j in range(len(x)):
            leftover[j] = (y[j] - new[j]) / step[j]
            unsettled[part[j]] += (y[j] - new[j]) ** 2 - 1e-27 * (new[j] ** 2 + v[j] ** 2)
            uphill[part[j]] += leftover[j] * (new[j] - x[j])
        if not unsettled.max() > 1e-40:
            break
        for i in range(parts):
            age[i] = 0 if uphill[i] > 0 else age[i] + 1
        for j in range(len(x)):
            y[j] = new[j] + max(age[part[j]] - 1, 0) / (age[part[j]] + 2) * (new[j] - x[j])
            x[j] = new[j]
    return new, leftover


def _split_sets(joints: tuple[Joint, ...], size: int) -> tuple[Groups, list[Joint]]:
    """The balls that do not overlap, which the compiled prox takes, and all other joint functions."""
    group, shape = np.full(size, -1), np.zeros((size, 5))
    levels: list[float] = []
    others = []
    for joint in joints:
        if isinstance(joint.function, Ball) and (group[joint.columns] < 0).all():
            group[joint.columns], shape[joint.columns, 0], shape[joint.columns, 1] = (
                len(levels),
                2,
                joint.function.center,
            )
            levels.append(joint.function.radius**2)
        else:
            others.append(joint)
    members = np.flatnonzero(group >= 0)
    return grouped(group[members], np.array(levels), members, shape[members]), others


def _prox_of_sum(costs: Costs, balls: Groups, joints: list[Joint], v: Vector, step: Vector) -> Vector:
    """Dykstra's alternation, which ends at once where there is only the compiled prox."""
    x, held = np.empty(len(v)), np.zeros(len(v))
    corrections = [np.zeros(len(joint.columns)) for joint in joints]
    for _ in range(1000):
        prox(costs, balls, v - held, step, x)
        change = 0.0
        for (_, columns, weight, function), correction in zip(joints, corrections, strict=True):
            move = x[columns] - function.prox(x[columns] + correction, weight * step[columns[0]])
            x[columns] -= move
            correction += move
            held[columns] += move
            change = max(change, abs(move).max())
        if change <= 1e-11 * abs(x).max(initial=1):
            break
    return np.clip(x, costs.lower, costs.upper) if joints else x
