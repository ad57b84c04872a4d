"""A grid under the AC equations. As in the DC model, a branch belongs to the agent of its start."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch import areas
from iplux.dispatch.ac.equations import LEAST_V, Equations, matrix
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Flags, Numbers
from iplux_core.driver.outer import Strategy
from iplux_core.driver.series import Series

SLACK_PRICE = 100.0
"""The first price of a missed balance, in typical prices."""
FENCE = 1.1
"""A flow's bounds, in multiples of what its rating allows. They never bind at a solution, but hold the
first steps, in which a linearised loading limits a flow in one direction at most."""
HIGHEST_V = 4.0
"""The highest squared voltage that is reckoned with where no limit holds."""
SOFT_VOLTAGE = 0.1
"""In the search for a conflict, a squared voltage this far beyond its limit counts as a typical power."""


class ACFormulation(Formulation):
    """Without `priced`, limits are soft, so that the solution shows which of them are at fault."""

    def _add_network(self) -> None:
        grid, branches, units = self.grid, self.grid.branches, self.grid.generators
        self.node = buses = np.arange(len(grid.buses))
        self.price = self._typical_price()
        power, size = self.typical / grid.base_mva, abs(branches.impedance)
        usual = float(np.median(size[size > 0])) if size.any() else 0.1 / power
        drop, self._drop_unit = usual * power, power * np.maximum(size, usual / 100)
        self.equations = eq = Equations(grid, self.periods, self.price * grid.base_mva, power, drop)
        rated_start = np.tile(branches.start[eq.rated], 2)
        holders = [buses, buses, *[branches.start] * 3, rated_start, branches.start[eq.limited]]
        scales = [4 * drop, 4 * drop, power, power, 10 * power**2, 10 * power, 10 * drop]
        scale = np.concatenate([scale + np.zeros(len(at)) for scale, at in zip(scales, holders, strict=True)])
        self.bounds, self._soft = self._bounds(), np.full(self.periods, not self.priced)
        self.network = self.add_variables(
            "network", np.concatenate(holders), scale, h=self._limits(self._soft)
        )

        self.links = np.flatnonzero(units.far_bus >= 0)
        on = np.append(units.in_service, units.in_service[self.links])[:, None]
        self.reactive_limits = np.where(
            on, np.vstack([units.reactive_limits, units.far_reactive_limits[self.links]]), 0
        ).T
        self.reactive_bus = np.append(units.bus, units.far_bus[self.links])
        self.reactive_sign = np.append(units.sign, np.ones(len(self.links)))
        self._tied = np.flatnonzero(np.isfinite(units.reactive_ratio) & units.in_service)
        self._drop_implied_limits()
        scale = np.clip(np.diff(self.reactive_limits, axis=0)[0], self.typical / 30, self.typical)
        self.reactive = self.add_variables(
            "reactive power", self.reactive_bus, scale, h=self._reactive_costs(self._soft)
        )
        self.slack = self.add_variables("slack", np.tile(buses, 2), self.typical / 10)

        self._power_factors = self._add_power_factors() if len(self._tied) else None

        pattern = eq.jacobian(np.ones(eq.size))
        pattern.data[:] = 1
        units_of_rows = [
            power / np.maximum(size, 0.01 * usual).clip(0.1 / power),
            self._drop_unit,
            np.full(len(rated_start), power),
        ]
        self.laws = self.problem.add_equality(
            "branch laws",
            {self.network: pattern},
            owner=self.tile(self.area[np.concatenate([branches.start, branches.start, rated_start])]),
            unit=self.tile(np.concatenate(units_of_rows)),
        )

    def add_balance(self, imports: Mapping[core.Variable, Any] = {}) -> None:
        """Stated as demand less supply, in MW and Mvar, so that the multipliers are the prices."""
        grid, eq, buses, base = self.grid, self.equations, self.node, self.grid.base_mva
        shape, each_bus = (len(buses) * self.periods, eq.size), eq.each(buses, len(buses))
        shunt = np.tile(grid.buses.shunt + grid.buses.open_ends, self.periods)
        self._linear: list[tuple[core.Constraint, sp.coo_array]] = []
        q_terms = {
            self.reactive: -self.matrix(
                (len(buses), len(self.reactive_bus)),
                (self.reactive_bus, np.arange(len(self.reactive_bus)), self.reactive_sign),
            )
        }
        p_terms = {variable: -terms for variable, terms in self.injections().items()}
        if self.shed is not None:
            # Load is shed at its power factor.
            ratio = np.divide(
                grid.buses.reactive_load,
                grid.buses.load,
                out=0.0 * buses,
                where=(grid.buses.load > 0) & (grid.buses.demand > 0),
            )
            q_terms[self.shed] = -self.matrix((len(buses), len(buses)), (buses, buses, ratio))
        rights = self.balance_rhs(grid.buses.demand), -self.tile(grid.buses.reactive)
        for k, (name, weight, terms) in enumerate(
            (("balance", 1, p_terms), ("reactive balance", -1j, q_terms))
        ):
            drawn = matrix(
                shape,
                (each_bus, eq.at.v, (weight * shunt).real),
                *((eq.start, *slope) for slope in eq.sent.slopes(weight * base)),
                *((eq.end, *slope) for slope in eq.received.slopes(-weight * base)),
            )
            terms[self.slack] = -self.matrix(
                (len(buses), 2 * len(buses)), (buses, buses + k * len(buses), 1.0)
            )
            self._add_linear(name, drawn, buses, self.typical, terms, rights[k])
        (self.balance, _), (self.reactive_balance, _) = self._linear

        at, each, start = eq.at, np.arange(len(eq.z)), grid.branches.start
        drop = (each, eq.sent.v, eq.ratio), (each, eq.received.v, -1.0), (each, at.current, abs(eq.z) ** 2)
        law = matrix((len(each), eq.size), *drop, (each, at.p, -2 * eq.z.real), (each, at.q, -2 * eq.z.imag))
        self._add_linear("voltage drop", law, start, self.tile(self._drop_unit))
        limited, each = eq.each(eq.limited, len(start)), np.arange(len(at.spread))
        ends = (each, at.angle[eq.start[limited]], 1.0), (each, at.angle[eq.end[limited]], -1.0)
        law = matrix((len(each), eq.size), *ends, (each, at.spread, -1.0))
        self._add_linear("angle limits", law, start[eq.limited], self.tile(self._drop_unit[eq.limited]))

    def balance_rhs(self, demand: Numbers) -> Any:
        return -np.broadcast_to(demand - self.grid.buses.shunt.real, (self.periods, len(self.node))).ravel()

    def strategy(self, solver: core.Solver, tol: float) -> Strategy:
        series = Series(solver, self.equations, self.network, self.laws, self.slack, SLACK_PRICE * self.price)
        return series.steps(tol, *self.equations.flat_start(*self.bounds))

    def ease(self, solver: core.Solver, periods: Flags) -> None:
        """Let these periods exceed their limits, at the price of shedding load, and no others."""
        solver.update(self.network, h=self._limits(periods))
        solver.update(self.reactive, h=self._reactive_costs(periods))

    def pressures(self, point: core.Point) -> Numbers:
        """How much the cost would fall for each unit by which a network variable rose, were it free to."""
        rows = [*self._linear, (self.laws, self.equations.jacobian(point[self.network]))]
        return -np.sum([terms.T @ point[constraint] for constraint, terms in rows], axis=0)

    def power_factor_prices(self, point: core.Point) -> Numbers:
        """For each generator in the first period, the multiplier of Q = ratio · P."""
        prices = np.zeros(len(self.grid.generators))
        if self._power_factors is not None:
            prices[self._tied] = self.by_period(point, self._power_factors)[0]
        return prices

    def reactive_costs(self, reactive: Numbers) -> Numbers:
        """Each generator's, for Mvar of shape (periods, generators)."""
        units = self.grid.generators
        return self.curve_costs(reactive, units.reactive_cost, units.reactive_kinks)

    def _drop_implied_limits(self) -> None:
        """Where the limits on P already keep Q within its own, they alone shall have a shadow price."""
        tied, (lower, upper) = self._tied, self.reactive_limits[:, self._tied]
        with np.errstate(invalid="ignore"):
            ends = self.grid.generators.reactive_ratio[tied] * np.array([self.lower[tied], self.upper[tied]])
        implied = np.isclose(ends.clip(lower, upper), ends, rtol=1e-12, atol=0).all(axis=0)
        self.reactive_limits[:, tied[implied]] = [[-np.inf], [np.inf]]

    def _add_power_factors(self) -> core.Constraint:
        units, tied, each = self.grid.generators, self._tied, np.arange(len(self._tied))
        terms = {
            self.reactive: self.matrix((len(tied), len(self.reactive_bus)), (each, tied, 1.0)),
            self.power: self.matrix((len(tied), len(units)), (each, tied, -units.reactive_ratio[tied])),
        }
        owner = self.tile(self.area[units.bus[tied]])
        return self.problem.add_equality("power factors", terms, owner=owner, unit=self.typical)

    def _add_linear(
        self, name: str, terms: sp.coo_array, bus: np.ndarray, unit: Any, others: Mapping = {}, rhs: Any = 0.0
    ) -> None:
        if len(bus):
            terms.eliminate_zeros()
            owner = self.tile(self.area[bus])
            rows = self.problem.add_equality(
                name, {self.network: terms, **others}, rhs, owner=owner, unit=unit
            )
            self._linear.append((rows, terms))

    def _typical_price(self) -> float:
        units = self.grid.generators
        marginal = (
            abs(units.cost[:, 1]) + units.cost[:, 2] * self.power_scale + abs(units.reactive_cost[:, 1])
        )
        marginal += np.bincount(units.kinks.generator, units.kinks.rise, len(units)) * (marginal == 0)
        marginal = marginal[units.in_service & (marginal > 0)]
        return float(np.median(marginal)) if self.priced and len(marginal) else 1.0

    def _bounds(self) -> Numbers:
        grid, eq = self.grid, self.equations
        bounds = np.full((2, eq.size), [[-np.inf], [np.inf]])
        bounds[:, eq.at.v] = np.tile(
            np.maximum(grid.buses.voltage_limits.clip(0).T ** 2, LEAST_V), self.periods
        )
        bounds[1, eq.at.loading] = eq.rating
        if self.priced:
            most = FENCE * eq.largest_flows(np.nan_to_num(bounds[1], posinf=HIGHEST_V))
            bounds[:, eq.at.p] = bounds[:, eq.at.q] = -most, most
        bounds[:, eq.at.spread] = np.tile(grid.branches.angle_limits[eq.limited].T, self.periods)
        # One held angle only names the island's zero, and to fix it would slow the agents down.
        held, island = np.flatnonzero(np.isfinite(grid.buses.held_angle)), areas.islands(grid)
        held = held[np.bincount(island[held])[island[held]] > 1] if len(held) else held
        bounds[:, eq.at.angle[eq.each(held, len(island))]] = self.tile(grid.buses.held_angle[held])
        return bounds

    @property
    def _excess_price(self) -> float:
        return (self.settings.shed_cost or 1.0) if self.priced else 1.0

    def _limits(self, soft_periods: Flags) -> core.Function:
        if not soft_periods.any():
            return core.Box(*self.bounds)
        at, size = self.equations.at, self.equations.size
        soft, weight = soft_periods.repeat(size // self.periods), np.full(size, self.typical / SOFT_VOLTAGE)
        weight[at.loading], hard = self.grid.base_mva, np.full((2, size), [[-np.inf], [np.inf]])
        hard[0, at.v], hard[1, at.v] = LEAST_V, self.bounds[1, at.v].clip(HIGHEST_V)
        weight[self.bounds[0] == self.bounds[1]] *= 100  # a set-point is at fault only as a last resort
        weight[at.p] = weight[at.q] = 0
        hinges = core.Hinge(self._excess_price * weight * soft, *self.bounds)
        return hinges + core.Box(*np.where(soft, hard, self.bounds))

    def _reactive_costs(self, soft_periods: Flags) -> core.Function:
        lower, upper = map(self.tile, self.reactive_limits)
        soft = soft_periods.repeat(len(self.reactive_bus)) & (lower < upper)
        limits = core.Hinge(self._excess_price * soft, lower, upper) + core.Box(
            np.where(soft, -np.inf, lower), np.where(soft, np.inf, upper)
        )
        if not self.priced:
            return limits
        units, count = self.grid.generators, len(self.reactive_bus)
        constant, linear, quadratic = np.tile(units.reactive_cost.T * units.in_service, self.periods)
        costs = core.Linear(linear, constant) + core.Quadratic(2 * quadratic)
        own = self.equations.each(np.arange(len(units)), count)
        return limits + costs.on(own) + self.hinges(units.reactive_kinks, count)
