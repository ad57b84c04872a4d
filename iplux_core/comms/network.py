"""A simulated network between the agents: what the user says of it, and its clock."""

import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from iplux_core.errors import InputError

PATIENT_JITTERS = 2
"""A round lasts the latency and so many mean jitters. A message that takes longer is late."""

Span = tuple[float, float]


@dataclass(frozen=True)
class Network:
    """Links that lose and delay messages. A seed repeats exactly.

    packet_loss  the share of messages that are lost
    latency      the seconds that a message takes at least
    burst        how many messages of a link are lost in a row, on average; 1 loses each by itself
    jitter       the mean of a further, exponential delay, in seconds
    down         (from, until) in seconds, or a list of these, for an agent's name or a pair of names
    patience     the seconds for which agents wait while some cannot be reached
    """

    packet_loss: float = 0.0
    latency: float = 0.0
    seed: int = 0
    _: KW_ONLY
    burst: float = 1.0
    jitter: float = 0.0
    down: Mapping[Hashable, Any] = field(default_factory=dict)
    patience: float = 60.0

    def __post_init__(self) -> None:
        if not (isinstance(self.packet_loss, Real) and 0 <= self.packet_loss < 1):
            raise InputError(f"the packet loss must be a share from 0 to below 1, not {self.packet_loss!r}")
        for name, least in (("latency", 0), ("jitter", 0), ("patience", 0), ("burst", 1)):
            if not (isinstance(value := getattr(self, name), Real) and least <= float(value) < math.inf):
                raise InputError(f"the {name} must be a number from {least}, not {value!r}")
        if not (isinstance(self.seed, Integral) and self.seed >= 0):
            raise InputError(f"the seed must be a whole number from 0, not {self.seed!r}")
        if spans(self.down, "down") and not self._round_seconds:
            raise InputError("down is in seconds, so the network needs a latency")

    @property
    def _round_seconds(self) -> float:
        return self.latency + PATIENT_JITTERS * self.jitter

    @property
    def _reliable(self) -> bool:
        return not (self.packet_loss or self.jitter or self.down)


class Halt(Exception):
    """The network ends a solve: its deadline has passed, or else some agents are `unreachable`."""

    def __init__(self, unreachable: list[object], deadline: float | None = None) -> None:
        self.unreachable, self.deadline = unreachable, deadline


def _itself(agent: object) -> object:
    return agent


class Session:
    """Time on a network, which several solvers may share. `name_of` gives an agent's name for the user."""

    def __init__(
        self,
        network: Network,
        deadline: float | None = None,
        name_of: Callable[[Any], object] = _itself,
    ) -> None:
        if not isinstance(network, Network):
            raise InputError("the network must be an iplux_core.Network")
        if not (deadline is None or (isinstance(deadline, Real) and deadline > 0 and network._round_seconds)):
            raise InputError("a deadline must be a positive number of seconds on a network with latency")
        self.network, self.deadline, self.name_of = network, deadline, name_of
        self._outages = spans(network.down, "down")
        self.begin(0, 0.0)

    @classmethod
    def of(
        cls,
        network: Network | None,
        deadline: float | None = None,
        name_of: Callable[[Any], object] = _itself,
    ) -> "Session | None":
        if network is None and deadline is not None:
            raise InputError("a deadline is in the time of a network, so give one with a latency")
        return None if network is None else cls(network, deadline, name_of)

    def begin(self, step: int, seconds: float) -> None:
        """Start a step of a loop. Its losses are its own, so that a resumed run meets the same."""
        self.random, self._began = np.random.default_rng([self.network.seed, step]), seconds
        self.rounds = self.lost = 0
        self.stood_in_for: list[Hashable] = []
        """Agents that are silent for this step. A neighbour plays the part of each, by its last plan."""

    @property
    def seconds(self) -> float:
        return self.rounds * self.network._round_seconds

    @property
    def outages(self) -> list[tuple[Hashable, float]]:
        """Who is down now, and for how much longer."""
        now = self._began + self.seconds
        return [(who, end - now) for who, (start, end) in self._outages if start <= now < end]

    def stand_in(self, names: list[str]) -> list[int]:
        """The places of those among the agents' `names` who are down as a step begins."""
        self.stood_in_for = [who for who, _ in self.outages if str(who) in names]
        return [names.index(str(who)) for who in self.stood_in_for]

    def spend(self, rounds: int, lost: int = 0) -> None:
        if self.deadline is not None:
            most = math.floor(self.deadline / self.network._round_seconds + 1e-9)
            if self.rounds + rounds > most:
                self.rounds = most
                raise Halt([], self.deadline)
        self.rounds, self.lost = self.rounds + rounds, self.lost + lost


def spans(given: object, what: str) -> list[tuple[Hashable, Span]]:
    """From a pair (from, until), or a list of pairs, for each name. An end of None is open."""
    if not isinstance(given, Mapping):
        raise InputError(f"{what} must give a pair (from, until) for each name")
    found = []
    for who, value in given.items():
        try:
            for start, end in value if isinstance(value[0], tuple | list) else [value]:
                found.append((who, (float(start), math.inf if end is None else float(end))))
                if not 0 <= found[-1][1][0] < found[-1][1][1]:
                    raise ValueError
        except (TypeError, ValueError, LookupError):
            raise InputError(
                f"{what}[{who!r}] must be (from, until) with 0 ≤ from < until, not {value!r}"
            ) from None
    return found
