"""The names of a plant's variables, and who holds them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from itertools import chain

import numpy as np

from iplux_core import InputError
from iplux_core.arrays import Index


@dataclass(frozen=True, eq=False)
class Variables:
    """A name, such as "area 1.theta", picks one variable. A kind, "theta", picks it in every subsystem."""

    names: Sequence[str]
    kinds: Sequence[str]
    units: Sequence[str]
    owner: Index

    def __len__(self) -> int:
        return len(self.names)

    @classmethod
    def of_kind(
        cls, kind: str, owner: Index, names: Sequence[str] | None, units: Mapping[str, str]
    ) -> "Variables":
        """Variables named `kind`0, `kind`1, ..., or else each a kind of its own."""
        if names is None:
            count = len(owner)
            return cls(
                [f"{kind}{j}" for j in range(count)], [kind] * count, [units.get(kind, "")] * count, owner
            )
        names = as_names(names, len(owner), f"the names of {kind}")
        return cls(names, names, [units.get(name, "") for name in names], owner)

    @classmethod
    def join(cls, parts: Iterable["Variables"]) -> "Variables":
        names, kinds, units, owner = zip(*((p.names, p.kinds, p.units, p.owner) for p in parts), strict=True)
        return cls(list(chain(*names)), list(chain(*kinds)), list(chain(*units)), np.concatenate(owner))

    def take(self, at: Index) -> "Variables":
        names, kinds, units = ([part[j] for j in at] for part in (self.names, self.kinds, self.units))
        return Variables(names, kinds, units, self.owner[at])

    def apart_from(self, taken: Iterable[str]) -> "Variables":
        """An output is often named as the state that it shows."""
        if set(taken).isdisjoint(self.names):
            return self
        names, kinds = ([f"{name} output" for name in part] for part in (self.names, self.kinds))
        return Variables(names, kinds, self.units, self.owner)

    def find(self, name: str) -> list[int]:
        if name not in self._places:
            known = get_close_matches(str(name), self._places, 3) or list(dict.fromkeys(self.kinds))[:8]
            raise InputError(f"there is no variable {name!r}; did you mean {' or '.join(map(repr, known))}?")
        return self._places[name]

    @cached_property
    def by_kind(self) -> dict[str, list[int]]:
        places: dict[str, list[int]] = {}
        for j, kind in enumerate(self.kinds):
            places.setdefault(kind, []).append(j)
        return places

    @cached_property
    def _places(self) -> dict[str, list[int]]:
        return self.by_kind | {name: [j] for j, name in enumerate(self.names)}


NO_VARIABLES = Variables([], [], [], np.zeros(0, np.intp))


def as_names(names: Iterable[object], count: int | None, what: str) -> list[str]:
    if isinstance(names, str | Mapping) or not isinstance(names, Iterable):
        raise InputError(f"{what} must be a list of names, not {names!r:.60}")
    listed = list(map(str, names))
    if count is not None and len(listed) != count:
        raise InputError(f"{what} are {len(listed)}; expected {count}")
    if len(set(listed)) < len(listed):
        raise InputError(f"{what} include {Counter(listed).most_common(1)[0][0]!r} twice. Rename one.")
    return listed
