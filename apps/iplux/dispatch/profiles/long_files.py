"""Tables with several rows for each time: whose values each row holds, and which of them add up."""

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import replace

from iplux.tables import Table
from iplux.tables.numerals import is_number
from iplux.tables.table import key, one_spelling
from iplux_core.errors import InputError, listing

_PLACES = (
    "zone|area|bus|node|region|unit|generator|gen|plant|respondent|subba|country|state|location|site"
    "|station|feeder|meter|customer|gebiet|perimetre|périmètre"
)
_PLACE = re.compile(rf"(?:.*(?:{_PLACES}))?(?:id|name|code|no|nr|number)?")
_NUMBERED_LABEL = re.compile(rf"(?:{_PLACES}|name|id|type|scenario|member|version)(?:id|no|nr|number)?")
_CLOCK_MARK = re.compile(r"dst|timezone|^tz$|repeatedhour")
_VERSION = re.compile(
    r"(?i)forecast|actual|prognos|pr[ée]vision|day.?ahead|scenario|interchange|^(?:df|dam|rtm|[27]da)$"
)


def long_parts(
    table: Table, times: Collection[str], others: Collection[str]
) -> tuple[list[Table], list[str]]:
    """A table for each series, and the columns that name it, the finest first. `others` name none."""
    names = [
        heading
        for heading, cells in zip(table.header, table.columns, strict=True)
        if heading not in times
        and heading not in others
        and not _CLOCK_MARK.search(key(heading))
        and (_NUMBERED_LABEL.fullmatch(key(heading)) or not any(map(is_number, cells[:50])))
    ]
    if not (times and names):
        return [table], []
    moments = list(zip(*map(table.text, times), strict=True))
    count = len(set(moments))
    if count > 0.6 * len(moments):
        return [table], []
    labels = {name: one_spelling(table.text(name)) for name in names}

    def distinct(*chosen: str) -> int:
        return len(set(zip(moments, *(labels[name] for name in chosen), strict=True)))

    splitting: list[str] = []
    # Of columns that tell as much, the one with the fewest labels: a remark may differ in every row.
    names.sort(key=lambda name: (-distinct(name), len(set(labels[name]))))
    for name in names:
        if count < len(moments) and (finer := distinct(*splitting, name)) > 1.2 * count:
            splitting, count = [*splitting, name], finer
    if not splitting:
        return [table], []
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, label in enumerate(zip(*(labels[name] for name in splitting), strict=True)):
        groups.setdefault(label, []).append(row)
    table = replace(
        table, columns=[labels.get(h, c) for h, c in zip(table.header, table.columns, strict=True)]
    )
    parts = [table.take(rows) for rows in groups.values()]
    return parts, [name for name in names if all(len(set(part.text(name))) == 1 for part in parts)]


def label(part: Table, name: str) -> str:
    return part.text(name)[0]


def names_places(name: str, parts: Sequence[Table]) -> bool:
    """Whether a column's labels are known to be parts of one whole."""
    return bool(_PLACE.fullmatch(key(name))) and not _names_versions(name, parts)


def check_sum(parts: Sequence[Table], keys: Sequence[str], settled: Collection[str]) -> None:
    """Series may add up if they differ in their place, or in one of the `settled` columns."""
    places = [name for name in keys if name in settled or names_places(name, parts)]
    alike: dict[tuple[str, ...], list[Table]] = {}
    for part in parts:
        alike.setdefault(tuple(label(part, name) for name in places), []).append(part)
    group = max(alike.values(), key=len)
    kinds = [name for name in keys if len({label(part, name) for part in group}) > 1]
    if not kinds:
        return
    name = next((name for name in kinds if _names_versions(name, group)), kinds[0])
    found = list(dict.fromkeys(label(part, name) for part in group))
    rows = f"a row for each '{name}' ({listing(found)})"
    advice = f"Name the rows to use with --column, as in --column '{found[0]}=load'."
    if _names_versions(name, group):
        raise InputError(f"it has {rows}, and these are no parts of one load. {advice}")
    warnings.warn(f"the profile has {rows}, and their values are added up. {advice}", stacklevel=2)


def _names_versions(name: str, parts: Sequence[Table]) -> bool:
    return any(map(_VERSION.search, [name, *(label(part, name) for part in parts)]))
