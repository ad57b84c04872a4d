"""The rivals that take projected gradient steps. A tilde is a neighbour average, and P projects."""

from dataclasses import dataclass

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.rivals import assumptions
from iplux_core.rivals.method import Diminishing, Evidence, Rival, State
from iplux_core.rivals.network import Network


@dataclass(frozen=True)
class PrimalDualPerturbation(Diminishing):
    """After Chang, Nedić and Scaglione, 2014; these equations were not checked against their paper.

    x̂ = P[x - ρ₁ (∇f + ∇θᵀλ̃)];   β = P[λ̃ + ρ₂ n z̃];   x⁺ = P[x - a (∇f + ∇θᵀβ)]
    λ = P[λ̃ + a θ(x̂)];   z = z̃ + θ(x⁺) - θ(x)

    The multipliers stay in a ball of radius `bound`. Its theory speaks of the mean of x weighted by a.
    """

    rho1: float = 0.01
    rho2: float = 0.01
    bound: float = 1000.0

    assumes = (assumptions.smooth_costs, assumptions.smooth_constraints, assumptions.bounded_sets)

    def advance(self, network: Network, state: State) -> Evidence:
        def within_ball(prices: Vector) -> Vector:
            prices = network.clip(prices)
            return prices / np.maximum(np.linalg.norm(prices, axis=1, keepdims=True) / self.bound, 1)

        x = state.x
        step = self.step_at(state.k)
        theta = network.theta(state.x)
        lam, z = network.mix(state.lam, state.spread + theta)
        perturbed = network.local.nearest(x - self.rho1 * network.slope(x, lam))
        target = x - step * network.slope(x, within_ball(lam + self.rho2 * len(z) * z))
        state.include(network.local.nearest(target), step)
        state.lam, state.spread = within_ball(lam + step * network.theta(perturbed)), z - theta
        return Evidence(state.lam, (target - state.x) / step)


@dataclass(frozen=True)
class PrimalDualGradient(Rival):
    """A reconstruction of the method of Liang, Wang and Yin, whose own equations were not at hand.

    A projected extragradient step on F(x, λ, s) = (∇f + ∇θᵀλ, -θ(x) + Lλ + Ls, -Lλ), with the step
    `step` for x and `dual_step` for λ and s. L is the Metropolis weights' Laplacian times mixing / dual_step.
    """

    step: float = 0.01
    dual_step: float = 0.1
    mixing: float = 0.5

    assumes = (assumptions.smooth_costs, assumptions.smooth_constraints)

    def advance(self, network: Network, state: State) -> Evidence:
        x, lam, s = state.x, state.lam, state.spread
        for _ in ("look ahead", "move"):
            on_lam, on_s = (self.mixing * table for table in network.differences(lam, s))
            target = state.x - self.step * network.slope(x, lam)
            lam = network.clip(state.lam + self.dual_step * network.theta(x) - on_lam - on_s)
            x, s = network.local.nearest(target), state.spread + on_lam
        state.x, state.lam, state.spread = x, lam, s
        return Evidence(lam, (target - x) / self.step)
