"""Balance primal against dual steps, and fit each variable's step to its part near the solution.

A variable that rests firmly on a bound gets a short step, which takes it out of its rows' metric;
one with room to move gets a long one. One that several owners share, or that sits on a curved
limit, also moves its base step towards the ratio of its own travel to that of its price.

The changes fade, so that their logarithms have a finite sum, as the proof of convergence requires.
"""

import numpy as np

from iplux_core.arrays import Mask, Vector, add_up
from iplux_core.local.proximal import margins
from iplux_core.processes.transport import anywhere
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Model, Sums, multiply

# These were chosen by iteration counts over grids, plants, public programs and the problems of section V.
SHORTEST, LONGEST, UNBOUNDED = 1e-14, 300.0, 30.0
"""Factors on the base step: the extremes, and that of a variable without bounds or kinks."""
BASE_RANGE, OMEGA_RANGE = 1e4, 1e13
MEMORY, BASE_GAIN = 0.4, 0.7
DRIFT, SQUEEZE = 5, 1e-3
"""While prices travel so many times as far as variables, a refit cuts held variables' steps by up to this."""
OVERSHOOT = 10
"""It cuts them less if the prices would then go this many times as far as it takes to release one."""
FADING = 200_000
"""After this many iterations, changes shrink as the inverse square of the count."""
TINY = 1e-60


class Adaptation:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.base = engine, engine.step
        self._first: tuple[Vector, Model] | None = engine.step, engine.model
        self.first_omega, self.fitted = engine.omega, (engine.metric.sharers > 1) | engine.lifted.tied
        self.tie = np.arange(len(self.base))
        """A function's own prox takes one step for all its variables, so those are fitted together."""
        for block in engine.lifted.blocks:
            self.tie[block.columns] = block.columns[0]

    def forget(self) -> None:
        """Go back to the set-up's steps, whose factorisation was kept."""
        if self._first is None:
            self.engine.set_step(self.engine.lifted.scale**2)
            self._first = self.engine.step, self.engine.model
        self.engine.step, self.engine.model = self._first
        self.base = self.engine.step

    def refactor(self, *, keep: bool) -> None:
        """The matrix has changed, so every factorisation is stale."""
        self._first = None
        if keep:
            self.engine.set_step(self.engine.step)

    def mark(self) -> None:
        self._x, self._y = self.engine.state.x1.copy(), self.engine.y1

    def resume(self) -> None:
        """Start a solve with the last ω. Where the prices are right from the start, each would lower it."""
        omega, first = self.engine.omega, self.first_omega
        self.engine.omega = np.where(omega > 0, omega.clip(1e-2 * first, 1e4 * first), first)

    def balance(self, sums: Sums, tol: float, iteration: int) -> None:
        """Move each part's ω halfway, in logarithm, to the ratio of dual to primal travel."""
        engine, state = self.engine, self.engine.state
        primal, dual = engine.totals(
            [(state.x1 - state.x0) ** 2 / engine.step, engine.metric.pull(engine.y1 - state.y0) * engine.step]
        )
        ratio = np.sqrt((dual / engine.omega**2 + TINY**2) / (primal + TINY**2))
        self._drifting, factor = ratio > DRIFT, np.sqrt(ratio.clip(0.05, 20))
        # Once one side is done, its travel is rounding, which says nothing. The other side then needs help.
        rows, prices = sums.infeasibility, sums.stationarity
        push = (((rows + TINY) / (prices + TINY)) ** 0.15).clip(0.1, 10)
        factor = np.where((rows > tol) & (prices < tol / 10), np.maximum(factor, push), factor)
        factor = np.where((prices > tol) & (rows < tol / 10), np.minimum(factor, push), factor)
        factor[np.maximum(rows, prices) < tol / 100] = 1
        # Prices that have overshot travel far only because the variables have yet to answer.
        overshot = self._drifting & (prices > np.maximum(rows, 1))
        factor, self._drifting = np.where(overshot, push, factor), self._drifting & ~overshot
        omega = engine.omega * factor ** _fade(iteration)
        engine.omega = omega.clip(self.first_omega / OMEGA_RANGE, self.first_omega * OMEGA_RANGE)

    def refit(self, iteration: int) -> None:
        step = self.engine.step
        self.engine.set_step(step * (self._fitted_step(iteration) / step) ** _fade(iteration))

    def _fitted_step(self, iteration: int) -> Vector:
        """New steps, from the travel since the last mark."""
        engine, base, fitted, part = self.engine, self.base, self.fitted, self.engine.lifted.part
        omega = engine.omega[part]
        travel = (engine.state.x1 - self._x) ** 2 / base
        pull = engine.metric.pull(engine.y1 - self._y) * base / omega**2
        both = travel + pull
        every, count, among_fitted, fitted_count = engine.totals(
            [both, np.ones(len(both)), both * fitted, fitted.astype(float)]
        )
        # A long run shows that small margins decide, so they are trusted more as it goes on.
        noise = min(0.06, 4 / iteration) * np.sqrt(every / np.maximum(count, 1))[part] + TINY
        distance, hold = margins(engine.costs, engine.state.x1, engine.state.price)
        old, freedom = engine.step / base, self._freedom(distance, hold / omega, noise, omega)
        relative = old**MEMORY * freedom ** (1 - MEMORY)
        if anywhere(engine.transport, self._drifting.any()):
            held = self._drifting[part] & (travel == 0) & (hold > 0)
            relative[held] = np.minimum(relative, self._squeeze(held, hold)[part] * old)[held].clip(SHORTEST)

        if engine.lifted.blocks:
            tied = np.bincount(self.tie)[self.tie]
            travel, pull = (add_up(self.tie, part, len(base))[self.tie] / tied for part in (travel, pull))
        noise = 0.7 * np.sqrt(among_fitted / np.maximum(fitted_count, 1))[part[fitted]] + TINY
        first = engine.lifted.scale[fitted] ** 2
        ratio = (np.sqrt(travel[fitted]) + noise) / (np.sqrt(pull[fitted]) + noise)
        self.base = base.copy()
        self.base[fitted] = np.clip(base[fitted] * ratio**BASE_GAIN, first / BASE_RANGE, first * BASE_RANGE)
        return self.base * relative

    def _squeeze(self, held: Mask, hold: Vector) -> Vector:
        """As in a ratio test: prices should speed up only until they release the first held variable."""
        engine, drift = self.engine, np.empty(len(hold))
        multiply(engine.model.At, engine.y1 - self._y, drift)
        ahead = margins(engine.costs, engine.state.x1, engine.state.price + drift)[1]
        loss, held = np.zeros(len(hold)), held & np.isfinite(hold)
        loss[held] = 1 - ahead[held] / hold[held]
        (urgency,) = engine.totals([loss.clip(0) ** 2])
        return (np.sqrt(urgency) / OVERSHOOT).clip(SQUEEZE, 1)

    def _freedom(self, distance: Vector, hold: Vector, noise: Vector, omega: Vector) -> Vector:
        """The room that a variable has, over the force that holds it. `noise` blurs smaller margins."""
        engine, unit = self.engine, np.sqrt(self.base)
        freedom = np.where(np.isinf(distance), UNBOUNDED, (distance / unit + noise) / (hold * unit + noise))
        # A step far beyond 1 / curvature moves a variable no further, and only slows its rows.
        with np.errstate(divide="ignore"):
            useful = np.maximum(1.5 * omega / (engine.costs.curvature * self.base), 1e-3)
        return np.clip(np.minimum(freedom, useful), 1e-6, np.where(self.fitted, 1, LONGEST))


def _fade(iteration: int) -> float:
    return min(1.0, (FADING / iteration) ** 2)
