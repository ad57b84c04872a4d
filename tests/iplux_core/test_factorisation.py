import numpy as np
import pytest
import scipy.sparse as sp

from iplux_core.tuned.factorisation import Factorisation
from iplux_core.tuned.substitution import substitute


@pytest.mark.parametrize("seed", range(20))
def test_short_columns_and_panels_together_solve_as_a_dense_solver_does(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(80, 200))
    A = sp.random_array((size, 2 * size), density=rng.uniform(2, 4) / size, rng=rng).toarray()
    S, b = A @ A.T + np.eye(size), rng.normal(size=size)
    column, row = np.nonzero(np.tril(S))
    factor = Factorisation(column * size + row, size)(S[row, column])
    substitute(factor, y := b.copy())
    assert len(factor.tall) and len(factor.down)
    assert y == pytest.approx(np.linalg.solve(S, b), abs=1e-10)
