"""What a simulated network does to the messages between agents.

Time goes in rounds. An iteration's message is sent once. All others are repeated until they arrive.
While a link is down, its messages take the shortest way around it. Every process draws the same fate for
every message, so the simulation needs no messages of its own.
"""

import math
from collections.abc import Hashable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import shortest_path

from iplux_core.arrays import Index, Mask, Vector, find, largest
from iplux_core.comms.network import PATIENT_JITTERS, Halt, Session, spans
from iplux_core.comms.traffic import Links, Route
from iplux_core.comms.tree import Tree
from iplux_core.errors import InputError, listing
from iplux_core.numerics.graph import components


class Topology:
    """The graph without its `dead` edges. Each agent's part is played by its `host`."""

    def __init__(self, edges: Index, dead: Mask, host: Index, up: Mask) -> None:
        self.host, self.up, self._intact, live = host, up, not dead.any(), edges[~dead]
        self._graph = sp.csr_array((np.ones(len(live)), tuple(live.T)), shape=(len(host), len(host)))
        part = components(live, len(host))[host]
        self.unreachable = np.flatnonzero((part != np.bincount(part, up).argmax()) | ~up[host])
        tree = Tree(live[:0] if len(self.unreachable) else live)
        self.stages = np.repeat(np.arange(tree.rounds), [len(hops) for hops in tree.inwards + tree.outwards])
        """The round in which each message of a sum is sent."""
        self._hops: dict[Route, Vector] = {}

    def hops(self, route: Route) -> Vector:
        """Of each message; infinite if there is no way."""
        if route not in self._hops:
            hops = self._hops[route] = np.ones(len(route.size))
            if not self._intact and len(hops):
                start, end = self.host[route.sender], self.host[route.receiver]
                around = np.flatnonzero(self._graph[start, end] + self._graph[end, start] == 0)
                lengths = shortest_path(self._graph, directed=False, indices=start[around])
                hops[around] = lengths[np.arange(len(around)), end[around]]
        return self._hops[route]


class SimulatedLinks(Links):
    timed = True

    def __init__(self, session: Session) -> None:
        super().__init__()
        self.session, self.network, self.reliable = session, session.network, session.network._reliable
        self.round_seconds, self.failing = session.network._round_seconds, bool(session.network.down)

    def connect(self, agents: list, edges: Index, tree: Tree) -> None:
        self.tree = tree
        self._names, self._edges = [self.session.name_of(agent) for agent in agents], edges
        self._failing = {who: self._edges_of(who) for who, _ in spans(self.network.down, "down")}
        self._topologies: dict[tuple[frozenset[Hashable], ...], Topology] = {}

    def start(self) -> None:
        self._in_burst: dict[Route, Mask] = {}

    def send_once(self, route: Route) -> Vector:
        """One round. For each message, the round in which it arrives, or infinity."""
        random, loss, now, count = self.session.random, self.network.packet_loss, self._now(), len(route.size)
        hops, sent = now.hops(route), now.up[now.host[route.sender]]
        burst = self._in_burst.get(route)
        chance = (
            loss
            if burst is None or self.network.burst == 1
            else np.where(burst, 1 - self._recovery, self._onset)
        )
        lost = self._in_burst[route] = random.random(count) < chance
        if self._failing:
            lost = (lost | (random.random(count) >= (1 - loss) ** (hops - 1)) | np.isinf(hops)) & (hops > 0)
        copies = sent * np.where(np.isinf(hops), 1, hops)
        self._spend(int(copies.any()), copies.sum(), copies @ route.size, np.count_nonzero(lost & sent))
        return np.where(lost, np.inf, self.session.rounds + (hops > 0) * (hops - 1 + self._lateness(count)))

    def deliver(self, route: Route, times: int = 1) -> None:
        for _ in range(times * bool(len(route.size))):
            message = np.repeat(np.arange(len(route.size)), self._whole().hops(route).astype(np.intp))
            tries, rounds = self._repeat(len(message))
            spent = np.bincount(message, rounds).max(initial=0)
            self._spend(spent, tries.sum(), tries @ route.size[message], tries.sum() - len(tries))

    def sweep(self, numbers: int, times: int = 1) -> None:
        for _ in range(times):
            stage = self._whole().stages
            tries, rounds = self._repeat(len(stage))
            spent = largest(stage, rounds, len(stage)).sum()
            self._spend(
                spent,
                tries.sum(),
                numbers * tries.sum() // max(self.tree.messages, 1),
                tries.sum() - len(tries),
            )

    def _repeat(self, count: int) -> tuple[Index, Vector]:
        """How often each of so many messages is sent until it arrives, and the rounds that this takes."""
        random = self.session.random
        tries = 1 + (random.random(count) < self.network.packet_loss) * random.geometric(
            self._recovery, count
        )
        return tries, 1.0 * tries + self._lateness(count)

    def _spend(self, rounds: float, messages: Any = 0, numbers: Any = 0, lost: Any = 0) -> None:
        before = self.session.rounds
        try:
            self.session.spend(int(rounds), int(lost))
        finally:
            self.rounds += self.session.rounds - before
        self.messages += int(messages)
        self.numbers += int(numbers)
        self.lost += int(lost)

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
        return np.ceil(beyond.clip(0) / self.round_seconds)

    def _whole(self) -> Topology:
        """Wait until all agents can be reached."""
        patience, waited = self.network.patience, 0.0
        while len((now := self._now()).unreachable):
            halt = Halt([self._names[agent] for agent in now.unreachable])
            if waited >= patience:
                raise halt
            seconds = min([patience - waited, *(left for _, left in self.session.outages)])
            rounds = max(math.ceil(seconds / self.round_seconds), 1)
            try:
                self._spend(rounds)
            except Halt:
                raise halt from None
            waited += rounds * self.round_seconds
        return now

    def _now(self) -> Topology:
        silent = frozenset(self.session.stood_in_for)
        down = silent.union(who for who, _ in self.session.outages)
        if (down, silent) not in self._topologies:
            dead = np.any([np.zeros(len(self._edges), bool), *(self._failing[who] for who in down)], axis=0)
            off, replaced = (
                np.isin(list(map(str, self._names)), list(map(str, who))) for who in (down, silent)
            )
            self._topologies[down, silent] = Topology(self._edges, dead, self._hosts(replaced, ~off), ~off)
        return self._topologies[down, silent]

    def _hosts(self, silent: Mask, up: Mask) -> Index:
        """Each agent itself; but for a silent one, the nearest that is up."""
        host, ends = np.arange(len(silent)), np.vstack([self._edges, self._edges[:, ::-1]])
        for _ in range(silent.sum()):
            taking = ends[silent[ends[:, 0]] & ~up[host[ends[:, 0]]] & up[host[ends[:, 1]]]]
            host[taking[:, 0]] = host[taking[:, 1]]
        return host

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
    """Numbers that go along a route again and again, each sent once. The newest that has arrived counts."""

    def __init__(self, links: SimulatedLinks, route: Route, sender: Index, receiver: Index) -> None:
        self._links, self._route, self._abroad = links, route, np.flatnonzero(sender != receiver)
        width = 1 + max(route.receiver.max(initial=0), receiver.max(initial=0))
        self._message = find((sender * width + receiver)[self._abroad], route.sender * width + route.receiver)
        self.clear()

    def clear(self) -> None:
        self._underway: list[tuple[Vector, Vector]] = []

    def carry(self, values: Vector) -> Mask:
        """One round. Leaves in `values` what has arrived, and says where something has."""
        self._underway.append((self._links.send_once(self._route), values[self._abroad]))
        heard, newest = np.zeros(len(self._route.size), bool), np.full(len(self._abroad), np.nan)
        for arrival, sent in reversed(self._underway):
            arrived = (arrival <= self._links.session.rounds) & ~heard
            np.copyto(newest, sent, where=arrived[self._message])
            heard |= arrived
            arrival[heard] = np.inf
        self._underway = [message for message in self._underway if message[0].min(initial=np.inf) < np.inf]
        fresh = np.ones(len(values), bool)
        values[self._abroad], fresh[self._abroad] = newest, heard[self._message]
        return fresh
