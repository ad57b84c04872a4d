"""Separate constraints into dense and sparse rows, and check that a given graph can carry them."""

from typing import Any

import numpy as np

from iplux_core.arrays import Index, distinct_pairs
from iplux_core.errors import InputError
from iplux_core.numerics.graph import components, simple_edges

MOST_AGENTS_IN_A_SPARSE_ROW = 12


class GivenGraph:
    """The user's graph, with its nodes numbered in order."""

    def __init__(self, graph: Any) -> None:
        if not hasattr(graph, "is_directed") or graph.is_directed():
            raise InputError("the graph must be an undirected networkx graph")
        self.names = list(graph)
        self.number = {name: i for i, name in enumerate(self.names)}
        self.reach = [{self.number[other] for other in (name, *graph[name])} for name in self.names]
        ends = np.array([(i, j) for i, near in enumerate(self.reach) for j in near], np.intp).reshape(-1, 2)
        self.edges = simple_edges(ends[:, 0], ends[:, 1])
        self.component = components(self.edges, len(self.names))

    def check(self, holder: Index, owner: Index, *, dense: bool) -> None:
        """Refuse a missing link from a holder to its row's owner, or a gap that a dense row cannot cross."""
        for i, j in simple_edges(holder[owner >= 0], owner[owner >= 0]).tolist():
            if j not in self.reach[i]:
                raise InputError(
                    f"the graph lacks the link between agents {self.names[i]!r} and {self.names[j]!r}. "
                    "Add it, choose another owner, or make the constraint DENSE"
                )
        if dense and self.component.any():
            raise InputError(
                "a dense constraint needs a connected graph, but no path joins agents "
                f"{self.names[0]!r} and {self.names[self.component.argmax()]!r}"
            )


def choose_owners(row: Index, holder: Index, rows: int, agents: int, graph: GivenGraph | None) -> Index:
    """An owner among each row's agents, or -1 to make the row dense.

    On a given graph a row is sparse if one of its agents is next to all the others. Otherwise it is
    sparse if it has one or two agents, or few in number and at most half of all.
    """
    row, holder, _ = distinct_pairs(row, holder)
    count = np.bincount(row, minlength=rows)
    first = np.cumsum(count) - count
    owner = np.zeros(rows, np.intp)
    owner[count > 0] = holder[first[count > 0]]
    if graph is None:
        return np.where(count > max(2, min(agents / 2, MOST_AGENTS_IN_A_SPARSE_ROW)), -1, owner)
    for r in np.flatnonzero(count > 1):
        members = holder[first[r] : first[r] + count[r]].tolist()
        owner[r] = next((i for i in members if graph.reach[i].issuperset(members)), -1)
    return owner
