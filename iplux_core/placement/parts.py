"""The independent parts of a problem: variables and rows that no term ties to the rest.

Each part is measured and balanced by itself, so that what happens in one cannot show in another.
"""

import numpy as np

from iplux_core.arrays import Index, Mask, Vector, add_up
from iplux_core.comms.comms import Comms
from iplux_core.functions.terms import Kind, Terms
from iplux_core.numerics.compiled import kernel
from iplux_core.numerics.graph import components


class Parts:
    """`of_column` and `of_row` give each one's part. The parts that span shards come first, in all alike.

    Of this shard's rows, other shards take part in those of the `border`, and other agents in the `crossing`
    ones. `counted` marks its own.
    """

    def __init__(
        self,
        objective: Terms,
        coupling: Terms,
        columns: int,
        border: Index,
        crossing: Index,
        counted: Mask,
        comms: Comms,
    ) -> None:
        row, column = coupling.places()
        products, joints = objective[Kind.PRODUCT], objective.joints + coupling.joints
        ties = [(column, columns + row), (products.column, products.partner)]
        ties += [(joint.columns[1:], joint.columns[:-1]) for joint in joints]
        foreign = ~counted
        foreign[row] = foreign[border] = False
        others = columns + np.flatnonzero(foreign)
        label = components(np.hstack([*ties, (others[1:], others[:-1])]).T, columns + len(counted))
        common, self.shared = _common_numbers(label[columns + border], border, comms)
        number = np.full(label.max(initial=-1) + 1, -1)
        number[label[columns + border]] = common
        alone = np.flatnonzero(number < 0)
        number[alone] = self.shared + np.arange(len(alone))
        self.of_column, self.of_row = np.split(number[label], [columns])
        self.count, self._comms = self.shared + len(alone), comms
        between_own_agents = np.count_nonzero(np.unique(self.of_row[crossing]) >= self.shared)
        unshared, spanning = comms.total(len(alone) - bool(len(others)), between_own_agents)
        self._whole = self.shared + unshared == 1 and (self.shared or comms.size == 1)
        self._spanning = self.shared + round(spanning)
        """How many parts have several agents. Only these need messages."""

    def combine(self, table: Vector, maxima: int = 0, *, later: bool = False) -> Vector:
        """Complete a table with a column for each part: sums, then `maxima` rows of maxima.

        With `later`, it is complete only after the next sum or sweep.
        """
        if self._spanning:
            add = self._comms.sum_later if later else self._comms.sum
            add(table[:, : self.shared], maxima * self.shared, len(table) * self._spanning)
        return table

    def gather(self, part: Index, table: Vector, maxima: int = 0) -> Vector:
        """The same, for a table whose columns belong to the given parts."""
        return self.combine(_by_part(part, table, len(table) - maxima, self.count), maxima)

    def sums(self, *terms: tuple[Index, Vector]) -> Vector:
        """For each pair of parts and values, the total of each part."""
        return self.combine(np.array([add_up(part, values, self.count) for part, values in terms]))

    def overall(self, table: Vector, maxima: int) -> list[float]:
        """From a complete table, each row's sum over all parts of all shards; or its maximum, from 0."""
        if self._whole:
            return table[:, 0].tolist()
        own = table[:, self.shared if self._comms.rank else 0 :]
        sums = len(table) - maxima
        parts = np.append(own[:sums].sum(axis=1), own[sums:].max(axis=1, initial=0))
        return self._comms.sum(parts, maxima).tolist()


@kernel
def _by_part(part: Index, table: Vector, sums: int, count: int) -> Vector:
    totals = np.zeros((len(table), count))
    totals[sums:] = -np.inf
    for row in range(len(table)):
        for k in range(len(part)):
            old, new = totals[row, part[k]], table[row, k]
            totals[row, part[k]] = old + new if row < sums else max(old, new)
    return totals


def _common_numbers(label: Index, border: Index, comms: Comms) -> tuple[Index, int]:
    """For each border row the number of its part, on which all shards agree, and how many there are."""
    told = comms.gather(
        np.append(border, np.unique(label, return_inverse=True)[1]) if len(border) else border
    )
    if comms.size == 1:
        return label[:0], 0
    heard = [each.astype(np.intp).reshape(2, -1) for each in told]
    row = np.concatenate([rows for rows, _ in heard])
    starts = np.cumsum([0, *(len(rows) for rows, _ in heard)])
    piece = np.concatenate([start + pieces for start, (_, pieces) in zip(starts, heard, strict=False)])
    node = np.unique(row, return_inverse=True)[1]
    joined = components(np.column_stack([node, len(row) + piece]), 2 * len(row))[node]
    names, number = np.unique(joined, return_inverse=True)
    return number[starts[comms.rank] : starts[comms.rank + 1]], len(names)
