"""The tuned method: run the engine, rebalance it at restarts, and decide when it is done."""

import math
from dataclasses import dataclass

import numpy as np

from iplux_core.arrays import Vector, largest
from iplux_core.comms.simulation import SimulatedLinks
from iplux_core.method import Iterate, Labels, Method
from iplux_core.placement.shard import Shard
from iplux_core.problems.solution import Residuals, Status
from iplux_core.tuned import certificates, kernels
from iplux_core.tuned.adaptation import Adaptation
from iplux_core.tuned.constants import (
    FIRST_RETRY,
    FIRST_ROLLING_SEARCH,
    LEAST_SEARCH,
    LONGEST_PAUSE,
    MOST_ATTEMPTS,
    MOST_NEWTON_STEPS,
    NEARLY,
    NEWTON_PROGRESS,
    REFIT_AFTER,
    REFIT_SHARE,
    ROLLING_MEMORY,
)
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.lossy import DouglasRachford
from iplux_core.tuned.newton import Newton
from iplux_core.tuned.normalisation import Normalisation
from iplux_core.tuned.restarts import Restarts

OMEGA, LEVEL, STEP, BASE, FAILURES, PAUSE = -1, -2, -3, -4, -5, -6
"""The tags of what the state holds beside the iterate."""


@dataclass(frozen=True)
class Tuned:
    """The default method.

    rolling   suits a long series of similar solves. Each starts from the set-up's factorisation, and
              tries Newton steps where they pay.
    condense  whether agents pass their border's equations along a tree, which saves most iterations, or
              keep to their neighbours. By default that is chosen by the operations and rounds it takes.
    """

    rolling: bool = False
    condense: bool | None = None

    def __call__(self, shard: Shard) -> "TunedMethod":
        return TunedMethod(shard, self)


class TunedMethod(Method):
    default_max_iter = 200_000
    _last: Residuals

    def __init__(self, shard: Shard, settings: Tuned) -> None:
        self.shard, self.rolling = shard, settings.rolling
        self.engine = engine = Engine(shard, settings.condense)
        self.adaptation, self.norms = Adaptation(engine), Normalisation(engine)
        self._part_of_holding = self.norms.holding_part[self.norms.holdings]
        curved = engine.costs.curvature > 0
        self._restated, self._curved, joint, mostly_curved = (
            count > 0
            for count in shard.comms.total(
                len(engine.step) - shard.size,
                len(engine.groups.level),
                engine.lifted.tied.sum(),
                curved.sum() - np.count_nonzero(engine.costs.linear[~curved]),
            )
        )
        self.adaptation.first_omega = self.norms.typical_costs(new_costs=True)
        suits_newton = self.rolling and engine.preconditioner.whole and mostly_curved and not joint
        self._newton = Newton(engine, self.adaptation.first_omega) if suits_newton else None
        self._lossy: DouglasRachford | None = None
        self._new_costs = False
        self.reset()

    def reset(self) -> None:
        engine = self.engine
        self.adaptation.forget()
        engine.omega, self._cold = np.zeros(engine.parts.count), True
        engine.place(0, 0)
        self.norms.level[:] = self._failures = self._pause = 0

    def warm_start(self) -> Iterate | None:
        if self._cold:
            return None
        self._share_prices()
        return self.iterate()

    def reload(self) -> bool:
        self.engine.load_entries()
        self.adaptation.refactor(keep=not self.rolling)
        self._note_change()
        return True

    def adopt(self, state: Vector, multipliers: Vector) -> None:
        self.reset()
        self.engine.load_rhs()
        engine, size, fresh = self.engine, len(self.engine.step), self.state
        fresh[:size] = engine.cold_start(state[: self.shard.size])
        fresh[size:][: len(self.shard.own_slots)] = multipliers[
            self.shard.layout.slot_row[self.shard.own_slots]
        ]
        self.state = np.where(np.isnan(state), fresh, state)
        self.adaptation.forget()  # steps that suited the old active set only hinder
        self._cold = False

    def stand_by(self) -> None:
        engine, links = self.engine, self.shard.comms.links
        engine.steps = 0
        engine.stand_by(cold=self._cold)
        if isinstance(links, SimulatedLinks) and not (links.reliable or engine.preconditioner.whole):
            self._lossy = self._lossy or DouglasRachford(engine, links)
            self._lossy.review(0, math.inf)

    def start(self, *, new_costs: bool, max_iter: int) -> None:
        engine = self.engine
        if new_costs or engine.costless:
            engine.load_costs()
            self._new_costs = True
            self._note_change()
        else:
            engine.load_rhs()
        if self.rolling:
            self.adaptation.forget()
        engine.groups.multiplier[:] = 0
        self.norms.begin(remember=self.rolling)
        self._refresh_at, self._aside, self._search_at = 0, 0, FIRST_ROLLING_SEARCH * self.rolling
        self._restarts, self._max_iter = Restarts(curved=self._curved), max_iter
        self._proof: Iterate | None = None
        self._search: certificates.Search | None = None
        self.suspicion = None
        self._attempts = MOST_ATTEMPTS if self._newton and not self._pause else 0
        self._attempt_at, self._pause = FIRST_RETRY * self._cold, max(self._pause - 1, 0)
        if self._cold:
            engine.place(engine.cold_start(), engine.y1)
        else:
            self._share_prices()
        self._cold = False

    def advance(self, count: int, tol: float) -> tuple[Residuals, Status | None]:
        restarts = self._restarts
        if self._search is not None:
            return self._look(self._search, count)
        if self._attempts and restarts.iteration >= self._attempt_at:
            if self._attempt(tol):
                return self._last, Status.OPTIMAL
            count = min(count, self._max_iter - restarts.iteration - self._aside)
        if restarts.restart_due:
            self._restart(tol)
        if restarts.iteration == 0:  # a warm start may be the answer already
            self._weigh_costs()
            self._last = self._run(1, tol)
            count = 0 if self._last.within(tol) else count - 1
        if count:
            self._last = self._run(count, tol)
        if self._done(self._last, tol):
            return self._last, Status.UNBOUNDED if self.engine.costless else Status.OPTIMAL
        if restarts.stalled and restarts.iteration >= self._search_at:
            self._search = certificates.suspect(self.engine, self.norms, self._errors[0] > tol, tol)
            self._search_until = self._aside + max(LEAST_SEARCH, restarts.iteration)
            self._search_at = restarts.iteration + restarts.iteration // 5
            self.suspicion = self._search.status if self._search else None
        return self._last, None

    def iterate(self) -> Iterate:
        return self.engine.as_iterate(self.engine.state.x1[self.engine.lifted.source], self.engine.y1)

    @property
    def iterations(self) -> int:
        return self.engine.steps

    def certificate(self) -> Iterate | None:
        return self._proof

    def labels(self) -> Labels:
        columns = self.engine.lifted.column_labels
        rows = self.engine.lifted.row_labels
        leaders = self.norms.leaders
        steps = [columns._replace(tag=tag - 2 * columns.tag) for tag in (STEP, BASE) if not self.rolling]
        tags = (FAILURES, PAUSE) * bool(self._newton) + (OMEGA, LEVEL)
        by_holding = [Labels.of(len(leaders), tag, column=leaders) for tag in tags]
        return Labels.join([columns, rows, *steps, *by_holding])

    @property
    def state(self) -> Vector:
        engine, norms = self.engine, self.norms
        steps = [] if self.rolling else [engine.step, self.adaptation.base]
        by_holding = np.empty((4, len(norms.holdings)))
        by_holding[0], by_holding[1] = self._failures, self._pause
        by_holding[2], by_holding[3] = engine.omega[self._part_of_holding], norms.level[norms.holdings]
        by_holding = by_holding[0 if self._newton else 2 :].ravel()
        return np.concatenate([engine.state.x1, engine.y1[engine.own], *steps, by_holding])

    @state.setter
    def state(self, values: Vector) -> None:
        engine, norms, size, holdings = (
            self.engine,
            self.norms,
            len(self.engine.step),
            self.norms.holdings,
        )
        last = len(values) - len(holdings)
        steps = values[size + engine.lifted.own_rows : last - len(holdings)]
        omega, norms.level[holdings] = values[last - len(holdings) : last], values[last:]
        if not self.rolling:
            step, self.adaptation.base = steps[:size], steps[size:]
            if self.shard.comms.anywhere(not np.array_equal(step, engine.step)):
                engine.set_step(step)
        engine.omega = engine.parts.combine(
            largest(self._part_of_holding, omega, engine.parts.count)[None], 1
        )[0]
        record = steps.reshape(2, -1).max(axis=1, initial=0) if self._newton else (0, 0)
        warm, self._failures, self._pause = map(int, self.shard.comms.maximum(omega.any(), *record))
        self._cold = not warm
        self.shift(values)

    def shift(self, state: Vector) -> None:
        engine, size = self.engine, len(self.engine.step)
        engine.state.x1[:], engine.state.y[engine.own] = (
            state[:size],
            state[size : size + engine.lifted.own_rows],
        )
        engine.state.dy.fill(0)

    def _share_prices(self) -> None:
        """A shift, a lost message or a new state leaves the holders without them."""
        y, dy = self.engine.state.y, self.engine.state.dy
        y += dy
        dy.fill(0)
        self.engine.halo.share(y)

    def _done(self, residuals: Residuals, tol: float) -> bool:
        return residuals.infeasibility <= tol if self.engine.costless else residuals.within(tol)

    def _anchor(self) -> None:
        """A lossy run that has stalled goes on with messages that are repeated until they arrive."""
        self.engine.lossy = None if self._lossy is None or self._lossy.stalled else self._lossy
        self.engine.anchor()
        self._restarts.restart()

    def _begin(self) -> None:
        self._anchor()
        self._refitted_at = self._restarts.iteration
        self.adaptation.mark()

    def _note_change(self) -> None:
        if self._newton:
            self._newton.stale = True

    def _weigh_costs(self) -> None:
        """Before the first ordinary iteration. To ask whether any cost is new would take a sum too."""
        self.engine.find_home_of_limits()
        self.adaptation.first_omega = self.norms.typical_costs(new_costs=self._new_costs)
        self.adaptation.resume(ROLLING_MEMORY if self.rolling else 1)
        self._new_costs = False
        self._begin()

    def _attempt(self, tol: float) -> bool:
        """Whether long steps, each judged by an ordinary iteration, reach the optimum."""
        engine, restarts, newton = self.engine, self._restarts, self._newton
        assert newton is not None
        if self._attempts == MOST_ATTEMPTS:  # a deadline may end the solve at any message
            self._failures += 1
            self._pause = min(2 ** min(self._failures - 1, LONGEST_PAUSE) - 1, LONGEST_PAUSE)
        self._attempts, self._attempt_at = self._attempts - 1, 3 * restarts.iteration + FIRST_RETRY
        left = min(MOST_NEWTON_STEPS, (self._max_iter - restarts.iteration - self._aside) // 2)
        best = max(self._last[2:]) if restarts.iteration else NEARLY
        moved = False
        while left > 1:
            steps, finished = newton.long_step(left - 1, float(tol))
            left, self._aside = left - steps - finished, self._aside + steps + finished
            if not finished:
                break
            moved, engine.lossy = True, None
            engine.anchor()
            self.norms.read(early=True)
            engine.run(0, 1, anchored=False)
            engine.read_rows()
            self.norms.refresh(tol)
            found = self._as_stated(self._judge(restarts.iteration)[0], tol)
            if found.within(tol):
                self._last, self._failures, self._pause = found, 0, 0
                return True
            if not max(found[2:]) < NEWTON_PROGRESS * best:
                newton.undo()
                break
            best = max(found[2:])
        if moved and restarts.iteration:
            self._refresh_at = 0
            self._begin()
        return False

    def _run(self, count: int, tol: float) -> Residuals:
        engine, restarts, first_movement = self.engine, self._restarts, None
        if restarts.k == 0 and count > 1:
            engine.run(0, 1, restarts.anchored)
            first_movement, count = engine.movement(), count - 1
        engine.run(restarts.k + bool(first_movement), count, restarts.anchored)
        engine.read_rows()
        iteration = restarts.iteration + bool(first_movement) + count
        if fresh := iteration >= self._refresh_at:
            self._refresh(iteration, tol)
        residuals, movement = self._judge(iteration)
        if first_movement:
            restarts.note(1, first_movement())
        restarts.note(count, movement)
        if fresh and self._lossy:
            self._lossy.review(iteration, max(residuals[2:]))
        if self._done(residuals, tol) and not fresh:
            self._refresh(iteration, tol)
            residuals, _ = self._judge(iteration)
        return self._as_stated(residuals, tol)

    def _as_stated(self, residuals: Residuals, tol: float) -> Residuals:
        """Lifting splits some rows into several, so before stopping they are judged as stated."""
        engine, shard = self.engine, self.shard
        if not (self._restated and self._done(residuals, tol)):
            return residuals
        residual, rounding = shard.residual(engine.state.x1[engine.lifted.source])
        excess = (shard.excess(residual) - rounding) / self.norms.row_unit
        (violation,) = shard.comms.maximum(excess[shard.counts_row].max(initial=0))
        return residuals._replace(infeasibility=max(residuals.infeasibility, violation))

    def _refresh(self, iteration: int, tol: float) -> None:
        self.norms.read()
        self.norms.refresh(tol)
        self._refresh_at = 2 * iteration + 5

    def _judge(self, iteration: int) -> tuple[Residuals, float]:
        engine = self.engine
        sums, table = engine.measure(self.norms.normalisers), np.empty((6, engine.parts.count))
        kernels.judge(sums, engine.omega, self.norms.parts.cost_unit, table)
        self._errors = table[2:]
        cost, movement, *errors = engine.parts.overall(table[:5], 3)
        return Residuals(iteration + self._aside, cost, *errors), math.sqrt(max(movement, 0))

    def _restart(self, tol: float) -> None:
        iteration = self._restarts.iteration
        self.adaptation.balance(self._errors, tol, self._restarts.count)
        if iteration - self._refitted_at >= max(REFIT_AFTER, REFIT_SHARE * iteration):
            self.adaptation.refit(iteration)
            self._begin()
        else:
            self._anchor()

    def _look(self, search: certificates.Search, count: int) -> tuple[Residuals, Status | None]:
        search.advance(count)
        self._aside += count
        residuals = self._last._replace(iteration=self._restarts.iteration + self._aside)
        if search.proof is not None:
            self._proof, self._search = search.proof, None
            if search.status is Status.INFEASIBLE:
                return residuals, search.status
            self._seek_feasibility()
        elif search.refuted or self._aside >= self._search_until:
            self._search, self._search_at = None, 2 * self._restarts.iteration
            self.suspicion = None if search.refuted else search.status
        return residuals, None

    def _seek_feasibility(self) -> None:
        """A problem with a ray is unbounded only if it also has a feasible point."""
        engine = self.engine
        engine.load_costs(costless=True)
        engine.find_home_of_limits()
        self.reset()
        engine.omega = self.adaptation.first_omega = np.ones(engine.parts.count)
        self._cold, self._refresh_at, self._attempts = False, 0, 0
        engine.place(engine.cold_start(), 0)
        self._begin()
