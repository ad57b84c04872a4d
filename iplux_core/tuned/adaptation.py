"""Balance primal against dual steps, and fit each variable's step to its part near the solution.

A variable that rests firmly on a bound gets a short step, which takes it out of its rows' preconditioner;
one with room to move gets a long one. One that several owners share, or that sits on a curved
limit, also moves its base step towards the ratio of its own travel to that of its price.

The changes fade, so that their logarithms have a finite sum, as the proof of convergence requires.
"""

import math
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Mask, Vector, add_up
from iplux_core.local.proximal import Costs, distance_to_a_corner, slopes
from iplux_core.numerics.compiled import inlined, lean_kernel
from iplux_core.tuned.constants import (
    BASE_GAIN,
    BASE_NOISE,
    BASE_RANGE,
    BLUR,
    BLURRED,
    DRIFT,
    FULL_BALANCES,
    FULL_REFITS,
    INHERITED_RANGE,
    LARGEST_BALANCE,
    LARGEST_PUSH,
    LEAST_FREEDOM,
    LEAST_USEFUL,
    LONGEST,
    LONGEST_FITTED,
    OVERSHOOT,
    PUSH_POWER,
    REFIT_FADING,
    SHORTEST,
    SQUEEZE,
    TINY,
    USEFUL_STEP,
    WEIGHT_RANGE,
)
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.kernels import Model, State, row_times
from iplux_core.tuned.preconditioner import System

TRAVEL, COUNT, FITTED_TRAVEL, FITTED_COUNT, URGENCY = range(5)
"""The sums of a refit."""


class Travel(NamedTuple):
    """Of each column since the last refit, in base steps: its squared travel, and that of its price."""

    primal: Vector
    dual: Vector
    margin: Vector
    """How far its price may change before it leaves a bound or kink."""


class Steps(NamedTuple):
    step: Vector
    base: Vector
    scale: Vector
    fitted: Mask
    """Whether the base adapts."""


class Adaptation:
    def __init__(self, engine: Engine) -> None:
        self.engine, self.base = engine, engine.step
        self._first: tuple[Vector, System] | None = engine.step, engine.system
        self.first_omega, self.fitted = engine.omega, (engine.preconditioner.sharers > 1) | engine.lifted.tied
        self._drifting = np.zeros(engine.parts.count, bool)
        self.tie = np.arange(len(self.base))
        """A function's own prox takes one step for all its variables, so those are fitted together."""
        for block in engine.lifted.blocks:
            self.tie[block.columns] = block.columns[0]

    def forget(self) -> None:
        """Go back to the set-up's steps, whose factorisation was kept."""
        if self._first is None:
            self.engine.set_step(self.engine.lifted.scale**2)
            self._first = self.engine.step, self.engine.system
        self.engine.step, self.engine.system = self._first
        self.base = self.engine.step

    def refactor(self, *, keep: bool) -> None:
        """The matrix has changed, so every factorisation is stale."""
        self._first = None
        if keep:
            self.engine.set_step(self.engine.step)

    def mark(self) -> None:
        self._x, self._y = self.engine.state.x1.copy(), self.engine.y1

    def resume(self, inherited: float) -> None:
        """Start a solve with a share of the last ω's logarithm."""
        ratio = self.engine.omega / self.first_omega
        ratio[ratio == 0] = 1
        self.engine.omega = (
            self.first_omega
            * np.minimum(np.maximum(ratio, INHERITED_RANGE[0]), INHERITED_RANGE[1]) ** inherited
        )

    def balance(self, errors: Vector, tol: float, restarts: int) -> None:
        """Move each part's ω halfway, in logarithm, to the ratio of dual to primal travel.

        `errors` has each part's infeasibility, stationarity and gap, and the rows' share of that gap.
        """
        engine, travel = self.engine, np.zeros((2, self.engine.parts.count))
        _add_travel(
            engine.model.part,
            engine.state,
            engine.step,
            engine.preconditioner.pull(engine.y1 - engine.state.y0),
            travel,
        )
        engine.parts.combine(travel)
        engine.omega = engine.omega.copy()
        _balance(
            travel,
            errors,
            self.first_omega,
            float(tol),
            _fade(restarts, FULL_BALANCES),
            engine.omega,
            self._drifting,
        )

    def refit(self, iteration: int) -> None:
        """New steps, from the travel since the last mark."""
        engine, size, dy = self.engine, len(self.base), self.engine.y1 - self._y
        old, sums = (
            Steps(engine.step, self.base, engine.lifted.scale, self.fitted),
            np.zeros((5, engine.parts.count)),
        )
        moved = Travel(np.empty(size), engine.preconditioner.pull(dy), np.empty(size))
        _trace(
            engine.model,
            engine.costs,
            engine.state,
            old,
            engine.omega,
            self._drifting,
            self._x,
            dy,
            moved,
            sums,
        )
        engine.parts.combine(sums)
        if engine.lifted.blocks:
            tied = np.bincount(self.tie)[self.tie]
            for part in moved.primal, moved.dual:
                part[:] = add_up(self.tie, part, size)[self.tie] / tied
        # A long run shows that small margins decide, so they are trusted more as it goes on.
        blur, step, self.base = BLUR * _fade(iteration, BLURRED), np.empty(size), np.empty(size)
        _fit(
            engine.model.part,
            engine.costs,
            engine.state.x1,
            old,
            engine.omega,
            self._drifting,
            moved,
            sums,
            blur,
            step,
            self.base,
        )
        fade = _fade(iteration, FULL_REFITS, REFIT_FADING)
        engine.set_step(step if fade == 1 else old.step * (step / old.step) ** fade)


@lean_kernel
def _add_travel(part: Index, state: State, step: Vector, pull: Vector, travel: Vector) -> None:
    for j in range(len(step)):
        travel[0, part[j]] += (state.x1[j] - state.x0[j]) ** 2 / step[j]
        travel[1, part[j]] += pull[j] * step[j]


@lean_kernel
def _balance(
    travel: Vector, errors: Vector, first: Vector, tol: float, fade: float, omega: Vector, drifting: Mask
) -> None:
    for part in range(len(omega)):
        ratio = math.sqrt((travel[1, part] / omega[part] ** 2 + TINY**2) / (travel[0, part] + TINY**2))
        drifting[part], factor = (
            ratio > DRIFT,
            math.sqrt(_within(ratio, 1 / LARGEST_BALANCE, LARGEST_BALANCE)),
        )
        rows, prices, gap, gap_of_rows = errors[0, part], errors[1, part], errors[2, part], errors[3, part]
        # At high prices, rows that seem met can still spoil the cost.
        if rows < tol / 10 and gap_of_rows > tol:
            rows = gap_of_rows
        # Once one side is done, its travel is rounding, which says nothing. The other side then needs help.
        push = _within(((rows + TINY) / (prices + TINY)) ** PUSH_POWER, 1 / LARGEST_PUSH, LARGEST_PUSH)
        # A slide along an almost flat edge would lower ω for ever, when only the rows are left to meet.
        if rows > tol and (prices < tol / 10 or max(prices, gap) < tol):
            factor = max(factor, push)
        if prices > tol and rows < tol / 10:
            factor = min(factor, push)
        if max(rows, prices) < tol / 100:
            factor = 1.0
        # Prices that have overshot travel far only because the variables have yet to answer.
        if drifting[part] and prices > max(rows, 1.0):
            drifting[part], factor = False, push
        omega[part] = _within(
            omega[part] * factor**fade, first[part] / WEIGHT_RANGE, first[part] * WEIGHT_RANGE
        )


@lean_kernel
def _trace(
    model: Model,
    costs: Costs,
    state: State,
    old: Steps,
    omega: Vector,
    drifting: Mask,
    x_before: Vector,
    dy: Vector,
    moved: Travel,
    sums: Vector,
) -> None:
    for j in range(len(x_before)):
        part, x, price = model.part[j], state.x1[j], state.price[j]
        below, above = slopes(costs, j, x)
        travel = moved.primal[j] = (x - x_before[j]) ** 2 / old.base[j]
        pull = moved.dual[j] = moved.dual[j] * old.base[j] / omega[part] ** 2
        hold = moved.margin[j] = max(0.0, min(-below - price, above + price))
        # A mean of roots, so that a few variables that slide far do not blur the margins of all others.
        sums[TRAVEL, part] += math.sqrt(math.sqrt(travel + pull))
        sums[COUNT, part] += 1
        if old.fitted[j]:
            sums[FITTED_TRAVEL, part] += travel + pull
            sums[FITTED_COUNT, part] += 1
        # As in a ratio test: prices should speed up only until they release the first held variable.
        if drifting[part] and travel == 0 and 0 < hold < math.inf:
            price += row_times(model.At, j, dy)
            sums[URGENCY, part] += max(1 - max(0.0, min(-below - price, above + price)) / hold, 0.0) ** 2


@lean_kernel
def _fit(
    of_column: Index,
    costs: Costs,
    x: Vector,
    old: Steps,
    omega: Vector,
    drifting: Mask,
    moved: Travel,
    sums: Vector,
    blur: float,
    step: Vector,
    base: Vector,
) -> None:
    for j in range(len(x)):
        part, unit, hold = of_column[j], math.sqrt(old.base[j]), moved.margin[j]
        # The room that a variable has, over the force that holds it. Smaller margins than the noise blur.
        noise = blur * (sums[TRAVEL, part] / sums[COUNT, part]) ** 2 + TINY
        freedom = (distance_to_a_corner(costs, j, x[j]) / unit + noise) / (hold / omega[part] * unit + noise)
        useful = max(USEFUL_STEP * omega[part] / (costs.curvature[j] * old.base[j]), LEAST_USEFUL)
        freedom = _within(min(freedom, useful), LEAST_FREEDOM, LONGEST_FITTED if old.fitted[j] else LONGEST)
        before = old.step[j] / old.base[j]
        relative = math.sqrt(before * freedom)
        if drifting[part] and moved.primal[j] == 0 and hold > 0:
            squeeze = _within(math.sqrt(sums[URGENCY, part]) / OVERSHOOT, SQUEEZE, 1.0)
            relative = max(min(relative, squeeze * before), SHORTEST)
        base[j] = old.base[j]
        if old.fitted[j]:
            noise = BASE_NOISE * math.sqrt(sums[FITTED_TRAVEL, part] / sums[FITTED_COUNT, part]) + TINY
            ratio = (math.sqrt(moved.primal[j]) + noise) / (math.sqrt(moved.dual[j]) + noise)
            first = old.scale[j] ** 2
            base[j] = _within(base[j] * ratio**BASE_GAIN, first / BASE_RANGE, first * BASE_RANGE)
        step[j] = base[j] * relative


@inlined
def _within(value: float, lowest: float, highest: float) -> float:
    return min(max(value, lowest), highest)


def _fade(count: int, after: int, power: float = 2) -> float:
    return min(1.0, (after / count) ** power)
