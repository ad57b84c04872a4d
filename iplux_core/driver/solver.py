"""Set a problem up once, then update and solve it as often as needed."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from operator import sub
from typing import Any

import numpy as np

from iplux_core.arrays import Numbers, Vector
from iplux_core.driver.limits import Limits
from iplux_core.driver.messages import explain, halted
from iplux_core.driver.warm_start import StateMap
from iplux_core.errors import InputError
from iplux_core.functions.base import Function
from iplux_core.method import CHECK_EVERY, Iterate, Method
from iplux_core.numerics.compiled import clock
from iplux_core.paper.settings import BUILDING_BLOCKS, Paper
from iplux_core.placement.links import Links
from iplux_core.placement.shard import Shard
from iplux_core.problems.problem import Problem, statement_of
from iplux_core.problems.solution import Point, Progress, Residuals, Solution, Status, Traffic
from iplux_core.problems.statement import Constraint, Statement, Variable
from iplux_core.processes.launch import print_once
from iplux_core.processes.network import Halt, Network, Session
from iplux_core.processes.transport import OneProcess, Transport, default_transport, maximum
from iplux_core.tuned.method import Tuned

MethodChoice = str | Callable[[Shard], Method]
Watch = Callable[[Progress], None]

METHODS: dict[str, Callable[[Shard], Method]] = {"tuned": Tuned(), "paper": Paper(), **BUILDING_BLOCKS}


class Solver:
    """A problem set up for one method: a name, or settings such as `Paper(alpha=10)`.

    Under `mpiexec` the agents are spread over the processes, unless `transport` says otherwise. On a
    simulated `network`, each process runs them all.
    """

    def __init__(
        self,
        problem: Problem,
        method: MethodChoice = "tuned",
        *,
        transport: Transport | None = None,
        network: Network | Session | None = None,
    ) -> None:
        began = time.perf_counter()
        build = METHODS.get(method) if isinstance(method, str) else method
        if not callable(build):
            raise InputError(f"there is no method {method!r}; choose from {', '.join(METHODS)}")
        if transport is None and not problem.private:
            print_once()
        self._session = network if isinstance(network, Session) else Session.of(network)
        if network is not None and problem.private and (transport or default_transport()).size > 1:
            raise InputError(
                "a simulated network needs the whole problem in one process, so it cannot be private"
            )
        self._build, self._transport = build, OneProcess() if network else transport or default_transport()
        self._set_up(statement_of(problem))
        self._new_costs = self._new_entries = self._new_pattern = self._new_sizes = self._diverged = False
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
        limits, began = Limits(tol, max_iter, time_limit), clock()
        self._forget_divergence()
        self._take_updates()
        self._shard.transport.global_sums = 0
        history: list[Residuals] = []
        if self._shard.links is not None:
            return self._solve_on(self._shard.links, limits, began, history, watch)
        return self._solution(self._iterate(limits, began, history, watch), history, tol, began)

    def _solve_on(
        self, links: Links, limits: Limits, began: float, history: list[Residuals], watch: Watch | None
    ) -> Solution:
        session, halt = links.session, None
        before = _spent(session)
        links.start()
        try:
            status = self._iterate(limits, began, history, watch)
        except Halt as raised:
            halt, status = raised, Status.DISCONNECTED if raised.unreachable else Status.TIME_LIMIT
            last = history[-1] if history else Residuals(0, math.nan, math.inf, math.inf, math.inf)
            history.append(last._replace(iteration=max(last.iteration, self._method.iterations)))
        finally:
            links.active = False
        solution = self._solution(status, history, limits.tol, began)
        message = (
            solution.message
            if halt is None
            else halted(halt.unreachable, solution.iterations, session.deadline)
        )
        return replace(solution, traffic=_on_network(solution.traffic, session, before), message=message)

    def _iterate(self, limits: Limits, began: float, history: list[Residuals], watch: Watch | None) -> Status:
        method, shard, tol = self._method, self._shard, limits.tol
        method.start(new_costs=self._new_costs)
        self._new_costs = False
        most, done, status = limits.max_iter or method.default_max_iter, 0, None
        while status is None:
            residuals, status = method.advance(min(CHECK_EVERY, most - done), tol)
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
            if status is None and done == most:
                status = Status.ITERATION_LIMIT
            if status is None and limits.overdue(shard.transport, began):
                status = Status.TIME_LIMIT
        self._diverged = status in (Status.INFEASIBLE, Status.UNBOUNDED)
        return status

    def update(
        self,
        block: Variable | Constraint,
        *,
        f: Function | None = None,
        h: Function | None = None,
        rhs: Any = None,
        terms: Mapping[Variable, Any] | None = None,
        near: Numbers = None,
    ) -> None:
        """Replace the `f` or `h` of some variables, or the `rhs` or matrices of a constraint, and stay warm.

        terms  new matrices for some variables, within the pattern that was stated, stored zeros included
        near   a point near which the variables lie, for those that are far from 0 and have no cost or
               bound that shows it. A cold start begins there, and their size is their distance from it.
        """
        shard = self._shard
        if isinstance(block, Variable) and block in shard.statement.columns and rhs is terms is None:
            if not (f is h is None):
                shard.update_costs(block, f, h)
                self._new_costs = True
            if near is not None:
                shard.update_near(block, near)
        elif isinstance(block, Constraint) and block in shard.statement.rows and f is h is near is None:
            self._new_pattern |= not shard.update_rows(block, terms, rhs)
            self._new_entries |= terms is not None
            self._new_sizes |= terms is not None and shard.outgrown(block)
        else:
            raise InputError(
                "update takes this problem's variables with f or h, or its constraint with rhs or terms"
            )

    def start_from(self, solution: Solution) -> None:
        """Start the next solve from the solution of a problem with more or fewer variables, rows or agents.

        Blocks are matched by name, and entry by entry from their start. What is new starts cold.
        """
        if not isinstance(solution, Solution) or solution._memory is None:
            raise InputError("start_from takes the Solution of an earlier solve")
        self._diverged = False
        if solution.certificate is not None:
            self.reset()
        else:
            self._method.adopt(
                *self._state_map.recall(solution._memory, solution.x, solution.multipliers, self._method)
            )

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

    def _converse(self, rounds: int, global_sums: int) -> Traffic:
        """Messages between two solves. If a network has no time for them, the next solve finds that too."""
        if (links := self._shard.links) is None:
            return Traffic(rounds, 0, 0, global_sums)
        before, links.active = _spent(links.session), True
        with suppress(Halt):
            for reach in [links.reach_neighbours] * rounds + [links.reach_all] * global_sums:
                reach()
        links.active = False
        return _on_network(Traffic(0, 0, 0, global_sums), links.session, before)

    def _standing(self) -> Point | None:
        """Where the next solve starts, unless it starts cold."""
        self._forget_divergence()
        return self._point(self._method.warm_start())

    def _set_up(self, statement: Statement) -> None:
        self._shard = Shard(statement, self._transport, self._session)
        self._method = self._build(self._shard)
        self._state_map = StateMap(self._shard, self._method.labels())

    def _take_updates(self) -> None:
        changes = [self._new_entries, self._new_pattern, self._new_sizes]
        if self._shard.statement.private:
            changes = [change > 0 for change in maximum(self._transport, *changes)]
        new_entries, new_pattern, new_sizes = changes
        self._new_entries = self._new_pattern = self._new_sizes = False
        if new_sizes or new_pattern or (new_entries and not self._method.reload()):
            old, memory = self._shard, self._state_map.remember(self._method)
            unknown = np.full(old.statement.column_count, np.nan), np.zeros(old.statement.row_count)
            self._set_up(old.statement)
            if np.array_equal(old.columns, self._shard.columns):
                self._shard.near = old.near
            if not new_sizes:
                self._method.adopt(*self._state_map.recall(memory, *unknown, self._method))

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
            message=explain(shard.statement, status, history[-1], tol, certificate, method.suspicion),
            cost={Status.INFEASIBLE: math.inf, Status.UNBOUNDED: -math.inf}.get(status, cost),
            iterations=history[-1].iteration,
            agents=len(shard.layout.agents),
            history=history,
            traffic=traffic,
            setup_seconds=self._setup_seconds,
            solve_seconds=clock() - began,
            average=self._point(method.average()),
            certificate=certificate,
            _memory=self._state_map.remember(method),
        )


def _spent(session: Session) -> tuple[int, int, int]:
    return session.rounds, session.messages, session.lost


def _on_network(traffic: Traffic, session: Session, before: tuple[int, int, int]) -> Traffic:
    rounds, messages, lost = map(sub, _spent(session), before)
    seconds = rounds * session.network._round_seconds
    return replace(traffic, rounds=rounds, messages=messages, messages_lost=lost, network_seconds=seconds)


def solve(
    problem: Problem,
    method: MethodChoice = "tuned",
    *,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    watch: Watch | None = None,
    transport: Transport | None = None,
    network: Network | None = None,
) -> Solution:
    """Set up and solve once."""
    solver = Solver(problem, method, transport=transport, network=network)
    return solver.solve(tol=tol, max_iter=max_iter, time_limit=time_limit, watch=watch)
