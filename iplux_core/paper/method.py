"""Run the agents of a shard through Algorithm 1."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iplux_core.arrays import Index, Vector
from iplux_core.functions.terms import Kind
from iplux_core.local.subproblems import Subproblems
from iplux_core.method import Iterate, Labels, Method
from iplux_core.numerics.graph import metropolis_weights
from iplux_core.paper import theorem
from iplux_core.paper.agent import Agent, Parameters, Role, roles
from iplux_core.paper.optimality import as_iterate, judge
from iplux_core.paper.post import Messages, Post
from iplux_core.paper.rescaling import owner_counts
from iplux_core.placement.shard import Shard
from iplux_core.problems.solution import Residuals, Status

FLAT_MAX_ITER = 100_000
"""For a rescaled problem in which most costs are linear, since nothing damps its oscillations."""


class PaperMethod(Method):
    """Its state is x, followed by each agent's memory.

    `choose` gives the parameters, and the squared units of `rescaling` if they are meant for those.
    """

    def __init__(
        self, shard: Shard, choose: Callable[[Subproblems], tuple[Parameters, Vector | None]], *, exact: bool
    ) -> None:
        self.shard, self.choose, self.exact, layout = shard, choose, exact, shard.layout
        self.local = local = Subproblems(shard)
        self.post = Post(shard)
        self.role = roles(local.agent, layout.owner[local.row], layout.inequality[local.row])
        self.columns = _places(shard.holder, shard.agents, np.zeros(shard.size, np.intp))
        self.pairs = _places(local.agent, shard.agents, self.role)
        self.agents = self._create_agents()
        self._talk("rows", Agent.introduce, Agent.meet)
        self._choose_steps()
        self.reset()

    def reset(self) -> None:
        self.state = np.zeros(len(self.labels().tag))

    def labels(self) -> Labels:
        parts = [Labels.of(self.shard.size, 0, column=np.arange(self.shard.size))]
        for i, agent in self.agents.items():
            remembered = agent.remembered_rows()
            parts += [Labels.of(len(r), len(remembered) * i + k, r) for k, r in enumerate(remembered, 1)]
        return Labels.join(parts)

    def stand_by(self) -> None:
        self.x, self._x_sum = self.local.nearest(self.state[: self.shard.size]), np.zeros(self.shard.size)
        self._multipliers, self._iteration = np.zeros(len(self.local.row)), 0

    def start(self, *, new_costs: bool, max_iter: int = 0) -> None:
        """Lines 3 to 7."""
        self.stand_by()
        end = self.shard.size
        changed, warm = self.shard.comms.maximum(new_costs, self.state.any())
        if changed:
            self._choose_steps()
        self._penalty = (self.role == Role.DENSE_EQUALITY) / self.parameters.rho
        theta = self.local.theta(self.x)
        for i, agent in self.agents.items():
            memory = [self.state[end : (end := end + len(rows))] for rows in agent.remembered_rows()]
            agent.initialise(self.parameters, self.x[self.columns[i]], theta[self.pairs[i]], memory)
            agent.proximity = self._proximity[self.columns[i]]
        if warm:
            self._talk("multipliers", Agent.send_multipliers, Agent.receive_multipliers)
        self._talk("prices", Agent.send_prices, Agent.receive_prices)
        self._find_residuals()
        for agent in self.agents.values():
            agent.start_queues()

    def step(self) -> None:
        """Lines 9 to 14."""
        local = self.local
        self._linear, weights = np.zeros(len(self.x)), np.zeros(len(local.row))
        for i, inbox in self._deliver("queues", Agent.send_queues).items():
            self._linear[self.columns[i]], weights[self.pairs[i]] = self.agents[i].subproblem(inbox)
        if not self.exact:
            self._linear += self.shard.f.gradient(self.x)
        self.x = local.minimise(
            self.x,
            weights,
            with_f=self.exact,
            linear=self._linear,
            proximity=self._proximity,
            penalty=self._penalty,
        )
        theta = local.theta(self.x)
        for i, agent in self.agents.items():
            agent.move(self.x[self.columns[i]], theta[self.pairs[i]])
        self._find_residuals()
        for agent in self.agents.values():
            agent.update()
        self._talk("prices", Agent.send_prices, Agent.receive_prices)
        for agent in self.agents.values():
            agent.add_disagreement()
        self._x_sum += self.x
        self._iteration += 1

    def advance(self, count: int, tol: float) -> tuple[Residuals, Status | None]:
        with np.errstate(all="ignore"):  # a step that the user chose may diverge
            for _ in range(count):
                self.step()
            residuals = self._check()
        self.state = np.concatenate([self.x, *(part for a in self.agents.values() for part in a.memory())])
        return residuals, Status.OPTIMAL if residuals.within(tol) else None

    def iterate(self) -> Iterate:
        return as_iterate(self.local, self.x, self._multipliers)

    def average(self) -> Iterate:
        return self.iterate()._replace(x=self._x_sum / max(self._iteration, 1))

    def _choose_steps(self) -> None:
        shard, (self.parameters, squared_units) = self.shard, self.choose(self.local)
        self._proximity = np.full(shard.size, self.parameters.proximity)
        if squared_units is None:
            return
        self._proximity /= squared_units
        weights = owner_counts(shard) * squared_units
        grams = {i: agent.send_grams(weights[self.columns[i]]) for i, agent in self.agents.items()}
        for i, inbox in self.post.deliver("grams", grams).items():
            self.agents[i].receive_grams(weights[self.columns[i]], inbox)
        bends = theorem.bends(shard, np.ones(shard.size))
        curved, variables = shard.comms.total((bends > 0).sum(), shard.size)
        self.default_max_iter = Method.default_max_iter if curved > variables / 2 else FLAT_MAX_ITER

    def _check(self) -> Residuals:
        """x minimises L_i, so the terms in which that differs from the Lagrangian give a subgradient."""
        slope = self.local.leftover - self._linear - self._proximity * self.x
        if not self.exact:
            slope += self.shard.f.gradient(self.x)
        self._multipliers, sums = np.zeros((2, len(self.local.row)))
        for i, agent in self.agents.items():
            slope[self.columns[i]] += agent.v
            self._multipliers[self.pairs[i]], sums[self.pairs[i]] = agent.multipliers(), agent.sums
        return judge(self.local, self._iteration, self.x, self._multipliers, slope, sums * self.local.owned)

    def _deliver(self, topic: str, write: Callable[[Agent], Messages]) -> dict[int, Messages]:
        return self.post.deliver(topic, {i: write(agent) for i, agent in self.agents.items()})

    def _talk(
        self, topic: str, write: Callable[[Agent], Messages], read: Callable[[Agent, Messages], None]
    ) -> None:
        for i, inbox in self._deliver(topic, write).items():
            read(self.agents[i], inbox)

    def _find_residuals(self) -> None:
        """Table I."""
        terms = self._deliver("terms", Agent.send_terms)
        residuals = {i: agent.send_residuals(terms[i]) for i, agent in self.agents.items()}
        for i, inbox in self.post.deliver("residuals", residuals).items():
            self.agents[i].receive_residuals(inbox)

    def _create_agents(self) -> dict[int, Agent]:
        layout, local = self.shard.layout, self.local
        weights: list[dict[int, float]] = [{} for _ in layout.agents]
        if len(layout.dense):
            for (i, j), weight in zip(
                layout.edges.tolist(), metropolis_weights(layout.edges, len(weights)), strict=True
            ):
                weights[i][j] = weights[j][i] = weight
        pair, column, value, _ = local.terms[Kind.LINEAR]
        matrix = sp.csr_array((value, (pair, column)), shape=(len(local.row), self.shard.size))
        agents = {}
        for i, pairs in self.pairs.items():
            rows, A = local.row[pairs], matrix[pairs][:, self.columns[i]]
            agents[i] = Agent(rows, layout.owner[rows], self.role[pairs], weights[i], A)
        return agents


def _places(agent: Index, agents: Index, key: Index) -> dict[int, Index]:
    """Where each of `agents` occurs in `agent`, in the order of `key`."""
    order = np.lexsort((key, agent))
    return dict(zip(agents.tolist(), np.split(order, np.searchsorted(agent[order], agents[1:])), strict=True))
