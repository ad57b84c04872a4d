"""Plain values as one array of bytes. Reading it runs no code, and makes nothing but plain values."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bytes = NDArray[np.uint8]
_TYPES = {"b": "|b1", "i": "<i8", "u": "<i8", "f": "<f8"}


def plain(name: object) -> Any:
    """What other processes know a name by. Any but numbers, text and their tuples become their text."""
    if isinstance(name, tuple):
        return tuple(map(plain, name))
    if isinstance(name, frozenset):
        return f"{{{', '.join(sorted(map(repr, name)))}}}"
    if isinstance(name, np.generic):
        return plain(name.item())
    return name if name is None or isinstance(name, int | float | str) else repr(name)


def encode(value: object) -> Bytes:
    """Nested lists, tuples and dicts of `plain` names and of arrays of numbers."""
    arrays: list[bytes] = []

    def described(part: object) -> Any:
        if isinstance(part, np.ndarray):
            arrays.append(part.astype(_TYPES[part.dtype.kind]).tobytes())
            return {part.dtype.kind: part.shape}
        if isinstance(part, dict):
            return {"dict": described([*part.items()])}
        if isinstance(part, list | tuple):
            items = [described(item) for item in part]
            return items if isinstance(part, list) else {"tuple": items}
        return plain(part)

    head = json.dumps(described(value)).encode()
    return np.frombuffer(b"".join([head, b"\n", *arrays]), np.uint8)


def decode(message: Bytes) -> Any:
    head, _, body = message.tobytes().partition(b"\n")
    start = 0

    def built(described: dict[str, Any]) -> Any:
        nonlocal start
        ((kind, content),) = described.items()
        if kind not in _TYPES:
            return {"dict": dict, "tuple": tuple}[kind](content)
        array = np.frombuffer(body, _TYPES[kind], int(np.prod(content)), start)
        start += array.nbytes
        return array.reshape(content).copy()

    return json.loads(head, object_hook=built)
