"""Nonlinear MPC against a central controller on Ipopt, and the fleet at two sizes."""

import statistics
import sys
from functools import partial
from pathlib import Path

import numpy as np
from timing import heading, ms, row, timed

from iplux import mpc

sys.path.insert(0, str(Path(__file__).parents[2]))
from tests.iplux.mpc import ipopt

STEPS, ROUNDS = 60, 5


def warm_steps(scenario, states, real_time):
    controller, signals = scenario.controller(real_time=real_time), scenario.simulation
    for k, x in enumerate(states):
        ahead = k + np.arange(controller.horizon)
        references = {
            name: signals[name].take(ahead + lead, 0, mode="clip")
            for name, lead in (("x_ref", 1), ("u_ref", 0))
            if name in signals
        }
        yield timed(partial(controller.step, x, **references))[0]


def nonlinear():
    heading("Plant", "Linearisations", "Cost over Ipopt's, less 1", "IPLUX (ms)", "Ipopt (ms)", "Ratio")
    for name in ipopt.MODELS:
        scenario = mpc.read(name, nonlinear=True)
        for real_time in (False, True):
            result, ours, theirs = mpc.run(scenario, steps=STEPS, real_time=real_time), [], []
            for _ in range(ROUNDS):
                cost, seconds = ipopt.closed_loop(name, scenario, STEPS, substeps=1)
                theirs += seconds
                ours += list(warm_steps(scenario, result.states.to_numpy(), real_time))[1:]
            ours, theirs = statistics.median(ours), statistics.median(theirs)
            mode = "one" if real_time else "until it settles"
            row(
                f"`{name}`",
                mode,
                f"{result.cost / cost - 1:.0e}",
                ms(ours),
                ms(theirs),
                f"{ours / theirs:.2f}",
            )


def fleet():
    heading("Vehicles", "Iterations", "Seconds", "Most beyond the feeder's limit, as a share of it")
    for size in (100, 1000):
        seconds, result = timed(partial(mpc.run, "fleet", size=size))
        assert result.status == "optimal"
        row(
            f"{size:,}",
            f"{result.iterations:,}",
            f"{seconds:.1f}",
            f"{result.slack.feeder.max() / result.couplings.feeder.max():.0e}",
        )


if __name__ == "__main__":
    nonlinear()
    fleet()
