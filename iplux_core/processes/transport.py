"""How a shard, the agents that one process holds, reaches the other shards."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.processes.mpi import world

Value = TypeVar("Value")

LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


class Transport(Protocol):
    """Every shard must make the same calls in the same order."""

    rank: int
    size: int

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        """A repeatable exchange, which sends buffers to neighbouring ranks and fills buffers from them."""

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        """Sum a few numbers over all shards, but take the maximum of the last `maxima`."""

    def announce(self, value: Any) -> list[Any]:
        """Every shard's value, by rank. Used to set up and to hand out results, never in an iteration."""


class OneProcess:
    """The transport of a shard that holds every agent."""

    rank, size = 0, 1

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        return _nothing

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        return values

    def announce(self, value: Any) -> list[Any]:
        return [value]


def _nothing() -> None:
    pass


class Simulated(Protocol):
    """Takes the time that messages would need on a network, and may end the solve."""

    def reach_neighbours(self) -> None: ...
    def reach_all(self) -> None: ...


class Counting:
    """A transport that counts its global sums, so that what is reported is what was sent."""

    def __init__(self, transport: Transport, links: Simulated | None = None) -> None:
        self.rank, self.size = transport.rank, transport.size
        self.global_sums = 0
        self._transport, self._links = transport, links

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        """A simulated network lies within one process, so there is nothing else to exchange."""
        return (
            self._transport.exchanger(send, receive) if self._links is None else self._links.reach_neighbours
        )

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        if self._links is not None:
            self._links.reach_all()
        self.global_sums += 1
        return self._transport.reduce(values, maxima)

    def announce(self, value: Any) -> list[Any]:
        return self._transport.announce(value)


class collective(Generic[Value]):
    """A cached property that talks to other shards. Python 3.11's own would lock out other threads."""

    def __init__(self, compute: Callable[[Any], Value]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, instance: Any, owner: type | None = None) -> Value:
        return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


def default_transport() -> Transport:
    """MPI if a launcher such as `mpiexec` started several processes, and one process otherwise."""
    return world(launched()) if launched() > 1 else OneProcess()


def launched() -> int:
    """How many processes a launcher says that it started."""
    return next((int(os.environ[name]) for name in LAUNCHER_SIZES if os.environ.get(name, "").isdecimal()), 1)


def total(transport: Transport, *values: float) -> list[float]:
    return transport.reduce(np.array(values, dtype=float)).tolist()


def maximum(transport: Transport, *values: float) -> list[float]:
    return transport.reduce(np.array(values, dtype=float), len(values)).tolist()


def anywhere(transport: Transport, holds: object) -> bool:
    """Whether something holds in any shard."""
    return bool(transport.reduce(np.array([1.0 if holds else 0.0]), 1)[0])


def send_unannounced(transport: Transport, send: Mapping[int, Vector]) -> dict[int, Vector]:
    """An exchange in which the receivers do not yet know who sends, or how much."""
    sizes = transport.announce({rank: len(buffer) for rank, buffer in send.items()})
    receive = {rank: np.empty(to[transport.rank]) for rank, to in enumerate(sizes) if transport.rank in to}
    transport.exchanger(send, receive)()
    return receive


class Halo:
    """Links the ghost entries of a vector, which stand for other shards' entries, with their homes.

    `ghosts` and `homes` give, for each neighbouring rank, matching places in the two vectors.
    """

    def __init__(self, transport: Transport, ghosts: dict[int, Index], homes: dict[int, Index]) -> None:
        self.transport, self.ghosts, self.homes = transport, ghosts, homes
        self.rounds = 0
        self._at_ghosts, self._at_homes = (
            [(places, np.empty(len(places))) for places in side.values()] for side in (ghosts, homes)
        )
        ghost_buffers = {rank: buffer for rank, (_, buffer) in zip(ghosts, self._at_ghosts, strict=True)}
        home_buffers = {rank: buffer for rank, (_, buffer) in zip(homes, self._at_homes, strict=True)}
        self._to_homes = transport.exchanger(ghost_buffers, home_buffers)
        self._to_ghosts = transport.exchanger(home_buffers, ghost_buffers)

    def collect(self, values: Vector, into: Vector | None = None) -> None:
        """Add each ghost's value to its home entry, in `values` itself unless `into` is given."""
        for places, buffer in self._at_ghosts:
            buffer[:] = values[places]
        self._to_homes()
        self.rounds += 1
        for places, buffer in self._at_homes:
            (values if into is None else into)[places] += buffer

    def share(self, values: Vector) -> None:
        """Give each ghost its home entry's value."""
        for places, buffer in self._at_homes:
            buffer[:] = values[places]
        self._to_ghosts()
        self.rounds += 1
        for places, buffer in self._at_ghosts:
            values[places] = buffer


def introduce(transport: Transport, names: Index, home: Index) -> tuple[dict[int, Index], dict[int, Index]]:
    """Tell each home rank the names of its ghosts here.

    A name is a number, or a row of numbers. Returns their positions in `names`, and the names that
    other ranks sent, both by rank.
    """
    chosen = {rank: np.flatnonzero(home == rank) for rank in sorted(set(home.tolist()))}
    heard = send_unannounced(
        transport, {rank: names[at].astype(float).ravel() for rank, at in chosen.items()}
    )
    return chosen, {
        rank: theirs.astype(np.intp).reshape(-1, *names.shape[1:]) for rank, theirs in heard.items()
    }
