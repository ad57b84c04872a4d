"""What really happens in a simulation, and what the controller gets to see of it."""

from collections.abc import Callable

import numpy as np

from iplux.mpc.controller import as_signal
from iplux.mpc.course import Course, lay
from iplux.mpc.model.plant import Plant
from iplux.mpc.observer import Observer
from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector, as_vector

Truth = Callable[[Vector, Vector, int], Numbers]
Noise = Callable[[np.random.Generator], Numbers]


class World:
    def __init__(
        self,
        model: Plant,
        truth: Plant | Truth | None,
        course: Course,
        unknown: Numbers,
        observer: Observer | None,
        noise: Noise | Numbers,
        measurement_noise: Noise | Numbers,
        seed: int,
    ) -> None:
        if not isinstance(seed, int | np.integer) or seed < 0:
            raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
        if not isinstance(observer, Observer | None):
            raise InputError("the observer must be an Observer of the controller's plant")
        self._truth, self._known = model if truth is None else truth, course.disturbance
        real = model if callable(self._truth) else _like(model, self._truth)
        self.lags = max(len(model.B_past), len(real.B_past))
        self.C = real.C if real.C is not None and len(real.outputs) == len(model.outputs) else model.C
        self._seen = None if observer is None else self.C if observer._C is model.C else observer._C
        self.identity = None if real is model else real._beyond_matrices
        if observer is not None:
            self.identity = self.identity, self._seen
        self.unknown = None
        if unknown is not None:
            if callable(truth) or not model.disturbances:
                raise InputError(
                    "unknown_disturbance needs a plant with E, and a truth that is not a function"
                )
            columns = range(len(model.disturbances))
            self.unknown = lay(np.zeros((1, len(columns))), columns, unknown, "unknown_disturbance", None)
        measured = len(model.states) if self._seen is None else self._seen.shape[0]
        self._shake = _shaker(noise, seed, len(model.states), "the noise")
        self._blur = _shaker(measurement_noise, seed, measured, "the measurement noise", 1)

    def measure(self, x: Vector, k: int) -> Vector:
        return (x if self._seen is None else self._seen @ x) + self._blur(k)

    def move(self, x: Vector, u: Vector, past: Vector, k: int) -> Vector:
        if callable(self._truth):
            after = self._truth(x.copy(), u.copy(), k)
        else:
            d = sum(
                table[min(k, len(table) - 1)] for table in (self._known, self.unknown) if table is not None
            )
            after = self._truth.advance(x, u, d, past=past, period=k)
        return as_signal(after, len(x), f"the state after step {k}") + self._shake(k)


def _like(model: Plant, truth: object) -> Plant:
    if not isinstance(truth, Plant) or (truth.B.shape, truth.dt) != (model.B.shape, model.dt):
        raise InputError("truth must be a function of (x, u, k), or a Plant with the model's sizes and dt")
    if truth.E.shape != model.E.shape:
        raise InputError(f"truth has {truth.E.shape[1]} disturbances, but the model has {model.E.shape[1]}")
    return truth


def _shaker(
    noise: Noise | Numbers, seed: int, size: int, what: str, *stream: int
) -> Callable[[int], Vector | float]:
    """Each step has a generator of its own, so that a resumed run meets the same noise."""
    if noise is None:
        return lambda k: 0.0
    if callable(noise):
        return lambda k: as_signal(
            noise(np.random.default_rng([seed, k, *stream])), size, f"{what} of step {k}"
        )
    width = as_vector(noise, size, what)
    return lambda k: width * np.random.default_rng([seed, k, *stream]).uniform(-1, 1, size)
