"""The nonlinear part of the AC equations in branch-flow form, per unit. Each row belongs to one branch.

v is a bus's squared voltage. p, q and l are the power into a branch's impedance r + jx and its squared
current, and w = v_start / tap². The balances and the voltage drop are then linear. Only these are not:

    current   (p² + q²) / w = l
    angle     atan2(xp - rq, w - rp - xq) + shift = θ_start - θ_end
    loading   |S| = s at each end, or |S| / √v where the rating is on the current; s ≤ rating
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from iplux.dispatch.forms.formulation import Triplets, triplets
from iplux.dispatch.grid import Grid, Numbers, Positions

LEAST_V = 0.01
"""The lowest squared voltage that is tried."""
LEAST_CURVATURE = 0.01
"""In typical prices."""
VOLTAGE_CURVATURE, STIFFEST_VOLTAGE = 0.3, 0.005
"""In the cost of what a typical branch absorbs, but at most this share of the cost of a typical power."""


class Places(NamedTuple):
    """Where each quantity lies in the block of network variables, period after period."""

    v: Positions
    angle: Positions
    p: Positions
    q: Positions
    current: Positions
    loading: Positions
    """Of the rated branches' starts, then of their ends."""
    spread: Positions
    """The angle across each branch that has a limit on it."""


class Ends(NamedTuple):
    """The power that flows along branches at one of their ends: S = (p + jq) - loss · l + shunt · v."""

    p: Positions
    q: Positions
    current: Positions
    v: Positions
    loss: np.ndarray
    shunt: np.ndarray

    def power(self, z: Numbers) -> np.ndarray:
        return z[self.p] + 1j * z[self.q] - self.loss * z[self.current] + self.shunt * z[self.v]

    def slopes(self, weight: np.ndarray | complex) -> list[tuple[Positions, Numbers]]:
        """The columns and coefficients of Re(weight · S)."""
        weight = weight + np.zeros(len(self.p))
        coefficients: tuple[Any, ...] = weight, 1j * weight, -weight * self.loss, weight * self.shunt
        return [(columns, values.real) for columns, values in zip(self[:4], coefficients, strict=True)]


class Equations:
    """`price` is a typical cost of one per unit of power. A typical `power` causes this voltage `drop`."""

    def __init__(self, grid: Grid, periods: int, price: float, power: float, drop: float) -> None:
        branches, n, m = grid.branches, len(grid.buses), len(grid.branches)
        self.rated = np.flatnonzero(np.isfinite(branches.rating))
        self.limited = np.flatnonzero(np.isfinite(branches.angle_limits).any(axis=1))
        self.periods, self.price = periods, price
        self._voltage_curvature = price * power * min(VOLTAGE_CURVATURE * drop, STIFFEST_VOLTAGE)
        self.at = Places(*_laid_out([n, n, m, m, m, 2 * len(self.rated), len(self.limited)], periods))
        self.size = sum(map(len, self.at))
        self.rows = _laid_out([m, m, 2 * len(self.rated)], periods)
        at, self.start, self.end = self.at, self.each(branches.start, n), self.each(branches.end, n)
        self.z: np.ndarray = np.tile(branches.impedance, periods)
        self.shift, self.ratio = np.tile([branches.shift, branches.tap**-2.0], periods)
        near, far = np.tile(branches.charging.conj().T, periods)
        self.sent = Ends(at.p, at.q, at.current, at.v[self.start], 0 * self.z, near * self.ratio)
        self.received = Ends(at.p, at.q, at.current, at.v[self.end], self.z, -far)

        def rated(start: np.ndarray, end: np.ndarray) -> np.ndarray:
            return np.hstack([side.reshape(periods, m)[:, self.rated] for side in (start, end)]).ravel()

        self._ends = Ends(*map(rated, self.sent, self.received))
        by_current, rating = np.tile([branches.by_current, branches.rating / grid.base_mva], periods)
        self._exponent, self.rating = rated(by_current, by_current) / 2, rated(rating, rating)

    def each(self, positions: Positions, count: int) -> Positions:
        """The same of `count` things in every period."""
        return (positions + count * np.arange(self.periods)[:, None]).ravel()

    def values(self, z: Numbers) -> Numbers:
        at, power, w = self.at, z[self.at.p] + 1j * z[self.at.q], z[self.sent.v] * self.ratio
        across = z[at.angle[self.start]] - z[at.angle[self.end]]
        return self._by_row(
            abs(power) ** 2 / w - z[at.current],
            np.angle(w - self.z.conj() * power) + self.shift - across,
            abs(self._ends.power(z)) / z[self._ends.v] ** self._exponent - z[at.loading],
        )

    def jacobian(self, z: Numbers) -> sp.coo_array:
        at, (currents, angles, loadings), ends = self.at, self.rows, self._ends
        power, v = z[at.p] + 1j * z[at.q], z[self.sent.v]
        w = v * self.ratio
        turn = 1 / (w - self.z.conj() * power)
        flow, per_volt = ends.power(z), z[ends.v] ** -self._exponent
        direction = flow.conj() / np.maximum(abs(flow), 1e-9 * self.rating) * per_volt
        return matrix(
            (sum(map(len, self.rows)), self.size),
            (currents, at.p, 2 * power.real / w),
            (currents, at.q, 2 * power.imag / w),
            (currents, self.sent.v, -(abs(power) ** 2) / w / v),
            (currents, at.current, -1.0),
            (angles, at.p, (-self.z.conj() * turn).imag),
            (angles, at.q, (-self.z.conj() * turn).real),
            (angles, self.sent.v, turn.imag * self.ratio),
            (angles, at.angle[self.start], -1.0),
            (angles, at.angle[self.end], 1.0),
            *((loadings, columns, values) for columns, values in ends.slopes(direction)),
            (loadings, ends.v, -self._exponent * abs(flow) * per_volt / z[ends.v]),
            (loadings, at.loading, -1.0),
        )

    def curvature(self, z: Numbers, multipliers: Numbers) -> Numbers:
        """That of the currents and loadings in p and q, and a little more so that no step is boundless."""
        at, (currents, _, loadings), ends = self.at, self.rows, self._ends
        least = LEAST_CURVATURE * self.price
        bend = 2 * np.maximum(multipliers[currents], 0) / (z[self.sent.v] * self.ratio) + least * abs(self.z)
        rounding = abs(multipliers[loadings]) / np.maximum(abs(ends.power(z)), self.rating / 2)
        curvature = np.bincount(ends.p, rounding, self.size).astype(float)
        curvature[at.p] += bend
        curvature[at.q], curvature[at.v] = curvature[at.p], self._voltage_curvature
        return curvature

    def largest_flows(self, highest: Numbers) -> Numbers:
        """The |p + jq| that a branch's rating allows, where the squared voltages are at most `highest`."""
        sent, most = self.sent, np.full(len(self.z), np.inf)
        rated = self.each(self.rated, len(self.z) // self.periods)
        rating, exponent = (
            part.reshape(self.periods, 2, -1)[:, 0].ravel() for part in (self.rating, self._exponent)
        )
        v = highest[sent.v[rated]]
        most[rated] = rating * v**exponent + abs(sent.shunt[rated]) * v
        return most

    def flat_start(self, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
        """No flows, voltages near 1, and the price of the losses as the currents' multipliers."""
        z, zeros = np.zeros(self.size), np.zeros(len(self.z))
        z[self.at.v] = 1
        on_currents = self.price * np.maximum(self.z.real, 0.1 * abs(self.z.imag))
        return z.clip(lower, upper), self._by_row(on_currents, zeros, 0 * self.rating)

    def _by_row(self, *parts: np.ndarray) -> Numbers:
        return np.hstack([part.reshape(self.periods, -1) for part in parts]).ravel()


def matrix(shape: tuple[int, int], *entries: Triplets) -> sp.coo_array:
    row, column, value = triplets(*entries)
    return sp.coo_array((value, (row, column)), shape=shape)


def _laid_out(sizes: list[int], periods: int) -> list[Positions]:
    places = np.arange(periods * sum(sizes)).reshape(periods, -1)
    return [part.ravel() for part in np.hsplit(places, np.cumsum(sizes)[:-1])]
