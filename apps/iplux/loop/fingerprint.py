"""Reduce a run's settings to short JSON values, so that a resume can tell whether they have changed."""

import hashlib
from collections.abc import Iterator, Mapping
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

DIGESTED_FIELDS = {
    "Buses": "label demand load zone reference_angle coordinates aliases",
    "Kinks": "generator at rise",
    "Generators": "element label name in_service bus sign far_bus gain minimum maximum cost kinks emission "
    "loss ramp energy efficiency",
    "Branches": "element label start end reactance shift series_reactance rating angle_limits",
    "Criterion": "outages limits overload_cost",
    "Profile": "clock actual forecast fixed spread generators usual_steps",
    "Clock": "first period",
    "Plant": "A B E dt subsystems states inputs disturbances _continuous",
    "Variables": "names kinds units owner",
    "Signals": "reference lower upper disturbance",
    "Paper": "alpha gamma lam rho exact",
    "Tuned": "rolling",
    "Network": "packet_loss latency seed burst jitter down patience",
}
"""Part of the stored format, so these lists never change. A later field gets a setting of its own."""


def fingerprint(value: Any) -> Any:
    """A scalar or text as it is; anything else as a digest of its content."""
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, Real) and np.isfinite(float(value)):
        return float(value)
    digest = hashlib.sha256()
    for piece in _pieces(value):
        digest.update(len(piece).to_bytes(8, "little") + piece)
    return {"sha256": digest.hexdigest()}


def _pieces(value: Any) -> Iterator[bytes]:
    if isinstance(value, np.ndarray) and value.dtype != object:
        yield repr(value.shape).encode()
        yield np.ascontiguousarray(value, "<f8" if value.dtype.kind in "biuf" else None).tobytes()
    elif (parts := _parts(value)) is not None:
        yield b"%d parts" % len(parts)
        for part in parts:
            yield from _pieces(part)
    else:
        # A function's repr holds its address, which differs from run to run.
        yield getattr(value, "__qualname__", repr(value)).encode()


def _parts(value: Any) -> list[Any] | None:
    if sp.issparse(value):
        matrix = value.tocoo()
        return [matrix.shape, matrix.row, matrix.col, matrix.data]
    if isinstance(value, pd.DataFrame | pd.Series):
        return [*(axis.to_numpy() for axis in value.axes), value.to_numpy()]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | np.ndarray | pd.Index):
        return list(value)
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if hasattr(value, "__dataclass_fields__"):
        ours = (kind.__name__ for kind in type(value).__mro__ if kind.__module__.startswith("iplux"))
        listed = next((DIGESTED_FIELDS[name].split() for name in ours if name in DIGESTED_FIELDS), None)
        return [getattr(value, name) for name in listed or value.__dataclass_fields__]
    return [type(value).__qualname__] if type(value).__repr__ is object.__repr__ else None
