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
    FIRST_ROLLING_SEARCH,
    LEAST_SEARCH,
    REFIT_AFTER,
    REFIT_SHARE,
    ROLLING_MEMORY,
)
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.lossy import DouglasRachford
from iplux_core.tuned.normalisation import Normalisation
from iplux_core.tuned.restarts import Restarts

OMEGA, LEVEL, STEP, BASE = -1, -2, -3, -4
"""The tags of what the state holds beside the iterate."""


@dataclass(frozen=True)
class Tuned:
    """The default method. `rolling=True` suits a long series of similar solves.

    Each then starts from the set-up's factorisation, and only one that runs long refits it for itself.
    """

    rolling: bool = False

    def __call__(self, shard: Shard) -> "TunedMethod":
        return TunedMethod(shard, self.rolling)


class TunedMethod(Method):
    default_max_iter = 200_000

    def __init__(self, shard: Shard, rolling: bool) -> None:
        self.shard, self.engine, self.rolling = shard, Engine(shard), rolling
        self._lossy: DouglasRachford | None = None
        self.adaptation, self.norms = Adaptation(self.engine), Normalisation(self.engine)
        engine = self.engine
        self._restated, self._curved = shard.comms.maximum(
            len(engine.step) > shard.size, len(engine.groups.level)
        )
        self.adaptation.first_omega = self.norms.typical_costs(new_costs=True)
        self.reset()

    def reset(self) -> None:
        engine = self.engine
        self.adaptation.forget()
        engine.omega, self._cold = np.zeros(engine.parts.count), True
        engine.place(0, 0)
        self.norms.level[:] = 0

    def warm_start(self) -> Iterate | None:
        if self._cold:
            return None
        self._share_prices()
        return self.iterate()

    def reload(self) -> bool:
        self.engine.load_entries()
        self.adaptation.refactor(keep=not self.rolling)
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
        if isinstance(links, SimulatedLinks) and not links.reliable and len(engine.halo.route.size):
            self._lossy = self._lossy or DouglasRachford(engine, links)
            self._lossy.review(0, math.inf)

    def start(self, *, new_costs: bool) -> None:
        engine = self.engine
        if new_costs := new_costs or engine.costless:
            engine.load_costs()
        else:
            engine.load_rhs()
        engine.find_home_of_limits()
        # To ask whether any agent's cost is new would take as long as this sum.
        self.adaptation.first_omega = self.norms.typical_costs(new_costs=new_costs)
        if self.rolling:
            self.adaptation.forget()
        engine.groups.multiplier[:] = 0
        self.adaptation.resume(ROLLING_MEMORY if self.rolling else 1)
        self.norms.begin(remember=self.rolling)
        self._refresh_at, self._searched, self._search_at = 0, 0, FIRST_ROLLING_SEARCH * self.rolling
        self._restarts = Restarts(curved=self._curved > 0)
        self._proof: Iterate | None = None
        self._search: certificates.Search | None = None
        self.suspicion = None
        if self._cold:
            engine.place(engine.cold_start(), engine.y1)
        else:
            self._share_prices()
        self._begin()
        self._cold = False

    def advance(self, count: int, tol: float) -> tuple[Residuals, Status | None]:
        restarts = self._restarts
        if self._search is not None:
            return self._look(self._search, count)
        if restarts.restart_due:
            self._restart(tol)
        if restarts.iteration == 0:  # a warm start may be the answer already
            self._last = self._run(1, tol)
            count = 0 if self._last.within(tol) else count - 1
        elif restarts.k == 0 and count > 1:
            self.engine.run(0, 1, restarts.anchored)
            restarts.note(1, self.engine.movement())
            count -= 1
        if count:
            self._last = self._run(count, tol)
        if self._done(self._last, tol):
            return self._last, Status.UNBOUNDED if self.engine.costless else Status.OPTIMAL
        if restarts.stalled and restarts.iteration >= self._search_at:
            self._search = certificates.suspect(self.engine, self.norms, self._errors[0] > tol, tol)
            self._search_until = self._searched + max(LEAST_SEARCH, restarts.iteration)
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
        by_holding = [Labels.of(len(leaders), tag, column=leaders) for tag in (OMEGA, LEVEL)]
        return Labels.join([columns, rows, *steps, *by_holding])

    @property
    def state(self) -> Vector:
        engine, norms = self.engine, self.norms
        steps = [] if self.rolling else [engine.step, self.adaptation.base]
        by_holding = engine.omega[norms.holding_part[norms.holdings]], norms.level[norms.holdings]
        return np.concatenate([engine.state.x1, engine.y1[engine.own], *steps, *by_holding])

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
            largest(norms.holding_part[holdings], omega, engine.parts.count)[None], 1
        )[0]
        self._cold = not self.shard.comms.anywhere(np.count_nonzero(omega))
        self.shift(values)

    def shift(self, state: Vector) -> None:
        engine, size, y = self.engine, len(self.engine.step), np.zeros(len(self.engine.b))
        y[engine.own] = state[size : size + engine.lifted.own_rows]
        engine.place(state[:size], y)

    def _share_prices(self) -> None:
        """A shift, a lost message or a new state leaves the holders without them."""
        self.engine.place(self.engine.state.x1, self.engine.y1)
        self.engine.halo.share(self.engine.state.y)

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

    def _run(self, count: int, tol: float) -> Residuals:
        engine, restarts, shard = self.engine, self._restarts, self.shard
        engine.run(restarts.k, count, restarts.anchored)
        iteration = restarts.iteration + count
        if fresh := iteration >= self._refresh_at:
            self._refresh(iteration, tol)
        residuals, movement = self._judge(iteration)
        restarts.note(count, movement)
        if fresh and self._lossy:
            self._lossy.review(iteration, max(residuals[2:]))
        if self._done(residuals, tol) and not fresh:
            self._refresh(iteration, tol)
            residuals, _ = self._judge(iteration)
        if not (self._restated and self._done(residuals, tol)):
            return residuals
        # Lifting splits some rows into several, so before stopping they are judged as the user stated them.
        residual, rounding = shard.residual(engine.state.x1[engine.lifted.source])
        excess = (shard.excess(residual) - rounding) / self.norms.row_unit
        (violation,) = shard.comms.maximum(excess[shard.counts_row].max(initial=0))
        return residuals._replace(infeasibility=max(residuals.infeasibility, violation))

    def _refresh(self, iteration: int, tol: float) -> None:
        self.norms.refresh(tol)
        self._refresh_at = 2 * iteration + 5

    def _judge(self, iteration: int) -> tuple[Residuals, float]:
        engine = self.engine
        sums, table = engine.measure(self.norms.normalisers), np.empty((6, engine.parts.count))
        kernels.judge(sums, engine.omega, self.norms.cost_unit, table)
        self._errors = table[2:]
        cost, movement, *errors = engine.parts.overall(table[:5], 3)
        return Residuals(iteration + self._searched, cost, *errors), math.sqrt(max(movement, 0))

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
        self._searched += count
        residuals = self._last._replace(iteration=self._restarts.iteration + self._searched)
        if search.proof is not None:
            self._proof, self._search = search.proof, None
            if search.status is Status.INFEASIBLE:
                return residuals, search.status
            self._seek_feasibility()
        elif search.refuted or self._searched >= self._search_until:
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
        self._cold, self._refresh_at = False, 0
        engine.place(engine.cold_start(), 0)
        self._begin()
