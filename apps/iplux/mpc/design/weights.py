"""Quadratic weights: their checks, their form as sums of squares, and the Riccati weights."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iplux.mpc.model.balance import rescaled, state_sizes
from iplux.mpc.model.holds import LARGEST_EXACT
from iplux.mpc.model.matrices import Matrix, alike, as_matrix, blocks, tiled
from iplux.mpc.model.plant import Plant
from iplux_core import InputError
from iplux_core.arrays import Index, Numbers, Vector, as_numbers, as_vector
from iplux_core.functions.quadratic import square_root
from iplux_core.functions.terms import Entries


@dataclass(frozen=True, eq=False)
class Squares:
    """vᵀWv as Σ diagonal_j v_j² + |F v|², where the subsystem `owner[r]` keeps row r of F."""

    diagonal: Vector
    F: Matrix
    owner: Index


def as_weight(value: Numbers, owner: Index, what: str) -> Matrix:
    """A scalar, a diagonal or a matrix as a symmetric matrix, which must be positive semidefinite."""
    if sp.issparse(value) or as_numbers(value, what).ndim > 1:
        given = as_matrix(value, len(owner), len(owner), what)
    else:
        given = Matrix(sp.diags_array(as_vector(value, len(owner), what)))
    weight = Matrix((given + given.T) / 2)
    try:
        convex = bool((as_squares(weight, owner).diagonal >= 0).all())
    except InputError:
        convex = False
    if not convex:
        raise InputError(f"{what} has a negative eigenvalue, but must be positive semidefinite")
    return weight


def as_squares(weight: Matrix, owner: Index) -> Squares:
    """Rows of F tie together as few subsystems as they can.

    A diagonally dominant block that spans subsystems becomes one square for each pair of its entries.
    Any other block is factored whole.
    """
    size, diagonal = len(owner), weight.diagonal()
    upper = sp.triu(weight, 1, "coo")
    upper.eliminate_zeros()
    if not upper.nnz:
        return Squares(diagonal, Matrix((0, size)), owner[:0])
    i, j, value = upper.row, upper.col, upper.data
    block = connected_components(upper, directed=False)[1]
    spare = diagonal - np.bincount(i, abs(value), size) - np.bincount(j, abs(value), size)
    spanning = np.isin(block, block[i[owner[i] != owner[j]]])
    paired = spanning & ~np.isin(block, block[spare < -1e-12 * diagonal])
    whole = ~paired & (np.bincount(block)[block] > 1)

    i, j, value = (part[paired[i]] for part in (i, j, value))
    root, pair = np.sqrt(abs(value)), np.arange(len(i))
    pairs = Matrix((np.append(root, value / root), (np.tile(pair, 2), np.append(i, j))), shape=(len(i), size))
    entries = weight.tocoo()
    row, column = entries.row.astype(np.intp), entries.col.astype(float)
    roots = square_root(Entries(0 * row, row, entries.data, column).take(whole[row])) if whole.any() else None
    factor, lines = Matrix((0, size)), i[:0]
    if roots is not None:
        lines, line = np.unique(roots.parameter.astype(np.intp), return_inverse=True)
        factor = Matrix((roots.weight, (line, roots.column)), shape=(len(lines), size))
    diagonal = np.where(paired, np.maximum(spare, 0), diagonal * ~whole)
    return Squares(diagonal, sp.vstack([pairs, factor], "csr"), owner[np.append(i, lines)])


def local_riccati(plant: Plant, Q: Matrix, R: Matrix, S: Matrix) -> Matrix:
    """Each subsystem's infinite-horizon cost, as if it had no neighbours. S weighs x against u."""
    tiles, known = [], {}
    for subsystems, (x, u) in alike(len(plant.subsystems), plant.states.owner, plant.inputs.owner):
        data = blocks(plant.A, x, x), blocks(plant.B, x, u), blocks(Q, x, x), blocks(R, u, u), blocks(S, x, u)
        for subsystem, places, *own in zip(subsystems, x, *data, strict=True):
            key = tuple(matrix.tobytes() for matrix in own)
            if key not in known:
                known[key] = _riccati(f"subsystem {plant.subsystems[subsystem]!r}", *own)
            tiles.append((places, places, known[key]))
    return tiled(tiles, Q.shape)


def whole_riccati(plant: Plant, Q: Matrix, R: Matrix, S: Matrix) -> Matrix:
    """The infinite-horizon cost of the whole plant, found in units that suit it."""
    if len(plant.states) > LARGEST_EXACT:
        raise InputError(
            f'the LQR weight of {len(plant.states):,} states is too dense. Use terminal="riccati".'
        )
    size = state_sizes(plant.A, plant.B)
    A, B = rescaled(plant.A, size, size), rescaled(plant.B, size, np.ones(len(plant.inputs)))
    Q, S = rescaled(Q, 1 / size, size), sp.diags_array(size) @ S
    P = _riccati("the plant", *(M.toarray() for M in (A, B, Q, R, S)))
    return Matrix(P / np.outer(size, size))


def _riccati(name: str, A: Vector, B: Vector, Q: Vector, R: Vector, S: Vector) -> Vector:
    if not Q.any():
        return Q
    if not B.size:
        B, R = np.zeros((len(A), 1)), np.ones((1, 1))
    try:
        return scipy.linalg.solve_discrete_are(A, B, Q, R, s=S if S.any() else None)
    except ValueError:
        raise InputError(
            f"{name} has no Riccati weight, because its own inputs cannot stabilise it. "
            "Give the terminal weight as a matrix, or leave it out."
        ) from None
