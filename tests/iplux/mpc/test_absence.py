import numpy as np
import pytest

from iplux import mpc
from iplux_core import Network
from tests.iplux.mpc.central import central

OWN = [[0], [1]]
ROOMS = mpc.Plant.from_matrices(
    [[0.9, 0.05], [0.05, 0.95]], np.eye(2) / 2, OWN, OWN, names=["hall", "attic"], C=np.eye(2)
)
FULL, INF = np.array([[2, 1.5], [1.5, 3]]), np.inf


@pytest.mark.parametrize(("x", "u", "cost"), [([1, 2], -0.78693, 1.89291), ([1, 0.15], -0.64036, 1.17959)])
def test_terminal_bounds_lapse(x, u, cost):
    controller = mpc.Controller(ROOMS, 8, u_bounds=(-1, 1), terminal_bounds=(-0.1, 0.1))
    step = controller.step(x, absent=["attic"])
    assert step.status == "optimal" and [*step.u, step.cost] == pytest.approx([u, 0, cost], abs=1e-4)


@pytest.mark.parametrize(
    ("design", "data", "left"),
    [
        ({"terminal_bounds": "reference"}, {}, {"terminal_bounds": ([0, -INF], [0, INF])}),
        ({"Q": FULL}, {"x_ref": [0.5, 1]}, {"Q": [2, 0], "x_ref": [0.5, 1]}),
        ({"terminal": 5 * FULL}, {}, {"terminal": [10, 0]}),
        ({"Qy": FULL}, {}, {"Qy": [2, 0]}),
        ({"R": FULL}, {"u_ref": [0, 1]}, {"R": [2, 0]}),
        ({}, {"x_price": [0.2, 3]}, {"x_price": [0.2, 0]}),
        ({"control_horizon": 2}, {}, {"control_horizon": 2}),
        ({"couplings": [mpc.Penalty("alike", {"x0": 1, "x1": -1}, l1=2, quadratic=1)]}, {}, {}),
        ({"couplings": [mpc.QuadraticLimit("both", x=1, upper=1, slack_weight=5, shared=False)]}, {}, {}),
    ],
    ids=["end", "Q", "terminal", "Qy", "R", "price", "moves", "penalty", "quadratic limit"],
)
def test_all_of_an_absent_subsystem_lapses_and_returns_with_it(design, data, left):
    controller, x = mpc.Controller(ROOMS, 6, u_bounds=(-1, 1), **design), np.array([1, 2.0])
    before, away, back = (controller.step(x, absent=names, **data) for names in ([], ["attic"], []))
    inputs, cost, _ = central(ROOMS, x, 6, **{"Q": [1, 0], "u_bounds": ([-1, 0], [1, 0])} | left)
    assert away.status == "optimal" and away.planned_u == pytest.approx(inputs, abs=1e-3)
    assert away.cost == pytest.approx(cost, rel=1e-4)
    assert back.planned_u == pytest.approx(before.planned_u, abs=1e-3)


def test_a_silent_subsystem_is_not_held_to_its_terminal_bounds():
    network = Network(latency=1e-6, down={"attic": (0, 10)})
    step = mpc.Controller(ROOMS, 8, u_bounds=(-1, 1), terminal_bounds=(-0.1, 0.1), network=network).step(
        [1, 2]
    )
    assert step.status == "optimal" and abs(step.planned_x[-1, 0]) < 0.1001 < step.planned_x[-1, 1]


@pytest.mark.parametrize("silent", [0, 1])
@pytest.mark.parametrize("letter", ["x", "u"])
def test_a_limit_with_a_silent_neighbour_holds(silent, letter):
    plant = mpc.Plant.from_matrices(0.9 * np.eye(2), np.eye(2) / 2, OWN, OWN)
    gap = mpc.Limit("gap", **{letter: [[1, -1]]}, lower=-0.2, upper=0.2)
    network = Network(latency=1e-6, down={silent: (0, 10)})
    step = mpc.Controller(plant, 6, couplings=[gap], network=network).step([0, 0], x_ref=3)
    planned = getattr(step, f"planned_{letter}")
    assert step.status == "optimal" and planned[0] == pytest.approx(0.2 * np.eye(2)[1 - silent], abs=1e-5)
