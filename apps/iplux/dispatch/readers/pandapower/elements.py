"""Checked access to the tables of a pandapower net."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Flags, Labels, Numbers, Positions
from iplux.dispatch.readers import assembly
from iplux_core.errors import InputError

Net = Mapping[str, Any]

_NO_ROWS = pd.DataFrame()
_TRUTH = {True: True, False: False, "true": True, "false": False, "1": True, "0": False}


class Elements:
    """One table. Its rows out of service may hold anything."""

    def __init__(self, net: Net, kind: str) -> None:
        self.net, self.kind = net, kind
        self.frame = net.get(kind, _NO_ROWS)
        if not isinstance(self.frame, pd.DataFrame):
            raise InputError(f"net.{kind} is not a table.")
        self.label = assembly.labels(self.frame.index.tolist())
        if not self.frame.index.is_unique:
            self.refuse(self.frame.index.duplicated(), "the index is used twice.")

    def __len__(self) -> int:
        return len(self.label)

    def __contains__(self, column: str) -> bool:
        return len(self) > 0 and column in self.frame.columns

    @cached_property
    def in_service(self) -> Flags:
        return self.flags("in_service", default=True)

    def refuse(self, faulty: Flags, reason: str) -> None:
        assembly.refuse(faulty, self.kind, self.label, reason)

    def objects(self, column: str, default: object = None) -> Labels:
        if column not in self:
            return np.full(len(self), default, dtype=object)
        values = self.frame[column].to_numpy(dtype=object, copy=True)
        values[pd.isna(values)] = default
        return values

    def flags(self, column: str, *, default: bool) -> Flags:
        if column in self and self.frame[column].dtype == bool:
            return self.frame[column].to_numpy(copy=True)
        values = self.objects(column, default)
        keys = [
            value if np.isscalar(value) and not isinstance(value, str) else str(value).strip().lower()
            for value in values
        ]
        unclear = np.array([key not in _TRUTH for key in keys], dtype=bool)
        self.refuse(unclear & (column == "in_service" or self.in_service), f"{column} must be True or False.")
        return np.array([_TRUTH.get(key, default) for key in keys], dtype=bool)

    def numbers(
        self, column: str, default: float | Numbers | None = None, needed: Flags | None = None
    ) -> Numbers:
        """`default` stands in for NaN. Without one, the rows `needed` (those in service) must be finite."""
        values = self._floats(column) if column in self else np.full(len(self), np.nan)
        if default is not None:
            return np.where(np.isnan(values), default, values)
        needed = self.in_service if needed is None else needed
        self.refuse(needed & ~np.isfinite(values), f"{column} is missing or not a finite number.")
        return values

    def positive(self, column: str, default: float | None = None) -> Numbers:
        values = self.numbers(column, default)
        self.refuse(self.in_service & (values <= 0), f"{column} must be positive.")
        return values

    def rows_in(self, other: "Elements", column: str, needed: Flags | None = None) -> Positions:
        """The rows of another table that a column refers to. Those not `needed` (in service) may get any."""
        needed = self.in_service if needed is None else needed
        wanted = self.numbers(column, needed=needed)
        rows = other.frame.index.get_indexer(wanted)
        if (unknown := needed & (rows < 0)).any():
            first = unknown.argmax()
            raise InputError(
                f"{self.kind} {self.label[first]}: there is no {other.kind} {wanted[first]:.15g}."
            )
        return rows.clip(0)

    def refers_to(self, other: "Elements", column: str) -> Flags:
        return other.frame.index.get_indexer(self.numbers(column, np.nan)) >= 0

    def _floats(self, column: str) -> Numbers:
        series = self.frame[column]
        if isinstance(series.dtype, np.dtype) and series.dtype.kind in "iufb":
            return series.to_numpy().astype(float)
        cells = self.objects(column, np.nan)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            try:
                values[row] = cell
            except (TypeError, ValueError, OverflowError):
                if self.in_service[row]:
                    raise InputError(
                        f"{self.kind} {self.label[row]}: {column} is {cell!r:.40}, not a number."
                    ) from None
        return values

    def characteristic(self, table: str, column: str, step: str, used: Flags, otherwise: Numbers) -> Numbers:
        """For the rows `used`, the value that a characteristic table gives at their present step."""
        if not (used & self.in_service).any():
            return otherwise
        curves = Elements(self.net, table)
        points = zip(curves.numbers("id_characteristic"), curves.numbers("step"), strict=True)
        values = dict(zip(points, curves.numbers(column, np.nan), strict=True))
        keys = zip(self.numbers("id_characteristic_table", np.nan), self.numbers(step, np.nan), strict=True)
        found = np.array([values.get(key, np.nan) for key in keys])
        self.refuse(used & self.in_service & np.isnan(found), f"net.{table} has no {column} for its {step}.")
        return np.where(used, found, otherwise)
