"""A table of text cells that knows the line of each row."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from iplux.tables.numerals import Notation
from iplux_core.errors import InputError

_NO_VALUE = {"nan", "na", "n/a", "#n/a", "null", "none"}


@dataclass(frozen=True)
class Table:
    """Columns of trimmed text under their headings.

    A column is asked for by its heading, whatever the letter case, spaces, underscores or unit in brackets.
    """

    header: Sequence[str]
    columns: Sequence[list[str]]
    lines: Sequence[int]
    """Where each row starts in its file, from 1."""
    delimiter: str = ","
    row_word: str = "line"

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """The columns of a DataFrame, without its index."""
        cells, lacking = frame.to_numpy(object).T, frame.isna().to_numpy(bool).T
        columns = [[str(cell).strip() for cell in column] for column in np.where(lacking, "", cells)]
        return cls([str(name) for name in frame.columns], columns, range(1, len(frame) + 1), row_word="row")

    def __len__(self) -> int:
        return len(self.lines)

    def find(self, *names: str) -> str | None:
        """The heading of the column that goes by one of these names, if there is one."""
        keys = {key(name) for name in names}
        found = [heading for heading in self.header if heading in names or key(heading) in keys]
        if len(found) > 1:
            raise InputError(f"the columns '{found[0]}' and '{found[1]}' mean the same. Keep one of them.")
        return found[0] if found else None

    def heading(self, name: str) -> str:
        """The heading of a column that must be there."""
        found = name if len(self._positions.get(name, ())) == 1 else self.find(name)
        if found is not None:
            return found
        close = difflib.get_close_matches(name, self.header, n=1)
        hint = f"Did you mean '{close[0]}'?" if close else f"The columns are: {', '.join(self.header[:20])}."
        raise InputError(f"there is no column '{name}'. {hint}")

    def unused(self, used: Iterable[str | None]) -> list[str]:
        """The other columns that hold something, but for a first one that only numbers the rows."""
        taken = set(used)
        return [
            heading or f"column {k + 1}"
            for k, (heading, cells) in enumerate(zip(self.header, self.columns, strict=True))
            if heading not in taken and any(cells) and (heading or k or not all(map(str.isdecimal, cells)))
        ]

    def text(self, name: str) -> list[str]:
        return self.columns[self._positions[self.heading(name)][0]]

    def numbers(
        self, name: str, *, blank: float | None = None, infinite: bool = False, percent: float | None = None
    ) -> NDArray[np.float64]:
        """A column as numbers. `blank` stands in for empty cells, and a cell of 1% is worth `percent`."""
        values, faults = self.readable(name, blank=blank, infinite=infinite, percent=percent)
        for message in faults.values():
            raise InputError(message)
        return values

    def readable(
        self, name: str, *, blank: float | None = None, infinite: bool = False, percent: float | None = None
    ) -> tuple[NDArray[np.float64], dict[int, str]]:
        """The same, with NaN and a message for each row that cannot be read."""
        cells, faults = self.text(name), {}
        values = self._notation.parse_plain(cells) if cells else None
        if values is not None and np.isfinite(values).all():
            return values, {}
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            factor = percent if percent and cell.endswith("%") else None
            try:
                values[row] = self._number(cell[:-1].strip() if factor else cell, blank, infinite) * (
                    factor or 1
                )
            except InputError as error:
                faults[row] = f"{self.place(row, name)}: {error}"
        return values, faults

    def take(self, rows: Sequence[int]) -> "Table":
        columns = [[cells[row] for row in rows] for cells in self.columns]
        part = replace(self, columns=columns, lines=[self.lines[row] for row in rows])
        vars(part)["_notation"] = self._notation
        return part

    def place(self, row: int, name: str) -> str:
        """A cell's place, for a message: line 7, column 'max'."""
        return f"{self.row_word} {self.lines[row]}, column '{self.heading(name)}'"

    def _number(self, cell: str, blank: float | None, infinite: bool) -> float:
        # An empty cell may stand for a default such as 0, but NaN and its like only for the lack of a value.
        if blank is not None and (not cell or (cell.lower() in _NO_VALUE and not math.isfinite(blank))):
            return blank
        if not cell:
            raise InputError("a number is needed, but the cell is empty.")
        value = self._notation.parse(cell)
        if not infinite and abs(value) == np.inf:
            raise InputError(f"'{cell[:40]}' is not a finite number.")
        return value

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        positions: dict[str, list[int]] = {}
        for position, heading in enumerate(self.header):
            positions.setdefault(heading, []).append(position)
        return positions

    @cached_property
    def _notation(self) -> Notation:
        return Notation.of("\n".join(map("\n".join, self.columns)), self.delimiter)


def lacks_value(cell: str) -> bool:
    """How spreadsheets and publishers mark a number that is not there."""
    return cell.lower() in {*_NO_VALUE, "", "-", "–", "n/e"} or is_error(cell)


def is_error(cell: str) -> bool:
    """Such as a spreadsheet's #DIV/0!"""
    return cell.startswith("#") and bool(re.fullmatch(r"#N/A|#[A-Z/0]+[!?]", cell))


def one_spelling(labels: Sequence[str]) -> list[str]:
    """Labels that differ only in letter case or in their Unicode form get the first one's spelling."""
    first: dict[str, str] = {}
    spelling = {
        label: first.setdefault(unicodedata.normalize("NFKC", label).casefold(), label)
        for label in dict.fromkeys(labels)
    }
    return [spelling[label] for label in labels]


def key(heading: str) -> str:
    plain = unicodedata.normalize("NFKC", heading).casefold().strip()
    return re.sub(r"\((?:[^()]|\([^()]*\))*\)$|\[[^\[\]]*\]$|^#|[\s_\u200b]|(?<=\D)[-.]", "", plain) or plain
