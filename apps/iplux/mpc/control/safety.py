"""Inputs that keep the hard limits on inputs, for a step that ends without an optimum."""

from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from iplux.mpc.design.signals import Signals
from iplux.mpc.model.matrices import Matrix, members
from iplux.mpc.split import Model
from iplux_core.arrays import Vector, largest
from iplux_core.comms.comms import Comms
from iplux_core.comms.network import Halt

Pair = tuple[Vector, Vector]

PASSES = 20
"""One mends limits that have no input in common."""
PROJECTING_PASS = 2
"""Limits that are still missed now pull against each other, which only a projection settles."""
MOST_SUMS = 200
"""Of that projection."""


class Guard:
    """A limit's margins are how far its value may yet rise, and fall. Each sum finds those of all limits."""

    def __init__(self, model: Model, comms: Comms, tol: float) -> None:
        self._limits, self._comms, self._tol = model.input_limits, comms, tol
        self._owner, self._scale = model.stage.quantities.owner[model.stage.u], model.scale[model.stage.u]
        self._counts = model.subsystem is not None or comms.rank == 0
        """Processes that all have the whole model must not add it up more than once."""

    def restored(self, u: Vector, box: Pair, signals: Signals) -> Pair:
        """`u`, moved within the `box` until it keeps the limits; and its margins, which are NaN if unknown.

        Each input aims to undo its limits' excess by itself. A sum then tells what share of that is needed.
        """
        limits, u = self._limits, u.clip(*box)
        bounds, linear = np.array([signals.upper[0], signals.lower[0]]), limits.linear.tocoo()
        upper, lower = np.where(limits.quantity < 0, 0, bounds[:, limits.quantity])
        with suppress(Halt):
            for done in range(PASSES):
                values, sizes = (terms := self._terms(u)).sum(axis=1), abs(terms).sum(axis=1)
                margins, sizes = np.split(self._sum(np.array([upper - values, values - lower, sizes])), [2])
                excess = [-1, 1] @ np.where(margins < -self._tol * sizes, margins, 0)
                if not excess.any():
                    return u, margins.clip(0)
                if done == PROJECTING_PASS:
                    u = self._projected(u, box, upper, lower)
                    continue
                aim = u - np.bincount(linear.col, excess[linear.row] / linear.data, len(u))
                for over, form in zip(excess[len(excess) - len(limits.forms) :], limits.forms, strict=True):
                    aim[(form.diagonal() > 0) & (over > 0)] = 0
                aim = aim.clip(*box)
                change = (self._terms(aim) - terms).tocoo()
                gain = -self._sum(change.sum(axis=1))
                needed = np.divide(excess, gain, out=0 * excess, where=excess * gain > 0)
                if not needed.any():
                    break
                u = u + largest(change.col, needed[change.row], len(u)).clip(max=1) * (aim - u)
        return u, np.full((2, len(upper)), np.nan)

    def kept(
        self, u: Vector, previous: Vector, box: Pair, signals: Signals, safe: Pair | None
    ) -> tuple[Vector, bool]:
        """An input near `u`, and whether it is sure to keep the limits.

        With a `safe` input and its margins from before, this needs no message: each subsystem goes from there
        towards `u`, as far as its even share of each margin allows.
        """
        if safe is None:
            u, margins = self.restored(u, box, signals)
            if not np.isnan(margins).any():
                return u, True
        start, margins = safe or self.restored(previous, box, signals)
        change = ((self._terms(u) - self._terms(start)) @ members(self._owner)).tocoo()
        share = (np.nan_to_num(margins) / self._limits.subsystems)[1 * (change.data < 0), change.row]
        back = largest(change.col, 1 - share.clip(max=abs(change.data)) / abs(change.data), change.shape[1])
        return u + back[self._owner] * (start - u), not np.isnan(margins).any()

    def _projected(self, u: Vector, box: Pair, upper: Vector, lower: Vector) -> Vector:
        """The nearest input that keeps the linear limits. All seek the same prices, from the same sums."""
        from scipy.optimize import minimize

        count = len(upper) - len(self._limits.forms)
        rows = self._limits.linear[:count] @ sp.diags_array(self._scale)
        rows, bounds = sp.vstack([rows, -rows], "csr"), np.append(upper[:count], -lower[:count])
        margins, squares = self._sum(np.array([bounds - rows @ (u / self._scale), rows.power(2).sum(axis=1)]))
        real = np.isfinite(margins) & (squares > 0)
        if not (margins[real] < 0).any():
            return u
        margins, rows = (
            margins[real] / squares[real] ** 0.5,
            sp.diags_array(squares[real] ** -0.5) @ rows[real],
        )
        unit = self._scale * -margins.min()

        def moved(prices: Vector) -> Vector:
            return (u - unit * (prices @ rows)).clip(*box)

        def dual(prices: Vector) -> tuple[float, Vector]:
            move = (moved(prices) - u) / unit
            sums = self._sum(np.append(rows @ move, move @ move / 2))
            left = margins / -margins.min() - sums[:-1]
            return prices @ left - sums[-1], left

        options, zeros = {"ftol": 0, "gtol": 1e-9, "maxfun": MOST_SUMS}, np.zeros(len(margins))
        best = minimize(dual, zeros, jac=True, bounds=[(0, None)] * len(zeros), options=options)
        return moved(best.x)

    def _terms(self, u: Vector) -> Matrix:
        """Each input's part of each limit's value."""
        linear, forms = self._limits.linear, self._limits.forms
        slopes = [linear[: linear.shape[0] - len(forms)], *(Matrix((form @ u)[None]) for form in forms)]
        return Matrix(sp.vstack(slopes, "csr").multiply(u))

    def _sum(self, own: Vector) -> Vector:
        return self._comms.sum(np.where(self._counts, own, 0).ravel()).reshape(own.shape)
