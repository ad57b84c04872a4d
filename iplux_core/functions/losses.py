"""Losses of a linear model over the rows of data that one agent holds."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, add_up, as_numbers, as_positive, as_vector
from iplux_core.errors import InputError
from iplux_core.functions.joint import Batch, JointFunction
from iplux_core.functions.terms import Terms
from iplux_core.numerics.compiled import kernel

LOGISTIC = 0.0
"""The threshold that stands for the logistic loss in the kernels."""


class RowLoss(JointFunction):
    """Σ_r ℓ(a_rᵀx, target_r), where a_r is row r of `features`."""

    smooth = True
    _most_curvature = 1.0

    def __init__(self, features: Numbers, targets: Numbers, threshold: float) -> None:
        self._features = np.ascontiguousarray(as_numbers(features, "the features"))
        if self._features.ndim != 2:
            raise InputError(f"the features have shape {self._features.shape}; expected (rows, variables)")
        self._targets, self._threshold = as_vector(targets, len(self._features), "the targets"), threshold

    @staticmethod
    @abstractmethod
    def _losses(predictions: Vector, targets: Vector, threshold: Numbers) -> Vector: ...

    def value(self, x: Vector) -> float:
        return float(self._losses(self._features @ x, self._targets, self._threshold).sum())

    def gradient(self, x: Vector) -> Vector:
        return _derivatives(self._features @ x, self._targets, self._threshold)[0] @ self._features

    def lipschitz(self) -> float:
        return (
            self._most_curvature * float(np.linalg.svd(self._features, compute_uv=False).max(initial=0)) ** 2
        )

    def prox(self, v: Vector, step: float) -> Vector:
        return self._alone.prox(np.array(v, float), np.array([step], float))

    @cached_property
    def _alone(self) -> Batch:
        return _Stacked([self])

    @classmethod
    def together(cls, functions: Sequence[JointFunction], sizes: Sequence[int]) -> Batch:
        return _Stacked([function for function in functions if isinstance(function, cls)])

    def terms(self, size: int) -> Terms:
        if self._features.shape[1] != size:
            raise InputError(f"the features have {self._features.shape[1]} columns for {size} variables")
        return super().terms(size)


class Logistic(RowLoss):
    """Σ_r log(1 + exp(-label_r a_rᵀx)), for labels ±1 or 0/1."""

    _most_curvature = 0.25

    def __init__(self, features: Numbers, labels: Numbers) -> None:
        super().__init__(features, labels, LOGISTIC)
        if not any(np.isin(self._targets, (low, 1)).all() for low in (0, -1)):
            raise InputError("the labels must all be 0 or 1, or all be -1 or 1")
        self._targets = np.where(self._targets > 0, 1.0, -1.0)

    @staticmethod
    def _losses(predictions: Vector, targets: Vector, threshold: Numbers) -> Vector:
        return np.logaddexp(0, -targets * predictions)


class Huber(RowLoss):
    """Σ_r ρ(a_rᵀx - target_r), where ρ(e) is e² / 2 up to |e| = threshold, and straight from there on."""

    def __init__(self, features: Numbers, targets: Numbers, threshold: float = 1.0) -> None:
        super().__init__(features, targets, float(as_positive(threshold, 1, "the threshold")[0]))

    @staticmethod
    def _losses(predictions: Vector, targets: Vector, threshold: Numbers) -> Vector:
        error = abs(predictions - targets)
        inner = np.minimum(error, threshold)
        return inner * (error - inner / 2)


class _Data(NamedTuple):
    """Many losses end to end. Each `_start` says where a loss's features, rows or variables begin."""

    features: Vector
    targets: Vector
    thresholds: Vector
    feature_start: Index
    row_start: Index
    variable_start: Index


class _Stacked:
    """Losses of one class. Each prox starts from the last one's result, which saves most Newton steps."""

    def __init__(self, losses: Sequence[RowLoss]) -> None:
        rows, sizes = np.array([loss._features.shape for loss in losses], np.intp).T
        self.data = _Data(
            np.concatenate([loss._features.ravel() for loss in losses]),
            np.concatenate([loss._targets for loss in losses]),
            np.array([loss._threshold for loss in losses]),
            *(np.append(0, counts.cumsum()) for counts in (rows * sizes, rows, sizes)),
        )
        self._losses, self._owner = losses[0]._losses, np.repeat(np.arange(len(losses)), rows)
        self._x = np.zeros(sizes.sum())

    def values(self, x: Vector) -> Vector:
        data = self.data
        losses = self._losses(_predict_all(data, x), data.targets, data.thresholds[self._owner])
        return add_up(self._owner, losses, len(data.thresholds))

    def prox(self, v: Vector, steps: Vector) -> Vector:
        self._x[~np.isfinite(self._x)] = 0
        _prox_all(self.data, v, steps, self._x)
        return self._x.copy()


@kernel
def _predict_all(data: _Data, x: Vector) -> Vector:
    features, targets, thresholds, feature, row, variable = data
    predictions = np.empty(len(targets))
    for k in range(len(thresholds)):
        own = x[variable[k] : variable[k + 1]]
        _predict(features[feature[k] : feature[k + 1]], own, predictions[row[k] : row[k + 1]])
    return predictions


@kernel
def _prox_all(data: _Data, v: Vector, steps: Vector, x: Vector) -> None:
    features, targets, thresholds, feature, row, variable = data
    for k in range(len(thresholds)):
        own = slice(variable[k], variable[k + 1])
        A, b = features[feature[k] : feature[k + 1]], targets[row[k] : row[k + 1]]
        _prox(A, b, thresholds[k], v[own], 1 / steps[k], x[own])


@kernel
def _predict(A: Vector, x: Vector, out: Vector) -> None:
    for r in range(len(out)):
        a, total = A[r * len(x) :], 0.0
        for j in range(len(x)):
            total += a[j] * x[j]
        out[r] = total


@kernel
def _derivative(prediction: float, target: float, threshold: float) -> tuple[float, float]:
    """ℓ' and ℓ''"""
    if threshold == LOGISTIC:
        odds = math.exp(-abs(prediction))
        likelier = 1 / (1 + odds)
        return -target * likelier * (odds if target * prediction > 0 else 1.0), odds * likelier * likelier
    error = prediction - target
    return (error, 1.0) if abs(error) <= threshold else (math.copysign(threshold, error), 0.0)


@kernel
def _derivatives(predictions: Vector, targets: Vector, threshold: float) -> tuple[Vector, Vector]:
    slope, bend = np.empty(len(targets)), np.empty(len(targets))
    for r in range(len(targets)):
        slope[r], bend[r] = _derivative(predictions[r], targets[r], threshold)
    return slope, bend


@kernel
def _prox(A: Vector, b: Vector, threshold: float, v: Vector, pull: float, x: Vector) -> None:
    """Newton's method on loss(x) + pull |x - v|² / 2, in place from x."""
    prediction, change = np.empty(len(b)), np.empty(len(b))
    for _ in range(100 + 20 * len(x)):
        _predict(A, x, prediction)
        slope, bend = _derivatives(prediction, b, threshold)
        move = _newton_step(A, slope, bend, v, pull, x)
        _predict(A, move, change)
        lean = stiffness = 0.0
        for j in range(len(x)):
            lean += pull * move[j] * (x[j] - v[j])
            stiffness += pull * move[j] * move[j]
        # How far the rows' slopes after a full step are from what Newton's model says of them.
        surprise = precision = overshoot = 0.0
        descent = stiffness
        for r in range(len(b)):
            after = _derivative(prediction[r] + change[r], b[r], threshold)[0]
            error = abs(after - slope[r] - bend[r] * change[r])
            surprise += error
            precision += 1e-13 * abs(after) + 1e-15 * bend[r] * abs(prediction[r])
            overshoot += error * abs(change[r])
            descent += bend[r] * change[r] * change[r]
        length, size = 1.0, 0.0
        if overshoot > 0.1 * descent:
            length = _line_search(prediction, change, b, threshold, lean, stiffness, descent)
        for j in range(len(x)):
            x[j] += length * move[j]
            size += pull * x[j] * x[j]
        # A step that is far longer than x has cost x its last digits, even if the model was right.
        if not length * length * stiffness > (1e-30 if surprise > precision else 1e2) * size:
            break


@kernel
def _newton_step(A: Vector, slope: Vector, bend: Vector, v: Vector, pull: float, x: Vector) -> Vector:
    """By Gaussian elimination on the lower triangle of the Hessian H."""
    size = len(x)
    H, move = np.zeros(size * size), np.empty(size)
    for j in range(size):
        move[j] = pull * (v[j] - x[j])
    for r in range(len(slope)):
        a = A[r * size :]
        for j in range(size):
            move[j] -= slope[r] * a[j]
        if bend[r] > 0:
            for j in range(size):
                line, factor = H[j * size :], bend[r] * a[j]
                for k in range(j + 1):
                    line[k] += factor * a[k]
    pivot, column = np.empty(size), np.empty(size)
    for j in range(size):
        pivot[j] = pull + 1e-15 * H[j * size + j]
    for j in range(size):
        # What elimination leaves on the diagonal is negative only by rounding.
        pivot[j] += max(H[j * size + j], 0.0)
        for i in range(j + 1, size):
            line = H[i * size :]
            column[i] = line[j]
            factor = line[j] / pivot[j]
            move[i] -= factor * move[j]
            for k in range(j + 1, i + 1):
                line[k] -= factor * column[k]
    for j in range(size - 1, -1, -1):
        move[j] /= pivot[j]
        for k in range(j):
            move[k] -= H[j * size + k] * move[j]
    return move


@kernel
def _line_search(
    prediction: Vector,
    change: Vector,
    b: Vector,
    threshold: float,
    lean: float,
    stiffness: float,
    descent: float,
) -> float:
    """The root of the derivative along the step, which starts at -descent, by safeguarded Newton steps."""
    length, low, high = 1.0, 0.0, math.inf
    for _ in range(200):
        rise, curvature = lean + length * stiffness, stiffness
        for r in range(len(b)):
            slope, bend = _derivative(prediction[r] + length * change[r], b[r], threshold)
            rise += slope * change[r]
            curvature += bend * change[r] * change[r]
        guess = length - rise / curvature
        if abs(rise) <= 1e-9 * descent or guess == length or high - low <= 1e-15 * length:
            break
        low, high = (length, high) if rise < 0 else (low, length)
        length = guess if low < guess < high else (low + high) / 2
    return length
