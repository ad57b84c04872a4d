"""The tree of links along which a sum goes to the middle of the graph, and back."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from iplux_core.arrays import Index

SMALL = 400
"""With so few nodes times edges, every middle is tried."""

Hops = list[tuple[int, int]]
"""The senders and receivers of one round."""


class Tree:
    """Over the nodes that `edges` connect. Its middle is one node, or two that swap their sums."""

    def __init__(self, edges: Index) -> None:
        self._near: dict[int, list[int]] = {}
        for a, b in (pairs := sorted(edges.tolist())):
            self._near.setdefault(a, []).append(b)
            self._near.setdefault(b, []).append(a)
        middles: Sequence[Sequence[int]] = [*([node] for node in self._near), *pairs] or [[]]
        if len(self._near) * len(pairs) > SMALL:
            way = self._way_from(self._way_from(pairs[0][0])[0])
            middles = [way[(len(way) - 1) // 2 : len(way) // 2 + 1]]
        middle = min(middles, key=lambda nodes: 2 * len(self._levels(nodes)) + len(nodes))
        outwards = self._levels(middle)
        self.inwards: list[Hops] = [[(child, parent) for parent, child in hops] for hops in outwards[::-1]]
        self.inwards += [[(a, b), (b, a)] for a, b in pairwise(middle)]
        self.outwards, self.middle = outwards, list(middle)
        self.rounds, self.messages = len(self.inwards) + len(outwards), 2 * max(len(self._near) - 1, 0)

    def parents(self, nodes: int) -> tuple[Index, Index]:
        """Each node's parent, or -1, and its depth. Of two in the middle, the first is the other's parent."""
        nodes = max(nodes, max(self._near, default=0) + 1)
        parent, depth = [-1] * nodes, [0] * nodes
        for hops in (list(pairwise(self.middle)), *self.outwards):
            for above, below in hops:
                parent[below], depth[below] = above, depth[above] + 1
        return np.array(parent, np.intp), np.array(depth, np.intp)

    def relabel(self, label: list[int]) -> None:
        self._near = {label[node]: [label[each] for each in near] for node, near in self._near.items()}
        self.middle = [label[node] for node in self.middle]
        for hops in (*self.inwards, *self.outwards):
            hops[:] = [(label[a], label[b]) for a, b in hops]

    def _levels(self, middle: Sequence[int]) -> list[Hops]:
        """A breadth-first search: parents and children, level by level."""
        seen, front, levels = set(middle), middle, []
        while front:
            level = []
            for parent in front:
                level += [(parent, child) for child in self._near[parent] if child not in seen]
                seen.update(self._near[parent])
            levels.append(level)
            front = [child for _, child in level]
        return levels[:-1]

    def _way_from(self, start: int) -> list[int]:
        """A shortest way back from the farthest node."""
        levels = self._levels([start])
        parent_of = {child: parent for level in levels for parent, child in level}
        way = [levels[-1][-1][1]]
        while way[-1] != start:
            way.append(parent_of[way[-1]])
        return way
