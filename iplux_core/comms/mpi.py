"""The MPI transport. A process that fails or leaves early ends the whole run instead of hanging it."""

import atexit
import importlib.metadata
import importlib.util
import os
import sys
import time
import traceback
import weakref
import zlib
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.errors import IpluxError, MissingExtraError, import_extra

SPIN_SECONDS = 0.01
GRACE_SECONDS = 1.5
_DATA, _FAREWELL = 0, 1
_yield_core = getattr(os, "sched_yield", lambda: time.sleep(0))


class MPITransport:
    def __init__(self, launched: int) -> None:
        if _mpich_would_abort():
            raise _other_launcher(launched, "the MPICH that pip installed cannot talk to it")
        try:
            self._mpi = import_extra("mpi4py.MPI", "mpi")
        except (RuntimeError, OSError, AttributeError, MissingExtraError) as error:
            if importlib.util.find_spec("mpi4py") is None:
                raise
            raise _other_launcher(launched, "mpi4py cannot load its MPI") from error
        if self._mpi.COMM_WORLD.size != launched:
            raise _other_launcher(launched, f"the MPI that mpi4py loads sees {self._mpi.COMM_WORLD.size}")
        self._world = self._mpi.COMM_WORLD.Dup()
        self.rank, self.size = self._world.rank, self._world.size
        self._last_words = np.zeros((self.size, 1), np.int64)
        self._others = [rank for rank in range(self.size) if rank != self.rank]
        self._farewells = [
            self._world.Irecv(self._last_words[rank], rank, _FAREWELL) for rank in self._others
        ]
        self._finished, self._left = self._mpi.Request.Testall, False

    def exchanger(self, send: Mapping[int, Vector], receive: Mapping[int, Vector]) -> Callable[[], None]:
        requests = [self._world.Recv_init(buffer, rank, _DATA) for rank, buffer in receive.items()]
        requests += [self._world.Send_init(buffer, rank, _DATA) for rank, buffer in send.items()]
        start, wait = self._mpi.Prequest.Startall, self._wait

        def exchange() -> None:
            start(requests)
            wait(requests)

        weakref.finalize(exchange, lambda: [request.free() for request in requests])
        return exchange

    def reduce(self, values: Vector, maxima: int = 0) -> Vector:
        # Every process adds the same numbers in the same order, so all take the same decisions.
        own, everyone = np.ascontiguousarray(values, float), np.empty((self.size, len(values)))
        self._wait([self._world.Iallgather(own, everyone)])
        sums = len(values) - maxima
        result = everyone.sum(axis=0)
        result[sums:] = everyone[:, sums:].max(axis=0)
        return result

    def announce(self, value: Any) -> list[Any]:
        typed = isinstance(value, np.ndarray) and value.dtype == np.uint8 and value.ndim == 1
        own = len(value) if typed else -1
        sizes = self.reduce(own * (np.arange(self.size) == self.rank)).astype(int)
        if sizes.min() < 0:  # a user's own objects
            return self._world.allgather(value)
        everyone = np.empty(sizes.sum(), np.uint8)
        self._wait([self._world.Iallgatherv(np.ascontiguousarray(value), (everyone, sizes))])
        return np.split(everyone, sizes.cumsum()[:-1])

    def leave(self, complaint: str = "", status: int = 1) -> None:
        """Say farewell and wait for the others. A complaint is printed once, and ends those that go on."""
        if self._left or self._mpi.Is_finalized():
            return
        self._left, words = True, self._last_words[self.rank]
        words[:] = zlib.crc32(complaint.encode())
        requests = self._farewells + [self._world.Isend(words, rank, _FAREWELL) for rank in self._others]
        deadline = time.monotonic() + GRACE_SECONDS if complaint else np.inf
        while not (together := self._finished(requests)) and time.monotonic() < deadline:
            time.sleep(0.002)
        said_before = words[0] in self._last_words[: self.rank]
        if complaint and not said_before:
            alone = (self._last_words != words).any()
            print(f"process {self.rank}: {complaint}" if alone else complaint, file=sys.stderr, flush=True)
        if not together:
            time.sleep(0.2 + GRACE_SECONDS * said_before)  # for the message to get out
            self._world.Abort(status)

    def _wait(self, requests: list[Any]) -> None:
        """Unlike MPI's own wait, this gives the core to others, and notices a process that has left."""
        finished = self._finished
        for _ in range(20):
            if finished(requests):
                return
        began, abandoned = time.monotonic(), np.inf
        while not finished(requests):
            if time.monotonic() - began < SPIN_SECONDS:
                _yield_core()
                continue
            time.sleep(2e-4)
            for rank, farewell in zip(self._others, self._farewells, strict=True):
                if farewell.Test():
                    abandoned = min(abandoned, time.monotonic() + 2 * GRACE_SECONDS)
                    if time.monotonic() > abandoned:
                        raise IpluxError(f"process {rank} ended while the others still needed it")


def _mpich_would_abort() -> bool:
    """Its wheel ends the process, before Python can say why, under a launcher that speaks only PMIx."""
    foreign = os.environ.keys() & {"OMPI_COMM_WORLD_SIZE", "PMIX_RANK"}
    chosen = os.environ.keys() & {"PMI_SIZE", "MPI4PY_LIBMPI"}
    return bool(foreign and not chosen and list(importlib.metadata.distributions(name="mpich")))


def _other_launcher(launched: int, fault: str) -> MissingExtraError:
    return MissingExtraError(
        f"the launcher started {launched} processes, but {fault}. "
        f"To use this launcher's own MPI, run: {sys.executable} -m pip uninstall mpich, and keep mpi4py; "
        "under srun, add --mpi=pmix or --mpi=pmi2. Or start IPLUX with --processes, or with the mpiexec "
        'of "iplux[mpi]". For independent runs, set PMI_SIZE=1.'
    )


@cache
def world(launched: int) -> MPITransport:
    transport = MPITransport(launched)
    atexit.register(transport.leave)
    sys.excepthook = lambda *error: transport.leave("".join(traceback.format_exception(*error)).rstrip())
    return transport
