"""Agents that are given only their own models act as the controller of the whole plant does."""

import pickle
from dataclasses import fields

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from iplux import InputError
from iplux.mpc import Controller, Limit, Penalty, Plant, QuadraticLimit
from iplux.mpc.control.agent import Agent
from iplux.mpc.control.planner import Options
from iplux.mpc.design.whole import Design
from iplux.mpc.split import split
from iplux_core import Network
from tests.iplux.mpc.central import central
from tests.threads import in_threads

STATES, INPUTS, HORIZON = [[0, 1], [2, 3], [4, 5]], [[0], [1], [2]], 5
X0 = np.array([1.0, 0, -0.5, 0.2, 0.8, -0.3])
BESIDE = np.eye(3, k=1) + np.eye(3, k=-1)
A = np.kron(np.eye(3), [[1, 0.2], [-0.2, 0.95]]) + np.kron(BESIDE, [[0, 0], [0.1, 0]])
B = np.kron(np.eye(3) + 0.2 * np.eye(3, k=1), [[0], [0.3]])
C = np.kron(np.eye(3) + 0.3 * np.eye(3, k=-1), [[1, 0]]) + np.kron(np.eye(3), [[0, 0.1]])


def pendulum(x, u, *others):
    torque = u[0] - np.sin(x[0]) - 0.3 * x[1] + sum(0.3 * np.tanh(other[0] - x[0]) for other in others)
    return [x[1], torque]


def pendulums(functions=(pendulum,) * 3, sampling="local"):
    options = {"continuous": True, "neighbours": [[1], [0, 2], [1]], "sampling": sampling}
    return Plant.from_function(functions, STATES, INPUTS, 0.2, **options)


def models_of(plant, **design):
    unset = dict.fromkeys(field.name for field in fields(Design)) | {"couplings": ()}
    return split(plant, Design(**unset | {"Q": 1, "R": 0.1} | design), HORIZON, X0)


def closed_loop(plant, design, given=None, steps=3, **options):
    """Each step of the whole controller, and the agents' inputs and costs along the same states."""
    controller, given, states, whole = (
        Controller(plant, HORIZON, **{"R": 0.1} | design | options),
        given or {},
        [X0],
        [],
    )
    past = np.zeros((len(plant.B_past), 3))
    for k in range(steps):
        whole.append(controller.step(states[-1], **given))
        d = given.get("disturbance", 0)
        states.append(plant.advance(states[-1], whole[-1].u, d, past=past, period=k))
        past = np.vstack([whole[-1].u, past])
    models = models_of(plant, **design)

    def program(transport):
        me, model = transport.rank, models[transport.rank]
        agent = Agent(model, Options(**options), transport)
        places = {"x": STATES[me], "u": INPUTS[me], "y": [me], "d": model.disturbances}
        own = {name: value[places[name[0]]] for name, value in given.items() if len(places[name[0]])}
        signals, found = model.stage.editor(HORIZON)(own), []
        for x in states[:-1]:
            transport.rounds = []
            found.append(agent.step(x[STATES[me]], signals))
        rounds = found[-1].solution.traffic.rounds  # of a warm step; a network repeats some
        assert steps == 1 or agent.session or rounds == len(transport.rounds)
        return found

    return whole, list(zip(*in_threads(3, program), strict=True))


SUPPLY = Limit("supply", u=np.ones(3), lower=-0.3, upper=0.3, shared=True)
CASES = {
    "shared limit and lqr": lambda: (
        Plant.from_matrices(A, B, STATES, INPUTS),
        {"terminal": "lqr", "u_bounds": (-0.5, 0.5), "couplings": [SUPPLY]},
        {"x_ref": np.array([0.2, 0, 0.1, 0, -0.3, 0])},
    ),
    "outputs, feedthrough, delays and rates": lambda: (
        Plant.from_matrices(A, B, STATES, INPUTS, E=B[:, [0]], C=C, D=0.1 * BESIDE, delays=[0, 1, 2]),
        {
            "Qy": 3,
            "y_bounds": (-0.6, 0.9),
            "slack_weight": 5,
            "rate_bounds": (-0.2, 0.2),
            "control_horizon": 3,
        },
        {"y_ref": np.array([0.5, 0, 0.2]), "disturbance": np.array([0.3])},
    ),
    "limits and penalties": lambda: (
        Plant.from_matrices(A, B, STATES, INPUTS),
        {
            "terminal_bounds": (-2, [2, 2, 2, 0.75, 2, 2]),
            "couplings": [
                Limit("gap", {"x0": 1, "x2": -1, "u1": 0.5}, upper=1, slack_weight=3),
                Penalty("wear", {"x3": 1, "x5": -1}, l1=0.5, quadratic=1, target=0.1),
                QuadraticLimit("heat", {"u0": 1, "u2": 1, "x4": 0.1}, upper=0.3),
                QuadraticLimit("pair", {"u1": 1, "x4": 0.1}, upper=0.1, shared=False),
            ],
        },
    ),
    "steady target": lambda: (
        Plant.from_matrices(A, B, STATES, INPUTS, C=C),
        {"Q": 0.1, "Qy": 1, "terminal": "riccati"},
        {"y_ref": np.array([0.5, 0, 0.2])},
    ),
    "varying": lambda: (Plant.from_matrices([A, 0.9 * A, A.T], B, STATES, INPUTS), {}),
    "nonlinear": lambda: (
        pendulums(),
        {"u_bounds": (-0.5, 0.5), "x_bounds": (-1.2, 1.2), "couplings": [SUPPLY]},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_agents_with_their_own_models_give_the_whole_controllers_inputs(name):
    for whole, own in zip(*closed_loop(*CASES[name](), steps=2, max_iter=2000), strict=True):
        assert {step.status for step in (whole, *own)} == {"optimal"}
        assert np.hstack([step.planned_u for step in own]) == pytest.approx(whole.planned_u, abs=1e-3)
        assert [step.cost for step in own] == pytest.approx([whole.cost] * 3, rel=1e-4)


def test_they_give_the_central_optimum():
    plant, design, _ = CASES["shared limit and lqr"]()
    (own,) = closed_loop(plant, design, steps=1)[1]
    P = solve_discrete_are(A, B, np.eye(6), 0.1 * np.eye(3))
    expected = central(plant, X0, HORIZON, 1, 0.1, **design | {"terminal": P})[0][0]
    assert np.concatenate([step.u for step in own]) == pytest.approx(expected, abs=1e-4)


def test_in_real_time_they_stay_near_it():
    for whole, own in zip(*closed_loop(pendulums(), {}, real_time=True), strict=True):
        assert np.concatenate([step.u for step in own]) == pytest.approx(whole.u, abs=5e-3)


def test_a_model_holds_nothing_of_the_others_weights_bounds_or_own_dynamics():
    marks = {"Q": 1.2345, "R": 0.6789, "x": 7.4321, "u": 0.8765, "A": 0.9531, "B": 0.3579, "slack": 24.68}
    own_A, own_B, first = A.copy(), B.copy(), np.arange(6) < 2
    own_A[1, 1], own_B[1, 0] = marks["A"], marks["B"]
    models = models_of(
        Plant.from_matrices(own_A, own_B, STATES, INPUTS),
        Q=np.where(first, marks["Q"], 1),
        R=[marks["R"], 1, 1],
        x_bounds=(None, np.where(first, marks["x"], 9)),
        u_bounds=(-np.array([marks["u"], 1, 1]), [marks["u"], 1, 1]),
        slack_weight=np.where(first, marks["slack"], 9),
        terminal="lqr",
        couplings=[SUPPLY],
    )
    held = [
        {name for name, mark in marks.items() if np.float64(mark).tobytes()[:7] in pickle.dumps(model)}
        for model in models
    ]
    assert held == [set(marks), set(), set()]


def test_a_model_holds_no_other_subsystems_function():
    def secret(x, u, other):
        return pendulum(x, u, other)

    plant = pendulums([secret, pendulum, pendulum])
    functions = [[piece.function for piece in model.transition.dynamics.pieces] for model in models_of(plant)]
    assert functions == [[secret], [pendulum], [pendulum]]


def test_one_function_for_the_whole_plant_is_refused():
    for plant in pendulums(sampling="exact"), Plant.from_function(lambda x, u: A @ x + B @ u, STATES, INPUTS):
        with pytest.raises(InputError, match="one function for the whole plant cannot be split"):
            models_of(plant)


def test_agents_count_the_sums_that_keep_a_limit_after_an_early_stop():
    plant, design, given = CASES["shared limit and lqr"]()
    for own in closed_loop(plant, design, {"x_ref": 9 * given["x_ref"]}, max_iter=1)[1]:
        assert own[0].status == "iteration_limit" and abs(sum(step.u[0] for step in own)) <= 0.3 + 1e-6


def test_agents_that_miss_their_deadline_keep_a_shared_limit():
    design = {"R": 0.001, "couplings": [Limit("supply", {"u": 1}, lower=0.1, upper=0.2, shared=True)]}
    network = {"network": Network(latency=0.01), "deadline": 0.2}
    steps = closed_loop(Plant.from_matrices(A, B, STATES, INPUTS), design, **network)[1]
    assert {step.status for step in steps[0]} == {"time_limit"}
    for own in steps:
        assert 0.1 - 1e-6 <= sum(step.u[0] for step in own) <= 0.2 + 1e-6
