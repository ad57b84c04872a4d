"""Solve with the factors of S = (I + L) diag(1 / inverse_pivot) (I + L)ᵀ.

Most columns of L are short, and go fastest as one flat loop over their entries. Long ones come in panels:
four columns with the same rows, which then share each index and each access to the vector.
"""

from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Compact, Vector
from iplux_core.numerics.compiled import inlined, lean_kernel

WIDTH = 4


class Panels(NamedTuple):
    column: Compact
    start: Compact
    """Both of shape (panels, WIDTH): the columns, and where their shared rows start among L's entries."""
    height: Compact
    row: Compact
    """Of every entry of L."""


class Sweep(NamedTuple):
    """`y[target] -= L[entry] · y[source]` in turn, with each `panel` before the entry that is `due`."""

    entry: Compact
    target: Compact
    source: Compact
    panel: Compact
    due: Compact


class Factor(NamedTuple):
    forward: Sweep
    backward: Sweep
    panels: Panels
    down: Vector
    up: Vector
    """The entries of L in the order of each sweep."""
    L: Vector
    inverse_pivot: Vector


@lean_kernel
def substitute(S: Factor, y: Vector) -> None:
    forward, backward, panels, down, up, L, inverse_pivot = S
    done = 0
    for k in range(len(forward.panel)):
        p, done = forward.panel[k], _subtract(forward, down, done, forward.due[k], y)
        spread(panels.column, panels.start, p, panels.height[p], panels.row, L, y)
    _subtract(forward, down, done, len(down), y)
    for i in range(len(inverse_pivot)):
        y[i] *= inverse_pivot[i]
    done = 0
    for k in range(len(backward.panel)):
        done = _subtract(backward, up, done, backward.due[k], y)
        _gather(panels, backward.panel[k], L, y)
    _subtract(backward, up, done, len(up), y)


@inlined
def _subtract(sweep: Sweep, value: Vector, first: int, end: int, y: Vector) -> int:
    for e in range(np.uint64(first), np.uint64(end)):
        y[sweep.target[e]] -= value[e] * y[sweep.source[e]]
    return end


@inlined
def spread(column: Compact, start: Compact, p: int, height: int, row: Compact, L: Vector, y: Vector) -> None:
    """Subtract from y the first rows of panel p, times y at its columns."""
    a, b, c, d = start[p, 0], start[p, 1], start[p, 2], start[p, 3]
    ya, yb, yc, yd = y[column[p, 0]], y[column[p, 1]], y[column[p, 2]], y[column[p, 3]]
    for t in range(np.uint64(height)):
        y[row[d + t]] -= (L[a + t] * ya + L[b + t] * yb) + (L[c + t] * yc + L[d + t] * yd)


@inlined
def _gather(panels: Panels, p: int, L: Vector, y: Vector) -> None:
    """Subtract from y, at the columns of panel p, its transpose times y."""
    column, start, height, row = panels
    a, b, c, d = start[p, 0], start[p, 1], start[p, 2], start[p, 3]
    ya = yb = yc = yd = 0.0
    for t in range(np.uint64(height[p])):
        known = y[row[d + t]]
        ya += L[a + t] * known
        yb += L[b + t] * known
        yc += L[c + t] * known
        yd += L[d + t] * known
    y[column[p, 0]] -= ya
    y[column[p, 1]] -= yb
    y[column[p, 2]] -= yc
    y[column[p, 3]] -= yd
