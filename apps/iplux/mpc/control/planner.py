"""A formulation with its solver: one plan for each state, from one convex problem or a series of them."""

import warnings
from dataclasses import dataclass

import numpy as np

from iplux.loop import Horizon
from iplux.mpc.control.formulation import Formulation
from iplux.mpc.control.shooting import Shooting
from iplux.mpc.design.signals import Signals
from iplux.mpc.model.dynamics import Dynamics
from iplux.mpc.split import Model
from iplux_core import InputError, Network, Solution, Transport
from iplux_core.arrays import Vector
from iplux_core.comms.network import Halt, Session
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop, Solve, Strategy
from iplux_core.driver.series import Series
from iplux_core.driver.solver import MethodChoice


@dataclass(frozen=True)
class Options:
    """The arguments of a `Controller` that say how its problem is solved."""

    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None
    cold: bool = False
    method: MethodChoice = "tuned"
    fallback: bool = False
    real_time: bool = False
    network: Network | None = None
    deadline: float | None = None

    def __post_init__(self) -> None:
        Limits(self.tol, self.max_iter, self.time_limit)
        Session.of(self.network, self.deadline)


class Planner:
    def __init__(
        self, model: Model, options: Options, session: Session | None, transport: Transport | None
    ) -> None:
        self.formulation = form = Formulation(model)
        solving = {name: vars(options)[name] for name in ("tol", "max_iter", "time_limit", "cold", "method")}
        self.loop = Horizon(form.problem, form.strides, **solving, network=session, transport=transport)
        self.solver, self._real_time = self.loop.solver, options.real_time
        if form.problem.private and options.real_time and options.cold and model.transition:
            raise InputError("real_time needs the neighbours' last plans, which cold forgets. Leave one out.")

    @property
    def dynamics(self) -> Dynamics | None:
        return None if self.formulation.shooting is None else self.formulation.shooting.dynamics

    def solve(self, x: Vector, past: Vector, signals: Signals, period: int) -> tuple[Solution, Vector]:
        """Also gives the quantities, with a row for each stage."""
        form, shooting = self.formulation, self.formulation.shooting
        form.load(self.solver, x, past, signals)
        self.loop.shift()
        if shooting is None:
            solution = self.loop._solve_here()
        else:
            shooting.load(x, signals, period)
            solution = OuterLoop(self.loop.limits).run(self._linearised(shooting, x, past[0], signals))
            if shooting.doubt:
                warnings.warn(shooting.doubt, stacklevel=4)
        return solution, solution.x[: form.quantities.size].reshape(form.horizon, -1)

    def _once(self, shooting: Shooting, plan: Vector) -> Strategy:
        jacobian, form = shooting.jacobian(plan), self.formulation
        rhs = jacobian @ plan - shooting.values(plan)
        self.solver.update(form.dynamics, terms={form.quantities: jacobian}, rhs=rhs)
        return (yield Solve(self.solver))

    def _linearised(self, shooting: Shooting, x: Vector, u: Vector, signals: Signals) -> Strategy:
        """A cold start holds the state and the input. It is solved in full, even in real time."""
        if shooting.dynamics.linear:
            return (yield from self._once(shooting, np.zeros(self.formulation.quantities.size)))
        form, solver, warm = self.formulation, self.solver, self.solver._standing()
        shooting.rough = once = self._real_time and (warm is not None or self.loop.cold)
        if warm is None or self._undefined(shooting, guess := warm[form.quantities]):
            guess = np.tile(form.stage.at(x, u), form.horizon)
            solver.reset()
        shooting.refine(guess)
        if np.isnan(shooting.values(guess)).any():
            raise InputError("the plant's function is not finite at this state and the previous input")
        if once and shooting.transition.well_posed:
            solution = yield from self._once(shooting, guess)
            if solution.certificate is None:
                return solution
        blocks, form.costs_stale = (form.quantities, form.dynamics, form.slack), True
        series = Series(solver, shooting, *blocks, form.slack_price, form.smooth_costs(signals))
        while True:  # start again while the plan shows that the integration was too coarse
            solution = yield from series.steps(self.loop.tol, guess, np.zeros(form.dynamics.size), once=once)
            if once or solution.certificate is not None:
                return solution
            if not solver._comms.anywhere(shooting.refine(solution[form.quantities]) or shooting.unsettled):
                return solution
            solver.reset()

    def _undefined(self, shooting: Shooting, plan: Vector) -> bool:
        """Whether the plan leaves the domain of any subsystem's function."""
        here = bool(np.isnan(shooting.values(plan)).any())
        try:
            return self.solver._comms.anywhere(here)
        except Halt:  # the solve finds that too; until then, agents that cannot ask must act alike
            return here or self.formulation.problem.private
