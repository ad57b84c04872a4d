"""Watch a solve as it goes."""

from collections.abc import Callable
from typing import Generic, TypeVar

import iplux_core as core
from iplux_core.driver.solver import Watch

Seen = TypeVar("Seen")


class Recorder(Generic[Seen]):
    """A `watch` that keeps what `read` finds in a point, by iteration. It thins out as a run grows long."""

    def __init__(self, read: Callable[[core.Point], Seen]) -> None:
        self._read, self._due = read, 0.0
        self.seen: dict[int, Seen] = {}

    def __call__(self, progress: core.Progress) -> None:
        if (iteration := progress.residuals.iteration) >= self._due:
            self.seen[iteration], self._due = self._read(progress.point()), 1.02 * iteration


def in_turn(*watches: Watch | None) -> Watch:
    def watch(progress: core.Progress) -> None:
        for each in filter(None, watches):
            each(progress)

    return watch
