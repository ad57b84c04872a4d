"""An agent written in CVXPY, as a function h of the values t that it shows to the others:

    h(t) = the least cost(x) under the constraints, with a(x) = t for affine terms, g(x) ≤ t for convex ones

So its coupling terms are linear in t, and the methods need nothing of it but its prox.
"""

import warnings
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iplux_core.arrays import Index, Numbers, Vector, as_vector
from iplux_core.errors import InputError, IpluxError, import_extra
from iplux_core.functions.base import Function
from iplux_core.functions.joint import JointFunction
from iplux_core.functions.separable import Linear
from iplux_core.functions.terms import NO_ENTRIES, Kind, Terms

CENTRED = {"max_step_fraction": 0.7, "min_switch_step_length": 1.0}
"""Short steps, and dual scaling for exponential cones, keep Clarabel near the central path. By default
a point on a curved boundary is wrong by the tolerance's square root, and the iteration stalls near 1e-5."""
ATTEMPTS: tuple[tuple[float, dict[str, float]], ...] = ((1e-11, CENTRED), (1e-9, CENTRED), (1e-9, {}))
"""The tolerance and settings of a local solve; the next pair is tried if it fails."""
NO_STEP = 1e-11
FAR = 1e3


class _Minimiser(NamedTuple):
    t: Vector
    cost: float
    values: list[Any]


class CvxpyAgent(JointFunction):
    """Minimise `cost` under `constraints`, with `coupling` naming the expressions that other agents see.

    Use it as the `h` of an agent of `size` variables, and `agent[name]` as that agent's term of a constraint.
    """

    def __init__(self, cost: Any, constraints: Iterable[Any], coupling: Mapping[Hashable, Any]) -> None:
        self._cp = cp = import_extra("cvxpy", "cvxpy")
        cost, constraints = _checked(cp, cost, list(constraints), coupling)
        self.size = sum(term.size for term in coupling.values())
        self._t = t = cp.Variable(self.size)
        self._parts: dict[Hashable, _Term] = {}
        start = 0
        for name, term in coupling.items():
            flat, own = cp.vec(term, order="C"), t[start : start + term.size]
            constraints.append(flat == own if term.is_affine() else flat <= own)
            self._parts[name] = _Term(np.arange(start, start + term.size), term.is_affine())
            start += term.size

        # CVXPY compiles each of these at its first solve, and afterwards only fills in the parameters.
        self._point = cp.Parameter(self.size)
        self._weight = cp.Parameter(nonneg=True)
        move = cp.Variable(self.size)
        bound, moved = cost, [t == self._point + move]
        if cost.parameters():  # a product of parameters would be compiled anew for each solve
            bound = cp.Variable()
            moved.append(cost <= bound)
        self._proximal = cp.Problem(
            cp.Minimize(self._weight * bound + cp.sum_squares(move) / 2), constraints + moved
        )
        self._projection = cp.Problem(
            cp.Minimize(self._weight * cp.sum_squares(t) / 2 - self._point @ t), constraints + cost.domain
        )
        self._pinned = cp.Problem(cp.Minimize(cost), [*constraints, cp.abs(t - self._point) <= self._weight])
        self._cost, self._variables = cost, self._pinned.variables()
        self._last: _Minimiser | None = None

    def __getitem__(self, name: Hashable) -> Function:
        """A coupling expression as a term, with a row for each of its entries."""
        if name not in self._parts:
            raise InputError(
                f"there is no coupling term {name!r}; choose from {', '.join(map(repr, self._parts))}"
            )
        return self._parts[name]

    def recover(self, t: Numbers) -> None:
        """Give the CVXPY variables their values, from this agent's part of a solution."""
        best = self._minimiser(as_vector(t, self.size, "the agent's part of the solution"))
        if best is None:
            raise InputError("the agent's constraints do not allow this point")
        for variable, value in zip(self._variables, best.values, strict=True):
            variable.save_value(value)

    def terms(self, size: int) -> Terms:
        if size != self.size:
            raise InputError(
                f"the coupling terms have {self.size} entries, but the agent has {size} variables"
            )
        self.prox(self.project(np.zeros(size)), 1.0)
        return super().terms(size)

    def value(self, x: Vector) -> float:
        best = self._minimiser(x)
        return np.inf if best is None else best.cost

    def prox(self, v: Vector, step: float) -> Vector:
        if step < NO_STEP:
            return self.project(v)
        self._require(self._solve(self._proximal, v, step))
        self._last = self._found()
        return self._last.t.copy()

    def project(self, v: Vector) -> Vector:
        # For a far-away point, as a proof of infeasibility needs, this tends to a well-scaled linear cost.
        distance = max(1.0, abs(v).max())
        status = self._solve(self._projection, v / distance, 1 / distance)
        if distance > FAR and status != "optimal":
            return np.full(len(v), np.nan)  # which fails only the proof that asked
        self._require(status)
        nearest = self._t.value.copy()
        # An interior-point solver pushes a point on the set's edge a little inwards.
        close = 1e-9 * distance < abs(nearest - v).max() < 1e-5 * distance
        return v.copy() if close and self._solve(self._pinned, v, 0.0) == "optimal" else nearest

    def _minimiser(self, t: Vector) -> _Minimiser | None:
        size = 1 + abs(t).max()
        if not np.isfinite(size):
            return None
        if self._last is not None and abs(t - self._last.t).max() <= 1e-12 * size:
            return self._last
        # A point on the edge of the set may miss it by the error of an earlier solve.
        for room in (1e-10, 1e-8, 1e-6):
            if self._solve(self._pinned, t, room * size) == "optimal":
                return self._found()
        # Very far out, where the solver cannot pin t, a prox hardly moves it.
        if self._solve(self._proximal, t, 1.0) == "optimal" and abs(self._t.value - t).max() <= 1e-6 * size:
            return self._found()
        return None

    def _found(self) -> _Minimiser:
        values = [np.copy(variable.value) for variable in self._variables]
        return _Minimiser(self._t.value.copy(), float(self._cost.value), values)

    def _solve(self, problem: Any, point: Vector, weight: float) -> str:
        self._point.value, self._weight.value = point, weight
        status = "failed"
        for tolerance, steps in ATTEMPTS:
            settings = dict(steps)
            for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
                settings |= {name: tolerance, f"reduced_{name}": 1e-7}
            if self._last is not None and problem is not self._pinned:
                # There is an answer, however far away it lies.
                settings |= {"tol_infeas_abs": 1e-16, "tol_infeas_rel": 1e-16}
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Solution may be inaccurate")
                    problem.solve(solver="CLARABEL", warm_start=False, **settings)
            except self._cp.SolverError:
                continue
            status = problem.status.removesuffix("_inaccurate")
            if status == "optimal":
                break
        return status

    def _require(self, status: str) -> None:
        if status == "optimal":
            return
        if self._last is None and status == "infeasible":
            raise InputError("its own constraints have no point in common. Relax one of them")
        if self._last is None and status == "unbounded":
            raise InputError("its cost falls without end whatever the other agents do. Add a bound")
        raise IpluxError(
            f"CVXPY could not solve the problem of the agent that shows {', '.join(map(repr, self._parts))}. "
            "State it in units that bring its numbers nearer to 1"
        )


@dataclass(frozen=True, eq=False)
class _Term(Function):
    entries: Index
    affine: bool

    def spreads(self) -> bool:
        return len(self.entries) > 1

    def terms(self, size: int) -> Terms:
        linear = Linear(1.0).on(self.entries, np.arange(len(self.entries))).terms(size)
        # t only bounds a convex term. The empty table makes equalities and negative factors refuse it.
        return linear if self.affine else Terms({**linear.entries, Kind.ABOVE: NO_ENTRIES})


def _checked(
    cp: Any, cost: Any, constraints: list[Any], coupling: Mapping[Hashable, Any]
) -> tuple[Any, list[Any]]:
    if not (isinstance(coupling, Mapping) and coupling):
        raise InputError("the coupling must be a dict that names at least one CVXPY expression")
    if isinstance(cost, cp.Minimize):
        cost = cost.expr
    elif isinstance(cost, int | float):
        cost = cp.Constant(cost)
    expressions = {"the cost": cost} | {
        f"the coupling term {name!r}": term for name, term in coupling.items()
    }
    for what, expression in expressions.items():
        if not isinstance(expression, cp.Expression):
            raise InputError(f"{what} must be a CVXPY expression, not {expression!r:.60}")
        if not expression.is_convex():
            raise InputError(f"{what}, {expression!s:.60}, is not convex by CVXPY's rules (DCP)")
    if cost.size != 1:
        raise InputError(f"the cost has shape {cost.shape}; expected one number")
    for k, constraint in enumerate(constraints):
        if not (isinstance(constraint, cp.Constraint) and constraint.is_dcp()):
            raise InputError(f"constraint {k}, {constraint!s:.60}, is not a convex CVXPY constraint (DCP)")
    for part in (*expressions.values(), *constraints):
        if any(x.attributes["boolean"] or x.attributes["integer"] for x in part.variables()):
            raise InputError("integer and boolean variables are not convex")
        if unset := [parameter for parameter in part.parameters() if parameter.value is None]:
            raise InputError(f"the parameter {unset[0].name()} has no value")
    return cp.sum(cost), constraints
