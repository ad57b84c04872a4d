"""The rows of a fit, from a CSV file or a DataFrame."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from iplux.tables import Table, read_table
from iplux.tables.frames import with_levels
from iplux.tables.numerals import is_number
from iplux.tables.table import lacks_value, one_spelling
from iplux_core import InputError
from iplux_core.arrays import Vector
from iplux_core.errors import listing, naming

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

INTERCEPT = "intercept"


@dataclass(frozen=True)
class Data:
    names: list[str]
    features: Vector
    """Shape (rows, names)."""
    target_name: str
    target: Vector
    positive: str | None
    """For a target of two classes, the one that is coded +1; the other is -1."""
    holders: list[str] | None


def read(source: Source, target: str, *, two_classes: bool, by: str | None, ignore: Sequence[str]) -> Data:
    """Every column that is not the target, `by` or ignored is a feature."""
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(f"the data must be a DataFrame or a CSV file's path, not {type(source).__name__}.")
    with nullcontext() if isinstance(source, pd.DataFrame) else naming(str(source)):
        named = [str(target), str(by)]
        columns = _Columns(with_levels(source, named) if isinstance(source, pd.DataFrame) else source)
        heading = columns.heading(target)
        others = [columns.heading(name) for name in ([ignore] if isinstance(ignore, str) else ignore)]
        holder = None if by is None else columns.heading(by)
        if heading in (holder, *others):
            raise InputError(f"'{heading}' is the target, so it cannot be ignored or name the agents.")
        values, positive = columns.classes(heading) if two_classes else (columns.numbers(heading), None)
        names = [name for name in columns.header if name not in (heading, holder, *others)]
        if words := [name for name in names if columns.holds_words(name)]:
            warnings.warn(
                f"these columns hold no numbers and are left out: {listing(words)}. "
                "Code them as numbers, or name them with --ignore.",
                stacklevel=3,
            )
        names = [name for name in names if name not in words]
        features = {name: columns.feature(name) for name in names if not columns.is_row_count(name)}
        if INTERCEPT in features and np.ptp(features.pop(INTERCEPT)):
            raise InputError(f"the column '{INTERCEPT}' has the name of the fit's constant. Rename it.")
        matrix = np.array(list(features.values())).reshape(-1, len(values)).T
        columns.refuse_totals(np.column_stack([matrix, values]))
        return Data(
            list(features),
            matrix,
            heading,
            values,
            positive,
            None if holder is None else one_spelling(columns.words(holder)),
        )


class _Columns:
    """A DataFrame's columns become text only if they are not plain numbers already."""

    def __init__(self, source: Source) -> None:
        self._frame = source if isinstance(source, pd.DataFrame) else None
        self._table = Table.from_frame(source[:0]) if isinstance(source, pd.DataFrame) else read_table(source)
        self.header = list(self._table.header)
        if self._frame is not None and not len(self._frame):
            raise InputError("the table has no rows.")

    def heading(self, name: str) -> str:
        return self._table.heading(str(name))

    def numbers(self, name: str) -> Vector:
        if self._frame is not None and (column := self._column(self._frame, name)).dtype.kind in "biuf":
            values = column.to_numpy(float, na_value=np.nan)
            if np.isfinite(values).all():
                return values
        return self._cells(name).numbers(name)

    def words(self, name: str) -> list[str]:
        table = self._cells(name)
        cells = table.text(name)
        if "" in cells:
            raise InputError(f"{table.place(cells.index(''), name)}: the cell is empty.")
        return cells

    def feature(self, name: str) -> Vector:
        try:
            return self.numbers(name)
        except InputError as error:
            if self.header.count(name) > 1:
                raise
            raise InputError(f"{error} Correct the cell, or leave the column out with --ignore.") from None

    def holds_words(self, name: str) -> bool:
        if not name or self.header.count(name) > 1:
            return False
        if self._frame is not None and self._column(self._frame, name).dtype.kind in "biuf":
            return False
        cells = {cell for cell in self._cells(name).text(name) if not lacks_value(cell)}
        return bool(cells) and not any(is_number(cell) or re.match(r"=|\W*\d", cell) for cell in cells)

    def is_row_count(self, name: str) -> bool:
        """Whether this is the unnamed first column in which pandas and R number the rows."""
        if name:
            return False
        cells = self._cells(name).text(name) if self.header.count(name) == 1 else [""]
        if self.header[0] or not all(map(str.isdecimal, cells)) or len(set(cells)) < len(cells):
            place = len(self.header) - self.header[::-1].index(name)
            raise InputError(f"column {place} has no heading. Name it, or remove it.")
        warnings.warn("the first column has no heading and was left out as the rows' numbers.", stacklevel=4)
        return True

    def refuse_totals(self, numbers: Vector) -> None:
        """A spreadsheet often ends in a row of sums. In a very short table that may be chance."""
        sums = numbers[:-1].sum(axis=0)
        if (
            self._frame is None
            and len(numbers) > 4
            and sums.any()
            and np.allclose(numbers[-1], sums, 1e-5, 0)
        ):
            raise InputError(
                f"line {self._table.lines[-1]} holds the sums of the lines above it. "
                "Remove it, or move it up if it is a sample."
            )

    def classes(self, name: str) -> tuple[Vector, str]:
        """±1 for each row, and the class that is +1: the larger number, or the later word in the alphabet."""
        cells = self.words(name)
        numeric = all(map(is_number, set(cells)))
        keys = self.numbers(name).tolist() if numeric else [cell.casefold() for cell in cells]
        kinds = [keys.index(key) for key, _ in Counter(keys).most_common(3)]
        if len(kinds) == 1:
            raise InputError(f"a logistic fit needs two classes, but '{name}' is always '{cells[0]}'.")
        if len(kinds) > 2:
            first, second, third = (cells[row] for row in kinds)
            raise InputError(
                f"{self._cells(name).place(kinds[2], name)}: '{third}' is a third class beside '{first}' and "
                f"'{second}', but a logistic fit takes two. Correct the cell, or choose another loss."
            )
        positive = max(kinds, key=keys.__getitem__)
        return np.where(np.array(keys) == keys[positive], 1.0, -1.0), cells[positive]

    def _column(self, frame: pd.DataFrame, name: str) -> pd.Series:
        return frame.iloc[:, self.header.index(self.heading(name))]

    def _cells(self, name: str) -> Table:
        if self._frame is None:
            return self._table
        return Table.from_frame(self._column(self._frame, name).to_frame(name))
