"""A grid as dispatch sees it, whatever it was read from. Power is in MW, money per hour."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

Numbers = NDArray[np.float64]
Positions = NDArray[np.intp]
Flags = NDArray[np.bool_]
Labels = NDArray[np.object_]


@dataclass(frozen=True)
class Buses:
    """The electrical nodes. Generators and branches refer to them by position."""

    label: Labels
    demand: Numbers
    """All fixed consumption less all fixed generation."""
    load: Numbers
    """The part of `demand` that follows a load profile."""
    zone: Labels
    """None where the source gives no zone."""
    reference_angle: Numbers
    """Radians at one bus of each island, NaN elsewhere."""
    coordinates: Numbers
    """Shape (buses, 2); NaN where unknown."""
    aliases: Mapping[Hashable, int] = field(default_factory=dict)
    """The other labels of nodes that closed switches have fused."""

    def __len__(self) -> int:
        return len(self.label)


@dataclass(frozen=True)
class Kinks:
    """Cost `rise · max(0, P - at)` on top of a generator's polynomial, with `rise` > 0."""

    generator: Positions
    at: Numbers
    rise: Numbers


@dataclass(frozen=True)
class Generators:
    """Whatever is dispatched: generators, flexible loads, storage and DC lines.

    Each has one power P in its source's own sign, injects `sign · P` at `bus` and, if it is a DC
    line, `gain · P` at `far_bus`. A missing limit is infinite.
    """

    element: Labels
    """The table that it comes from: gen, ext_grid, sgen, load, storage or dcline."""
    label: Labels
    name: Labels
    """Empty where the source gives none."""
    in_service: Flags
    """One that is out of service stays at 0 and costs nothing, unless a profile names it."""
    bus: Positions
    sign: Numbers
    far_bus: Positions
    """-1 for all but DC lines."""
    gain: Numbers
    minimum: Numbers
    maximum: Numbers
    cost: Numbers
    """Shape (generators, 3): a + bP + cP²."""
    kinks: Kinks
    emission: Numbers
    """Shape (generators, 5): α + βP + γP² + ζ exp(λP), per hour."""
    loss: Numbers
    """MW lost per MW², in the copper model."""
    ramp: Numbers
    """The largest change in MW per hour."""
    energy: Numbers
    """Shape (generators, 3): least, most and first MWh of storage; NaN for all else."""
    efficiency: Numbers
    """Shape (generators, 2): of charging and of discharging."""

    @property
    def net_injection(self) -> Numbers:
        """What the grid gains from each MW of P."""
        return self.sign + self.gain * (self.far_bus >= 0)

    def __len__(self) -> int:
        return len(self.label)


@dataclass(frozen=True)
class Branches:
    """The branches in service. Flow from `start` to `end` is `base_mva (θ_start - θ_end - shift) / x`."""

    element: Labels
    """The table that it comes from: branch, line, trafo, trafo3w, impedance or switch."""
    label: Labels
    start: Positions
    end: Positions
    reactance: Numbers
    """x in per unit with the tap ratio included; it may be zero or negative."""
    shift: Numbers
    """Radians."""
    series_reactance: Numbers
    """(r² + x²) / x without the tap ratio, for the `powermodels` branch model."""
    rating: Numbers
    angle_limits: Numbers
    """Shape (branches, 2): the range of θ_start - θ_end in radians."""

    def __len__(self) -> int:
        return len(self.label)


@dataclass(frozen=True)
class Grid:
    """Buses, generators and branches under their source's labels."""

    name: str
    base_mva: float
    buses: Buses
    generators: Generators
    branches: Branches
