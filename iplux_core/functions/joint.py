"""Functions of all of an agent's entries at once: balls, and the user's own."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import ClassVar, Protocol

import numpy as np

from iplux_core.arrays import Numbers, Vector, as_numbers, as_vector
from iplux_core.errors import InputError
from iplux_core.functions.base import Function
from iplux_core.functions.separable import Box
from iplux_core.functions.terms import Joint, Terms
from iplux_core.numerics.descent import smooth_prox


class JointFunction(Function):
    """A function that the methods reach only through its value and prox, or its gradient."""

    smooth: ClassVar[bool] = False
    indicator: ClassVar[bool] = False

    @abstractmethod
    def value(self, x: Vector) -> float: ...

    @abstractmethod
    def prox(self, v: Vector, step: float) -> Vector:
        """The x that minimises value(x) + |x - v|² / (2 step)."""

    def gradient(self, x: Vector) -> Vector:
        raise NotImplementedError

    def lipschitz(self) -> float:
        """A Lipschitz constant of the gradient; infinite where none is known."""
        return np.inf

    def project(self, v: Vector) -> Vector:
        """The nearest point at which the function is finite."""
        return v if self.smooth else self.prox(v, 1e-12)

    def excludes(self, x: Vector) -> bool:
        return False

    @classmethod
    def together(cls, functions: Sequence["JointFunction"], sizes: Sequence[int]) -> "Batch":
        """Many functions of this class as one. A class overrides this to spare a Python call for each."""
        return OneByOne(functions, sizes)

    def terms(self, size: int) -> Terms:
        return Terms(joints=(Joint(0, np.arange(size), 1.0, self),) if size else ())


class Batch(Protocol):
    """Functions of consecutive runs of one vector. `steps` and the values have an entry for each function."""

    def values(self, x: Vector) -> Vector: ...

    def prox(self, v: Vector, steps: Vector) -> Vector: ...


class OneByOne:
    def __init__(self, functions: Sequence[JointFunction], sizes: Sequence[int]) -> None:
        runs = (slice(end - size, end) for size, end in zip(sizes, accumulate(sizes), strict=True))
        self.parts = list(zip(functions, runs, strict=True))

    def values(self, x: Vector) -> Vector:
        return np.array([function.value(x[run]) for function, run in self.parts])

    def prox(self, v: Vector, steps: Vector) -> Vector:
        return np.concatenate(
            [f.prox(v[run], step) for (f, run), step in zip(self.parts, steps, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Ball(JointFunction):
    """0 where |x - center| ≤ radius, and infinite elsewhere."""

    radius: float = 1.0
    center: Numbers = 0.0
    indicator = True

    def terms(self, size: int) -> Terms:
        center = as_vector(self.center, size, "the center")
        radius = as_vector(self.radius, 1, "the radius")[0]
        if radius < 0:
            raise InputError(f"the ball's radius is negative: {radius:g}")
        return JointFunction.terms(Ball(radius, center), size) if radius else Box(center, center).terms(size)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Ball)
            and self.radius == other.radius
            and np.array_equal(self.center, other.center)
        )

    def value(self, x: Vector) -> float:
        return 0.0

    def excludes(self, x: Vector) -> bool:
        return bool(np.linalg.norm(x - self.center) > self.radius * (1 + 1e-9))

    def prox(self, v: Vector, step: float) -> Vector:
        offset = v - self.center
        return self.center + offset * (self.radius / max(self.radius, float(np.linalg.norm(offset))))


class Smooth(JointFunction):
    """Your own differentiable convex function, from `value(x)` and `gradient(x)`.

    Only the default step of `method="paper"` needs `lipschitz`, a Lipschitz constant of the gradient.
    """

    smooth = True

    def __init__(
        self,
        value: Callable[[Vector], float],
        gradient: Callable[[Vector], Numbers],
        lipschitz: float = np.inf,
    ) -> None:
        self._value, self._gradient, self._lipschitz = value, gradient, lipschitz

    def value(self, x: Vector) -> float:
        return _as_value(self._value(x))

    def gradient(self, x: Vector) -> Vector:
        return np.asarray(self._gradient(x), dtype=float).reshape(x.shape)

    def lipschitz(self) -> float:
        return self._lipschitz

    def prox(self, v: Vector, step: float) -> Vector:
        return smooth_prox(self.gradient, v, step)

    def terms(self, size: int) -> Terms:
        as_vector(self._gradient(np.zeros(size)), size, "the gradient at 0")
        return super().terms(size)


class Proximable(JointFunction):
    """Your own convex function, from `value(x)` and `prox(v, step)`.

    The prox is the x that minimises value(x) + |x - v|² / (2 step); for a set, it is the projection.
    """

    def __init__(self, value: Callable[[Vector], float], prox: Callable[[Vector, float], Numbers]) -> None:
        self._value, self._prox = value, prox

    def value(self, x: Vector) -> float:
        return _as_value(self._value(x))

    def prox(self, v: Vector, step: float) -> Vector:
        return as_vector(self._prox(v.copy(), step), len(v), "the result of your prox")

    def terms(self, size: int) -> Terms:
        self.value(self.prox(np.zeros(size), 1.0))
        return super().terms(size)


def _as_value(value: Numbers) -> float:
    array = as_numbers(value, "your function's value", infinite=True)
    if array.size != 1:
        raise InputError(f"your function's value has shape {array.shape}; expected one number")
    return array.item()
