"""The constants of Theorem 1, bounded from above: it asks for λ ≥ |B^s| and α ≥ L_f + L²."""

import numpy as np

from iplux_core.arrays import Index, Vector, add_up, distinct_pairs, largest
from iplux_core.functions.joint import Ball
from iplux_core.functions.terms import NO_ENTRIES, Entries, Kind, Terms
from iplux_core.local.subproblems import Subproblems
from iplux_core.placement.shard import Shard


def sparse_norm(shard: Shard) -> float:
    """A bound on |B^s|₂: the square root of the largest row sum of |B^s|ᵀ|B^s|."""
    layout, linear = shard.layout, shard.coupling[Kind.LINEAR]
    row, column, value, _ = linear.take((~layout.inequality & (layout.owner >= 0))[linear.row])
    row_sums = shard.row_totals(add_up(row, abs(value), len(layout.owner)))
    return shard.comms.maximum(add_up(column, abs(value) * row_sums[row], 1).max())[0] ** 0.5


def smoothness(shard: Shard) -> float:
    """L_f"""
    return shard.comms.maximum(bends(shard, np.ones(shard.size)).max(initial=0))[0]


def bends(shard: Shard, size: Vector) -> Vector:
    """A diagonal above the Hessian of f, by Gershgorin's theorem for variables in units of `size`."""
    products = shard.f[Kind.PRODUCT]
    products = products._replace(weight=products.weight * size[products.partner] / size[products.column])
    f = Terms({**shard.f.entries, Kind.PRODUCT: products}, shard.f.joints)
    _, column, bend, _ = _curvature(f, _Domain(shard))
    return add_up(column, bend, shard.size)


def squared_lipschitz(local: Subproblems) -> float:
    """L² of Proposition 1(c), or 0 without inequalities."""
    shard, layout = local.shard, local.shard.layout
    if not layout.inequality.any():
        return 0.0
    chosen = layout.inequality[local.row]
    squares, agent, owner = _slopes(local)[chosen] ** 2, local.agent[chosen], layout.owner[local.row[chosen]]
    agent, owner, which = distinct_pairs(agent, owner + 1)
    squares = add_up(which, squares, len(agent))
    sparse = owner > 0
    agents = len(layout.agents)
    members = shard.comms.sum(add_up(owner[sparse] - 1, np.ones(sparse.sum()), agents))
    crowd, dense_square, sparse_square = shard.comms.maximum(
        add_up(agent[sparse], members[owner[sparse] - 1], agents).max(),
        squares[~sparse].max(initial=0),
        squares[sparse].max(initial=0),
    )
    return crowd * sparse_square + 1 + dense_square


class _Domain:
    """dom h lies within a product of pieces, each an interval or a ball, with a center and a radius."""

    def __init__(self, shard: Shard) -> None:
        self.lower, self.upper = shard.h.bounds(shard.size)
        self.piece, self.radius = np.arange(shard.size), (self.upper - self.lower) / 2
        bounded = np.isfinite(self.radius)
        self.center = np.where(bounded, self.lower, 0) + np.where(bounded, self.radius, 0)
        for _, columns, _, ball in shard.h.joints:
            if isinstance(ball, Ball):
                self.lower[columns] = np.maximum(self.lower[columns], ball.center - ball.radius)
                self.upper[columns] = np.minimum(self.upper[columns], ball.center + ball.radius)
                if (self.piece[columns] == columns).all():
                    self.piece[columns] = columns[0]
                    self.radius[columns] = ball.radius
                    self.center[columns] = ball.center


def _curvature(terms: Terms, domain: _Domain) -> Entries:
    """Entries that add up, for each row and column, to a bound on the Hessian's absolute row sum."""
    row, column, weight, rate = terms[Kind.EXPONENTIAL]
    steepest = np.maximum(rate * domain.lower[column], rate * domain.upper[column])
    parts = [
        Entries(row, column, weight * rate**2 * np.exp(steepest), rate),
        terms[Kind.SQUARE],
        terms[Kind.PRODUCT],
    ]
    for joint in terms.joints:
        bend = np.full(len(joint.columns), joint.weight * joint.function.lipschitz())
        parts.append(Entries(np.full(len(bend), joint.row), joint.columns, bend, bend))
    joined = Entries.join(parts)
    return joined._replace(weight=abs(joined.weight))


def _slopes(local: Subproblems) -> Vector:
    """A Lipschitz constant of each pair's term: its slope at the center, and what bends and kinks can add."""
    terms = local.terms
    domain = _Domain(local.shard)
    pairs = len(local.row)

    def by_column(*parts: Entries) -> tuple[Index, Index, Vector]:
        joined = Entries.join([NO_ENTRIES, *parts])
        pair, column, place = distinct_pairs(joined.row, joined.column)
        return pair, column, add_up(place, joined.weight, len(pair))

    def norms(pair: Index, _: Index, values: Vector) -> Vector:
        return np.sqrt(add_up(pair, values**2, pairs))

    pair, column, bend = by_column(_curvature(terms, domain))
    bent, _, place = distinct_pairs(pair, domain.piece[column])
    reach = norms(bent, bent, largest(place, domain.radius[column], len(bent)))
    kinks = norms(*by_column(terms[Kind.ABOVE], terms[Kind.BELOW]))
    return norms(*by_column(terms.slopes(domain.center))) + kinks + largest(pair, bend, pairs) * reach
