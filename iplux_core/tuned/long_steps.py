"""When to try Newton's long steps, and whether to keep one. An ordinary iteration judges each."""

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.local.proximal import NO_GROUPS, Costs, Groups
from iplux_core.numerics.compiled import Repeated, lean_kernel
from iplux_core.problems.solution import Residuals
from iplux_core.tuned import kernels, newton, normalisation
from iplux_core.tuned.checks import Checks
from iplux_core.tuned.constants import (
    BACK_OFF,
    DELAY_FADING,
    FIRST_DELAY,
    FIRST_RETRY,
    LONGEST_DELAY,
    MOST_ATTEMPTS,
    MOST_NEWTON_STEPS,
    NEWTON_PROGRESS,
)
from iplux_core.tuned.factorisation import Workspace
from iplux_core.tuned.kernels import Model, Normalisers, State
from iplux_core.tuned.newton import Dual
from iplux_core.tuned.normalisation import Sizes
from iplux_core.tuned.preconditioner import Gram
from iplux_core.tuned.substitution import Factor


class LongSteps:
    """`omega` is each part's typical cost."""

    def __init__(self, checks: Checks, omega: Vector) -> None:
        self.checks, self.engine, self.dual = checks, checks.engine, newton.dual_of(checks.engine, omega)
        self._workspace: Workspace | None = None
        self._call, self.stale = Repeated(), True
        """Whether the costs or the matrix have changed."""
        self.delay = 0.0
        """The ordinary iterations before a solve's first attempt, as earlier solves have taught."""

    def begin(self, *, cold: bool) -> None:
        self._left, self._learns = MOST_ATTEMPTS, not cold
        self._due_at = FIRST_RETRY if cold else self.delay * (self.delay > FIRST_DELAY)
        self._after_failure = min(BACK_OFF * self.delay + FIRST_DELAY, LONGEST_DELAY)
        self._after_success = self.delay = DELAY_FADING * self.delay

    def due(self, iteration: int) -> bool:
        return self._left > 0 and iteration >= self._due_at

    def attempt(
        self, iteration: int, budget: int, error: float, tol: float
    ) -> tuple[int, Residuals | None, bool]:
        """The steps taken, the last check if that is optimal, and whether the iterate has been touched.

        `error` is the largest residual so far. Half of the `budget` is left to ordinary iterations.
        """
        on_success = (
            self._after_success if self._left == MOST_ATTEMPTS else min(self._after_failure, iteration)
        )
        self.delay = self._after_failure * self._learns  # in advance: a deadline may end the solve
        self._left, self._due_at = self._left - 1, BACK_OFF * iteration + FIRST_RETRY
        engine, checks, most, taken, touched = (
            self.engine,
            self.checks,
            min(MOST_NEWTON_STEPS, budget // 2),
            0,
            False,
        )
        if self.stale:
            newton.prepare(engine.model, engine.costs, self.dual)
            self.stale = False
        step = self._in_one_call if engine.alone and not engine.shard.units_unstated else self._by_messages
        while most - taken > 1:
            steps, finished = step(most - taken - 1, float(tol))
            taken += steps + finished
            if not finished:
                break
            found, touched = checks.as_stated(checks.residuals(0)[0], tol), True
            if found.within(tol):
                self.delay = on_success * self._learns
                return taken, found, True
            if not max(found[2:]) < NEWTON_PROGRESS * error:
                engine.place(self.dual.first_x, self.dual.first_y)
                break
            error = max(found[2:])
        return taken, None, touched

    def _by_messages(self, most: int, tol: float) -> tuple[int, bool]:
        engine, norms = self.engine, self.checks.norms
        steps, finished = newton.long_step(engine, self.dual, most, tol)
        if finished:
            engine.anchor()
            norms.read(early=True)
            engine.run(0, 1, anchored=False)
            engine.read_rows()
            norms.refresh(tol)
            self.checks.judge()
        return steps, finished

    def _in_one_call(self, most: int, tol: float) -> tuple[int, bool]:
        """The same, where messages need only be counted."""
        engine, checks, norms, preconditioner = (
            self.engine,
            self.checks,
            self.checks.norms,
            self.engine.preconditioner,
        )
        if self._workspace is None:
            self._workspace, self._entries = (
                preconditioner.factorisation.workspace(),
                np.empty(len(preconditioner.gram.others)),
            )
        records = (
            *(engine.model, engine.system.local, engine.costs, NO_GROUPS, engine.state),
            *(self.dual, preconditioner.gram, self._entries, self._workspace, norms.sizes, norms.normalisers),
            *(engine.step, engine.omega, engine.constant, engine.shard.near, engine.home, engine.row_terms),
            *(checks.sums, checks.table),
        )
        steps, finished = self._call(_judged_long_step, records, most, tol)
        preconditioner.count_newton_steps(steps, newton.SUMS)
        if finished:
            engine.parts.combine(norms.parts.top, later=True)
            engine.system.count(1)
            engine.comms.links.deliver(engine.halo_of_checks.route)
            engine.parts.combine(norms.parts.costs)
            engine.parts.combine(checks.sums)
        return steps, finished


@lean_kernel
def _judged_long_step(
    model: Model,
    S: Factor,
    costs: Costs,
    groups: Groups,
    state: State,
    dual: Dual,
    gram: Gram,
    entries: Vector,
    workspace: Workspace,
    sizes: Sizes,
    normalisers: Normalisers,
    step: Vector,
    omega: Vector,
    constant: Vector,
    near: Vector,
    home: Vector,
    row_terms: Vector,
    sums: Vector,
    table: Vector,
    most: int,
    tol: float,
) -> tuple[int, bool]:
    steps, finished = newton.long_step_alone(model, costs, state, dual, gram, entries, workspace, most, tol)
    if finished:
        kernels.anchor(model, state, step, omega)
        normalisation.read(sizes, costs, model.At, state, near)
        kernels.run_alone(model, S, costs, groups, state, 0, 1, False)
        kernels.read_rows(model, state, row_terms)
        normalisation.weigh_sizes(sizes, costs)
        normalisation.normalise(sizes, costs, state.x1, home, row_terms, model.b, tol, normalisers)
        kernels.measure(model, costs, normalisers, state, row_terms, constant, sums)
        kernels.judge(sums, omega, sizes.parts.cost_unit, table)
    return steps, finished
