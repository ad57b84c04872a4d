"""Which agent holds each row of a fit, and on what graph."""

import unicodedata
import warnings
from numbers import Integral

import networkx as nx
import numpy as np

from iplux.consensus.data import Data
from iplux.consensus.network import SHAPES
from iplux_core import InputError
from iplux_core.arrays import Index
from iplux_core.comms.transport import default_transport

DEFAULT_AGENTS = 4


def deal(data: Data, agents: int | None, graph: nx.Graph | str) -> tuple[nx.Graph, Index]:
    """The graph, and each row's agent by its place in the graph. Rows that name none go out in even runs."""
    rows = len(data.target)
    if agents is not None and not (isinstance(agents, Integral) and agents >= 1):
        raise InputError(f"the number of agents must be a whole number from 1, not {agents!r}.")
    if not isinstance(graph, nx.Graph):
        graph = _ready_made(graph, data, agents)
    if agents not in (None, len(graph)):
        raise InputError(f"{agents} agents were asked for, but the graph or the data name {len(graph)}.")
    if data.holders is None:
        return graph, np.arange(rows) * len(graph) // rows
    number = {str(name): i for i, name in enumerate(graph)}
    if stranger := next((name for name in data.holders if name not in number), None):
        raise InputError(f"the data name the agent '{stranger}', which is not a node of the graph.")
    return graph, np.array([number[name] for name in data.holders], np.intp)


def _ready_made(shape: str, data: Data, agents: int | None) -> nx.Graph:
    if not isinstance(shape, str) or shape not in SHAPES:
        raise InputError(
            f"the graph must be a networkx graph or one of {', '.join(SHAPES)}, not {shape!r:.60}."
        )
    if data.holders is not None:
        names = list(dict.fromkeys(data.holders))
        spellings: dict[str, str] = {}
        for name in names:
            if (first := spellings.setdefault(unicodedata.normalize("NFKC", name).casefold(), name)) != name:
                warnings.warn(
                    f"{first!a} and {name!a} differ only in case or Unicode form, but count as two agents.",
                    stacklevel=2,
                )
        return nx.relabel_nodes(SHAPES[shape](len(names)), dict(enumerate(names)))
    rows = len(data.target)
    if agents is not None and agents > rows:
        raise InputError(f"{agents:,} agents are too many for {rows:,} rows. Use at most one for each row.")
    return SHAPES[shape](agents or min(max(DEFAULT_AGENTS, default_transport().size), rows))
