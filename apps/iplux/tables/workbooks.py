"""The cells of an `.xlsx` workbook."""

import io
import os
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import cache
from typing import Any, NamedTuple

from iplux.tables.files import check_size, read_bytes
from iplux.tables.numerals import is_number
from iplux.tables.table import is_error
from iplux_core.errors import InputError, listing

MOST_CELLS = 2_000_000

Row = tuple[int, list[Any]]


def workbook_and_sheet(path: str | os.PathLike[str]) -> tuple[str, str | None] | None:
    """`book.xlsx#name` means one sheet. None if this is no workbook."""
    for file, sheet in ((os.fspath(path), None), os.fspath(path).rpartition("#")[::2]):
        if file.lower().endswith((".xlsx", ".xlsm")):
            return file, sheet
    return None


def read_sheets(path: str | os.PathLike[str], wanted: Callable[[str], bool]) -> dict[str, list[Row]]:
    """By the name in lower case, each wanted sheet's rows that are not blank, with their numbers."""
    with _opened(path) as (book, _):
        return {
            name: [(number, [cell.value for cell in row]) for number, row in _filled_rows(sheet)]
            for sheet in book.worksheets
            if wanted(name := sheet.title.strip().lower())
        }


class Shown(NamedTuple):
    """A sheet as a CSV file would have it."""

    rows: list[Row]
    units: dict[int, set[str]]
    """By column from 0, the units that its number formats show."""
    remarks: list[str]


def shown_sheet(file: str, name: str | None) -> Shown:
    """The named sheet, or the first that holds a table. Hidden sheets come last."""
    with _opened(file) as (book, archive):
        wanted = [
            s for s in book.worksheets if name is None or s.title.strip().lower() == name.strip().lower()
        ]
        if not wanted:
            raise InputError(f"there is no sheet '{name}'. It has: {listing(book.sheetnames)}.")
        hidden = [sheet for sheet in wanted if sheet.sheet_state != "visible"]
        promise = {sheet: _promise(sheet) for sheet in wanted}
        best = max(wanted, key=lambda s: (promise[s] > 0, s not in hidden, promise[s]))
        shown = _shown(best, archive)
    titles = {sheet: f"'{sheet.title}'{' (hidden)' * (sheet in hidden)}" for sheet in wanted}
    if others := [titles[s] for s in wanted if s is not best and promise[s]]:
        shown.remarks.append(
            f"only the sheet {titles[best]} is read, not {listing(others)}. Choose with {file}#SHEET."
        )
    elif name is None and best in hidden:
        shown.remarks.append(f"the table is taken from the sheet {titles[best]}.")
    for remark in shown.remarks:
        warnings.warn(f"{file}: {remark}", stacklevel=2)
    return shown


@contextmanager
def _opened(path: str | os.PathLike[str]) -> Iterator[tuple[Any, zipfile.ZipFile]]:
    import openpyxl

    content = read_bytes(path)
    try:
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_size(sum(part.file_size for part in archive.infolist()), "the unpacked file")
        with warnings.catch_warnings(action="ignore"):
            yield openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True), archive
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one exception for a damaged file.
        raise InputError(f"this is not a readable .xlsx workbook ({error}).") from None


def _filled_rows(sheet: Any, last: int | None = None) -> Iterator[Row]:
    sheet.reset_dimensions()
    cells = 0
    for number, row in enumerate(sheet.iter_rows(max_row=last), 1):
        cells += len(row) + 1
        check_size(8 * cells, "the unpacked file")
        if any(cell.value is not None for cell in row):
            yield number, row


def _promise(sheet: Any) -> int:
    """2 if its top has rows of numbers, 1 if it has at least two columns of text, and else 0."""
    rows = [[_text(cell) for cell in row if cell.value is not None] for _, row in _filled_rows(sheet, 1000)]
    if len(rows) > 1 and any(is_number(cell.removesuffix("%")) for row in rows for cell in row):
        return 2
    return int(sum(len(row) > 1 for row in rows) > 1)


def _shown(sheet: Any, archive: zipfile.ZipFile) -> Shown:
    from openpyxl.utils import coordinate_to_tuple, get_column_letter

    from iplux.tables.markup import Markup

    markup = Markup(archive.read(sheet._worksheet_path))
    if markup.cells() > MOST_CELLS:
        raise InputError(f"the sheet has more than the limit of {MOST_CELLS:,} cells. Save it as CSV.")
    rows: dict[int, list[str]] = {}
    units: dict[int, set[str]] = {}
    errors, scaled, merged = [], [], []
    for number, row in _filled_rows(sheet):
        rows[number] = list(map(_text, row))
        for column, cell in enumerate(row):
            if isinstance(cell.value, int | float):
                form = _format(cell.number_format)
                units.setdefault(column, set()).update(form.units)
                scaled += [cell.coordinate] if form.scaled else []
            elif isinstance(cell.value, str) and is_error(cell.value):
                errors.append(cell.coordinate)

    def put(row: int, column: int, text: str) -> None:
        cells = rows.setdefault(row, [])
        cells.extend([""] * (column - len(cells)))
        cells[column - 1] = text

    settings = archive.read("xl/workbook.xml") if "xl/workbook.xml" in archive.namelist() else b""
    formulas = markup.uncomputed(stale=bool(re.search(rb'fullCalcOnLoad="(1|true)"', settings)))
    for cell, formula in formulas.items():
        number, column = coordinate_to_tuple(cell)
        put(number, column, formula)
    last, width = max(rows, default=0), max(map(len, rows.values()), default=0)
    for left, top, right, bottom in markup.merged():
        text = "".join(rows.get(top, [])[left - 1 : left])
        # Text across several columns is a title.
        across = is_number(text.removesuffix("%"))
        merged += [f"{get_column_letter(left)}{top}"] * across
        for number in range(top, min(bottom, last) + 1) if text else ():
            for column in range(left, min(right, width) + 1 if across else left + 1):
                if across or number in rows:
                    put(number, column, text)
    hidden = markup.hidden(set(rows), set(range(1, width + 1)))
    remarks = {
        "no value is stored for the formula in {}. Open the file in a spreadsheet, and save it.": formulas,
        "there is an error in place of a value in {}.": errors,
        "the number in {} counts for each of the cells that are merged with it.": merged,
        "the format of {} shows thousands or millions, but the whole number is read.": scaled,
        "what is hidden is read too: {}. Delete it to leave it out.": hidden,
    }
    return Shown(
        sorted(rows.items()), units, [text.format(listing(at)) for text, at in remarks.items() if at]
    )


class _Format(NamedTuple):
    percent: float
    """What a number is multiplied by before a percent sign. 0 if there is none."""
    units: list[str]
    scaled: bool


@cache
def _format(code: str | None) -> _Format:
    literal = r'"([^"]*)"|\\(.)|[_*].|\[[^\]]*\]'
    first = (code or "").split(";")[0]
    words = "".join(map("".join, re.findall(literal, first))).strip()
    digits = re.sub(literal, "", first)
    return _Format(
        100 if "%" in digits else 1 if "%" in words else 0,
        [words] if re.search(r"(?i)(?<![a-z])[kmgt]?(wh?|var?)(?![a-z])", words) else [],
        bool(re.search(r"[0#],+(?![,0#?])", digits)),
    )


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, time | timedelta):
        since = datetime.combine(datetime.min, value) - datetime.min if isinstance(value, time) else value
        minutes, seconds = divmod(round(since.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and (percent := _format(cell.number_format).percent):
        return f"{percent * value:.12g}%"
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for thousands.
        return (
            f"{value!r}0"
            if len(repr(value).partition(".")[2]) == 3 and "e" not in repr(value)
            else repr(value)
        )
    return "" if value is None else str(value).replace("\xa0", " ")
