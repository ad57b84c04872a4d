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

    def solve(
        self, tally: Tally, x: Vector, multipliers: Vector, *, most_steps: int = MOST_STEPS
    ) -> Solution:
        """Start from x and the rows' multipliers. With `most_steps=1`, return the first convex solution."""
        statement, tol = self.solver._shard.statement, tally.limits.tol
        scale, unit = statement.columns[self.variable].scale, statement.rows[self.rows].unit
        slack_scale, dearness = statement.columns[self.slack].scale, 1.0
        values = self.model.values(x)
        residual = values
        cost = np.inf
        damping = np.zeros(len(x))
        last_move = np.zeros(len(x))
        loose, last_slack = tol if most_steps == 1 else max(LOOSEST, tol), np.inf
        self.solver.update(self.slack, h=L1(self.price))
        for step in range(most_steps):
            jacobian = self.model.jacobian(x)
            curvature = self.model.curvature(x, multipliers) + damping
            proximity = Quadratic(curvature, x)
            self.solver.update(self.variable, f=proximity if self.f is None else self.f + proximity, near=x)
            self.solver.update(self.rows, terms={self.variable: jacobian}, rhs=jacobian @ x - values)
            found = tally.solve(self.solver, loose, None if most_steps == 1 else MOST_ITERATIONS)
            if found.certificate is not None:
                return self._ended(found, Status.LOCALLY_INFEASIBLE if found.cost > 0 else found.status)
            move, multipliers, slack = found[self.variable] - x, found[self.rows], abs(found[self.slack])
            new_cost = found.cost - float(curvature @ move**2) / 2
            found = replace(found, cost=new_cost - dearness * np.sum(self.price * slack))
            if most_steps == 1:
                return found

            share, new_values, new_residual = self._safe_share(
                x, move, values, jacobian, residual, multipliers, new_cost - cost
            )
            tally.count(rounds=1, global_sums=1)
            error, slack_used = abs(new_residual / unit).max(initial=0), (slack / slack_scale).max(initial=0)
            drift = self._drift(x, move, jacobian, multipliers, curvature, scale)
            if E("DEBUG", 0):
                print(
                    step,
                    found.iterations,
                    found.status,
                    f"{found.cost:.8g} tol {loose:.0e} err {error:.0e} drift {drift:.0e} move {abs(move / scale).max():.0e} slack {slack_used:.0e} share {share}",
                )
            settled = found.status is Status.OPTIMAL and share == 1 and max(loose, error, drift) <= tol
            if settled and slack_used <= tol:
                return self._ended(found, Status.OPTIMAL, step + 1)
            if settled and dearness == DEAREST:
                return self._ended(found, Status.LOCALLY_INFEASIBLE)
            if tally.spent:
                break
            x, values, residual = x + share * move, new_values, new_residual
            cost = new_cost if share == 1 else cost + share * (new_cost - cost)
            if slack_used > max(tol, last_slack / 2) and dearness < DEAREST:
                cost, dearness = cost + 9 * dearness * np.sum(self.price * slack), 10 * dearness
                self.solver.update(self.slack, h=L1(dearness * self.price))
            swings = (
                (move * last_move < 0) & (abs(move) > abs(last_move) / 2) & (abs(move) > 10 * loose * scale)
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
        """Halve a step while it makes the cost plus the priced violation far worse than it promised to mend."""
        weight, change = 2 * abs(multipliers), jacobian @ move
        violation = weight @ abs(residual)
        for share in 0.5 ** np.arange(30):
            with np.errstate(all="ignore"):
                new_values = self.model.values(x + share * move)
            new_residual = (1 - share) * residual + new_values - values - share * change
            promised = share * abs(violation - rise)
            if weight @ abs(new_residual) - violation + share * rise <= E("BAD", 3) * promised + 1e-300:
                break
        return float(share), new_values, new_residual

    def _drift(
        self, x: Vector, move: Vector, jacobian: Any, multipliers: Vector, curvature: Vector, scale: Vector
    ) -> float:
        """How far the true slope of the Lagrangian at x + move is from the convex problem's, over the prices."""
        error = (self.model.jacobian(x + move) - jacobian).T @ multipliers - curvature * move
        prices = abs(jacobian).T @ abs(multipliers)
        return float(
            abs(error * scale).max(initial=0)
            / (E("LEN", 100) * ((prices + curvature * scale) * scale).mean() + 1e-300)
        )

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
