"""Set a problem up once, then update and solve it as often as needed."""

import math
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from numbers import Integral, Real
from typing import Any

from iplux_core.arrays import Numbers, Vector
from iplux_core.errors import InputError
from iplux_core.functions.base import Function
from iplux_core.launch import print_once
from iplux_core.messages import explain
from iplux_core.method import CHECK_EVERY, Iterate, Method
from iplux_core.paper.settings import BUILDING_BLOCKS, Paper
from iplux_core.problem import Constraint, Problem, Variable
from iplux_core.shard import Shard
from iplux_core.solution import Point, Progress, Residuals, Solution, Status
from iplux_core.transport import Transport, default_transport, maximum
from iplux_core.tuned.method import Tuned
from iplux_core.warm_start import StateMap

MethodChoice = str | Callable[[Shard], Method]
Watch = Callable[[Progress], None]

METHODS: dict[str, Callable[[Shard], Method]] = {"tuned": Tuned(), "paper": Paper(), **BUILDING_BLOCKS}


class Solver:
    """A problem set up for one method: a name, or settings such as `Paper(alpha=10)`.

    Under `mpiexec` the agents are spread over the processes, unless `transport` says otherwise.
    """

    def __init__(
        self, problem: Problem, method: MethodChoice = "tuned", *, transport: Transport | None = None
    ) -> None:
        began = time.perf_counter()
        build = METHODS.get(method) if isinstance(method, str) else method
        if not callable(build):
            raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
        if transport is None and not problem.private:
            print_once()
        self._shard = Shard(problem, transport or default_transport())
        self._method = build(self._shard)
        self._new_costs = self._diverged = False
        self._setup_seconds = time.perf_counter() - began

    def solve(
        self,
        *,
        tol: float = 1e-6,
        max_iter: int | None = None,
        time_limit: float | None = None,
        watch: Watch | None = None,
    ) -> Solution:
        """Iterate from where the last solve ended. `watch` is called at every stopping check."""
        check_limits(tol, max_iter, time_limit)
        began, method, shard = time.perf_counter(), self._method, self._shard
        self._forget_divergence()
        shard.transport.global_sums = 0
        method.start(new_costs=self._new_costs)
        self._new_costs = False
        history: list[Residuals] = []
        limit, done, status = max_iter or method.default_max_iter, 0, None
        while status is None:
            residuals, status = method.advance(min(CHECK_EVERY, limit - done), tol)
            done = residuals.iteration
            history.append(residuals)
            if watch is not None:
                watch(
                    Progress(
                        residuals,
                        lambda: shard.point(*method.iterate()),
                        lambda: self._point(method.average()),
                    )
                )
            if status is None and done == limit:
                status = Status.ITERATION_LIMIT
            elif (
                status is None
                and time_limit
                and maximum(shard.transport, time.perf_counter() - began)[0] > time_limit
            ):
                status = Status.TIME_LIMIT
        self._diverged = status in (Status.INFEASIBLE, Status.UNBOUNDED)
        return self._solution(status, history, tol, began)

    def update(
        self,
        block: Variable | Constraint,
        *,
        f: Function | None = None,
        h: Function | None = None,
        rhs: Any = None,
        near: Numbers = None,
    ) -> None:
        """Replace the `f` or `h` of some variables, or the `rhs` of a constraint, without a new set-up.

        `near` is a point near which the variables lie, for those that are far from 0 and have no cost
        or bound that shows it. A cold start begins there, and their size is their distance from it.
        """
        shard = self._shard
        if isinstance(block, Variable) and shard.has(block) and rhs is None:
            if not (f is h is None):
                shard.update_costs(block, f, h)
                self._new_costs = True
            if near is not None:
                shard.update_near(block, near)
        elif isinstance(block, Constraint) and shard.has(block) and f is h is near is None:
            shard.update_rhs(block, rhs)
        else:
            raise InputError("update takes this problem's variables with f or h, or its constraint with rhs")

    def shift(
        self,
        strides: Mapping[Variable | Constraint, int],
        entering: Mapping[Variable | Constraint, Vector] = {},
    ) -> None:
        """Move the warm start one period on: entry k of each block takes the value of entry k + stride.

        A block's last period keeps its values, or becomes the mix of its old periods that `entering` weighs.
        """
        old = self._method.state
        new = old[self._state_map.shift(strides)]
        for block, weights in entering.items():
            if block.size:
                places = self._state_map.periods(block, strides[block])
                new[places[-1]] = weights @ old[places]
        self._method.state = new

    def reset(self) -> None:
        """Make the next solve start cold."""
        self._method.reset()

    @property
    def state(self) -> Vector:
        """The warm start as one vector. Assign it to a solver of the same problem to go on from here."""
        self._forget_divergence()
        return self._state_map.gather(self._method.state)

    @state.setter
    def state(self, whole: Numbers) -> None:
        self._method.state, self._diverged = self._state_map.scatter(whole), False

    @property
    def _layout_code(self) -> int:
        return self._state_map.code

    @cached_property
    def _state_map(self) -> StateMap:
        return StateMap(self._shard, self._method.labels())

    def _forget_divergence(self) -> None:
        if self._diverged:
            self._method.reset()
            self._diverged = False

    def _point(self, iterate: Iterate | None) -> Point | None:
        return None if iterate is None else self._shard.point(*iterate)

    def _solution(self, status: Status, history: list[Residuals], tol: float, began: float) -> Solution:
        method, shard = self._method, self._shard
        traffic, last = method.traffic(), method.iterate()
        point, cost = shard.point(*last), shard.cost(last.x)
        if not math.isfinite(cost):  # a user's set, missed by less than the tolerance
            cost = history[-1].cost
        certificate = self._point(method.certificate()) if self._diverged else None
        return Solution(
            x=point.x,
            multipliers=point.multipliers,
            local_multipliers=point.local_multipliers,
            status=status,
            message=explain(shard.problem, status, history[-1], tol, certificate, method.suspicion),
            cost={Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(status, cost),
            iterations=history[-1].iteration,
            agents=len(shard.layout.agents),
            history=history,
            traffic=traffic,
            setup_seconds=self._setup_seconds,
            solve_seconds=time.perf_counter() - began,
            average=self._point(method.average()),
            certificate=certificate,
        )


def solve(
    problem: Problem,
    method: MethodChoice = "tuned",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    watch: Watch | None = None,
    transport: Transport | None = None,
) -> Solution:
    """Set up and solve once."""
    solver = Solver(problem, method, transport=transport)
    return solver.solve(tol=tol, max_iter=max_iter, time_limit=time_limit, watch=watch)


def check_limits(tol: float, max_iter: int | None, time_limit: float | None) -> None:
    if not (isinstance(tol, Real) and 0 < tol < 1):
        raise InputError(f"the tolerance must lie between 0 and 1, not {tol!r}")
    if max_iter is not None and not (isinstance(max_iter, Integral) and max_iter > 0):
        raise InputError(f"the iteration limit must be a whole number from 1, not {max_iter!r}")
    if time_limit is not None and not (isinstance(time_limit, Real) and time_limit > 0):
        raise InputError(f"the time limit must be a positive number of seconds, not {time_limit!r}")
