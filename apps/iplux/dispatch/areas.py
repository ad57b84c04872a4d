"""Which agent holds each bus, and who its neighbours are."""

from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Grid, Positions
from iplux_core import InputError
from iplux_core.numerics.graph import components, connected, partition, simple_edges
from iplux_core.processes.transport import default_transport

if TYPE_CHECKING:
    import networkx as nx

Areas = int | str | None

DEFAULT_AREAS = 3


def assign(grid: Grid, areas: Areas) -> Positions:
    """The agent of each bus, numbered from 0."""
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
        raise InputError(f"areas must be a whole number from 1, 'bus' or 'zone', not {areas!r}.")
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


def islands(grid: Grid) -> Positions:
    """The island of each bus. DC lines do not join islands."""
    return components(np.column_stack([grid.branches.start, grid.branches.end]), len(grid.buses))


def along_lines(grid: Grid, area: Positions) -> "nx.Graph":
    """Agents that a line joins are neighbours; islands get just enough links to reach each other."""
    import networkx as nx

    units, branches, agents = grid.generators, grid.branches, int(area.max()) + 1
    link = units.far_bus >= 0
    ends = np.append(branches.start, units.bus[link]), np.append(branches.end, units.far_bus[link])
    graph = nx.empty_graph(agents)
    graph.add_edges_from(connected(simple_edges(area[ends[0]], area[ends[1]]), agents).tolist())
    return graph
