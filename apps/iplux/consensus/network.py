"""The agents' graph: ready-made shapes, and the edges along which the agents agree."""

import math
from collections.abc import Callable

import networkx as nx
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from iplux_core import InputError
from iplux_core.arrays import Index
from iplux_core.numerics.graph import components, simple_edges

MOST_OWNED_EDGES = 8


def _grid(agents: int) -> nx.Graph:
    width, graph = math.isqrt(agents - 1) + 1, nx.empty_graph(agents)
    graph.add_edges_from((i - 1, i) for i in range(agents) if i % width)
    graph.add_edges_from((i - width, i) for i in range(width, agents))
    return graph


def _random(agents: int) -> nx.Graph:
    """A ring, and a second one through the agents in a seeded random order."""
    graph = nx.cycle_graph(agents)
    nx.add_cycle(graph, np.random.default_rng(0).permutation(agents).tolist())
    return graph


SHAPES: dict[str, Callable[[int], nx.Graph]] = {
    "random": _random,
    "ring": nx.cycle_graph,
    "path": nx.path_graph,
    "star": lambda agents: nx.star_graph(agents - 1),
    "grid": _grid,
}


def agreement_edges(graph: nx.Graph) -> Index:
    """Shape (edges, 2), by the nodes' places in the graph. The first end owns the edge's rows.

    An owner's work grows with the square of its edges. So an edge goes to the end with fewer
    neighbours, and a dense graph is thinned to a few edges for each owner and a spanning tree.
    """
    if not isinstance(graph, nx.Graph) or graph.is_directed() or not len(graph):
        raise InputError("the graph must be an undirected networkx graph with at least one node.")
    names = list(graph)
    number = {name: i for i, name in enumerate(names)}
    ends = np.array([(number[i], number[j]) for i, j in graph.edges()], np.intp).reshape(-1, 2)
    edges = _lighter_end_first(simple_edges(*ends.T))
    if (component := components(edges, len(names))).any():
        raise InputError(
            f"no path joins agents {names[0]!r} and {names[component.argmax()]!r}, so they cannot agree. "
            "Add edges until the graph is connected."
        )
    if np.bincount(edges[:, 0]).max(initial=0) <= MOST_OWNED_EDGES:
        return edges
    lot = 1 + np.random.default_rng(0).random(len(edges))
    tree = minimum_spanning_tree(sp.csr_array((lot, edges.T.astype(np.int32)), shape=(len(names),) * 2))
    edges = edges[np.lexsort((lot, edges[:, 0]))]
    turn = np.arange(len(edges)) - np.searchsorted(edges[:, 0], edges[:, 0])
    kept = np.vstack([edges[turn < MOST_OWNED_EDGES], np.column_stack(tree.nonzero())])
    return _lighter_end_first(simple_edges(*kept.T))


def _lighter_end_first(edges: Index) -> Index:
    degree = np.bincount(edges.ravel())[edges]
    return np.where(degree[:, :1] <= degree[:, 1:], edges, edges[:, ::-1])
