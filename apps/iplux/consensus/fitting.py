"""Fit a linear model to rows that are spread over the agents."""

import time
from collections.abc import Sequence
from dataclasses import replace

import networkx as nx
import pandas as pd

import iplux_core as core
from iplux.consensus.data import INTERCEPT, Source, read
from iplux.consensus.holders import deal
from iplux.consensus.regression import Objective, Regression
from iplux.consensus.result import Fit, by_agent
from iplux.consensus.trace import Trace
from iplux.tables.files import decoding
from iplux.watching import in_turn
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop, Solve, Strategy
from iplux_core.driver.solver import MethodChoice, Watch

FINEST_TOLERANCE = 1e-11


def fit(
    data: Source,
    target: str,
    *,
    loss: str = "squares",
    l1: float = 0.0,
    ridge: float = 0.0,
    threshold: float = 1.0,
    agents: int | None = None,
    by: str | None = None,
    graph: nx.Graph | str = "random",
    ignore: Sequence[str] = (),
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    method: MethodChoice = "tuned",
    trace: bool = False,
    watch: Watch | None = None,
    encoding: str | None = None,
    network: core.Network | None = None,
) -> Fit:
    """Minimise the mean loss + l1 |w|₁ + ridge |w|² / 2 over the coefficients w and an intercept.

    data       a DataFrame or a file; every column but `target`, `by` and `ignore` is a feature
    loss       "squares" (half the squared residual), "logistic" or "huber"
    threshold  the residual beyond which the Huber loss is linear, in the target's units
    agents     how many agents share the rows, in even runs; by default four
    by         the column that names each row's agent instead
    graph      "random", "ring", "path", "star", "grid", or a networkx graph of the agents
    trace      whether to record the agents' estimates as they converge, for `plot`
    """
    objective = Objective(loss, l1, ridge, threshold)
    with decoding(encoding):
        rows = read(data, target, two_classes=loss == "logistic", by=by, ignore=ignore)
    began = time.perf_counter()
    regression = Regression(rows, objective, *deal(rows, agents, graph))
    agreement, names = regression.agreement, pd.Index([*rows.names, INTERCEPT], name="column")
    subject = (
        rows.target_name if rows.positive is None else f"log-odds of {rows.target_name} = {rows.positive}"
    )
    recorder = None
    if trace:
        label = f"effect of one standard deviation\n({subject})"
        recorder = Trace(regression.effects, agreement.agents, regression.features or [INTERCEPT], label)
    solution = _solve(
        regression,
        method,
        Limits(tol, max_iter, time_limit),
        in_turn(regression.check, recorder, watch),
        network,
    )
    weights = regression.weights(solution)
    estimates = regression.coefficients(regression.basis.weights(agreement.estimates(solution)))
    result = Fit(
        f"{loss} fit of the {subject}" if rows.positive else f"{loss} fit of {subject}",
        rows.positive,
        solution,
        solution.message,
        regression.cost(weights),
        regression.coefficients(weights),
        by_agent(estimates, agreement.agents, names),
        time.perf_counter() - began,
        recorder,
    )
    if network is not None:
        result._on_network(solution.traffic.messages_lost, solution.traffic.network_seconds)
    return result


def _solve(
    regression: Regression, method: MethodChoice, limits: Limits, watch: Watch, network: core.Network | None
) -> core.Solution:
    """The cost of a very close fit is right to `tol` only if the solve goes on to a finer tolerance."""
    solver = core.Solver(regression.agreement.problem, method, network=network)

    def tightening() -> Strategy:
        solution = yield Solve(solver)
        regression.refuse_separable(solution)
        finer = max(limits.tol * regression.closeness(solution), FINEST_TOLERANCE)
        if solution.status == "optimal" and not solution.history[-1].within(finer) and finer < limits.tol:
            return (yield Solve(solver, finer))
        return solution

    solution = OuterLoop(limits, watch, regression.cost_unit).run(tightening())
    return replace(solution, cost=solution.cost * regression.cost_unit)
