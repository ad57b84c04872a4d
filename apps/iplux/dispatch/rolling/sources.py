"""The tables behind a profile: from files, DataFrames and pandapower's data sources, wide or long."""

import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from iplux.dispatch.rolling.times import time_headings
from iplux.tables import Table, read_table
from iplux.tables.files import read_text
from iplux.tables.numerals import is_number
from iplux.tables.table import key
from iplux.tables.workbooks import workbook_and_sheet
from iplux_core.errors import InputError
from iplux_datasets.profiles import PROFILES

Source: TypeAlias = pd.DataFrame | pd.Series | str | os.PathLike[str] | Mapping[Any, Any]

_KEYS = ("zone", "area", "bus", "node", "region", "name", "id", "unit", "generator", "gen")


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
    if isinstance(frame.index, pd.PeriodIndex):
        frame = frame.to_timestamp()
    if isinstance(frame.index, pd.DatetimeIndex) or frame.index.inferred_type in ("string", "datetime"):
        frame = frame.rename_axis(frame.index.name or "index")
    indexed = any(name is not None for name in frame.index.names)
    return Table.from_frame(frame.reset_index(allow_duplicates=True) if indexed else frame)


def long_parts(
    table: Table, times: Collection[str], values: Collection[str]
) -> tuple[list[Table], list[str]]:
    """Of a table with a row for each zone and time: a table for each zone, and the columns that name it."""
    moments = list(zip(*(table.text(heading) for heading in times), strict=True))
    if not moments or len(set(moments)) > 0.6 * len(moments):
        return [table], []
    names = [
        heading
        for heading, cells in zip(table.header, table.columns, strict=True)
        if heading not in (*times, *values) and (key(heading) in _KEYS or not any(map(is_number, cells[:50])))
    ]
    distinct = {heading: len(set(zip(moments, table.text(heading), strict=True))) for heading in names}
    if max(distinct.values(), default=0) < 0.75 * len(moments):
        return [table], []
    finest = max(distinct, key=distinct.__getitem__)
    groups = pd.Series(table.text(finest)).groupby(table.text(finest), sort=False).indices.values()
    parts = [table.take(rows.tolist()) for rows in groups]
    constant = [name for name in names if all(len(set(part.text(name))) == 1 for part in parts)]
    return parts, sorted(constant, key=lambda name: -distinct[name])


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
