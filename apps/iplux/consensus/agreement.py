"""Consensus as a `Problem`: each agent holds a copy of z, and rows (2d) tie the copies along the edges."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import networkx as nx
import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.consensus.network import agreement_edges
from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector, as_positive
from iplux_core.driver.messages import heaviest
from iplux_core.errors import listing, naming
from iplux_core.functions.terms import Terms
from iplux_core.problems.flattening import check_sets, local_terms

PerAgent = core.Function | Mapping[Hashable, core.Function] | None


class Agreement:
    def __init__(self, graph: nx.Graph, size: int, f: PerAgent, h: PerAgent, scale: Numbers = None) -> None:
        edges = agreement_edges(graph)
        if not isinstance(size, int | np.integer) or size < 1:
            raise InputError(f"the size of z must be a whole number from 1, not {size!r}.")
        self.agents: list[Hashable] = list(graph)
        self.size, self.problem = size, core.Problem(graph)
        typical = as_positive(1.0 if scale is None else scale, size, "the scale")
        # An agent that many edges pull on needs a shorter step.
        self.reach = np.maximum(np.bincount(edges.ravel(), minlength=len(graph)), 1) ** -0.5
        self.copies = self.problem.add_variables(
            "z",
            [agent for agent in self.agents for _ in range(size)],
            f=_EachAgent(self._by_agent(f, "f"), smooth=True),
            h=_EachAgent(self._by_agent(h, "h"), smooth=False),
            scale=np.outer(self.reach, typical).ravel(),
        )
        if len(edges):
            incidence = sp.coo_array(
                (np.tile([1.0, -1.0], len(edges)), (np.repeat(np.arange(len(edges)), 2), edges.ravel()))
            )
            self.problem.add_equality(
                "agreement",
                {self.copies: sp.kron(incidence, sp.eye_array(size), format="coo")},
                owner=[self.agents[i] for i in edges[:, 0].tolist() for _ in range(size)],
                unit=np.tile(typical, len(edges)),
            )

    def estimates(self, point: core.Point) -> Vector:
        """Shape (agents, size)."""
        return point[self.copies].reshape(-1, self.size)

    def explain(self, solution: core.Solution) -> str:
        if solution.certificate is None:
            return solution.message
        weight = abs(self.estimates(solution.certificate))
        if solution.status == "unbounded":
            entries = listing(f"z[{j}]" for j in heaviest(weight.max(axis=0)))
            return f"unbounded: the cost falls without end along {entries}. Add a bound or a cost there."
        agents = listing(repr(self.agents[i]) for i in heaviest(weight.max(axis=1)))
        return f"infeasible: the sets of agents {agents} have no point in common. Widen one of them."

    def _by_agent(self, given: PerAgent, what: str) -> dict[Hashable, core.Function | None]:
        if not isinstance(given, Mapping):
            if not isinstance(given, core.Function | None):
                raise InputError(f"{what} must be a function, or a dict of them by agent, not {given!r:.60}.")
            return dict.fromkeys(self.agents, given)
        functions = {agent: given.get(agent) for agent in self.agents}
        if strangers := [agent for agent in given if agent not in functions]:
            raise InputError(f"{what} names the agent {strangers[0]!r}, which is not a node of the graph.")
        return functions


@dataclass(frozen=True, eq=False)
class _EachAgent(core.Function):
    """The sum of the agents' functions, each of its own copy. Its errors name the agent."""

    functions: dict[Hashable, core.Function | None]
    smooth: bool

    def terms(self, size: int) -> Terms:
        copies, parts = np.arange(size).reshape(len(self.functions), -1), []
        for (agent, function), own in zip(self.functions.items(), copies, strict=True):
            with naming(f"agent {agent!r}"):
                terms = local_terms(function, np.zeros_like(own), smooth=self.smooth)
                check_sets(terms, len(own))
            parts.append(terms.with_columns(own))
        return Terms.sum(parts)
