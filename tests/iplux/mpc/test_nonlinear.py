import math

import casadi as ca
import control
import numpy as np
import pytest

from iplux import mpc
from iplux_core import InputError
from tests.iplux.mpc import ipopt

CUT = {"states": [[0, 1], [2, 3]], "inputs": [[0], [1]], "dt": 0.05, "continuous": True}


@pytest.mark.parametrize("name", ipopt.MODELS)
def test_closed_loops_cost_what_ipopt_does(name):
    scenario = mpc.read(name, nonlinear=True)
    cost, _ = ipopt.closed_loop(name, scenario, 25)
    full, quick = (mpc.run(scenario, steps=25, real_time=real_time) for real_time in (False, True))
    assert full.status == quick.status == "optimal"
    assert full.cost == pytest.approx(cost, rel=1e-3) and quick.cost == pytest.approx(cost, rel=0.02)


def one(x, u, other, sin=np.sin, cos=np.cos):
    return [x[1], 9.81 * sin(x[0]) + 2 * (sin(other[0]) - sin(x[0])) * cos(x[0]) - 0.1 * x[1] + u[0]]


def both(x, u, *functions):
    return [*one(x[:2], u[:1], x[2:], *functions), *one(x[2:], u[1:], x[:2], *functions)]


def symbolic():
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    return ca.Function("f", [x, u], [ipopt.pendulums(x, u)])


def first_plan(plant, **options):
    return mpc.Controller(plant, 12, [10, 1, 10, 1], 0.1, u_bounds=(-12, 12), **options).step([1, 0, -1.3, 0])


@pytest.mark.parametrize(
    "plant",
    [
        lambda: mpc.Plant.from_function(lambda x, u: both(x, u, math.sin, math.cos), **CUT),
        lambda: mpc.Plant.from_function(both, 4, 2, 0.05, continuous=True),
        lambda: mpc.Plant.from_function([one, one], neighbours=[[1], [0]], sampling="exact", **CUT),
        lambda: mpc.Plant.from_function(
            control.nlsys(lambda t, x, u, _: np.array(both(x, u)), states=4, inputs=2), dt=0.05
        ),
    ],
    ids=["scalars", "cut by us", "by subsystem", "python-control"],
)
def test_every_way_to_state_a_model_gives_the_plan_of_exact_derivatives(plant):
    exact = first_plan(mpc.Plant.from_function(symbolic(), **CUT))
    step = first_plan(plant())
    assert step.status == "optimal" and step.planned_u == pytest.approx(exact.planned_u, abs=2e-3)


def test_a_subsystem_takes_only_its_neighbours_states():
    ring = [[(i + 1) % 6] for i in range(6)]
    cut = np.arange(12).reshape(6, 2), np.arange(6)[:, None]
    plant = mpc.Plant.from_function([one] * 6, *cut, 0.02, continuous=True, neighbours=ring, sampling="local")
    controller = mpc.Controller(plant, 10, R=0.01)
    x = np.linspace(-1, 1, 12)
    step = controller.step(x)
    assert controller._agent.planner.formulation.problem.graph.number_of_edges() == 6
    assert step.planned_x[0] == pytest.approx(plant.advance(x, step.u), abs=1e-3)


def test_time_and_disturbances_reach_the_function():
    def f(x, u, d, seconds):
        return 0.5 * x + u + u**3 + d * np.cos(seconds)

    plant = mpc.Plant.from_function(f, 1, 1, 0.5, disturbances=1, timed=True)
    result = mpc.simulate(mpc.Controller(plant, 3, R=0), [0.0], 6, disturbance=2)
    u = result.inputs.u0.to_numpy()
    assert u + u**3 == pytest.approx(-2 * np.cos(0.5 * np.arange(6)), abs=1e-3)


def test_hard_bounds_hold_or_are_named():
    plant = mpc.Plant.from_function(both, **CUT)
    step = first_plan(plant, bounds={"x1": (-0.2, 0.2)})
    assert step.status == "optimal" and step.planned_x[:, 1].min() == pytest.approx(-0.2, abs=1e-4)
    step = first_plan(plant, bounds={"x2": (-0.5, 0.5)})
    assert step.status == "locally_infeasible" and "x2 would have to jump" in step.message


def test_an_observer_removes_the_offset_of_a_nonlinear_plant():
    def tank(gain):
        return mpc.Plant.from_function(lambda h, u: h + gain * u - 0.3 * np.sqrt(h), 1, 1, C=1, at=(4, 0.6))

    controller = mpc.Controller(tank(1), 6, Q=0, Qy=1, u_bounds=(0, 3))
    result = mpc.simulate(controller, [4], 50, y_ref=9, truth=tank(0.8), observer=True)
    assert result.outputs.y0.iloc[-1] == pytest.approx(9, abs=1e-3)


def test_the_tanks_are_controlled_from_their_lower_levels_alone():
    seeing = mpc.run("four-tanks", nonlinear=True, steps=14)
    start = seeing.states.iloc[0].to_numpy() + np.array([1, 0.3, -1, -0.3])
    observing = mpc.run("four-tanks", nonlinear=True, observer=True, x0=start, steps=14)
    assert observing.status == "optimal"
    assert observing.outputs.iloc[-1].to_numpy() == pytest.approx(seeing.outputs.iloc[-1], abs=0.15)


def test_a_nonlinear_run_resumes(tmp_path):
    mpc.run("pendulums", size=2, steps=2, real_time=True, out=tmp_path)
    resumed, whole = (
        mpc.run("pendulums", size=2, steps=5, real_time=True, **o)
        for o in ({"out": tmp_path, "resume": True}, {})
    )
    assert resumed.inputs.to_numpy() == pytest.approx(whole.inputs.to_numpy(), abs=1e-3)
    with pytest.raises(InputError, match="function of the plant differs"):
        mpc.run("pendulums", size=2, steps=6, real_time=True, nonlinear=False, out=tmp_path, resume=True)


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda x, u: x[:1], "returns 1 numbers; expected 2"),
        (lambda x: x, "fails on arguments of 2, 1 entries with TypeError"),
        (lambda x, u: np.log(x - 5), "Give a usual"),
        ("f", "must be a function"),
    ],
)
def test_a_function_that_cannot_be_used_is_named(f, message):
    with pytest.raises(InputError, match=message):
        mpc.Plant.from_function(f, 2, 1)
