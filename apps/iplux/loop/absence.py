"""Who is away at which steps of a loop."""

from collections.abc import Hashable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from iplux_core import InputError
from iplux_core.arrays import Index
from iplux_core.comms.network import spans
from iplux_core.errors import listing

Absent = Mapping[Hashable, Any] | None
"""(from, until) in steps, or a list of these, by name."""


class Absences:
    """`places` gives what each known name stands for."""

    def __init__(self, given: Absent, places: Mapping[str, Sequence[int]]) -> None:
        listed = spans({} if given is None else given, "absent")
        self.spans = [(place, *span) for name, span in listed for place in find(name, places)]

    def at(self, step: int) -> Index:
        return np.array([place for place, start, end in self.spans if start <= step < end], np.intp)


def find(name: object, places: Mapping[str, Sequence[int]]) -> Sequence[int]:
    if str(name) not in places:
        known = get_close_matches(str(name), places, 3) or list(places)
        raise InputError(
            f"absent names {name!r}, which is not there. Names are like {listing(map(repr, known), 3)}."
        )
    return places[str(name)]
