"""Each process states one agent of a ring, and all talk over a simulated network. Writes JSON."""

import json
import sys
from pathlib import Path

import iplux_core as core
from tests.iplux_core.test_comms import GRAPHS, stated

NETWORK = core.Network(0.2, 0.01, down={(0, 1): (0.5, 2)})

if __name__ == "__main__":
    rank = core.default_transport().rank
    solution = core.solve(stated(GRAPHS["ring"], rank), network=NETWORK)
    found = [solution.status, solution.x.tolist(), solution.traffic.messages_lost]
    Path(sys.argv[1], f"{rank}.json").write_text(json.dumps(found))
