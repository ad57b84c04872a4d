"""The fields of the case in a MATLAB `.mat` file."""

import io
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from iplux.tables.files import check_size, read_bytes
from iplux_core.errors import InputError

_HEADER_BYTES, _COMPRESSED, _CHUNK = 128, 15, 1 << 14


def read_fields(path: Path) -> dict[str, Any]:
    """Those of the one struct that has a bus matrix, or else the file's own variables."""
    from scipy.io import loadmat

    content = read_bytes(path)
    if content.startswith((b"MATLAB 7.3", b"\x89HDF", b"# Created by Octave")):
        raise InputError("this kind of MAT-file is not supported. Save it again with save(..., '-v7').")
    try:
        _check_unpacked_size(content)
        variables = loadmat(io.BytesIO(content), simplify_cells=True)
    except InputError:
        raise
    except Exception as error:  # SciPy has no one exception for a damaged file.
        raise InputError(f"this is not a readable MAT-file ({error}).") from None
    cases = {name: value for name, value in variables.items() if isinstance(value, dict) and "bus" in value}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds several cases: {', '.join(cases)}. Name the one to use mpc.")
    case = cases.get("mpc") or next(iter(cases.values()), variables)
    if isinstance(names := case.get("gen_name"), str | np.ndarray):
        rows = np.atleast_1d(names)
        case["gen_name"] = [str(np.ravel(row)[0]).strip() if np.size(row) else "" for row in rows]
    return case


def _check_unpacked_size(content: bytes) -> None:
    order = "<" if content[_HEADER_BYTES - 2 : _HEADER_BYTES] == b"IM" else ">"
    position, size = _HEADER_BYTES, 0
    while position + 8 <= len(content):
        kind, length = struct.unpack_from(f"{order}II", content, position)
        start, position = position + 8, min(position + 8 + length, len(content))
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            for offset in range(start, position, _CHUNK):
                size += len(stream.decompress(content[offset : min(offset + _CHUNK, position)]))
                check_size(size, "the unpacked file")
