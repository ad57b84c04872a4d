"""One step's problem: the grid in every period of the horizon, with the periods tied together.

With P a unit's power in period t, h the hours of a period, and storage drawing P = c - d:

    ramp      P_t - P_{t-1} = r_t                        -h · fall ≤ r_t ≤ h · rise
    energy    E_t - E_{t-1} = h (η_c c_t - d_t / η_d)    least ≤ E_t ≤ most
    duty      c_t / c_max + d_t / d_max ≤ 1              c_t, d_t ≥ 0
    budget    h Σ_t e_t ≤ what is left                   emission_t ≤ e_t

The past enters through the right-hand sides of the first period. Each row stays with its unit's agent.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.areas import Partition
from iplux.dispatch.caps import Cap
from iplux.dispatch.grid import Grid, Numbers, Positions
from iplux.dispatch.models import formulate
from iplux.dispatch.rolling.entering import of_changes
from iplux.dispatch.settings import Settings

TIE_BREAK = 1e-4
"""Where free power may be curtailed, discharging costs this share of a typical price, so that it waits."""


class Past(NamedTuple):
    """What the last step left. Before the first, `power` is NaN."""

    power: Numbers
    energy: Numbers
    emitted: Numbers
    """Under a budget: in each of the last periods, the latest first."""


class Outlook(NamedTuple):
    """One step's data, with a row for each period. Only the first `real` periods exist."""

    demand: Numbers
    reactive: Numbers
    lower: Numbers
    upper: Numbers
    prices: Numbers
    real: int
    away: Positions
    """The units that are off, and so emit nothing."""


class Window:
    def __init__(
        self, grid: Grid, partition: Partition, settings: Settings, periods: int, hours: float
    ) -> None:
        self.model = model = formulate(grid, partition, settings, periods)
        self.periods, self.hours, units = periods, hours, grid.generators
        self.ramped = np.flatnonzero(hours * np.minimum(units.ramp, units.fall) < model.upper - model.lower)
        self.stores = np.flatnonzero(units.in_service & ~np.isnan(units.energy[:, 0]))
        self.reach = hours * np.array([-units.fall, units.ramp])[:, self.ramped]
        if len(self.ramped):
            self._add_ramps()
        if len(self.stores):
            self._add_storage()
        if settings.emission_budget is not None:
            self._add_budget()
        self._loaded: dict[Hashable, tuple[Numbers, ...]] = {}

    def limits(self, following: Positions, available: Numbers) -> tuple[Numbers, Numbers]:
        """Each unit's range in each period, when those `following` a profile have this much available."""
        upper = np.tile(self.model.upper, (len(available), 1))
        upper[:, following] = np.minimum(upper[:, following], available)
        lower = self.model.lower.copy()
        plants = following[self.model.grid.generators.element[following] != "ext_grid"]
        lower[plants] = np.maximum(lower[plants], 0)
        return np.minimum(lower, upper), upper

    def load(self, solver: core.Solver, past: Past, outlook: Outlook) -> None:
        """Periods that do not exist are cut loose, by idle storage and free limits, and change nothing."""
        model, (demand, reactive, lower, upper, prices, real, away) = self.model, outlook
        assert model.shed is not None
        lower, upper, forced = lower.copy(), upper.copy(), np.clip(0, lower, upper)
        lower[real:, self.stores] = upper[real:, self.stores] = 0
        forced[:, self.ramped] = upper[:, self.ramped]
        solver.update(model.balance, rhs=model.balance_rhs(demand))
        if isinstance(model, ACFormulation):
            solver.update(model.reactive_balance, rhs=-reactive.ravel())
        if self._is_new(model.power, lower, upper):
            solver.update(model.power, h=model.power_limits(lower, upper))
        if self._is_new(model.shed, demand, forced):
            solver.update(model.shed, h=model.shed_limits(demand, forced, forced))
        if self._is_new("prices", prices):
            solver.update(model.power, f=model.polynomial_cost(prices))
        if len(self.ramped):
            before, free = past.power[self.ramped], np.zeros((self.periods, len(self.ramped)), bool)
            free[0, np.isnan(before)] = free[real:] = True
            if self._is_new(self.change, free):
                fall, rise = self.reach
                limits = np.where(free, -np.inf, fall).ravel(), np.where(free, np.inf, rise).ravel()
                solver.update(self.change, h=core.Box(*limits))
            solver.update(self.ramp_law, rhs=self._in_first_period(np.nan_to_num(before)))
        if len(self.stores):
            solver.update(self.energy_law, rhs=self._in_first_period(past.energy))
        exists = np.arange(self.periods) < real
        for cap, rows in model.caps.values():
            # A reserve is what lies below the power that is available, which may be less than the maximum.
            lost = (model.upper - upper)[:, cap.members].sum(axis=1)
            limit = cap.sign * cap.limit + (-lost if cap.kind == "reserve" else cap.at_rest(away))
            solver.update(rows, rhs=np.where(exists, limit, np.inf))
        if (budget := model.settings.emission_budget) is not None:
            solver.update(self.emitting, rhs=np.where(exists, self.emitters.at_rest(away), np.inf))
            if self._is_new(self.emission, exists):
                solver.update(
                    self.emission, h=core.Box(np.where(exists, -np.inf, 0), np.where(exists, np.inf, 0))
                )
            # Each applied period may have overdrawn the budget by the tolerance.
            applied = past.emitted[: self.periods - real]
            solver.update(self.budget, rhs=budget - (applied - 2e-6 * abs(applied)).sum())

    def forget_what_was_loaded(self) -> None:
        self._loaded.clear()

    def entering(self, weights: Numbers) -> dict[core.Variable | core.Constraint, Numbers]:
        """How each block's entering period starts, if it resembles this mix of the last plan's periods."""
        mixes = dict.fromkeys(self.model.strides(), weights)
        if len(self.ramped):
            mixes[self.change], mixes[self.ramp_law] = of_changes(weights), 0 * weights
        if len(self.stores):
            del mixes[self.energy], mixes[self.energy_law]
        return {block: mix for block, mix in mixes.items() if block.size >= self.periods}

    def _is_new(self, block: Hashable, *limits: np.ndarray) -> bool:
        """New limits cost the solver more than a new right-hand side, so it gets only those that changed."""
        old, self._loaded[block] = self._loaded.get(block), limits
        return old is None or not all(map(np.array_equal, old, limits))

    def _in_first_period(self, values: Numbers) -> Numbers:
        return np.append(values, np.zeros((self.periods - 1) * len(values)))

    def _picking(self, chosen: Positions) -> sp.coo_array:
        units = len(self.model.grid.generators)
        return self.model.matrix((len(chosen), units), (np.arange(len(chosen)), chosen, 1.0))

    def _differences(self, count: int) -> sp.dia_array:
        """This period less the one before."""
        return sp.eye_array(count * self.periods) - sp.eye_array(count * self.periods, k=-count)

    def _add_ramps(self) -> None:
        model = self.model
        bus = model.grid.generators.bus[self.ramped]
        self.change = model.add_variables("ramp", bus, model.power_scale[self.ramped])
        self.ramp_law = model.problem.add_equality(
            "ramp limits",
            {model.power: self._differences(len(bus)) @ self._picking(self.ramped), self.change: -1.0},
            owner=model.tile(model.area[bus]),
            unit=model.typical,
        )

    def _add_budget(self) -> None:
        model, units = self.model, self.model.grid.generators
        members = np.flatnonzero(units.in_service & units.emission.any(axis=1))
        self.emitters = Cap("emission", None, members, units.emission[members], 0.0)
        size = abs(model.settings.emission_budget or 1) / self.periods / self.hours
        self.emission = model.add_variables("emission", units.bus[members[:1]], size)
        terms = {model.power: self.emitters.function(self.periods, len(units)), self.emission: -1.0}
        add = model.problem.add_inequality
        self.emitting = add("emission", terms, np.zeros(self.periods), owner=core.DENSE, unit=size)
        self.budget = add(
            "emission budget", {self.emission: [[self.hours] * self.periods]}, unit=size * self.hours
        )

    def _tie_break(self) -> float:
        units = self.model.grid.generators
        generates = units.in_service & (units.sign > 0)
        free, prices = generates & ~units.cost[:, 1:].any(axis=1), units.cost[generates, 1]
        return TIE_BREAK * float(np.median(prices[prices > 0])) if free.any() and (prices > 0).any() else 0.0

    def _energy_costs(self) -> core.Function:
        """Costs are per hour. A final charge is priced just below the load that it could displace."""
        model, units, stores = self.model, self.model.grid.generators, self.stores
        last = np.arange(len(stores)) + (self.periods - 1) * len(stores)
        final, gain_in = units.final_energy[stores], units.efficiency[stores, 0]
        dear = 0.9 * (model.settings.shed_cost or 0) * units.efficiency[stores, 1] * (final > 0)
        worth = units.end_value[stores] + self._tie_break() * gain_in / 2
        ending = core.Hinge(dear / self.hours, final, np.inf) + core.Linear(-worth / self.hours)
        return core.Box(*map(model.tile, units.energy[stores, :2].T)) + ending.on(last)

    def _add_storage(self) -> None:
        model, units, stores = self.model, self.model.grid.generators, self.stores
        bus, scale, tile = units.bus[stores], model.power_scale[stores], model.tile
        most = np.maximum([units.maximum[stores], -units.minimum[stores]], 0)
        self.charge = model.add_variables("charge", bus, scale, h=core.Box(0, tile(most[0])))
        reluctance = core.Linear(self._tie_break())
        self.discharge = model.add_variables(
            "discharge", bus, scale, f=reluctance, h=core.Box(0, tile(most[1]))
        )
        self.energy = model.add_variables("energy", bus, 2 * self.hours * scale, h=self._energy_costs())

        def each(factors: Numbers) -> sp.dia_array:
            return sp.diags_array(tile(factors))

        add, owner = model.problem.add_equality, tile(model.area[bus])
        drawn = {model.power: self._picking(stores), self.charge: -1.0, self.discharge: 1.0}
        add("storage power", drawn, owner=owner, unit=tile(scale))
        gain_in, gain_out = units.efficiency[stores].T
        stored = {
            self.energy: self._differences(len(stores)),
            self.charge: each(-self.hours * gain_in),
            self.discharge: each(self.hours / gain_out),
        }
        self.energy_law = add("stored energy", stored, owner=owner, unit=tile(self.hours * scale))
        share_in, share_out = np.divide(1, most, out=np.zeros_like(most), where=most > 0)
        duty = {self.charge: each(share_in), self.discharge: each(share_out)}
        model.problem.add_inequality("storage duty", duty, 1.0, owner=owner, unit=1.0)
