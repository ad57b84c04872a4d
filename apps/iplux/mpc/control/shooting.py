"""The dynamics over a horizon as rows x_{k+1} - f(x_k, u_k) = 0, where one pair of matrices cannot give f."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from iplux.mpc.design.signals import Signals
from iplux.mpc.model.matrices import Matrix
from iplux.mpc.split import Model, Transition
from iplux_core.arrays import Vector

CHECK_EVERY = 5
"""A long series checks its integration after so many linearisations, before it strays far on the error."""
PROXIMITY = 2e-3
"""Of the curvature that each variable has at its typical size: what holds it near its linearisation."""


class Shooting:
    def __init__(self, model: Model, transition: Transition) -> None:
        self.model, self.transition, self.dynamics = model, transition, transition.dynamics
        self.rough = False
        """Whether one-sided differences will do."""
        self.doubt, self.unsettled = "", False
        """Why the last check could not trust the integration; whether the last Jacobian refined it."""
        (row, column), horizon, size = self.dynamics.cells, model.horizon, len(model.stage)
        self._states = states = model.stage.x.stop
        self._sizes, moves = model.scale[transition.arguments], np.isin(np.arange(size), transition.arguments)
        self._curvature = np.tile(PROXIMITY * moves * transition.cost / model.scale**2, horizon)

        k, own = np.arange(horizon)[:, None], np.arange(states)
        source = k - (column < states) * (not model.steady)
        self._kept, self._ones = np.broadcast_to(source >= 0, (horizon, len(row))), np.ones(horizon * states)
        cells = (
            np.append(k * states + own, (k * states + row)[self._kept]),
            np.append(k * size + own, (source * size + transition.arguments[column])[self._kept]),
        )
        self._layout = sp.coo_array((np.ones(len(cells[0])), cells), (horizon * states, horizon * size))

    @property
    def pattern(self) -> Matrix:
        typical = self.transition.slopes[self.dynamics.cells]
        return self._matrix(np.broadcast_to(typical, self._kept.shape)).tocsr()

    def load(self, x: Vector, signals: Signals, period: int) -> None:
        horizon, free = self.model.horizon, len(self._sizes)
        self._points = np.empty((horizon, free + signals.disturbance.shape[1] + 1))
        self._points[0, : len(x)], self._points[:, free:-1] = x, signals.disturbance
        self._points[:, -1] = period + np.arange(horizon) * (signals.foreseen or not self.dynamics.linear)
        self._drift, self._at, self._taken = 0 if signals.drift is None else signals.drift, np.zeros(0), 0

    def values(self, x: Vector) -> Vector:
        self._linearise(x)
        return self._values

    def jacobian(self, x: Vector) -> sp.coo_array:
        self._taken += 1
        self.unsettled = self._taken % CHECK_EVERY == 0 and self.refine(x)
        self._linearise(x)
        return self._matrix(self._slopes)

    def refine(self, x: Vector) -> bool:
        """Integrate more finely if this plan needs it, and say whether it did."""
        self._linearise(x)
        coarse = self.dynamics
        self.dynamics, self.doubt = coarse.refined(self._points, self._after, self._sizes[: self._states])
        if self.dynamics is not coarse:
            self._at = np.zeros(0)
        return self.dynamics is not coarse

    def curvature(self, x: Vector, multipliers: Vector) -> Vector:
        return self._curvature

    def _linearise(self, x: Vector) -> None:
        if np.array_equal(x, self._at):
            return
        states, points = self._states, self._points
        plan = x.reshape(len(points), -1)[:, self.transition.arguments]
        points[:, states : plan.shape[1]] = plan[:, states:]
        if self.model.steady:
            points[:, :states] = plan[:, :states]
        else:
            points[1:, :states] = plan[:-1, :states]
        self._after, self._slopes = self.dynamics.linearise(points, self._sizes, rough=self.rough)
        self._values, self._at = (plan[:, :states] - self._after - self._drift).ravel(), x.copy()
        if not np.isfinite(self._slopes).all():
            self._values[:] = np.nan

    def _matrix(self, slopes: Vector) -> sp.coo_array:
        matrix = copy(self._layout)  # much quicker than a new one, whose indices would be checked
        matrix.data = np.concatenate([self._ones, -slopes[self._kept]])
        return matrix
