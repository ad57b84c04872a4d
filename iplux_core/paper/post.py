"""Deliver the agents' messages, in one packed buffer for each neighbouring process."""

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.placement.shard import Shard
from iplux_core.processes.transport import send_unannounced

Messages = dict[int, Vector]
"""One agent's messages, by the agent at the other end."""


class Post:
    """Each topic's messages keep their senders, receivers and sizes from one round to the next."""

    def __init__(self, shard: Shard) -> None:
        self.shard, self.transport, self.rank = shard, shard.transport, shard.layout.rank.tolist()
        self.rounds = self.messages = self.numbers = 0
        self._expected: dict[str, dict[int, Index]] = {}
        self._in_use: dict[str, bool] = {}

    def deliver(self, topic: str, outboxes: dict[int, Messages]) -> dict[int, Messages]:
        inboxes: dict[int, Messages] = {agent: {} for agent in outboxes}
        abroad: dict[int, list[tuple[int, int, Vector]]] = {}
        for sender, outbox in outboxes.items():
            for receiver, message in outbox.items():
                self.messages += 1
                self.numbers += len(message)
                if receiver in inboxes:
                    inboxes[receiver][sender] = message
                else:
                    abroad.setdefault(self.rank[receiver], []).append((sender, receiver, message))
        if topic not in self._expected:
            addresses = {
                r: np.array([(i, j, len(m)) for i, j, m in post], float).ravel() for r, post in abroad.items()
            }
            heard = send_unannounced(self.transport, addresses)
            self._expected[topic] = {
                rank: listed.reshape(-1, 3).astype(np.intp) for rank, listed in heard.items()
            }
            self._in_use[topic] = any(self.transport.announce(any(outboxes.values())))
        if self._in_use[topic]:
            self.shard.reach_neighbours()
            self.rounds += 1
        buffers = {rank: np.empty(listed[:, 2].sum()) for rank, listed in self._expected[topic].items()}
        if abroad or buffers:
            packed = {rank: np.concatenate([m for _, _, m in post]) for rank, post in abroad.items()}
            self.transport.exchanger(packed, buffers)()
        for rank, listed in self._expected[topic].items():
            for (sender, receiver, size), end in zip(listed.tolist(), listed[:, 2].cumsum(), strict=True):
                inboxes[receiver][sender] = buffers[rank][end - size : end]
        return inboxes
