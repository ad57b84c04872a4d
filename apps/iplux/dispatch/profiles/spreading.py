"""Where in the grid a profile's columns act."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from iplux.dispatch.grid import Grid, Numbers, Phasors
from iplux.dispatch.profiles.columns import Column
from iplux.dispatch.profiles.sheets import ROUNDING
from iplux.dispatch.readers import assembly
from iplux_core.errors import InputError, naming


def with_curtailable(
    grid: Grid, series: dict[Column, Numbers], titles: dict[Column, str]
) -> tuple[Grid, dict[Column, Numbers], dict[Column, str]]:
    """A fixed sgen that follows a column becomes a free unit, which may be curtailed."""
    fixed = grid.fixed
    targets = [column.target for column in series if column.kind == "element"]
    chosen = np.array([k for k in targets if fixed and fixed.sign[k] > 0], np.intp)
    if fixed is None or not len(chosen):
        return grid, series, titles
    series, titles = dict(series), dict(titles)
    for position, k in enumerate(chosen.tolist(), len(grid.generators)):
        old, new = Column("element", k), Column("generator", position)
        if Column("reactive", k) in series:
            raise InputError(
                f"{titles[Column('reactive', k)]}: a generator keeps the reactive power of the case."
            )
        values, titles[new] = series.pop(old), titles[old]
        if values.min() < -ROUNDING * max(values.max(), 1):
            raise InputError(f"{titles[old]}: available power cannot be negative, but is {values.min():g}.")
        series[new] = np.maximum(values, 0) * fixed.scaling[k]
    units = assembly.make_generators(
        "sgen",
        fixed.label[chosen],
        name=fixed.name[chosen],
        bus=fixed.bus[chosen],
        minimum=np.zeros(len(chosen)),
        maximum=np.array(
            [series[Column("generator", len(grid.generators) + k)].max() for k in range(len(chosen))]
        ),
        reactive_limits=np.zeros((len(chosen), 2)),
    )
    demand = grid.buses.demand + np.bincount(units.bus, fixed.power[chosen].real, len(grid.buses))
    generators = assembly.join_generators([grid.generators, units])
    return replace(grid, buses=replace(grid.buses, demand=demand), generators=generators), series, titles


def spread_over_buses(grid: Grid, titles: dict[Column, str]) -> tuple[Phasors, sp.csr_array]:
    """Each bus's MW + j Mvar that follow no column, and those for each unit of a column.

    A factor scales the load that no other column gives. Loads keep their power factor, unless a column gives
    Q.
    """
    buses, columns = grid.buses, list(titles)
    demand, load = buses.demand + 1j * buses.reactive, buses.load + 1j * buses.reactive_load
    given, entries = np.full(len(buses), -1), []
    for position, column in enumerate(columns):
        if grid.fixed and column.kind in ("element", "reactive"):
            k = column.target
            bus, sign, power = grid.fixed.bus[k], grid.fixed.sign[k], grid.fixed.power[k]
            share: complex = 1j
            if column.kind == "element":
                with_q = power.real != 0 and Column("reactive", k) not in titles
                share = power / power.real if with_q else 1
            replaced = 1j * power.imag if column.kind == "reactive" else share * power.real
            demand[bus] += sign * replaced
            if grid.fixed.element[k] == "load":
                load[bus], given[bus] = load[bus] - replaced, position
            entries.append((bus, position, -sign * grid.fixed.scaling[k] * share))
    source, weight = np.full(len(buses), -1), load.copy()
    for position, column in enumerate(columns):
        if column.kind in ("load", "zone", "bus"):
            at = column.buses(buses)
            if (taken := np.maximum(source, given)[at].max()) >= 0:
                raise InputError(
                    f"{titles[columns[taken]]} and {titles[column]} give the load of the same bus. Keep one."
                )
            ratio = np.divide(load[at].imag, load[at].real, out=np.zeros(len(at)), where=load[at].real != 0)
            with naming(titles[column]):
                source[at], weight[at] = position, column.shares(buses) * (1 + 1j * ratio)
    if (factor := Column("factor")) in titles:
        if not (abs(weight[source < 0].real) > 1e-12 * abs(buses.load).max()).any():
            raise InputError(
                f"{titles[factor]} has no load left to scale. Remove it, or give the load in MW."
            )
        source[source < 0] = columns.index(factor)
    follows = np.flatnonzero(source >= 0)
    entries += zip(follows, source[follows], weight[follows], strict=True)
    rows, places, values = zip(*entries, strict=True) if entries else ((), (), ())
    spread = sp.csr_array((values, (rows, places)), shape=(len(buses), len(columns)), dtype=complex)
    return demand - load * (source >= 0), spread
