"""The chain of 1,000 masses in one and two processes, and what a slow network would add."""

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

LATENCIES = (1e-4, 1e-3, 2e-2)


def one_run():
    """In every process: the median time of a step, and the memory that setting up the solver keeps."""
    scenario = iplux.mpc.read("chain", size=1000)
    steps = iplux.mpc.run(scenario).steps
    problem = scenario.controller()._planner.formulation.problem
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


def latency():
    heading(
        "Solve",
        "Rounds",
        "Global sums",
        "kB per agent",
        "Compute (s)",
        *(f"At {1e3 * s:g} ms (s)" for s in LATENCIES),
    )
    scenario = iplux.mpc.read("chain", size=1000)
    controller, x = scenario.controller(tol=1e-4), np.random.default_rng(0).uniform(-1, 1, 2000)
    x = scenario.plant.A @ x + scenario.plant.B @ controller.step(x).u
    solutions = {"`chain`, 1,000 agents, a warm step to 1e-4": controller.step(x).solution}
    for case, areas in (("case118_ieee", 3), ("case118_ieee", "bus"), ("case2869_pegase", 3)):
        solution = iplux.dispatch.solve(f"pglib:{case}", areas=areas).solution
        solutions[f"`{case}`, {solution.agents} agents"] = solution
    for name, solution in solutions.items():
        traffic, compute = solution.traffic, solution.solve_seconds / solution.agents
        waits = (
            traffic.rounds + traffic.factorisations + traffic.global_sums * np.ceil(np.log2(solution.agents))
        )
        sent = 8 * traffic.numbers / solution.agents
        times = (f"{compute + waits * seconds + sent / 12.5e6:.2g}" for seconds in LATENCIES)
        row(name, f"{traffic.rounds:,}", traffic.global_sums, f"{sent / 1e3:,.0f}", f"{compute:.1g}", *times)


if __name__ == "__main__":
    if sys.argv[1:] == ["run"]:
        one_run()
    else:
        speed_up()
        latency()
