"""Deliver the agents' messages, in one packed buffer for each neighbouring process."""

import numpy as np

from iplux_core.arrays import Index, Vector
from iplux_core.comms.halo import introduce
from iplux_core.placement.shard import Shard

Messages = dict[int, Vector]
"""One agent's messages, by the agent at the other end."""


class Post:
    """Each topic's messages keep their senders, receivers and sizes from one round to the next."""

    def __init__(self, shard: Shard) -> None:
        self.comms, self.rank = shard.comms, shard.layout.rank
        self._topics: dict[str, _Topic] = {}

    def deliver(self, topic: str, outboxes: dict[int, Messages]) -> dict[int, Messages]:
        if topic not in self._topics:
            with self.comms.setting_up():
                self._topics[topic] = _Topic(self, outboxes)
        known, inboxes = self._topics[topic], {agent: Messages() for agent in outboxes}
        for sender, outbox in outboxes.items():
            for receiver, message in outbox.items():
                if receiver in inboxes:
                    inboxes[receiver][sender] = message
                else:
                    known.outgoing[sender, receiver][:] = message
        known.exchange()
        for (sender, receiver), message in known.incoming.items():
            inboxes[receiver][sender] = message.copy()
        return inboxes


class _Topic:
    def __init__(self, post: Post, outboxes: dict[int, Messages]) -> None:
        listed = [(i, j, len(message)) for i, outbox in outboxes.items() for j, message in outbox.items()]
        addresses, comms = np.array(listed, np.intp).reshape(-1, 3), post.comms
        abroad = addresses[post.rank[addresses[:, 1]] != comms.rank]
        chosen, heard = introduce(comms, abroad, post.rank[abroad[:, 1]])
        send, self.outgoing = _packed({rank: abroad[at] for rank, at in chosen.items()})
        receive, self.incoming = _packed(heard)
        self.exchange = comms.exchange(comms.route(*addresses.T), send, receive)


def _packed(addresses: dict[int, Index]) -> tuple[dict[int, Vector], dict[tuple[int, int], Vector]]:
    """A buffer for each rank, and each message's piece of it."""
    buffers = {rank: np.empty(listed[:, 2].sum()) for rank, listed in addresses.items()}
    pieces = {
        (sender, receiver): buffers[rank][end - size : end]
        for rank, listed in addresses.items()
        for (sender, receiver, size), end in zip(listed.tolist(), listed[:, 2].cumsum(), strict=True)
    }
    return buffers, pieces
