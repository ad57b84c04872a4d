"""The copper plate: no lines, and one dense balance for each island."""

import numpy as np

import iplux_core as core
from iplux.dispatch.forms.formulation import Formulation
from iplux.dispatch.forms.point import Network
from iplux.dispatch.grid import Numbers


class Copper(Formulation):
    takes = frozenset({"branch_model", "losses", "absent units"})
    has_lines = False

    def add_network(self) -> None:
        self.node = self.area.island
        self._agents, self._agent = np.unique(self.homes.buses[0, self.own], return_inverse=True)

    def add_balance(self) -> core.Constraint:
        units, terms = self.grid.generators, self.withdrawals(self.area.islands)
        add = self.problem.add_equality
        if self.area.losses:
            drawn, add = terms[self.power], self.problem.add_inequality
            lost = core.Quadratic(2 * units.loss).on(np.arange(len(units)), self.node[units.bus])
            terms[self.power] = core.Linear(drawn.data).on(drawn.col, drawn.row) + lost
        return add(
            "balance", terms, self._shares(self.grid.buses.demand), owner=core.DENSE, unit=self.typical
        )

    def set_demand(self, solver: core.Solver, demand: Numbers, reactive: Numbers) -> None:
        solver.update(self.balance, rhs=self._shares(demand))

    def read(self, point: core.Point, outages: Numbers | float) -> Network:
        unknown = np.full(len(self.grid.branches), np.nan)
        return Network(unknown, np.full(len(self.own), np.nan), unknown)

    def known_prices(self, point: core.Point) -> Numbers:
        return point.local_multipliers[:, -self.balance.size :][self._agent, self.node[self.own]]

    def _shares(self, demand: Numbers) -> dict[int, Numbers]:
        """Each agent states its own demand."""
        demand = np.broadcast_to(demand, (self.periods, len(self.own)))[:, self.own]
        shares = np.zeros((len(self._agents), self.area.islands, self.periods))
        np.subtract.at(shares, (self._agent, self.node[self.own]), demand.T)
        return {agent: share.T.ravel() for agent, share in zip(self._agents.tolist(), shares, strict=True)}
