"""Why no AC dispatch was found: a second solve exceeds the limits by as little as it can."""

from dataclasses import replace

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.ac.formulation import SOFT_VOLTAGE, ACFormulation
from iplux.dispatch.conflict import MOST_ITERATIONS, Conflict, shortage
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.names import title
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop
from iplux_core.errors import listing

SHEDDING = 30.0
"""Shedding a MW counts as exceeding a limit by this many, so that load is shed only for want of generation.
"""
NOTICEABLE = 1e-4
UNEXPLAINED = (
    "A search that may exceed the limits did not settle either, so none of them can be named. "
    "Check that a power flow of this grid converges, or use the DC model."
)
FEASIBLE = (
    "A search without costs came very close to all limits, so they leave little or no room. "
    "Widen the voltage limits or the ratings slightly."
)


def find_ac_conflict(model: Formulation, solution: core.Solution, time_limit: float | None) -> Conflict:
    """Figures are given only from a point that meets the AC equations, and advice only if it was tried."""
    loop = OuterLoop(Limits(1e-5, MOST_ITERATIONS, time_limit))
    elastic, least = _with_shedding(model, loop, soft=True)
    status = (
        "infeasible:" if solution.status == "infeasible" else "locally_infeasible: no AC dispatch was found."
    )
    limits = exceeded(elastic, least)
    if least.status != "optimal":
        caps = listing(f"the {name}" for name in model.caps)
        proved = caps and least.certificate is not None
        reason = f"No dispatch can keep {caps}. Relax these limits." if proved else UNEXPLAINED
        return Conflict(f"{status} {reason}", limits[:0], least.iterations)
    assert elastic.shed is not None
    causes, shed = list(limits.description), least[elastic.shed]
    if abs(shed).max() > NOTICEABLE * model.typical:
        causes.insert(0, shortage(model.grid, shed))
    if not causes:
        return Conflict(f"{status} {FEASIBLE}", limits, least.iterations)
    ways_out = ["relax these limits" if len(limits) else "widen the generators' limits"]
    if model.settings.shed_cost is None and (
        limits.empty or (not loop.spent and _with_shedding(model, loop, soft=False)[1].status == "optimal")
    ):
        ways_out.append("price unserved load and surplus with --shed-cost")
    message = f"{status} At best, {listing(causes)}. {', or '.join(ways_out).capitalize()}."
    return Conflict(message, limits, loop.iterations)


def _with_shedding(model: Formulation, loop: OuterLoop, *, soft: bool) -> tuple[ACFormulation, core.Solution]:
    """With `soft` limits and no other costs, or as the user would state it."""
    assert isinstance(model, ACFormulation)
    settings = replace(model.settings, shed_cost=SHEDDING * (1 if soft else model.price))
    shedding = ACFormulation(model.grid, model.partition, settings, priced=not soft)
    shedding.add_balance()
    return shedding, loop.run(shedding.strategy(core.Solver(shedding.problem), loop.limits.tol))


def exceeded(model: ACFormulation, point: core.Point) -> pd.DataFrame:
    """The limits that the first period exceeds, the worst first."""
    grid, eq, z, found = model.grid, model.equations, point[model.network], []
    kept = z.clip(*model.bounds)

    def note(
        part: str, label: object, name: str, value: float, limit: float, unit: str, weight: float
    ) -> None:
        text = (
            f"{name} is {value:.5g}{unit}, {'above' if value > limit else 'below'} its limit of {limit:.5g}"
        )
        found.append((part, label, limit, value - limit, text, weight))

    def beyond(places: np.ndarray, size: float) -> list[tuple[int, float, float, float]]:
        weight = abs(z - kept)[places] / size
        return [
            (k, z[places[k]], kept[places[k]], weight[k])
            for k in np.flatnonzero(weight > NOTICEABLE).tolist()
        ]

    def first(places: np.ndarray) -> np.ndarray:
        return places[: len(places) // model.periods]

    for k, v, limit, weight in beyond(first(eq.at.v), SOFT_VOLTAGE):
        note(
            "bus",
            grid.buses.label[k],
            f"the voltage at bus {grid.buses.label[k]}",
            v**0.5,
            limit**0.5,
            " per unit",
            weight,
        )
    branches, base = grid.branches, grid.base_mva
    ends = first(eq.at.loading).reshape(2, -1)
    worse_end = ends[z[ends].argmax(axis=0), np.arange(len(eq.rated))]
    for places, which, size, what, factor, unit in (
        (worse_end, eq.rated, model.typical / base, "loading of", base, " MVA"),
        (first(eq.at.spread), eq.limited, SOFT_VOLTAGE, "angle across", 180 / np.pi, "°"),
    ):
        for k, value, limit, weight in beyond(places, size):
            name = f"the {what} {title(branches, which[k])}"
            note(
                branches.element[which[k]],
                branches.label[which[k]],
                name,
                factor * value,
                factor * limit,
                unit,
                weight,
            )
    units, q = grid.generators, first(point[model.reactive])
    allowed = q.clip(*model.reactive_limits)
    for k in np.flatnonzero(abs(q - allowed) > NOTICEABLE * model.typical).tolist():
        g = k if k < len(units) else model.links[k - len(units)]
        weight = abs(q[k] - allowed[k]) / model.typical
        note(
            units.element[g],
            units.label[g],
            f"the reactive power of {title(units, g)}",
            q[k],
            allowed[k],
            " Mvar",
            weight,
        )
    table = pd.DataFrame(found, columns=["element", "label", "limit", "excess", "description", "weight"])
    return table.sort_values("weight", ascending=False).drop(columns="weight").set_index(["element", "label"])
