"""DC dispatch of areas that keep their data: each process reads one area, and they meet only on tie lines."""

import os
import time
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

import iplux_core as core
from iplux.dispatch.areas import Partition
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Grid
from iplux.dispatch.readers import Case, read
from iplux.dispatch.result import Result
from iplux.dispatch.settings import Settings
from iplux.tables import opened
from iplux_core.driver.solver import MethodChoice, Watch
from iplux_core.errors import InputError

TIE_BASE_MVA = 100.0


class Tie(NamedTuple):
    neighbour: str
    reactance: float
    limit: float


def solve_area(
    area: str,
    case: Case,
    ties: pd.DataFrame | str | os.PathLike[str],
    *,
    branch_model: str = "matpower",
    shed_cost: float | None = None,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    method: MethodChoice = "tuned",
    watch: Watch | None = None,
) -> Result:
    """Dispatch this process's area together with those of the other processes.

    `ties` is a table with a row for each line to another area: its `name`, the `bus` here, the
    `neighbour`, its `reactance` in per unit on 100 MVA, and its `limit` in MW. Both ends must list it alike.
    The result's tables hold this area alone, while its `cost` is the sum over all areas.
    """
    settings, grid = Settings(branch_model=branch_model, shed_cost=shed_cost), read(case)
    lines, bus = _read_ties(ties, grid)
    began, transport = time.perf_counter(), core.default_transport()
    agents = _agree(transport.announce((str(area), lines)))
    problem, me = core.Problem(private=True), transport.rank
    model = Formulation(
        grid,
        Partition(np.full(len(grid.buses), me), np.arange(1, me + 2).astype(object)),
        settings,
        problem=problem,
    )
    limit = np.array([tie.limit for tie in lines.values()])
    export = model.add_variables("export", bus, model.typical, h=core.Box(-limit, limit))
    model.add_balance({export: model.matrix((len(grid.buses), len(bus)), (bus, np.arange(len(bus)), -1.0))})
    for k, (name, tie) in enumerate(lines.items()):
        # The two exports cancel, and so do the angles at the line's middle, seen from either end.
        side, drop = np.sign(agents[tie.neighbour] - me), tie.reactance / TIE_BASE_MVA
        terms = {
            export: sp.coo_array(([1.0, -side * drop / 2], ([0, 1], [k, k])), shape=(2, len(bus))),
            model.angle: sp.coo_array(
                ([side * model.angle_unit], ([1], [bus[k]])), shape=(2, len(grid.buses))
            ),
        }
        unit = model.typical * np.array([1, max(abs(drop), 1e-6)])
        problem.add_equality(f"tie {name}", terms, owner=min(me, agents[tie.neighbour]), unit=unit)
    solution = core.solve(problem, method, tol=tol, max_iter=max_iter, time_limit=time_limit, watch=watch)
    return Result(
        model,
        solution,
        solution.message,
        time.perf_counter() - began,
        exports=dict(zip(lines, solution[export], strict=True)),
    )


def _read_ties(
    source: pd.DataFrame | str | os.PathLike[str], grid: Grid
) -> tuple[dict[str, Tie], np.ndarray]:
    position = {str(label): k for k, label in enumerate(grid.buses.label)}
    position |= {str(label): k for label, k in grid.buses.aliases.items()}
    with opened(source, "the ties") as table:
        names, buses = table.text("name"), table.text("bus")
        limits = table.numbers("limit", blank=np.inf, infinite=True)
        for row, (name, bus) in enumerate(zip(names, buses, strict=True)):
            if name in names[:row]:
                raise InputError(f"{table.place(row, 'name')}: '{name}' is used twice.")
            if bus not in position:
                raise InputError(f"{table.place(row, 'bus')}: {grid.name} has no bus '{bus}'.")
            if limits[row] < 0:
                raise InputError(f"{table.place(row, 'limit')}: a limit must not be negative.")
        ties = map(Tie, table.text("neighbour"), table.numbers("reactance").tolist(), limits.tolist())
        return dict(zip(names, ties, strict=True)), np.array([position[bus] for bus in buses], np.intp)


def _agree(areas: list[tuple[str, dict[str, Tie]]]) -> dict[str, int]:
    """Each area's agent, once both ends of every tie are found to describe the same line."""
    agents = {name: rank for rank, (name, _) in enumerate(areas)}
    if len(agents) < len(areas):
        raise InputError(
            f"each process needs an area of its own name, not {', '.join(name for name, _ in areas)}."
        )
    for area, ties in areas:
        for name, tie in ties.items():
            if tie.neighbour not in agents or tie.neighbour == area:
                raise InputError(
                    f"tie '{name}' of area {area} leads to '{tie.neighbour}', which is no other running area."
                )
            other = areas[agents[tie.neighbour]][1].get(name)
            if other != tie._replace(neighbour=area):
                theirs = f"has {other}" if other else "does not list it"
                raise InputError(
                    f"tie '{name}' does not fit: area {area} has {tie}, but area {tie.neighbour} {theirs}."
                )
    return agents
