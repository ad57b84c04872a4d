"""A grid in the form (2a)-(2d), over one or more periods. Blocks run period by period.

Variables: each generator's power, and in the DC model each branch's flow and each bus's angle.
A branch belongs to the agent of its start, so neighbours share only the flows and end angles of tie lines.
No angle is fixed: a common shift changes nothing, and a fixed one would only slow the agents down.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch import areas
from iplux.dispatch.caps import caps
from iplux.dispatch.grid import Grid, Kinks, Numbers, Positions
from iplux.dispatch.settings import Settings
from iplux_core.driver.outer import Strategy, once
from iplux_core.errors import counted
from iplux_core.numerics.memory import require_memory

INNER_ANGLE_SCALE = 30
"""An angle that no other agent sees needs almost no proximal weight."""


class Formulation:
    """`partition` gives each bus's agent. With `priced=False` generation is free, so only shedding costs."""

    def __init__(
        self,
        grid: Grid,
        partition: areas.Partition,
        settings: Settings,
        *,
        periods: int = 1,
        priced: bool = True,
        problem: core.Problem | None = None,
    ) -> None:
        self.grid, self.settings, self.periods, self.priced = grid, settings, periods, priced
        self.partition, self.area = partition, (area := partition.area)
        lines = 0 if settings.model == "copper" else len(grid.branches)
        each = (
            2 * (len(grid.buses) + len(grid.generators) + lines) + len(grid.buses),
            5 * lines + len(grid.buses),
        )
        subject = f"{grid.name} over {counted(periods, 'period')}"
        require_memory(periods * each[0], periods * each[1], subject, "Choose a shorter horizon.")
        # Outages link agents that no line joins.
        on_lines = (settings.model == "copper" or settings.capped) and not settings.secure
        graph = areas.along_lines(grid, area) if on_lines else None
        self.problem = problem or core.Problem(graph)
        # Other processes state rows of the same kinds, which must not be taken for these.
        self._named = f"{{}} of area {area[0] + 1}".format if self.problem.private else str
        units, self.typical = grid.generators, _typical_power(grid)
        """A typical power in MW. Balances are met within `tol` times this."""
        self.lower, self.upper = (
            np.where(units.in_service, limit, 0.0) for limit in (units.minimum, units.maximum)
        )
        self.power_scale = np.clip(self.upper - self.lower, self.typical / 30, self.typical)
        self.power = self.add_variables(
            "power",
            units.bus,
            self.power_scale,
            f=self.polynomial_cost() if priced else None,
            h=self.power_limits(self.lower, self.upper),
        )
        self.shed = None
        if settings.shed_cost is not None:
            limits = self.shed_limits(grid.buses.demand, self.lower, self.upper)
            self.shed = self.add_variables("shed", np.arange(len(grid.buses)), self.typical / 10, h=limits)
        if settings.model != "copper":
            self._add_network()
        else:
            self.node = areas.islands(grid)
        self.caps = {
            cap.name: (
                cap,
                self._add_cap(
                    cap.name, cap.function(periods, len(units)), cap.sign * cap.limit, dense=cap.zone is None
                ),
            )
            for cap in caps(grid, settings)
        }

    def add_balance(self, imports: Mapping[core.Variable, Any] = {}) -> None:
        """Complete the problem. `imports` are further injections, as matrices with a row for each bus."""
        grid, units, copper = self.grid, self.grid.generators, self.settings.model == "copper"
        terms: dict[core.Variable, Any] = {**self.injections(), **imports}
        nodes = int(self.node.max()) + 1
        if not copper:
            start, end, each = grid.branches.start, grid.branches.end, np.arange(len(grid.branches))
            terms[self.flow] = self.matrix((nodes, len(each)), (start, each, -1.0), (end, each, 1.0))
        # Stated as demand less supply, so that the multipliers are the prices.
        terms = {variable: -matrix for variable, matrix in terms.items()}
        add = self.problem.add_equality
        if self.settings.losses:
            if not units.loss.any():
                raise core.InputError(
                    f"{grid.name} gives no loss coefficients. Add a loss column, or leave losses out."
                )
            supply = terms[self.power]
            terms[self.power] = core.Linear(supply.data).on(supply.col, supply.row) + core.Quadratic(
                2 * units.loss
            ).on(np.arange(len(units)), self.node[units.bus])
            add = self.problem.add_inequality
        owner = core.DENSE if copper else self.tile(self.area)
        self.balance = add(
            self._named("balance"), terms, self.balance_rhs(grid.buses.demand), owner=owner, unit=self.typical
        )

    def injections(self) -> dict[core.Variable, sp.coo_array]:
        """What generators and shedding supply, with a row for each node."""
        units, nodes = self.grid.generators, int(self.node.max()) + 1
        link = np.flatnonzero(units.far_bus >= 0)
        near = self.node[units.bus], np.arange(len(units)), units.sign
        terms = {
            self.power: self.matrix(
                (nodes, len(units)), near, (self.node[units.far_bus[link]], link, units.gain[link])
            )
        }
        if self.shed is not None:
            terms[self.shed] = self.matrix(
                (nodes, len(self.node)), (self.node, np.arange(len(self.node)), 1.0)
            )
        return terms

    def strategy(self, solver: core.Solver, tol: float) -> Strategy:
        return once(solver)

    def balance_rhs(self, demand: Numbers) -> Any:
        """For a demand of shape (buses,) or (periods, buses). On a copper plate each agent states its own."""
        demand = np.broadcast_to(demand, (self.periods, len(self.area)))
        if self.settings.model == "dc":
            return -demand.ravel()
        shares = np.zeros((self.area.max() + 1, self.node.max() + 1, self.periods))
        np.subtract.at(shares, (self.area, self.node), demand.T)
        return dict(enumerate(shares.transpose(0, 2, 1).reshape(len(shares), -1)))

    def power_limits(self, lower: Numbers, upper: Numbers) -> core.Function:
        units, limits = self.grid.generators, core.Box(self.tile(lower), self.tile(upper))
        return (
            limits + self.hinges(units.kinks, len(units)) if self.priced and len(units.kinks.at) else limits
        )

    def hinges(self, kinks: Kinks, per_period: int) -> core.Function:
        entries = (kinks.generator + per_period * np.arange(self.periods)[:, None]).ravel()
        rise = kinks.rise * self.grid.generators.in_service[kinks.generator]
        return core.Hinge(self.tile(rise), upper=self.tile(kinks.at)).on(entries)

    def shed_limits(self, demand: Numbers, lower: Numbers, upper: Numbers) -> core.Function:
        """A bus can shed no more than it must consume, and spill no more than it must generate."""
        units, shape = self.grid.generators, (self.periods, len(self.area))
        forced = np.broadcast_to(np.clip(0, lower, upper), (self.periods, len(units))) * units.sign
        most = np.broadcast_to(np.where(units.sign > 0, upper, -lower), forced.shape)
        consumed, generated = (
            np.broadcast_to(np.maximum(side * demand, 0), shape).copy() for side in (1, -1)
        )
        np.add.at(consumed.T, units.bus, np.maximum(-forced, 0).T)
        # Over several periods a ramp limit can force any output.
        np.add.at(
            generated.T,
            units.bus,
            np.maximum(most if np.isfinite([units.ramp, units.fall]).any() else forced, 0).T,
        )
        return core.L1(self.settings.shed_cost) + core.Box(-generated.ravel(), consumed.ravel())

    def add_variables(self, name: str, bus: Positions, scale: Numbers | float, **costs: Any) -> core.Variable:
        """One variable at each given bus in each period."""
        scale = self.tile(scale) if isinstance(scale, np.ndarray) else scale
        return self.problem.add_variables(name, self.tile(self.area[bus]), scale=scale, **costs)

    def strides(self) -> dict[core.Variable | core.Constraint, int]:
        """The entries per period of each of the problem's blocks."""
        return {block: block.size // self.periods for block in self.problem.blocks}

    def by_period(self, point: core.Point, block: core.Variable | core.Constraint) -> Numbers:
        return point[block].reshape(self.periods, -1)

    def generation_costs(self, power: Numbers, prices: Numbers | None = None) -> Numbers:
        """Each generator's cost per hour, for a power of shape (periods, generators)."""
        units = self.grid.generators
        costs = self.curve_costs(power, units.cost, units.kinks)
        return costs if prices is None else costs + (prices - units.cost[:, 1]) * power

    def curve_costs(self, power: Numbers, polynomial: Numbers, kinks: Kinks) -> Numbers:
        constant, linear, quadratic = polynomial.T
        costs = constant + (linear + quadratic * power) * power
        np.add.at(
            costs.T, kinks.generator, (kinks.rise * np.maximum(power[:, kinks.generator] - kinks.at, 0)).T
        )
        return costs * self.grid.generators.in_service

    def tile(self, values: np.ndarray) -> np.ndarray:
        """Values for one period, or already for each, as a block."""
        return values.ravel() if self.periods == 1 or values.ndim == 2 else np.tile(values, self.periods)

    def matrix(
        self, shape: tuple[int, int], *entries: tuple[Positions, Positions, Numbers | float]
    ) -> sp.coo_array:
        """The same matrix in every period, from (rows, columns, values)."""
        period = np.arange(self.periods)[:, None]
        row, column, value = (
            np.concatenate(part)
            for part in zip(*((r, c, v + np.zeros(len(r))) for r, c, v in entries), strict=True)
        )
        places = (row + shape[0] * period).ravel(), (column + shape[1] * period).ravel()
        return sp.coo_array(
            (self.tile(value), places), shape=(shape[0] * self.periods, shape[1] * self.periods)
        )

    def polynomial_cost(self, prices: Numbers | None = None) -> core.Function:
        """`prices` replace the costs per MWh, with a row for each period."""
        units = self.grid.generators
        constant, linear, quadratic = (self.tile(column) for column in units.cost.T * units.in_service)
        linear = linear if prices is None else (prices * units.in_service).ravel()
        return core.Linear(linear, constant) + core.Quadratic(2 * quadratic)

    def _add_cap(self, name: str, function: core.Function, limit: float, *, dense: bool) -> core.Constraint:
        owner = core.DENSE if dense else None
        return self.problem.add_inequality(
            name, {self.power: function}, np.full(self.periods, limit), owner=owner, unit=abs(limit) or None
        )

    def open(self, solver: core.Solver, branches: Positions) -> None:
        """Take these branches out, and put all others in."""
        closed = ~np.isin(np.arange(len(self.drop)), branches)
        terms, rhs = self._flow_law(self._carries & closed)
        solver.update(self.flow_law, terms=terms, rhs=rhs)
        solver.update(self.flow, h=core.Box(*map(self.tile, np.where(closed, self.flow_limits, 0))))
        if len(apart := self.angle_limited):
            limits = np.where(closed[apart], self.grid.branches.angle_limits[apart].T, [[-np.inf], [np.inf]])
            solver.update(self._spread, h=core.Box(*map(self.tile, limits / self.angle_unit)))

    def _flow_law(self, carries: np.ndarray) -> tuple[dict[core.Variable, sp.coo_array], Numbers]:
        start, end, each = self.grid.branches.start, self.grid.branches.end, np.arange(len(carries))
        ends = (each, start, -1.0 * carries), (each, end, 1.0 * carries)
        terms = {
            self.flow: self.matrix((len(each), len(each)), (each, each, self.drop)),
            self.angle: self.matrix((len(each), len(self.area)), *ends),
        }
        return terms, self.tile(-self._shift * carries / self.angle_unit)

    def _add_network(self) -> None:
        """θ_start - θ_end = drop · flow + shift, with angles in multiples of `angle_unit` radians."""
        grid, branches, buses = self.grid, self.grid.branches, np.arange(len(self.area))
        start, end = branches.start, branches.end
        plain = self.settings.branch_model == "powermodels"
        drop = (branches.series_reactance if plain else branches.reactance) / grid.base_mva
        shift, carries = branches.shift * (not plain), np.isfinite(drop)
        self.flow_limits, apart = _flow_limits(branches.rating, branches.angle_limits - shift[:, None], drop)
        drop = np.where(carries, drop, 0)
        usual = float(np.median(abs(drop[drop != 0]))) if drop.any() else 1.0
        # The printed method needs coefficients near 1. A power of two rescales them without rounding.
        self.angle_unit = 4.0 ** np.round(np.log(usual) / np.log(4))
        self.node, self.drop, usual_drop = buses, drop / self.angle_unit, usual / self.angle_unit
        limits = core.Box(*map(self.tile, self.flow_limits))
        self.flow = self.add_variables("flow", start, self.typical, h=limits)
        angle_scale = np.full(len(buses), 2 * usual_drop * self.typical * INNER_ANGLE_SCALE)
        angle_scale[end[self.area[start] != self.area[end]]] /= INNER_ANGLE_SCALE
        self.angle = self.add_variables("angle", buses, angle_scale)
        self._shift, self._carries = shift, carries
        self.flow_law = self.problem.add_equality(
            self._named("flow law"),
            *self._flow_law(carries),
            owner=self.tile(self.area[start]),
            unit=self.tile(self.typical * np.maximum(abs(self.drop), usual_drop / 100)),
        )
        self.angle_limited = apart
        if len(apart):
            each = np.arange(len(apart))
            limits = core.Box(*map(self.tile, branches.angle_limits[apart].T / self.angle_unit))
            self._spread = self.add_variables(
                "angle difference", start[apart], usual_drop * self.typical, h=limits
            )
            across = self.matrix(
                (len(apart), len(buses)), (each, start[apart], 1.0), (each, end[apart], -1.0)
            )
            owner = self.tile(self.area[start[apart]])
            self.problem.add_equality(
                self._named("angle limits"),
                {self.angle: across, self._spread: -1.0},
                owner=owner,
                unit=usual_drop * self.typical,
            )


def _typical_power(grid: Grid) -> float:
    """From the fixed loads, or else from the limits. Never from the base, which is arbitrary."""
    units, loads = grid.generators, abs(grid.buses.demand)
    if loads.any():
        return 2 * float(loads[loads > 0].mean())
    # A limit may be a huge number that stands for none, so a low quantile counts.
    limits = abs(
        np.concatenate(
            [units.minimum[units.in_service], units.maximum[units.in_service], grid.branches.rating]
        )
    )
    limits = limits[(limits > 0) & np.isfinite(limits)]
    return float(np.quantile(limits, 0.25, method="lower")) if len(limits) else 1.0


def _flow_limits(rating: Numbers, angles: Numbers, drop: Numbers) -> tuple[Numbers, Positions]:
    """Each flow's range under its rating and angle limits, and the branches that need angle rows."""
    carries = np.isfinite(drop)
    rating = np.where(carries, rating, 0)
    with np.errstate(all="ignore"):
        first, second = (angles / drop[:, None]).T
    lower = np.maximum(np.minimum(first, second), -rating)
    upper = np.minimum(np.maximum(first, second), rating)
    folded = carries & (drop != 0) & (lower <= upper)
    limits = np.array([np.where(folded, lower, -rating), np.where(folded, upper, rating)])
    return limits, np.flatnonzero(~folded & np.isfinite(angles).any(axis=1))
