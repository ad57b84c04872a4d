"""Give a grid's generators emission curves from a table."""

import os
import warnings
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Generators, Grid
from iplux.dispatch.names import plain, titles
from iplux.dispatch.readers.assembly import EMISSION_COLUMNS
from iplux.dispatch.readers.emission_units import check_emission_units
from iplux.tables import opened
from iplux.tables.frames import with_flat_headings, with_names
from iplux_core.errors import InputError, listing, naming

_NAMES = ("generator", "name", "gen", "unit")


def with_emissions(grid: Grid, source: pd.DataFrame | str | os.PathLike[str]) -> Grid:
    """The table has the column generator, and any of alpha to lambda. Other generators emit nothing."""
    if isinstance(source, pd.DataFrame):
        source = with_names(with_flat_headings(source), _NAMES)
    with opened(source, "the emissions") as table:
        names = table.find(*_NAMES)
        headings = [
            table.find(column, column.removeprefix("emission_"), letter)
            for column, letter in zip(EMISSION_COLUMNS, "αβγζλ", strict=True)
        ]
        if names is None or not any(headings):
            raise InputError(
                "it needs the column generator, and some of alpha, beta, gamma, zeta and lambda for the "
                f"emission α + βP + γP² + ζ exp(λP). This one has: {', '.join(table.header)}."
            )
        check_emission_units(headings)
        if ignored := table.unused([names, *headings]):
            warnings.warn(f"these columns of the emissions are not used: {listing(ignored)}.", stacklevel=2)
        find = generator_finder(grid.generators)
        curves = np.column_stack(
            [table.numbers(h, blank=0.0) if h else np.zeros(len(table)) for h in headings]
        )
        emission, given = np.zeros_like(grid.generators.emission), set()
        for row, name in enumerate(table.text(names)):
            with naming(table.place(row, names)):
                position = find(name)
                if position in given:
                    raise InputError(f"'{name}' already has a curve.")
                if curves[row, 2:4].min() < 0:
                    raise InputError(
                        f"the curve of '{name}' is not convex: gamma and zeta must not be negative."
                    )
            given.add(position)
            emission[position] = curves[row]
    return replace(grid, generators=replace(grid.generators, emission=emission))


def generator_finder(units: Generators) -> Callable[[str], int]:
    """It gives the position of the generator that goes by a name, by 'element label', or by its label."""
    titled = titles(units)
    known: dict[str, list[int]] = {}
    for spellings in (units.label, titled, units.name):
        positions: dict[str, list[int]] = {}
        for g, spelling in enumerate(spellings):
            positions.setdefault(plain(spelling), []).append(g)
        known |= positions
    known.pop("", None)

    def find(name: str) -> int:
        found = known.get(plain(name))
        if not found:
            raise InputError(
                f"there is no generator '{name}'. Give its name, or write it like '{titled[0]}'."
            )
        if len(found) > 1:
            choices = " or ".join(f"'{titled[g]}'" for g in found[:3])
            raise InputError(f"'{name}' fits several generators. Write {choices}.")
        return found[0]

    return find
