"""The controller: one distributed solve for each measured state."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from iplux.loop.absence import find
from iplux.mpc.conflict import describe
from iplux.mpc.couplings import Limit, Penalty, QuadraticLimit
from iplux.mpc.course import Bounds, Course, extended
from iplux.mpc.dropouts import following, without
from iplux.mpc.model.plant import Plant
from iplux.mpc.observer import Observer
from iplux.mpc.planner import Planner
from iplux.mpc.sizes import require_plan
from iplux.mpc.stage import Design, Stage
from iplux_core import InputError, Network, Solution, Status
from iplux_core.arrays import Numbers, Vector, as_numbers
from iplux_core.comms.network import Session
from iplux_core.driver.limits import Limits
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

    @property
    def _has_no_plan(self) -> bool:
        return self.solution.certificate is not None or self.status is Status.LOCALLY_INFEASIBLE


class Controller:
    """Minimises, over N = `horizon` steps and about the references,

        Σ_{k=1..N} x_kᵀQx_k + y_kᵀ Qy y_k + slack_weight · |violation of x_bounds and y_bounds|₁
        + Σ_{k=0..N-1} u_kᵀRu_k + Δu_kᵀ rate_weight Δu_k,     Δu_k = u_k - u_{k-1}

    Weights are scalars, diagonals or matrices; bounds are pairs of scalars, vectors or None.

    slack_weight  None makes the state bounds hard, as does an infinite entry. They never apply to x_0.
    y_slack_weight    the same for the outputs; by default `slack_weight`, if that is a scalar
    Qy, y_bounds  an output that the input moves at once, through D, counts from k = 0 to N - 1
    terminal      replaces Q at k = N: a weight, "lqr" for the LQR cost, or "riccati" for each subsystem's
    terminal_bounds   hard bounds on x_N, or "reference" to end there
    control_horizon   M: the inputs from u_{M-1} on are equal
    rate_bounds   on Δu; like u_bounds, always hard
    bounds        pairs by the name or kind of a variable or limit, which replace the other bounds there
    couplings     further limits and costs, which may span subsystems
    max_iter, time_limit   the budget of one step
    cold          whether to start every step afresh
    fallback      whether a step without an optimum applies the next input of the last optimal plan
    real_time     whether a nonlinear plant is linearised once in each step, and not until that settles
    network, deadline   a simulated network between the subsystems, and the seconds that a step may take on it
    """

    _planner: Planner | None = None
    _resting: Planner | None = None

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
        Qy: Numbers = None,
        y_bounds: Bounds | None = None,
        y_slack_weight: Numbers = None,
        control_horizon: int | None = None,
        terminal_bounds: Bounds | str | None = None,
        real_time: bool = False,
        network: Network | None = None,
        deadline: float | None = None,
    ) -> None:
        began = time.perf_counter()
        if not isinstance(plant, Plant):
            raise InputError("the controller needs a Plant. Build one with Plant.from_matrices.")
        if not isinstance(horizon, int | np.integer) or horizon < 1:
            raise InputError(f"the horizon must be a whole number from 1, not {horizon!r}")
        self.plant, self.horizon, self.fallback = plant, horizon, bool(fallback)
        design = Design(
            *(Q, R, terminal, rate_weight, x_bounds, u_bounds, rate_bounds, bounds, slack_weight, couplings),
            *(Qy, y_bounds, y_slack_weight, control_horizon, terminal_bounds),
        )
        self._stage = stage = Stage(plant, design)
        require_plan(horizon, len(stage), plant._links.nnz + stage.expressions.nnz)
        self._session = Session.of(network, deadline, plant.subsystems.__getitem__)
        self._options = vars(Limits(tol, max_iter, time_limit)) | {
            "cold": cold,
            "method": method,
            "network": self._session,
        }
        self._editor, self._real_time = stage.editor(self.horizon), bool(real_time)
        if plant._dynamics is None:
            self._prepare(np.zeros(len(plant.states)), stage.rest, stage.course)
        self._forget()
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
        y_ref: Numbers = None,
        y_bounds: Bounds | None = None,
        x_price: Numbers = None,
        u_price: Numbers = None,
        targets: Mapping[str, Numbers] | None = None,
        observer: Observer | None = None,
        period: int | None = None,
        absent: Sequence[object] = (),
    ) -> Step:
        """The input for the measured state `x`, or with an `observer` for the measured outputs.

        References, disturbances, prices and bounds hold for this call only. Each is a scalar, a vector, or a
        table with a row for each step of the horizon: x_1 ... x_N, and u_0 ... u_{N-1}.

        targets     of penalties, by name
        absent      names of subsystems that have left: their inputs rest, and their costs and bounds lapse
        u_previous  the input that was really applied, if that was not the last step's `u`
        period      for a plant that varies: its number, if that is not one more than the last step's
        """
        course = self._editor.changed(
            self._stage.course,
            x_ref=x_ref,
            u_ref=u_ref,
            disturbance=disturbance,
            x_bounds=x_bounds,
            u_bounds=u_bounds,
            bounds=bounds,
            y_ref=y_ref,
            y_bounds=y_bounds,
            x_price=x_price,
            u_price=u_price,
            targets=targets,
        )
        if not (period is None or (isinstance(period, int | np.integer) and period >= 0)):
            raise InputError(f"the period must be a whole number from 0, not {period!r}")
        measured, past = self._as_measurement(x, observer), self._past.copy()
        if u_previous is not None:
            past[: 1 if self._period else None] = as_signal(u_previous, len(self.plant.inputs), "u_previous")
        if self._planner is None:
            self._prepare(
                measured if observer is None else observer._first(measured, past, course.disturbance[0]),
                past[0],
                course,
            )
        period = self._period if period is None else period
        if absent:
            names = [absent] if isinstance(absent, str) else absent
            course = without(
                self._stage, course, np.concatenate([find(name, self._places) for name in names])
            )
        if self._session is not None:
            self._session.begin(period, period * self.plant.dt)
        return self._solve(measured, past, course, period, observer)

    def reset(self) -> None:
        """Forget the warm start, the earlier inputs and the last plan."""
        for planner in filter(None, (self._planner, self._resting)):
            planner.loop.solver.reset()
        self._forget()

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        return {name: [i] for i, name in enumerate(self.plant.subsystems)}

    def _forget(self) -> None:
        self._plan = np.zeros((0, self._stage.u.stop))
        """On a network: the last plan of x and u, optimal or not."""
        self._past, self._period = np.tile(self._stage.rest, (1 + len(self.plant.B_past), 1)), 0
        """The inputs so far, the latest first."""
        self._spare = np.zeros(0)
        """The inputs that are left of the last optimal plan, one period after the other."""

    def _prepare(self, x: Vector, u: Vector, course: Course) -> Planner:
        self._start, self._resting = (x, u, course), None
        self._planner = Planner(
            self._stage, self.horizon, self._options, self._start, real_time=self._real_time
        )
        return self._planner

    def _as_measurement(self, value: Numbers, observer: Observer | None) -> Vector:
        if observer is None:
            return as_signal(value, len(self.plant.states), "the state")
        ours, theirs = self.plant, getattr(observer, "plant", None)
        if not (isinstance(observer, Observer) and isinstance(theirs, Plant)) or any(
            len(getattr(ours, part)) != len(getattr(theirs, part))
            for part in ("states", "inputs", "disturbances", "B_past")
        ):
            raise InputError("the observer must be an Observer of the controller's plant")
        return as_signal(value, observer._C.shape[0], "the measurement")

    def _solve(self, x: Vector, past: Vector, course: Course, period: int, observer: Observer | None) -> Step:
        stage, planner, u_previous = self._stage, self._planner, past[0]
        assert planner is not None
        if observer is not None:
            observer._update(x, past, course.disturbance[0], period, planner.dynamics)
            x, course = observer.x, replace(course, drift=observer.drift if observer._offset else None)
        if self._session is not None and (silent := self._session.stand_in(list(self.plant.subsystems))):
            course, x = following(stage, course, x, np.array(silent), self._plan)
        course, effort = self._aimed(x, past, course, period)
        solution, plan = planner.solve(x, past, course, period)
        if effort:
            solution = replace(solution, iterations=solution.iterations + effort)
        u, message = plan[0, stage.u], solution.message
        if solution.certificate is not None or solution.status is Status.LOCALLY_INFEASIBLE:
            u, message, plan = u_previous, describe(planner.formulation, solution, x, course), plan * np.nan
        elif self._session is not None:
            self._plan = plan[:, : stage.u.stop].copy()
        if falls_back := self.fallback and solution.status != "optimal" and len(self._spare) > 0:
            u, message = self._spare[: len(u)], f"{message} The input comes from the last optimal plan."
        if self.fallback:
            inputs = plan[:, stage.u].flatten() if solution.status == "optimal" else self._spare
            self._spare = inputs[len(u) :] if len(inputs) > len(u) else inputs
        lower, upper = course.lower[0], course.upper[0]
        if stage.has_rates:
            u = u.clip(u_previous + lower[stage.rate], u_previous + upper[stage.rate])
        u = np.minimum(np.maximum(u, lower[stage.u]), upper[stage.u])
        self._past, self._period = np.concatenate([u[None], past[:-1]]), period + 1
        outcome = solution.status, solution.iterations, solution.cost, message
        return Step(u, *outcome, plan[:, stage.x], plan[:, stage.u], solution, falls_back)

    def _rest_planner(self) -> Planner:
        if self._resting is None:
            self._resting = Planner(self._stage.at_rest(), 1, self._options, self._start, steady=True)
        return self._resting

    def _aimed(self, x: Vector, past: Vector, course: Course, period: int) -> tuple[Course, int]:
        """The course with references at which the plant can rest, and the iterations to find them."""
        stage = self._stage
        tracks = course.drift is not None and stage.weight.diagonal()[np.r_[stage.x, stage.y]].any()
        if not (tracks or stage.aims_at_rest):
            return course, 0
        end = replace(course.window(self.horizon - 1, 1), price=None)
        solution, rest = self._rest_planner().solve(x, past, end, period + self.horizon)
        if solution.status is not Status.OPTIMAL:
            return course, solution.iterations
        reference = extended(course.reference, self.horizon)
        if tracks:
            reference[:, : stage.u.stop] += (rest - end.reference)[:, : stage.u.stop]
        else:
            reference[-1, stage.x] = rest[0, stage.x]
        return replace(course, reference=reference), solution.iterations


def as_signal(value: Numbers, size: int, what: str) -> Vector:
    """A vector of the plant, which may come as a column."""
    array = as_numbers(value, what)
    if array.shape not in ((size,), (size, 1)) and not array.size == size == 1:
        raise InputError(f"{what} has shape {array.shape}; expected {size} entries")
    return array.ravel()
