"""What is arbitrary in a model does not change the answer."""

import numpy as np
import pytest

from iplux import mpc
from tests.iplux.mpc.central import central, random_plant


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_subsystems_states_inputs_and_outputs(seed):
    (plant, design, x0), rng = random_plant(seed, spread=1), np.random.default_rng(seed)
    A, B, C = (matrix.toarray() for matrix in (plant.A, plant.B, plant.C))
    D, sizes = rng.normal(size=(2, B.shape[1])) * [[1], [0]], [*B.shape, 2, len(plant.subsystems)]

    def plan(x, u, y, subsystems):
        cut = (
            [np.flatnonzero(v.owner[at] == i) for i in subsystems] for v, at in zip(both, (x, u), strict=True)
        )
        ordered = mpc.Plant.from_matrices(A[x][:, x], B[x][:, u], *cut, C=C[y][:, x], D=D[y][:, u])
        own = {"Q": x, "R": u, "x_bounds": x, "u_bounds": u, "slack_weight": x}
        settings = {key: np.array(design[key])[..., at] for key, at in own.items()}
        step = mpc.Controller(ordered, design["horizon"], Qy=np.array([1, 3])[y], **settings).step(x0[x])
        assert step.status == "optimal"
        return step.cost, step.planned_u[:, np.argsort(u)] / design["u_bounds"][1]

    both = plant.states, plant.inputs
    (cost, inputs), shuffled = (plan(*map(order, sizes)) for order in (np.arange, rng.permutation))
    assert shuffled[0] == pytest.approx(cost, rel=1e-4) and shuffled[1] == pytest.approx(inputs, abs=2e-3)


@pytest.mark.parametrize("far", [np.inf, 1e10, 1e6])
@pytest.mark.parametrize("bounds", [{"x_bounds": (-np.inf, 1)}, {"y_bounds": (-np.inf, 1), "Qy": 0}])
def test_far_bounds_on_the_inputs_when_only_they_have_a_cost(far, bounds):
    plant = mpc.Plant.from_matrices([[0.8, 0.3], [0, 0.5]], [0, 1], C=[1, 0])
    step = mpc.Controller(plant, 10, 0, 1, u_bounds=(-far, far), **bounds).step([0, 0], u_ref=3)
    inputs, _, _ = central(plant, np.zeros(2), 10, 0, 1, u_ref=3, **bounds)
    assert step.status == "optimal" and step.planned_u == pytest.approx(inputs, abs=1e-3)


@pytest.mark.parametrize("form", ["local", "exact", "function"])
@pytest.mark.parametrize("seed", range(2))
def test_the_unit_of_time(seed, form):
    rng = np.random.default_rng(seed)
    A, B, x0 = (
        rng.normal(size=(4, 4)) / 2 - np.diag([1, 1, 2, 20]),
        rng.normal(size=(4, 2)),
        rng.normal(size=4),
    )
    cut = [[0, 1], [2, 3]], [[0], [1]]

    def inputs(unit):
        if form == "function":
            plant = mpc.Plant.from_function(
                lambda x, u: (A @ np.tanh(x) + B @ u) / unit, *cut, 0.2 * unit, continuous=True
            )
        else:
            options = {"delays": [0.3 * unit, 0], "sampling": form}
            plant = mpc.Plant.from_matrices(A / unit, B / unit, *cut, 0.2 * unit, continuous=True, **options)
        result = mpc.simulate(mpc.Controller(plant, 5, R=0.1, u_bounds=(-1, 1)), x0, 2)
        assert result.status == "optimal"
        return result.inputs.to_numpy()

    in_seconds = inputs(1)
    for unit in 1e-9, 1e12:
        assert inputs(unit) == pytest.approx(in_seconds, abs=1e-4)
