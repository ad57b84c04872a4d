"""Solve with the factors of S = (I + L) diag(1 / inverse_pivot) (I + L)ᵀ.

Most columns of L are short, and go fastest as one flat loop over their entries. Long ones come in panels:
four columns with the same rows, which then share each index and each access to the vector.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from iplux_core.arrays import Compact, Vector
from iplux_core.numerics.compiled import inlined, lean_kernel

WIDTH = 4
HALF, LOWER_HALF = np.uint64(32), np.uint64(2**32 - 1)


class Panels(NamedTuple):
    column: Compact
    """Shape (panels, WIDTH)."""
    start: Compact
    row: Compact


class Sweep(NamedTuple):
    """`y[target] -= L[entry] · y[source]` in turn, with each `panel` before the entry that is `due`."""

    entry: Compact
    ends: NDArray[np.uint64]
    """The target in the upper half and the source in the lower, which saves a load."""
    panel: Compact
    due: Compact


class Factor(NamedTuple):
    forward: Sweep
    backward: Sweep
    panels: Panels
    down: Vector
    up: Vector
    """The entries of L in the order of each sweep."""
    tall: Vector
    """Those of the panels, with shape (rows, WIDTH)."""
    inverse_pivot: Vector


@lean_kernel
def substitute(S: Factor, y: Vector) -> None:
    forward, backward, panels, down, up, tall, inverse_pivot = S
    done = 0
    for k in range(len(forward.panel)):
        p, done = forward.panel[k], _subtract(forward, down, done, forward.due[k], y)
        spread(panels, tall, p, panels.start[p + 1], y)
    _subtract(forward, down, done, len(down), y)
    for i in range(len(inverse_pivot)):
        y[i] *= inverse_pivot[i]
    done = 0
    for k in range(len(backward.panel)):
        done = _subtract(backward, up, done, backward.due[k], y)
        _gather(panels, tall, backward.panel[k], y)
    _subtract(backward, up, done, len(up), y)


@inlined
def _subtract(sweep: Sweep, value: Vector, first: int, end: int, y: Vector) -> int:
    for e in range(np.uint64(first), np.uint64(end)):
        ends = sweep.ends[e]
        y[ends >> HALF] -= value[e] * y[ends & LOWER_HALF]
    return end


@inlined
def spread(panels: Panels, tall: Vector, p: int, end: int, y: Vector) -> None:
    """Subtract from y the rows of panel p before `end`, times y at its columns."""
    column, start, row = panels
    a, b, c, d = y[column[p, 0]], y[column[p, 1]], y[column[p, 2]], y[column[p, 3]]
    for t in range(np.uint64(start[p]), np.uint64(end)):
        y[row[t]] -= (tall[t, 0] * a + tall[t, 1] * b) + (tall[t, 2] * c + tall[t, 3] * d)


@inlined
def _gather(panels: Panels, tall: Vector, p: int, y: Vector) -> None:
    """Subtract from y, at the columns of panel p, its transpose times y."""
    column, start, row = panels
    a = b = c = d = 0.0
    for t in range(np.uint64(start[p]), np.uint64(start[p + 1])):
        known = y[row[t]]
        a, b = a + tall[t, 0] * known, b + tall[t, 1] * known
        c, d = c + tall[t, 2] * known, d + tall[t, 3] * known
    y[column[p, 0]] -= a
    y[column[p, 1]] -= b
    y[column[p, 2]] -= c
    y[column[p, 3]] -= d
