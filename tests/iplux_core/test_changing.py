import pickle

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import iplux_core as core
from tests.iplux_core import changing


@pytest.mark.parametrize("method", ["tuned", core.Tuned(rolling=True)], ids=str)
def test_new_entries_match_a_fresh_set_up_in_fewer_iterations(method):
    changing.check([changing.updated(seed, method) for seed in range(5)])


@pytest.mark.parametrize("agents", [31, 29])
def test_a_problem_with_more_or_fewer_agents_starts_from_the_last_solution(agents):
    changing.check([changing.regrown(seed, agents=agents) for seed in range(30)])


def test_agents_are_matched_by_name_when_the_first_has_left():
    """Losing one end and gaining another moves every price, so only the start is surely better."""
    for seed in range(5):
        warm, fresh = changing.regrown(seed, core.Tuned(condense=False), agents=31, without=[0])
        assert warm.status == "optimal" and warm.x == pytest.approx(fresh.x, abs=1e-4)
        assert abs(warm.history[0].cost - fresh.cost) < abs(fresh.history[0].cost - fresh.cost)


@pytest.mark.parametrize("factor", [1e4, 1e-4])
@pytest.mark.parametrize("owner", [core.DENSE, 3])
@pytest.mark.parametrize("kind", ["add_equality", "add_inequality"])
def test_a_row_in_other_units_takes_no_longer_than_a_fresh_solve(factor, owner, kind):
    center, weights = np.random.default_rng(1).normal(size=(2, 8))

    def stated(unit):
        problem = core.Problem()
        x = problem.add_variables("x", np.arange(8), f=core.Quadratic(center=center), h=core.Box(-2, 2))
        problem.add_equality("links", {x: np.eye(4, 8) - np.eye(4, 8, 1)}, 0.1)
        return problem, x, getattr(problem, kind)("total", {x: unit * weights}, -2 * unit, owner=owner)

    problem, x, total = stated(1)
    solver = core.Solver(problem)
    before = solver.solve()
    solver.update(total, terms={x: factor * weights}, rhs=-2 * factor)
    after, fresh = solver.solve(), core.solve(stated(factor)[0])
    assert after.status == "optimal" and after.x == pytest.approx(before.x, abs=1e-4)
    assert after.iterations <= fresh.iterations


def pair(matrix, graph=None):
    problem = core.Problem(graph)
    x = problem.add_variables("x", [0, 1], f=core.Quadratic(center=[1, 2]))
    return problem, x, problem.add_equality("row", {x: matrix}, 1, owner=0)


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_a_stored_zero_is_part_of_the_pattern(method):
    problem, x, row = pair(sp.coo_array(([1.0, 0.0], ([0, 0], [0, 1]))))
    solver = core.Solver(problem, method)
    assert not problem.graph.edges and solver.solve().x == pytest.approx([1, 2], abs=1e-4)
    for matrix, right in (([[1, 1]], [0, 1]), ([[0, 2]], [1, 0.5])):
        solver.update(row, terms={x: matrix})
        assert solver.solve().x == pytest.approx(right, abs=1e-4)
    assert core.solve(problem).x == pytest.approx([1, 2], abs=1e-4)


def test_a_refused_update_changes_nothing():
    stored = sp.coo_array(([1.0, 0.0], ([0, 0], [0, 1])))
    for (problem, x, row), term, cause in (
        (pair([[1, 0]]), [[3, 1]], r"entry \(0, 1\) is outside the stated pattern"),
        (pair([[1, 0]]), core.Quadratic(), "only matrices"),
        (pair([[1, 0]]), [[1, 0], [1, 0]], "2 rows"),
        (pair(stored, nx.empty_graph(2)), [[3, 1]], "lacks the link"),
    ):
        solver = core.Solver(problem)
        with pytest.raises(core.InputError, match=cause):
            solver.update(row, terms={x: term}, rhs=5)
        assert solver.solve().x == pytest.approx([1, 2], abs=1e-4)


def test_a_pickled_solution_starts_another_method():
    problem = changing.ring(0, 3)[0]
    solver = core.Solver(problem)
    solver.start_from(pickle.loads(pickle.dumps(core.solve(problem, "paper", max_iter=300))))
    assert solver.solve().cost == pytest.approx(core.solve(problem).cost, rel=1e-5)


@pytest.mark.parametrize("number", changing.KNOWN)
def test_a_series_reaches_the_known_local_optimum(number):
    changing.check_known(number)


def test_a_series_says_when_it_finds_no_feasible_point_or_runs_out():
    circle = lambda a, b: [a**2 + b**2 - 9], core.Linear([1, 1]), (-1, 1), [0.5, 0.5]
    assert changing.nonconvex(*circle).status == "locally_infeasible"
    short = changing.nonconvex(*changing.KNOWN[71][:4], max_iter=45)
    assert (short.status, short.iterations) == ("iteration_limit", 45) and np.isfinite(short.cost)
