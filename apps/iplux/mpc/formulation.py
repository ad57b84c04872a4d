"""The horizon as a problem of the core. With v_k the quantities of stage k, its rows are

    now v_k + before v_{k-1} = E d_k for the dynamics, and 0 for the rows that define other quantities,

where v_{-1} holds the measured state and the previous input. Delays add earlier stages to the dynamics.
Those of a plant that varies or is not linear come from a `Shooting`. A steady stage follows itself.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, repeat

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux.mpc.course import Course, extended
from iplux.mpc.model.matrices import Matrix
from iplux.mpc.scales import typical_sizes, units
from iplux.mpc.shooting import Shooting
from iplux.mpc.stage import Stage
from iplux.mpc.weights import Squares, split
from iplux_core.arrays import Index, Vector

SLACK_PRICE = 10
BOUNDING = ("lower", "upper", "lapsed")


class Formulation:
    def __init__(
        self, stage: Stage, horizon: int, shooting: Shooting | None = None, steady: bool = False
    ) -> None:
        self.stage, self.horizon, self.shooting, self.steady = stage, horizon, shooting, steady
        self._loaded, slopes = stage.course, stage.plant._links
        self.problem = core.Problem(agents=range(len(stage.plant.subsystems)))
        self.scale = typical_sizes(stage, horizon, slopes) if shooting is None else shooting.scale
        self._owner, self.costs_stale = stage.quantities.owner, False
        self._unit = units(stage, self.scale)
        running, last = (split(weight, self._owner) for weight in (stage.weight, stage.last_weight))
        self._curvature = 2 * np.append(np.tile(running.diagonal, horizon - 1), last.diagonal)
        self._adrift = np.flatnonzero((stage.weight.diagonal() == 0) & (stage.l1 == 0))
        """Quantities that no cost draws to a reference, and which so stay near their present values."""
        self.quantities = self.problem.add_variables(
            "quantities",
            np.tile(self._owner, horizon),
            f=self.smooth_costs(stage.course),
            h=self._kinks_and_bounds(stage.course, provisional=True),
            scale=np.tile(self.scale, horizon),
        )
        self.strides: dict[core.Variable | core.Constraint, int] = {self.quantities: len(stage)}

        self._linear: list[tuple[core.Constraint, Matrix, Index]] = []
        if shooting is not None:
            self._add_shooting(shooting)
        now, earlier, defined = _linear_rows(stage)
        for name, shared in (("dynamics and limits", False), ("shared limits", True)):
            rows = np.flatnonzero(
                (stage.shared[defined] == shared) & ((defined >= stage.x.stop) | (not shooting))
            )
            if len(rows):
                self._add_linear(name, [lag[rows] for lag in (now, *earlier)], defined[rows])

        self._quadratic = [
            self._add_form(j, form) for j, form in enumerate(stage.forms, stage.quadratic.start)
        ]
        self._roots: list[tuple[core.Constraint, Matrix]] = []
        if (stage.weight != stage.last_weight).nnz:
            self._add_roots("stage cost", running, range(horizon - 1))
            self._add_roots("terminal cost", last, range(horizon - 1, horizon))
        else:
            self._add_roots("stage cost", running, range(horizon))

    def load(self, solver: core.Solver, x: Vector, past: Vector, course: Course) -> None:
        """Give the solver one step's data. Costs and bounds are passed on only if they have changed."""
        stage, old, u_previous = self.stage, self._loaded, past[0]
        known = np.concatenate([x, *past[: max(len(stage.plant.B_past), 1)]])
        for constraint, from_known, defined in self._linear:
            rhs = (from_known @ known).reshape(self.horizon, -1)
            if defined[0] == 0 and np.count_nonzero(course.disturbance):
                rhs[:, stage.x] += (stage.plant.E @ course.disturbance.T).T
            if defined[0] == 0 and course.drift is not None:
                rhs[:, stage.x] += course.drift
            if stage.feedthrough is not None and stage.y.start in defined:
                direct = extended(course.disturbance, self.horizon + 1) @ stage.feedthrough.F.T
                taken = np.where(stage.lead[stage.y], direct[1:], direct[:-1])
                rhs[:, np.searchsorted(defined, np.r_[stage.y])] += taken
            solver.update(constraint, rhs=rhs.ravel())
        for constraint, on_states in self._quadratic:
            solver.update(constraint, rhs=np.append(-x @ (on_states @ x), np.zeros(self.horizon - 1)))
        moved = not _same(course.reference, old.reference)
        recounted = not _same(course.counted, old.counted)
        self.costs_stale |= moved or recounted or not _same(course.price, old.price)
        for constraint, F in self._roots if moved or recounted else ():
            if course.counted is not None:
                F = Matrix((F.data * self._flat(course.counted)[F.indices], F.indices, F.indptr), F.shape)
            if recounted:
                solver.update(constraint, terms={self.quantities: F})
            solver.update(constraint, rhs=F @ self._flat(course.reference))
        follows = isinstance(stage.terminal_bounds, str) or (moved and stage.l1.any()) or recounted
        if follows or not all(_same(*(getattr(c, part) for c in (course, old))) for part in BOUNDING):
            solver.update(self.quantities, h=self._kinks_and_bounds(course))
        if len(self._adrift) or moved or old is stage.course:
            near = self._flat(course.reference).reshape(self.horizon, -1)
            near[:, self._adrift] = stage.at(x, u_previous)[self._adrift]
            solver.update(self.quantities, near=near.ravel())
        self._loaded = course

    def load_costs(self, solver: core.Solver) -> None:
        """The smooth costs of the loaded course, which a series would pass on by itself."""
        if self.costs_stale:
            solver.update(self.quantities, f=self.smooth_costs(self._loaded))
            self.costs_stale = False

    def _flat(self, values: np.ndarray) -> Vector:
        table = np.empty((self.horizon, len(self.scale)))
        table[:] = values
        return table.ravel()

    def smooth_costs(self, course: Course) -> core.Function:
        curvature = (
            self._curvature if course.counted is None else self._curvature * self._flat(course.counted)
        )
        squares = core.Quadratic(curvature, self._flat(course.reference))
        return squares if course.price is None else squares + core.Linear(self._flat(course.price))

    def _kinks_and_bounds(self, course: Course, provisional: bool = False) -> core.Function:
        stage, hard = self.stage, np.isinf(self.stage.slack_weight)
        lower, upper = stage.bounds(course, self.horizon)
        l1 = stage.l1 if course.counted is None else stage.l1 * course.counted
        if provisional:  # no step has given its references yet
            course = replace(
                course,
                reference=np.where(stage.l1 > 0, course.reference, course.reference.clip(lower, upper)),
            )
        floor, ceiling = stage.hard_bounds(course, self.horizon)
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
            + core.L1(self._flat(l1), self._flat(course.reference))
        )

    def _constrain(
        self,
        name: str,
        terms: object,
        defined: Index,
        *,
        equal: bool = True,
        more: Mapping[core.Variable, float] = {},
    ) -> core.Constraint:
        """Rows that give the `defined` quantities in each stage, kept by their holders unless shared."""
        add = self.problem.add_equality if equal else self.problem.add_inequality
        constraint = add(
            name,
            {self.quantities: terms, **more},
            np.zeros(self.horizon * len(defined)),
            owner=core.DENSE
            if self.stage.shared[defined[0]]
            else np.tile(self._owner[defined], self.horizon),
            unit=np.tile(self._unit[defined], self.horizon),
        )
        self.strides[constraint] = len(defined)
        return constraint

    def _add_linear(self, name: str, lags: list[Matrix], defined: Index) -> None:
        """`lags[j]` takes the stage j periods earlier. Before the horizon, x and the inputs are known."""
        stage, horizon, count = self.stage, self.horizon, len(lags) - 1
        if self.steady:
            terms, from_known = (
                sum(lags),
                Matrix((len(defined), stage.x.stop + count * len(stage.plant.inputs))),
            )
        else:
            both: Matrix = sum(
                sp.kron(sp.eye_array(horizon, count + horizon, k=count - j), lag, "csr")
                for j, lag in enumerate(lags)
            )
            latest_first = np.arange(count)[::-1, None] * len(stage)
            known = np.append(latest_first[0] + np.r_[stage.x], latest_first + np.r_[stage.u])
            terms, from_known = both[:, count * len(stage) :], -both[:, known]
        self._linear.append((self._constrain(name, terms, defined), from_known, defined))

    def _add_shooting(self, shooting: Shooting) -> None:
        """Slack keeps each linearisation feasible, where a hard bound on more than inputs may not."""
        stage, states = self.stage, np.r_[self.stage.x]
        bounded = np.isfinite(stage.course.lower[0]) | np.isfinite(stage.course.upper[0])
        bounded[stage.u.start : stage.rate.stop] = False
        needed = stage.terminal_bounds is not None or (bounded & np.isinf(stage.slack_weight)).any()
        loose = states if needed and not shooting.dynamics.linear else states[:0]
        owner, scale = (np.tile(part[loose], self.horizon) for part in (self._owner, self.scale))
        self.slack = self.problem.add_variables("slack", owner, h=core.L1(shooting.cost / scale), scale=scale)
        self.slack_price, self.strides[self.slack] = (
            SLACK_PRICE * self.horizon * shooting.cost / scale,
            len(loose),
        )
        slack = {self.slack: 1.0} if len(loose) else {}
        self.dynamics = self._constrain("dynamics", shooting.pattern, states, more=slack)

    def _add_form(self, j: int, form: Matrix) -> tuple[core.Constraint, Matrix]:
        """form(x, u) ≤ quantity j. Also returns the part that takes the measured state."""
        stage, k = self.stage, np.arange(self.horizon)
        used, delayed = np.flatnonzero(form.diagonal()), not (stage.lead[j] or self.steady)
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


def _linear_rows(stage: Stage) -> tuple[Matrix, list[Matrix], Index]:
    """`now`, `before` and earlier ones, and the quantity that each row defines. Dynamics come first."""
    plant, pick = stage.plant, sp.eye_array(len(stage), format="csr")
    x, u, rates = pick[stage.x], pick[stage.u], stage.rate.stop - stage.rate.start
    C, D = stage.expressions[:, stage.x], stage.expressions[:, stage.u]
    ahead = sp.diags_array(stage.lead[stage.linear].astype(float)) @ C
    defined = np.r_[stage.x, stage.rate, stage.linear]
    on_inputs = [D]
    if stage.feedthrough is not None:
        others = D[len(plant.outputs) :]
        lags = enumerate(stage.feedthrough.by_stage(stage.lead[stage.y]))
        on_inputs = [sp.vstack([on_y, Matrix(others.shape) if j else others]) for j, on_y in lags]
    now = pick[defined] - sp.vstack([plant.B @ u, u[:rates], ahead @ x + on_inputs[0] @ u], "csr")
    earlier = [
        -sp.vstack([B, Matrix((rates, B.shape[1])), late], "csr") @ u
        for B, late in zip(plant.B_past, chain(on_inputs[1:], repeat(Matrix(D.shape))), strict=False)
    ]
    before = sp.vstack([-plant.A @ x, u[:rates], (ahead - C) @ x], "csr")
    return now, [sum(earlier[:1], before), *earlier[1:]], defined


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second or not np.count_nonzero(first != second)
