"""The inputs do not depend on units, offsets or other subsystems, and a controller can carry on."""

import numpy as np
import pytest
from scipy.linalg import block_diag, expm

from iplux import InputError, mpc

CART = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])


def scalar_plant(a, b=1.0):
    return mpc.Plant.from_matrices([[a]], [[b]], [[0]], [[0]])


def drive_cart(offset=0.0, length=1.0, force=1.0, bounded=True):
    plant = mpc.Plant.from_matrices(CART[0], CART[1] * length / force, [[0], [1]], [[], [0]], 0.1)
    bounds = {"x1": (-2 * length, 2 * length), "u": (-3 * force, 3 * force)} if bounded else {}
    controller = mpc.Controller(plant, 20, np.array([10, 1]) / length**2, 0.1 / force**2, bounds=bounds)
    result = mpc.simulate(controller, x0=[offset * length, 0], steps=6, x_ref=[(offset + 1) * length, 0])
    assert result.status == "optimal"
    return result.inputs.to_numpy() / force, result.iterations


@pytest.mark.parametrize("bounded", [True, False])
@pytest.mark.parametrize(
    "change", [{"offset": 5e6}, {"length": 1e9}, {"length": 1e-9, "force": 1e6}], ids=str
)
def test_units_and_offsets_change_neither_inputs_nor_iterations(change, bounded):
    (right, usual), (inputs, iterations) = drive_cart(bounded=bounded), drive_cart(**change, bounded=bounded)
    assert inputs == pytest.approx(right, abs=1e-4) and iterations <= 1.3 * usual


@pytest.mark.parametrize("watts", [1e3, 1e6])
def test_a_heater_in_watts_holds_its_bound_whatever_its_weight(watts):
    for R in (1, watts**-2):
        controller = mpc.Controller(
            scalar_plant(0.9, 1 / watts), 10, 0, R, x_bounds=(6, 10), u_bounds=(0, watts)
        )
        step = controller.step([6])
        assert step.status == "optimal" and step.u == pytest.approx(0.6 * watts, rel=1e-5)


@pytest.mark.parametrize("weight", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("linked", [False, True])
def test_a_stuck_tank_does_not_spoil_another_subsystems_input(weight, linked):
    (A, B), P = CART, np.eye(2)
    for _ in range(20):
        K = np.linalg.solve(1 + B.T @ P @ B, B.T @ P @ A)
        P = np.eye(2) + A.T @ P @ (A - B @ K)
    plant = mpc.Plant.from_matrices(block_diag(1, A), block_diag(1, B), [[0], [1, 2]], [[0], [1]])
    controller = mpc.Controller(
        plant,
        20,
        bounds={"x0": (-1, 1), "u0": (-0.1, 0.1), "u1": (-1, 1)},
        slack_weight=weight,
        couplings=[mpc.Limit("loose", {"u": 1}, upper=5)] if linked else [],
    )
    result = mpc.simulate(controller, [5, 0.5, 0], 8)
    assert result.status == "optimal"
    assert result.inputs.u1.to_numpy() == pytest.approx(-result.states.to_numpy()[:-1, 1:] @ K[0], abs=1e-4)


@pytest.mark.parametrize(("a", "horizon"), [(1.2, 50), (1.5, 30), (2, 20)])
def test_an_unstable_plant_with_input_bounds_alone_keeps_braking(a, horizon):
    step = mpc.Controller(scalar_plant(a), horizon, u_bounds=(-1, 1)).step([10])
    assert step.status == "optimal" and step.u == pytest.approx(-1)


def test_masses_that_ride_their_speed_bounds_do_not_stall():
    rows = [[0, 1, 0, 0, 0], [-100, -2, 100, 1, 1], [0, 0, 0, 1, 0], [100, 1, -100, -2, 0], [0] * 5]
    M, limit = expm(0.01 * np.array(rows)), np.array([np.inf, 0.3, np.inf, 0.3])
    plant = mpc.Plant.from_matrices(M[:4, :4], M[:4, 4:], [range(4)], [[0]], 0.01)
    controller = mpc.Controller(plant, 30, [0, 0, 1e3, 1], 0.01, x_bounds=(-limit, limit), u_bounds=(-5, 5))
    result = mpc.simulate(controller, np.zeros(4), 30, x_ref=[1, 0, 1, 0])
    assert result.steps.iterations.max() < 5000
    assert result.inputs.u0.iloc[-1] == pytest.approx(0.602065, abs=1e-4)  # by Clarabel


def test_a_conflict_names_the_state_bound_that_an_unstable_plant_breaks():
    message = mpc.Controller(scalar_plant(2), 20, u_bounds=(-1, 1), x_bounds=(-20, 20)).step([10]).message
    assert message.startswith("infeasible: x0 <= 20")
    plant = mpc.Plant.from_matrices(
        np.eye(2), [[0.1, -0.1, 0], [0, 0.1, -0.1]], [[0], [1]], [[0], [1, 2]], 1, continuous=True
    )
    controller = mpc.Controller(plant, 20, 1, 0, rate_weight=0.01, x_bounds=(0, 5), u_bounds=(0, [2, 1, 1.5]))
    assert controller.step([1, 4]).message.startswith("infeasible: x1 <= 5 of subsystem '1' at step 1 ")


def test_the_summary_shows_a_bound_that_only_one_state_has():
    plant = mpc.Plant.from_matrices(0.9 * np.eye(2), np.eye(2), [[0], [1]], [[0], [1]])
    text = str(mpc.simulate(mpc.Controller(plant, 5, bounds={"x0": (-1, 1)}), x0=[0, 0], steps=5, x_ref=5))
    assert next(line for line in text.splitlines() if line.startswith("x0")).split()[-2:] == ["-1.00", "1.00"]


def careful(**options):
    return mpc.Controller(scalar_plant(0.9), 3, 1, 10, x_bounds=(-5, 5), u_bounds=(-1, 1), **options)


def test_a_step_without_an_answer_follows_the_last_plan_within_the_bounds():
    controller = careful(fallback=True)
    assert not controller.step([50]).fallback
    plan = controller.step([4]).planned_u[:, 0]
    steps = [controller.step([50], u_bounds=bounds) for bounds in (None, (0, 1), None)]
    assert [step.u[0] for step in steps] == [plan[1], 0, plan[2]]
    assert all(step.fallback and step.status == "infeasible" for step in steps)
    assert "last optimal plan" in steps[0].message and not controller.step([4]).fallback


def test_a_run_with_fallback_goes_on_and_resumes_exactly(tmp_path):
    def shoved(x, u, k):
        return 0.9 * x + u + 6 * (k == 1)

    assert len(mpc.simulate(careful(), [4], 8, truth=shoved).steps) == 2
    whole = mpc.simulate(careful(fallback=True), [4], 8, truth=shoved)
    assert whole.status == "infeasible" and "last optimal plan" in whole.message
    assert whole.steps.fallback.tolist() == (whole.steps.status == "infeasible").tolist()
    assert whole.steps.status.iloc[-1] == "optimal"
    for steps in (3, 8):
        resumed = mpc.simulate(
            careful(fallback=True), [4], steps, truth=shoved, out=tmp_path, resume=steps > 3
        )
    assert resumed.inputs.equals(whole.inputs)
    with pytest.raises(InputError, match="fallback was True"):
        mpc.simulate(careful(), [4], 9, truth=shoved, out=tmp_path, resume=True)
