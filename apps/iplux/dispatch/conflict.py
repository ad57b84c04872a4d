"""Why a grid has no dispatch, in the user's labels.

A second solve finds the least load to shed, or surplus to spill, that would make it feasible. The
limits with a shadow price there are the ones at fault: each MW more of one serves that much more.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Grid, Numbers
from iplux.dispatch.names import title
from iplux.dispatch.operation import OperatingPoint, operating_point
from iplux_core.driver.messages import heaviest, heavy
from iplux_core.errors import listing

MOST_NAMED = 5
MOST_ITERATIONS = 20_000
LEAST_RELIEF = 1e-3


@dataclass(frozen=True)
class Conflict:
    message: str
    limits: pd.DataFrame
    iterations: int


def find_conflict(model: Formulation, solution: core.Solution, time_limit: float | None) -> Conflict:
    assert solution.certificate is not None
    elastic = Formulation(model.grid, model.partition, replace(model.settings, shed_cost=1.0), priced=False)
    elastic.add_balance()
    least = core.solve(elastic.problem, max_iter=MOST_ITERATIONS, time_limit=time_limit)
    if least.status == "optimal":
        point = operating_point(elastic, least)
        limits = _limits(elastic, point)
        cause = f"{shortage(model.grid, point.shed)} because of {listing(list(limits.description))}"
        way_out = "Relax one of these limits, or price unserved load and surplus with --shed-cost."
        if limits.empty:
            cause = f"{shortage(model.grid, point.shed)}, as no generator can reach it"
            way_out = "Add a generator there, or price unserved load and surplus with --shed-cost."
    else:
        proof = least.certificate or solution.certificate
        source = elastic if least.certificate else model
        limits = _limits(source, operating_point(source, proof, certificate=True), relative=True)
        cause = f"no dispatch can meet {listing(list(limits.description)) or 'the flow laws'} together"
        way_out = "Relax one of these limits."
    return Conflict(f"infeasible: {cause}. {way_out}", limits, least.iterations)


def describe_unbounded(model: Formulation, direction: core.Point) -> str:
    moves = direction[model.power]
    names = [
        f"{title(model.grid.generators, g)} {'rises' if moves[g] > 0 else 'falls'}" for g in heaviest(moves)
    ]
    return f"unbounded: the cost falls without end as {listing(names)}. Give these generators finite limits."


def _limits(model: Formulation, point: OperatingPoint, *, relative: bool = False) -> pd.DataFrame:
    """Caps, then branches, then generators; within each, those whose limit would relieve the most first."""
    grid, units, branches = model.grid, model.grid.generators, model.grid.branches
    branch_price = np.nan_to_num(point.branch_shadow_price)
    least = LEAST_RELIEF * (
        abs(np.append(branch_price, point.generator_shadow_price)).max(initial=0) if relative else 1
    )
    rows: list[tuple[str, Hashable, float, Any]] = []
    for name, (cap, _) in model.caps.items():
        if point.cap_shadow_price[name] * (abs(cap.limit) or 1) > least * model.typical * 1e-2:
            rows.append((cap.kind, cap.zone, cap.limit, f"the {name} ({cap.limit:g})"))
    for b in heavy(branch_price, least):
        limit = model.flow_limits[int(branch_price[b] > 0), b]
        kind = "angle limit, " if abs(limit) < branches.rating[b] else "limit "
        ends = f"bus {grid.buses.label[branches.start[b]]} to {grid.buses.label[branches.end[b]]}"
        text = f"{title(branches, b)} ({ends}, {kind}{mw(abs(limit))})"
        rows.append((branches.element[b], branches.label[b], limit, text))
    for g in heavy(point.generator_shadow_price * units.in_service, least):
        side, limit = (
            ("max", model.upper[g]) if point.generator_shadow_price[g] > 0 else ("min", model.lower[g])
        )
        rows.append((units.element[g], units.label[g], limit, f"{title(units, g)} ({side} {mw(limit)})"))
    if relative and model.settings.model == "dc":
        rows += [
            (branches.element[b], branches.label[b], np.nan, f"the angle limits of {title(branches, b)}")
            for b in model.angle_limited
        ]
    return pd.DataFrame(rows, columns=["element", "label", "limit", "description"]).set_index(
        ["element", "label"]
    )


def shortage(grid: Grid, shed: Numbers) -> str:
    parts = []
    for amounts, words in ((shed, "of load cannot be served"), (-shed, "of generation has nowhere to go")):
        buses = np.flatnonzero(amounts > 1e-4 * abs(shed).max())
        if len(buses):
            where = (
                f" at bus {listing([str(grid.buses.label[b]) for b in buses])}"
                if len(buses) <= MOST_NAMED
                else ""
            )
            parts.append(f"{mw(amounts[buses].sum())} {words}{where}")
    return " and ".join(parts) or "the load just fails to be served"


def mw(power: float) -> str:
    return f"{np.format_float_positional(power + 0.0, 5, fractional=False, trim='0')} MW"
