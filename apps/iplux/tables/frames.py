"""What a DataFrame keeps outside its cells: in its index, and in the levels of its headings."""

from collections.abc import Collection

import pandas as pd

from iplux.tables.table import key


def with_levels(frame: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """The levels of the index that have one of the `wanted` names become columns, unless a column has it."""
    missing = set(map(key, wanted)) - {key(str(heading)) for heading in frame.columns}
    levels = [name for name in frame.index.names if name is not None and key(str(name)) in missing]
    return frame.reset_index(levels) if levels else frame


def with_names(frame: pd.DataFrame, headings: Collection[str]) -> pd.DataFrame:
    """The index names the rows, unless a column with one of these `headings` does or it only counts them."""
    named = set(map(key, headings)) & {key(str(heading)) for heading in frame.columns}
    if named or frame.index.equals(pd.RangeIndex(len(frame))):
        return frame
    return frame.assign(name=frame.index.to_flat_index())


def with_flat_headings(frame: pd.DataFrame) -> pd.DataFrame:
    """Further levels, such as units, follow the first in brackets."""
    if not isinstance(frame.columns, pd.MultiIndex):
        return frame
    levels = (
        [str(part) for part in parts if not str(part).startswith("Unnamed: ") and str(part)] or [""]
        for parts in frame.columns
    )
    return frame.set_axis([f"{name} [{' '.join(rest)}]" if rest else name for name, *rest in levels], axis=1)
