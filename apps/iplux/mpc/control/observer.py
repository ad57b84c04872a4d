"""The state and a constant disturbance, estimated from measured outputs."""

import warnings
from numbers import Real

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from iplux.mpc.control import filters
from iplux.mpc.model.balance import rescaled, state_sizes
from iplux.mpc.model.cutting import strongest
from iplux.mpc.model.dynamics import Dynamics
from iplux.mpc.model.holds import LARGEST_DENSE
from iplux.mpc.model.matrices import Matrix
from iplux.mpc.model.plant import Plant
from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector, as_vector

STABLE, QUICK = 1e-6, 0.03
"""Shares by which errors shrink in a period."""
SLOWER = 3
"""Local filters that are not quick may take this many times as long as the whole plant's."""


class Observer:
    """A steady Kalman filter. It measures the plant's outputs, or its states if it has none.

    periods  about how long it takes to follow a change; more lets less measurement noise through
    offset   whether to estimate a constant disturbance too, which removes the offset of tracking
    local    whether each subsystem filters for itself; by default it does where that works
    x0       the first estimate; by default the quietest state that fits the first measurement,
             or for a nonlinear plant the one nearest to its `at`
    """

    def __init__(
        self,
        plant: Plant,
        *,
        periods: float = 3.0,
        offset: bool = True,
        local: bool | None = None,
        x0: Numbers = None,
    ) -> None:
        if not isinstance(plant, Plant):
            raise InputError("the observer needs a Plant")
        if not (isinstance(periods, Real) and 1 <= periods <= 10_000):
            raise InputError(f"periods must lie from 1 to 10,000, not {periods!r}")
        self.plant: Plant = plant
        first = None if x0 is None else as_vector(x0, len(plant.states), "the observer's x0")
        self._estimator: Estimator = Estimator(plant, float(periods), bool(offset), local, first)
        self.local: bool = self._estimator.local
        """Whether each subsystem has a filter of its own."""

    @property
    def x(self) -> Vector:
        """The estimate of the state at the last measurement."""
        return self._estimator.memory[: len(self.plant.states)].copy()

    @property
    def drift(self) -> Vector:
        """What is estimated to be added to each next state, beyond the model."""
        return self._estimator.drift

    def reset(self) -> None:
        self._estimator.memory[:] = np.nan

    def __repr__(self) -> str:
        filters = "a filter for each subsystem" if self.local else "one filter for the whole plant"
        return f"Observer({filters}, {self._estimator.G.shape[1]:,} disturbances)"


def estimator_of(observer: Observer, plant: Plant) -> "Estimator":
    parts = "states", "inputs", "disturbances", "B_past"
    if not isinstance(observer, Observer) or any(
        len(getattr(plant, part)) != len(getattr(observer.plant, part)) for part in parts
    ):
        raise InputError("the observer must be an Observer of the controller's plant")
    return observer._estimator


class Estimator:
    """An observer's filter. `memory` has the state, the unknown and the last known disturbance, or NaN."""

    def __init__(
        self, plant: Plant, periods: float, offset: bool, local: bool | None, x0: Vector | None
    ) -> None:
        self.plant, self._periods, self._offset, self._x0 = plant, periods, offset, x0
        self.C, B = measuring(plant), plant._links[:, len(plant.states) :]
        self._size = size = state_sizes(plant.A, B)
        self._y_size = np.sqrt(self.C.power(2) @ size**2)
        self._y_size[self._y_size == 0] = 1
        self._scaled = rescaled(plant.A, size, size), rescaled(self.C, self._y_size, size)
        self.local, found = self._choose(Matrix(sp.diags_array(1 / size) @ sp.hstack([B, plant.E])), local)
        self.G = rescaled(found.G, 1 / size, np.ones(found.G.shape[1]))
        self._gain = rescaled(found.gain, np.append(1 / size, np.ones(found.G.shape[1])), 1 / self._y_size)
        self.memory = np.full(self._gain.shape[0] + plant.E.shape[1], np.nan)
        self.identity = plant, self.C, periods, offset, self.local, x0

    @property
    def drift(self) -> Vector:
        return self.G @ self.memory[len(self._size) : self._gain.shape[0]]

    def update(
        self, y: Vector, past: Vector, d: Vector, period: int, dynamics: Dynamics | None
    ) -> tuple[Vector, Vector | None]:
        """The state and the drift, after the `past` inputs and this measurement. `d` holds from now on."""
        x, w, d_before = np.split(self.memory, [len(self._size), self._gain.shape[0]])
        if np.isnan(x[0]):
            x, w = self.first(y, past, d), np.zeros(len(w))
        else:
            x = self._next(x, past, d_before, period - 1, dynamics) + self.drift
        estimate = np.append(x, w) + self._gain @ (self._of_states(y, past, d) - self.C @ x)
        self.memory = np.append(estimate, d)
        return estimate[: len(x)], self.drift if self._offset else None

    def _of_states(self, y: Vector, past: Vector, d: Vector) -> Vector:
        """The measurement without its feedthrough."""
        direct = self.plant._feedthrough
        return y if direct is None else y - direct.measured(past, d)

    def _next(self, x: Vector, past: Vector, d: Vector, period: int, dynamics: Dynamics | None) -> Vector:
        plant = self.plant
        if dynamics is None:
            return plant.A @ x + plant._wide_B @ past[: 1 + len(plant.B_past)].ravel() + plant.E @ d
        return dynamics.after(np.concatenate([x, past[0], d, [period]])[None])[0]

    def first(self, y: Vector, past: Vector, d: Vector) -> Vector:
        if self._x0 is not None:
            return self._x0
        (A, C), size, dynamics = self._scaled, self._size, self.plant._dynamics
        y, moves = self._of_states(y, past, d), sp.eye_array(len(size)) - A
        drive = self._next(0 * size, past, d, 0, None) / size
        if dynamics and not dynamics.linear and C.shape[0] < len(size):
            if dynamics.usual is None:
                raise InputError(
                    "an observer of a nonlinear plant needs a first estimate. "
                    "Give it as x0, or give the plant a usual point as at."
                )
            moves, drive = sp.eye_array(len(size)), dynamics.usual / size
        normal = moves.T @ moves + 1e-6 * sp.eye_array(len(size))
        system = sp.block_array([[normal, C.T], [C, -1e-9 * sp.eye_array(len(y))]], format="csc")
        return size * spsolve(system, np.append(moves.T @ drive, y / self._y_size))[: len(size)]

    def _choose(self, entries: Matrix, local: bool | None) -> tuple[bool, filters.Filter]:
        plant, (A, C) = self.plant, self._scaled
        y_owner = plant.outputs.owner if plant.C is not None else plant.states.owner
        entry_owner = np.append(
            plant.inputs.owner, strongest(abs(entries).T, plant.states.owner)[len(plant.inputs) :]
        )
        owners, small = [plant.states.owner, y_owner, entry_owner], len(plant.states) <= 2 * LARGEST_DENSE

        def design(owners: list[np.ndarray]) -> filters.Filter | None:
            found = filters.design(A, C, entries, owners, self._periods, self._offset)
            return found if found is not None and found.decay > STABLE else None

        own = None if local is False else design(owners)
        complete = own is not None and own.G.shape[1] == self._offset * C.shape[0]
        if own is not None and complete and (local or own.decay >= QUICK or not small):
            return True, own
        if local and own is None:
            raise InputError("a filter for each subsystem is not stable for this plant. Leave local out.")
        if not small and local is None:
            raise InputError(
                "a filter for each subsystem is not stable, and one for the whole of so large a plant takes "
                "long to find. Measure more outputs, or ask for it with local=False."
            )
        whole = design([0 * owner for owner in owners])
        if own is not None and (
            local
            or whole is None
            or (own.G.shape[1] >= whole.G.shape[1] and SLOWER * own.decay >= whole.decay)
        ):
            return True, own
        if whole is None:
            raise InputError(
                "the outputs do not show a part of the plant that does not settle by itself, so no observer "
                "can find it. Measure more outputs."
            )
        if local is None:
            warnings.warn(
                "filters for each subsystem would be unstable or slow, so one filter takes the whole plant's "
                "outputs. local=False says so.",
                stacklevel=4,
            )
        return False, whole


def measuring(plant: Plant) -> Matrix:
    return sp.eye_array(len(plant.states), format="csr") if plant.C is None else plant.C
