import copy
import pickle

import numpy as np
import pytest

import iplux_core as core
from iplux_core.numerics import compiled
from tests.iplux_core.random_problems import KINDS, random_twin


def market(prices=(1, 2, 3, 4), demand=5.0, upper=2.0):
    problem = core.Problem()
    x = problem.add_variables(
        "x", np.arange(4), f=core.Linear(prices) + core.Quadratic(0.5), h=core.Box(0, upper)
    )
    return problem, x, problem.add_equality("demand", {x: np.ones(4)}, demand)


def test_updated_data_give_the_answer_of_a_fresh_set_up():
    problem, x, demand = market()
    solver = core.Solver(problem)
    first = solver.solve()
    solver.update(x, f=core.Linear([4, 3, 2, 1]) + core.Quadratic(0.5), h=core.Box(0, 3))
    solver.update(demand, rhs=7)
    assert solver.solve().x == pytest.approx(core.solve(market([4, 3, 2, 1], 7, 3)[0]).x, abs=1e-4)
    assert core.solve(problem).x.tolist() == first.x.tolist()


def test_a_refused_update_changes_nothing():
    problem, x, demand = market()
    solver = core.Solver(problem)
    with pytest.raises(core.InputError, match=r"variables 'x'.*crossed"):
        solver.update(x, f=core.Linear(0), h=core.Box(1, 0))
    with pytest.raises(core.InputError, match="new Solver"):
        solver.update(x, f=core.Exponential())
    with pytest.raises(core.InputError, match=r"'demand'.*NaN"):
        solver.update(demand, rhs=np.nan)
    assert solver.solve().x.tolist() == core.solve(problem).x.tolist()


def test_a_warm_start_saves_iterations_and_reset_forgets_it():
    solver = core.Solver(random_twin(1, KINDS).problem)
    cold, warm = solver.solve(), solver.solve()
    solver.reset()
    assert warm.iterations <= 20 < cold.iterations
    assert solver.solve().history == cold.history


def test_the_state_carries_a_run_over_to_another_solver():
    problem = random_twin(2, KINDS).problem
    first, second = core.Solver(problem), core.Solver(problem)
    first.solve(max_iter=100)
    second.state = first.state
    assert second.solve().history == first.solve().history
    with pytest.raises(core.InputError, match="another problem"):
        core.Solver(market()[0]).state = first.state


def test_a_shift_moves_the_whole_warm_start_one_period_on():
    problem, demand = core.Problem(), np.array([3.0, 5, 4, 4])
    x = problem.add_variables(
        "x", np.tile(np.arange(3), 4), f=core.Linear(np.tile([1, 2, 3], 4)), h=core.Box(0, 2.2)
    )
    period = np.arange(12) // 3
    total = problem.add_equality(
        "total", {x: core.Linear(1).on(np.arange(12), period)}, demand, owner=core.DENSE
    )
    limit = problem.add_inequality(
        "limit", {x: core.Quadratic().on(np.arange(12), period)}, 4.5, owner=core.DENSE
    )
    solver = core.Solver(problem, core.Tuned(rolling=True))
    before = solver.solve(tol=1e-9)
    solver.shift({x: 3, total: 1, limit: 1})
    solver.update(total, rhs=[5, 4, 4, 4])
    after = solver.solve()
    assert after.iterations == 1
    assert after[x][:9] == pytest.approx(before[x][3:], abs=1e-6)


def test_a_solver_recovers_from_infeasible_data():
    problem, _, demand = market(demand=9)
    solver = core.Solver(problem)
    failed = solver.solve()
    solver.update(demand, rhs=5)
    assert (failed.status, failed.cost) == ("infeasible", np.inf)
    assert (failed.certificate.x < 0).all()
    assert solver.solve().cost == pytest.approx(11.25, rel=1e-5)


@pytest.mark.parametrize("method", ["tuned", core.Paper(alpha=20)])
def test_limits_end_a_run_with_their_own_status(method):
    problem = random_twin(3, KINDS).problem
    counted, timed = core.solve(problem, method, max_iter=13), core.solve(problem, method, time_limit=1e-9)
    assert (counted.status, counted.iterations) == ("iteration_limit", 13)
    assert (timed.status, timed.iterations) == ("time_limit", 10)
    assert [check.iteration for check in counted.history] == [10, 13]


def test_an_interrupted_solver_goes_on():
    def interrupt(progress):
        if progress.residuals.iteration == 30:
            raise KeyboardInterrupt

    solver = core.Solver(market()[0])
    with pytest.raises(KeyboardInterrupt):
        solver.solve(watch=interrupt)
    assert solver.solve().cost == pytest.approx(11.25, rel=1e-5)


@pytest.mark.parametrize(
    "settings", [{"tol": 0}, {"tol": np.nan}, {"max_iter": 0}, {"time_limit": -1}, {"method": "admm"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(core.InputError):
        core.solve(market()[0], **settings)


def test_compiling_does_not_use_up_the_time_limit(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def wait(_):
        now[0] += 60

    def compile_slowly(progress):
        compiled._Compiling.timed(wait, progress)

    assert core.solve(market()[0], time_limit=5, watch=compile_slowly).status == "optimal"
    assert core.solve(market()[0], time_limit=5, watch=wait).status == "time_limit"


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda thing: pickle.loads(pickle.dumps(thing))])
@pytest.mark.parametrize("method", ["tuned", "paper"])
@pytest.mark.parametrize("network", [None, core.Network(packet_loss=0.1)])
def test_a_copy_of_a_solver_goes_on_like_the_original(duplicate, method, network):
    solver = core.Solver(random_twin(3, ("2b", "2d")).problem, method, network=network)
    solver.solve(max_iter=20)
    twin = duplicate(solver)
    first, second = solver.solve(max_iter=60), twin.solve(max_iter=60)
    assert first.history == second.history and (duplicate(first).x == second.x).all()


def test_a_rolling_solver_factors_again_only_within_a_long_solve():
    solver = core.Solver(random_twin(3, KINDS).problem, core.Tuned(rolling=True))
    first, long = solver.solve(tol=1e-15, max_iter=20), solver.solve(tol=1e-30, max_iter=200)
    solver.reset()
    again = solver.solve(tol=1e-15, max_iter=20)
    assert (first.traffic.factorisations, again.traffic.factorisations) == (0, 0)
    assert long.traffic.factorisations > 0
    assert again.history == first.history
