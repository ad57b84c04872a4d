"""What the rivals assume of a problem. Each function says what is wrong, or returns None."""

from collections.abc import Callable

import numpy as np

from iplux_core.arrays import Index, add_up
from iplux_core.functions.quadratic import square_root
from iplux_core.functions.terms import Kind, Terms
from iplux_core.numerics.graph import components
from iplux_core.placement.shard import Shard

Assumption = Callable[[Shard], str | None]


def connected_graph(shard: Shard) -> str | None:
    names = shard.layout.agents
    if (component := components(shard.layout.edges, len(names))).any():
        return f"a connected graph, but no path joins agents {names[0]!r} and {names[component.argmax()]!r}"
    return None


def bounded_sets(shard: Shard) -> str | None:
    lower, upper = shard.h.bounds(shard.size)
    free = ~np.isfinite(upper - lower)
    for joint in shard.h.joints:
        free[joint.columns] &= not joint.function.indicator
    return _blame(
        shard, np.flatnonzero(free), "a box or ball around every variable", "a variable without one"
    )


def smooth_costs(shard: Shard) -> str | None:
    return _blame(shard, _rough(shard.h), "smooth costs", "a nonsmooth cost")


def smooth_constraints(shard: Shard) -> str | None:
    return _blame(shard, _rough(shard.coupling), "smooth constraints", "a nonsmooth term in one")


def strictly_convex_costs(shard: Shard) -> str | None:
    terms = shard.objective
    curved = np.concatenate([terms[Kind.SQUARE].column, terms[Kind.EXPONENTIAL].column])
    flat = add_up(curved, np.ones(len(curved)), shard.size) == 0
    products = terms[Kind.PRODUCT]
    products = products.take(flat[products.column] & flat[products.partner])
    if len(products.row):
        # The square root names one of its rows after each column, unless the matrix is singular.
        flat[square_root(products).partner] = False
    return _blame(shard, np.flatnonzero(flat), "strictly convex costs", "a cost that does not show it")


def only_equalities(shard: Shard) -> str | None:
    return _only(shard, "equalities", inequality=False)


def only_inequalities(shard: Shard) -> str | None:
    return _only(shard, "inequalities", inequality=True)


def _only(shard: Shard, kind: str, *, inequality: bool) -> str | None:
    for block, rows in shard.statement.rows.items():
        if block.size and rows.inequality != inequality:
            return f"all constraints to be {kind}, but constraint {block.name!r} is not"
    return None


def _rough(terms: Terms) -> Index:
    """The columns of kinks, and of the user's functions that have no gradient."""
    own = [j.columns for j in terms.joints if not (j.function.smooth or j.function.indicator)]
    return np.concatenate([terms[Kind.ABOVE].column, terms[Kind.BELOW].column, *own])


def _blame(shard: Shard, columns: Index, need: str, fault: str) -> str | None:
    if not len(columns):
        return None
    return f"{need}, but agent {shard.layout.agents[shard.holder[columns.min()]]!r} has {fault}"
