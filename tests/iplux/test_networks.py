"""The front ends on a simulated network, and agents that come and go."""

import json

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

import iplux
from iplux import InputError, mpc
from iplux_core import Network
from tests.iplux.mpc.central import central


@pytest.mark.parametrize(
    "line",
    [
        "dispatch pglib:case30_ieee --model ac",
        "dispatch pglib:case14_ieee --contingencies all --overload-cost 100",
        "schedule case9 --profile rts79 --steps 2 --horizon 3",
        "mpc pendulums --size 2 --steps 2",
        "consensus {data} --target y --agents 3",
    ],
)
def test_each_command_keeps_its_answer_and_reports_the_network(command, tmp_path, line):
    (tmp_path / "data.csv").write_text("a,y\n1,2\n2,3\n3,5\n4,4\n5,7\n6,7\n")
    words = [word.format(data=tmp_path / "data.csv") for word in [*line.split(), "--json"]]
    perfect, lossy = (
        json.loads(command(*words, *more).out) for more in ([], ["--packet-loss", 0.2, "--latency", 0.02])
    )
    assert lossy["status"] == "optimal" and lossy["cost"] == pytest.approx(perfect["cost"], rel=1e-4)
    assert lossy["messages_lost"] > 0 and lossy["network_seconds"] > 0.04 * lossy["iterations"]
    assert "network_seconds" not in perfect


def test_a_lossy_step_ends_within_its_period():
    result = mpc.run("hycon2", steps=50, network=Network(0.2, 0.02), deadline=1)
    assert (result.steps.status == "optimal").mean() >= 0.8


def test_a_deadline_costs_little():
    result = mpc.run("hycon2", steps=50, network=Network(0.2, 0.02), deadline=0.5)
    assert result.cost == pytest.approx(mpc.run("hycon2", steps=50).cost, rel=0.05)
    assert result.steps.network_seconds.max() == pytest.approx(0.5) and result.status == "time_limit"
    assert "Raise the iteration limit, the deadline" in result.message
    with pytest.raises(InputError, match="with a latency"):
        mpc.run("hycon2", deadline=1)


def right_input(scenario, result, k):
    x = result.states.loc[k].to_numpy()
    return central(scenario.plant, x, **scenario.design)[0][0]


def test_a_silent_subsystem_follows_its_last_plan_and_returns():
    scenario = mpc.read("chain", size=4)
    network = Network(0.1, 1e-4, down={"mass1": (0.59, 1.19)})
    result = mpc.run(scenario, steps=8, network=network)
    plan = central(scenario.plant, result.states.loc[2].to_numpy(), **scenario.design)[0]
    assert result.status == "optimal"
    assert result.inputs["mass1.u"][3:6].to_numpy() == pytest.approx(plan[1:4, 0], abs=1e-3)
    for k in (2, 6, 7):
        assert result.inputs.loc[k].to_numpy() == pytest.approx(right_input(scenario, result, k), abs=1e-4)


@pytest.mark.parametrize("ring", [False, True])
def test_news_goes_around_a_silent_subsystem_or_not_at_all(ring):
    A, own = 0.9 * np.eye(3) + 0.3 * (np.eye(3, k=1) + np.eye(3, k=-1)), [[0], [1], [2]]
    A[2, 0] = 0.3 * ring
    plant = mpc.Plant.from_matrices(A, np.eye(3), own, own, dt=1, names=["left", "middle", "right"])

    def second_step(left):
        network = Network(latency=0.001, down={"middle": (1, None)}, patience=0.5)
        controller = mpc.Controller(plant, 6, network=network)
        controller.step([1, 1, 1])
        return controller.step([left, 0.5, 0.5])

    calm, shaken = second_step(1), second_step(5)
    assert shaken.status == ("optimal" if ring else "disconnected") and (calm.u[2] != shaken.u[2]) == ring
    assert (shaken.solution.traffic.messages > 0) == ring


def test_a_subsystem_joins_leaves_and_returns():
    scenario = mpc.read("chain", size=4)
    result = mpc.run(scenario, steps=8, absent={"mass3": [(0, 2), (4, 6)]})
    assert (result.inputs["mass3.u"] == 0).tolist() == [True, True, False, False] * 2
    for k in (2, 6):
        assert result.inputs.loc[k].to_numpy() == pytest.approx(right_input(scenario, result, k), abs=1e-4)
    rest, Q = np.array([0.5, 0.5, 0, 0.5]), np.repeat([1, 1, 0, 1], 2)
    without = central(scenario.plant, result.states.loc[4].to_numpy(), 15, Q, 0.1, u_bounds=(-rest, rest))[0][
        0
    ]
    assert result.inputs.loc[4].to_numpy() == pytest.approx(without, abs=1e-4)
    with pytest.raises(InputError, match="'mass9', which is not there"):
        scenario.controller().step(np.zeros(8), absent=["mass9"])


def test_a_run_on_a_network_resumes(tmp_path):
    options = {
        "network": Network(0.2, 0.002, down={"area2": (5, 8)}),
        "deadline": 0.2,
        "absent": {"area1": (3, 4)},
    }
    mpc.run("hycon2", steps=6, out=tmp_path, **options)
    resumed, whole = (
        mpc.run("hycon2", steps=10, out=tmp_path, resume=True, **options),
        mpc.run("hycon2", steps=10, **options),
    )
    assert resumed.inputs.equals(whole.inputs) and resumed.messages_lost == whole.messages_lost
    with pytest.raises(InputError, match="network differs"):
        mpc.run("hycon2", steps=12, out=tmp_path, resume=True, **options | {"network": Network(0.1, 0.002)})


def test_a_generator_and_a_line_drop_out_of_a_schedule():
    flat = pd.DataFrame({"factor": np.ones(6)})
    absent = {"gen 1": (1, 3), "line 0": (2, 4)}
    result = iplux.dispatch.schedule(pandapower.networks.case30(), flat, horizon=2, absent=absent)
    for k in range(6):
        net = pandapower.networks.case30()
        net.gen.loc[1, "in_service"], net.line.loc[0, "in_service"] = not 1 <= k < 3, not 2 <= k < 4
        pp.rundcopp(net)
        assert result.steps.cost.iloc[k] == pytest.approx(net.res_cost, rel=1e-5)
        assert result.flows.iloc[k, :41].to_numpy() == pytest.approx(net.res_line.p_from_mw, abs=0.02)


def test_a_silent_area_keeps_to_its_plan_while_the_others_meet_the_load():
    actual, forecast = (pd.DataFrame({"factor": values}) for values in ([0.8, 1.0, 0.9], [0.8, 0.9, 0.9]))
    options = {"forecast": forecast, "horizon": 2, "areas": "bus"}
    usual = iplux.dispatch.schedule("wood-wollenberg", actual, **options).generation
    result = iplux.dispatch.schedule(
        "wood-wollenberg", actual, network=Network(0, 0.01, down={3: (3600, 7200)}), **options
    )
    assert result.status == "optimal" and result.generation.iloc[1].sum() == pytest.approx(
        usual.iloc[1].sum()
    )
    assert result.generation.iloc[1:, 2].to_numpy() == pytest.approx(usual.iloc[2, 2], abs=0.01)
