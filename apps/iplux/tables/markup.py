"""What a sheet's XML says and openpyxl's streaming reader does not pass on."""

import html
import re
from collections.abc import Iterator

from openpyxl.utils import get_column_letter, range_boundaries

_FORMULA = re.compile(r"<c ([^>]*)>\s*<f\b[^>]*?(?:/>|>([^<]*)</f>)\s*(?:<v\b[^>/]*>([^<]*))?")


class Markup:
    def __init__(self, xml: bytes) -> None:
        self._xml = xml.decode(errors="replace")
        if prefix := re.search(r"<(\w+:)worksheet\b", self._xml[:2000]):
            self._xml = self._xml.replace(f"<{prefix[1]}", "<").replace(f"</{prefix[1]}", "</")

    def cells(self) -> int:
        return self._xml.count("</c>")

    def uncomputed(self, *, stale: bool) -> dict[str, str]:
        """By cell, the formulas without a value. In a `stale` workbook, 0 stands in for none."""
        found = {}
        for attributes, formula, value in _FORMULA.findall(self._xml) if "<f" in self._xml else ():
            lacking = (stale and value == "0") if value else _attribute(attributes, "t") != "str"
            if lacking and (cell := _attribute(attributes, "r")):
                found[cell] = f"={html.unescape(formula)}"
        return found

    def merged(self) -> Iterator[tuple[int, int, int, int]]:
        """Left, top, right and bottom, from 1."""
        for attributes in re.findall(r"<mergeCell ([^>]*)>", self._xml):
            left, top, right, bottom = (edge or 1 for edge in range_boundaries(_attribute(attributes, "ref")))
            yield left, top, right, bottom

    def hidden(self, rows: set[int], columns: set[int]) -> list[str]:
        """Which of these rows and columns are hidden."""
        found = []
        pattern = r"""<(row|col) ([^>]*\bhidden=["'](?:1|true)[^>]*)>"""
        for kind, attributes in re.findall(pattern, self._xml) if "hidden=" in self._xml else ():
            if kind == "col":
                first, last = (int(_attribute(attributes, name) or 0) for name in ("min", "max"))
                found += [f"column {get_column_letter(k)}" for k in sorted(columns) if first <= k <= last]
            elif (row := int(_attribute(attributes, "r") or 0)) in rows:
                found.append(f"row {row}")
        return found


def _attribute(attributes: str, name: str) -> str:
    found = re.search(rf"""\b{name}=["']([^"']*)""", attributes)
    return found[1] if found else ""
