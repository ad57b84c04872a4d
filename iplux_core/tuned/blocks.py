"""The part of the proximal step that goes through functions' own proxes."""

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.functions.terms import Opaque
from iplux_core.numerics.descent import smooth_prox
from iplux_core.tuned.lifting import Block


class Blocks:
    def __init__(self, blocks: list[Block]) -> None:
        self.limits = [block for block in blocks if block.epigraph >= 0]
        self.costs = [block for block in blocks if block.epigraph < 0]
        by_class: dict[type[Opaque], list[Block]] = {}
        for block in self.costs:
            by_class.setdefault(type(block.function), []).append(block)
        self.batches = [
            (
                kind.together([block.function for block in alike], [len(block.columns) for block in alike]),
                np.concatenate([block.columns for block in alike]),
                np.array([block.columns[0] for block in alike]),
                np.array([block.weight for block in alike]),
            )
            for kind, alike in by_class.items()
        ]
        self.first_columns = np.concatenate([np.zeros(0, np.intp), *(batch[2] for batch in self.batches)])
        """Of each cost, in the order of `values`."""

    def __bool__(self) -> bool:
        return bool(self.limits or self.costs)

    def prox(self, v: Vector, tau: Vector, x: Vector, *, costless: bool) -> None:
        for block in self.limits:
            columns, t = block.columns, block.epigraph
            onto = _onto_smooth_epigraph if block.function.smooth else _onto_epigraph
            x[columns], x[t] = onto(block, v[columns], tau[columns[0]], v[t], tau[t])
        if costless:
            for block in self.costs:
                x[block.columns] = block.function.project(v[block.columns])
        else:
            for batch, columns, firsts, weights in self.batches:
                x[columns] = batch.prox(v[columns], weights * tau[firsts])

    def values(self, x: Vector) -> Vector:
        parts = (weights * batch.values(x[columns]) for batch, columns, _, weights in self.batches)
        return np.concatenate([np.zeros(0), *parts])


def _onto_smooth_epigraph(
    block: Block, v: Vector, step: float, t: float, t_step: float
) -> tuple[Vector, float]:
    """Project (v, t) onto g(x) ≤ t, by minimising |x - v|² / (2 step) + max(0, g(x) - t)² / (2 t_step)."""
    _, weight, function, _ = block

    def gradient(x: Vector) -> Vector:
        return max(weight * function.value(x) - t, 0) / t_step * weight * function.gradient(x)

    x = smooth_prox(gradient, v, step)
    return x, max(weight * function.value(x), t)


def _onto_epigraph(block: Block, v: Vector, step: float, t: float, t_step: float) -> tuple[Vector, float]:
    """Project (v, t) onto g(x) ≤ t, by finding the multiplier μ with g(prox(v, μ step)) = t + μ t_step."""
    from scipy.optimize import brentq

    def point(mu: float) -> Vector:
        return block.function.prox(v, mu * step * block.weight) if mu > 0 else v

    def excess(mu: float) -> float:
        return min(block.weight * block.function.value(point(mu)) - t - mu * t_step, 1e150)

    first = excess(0.0)
    if not first > 0:
        return v, t
    high = min(first, 1 + abs(t)) / t_step
    while excess(high) > 0:
        high *= 4
    mu = brentq(excess, 0.0, high, xtol=1e-15 * high, rtol=1e-13, disp=False)
    return point(mu), t + mu * t_step
