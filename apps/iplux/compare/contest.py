"""Run every method that covers an instance, from the same point and by the same rules."""

import math
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.compare import reference
from iplux.compare.formulation import formulate
from iplux.compare.result import ERRORS, Comparison, Run
from iplux.compare.search import search
from iplux_core import rivals
from iplux_core.driver.limits import Limits
from iplux_datasets.experiments import EXPERIMENTS, KINDS, Instance, instance

RUN_ON = 1e-12
"""The methods' own tolerance: so small that the reference, not their different checks, says who is done."""


class Entrant(NamedTuple):
    start: Any
    searched: tuple[str, ...] = ()


ENTRANTS = {
    "tuned": Entrant(core.Tuned()),
    "paper": Entrant(core.Paper(alpha=16.0, gamma=0.25, rho=1.0), ("alpha", "gamma", "rho")),
    "paper-theorem": Entrant(core.Paper()),
    "dual-decomposition": Entrant(rivals.DualDecomposition(4.0), ("step", "decay")),
    "dual-subgradient": Entrant(rivals.DualSubgradient(4.0), ("step",)),
    "primal-dual-perturbation": Entrant(
        rivals.PrimalDualPerturbation(4.0, rho1=1 / 64, rho2=1 / 64), ("step", "decay", "rho1", "rho2")
    ),
    "primal-dual-gradient": Entrant(
        rivals.PrimalDualGradient(1 / 32, 0.25, 0.5), ("step", "dual_step", "mixing")
    ),
    "rsdd": Entrant(rivals.RSDD(0.25, bound=16.0), ("step", "decay", "bound")),
    "tracking-admm": Entrant(rivals.TrackingADMM(1.0), ("step",)),
}


def run(
    experiment: str,
    seed: int = 0,
    *,
    iterations: int = 2000,
    tol: float = 1e-6,
    trial: int | None = None,
    kinds: Collection[str] = KINDS,
    show: Callable[[str], None] = lambda text: None,
    network: core.Network | None = None,
) -> Comparison:
    """Compare the methods on the `smooth` or `nonsmooth` experiment.

    A method is done when its objective error and violation are at most `tol`. Each trial of the step search
    takes `trial` iterations, by default a tenth of `iterations`. `kinds` keeps only some of the constraints
    (2a)-(2d), which lets other rivals in. `show` receives a line of progress now and then.
    On a `network`, the steps are still searched without it.
    """
    _check(experiment, seed, kinds)
    Limits(tol, iterations)
    Limits(tol, trial)
    began, data = time.perf_counter(), instance(experiment, seed, kinds)
    contest = Contest(data, formulate(data), reference.optimum(data), show, network)
    runs, refused = {}, {}
    for name, entrant in ENTRANTS.items():
        try:
            runs[name] = contest.enter(name, entrant, iterations, trial or math.ceil(iterations / 10))
        except core.InputError as reason:
            refused[name] = str(reason).partition(". ")[0]
    title, seconds = f"{experiment}, seed {seed}", time.perf_counter() - began
    graph = contest.problem.graph
    return Comparison(title, data, graph, contest.optimum, runs, refused, tol, contest.iterations, seconds)


@dataclass
class Contest:
    instance: Instance
    problem: core.Problem
    optimum: float
    show: Callable[[str], None]
    network: core.Network | None = None
    iterations: int = 0

    def enter(self, name: str, entrant: Entrant, iterations: int, trial: int) -> Run:
        """A run with the best steps that the search finds and that do not diverge later."""

        def score(settings: Any) -> float:
            self.show(f"{name}: trying steps")
            solution = self._solve(settings, trial)
            points = [solution, solution.average] if solution else []
            return min((sum(self._errors(point)) for point in points if point), default=math.inf)

        core.Solver(self.problem, entrant.start, transport=core.OneProcess())  # it may refuse the problem
        for settings in (
            search(entrant.start, entrant.searched, score) if entrant.searched else [entrant.start]
        ):
            if traced := self._trace(name, settings, iterations):
                return Run({key: getattr(settings, key) for key in entrant.searched}, *traced)
        raise core.InputError("it diverged with every step tried")

    def _trace(self, name: str, settings: Any, iterations: int) -> tuple[pd.DataFrame, core.Solution] | None:
        checks = {}

        def watch(check: core.Progress) -> None:
            self.show(f"{name}: iteration {check.residuals.iteration:,}")
            point = check.point()
            cost = reference.cost(self.instance, point.x)
            checks[check.residuals.iteration] = (cost, *self._errors(point), *self._errors(check.average()))

        solution = self._solve(settings, iterations, watch, self.network)
        if solution is None:
            return None
        columns = ["cost", *ERRORS, *(f"average_{error}" for error in ERRORS)]
        trace = pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="iteration"), columns)
        share = trace.index.to_numpy() / solution.iterations
        trace["numbers_sent"] = np.rint(share * solution.traffic.numbers).astype(int)
        trace["rounds"] = np.rint(share * solution.traffic.rounds).astype(int)
        if self.network is not None:
            trace["messages_lost"] = np.rint(share * solution.traffic.messages_lost).astype(int)
            trace["network_seconds"] = share * solution.traffic.network_seconds
        return trace, solution

    def _solve(
        self,
        settings: Any,
        iterations: int,
        watch: Callable[[core.Progress], None] | None = None,
        network: core.Network | None = None,
    ) -> core.Solution | None:
        """None if these steps diverge."""
        solver = core.Solver(self.problem, settings, transport=core.OneProcess(), network=network)
        try:
            solution = solver.solve(tol=RUN_ON, max_iter=iterations, watch=watch)
        except core.InputError:
            return None
        self.iterations += solution.iterations
        return solution

    def _errors(self, point: core.Point | None) -> tuple[float, float]:
        if point is None:
            return math.nan, math.nan
        error = abs(reference.cost(self.instance, point.x) - self.optimum)
        return error, reference.violation(self.instance, point.x)


def _check(experiment: str, seed: int, kinds: Collection[str]) -> None:
    if experiment not in EXPERIMENTS:
        raise core.InputError(f"there is no experiment {experiment!r}; choose from {', '.join(EXPERIMENTS)}")
    if not (isinstance(seed, Integral) and seed >= 0):
        raise core.InputError(f"the seed must be a whole number from 0, not {seed!r}")
    if not kinds or set(kinds) - set(KINDS):
        raise core.InputError(
            f"the kinds of constraint must be a list from {', '.join(KINDS)}, not {kinds!r}"
        )
