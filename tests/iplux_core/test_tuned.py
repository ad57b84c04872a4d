from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import linprog

import iplux_core as core
from iplux_core.comms.comms import Comms
from iplux_core.placement.shard import Shard
from iplux_core.problems.problem import statement_of
from iplux_core.tuned.constants import FULL_BALANCES, FULL_REFITS, RELAXATION
from iplux_core.tuned.engine import Engine
from iplux_core.tuned.method import TunedMethod
from tests.iplux_core.random_problems import KINDS, random_twin

MIXES = [kinds for count in range(5) for kinds in combinations(KINDS, count)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kinds", MIXES, ids="+".join)
def test_every_mix_of_constraints_matches_cvxpy(kinds, seed):
    twin = random_twin(100 * MIXES.index(kinds) + seed, kinds)
    optimum, solution = twin.central().value, core.solve(twin.problem)
    cost, violation = twin.judge(solution)
    assert solution.status == "optimal"
    assert cost == pytest.approx(optimum, rel=1e-5, abs=1e-5)
    assert solution.cost == pytest.approx(cost)
    assert violation <= 1e-5


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kinds", MIXES[1:], ids="+".join)
def test_an_infeasible_mix_is_reported_with_its_constraint(kinds, seed):
    solution = core.solve(random_twin(seed, kinds, infeasible=True).problem)
    assert solution.status == "infeasible"
    assert f"constraint '{kinds[seed % len(kinds)]} 0'" in solution.message


@pytest.mark.parametrize("seed", range(4))
def test_multipliers_match_cvxpy(seed):
    twin = random_twin(seed, ("2a", "2b"))
    twin.central()
    solution = core.solve(twin.problem, tol=1e-8)
    for constraint, row in twin.rows.items():
        assert solution[constraint] == pytest.approx(row.dual_value, abs=1e-5, rel=1e-5)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("seed", range(60))
def test_linear_programs_end_as_highs_says(seed, rough):
    """About a third each are solvable, infeasible and unbounded. Columns and rows are badly scaled."""
    rng = np.random.default_rng(seed)
    size, row_size = 10.0 ** rng.uniform(-2, 2, 8), 10.0 ** rng.uniform(-2, 2, (5, 1))
    A = rng.normal(size=(5, 8)) * (rng.random((5, 8)) < 0.7) / size * row_size
    b, c = rng.normal(size=5) * row_size[:, 0], rng.normal(size=8) / size
    lower, upper = np.where(rng.random(8) < 0.85, 0, -np.inf), np.where(rng.random(8) < 0.3, 2 * size, np.inf)
    limits = {
        "A_ub": A[3:],
        "b_ub": b[3:],
        "A_eq": A[:3],
        "b_eq": b[:3],
        "bounds": np.column_stack([lower, upper]),
    }
    reference = linprog(c, **limits)
    expected = (
        "optimal" if reference.success else "unbounded" if linprog(0 * c, **limits).success else "infeasible"
    )

    problem = core.Problem()
    x = problem.add_variables("x", np.arange(8) // 2, f=core.Linear(c), h=core.Box(lower, upper))
    problem.add_equality("equal", {x: A[:3]}, b[:3])
    problem.add_inequality("below", {x: A[3:]}, b[3:])
    network = core.Network(0.25, 0.01, seed, burst=1 + seed % 3, jitter=0.005, down={seed % 4: (0.5, 2)})
    solution = core.solve(problem, network=network if rough else None)

    assert solution.status == expected
    if reference.success:
        assert solution.cost == pytest.approx(reference.fun, rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_answer_does_not_depend_on_the_unit_of_cost(factor):
    problem = core.Problem()
    x = problem.add_variables("x", np.arange(3), f=factor * core.Quadratic([1, 2, 4]), h=core.Box(0, 3))
    problem.add_equality("sum", {x: np.ones(3)}, 6)
    assert core.solve(problem).x == pytest.approx([3, 2, 1], abs=1e-4)


@pytest.mark.parametrize(("rhs", "status"), [([2, 4], "optimal"), ([2, 4.1], "infeasible")])
def test_an_agent_may_own_rows_that_repeat(rhs, status):
    problem = core.Problem()
    problem.add_equality("twice", {problem.add_agent("a", 2, f=core.Quadratic()): [[1, 1], [2, 2]]}, rhs)
    assert core.solve(problem).status == status


@pytest.mark.parametrize("anchored", [True, False])
@pytest.mark.parametrize("condense", [True, False])
def test_the_kernels_follow_the_plain_iteration(anchored, condense):
    rng = np.random.default_rng(0)
    A, b, c = sp.random(6, 12, 0.5, random_state=1).toarray(), rng.normal(size=6), rng.normal(size=12)
    owner, step, omega = np.arange(6) // 2, rng.uniform(0.5, 2, 12), 3.0
    problem = core.Problem()
    x = problem.add_variables(
        "x", np.arange(12) % 3, f=core.Linear(c) + core.Quadratic(), h=core.Box(-1, 1), scale=step**0.5
    )
    problem.add_equality("rows", {x: A}, b, owner=owner)
    engine = Engine(Shard(statement_of(problem), Comms(core.OneProcess())), condense)
    engine.omega[:] = omega
    engine.load_rhs()
    engine.anchor()
    engine.run(0, 25, anchored)

    sharers = sum((A[owner == i] != 0).any(axis=0) for i in range(3))
    S = (A * sharers * step) @ A.T * (owner[:, None] == owner)
    S = (A * step) @ A.T if condense else S
    x, y, tau = np.zeros(12), np.zeros(6), step / omega
    for k in range(1, 26):
        x1 = np.clip((x - tau * (c + A.T @ y)) / (1 + tau), -1, 1)
        y1 = y + omega * np.linalg.solve(S, A @ (2 * x1 - x) - b)
        x, y = (
            k * (2 * new - old) / (k + 1) if anchored else old + RELAXATION * (new - old)
            for old, new in ((x, x1), (y, y1))
        )
    assert engine.state.x1 == pytest.approx(x1, abs=1e-8)
    assert engine.y1 == pytest.approx(y1, abs=1e-7)


def test_changes_of_the_steps_fade_within_the_default_limit():
    """The proof of convergence needs that. The same refit moves the steps less when it comes late."""

    def change(iteration):
        solver = core.Solver(random_twin(0, ("2d",)).problem)
        solver.solve(max_iter=15)
        method, before = solver._method, solver._method.engine.step
        method.adaptation.refit(iteration)
        return abs(np.log(method.engine.step / before)).max()

    limit = TunedMethod.default_max_iter
    assert change(limit) < 0.7 * change(FULL_REFITS) and limit / 100 > FULL_BALANCES
