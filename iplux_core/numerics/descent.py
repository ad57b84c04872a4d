"""Accelerated proximal gradient descent, for the small problems that an agent solves alone."""

from collections.abc import Callable

import numpy as np

from iplux_core.arrays import Index, Vector, add_up

PRECISION = 1e-14
MOST_STEPS = 2000


def descend(
    gradient: Callable[[Vector], Vector],
    prox: Callable[[Vector, Vector], Vector],
    start: Vector,
    part: Index,
    step: Vector,
) -> Vector:
    """Minimise a smooth plus a proximable function that split alike into independent parts.

    `part` gives each entry's part. `step` holds each part's step, and is fitted in place to how
    fast the gradient changes, so that a caller who keeps it starts well next time.
    """

    def dot(a: Vector, b: Vector) -> Vector:
        return add_up(part, a * b, len(step))

    x = start
    y = start
    slope = gradient(start)
    age = np.zeros(len(step))
    for _ in range(MOST_STEPS):
        new = prox(y - step[part] * slope, step[part])
        move = new - y
        length = dot(move, move)
        moving = length > PRECISION**2 * dot(new, new) + 1e-40
        if not moving.any():
            return new
        with np.errstate(all="ignore"):
            bend = dot(gradient(new) - slope, move)
            too_long = moving & ~(bend * step <= length * (1 + 1e-6))
            if too_long.any():
                step[too_long] = np.fmax(0.8 * length / bend, step / 1e3)[too_long]
                continue
        step[moving & (bend > 0) & (bend * step < 0.1 * length)] *= 2
        age = np.where(dot(move, new - x) < 0, 0, age + 1)
        x, y = new, new + (np.maximum(age - 1, 0) / (age + 2))[part] * (new - x)
        slope = gradient(y)
    return x


def smooth_prox(gradient: Callable[[Vector], Vector], v: Vector, step: float) -> Vector:
    """The prox of a function that is known only by its gradient."""

    def shrink(point: Vector, size: Vector) -> Vector:
        return (step * point + size * v) / (step + size)

    return descend(gradient, shrink, v, np.zeros(len(v), np.intp), np.array([step]))
