"""The rivals whose agents solve a local problem in each iteration. A tilde is a neighbour average."""

from dataclasses import dataclass

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.numerics.descent import descend
from iplux_core.rivals import assumptions
from iplux_core.rivals.method import Diminishing, Evidence, Rival, State
from iplux_core.rivals.network import Network

LOCAL_PRECISION = 1e-9


@dataclass(frozen=True)
class DualDecomposition(Diminishing):
    """Falsone and others, 2017. Its theory speaks of the mean of x weighted by the steps c.

    x = argmin f + λ̃ᵀθ;   λ = P[λ̃ + c θ(x)]
    """

    assumes = (assumptions.bounded_sets,)

    def advance(self, network: Network, state: State) -> Evidence:
        (prices,), step = network.mix(state.lam), self.step_at(state.k)
        prices = network.clip(prices)  # the mean of zeros may round to below zero
        state.include(network.respond(state.x, prices), step)
        state.lam = network.clip(prices + step * network.theta(state.x))
        return Evidence(prices)


@dataclass(frozen=True)
class DualSubgradient(Rival):
    """Liang, Wang and Yin: the dual subgradient method with iterate averaging. Its theory speaks of x̄.

    x = argmin f + λᵀθ;   z = z̃ + k θ(x̄) - (k - 1) θ(x̄ before);   λ = ((k - 1) λ + P[step z / √(k + 1)]) / k
    """

    assumes = (assumptions.smooth_costs, assumptions.bounded_sets)

    def advance(self, network: Network, state: State) -> Evidence:
        k, prices = state.k, state.lam
        (change,) = network.differences(state.spread + (k - 1) * network.theta(state.mean))
        state.spread = state.spread - change
        state.include(network.respond(state.x, prices), 1.0)
        z = state.spread + k * network.theta(state.mean)
        state.lam = ((k - 1) * prices + network.clip(self.step * z / (k + 1) ** 0.5)) / k
        return Evidence(prices)


@dataclass(frozen=True)
class TrackingADMM(Rival):
    """Falsone and others, 2020, for equalities. `step` is the penalty c, and d tracks the mean residual.

    x⁺ = argmin f + λ̃ᵀθ + c |θ - θ(x) + d̃|² / 2;   d = d̃ + θ(x⁺) - θ(x);   λ = λ̃ + c d
    """

    assumes = (assumptions.only_equalities, assumptions.bounded_sets)

    def advance(self, network: Network, state: State) -> Evidence:
        theta = network.theta(state.x)
        # Half a step of averaging makes the weights positive semidefinite, as the proof needs.
        lam, d = network.mix(state.lam, state.spread + theta, share=0.5)
        state.spread = d - theta
        state.x = network.respond(state.x, lam + self.step * state.spread, self.step)
        state.lam = lam + self.step * (state.spread + network.theta(state.x))
        return Evidence(state.lam)


@dataclass(frozen=True)
class RSDD(Diminishing):
    """Notarnicola and Notarstefano, 2020: relaxation and successive distributed decomposition.

    min f + M r  with  θ ≤ y + r, r ≥ 0, which has the multiplier μ;   y += a Σ_j P'_ij (μ_i - μ_j)

    `bound` is M, which must exceed the ℓ1 norm of the optimal multipliers. The local problems are solved
    through their duals, so this implementation needs strictly convex costs, which the method does not.
    """

    bound: float = 100.0

    assumes = (assumptions.only_inequalities, assumptions.bounded_sets, assumptions.strictly_convex_costs)

    def advance(self, network: Network, state: State) -> Evidence:
        agents, rows = network.shape

        def room(mu: Vector) -> Vector:
            # Momentum may carry μ below zero, where the dual goes on as a straight line.
            state.x = network.respond(state.x, network.clip(mu.reshape(agents, rows)))
            slack = (state.spread - network.theta(state.x)).ravel()
            return slack * (abs(slack) > LOCAL_PRECISION)

        def project(mu: Vector, _: Vector) -> Vector:
            return _within_simplex(mu.reshape(agents, rows), self.bound).ravel()

        agent, steps = np.repeat(np.arange(agents), rows), np.full(agents, self.bound, float)
        state.lam = descend(room, project, state.lam.ravel(), agent, steps).reshape(agents, rows)
        state.x = network.respond(state.x, state.lam)
        state.spread = state.spread + self.step_at(state.k) * network.differences(state.lam)[0]
        return Evidence(state.lam)


def _within_simplex(points: Vector, radius: float) -> Vector:
    """Each row's nearest point that is not negative and adds up to at most `radius`."""
    excess = np.sort(points)[:, ::-1].cumsum(axis=1) - radius
    cut = (excess / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True, initial=0)
    return np.maximum(points - cut, 0)
