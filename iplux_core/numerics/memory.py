"""Refuse a problem that will not fit in memory, before minutes are spent on stating it."""

import contextlib
import math
import os
from pathlib import Path

from iplux_core.errors import InputError

BYTES_PER_LINE, BYTES_PER_ENTRY = 500, 200
"""For each variable or row, and each entry of the matrix. Measured at the peak of set-ups and solves."""


def require_memory(lines: float, entries: float, subject: str, way_out: str) -> None:
    needed = BYTES_PER_LINE * lines + BYTES_PER_ENTRY * entries
    if needed > 1e8 and needed > (left := _available()):
        raise InputError(
            f"{subject} needs about {needed / 1e9:,.1f} GB of memory, "
            f"and {left / 1e9:,.1f} GB are available. {way_out}"
        )


def _available() -> float:
    """The least of the machine's memory, a container's limit and what a `ulimit` leaves."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(max(cap - int(used) * resource.getpagesize(), 0))
    return min(limits)
