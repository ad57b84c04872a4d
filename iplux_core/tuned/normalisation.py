"""What each variable and row is measured against. Sizes are read from the iterate, agent by agent.

A variable's reach is its distance from the nearest landmark: a bound, a kink, the least of its own
cost, or `near`. Units scale it and offsets leave it alone. An agent's level is its largest reach, in
scales. That shrinks the sizes behind its tolerances, and nobody's large numbers can widen them.
A holding is one agent's share of one part of the problem.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import ROUNDING, Index, Mask, Vector, add_up, distinct_pairs
from iplux_core.local.proximal import Costs, distance_to_a_corner
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.placement.sizes import row_units
from iplux_core.tuned import kernels
from iplux_core.tuned.constants import (
    CHEAPEST,
    COSTLESS,
    FARTHEST,
    HEADROOM,
    LENIENCE,
    PRICES_COUNTED,
    QUIET,
    RESOLUTION,
)
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Matrix, Normalisers


class Columns(NamedTuple):
    part: Index
    holding: Index
    scale: Vector
    root: Mask
    """These only restate a quadratic, whose slope and curvature count for the user's variables."""
    product_curvature: Vector
    own_prox: Mask
    bend: Vector
    """The curvature of a function with its own prox."""


class Magnitudes(NamedTuple):
    """Of each column at the present iterate."""

    slope: Vector
    reach: Vector
    terms: Vector
    """Σ_i |A_ij y_i|"""
    size: Vector


class Holdings(NamedTuple):
    part: Index
    least_share: Vector
    level: Vector
    curved_level: Vector
    """The level of the variables with a curved cost alone."""
    cost: Vector
    found: Vector
    """The level that its own variables show."""
    past: Vector
    log_costs: Vector
    priced: Vector
    """How many of its variables have a cost."""


class Rows(NamedTuple):
    """Of this shard's own rows. The stated ones come first."""

    holding: Index
    unit: Vector
    anchors: Index
    in_a_root: Vector
    """1 for a row that defines a root of a quadratic cost."""


class PartSizes(NamedTuple):
    """Tables with a column for each part."""

    top: Vector
    """The highest level of the user's variables, and of the new ones."""
    peak: Vector
    costs: Vector
    cost_unit: Vector


class Sizes(NamedTuple):
    columns: Columns
    magnitudes: Magnitudes
    holdings: Holdings
    rows: Rows
    parts: PartSizes


class Normalisation:
    def __init__(self, engine: Engine) -> None:
        self.engine, lifted, shard = engine, engine.lifted, engine.shard
        size, own = len(lifted.scale), engine.own
        self.holding_part, _, holding = distinct_pairs(
            np.append(lifted.part, lifted.row_part[own]), np.append(lifted.holder, lifted.owner[own])
        )
        holding, row_holding = holding[:size], holding[size:]
        self.holdings, self.leaders = np.unique(holding[: shard.size], return_index=True)
        """The holdings that hold variables of the user, and the first of each."""
        self._holdings = Holdings(self.holding_part, *np.ones((8, len(self.holding_part))))
        self._holdings.least_share[self.holdings] = QUIET

        root, root_row = lifted.cost_roots, np.zeros(len(engine.b))
        root_row[len(shard.own_slots) : lifted.own_rows] = root[lifted.anchors]
        row, column, value, _ = lifted.matrix
        own_prox, bend = np.zeros(size, bool), np.zeros(size)
        for columns, weight, function, _ in engine.blocks.costs:
            lipschitz, own_prox[columns] = function.lipschitz(), not function.indicator
            bend[columns] = weight * (lipschitz if lipschitz < np.inf else 1 / lifted.scale[columns])
        products = add_up(column, value**2 * root_row[row], size) * ~root
        self.columns = Columns(lifted.part, holding, lifted.scale, root, products, own_prox, bend)

        self._rows = shard.layout.slot_row[shard.own_slots]
        self._own_rows = Rows(row_holding, shard.unit[self._rows], lifted.anchors, root_row)
        self.row_unit = shard.unit
        self.magnitudes = Magnitudes(*np.zeros((4, size)))
        (price, noise, displacement), (unit, row_noise) = np.zeros((3, size)), np.zeros((2, lifted.own_rows))
        self.normalisers = Normalisers(price, noise, displacement, lifted.tied, unit, row_noise)
        count = engine.parts.count
        self.parts = PartSizes(np.zeros((2, count)), np.zeros(count), np.zeros((6, count)), np.ones(count))
        self.sizes = Sizes(self.columns, self.magnitudes, self._holdings, self._own_rows, self.parts)
        self.level = self._holdings.found
        self.level[:] = 0
        self.begin(remember=False)

    def begin(self, *, remember: bool) -> None:
        """Start a solve. In a loop, an agent that comes to rest keeps the level of its earlier steps."""
        np.minimum(self.level, remember, out=self._holdings.past)
        self.parts.peak.fill(0)

    def typical_costs(self, *, new_costs: bool) -> Vector:
        """For each part, what moving a variable from its home by its scale typically costs."""
        engine, columns, magnitudes = self.engine, self.columns, self.magnitudes
        if new_costs:
            slope = engine.costs.linear + engine.costs.curvature * engine.home
            magnitudes.slope[:] = abs(slope) * (columns.product_curvature == 0)
            magnitudes.size[:], magnitudes.terms[:] = columns.scale, 0
            self._at_home = self.parts.costs.copy()
            _weigh(columns, engine.costs, magnitudes, self._holdings, self._at_home)
        _find_typical(table := engine.parts.combine(self._at_home.copy(), 2))
        return table[0]

    def read(self, *, early: bool = False) -> None:
        """The iterate's sizes, for a `refresh`. If `early`, they ride on a sweep in between."""
        engine = self.engine
        read(self.sizes, engine.costs, engine.model.At, engine.state, engine.shard.near)
        engine.parts.combine(self.parts.top, 2, later=early)

    def refresh(self, tol: float) -> None:
        engine = self.engine
        weigh_sizes(self.sizes, engine.costs)
        engine.parts.combine(self.parts.costs, 2)
        iterate = engine.state.x1, engine.home, engine.row_terms, engine.b
        normalise(self.sizes, engine.costs, *iterate, float(tol), self.normalisers)
        if engine.shard.units_unstated:
            self._guess_units()

    def _guess_units(self) -> None:
        shard, rows, x = self.engine.shard, self._rows, self.engine.state.x1
        reach, size = (
            self.magnitudes.reach[: shard.size],
            (self.columns.scale * self._holdings.level[self.columns.holding])[: shard.size],
        )
        # A reach from `near` alone may be an offset, so it counts only up to the size.
        reach = np.where(reach < abs(x[: shard.size] - shard.near), reach, np.minimum(reach, size))
        guessed, unstated = row_units(shard, x[self.engine.lifted.source], reach, size), np.isnan(shard.unit)
        self.row_unit = np.where(unstated, guessed, shard.unit)
        np.copyto(self.normalisers.unit[: len(rows)], guessed[rows], where=unstated[rows])


@inlined
def _factor(level: float) -> float:
    """A level above 1 widens a size only as far as rounding demands."""
    return max(min(level, 1.0), RESOLUTION * level)


@inlined
def _curvature(columns: Columns, costs: Costs, j: int) -> float:
    return 0.0 if columns.root[j] else costs.curvature[j] + columns.product_curvature[j]


@lean_kernel
def read(sizes: Sizes, costs: Costs, At: Matrix, state: kernels.State, near: Vector) -> None:
    columns, magnitudes, holdings, rows, (top, _, _, _) = sizes
    for j in range(len(state.x1)):
        x, curvature, terms = state.x1[j], _curvature(columns, costs, j), 0.0
        slope = costs.linear[j] + costs.curvature[j] * x
        for e in range(At.start[j], At.start[j + 1]):
            term = At.value[e] * (state.y[At.column[e]] + state.dy[At.column[e]])
            terms += abs(term)
            if columns.product_curvature[j] > 0:
                slope += term * rows.in_a_root[At.column[e]]
        slope = 0.0 if columns.root[j] else abs(state.price[j] if columns.own_prox[j] else slope)
        magnitudes.slope[j], magnitudes.terms[j] = slope, terms
        if j < len(near):
            reach = min(distance_to_a_corner(costs, j, x), abs(x - near[j]))
            if curvature > 0:
                reach = min(reach, slope / curvature)
            magnitudes.reach[j] = max(reach, RESOLUTION * abs(x))
    _raise_levels(columns, costs, magnitudes.reach, len(near), holdings, top)
    for j in rows.anchors:
        top[1, columns.part[j]] = max(top[1, columns.part[j]], abs(state.x1[j]) / columns.scale[j])


@inlined
def _raise_levels(
    columns: Columns, costs: Costs, reach: Vector, stated: int, holdings: Holdings, top: Vector
) -> None:
    level = holdings.found
    for holding in range(len(level)):
        level[holding] = holdings.curved_level[holding] = holdings.past[holding]
    for j in range(stated):
        holding, mine = columns.holding[j], HEADROOM * reach[j] / columns.scale[j]
        level[holding] = max(level[holding], mine)
        if _curvature(columns, costs, j) > 0:
            holdings.curved_level[holding] = max(holdings.curved_level[holding], mine)
    for part in range(top.shape[1]):
        top[0, part] = top[1, part] = 0.0
    for holding in range(len(level)):
        top[0, holdings.part[holding]] = max(top[0, holdings.part[holding]], level[holding])


@lean_kernel
def weigh_sizes(sizes: Sizes, costs: Costs) -> None:
    """A holding's level is what it has `found`, but not far below its part's `top` or `peak`."""
    columns, magnitudes, holdings, _, parts = sizes
    found, top, stand_in, peak = holdings.found, parts.top[0], parts.top[1], parts.peak
    for part in range(len(top)):
        if top[part] == 0:  # every variable lies exactly on a landmark, so only its copies show a size
            peak[part] = max(peak[part], stand_in[part], 1e-60)
            top[part] = QUIET * min(peak[part], 1.0)
        peak[part] = max(peak[part], top[part])
    for holding in range(len(found)):
        around, least = (
            min(top[holdings.part[holding]], 1.0),
            RESOLUTION * min(peak[holdings.part[holding]], 1.0),
        )
        level = max(found[holding], holdings.least_share[holding] * around, least)
        curved = max(holdings.curved_level[holding], QUIET * min(level, around), 10 * RESOLUTION * level)
        holdings.level[holding], holdings.curved_level[holding] = _factor(level), _factor(curved)
    for j in range(len(columns.part)):
        part = columns.part[j]
        magnitudes.size[j] = columns.scale[j] * _factor(max(top[part], RESOLUTION * min(peak[part], 1.0)))
    _weigh(columns, costs, magnitudes, holdings, parts.costs)


@lean_kernel
def _weigh(
    columns: Columns,
    costs: Costs,
    magnitudes: Magnitudes,
    holdings: Holdings,
    table: Vector,
) -> None:
    """Sum the logarithms of the smooth costs and count them, then the kinks; find the least and top price."""
    kinks = costs.kinks
    for part in range(table.shape[1]):
        for row in range(len(table)):
            table[row, part] = -math.inf if row == 4 else 0.0
    for holding in range(len(holdings.cost)):
        holdings.log_costs[holding] = holdings.priced[holding] = 0.0
    for j in range(len(columns.part)):
        part, size = columns.part[j], magnitudes.size[j]
        cost = (magnitudes.slope[j] + (_curvature(columns, costs, j) + columns.bend[j]) * size) * size
        if cost > 0:
            holdings.log_costs[columns.holding[j]] += _add_logarithm(table, 0, part, cost)
            holdings.priced[columns.holding[j]] += 1
        for k in range(kinks.start[j], kinks.start[j + 1]):
            kinked = (kinks.left[k] + kinks.right[k]) * size
            if kinked > 0:
                _add_logarithm(table, 2, part, kinked)
        table[5, part] = max(table[5, part], magnitudes.terms[j] * size)
    for holding in range(len(holdings.cost)):
        holdings.cost[holding] = (
            math.exp(holdings.log_costs[holding] / holdings.priced[holding])
            if holdings.priced[holding]
            else 0.0
        )


@inlined
def _add_logarithm(table: Vector, row: int, part: int, cost: float) -> float:
    logarithm = math.log(cost)
    table[row, part] += logarithm
    table[row + 1, part] += 1
    table[4, part] = max(table[4, part], -logarithm)
    return logarithm


@lean_kernel
def _find_typical(table: Vector) -> None:
    """Put each part's mean cost and floor in the first two rows."""
    for part in range(table.shape[1]):
        # Kinks are often penalties far above the costs that matter, so they count only if nothing else does.
        row = 0 if table[1, part] else 2
        mean = table[0, part] = math.exp(table[row, part] / max(table[row + 1, part], 1.0))
        table[1, part] = max(min(mean, CHEAPEST * math.exp(-table[4, part])), RESOLUTION * table[5, part])


@lean_kernel
def normalise(
    sizes: Sizes,
    costs: Costs,
    x: Vector,
    home: Vector,
    row_terms: Vector,
    b: Vector,
    tol: float,
    normalisers: Normalisers,
) -> None:
    (columns, magnitudes, holdings, rows, parts), rounding = sizes, ROUNDING * min(1.0, tol / 1e-12)
    _find_typical(parts.costs)
    floor = parts.costs[1]
    for part in range(len(floor)):
        parts.cost_unit[part] = min(floor[part], 1.0)
    _column_normalisers(columns, costs, magnitudes, x, home, holdings, floor, rounding, normalisers)
    _row_normalisers(columns, holdings, rows, row_terms[len(b) :], b, rounding, normalisers)


@inlined
def _row_normalisers(
    columns: Columns,
    holdings: Holdings,
    rows: Rows,
    magnitude: Vector,
    b: Vector,
    rounding: float,
    normalisers: Normalisers,
) -> None:
    for i in range(len(normalisers.unit)):
        normalisers.row_noise[i] = rounding * (magnitude[i] + abs(b[i]))
        if i < len(rows.unit):
            normalisers.unit[i] = rows.unit[i] * min(holdings.level[rows.holding[i]], 1.0)
        else:
            j = rows.anchors[i - len(rows.unit)]
            normalisers.unit[i] = columns.scale[j] * holdings.level[columns.holding[j]]


@inlined
def _column_normalisers(
    columns: Columns,
    costs: Costs,
    magnitudes: Magnitudes,
    x: Vector,
    home: Vector,
    holdings: Holdings,
    floor: Vector,
    rounding: float,
    normalisers: Normalisers,
) -> None:
    for j in range(len(x)):
        holding, scale, terms = columns.holding[j], columns.scale[j], magnitudes.terms[j]
        size, curvature = scale * holdings.level[holding], costs.curvature[j] + columns.product_curvature[j]
        own = (
            magnitudes.slope[j] + curvature * scale * holdings.curved_level[holding] + columns.bend[j] * size
        )
        own = max(own, COSTLESS * floor[columns.part[j]] / magnitudes.size[j])
        usual = holdings.cost[holding] * size / magnitudes.size[j] ** 2
        normalisers.price[j] = LENIENCE * (own + min(terms, PRICES_COUNTED * max(own, usual)))
        normalisers.price_noise[j] = rounding * (
            terms + abs(costs.linear[j]) + costs.curvature[j] * abs(x[j])
        )
        normalisers.displacement[j] = min(max(x[j] - home[j], -FARTHEST * size), FARTHEST * size)
