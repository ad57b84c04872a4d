"""Which states are sampled together, with a warning where a stated model may mislead."""

import warnings

from iplux.mpc.model.holds import islands, local_error
from iplux.mpc.model.matrices import Matrix
from iplux_core import InputError
from iplux_core.arrays import Index, Vector

TOLERATED = 0.05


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
