"""One step's problem: an area in every period of the horizon, with the features that tie these together."""

import numpy as np

import iplux_core as core
from iplux.dispatch.area import Area
from iplux.dispatch.features.budget import Budget
from iplux.dispatch.features.feature import Feature, Loaded, Outlook, State
from iplux.dispatch.features.ramps import Ramps
from iplux.dispatch.features.security import Security
from iplux.dispatch.features.storage import Storage
from iplux.dispatch.forms import FORMS
from iplux.dispatch.forms.formulation import Block
from iplux.dispatch.grid import Numbers, Positions


class Window:
    def __init__(self, area: Area, periods: int, hours: float) -> None:
        self.model = model = FORMS[area.model](area, periods)
        self.periods, self.hours, units = periods, hours, area.grid.generators
        self.ramped = np.flatnonzero(hours * np.minimum(units.ramp, units.fall) < model.upper - model.lower)
        self.stores = np.flatnonzero(units.in_service & ~np.isnan(units.energy[:, 0]))
        ramps = Ramps(model, self.ramped, hours) if len(self.ramped) else None
        self.storage = Storage(model, self.stores, hours) if len(self.stores) else None
        self.budget = Budget(model, area.budget, hours) if area.budget else None
        self.security = Security(model) if area.outages else None
        self._features: list[Feature] = [each for each in (ramps, self.storage, self.budget) if each]
        self._loaded: Loaded | None = None

    def limits(self, following: Positions, available: Numbers) -> tuple[Numbers, Numbers]:
        """Each unit's range in each period, when those `following` a profile have this much available."""
        upper = np.tile(self.model.upper, (len(available), 1))
        upper[:, following] = np.minimum(upper[:, following], available)
        lower = self.model.lower.copy()
        plants = following[self.model.grid.generators.element[following] != "ext_grid"]
        lower[plants] = np.maximum(lower[plants], 0)
        return np.minimum(lower, upper), upper

    def load(self, solver: core.Solver, past: State, outlook: Outlook) -> None:
        """Periods that do not exist are cut loose, by idle storage and free limits, and change nothing."""
        model, (demand, reactive, lower, upper, prices, exists, away) = self.model, outlook
        assert model.shed is not None
        if self._loaded is None or self._loaded.solver is not solver:
            self._loaded = Loaded(solver)
        forced, idle = np.clip(0, lower, upper), np.ix_(~exists, self.stores)
        lower, upper = lower.copy(), upper.copy()
        lower[idle] = upper[idle] = 0
        forced[:, self.ramped] = upper[:, self.ramped]
        model.set_demand(solver, demand, reactive)
        if self._loaded.is_new(model.power, lower, upper):
            solver.update(model.power, h=model.power_limits(lower, upper))
        if self._loaded.is_new(model.shed, demand, forced):
            solver.update(model.shed, h=model.shed_limits(demand, forced, forced))
        if self._loaded.is_new("prices", prices):
            solver.update(model.power, f=model.polynomial_cost(prices))
        for cap, rows in model.caps.values():
            rhs = cap.rhs + cap.at_rest(away)
            if cap.kind == "reserve":  # it lies below the power that is available, not below the maximum
                rhs = cap.rhs - (model.upper[cap.members] - upper[:, cap.members]).sum(axis=1)
            solver.update(rows, rhs=np.where(exists, rhs, np.inf))
        for feature in self._features:
            feature.load(self._loaded, past, outlook)

    def entering(self, weights: Numbers) -> dict[Block, Numbers]:
        """How each block's entering period starts, if it resembles this mix of the last plan's periods."""
        mixes = dict.fromkeys(self.model.problem.blocks, weights)
        for feature in self._features:
            mixes |= feature.entering(weights)
        return {block: mix for block, mix in mixes.items() if mix is not None and block.size >= self.periods}

    def apply(self, solution: core.Solution, past: State, outlook: Outlook) -> State:
        """The state after the plan's first period."""
        plan = self.model.by_period(solution, self.model.power)
        pairs = self.security.pairs if self.security else None
        kept = None if past.plan is None else plan
        state = State(kept, pairs, outlook.allowed(plan[0]), past.energy, past.emitted)
        for feature in self._features:
            state = feature.apply(solution, past, outlook, state)
        return state
