"""Which outages a dispatch must survive, and what a branch may carry after one."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Grid, Numbers, Positions
from iplux.dispatch.names import plain
from iplux.tables import read_table
from iplux_core.errors import InputError, naming

Contingencies: TypeAlias = str | os.PathLike[str] | Iterable[Any] | None

_OWN_RATINGS = {"rateb": 0, "ratec": 1}
_HEADINGS = {
    "element",
    "label",
    "index",
    "branch",
    "branches",
    "line",
    "lines",
    "outage",
    "contingency",
    "type",
    "id",
}


class Outage(NamedTuple):
    name: str
    branches: Positions
    """One, or the windings of a three-winding transformer."""


@dataclass(frozen=True)
class Criterion:
    outages: list[Outage]
    limits: Numbers
    """Each branch's MW after an outage."""
    overload_cost: float | None


def criterion(
    grid: Grid, model: str, given: Contingencies, rating: float | str, overload_cost: float | None
) -> Criterion | None:
    if given is None:
        if overload_cost is not None or rating != 1:
            raise InputError("an emergency rating or overload cost needs outages. Add --contingencies all.")
        return None
    if model != "dc":
        raise InputError("contingencies belong to the DC model. Leave --model out.")
    if overload_cost is not None and not (isinstance(overload_cost, Real) and 0 <= overload_cost < math.inf):
        raise InputError(f"the overload cost must be a finite number from 0, not {overload_cost!r}.")
    return Criterion(_chosen(grid, given), _limits(grid, rating), overload_cost)


def _limits(grid: Grid, rating: Any) -> Numbers:
    if (column := _OWN_RATINGS.get(str(rating).lower().replace("_", ""))) is not None:
        own = grid.branches.emergency_ratings[:, column]
        if np.isnan(own).all():
            raise InputError(f"{grid.name} gives no {rating}. Give a factor on the rating, such as 1.2.")
        return np.where(np.isnan(own), grid.branches.rating, own)
    if not 0 < (factor := pd.to_numeric(str(rating), errors="coerce")) < math.inf:
        raise InputError(f"the emergency rating must be a positive factor, rateB or rateC, not {rating!r}.")
    return factor * grid.branches.rating


def _chosen(grid: Grid, given: Any) -> list[Outage]:
    members: dict[str, list[int]] = {}
    for position, (element, label) in enumerate(zip(grid.branches.element, grid.branches.label, strict=True)):
        members.setdefault(
            f"{element} {str(label).split()[0] if element == 'trafo3w' else label}", []
        ).append(position)
    if isinstance(given, str) and given.lower() == "all":
        return [Outage(name, np.array(branches)) for name, branches in members.items()]
    by_label: dict[str, list[str]] = {}
    for name in members:
        for spelling in (name, name.partition(" ")[2]):
            by_label.setdefault(spelling, []).append(name)
    names = []
    with naming(
        os.fspath(given)
        if isinstance(given, str | os.PathLike) and os.path.exists(given)
        else "the contingencies"
    ):
        for wanted in _spellings(given):
            found = by_label.get(" ".join(plain(wanted).replace("_", " ").split()).removesuffix(".0"), [])
            if len(found) > 1:
                raise InputError(f"'{wanted}' fits several branches. Write '{found[0]}' or '{found[1]}'.")
            if not found:
                example = next(iter(members), "line 0")
                raise InputError(
                    f"{grid.name} has no branch '{wanted}' in service. Write one like '{example}'."
                )
            names += found
    return [Outage(name, np.array(members[name])) for name in dict.fromkeys(names)]


def _spellings(given: Any) -> list[str]:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and (os.path.exists(given) or "." in given)):
        rows = [" ".join(row).strip() for row in zip(*read_table(given, headed=False).columns, strict=True)]
        if not (listed := rows[set(plain(rows[0]).split()) <= _HEADINGS :]):
            raise InputError("it lists no branch. Put one on each line.")
        return listed
    if isinstance(given, Mapping):  # as pandapower's run_contingency takes them
        lists = {
            element: part["index"] if isinstance(part, Mapping) else part for element, part in given.items()
        }
        return [f"{element} {label}" for element, labels in lists.items() for label in labels]
    if not isinstance(given, Iterable):
        raise InputError(f'give "all", a list of branches or a file, not {given!r}.')
    items = given.split(",") if isinstance(given, str) else given
    return [" ".join(map(str, item)) if isinstance(item, tuple | list) else str(item) for item in items]
