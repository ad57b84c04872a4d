"""The horizon as a problem of the core. With v_k the quantities of stage k, its rows are

    now v_k + before v_{k-1} = E d_k for the dynamics, and 0 for the rows that define other quantities,

where v_{-1} holds the measured state and the previous input.
"""

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.mpc.course import Course
from iplux.mpc.matrices import Matrix
from iplux.mpc.scales import typical_sizes, units
from iplux.mpc.stage import Stage
from iplux.mpc.weights import Squares, split
from iplux_core.arrays import Index, Vector
from iplux_core.processes.memory import require_memory


class Formulation:
    def __init__(self, stage: Stage, horizon: int) -> None:
        self.stage, self.horizon, self._loaded = stage, horizon, stage.course
        entries = stage.plant.A.nnz + stage.plant.B.nnz + stage.expressions.nnz + len(stage)
        subject = f"a horizon of {horizon:,} over {len(stage):,} variables"
        require_memory(1.7 * horizon * len(stage), horizon * entries, subject, "Choose a shorter horizon.")
        self.problem = core.Problem(agents=range(len(stage.plant.subsystems)))
        self.scale, self._owner = typical_sizes(stage, horizon), stage.quantities.owner
        self._unit = units(stage, self.scale)
        running, last = (split(weight, self._owner) for weight in (stage.weight, stage.last_weight))
        self._curvature = 2 * np.append(np.tile(running.diagonal, horizon - 1), last.diagonal)
        self._adrift = (stage.weight.diagonal() == 0) & (stage.l1 == 0)
        """Quantities that no cost draws to a reference, and which so stay near their present values."""
        self.quantities = self.problem.add_variables(
            "quantities",
            np.tile(self._owner, horizon),
            f=self._smooth_costs(stage.course),
            h=self._kinks_and_bounds(stage.course),
            scale=np.tile(self.scale, horizon),
        )
        self.strides: dict[core.Variable | core.Constraint, int] = {self.quantities: len(stage)}

        self._linear: list[tuple[core.Constraint, Matrix]] = []
        now, before, defined = _linear_rows(stage)
        for name, shared in (("dynamics and limits", False), ("shared limits", True)):
            rows = np.flatnonzero(stage.shared[defined] == shared)
            if len(rows):
                terms = sp.kron(sp.eye_array(horizon), now[rows], "csr")
                terms += sp.kron(sp.eye_array(horizon, k=-1), before[rows], "csr")
                self._linear.append((self._constrain(name, terms, defined[rows]), before[rows]))

        self._quadratic = [
            self._add_form(j, form) for j, form in enumerate(stage.forms, stage.quadratic.start)
        ]
        self._roots: list[tuple[core.Constraint, Matrix]] = []
        if (stage.weight != stage.last_weight).nnz:
            self._add_roots("stage cost", running, range(horizon - 1))
            self._add_roots("terminal cost", last, range(horizon - 1, horizon))
        else:
            self._add_roots("stage cost", running, range(horizon))

    def load(self, solver: core.Solver, x: Vector, u_previous: Vector, course: Course) -> None:
        """Give the solver one step's data. Costs and bounds are passed on only if they have changed."""
        stage, known, old = self.stage, np.append(x, u_previous), self._loaded
        for block, (constraint, before) in enumerate(self._linear):
            rhs = np.zeros((self.horizon, before.shape[0]))
            rhs[0] -= before @ np.append(known, np.zeros(len(stage) - len(known)))
            if block == 0 and course.disturbance.any():
                rhs[:, stage.x] += (stage.plant.E @ course.disturbance.T).T
            solver.update(constraint, rhs=rhs.ravel())
        for constraint, on_states in self._quadratic:
            solver.update(constraint, rhs=np.append(-x @ (on_states @ x), np.zeros(self.horizon - 1)))
        if not _same(course.reference, old.reference):
            solver.update(self.quantities, f=self._smooth_costs(course))
            for constraint, F in self._roots:
                solver.update(constraint, rhs=F @ self._flat(course.reference))
        if not (_same(course.lower, old.lower) and _same(course.upper, old.upper)):
            solver.update(self.quantities, h=self._kinks_and_bounds(course))
        near = np.array(np.broadcast_to(course.reference, (self.horizon, len(stage))))
        near[:, self._adrift] = stage.values(x[None], u_previous[None], u_previous[None])[0, self._adrift]
        solver.update(self.quantities, near=near.ravel())
        self._loaded = course

    def _flat(self, values: Vector) -> Vector:
        return np.broadcast_to(values, (self.horizon, len(self.stage))).ravel()

    def _smooth_costs(self, course: Course) -> core.Function:
        return core.Quadratic(self._curvature, self._flat(course.reference))

    def _kinks_and_bounds(self, course: Course) -> core.Function:
        stage, hard = self.stage, np.isinf(self.stage.slack_weight)
        lower, upper = np.broadcast_arrays(course.lower, course.upper)
        floor, ceiling = np.where(hard, lower, -np.inf), np.where(hard, upper, np.inf)
        # A quadratic expression only lies below its quantity, which has no reason to be below its limit.
        if np.isfinite(lower[:, stage.quadratic]).any():
            raise core.InputError("a QuadraticLimit cannot have a lower bound, which would not be convex")
        limit = upper[:, stage.quadratic]
        floor[:, stage.quadratic] = np.where(np.isfinite(limit), limit, -np.inf)
        return (
            core.Box(self._flat(floor), self._flat(ceiling))
            + core.Hinge(
                self._flat(np.where(hard, 0, stage.slack_weight)), self._flat(lower), self._flat(upper)
            )
            + core.L1(self._flat(stage.l1), self._flat(stage.course.reference))
        )

    def _constrain(self, name: str, terms: object, defined: Index, *, equal: bool = True) -> core.Constraint:
        """Rows that give the `defined` quantities in each stage, kept by their holders unless shared."""
        add = self.problem.add_equality if equal else self.problem.add_inequality
        constraint = add(
            name,
            {self.quantities: terms},
            np.zeros(self.horizon * len(defined)),
            owner=core.DENSE
            if self.stage.shared[defined[0]]
            else np.tile(self._owner[defined], self.horizon),
            unit=np.tile(self._unit[defined], self.horizon),
        )
        self.strides[constraint] = len(defined)
        return constraint

    def _add_form(self, j: int, form: Matrix) -> tuple[core.Constraint, Matrix]:
        """form(x, u) ≤ quantity j. Also returns the part of the form that takes the measured state."""
        stage, k = self.stage, np.arange(self.horizon)
        used, delayed = np.flatnonzero(form.diagonal()), not stage.lead[j]
        places = (k[:, None] - (delayed & (used < stage.x.stop))) * len(stage) + used
        ahead = np.flatnonzero(places.ravel() >= 0)
        P = sp.kron(sp.eye_array(self.horizon), 2 * form[used][:, used], "csr")[ahead][:, ahead]
        terms = core.Quadratic(P).on(places.ravel()[ahead], np.repeat(k, len(used))[ahead])
        terms += core.Linear(-1.0).on(k * len(stage) + j, k)
        name = f"limit {stage.quantities.names[j]}"
        return self._constrain(name, terms, np.array([j]), equal=False), form[stage.x, stage.x] * delayed

    def _add_roots(self, name: str, squares: Squares, stages: range) -> None:
        """The part of a weight that is not diagonal, as |r|² with r = F (v - reference)."""
        if not (len(squares.owner) and len(stages)):
            return
        F = sp.kron(sp.eye_array(len(stages), self.horizon, k=stages.start), squares.F, "csr")
        owner, scale = np.tile(squares.owner, len(stages)), np.sqrt(F.power(2) @ self._flat(self.scale**2))
        root = self.problem.add_variables(name, owner, f=core.Quadratic(2.0), scale=scale)
        rhs = F @ self._flat(self.stage.course.reference)
        rows = self.problem.add_equality(name, {self.quantities: F, root: -1.0}, rhs, owner=owner, unit=scale)
        self.strides |= dict.fromkeys((root, rows), len(squares.owner))
        self._roots.append((rows, F))


def _linear_rows(stage: Stage) -> tuple[Matrix, Matrix, Index]:
    """`now`, `before`, and the quantity that each row defines. The dynamics come first."""
    plant, pick = stage.plant, sp.eye_array(len(stage), format="csr")
    x, u, rates = pick[stage.x], pick[stage.u], stage.rate.stop - stage.rate.start
    C, D = stage.expressions[:, stage.x], stage.expressions[:, stage.u]
    ahead = sp.diags_array(stage.lead[stage.linear].astype(float)) @ C
    defined = np.r_[stage.x, stage.rate, stage.linear]
    now = pick[defined] - sp.vstack([plant.B @ u, u[:rates], ahead @ x + D @ u], "csr")
    return now, sp.vstack([-plant.A @ x, u[:rates], (ahead - C) @ x], "csr"), defined


def _same(first: Vector, second: Vector) -> bool:
    return first is second or bool((first == second).all())
