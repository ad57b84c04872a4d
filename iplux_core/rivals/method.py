"""What all rivals share: their settings' checks, their state, and the judging of their last iterate."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from numbers import Real
from typing import ClassVar, NamedTuple

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.errors import InputError
from iplux_core.method import Iterate, Labels, Method
from iplux_core.paper.optimality import as_iterate, judge
from iplux_core.placement.shard import Shard
from iplux_core.problems.solution import Residuals, Status
from iplux_core.rivals.assumptions import Assumption, connected_graph
from iplux_core.rivals.network import Network


@dataclass
class State:
    """A cold start is all zeros. The columns of `spread` always add up to zero, whatever the data."""

    x: Vector
    mean: Vector
    lam: Vector
    spread: Vector
    k: float
    mass: float

    def include(self, x: Vector, weight: float) -> None:
        """Move to x, and give it this weight in the mean."""
        self.x, self.mass = x, self.mass + weight
        self.mean = self.mean + weight / self.mass * (x - self.mean)


class Evidence(NamedTuple):
    """Each agent's prices. Its x minimises its Lagrangian at them, unless x comes from a projection."""

    prices: Vector
    normal: Vector | None = None
    """What that projection shows to be normal to the agent's set at x."""


@dataclass(frozen=True)
class Rival(ABC):
    step: float = 1.0

    assumes: ClassVar[tuple[Assumption, ...]]

    def __call__(self, shard: Shard) -> "RivalMethod":
        for name, value in vars(self).items():
            if not (isinstance(value, Real) and 0 < float(value) < math.inf):
                raise InputError(f"{name} must be a positive number, not {value!r}")
        if shard.comms.size > 1:
            raise InputError(f"{type(self).__name__} runs in one process only. Start it without MPI")
        return RivalMethod(shard, self)

    @abstractmethod
    def advance(self, network: Network, state: State) -> Evidence:
        """Iteration `state.k`, counted from 1."""


@dataclass(frozen=True)
class Diminishing(Rival):
    """The step of iteration k is step / k^decay. The proofs need a decay above 0.5 and at most 1."""

    decay: float = 0.75

    def step_at(self, k: float) -> float:
        return self.step / k**self.decay


class RivalMethod(Method):
    def __init__(self, shard: Shard, rival: Rival) -> None:
        self.shard, self.rival = shard, rival
        self._check_assumptions()
        self.network = Network(shard)
        self.reset()

    def reset(self) -> None:
        self.state = np.zeros(len(self.labels().tag))

    def labels(self) -> Labels:
        (agents, rows), size = self.network.shape, self.shard.size
        by_column = [Labels.of(size, tag, column=np.arange(size)) for tag in (0, 1)]
        by_row = [Labels.of(rows, 2 + tag, np.arange(rows)) for tag in range(2 * agents)]
        return Labels.join([*by_column, *by_row, Labels.of(2, np.array([-1, -2]))])

    def start(self, *, new_costs: bool, max_iter: int = 0) -> None:
        if new_costs:
            self._check_assumptions()
        self.stand_by()

    def stand_by(self) -> None:
        network, size = self.network, self.shard.size
        x, mean, tables, (k, mass) = np.split(self.state, [size, 2 * size, len(self.state) - 2])
        lam, spread = tables.reshape(2, *network.shape)
        self._now = State(network.local.nearest(x), mean, lam, spread, k, mass)
        self._prices = lam
        self._iteration = 0

    def advance(self, count: int, tol: float) -> tuple[Residuals, Status | None]:
        network, now = self.network, self._now
        with np.errstate(all="ignore"):  # a step that the user chose may diverge
            for _ in range(count):
                now.k += 1
                prices, normal = self.rival.advance(network, now)
            self._iteration += count
            self._prices = prices
            slope = network.local.leftover if normal is None else normal + network.slope(now.x, prices)
            residuals = judge(
                network.local,
                self._iteration,
                now.x,
                prices[network.pairs],
                slope,
                network.local.theta(now.x),
            )
        self.state = np.concatenate([now.x, now.mean, now.lam.ravel(), now.spread.ravel(), [now.k, now.mass]])
        return residuals, Status.OPTIMAL if residuals.within(tol) else None

    def iterate(self) -> Iterate:
        return as_iterate(self.network.local, self._now.x, self._prices[self.network.pairs])

    def average(self) -> Iterate | None:
        return self.iterate()._replace(x=self._now.mean) if self._now.mass else None

    def _check_assumptions(self) -> None:
        for assumption in (*self.rival.assumes, connected_graph):
            if unmet := assumption(self.shard):
                raise InputError(f"{type(self.rival).__name__} needs {unmet}. Use method='tuned'")
