"""What crosses between agents, and its count. It is the same whether or not they share a process."""

from dataclasses import dataclass
from functools import cached_property
from operator import add

from iplux_core.arrays import Index
from iplux_core.comms.tree import Tree


@dataclass(frozen=True)
class Traffic:
    """What the agents have sent since the solver's last solution."""

    rounds: int
    """Exchanges that must end before the next can begin. Each hop of a sum is one."""
    messages: int
    numbers: int
    global_sums: int
    """Sums over all agents, which decide stopping and restarts."""
    factorisations: int = 0
    """How often the owners factored their blocks again."""
    messages_lost: int = 0
    network_seconds: float = 0.0
    """The time of `rounds` on a simulated network, where the counts include all repetitions."""
    setup_rounds: int = 0
    """The rounds of setting up, which no other count includes."""

    def __add__(self, other: "Traffic") -> "Traffic":
        return Traffic(*map(add, vars(self).values(), vars(other).values()))


@dataclass(frozen=True, eq=False)
class Route:
    """The messages of one round, among the agents of all processes: from whom, to whom, and how long."""

    sender: Index
    receiver: Index
    size: Index

    @cached_property
    def numbers(self) -> int:
        return int(self.size.sum())

    @cached_property
    def back(self) -> "Route":
        return Route(self.receiver, self.sender, self.size)


class Links:
    """Links on which every message arrives in its round. They count what they carry."""

    reliable = True
    timed = False
    """Whether a round may end the solve."""
    round_seconds = 0.0
    failing = False
    """Whether links or agents go down."""
    tree: Tree

    def __init__(self) -> None:
        self._clear()

    def connect(self, agents: list, edges: Index, tree: Tree) -> None:
        self.tree = tree

    def start(self) -> None:
        """A solve begins."""

    def deliver(self, route: Route, times: int = 1) -> None:
        if messages := len(route.size):
            self.rounds += times
            self.messages += times * messages
            self.numbers += times * route.numbers

    def sweep(self, numbers: int, times: int = 1) -> None:
        """Messages go to the middle of the tree and back, with so many numbers in all."""
        self.rounds += times * self.tree.rounds
        self.messages += times * self.tree.messages
        self.numbers += times * numbers

    def settle(self, setup: "Links") -> Traffic:
        """The count so far, with that of the set-up. Both then begin again."""
        counts = self.rounds, self.messages, self.numbers, self.sums, self.factorisations, self.lost
        traffic = Traffic(*counts, self.rounds * self.round_seconds, setup.rounds)
        self._clear()
        setup.rounds = 0
        return traffic

    def _clear(self) -> None:
        self.rounds = self.messages = self.numbers = self.sums = self.factorisations = self.lost = 0
