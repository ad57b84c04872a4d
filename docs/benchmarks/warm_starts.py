"""Iterations of closed-loop MPC with warm and cold starts.

    python docs/benchmarks/warm_starts.py [PLANTS.py]

PLANTS.py adds the public plants of `public_plants.py`.
"""

import runpy
import sys
from functools import partial

from public_plants import simulate
from timing import heading, row

from iplux import mpc
from iplux_datasets.plants import PLANTS


def main(path=None):
    runs = {f"`{name}`": partial(mpc.run, name) for name in PLANTS}
    runs |= {f"`chain`, {size:,}": partial(mpc.run, "chain", size=size) for size in (100, 1000)}
    if path:
        runs |= {name: partial(simulate, make()) for name, make in runpy.run_path(path)["PLANTS"].items()}
    heading("Plant", "Warm", "Cold", "Ratio", "Median per warm step", "Mean stage cost")
    for name, run in runs.items():
        warm, cold = run(), run(cold=True)
        assert warm.status == cold.status == "optimal", name
        counts = f"{warm.iterations:,}", f"{cold.iterations:,}", f"{warm.iterations / cold.iterations:.2f}"
        row(name, *counts, f"{warm.steps.iterations.median():.0f}", f"{warm.cost:.5g}")


if __name__ == "__main__":
    main(*sys.argv[1:])
