"""Units in which Algorithm 1 is quick, for a problem of sparse equalities whose variables have stated scales.

With variable j measured in proximity_j^-½ and row i multiplied by gain_i^½, Theorem 1 holds for α = γλ² = ½.
"""

from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Vector, add_up
from iplux_core.functions.terms import Kind
from iplux_core.paper import theorem
from iplux_core.placement.shard import Shard

PASSES = 10
BALANCE = 0.5
"""Of prices against variables, as a share of the typical cost."""


class Units(NamedTuple):
    proximity: Vector
    """α + γλ² for each variable, in its own unit."""
    gain: Vector
    """The factor on γ for each row."""


def find_units(shard: Shard, gamma: float) -> Units | None:
    """Even out the sums of |B^s| by rows and by columns. Only a count and the typical cost are global."""
    layout, (row, column, value, _) = shard.layout, shard.coupling[Kind.LINEAR]
    bend = theorem.bends(shard)
    unfit = np.isnan(shard.scale).any() or not np.isfinite(bend).all()
    if not len(layout.owner) or layout.inequality.any() or len(layout.dense) or shard.comms.anywhere(unfit):
        return None
    curved, variables = shard.comms.total((bend > 0).sum(), shard.size)
    if curved > variables / 2:  # as in MPC, where the stated units are several times quicker
        return None
    size, entries = shard.scale.copy(), abs(value)

    def row_factors() -> Vector:
        sums = shard.row_totals(add_up(row, entries * size[column], len(layout.owner)))
        return 1 / np.where(sums > 0, sums, 1)

    for _ in range(PASSES):
        sums = add_up(column, entries * row_factors()[row], shard.size) * size
        size /= np.sqrt(np.where(sums > 0, sums, 1))
    costs = (abs(shard.f.gradient(np.zeros(shard.size))) + bend * size) * size
    logarithms, count = shard.comms.total(np.log(costs[costs > 0]).sum(), (costs > 0).sum())
    cost, factors = BALANCE * np.exp(logarithms / max(count, 1)), row_factors()
    # Rows of sum 1 make the column sums a bound on the squared norm.
    coupling = gamma * cost * add_up(column, entries * factors[row], shard.size) / size
    least = np.maximum(bend, coupling)
    return Units(2 * np.where(least > 0, least, cost / size**2), cost * factors**2)
