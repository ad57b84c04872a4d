"""Sizes for a plant's states that come from its matrices alone, and so follow the user's units."""

import numpy as np
import scipy.sparse as sp

from iplux.mpc.model.matrices import Matrix
from iplux_core.arrays import Vector

PERIODS, SWEEPS = 8, 50


def state_sizes(A: Matrix, B: Matrix) -> Vector:
    """How far the inputs soon move each state, with inputs so large that all matter equally."""
    links, step = Matrix(A.power(2)), Matrix(B.power(2))
    reach = step
    for _ in range(PERIODS):
        step = links @ step
        reach = reach + step
    inputs = np.ones(B.shape[1])
    for _ in range(SWEEPS):
        inputs = _inverse(reach.T @ _inverse(reach @ inputs))
        inputs /= np.exp(np.log(inputs[inputs > 0]).mean()) if inputs.any() else 1
    squares = reach @ inputs
    while (found := _unreached(links, squares)).any():
        squares = squares + found
    return np.sqrt(np.where(squares > 0, squares, 1))


def rescaled(matrix: Matrix, rows: Vector, columns: Vector) -> Matrix:
    """The matrix between variables that are measured in the given sizes."""
    return Matrix(sp.diags_array(1 / rows) @ matrix @ sp.diags_array(columns))


def _unreached(links: Matrix, squares: Vector) -> Vector:
    """A state without a size takes one from those that move it, or else from those that it moves."""
    moved = links @ squares
    return np.where(squares > 0, 0, np.where(moved > 0, moved, _inverse(links.T @ _inverse(squares))))


def _inverse(values: Vector) -> Vector:
    return np.divide(1, values, out=np.zeros(len(values)), where=values > 1e-300)
