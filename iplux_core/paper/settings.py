"""The choices that the printed method leaves open, and its three building blocks."""

import math
from dataclasses import dataclass
from numbers import Real

from iplux_core.errors import InputError
from iplux_core.local.subproblems import Subproblems
from iplux_core.paper import theorem
from iplux_core.paper.agent import Parameters
from iplux_core.paper.method import PaperMethod
from iplux_core.paper.rescaling import Units, find_units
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
        return PaperMethod(shard, self._parameters, self._units, exact=self.exact)

    def _units(self, shard: Shard) -> Units | None:
        """Steps that the user gives are meant for the problem as it is stated."""
        return find_units(shard, self.gamma) if self == Paper(gamma=self.gamma, rho=self.rho) else None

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
        layout = shard.layout
        kinds = {("2d", "2c", "2b", "2a")[k] for k in (2 * (layout.owner < 0) + layout.inequality).tolist()}
        if others := sorted(kinds - {self.covers}):
            raise InputError(
                f"this method covers only constraints of kind ({self.covers}), but the problem has "
                f"({'), ('.join(others)}). Use method='paper' or 'tuned'"
            )
        return super().__call__(shard)

    def _parameters(self, local: Subproblems) -> Parameters:
        parameters = super()._parameters(local)
        # Section III-A needs no proximal term beyond γλ².
        return parameters._replace(alpha=0.0) if self.covers == "2d" and parameters.lam else parameters


BUILDING_BLOCKS = {
    "proximal-multipliers": BuildingBlock(covers="2d"),
    "proximal-extra": BuildingBlock(covers="2b"),
    "virtual-queue": BuildingBlock(covers="2c"),
}
