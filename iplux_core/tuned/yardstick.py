"""What each variable and row is measured against. Sizes are read from the iterate, agent by agent.

A variable's reach is its distance from the nearest landmark: a bound, a kink, the least of its own
cost, or `near`. Units scale it and offsets leave it alone. An agent's level is its largest reach, in
scales. That shrinks the sizes behind its tolerances, and nobody's large numbers can widen them.
A cell is one agent's share of one part of the problem.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import ROUNDING, Index, Mask, Vector, add_up, distinct_pairs
from iplux_core.local.proximal import Costs, distance_to_a_corner
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.placement.sizes import row_units
from iplux_core.tuned import kernels
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Marks, Matrix, row_times

HEADROOM = 10
"""A size is this many times the reach, unless the scale is smaller."""
LENIENCE = 10
"""The worst slope of all may be off by so many tolerances of its own terms."""
PRICES_COUNTED = 10
"""The prices on a variable widen its tolerance only up to this many times its agent's own slopes."""
COSTLESS, CHEAPEST = 0.03, 100
"""A variable takes at least this share of the typical cost, which is at most so many of the least."""
QUIET = 1e-3
"""An agent at rest is measured against this share of the level of the agents around it."""
RESOLUTION = 1e-7
"""Of a number, the share below which a tolerance would be lost in its rounding."""


class Columns(NamedTuple):
    part: Index
    cell: Index
    scale: Vector
    root: Mask
    """These only restate a quadratic, whose slope and curvature count for the user's variables."""
    product_curvature: Vector
    own_prox: Mask
    bend: Vector
    """The curvature of a function with its own prox."""


class Readings(NamedTuple):
    """Of each column at the present iterate."""

    slope: Vector
    reach: Vector
    terms: Vector
    """Σ_i |A_ij y_i|"""
    size: Vector


class Cells(NamedTuple):
    level: Vector
    curved_level: Vector
    """The level of the variables with a curved cost alone."""
    cost: Vector
    floor: Vector


class Yardstick:
    def __init__(self, engine: Engine) -> None:
        self.engine, lifted, shard = engine, engine.lifted, engine.shard
        size, own = len(lifted.scale), engine.own
        self.cell_part, _, cell = distinct_pairs(
            np.append(lifted.part, lifted.row_part[own]), np.append(lifted.holder, lifted.owner[own])
        )
        cell, self._row_cell = np.split(cell, [size])
        self.cells, self.leaders = np.unique(cell[: shard.size], return_index=True)
        """The cells that hold variables of the user, and the first of each."""
        self._least_share = np.ones(len(self.cell_part))
        self._least_share[self.cells] = QUIET

        root, self._root_row = lifted.cost_roots, np.zeros(len(engine.b))
        self._root_row[len(shard.own_slots) : lifted.own_rows] = root[lifted.anchors]
        row, column, value, _ = lifted.matrix
        own_prox, bend = np.zeros(size, bool), np.zeros(size)
        for columns, weight, function, _ in engine.blocks.costs:
            lipschitz, own_prox[columns] = function.lipschitz(), not function.indicator
            bend[columns] = weight * (lipschitz if lipschitz < np.inf else 1 / lifted.scale[columns])
        products = add_up(column, value**2 * self._root_row[row], size) * ~root
        self.columns = Columns(lifted.part, cell, lifted.scale, root, products, own_prox, bend)

        self._rows = shard.layout.slot_row[shard.own_slots]
        self.readings = Readings(*np.zeros((4, size)))
        (price, noise, lever), (unit, row_noise) = np.zeros((3, size)), np.zeros((2, lifted.own_rows))
        self.marks = Marks(price, noise, lever, lifted.tied, unit, row_noise)
        self.level = np.zeros(len(self.cell_part))
        self.begin(remember=False)

    def begin(self, *, remember: bool) -> None:
        """Start a solve. In a loop, an agent that comes to rest keeps the level of its earlier steps."""
        self._past, self._peak = np.minimum(self.level, 1) * remember, np.zeros(self.engine.parts.count)

    def typical_costs(self) -> Vector:
        """For each part, what moving a variable from its home by its scale typically costs."""
        engine, columns = self.engine, self.columns
        costs, readings = engine.costs, self.readings
        readings.slope[:] = abs(costs.linear + costs.curvature * engine.home) * (
            columns.product_curvature == 0
        )
        readings.size[:], readings.terms[:] = columns.scale, 0
        return self._typical()[0]

    def refresh(self, tol: float) -> None:
        engine, columns, readings = self.engine, self.columns, self.readings
        shard, x, y = engine.shard, engine.state.x1, engine.y1
        level, curved = self._past.copy(), self._past.copy()
        matrices = engine.model.At, engine.metric.absolute[1]
        _read(
            columns, engine.costs, *matrices, engine.state, shard.near, y * self._root_row, abs(y), readings
        )
        _raise_levels(columns, engine.costs, readings.reach[: shard.size], level, curved)
        self.level = level

        (top,) = engine.parts.gather(self.cell_part, level[None], 1).clip(1e-60)
        self._peak = np.maximum(self._peak, top)
        least = RESOLUTION * np.minimum(self._peak, 1)
        around = np.minimum(top, 1)[self.cell_part]
        level = np.maximum(level, np.maximum(self._least_share * around, least[self.cell_part]))
        curved = np.maximum(curved, np.maximum(QUIET * np.minimum(level, around), 10 * RESOLUTION * level))
        level, curved, top = map(_factor, (level, curved, np.maximum(top, least)))

        np.multiply(columns.scale, top[columns.part], out=readings.size)
        floor, rounding = self._typical()[1], ROUNDING * min(1, tol / 1e-12)
        cells = Cells(level, curved, self._cell_cost, floor[self.cell_part])
        _mark(columns, engine.costs, readings, x, engine.home, cells, rounding, self.marks)
        self.cost_unit = np.minimum(floor, 1)
        magnitude = engine.times(engine.metric.absolute[0], abs(x)) + abs(engine.b)
        self.marks.row_noise[:] = rounding * magnitude[engine.own]
        self._set_units(level)

    def _set_units(self, level: Vector) -> None:
        engine, rows, columns = self.engine, self._rows, self.columns
        shard, lifted, x = engine.shard, engine.lifted, engine.state.x1
        unit, size = self.marks.unit, columns.scale * level[columns.cell]
        unit[: len(rows)] = shard.unit[rows] * np.minimum(level[self._row_cell[: len(rows)]], 1)
        unit[len(rows) :], self.row_unit = size[lifted.anchors], shard.unit
        if shard.units_unstated:
            reach, size = self.readings.reach[: shard.size], size[: shard.size]
            # A reach from `near` alone may be an offset, so it counts only up to the size.
            reach = np.where(reach < abs(x[: shard.size] - shard.near), reach, np.minimum(reach, size))
            guessed, unstated = row_units(shard, x[lifted.source], reach, size), np.isnan(shard.unit)
            self.row_unit = np.where(unstated, guessed, shard.unit)
            np.copyto(unit[: len(rows)], guessed[rows], where=unstated[rows])

    def _typical(self) -> tuple[Vector, Vector]:
        """Each part's typical cost of moving a variable by its size, and the floor of its tolerances."""
        parts, table = self.engine.parts, np.zeros((6, len(self.cell_part)))
        table[4] = -np.inf
        _weigh(self.columns, self.engine.costs, self.readings, table)
        self._cell_cost = np.exp(table[0] / np.maximum(table[1], 1)) * (table[1] > 0)
        smooth, smooth_count, kinked, kinked_count, negated_least, dearest = parts.gather(
            self.cell_part, table, 2
        )
        # Kinks are often penalties far above the costs that matter, so they count only if nothing else does.
        logs, count = np.where(smooth_count > 0, (smooth, smooth_count), (kinked, kinked_count))
        mean = np.exp(logs / np.maximum(count, 1))
        return mean, np.maximum(np.minimum(mean, CHEAPEST * np.exp(-negated_least)), RESOLUTION * dearest)


def _factor(level: Vector) -> Vector:
    """A level above 1 widens a size only as far as rounding demands."""
    return np.maximum(np.minimum(level, 1), RESOLUTION * level)


@inlined
def _curvature(columns: Columns, costs: Costs, j: int) -> float:
    return 0.0 if columns.root[j] else costs.curvature[j] + columns.product_curvature[j]


@lean_kernel
def _read(
    columns: Columns,
    costs: Costs,
    At: Matrix,
    absolute: Matrix,
    state: kernels.State,
    near: Vector,
    root_multipliers: Vector,
    magnitudes: Vector,
    readings: Readings,
) -> None:
    for j in range(len(state.x1)):
        x, curvature = state.x1[j], _curvature(columns, costs, j)
        slope = costs.linear[j] + costs.curvature[j] * x
        if columns.product_curvature[j] > 0:
            slope += row_times(At, j, root_multipliers)
        slope = 0.0 if columns.root[j] else abs(state.price[j] if columns.own_prox[j] else slope)
        readings.slope[j], readings.terms[j] = slope, row_times(absolute, j, magnitudes)
        if j < len(near):
            reach = min(distance_to_a_corner(costs, j, x), abs(x - near[j]))
            if curvature > 0:
                reach = min(reach, slope / curvature)
            readings.reach[j] = max(reach, RESOLUTION * abs(x))


@lean_kernel
def _raise_levels(columns: Columns, costs: Costs, reach: Vector, level: Vector, curved: Vector) -> None:
    for j in range(len(reach)):
        cell, mine = columns.cell[j], HEADROOM * reach[j] / columns.scale[j]
        level[cell] = max(level[cell], mine)
        if _curvature(columns, costs, j) > 0:
            curved[cell] = max(curved[cell], mine)


@lean_kernel
def _weigh(columns: Columns, costs: Costs, readings: Readings, table: Vector) -> None:
    """Sum the logarithms of the smooth costs and count them, then the kinks; find the least and top price."""
    kinks = costs.kinks
    for j in range(len(columns.part)):
        cell, size = columns.cell[j], readings.size[j]
        bend = _curvature(columns, costs, j) + columns.bend[j]
        _tally(table, 0, cell, (readings.slope[j] + bend * size) * size)
        for k in range(kinks.start[j], kinks.start[j + 1]):
            _tally(table, 2, cell, (kinks.left[k] + kinks.right[k]) * size)
        table[5, cell] = max(table[5, cell], readings.terms[j] * size)


@inlined
def _tally(table: Vector, row: int, cell: int, cost: float) -> None:
    if cost > 0:
        logarithm = math.log(cost)
        table[row, cell] += logarithm
        table[row + 1, cell] += 1
        table[4, cell] = max(table[4, cell], -logarithm)


@lean_kernel
def _mark(
    columns: Columns,
    costs: Costs,
    readings: Readings,
    x: Vector,
    home: Vector,
    cells: Cells,
    rounding: float,
    marks: Marks,
) -> None:
    for j in range(len(x)):
        cell, scale, terms = columns.cell[j], columns.scale[j], readings.terms[j]
        size, curvature = scale * cells.level[cell], costs.curvature[j] + columns.product_curvature[j]
        own = readings.slope[j] + curvature * scale * cells.curved_level[cell] + columns.bend[j] * size
        own = max(own, COSTLESS * cells.floor[cell] / readings.size[j])
        usual = cells.cost[cell] * size / readings.size[j] ** 2
        marks.price[j] = LENIENCE * (own + min(terms, PRICES_COUNTED * max(own, usual)))
        marks.price_noise[j] = rounding * (terms + abs(costs.linear[j]) + costs.curvature[j] * abs(x[j]))
        marks.lever[j] = min(max(x[j] - home[j], -1e3 * size), 1e3 * size)
