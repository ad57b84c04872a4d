"""What python-control's systems say of themselves."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from iplux_core import InputError
from iplux_core.arrays import Numbers, Vector, as_numbers


class Linear(NamedTuple):
    A: Vector
    B: Vector
    C: Vector
    state_names: list[str]
    delays: Numbers


def is_system(system: object) -> bool:
    return all(hasattr(system, part) for part in ("dt", "input_labels", "output_labels"))


def sampling(system: Any, dt: float | None) -> tuple[float, bool]:
    """The period, and whether the system is continuous."""
    period = None if isinstance(system.dt, bool) else system.dt
    if dt is None and not period:
        raise InputError("the system has no sampling period. Give one as dt.")
    if period and dt not in (None, period):
        raise InputError(f"the system is sampled every {period:g} s, not {dt:g} s. Leave dt out.")
    if system.dt is None:
        warnings.warn(
            "the system's dt is None, so it is taken to be continuous. Give it dt=0, or its period.",
            stacklevel=3,
        )
    return float(period or dt), not system.dt  # type: ignore[arg-type]


def linear(system: Any, delays: Numbers) -> Linear:
    if is_system(system) and hasattr(system, "A"):
        _mind_feedthrough(getattr(system, "D", 0))
        return Linear(system.A, system.B, system.C, system.state_labels, delays)
    if is_system(system) and hasattr(system, "num"):
        return _realised(system, delays)
    raise InputError(
        "the system must be a python-control StateSpace or TransferFunction. "
        "For a nonlinear one, use Plant.from_function."
    )


def function(system: Any) -> Callable[[Vector, Vector, Vector], Vector]:
    if type(system).__name__ == "NonlinearIOSystem":
        return lambda x, u, seconds: system.updfcn(seconds, x, u, system.params)
    return lambda x, u, seconds: system.dynamics(seconds, x, u)


def output_matrix(system: Any, points: Vector) -> Vector | None:
    """C, if the outputs at these rows of x and u are C x."""
    states, rest = system.nstates, np.zeros(system.ninputs)
    with np.errstate(all="ignore"):
        C = np.column_stack([system.output(0, x, rest) for x in np.eye(states)])
        y = np.array([system.output(0, point[:states], point[states:]) for point in points])
    if np.isfinite(C).all() and np.allclose(y, points[:, :states] @ C.T, rtol=1e-9, atol=0):
        return C
    warnings.warn("the system's outputs are not of the form C x, so they are left out.", stacklevel=3)
    return None


def _realised(system: Any, delays: Numbers) -> Linear:
    """Each entry gets states of its own, so that it can have its own delay."""
    from scipy.signal import tf2ss

    shape = len(system.output_labels), len(system.input_labels)
    entries = [(i, j) for j in range(shape[1]) for i in range(shape[0]) if np.any(system.num[i][j])]
    if any(len(system.num[i][j]) > len(system.den[i][j]) for i, j in entries):
        raise InputError("the transfer function is not proper")
    parts = [tf2ss(system.num[i][j], system.den[i][j]) for i, j in entries]
    _mind_feedthrough([part[3] for part in parts])
    # The observer form, whose first state is the entry's share of the output.
    A = scipy.linalg.block_diag(*(part[0].T for part in parts))
    output, source = np.repeat(entries, [len(part[0]) for part in parts], axis=0).T
    B, C, each = np.zeros((len(A), shape[1])), np.zeros((shape[0], len(A))), np.arange(len(A))
    B[each, source], C[output, each] = (np.hstack([part[k].ravel() for part in parts]) for k in (2, 1))
    if delays is not None and (table := as_numbers(delays, "delays")).ndim > 1:
        if table.shape != shape:
            raise InputError(f"delays has shape {table.shape}; expected {shape}, outputs by inputs")
        delays = table[output]
    return Linear(A, B, C, [f"x{j}" for j in each], delays)


def _mind_feedthrough(D: Numbers) -> None:
    if np.any(D):
        warnings.warn(
            "the system's D is not zero, but the outputs here are C x. "
            "To bound or weigh C x + D u, use a Limit or a Penalty.",
            stacklevel=4,
        )
