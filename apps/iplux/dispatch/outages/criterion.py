"""Which outages a dispatch must survive, and what a branch may carry after one."""

import math
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Grid, Numbers, Positions
from iplux.dispatch.names import plain, whole_name
from iplux.tables import read_table
from iplux_core.errors import InputError, listing, naming

Contingencies: TypeAlias = str | os.PathLike[str] | Iterable[Any] | None

_OWN_RATINGS = {"rateb": 0, "ratec": 1}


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
    circuits: Numbers
    """Each outage takes one of so many equal circuits, and so stands for as many outages."""

    def remaining(self, branch: Positions, outage: Positions) -> Numbers:
        """The share of each branch that is in service after each outage."""
        return 1 - (branch == self._lost[outage]) / self.circuits[outage]

    def pair_limits(self, branch: Positions, outage: Positions) -> Numbers:
        return self.limits[branch] * self.remaining(branch, outage)

    @cached_property
    def _lost(self) -> Positions:
        return np.array([branches[0] for _, branches in self.outages], np.intp)


def criterion(
    grid: Grid, given: Contingencies, rating: float | str, overload_cost: float | None
) -> Criterion | None:
    if given is None:
        if overload_cost is not None or rating != 1:
            raise InputError("an emergency rating or overload cost needs outages. Add --contingencies all.")
        return None
    if overload_cost is not None and not (isinstance(overload_cost, Real) and 0 <= overload_cost < math.inf):
        raise InputError(f"the overload cost must be a finite number from 0, not {overload_cost!r}.")
    every = isinstance(given, str) and given.lower() == "all"
    outages, circuits = [], []
    for whole in _elements(grid) if every else _chosen(grid, given):
        if (count := grid.branches.circuits[whole.branches[0]]) > 1:
            outages.append(whole._replace(name=f"one circuit of {whole.name}"))
            circuits.append(count)
        if count <= 1 or not every:  # pandapower's run_contingency takes a listed line out whole
            outages.append(whole)
            circuits.append(1.0)
    return Criterion(outages, _limits(grid, rating), overload_cost, np.array(circuits))


def _limits(grid: Grid, rating: Any) -> Numbers:
    if (column := _OWN_RATINGS.get(str(rating).lower().replace("_", ""))) is not None:
        own = grid.branches.emergency_ratings[:, column]
        if np.isnan(own).all():
            raise InputError(f"{grid.name} gives no {rating}. Give a factor on the rating, such as 1.2.")
        return np.where(np.isnan(own), grid.branches.rating, own)
    if not 0 < (factor := pd.to_numeric(str(rating), errors="coerce")) < math.inf:
        raise InputError(f"the emergency rating must be a positive factor, rateB or rateC, not {rating!r}.")
    own = grid.branches.outage_rating
    if factor != 1 and (own > 0).any():
        warnings.warn("the emergency rating replaces the net's max_loading_percent_nminus1.", stacklevel=6)
    return np.where((own > 0) & (factor == 1), own, factor * grid.branches.rating)


def _elements(grid: Grid) -> list[Outage]:
    members: dict[str, list[int]] = {}
    for position, (element, label) in enumerate(zip(grid.branches.element, grid.branches.label, strict=True)):
        members.setdefault(whole_name(element, label), []).append(position)
    return [Outage(name, np.array(branches)) for name, branches in members.items()]


def _chosen(grid: Grid, given: Any) -> list[Outage]:
    members = {outage.name: outage for outage in _elements(grid)}
    by_label: dict[str, list[str]] = {}
    for name in [*members, *sorted(grid.idle_branches - members.keys())]:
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
            found = [name for name in found if name in members] or found
            if len(found) > 1:
                raise InputError(f"'{wanted}' fits several branches. Write '{found[0]}' or '{found[1]}'.")
            if not found:
                example = next(iter(members), "line 0")
                raise InputError(f"{grid.name} has no branch '{wanted}'. Write one like '{example}'.")
            names += found
    if idle := [name for name in names if name not in members]:
        warnings.warn(f"the contingencies list {listing(idle)}, out of service already.", stacklevel=6)
    return [members[name] for name in dict.fromkeys(names) if name in members]


def _spellings(given: Any) -> list[str]:
    if isinstance(given, os.PathLike) or (isinstance(given, str) and (os.path.exists(given) or "." in given)):
        rows = [" ".join(row).strip() for row in zip(*read_table(given, headed=False).columns, strict=True)]
        rows = [row for row in rows if row]
        first = next((k for k, row in enumerate(rows) if any(map(str.isdecimal, row))), len(rows))
        if not (listed := rows[first:]):  # a heading has no label in it
            raise InputError("it lists no branch. Put one on each line.")
        return listed
    if isinstance(given, Mapping):  # as pandapower's run_contingency takes them
        lists = {
            element: np.atleast_1d(
                part.get("index", "without an index") if isinstance(part, Mapping) else part
            )
            for element, part in given.items()
        }
        return [f"{element} {label}" for element, labels in lists.items() for label in labels]
    if not isinstance(given, Iterable):
        raise InputError(f'give "all", a list of branches or a file, not {given!r}.')
    items = given.split(",") if isinstance(given, str) else given
    return [" ".join(map(str, item)) if isinstance(item, tuple | list) else str(item) for item in items]
