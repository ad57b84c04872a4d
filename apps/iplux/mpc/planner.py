"""A formulation with its solver: one plan for each state, from one convex problem or a series of them."""

from typing import Any

import numpy as np

from iplux.loop import Horizon
from iplux.mpc.course import Course
from iplux.mpc.formulation import Formulation
from iplux.mpc.shooting import Shooting
from iplux.mpc.stage import Stage
from iplux_core import InputError, Solution
from iplux_core.arrays import Vector
from iplux_core.driver.series import Series
from iplux_core.driver.tally import Tally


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
        self.dynamics = None if self.shooting is None else self.shooting.dynamics
        self.formulation = Formulation(stage, horizon, self.shooting, steady)
        self.loop = Horizon(self.formulation.problem, self.formulation.strides, **options)
        self._real_time = real_time

    def solve(self, x: Vector, past: Vector, course: Course, period: int) -> tuple[Solution, Vector]:
        """Also gives the quantities, with a row for each stage."""
        formulation, shooting, solver = self.formulation, self.shooting, self.loop.solver
        formulation.load(solver, x, past, course)
        if shooting is None:
            solution = self.loop.solve()
        elif shooting.dynamics.linear:
            shooting.load(x, course, period)
            zero = np.zeros(formulation.quantities.size)
            terms = {formulation.quantities: shooting.jacobian(zero)}
            solver.update(formulation.dynamics, terms=terms, rhs=-shooting.values(zero))
            solution = self.loop.solve()
        else:
            shooting.load(x, course, period)
            solution = self._series(shooting, x, past[0], course)
        return solution, solution[formulation.quantities].reshape(formulation.horizon, -1)

    def _series(self, shooting: Shooting, x: Vector, u: Vector, course: Course) -> Solution:
        """A cold start holds the state and the input. It is solved in full, even in real time."""
        formulation, solver = self.formulation, self.loop.solver
        self.loop.shift()
        warm = solver._standing()
        shooting.rough = once = self._real_time and (warm is not None or self.loop.cold)
        guess = np.tile(formulation.stage.values(x[None], u[None], u[None])[0], formulation.horizon)
        if warm is None or np.isnan(shooting.values(warm[formulation.quantities])).any():
            solver.reset()
            if np.isnan(shooting.values(guess)).any():
                raise InputError("the plant's function is not finite at this state and the previous input")
        blocks = formulation.quantities, formulation.dynamics, formulation.slack
        series = Series(
            solver,
            shooting,
            *blocks,
            np.asarray(formulation.slack_price, float),
            formulation.smooth_costs(course),
        )
        return series.solve(Tally(self.loop.limits), guess, np.zeros(formulation.dynamics.size), once=once)
