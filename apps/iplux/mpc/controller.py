"""The controller: one distributed solve for each measured state."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from iplux.loop import Horizon
from iplux.mpc.conflict import describe
from iplux.mpc.couplings import Limit, Penalty, QuadraticLimit
from iplux.mpc.course import Bounds, Course
from iplux.mpc.formulation import Formulation
from iplux.mpc.plant import Plant
from iplux.mpc.stage import Design, Stage
from iplux_core import InputError, Solution, Status
from iplux_core.arrays import Numbers, Vector, as_numbers
from iplux_core.driver.solver import MethodChoice


@dataclass(frozen=True, eq=False)
class Step:
    """`u` always keeps the bounds on the inputs, but it is the optimal input only if `status` says so.

    After an iteration or time limit it comes from the last iterate. If the hard constraints cannot
    hold, it is the previous input, the plan is NaN, and `message` names the conflict. A controller with
    `fallback` follows its last optimal plan in both cases.
    """

    u: Vector
    status: Status
    iterations: int
    cost: float
    """The objective over the horizon."""
    message: str = field(repr=False)
    planned_x: Vector = field(repr=False)
    """x_1 ... x_N as rows."""
    planned_u: Vector = field(repr=False)
    """u_0 ... u_{N-1} as rows."""
    solution: Solution = field(repr=False)
    fallback: bool = False
    """Whether `u` comes from an earlier plan."""


class Controller:
    """Minimises, over N = `horizon` steps and about the references,

        Σ_{k=1..N} x_kᵀQx_k + slack_weight · |violation of x_bounds by x_k|₁
        + Σ_{k=0..N-1} u_kᵀRu_k + Δu_kᵀ rate_weight Δu_k,     Δu_k = u_k - u_{k-1}

    Weights are scalars, diagonals or matrices; bounds are pairs of scalars, vectors or None.

    slack_weight  None makes the state bounds hard, as does an infinite entry. They never apply to x_0.
    terminal      replaces Q at k = N: a weight, or "riccati" for each subsystem's own LQR cost
    rate_bounds   on Δu; like u_bounds, always hard
    bounds        pairs by the name or kind of a variable or limit, which replace the other bounds there
    couplings     further limits and costs, which may span subsystems
    max_iter, time_limit   the budget of one step
    cold          whether to start every step afresh
    fallback      whether a step without an optimum applies the next input of the last optimal plan
    """

    def __init__(
        self,
        plant: Plant,
        horizon: int,
        Q: Numbers = 1.0,
        R: Numbers = 1.0,
        *,
        x_bounds: Bounds | None = None,
        u_bounds: Bounds | None = None,
        slack_weight: Numbers = None,
        terminal: Numbers = None,
        rate_weight: Numbers = None,
        rate_bounds: Bounds | None = None,
        bounds: Mapping[str, Bounds] | None = None,
        couplings: Sequence[Limit | QuadraticLimit | Penalty] = (),
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        cold: bool = False,
        method: MethodChoice = "tuned",
        fallback: bool = False,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(plant, Plant):
            raise InputError("the controller needs a Plant. Build one with Plant.from_matrices.")
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"the horizon must be a whole number from 1, not {horizon!r}")
        self.plant, self.horizon, self.fallback = plant, horizon, bool(fallback)
        self._stage = stage = Stage(
            plant,
            Design(
                Q, R, terminal, rate_weight, x_bounds, u_bounds, rate_bounds, bounds, slack_weight, couplings
            ),
        )
        self._formulation = formulation = Formulation(stage, self.horizon)
        self._loop = Horizon(
            formulation.problem,
            formulation.strides,
            tol=tol,
            max_iter=max_iter,
            time_limit=time_limit,
            cold=cold,
            method=method,
        )
        self._editor, self._u_previous = stage.editor(self.horizon), stage.rest
        self._spare = np.zeros(0)
        """The inputs that are left of the last optimal plan, one period after the other."""
        self._setup_seconds = time.perf_counter() - began

    def step(
        self,
        x: Numbers,
        *,
        x_ref: Numbers = None,
        u_ref: Numbers = None,
        disturbance: Numbers = None,
        x_bounds: Bounds | None = None,
        u_bounds: Bounds | None = None,
        bounds: Mapping[str, Bounds] | None = None,
        u_previous: Numbers = None,
    ) -> Step:
        """The input for the measured state `x`. The next call starts warm from this one.

        References, disturbances and bounds hold for this call only. Each is a scalar, a vector, or a
        table with a row for each step of the horizon: x_1 ... x_N, and u_0 ... u_{N-1}. `u_previous`
        is the input that was really applied, if that was not the last step's `u`.
        """
        course = self._editor.changed(
            self._stage.course,
            x_ref=x_ref,
            u_ref=u_ref,
            disturbance=disturbance,
            x_bounds=x_bounds,
            u_bounds=u_bounds,
            bounds=bounds,
        )
        x = as_signal(x, len(self.plant.states), "the state")
        if u_previous is None:
            return self._solve(x, self._u_previous, course)
        return self._solve(x, as_signal(u_previous, len(self.plant.inputs), "u_previous"), course)

    def reset(self) -> None:
        """Forget the warm start, the previous input and the last plan."""
        self._loop.solver.reset()
        self._u_previous, self._spare = self._stage.rest, np.zeros(0)

    def _solve(self, x: Vector, u_previous: Vector, course: Course) -> Step:
        stage, formulation = self._stage, self._formulation
        formulation.load(self._loop.solver, x, u_previous, course)
        solution = self._loop.solve()
        plan = solution[formulation.quantities].reshape(self.horizon, -1)
        u, message = plan[0, stage.u], solution.message
        if solution.certificate is not None:
            u, message, plan = u_previous, describe(formulation, solution, x, course), plan * np.nan
        if falls_back := self.fallback and solution.status != "optimal" and len(self._spare) > 0:
            u, message = self._spare[: len(u)], f"{message} The input comes from the last optimal plan."
        if self.fallback:
            inputs = plan[:, stage.u].flatten() if solution.status == "optimal" else self._spare
            self._spare = inputs[len(u) :] if len(inputs) > len(u) else inputs
        lower, upper = course.lower[0], course.upper[0]
        if stage.has_rates:
            u = u.clip(u_previous + lower[stage.rate], u_previous + upper[stage.rate])
        self._u_previous = u.clip(lower[stage.u], upper[stage.u])
        outcome = solution.status, solution.iterations, solution.cost, message
        return Step(
            self._u_previous.copy(), *outcome, plan[:, stage.x], plan[:, stage.u], solution, falls_back
        )


def as_signal(value: Numbers, size: int, what: str) -> Vector:
    """A vector of the plant, which may come as a column."""
    array = as_numbers(value, what)
    if array.shape not in ((size,), (size, 1)) and not array.size == size == 1:
        raise InputError(f"{what} has shape {array.shape}; expected {size} entries")
    return array.ravel()
