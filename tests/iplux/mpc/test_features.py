"""Outputs, prices, blocking, delays, ends of the horizon and plants that vary, against CVXPY."""

import control
import numpy as np
import pytest
import scipy.linalg
from scipy.signal import cont2discrete

from iplux import mpc
from iplux_core import InputError
from tests.iplux.mpc.central import central, random_plant

GAIN = np.array([[4.05, 1.77, 5.88], [5.39, 5.72, 6.9], [4.38, 4.42, 7.2]])
LAG = np.array([[50, 60, 50], [50, 60, 40], [33, 44, 19]])
DELAY = np.array([[27, 28, 27], [18, 14, 15], [20, 22, 0]])
"""The Shell fractionator, in minutes (Prett and Morari, 1987)."""


def shell(gain=1.0, delays=DELAY):
    system = control.tf((gain * GAIN[..., None]).tolist(), np.stack([LAG, np.ones((3, 3))], -1).tolist())
    return mpc.Plant.from_control(system, dt=3, delays=delays)


def features(plant, settings, seed):
    """Arguments of the controller, and of its step."""
    rng, N, (n, m) = np.random.default_rng(seed), settings["horizon"], plant.B.shape
    Tx, Tu = -settings["x_bounds"][0], 2 * settings["u_bounds"][1]
    outputs = {"Q": 0, "Qy": [[2, 0.5], [0.5, 1]], "y_bounds": (-0.5, 0.4), "y_slack_weight": 30}
    return {
        "outputs": (outputs, {"y_ref": rng.normal(size=(N, 2))}),
        "prices": ({}, {"u_price": rng.normal(size=(N, m)) / Tu, "x_price": rng.normal(size=(N, n)) / Tx}),
        "blocking": ({"control_horizon": 2}, {}),
        "one move": ({"control_horizon": 1, "rate_weight": 1 / Tu**2}, {}),
        "terminal bounds": ({"terminal_bounds": (-0.3 * Tx, 0.4 * Tx), "u_bounds": (-50 * Tu, 50 * Tu)}, {}),
    }


@pytest.mark.parametrize("seed", range(5))
def test_each_feature_matches_cvxpy_in_any_units(seed):
    (plant, settings, x), (plain, plain_settings, plain_x) = random_plant(seed, 3), random_plant(seed)
    for name, (design, data) in features(plant, settings, seed).items():
        step = mpc.Controller(plant, **settings | design).step(x, **data)
        plain_design, plain_data = features(plain, plain_settings, seed)[name]
        u, cost, _ = central(plain, plain_x, **plain_settings | plain_design, **plain_data)
        assert step.status == ("infeasible" if u is None else "optimal"), name
        if u is not None:
            ranges = (
                np.ptp(given["u_bounds"], axis=0)
                for given in (settings | design, plain_settings | plain_design)
            )
            assert step.u / next(ranges) == pytest.approx(u[0] / next(ranges), abs=1e-4), name
            assert step.cost == pytest.approx(cost, rel=1e-4), name


def carts(**options):
    A = np.array([[1, 0.2, 0, 0], [-0.2, 1, 0.2, 0], [0, 0, 1, 0.2], [0.2, 0, -0.2, 1]])
    B = np.array([[0, 0], [0.2, 0], [0, 0], [0, 0.2]])
    return mpc.Plant.from_matrices(A, B, [[0, 1], [2, 3]], [[0], [1]], C=np.eye(4)[::2], **options), A, B


def test_the_lqr_weight_gives_the_lqr_input_at_any_horizon():
    plant, A, B = carts()
    x, rest = np.array([1.0, 0, -2, 0.5]), np.array([3.0, 0, 3, 0])
    K, _, _ = control.dlqr(A, B, np.diag([2.0, 0, 5, 0]), np.eye(2))
    controller = mpc.Controller(plant, 2, Q=0, Qy=[2, 5], terminal="lqr")
    assert controller.step(x).u == pytest.approx(-K @ x, abs=1e-4)
    assert controller.step(x + rest, y_ref=3).u == pytest.approx(-K @ x, abs=1e-4)


def test_a_plan_ends_at_its_reference_or_says_that_it_cannot():
    plant, aim = carts()[0], np.array([1.0, 0, 1, 0])
    controller = mpc.Controller(plant, 10, u_bounds=(-2, 2), terminal_bounds="reference")
    u = central(plant, np.zeros(4), 10, u_bounds=(-2, 2), x_ref=aim, terminal_bounds=(aim, aim))[0]
    assert controller.step(np.zeros(4), x_ref=aim).planned_u == pytest.approx(u, abs=2e-4)
    step = controller.step(np.zeros(4), x_ref=20 * aim)
    assert step.status == "infeasible" and "Lengthen the horizon" in step.message


def test_the_target_of_a_penalty_varies():
    plant, targets = carts()[0], np.linspace(0, 1, 8)[:, None]
    penalty = mpc.Penalty("gap", {"x0": 1, "x2": -1}, l1=2.0, quadratic=1.0)
    step = mpc.Controller(plant, 8, couplings=[penalty]).step([1, 0, 0, 0], targets={"gap": targets})
    moving = mpc.Penalty("gap", penalty.terms, l1=2.0, quadratic=1.0, target=targets)
    assert step.u == pytest.approx(central(plant, [1, 0, 0, 0], 8, couplings=[moving])[0][0], abs=1e-4)


def test_fractional_delays_give_the_step_response_of_the_transfer_function():
    plant, t = shell(), 3.0 * np.arange(1, 31)
    assert len(plant.states) == 9 and plant.cut.inputs.map(len).tolist() == [1, 1, 1]
    for j, u in enumerate(np.eye(3)):
        x, past, y = np.zeros(9), np.zeros((10, 3)), []
        for _ in t:
            x, past = plant.advance(x, u, past=past), np.vstack([u, past[:-1]])
            y.append(plant.C @ x)
        assert y == pytest.approx(GAIN[:, j] * (1 - np.exp(-(t[:, None] - DELAY[:, j]).clip(0) / LAG[:, j])))


def test_delays_match_a_plant_with_a_state_for_each_past_input():
    plant, design = shell(), {"R": 1, "Qy": 100, "u_bounds": (-0.5, 0.5), "y_bounds": (-0.5, 0.5)}
    lags = 3 * len(plant.B_past)
    A = scipy.linalg.block_diag(plant.A.toarray(), np.eye(lags, k=-3))
    A[:9, 9:] = np.hstack([B.toarray() for B in plant.B_past])
    B, C = np.vstack([plant.B.toarray(), np.eye(lags, 3)]), np.pad(plant.C.toarray(), ((0, 0), (0, lags)))
    long = mpc.Plant.from_matrices(A, B, C=C, subsystems=1)
    x = np.append(np.linalg.pinv(plant.C.toarray()) @ [0.3, 0.2, -0.2], np.zeros(lags))
    result = mpc.simulate(mpc.Controller(plant, 14, Q=0, **design), x[:9], 5, y_ref=[0.1, 0, 0])
    for u in result.inputs.to_numpy():
        assert u == pytest.approx(central(long, x, 14, Q=0, y_ref=[0.1, 0, 0], **design)[0][0], abs=1e-4)
        x = long.advance(x, u)
    assert result.states.iloc[-1].to_numpy() == pytest.approx(x[:9])


def test_a_locally_sampled_plant_still_moves_exactly_under_delays():
    A, B, cut = [[-1, 0.8], [0.5, -2]], np.eye(2), ([[0], [1]], [[0], [1]])
    local, exact = (
        mpc.Plant.from_matrices(A, B, *cut, 0.5, continuous=True, delays=[0.2, 0.9], sampling=sampling)
        for sampling in ("local", "exact")
    )
    arguments, past = ([1, 2], [3, 4]), [[5, 6], [7, 8]]
    assert local.advance(*arguments, past=past) == pytest.approx(exact.advance(*arguments, past=past))
    with pytest.raises(InputError, match="last 2 inputs"):
        local.advance(*arguments)


def test_a_plant_that_varies_matches_cvxpy():
    _, A, B = carts()
    models = [(A + 0.05 * np.sin(k) * np.eye(4, k=2), B * (1 + 0.5 * np.cos(k))) for k in range(9)]
    plant = mpc.Plant.from_matrices(*map(np.array, zip(*models, strict=True)), subsystems=2)
    result = mpc.simulate(mpc.Controller(plant, 6, u_bounds=(-1, 1)), [2, 0, -1, 0], 6)
    for k, (x, u) in enumerate(zip(result.states.to_numpy(), result.inputs.to_numpy(), strict=False)):
        ahead = (models + models[-1:] * 6)[k : k + 6]
        assert u == pytest.approx(central(plant, x, 6, u_bounds=(-1, 1), models=ahead)[0][0], abs=1e-4)
        assert result.states.loc[k + 1].to_numpy() == pytest.approx(ahead[0][0] @ x + ahead[0][1] @ u)


@pytest.mark.parametrize("seed", range(6))
def test_the_cut_finds_weak_couplings_in_any_units(seed):
    rng = np.random.default_rng(seed)
    owner = rng.permutation(np.repeat(np.arange(4), [3, 4, 3, 2]))
    A = rng.uniform(0.1, 0.25, (12, 12)) * np.where(owner[:, None] == owner, 1, 0.01)
    B, T = rng.uniform(0.5, 1, (12, 4)) * (owner[:, None] == np.arange(4)), 10 ** rng.uniform(-4, 4, 12)
    for count in (None, 4):
        plant = mpc.Plant.from_matrices(T[:, None] * A / T, T[:, None] * B, subsystems=count)
        assert (plant.states.owner == plant.inputs.owner[owner]).all() and len(plant.subsystems) == 4
    assert "cut automatically into (x0, " in repr(plant)
    assert len(mpc.Plant.from_matrices(A, B, subsystems=7).cut) == 7


AFTI = (
    [
        [-0.0151, -60.5651, 0, -32.174],
        [-1e-4, -1.3411, 0.9929, 0],
        [1.8e-4, 43.2541, -0.86939, 0],
        [0, 0, 1, 0],
    ],
    [[-2.516, -13.136], [-0.1689, -0.2514], [-17.251, -1.5766], [0, 0]],
)
"""The AFTI-16, from ferreau/mpcBenchmarking."""


def test_a_cut_that_falsifies_the_sampling_is_named_and_can_be_exact():
    arguments = (*AFTI, [[0, 1], [2, 3]], [[1], [0]], 0.05)
    with pytest.warns(UserWarning, match='sampling="exact"'):
        mpc.Plant.from_matrices(*arguments, continuous=True)
    plant = mpc.Plant.from_matrices(*arguments, continuous=True, sampling="exact")
    assert plant.A.toarray() == pytest.approx(cont2discrete((*map(np.array, AFTI), 0, 0), 0.05)[0])
    controller = mpc.Controller(
        plant, 10, [1e-4, 100, 1e-3, 100], 0.01, u_bounds=(-25, 25), bounds={"x1": (-0.5, 0.5)}
    )
    result = mpc.simulate(controller, [0] * 4, 12, x_ref=[0, 0, 0, 10])
    assert result.status == "optimal" and abs(result.states.x1).max() < 0.5 + 1e-4


def test_a_model_in_the_wrong_kind_of_time_gets_a_warning():
    with pytest.warns(UserWarning, match="looks continuous"):
        mpc.Plant.from_matrices(*AFTI)
    with pytest.warns(UserWarning, match="looks discrete"):
        carts(continuous=True, sampling="exact")
    with pytest.warns(UserWarning, match="dt is None"):
        mpc.Plant.from_control(control.ss(*AFTI, np.eye(4), 0, dt=None), dt=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mpc.Controller(mpc.Plant.from_matrices(1, 1), 5, Qy=1), "need outputs"),
        (lambda: mpc.Controller(carts()[0], 5).step([0] * 4, y_ref=1), "with Qy or y_bounds"),
        (lambda: mpc.Controller(carts()[0], 5, control_horizon=0), "control_horizon must"),
        (lambda: mpc.Controller(shell(), 5, terminal="lqr"), "delays"),
        (lambda: carts(delays=0.5), "whole multiples"),
        (lambda: carts(delays=-1), "a delay must lie"),
        (lambda: mpc.Plant.from_matrices(np.eye(2), [1, 1], subsystems=3), "from 1 to the 2 states"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_the_fleet_keeps_its_feeder_and_charges_when_it_is_cheap():
    scenario = mpc.read("fleet", size=6)
    result, signals = mpc.run(scenario, steps=86, horizon=40), scenario.simulation
    spare = signals["bounds"]["feeder"][1].take(range(86), mode="clip")
    assert result.status == "optimal" and result.slack.max().max() < 1e-3
    assert (result.couplings.feeder <= spare + 1e-4).all() and (result.couplings.feeder > spare - 1e-3).any()
    assert result.inputs.loc[20:35].max().max() < 1e-4
    assert result.plot(kind="couplings").get_xlabel() == "time (h)"
    assert mpc.run(scenario, steps=50, bounds={"power": (0, 1)}).inputs.max().max() == pytest.approx(1)


def test_unlike_variables_get_axes_of_their_own():
    plant = mpc.Plant.from_matrices(0.9 * np.eye(4), np.eye(4), C=np.eye(4)[:1])
    controller = mpc.Controller(plant, 3, Qy=1, bounds={"x3": (-9, 9)})
    result = mpc.simulate(controller, [1, 2, 5000, 1], 4, y_ref=3)
    panels = result.plot().figure.axes
    assert [[line.get_label() for line in ax.lines if line.get_label()[0] == "x"] for ax in panels] == [
        ["x0", "x1"],
        ["x2"],
        ["x3"],
    ]
    assert "references" in result.plot(kind="outputs").get_legend_handles_labels()[1]
