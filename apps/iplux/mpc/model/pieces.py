"""A user's function of some variables: its values over a period, and its derivatives."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import pairwise
from typing import Any

import numpy as np

from iplux_core import InputError
from iplux_core.arrays import Index, Vector

STEP, ROUGH_STEP, LEAST_SIZE = 5e-6, 1e-7, 1e-2
"""Central and forward differences take this share of a value, or of that share of its typical size."""


class Piece:
    """The subsystems that share a function. Each has a row of `rows`, its states, and of `columns`.

    The columns are the function's arguments, of the given `widths`, and last the time in seconds, which
    a `timed` function gets too. Only the first `free` have derivatives. Arrays have a column for each case.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        rows: Index,
        columns: Index,
        widths: Sequence[int],
        free: int,
        timed: bool,
    ) -> None:
        self.function: Any = function
        self.rows, self.columns, self.free, self.timed = rows, columns, free, timed
        self._spans = [slice(*ends) for ends in pairwise(np.cumsum([0, *widths]).tolist())]
        self.takes_columns = False
        self._symbolic = type(function).__module__.startswith("casadi")
        self._compiled: dict[tuple[int, int, int], Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_compiled": {}}

    def examine(self, cases: Vector) -> None:
        """Find whether the function takes many cases at once, as most NumPy code does."""
        with np.errstate(all="ignore"):
            faults = [fault for case in cases.T if (fault := self._fault(case))]
            if len(faults) == cases.shape[1]:
                raise InputError(faults[0])
            one_by_one = self.evaluate(cases)
            with suppress(Exception):
                together = self._together(cases)
                self.takes_columns = bool(np.isfinite(together).any()) and np.allclose(
                    together, one_by_one, rtol=1e-9, atol=0, equal_nan=True
                )

    def evaluate(self, cases: Vector) -> Vector:
        if self.takes_columns:
            return self._together(cases)
        values = np.full((cases.shape[1], self.rows.shape[1]), np.nan)
        for k, case in enumerate(cases.T.copy()):
            try:
                values[k] = self._one(case)
            except (ValueError, ArithmeticError):  # outside its domain, where NumPy would give NaN
                continue
        return values.T

    def step(self, cases: Vector, dt: float, substeps: int) -> Vector:
        """The next states. With `substeps`, the function is a slope."""
        if not substeps:
            return self.evaluate(cases)
        if self._symbolic and cases.size:
            return self._exactly(cases, dt, substeps, 0)[0]
        moved, own = cases.copy(), self._spans[0]

        def slope(x: Vector, seconds: float) -> Vector:
            moved[own] = x
            if self.timed:
                moved[-1] = cases[-1] + seconds
            return self.evaluate(moved)

        return _runge_kutta(slope, cases[own], dt, substeps)

    def linearise(
        self, cases: Vector, sizes: Vector, dt: float, substeps: int, rough: bool
    ) -> tuple[Vector, Vector]:
        """The next states (rows, cases), and their derivatives (rows, free, cases)."""
        if self._symbolic:
            return self._exactly(cases, dt, substeps, self.free)
        free, each = self.free, np.arange(self.free)
        step = (ROUGH_STEP if rough else STEP) * np.maximum(abs(cases[:free]), LEAST_SIZE * sizes)
        tried = np.repeat(cases[:, None], 1 + free * (1 if rough else 2), axis=1)
        tried[each, 1 + each] += step
        if not rough:
            tried[each, 1 + free + each] -= step
        found = self.step(tried.reshape(len(cases), -1), dt, substeps).reshape(-1, *tried.shape[1:])
        here, forward = found[:, :1], (found[:, 1 : 1 + free] - found[:, :1]) / step
        if rough:
            whole = np.isfinite(forward).all()
            return (here[:, 0], forward) if whole else self.linearise(cases, sizes, dt, substeps, False)
        backward = (here - found[:, 1 + free :]) / step
        return here[:, 0], (np.fmin(forward, backward) + np.fmax(forward, backward)) / 2

    def _exactly(self, cases: Vector, dt: float, substeps: int, free: int) -> tuple[Vector, Vector]:
        import casadi

        key = count, _, _ = cases.shape[1], substeps, free
        if key not in self._compiled:
            case = casadi.MX.sym("case", len(cases))
            x, *others = (case[span] for span in self._spans)

            def slope(x: Any, seconds: float) -> Any:
                outputs = self.function.call([x, *others, *([case[-1] + seconds] if self.timed else [])])
                return casadi.vertcat(*(casadi.vec(output.T) for output in outputs))

            after = _runge_kutta(slope, x, dt, substeps) if substeps else slope(x, 0)
            both = casadi.horzcat(after, casadi.jacobian(after, case)[:, :free]) if free else after
            one = casadi.Function("step", [case], [casadi.densify(both)])
            with suppress(RuntimeError):  # scalar code is faster, but not every function has it
                one = one.expand()
            self._compiled[key] = one.map(count).buffer()
        (buffer, run), given = self._compiled[key], np.ascontiguousarray(cases.T)
        found = np.empty((count, 1 + free, self.rows.shape[1]))
        buffer.set_arg(0, given.data)
        buffer.set_res(0, found.data)
        run()
        return found.T[:, 0], found.T[:, 1:]

    def _call(self, cases: Vector) -> Any:
        return self.function(*[cases[span] for span in self._spans], *([cases[-1]] if self.timed else []))

    def _one(self, case: Vector) -> Vector:
        value = self._call(case)
        try:
            return np.asarray(value, float).ravel()
        except ValueError:  # parts of different shapes
            return np.concatenate([np.asarray(part, float).ravel() for part in value])

    def _together(self, cases: Vector) -> Vector:
        value, shape = self._call(cases.copy()), (self.rows.shape[1], cases.shape[1])
        if not isinstance(value, list | tuple):
            return np.asarray(value, float).reshape(shape)
        values = np.empty(shape)
        for row, entry in zip(values, value, strict=True):
            row[:] = entry
        return values

    def _fault(self, case: Vector) -> str:
        sizes = ", ".join(str(span.stop - span.start) for span in self._spans)
        try:
            value = self._one(case.copy())
        except Exception as error:
            return (
                f"the function fails on arguments of {sizes} entries{' and the time' * self.timed} with "
                f"{type(error).__name__}: {error}. If it holds only in some range, give a point there as at."
            )
        if len(value) != self.rows.shape[1]:
            return (
                f"the function returns {len(value)} numbers; expected {self.rows.shape[1]} states. "
                "Let it return one for each state, and no other outputs."
            )
        return ""


def _runge_kutta(slope: Callable[[Any, float], Any], x: Any, dt: float, substeps: int) -> Any:
    h = dt / substeps
    for start in (h * np.arange(substeps)).tolist():
        k1 = slope(x, start)
        k2 = slope(x + h / 2 * k1, start + h / 2)
        k3 = slope(x + h / 2 * k2, start + h / 2)
        k4 = slope(x + h * k3, start + h)
        x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
    return x
