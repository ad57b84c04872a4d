"""Ghost entries of a vector, which stand for entries that other processes own."""

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.comms.comms import Comms
from iplux_core.comms.traffic import Route


class Halo:
    """`ghosts` and `homes` give, for each neighbouring rank, matching places. `route` leads to the homes.

    With `counted=False` the caller has sent the round's messages over the links by itself.
    """

    def __init__(self, comms: Comms, route: Route, ghosts: dict[int, Index], homes: dict[int, Index]) -> None:
        self.comms, self.route, self.ghosts, self.homes = comms, route, ghosts, homes
        at_ghosts, at_homes = (
            {rank: np.empty(len(at)) for rank, at in side.items()} for side in (ghosts, homes)
        )
        self._at_ghosts = list(zip(ghosts.values(), at_ghosts.values(), strict=True))
        self._at_homes = list(zip(homes.values(), at_homes.values(), strict=True))
        self._to_homes = comms.exchange(route, at_ghosts, at_homes)
        self._to_ghosts = comms.exchange(route.back, at_homes, at_ghosts)

    def collect(self, values: Vector, into: Vector | None = None, *, counted: bool = True) -> None:
        """Add each ghost's value to its home entry, in `values` itself unless `into` is given."""
        for places, buffer in self._at_ghosts:
            buffer[:] = values[places]
        (self._to_homes if counted else self._to_homes.copy)()
        for places, buffer in self._at_homes:
            (values if into is None else into)[places] += buffer

    def share(self, values: Vector, *, counted: bool = True) -> None:
        """Give each ghost its home entry's value."""
        for places, buffer in self._at_homes:
            buffer[:] = values[places]
        (self._to_ghosts if counted else self._to_ghosts.copy)()
        for places, buffer in self._at_ghosts:
            values[places] = buffer


def paired(halo: Halo, length: int) -> Halo:
    """For two vectors of this length, one after the other, which then share their messages."""
    route, sides = halo.route, (halo.ghosts, halo.homes)
    ghosts, homes = ({rank: np.append(at, length + at) for rank, at in side.items()} for side in sides)
    return Halo(halo.comms, Route(route.sender, route.receiver, 2 * route.size), ghosts, homes)


def introduce(comms: Comms, names: Index, home: Index) -> tuple[dict[int, Index], dict[int, Index]]:
    """Tell each home rank the names of its ghosts here.

    A name is a number, or a row of numbers. Returns their positions in `names`, and the names that
    other ranks sent, both by rank.
    """
    chosen = {rank: np.flatnonzero(home == rank) for rank in sorted(set(home.tolist()))}
    heard = comms.tell({rank: names[at].astype(float).ravel() for rank, at in chosen.items()})
    return chosen, {
        rank: theirs.astype(np.intp).reshape(-1, *names.shape[1:]) for rank, theirs in heard.items()
    }
