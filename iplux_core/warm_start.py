"""Move a method's state through time, and in and out of one vector that no partition affects."""

import zlib
from collections.abc import Mapping

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, as_numbers
from iplux_core.errors import InputError
from iplux_core.method import Labels
from iplux_core.problem import Constraint, Variable
from iplux_core.shard import Shard
from iplux_core.transport import collective


class StateMap:
    def __init__(self, shard: Shard, labels: Labels) -> None:
        self.shard, self.tag, self.row = shard, labels.tag, labels.row
        self.column = np.append(shard.columns, -1)[labels.column]
        self.keys = self._keys(self.row, self.column)
        self._shifts: dict[tuple, Index] = {}
        self._periods: dict[tuple, Index] = {}

    def shift(self, strides: Mapping[Variable | Constraint, int]) -> Index:
        """For each number of the state, the place of the one that follows it in time."""
        name = tuple(strides.items())
        if name not in self._shifts:
            next_row = np.append(np.arange(len(self.shard.layout.owner)), -1)
            next_column = np.append(np.arange(self.shard.problem._column_count), -1)
            for block, stride in strides.items():
                if not 0 <= stride <= block.size:
                    raise InputError(
                        f"{block.name!r} has {block.size} entries, so it cannot shift by {stride}"
                    )
                if isinstance(block, Variable):
                    next_column[block.start : block.start + block.size - stride] += stride
                else:
                    start = self.shard.layout.constraints[block.name].start
                    next_row[start : start + block.size - stride] += stride
            source = _find(
                self._keys(next_row[self.row], next_column[self.column]), self.keys, _repeats(self.keys)
            )
            self._shifts[name] = np.where((source >= 0) & (self.tag >= 0), source, np.arange(len(source)))
        return self._shifts[name]

    def periods(self, block: Variable | Constraint, stride: int) -> Index:
        """The places of a block's numbers in the state, with a row for each period."""
        if (block, stride) not in self._periods:
            following = self.shift({block: stride})
            moved = np.flatnonzero(following != np.arange(len(following)))
            places = [np.setdiff1d(moved, following[moved])]
            for _ in range(block.size // stride - 1):
                places.append(following[places[-1]])
            self._periods[block, stride] = np.array(places)
        return self._periods[block, stride]

    def gather(self, state: Vector) -> Vector:
        if self.shard.problem.private:
            return state.copy()
        whole = np.empty(len(self._all_keys))
        for at, values in self.shard.transport.announce((self._places, state)):
            whole[at] = values
        return whole

    def scatter(self, whole: Numbers) -> Vector:
        values = as_numbers(whole, "the state")
        if values.shape != self._all_keys.shape:
            raise InputError("this state comes from another problem or method")
        return values if self.shard.problem.private else values[self._places]

    @collective
    def code(self) -> int:
        """A checksum of what each number of the whole state stands for."""
        return zlib.crc32(self._all_keys.astype("<i8").tobytes())

    @collective
    def _all_keys(self) -> Index:
        if self.shard.problem.private:
            return self.keys
        # Numbers that belong to no row or column, such as ω, are the same in every shard.
        own = (self.row >= 0) | (self.column >= 0) | (self.shard.transport.rank == 0)
        return np.sort(np.concatenate(self.shard.transport.announce(self.keys[own])))

    @collective
    def _places(self) -> Index:
        return _find(self.keys, self._all_keys, _repeats(self.keys))

    def _keys(self, row: Index, column: Index) -> Index:
        rows, columns = len(self.shard.layout.owner), self.shard.problem._column_count
        return (self.tag * (rows + 1) + row + 1) * (columns + 1) + column + 1


def _repeats(keys: Index) -> Index:
    """How many times each key has come before."""
    order = np.argsort(keys, kind="stable")
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats


def _find(wanted: Index, keys: Index, repeat: Index) -> Index:
    """The place in `keys` of the given repeat of each wanted key, or -1."""
    order = np.argsort(keys, kind="stable")
    place = np.append(order, -1)[np.minimum(np.searchsorted(keys[order], wanted) + repeat, len(keys))]
    return np.where(keys[place] == wanted, place, -1)
