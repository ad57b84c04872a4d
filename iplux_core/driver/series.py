"""A nonconvex problem as a series of convex ones: minimise a convex cost subject to c(x) + ... = 0.

Each step replaces c by its linearisation at x_k, and adds Σ (curvature_j + damping_j) (x_j - x_k,j)² / 2.
ℓ1 slack keeps these problems feasible. At x_k the added term has no slope, so the convex problem's
optimality conditions there are the first-order conditions of the true one. The series stops on those.
"""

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

LOOSEST, TIGHTER = 1e-3, 0.01
"""The first tolerance; later ones are this share of the last step's error."""
MOST_STEPS = 300
FIRST_BUDGET, GROWTH, MOST_ITERATIONS = 60, 1.1, 2000
"""The iterations for each convex problem. Early ones are far from the last, so they need not be solved."""
DEAREST = 1e4
"""The price of slack rises to at most this many times its first."""
FADING, OVERSHOOT = 0.7, 3
"""Damping fades by this at each step. A step may lose so many times what it promised to gain."""
BRAKE = 10
"""Where the slopes are right but the rows' error does not halve, the point creeps along a flat valley.
All curvature then grows by this factor."""
RUNAWAY = 1e6
"""Multipliers that price a row at this many times the dearest slack feed only their own curvature."""
SLOPE_LENIENCY = 1000
"""An error in the slope enters the cost squared, so it may be this many times the tolerance."""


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
        loose, last_slack, last_error = tol if once else max(LOOSEST, tol), np.inf, np.inf
        if self.slack.size:
            self.solver.update(self.slack, h=L1(self.price))
        runaway = RUNAWAY * DEAREST * np.max(self.price * slack_scale, initial=0)
        for step in range(MOST_STEPS):
            undamped = self.model.curvature(x, multipliers)
            curvature = undamped + damping
            proximity = Quadratic(curvature, x)
            self.solver.update(self.variable, f=proximity if self.f is None else self.f + proximity)
            self.solver.update(self.rows, terms={self.variable: jacobian}, rhs=jacobian @ x - values)
            budget = 10 * round(min(FIRST_BUDGET * GROWTH**step, MOST_ITERATIONS) / 10)
            found = tally.solve(self.solver, loose, None if once else budget)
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
            error = abs(residual / unit).max(initial=0)
            drift = _drift(jacobian, last_jacobian, multipliers, curvature * move, undamped, scale)
            if not np.isfinite(error + drift):
                return self._ended(found, Status.LOCALLY_INFEASIBLE)
            settled = max(loose, error, drift) if found.status is Status.OPTIMAL and share == 1 else np.inf
            if settled <= tol and slack_used <= tol:
                return self._ended(found, Status.OPTIMAL, step + 1)
            stuck = max(error, drift) <= 1e-2 * slack_used
            if dearness == DEAREST and (stuck or abs(multipliers * unit).max(initial=0) > runaway):
                return self._ended(found, Status.LOCALLY_INFEASIBLE)
            if tally.spent:
                return tally.cut_short(found)
            if slack_used > max(tol, last_slack / 2) and dearness < DEAREST:
                cost, dearness = cost + 9 * slack_cost, 10 * dearness
                self.solver.update(self.slack, h=L1(dearness * self.price))
            turns = (move * last_move < 0) & (step > 1)
            swings = turns & (abs(move) > np.maximum(abs(last_move) / 2, loose * scale))
            damping = np.where(swings | (share < 1), damping + curvature, FADING * damping)
            if max(drift, slack_used) <= tol and error > max(tol, last_error / 2):
                damping += (BRAKE - 1) * curvature
            last_move, last_slack, last_error = move, slack_used, error
            loose = float(np.clip(max(error, drift) * TIGHTER, tol, loose))
        return self._ended(
            found,
            Status.LOCALLY_INFEASIBLE if slack_used > loose else Status.ITERATION_LIMIT,
            MOST_STEPS,
            max(error, drift),
        )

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
            if weight @ abs(new_residual) - violation + share * rise <= OVERSHOOT * promised + 1e-300:
                break
        return float(share), new_values, new_residual

    def _ended(self, found: Solution, status: Status, steps: int = 0, error: float = 0.0) -> Solution:
        messages = {
            Status.OPTIMAL: f"the first-order conditions hold after {counted(steps, 'convex problem')} "
            f"and {counted(found.iterations, 'iteration')}.",
            Status.LOCALLY_INFEASIBLE: "no feasible point was found nearby, though one may lie elsewhere.",
            Status.ITERATION_LIMIT: f"{counted(steps, 'convex problem')} did not settle, and more iterations "
            f"would not change that. The last was off by {error:.1e}. "
            "Give limits to what has none, or accept a wider tolerance.",
        }
        return (
            replace(found, status=status, message=f"{status}: {messages[status]}")
            if status in messages
            else found
        )


def _drift(
    jacobian: Any, last_jacobian: Any, multipliers: Vector, pull: Vector, curvature: Vector, scale: Vector
) -> float:
    """How far the true slope of the Lagrangian is from the last convex problem's, against the usual terms.

    `pull` is the added term's slope. `curvature` is without damping, so that damping cannot hide an error.
    """
    error = (jacobian.T @ multipliers - last_jacobian.T @ multipliers - pull) * scale
    terms = (abs(last_jacobian).T @ abs(multipliers) + curvature * scale) * scale
    return float((abs(error) / (terms + terms.mean() + 1e-300)).max(initial=0) / SLOPE_LENIENCY)
