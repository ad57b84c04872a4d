"""The text of a plant file, TOML or JSON, as nested lists and tables."""

import json
import tomllib
from typing import Any

from iplux.mpc.sizes import LARGEST_FILE, require_at_most
from iplux.tables.files import read_text
from iplux_core import InputError

FORMAT, VERSION = "iplux-plant", 2
DEEPEST = 20


def load(path: str) -> dict[str, Any]:
    text = read_text(path)
    require_at_most(len(text), LARGEST_FILE, "characters in it", "State so large a plant in Python.")
    is_json = path.lower().endswith(".json") or text.lstrip().startswith("{")
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats) if is_json else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid {'JSON' if is_json else 'TOML'}: {error}. A plant file is TOML or JSON."
        ) from None
    if not isinstance(document, dict):
        document = {}
    if _depth(document) > DEEPEST:
        raise InputError(f"its tables are nested more than {DEEPEST} deep, which no plant file needs.")
    kind, version = document.pop("format", None), document.pop("version", None)
    if kind != FORMAT:
        raise InputError(f'this is not a plant file, which has format = "{FORMAT}" and version = {VERSION}.')
    if version not in range(1, VERSION + 1):
        raise InputError(f"the file has version {version!r}, but this IPLUX reads versions 1 to {VERSION}.")
    return document


def _depth(document: Any) -> int:
    depth, level = 0, [document]
    while level := [part for part in level if isinstance(part, dict | list)]:
        depth += 1
        level = [inner for part in level for inner in (part.values() if isinstance(part, dict) else part)]
    return depth


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"{key!r} is given twice")
        table[key] = value
    return table
