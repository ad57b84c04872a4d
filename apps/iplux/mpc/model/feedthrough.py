"""The part of the outputs that does not pass through the states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iplux.mpc.model.delays import by_lag, stretches
from iplux.mpc.model.matrices import Matrix
from iplux_core.arrays import Index, Numbers, Vector


@dataclass(frozen=True, eq=False)
class Feedthrough:
    """y_k = C x_k + Σ_j D[j] u_{k-j} + F d_k"""

    D: Sequence[Matrix]
    F: Matrix

    @classmethod
    def sampled(cls, D: Matrix, F: Matrix, delays: Numbers, dt: float, continuous: bool) -> "Feedthrough":
        """Outputs are taken as a period begins, so a delay reaches into the periods before it."""
        arrivals = stretches(D, 0 if delays is None else delays, dt, continuous)
        return cls(by_lag(arrivals[0].B, D.shape[1]), F)

    @property
    def gain(self) -> Matrix:
        """Of an input that is held."""
        return Matrix(sum(self.D))

    def of(self, inputs: Vector, d: Vector) -> Vector:
        """`inputs` has u_k, u_{k-1}, ... as rows."""
        return sum((D @ u for D, u in zip(self.D, inputs, strict=False)), self.F @ d)

    def measured(self, past: Vector, d: Vector) -> Vector:
        """A measurement comes before the new input, while the last one still acts."""
        return self.of(np.vstack([past[:1], past]), d)

    def by_stage(self, lead: Index) -> list[Matrix]:
        """The terms in u_k, u_{k-1}, ... of outputs that are taken `lead` periods after k."""
        late, now = sp.diags_array(lead.astype(float)), sp.diags_array(1.0 - lead)
        return [now @ D + late @ older for D, older in zip(self.D, [*self.D[1:], 0 * self.D[0]], strict=True)]
