"""Coordinates in which a fit is well scaled, whatever the columns' sizes, offsets and correlations.

    w = spread · coefficients     the weights of the standardised columns
    u = root @ w                  what the agents agree on, after an intercept

rootᵀ root is the columns' correlation matrix plus the penalty's typical curvature. So the fit's
Hessian in u is near the identity. All of it follows from sums of the columns and of their products.
"""

import numpy as np

from iplux_core.arrays import Vector

ROUNDING = 8 * np.finfo(float).eps


class Basis:
    def __init__(self, features: Vector, l1: float, ridge: float) -> None:
        """`l1` and `ridge` weigh the coefficients of the columns as given."""
        size, center, spread = abs(features).max(axis=0), *center_and_spread(features)
        self.varying = spread > ROUNDING * size
        """The other columns are constant, and leave their work to the intercept."""
        self.center, self.spread = center[self.varying], spread[self.varying]
        self.standardised = (features[:, self.varying] - self.center) / self.spread
        self.l1, self.ridge = l1 / self.spread, ridge / self.spread / self.spread

        self.stiffness = np.sqrt(1 + self.l1 + self.ridge)
        stacked = np.vstack(
            [self.standardised / len(features) ** 0.5, np.diag(np.sqrt(self.l1 + self.ridge))]
        )
        _, strength, directions = np.linalg.svd(np.linalg.qr(stacked / self.stiffness, mode="r"))
        # Along a direction this weak the columns repeat each other, up to the rounding of their cells.
        real = strength > ROUNDING * (
            abs(directions) @ (size[self.varying] / self.spread / self.stiffness + 4)
        )
        strength, directions = strength[real], directions[real]
        self.root = strength[:, None] * directions * self.stiffness
        self.inverse_root = directions.T / strength / self.stiffness[:, None]

    def design(self) -> Vector:
        """The rows in terms of the intercept and u."""
        return np.column_stack([np.ones(len(self.standardised)), self.standardised @ self.inverse_root])

    def weights(self, agreed: Vector) -> Vector:
        """The intercept and w, from the intercept and u, along the last axis."""
        return np.concatenate([agreed[..., :1], agreed[..., 1:] @ self.inverse_root.T], axis=-1)

    def coefficients(self, weights: Vector) -> Vector:
        """Those of the columns as given and then the intercept, from the intercept and w."""
        slopes = weights[..., 1:] / self.spread
        result = np.zeros((*weights.shape[:-1], len(self.varying) + 1))
        result[..., np.flatnonzero(self.varying)] = slopes
        result[..., -1] = weights[..., 0] - slopes @ self.center
        return result


def center_and_spread(values: Vector) -> tuple[Vector, Vector]:
    """The mean and standard deviation of each column, without overflow, and exact for a constant one."""
    center = values[0] + (values - values[0]).mean(axis=0)
    largest = abs(values - center).max(axis=0)
    return center, largest * np.sqrt(
        (((values - center) / np.where(largest > 0, largest, 1)) ** 2).mean(axis=0)
    )
