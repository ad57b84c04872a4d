"""Units and branches that drop out of a schedule. No plan foresees that, or their return."""

import numpy as np

import iplux_core as core
from iplux.dispatch.grid import Positions
from iplux.dispatch.names import title
from iplux.dispatch.rolling.window import Window
from iplux.loop.absence import Absences, Absent


class Dropouts:
    def __init__(self, window: Window, absent: Absent) -> None:
        self.model = model = window.model
        units, branches = model.grid.generators, model.grid.branches
        places: dict[str, list[int]] = {}
        if absent:
            places = {title(units, g): [g] for g in range(len(units))}
            for b in range(len(branches)):
                whole = title(branches, b).split()[:2]  # a three-winding transformer's too
                places.setdefault(" ".join(whole), []).append(len(units) + b)
            places = {name: [g] for g, name in enumerate(units.name) if name} | places
        self.absences = Absences(absent, places)
        self._trips = any(place >= len(units) for place, _, _ in self.absences.spans)
        if absent and (
            model.settings.model == "ac"
            or (self._trips and (model.settings.model != "dc" or model.settings.secure))
        ):
            raise core.InputError(
                "absent takes units in the DC and copper models, and branches in the DC model "
                "without contingencies."
            )
        self._tripped: tuple[core.Solver | None, list[int]] = None, []

    def units(self, step: int) -> Positions:
        away = self.absences.at(step)
        return away[away < len(self.model.grid.generators)]

    def trip(self, solver: core.Solver, step: int) -> None:
        away, count = self.absences.at(step), len(self.model.grid.generators)
        tripped = solver, (away[away >= count] - count).tolist()
        if self._trips and tripped != self._tripped:
            self.model.open(solver, np.array(tripped[1], np.intp))
            self._tripped = tripped
