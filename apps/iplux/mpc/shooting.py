"""The dynamics over a horizon as rows x_{k+1} - f(x_k, u_k) = 0, where one pair of matrices cannot give f."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from iplux.mpc.course import Course
from iplux.mpc.model.dynamics import Dynamics
from iplux.mpc.model.functions import around
from iplux.mpc.model.matrices import Matrix
from iplux.mpc.scales import room_of, typical_sizes
from iplux.mpc.stage import Stage
from iplux_core import InputError
from iplux_core.arrays import Vector

NEARBY = 0.2
CHECK_EVERY = 5
"""A long series checks its integration after so many linearisations, before it strays far on the error."""
HEADROOM = 3
"""The sizes cost at most this many times the first error, in the root."""
PROXIMITY = 2e-3
"""Of the curvature that each variable has at its typical size: what holds it near its linearisation."""


class Shooting:
    """Set up at a first state and input. A `steady` stage follows itself."""

    def __init__(
        self,
        stage: Stage,
        dynamics: Dynamics,
        horizon: int,
        steady: bool,
        x: Vector,
        u: Vector,
        course: Course,
    ) -> None:
        self.stage, self.horizon, self.steady = stage, horizon, steady
        self.rough = False
        """Whether one-sided differences will do."""
        self.foresees = True
        """Whether the plan knows how the plant will vary."""
        self.doubt, self.unsettled = "", False
        """Why the last check could not trust the integration; whether the last Jacobian refined it."""
        start, aim = np.append(x, u), course.reference[-1, : stage.u.stop]
        spread = np.where(start == aim, NEARBY * abs(start), abs(start - aim))
        spread = np.minimum(room_of(stage)[: len(start)], np.where(spread > 0, spread, 1))
        points = around(np.concatenate([start, course.disturbance[0], [0]]), NEARBY * spread)
        points[1:, -1] = np.arange(1, len(points))
        points[-1, : len(start)] = np.where(stage.weight.diagonal()[: len(start)] > 0, aim, start)
        self.dynamics = dynamics.fitted(points)
        slopes = self.dynamics.linearise(points, spread)[1]
        if not np.isfinite(slopes[0]).all():
            raise InputError("the plant's function is not finite at the first state and the input before it")
        slopes = np.nan_to_num(slopes, posinf=0, neginf=0)
        self._typical = np.where(
            slopes[0] != 0, slopes[0], slopes[abs(slopes).argmax(0), range(slopes.shape[1])]
        )
        self.slopes = Matrix((self._typical, dynamics.cells), shape=(len(x), len(start)))

        error = abs(stage.at(x, u) - course.reference).max(axis=0)
        level = np.inf if dynamics.linear else HEADROOM * np.sqrt(stage.weight.diagonal() @ error**2) or 1.0
        self.scale = typical_sizes(stage, horizon, self.slopes, level)
        paid = 0 if course.price is None else abs(course.price).max(axis=0)
        self.cost = (
            float(((stage.weight.diagonal() * self.scale + stage.l1 + paid) * self.scale).max()) or 1.0
        )
        """Of a variable at its typical size."""
        moves = np.arange(len(stage)) < stage.u.stop
        self._curvature = np.tile(PROXIMITY * moves * self.cost / self.scale**2, horizon)
        self._lay_out()

    def _lay_out(self) -> None:
        (row, column), states = self.dynamics.cells, self.stage.x.stop
        k = np.arange(self.horizon)[:, None]
        source = k - (column < states) * (not self.steady)
        self._kept = np.broadcast_to(source >= 0, (self.horizon, len(row)))
        own = np.arange(states)
        self._ones = np.ones(self.horizon * states)
        cells = (
            np.append(k * states + own, (k * states + row)[self._kept]),
            np.append(k * len(self.stage) + own, (source * len(self.stage) + column)[self._kept]),
        )
        shape = self.horizon * states, self.horizon * len(self.stage)
        self._layout = sp.coo_array((np.ones(len(cells[0])), cells), shape)

    @property
    def pattern(self) -> Matrix:
        return self._matrix(np.broadcast_to(self._typical, self._kept.shape)).tocsr()

    def load(self, x: Vector, course: Course, period: int) -> None:
        stage = self.stage
        self._points = np.empty((self.horizon, stage.u.stop + course.disturbance.shape[1] + 1))
        self._points[0, stage.x], self._points[:, stage.u.stop : -1] = x, course.disturbance
        self._points[:, -1] = period + np.arange(self.horizon) * self.foresees
        self._taken = 0
        self._drift, self._at = 0 if course.drift is None else course.drift, np.zeros(0)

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
        self.dynamics, self.doubt = coarse.refined(self._points, self._after, self.scale[self.stage.x])
        if self.dynamics is not coarse:
            self._at = np.zeros(0)
        return self.dynamics is not coarse

    def curvature(self, x: Vector, multipliers: Vector) -> Vector:
        return self._curvature

    def _linearise(self, x: Vector) -> None:
        if np.array_equal(x, self._at):
            return
        stage, plan, points = self.stage, x.reshape(self.horizon, -1), self._points
        points[:, stage.u] = plan[:, stage.u]
        if self.steady:
            points[:, stage.x] = plan[:, stage.x]
        else:
            points[1:, stage.x] = plan[:-1, stage.x]
        self._after, self._slopes = self.dynamics.linearise(points, self.scale, rough=self.rough)
        self._values, self._at = (plan[:, stage.x] - self._after - self._drift).ravel(), x.copy()
        if not np.isfinite(self._slopes).all():
            self._values[:] = np.nan

    def _matrix(self, slopes: Vector) -> sp.coo_array:
        matrix = copy(self._layout)  # much quicker than a new one, whose indices would be checked
        matrix.data = np.concatenate([self._ones, -slopes[self._kept]])
        return matrix
