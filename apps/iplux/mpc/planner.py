"""A formulation with its solver: one plan for each state, from one convex problem or a series of them."""

import warnings
from functools import cached_property
from typing import Any

import numpy as np

from iplux.loop import Horizon
from iplux.mpc.course import Course
from iplux.mpc.formulation import Formulation
from iplux.mpc.model.dynamics import Dynamics
from iplux.mpc.shooting import Shooting
from iplux.mpc.stage import Stage
from iplux_core import InputError, Solution
from iplux_core.arrays import Vector
from iplux_core.driver.outer import OuterLoop, Strategy
from iplux_core.driver.series import Series


class Planner:
    """A plant that is not one pair of matrices is set up at a `start`: a state, an input and a course."""

    def __init__(
        self,
        stage: Stage,
        horizon: int,
        options: dict[str, Any],
        start: tuple[Vector, Vector, Course],
        *,
        steady: bool = False,
        real_time: bool = False,
    ) -> None:
        dynamics = stage.plant._dynamics
        self.shooting = None if dynamics is None else Shooting(stage, dynamics, horizon, steady, *start)
        self.formulation = Formulation(stage, horizon, self.shooting, steady)
        self.loop = Horizon(self.formulation.problem, self.formulation.strides, **options)
        self._real_time = real_time

    @property
    def dynamics(self) -> Dynamics | None:
        return None if self.shooting is None else self.shooting.dynamics

    def solve(self, x: Vector, past: Vector, course: Course, period: int) -> tuple[Solution, Vector]:
        """Also gives the quantities, with a row for each stage."""
        formulation, shooting, solver = self.formulation, self.shooting, self.loop.solver
        formulation.load(solver, x, past, course)
        self.loop.shift()
        if shooting is None:
            solution = self._convex()
        else:
            shooting.load(x, course, period)
            if shooting.dynamics.linear:
                solution = self._linearised(shooting, np.zeros(formulation.quantities.size))
            else:
                solution = self._nonlinear(shooting, x, past[0], course)
                if shooting.doubt:
                    warnings.warn(shooting.doubt, stacklevel=4)
        return solution, solution[formulation.quantities].reshape(formulation.horizon, -1)

    def _convex(self) -> Solution:
        self.formulation.load_costs(self.loop.solver)
        return self.loop._solve_here()

    def _linearised(self, shooting: Shooting, plan: Vector) -> Solution:
        jacobian, formulation = shooting.jacobian(plan), self.formulation
        rhs = jacobian @ plan - shooting.values(plan)
        self.loop.solver.update(formulation.dynamics, terms={formulation.quantities: jacobian}, rhs=rhs)
        return self._convex()

    def _nonlinear(self, shooting: Shooting, x: Vector, u: Vector, course: Course) -> Solution:
        """A cold start holds the state and the input. It is solved in full, even in real time."""
        formulation, solver = self.formulation, self.loop.solver
        warm = solver._standing()
        shooting.rough = once = self._real_time and (warm is not None or self.loop.cold)
        if warm is None or np.isnan(shooting.values(guess := warm[formulation.quantities])).any():
            guess = np.tile(formulation.stage.at(x, u), formulation.horizon)
            solver.reset()
        shooting.refine(guess)
        if np.isnan(shooting.values(guess)).any():
            raise InputError("the plant's function is not finite at this state and the previous input")
        if once and self._needs_no_safeguard:
            solution = self._linearised(shooting, guess)
            if solution.certificate is None:
                return solution
        blocks, price = (
            (formulation.quantities, formulation.dynamics, formulation.slack),
            formulation.slack_price,
        )
        series = Series(solver, shooting, *blocks, np.asarray(price, float), formulation.smooth_costs(course))
        formulation.costs_stale = True
        return OuterLoop(self.loop.limits).run(self._refining(series, shooting, guess, once))

    def _refining(self, series: Series, shooting: Shooting, guess: Vector, once: bool) -> Strategy:
        """Start again while the plan shows that the integration was too coarse."""
        while True:
            solution = yield from series.steps(self.loop.tol, guess, np.zeros(series.rows.size), once=once)
            if once or solution.certificate is not None:
                return solution
            if not (shooting.refine(solution[series.variable]) or shooting.unsettled):
                return solution
            series.solver.reset()

    @cached_property
    def _needs_no_safeguard(self) -> bool:
        """Whether each linearisation is feasible, and its costs hold the inputs."""
        stage = self.formulation.stage
        return not self.formulation.slack.size and bool(stage.weight.diagonal()[stage.u].all())
