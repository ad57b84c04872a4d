import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from iplux_core.numerics.graph import components


@pytest.mark.parametrize("seed", range(20))
def test_components_are_those_of_scipy(seed):
    rng = np.random.default_rng(seed)
    nodes = rng.integers(1, 200)
    edges = rng.integers(nodes, size=(rng.integers(nodes + 1), 2))
    matrix = sp.coo_array((np.ones(len(edges)), edges.T), shape=(nodes, nodes))
    assert components(edges, nodes).tolist() == connected_components(matrix, directed=False)[1].tolist()
