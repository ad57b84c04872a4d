"""Units and branches that drop out of a schedule. No plan foresees that, or their return."""

from typing import cast

import numpy as np

import iplux_core as core
from iplux.dispatch.forms.dc import DC
from iplux.dispatch.forms.formulation import Formulation
from iplux.dispatch.grid import Grid, Positions
from iplux.dispatch.names import titles
from iplux.loop.absence import Absences, Absent


def absences(grid: Grid, absent: Absent, takes: frozenset[str]) -> Absences:
    """By the positions of the whole grid's units, and of its branches after them."""
    units, places = grid.generators, dict[str, list[int]]()
    if absent:
        for place, title in enumerate(titles(units) + titles(grid.branches)):
            whole = title if place < len(units) else " ".join(title.split()[:2])  # all windings too
            places.setdefault(whole, []).append(place)
        places = {name: [g] for g, name in enumerate(units.name) if name} | places
    found = Absences(absent, places)
    if {"absent units" if place < len(units) else "absent branches" for place, _, _ in found.spans} - takes:
        raise core.InputError(
            "absent takes units in the DC and copper models, and branches in the DC model "
            "without contingencies."
        )
    return found


class Dropouts:
    def __init__(self, model: Formulation, absences: Absences) -> None:
        self._model, self._absences, self._count = model, absences, len(model.grid.generators)
        self._trips = any(place >= self._count for place, _, _ in absences.spans)
        self._tripped: tuple[core.Solver | None, list[int]] = None, []

    def units(self, step: int) -> Positions:
        away = self._absences.at(step)
        return away[away < self._count]

    def trip(self, solver: core.Solver, step: int) -> None:
        away = self._absences.at(step) - self._count
        tripped = solver, away[away >= 0].tolist()
        if self._trips and tripped != self._tripped:
            cast(DC, self._model).open(solver, np.array(tripped[1], np.intp))
            self._tripped = tripped
