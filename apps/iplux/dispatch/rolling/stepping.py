"""One step of a schedule: look ahead, solve, and apply the first period."""

import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np

import iplux_core as core
from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.grid import Generators, Numbers
from iplux.dispatch.names import title
from iplux.dispatch.operation import operating_point
from iplux.dispatch.rolling.dropouts import Dropouts
from iplux.dispatch.rolling.easing import EASED, NO_POWER_FLOW, easing
from iplux.dispatch.rolling.entering import resembling
from iplux.dispatch.rolling.profile import Profile
from iplux.dispatch.rolling.window import Outlook, Past, Window
from iplux.dispatch.security.securing import Security
from iplux.loop import Horizon, Step
from iplux.loop.history import Columns
from iplux_core.driver.messages import heaviest
from iplux_core.driver.outer import OuterLoop, once
from iplux_core.errors import listing

TOTALS = (
    "cost",
    "slack_cost",
    "horizon_cost",
    "demand_mw",
    "unserved_mw",
    "surplus_mw",
    "curtailed_mw",
    "imbalance_mw",
)


@dataclass(frozen=True)
class Stepper:
    window: Window
    horizon: Horizon
    profile: Profile
    start: int
    security: Security | None
    dropouts: Dropouts

    @property
    def first_state(self) -> Numbers:
        units = self.window.model.grid.generators
        no_pairs = [0] if self.security else []
        no_plan = np.full(len(units) * self.window.periods if self.horizon._session else 0, np.nan)
        return np.concatenate(
            [no_plan, no_pairs, np.full(len(units), np.nan), units.energy[self.window.stores, 2]]
        )

    @property
    def columns(self) -> Columns:
        model = self.window.model
        units = names(model.grid.generators)
        buses = list(model.grid.buses.label)
        branches = model.grid.branches
        stores = [units[g] for g in self.window.stores]
        columns: Columns = {"totals": TOTALS, "power": units, "prices": buses, "slack": buses}
        if self.security:
            columns = {**columns, "overloads": ["overload_mw"]}
        if model.settings.model == "ac":
            columns = {
                **columns,
                "voltages": buses,
                "reactive": units,
                "reactive_prices": buses,
                "losses": ["loss_mw"],
            }
        if model.settings.model != "copper":
            columns = {**columns, "flows": [title(branches, b) for b in range(len(branches))]}
        return {**columns, "energy": stores} if stores else columns

    def __call__(self, k: int, state: Numbers) -> Step:
        window, model, now = self.window, self.window.model, self.start + k
        assert model.shed is not None and model.settings.shed_cost is not None
        units, real = model.grid.generators, min(window.periods, len(self.profile) - now)
        session = self.horizon._session
        last_plan, state = np.split(state, [len(units) * window.periods if session else 0])
        if security := self.security:  # the state starts with the pairs that earlier steps found
            _, pairs, state = np.split(state, [1, 1 + int(state[0])])
            if security.restore(pairs.astype(np.intp).reshape(-1, 3)):
                self._renew()
        past = Past(*np.split(state, [len(units), len(units) + len(window.stores)]))
        demand, available = self.profile.outlook(now, window.periods)
        lower, upper = window.limits(self.profile.generators, available)
        if session and (silent := session.stand_in([*map(str, model.partition.names)])):
            self._follow(
                last_plan.reshape(window.periods, -1), np.isin(model.area[units.bus], silent), lower, upper
            )
        away = self.dropouts.units(k)
        lower[:, away] = upper[:, away] = 0
        past.power[away] = np.nan
        self.dropouts.trip(self.horizon.solver, k)
        prices = self.profile.price_outlook(now, window.periods)
        outlook = Outlook(
            demand, self.profile.reactive_outlook(now, window.periods), lower, upper, prices, real, away
        )
        window.load(self.horizon.solver, past, outlook)
        planned_for = self._drivers(max(now - 1, 0))
        self.horizon.shift(window.entering(resembling(planned_for, self._drivers(now)[-1])))
        solution = self._solve(past, outlook)
        if solution.status == "locally_infeasible" and solution.certificate is None:
            if not solution.message.startswith(EASED):
                return Step.failed(solution, f"{solution.message} {NO_POWER_FLOW}")
            warnings.warn(f"step {k}: {solution.message}", stacklevel=4)
        if solution.certificate is not None:
            return Step.failed(solution, self._reason(solution))

        planned, slack = model.by_period(solution, model.power), model.by_period(solution, model.shed)
        power, energy = self._applied(solution, past, planned[0], lower[0], upper[0])
        slack_costs = window.hours * model.settings.shed_cost * abs(slack[:real]).sum(axis=1)
        costs = window.hours * model.generation_costs(np.vstack([power, planned[1:real]]), prices[:real]).sum(
            axis=1
        )
        costs -= window.hours * model.generation_costs(0 * planned[:1])[0, away].sum()
        if security:
            overload = security.overload(solution)[:real]
            slack_costs += window.hours * (security.criterion.overload_cost or 0) * overload
        supply, values = units.net_injection @ power, {}
        if model.settings.model == "dc":
            values["flows"] = model.by_period(solution, model.flow)[0]
        if isinstance(model, ACFormulation) and (ac := operating_point(model, solution).ac):
            reactive = model.by_period(solution, model.reactive)[:real, : len(units)]
            costs += window.hours * model.reactive_costs(reactive).sum(axis=1)
            shunts = (
                model.grid.buses.shunt.real @ (ac.voltage**2 - 1)
                + model.grid.buses.open_ends.real @ ac.voltage**2
            )
            losses = (ac.sent - ac.received).real.sum() + shunts
            supply -= losses
            values = {
                "flows": ac.sent.real,
                "voltages": ac.voltage,
                "reactive": ac.reactive,
                "reactive_prices": ac.reactive_price,
                "losses": losses,
            }
        totals = [
            costs[0] + slack_costs[0],
            slack_costs[0],
            costs.sum() + slack_costs.sum(),
            demand[0].sum(),
            np.maximum(slack[0], 0).sum(),
            np.maximum(-slack[0], 0).sum(),
            (upper[0] - power)[self.profile.generators].sum(),
            supply + slack[0].sum() - demand[0].sum(),
        ]
        values |= {
            "totals": np.array(totals),
            "power": power,
            "prices": model.by_period(solution, model.balance)[0, model.node],
            "slack": slack[0],
            "energy": energy,
        }
        emitted = past.emitted
        if model.settings.emission_budget is not None:
            rate = window.emitters.value(power) - window.emitters.at_rest(away)
            emitted = np.append(window.hours * rate, emitted[: window.periods - 1])
        found = [security.pairs.size, *security.pairs.ravel()] if security else []
        values |= {"overloads": overload[0]} if security else {}
        return Step(
            solution,
            np.concatenate([planned.ravel() if session else [], found, power, energy, emitted]),
            values,
        )

    def _follow(self, plan: Numbers, silent: np.ndarray, lower: Numbers, upper: Numbers) -> None:
        """Hold silent units to the last plan. Where that ends, storage rests and the others stay."""
        ahead = np.vstack([plan[1:], plan[-1]])
        ahead[-1, self.window.stores] = 0
        held = silent & np.isfinite(ahead)
        lower[held] = upper[held] = ahead.clip(lower, upper)[held]

    def _solve(self, past: Past, outlook: Outlook) -> core.Solution:
        model, solver, limits = self.window.model, self.horizon.solver, self.horizon.limits

        def renewed() -> core.Solver:
            self.window.load(self._renew(), past, outlook)
            return self.horizon.solver

        if self.security:
            strategy = self.security.strategy(solver, limits.tol, renewed, outlook.real)
        elif isinstance(model, ACFormulation):
            strategy = easing(model, solver, limits.tol)
        else:
            strategy = once(solver)
        return OuterLoop(limits).run(strategy)

    def _renew(self) -> core.Solver:
        self.window.forget_what_was_loaded()
        return self.horizon.renew(self.window.model.strides())

    def _drivers(self, now: int) -> Numbers:
        profile, periods = self.profile, self.window.periods
        return np.hstack(
            [*profile.outlook(now, periods), profile.price_outlook(now, periods)[:, profile.priced]]
        )

    def _applied(
        self, solution: core.Solution, past: Past, planned: Numbers, lower: Numbers, upper: Numbers
    ) -> tuple[Numbers, Numbers]:
        """The nearest power and energy that each unit can reach, even if the solve was cut short."""
        window, model, power = self.window, self.window.model, planned.copy()
        before = past.power[window.ramped]
        power[window.ramped] = np.fmin(
            np.fmax(power[window.ramped], before + window.reach[0]), before + window.reach[1]
        )
        if not len(window.stores):
            return np.clip(power, lower, upper), past.energy
        units, stores = model.grid.generators, window.stores
        (least, most), (gain_in, gain_out) = units.energy[stores, :2].T, units.efficiency[stores].T
        gain_in, loss_out = window.hours * gain_in, window.hours / gain_out
        # Power that goes in and comes out again within the period only burns energy.
        both = np.minimum(*(model.by_period(solution, way)[0] for way in (window.charge, window.discharge)))
        kept = np.maximum(
            past.energy - both * (loss_out - gain_in), least - gain_in * np.maximum(power[stores], 0)
        )
        power[stores] = np.clip(
            power[stores], -np.maximum(kept - least, 0) / loss_out, (most - kept) / gain_in
        )
        power = np.clip(power, lower, upper)
        energy = kept + power[stores] * np.where(power[stores] > 0, gain_in, loss_out)
        return power, np.clip(energy, least, most)

    def _reason(self, solution: core.Solution) -> str:
        model, proof = self.window.model, solution.certificate
        assert proof is not None
        weight = abs(model.by_period(proof, model.power)).sum(axis=0)
        if len(self.window.stores) and solution.status == "infeasible":
            weight[self.window.stores] += abs(model.by_period(proof, self.window.energy)).sum(axis=0)
        named = [title(model.grid.generators, g) for g in heaviest(weight)]
        if solution.status == "unbounded":
            return f"unbounded: the cost falls without end through {listing(named)}. Give them finite limits."
        capped = [name for name, (_, rows) in model.caps.items() if proof[rows].any()]
        if model.settings.emission_budget is not None and proof[self.window.budget].any():
            capped.append("emission budget")
        named = [f"the {name}" for name in capped] + named
        if self.security and (weights := self.security.after(proof)[2].sum(axis=0)).any():
            outages, pairs = self.security.criterion.outages, self.security.pairs[heaviest(weights)]
            named = [
                f"{title(model.grid.branches, b)} after the outage of {outages[k].name}" for _, b, k in pairs
            ]
        return (
            f"infeasible: the limits of {listing(named) or 'the branches'} cannot all hold over the horizon, "
            "even with unserved load and surplus. Relax one of them."
        )


def names(units: Generators) -> list[str]:
    """Each unit's name, or its element and label where the name is missing or not its own."""
    counts = Counter(units.name)
    return [
        name if name and counts[name] == 1 and not name.isdecimal() else title(units, g)
        for g, name in enumerate(units.name)
    ]
