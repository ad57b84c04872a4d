"""How buffers get from one process to another."""

import os
from collections.abc import Callable, Mapping
from typing import Any, Protocol

from iplux_core.arrays import Vector
from iplux_core.comms.mpi import world

LAUNCHER_SIZES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")


class Transport(Protocol):
    """Every process must make the same calls in the same order."""

    rank: int
    size: int

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        """A repeatable exchange, which sends buffers to neighbouring ranks and fills buffers from them."""

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        """For your own programs: a sum over all processes, but the maximum of the last `maxima`."""

    def announce(self, value: Any) -> list[Any]:
        """Every process's value, by rank. IPLUX passes only bytes, to introduce itself and report results."""


class OneProcess:
    """The transport of a process that holds every agent."""

    rank, size = 0, 1

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        return _nothing

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        return values

    def announce(self, value: Any) -> list[Any]:
        return [value]


def _nothing() -> None:
    pass


def default_transport() -> Transport:
    """MPI if a launcher such as `mpiexec` started several processes, and one process otherwise."""
    return world(launched()) if launched() > 1 else OneProcess()


def launched() -> int:
    """How many processes a launcher says that it started."""
    return next((int(os.environ[name]) for name in LAUNCHER_SIZES if os.environ.get(name, "").isdecimal()), 1)
