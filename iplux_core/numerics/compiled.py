"""How kernels are compiled: on first use, kept on disk, and with a notice. Also a sort that several use."""

import contextlib
import logging
import os
import re
import time
import zlib
from collections.abc import Callable
from functools import cache, partial
from operator import is_
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

from iplux_core.arrays import Index

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_LAUNCHER_RANKS = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "SLURM_PROCID")
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True, "_nrt": True}


class _Compiling:
    """Times and announces the compiling of our own kernels. numba's listeners would see everyone's."""

    seconds, depth = 0.0, 0
    notice = "Compiling IPLUX's kernels. Each is compiled once per install."

    @classmethod
    def timed(cls, load_or_compile: Callable[..., Any], *arguments: Any) -> Any:
        with global_compiler_lock:
            cls.depth, began = cls.depth + 1, time.perf_counter()
            try:
                return load_or_compile(*arguments)
            finally:
                cls.depth -= 1
                cls.seconds += 0 if cls.depth else time.perf_counter() - began

    @classmethod
    def announced(cls, compile: Callable[..., Any], *arguments: Any) -> Any:
        if cls.notice and all(os.environ.get(rank, "0") == "0" for rank in _LAUNCHER_RANKS):
            logging.getLogger("iplux").warning(cls.notice)
        cls.notice = ""
        return compile(*arguments)


def clock() -> float:
    """Seconds, less those spent in compiling or loading kernels, which would use up a first solve's time."""
    return time.perf_counter() - _Compiling.seconds


class _Cache(caching.FunctionCache):
    """numba's own notices a change only in the kernel's file, and fails on a damaged one."""

    def _index_key(self, *arguments: Any) -> Any:
        return *super()._index_key(*arguments), _digest_of_sources()

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return super().load_overload(*arguments)
        except Exception:  # unpickling can raise anything
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(*arguments)


@cache
def _digest_of_sources() -> int:
    sources = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    return zlib.crc32(
        b"".join(text for text in sources if re.search(rb"compiled import|Every constant", text))
    )


def kernel(function: Kernel, **options: Any) -> Kernel:
    """Compile `function`. It is cached beside the source, or else in the user's cache folder."""
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        return function
    compiled = numba.njit(**_OPTIONS | options)(function)
    compiled.compile = partial(_Compiling.timed, compiled.compile)
    compiled._compiler.compile = partial(_Compiling.announced, compiled._compiler.compile)
    try:
        compiled._cache = _Cache(function)
    except RuntimeError:  # neither place can be written
        _Compiling.notice = "Compiling IPLUX's kernels. To keep them, set a writable NUMBA_CACHE_DIR."
    return cast(Kernel, compiled)


def lean_kernel(function: Kernel) -> Kernel:
    """A kernel that creates no arrays, and so can skip reference counts, which are slow in inner loops."""
    return kernel(function, _nrt=False)


def inlined(function: Kernel) -> Kernel:
    """A lean kernel for one entry, which becomes part of the loop that calls it."""
    return kernel(function, _nrt=False, forceinline=True)


class Repeated:
    """Calls a kernel again and again. numba checks the types whenever a record has been replaced.

    For many records, that check takes longer than a small problem's whole step.
    """

    _records: tuple = ()
    _entry: Any = None

    def __call__(self, kernel: Any, records: tuple, *numbers: float) -> Any:
        if self._entry is not None and all(map(is_, records, self._records)):
            return self._entry(*records, *numbers)
        result, forms = kernel(*records, *numbers), list(getattr(kernel, "overloads", {}).values())
        self._records, self._entry = records, forms[0].entry_point if len(forms) == 1 else None
        return result

    def __reduce__(self) -> tuple:
        return Repeated, ()


@kernel
def counting_sort(key: Index, keys: int) -> tuple[Index, Index]:
    """The stable order of whole numbers below `keys`, and where each starts in that order."""
    start = np.zeros(keys + 2, np.intp)
    for k in key:
        start[k + 2] += 1
    for k in range(keys):
        start[k + 2] += start[k + 1]
    order = np.empty(len(key), np.intp)
    for e in range(len(key)):
        order[start[key[e] + 1]] = e
        start[key[e] + 1] += 1
    return order, start[:-1]
