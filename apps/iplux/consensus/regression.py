"""A fit as a consensus problem, and the way back to the user's coefficients."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real

import networkx as nx
import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.consensus.agreement import Agreement
from iplux.consensus.basis import Basis, center_and_spread
from iplux.consensus.data import Data
from iplux.consensus.separation import separating_direction
from iplux_core import InputError
from iplux_core.arrays import Index, Vector
from iplux_core.functions.losses import Huber, Logistic

LOSSES = ("squares", "logistic", "huber")
MOST_COLUMNS = 5_000


@dataclass(frozen=True)
class Objective:
    """The mean loss, plus l1 |coefficients|₁ + ridge |coefficients|² / 2."""

    loss: str
    l1: float
    ridge: float
    threshold: float

    def __post_init__(self) -> None:
        if self.loss not in LOSSES:
            raise InputError(f"there is no loss {self.loss!r}; choose from {', '.join(LOSSES)}.")
        for name, weight in (("l1", self.l1), ("ridge", self.ridge)):
            if not (isinstance(weight, Real) and 0 <= weight < np.inf):
                raise InputError(f"the {name} weight must be a number from 0, not {weight!r}.")
        if not (isinstance(self.threshold, Real) and 0 < self.threshold < np.inf):
            raise InputError(f"the Huber threshold must be a positive number, not {self.threshold!r}.")

    @property
    def penalised(self) -> bool:
        return self.l1 > 0 or self.ridge > 0

    @property
    def may_diverge(self) -> bool:
        return self.loss == "logistic" and not self.penalised


class Regression:
    """Predictions are in steps of `unit` from `origin`, the loss's slope in steps of `slope`, and the
    problem's cost in steps of `cost_unit`."""

    def __init__(self, data: Data, objective: Objective, graph: nx.Graph, holder: Index) -> None:
        if (columns := data.features.shape[1]) > MOST_COLUMNS:
            raise InputError(
                f"{columns:,} columns are too many, since agents keep matrices of (columns)² numbers. "
                f"Choose at most {MOST_COLUMNS:,}."
            )
        self.data, self.objective = data, objective
        self.origin, self.unit = _target_scale(data.target, objective.loss)
        self.slope = min(self.unit, objective.threshold) if objective.loss == "huber" else self.unit
        self.basis = Basis(data.features, objective.l1 / self.slope, objective.ridge * self.unit / self.slope)
        self.design, self.target = self.basis.design(), (data.target - self.origin) / self.unit
        self.features = [name for name, used in zip(data.names, self.basis.varying, strict=True) if used]
        self._next_check = 1 if objective.may_diverge else np.inf

        own_rows = np.split(np.argsort(holder, kind="stable"), np.bincount(holder).cumsum()[:-1])
        # Each agent's share of the mean, times the number of agents, is about as curved as |u|² / 2.
        share, self.cost_unit = len(graph) / len(holder), self.unit * self.slope / len(graph)
        f: dict[Hashable, core.Function] = {
            agent: share * self._loss(rows) for agent, rows in zip(graph, own_rows, strict=False) if len(rows)
        }
        self.agreement = Agreement(graph, self.design.shape[1], f, None)
        self._weights = self._add_penalty() if objective.penalised and len(self.basis.root) else None

    def weights(self, point: core.Point) -> Vector:
        """The agents' mean intercept and w, with an exact zero where the ℓ1 term gave an agent one."""
        agreed = self.agreement.estimates(point).mean(axis=0)
        if self._weights is None:
            return self.basis.weights(agreed)
        own = point[self._weights].reshape(len(self.agreement.agents), -1) / self.basis.stiffness
        mean = np.append(agreed[0], own.mean(axis=0))
        sparse = mean * np.append(True, own.all(axis=0))
        return sparse if self.cost(sparse) <= (1 + 1e-7) * self.cost(mean) else mean

    def coefficients(self, weights: Vector) -> Vector:
        coefficients = self.unit * self.basis.coefficients(weights)
        coefficients[..., -1] += self.origin
        return coefficients

    def cost(self, weights: Vector) -> float:
        penalty = self.basis.l1 @ abs(weights[1:]) + self.basis.ridge @ weights[1:] ** 2 / 2
        return float(self.unit * self.slope * (self._mean_loss(weights) + penalty))

    def effects(self, point: core.Point) -> Vector:
        """Each agent's w in the target's units; without features, its intercept."""
        return self.unit * self.basis.weights(self.agreement.estimates(point))[:, 1 if self.features else 0 :]

    def closeness(self, point: core.Point) -> float:
        """The factor on the tolerance that this fit needs: below 1 if it leaves very small errors."""
        cost = self.cost(self.weights(point)) / (self.unit * self.slope)
        if self.objective.loss == "logistic":
            return 10 * cost
        return 100 * max(cost, (cost * self.slope / self.unit) ** 0.5)

    def check(self, progress: core.Progress) -> None:
        """A `watch` that looks for a separating plane each time that the iterations have doubled."""
        if progress.residuals.iteration >= self._next_check:
            self._next_check = 2 * progress.residuals.iteration
            self.refuse_separable(progress.point())

    def refuse_separable(self, point: core.Point) -> None:
        """Look for a separating plane near the classes' means, and near the agents' estimate."""
        if not self.objective.may_diverge:
            return
        signed = self.design * self.target[:, None]
        for guess in (signed.mean(axis=0), self.agreement.estimates(point).mean(axis=0)):
            if (direction := separating_direction(signed, guess)) is not None:
                weight = abs(self.basis.weights(direction)[1:])
                used = [
                    f"'{self.features[j]}'" for j in np.argsort(-weight) if weight[j] > 1e-6 * weight.max()
                ]
                raise InputError(
                    f"the classes of '{self.data.target_name}' are separable, wholly or in part, by "
                    f"{', '.join(used[:3])}{' and other columns' if len(used) > 3 else ''}. "
                    "Larger coefficients always fit better, so no fit is the best. "
                    "Add a penalty with --ridge or --l1."
                )

    def _loss(self, rows: Index) -> core.Function:
        design, target = self.design[rows], self.target[rows]
        if self.objective.loss == "squares":
            offset = np.eye(1, design.shape[1])[0] * (target @ target / 2)
            return core.Quadratic(design.T @ design) + core.Linear(-target @ design, offset)
        return self._row_loss(design, target)

    def _row_loss(self, design: Vector, target: Vector) -> core.Function:
        if self.objective.loss == "logistic":
            return Logistic(design, target)
        return self.unit / self.slope * Huber(design, target, self.objective.threshold / self.unit)

    def _mean_loss(self, weights: Vector) -> float:
        prediction = weights[0] + self.basis.standardised @ weights[1:]
        if self.objective.loss == "squares":
            return float(np.mean((prediction - self.target) ** 2) / 2)
        return self._row_loss(prediction[:, None], self.target)(1.0) / len(prediction)

    def _add_penalty(self) -> core.Variable:
        """The penalty is separable in w, so each agent also holds stiffness · w, tied to its own u."""
        agreement, basis, problem = self.agreement, self.basis, self.agreement.problem
        agents, (rank, size) = agreement.agents, basis.root.shape
        weights = problem.add_variables(
            "weights",
            [agent for agent in agents for _ in range(size)],
            f=core.Quadratic(np.tile(basis.ridge / basis.stiffness**2, len(agents))),
            h=core.L1(np.tile(basis.l1 / basis.stiffness, len(agents))),
            scale=np.repeat(3 * agreement.reach, size),
        )
        each = sp.eye_array(len(agents))
        problem.add_equality(
            "basis",
            {
                agreement.copies: sp.kron(each, -sp.eye_array(rank, 1 + rank, k=1), format="coo"),
                weights: sp.kron(each, basis.root / basis.stiffness, format="coo"),
            },
            owner=[agent for agent in agents for _ in range(rank)],
            unit=1.0,
        )
        return weights


def _target_scale(target: Vector, loss: str) -> tuple[float, float]:
    """The target's middle and spread. Outliers, which a Huber fit is for, must not set them."""
    if loss == "logistic":
        return 0.0, 1.0
    center, spread = map(float, center_and_spread(target))
    if loss == "huber" and spread:
        center = float(np.median(target))
        spread = float(np.median(abs(target - center)[target != center]))
    return center, spread or 1.0
