"""A sweep over processes pickles what it sends. A copy behaves like its original, and apart from it."""

import copy
import pickle

import casadi as ca
import control
import numpy as np
import pytest

from iplux import mpc
from iplux_core import Network

A, B, CUT = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.eye(2), ([[0], [1]], [[0], [1]])
WAYS = pytest.mark.parametrize(
    "duplicate", [lambda thing: pickle.loads(pickle.dumps(thing)), copy.deepcopy], ids=["pickle", "deepcopy"]
)


def one(x, u, other):
    return u - np.sin(x) + 0.1 * other


def update(seconds, x, u, params):
    return u - np.sin(x)


def symbolic():
    x, u = ca.SX.sym("x", 2), ca.SX.sym("u", 2)
    return ca.Function("f", [x, u], [u - ca.sin(x)])


PLANTS = {
    "discrete": lambda: mpc.Plant.from_matrices(A, B, *CUT, C=B, D=B / 2, delays=[0, 1]),
    "continuous": lambda: mpc.Plant.from_matrices(A - B, B, *CUT, 0.1, continuous=True),
    "varying": lambda: mpc.Plant.from_matrices([A, A / 2], B, *CUT),
    "by subsystem": lambda: mpc.Plant.from_function(
        [one, one], *CUT, 0.1, continuous=True, neighbours=[[1], [0]], sampling="exact"
    ),
    "casadi": lambda: mpc.Plant.from_function(symbolic(), *CUT, 0.1, continuous=True),
    "nlsys": lambda: mpc.Plant.from_function(control.nlsys(update, states=2, inputs=2), dt=0.1),
}


@WAYS
@pytest.mark.parametrize("name", PLANTS)
def test_a_controller_and_its_observer_go_on_as_the_originals(name, duplicate):
    plant = PLANTS[name]()
    pair = mpc.Controller(plant, 4, u_bounds=(-1, 1), rate_weight=1), mpc.Observer(plant)

    def inputs(controller, observer, *measured):
        return np.array([controller.step([y, -y], observer=observer).u for y in measured])

    fresh = duplicate(pair)
    np.testing.assert_allclose(inputs(*pair, 1, 0.8), inputs(*fresh, 1, 0.8), atol=1e-9)
    after = plant.advance([1, 2], [0, 1], past=[[1, 1]])
    warm, spoilt = duplicate(pair), duplicate(pair)
    inputs(*spoilt, 0.6)
    np.testing.assert_allclose(inputs(*warm, 0.7, 0.5), inputs(*pair, 0.7, 0.5), atol=1e-4)
    np.testing.assert_array_equal(warm[0].plant.advance([1, 2], [0, 1], past=[[1, 1]]), after)


@WAYS
def test_a_controller_on_a_network_and_its_step(duplicate):
    controller = mpc.Controller(PLANTS["continuous"](), 4, network=Network(0.1, 1e-3, seed=1))
    step = controller.step([1, 0])
    assert duplicate(step).solution.cost == step.cost
    assert duplicate(controller).step([0.5, 0]).u == pytest.approx(controller.step([0.5, 0]).u, abs=1e-5)


@WAYS
@pytest.mark.parametrize("name", ["four-tanks", "pendulums"])
def test_a_scenario_and_its_result(name, duplicate):
    result = mpc.run(duplicate(mpc.read(name)), steps=2, observer=True)
    for twin in duplicate(result), (str(result), duplicate(result))[1]:
        assert str(twin) == str(result) and twin.outputs.equals(result.outputs)


@WAYS
def test_an_interruption(duplicate):
    def interrupt(done, steps, step):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        mpc.run("chain", size=2, watch=interrupt)
    assert len(duplicate(caught.value).history) == 2
