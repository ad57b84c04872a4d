"""The neighbours' variables that a private problem states, and how their values get here."""

import zlib

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.comms.comms import Comms
from iplux_core.comms.halo import Halo, introduce
from iplux_core.comms.wire import plain
from iplux_core.errors import InputError
from iplux_core.placement.layout import Layout
from iplux_core.problems.statement import Statement


class Border:
    """`values` has a place for every stated variable. This process holds those at `own`."""

    def __init__(self, statement: Statement, layout: Layout, comms: Comms, own: Index) -> None:
        self.values, self._own, self._halo = np.zeros(statement.column_count), own, None
        if not (statement.private and comms.anywhere(len(own) < len(self.values))):
            return
        holder, names = layout.agent_number[statement.holders()], _names(statement)
        names, foreign = np.column_stack([names, holder]), np.flatnonzero(layout.rank[holder] != comms.rank)
        asked, heard = introduce(comms, names[foreign], layout.rank[holder[foreign]])
        place = dict(zip(map(tuple, names[own].tolist()), own.tolist(), strict=True))
        homes = {
            rank: np.array([place.get(tuple(name), -1) for name in theirs.tolist()])
            for rank, theirs in heard.items()
        }
        if comms.anywhere(any((at < 0).any() for at in homes.values())):
            raise InputError(
                "a process states variables of a neighbour under a name or key that it does not have"
            )
        route = comms.route(0 * foreign + layout.rank.tolist().index(comms.rank), holder[foreign])
        self._halo = Halo(comms, route, {rank: foreign[at] for rank, at in asked.items()}, homes)

    def share(self, x: Vector) -> None:
        """Tell the neighbours what they have stated of this process's variables, and hear the same."""
        if self._halo is not None:
            self.values[self._own] = x
            self._halo.share(self.values)


def _names(statement: Statement) -> Index:
    """Shape (variables, 2): a number for the name of each one's block, and its key."""
    names = np.full((statement.column_count, 2), -1)
    for variable, block in statement.columns.items():
        names[variable.span, 0] = zlib.crc32(str(plain(variable.name)).encode())
        if block.keys is not None:
            names[variable.span, 1] = block.keys
    return names
