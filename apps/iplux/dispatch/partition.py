"""Which agent holds each bus, and who its neighbours are."""

import os
import re
import warnings
from collections.abc import Hashable, Mapping, Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Grid, Labels, Positions
from iplux.dispatch.names import bus_positions, plain
from iplux.dispatch.readers.assembly import labels
from iplux.tables import read_table
from iplux.tables.frames import with_levels
from iplux.tables.numerals import is_number
from iplux.tables.table import key, one_spelling
from iplux_core import InputError
from iplux_core.comms.transport import default_transport
from iplux_core.errors import listing, naming
from iplux_core.numerics.graph import connected, partition, simple_edges

if TYPE_CHECKING:
    import networkx as nx

Areas: TypeAlias = int | str | os.PathLike[str] | Mapping[Any, Any] | pd.Series | pd.DataFrame | None

DEFAULT_AREAS = 3


class Partition(NamedTuple):
    area: Positions
    """The agent of each bus, numbered from 0."""
    names: Labels


def divide(grid: Grid, areas: Areas) -> Partition:
    is_file = isinstance(areas, os.PathLike) or (
        isinstance(areas, str) and (os.path.exists(areas) or "." in areas.strip("0123456789."))
    )
    if isinstance(areas, Mapping | pd.Series | pd.DataFrame) or (is_file and areas not in ("bus", "zone")):
        with naming(str(areas) if is_file else "the areas"):
            return _listed(grid, _pairs(areas, bus_positions(grid.buses)))
    area = assign(grid, areas)
    return Partition(area, np.arange(1, area.max() + 2).astype(object))


def _pairs(source: Any, known: Mapping[str, int]) -> list[tuple[Hashable, Hashable]]:
    """Each bus with its area."""
    if isinstance(source, Mapping | pd.Series):
        listed = all(
            isinstance(value, list | tuple | set | range | np.ndarray | pd.Index)
            for _, value in source.items()
        )
        return (
            [(bus, area) for area, buses in source.items() for bus in buses]
            if listed
            else list(source.items())
        )
    if isinstance(source, pd.DataFrame):
        frame = source.reset_index() if source.shape[1] == 1 else with_levels(source, ("bus", "node"))
        rows = [tuple(map(str, frame.columns)), *frame.itertuples(index=False)]
    else:
        rows = list(zip(*read_table(source, headed=False).columns, strict=True))
        rows = [row for row in rows if sum(map(bool, row)) > 1 or plain(row[0]) in known]
    head = [key(cell) for cell in rows[0]] if rows else []
    bus = next(
        (k for k, cell in enumerate(head) if re.fullmatch(r"(bus|node)(i|id|no|nr|number|name)?", cell)), None
    )
    area = next((k for k, cell in enumerate(head) if cell in ("area", "zone", "agent", "region")), None)
    used = [k for k in range(len(head)) if any(row[k] != "" for row in rows)]
    if bus is not None and area is not None:
        return _paired(rows[1:], bus, area)
    if len(used) != 2:
        raise InputError(
            "it needs two columns, the bus and its area, or a header that names them bus and area."
        )
    bus, area = used[::-1] if area == used[0] or bus == used[1] else used
    headed = isinstance(source, pd.DataFrame) or not (plain(rows[0][bus]) in known or is_number(rows[0][bus]))
    return _paired(rows[headed:], bus, area)


def _paired(rows: Sequence[tuple[Any, ...]], bus: int, area: int) -> list[tuple[Hashable, Hashable]]:
    words = [row[area] for row in rows if isinstance(row[area], str)]
    spelling = dict(zip(words, one_spelling(words), strict=True))
    return [(row[bus], spelling.get(row[area], row[area])) for row in rows]


def _listed(grid: Grid, pairs: list[tuple[Hashable, Hashable]]) -> Partition:
    known, label = bus_positions(grid.buses), grid.buses.label
    names, strangers = np.full(len(label), None), []
    for bus, area in pairs:
        name = int(float(area)) if re.fullmatch(r"\d{1,9}(\.0)?", str(area)) else area  # type: ignore[arg-type]
        if (at := known.get(plain(bus), known.get(plain(bus).removesuffix(".0")))) is None:
            strangers.append(bus)
        elif not (pd.isna(name) or name == ""):
            if names[at] not in (None, name):
                raise InputError(
                    f"bus {bus} is in area {name}, but it or a bus fused with it is also in {names[at]}."
                )
            names[at] = name
    stars = np.isin(grid.branches.element, ["trafo3w", "xward"])
    for start, end in zip(grid.branches.start[stars], grid.branches.end[stars], strict=True):
        for star, other in ((start, end), (end, start)):
            if names[star] is None and str(label[star]).endswith((" star", " source")):
                names[star] = names[other]
    stray = f"{grid.name} has no bus {listing(strangers)} in service." if strangers else ""
    if pd.isna(names).any():
        raise InputError(f"no area is given for bus {listing(label[pd.isna(names)])}. {stray}".strip())
    if strangers:
        warnings.warn(stray, stacklevel=2)
    distinct = sorted(
        set(names), key=lambda name: (0, name, "") if isinstance(name, int) else (1, 0, str(name))
    )
    return Partition(pd.Index(distinct, tupleize_cols=False).get_indexer(names), labels(distinct))


def assign(grid: Grid, areas: Any) -> Positions:
    """The agent of each bus, for a number of areas, "bus" or "zone"."""
    buses = len(grid.buses)
    if areas is None:
        return _cut(grid, min(max(DEFAULT_AREAS, default_transport().size), buses))
    if areas == "bus":
        return np.arange(buses)
    if areas == "zone":
        zone = pd.factorize(grid.buses.zone, use_na_sentinel=False)[0]
        if pd.isna(grid.buses.zone).all():
            raise InputError(f"{grid.name} gives its buses no zones. Choose a number of areas, or 'bus'.")
        return zone
    if (
        isinstance(areas, bool)
        or not (isinstance(areas, Integral) or str(areas).isdecimal())
        or int(areas) < 1
    ):
        raise InputError(
            f"areas must be a whole number from 1, 'bus', 'zone', a file or a dict, not {areas!r}."
        )
    if int(areas) > buses:
        raise InputError(f"{areas} areas are too many for the {buses} buses of {grid.name}.")
    return _cut(grid, int(areas))


def _cut(grid: Grid, areas: int) -> Positions:
    """Cut at electrically weak branches, across which angles matter least."""
    branches = grid.branches
    reactance = np.maximum(abs(branches.reactance), 1e-6)
    strength = (
        np.clip(10 * np.sqrt(np.median(reactance) / reactance), 1, 1000) if len(branches) else reactance
    )
    size = np.ones(len(grid.buses), np.intp)
    return partition(branches.start, branches.end, strength.astype(np.intp), size, areas, imbalance=0.2)


def along_lines(grid: Grid, area: Positions) -> "nx.Graph":
    """Agents that a line joins are neighbours; islands get just enough links to reach each other."""
    import networkx as nx

    units, branches, (agents, area) = grid.generators, grid.branches, np.unique(area, return_inverse=True)
    link = units.far_bus >= 0
    ends = np.append(branches.start, units.bus[link]), np.append(branches.end, units.far_bus[link])
    graph = nx.empty_graph(agents.tolist())
    graph.add_edges_from(agents[connected(simple_edges(area[ends[0]], area[ends[1]]), len(agents))].tolist())
    return graph
