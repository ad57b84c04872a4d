"""Why a grid cannot be made secure: a second solve finds the least overloads."""

from dataclasses import replace
from functools import partial

import numpy as np

import iplux_core as core
from iplux.dispatch.conflict import MOST_ITERATIONS, Conflict, mw
from iplux.dispatch.models import formulate
from iplux.dispatch.security.securing import Security
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop
from iplux_core.errors import listing


def find_overloads(hard: Security, time_limit: float | None) -> Conflict:
    model, shedding = hard.model, None if hard.model.shed is None else 0.0
    elastic = formulate(
        model.grid, model.partition, replace(model.settings, shed_cost=shedding), priced=False
    )
    soft = Security(elastic, replace(hard.criterion, overload_cost=1.0), hard.factors)
    soft.restore(hard.pairs)
    limits, set_up = Limits(1e-5, MOST_ITERATIONS, time_limit), partial(core.Solver, elastic.problem)
    least = OuterLoop(limits).run(soft.strategy(set_up(), limits.tol, set_up))
    pairs = soft.binding(least).drop(columns="shadow_price")
    pairs = pairs[pairs.overload_mw > 0] if pairs.overload_mw.any() else pairs
    causes = [
        f"the outage of {outage} overloads {branch} by {mw(np.round(excess, 6))}"
        for (outage, branch), excess in pairs.overload_mw.items()
    ]
    best = "At best" if least.status == "optimal" else "In the best that was found"
    message = (
        f"infeasible: no dispatch is secure. {best}, {listing(causes, 3)}. "
        "Raise --emergency-rating, leave these outages out, or price overloads with --overload-cost."
    )
    return Conflict(message, pairs.assign(description=causes), least.iterations)
