"""Which subsystem holds each variable: as the user lists them, or cut along the weak couplings."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
import scipy.sparse as sp

from iplux.mpc.model.balance import rescaled, state_sizes
from iplux.mpc.model.matrices import Matrix, members
from iplux_core import InputError
from iplux_core.arrays import Index

Partition = Iterable[Iterable[int]]

MOST_TIES = 8
FAINT = 1e-6
"""How strongly an input ties the states that it moves, beside the ties in A."""


def index_lists(partition: Partition, size: int | None, what: str) -> list[list[int]]:
    """Without a `size`, there are as many variables as the lists have entries."""
    try:
        groups = [list(group) for group in partition]
    except TypeError:
        raise InputError(
            f"{what} must be a list of indices for each subsystem, as in [[0, 1], [2]]"
        ) from None
    size = sum(map(len, groups)) if size is None else size
    for group in groups:
        for j in group:
            if not (isinstance(j, Integral) and 0 <= j < size):
                raise InputError(f"{what} lists {j!r}, but the indices run from 0 to {size - 1}")
    return groups


def owners(
    A: Matrix, B: Matrix, states: Partition | None, inputs: Partition | None, subsystems: int | None
) -> tuple[Index, Index, int]:
    """The holder of each state and of each input, and the number of subsystems."""
    if states is None:
        if inputs is not None:
            raise InputError("inputs lists subsystems, so states must too. Or leave both out.")
        state_owner = _cut(A, B, subsystems)
        count = int(state_owner.max()) + 1
    else:
        state_owner, count = _listed(states, A.shape[0], "states")
        if subsystems not in (None, count):
            raise InputError(f"states lists {count} subsystems, not {subsystems}. Give only one of the two.")
    if inputs is None:
        return state_owner, strongest(_effects(A, B).T, state_owner), count
    input_owner, input_lists = _listed(inputs, B.shape[1], "inputs")
    if input_lists != count:
        raise InputError(
            f"states lists {count} subsystems and inputs {input_lists}. Give [] for one without inputs."
        )
    return state_owner, input_owner, count


def strongest(ties: Matrix, owner: Index) -> Index:
    """For each row, the subsystem with the largest sum over its columns."""
    return np.ravel(Matrix(ties @ members(owner)).argmax(axis=1)) if ties.shape[0] else owner[:0]


def _listed(partition: Partition, size: int, what: str) -> tuple[Index, int]:
    groups = index_lists(partition, size, what)
    listed = np.array([j for group in groups for j in group], np.intp)
    times = np.bincount(listed, minlength=size)
    if (times != 1).any():
        j = (times != 1).argmax()
        fault = "more than once" if times[j] else "under no subsystem"
        raise InputError(f"{what} lists index {j} {fault}. Give each index to exactly one subsystem.")
    owner = np.empty(size, np.intp)
    owner[listed] = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    return owner, len(groups)


def _cut(A: Matrix, B: Matrix, count: int | None) -> Index:
    """Merge states while the modularity of their graph rises, or until there are `count` groups."""
    import networkx as nx

    size = A.shape[0]
    if count is not None and not (isinstance(count, Integral) and 1 <= count <= size):
        raise InputError(f"subsystems must be a whole number from 1 to the {size} states, not {count!r}")
    ties, owner = _ties(A, B), np.zeros(size, np.intp)
    if count == 1 or not ties.nnz:
        return np.arange(size) * (count or size) // size
    graph = nx.from_scipy_sparse_array(ties)
    groups = nx.community.greedy_modularity_communities(graph, "weight", cutoff=count or 1, best_n=count)
    for number, group in enumerate(groups):
        owner[list(group)] = number
    if count is None:
        owner = _each_with_an_input(ties, owner, strongest(_effects(A, B).T, owner))
    _, first, owner = np.unique(owner, return_index=True, return_inverse=True)
    return first.argsort().argsort()[owner]


def _ties(A: Matrix, B: Matrix) -> Matrix:
    """Where two states move each other, the geometric mean of the two entries needs no units."""
    size, effects = state_sizes(A, B), _effects(A, B).tocoo()
    links = abs(rescaled(A, size, size))
    links = Matrix(links - sp.diags_array(links.diagonal()))
    mutual = Matrix(links.multiply(links.T)).sqrt()
    one_way = links - links.multiply(mutual > 0)
    ties = mutual + (one_way + one_way.T) / 2
    leader = strongest(effects.T, np.arange(len(size)))[effects.col]
    shared = Matrix((effects.data * (effects.row != leader), (effects.row, leader)), shape=A.shape)
    ties = Matrix(ties + FAINT * (ties.max() or 1) * (shared + shared.T) / (shared.max() or 1))
    row = np.repeat(np.arange(len(size)), np.diff(ties.indptr))
    ties.data[np.lexsort((-ties.data, row))[np.arange(ties.nnz) - ties.indptr[row] >= MOST_TIES]] = 0
    ties.eliminate_zeros()
    return ties.maximum(ties.T)


def _each_with_an_input(ties: Matrix, owner: Index, input_owner: Index) -> Index:
    """A group without inputs joins the steered one to which it is tied most."""
    while True:
        steered = np.isin(owner, input_owner)
        to_steered = members(owner).T @ ties @ sp.diags_array(steered.astype(float))
        joins = ~steered & (to_steered.sum(axis=1) > 0)[owner]
        if not joins.any():
            return owner
        owner = np.where(joins, strongest(to_steered, owner)[owner], owner)


def _effects(A: Matrix, B: Matrix) -> Matrix:
    return rescaled(B, state_sizes(A, B), np.ones(B.shape[1])).power(2)
