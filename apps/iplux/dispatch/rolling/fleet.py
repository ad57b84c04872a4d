"""What several periods add to a grid's generators: ramp limits, storage, and a price for the slack."""

import math
import os
import re
from dataclasses import replace
from numbers import Real

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Generators, Grid, Numbers, Positions
from iplux.dispatch.readers import assembly
from iplux.dispatch.rolling.columns import bus_positions, plain
from iplux.tables import Table, opened
from iplux.tables.numerals import is_number
from iplux_core.errors import InputError, listing

_REQUIRED = ("bus", "power_mw", "energy_mwh")
_OPTIONAL = {
    "min_energy_mwh": 0.0,
    "soc_percent": 50.0,
    "charge_efficiency": 1.0,
    "discharge_efficiency": 1.0,
}


def with_ramps(grid: Grid, share: float | None, following: Positions) -> Grid:
    """Generators without a ramp limit get `share` of their maximum per hour.

    Those `following` a profile are switched on and have no limit, since the weather obeys none.
    """
    units = grid.generators
    ramp = grid.generators.ramp.copy()
    in_service = grid.generators.in_service.copy()
    if share is not None:
        if not (isinstance(share, Real) and 0 < share < math.inf):
            raise InputError(
                f"the ramp must be a positive share of capacity per hour, like 0.2, not {share!r}."
            )
        missing = np.isinf(ramp) & (units.sign > 0) & (units.maximum > 0)
        ramp[missing] = share * units.maximum[missing]
    ramp[following], in_service[following] = np.inf, True
    return replace(grid, generators=replace(units, ramp=ramp, in_service=in_service))


def with_storage(grid: Grid, source: pd.DataFrame | str | os.PathLike[str]) -> Grid:
    """Add a storage unit for each row of a table."""
    with opened(source, "the storage") as table:
        added = _storage_units(grid, table)
    return replace(grid, generators=assembly.join_generators([grid.generators, added]))


def default_shed_cost(units: Generators) -> float:
    """The first power of ten that is at least ten times every marginal cost."""
    reach = np.nan_to_num(np.maximum(abs(units.minimum), abs(units.maximum)), posinf=0.0)
    marginal = abs(units.cost[:, 1]) + 2 * units.cost[:, 2] * reach
    marginal += np.bincount(units.kinks.generator, units.kinks.rise, len(units))
    return 10.0 ** math.ceil(math.log10(10 * marginal[units.in_service].max() or 1))


def _storage_units(grid: Grid, table: Table) -> Generators:
    headings = {name: table.find(name, name.removesuffix("_mw").removesuffix("_mwh")) for name in _REQUIRED}
    headings |= {name: table.find(name, name.removesuffix("_mwh")) for name in ("name", *_OPTIONAL)}
    numeric = [h for h, cells in zip(table.header, table.columns, strict=True) if any(map(is_number, cells))]
    strange = [h for h in numeric if h not in headings.values() or re.search("[kg]w", h, re.IGNORECASE)]
    if strange or not all(headings[name] for name in _REQUIRED):
        raise InputError(
            f"it needs the columns {', '.join(_REQUIRED)} and may have name, {', '.join(_OPTIONAL)}. "
            f"This one has: {', '.join(table.header)}."
        )

    def numbers(name: str, least: Numbers | float, most: Numbers | float, rule: str) -> Numbers:
        heading, default = headings[name], _OPTIONAL.get(name)
        values = table.numbers(heading, blank=default) if heading else np.full(len(table), default)
        if heading and (wrong := (values < least) | (values > most)).any():
            row = int(wrong.argmax())
            raise InputError(f"{table.place(row, heading)}: it must be {rule}, not {values[row]:g}.")
        return values

    power, most = (numbers(name, 0, math.inf, "at least 0") for name in _REQUIRED[1:])
    least = numbers("min_energy_mwh", 0, most, "between 0 and energy_mwh")
    first = np.maximum(numbers("soc_percent", 0, 100, "between 0 and 100") / 100 * most, least)
    ways = [numbers(f"{way}_efficiency", 1e-3, 1, "above 0 and at most 1") for way in ("charge", "discharge")]
    units = grid.generators
    taken = [label for label in units.label[units.element == "storage"] if isinstance(label, int)]
    return assembly.make_generators(
        "storage",
        assembly.labels(max(taken, default=-1) + 1 + np.arange(len(table))),
        name=assembly.labels(table.text("name") if headings["name"] else [""] * len(table)),
        bus=_buses(grid, table),
        sign=np.full(len(table), -1.0),
        minimum=-power,
        maximum=power,
        energy=np.column_stack([least, most, first]),
        efficiency=np.column_stack(ways),
    )


def _buses(grid: Grid, table: Table) -> Positions:
    known, found = bus_positions(grid.buses), []
    for row, cell in enumerate(table.text("bus")):
        position = known.get(plain(cell), known.get(cell.removesuffix(".0")))
        if position is None:
            raise InputError(
                f"{table.place(row, 'bus')}: {grid.name} has no bus '{cell}'. "
                f"Its buses are {listing(grid.buses.label)}."
            )
        found.append(position)
    return np.array(found, np.intp)
