"""Numbers as people write them: with a decimal point or comma, and perhaps grouped in thousands."""

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from iplux_core.errors import InputError

_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "}
) | str.maketrans("０１２３４５６７８９．，＋－", "0123456789.,+-")
_LEADING_GROUP = r"[+-]?[1-9]\d{0,2}"
_AMBIGUOUS = re.compile(rf"{_LEADING_GROUP}([.,])\d{{3}}")
_PLAIN = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|inf(?:inity)?)", re.IGNORECASE)
_GROUPED = re.compile(rf"{_LEADING_GROUP}([., ])\d{{3}}(?:\1\d{{3}})*(?:(?!\1)[.,]\d*)?")


def is_number(cell: str) -> bool:
    cell = cell.translate(_SPELLINGS)
    return bool(_PLAIN.fullmatch(cell) or _GROUPED.fullmatch(cell))


@dataclass(frozen=True)
class Notation:
    """What the mark in a number such as 1.234 means in one table. Empty where the table does not tell."""

    decimal: str
    thousands: str = ""

    @classmethod
    def of(cls, cells: str, delimiter: str) -> "Notation":
        """Judge by those of the cells, one on each line, that can be read in only one way."""
        decimals = [mark for mark in ".," if mark in cells and _shows_decimal(cells, mark)]
        if not decimals:
            return cls("" if delimiter == ";" else ".")
        if len(decimals) == 2:
            return cls("")
        decimal, other = decimals[0], ".,".replace(decimals[0], "")
        both_marks = rf"^{_LEADING_GROUP}(?:[{other}]\d{{3}})+[{decimal}]\d"
        groups = other in cells and (other == delimiter or re.search(both_marks, cells, re.MULTILINE))
        return cls(decimal, other if groups else "")

    def parse(self, cell: str) -> float:
        text = cell.translate(_SPELLINGS)
        if (ambiguous := _AMBIGUOUS.fullmatch(text)) and ambiguous[1] != self.decimal:
            whole, fraction = text.replace(ambiguous[1], ""), text.replace(",", ".")
            if ambiguous[1] == self.thousands:
                return float(whole)
            raise InputError(
                f"'{cell}' could be {whole} or {float(fraction):g}. "
                f"Write {whole}, or {text}0 if the mark is a decimal one."
            )
        if _PLAIN.fullmatch(text):
            return float(text.replace(",", "."))
        if grouped := _GROUPED.fullmatch(text):
            return float(text.replace(grouped[1], "").replace(",", "."))
        if cell.startswith("="):
            raise InputError(
                f"'{cell[:40]}' is a formula without a stored value. "
                "Open the file in a spreadsheet, and save it."
            )
        raise InputError(f"'{cell[:40]}' is not a number.")

    def parse_plain(self, cells: list[str]) -> NDArray[np.float64] | None:
        """All the cells at once, or None if one of them needs `parse`."""
        text = "\0".join(cells)
        if re.search(rf"[^\0\deE+\-{self.decimal}]", text):
            return None
        try:
            return np.array(text.replace(",", ".").split("\0"), dtype=float)
        except ValueError:
            return None


def _shows_decimal(cells: str, mark: str) -> bool:
    other = ".,".replace(mark, "")
    whole = rf"[+\-−]?(?:\d*|\d{{1,3}}(?:[{other} \u202f'’]\d{{3}})+)"
    pattern = rf"^(?!{_AMBIGUOUS.pattern}$){whole}[{mark}]\d+(?:[eE][+-]?\d+)?$"
    return re.search(pattern, cells, re.MULTILINE) is not None
