"""From a stated model to one of a sampling period, with a warning where that may mislead."""

import warnings
from typing import NamedTuple

from iplux.mpc.model import delays as delaying
from iplux.mpc.model.holds import hold_by_subsystem, islands, local_error
from iplux.mpc.model.matrices import Matrix
from iplux_core import InputError
from iplux_core.arrays import Index, Numbers, Vector

TOLERATED = 0.05


class Sampled(NamedTuple):
    A: Matrix
    B: Matrix
    E: Matrix
    B_past: list[Matrix]
    arrivals: list[delaying.Stretch]


def sample(A: Matrix, B: Matrix, E: Matrix, dt: float, owner: Index | None, delays: Numbers) -> Sampled:
    """The model is discrete, or else its states are held among those of each `owner`."""
    inputs, arrivals = B.shape[1], [] if delays is None else delaying.stretches(B, delays, dt)
    if owner is not None:
        free, G = hold_by_subsystem(A, owner, dt)
        A, B, E = free, delaying.held(A, arrivals, owner, dt) if arrivals else G @ B, G @ E
    elif len(arrivals) > 1:
        raise InputError(f"the delays of a discrete plant are seconds, and whole multiples of dt = {dt:g}")
    elif arrivals:
        B = arrivals[0].B
    past = [B[:, start : start + inputs] for start in range(inputs, B.shape[1], inputs)]
    return Sampled(A, B[:, :inputs] if past else B, E, past, arrivals)


def held_together(
    A: Matrix, B: Matrix, state_owner: Index, input_owner: Index, dt: float, sampling: str | None
) -> Index:
    if sampling not in (None, "local", "exact"):
        raise InputError(f'sampling must be "local" or "exact", not {sampling!r}')
    if sampling is None and (error := local_error(A, B, state_owner, input_owner, dt)) > TOLERATED:
        warnings.warn(
            f"the subsystems are sampled one by one, which falsifies their step responses by about "
            f"{min(error, 1):.0%}, so plans may be poor or infeasible. Shorten dt, or give "
            'sampling="exact", which links more subsystems. sampling="local" accepts the error.',
            stacklevel=4,
        )
    return islands(A) if sampling == "exact" else state_owner


def doubt(diagonal: Vector, coupled: bool, continuous: bool) -> None:
    """A sampled state mostly keeps its value, and a continuous one mostly does not feed itself."""
    if continuous and diagonal.min() > 0 and 0.5 <= diagonal.mean() <= 1.1:
        warnings.warn(
            "the model is given as continuous, but looks discrete: the diagonal of A is near 1. "
            "If it gives the next state, leave continuous out.",
            stacklevel=4,
        )
    if not continuous and coupled and (diagonal.max() <= 0 or max(diagonal.min() + 1, diagonal.sum()) < 0):
        warnings.warn(
            "the model is given as discrete, but looks continuous: the diagonal of A is far from 1. "
            "If it gives the rate of change, add continuous=True.",
            stacklevel=4,
        )
