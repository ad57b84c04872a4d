"""Solve, add the rows of the outages that overload a branch, and go on warm until none does."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Numbers, Positions
from iplux.dispatch.names import title
from iplux.dispatch.security.factors import Factors
from iplux.dispatch.security.outages import Criterion
from iplux_core.driver.outer import Solve, Strategy
from iplux_core.errors import listing

FIRST_ROWS = 3
"""The most rows that one branch gains in the first round. It doubles in each."""
ROUGH = 1e-3
"""The tolerance while rows are still being found."""


class Batch(NamedTuple):
    """Pairs that were added together: `after` = `rows` · flow, in every period."""

    branch: Positions
    outage: Positions
    rows: sp.csr_array
    after: core.Variable
    law: core.Constraint


class Security:
    def __init__(self, model: Formulation, criterion: Criterion, factors: Factors | None = None) -> None:
        self.model, self.criterion, self.batches = model, criterion, list[Batch]()
        grid, most = model.grid, abs(model.flow_limits).max(axis=0)
        self.factors = factors or Factors(grid, model.drop, most.clip(max=1e9 * model.typical), criterion)
        if factors is None and len(splits := self.factors.splits.outages):
            names = listing(criterion.outages[k].name for k in splits)
            warnings.warn(f"no dispatch is secure against {names}, which would split the grid.", stacklevel=3)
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
            flows = solver._comms.sum(solution[model.flow] * solver._shard.own(model.flow))
            margin = 3 * (tol if exact else ROUGH) * model.typical
            new = self._worst(flows.reshape(model.periods, -1)[:real], margin, most)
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
        bus, rows = model.grid.branches.start[branch], self.factors.rows(branch, outage)
        limit, price = model.tile(criterion.pair_limits(branch, outage)), criterion.overload_cost
        limits: core.Function = core.Box(-limit, limit)
        if price is not None:
            limits = core.Hinge(price * model.tile(criterion.circuits[outage]), -limit, limit)
        after = model.add_variables(name, bus, model.typical, h=limits)
        terms = {model.flow: sp.block_diag([rows] * model.periods), after: -1.0}
        law = model.problem.add_equality(name, terms, owner=model.tile(model.area[bus]), unit=model.typical)
        self.batches.append(Batch(branch, outage, rows, after, law))

    @property
    def pairs(self) -> Positions:
        """Shape (pairs, 3): the batch, branch and outage of each."""
        parts = (np.column_stack([0 * b.branch + k, b.branch, b.outage]) for k, b in enumerate(self.batches))
        return np.vstack([np.zeros((0, 3), np.intp), *parts])

    def restore(self, pairs: Positions) -> bool:
        """Add the batches of `pairs` that are missing, and say whether there were any."""
        missing = range(len(self.batches), pairs[:, 0].max(initial=-1) + 1)
        for batch in missing:
            self.add(*pairs[pairs[:, 0] == batch, 1:].T)
        return len(missing) > 0

    def pressure(self, point: core.Point) -> Numbers:
        """What one more MW on each branch costs in the first period, through the outages."""
        parts = (batch.rows.T @ self.model.by_period(point, batch.law)[0] for batch in self.batches)
        return sum(parts, np.zeros(len(self.criterion.limits)))

    def after(self, point: core.Point) -> tuple[Numbers, Numbers, Numbers]:
        """Shape (periods, pairs): the flow after the outage, the MW beyond its limit, and its price."""
        model, none = self.model, np.zeros((self.model.periods, 0))
        flows, laws = [batch.after for batch in self.batches], [batch.law for batch in self.batches]
        flow, price = (
            np.hstack([none, *(model.by_period(point, b) for b in blocks)]) for blocks in (flows, laws)
        )
        return flow, np.maximum(abs(flow) - self.criterion.pair_limits(*self.pairs.T[1:]), 0), abs(price)

    def overload(self, point: core.Point) -> Numbers:
        """The MW in each period that the overload cost applies to."""
        return self.after(point)[1] @ self.criterion.circuits[self.pairs[:, 2]]

    def binding(self, point: core.Point) -> pd.DataFrame:
        """The pairs of the first period that are at or beyond their limits, the dearest first."""
        (_, branch, outage), (flow, overload, price) = self.pairs.T, (part[0] for part in self.after(point))
        limit, size = self.criterion.pair_limits(branch, outage), 1e-5 * self.model.typical
        columns = {
            "outage": [self.criterion.outages[k].name for k in outage],
            "branch": [title(self.model.grid.branches, b) for b in branch],
            "p_mw": flow,
            "limit_mw": limit,
            "overload_mw": overload * (overload > size),
            "shadow_price": price,
        }
        binds = (overload > size) | ((abs(flow) > limit - size) & (price > 1e-6 * price.max(initial=0)))
        table = pd.DataFrame(columns)[binds].sort_values(["overload_mw", "shadow_price"], ascending=False)
        return table.set_index(["outage", "branch"])

    def splitting(self, power: Numbers, demand: Numbers) -> pd.DataFrame:
        """The outages that no dispatch can make safe, with what each cuts off."""
        units, (outages, cut_off) = self.model.grid.generators, self.factors.splits
        fed = np.bincount(units.bus, units.sign * power, len(demand))
        load, generation = (
            cut_off @ (np.maximum(side * demand, 0) + np.maximum(-side * fed, 0)) for side in (1, -1)
        )
        names = pd.Index([self.criterion.outages[k].name for k in outages], name="outage")
        columns = {"buses": np.diff(cut_off.indptr), "load_mw": load, "generation_mw": generation}
        return pd.DataFrame(columns, names).iloc[np.argsort(-np.maximum(load, generation), kind="stable")]

    def _worst(self, flows: Numbers, margin: float, most: int) -> Positions:
        """Shape (2, pairs): the new overloads, at `most` so many of each branch."""
        found = (self.factors.overloads(flow, margin) for flow in flows)
        branch, outage, excess = map(np.concatenate, zip(*found, strict=True))
        table = pd.DataFrame({"branch": branch, "outage": outage}).iloc[np.argsort(-excess, kind="stable")]
        width, known = len(self.criterion.outages), self.pairs
        table = table[~np.isin(table.branch * width + table.outage, known[:, 1] * width + known[:, 2])]
        return table.drop_duplicates().groupby("branch").head(most).to_numpy(np.intp).T
