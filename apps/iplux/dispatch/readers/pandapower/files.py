"""The tables of a pandapower `.json` or `.xlsx` file.

pandapower's own loaders import and call what a file names, so they never see the file: only the plain
values of the tables that dispatch needs are taken from it.
"""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unicodedata import normalize

import pandas as pd

from iplux.dispatch.readers.pandapower.elements import Net
from iplux.dispatch.readers.pandapower.unread import is_harmless, is_read
from iplux.tables.files import check_size, read_text
from iplux.tables.workbooks import Row, read_sheets
from iplux_core.errors import InputError, naming

_PARAMETERS = ("sn_mva", "f_hz", "version", "format_version")


def read_json(path: Path) -> Net:
    content = _unwrapped(_parsed(read_text(path)))
    if not isinstance(content, dict) or "bus" not in content:
        raise InputError(
            "this is not a pandapower net: it has no bus table. Save it with pandapower.to_json."
        )
    net = {name: _unwrapped(content[name]) for name in _PARAMETERS if name in content}
    if "parameters" in content and not net:  # how pandapower 1.4 and 1.5 stored their version
        net["version"] = "1"
    if str(net.get("format_version", net.get("version"))).partition(".")[0] in ("0", "1"):
        _up_to_date(net)
    frames = {
        name: table
        for name, table in content.items()
        if _is_needed(name) or (isinstance(table, dict) and table.get("_class") == "DataFrame")
    }
    tables, others = _tables(frames, _json_table, "table")
    return {**_up_to_date(net | tables), **others}


def _is_needed(name: str) -> bool:
    return is_read(name) or name == "bus_geodata"


def _tables(
    stored: dict[str, Any], parse: Callable[[Any], pd.DataFrame], noun: str
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Those that are needed, and of the others just enough to name them."""
    needed, others = {}, {}
    for name in sorted(stored):
        if _is_needed(name):
            with naming(f"{noun} {name}"):
                needed[name] = parse(stored[name])
        elif not is_harmless(name):
            try:
                others[name] = parse(stored[name]).filter(["in_service"])
            except InputError:
                others[name] = pd.DataFrame(index=[0])
    return needed, others


def _parsed(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(
            f"line {error.lineno}, column {error.colno} is not valid JSON: {error.msg}."
        ) from None
    except (RecursionError, ValueError):
        raise InputError("the JSON is nested too deeply, or holds an overlong number.") from None


def _unwrapped(value: Any) -> Any:
    """The content of what pandapower wraps as {"_module": ..., "_class": ..., "_object": ...}."""
    if not (isinstance(value, dict) and "_object" in value):
        return value
    content = value["_object"]
    return _parsed(content) if isinstance(content, str) and content.lstrip().startswith("{") else content


def _json_table(wrapped: Any) -> pd.DataFrame:
    content = _unwrapped(wrapped)
    try:
        if "data" in content and "columns" in content:
            frame = pd.DataFrame(content["data"], index=content["index"], columns=content["columns"])
        else:
            frame = pd.DataFrame({name: pd.Series(column) for name, column in content.items()})
        return _checked(frame)
    except (AttributeError, LookupError, TypeError, ValueError, OverflowError) as error:
        raise InputError(f"this is not a table as pandapower.to_json writes it ({error}).") from None


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.columns.has_duplicates:
        raise InputError(f"the column {frame.columns[frame.columns.duplicated()][0]} occurs twice.")
    labels = [normalize("NFKC", label) if isinstance(label, str) else label for label in frame.index]
    index = pd.to_numeric(pd.Index(labels, dtype=object), errors="coerce")
    if (faulty := ~(index % 1 == 0)).any():
        raise InputError(f"the index '{frame.index[faulty][0]}' is not a whole number.")
    return frame.set_axis(index.astype("int64"))


def is_net(workbook: Path) -> bool:
    return bool(read_sheets(workbook, "bus".__eq__))


def read_excel(path: Path) -> Net:
    sheets = read_sheets(path, lambda name: _is_needed(name) or not is_harmless(name))
    if "parameters" not in sheets:
        raise InputError("this is not a pandapower workbook: it needs the sheets bus and parameters.")
    with naming("sheet parameters"):
        parameters = _sheet_table(sheets.pop("parameters"))
    net, others = _tables(sheets, _sheet_table, "sheet")
    if "sn_mva" not in parameters or parameters.empty:
        raise InputError("sheet parameters: there is no value under sn_mva.")
    net |= {name: parameters[name].iloc[0] for name in _PARAMETERS if name in parameters}
    if "geo" in net["bus"]:
        # Excel files hold GeoJSON as text inside JSON text.
        net["bus"]["geo"] = [str(geo).strip('"').replace('\\"', '"') for geo in net["bus"]["geo"]]
    if "points" in net.get("pwl_cost", ()):
        with naming("sheet pwl_cost, column points"):
            points = net["pwl_cost"]["points"]
            net["pwl_cost"]["points"] = points.map(
                lambda cell: _parsed(str(cell).replace("(", "[").replace(")", "]"))
            )
    return {**_up_to_date(net), **others}


def _sheet_table(numbered: list[Row]) -> pd.DataFrame:
    """The header is the first row of several names; the index is the column without one."""
    rows = [cells for _, cells in numbered]
    start = next((k for k, row in enumerate(rows) if sum(isinstance(cell, str) for cell in row) > 1), None)
    if start is None:
        return pd.DataFrame()
    width = max(map(len, rows))
    check_size(8 * width * len(rows), "the unpacked file")
    headings, *body = ([*map(_trimmed, row), *[None] * (width - len(row))] for row in rows[start:])
    header = ["_".join(str(cell or "").lower().split()) for cell in headings]
    frame = pd.DataFrame(body, columns=header)
    index = next((k for k, name in enumerate(header) if not name and frame.iloc[:, k].notna().any()), 0)
    named = [k for k, name in enumerate(header) if name and k != index]
    return _checked(frame.iloc[:, named].set_axis(frame.iloc[:, index].tolist()))


def _trimmed(cell: object) -> object:
    return cell.strip() or None if isinstance(cell, str) else cell


def _up_to_date(tables: dict[str, Any]) -> Net:
    """Have pandapower rename the columns of a file from its version 2."""
    version = str(tables.get("format_version", tables.get("version", "3")))
    major = version.partition(".")[0]
    if major not in ("0", "1", "2"):
        return tables
    advice = f"Load this file of format {version} in pandapower and save it again."
    if major != "2":
        raise InputError(f"the format is too old: IPLUX reads those of pandapower 2.0 and later. {advice}")
    import pandapower

    net = pandapower.create_empty_network()
    net.update(tables, version=version, format_version=version)
    try:
        with warnings.catch_warnings(action="ignore"):
            pandapower.convert_format(net, drop_invalid_geodata=True)
    except Exception as error:
        raise InputError(f"pandapower cannot convert it ({error!r}). {advice}") from None
    return net
