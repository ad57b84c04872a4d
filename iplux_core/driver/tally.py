"""Several solves that count as one: one budget, one history, and one sum of their traffic."""

from collections.abc import Callable
from dataclasses import replace

from iplux_core.driver.limits import Limits
from iplux_core.driver.messages import at_limit
from iplux_core.driver.solver import Solver, Watch
from iplux_core.errors import counted
from iplux_core.numerics.compiled import clock
from iplux_core.problems.solution import Progress, Residuals, Solution, Status, Traffic


class Tally:
    """`shown` restates the residuals for the user."""

    def __init__(
        self,
        limits: Limits,
        watch: Watch | None = None,
        shown: Callable[[Residuals], Residuals] = lambda r: r,
    ) -> None:
        self.limits, self._watch, self._shown = limits, watch, shown
        self.history: list[Residuals] = []
        self.iterations = 0
        self._began = clock()
        self._traffic = Traffic(0, 0, 0, 0)
        self._halt = ""
        self.spent: Status | None = None
        """The limit that has been reached, if one has."""

    def solve(self, solver: Solver, tol: float | None = None, most: int | None = None) -> Solution:
        """One more solve, of at `most` so many iterations. Its counts include all before it."""
        limits, before = self.limits, self.iterations
        left = (limits.max_iter or solver._method.default_max_iter) - before

        def onward(residuals: Residuals) -> Residuals:
            return self._shown(residuals._replace(iteration=before + residuals.iteration))

        def watch(progress: Progress) -> None:
            if self._watch is not None:
                self._watch(replace(progress, residuals=onward(progress.residuals)))

        solution = solver.solve(
            tol=tol or limits.tol,
            max_iter=min(left, most or left),
            time_limit=limits.time_limit and max(limits.time_limit - self.seconds, 1e-9),
            watch=watch,
        )
        self.history += map(onward, solution.history)
        self.iterations += solution.iterations
        self._traffic += solution.traffic
        if solution.status is Status.TIME_LIMIT or limits.overdue(solver._comms, self._began):
            self.spent = Status.TIME_LIMIT
        if solution.iterations == left:
            self.spent = Status.ITERATION_LIMIT
        if solver._comms.links.timed and solution.status in (Status.TIME_LIMIT, Status.DISCONNECTED):
            self.spent, self._halt = solution.status, solution.message
        if solution.certificate is None:
            old, new = (
                f"after {counted(count, 'iteration')}" for count in (solution.iterations, self.iterations)
            )
            solution = replace(solution, message=solution.message.replace(old, new))
        return self.total(solution)

    def total(self, solution: Solution) -> Solution:
        counts = {"iterations": self.iterations, "history": list(self.history), "traffic": self._traffic}
        return replace(solution, **counts, solve_seconds=self.seconds)  # type: ignore[arg-type]

    def cut_short(self, solution: Solution) -> Solution:
        """The last solution, when the budget did not allow the next solve."""
        status = self.spent or Status.ITERATION_LIMIT
        return replace(
            self.total(solution),
            status=status,
            message=self._halt or at_limit(status, self.history[-1], self.limits.tol),
        )

    @property
    def seconds(self) -> float:
        return clock() - self._began
