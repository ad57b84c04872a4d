"""A nonconvex problem as a series of convex ones: minimise a convex cost subject to c(x) + ... = 0.

Each step replaces c by its linearisation at x_k, and adds Σ (curvature_j + damping_j) (x_j - x_k,j)² / 2.
ℓ1 slack keeps these problems feasible. At x_k the added term has no slope, so the convex problem's
optimality conditions there are the first-order conditions of the true one. The series stops on those.
"""
# ruff: noqa
# mypy: ignore-errors

import os
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.driver.solver import Solver
from iplux_core.driver.tally import Tally
from iplux_core.errors import counted
from iplux_core.functions.base import Function
from iplux_core.functions.quadratic import Quadratic
from iplux_core.functions.separable import L1
from iplux_core.problems.solution import Solution, Status
from iplux_core.problems.statement import Constraint, Variable

E = lambda n, d: float(os.environ.get(n, d))

LOOSEST = E("LOOSE", 1e-3)
MOST_STEPS, MOST_ITERATIONS = 300, int(E("MI", 2000))
"""Of the series, and of one convex problem in it."""
DEAREST = 1e4
"""The price of slack rises to at most this many times its first."""


class Nonlinear(Protocol):
    def values(self, x: Vector) -> Vector:
        """c(x)"""

    def jacobian(self, x: Vector) -> Any:
        """A sparse matrix, within the pattern that the constraint was stated with."""

    def curvature(self, x: Vector, multipliers: Vector) -> Vector:
        """A positive diagonal that stands in for the Hessian of multipliersᵀc."""


@dataclass
class Series:
    """`rows` are stated with c's Jacobian on `variable`, and with their units. `variable` has its scale.

    `slack` may stand in any rows. It gets the cost `price · |slack|`, and `variable` gets `f`.
    """

    solver: Solver
    model: Nonlinear
    variable: Variable
    rows: Constraint
    slack: Variable
    price: Vector | float
    f: Function | None = None

    def solve(self, tally: Tally, x: Vector, multipliers: Vector, *, once: bool = False) -> Solution:
        """Start where the solver stands, or if it is cold, from x and the rows' multipliers.

        With `once`, return the solution of the first convex problem.
        """
        statement, tol = self.solver._shard.statement, tally.limits.tol
        scale, unit = statement.columns[self.variable].scale, statement.rows[self.rows].unit
        slack_scale, dearness = statement.columns[self.slack].scale, 1.0
        if (warm := self.solver._standing()) is not None:
            x, multipliers = warm[self.variable], warm[self.rows]
        values, jacobian = self.model.values(x), self.model.jacobian(x)
        residual, cost, damping, last_move = values, np.inf, np.zeros(len(x)), np.zeros(len(x))
        loose, last_slack = tol if once else max(LOOSEST, tol), np.inf
        self.solver.update(self.slack, h=L1(self.price))
        for step in range(MOST_STEPS):
            curvature = self.model.curvature(x, multipliers) + damping
            proximity = Quadratic(curvature, x)
            self.solver.update(self.variable, f=proximity if self.f is None else self.f + proximity)
            self.solver.update(self.rows, terms={self.variable: jacobian}, rhs=jacobian @ x - values)
            found = tally.solve(self.solver, loose, None if once else MOST_ITERATIONS)
            if found.certificate is not None:
                return self._ended(found, Status.LOCALLY_INFEASIBLE if found.cost > 0 else found.status)
            move, multipliers, slack = found[self.variable] - x, found[self.rows], abs(found[self.slack])
            new_cost, slack_cost = (
                found.cost - float(curvature @ move**2) / 2,
                dearness * float(np.sum(self.price * slack)),
            )
            found, slack_used = (
                replace(found, cost=new_cost - slack_cost),
                (slack / slack_scale).max(initial=0),
            )
            if once and (slack_used <= tol or tally.spent):
                return found

            share, values, residual = self._safe_share(
                x, move, values, jacobian, residual, multipliers, new_cost - cost
            )
            x, cost = x + share * move, new_cost if share == 1 else cost + share * (new_cost - cost)
            last_jacobian, jacobian = jacobian, self.model.jacobian(x)
            tally.count(rounds=1, global_sums=1)
            error = abs(residual / unit).max(initial=0)
            drift = _drift(jacobian, last_jacobian, multipliers, curvature, move, scale)
            if E("DEBUG", 0):
                print(
                    step,
                    found.iterations,
                    found.status,
                    f"{found.cost:.8g} tol {loose:.0e} err {error:.0e} drift {drift:.0e} move {abs(move / scale).max():.0e} slack {slack_used:.0e} share {share} damped {(damping > 0.1 * curvature).sum()}",
                )
            settled = max(loose, error, drift) if found.status is Status.OPTIMAL and share == 1 else np.inf
            if settled <= tol and slack_used <= tol:
                return self._ended(found, Status.OPTIMAL, step + 1)
            if dearness == DEAREST and max(error, drift) <= 1e-2 * slack_used:
                return self._ended(found, Status.LOCALLY_INFEASIBLE)
            if tally.spent:
                break
            if slack_used > max(tol, last_slack / 2) and dearness < DEAREST:
                cost, dearness = cost + 9 * slack_cost, 10 * dearness
                self.solver.update(self.slack, h=L1(dearness * self.price))
            swings = (
                (move * last_move < 0)
                & (abs(move) > abs(last_move) * E("SW", 0.5))
                & (abs(move) > E("SN", 1) * loose * scale)
                & (step > 1)
            )
            damping = np.where(swings | (share < 1), damping + curvature, E("DD", 0.7) * damping)
            last_move, last_slack = move, slack_used
            loose = float(np.clip(max(error, drift) * E("TF", 0.01), tol, loose))
        return tally.cut_short(found)

    def _safe_share(
        self,
        x: Vector,
        move: Vector,
        values: Vector,
        jacobian: Any,
        residual: Vector,
        multipliers: Vector,
        rise: float,
    ) -> tuple[float, Vector, Vector]:
        """Halve a step while cost plus priced violation grows by far more than it promised to fall."""
        weight, change = 2 * abs(multipliers), jacobian @ move
        violation = weight @ abs(residual)
        for share in 0.5 ** np.arange(30):
            with np.errstate(all="ignore"):
                new_values = self.model.values(x + share * move)
            new_residual = (1 - share) * residual + new_values - values - share * change
            promised = share * max(abs(violation - rise), violation)
            if weight @ abs(new_residual) - violation + share * rise <= E("BAD", 3) * promised + 1e-300:
                break
        return float(share), new_values, new_residual

    def _ended(self, found: Solution, status: Status, steps: int = 0) -> Solution:
        messages = {
            Status.OPTIMAL: f"the first-order conditions hold after {counted(steps, 'convex problem')} "
            f"and {counted(found.iterations, 'iteration')}.",
            Status.LOCALLY_INFEASIBLE: "no feasible point was found near this one, though one may lie elsewhere.",
        }
        return (
            replace(found, status=status, message=f"{status}: {messages[status]}")
            if status in messages
            else found
        )


def _drift(
    jacobian: Any, last_jacobian: Any, multipliers: Vector, curvature: Vector, move: Vector, scale: Vector
) -> float:
    """How far the true slope of the Lagrangian is from the last convex problem's, against the usual terms."""
    error = (jacobian.T @ multipliers - last_jacobian.T @ multipliers - curvature * move) * scale
    terms = (abs(last_jacobian).T @ abs(multipliers) + curvature * scale) * scale
    return float((abs(error) / (terms + terms.mean() + 1e-300)).max(initial=0) / E("LEN", 1000))
