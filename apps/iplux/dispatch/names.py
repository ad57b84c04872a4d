"""Find a grid's parts by the names that users write."""

import unicodedata
from collections import Counter

from iplux.dispatch.grid import Branches, Buses, Fixed, Generators


def title(table: Generators | Branches | Fixed, position: int) -> str:
    return f"{table.element[position]} {table.label[position]}"


def titles(table: Generators | Branches) -> list[str]:
    return [title(table, position) for position in range(len(table))]


def unit_names(units: Generators) -> list[str]:
    """Each unit's name, or its element and label where the name is missing or not its own."""
    counts = Counter(units.name)
    return [
        name if name and counts[name] == 1 and not name.isdecimal() else title(units, g)
        for g, name in enumerate(units.name)
    ]


def bus_positions(buses: Buses) -> dict[str, int]:
    """By the `plain` form of each label."""
    own = {plain(label): at for at, label in enumerate(buses.label)}
    return own | {plain(label): at for label, at in buses.aliases.items()}


def plain(name: object) -> str:
    return unicodedata.normalize("NFKC", str(name)).casefold().strip()


def whole_name(element: str, label: object) -> str:
    """Of a branch, or of the three-winding transformer whose winding it is."""
    return f"{element} {str(label).split()[0] if element == 'trafo3w' else label}"
