"""One node of Algorithm 1, in the paper's symbols.

    x  the variables             t  the share of each row of (2a)
    u  the estimate of the dense rows' multipliers      z  the sum of its disagreements
    v  the sparse equalities' multipliers ṽ, times Aᵀ   r  their residuals r̃, times Aᵀ
    q  the virtual queues        s  the inequalities' values

θ has the agent's term of each row that it takes part in or owns, in the order of their roles.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from iplux_core.arrays import Index, Mask, Vector
from iplux_core.paper.post import Messages
from iplux_core.paper.rescaling import gram, inverse


class Parameters(NamedTuple):
    alpha: float
    gamma: float
    lam: float
    rho: float

    @property
    def proximity(self) -> float:
        return self.alpha + self.gamma * self.lam**2


class Role(IntEnum):
    DENSE_EQUALITY = 0
    DENSE_INEQUALITY = 1
    OWN_INEQUALITY = 2
    OTHER_INEQUALITY = 3
    OWN_EQUALITY = 4
    OTHER_EQUALITY = 5


def roles(agent: Index, owner: Index, inequality: Mask) -> Index:
    sparse = np.where(inequality, Role.OWN_INEQUALITY, Role.OWN_EQUALITY) + (owner != agent)
    return np.where(owner < 0, np.where(inequality, Role.DENSE_INEQUALITY, Role.DENSE_EQUALITY), sparse)


class Links:
    """The places in θ of the sparse rows that an agent has in common with each of some neighbours."""

    def __init__(self, places: dict[int, Index], equalities: slice) -> None:
        first = equalities.start
        self.all = places
        self.inequalities = {j: at[at < first] for j, at in places.items() if (at < first).any()}
        self.equalities = {j: at[at >= first] - first for j, at in places.items() if (at >= first).any()}
        """Counted from the first sparse equality, as in r̃."""


class Agent:
    proximity: Vector
    """α + γλ², in each variable's stated unit."""
    whiten: Callable[[Vector], Vector] | None = None
    """S⁻¹ of `rescaling`, for the sparse equalities that this agent owns."""

    def __init__(
        self, rows: Index, owner: Index, role: Index, weights: dict[int, float], A: sp.csr_array
    ) -> None:
        """`weights` is this agent's row of P' without the diagonal, and `A` its matrix of all its rows."""

        def span(first: Role, last: Role) -> slice:
            return slice(int((role < first).sum()), int((role <= last).sum()))

        self.rows, self.neighbours = rows, list(weights)
        self.dense = span(Role.DENSE_EQUALITY, Role.DENSE_INEQUALITY)
        self.of_x = span(Role.DENSE_EQUALITY, Role.DENSE_EQUALITY)
        self.of_t = span(Role.DENSE_INEQUALITY, Role.DENSE_INEQUALITY)
        self.queued = span(Role.DENSE_INEQUALITY, Role.OWN_INEQUALITY)
        self.equalities = span(Role.OWN_EQUALITY, Role.OTHER_EQUALITY)
        self.own_equalities = span(Role.OWN_EQUALITY, Role.OWN_EQUALITY)
        self.A = A[self.equalities]
        At = self.A.T
        self.At = At.toarray() if At.shape[0] * At.shape[1] < 10_000 else At
        others = np.unique(owner[(role == Role.OTHER_INEQUALITY) | (role == Role.OTHER_EQUALITY)])
        self.owners = Links({j: np.flatnonzero(owner == j) for j in others.tolist()}, self.equalities)
        self.H = np.array([sum(weights.values()), *(-weight for weight in weights.values())]) / 2
        """This agent's row of P^H = (I - P') / 2, itself first. P^W = I - P^H."""

    def introduce(self) -> Messages:
        return {j: self.rows[places].astype(float) for j, places in self.owners.all.items()}

    def meet(self, inbox: Messages) -> None:
        place = {row: k for k, row in enumerate(self.rows.tolist())}
        members = {j: np.array([place[int(row)] for row in rows]) for j, rows in sorted(inbox.items())}
        self.members = Links(members, self.equalities)

    def send_grams(self, weights: Vector) -> Messages:
        """This agent's part of each owner's S. The weights are n d²."""
        return {j: gram(self.A[places], weights) for j, places in self.owners.equalities.items()}

    def receive_grams(self, weights: Vector, inbox: Messages) -> None:
        if len(own := np.arange(len(self.rows[self.own_equalities]))):
            grams = [(places, inbox[j]) for j, places in self.members.equalities.items()]
            self.whiten = inverse([(own, gram(self.A[own], weights)), *grams], len(own))

    def remembered_rows(self) -> list[Index]:
        return [
            self.rows[span] for span in (self.of_t, self.dense, self.dense, self.queued, self.own_equalities)
        ]

    def memory(self) -> list[Vector]:
        """All but x that the next solve needs to go on from here."""
        return [self.t, self.u, self.z, self.q, self.v_tilde[: len(self.rows[self.own_equalities])]]

    def initialise(self, parameters: Parameters, x: Vector, theta: Vector, memory: list[Vector]) -> None:
        """Lines 3 and 5. A cold start has only zeros in its memory, for which z = ρHu."""
        self.parameters, self.x, self.theta = parameters, x, theta
        self.t, self.u, self.z, self.q, own = memory
        self.v_tilde = np.append(own, np.zeros(len(self.rows) - self.own_equalities.stop))
        self.v = np.zeros(len(x))

    def send_multipliers(self) -> Messages:
        """A warm start needs v = Aᵀṽ."""
        return {j: self.v_tilde[places] for j, places in self.members.equalities.items()}

    def receive_multipliers(self, inbox: Messages) -> None:
        for j, places in self.owners.equalities.items():
            self.v_tilde[places] = inbox[j]
        self.v = self.At @ self.v_tilde

    def start_queues(self) -> None:
        """Line 7."""
        self.q = np.maximum(-self.s, self.q)

    def send_queues(self) -> Messages:
        """Line 9."""
        self.weights = np.zeros(len(self.rows))
        self.weights[self.queued] = self.q + self.s
        return {j: self.weights[places] for j, places in self.members.inequalities.items()}

    def subproblem(self, inbox: Messages) -> tuple[Vector, Vector]:
        """The linear term of L_i apart from ∇f, and its weights on θ."""
        for j, places in self.owners.inequalities.items():
            self.weights[places] = inbox[j]
        self.price = self.Wu - self.z / self.parameters.rho
        self.weights[self.of_x] = self.price[self.of_x]
        return self.v + self.parameters.gamma * self.r - self.proximity * self.x, self.weights

    def move(self, x: Vector, theta: Vector) -> None:
        """Line 10."""
        proximity, rho = self.parameters.proximity, self.parameters.rho
        self.x, self.theta = x, theta
        self.t = (proximity * self.t - self.price[self.of_t] + self.weights[self.of_t]) / (
            1 / rho + proximity
        )

    def send_terms(self) -> Messages:
        """(r1) and (s2), in one message."""
        return {j: self.theta[places] for j, places in self.owners.all.items()}

    def send_residuals(self, inbox: Messages) -> Messages:
        """(s1), (s3) and (r2)."""
        self.sums = self.theta.copy()
        for j, places in self.members.all.items():
            self.sums[places] += inbox[j]
        totals = self.sums.copy()
        totals[self.of_t] -= self.t
        if self.whiten:
            totals[self.own_equalities] = self.whiten(totals[self.own_equalities])
        self.s, self.r_tilde = totals[self.queued], totals[self.equalities]
        return {j: self.r_tilde[places] for j, places in self.members.equalities.items()}

    def receive_residuals(self, inbox: Messages) -> None:
        """(r3)."""
        for j, places in self.owners.equalities.items():
            self.r_tilde[places] = inbox[j]
        self.r = self.At @ self.r_tilde

    def update(self) -> None:
        """Line 12."""
        _, gamma, _, rho = self.parameters
        self.v = self.v + gamma * self.r
        self.v_tilde = self.v_tilde + gamma * self.r_tilde
        self.u = self.price + np.concatenate([self.theta[self.of_x], self.t]) / rho
        self.q = np.maximum(-self.s, self.q + self.s)

    def send_prices(self) -> Messages:
        """Lines 4 and 13."""
        return dict.fromkeys(self.neighbours, self.u)

    def receive_prices(self, inbox: Messages) -> None:
        self.Hu = self.H @ np.array([self.u, *(inbox[j] for j in self.neighbours)])
        self.Wu = self.u - self.Hu

    def add_disagreement(self) -> None:
        """Line 14."""
        self.z = self.z + self.parameters.rho * self.Hu

    def multipliers(self) -> Vector:
        """This agent's estimate for each of its rows."""
        return np.concatenate(
            [self.u[self.of_x], self.weights[self.of_t.start : self.equalities.start], self.v_tilde]
        )
