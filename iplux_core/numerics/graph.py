"""The agents' graph as an array of edges: its links, its weights and its partition."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from iplux_core.arrays import Index, Vector, distinct_pairs
from iplux_core.numerics.compiled import lean_kernel

BRANCHES = 8


def simple_edges(first: Index, second: Index) -> Index:
    """Shape (edges, 2): each pair once, the smaller end first, without loops."""
    apart = first != second
    first, second = first[apart], second[apart]
    return np.column_stack(distinct_pairs(np.minimum(first, second), np.maximum(first, second))[:2])


def components(edges: Index, nodes: int) -> Index:
    """Numbered in the order of their first nodes."""
    label = np.arange(nodes, dtype=np.intp)
    _unite(np.array(edges.T, np.intp, order="C"), label)
    return label


@lean_kernel
def _unite(ends: Index, parent: Index) -> None:
    """Rem's union-find, in which a parent always comes before its child."""
    for e in range(ends.shape[1]):
        a, b = ends[0, e], ends[1, e]
        while parent[a] != parent[b]:
            if parent[a] < parent[b]:
                a, b = b, a
            parent[a], a = parent[b], parent[a]
    count = 0
    for node in range(len(parent)):
        is_root = parent[node] == node
        parent[node] = count if is_root else parent[parent[node]]
        count += is_root


def connected(edges: Index, nodes: int) -> Index:
    """`edges` and just enough links to join their components, as a shallow tree (Cases 1 and 3)."""
    leaders = np.sort(np.unique(components(edges, nodes), return_index=True)[1])
    parents = leaders[np.arange(len(leaders) - 1) // BRANCHES]
    return np.vstack([edges, np.column_stack([parents, leaders[1:]])])


def burdens(edges: Index, nodes: int) -> Vector:
    """In a tree, how many nodes lie on the smaller side of each edge. In any other graph, 1."""
    if len(edges) != nodes - 1:
        return np.ones(len(edges))
    from scipy.sparse.csgraph import breadth_first_order

    matrix = sp.csr_array((np.ones(len(edges)), (edges[:, 0], edges[:, 1])), shape=(nodes, nodes))
    order, parent = breadth_first_order(matrix, 0, directed=False)
    below = np.ones(nodes)
    for node in order[:0:-1].tolist():
        below[parent[node]] += below[node]
    lower = below[edges].min(axis=1, initial=nodes)
    return np.minimum(lower, nodes - lower)


def metropolis_weights(edges: Index, nodes: int) -> Vector:
    """The paper's P' on each edge. (I + P') / 2 and (I - P') / 2 then meet Assumption 1."""
    degree = np.bincount(edges.ravel(), minlength=nodes)
    return 1 / (1 + degree[edges].max(axis=1, initial=0))


def partition(
    first: Index, second: Index, strength: Index, size: Index, parts: int, *, imbalance: float
) -> Index:
    """Split nodes of given sizes into `parts` non-empty parts, cutting edges of little total strength."""
    nodes = len(size)
    if parts in (1, nodes):
        return np.arange(nodes) % parts
    apart = np.tile(first != second, 2)
    source, target, place = distinct_pairs(
        np.concatenate([first, second])[apart], np.concatenate([second, first])[apart]
    )
    part = np.zeros(nodes, np.intp)
    if len(source):
        weights = np.bincount(place, np.tile(strength, 2)[apart]).astype(np.intp)
        start = np.searchsorted(source, np.arange(nodes + 1))
        part[:] = _cut(start, target, weights, size, parts, imbalance)
    # Parts of a very small graph may be left empty.
    for empty in np.flatnonzero(np.bincount(part, minlength=parts) == 0):
        members = np.flatnonzero(part == np.bincount(part).argmax())
        part[members[len(members) // 2 :]] = empty
    return part


def _cut(start: Index, target: Index, weights: Index, size: Index, parts: int, imbalance: float) -> Any:
    try:
        import pymetis
    except ImportError:  # it has no wheel for Windows, or for Linux on ARM
        links = sp.csr_array((weights.astype(float), target, start), (len(size), len(size)))
        return _bisect(links, size, parts, imbalance)
    options = pymetis.Options(ufactor=round(1000 * imbalance), seed=0)
    adjacency = pymetis.CSRAdjacency(start, target)
    return pymetis.part_graph(
        parts, adjacency, vweights=size, eweights=weights, options=options, recursive=False
    )[1]


def _bisect(links: sp.csr_array, size: Index, parts: int, imbalance: float) -> Index:
    """Order the nodes by the Laplacian's slowest mode, cut where least crosses, and go on in each half."""
    from scipy.sparse.linalg import splu

    nodes, first_parts = len(size), parts // 2
    if parts == 1 or nodes <= parts:
        return np.arange(nodes) % parts
    degree = links.sum(axis=1)
    solve = splu(sp.csc_array(sp.diags_array(degree + 1e-9 * degree.max() + 1e-12) - links)).solve
    mode = np.random.default_rng(0).normal(size=nodes)
    for _ in range(30):
        mode = solve(mode - mode.mean())
        mode /= abs(mode).max()
    order = np.argsort(mode, kind="stable")
    crossing = np.cumsum(degree[order] - 2 * sp.tril(links[order][:, order]).sum(axis=1).ravel())[:-1]
    miss = abs(np.cumsum(size[order])[:-1] / (size.sum() * first_parts / parts) - 1)
    count = 1 + int(np.where(miss <= max(imbalance / 2, miss.min()), crossing, np.inf).argmin())
    part = np.empty(nodes, np.intp)
    for half, start, share in (
        (order[:count], 0, first_parts),
        (order[count:], first_parts, parts - first_parts),
    ):
        part[half] = start + _bisect(links[half][:, half], size[half], share, imbalance)
    return part
