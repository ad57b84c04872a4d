"""`optimal`, `infeasible` and `unbounded` on problems whose numbers mislead."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import iplux_core as core


def test_a_wedge_whose_tip_is_far_away_has_its_optimum():
    for slope, rows, rhs, cost in (
        ([1, 0], [[-1, 1], [1, -1.00001]], [0, -1], 1e5),
        ([-1, 0], [[1, -1], [-1, 1.0001]], [0, 1], -1e4),
    ):
        problem = core.Problem()
        x = problem.add_agent("a", 2, f=core.Linear(slope), h=core.Box(0))
        problem.add_inequality("wedge", {x: rows}, rhs)
        solution = core.solve(problem)
        assert solution.status == "optimal" and solution.cost == pytest.approx(cost, rel=1e-5)


@pytest.mark.parametrize("links", [10, 25, 60])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_chain_that_doubles_at_each_link_is_neither_infeasible_nor_unbounded(links, sign):
    problem = core.Problem()
    x = problem.add_variables(
        "x", np.arange(links) % 3, f=core.Linear(sign * np.eye(links)[-1]), h=core.Box(0)
    )
    problem.add_inequality(
        "chain", {x: sign * (2 * np.eye(links, k=-1) - np.eye(links))}, -sign * np.eye(links)[0]
    )
    solution = core.solve(problem, max_iter=3000)
    if solution.status == "optimal":
        assert solution.cost == pytest.approx(sign * 2 ** (links - 1), rel=1e-4)
    else:
        assert solution.status == "iteration_limit" and links > 10


def test_a_drift_without_a_proof_is_named_at_the_limit():
    problem = core.Problem()
    x = problem.add_agent("a", 2, f=core.Linear([1, 0]), h=core.Box(0))
    problem.add_inequality("wedge", {x: [[-1, 1], [1, -1 - 1e-9]]}, [0, -1])
    solution = core.solve(problem, max_iter=1000)
    assert solution.status == "iteration_limit" and "may be infeasible" in solution.message


@pytest.mark.parametrize("limit", [1e12, 1e19, 1e20, 1e30, np.inf])
@pytest.mark.parametrize("owner", [None, core.DENSE])
def test_a_far_limit_is_none_until_an_update_brings_it_near(limit, owner):
    problem = core.Problem()
    x = [problem.add_agent(i, f=core.Quadratic(center=3), h=core.Box(1, limit)) for i in range(2)]
    cap = problem.add_inequality("cap", dict.fromkeys(x, 1), limit, owner=owner)
    solver = core.Solver(problem)
    for rhs, right, price in ((limit, 3, 0), (4, 2, 1), (limit, 3, 0)):
        solver.update(cap, rhs=rhs)
        solution = solver.solve()
        assert solution.status == "optimal"
        assert [*solution.x, *solution[cap]] == pytest.approx([right, right, price], abs=1e-4)
    solver.update(cap, rhs=1.5)
    assert solver.solve().status == "infeasible"


def test_the_printed_method_takes_an_infinite_limit():
    problem = core.Problem()
    x = problem.add_agent("a", 2, f=core.Quadratic(center=[1, 2]), h=core.Box(0, 10))
    problem.add_inequality("rows", {x: [[1, 1], [0, 1]]}, [np.inf, 1])
    solution = core.solve(problem, "paper")
    assert solution.status == "optimal" and solution.x == pytest.approx([1, 1], abs=1e-4)


@pytest.mark.parametrize("price", [1e4, 1e7, 1e9])
@pytest.mark.parametrize("linked", [False, True])
def test_a_dear_agent_hides_no_error_of_a_cheap_one(price, linked):
    problem = core.Problem()
    dear = problem.add_agent("dear", f=core.Linear(price))
    cheap = problem.add_agent("cheap", 2, f=core.Linear([-1, -2]), h=core.Box(0))
    problem.add_inequality("floor", {dear: -1}, -1.0 * linked)
    problem.add_inequality("cap", {cheap: [[1, 3], [2, 1]]}, [4, 3])
    if linked:
        problem.add_inequality("loose", {dear: 1, cheap: [[1, 1]]}, 100)
    solution = core.solve(problem)
    assert solution.status == "optimal" and solution[cheap] == pytest.approx([1, 1], abs=1e-4)


def test_a_dear_agent_hides_no_ray():
    problem = core.Problem()
    problem.add_equality("one", {problem.add_agent("dear", f=core.Linear(1e6), h=core.Box(0)): 1}, 1)
    problem.add_agent("cheap", f=core.Linear(-1), h=core.Box(0))
    assert "along agent 'cheap'" in core.solve(problem).message


def test_rounding_in_an_empty_row_is_no_violation_but_more_is():
    for rhs, status in ((0.3 - 0.1 - 0.2, "optimal"), (-1e-3, "infeasible")):
        problem = core.Problem()
        x = problem.add_agent("a", 2, f=core.Quadratic([[2, 1], [1, 2]], center=[1, 2]))
        problem.add_inequality("rows", {x: [[0, 0], [1, 3]]}, [rhs, 1])
        solution = core.solve(problem)
        assert solution.status == status
        assert status == "infeasible" or solution.cost == pytest.approx(18 / 7 * 1.5, rel=1e-5)


def test_a_sparse_quadratic_stays_sparse():
    size = 600
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    center, problem = np.sin(np.arange(size) / 20), core.Problem()
    problem.add_agent("a", size, f=core.Quadratic(center=center) + core.Quadratic(D.T @ D))
    solver = core.Solver(problem)
    assert len(solver._method.engine.lifted.matrix.row) < 4 * size
    assert solver.solve().x == pytest.approx(np.linalg.solve(np.eye(size) + D.T @ D, center), abs=1e-5)
    with pytest.raises(core.InputError, match="not convex"):
        core.Problem().add_agent("a", size, f=core.Quadratic(D.T @ D - 0.01 * sp.eye_array(size)))


def disguised_program(seed, disguise):
    """A small LP with its verdict from HiGHS, and the same in misleading units. Also the way back."""
    rng = np.random.default_rng(seed)
    n, m = rng.integers(3, 10), rng.integers(2, 9)
    A, c = rng.normal(size=(m, n)) * (rng.random((m, n)) < 0.6), rng.normal(size=n)
    b, equal = A @ rng.random(n) + rng.normal(size=m) * (seed % 3 == 0), np.arange(m) < rng.integers(0, 3)
    b[~equal] += 0.3
    lower, upper = np.where(rng.random(n) < 0.8, 0, -np.inf), np.where(rng.random(n) < 0.6, 2, np.inf)
    central = {"bounds": np.column_stack([lower, upper]), "options": {"presolve": False}}
    right = linprog(c, A[~equal], b[~equal], A[equal], b[equal], **central)

    rows, columns, cost = (
        10 ** (rng.uniform(-6, 6, size) * (name in disguise))
        for name, size in (("rows", m), ("columns", n), ("cost", 1))
    )
    shift = rng.uniform(-1e6, 1e6, n) * ("shift" in disguise)
    problem = core.Problem()
    f, h = core.Linear(cost * c / columns), core.Box((lower + shift) * columns, (upper + shift) * columns)
    x = problem.add_variables("x", np.arange(n) % 3, f=f, h=h)
    matrix, rhs = rows[:, None] * A / columns, rows * (b + A @ shift)
    for add, chosen in ((problem.add_equality, equal), (problem.add_inequality, ~equal)):
        if chosen.any():
            add(add.__name__, {x: matrix[chosen]}, rhs[chosen])
    if "dear" in disguise:
        problem.add_equality("dear", {problem.add_agent("dear", f=core.Linear(1e9), h=core.Box(0)): 1}, 1)

    def errors(solution):
        point = solution[x] / columns - shift
        excess = np.where(equal, abs(A @ point - b), A @ point - b)
        return max(excess.max() / (1 + abs(point).max()), abs(c @ point - right.fun) / (1 + abs(right.fun)))

    return problem, {0: "optimal", 2: "infeasible", 3: "unbounded"}[right.status], errors


@pytest.mark.parametrize("disguise", ["rows", "columns", "cost", "shift", "dear", "rows columns cost dear"])
def test_no_verdict_is_wrong_in_any_disguise(disguise):
    undecided, verdicts = 0, set()
    for seed in range(40):
        problem, verdict, errors = disguised_program(seed, disguise)
        solution = core.solve(problem, max_iter=10_000)
        undecided += solution.status == "iteration_limit"
        verdicts.add(solution.status)
        assert solution.status in (verdict, "iteration_limit"), seed
        assert solution.status != "optimal" or errors(solution) < 1e-4, seed
    assert (
        undecided <= (3 if disguise == "shift" else 1) and {"optimal", "infeasible", "unbounded"} <= verdicts
    )
