"""The tables behind a profile: from files, DataFrames and pandapower's data sources."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from iplux.dispatch.profiles.times import time_headings
from iplux.tables import Table, read_table
from iplux.tables.files import read_text
from iplux.tables.workbooks import workbook_and_sheet
from iplux_core.errors import InputError, listing
from iplux_datasets.profiles import PROFILES

Source: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike[str] | Mapping[Any, Any]


def by_element(source: Mapping[Any, Any]) -> list[tuple[Any, str]]:
    """Tables whose columns are the indices of one kind of element, each with the pattern of its headings."""
    found = []
    for name, table in source.items():
        kind, _, quantity = (".".join(name) if isinstance(name, tuple) else str(name)).partition(".")
        if kind not in ("load", "sgen", "gen", "storage", "ext_grid") or quantity not in (
            "",
            "p_mw",
            "q_mvar",
        ):
            raise InputError(f"a profile's keys are like 'load', 'sgen' or ('load', 'q_mvar'), not {name!r}.")
        table = getattr(table, "df", table)
        if not (isinstance(table, pd.DataFrame) and table.shape[1] == 0):
            found.append((table, f"{kind} {{}} q_mvar" if quantity == "q_mvar" else f"{kind} {{}}"))
    return found


def as_table(source: Any) -> Table:
    if isinstance(source, str | os.PathLike):
        if not Path(source).suffix and not os.path.exists(source):
            raise InputError(f"there is no such profile or file. Built in: {', '.join(PROFILES)}.")
        table = read_table(source)
        if not time_headings(table)[0]:
            _refuse_blank_rows(table, source)
        return table
    frame = pd.DataFrame(source)
    if isinstance(source, pd.Series) and source.name is None:
        raise InputError("a Series needs a name, such as factor or load, to say what it holds.")
    if frame.empty:
        raise InputError("the DataFrame is empty.")
    if isinstance(frame.columns, pd.MultiIndex):
        frame = frame.set_axis([" ".join(map(str, parts)) for parts in frame.columns], axis=1)
    flat = _with_index(frame).copy(deep=False)
    for position, dtype in enumerate(flat.dtypes):
        if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
            flat.isetitem(position, _starts(flat.iloc[:, position]).array)
    table = Table.from_frame(flat)
    if not time_headings(table)[0]:
        _warn_of_uneven_numbers(frame.index)
    return table


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """Every level of the index becomes a column, unless it is one without a name that numbers the rows."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and _starts(index).dtype.kind in "iuf":
        return frame
    columns = {}
    for k, name in enumerate(index.names):
        level = index.get_level_values(k)
        if name is None or name not in frame.columns:
            columns[f"index {k}".removesuffix(" 0") if name is None else name] = level
        elif not np.array_equal(frame[name], level):
            columns[f"index {k}"] = level
    return pd.concat([pd.DataFrame(columns), frame.reset_index(drop=True)], axis=1) if columns else frame


def _starts(values: Any) -> Any:
    """The start of each period or interval."""
    if isinstance(values.dtype, pd.PeriodDtype):
        return pd.PeriodIndex(values).to_timestamp()
    if not isinstance(values.dtype, pd.IntervalDtype):
        return values
    intervals = pd.IntervalIndex(values)
    distinct = intervals.unique().sort_values()
    if len(distinct) > 1 and not (distinct.left[1:] == distinct.right[:-1]).any():
        raise InputError("its intervals do not join. Let each start where the one before it ends.")
    if len(distinct) == 1 and intervals.left.dtype.kind == "M":
        return pd.Index([f"{each.left} - {each.right}" for each in intervals])
    return intervals.left


def _warn_of_uneven_numbers(index: pd.Index) -> None:
    numbers = _starts(index)
    if index.name is None and numbers.dtype.kind in "iuf" and (np.diff(numbers) != 1).any():
        warnings.warn(
            f"the profile's index ({listing(index[:4])}) is not used: each row is the next period. "
            "Give an index of times, or name it period or hour.",
            stacklevel=2,
        )


def _refuse_blank_rows(table: Table, path: str | os.PathLike[str]) -> None:
    """Without times, skipping a blank row would silently move every later period."""
    strides = np.diff(table.lines)
    if len(strides) and strides.min() > 1:
        return
    blank = [line + 1 for line, stride in zip(table.lines, strides, strict=False) if stride > 1]
    if table.lines[0] > 2 and os.path.isfile(path) and not workbook_and_sheet(path):
        above = read_text(path, warn=False).split("\n")[table.lines[0] - 2]
        blank = blank if above.strip(' \t,;"') else [table.lines[0] - 1]
    if blank:
        raise InputError(f"line {blank[0]} has no values, which leaves a gap. Fill it in, or remove it.")
