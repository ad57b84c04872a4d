"""The choices that the printed method leaves open, and its three building blocks."""

import math
from dataclasses import dataclass
from numbers import Real

from iplux_core.arrays import Vector
from iplux_core.errors import InputError
from iplux_core.local.subproblems import Subproblems
from iplux_core.paper import theorem
from iplux_core.paper.agent import Parameters
from iplux_core.paper.method import PaperMethod
from iplux_core.paper.rescaling import CURVATURE, squared_units
from iplux_core.placement.shard import Shard


@dataclass(frozen=True)
class Paper:
    """Algorithm 1. `alpha` and `lam` default to values for which Theorem 1 holds.

    With `exact=True` each agent minimises its f itself instead of a linearisation (Remark 3).
    """

    alpha: float | None = None
    gamma: float = 1.0
    lam: float | None = None
    rho: float = 1.0
    exact: bool = False

    def __call__(self, shard: Shard) -> PaperMethod:
        for name in ("alpha", "gamma", "lam", "rho"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        return PaperMethod(shard, self._steps, exact=self.exact)

    def _steps(self, local: Subproblems) -> tuple[Parameters, Vector | None]:
        """Steps that the user gives are meant for the problem as it is stated."""
        shard, parameters = local.shard, self._parameters(local)
        if self != Paper(gamma=self.gamma, rho=self.rho) or _kinds(shard) != {"2d"}:
            return parameters, None
        return parameters._replace(alpha=CURVATURE, lam=1.0), squared_units(shard)

    def _parameters(self, local: Subproblems) -> Parameters:
        alpha = self.alpha
        if alpha is None:
            alpha = (
                theorem.squared_lipschitz(local) + (0 if self.exact else theorem.smoothness(local.shard))
                or 1.0
            )
        if not math.isfinite(alpha):
            raise InputError(
                "Theorem 1 needs Lipschitz constants that this problem does not show. Bound the variables "
                "of nonlinear terms, give Smooth its lipschitz, or choose the step with Paper(alpha=...)"
            )
        return Parameters(alpha, self.gamma, self.lam or theorem.sparse_norm(local.shard), self.rho)


@dataclass(frozen=True)
class BuildingBlock(Paper):
    """The method of section III-A, B or C: the exact variant, on a problem with one kind of constraint."""

    exact: bool = True
    covers: str = "2d"

    def __call__(self, shard: Shard) -> PaperMethod:
        if others := sorted(_kinds(shard) - {self.covers}):
            raise InputError(
                f"this method covers only constraints of kind ({self.covers}), but the problem has "
                f"({'), ('.join(others)}). Use method='paper' or 'tuned'"
            )
        return super().__call__(shard)

    def _parameters(self, local: Subproblems) -> Parameters:
        parameters = super()._parameters(local)
        # Section III-A needs no proximal term beyond γλ².
        return parameters._replace(alpha=0.0) if self.covers == "2d" and parameters.lam else parameters


def _kinds(shard: Shard) -> set[str]:
    layout = shard.layout
    return {("2d", "2c", "2b", "2a")[k] for k in (2 * (layout.owner < 0) + layout.inequality).tolist()}


BUILDING_BLOCKS = {
    "proximal-multipliers": BuildingBlock(covers="2d"),
    "proximal-extra": BuildingBlock(covers="2b"),
    "virtual-queue": BuildingBlock(covers="2c"),
}
