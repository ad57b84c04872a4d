"""Convex quadratics, and their square roots."""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iplux_core.arrays import (
    Index,
    Numbers,
    Vector,
    add_up,
    as_numbers,
    as_triplets,
    as_vector,
    distinct_pairs,
)
from iplux_core.errors import InputError
from iplux_core.functions.base import Function
from iplux_core.functions.separable import Linear, convex_weight
from iplux_core.functions.terms import NO_ENTRIES, Entries, Kind, Terms

SMALL = 32
"""Up to this size it is quicker to check P for convexity whole than to find its blocks."""
SHIFTS = 1e-13, 1e-11, 1e-9
NOT_CONVEX = "the quadratic is not convex: P has a negative eigenvalue"


@dataclass(frozen=True, eq=False)
class Quadratic(Function):
    """(x - center)ᵀ P (x - center) / 2, where P is a scalar, a diagonal, or a dense or sparse matrix."""

    P: Numbers = 1.0
    center: Numbers = 0.0

    def terms(self, size: int) -> Terms:
        center = as_vector(self.center, size, "the center")
        if not sp.issparse(self.P) and as_numbers(self.P, "P").ndim < 2:
            return Terms.of(Kind.SQUARE, convex_weight(self.P, size, "P"), center)
        row, column, value, shape = as_triplets(self.P, "P")
        if shape != (size, size):
            raise InputError(f"P has shape {shape}; expected {(size, size)}")
        row, column, place = distinct_pairs(np.concatenate([row, column]), np.concatenate([column, row]))
        value = add_up(place, np.tile(value / 2, 2), len(row))
        coupled = (add_up(row, 1.0 * (row != column), size) > 0)[row]
        diagonal = convex_weight(add_up(row[~coupled], value[~coupled], size), size, "the diagonal of P")
        squares = Terms.of(Kind.SQUARE, diagonal, center)
        if not coupled.any():
            return squares
        products = Entries(np.zeros_like(row), row, value, column.astype(float)).take(coupled)
        if size <= SMALL:
            _dense_roots(add_up(row * size + column, value, size**2).reshape(1, size, size))
        else:
            square_root(products)
        pull = add_up(products.column, products.weight * center[column[coupled]], size)
        return Terms.sum(
            [squares, Terms({Kind.PRODUCT: products}), Linear(-pull, pull * center / 2).terms(size)]
        )


def square_root(products: Entries) -> Entries:
    """F with FᵀF = P, for each row's P. An entry's parameter is the column that names its row of F.

    P splits into independent blocks; dense blocks of one size are decomposed together.
    """
    ends = np.concatenate([products.column, products.partner])
    row, column, node = distinct_pairs(np.tile(products.row, 2), ends)
    first, second = node.reshape(2, -1)
    pattern = sp.coo_array((np.ones(len(first)), (first, second)), shape=(len(row), len(row)))
    block = connected_components(pattern, directed=False)[1]
    block_size, order = np.bincount(block)[block], np.argsort(block, kind="stable")
    place, parts = np.zeros(len(row), np.intp), [NO_ENTRIES]
    sparse = (block_size > SMALL) & (2 * np.bincount(block[first])[block] < block_size**2)
    if sparse.any():
        nodes, here = np.flatnonzero(sparse), sparse[first]
        place[nodes] = np.arange(len(nodes))
        line, entry, value = _sparse_root(place[first[here]], place[second[here]], products.weight[here])
        parts.append(
            Entries(row[nodes[entry]], column[nodes[entry]], value, column[nodes[line]].astype(float))
        )
        block_size[sparse] = 0
    for size in np.unique(block_size[~sparse]):
        nodes = order[block_size[order] == size].reshape(-1, size)
        place[nodes.ravel()] = np.arange(nodes.size)
        here = block_size[first] == size
        cell = place[first[here]] * size + place[second[here]] % size
        roots = _dense_roots(add_up(cell, products.weight[here], nodes.size * size).reshape(-1, size, size))
        which, line, entry = np.nonzero(roots)
        name, at = nodes[which, line], nodes[which, entry]
        parts.append(Entries(row[at], column[at], roots[which, line, entry], column[name].astype(float)))
    return Entries.join(parts)


def _sparse_root(row: Index, column: Index, value: Vector) -> tuple[Index, Index, Vector]:
    """The rows, columns and values of √D Lᵀ, from the LDLᵀ of P with a unit diagonal and a slight shift."""
    scale = np.sqrt(abs(add_up(row, value * (row == column), row.max() + 1)))
    if not scale.all():
        raise InputError(NOT_CONVEX)
    upper = sp.triu(sp.csc_matrix((value / scale[row] / scale[column], (row, column))), format="csc")
    eye = sp.identity(len(scale), format="csc")
    for shift in SHIFTS:
        (L, pivot, order), (_, doubled, _) = (
            qdldl.Solver(upper + times * shift * eye, upper=True).factors() for times in (1, 2)
        )
        if (pivot > 0).all():
            # A pivot that grows with the shift would be zero without it.
            root = sp.coo_array((L + eye).T.multiply(np.sqrt(pivot * (doubled < 1.25 * pivot))[:, None]))
            root.eliminate_zeros()
            return order[root.row], order[root.col], root.data * scale[order[root.col]]
    raise InputError(NOT_CONVEX)


def _dense_roots(blocks: np.ndarray) -> np.ndarray:
    # A unit diagonal keeps the small eigenvalues of a badly scaled matrix accurate.
    scale = np.sqrt(abs(np.einsum("bii->bi", blocks)))
    scale[scale == 0] = 1e-10 * scale.max(initial=0) or 1.0
    values, vectors = np.linalg.eigh(blocks / scale[:, :, None] / scale[:, None, :])
    if values.min() < -1e-9:
        raise InputError(NOT_CONVEX)
    values[values < 1e-14 * values.max(axis=1, keepdims=True)] = 0
    return np.sqrt(values)[:, :, None] * vectors.transpose(0, 2, 1) * scale[:, None, :]
