"""When to restart, and whether to anchor. Every decision rests on counts and residuals, never on the clock.

Over-relaxed steps are nearly twice as fast where the iteration contracts, as under strongly convex costs.
Where it mostly turns in circles, as on linear programs, anchored steps are far faster.
"""

import math

from iplux_core.tuned.constants import (
    CONTRACTION,
    CURVED_PATIENCE,
    EARLIEST_STALL,
    LONGEST_RUN,
    NECESSARY,
    NOISY,
    PATIENCE,
    SUFFICIENT,
)


class Restarts:
    def __init__(self, *, curved: bool = False) -> None:
        self._patience = CURVED_PATIENCE if curved else PATIENCE
        self.iteration = self.k = self.count = 0
        self._next_try: float = 0
        self.anchored = self.restart_due = self.stalled = False
        self._first = self._last = math.inf

    def note(self, count: int, movement: float) -> None:
        """Take note of `count` more steps, which ended with |T(s) - s| = `movement`."""
        self.iteration, self.k = self.iteration + count, self.k + count
        if self.k == 1:
            self._first = self._last = movement
            return
        overdue = self.k > LONGEST_RUN * self.iteration
        self.restart_due = overdue or movement < SUFFICIENT * self._first
        if self.anchored:
            self.restart_due |= self._last < movement < NECESSARY * self._first
            if movement > NOISY * self._first:
                self.restart_due, self._next_try = True, 0
        elif movement > CONTRACTION * self._last:
            self.restart_due, self._next_try = True, self._patience * self.iteration
        self.stalled = overdue and self.iteration >= EARLIEST_STALL and not movement < self._first / 2
        self._last = movement

    def restart(self) -> None:
        self.k, self.anchored = 0, self.iteration < self._next_try
        self.restart_due = self.stalled = False
        self.count += 1
