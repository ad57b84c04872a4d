"""When a solve must stop."""

from dataclasses import dataclass
from numbers import Integral, Real

from iplux_core.comms.comms import Comms
from iplux_core.errors import InputError
from iplux_core.numerics.compiled import clock


@dataclass(frozen=True)
class Limits:
    tol: float = 1e-6
    max_iter: int | None = None
    time_limit: float | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, float | Real) and 0 < self.tol < 1):
            raise InputError(f"the tolerance must lie between 0 and 1, not {self.tol!r}")
        if self.max_iter is not None and not (isinstance(self.max_iter, Integral) and self.max_iter > 0):
            raise InputError(f"the iteration limit must be a whole number from 1, not {self.max_iter!r}")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit > 0):
            raise InputError(f"the time limit must be a positive number of seconds, not {self.time_limit!r}")

    def overdue(self, comms: Comms, began: float) -> bool:
        """The processes' clocks differ, so all go by the latest."""
        return self.time_limit is not None and comms.maximum(clock() - began)[0] > self.time_limit
