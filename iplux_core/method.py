"""What a method supplies to the one driver loop in `Solver`."""

from typing import NamedTuple, Protocol

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.problems.solution import Residuals, Status

CHECK_EVERY = 10


class Labels(NamedTuple):
    """What each number of a method's state stands for, so that it can be shifted in time and stored.

    `row` and `column` are the row of the layout and the column of the shard that it belongs to, or -1.
    `tag` tells apart the numbers that share those; a negative tag marks one that a shift leaves alone.
    """

    tag: Index
    row: Index
    column: Index

    @staticmethod
    def of(size: int, tag: Index | int, row: Index | int = -1, column: Index | int = -1) -> "Labels":
        return Labels(*(np.zeros(size, np.intp) + part for part in (tag, row, column)))

    @staticmethod
    def join(parts: "list[Labels]") -> "Labels":
        return Labels(*map(np.concatenate, zip(*parts, strict=True)))


class Iterate(NamedTuple):
    """A shard's variables, and a multiplier for each slot of the layout."""

    x: Vector
    by_slot: Vector


class Method(Protocol):
    default_max_iter: int = 20_000
    state: Vector
    suspicion: Status | None = None
    """The verdict towards which the iterates drift, while there is no proof of it."""

    def labels(self) -> Labels: ...

    def reset(self) -> None:
        """Forget the warm start."""

    def adopt(self, state: Vector, multipliers: Vector) -> None:
        """Take over a state that is NaN where nothing is known. `multipliers` has a guess for each row."""
        self.state = np.nan_to_num(state)

    def shift(self, state: Vector) -> None:
        """Take a state in which only the iterate has changed, without any message."""
        self.state = state

    def warm_start(self) -> Iterate | None:
        """The iterate that the state stands for, if the method can tell and the state is not cold."""
        return None

    def reload(self) -> bool:
        """Take the shard's new matrix entries, or say that this needs a new set-up."""
        return False

    def stand_by(self) -> None:
        """Have an iterate within the bounds at hand, since a network may end a solve at its first message."""

    def start(self, *, new_costs: bool, max_iter: int) -> None:
        """Begin a solve from the present state, with the shard's present data."""

    def advance(self, count: int, tol: float) -> tuple[Residuals, Status | None]:
        """Run `count` more iterations, or a few more within `max_iter`, and check. A status ends it."""

    def iterate(self) -> Iterate: ...

    @property
    def iterations(self) -> int:
        """At least so many have run in this solve, which a network has ended between two checks."""
        return 0

    def average(self) -> Iterate | None:
        return None

    def certificate(self) -> Iterate | None:
        return None
