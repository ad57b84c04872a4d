"""Solve, add the rows of the outages that overload a branch, and go on warm until none does.

All agents add up their flows, and so find the same pairs of a branch and an outage. A pair's row belongs to
the agent of its branch.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch.forms.dc import DC
from iplux.dispatch.forms.formulation import Formulation
from iplux.dispatch.grid import Flags, Numbers, Positions
from iplux.dispatch.names import title
from iplux_core.arrays import find
from iplux_core.driver.outer import Solve, Strategy

FIRST_ROWS = 3
"""The most rows that one branch gains in the first round. It doubles in each."""
ROUGH = 1e-3
"""The tolerance while rows are still being found."""


class Batch(NamedTuple):
    """Pairs that were added together: `after` = `rows` · flow, in every period."""

    rows: sp.csr_array
    """Of the pairs in which this area has a part. It holds those that are `own`."""
    own: Flags
    after: core.Variable
    law: core.Constraint


class After(NamedTuple):
    """Shape (periods, own pairs)."""

    flow: Numbers
    overload: Numbers
    price: Numbers


class Security:
    def __init__(self, model: Formulation) -> None:
        assert model.area.outages is not None
        self.model, (self.factors, self.overload_cost, self._holder) = cast(DC, model), model.area.outages
        self.criterion, self.batches = self.factors.criterion, list[Batch]()
        self._lines = model.homes.branches[1]
        self._holds = np.isin(self._holder, model.homes.buses[0, model.own])
        self.pairs = np.zeros((0, 3), np.intp)
        """The batch, branch and outage of each."""
        self.plain_cost = np.nan
        """Of the first solve, which knows no outages."""

    def strategy(
        self, solver: core.Solver, tol: float, renewed: Callable[[], core.Solver], real: int = 1
    ) -> Strategy:
        """`renewed` gives a solver of the grown problem. Only the first `real` periods are screened."""
        model, most, exact = self.model, FIRST_ROWS, True
        solution = yield Solve(solver)
        self.plain_cost = solution.cost if solution.status == "optimal" and not self.batches else np.nan
        while solution.status == "optimal":
            flows = np.zeros((real, len(self._holder)))
            own = solution[model.flow] * solver._shard.own(model.flow)
            flows[:, self._lines] = own.reshape(model.periods, -1)[:real]
            flows = solver._comms.sum(flows.ravel()).reshape(real, -1)
            new = self._worst(flows, 3 * (tol if exact else ROUGH) * model.typical, most)
            if exact and not new.size:
                break
            if new.size:
                self.add(*new)
                solver, most = renewed(), 2 * most
                solver.start_from(solution)
            exact = not new.size or tol >= ROUGH
            solution = yield Solve(solver, None if exact else ROUGH)
        return solution

    def add(self, branch: Positions, outage: Positions) -> None:
        model, criterion, name = self.model, self.criterion, f"outages {len(self.batches) + 1}"
        added = np.column_stack([0 * branch + len(self.batches), branch, outage])
        self.pairs, homes = (
            np.vstack([self.pairs, added]),
            np.array([self._holder[branch], range(len(added))]),
        )
        rows, own = self.factors.rows(branch, outage)[:, self._lines], self._holds[branch]
        limit, price = model.tile(criterion.pair_limits(branch[own], outage[own])), self.overload_cost
        limits: core.Function = core.Box(-limit, limit)
        if price is not None:
            limits = core.Hinge(price * model.tile(criterion.circuits[outage[own]]), -limit, limit)
        after = model.add_variables(name, homes[:, own], model.typical, h=limits)
        stated = own | (abs(rows).sum(axis=1) > 0)
        rows, own = rows[stated], own[stated]
        flows, held = (
            sp.block_diag([rows] * model.periods),
            model.placing(np.flatnonzero(own), len(own), -1.0),
        )
        law = model.add_rows(name, homes[:, stated], {model.flow: flows, after: held}, model.typical)
        self.batches.append(Batch(rows, own, after, law))

    def restore(self, pairs: Positions) -> bool:
        """Add the batches of `pairs` that are missing, and say whether there were any."""
        missing = range(len(self.batches), pairs[:, 0].max(initial=-1) + 1)
        for batch in missing:
            self.add(*pairs[pairs[:, 0] == batch, 1:].T)
        return len(missing) > 0

    def pressure(self, point: core.Point) -> Numbers:
        """What one more MW on each branch costs in the first period, through the outages."""
        parts = (batch.rows.T @ self.model.by_period(point, batch.law)[0] for batch in self.batches)
        return sum(parts, np.zeros(len(self._lines)))

    def after(self, point: core.Point) -> After:
        by_period, none = self.model.by_period, np.zeros((self.model.periods, 0))
        flow = np.hstack([none, *(by_period(point, batch.after) for batch in self.batches)])
        price = np.hstack([none, *(by_period(point, batch.law)[:, batch.own] for batch in self.batches)])
        limit = self.criterion.pair_limits(*self._own_pairs)
        return After(flow, np.maximum(abs(flow) - limit, 0), abs(price))

    def overload(self, point: core.Point) -> Numbers:
        """The MW in each period that the overload cost applies to."""
        return self.after(point).overload @ self.criterion.circuits[self._own_pairs[1]]

    def names(self) -> tuple[list[str], list[str]]:
        """Of the own pairs' outages and branches."""
        branch, outage = self._own_pairs
        branches = [title(self.model.grid.branches, b) for b in find(branch, self._lines)]
        return [self.criterion.outages[k].name for k in outage], branches

    def binding(self, point: core.Point) -> pd.DataFrame:
        """The pairs of the first period that are at or beyond their limits, the most costly first."""
        (outages, branches), (flow, overload, price) = self.names(), (part[0] for part in self.after(point))
        limit, size = self.criterion.pair_limits(*self._own_pairs), 1e-5 * self.model.typical
        columns = {
            "outage": outages,
            "branch": branches,
            "p_mw": flow,
            "limit_mw": limit,
            "overload_mw": overload * (overload > size),
            "shadow_price": price,
        }
        binds = (overload > size) | ((abs(flow) > limit - size) & (price > 1e-6 * price.max(initial=0)))
        table = pd.DataFrame(columns)[binds].sort_values(["overload_mw", "shadow_price"], ascending=False)
        return table.set_index(["outage", "branch"])

    def splitting(self, power: Numbers) -> pd.DataFrame:
        """The outages that no dispatch can make safe, with what each cuts off of this area."""
        model, (outages, cut_off) = self.model, self.factors.splits
        units, demand = model.area.inside.generators, model.area.inside.buses.demand
        cut_off = cut_off[:, model.homes.buses[1, model.own]]
        fed = np.bincount(units.bus, units.sign * power, len(demand))
        load, generation = (
            cut_off @ (np.maximum(side * demand, 0) + np.maximum(-side * fed, 0)) for side in (1, -1)
        )
        names = pd.Index([self.criterion.outages[k].name for k in outages], name="outage")
        columns = {"buses": np.diff(cut_off.indptr), "load_mw": load, "generation_mw": generation}
        return pd.DataFrame(columns, names).iloc[np.argsort(-np.maximum(load, generation), kind="stable")]

    @property
    def _own_pairs(self) -> Positions:
        return self.pairs[self._holds[self.pairs[:, 1]], 1:].T

    def _worst(self, flows: Numbers, margin: float, most: int) -> Positions:
        """Shape (2, pairs): the new overloads, at `most` so many of each branch."""
        found = (self.factors.overloads(flow, margin) for flow in flows)
        branch, outage, excess = map(np.concatenate, zip(*found, strict=True))
        table = pd.DataFrame({"branch": branch, "outage": outage}).iloc[np.argsort(-excess, kind="stable")]
        width, known = len(self.criterion.outages), self.pairs
        table = table[~np.isin(table.branch * width + table.outage, known[:, 1] * width + known[:, 2])]
        return table.drop_duplicates().groupby("branch").head(most).to_numpy(np.intp).T
