"""The interface through which everything passes between agents.

A `Transport` moves buffers between processes. `Links` count the messages between agents, wherever those
run, and a simulated network's also lose and delay them. Every process must make the same calls in the same
order, so no branch around one may depend on a process's own data; `anywhere` makes a condition common.
"""

from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from iplux_core.arrays import Index, Vector, add_up, distinct_pairs
from iplux_core.comms import wire
from iplux_core.comms.network import Session
from iplux_core.comms.simulation import SimulatedLinks
from iplux_core.comms.traffic import Links, Route, Traffic
from iplux_core.comms.transport import Transport
from iplux_core.comms.tree import Hops, Tree
from iplux_core.numerics.graph import connected, simple_edges

Value = TypeVar("Value")
Buffers = Mapping[int, Vector]
"""By the rank at the other end."""

KEPT_SUMS = 64
"""Sums of so many lengths keep their buffers."""


class Comms:
    def __init__(self, transport: Transport, session: Session | None = None) -> None:
        self.rank, self.size, self._transport = transport.rank, transport.size, transport
        self.links = self._solve_links = Links() if session is None else SimulatedLinks(session)
        self._setup_links = Links()

    def connect(self, agents: list[Hashable], home: Index, edges: Index) -> None:
        """Once the processes have told each other their agents: each one's `home` rank, and their graph."""
        edges = connected(edges, len(agents))
        tree = Tree(edges)
        for links in self._solve_links, self._setup_links:
            links.connect(agents, edges, tree)
        self._everyone = Route(edges.ravel(), edges[:, ::-1].ravel(), np.ones(edges.size, np.intp))
        self._setup_links.deliver(self._everyone)
        self._sums: dict[int, _Sum] = {}
        if self.size > 1:
            # Numbered by their first agents, so that processes of one agent each have the agents' own tree.
            self._ranks = np.argsort(np.unique(home, return_index=True)[1])
            between = simple_edges(*np.argsort(self._ranks)[home[edges]].T)
            self._tree, pairs = Tree(between), self._ranks[between]
            self._neighbours = pairs[:, ::-1][pairs == self.rank].tolist()

    @contextmanager
    def setting_up(self) -> Iterator[None]:
        """What is sent meanwhile counts apart, and takes no time on a simulated network."""
        links, self.links = self.links, self._setup_links
        try:
            yield
        finally:
            self.links = links

    def settle(self) -> Traffic:
        """All that was sent since the last call."""
        return self.links.settle(self._setup_links.settle().rounds)

    def route(self, sender: Index, receiver: Index, size: Index | int = 1) -> Route:
        """The messages in which this process's agents send so many numbers, and those of all others."""
        abroad = sender != receiver
        table = np.array([sender, receiver, size + 0 * sender])[:, abroad]
        sender, receiver, size = np.hstack(self.report(table))
        sender, receiver, message = distinct_pairs(sender, receiver)
        return Route(sender, receiver, add_up(message, size, len(sender)).astype(np.intp))

    def exchange(self, route: Route, send: Buffers, receive: Buffers) -> "Exchange":
        """A round that can be repeated. The buffers hold those of its messages that leave the process."""
        return Exchange(self, route, self._transport.exchanger(send, receive))

    def tell(self, send: Buffers) -> dict[int, Vector]:
        """Two rounds, for neighbours that do not yet know how much they will get."""
        ranks = self._neighbours if self.size > 1 else []
        sizes = {rank: np.zeros(1) for rank in ranks}
        own = {rank: np.full(1, float(len(send.get(rank, ())))) for rank in ranks}
        self.exchange(self._everyone, own, sizes)()
        receive = {rank: np.empty(int(size[0])) for rank, size in sorted(sizes.items()) if size[0]}
        self.exchange(self._everyone, send, receive)()
        return receive

    def sum(self, values: Vector, maxima: int = 0, numbers: int | None = None) -> Vector:
        """Over all processes, but the maximum of the last `maxima`. All get the very same result.

        `numbers` is how many the agents would send, where those of one process have more to add up.
        """
        self.links.add_up(values.size if numbers is None else numbers)
        if self.size == 1:
            return values
        if len(values) not in self._sums:
            if len(self._sums) == KEPT_SUMS:
                self._sums.clear()
            self._sums[len(values)] = _Sum(self._transport, self._tree, self._ranks, len(values))
        return self._sums[len(values)](values, len(values) - maxima)

    def total(self, *values: Any) -> list[float]:
        return self.sum(np.array(values, float)).tolist()

    def maximum(self, *values: Any) -> list[float]:
        return self.sum(np.array(values, float), len(values)).tolist()

    def anywhere(self, holds: object) -> bool:
        return self.maximum(bool(holds))[0] > 0

    def gather(self, values: np.ndarray) -> list[Vector]:
        """Every process's vector, by rank, in two sums."""
        ends = self.sum(np.where(np.arange(self.size) < self.rank, 0.0, len(values))).astype(np.intp)
        joined = np.zeros(ends[-1])
        joined[ends[self.rank] - len(values) : ends[self.rank]] = values
        return np.split(self.sum(joined), ends[:-1])

    def report(self, value: Value) -> list[Value]:
        return report(self._transport, value)


def report(transport: Transport, value: Value) -> list[Value]:
    """Every process's plain value, by rank, over the launcher's own network. Nothing counts it.

    It introduces the processes, and brings results and counts to the user. No iteration depends on it.
    """
    return [value] if transport.size == 1 else list(map(wire.decode, transport.announce(wire.encode(value))))


class Exchange:
    def __init__(self, comms: Comms, route: Route, copy: Callable[[], None]) -> None:
        self._comms, self.route, self.copy = comms, route, copy

    def __call__(self) -> None:
        self._comms.links.deliver(self.route)
        self.copy()


class _Sum:
    """A sum of one length, along a tree of processes."""

    def __init__(self, transport: Transport, tree: Tree, ranks: Index, length: int) -> None:
        self._own = np.empty(length)

        def stage(hops: Hops, inwards: bool) -> tuple[Callable[[], None], list[Vector]]:
            pairs = ranks[np.array(hops)].tolist()
            send = {to: self._own for source, to in pairs if source == transport.rank}
            receive = {
                source: np.empty(length) if inwards else self._own
                for source, to in pairs
                if to == transport.rank
            }
            return transport.exchanger(send, receive), list(receive.values()) * inwards

        self._stages = [stage(hops, True) for hops in tree.inwards]
        self._stages += [stage(hops, False) for hops in tree.outwards]

    def __call__(self, values: Vector, sums: int) -> Vector:
        own = self._own
        own[:] = values
        for exchange, heard in self._stages:
            exchange()
            for theirs in heard:
                own[:sums] += theirs[:sums]
                np.maximum(own[sums:], theirs[sums:], out=own[sums:])
        return own.copy()


class collective(Generic[Value]):
    """A cached property that talks to other processes. Python 3.11's own would lock out other threads."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))
