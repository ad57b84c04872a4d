"""An AC plan in which some periods cannot keep their limits. Those exceed them, and the others stay right."""

from dataclasses import replace

import numpy as np

import iplux_core as core
from iplux.dispatch.forms.ac.reading import exceeded
from iplux.dispatch.forms.ac.statement import Statement
from iplux.dispatch.forms.point import BeyondLimits
from iplux_core.driver.outer import Strategy
from iplux_core.errors import listing

NO_POWER_FLOW = "None was found beyond the limits either. Check that a power flow of this period converges."
AT_FAULT = 1e-3
"""A period is at fault if it misses its balance by this share of the worst one's miss."""


def easing(self: Statement, solver: core.Solver, tol: float) -> Strategy:
    solution = yield from self.strategy(solver, tol)
    eased = np.zeros(self.periods, bool)
    try:
        while solution.status == "locally_infeasible" and not eased.all():
            missed = (abs(solution[self.slack]) * solver._shard.own(self.slack)).reshape(self.periods, -1)
            missed = solver._comms.sum(missed.sum(axis=1))
            at_fault = ~eased & (missed >= AT_FAULT * missed.max())
            eased |= at_fault if at_fault.any() else True
            self.ease(solver, eased)
            solver.reset()
            solution = yield from self.strategy(solver, tol)
    finally:
        if eased.any():
            self.ease(solver, np.zeros(self.periods, bool))
    if solution.status == "locally_infeasible":
        return replace(solution, message=f"{solution.message} {NO_POWER_FLOW}")
    if (
        eased[0]
        and solution.status == "optimal"
        and solver._comms.anywhere(len(limits := exceeded(self, solution)))
    ):
        causes = listing(limits.description, 3) or "another area exceeds its own"
        message = f"locally_infeasible: the limits cannot all hold in this period. At best, {causes}."
        return BeyondLimits(**vars(replace(solution, status=core.Status.LOCALLY_INFEASIBLE, message=message)))
    return solution
