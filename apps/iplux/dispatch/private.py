"""DC dispatch of areas that keep their data: each process reads one area, and they meet only on tie lines."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.area import Area, Homes, with_border
from iplux.dispatch.grid import Grid
from iplux.dispatch.options import Options
from iplux.dispatch.readers import Case, read
from iplux.dispatch.readers.assembly import labels, make_branches, make_buses
from iplux.dispatch.results.result import Result
from iplux.dispatch.solving import dispatch
from iplux.dispatch.split import whole
from iplux.dispatch.typical import Typical, angle_unit
from iplux.tables import opened
from iplux_core.comms.comms import report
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
    options = Options(areas=1, **{name: v for name, v in locals().items() if name not in ("area", "ties")})
    return dispatch(tied(whole(read(case), options), str(area), ties, core.default_transport()), options)


def tied(alone: Area, name: str, ties: Any, transport: core.Transport) -> Area:
    """An area that was read by itself, as a split would have made it. All tell each other of their ties.

    A bus's number tells its agent, as the remainder by their count. Ties have the odd numbers of branches.
    """
    inside, me, count = alone.grid, transport.rank, transport.size
    lines, bus = _read_ties(ties, inside)
    ends = {tie: (int(bus[k]) * count + me, 2 * k + 1) for k, tie in enumerate(lines)}
    told: list = report(transport, (name, {tie: tuple(line) for tie, line in lines.items()}, ends))
    areas = [(other, {tie: Tie(*line) for tie, line in theirs.items()}) for other, theirs, _ in told]
    agents = _agree(areas)
    far_ends = [told[agents[line.neighbour]][2][tie] for tie, line in lines.items()]
    far_bus, far_number = np.array(far_ends, np.intp).reshape(-1, 2).T
    far, place = np.unique(far_bus, return_inverse=True)
    x, limit = np.array([line[1:] for line in lines.values()]).reshape(-1, 2).T
    starts, place, x = me < far_bus % count, len(inside.buses) + place, x * inside.base_mva / TIE_BASE_MVA
    start, end = np.where(starts, [bus, place], [place, bus])
    border = make_branches("tie", labels(list(lines)), 0 * x, x, start=start, end=end)
    grid = with_border(inside, make_buses(labels(far)), replace(border, rating=limit))

    buses = np.append(alone.homes.buses[1] * count + me, far)
    units, inner = (homes * 2 + np.array([[me], [0]]) for homes in alone.homes[1:])
    held = [buses[start] % count, np.where(starts, 2 * np.arange(len(x)) + 1, far_number)]
    homes = Homes(np.array([buses % count, buses]), units, np.hstack([inner, held]))
    drops = np.array([line.reactance / TIE_BASE_MVA for _, each in areas for line in each.values()])
    typical = Typical.of(grid, alone.branch_model)
    typical = typical._replace(angle_unit=angle_unit(drops)) if len(drops) else typical
    names, reference = labels(np.arange(1, count + 1)), alone.reference * count + me
    return replace(alone, grid=grid, homes=homes, me=me, names=names, typical=typical, reference=reference)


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
