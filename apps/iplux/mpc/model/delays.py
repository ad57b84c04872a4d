"""Inputs that act late. A delayed B is wide: it takes u_k, u_{k-1}, ... side by side."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from iplux.mpc.model.holds import hold_by_subsystem
from iplux.mpc.model.matrices import Matrix, as_matrix
from iplux_core import InputError
from iplux_core.arrays import Index, Numbers, as_numbers, as_vector

LONGEST = 10_000


class Stretch(NamedTuple):
    """A share of the period, from `start` to `end`, during which the same inputs arrive."""

    start: float
    end: float
    B: Matrix


def stretches(B: Matrix, delays: Numbers, dt: float, continuous: bool) -> list[Stretch]:
    """`delays` are seconds: one for all, one for each input, or one for each entry of B."""
    entries, (states, inputs) = B.tocoo(), B.shape
    if sp.issparse(delays) or as_numbers(delays, "delays").ndim > 1:
        seconds = as_matrix(delays, states, inputs, "delays")[entries.row, entries.col]
    else:
        seconds = as_vector(delays, inputs, "delays")[entries.col]
    periods = np.round(seconds / dt, 9)
    if (bad := (periods < 0) | (periods > LONGEST)).any():
        raise InputError(f"a delay must lie from 0 to {LONGEST:,} periods, but one is {seconds[bad][0]:g} s")
    whole, fraction = periods.astype(np.intp), np.round(periods % 1, 9)
    shape = states, inputs * (1 + int(np.ceil(periods.max(initial=0))))
    starts = np.union1d(0, fraction).tolist()
    if len(starts) > 1 and not continuous:
        raise InputError(f"the delays of a discrete plant are seconds, and whole multiples of dt = {dt:g}")
    columns = [entries.col + inputs * (whole + (fraction > start)) for start in starts]
    wide = [Matrix((entries.data, (entries.row, column)), shape=shape) for column in columns]
    return list(map(Stretch, starts, [*starts[1:], 1.0], wide))


def by_lag(wide: Matrix, inputs: int) -> list[Matrix]:
    return [wide[:, start : start + inputs] for start in range(0, wide.shape[1], inputs)]


def by_input(B: Matrix, delays: Numbers, D: Matrix) -> Numbers:
    """The delays with which the inputs pass through D. One for each entry of B must leave no doubt."""
    if delays is None or not (sp.issparse(delays) or as_numbers(delays, "delays").ndim > 1):
        return delays
    table, seconds = as_matrix(delays, B.shape[0], B.shape[1], "delays"), np.zeros(B.shape[1])
    for j in np.unique(D.nonzero()[1]):
        own = table[:, [j]].toarray().ravel()
        found = np.unique(own[B[:, [j]].nonzero()[0]] if B[:, [j]].nnz else own)
        if len(found) > 1:
            raise InputError(f"input {j} has several delays, so its delay in D is unclear. Give it just one.")
        seconds[j] = found[0]
    return seconds


def held(A: Matrix, arrivals: list[Stretch], owner: Index, dt: float) -> Matrix:
    """The wide B of a continuous plant, over a whole period."""
    G = {start: hold_by_subsystem(A, owner, (1 - start) * dt)[1] for start, _, _ in arrivals}
    G[1.0] = Matrix(A.shape)
    return Matrix(sum((G[start] - G[end]) @ B for start, end, B in arrivals))
