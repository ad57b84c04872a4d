"""What a simulated network does to the messages between a problem's agents.

Time goes in rounds. An iteration's message is sent once. All others are repeated until they arrive.
While a link is down, its messages take the shortest way around it.
"""

import math
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, shortest_path

from iplux_core.arrays import Index, Mask, Vector, find, largest
from iplux_core.errors import InputError, listing
from iplux_core.numerics.graph import components, connected
from iplux_core.placement.layout import Layout
from iplux_core.processes.network import PATIENT_JITTERS, Halt, Session, spans


class Routes(NamedTuple):
    hops: Vector
    """For each direction of each edge; infinite if there is no way."""
    levels: Index
    """Of each edge of the tree that carries sums."""
    unreachable: list[object]


class Links:
    """A link is one direction of an edge. It counts only while `active`, which is during a solve."""

    def __init__(self, session: Session, layout: Layout) -> None:
        self.session, self.network, self.active = session, session.network, False
        self._names = [session.name_of(agent) for agent in layout.agents]
        self._edges = connected(layout.edges, len(self._names))
        self._ends = np.vstack([self._edges, self._edges[:, ::-1]])
        self._routes: dict[frozenset[Hashable], Routes] = {}
        self._failing = {who: self._edges_of(who) for who, _ in spans(self.network.down, "down")}

    def __len__(self) -> int:
        return len(self._ends)

    def start(self) -> None:
        self.active = True
        self._in_burst = self.session.random.random(len(self)) < self.network.packet_loss

    def between(self, sender: Index, receiver: Index) -> Index:
        count = len(self._names)
        return find(sender * count + receiver, self._ends[:, 0] * count + self._ends[:, 1])

    def send_once(self, used: Index) -> Vector:
        """One round. For each of the `used` links, the round in which its message arrives, or infinity."""
        session, loss, hops = self.session, self.network.packet_loss, self._now().hops[used]
        chance = (
            loss
            if self.network.burst == 1
            else np.where(self._in_burst[used], 1 - self._recovery, self._onset)
        )
        lost = self._in_burst[used] = session.random.random(len(used)) < chance
        if self._failing:
            lost = lost | (session.random.random(len(used)) >= (1 - loss) ** (hops - 1)) | np.isinf(hops)
        session.spend(len(used) > 0, len(used), int(np.count_nonzero(lost)))
        return np.where(lost, np.inf, session.rounds + hops - 1 + self._lateness(len(used)))

    def reach_neighbours(self) -> None:
        if self.active and len(self):
            hops = self._whole().hops
            self._repeat(np.repeat(np.arange(len(self)), hops.astype(np.intp)), in_turn=False)

    def reach_all(self) -> None:
        """A sum goes up a tree, level by level, and down again."""
        if self.active and len(self):
            levels = self._whole().levels
            self._repeat(np.append(levels, levels + levels.max() + 1), in_turn=True)

    def _repeat(self, group: Index, *, in_turn: bool) -> None:
        """Send until all arrives. Groups are stages in turn, or else the hops of one message."""
        random, count = self.session.random, len(group)
        failures = (random.random(count) < self.network.packet_loss) * random.geometric(self._recovery, count)
        rounds = 1.0 + failures + self._lateness(count)
        spent = largest(group, rounds, group.max() + 1).sum() if in_turn else np.bincount(group, rounds).max()
        self.session.spend(int(spent), count + int(failures.sum()), int(failures.sum()))

    @property
    def _recovery(self) -> float:
        """The chance that the message after a lost one arrives."""
        return min(1 / self.network.burst, 1 - self.network.packet_loss)

    @property
    def _onset(self) -> float:
        return self._recovery * self.network.packet_loss / (1 - self.network.packet_loss)

    def _lateness(self, count: int) -> Vector | int:
        if not (jitter := self.network.jitter):
            return 0
        beyond = self.session.random.exponential(jitter, count) - PATIENT_JITTERS * jitter
        return np.ceil(beyond.clip(0) / self.network._round_seconds)

    def _whole(self) -> Routes:
        """Wait until all agents can be reached."""
        session, waited = self.session, 0.0
        while (routes := self._now()).unreachable:
            if waited >= self.network.patience:
                raise Halt(routes.unreachable)
            seconds = min(self.network.patience - waited, *(left for _, left in session.outages))
            rounds = max(math.ceil(seconds / self.network._round_seconds), 1)
            try:
                session.spend(rounds)
            except Halt:
                raise Halt(routes.unreachable) from None
            waited += rounds * self.network._round_seconds
        return routes

    def _now(self) -> Routes:
        down = frozenset(who for who, _ in self.session.outages)
        if down not in self._routes:
            self._routes[down] = self._route(
                np.any([np.zeros(len(self._edges), bool), *(self._failing[who] for who in down)], axis=0)
            )
        return self._routes[down]

    def _route(self, dead: Mask) -> Routes:
        count, live = len(self._names), self._edges[~dead]
        graph = sp.csr_array((np.ones(len(live)), tuple(live.T)), shape=(count, count))
        hops, (starts, ends) = np.ones(len(dead)), self._edges[dead].T
        hops[dead] = shortest_path(graph, directed=False, indices=starts).reshape(-1, count)[
            np.arange(len(ends)), ends
        ]
        part = components(live, count)
        apart = np.flatnonzero(part != np.bincount(part).argmax())
        return Routes(np.tile(hops, 2), _levels(graph), [self._names[i] for i in apart])

    def _edges_of(self, who: Hashable) -> Mask:
        number = {str(name): i for i, name in enumerate(self._names)}
        named = [who] if str(who) in number or not (isinstance(who, tuple) and len(who) == 2) else list(who)
        for name in named:
            if str(name) not in number:
                raise InputError(f"down names {name!r}, but the agents are {listing(self._names)}")
        edges = np.isin(self._edges, [number[str(name)] for name in named]).sum(axis=1) == len(named)
        if len(named) == 2 and not edges.any():
            raise InputError(f"down names {who!r}, but these agents have no link")
        return edges


class Channel:
    """Numbers that go over given links again and again. The newest that has arrived counts."""

    def __init__(self, links: Links, sender: Index, receiver: Index) -> None:
        self._links, self._abroad = links, np.flatnonzero(sender != receiver)
        self._used, self._link = np.unique(
            links.between(sender[self._abroad], receiver[self._abroad]), return_inverse=True
        )
        self._size = len(sender)
        self.clear()

    def clear(self) -> None:
        self._underway: list[tuple[Vector, Vector]] = []

    def carry(self, values: Vector) -> Mask:
        """One round. Leaves in `values` what has arrived, and says where something has."""
        self._underway.append((self._links.send_once(self._used), values[self._abroad]))
        heard, newest = np.zeros(len(self._used), bool), np.full(len(self._abroad), np.nan)
        for arrival, sent in reversed(self._underway):
            arrived = (arrival <= self._links.session.rounds) & ~heard
            np.copyto(newest, sent, where=arrived[self._link])
            heard |= arrived
            arrival[heard] = np.inf
        self._underway = [message for message in self._underway if message[0].min(initial=np.inf) < np.inf]
        fresh = np.ones(self._size, bool)
        values[self._abroad], fresh[self._abroad] = newest, heard[self._link]
        return fresh


def _levels(graph: sp.csr_array) -> Index:
    """Of a tree whose root is the middle of a longest way."""
    far = breadth_first_order(graph, 0, directed=False)[0][-1]
    order, parent = breadth_first_order(graph, far, directed=False)
    way = [order[-1]]
    while way[-1] != far:
        way.append(parent[way[-1]])
    depth = shortest_path(graph, directed=False, indices=way[len(way) // 2])
    return depth[(depth > 0) & np.isfinite(depth)].astype(np.intp) - 1
