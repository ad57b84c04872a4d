"""From continuous time to one sampling period, with the inputs held."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iplux.mpc.model.matrices import Matrix, alike, blocks, tiled
from iplux_core import InputError
from iplux_core.arrays import Index, Vector

LARGEST_DENSE, LARGEST_EXACT = 500, 3000
TRIED_INPUTS, TRIED_PERIODS = 8, 10


def hold_by_subsystem(A: Matrix, owner: Index, dt: float) -> tuple[Matrix, Matrix]:
    """The discrete A, and the G that makes B discrete as G B, if neighbours' states are held like inputs.

    G_i = ∫ exp(A_ii t) dt is block-diagonal, so no subsystem gains a neighbour.
    """
    own = [(rows, blocks(A, rows, rows)) for _, (rows,) in alike(owner.max() + 1, owner)]
    inside = tiled(((rows, rows, block) for rows, block in own), A.shape)
    held = [(rows, _exact_hold(block, dt)) for rows, block in own]
    free, G = (tiled(((rows, rows, pair[k]) for rows, pair in held), A.shape) for k in (0, 1))
    return Matrix(free + G @ (A - inside)), G


def islands(A: Matrix) -> Index:
    """The cut under which `hold_by_subsystem` is exact."""
    island = connected_components(A, directed=False)[1]
    if (size := np.bincount(island).max()) > LARGEST_EXACT:
        raise InputError(
            f"exact sampling would tie each of {size:,} states to all others. "
            'Use sampling="local" with a shorter dt.'
        )
    return island


def local_error(A: Matrix, B: Matrix, state_owner: Index, input_owner: Index, dt: float) -> float:
    """By what share holding the neighbours falsifies a subsystem's response to a step in its own input.

    Half the period has half the error, so their difference measures it without the exact model.
    """
    tried = np.unique(np.linspace(0, B.shape[1] - 1, TRIED_INPUTS).astype(int))
    responses = []
    for parts in (1, 2):
        free, G = hold_by_subsystem(A, state_owner, dt / parts)
        drive = (G @ B[:, tried]).toarray()
        states = [0 * drive]
        for _ in range(TRIED_PERIODS * parts):
            states.append(free @ states[-1] + drive)
        responses.append(np.array(states[::parts]))
    own, size = state_owner[:, None] == input_owner[tried], np.ptp(responses, axis=(0, 1))
    counted = own & (size > 0) & (B[:, tried].toarray() != 0)
    return float((2 * abs(responses[0] - responses[1]).max(axis=0)[counted] / size[counted]).max(initial=0))


def hold_whole(A: Matrix, dt: float) -> Callable[[Vector, Vector], Vector]:
    """The state that x' = A x + drive reaches from x after `dt`, as a function of x and the drive."""
    if A.shape[0] > LARGEST_DENSE:
        return lambda x, drive: integrate(lambda state: A @ state + drive, x, dt, sp.csc_array(A))
    free, G = _exact_hold(A.toarray(), dt)
    return lambda x, drive: free @ x + G @ drive


def integrate(slope: Callable[[Vector], Vector], x: Vector, dt: float, jacobian: Matrix = None) -> Vector:
    from scipy.integrate import solve_ivp

    precision = {"rtol": 1e-9, "atol": 1e-12 * (abs(x).max() + dt * abs(slope(x)).max() or 1.0)}
    return solve_ivp(lambda _, y: slope(y), (0, dt), x, "Radau", [dt], jac=jacobian, **precision).y[:, -1]


def _exact_hold(A: Vector, dt: float) -> tuple[Vector, Vector]:
    size = A.shape[-1]
    augmented = np.zeros((*A.shape[:-2], 2 * size, 2 * size))
    augmented[..., :size, :size], augmented[..., :size, size:] = A, np.eye(size)
    with np.errstate(all="ignore"):
        top = scipy.linalg.expm(augmented * dt)[..., :size, :]
    if not np.isfinite(top).all():
        raise InputError(f"the plant's states overflow within dt = {dt:g}. Check A, or shorten dt.")
    return top[..., :size], top[..., size:]
