"""Judge an iterate at which each agent has its own estimate of the multipliers of its rows."""

import numpy as np

from iplux_core.arrays import NO_LIMIT, Vector, add_up
from iplux_core.errors import InputError
from iplux_core.local.subproblems import Subproblems
from iplux_core.method import Iterate
from iplux_core.problems.solution import Residuals

LEAST_PRICE = 1e-2


def as_iterate(local: Subproblems, x: Vector, multipliers: Vector) -> Iterate:
    by_slot = np.zeros(local.shard.layout.slots)
    by_slot[local.slot] = multipliers
    by_slot[local.slot[local.owned]] = multipliers[local.owned]
    return Iterate(x, by_slot)


def judge(
    local: Subproblems, iteration: int, x: Vector, multipliers: Vector, slope: Vector, parts: Vector
) -> Residuals:
    """`slope` is a subgradient at x of each agent's Lagrangian, with `multipliers`, one for each pair.

    `parts` add up to each row's residual: over its owner's shard if it is sparse, and over all if dense.
    """
    shard, layout, rows = local.shard, local.shard.layout, len(local.shard.layout.owner)
    by_row, residual = add_up(local.row, multipliers * local.owned, rows), add_up(local.row, parts, rows)
    if len(dense := layout.dense):
        sums = shard.comms.sum(np.append(by_row[dense] / len(layout.agents), residual[dense]))
        by_row[dense], residual[dense] = np.split(sums, 2)
    known = shard.owns_slot[:rows] | (layout.owner < 0)
    agreed, counted = np.where(known[local.row], by_row[local.row], multipliers), shard.counts_row
    prices = local.terms.weighted(agreed).gradient(x)
    # Each agent is judged by its own prices, and each row by its own multiplier.
    slopes, prices = (np.sqrt(add_up(shard.holder, part**2, len(layout.agents))) for part in (slope, prices))
    errors = np.append(slopes, abs(multipliers - agreed)) / np.append(prices, abs(agreed)).clip(LEAST_PRICE)
    unit = np.where(
        np.isnan(shard.unit),
        np.maximum(local.unit, 1e-4 * abs(shard.rhs[:rows]).clip(0, NO_LIMIT)),
        shard.unit,
    )
    own = [
        slope @ slope + multipliers @ multipliers + prices @ prices,
        by_row[counted] @ residual[counted],
        x @ slope,
        shard.objective.value(x)[0],
        errors.max(initial=0),
        (shard.excess(residual) / unit)[known].max(initial=0),
    ]
    squares, primal_gap, dual_gap, cost, stationarity, violation = shard.comms.sum(np.array(own), 2).tolist()
    if not squares < 1e100:
        raise InputError(
            f"the iterates diverged by iteration {iteration}. Choose shorter steps, or use method='tuned'"
        )
    gap = (abs(primal_gap) + abs(dual_gap)) / (1 + abs(cost))
    return Residuals(iteration, cost, violation, stationarity, gap)
