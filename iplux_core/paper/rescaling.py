"""An equal problem on which Algorithm 1 is quick, where all constraints are sparse equalities.

Variable j is measured in units of d_j. Owner i multiplies its rows A_i by S_i^-½, where
S_i ≻ A_i diag(n_j d_j²) A_iᵀ and n_j counts the owners whose rows touch j. Each owner then adds at most
1 / n_j to (B^s)ᵀB^s on its variables, so |B^s| ≤ 1.

The agents keep x and ṽ in the stated units. All that changes is that α + γλ² is divided by d_j², and that
an owner multiplies its residuals by S_i⁻¹.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from iplux_core.arrays import Index, Mask, Vector, add_up, distinct_pairs, largest
from iplux_core.functions.terms import Kind
from iplux_core.paper import theorem
from iplux_core.placement.shard import Shard
from iplux_core.placement.sizes import column_scales, curvatures, home

CURVATURE = 0.25
"""The most that a cost bends in the new units."""
PASSES = 10
RIDGE = 1e-8
"""The share of its diagonal that S gains, since an owner's rows may depend on each other."""


def squared_units(shard: Shard) -> Vector:
    """d². Only the typical cost is global, and the level of scales that are not stated."""
    size = column_scales(shard)
    bend = theorem.bends(shard, size) + curvatures(shard.h, shard.size)
    start = home(shard.objective, np.zeros(shard.size), shard.h.bounds(shard.size))
    costs = (abs(shard.objective.gradient(start)) + bend * size) * size
    logarithms, count = shard.comms.total(np.log(costs[costs > 0]).sum(), (costs > 0).sum())
    size = _restrained(shard, size, (bend == 0) & (owner_counts(shard) > 1))
    stiffness = np.maximum(bend / CURVATURE, np.exp(logarithms / max(count, 1)) / size**2)
    # The prox of a joint function takes one step for all its variables.
    tied = np.concatenate([shard.holder[:0], *(joint.columns for joint in shard.h.joints)])
    holder = shard.holder[tied]
    stiffness[tied] = largest(holder, stiffness[tied], len(shard.layout.agents))[holder]
    return 1 / stiffness


def _restrained(shard: Shard, size: Vector, chosen: Mask) -> Vector:
    """Shrink chosen sizes until their shares of their rows add up to 1.

    A large flat variable that several owners share would otherwise slow the prices of all its rows.
    """
    (row, column, value, _), rows = shard.coupling[Kind.LINEAR], len(shard.layout.owner)
    for _ in range(PASSES):
        terms = abs(value) * size[column]
        totals = shard.row_totals(add_up(row, terms, rows))
        shares = add_up(column, terms / np.where(totals > 0, totals, 1)[row], shard.size)
        size = size / np.sqrt(np.where(chosen, np.maximum(shares, 1), 1))
    return size


def owner_counts(shard: Shard) -> Vector:
    """n"""
    row, column, value, _ = shard.coupling[Kind.LINEAR]
    column = distinct_pairs(column[value != 0], shard.layout.owner[row[value != 0]])[0]
    return add_up(column, np.ones(len(column)), shard.size)


def gram(A: sp.csr_array, weights: Vector) -> Vector:
    """A diag(weights) Aᵀ as rows, columns and values. Their number does not depend on the weights."""
    row, column = (abs(A) @ abs(A).T + sp.eye_array(A.shape[0])).nonzero()
    return np.concatenate([row, column, (A @ sp.diags_array(weights) @ A.T).tocsr()[row, column]])


def inverse(grams: list[tuple[Index, Vector]], size: int) -> Callable[[Vector], Vector]:
    """Multiplication by S⁻¹, from each member's places among the owner's rows and its `gram`."""
    S = sp.csc_array((size, size))
    for places, entries in grams:
        row, column, value = entries.reshape(3, -1)
        S += sp.csc_array((value, (places[row.astype(int)], places[column.astype(int)])), shape=S.shape)
    S += sp.diags_array(np.where(S.diagonal() > 0, RIDGE * S.diagonal(), 1))
    return splu(S.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
