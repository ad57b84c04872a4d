"""Functions that act entry by entry. Each argument is a scalar, or one number for each entry."""

from dataclasses import dataclass

import numpy as np

from iplux_core.arrays import Numbers, Vector, as_limit, as_numbers, as_vector
from iplux_core.errors import InputError
from iplux_core.functions.base import Function
from iplux_core.functions.terms import Kind, Terms


@dataclass(frozen=True, eq=False)
class Linear(Function):
    """Σ (slope_j x_j + offset_j)"""

    slope: Numbers
    offset: Numbers = 0.0

    def terms(self, size: int) -> Terms:
        slope, offset = as_vector(self.slope, size, "the slope"), as_vector(self.offset, size, "the offset")
        unused = np.zeros(size)
        return Terms.sum([Terms.of(Kind.LINEAR, slope, unused), Terms.of(Kind.CONSTANT, offset, unused)])


@dataclass(frozen=True, eq=False)
class Box(Function):
    """0 where lower ≤ x ≤ upper, and infinite elsewhere."""

    lower: Numbers = -np.inf
    upper: Numbers = np.inf

    def terms(self, size: int) -> Terms:
        lower = as_limit(self.lower, size, "the lower bound", -1)
        upper = as_limit(self.upper, size, "the upper bound", 1)
        return Terms.sum(
            [
                Terms.of(Kind.LOWER, (lower > -np.inf).astype(float), lower),
                Terms.of(Kind.UPPER, (upper < np.inf).astype(float), upper),
            ]
        )


@dataclass(frozen=True, eq=False)
class Hinge(Function):
    """Σ weight_j · (how far x_j lies outside [lower_j, upper_j]); by default Σ max(0, x_j)."""

    weight: Numbers = 1.0
    lower: Numbers = -np.inf
    upper: Numbers = 0.0

    def terms(self, size: int) -> Terms:
        weight = convex_weight(self.weight, size, "the weight")
        lower = as_limit(self.lower, size, "the hinge's lower end", -1)
        upper = as_limit(self.upper, size, "the hinge's upper end", 1)
        check_order(lower, upper)
        below, above = weight * np.isfinite(lower), weight * np.isfinite(upper)
        return Terms.sum([Terms.of(Kind.BELOW, below, lower), Terms.of(Kind.ABOVE, above, upper)])


@dataclass(frozen=True, eq=False)
class L1(Function):
    """Σ weight_j |x_j - center_j|"""

    weight: Numbers = 1.0
    center: Numbers = 0.0

    def terms(self, size: int) -> Terms:
        center = as_vector(self.center, size, "the center")
        return Hinge(self.weight, center, center).terms(size)


@dataclass(frozen=True, eq=False)
class PiecewiseLinear(Function):
    """Σ φ(x_j), where φ joins the points (x, y) and its end segments extend outwards."""

    x: Numbers
    y: Numbers

    def terms(self, size: int) -> Terms:
        x = as_numbers(self.x, "the curve's x")
        if x.ndim != 1 or len(x) < 2 or (np.diff(x) <= 0).any():
            raise InputError("a piecewise-linear curve needs two or more points with rising x")
        y = as_vector(self.y, len(x), "the curve's y")
        slopes = np.diff(y) / np.diff(x)
        rises = np.diff(slopes)
        if (rises < -1e-9 * abs(slopes).max()).any():
            raise InputError(f"the curve is not convex: its slope falls at x = {x[1 + rises.argmin()]:g}")
        parts: list[Function] = [Linear(slopes[0], y[0] - slopes[0] * x[0])]
        parts += [Hinge(rise, upper=at) for rise, at in zip(rises, x[1:-1], strict=True) if rise > 0]
        return Terms.sum(part.terms(size) for part in parts)


@dataclass(frozen=True, eq=False)
class Exponential(Function):
    """Σ weight_j exp(rate_j x_j)"""

    weight: Numbers = 1.0
    rate: Numbers = 1.0

    def terms(self, size: int) -> Terms:
        weight, rate = convex_weight(self.weight, size, "the weight"), as_vector(self.rate, size, "the rate")
        flat = rate == 0
        return Terms.sum(
            [Terms.of(Kind.EXPONENTIAL, weight * ~flat, rate), Terms.of(Kind.CONSTANT, weight * flat, rate)]
        )


def convex_weight(value: Numbers, size: int, what: str) -> Vector:
    weight = as_vector(value, size, what)
    if np.count_nonzero(weight < 0):
        raise InputError(
            f"{what} is {weight.min():g} at entry {weight.argmin()}, so the function is not convex"
        )
    return weight


def check_order(lower: Vector, upper: Vector) -> None:
    crossed = (lower > upper) | (lower == np.inf) | (upper == -np.inf)
    if np.count_nonzero(crossed):
        j = crossed.argmax()
        raise InputError(f"the bounds of entry {j} are crossed: lower {lower[j]:g}, upper {upper[j]:g}")
