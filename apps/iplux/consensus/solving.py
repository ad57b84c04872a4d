"""Let the agents of a graph agree on the best z."""

import time

import networkx as nx
import pandas as pd

import iplux_core as core
from iplux.consensus.agreement import Agreement, PerAgent
from iplux.consensus.result import Result, by_agent
from iplux.consensus.trace import Trace
from iplux.watching import in_turn
from iplux_core.arrays import Numbers
from iplux_core.driver.solver import MethodChoice, Watch


def solve(
    graph: nx.Graph,
    size: int = 1,
    *,
    f: PerAgent = None,
    h: PerAgent = None,
    scale: Numbers = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    method: MethodChoice = "tuned",
    trace: bool = False,
    watch: Watch | None = None,
    network: core.Network | None = None,
) -> Result:
    """Minimise Σ f_i(z) + h_i(z) over z of `size` entries, with an agent i at each node of a connected graph.

    f      smooth costs: a dict by node, which may leave nodes out, or one function that every agent has
    h      any convex costs and sets, given in the same way
    scale  the typical size of z's entries; neighbours agree to within `tol · scale`
    trace  whether to record the agents' estimates as they converge, for `plot`
    """
    began = time.perf_counter()
    agreement = Agreement(graph, size, f, h, scale)
    entries = pd.RangeIndex(size, name="entry")
    recorder = None
    if trace:
        recorder = Trace(
            agreement.estimates, agreement.agents, [f"z[{j}]" for j in entries], "z (its own units)"
        )
    solution = core.solve(
        agreement.problem,
        method,
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        watch=in_turn(recorder, watch),
        network=network,
    )
    estimates = agreement.estimates(solution)
    result = Result(
        solution,
        agreement.explain(solution),
        solution.cost,
        estimates.mean(axis=0),
        by_agent(estimates, agreement.agents, entries),
        time.perf_counter() - began,
        recorder,
    )
    if network is not None:
        result._on_network(solution.traffic.messages_lost, solution.traffic.network_seconds)
    return result
