"""From continuous time to one sampling period, with the inputs held."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iplux.mpc.model.matrices import Matrix, alike, blocks, tiled
from iplux_core import InputError
from iplux_core.arrays import Index, Vector

LARGEST_DENSE, LARGEST_EXACT = 500, 3000
TRIED_INPUTS, TRIED_PERIODS = 8, 10
AGREEMENT = 1e-9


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
        return partial(_integrated, sp.csc_array(A), dt)
    return partial(stepped, *_exact_hold(A.toarray(), dt))


def stepped(free: Matrix, G: Matrix, x: Vector, drive: Vector) -> Vector:
    return free @ x + G @ drive


def integrate(slope: Callable[[Vector], Vector], x: Vector, dt: float, jacobian: Matrix = None) -> Vector:
    from scipy.integrate import solve_ivp

    precision = {"rtol": 1e-9, "atol": 1e-12 * (abs(x).max() + dt * abs(slope(x)).max() or 1.0)}
    with suppress(ValueError):  # which SciPy raises where the slopes are not finite
        found = solve_ivp(lambda _, y: slope(y), (0, dt), x, "Radau", [dt], jac=jacobian, **precision)
        if found.success:
            return found.y[:, -1]
    raise InputError(
        f"the plant cannot be followed over dt = {dt:g}: a state grows without bound, or leaves the "
        "model's domain. Check the model, or bound that state."
    )


def _integrated(A: Matrix, dt: float, x: Vector, drive: Vector) -> Vector:
    return integrate(lambda state: A @ state + drive, x, dt, A)


def _exact_hold(A: Vector, dt: float) -> tuple[Vector, Vector]:
    """exp(A dt) and its integral, for one matrix or a stack.

    The exponential is accurate only against its largest entry, so it is taken in balanced states, with the
    period as the unit of time. The plain one stays where it agrees, since journals hold its digest.
    """
    size = A.shape[-1]
    if not size:
        return A, A
    scales = [scipy.linalg.lapack.dgebal(block, scale=1)[3] for block in A.reshape(-1, size, size)]
    scale = np.reshape(scales, A.shape[:-1])
    ratio = scale[..., :, None] / scale[..., None, :]
    units = np.concatenate([ratio, dt * ratio], axis=-1)
    with np.errstate(all="ignore"):
        balanced, plain = _exponential(A * dt / ratio, 1.0), _exponential(A * dt, dt)
        error, largest = (
            abs(part).max(axis=(-2, -1), keepdims=True) for part in (plain / units - balanced, balanced)
        )
        top = np.where(error <= AGREEMENT * largest, plain, balanced * units)
    if not np.isfinite(top).all():
        raise InputError(f"the plant's states overflow within dt = {dt:g}. Check A, or shorten dt.")
    return top[..., :size], top[..., size:]


def _exponential(A: Vector, drive: float) -> Vector:
    """The upper half of exp([[A, drive I], [0, 0]])."""
    size = A.shape[-1]
    augmented = np.zeros((*A.shape[:-2], 2 * size, 2 * size))
    augmented[..., :size, :size], augmented[..., :size, size:] = A, drive * np.eye(size)
    return scipy.linalg.expm(augmented)[..., :size, :]
