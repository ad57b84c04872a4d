"""The loop on a toy: two stores share a fluctuating demand, and each pays for its level."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import iplux_core as core
from iplux.loop import Horizon, Interrupted, Step, run

PERIODS = 6


def toy(steps, *, weight=1.0, impossible_at=None, budget=None, **options):
    problem, holders = core.Problem(), np.tile([0, 1], PERIODS)
    level = problem.add_variables("level", holders, f=core.Quadratic(weight * (1 + holders)))
    draw = problem.add_variables("draw", holders, f=core.Quadratic(), h=core.Box(-1, 1))
    change = sp.eye_array(2 * PERIODS) - sp.eye_array(2 * PERIODS, k=-2)
    stock = problem.add_equality("stock", {level: change, draw: 1.0}, owner=holders)
    demand = problem.add_equality("demand", {draw: np.kron(np.eye(PERIODS), [1, 1])}, owner=0)
    horizon = Horizon(problem, {level: 2, draw: 2, stock: 2, demand: 1}, **(budget or {}))

    def advance(k, state):
        horizon.solver.update(stock, rhs=np.append(state, np.zeros(2 * PERIODS - 2)))
        horizon.solver.update(demand, rhs=1.8 * np.sin(np.arange(k, k + PERIODS)) + 9 * (k == impossible_at))
        solution = horizon.solve()
        if solution.certificate is not None:
            return Step.failed(solution, "too much demand")
        drawn = solution[draw][:2]
        return Step(solution, state - drawn, {"draw": drawn, "cost": solution.cost, "nothing": np.zeros(0)})

    columns = {"draw": ["=north", "süd, 2"], "cost": ["cost"], "nothing": []}
    return run(horizon, advance, np.ones(2), steps, columns=columns, settings={"weight": weight}, **options)


def assert_same(history, expected):
    for name in expected.columns:
        np.testing.assert_array_equal(history[name], expected[name])
    np.testing.assert_array_equal(history.state, expected.state)
    pd.testing.assert_frame_equal(history.steps.iloc[:, :2], expected.steps.iloc[:, :2])


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def interrupt_after(count):
    def watch(done, steps, step):
        if done == count:
            raise KeyboardInterrupt

    return watch


def test_warm_and_cold_starts_meet_the_demand_alike():
    warm, cold = toy(12), toy(12, budget={"cold": True})
    assert warm.status == cold.status == "optimal"
    np.testing.assert_allclose(warm["draw"].sum(axis=1), 1.8 * np.sin(np.arange(12)), atol=1e-5)
    np.testing.assert_allclose(warm["draw"], cold["draw"], atol=1e-4)


@pytest.mark.parametrize(
    ("budget", "status"), [("max_iter", "iteration_limit"), ("time_limit", "time_limit")]
)
def test_a_spent_budget_marks_the_step_and_keeps_the_bounds(budget, status):
    history = toy(8, budget={budget: 3 if budget == "max_iter" else 1e-9, "tol": 1e-300})
    assert history.status == status
    assert list(history.steps.status) == [status] * 8
    assert "8 of 8 steps" in history.message
    assert abs(history["draw"]).max() <= 1


def test_a_failed_step_ends_the_run_and_fails_again_on_resume(tmp_path):
    for resume in (False, True):
        history = toy(8, impossible_at=3, out=tmp_path, resume=resume)
        assert (len(history), history.status) == (3, "infeasible")
        assert history.message == "stopped at step 3: too much demand"
        assert history.iterations > history.steps.iterations.sum()


@pytest.mark.parametrize("budget", [{}, {"cold": True}, {"max_iter": 7}, {"method": "paper", "max_iter": 30}])
def test_an_interrupted_run_resumes_exactly_and_may_go_further(tmp_path, budget):
    with pytest.raises(Interrupted, match="after 3 steps") as caught:
        toy(6, out=tmp_path, watch=interrupt_after(3), budget=budget)
    assert_same(caught.value.history, toy(3, budget=budget))
    assert_same(toy(9, out=tmp_path, resume=True, budget=budget), toy(9, budget=budget))
    assert_same(toy(9, out=tmp_path, resume=True, budget=budget), toy(9, budget=budget))


def test_the_journal_can_be_read_while_the_run_goes_on(tmp_path):
    def watch(done, steps, step):
        table = pd.read_csv(tmp_path / "journal/draw.csv", index_col=0, float_precision="round_trip")
        assert list(table.columns) == ["'=north", "süd, 2"]
        np.testing.assert_array_equal(table.loc[done - 1], step.values["draw"])
        with pytest.raises(core.InputError, match="another run is still writing"):
            toy(3, out=tmp_path, resume=True)

    assert len(toy(3, out=tmp_path, watch=watch)) == 3


@pytest.mark.parametrize("finished", [0, 4])
def test_a_half_written_step_is_taken_again(tmp_path, finished):
    toy(max(finished, 1), out=tmp_path)
    if not finished:
        (tmp_path / "journal/checkpoint.npz").unlink()
    with open(tmp_path / "journal/draw.csv", "ab") as file:
        file.write(b"4,0.12" * 100)
    (tmp_path / "journal/.checkpoint.npz").write_bytes(b"PK")
    assert_same(toy(6, out=tmp_path, resume=True), toy(6))
    assert len(pd.read_csv(tmp_path / "journal/draw.csv")) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resume": False}, "holds an earlier run"),
        ({"weight": 2.0}, "weight was 1.0, not 2.0"),
        ({"weight": np.ones(2 * PERIODS)}, "weight differs"),
        ({"budget": {"tol": 1e-3}}, "tol was 1e-06, not 0.001"),
        ({"steps": 2}, "already has 4 steps"),
    ],
)
def test_an_earlier_run_is_left_alone(tmp_path, options, message):
    toy(4, out=tmp_path)
    before = contents(tmp_path)
    with pytest.raises(core.InputError, match=message):
        toy(**{"steps": 6, "resume": True} | options, out=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["draw.csv", "steps.csv", "checkpoint.npz", "run.json"])
def test_a_changed_file_is_named(tmp_path, name):
    toy(4, out=tmp_path)
    path = tmp_path / "journal" / name
    path.write_bytes(path.read_bytes()[:-9])
    with pytest.raises(core.InputError, match=f"{name} is missing or was changed"):
        toy(6, out=tmp_path, resume=True)


def test_a_deleted_checkpoint_does_not_cost_the_finished_steps(tmp_path):
    toy(4, out=tmp_path)
    (tmp_path / "journal/checkpoint.npz").unlink()
    with pytest.raises(core.InputError, match="npz is missing"):
        toy(6, out=tmp_path, resume=True)


def test_another_format_version_is_refused(tmp_path):
    toy(1, out=tmp_path)
    path = tmp_path / "journal/run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"version": 2}))
    with pytest.raises(core.InputError, match="format iplux-run 2"):
        toy(2, out=tmp_path, resume=True)


@pytest.mark.parametrize("name", ["levels.csv", "journal/draw.csv", "journal"])
def test_the_users_files_are_not_replaced(tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("mine")
    with pytest.raises(core.InputError, match="another directory"):
        toy(2, out=tmp_path, results=["levels.csv"])
    assert contents(tmp_path) == {tmp_path / name: b"mine"}


def test_resume_needs_a_directory_and_starts_anew_in_an_empty_one(tmp_path):
    with pytest.raises(core.InputError, match="--out"):
        toy(2, resume=True)
    with pytest.warns(UserWarning, match="no run to resume"):
        assert_same(toy(2, out=tmp_path, resume=True), toy(2))
