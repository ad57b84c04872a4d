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
from iplux_core.driver.tally import Tally
from iplux_core.errors import listing

SHEDDING = 30.0
"""Shedding a MW counts as exceeding a limit by this many, so that load is shed only for want of generation.
"""
NOTICEABLE = 1e-4


def find_ac_conflict(model: Formulation, solution: core.Solution, time_limit: float | None) -> Conflict:
    elastic = ACFormulation(
        model.grid, model.partition, replace(model.settings, shed_cost=SHEDDING), priced=False
    )
    elastic.add_balance()
    tally = Tally(Limits(1e-5, MOST_ITERATIONS, time_limit))
    least = elastic.solve(core.Solver(elastic.problem), tally)
    limits, causes = _exceeded(elastic, least), []
    if least.certificate is not None:
        limits, causes = (
            limits[:0],
            [f"no dispatch can keep {listing(f'the {name}' for name in model.caps) or 'the limits'}"],
        )
    elif elastic.shed is not None and abs(least[elastic.shed]).max() > NOTICEABLE * model.typical:
        causes.append(shortage(model.grid, least[elastic.shed]))
    causes += list(limits.description)
    found = f"At best, {listing(causes)}. " if causes else ""
    way_out = "Relax these limits, or price unserved load and surplus with --shed-cost."
    status = (
        "locally_infeasible: no AC dispatch was found." if solution.status != "infeasible" else "infeasible:"
    )
    return Conflict(f"{status} {found}{way_out}", limits, least.iterations)


def _exceeded(model: ACFormulation, point: core.Point) -> pd.DataFrame:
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

    for k, v, limit, weight in beyond(eq.at.v, SOFT_VOLTAGE):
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
    worse_end = eq.at.loading.reshape(2, -1)[
        z[eq.at.loading].reshape(2, -1).argmax(axis=0), np.arange(len(eq.rated))
    ]
    for places, which, size, what, factor, unit in (
        (worse_end, eq.rated, model.typical / base, "loading of", base, " MVA"),
        (eq.at.spread, eq.limited, SOFT_VOLTAGE, "angle across", 180 / np.pi, "°"),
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
    units, q = grid.generators, point[model.reactive]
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
