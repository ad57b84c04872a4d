"""Sizes that the user did not state: each variable's scale, and each row's unit.

Both follow a change of units, and neither takes a far limit or a big-M entry for a size.
"""

import numpy as np

from iplux_core.arrays import ROUNDING, Index, Vector, add_up
from iplux_core.functions.joint import Ball
from iplux_core.functions.terms import Entries, Kind, Terms
from iplux_core.placement.shard import Shard

PLAIN_PASSES, ROBUST_PASSES, LAST_PASSES = 6, 4, 2
OUTLIER = np.log(30)
EMPTY_ROW = 1e-5


def home(objective: Terms, near: Vector, bounds: tuple[Vector, Vector]) -> Vector:
    """Where a cold start begins: at the centre of each variable's squares, or else `near`; within bounds."""
    _, column, weight, center = objective[Kind.SQUARE]
    curvature, pull = (add_up(column, values, len(near)) for values in (weight, weight * center))
    centres = np.divide(pull, curvature, out=near.copy(), where=curvature > 0)
    return np.minimum(np.maximum(centres, bounds[0]), bounds[1])


def curvatures(objective: Terms, size: int) -> Vector:
    """The diagonal of the Hessian of the quadratic costs."""
    diagonal = _squares(objective)
    return add_up(diagonal.column, diagonal.weight, size)


def column_scales(shard: Shard) -> Vector:
    """The stated scales. The others even out the entries of their rows, at a level that the data call for."""
    unknown = np.isnan(shard.scale)
    if not shard.comms.anywhere(unknown.any()):
        return shard.scale
    evening, room = _Evening(shard), _room(shard)
    log_scale = np.log(np.where(unknown, 1.0, shard.scale))
    for _ in range(PLAIN_PASSES):
        log_scale += unknown * evening.change(log_scale, np.inf)
    log_scale += unknown * _levels(shard, evening, log_scale, room)[shard.parts.of_column]
    ceiling = np.where(unknown, np.log(room), np.inf)
    for _ in range(ROBUST_PASSES):
        log_scale = np.minimum(log_scale + unknown * evening.change(log_scale, OUTLIER), ceiling)
    scale = np.exp(log_scale)
    row, column, value, _ = shard.coupling[Kind.LINEAR].take(shard.coupling[Kind.LINEAR].weight != 0)
    rows, entries = len(shard.layout.owner), np.ones(len(row))
    in_row, in_column = shard.row_totals(add_up(row, entries, rows))[row], add_up(column, entries, shard.size)
    free = unknown & (in_column > 0)
    for _ in range(LAST_PASSES):
        squares = (value * scale[column]) ** 2
        shares = squares * in_row / shard.row_totals(add_up(row, squares, rows))[row]
        scale[free] /= np.sqrt(add_up(column, shares, shard.size)[free] / in_column[free])
    return np.where(unknown, np.minimum(scale, room), shard.scale)


def row_units(shard: Shard, x: Vector, reach: Vector, size: Vector) -> Vector:
    """1, brought within reach of a row whose terms at x are very small or large.

    A term counts with its variable's `reach`, the distance from a bound or other landmark. Where all
    sit on theirs, the row is as large as a small share of its least term at the variable's `size`.
    """
    rows, coupling = len(shard.layout.owner), shard.coupling
    row, column, weight, _ = coupling[Kind.LINEAR]
    curved = Terms(coupling.only(set(Kind) - {Kind.LINEAR, Kind.CONSTANT}).entries, coupling.joints)
    moved = add_up(row, abs(weight) * reach[column], rows) + abs(curved.value(x, rows))
    (row, column, weight, power) = _monomials(coupling)
    inverse = add_up(row, 1 / (weight * size[column] ** power), rows)
    inverse[[joint.row for joint in coupling.joints]] += 1
    inverse[coupling[Kind.EXPONENTIAL].row] += 1 / coupling[Kind.EXPONENTIAL].weight
    moved, inverse = shard.row_totals(moved), shard.row_totals(inverse)
    extent = moved + np.divide(0.1, inverse, out=np.full(rows, EMPTY_ROW), where=inverse > 0)
    return np.clip(1.0, 1e-4 * extent, extent)


class _Evening:
    """Least squares on the logarithms of the entries. Each agent's curvatures count as one more row."""

    def __init__(self, shard: Shard) -> None:
        self.shard, self.rows = shard, len(shard.layout.owner)
        squares = _squares(shard.objective)
        agent = np.unique(shard.holder[squares.column], return_inverse=True)[1]
        costs = Entries(self.rows + agent, squares.column, squares.weight, np.full(len(agent), 2.0))
        self.row, self.column, weight, self.power = Entries.join([_monomials(shard.coupling), costs])
        self.log_weight, ones = np.log(weight), np.ones(len(weight))
        in_row = self._by_row(ones)
        self.in_row, self.used = np.maximum(in_row, 1), in_row[: self.rows] > 0
        self.in_column = np.maximum(add_up(self.column, ones, shard.size), 1)

    def row_levels(self, log_scale: Vector) -> Vector:
        return self._by_row(self._terms(log_scale)) / self.in_row

    def change(self, log_scale: Vector, outlier: float) -> Vector:
        terms, level = self._terms(log_scale), self.row_levels(log_scale)
        if outlier < np.inf:
            level += self._by_row((terms - level[self.row]).clip(-outlier, outlier)) / self.in_row
        misfit = (level[self.row] - terms).clip(-outlier, outlier) / self.power
        return add_up(self.column, misfit, len(log_scale)) / self.in_column

    def _terms(self, log_scale: Vector) -> Vector:
        return self.log_weight + self.power * log_scale[self.column]

    def _by_row(self, values: Vector) -> Vector:
        totals = add_up(self.row, values, self.rows + len(self.shard.agents))
        self.shard.row_totals(totals[: self.rows])
        return totals


def _levels(shard: Shard, evening: _Evening, log_scale: Vector, room: Vector) -> Vector:
    """For each part, the median of what its data ask of the scales; if nothing, of what its limits allow."""
    layout, parts = shard.layout, shard.parts
    start = home(shard.objective, shard.near, shard.objective.bounds(shard.size))
    excess, rounding = shard.residual(start)
    counted = shard.counts_row & evening.used
    with np.errstate(all="ignore"):
        by_row = (
            np.log(abs(excess) * (abs(excess) > rounding)) - evening.row_levels(log_scale)[: evening.rows]
        )
        descent = abs(shard.objective.gradient(start)) / curvatures(shard.objective, shard.size)
        by_cost = np.log(np.where(descent < room, descent, np.nan)) - log_scale
        by_room = np.log(room) - log_scale
    met = layout.inequality & (excess < 0)
    stated = np.where(np.isnan(shard.scale), by_cost, 0.0)
    part = np.append(parts.of_row[counted], parts.of_column)
    wishes = np.append(np.where(met, np.nan, by_row)[counted], stated)
    (greatest,) = parts.gather(part, np.where(wishes < np.inf, wishes, -np.inf)[None], 1)
    noise = wishes < greatest[part] + np.log(ROUNDING)
    asked = _medians(shard, part, np.where(noise, np.nan, wishes))
    allowed = _medians(shard, part, np.append(np.where(met, by_row, np.nan)[counted], by_room))
    return np.nan_to_num(np.where(np.isnan(asked), allowed, asked))


def _medians(shard: Shard, part: Index, values: Vector) -> Vector:
    """Each part's lower median of the finite values, by bisection; NaN if it has none."""
    part, values = part[np.isfinite(values)], values[np.isfinite(values)]
    (count,) = shard.parts.sums((part, np.ones(len(part))))
    median = np.zeros(len(count))
    for width in 64 / 2 ** np.arange(10):
        (below,) = shard.parts.sums((part, (values <= median[part]).astype(float)))
        median += np.where(2 * below >= count, -width, width)
    return np.where(count > 0, median, np.nan)


def _room(shard: Shard) -> Vector:
    """How far each variable can move within its sets, or before an exponential of it changes greatly."""
    lower, upper = shard.h.bounds(shard.size)
    room = np.where(lower < upper, upper - lower, np.inf)
    for _, columns, _, ball in shard.h.joints:
        if isinstance(ball, Ball):
            room[columns] = np.minimum(room[columns], 2 * ball.radius)
    for terms in (shard.objective, shard.coupling):
        np.minimum.at(room, terms[Kind.EXPONENTIAL].column, 2 / abs(terms[Kind.EXPONENTIAL].parameter))
    return room


def _squares(terms: Terms) -> Entries:
    products = terms[Kind.PRODUCT]
    return Entries.join([terms[Kind.SQUARE], products.take(products.column == products.parameter)])


def _monomials(terms: Terms) -> Entries:
    """The terms that grow as a power of one variable, with that power as the parameter."""
    by_power = {1.0: [terms[kind] for kind in (Kind.LINEAR, Kind.ABOVE, Kind.BELOW)], 2.0: [_squares(terms)]}
    found = [
        Entries(e.row, e.column, abs(e.weight), np.full(len(e.row), power))
        for power, tables in by_power.items()
        for e in tables
    ]
    entries = Entries.join(found)
    return entries.take(entries.weight > 0)
