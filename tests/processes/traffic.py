"""A path of agents, one in each process, under a transport that records what it sends. Prints JSON."""

import dataclasses
import json

import networkx as nx

import iplux_core as core
from iplux_core.tuned import method as tuned_method


class Recorder:
    def __init__(self, transport):
        self.inner, self.rank, self.size = transport, transport.rank, transport.size
        self.log, self.announce = [], self._logged("announce", transport.announce)
        self.reduce = self._logged("reduce", transport.reduce)

    def exchanger(self, send, receive):
        sent = {rank: len(buffer) for rank, buffer in send.items()}
        return self._logged("exchange", self.inner.exchanger(send, receive), sent)

    def _logged(self, name, operation, sent=None):
        def logged(*arguments):
            self.log.append((name, sent or {}))
            return operation(*arguments)

        return logged


def recorded(method):
    """What the second 20 iterations send: by the transport's record, and by the solutions' own counts."""
    transport = Recorder(core.default_transport())
    problem = core.Problem(nx.path_graph(transport.size))
    x = [problem.add_agent(i, 2, f=core.Quadratic(1 + i, i), h=core.Box(-1, 9)) for i in problem.agents]
    for i in problem.agents[1:]:
        problem.add_equality(f"link {i}", {x[i - 1]: [1, 2], x[i]: [-1, 1]}, i, owner=i)
        problem.add_inequality(f"limit {i}", {x[i - 1]: core.Quadratic(), x[i]: [1, 0]}, 9, owner=i - 1)
    problem.add_equality("total", {block: [1, 0] for block in x}, 3, owner=core.DENSE)
    marks = []
    short = core.solve(problem, method, tol=1e-15, max_iter=20, transport=transport)
    long = core.solve(
        problem,
        method,
        tol=1e-15,
        max_iter=40,
        transport=transport,
        watch=lambda _: marks.append(len(transport.log)),
    )
    counted = [b - a for a, b in zip(*map(dataclasses.astuple, (short.traffic, long.traffic)), strict=True)]
    agent = core.Solver(problem, method, transport=transport)._shard.agents.item()
    return transport.inner.announce(
        {"agent": agent, "all": transport.log, "part": transport.log[marks[1] : marks[3]], "counted": counted}
    )


if __name__ == "__main__":
    tuned_method.REFIT_AFTER = 40  # the counts leave out the blocks that a refit sends
    records = {"tuned": recorded(core.Tuned(rolling=True)), "paper": recorded(core.Paper(alpha=50))}
    if core.default_transport().rank == 0:
        print(json.dumps(records))
