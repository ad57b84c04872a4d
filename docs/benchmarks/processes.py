"""The chain of 1,000 masses in one and two processes."""

import json
import os
import subprocess
import sys
import sysconfig
import tracemalloc
from pathlib import Path

import numpy as np
from timing import heading, ms, row

import iplux
import iplux_core as core


def one_run():
    """In every process: the median time of a step, and the memory that setting up the solver keeps."""
    scenario = iplux.mpc.read("chain", size=1000)
    steps = iplux.mpc.run(scenario).steps
    problem = scenario.controller()._agent.planner.formulation.problem
    tracemalloc.start()
    solver = core.Solver(problem, core.Tuned(rolling=True))
    kept = max(core.default_transport().announce(tracemalloc.get_traced_memory()[0]))
    print(json.dumps([steps.seconds[1:].median(), int(steps.iterations.sum()), kept, solver.state.size]))


def speed_up(rounds=5):
    mpiexec = Path(sysconfig.get_path("scripts"), "mpiexec")
    environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}

    def run(count):
        return json.loads(
            subprocess.check_output(
                [mpiexec, "-n", str(count), sys.executable, __file__, "run"], env=environment
            )
        )

    one, two = np.median([[run(1), run(2)] for _ in range(rounds)], axis=0)
    heading("Processes", "Step (ms)", "Speed-up", "Iterations", "Solver's memory in one process (MB)")
    for count, (seconds, iterations, kept, _) in ((1, one), (2, two)):
        row(count, ms(seconds), f"{one[0] / seconds:.2f}", f"{iterations:,.0f}", f"{kept / 1e6:.1f}")


if __name__ == "__main__":
    if sys.argv[1:] == ["run"]:
        one_run()
    else:
        speed_up()
