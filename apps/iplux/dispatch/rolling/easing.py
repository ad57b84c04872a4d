"""An AC plan in which some periods cannot keep their limits. Those exceed them, and the others stay right."""

from dataclasses import replace

import numpy as np

import iplux_core as core
from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.ac_conflict import exceeded
from iplux_core.driver.outer import Strategy
from iplux_core.errors import listing

EASED = "locally_infeasible: the limits cannot all hold in this period."
NO_POWER_FLOW = "None was found beyond the limits either. Check that a power flow of this period converges."
AT_FAULT = 1e-3
"""A period is at fault if it misses its balance by this share of the worst one's miss."""


def easing(model: ACFormulation, solver: core.Solver, tol: float) -> Strategy:
    solution = yield from model.strategy(solver, tol)
    eased = np.zeros(model.periods, bool)
    try:
        while solution.status == "locally_infeasible" and not eased.all():
            missed = (abs(solution[model.slack]) * solver._shard.own(model.slack)).reshape(model.periods, -1)
            missed = solver._comms.sum(missed.sum(axis=1))
            at_fault = ~eased & (missed >= AT_FAULT * missed.max())
            eased |= at_fault if at_fault.any() else True
            model.ease(solver, eased)
            solver.reset()
            solution = yield from model.strategy(solver, tol)
    finally:
        if eased.any():
            model.ease(solver, np.zeros(model.periods, bool))
    if eased[0] and solution.status == "optimal" and len(limits := exceeded(model, solution)):
        message = f"{EASED} At best, {listing(limits.description, 3)}."
        return replace(solution, status=core.Status.LOCALLY_INFEASIBLE, message=message)
    return solution
