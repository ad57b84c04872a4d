"""The problem as the rivals see it: Σ θ_i(x_i) ≤ 0, or = 0, with every row dense.

Each agent keeps and sends an estimate for every row, so a table has the shape (agents, rows).
"""

import numpy as np
import scipy.sparse as sp

from iplux_core.arrays import Vector
from iplux_core.local.subproblems import Subproblems
from iplux_core.numerics.graph import metropolis_weights
from iplux_core.placement.shard import Shard


class Network:
    def __init__(self, shard: Shard) -> None:
        layout = shard.layout
        self.shard, self.local = shard, Subproblems(shard)
        self.shape = len(layout.agents), len(layout.owner)
        self.pairs = self.local.agent, self.local.row
        edges = layout.edges if len(layout.owner) else layout.edges[:0]
        routes = (shard.comms.route(edges.ravel(), edges[:, ::-1].ravel(), k * self.shape[1]) for k in (1, 2))
        self._rounds = [shard.comms.exchange(route, {}, {}) for route in routes]
        """For one table, and for two."""
        weights, size = metropolis_weights(layout.edges, self.shape[0]), (self.shape[0],) * 2
        one_way = sp.coo_array((weights, tuple(layout.edges.T)), shape=size)
        adjacency = (one_way + one_way.T).tocsr()
        self._laplacian = sp.diags_array(adjacency.sum(axis=1), format="csr") - adjacency
        self._floor = np.where(layout.inequality, 0, -np.inf)

    def theta(self, x: Vector) -> Vector:
        table = np.zeros(self.shape)
        table[self.pairs] = self.local.theta(x)
        return table

    def slope(self, x: Vector, prices: Vector) -> Vector:
        """∇f_i + ∇θ_iᵀ prices_i"""
        return self.shard.objective.gradient(x) + self.local.terms.weighted(prices[self.pairs]).gradient(x)

    def respond(self, start: Vector, prices: Vector, penalty: float = 0.0) -> Vector:
        """argmin f_i + h_i + prices_iᵀθ_i + penalty |θ_i|² / 2"""
        penalties = np.full(len(self.local.row), penalty) if penalty else None
        return self.local.minimise(start, prices[self.pairs], penalty=penalties)

    def clip(self, prices: Vector) -> Vector:
        """The price of an inequality is not negative."""
        return np.maximum(prices, self._floor)

    def differences(self, *tables: Vector) -> list[Vector]:
        """One round of messages: each table times the Laplacian I - P' of the Metropolis weights."""
        self._rounds[len(tables) - 1]()
        return [self._laplacian @ table for table in tables]

    def mix(self, *tables: Vector, share: float = 1.0) -> list[Vector]:
        """One round of messages: each table moved `share` of the way to its neighbour average."""
        return [a - share * b for a, b in zip(tables, self.differences(*tables), strict=True)]
