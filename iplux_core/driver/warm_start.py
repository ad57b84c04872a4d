"""Move a method's state through time, and in and out of one vector that no partition affects."""

import zlib
from collections import Counter
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, as_numbers, find
from iplux_core.comms.comms import collective
from iplux_core.errors import InputError
from iplux_core.method import Labels, Method
from iplux_core.placement.shard import Shard
from iplux_core.problems.statement import Constraint, Variable


class Memory(NamedTuple):
    """What a solution keeps, so that another problem can start from it. All is numbered as stated."""

    method: str
    columns: dict[Hashable, slice]
    rows: dict[Hashable, slice]
    labels: Labels
    state: Vector
    multipliers: dict[Hashable, slice]
    """The same as `rows`, as a solution of an earlier release has it."""


class StateMap:
    def __init__(self, shard: Shard, labels: Labels) -> None:
        stated, rows = shard.layout.row_number, len(shard.layout.owner)
        self._row_number = np.full(rows + 1, -1)
        """Rows that this process has not stated come after its own."""
        self._row_number[stated] = np.arange(len(stated))
        self._row_number[np.flatnonzero(self._row_number[:-1] < 0)] = np.arange(len(stated), rows)
        self.shard, self.tag, self.row = shard, labels.tag, self._row_number[labels.row]
        self.column = np.append(shard.columns, -1)[labels.column]
        self.keys = self._keys(self.row, self.column, self.tag)
        self._labels = Labels(self.tag, self.row, self.column)
        self._rows = {block.name: block.span for block in shard.statement.rows}
        self._shifts: dict[tuple, Index] = {}
        self._periods: dict[tuple, Index] = {}

    def shift(self, strides: Mapping[Variable | Constraint, int]) -> Index:
        """For each number of the state, the place of the one that follows it in time."""
        name = tuple(strides.items())
        if name not in self._shifts:
            next_row = np.append(np.arange(len(self.shard.layout.owner)), -1)
            next_column = np.append(np.arange(self.shard.statement.column_count), -1)
            for block, stride in strides.items():
                if not 0 <= stride <= block.size:
                    raise InputError(
                        f"{block.name!r} has {block.size} entries, so it cannot shift by {stride}"
                    )
                following = next_column if isinstance(block, Variable) else next_row
                following[block.start : block.start + block.size - stride] += stride
            source = find(
                self._keys(next_row[self.row], next_column[self.column], self.tag),
                self.keys,
                _repeats(self.keys),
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

    def remember(self, method: Method) -> Memory:
        return Memory(
            type(method).__name__, self._named_columns, self._rows, self._labels, method.state, self._rows
        )

    def recall(self, old: Memory, x: Vector, multipliers: Vector, method: Method) -> tuple[Vector, Vector]:
        """A state from another problem's solution, NaN where it has no match, and each row's multiplier."""
        shard = self.shard
        new = self.remember(method)
        old_columns = len(x)
        rows, columns = len(shard.layout.owner), shard.statement.column_count
        x = np.append(x, np.nan)[_renumbering(new.columns, old.columns, columns)]
        multipliers = np.append(multipliers, 0)[_renumbering(new.rows, old.multipliers, rows)]
        state = np.where((self.tag == 0) & (self.row < 0), x[self.column], np.nan)
        if old.method == new.method:
            mine = old.labels, old.state
            pieces = [mine] if shard.statement.private else shard.comms.report(mine)
            tag, row, column = Labels.join([Labels(*labels) for labels, _ in pieces])
            new_row = _renumbering(old.rows, new.rows, row.max(initial=0) + 1)[row]
            new_column = _renumbering(old.columns, new.columns, old_columns)[column]
            kept = ((new_row >= 0) == (row >= 0)) & ((new_column >= 0) == (column >= 0))
            place = find(self.keys, self._keys(new_row, new_column, tag)[kept], _repeats(self.keys))
            values = np.concatenate([values for _, values in pieces])[kept]
            state[place >= 0] = values[place[place >= 0]]
        return state, multipliers[self._row_number[:-1]]

    @cached_property
    def _named_columns(self) -> dict[Hashable, slice]:
        named: dict[Hashable, slice] = {}
        seen: Counter[str] = Counter()
        for variable, block in self.shard.statement.columns.items():
            named[block.title, seen[block.title]] = variable.span
            seen[block.title] += 1
        return named

    def gather(self, state: Vector) -> Vector:
        if self.shard.statement.private:
            return state.copy()
        whole = np.empty(len(self._all_keys))
        for at, values in self.shard.comms.report((self._places, state)):
            whole[at] = values
        return whole

    def scatter(self, whole: Numbers) -> Vector:
        values = as_numbers(whole, "the state")
        if values.shape != self._all_keys.shape:
            raise InputError("this state comes from another problem or method")
        return values if self.shard.statement.private else values[self._places]

    @collective
    def code(self) -> int:
        """A checksum of what each number of the whole state stands for."""
        return zlib.crc32(self._all_keys.astype("<i8").tobytes())

    @collective
    def _all_keys(self) -> Index:
        if self.shard.statement.private:
            return self.keys
        # Numbers that belong to no row or column, such as ω, are the same in every shard.
        own = (self.row >= 0) | (self.column >= 0) | (self.shard.comms.rank == 0)
        return np.sort(np.concatenate(self.shard.comms.report(self.keys[own])))

    @collective
    def _places(self) -> Index:
        return find(self.keys, self._all_keys, _repeats(self.keys))

    def _keys(self, row: Index, column: Index, tag: Index) -> Index:
        rows, columns = len(self.shard.layout.owner), self.shard.statement.column_count
        return (tag * (rows + 1) + row + 1) * (columns + 1) + column + 1


def _renumbering(source: Mapping[Hashable, slice], target: Mapping[Hashable, slice], size: int) -> Index:
    """For each of `size` places and then for -1, the same entry of the block of that name, or -1."""
    places = np.full(max(size, *(span.stop for span in source.values()), 0) + 1, -1)
    for name in source.keys() & target.keys():
        here, there = source[name], target[name]
        common = min(here.stop - here.start, there.stop - there.start)
        places[here.start : here.start + common] = there.start + np.arange(common)
    return places


def _repeats(keys: Index) -> Index:
    """How many times each key has come before."""
    order = np.argsort(keys, kind="stable")
    repeats = np.empty_like(order)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return repeats
