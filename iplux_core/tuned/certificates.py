"""When a problem has no solution, the iterates drift along a proof of that. Here it is polished and checked.

    infeasible   weights w with wᵀ(Az - b) > 0 at every z in the agents' sets
    unbounded    a ray d with Ad = 0 that stays in the sets, and along which the cost falls

Either needs sums that are exactly zero: (Aᵀw)_j where variable j has no bound, and every (Ad)_i. Each must
cancel to `EXACT` of its own terms, so the proof holds for a matrix whose every entry is that close to ours.
The drift is never so exact. It is refined by the same iteration, on a problem without data.
"""

from abc import ABC, abstractmethod

import numpy as np

from iplux_core.arrays import Index, Mask, Vector, add_up
from iplux_core.comms.comms import collective
from iplux_core.method import Iterate
from iplux_core.problems.solution import Status
from iplux_core.tuned import kernels
from iplux_core.tuned.constants import EXACT, FADED, FAR, PINNED, SUSPICIOUS
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.normalisation import Normalisation
from iplux_core.tuned.restarts import Restarts


def suspect(engine: Engine, norms: Normalisation, unmet: Mask, tol: float) -> "Search | None":
    """A search for a proof, if the iterates drift as along one. `unmet` marks the parts with unmet rows."""
    # y is the better proof once it dwarfs the costs; its last step does not depend on them.
    last = engine.state.dy if engine.lossy is None else engine.y1 - engine.state.y0
    for weights in (engine.y1, last):
        if (conflict := Conflict(engine, weights * unmet[engine.lifted.row_part], norms, tol)).likely():
            return conflict
    if (
        not engine.costless
        and (descent := Descent(engine, engine.state.x1 - engine.state.x0, norms)).likely()
    ):
        return descent
    return None


class Search(ABC):
    status: Status
    vector: Vector
    """The weights, or the ray."""
    lower: Vector
    upper: Vector
    """The directions in which each variable can go on for ever."""
    parts: Mask

    def __init__(self, engine: Engine, norms: Normalisation) -> None:
        self.scale = norms.magnitudes.size.copy()
        self.engine, self.x = engine, engine.state.x1.copy()
        self.absolute = engine.preconditioner.absolute
        self.row_size = engine.times(self.absolute[0], self.scale)
        engine.halo.share(self.row_size)
        self.proof: Iterate | None = None
        self.refuted = False
        self._restarts = Restarts()

    def advance(self, count: int) -> None:
        restarts, twin = self._restarts, self._twin
        if restarts.k == 0 or restarts.restart_due:
            self.vector = self._corrected()
            restarts.restart()
            restarts.note(1, self._load())
            twin.place(0, 0)
            twin.anchor()
        twin.run(restarts.k - 1, count, restarts.anchored)
        restarts.note(count, self._check(self._corrected()))

    @collective
    def _twin(self) -> Engine:
        return self.engine.within_cone(self.lower, self.upper, self._steps(1.0))

    def _steps(self, share: Vector | float) -> Vector:
        return np.where(self.lower == self.upper, PINNED, share) * self.scale**2

    def _norm(self, squares: Vector) -> float:
        return self.engine.parts.overall(squares[None], 0)[0] ** 0.5

    def _significant(self, strength: Vector, part: Index, error: Vector, norm: Vector) -> Mask:
        """The entries that should be zero fall with the error. All others end up far above it."""
        return strength >= (error ** (2 / 3) * norm ** (1 / 3))[part]

    def _anywhere(self, holds: Mask) -> bool:
        return self.engine.parts.overall(holds[None].astype(float), 1)[0] > 0

    def _prices(self, weights: Vector) -> tuple[Vector, Vector]:
        price, terms = np.zeros((2, len(self.x)))
        kernels.multiply(self.engine.model.At, weights, price)
        kernels.multiply(self.absolute[1], abs(weights), terms)
        return price, terms

    @abstractmethod
    def _corrected(self) -> Vector: ...

    @abstractmethod
    def _load(self) -> float:
        """Make the vector's errors the twin's data, and return their size."""

    @abstractmethod
    def _check(self, vector: Vector) -> float:
        """Set `proof` or `refuted` if either is plain, and return the size of the errors."""


class Conflict(Search):
    status = Status.INFEASIBLE

    def __init__(self, engine: Engine, weights: Vector, norms: Normalisation, tol: float) -> None:
        super().__init__(engine, norms)
        self.vector, self.residual = weights, engine.row_terms[: len(weights)].copy()
        self.least = np.zeros(len(weights))
        self.least[engine.own] = 1e-3 * tol * norms.normalisers.unit
        self.least += 1e-14 * (engine.times(self.absolute[0], abs(self.x)) + abs(engine.b))
        # A far bound would make much of a small error, so it is taken for none.
        self.curved, near = engine.lifted.curved, SUSPICIOUS * self.scale
        self.lower = np.where(self.curved | (self.x - engine.costs.lower < near), 0, -np.inf)
        self.upper = np.where(self.curved | (engine.costs.upper - self.x < near), 0, np.inf)
        self.upper[engine.lifted.epigraphs] = np.inf

    def likely(self) -> bool:
        engine, weights, lifted = self.engine, self.vector, self.engine.lifted
        self.size, violation, least = engine.totals(
            [((self.x - engine.home) / self.scale) ** 2 + 1],
            [weights * self.residual, abs(weights) * self.least],
        )
        violated = violation > least
        if not self._anywhere(violated):
            return False
        weights = weights * np.divide(1, violation, out=0 * violation, where=violated)[lifted.row_part]
        (relief,) = engine.totals([self._relief(self._prices(weights)[0], SUSPICIOUS)])
        self.parts = violated & (abs(relief) < 0.5)
        self.vector = weights * self.parts[lifted.row_part]
        return self._anywhere(self.parts)

    def _relief(self, price: Vector, far: float) -> Vector:
        """The terms of the least priceᵀ(z - x) + |z - x|² / (2T) in the sets, where T = far² · size.

        If they leave some of a violation of 1, no feasible z lies within about `far` sizes of x.
        """
        scale, reach = self.scale, far**2 * self.size[self.engine.lifted.part]
        with np.errstate(all="ignore"):
            move = self.engine.project(self.x - reach * scale**2 * price) - self.x
            return price * move + (move / scale) ** 2 / (2 * reach)

    def _corrected(self) -> Vector:
        return self.vector + self._twin.y1

    def _errors(self, weights: Vector) -> tuple[Vector, Vector]:
        price, terms = self._prices(weights)
        price *= abs(price) > EXACT / 10 * terms
        return price, (-price).clip(self.lower, self.upper) * self.scale

    def _load(self) -> float:
        engine, twin = self.engine, self._twin
        twin.costs.linear[:], errors = self._errors(self.vector)
        (squares,) = engine.totals([errors**2])
        # A column with large terms has room for the errors of those with small ones, so it holds less.
        with np.errstate(all="ignore"):
            room = EXACT * self._prices(self.vector)[1] * self.scale / np.sqrt(squares)[engine.lifted.part]
        if engine.comms.anywhere((room[np.isfinite(room)] > 1).any()):
            twin.set_step(self._steps((1 + np.nan_to_num(room).clip(0, 100)) ** -2))
        return self._norm(squares)

    def _check(self, weights: Vector) -> float:
        engine, lifted, costs = self.engine, self.engine.lifted, self.engine.costs
        strength = abs(weights) * self.row_size
        error, norm = np.sqrt(engine.totals([self._errors(weights)[1] ** 2], [strength**2]))
        weights = weights * self._significant(strength, lifted.row_part, error, norm)
        price, terms = self._prices(weights)
        price *= abs(price) > EXACT * terms
        room = (
            np.where(self.curved | (price == 0), self.x, np.where(price > 0, costs.lower, costs.upper))
            - self.x
        )
        endless = np.isinf(room)
        relief, unbounded, violation, least = engine.totals(
            [price * np.where(endless, 0, room), 1.0 * endless],
            [weights * self.residual, abs(weights) * self.least],
        )
        proved = self.parts & (unbounded == 0) & (violation + relief > least + FADED)
        if self._anywhere(proved):
            (bent,) = engine.totals([self._relief(price * self.curved, FAR) * self.curved])
            # z = x has no relief, so a positive one shows that a user's projection was not exact.
            proved &= (-(violation + relief) / 2 < bent) & (bent < 1e-3)
            if self._anywhere(proved):
                pressure = (price * proved[lifted.part])[: engine.shard.size]
                self.proof = engine.as_iterate(pressure, weights * proved[lifted.row_part])
        hopeful = (violation > FADED) | (error > 1e-3 * norm)
        self.refuted = not self._anywhere(self.parts & (error > 0) & hopeful)
        return self._norm(error**2)


class Descent(Search):
    status = Status.UNBOUNDED

    def __init__(self, engine: Engine, direction: Vector, norms: Normalisation) -> None:
        super().__init__(engine, norms)
        costs, groups = engine.costs, engine.groups
        self.lower = np.where(np.isfinite(costs.lower) | (costs.curvature > 0), 0, -np.inf)
        self.upper = np.where(np.isfinite(costs.upper) | (costs.curvature > 0), 0, np.inf)
        self.lower[groups.column[groups.rate <= 0]] = 0
        self.upper[groups.column[(groups.rate >= 0) & (groups.slope == 0)]] = 0
        self.vector = direction.clip(self.lower, self.upper)

    def likely(self) -> bool:
        engine, ray, lifted = self.engine, self.vector, self.engine.lifted
        length, error = engine.totals([(ray / self.scale) ** 2], [self._errors(ray)[1] ** 2])
        self.parts = SUSPICIOUS**2 * error < length
        if not self._anywhere(self.parts):
            return False
        self.vector = ray * np.divide(1, np.sqrt(length), out=0 * length, where=self.parts)[lifted.part]
        self.parts &= self._falls(self.vector)
        self.vector *= self.parts[lifted.part]
        return self._anywhere(self.parts)

    def _falls(self, ray: Vector) -> Mask:
        """For each part, whether its cost falls without end along the ray."""
        engine, lifted, kinks = self.engine, self.engine.lifted, self.engine.costs.kinks
        column = np.repeat(np.arange(len(ray)), np.diff(kinks.start))
        kinked = add_up(column, np.maximum(kinks.right * ray[column], -kinks.left * ray[column]), len(ray))
        rise = engine.costs.linear * ray + kinked
        noise, blocked = EXACT * (abs(rise) + kinked), np.zeros(len(ray))
        (size,) = engine.totals([((self.x - engine.home) / self.scale) ** 2 + 1])
        if engine.blocks:
            distance = FAR**2 * np.sqrt(size)[lifted.part]
            with np.errstate(all="ignore"):
                near, far = (engine.project(self.x + times * distance * ray) for times in (1, 2))
                blocked = abs((far - near) / distance - ray) / self.scale
                first = engine.blocks.first_columns
                slope = (engine.blocks.values(far) - engine.blocks.values(near)) / distance[first]
                rise[first] += slope
                noise[first] += 1e-6 * abs(slope)
        rise, blocked = engine.totals([rise + noise, blocked**2])
        return (-np.inf < rise) & (rise < 0) & (blocked < FAR**-2)

    def _corrected(self) -> Vector:
        return self.vector + self._twin.state.x1

    def _errors(self, ray: Vector, share: float = EXACT / 10) -> tuple[Vector, Vector]:
        drift = self.engine.times(self.engine.model.A, ray)
        drift *= abs(drift) > share * self.engine.times(self.absolute[0], abs(ray))
        drift[self.engine.lifted.own_rows :] = 0
        return drift, np.divide(drift, self.row_size, out=0 * drift, where=drift != 0)

    def _load(self) -> float:
        drift, errors = self._errors(self.vector)
        twin = self._twin
        twin.b[:] = -drift
        twin.costs.lower[:], twin.costs.upper[:] = self.lower - self.vector, self.upper - self.vector
        return self._norm(self.engine.totals([], [errors**2])[0])

    def _check(self, ray: Vector) -> float:
        engine, lifted = self.engine, self.engine.lifted
        strength = abs(ray) / self.scale
        norm, error = np.sqrt(engine.totals([strength**2], [self._errors(ray)[1] ** 2]))
        ray = ray * self._significant(strength, lifted.part, error, norm)
        (inexact,) = engine.totals([], [abs(self._errors(ray, EXACT)[1])])
        proved = self.parts & (inexact == 0) & (norm > FADED)
        if self._anywhere(proved) and self._anywhere(proved := proved & self._falls(ray)):
            self.proof = engine.as_iterate(
                (ray * proved[lifted.part])[lifted.source], np.zeros(len(engine.b))
            )
        self.refuted = not self._anywhere(self.parts & (inexact > 0) & (norm > FADED))
        return self._norm(error**2)
