"""The cells of an `.xlsx` workbook."""

import io
import os
import warnings
import zipfile
from collections.abc import Callable
from datetime import datetime, time, timedelta
from typing import Any

from iplux.tables.files import check_size, read_bytes
from iplux_core.errors import InputError, listing

Row = tuple[int, list[Any]]


def workbook_and_sheet(path: str | os.PathLike[str]) -> tuple[str, str | None] | None:
    """`book.xlsx#name` means one sheet. None if this is no workbook."""
    for file, sheet in ((os.fspath(path), None), os.fspath(path).rpartition("#")[::2]):
        if file.lower().endswith((".xlsx", ".xlsm")):
            return file, sheet
    return None


def read_sheets(
    path: str | os.PathLike[str],
    wanted: Callable[[str], bool],
    read: Callable[[Any], Any] = lambda c: c.value,
) -> dict[str, list[Row]]:
    """By the name in lower case, each wanted sheet's rows that are not blank, with their numbers."""
    import openpyxl

    content, cells = io.BytesIO(read_bytes(path)), 0
    sheets: dict[str, list[Row]] = {}
    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(content).infolist()), "the unpacked file")
        with warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(content, read_only=True, data_only=True).worksheets:
                if wanted(name := sheet.title.strip().lower()):
                    sheet.reset_dimensions()
                    sheets[name] = []
                    for number, row in enumerate(sheet.iter_rows(), 1):
                        cells += len(row) + 1
                        check_size(8 * cells, "the unpacked file")
                        if any(cell.value is not None for cell in row):
                            sheets[name].append((number, list(map(read, row))))
    except InputError:
        raise
    except Exception as error:  # openpyxl has no one exception for a damaged file.
        raise InputError(f"this is not a readable .xlsx workbook ({error}).") from None
    return sheets


def text_rows(file: str, sheet: str | None) -> list[Row]:
    """The named sheet, or the first that holds a table, as a CSV file would have it."""
    sheets = read_sheets(file, lambda name: sheet is None or name == sheet.strip().lower(), _text)
    if sheet is not None and not sheets:
        raise InputError(f"there is no sheet '{sheet}'.")
    filled = [
        name for name, rows in sheets.items() if any(cell[-1:].isdigit() for _, row in rows for cell in row)
    ]
    if len(filled) > 1:
        warnings.warn(
            f"{file}: only the sheet '{filled[0]}' is read, not {listing(filled[1:])}. Choose "
            f"with {file}#SHEET.",
            stacklevel=2,
        )
    return sheets[filled[0]] if filled else next(iter(sheets.values()), [])


def _text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, datetime):
        return f"{value + timedelta(seconds=0.5):%Y-%m-%d %H:%M:%S}"
    if isinstance(value, time | timedelta):
        since = datetime.combine(datetime.min, value) - datetime.min if isinstance(value, time) else value
        minutes, seconds = divmod(round(since.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    if isinstance(value, int | float) and "%" in (cell.number_format or ""):
        return f"{100 * value:.12g}%"
    if isinstance(value, float):
        # A fourth decimal keeps 1.234 from being taken for thousands.
        return (
            f"{value!r}0"
            if len(repr(value).partition(".")[2]) == 3 and "e" not in repr(value)
            else repr(value)
        )
    return "" if value is None else str(value).replace("\xa0", " ")
