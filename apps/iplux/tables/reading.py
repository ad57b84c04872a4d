"""Find the table in a CSV file or a workbook: its delimiter, its header and its rows."""

import csv
import io
import os
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import chain, islice

import pandas as pd

from iplux.tables.files import read_text
from iplux.tables.frames import with_flat_headings, with_levels
from iplux.tables.numerals import is_number
from iplux.tables.table import Table, lacks_value
from iplux.tables.units import bracketed, spelt
from iplux.tables.workbooks import shown_sheet, workbook_and_sheet
from iplux_core.errors import InputError, listing, naming

MOST_LINES, MOST_COLUMNS, MOST_CELLS = 3_000_000, 100_000, 30_000_000

# In order of preference: commas and spaces also occur inside cells.
_DELIMITERS = "\t;|, "
_NO_DELIMITER = "\x1f"
_SAMPLE_ROWS = 200
_UNIT = re.compile(
    r"(?i)(?:\S{1,4} ?/ ?)?\(?[kmgt]?(?:wh?|var?)(?:\^?2|²)?[ *·]?h?(?:/\w+)?|\S{1,4}/hr?|%|p\.?u\.?"
)

Row = tuple[int, list[str]]


def read_table(path: str | os.PathLike[str], *, headed: bool = True) -> Table:
    """Read a workbook, or a CSV file in any usual encoding and dialect.

    Titles, footers, blank rows and empty unnamed columns are dropped, and a row of units joins the
    header. Messages give the line but not the file: read and use the table inside `with naming(str(path))`.
    If the table need not be `headed`, its first row is data too.
    """
    rows, delimiter, shown_units = _all_rows(path)
    if len(rows) < 1 + headed:
        raise InputError("there is no table: it needs a header and at least one row under it.")
    start = _header_position([cells for _, cells in rows[:_SAMPLE_ROWS]]) if headed else 0
    (header_line, header), body = rows[start], rows[start + 1 :]
    if not headed:
        header, body = [str(k + 1) for k in range(max(len(cells) for _, cells in rows))], rows
    elif all(map(is_number, header)) and not all(map(str.isdigit, header)):
        raise InputError(f"line {header_line} holds numbers. Add a header that names the columns above it.")
    elif body and _holds_units(units := body[0][1]):
        header, body = list(map(_with_unit, header, [*units, *[""] * len(header)])), body[1:]
    if headed:
        header = [_with_shown_unit(heading, shown_units.get(k)) for k, heading in enumerate(header)]
        _drop_footer(body, len(header), path)
        _warn_of_units_in_titles(rows[:start], header, path)
    _check_count(len(header), MOST_COLUMNS, "columns")
    _check_count(len(header) * len(body), MOST_CELLS, "cells")
    if not body:
        raise InputError(f"there are no rows under the header on line {header_line}.")
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"line {line} has {len(cells)} cells, "
                f"but the header on line {header_line} has {len(header)}. "
                f"Name every column, and put quotes around cells that contain {delimiter!r}."
            )
        if len(cells) < len(header):
            cells.extend([""] * (len(header) - len(cells)))
    columns = [[cells[k] for _, cells in body] for k in range(len(header))]
    used = [k for k, heading in enumerate(header) if heading or any(columns[k])]
    return Table([header[k] for k in used], [columns[k] for k in used], [line for line, _ in body], delimiter)


def _all_rows(path: str | os.PathLike[str]) -> tuple[list[Row], str, dict[int, set[str]]]:
    """And the delimiter, and by column the units that a workbook's number formats show."""
    if workbook := workbook_and_sheet(path):
        sheet = shown_sheet(*workbook)
        return [(line, cells) for line, row in sheet.rows if (cells := _trimmed(row))], ",", sheet.units
    text = read_text(path)
    _check_count(text.count("\n"), MOST_LINES, "lines")
    declared = re.match(r'"?sep=(.)"?.*', text, re.IGNORECASE)
    text, delimiter = (text[declared.end() :], declared[1]) if declared else (text, _delimiter(text))
    if delimiter != " ":
        _check_count(text.count(delimiter), MOST_CELLS, "cells")
    return list(_rows(text, delimiter)), delimiter, {}


def _check_count(count: int, most: int, what: str) -> None:
    if count > most:
        raise InputError(f"it has more than the limit of {most:,} {what}. Keep only those that you need.")


def _warn_of_units_in_titles(titles: list[Row], header: list[str], path: str | os.PathLike[str]) -> None:
    for line, cells in titles:
        for unit in re.findall(r"\b(?:[kG]Wh?|[MT]Wh)\b", " ".join(cells)):
            if unit.lower() not in " ".join(header).lower():
                warnings.warn(
                    f"{path}: the {unit} in the title on line {line} is not used. "
                    "If it is a column's unit, put it in that column's heading.",
                    stacklevel=3,
                )


def _drop_footer(body: list[Row], width: int, path: str | os.PathLike[str]) -> None:
    """Last rows that are narrower than the table, and hold a sentence or a source but no number."""
    footer: list[int] = []
    while len(body) > 1:
        line, cells = body[-1]
        words = len(re.findall(r"[^\W\d]{2,}", cells[0]))
        prose = words > 3 or (
            words and re.match(r"(?i)[*©]|[^\W\d]+ ?:|\(\d+ rows|end of|export|generated ", cells[0])
        )
        if not prose or len(cells) >= max(width, 2) or any(map(is_number, cells)):
            break
        footer.insert(0, line)
        body.pop()
    if footer:
        warnings.warn(f"{path}: the text from line {footer[0]} on is left out as a footer.", stacklevel=3)


def _trimmed(row: list[str]) -> list[str]:
    """Without trailing empty cells; nothing of a comment."""
    cells = list(map(str.strip, row))
    while cells and not cells[-1]:
        cells.pop()
    return [] if len(cells) == 1 and cells[0].startswith(("# ", "```")) else cells


def _holds_units(cells: list[str]) -> bool:
    named = [cell.strip("()[] ") for cell in cells if cell.strip("()[] -–")]
    if not named:  # A dash stands for "no unit", and a column of text has not even that.
        return "" in cells
    return any(map(_UNIT.fullmatch, named)) and not any(re.match(r"[-+.]?\d(?!/)", cell) for cell in named)


def _with_unit(heading: str, unit: str) -> str:
    unit = unit.strip("()[] -–")
    return f"{heading} [{unit}]" if unit and unit != heading else heading


def _with_shown_unit(heading: str, units: set[str] | None) -> str:
    if not units:
        return heading
    stated = bracketed(heading)
    if len(set(map(spelt, filter(None, [*units, stated])))) > 1:
        raise InputError(
            f"the cells of column '{heading}' are formatted as {listing(sorted(units))}. "
            "Give the column one unit, in its heading."
        )
    return heading if stated else _with_unit(heading, min(units))


def _rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """The rows that hold something other than a comment, each without its trailing empty cells."""
    if strict and text.count('"') % 2 and (unclosed := _unclosed_quote(text, delimiter)):
        raise InputError(f"line {unclosed} opens a quote that is never closed.")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for row in reader:
            if cells := _trimmed(row):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"line {line}: {error}. Is a closing quote missing?") from None


def _unclosed_quote(text: str, delimiter: str) -> int | None:
    opening = re.search(rf'(?:^|{re.escape(delimiter)}) *"[^"]*\Z', text, re.MULTILINE)
    return text.count("\n", 0, opening.start()) + 1 if opening else None


def _delimiter(text: str) -> str:
    """None for a heading over a column of numbers such as 1,5; else the first that cuts most rows."""
    head = text[:1_000_000]

    def sample(delimiter: str) -> list[list[str]]:
        return [cells for _, cells in islice(_rows(head, delimiter, strict=False), _SAMPLE_ROWS)]

    def cuts_most_rows(delimiter: str) -> bool:
        rows = sample(delimiter)
        cut = [len(cells) > 1 for cells in rows]
        if delimiter in ";|" and any(cut) and _is_inside_cells(cut.index(True), sample(",")):
            return False
        # Titles may outnumber the rows of a short table.
        return any(2 * sum(part) > len(part) for part in (cut, cut[-3:]))

    lines = [cells[0] for cells in sample(_NO_DELIMITER)]
    words = [k for k, line in enumerate(lines) if not (is_number(line) or lacks_value(line))]
    if words and words[-1] < len(lines) / 2 and not re.search(r"[\t;|,]", lines[words[-1]]):
        return _NO_DELIMITER
    trailing = (mark for mark in ",;" if lines and all(line.endswith(mark) for line in lines))
    return next(chain(filter(cuts_most_rows, _DELIMITERS), trailing), _NO_DELIMITER)


def _is_inside_cells(first: int, by_comma: list[list[str]]) -> bool:
    """Whether commas cut the `first` row with another mark like the header above it, and the rest."""
    widths = set(map(len, by_comma[first - 1 :])) if first else set()
    return len(widths) == 1 and min(widths) > 1


def _header_position(rows: list[list[str]]) -> int:
    """The first row that is as wide as the table, unless that is already data."""
    widths = Counter(map(len, rows))
    width = max(widths, key=lambda width: (widths[width], width))
    wide = (
        k for k, cells in enumerate(rows) if len(cells) >= width and sum(map(bool, cells)) >= min(width, 2)
    )
    first = next(wide, 0)
    numeric = [[is_number(cell) for cell in cells] for cells in rows[first : first + 3]]
    like_title = width <= 2 or ("" in rows[first][1:] and not _holds_units(rows[first]))
    if len(numeric) == 3 and not any(numeric[0] + numeric[1]) and any(numeric[2]) and like_title:
        # A title can be as wide as a narrow table, and so can the titles of groups of columns.
        # But a second row may also be units, or faulty data.
        second = rows[first + 1]
        faulty = any(lacks_value(cell) or re.match(r"\d+[-/.:]\d", cell) for cell in second)
        return first + (not (faulty or _holds_units(second) or len(second) < width))
    is_data = any(numeric[0]) and numeric[0] == numeric[min(1, len(numeric) - 1)]
    return first - 1 if first and is_data and len(rows[first - 1]) > 1 else first


@contextmanager
def opened(
    source: pd.DataFrame | str | os.PathLike[str], what: str, levels: Collection[str] = ()
) -> Iterator[Table]:
    """The table in a DataFrame or a file. Errors raised while it is in use name the file, or else `what`.

    `levels` are the columns that a DataFrame may keep in its index.
    """
    if not isinstance(source, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"{what} must be a DataFrame or the path of a CSV file or workbook, not {type(source).__name__}."
        )
    with naming(what if isinstance(source, pd.DataFrame) else os.fspath(source)):
        if isinstance(source, pd.DataFrame):
            yield Table.from_frame(with_levels(with_flat_headings(source), levels))
        else:
            yield read_table(source)
