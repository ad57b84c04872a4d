"""A step that is stopped early keeps every hard limit on the inputs."""

import numpy as np
import pytest

from iplux.mpc import Controller, Limit, Plant, QuadraticLimit, simulate
from iplux_core import Network

OWN = [[0], [1], [2], [3]]
HEATERS = Plant.from_matrices(0.95 * np.eye(4) + 0.02 * np.eye(4, k=1), 0.5 * np.eye(4), OWN, OWN)
COLD = [-1, -2, -1.5, -0.5]
STOPS = {
    "iterations": {"max_iter": 2},
    "deadline": {"network": Network(0.1, 0.01), "deadline": 0.4},
    "cut off": {"network": Network(latency=0.01, down={("1", "2"): (2, 5)}, patience=0.1), "deadline": 0.4},
}
LIMITS = {
    "at most": [Limit("supply", {"u": 1}, upper=0.1, shared=True)],
    "exactly": [Limit("supply", {"u": 1}, lower=0.03, upper=0.03, shared=True)],
    "quadratic": [QuadraticLimit("loss", {"u": 100}, upper=0.2)],
    "several": [
        Limit("pair", {"u0": 1, "u1": 2}, upper=0.05),
        Limit("least", {"u1": 1, "u2": 1, "u3": 1}, lower=0.04, upper=0.1, shared=True),
        QuadraticLimit("loss", {"u2": 100, "u3": 300}, upper=0.3, shared=False),
    ],
}


def controller(limits, **options):
    return Controller(
        HEATERS, 6, R=0.1, u_bounds=(0, 0.08), rate_bounds=(-0.03, 0.03), couplings=limits, **options
    )


@pytest.mark.parametrize("fallback", [False, True])
@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("stop", STOPS)
def test_the_limits_hold_and_the_heaters_heat(stop, limits, fallback):
    result = simulate(controller(LIMITS[limits], fallback=fallback, **STOPS[stop]), COLD, 7)
    u = result.inputs.to_numpy()
    assert result.status != "optimal" and len(u) == 7 and u[-1].sum() > 0.029
    assert u.min() >= 0 and u.max() <= 0.08 and abs(np.diff(u, axis=0, prepend=0)).max() <= 0.03 + 1e-12
    for limit in LIMITS[limits]:
        values = result.couplings[limit.name]
        assert values.between((getattr(limit, "lower", 0) or 0) - 1e-6, limit.upper + 1e-6).all()


@pytest.mark.parametrize("stop", ["iterations", "deadline"])
def test_a_limit_that_tightens_holds_at_once(stop):
    supply = np.array([0.1] * 5 + [0.06])
    result = simulate(
        controller(LIMITS["at most"], **STOPS[stop]), COLD, 6, bounds={"supply": (None, supply)}
    )
    assert (result.couplings.supply <= supply + 1e-6).all() and result.couplings.supply[4] > 0.07


@pytest.mark.parametrize("fallback", [False, True])
@pytest.mark.parametrize("budget", [None, 3])
def test_a_silent_heater_and_those_that_it_parts_follow_the_same_plan(budget, fallback):
    network = Network(latency=1e-4, down={"1": (3, None)}, patience=0.01)
    heating = controller(LIMITS["at most"], network=network, max_iter=budget, fallback=fallback)
    later = np.outer(np.arange(9) > 4, [0, 1, 0, 0])  # so that the plan hands the supply to the silent one
    result = simulate(
        heating, [-1, 0, -1, -1], 7, x_ref=9 * later, u_price=np.outer(np.arange(4) < 3, [0, 99, 0, 0])
    )
    assert result.status == "disconnected" and 0.05 < result.couplings.supply.max() <= 0.1 + 1e-6


def test_a_step_says_so_if_it_cannot_make_sure():
    step = controller(LIMITS["exactly"], network=Network(latency=0.01), deadline=0.01).step(COLD)
    assert step.status == "time_limit" and "sure to keep the limits" in step.message


@pytest.mark.parametrize("seed", range(12))
def test_limits_that_pull_against_each_other_hold(seed):
    rng = np.random.default_rng(seed)
    rows = rng.uniform(0.2, 4, (3, 4)) * 10.0 ** rng.integers(-3, 4, (3, 1))
    value, room = rows @ rng.uniform(0.1, 0.9, 4), rows.sum(axis=1) * rng.choice([0, 0.01], 3)
    limits = [Limit("mix", u=rows, lower=value - room, upper=value + room, shared=True)]
    step = Controller(HEATERS, 6, u_bounds=(0, 1), couplings=limits, max_iter=1).step(COLD)
    assert step.status == "iteration_limit" and "sure" not in step.message
    assert (abs(rows @ step.u - value) <= room + 2e-6 * value).all()
