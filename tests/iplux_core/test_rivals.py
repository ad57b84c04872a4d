from types import SimpleNamespace

import networkx as nx
import numpy as np
import pytest
from numpy.testing import assert_allclose

import iplux_core as core
from iplux_core import rivals
from tests.iplux_core.stacked import KINDS, Stacked

DIMINISHING = [
    (rivals.DualDecomposition(4, decay=0.75), KINDS, 0.3),
    (rivals.DualSubgradient(1.5), KINDS, 0),
    (rivals.PrimalDualPerturbation(2, decay=0.75, rho1=0.1, rho2=0.05), KINDS, 0),
]
ALL = [
    rivals.DualDecomposition(),
    rivals.DualSubgradient(),
    rivals.PrimalDualPerturbation(),
    rivals.PrimalDualGradient(0.1),
    rivals.TrackingADMM(),
    rivals.RSDD(),
]
each_rival = pytest.mark.parametrize("rival", ALL, ids=lambda rival: type(rival).__name__)


def sharing(rival, graph=None, f=None, h=None, term=1):
    """Four agents want 1, 2, 3 and 4 of a total of 6: each gets one less, at the price 1."""
    problem = core.Problem(graph or nx.cycle_graph(4))
    x = [problem.add_agent(i, f=f or core.Quadratic(1, i + 1), h=h or core.Box(-9, 9)) for i in range(4)]
    add = problem.add_equality if isinstance(rival, rivals.TrackingADMM) else problem.add_inequality
    return problem, add("total", dict.fromkeys(x, term), 6, owner=core.DENSE), x


@pytest.mark.parametrize(("rival", "kinds", "l1"), DIMINISHING)
def test_diminishing_steps_approach_the_optimum(rival, kinds, l1):
    s = Stacked(0, kinds, l1)
    best, solver = s.central()[0][s.x], core.Solver(s.problem, rival)
    early, late = solver.solve(max_iter=100), solver.solve(max_iter=1900)
    distance = [abs(point.x - best).max() for point in (early, late, early.average, late.average)]
    assert late.status == "iteration_limit"
    assert distance[1] < min(0.05, distance[0] / 2)
    assert distance[3] < distance[2] / 1.5


@pytest.mark.parametrize(
    ("rival", "kinds", "l1"),
    [(rivals.PrimalDualGradient(0.06, 0.5), KINDS, 0), (rivals.TrackingADMM(), ("2b", "2d"), 0.3)],
)
def test_fixed_steps_reach_the_optimum(rival, kinds, l1):
    s = Stacked(0, kinds, l1)
    best, _, u_star, v_star = s.central()
    solution = core.solve(s.problem, rival)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(s.Phi(best), abs=2e-5)
    assert_allclose(solution.x, best[s.x], atol=1e-4)
    prices = [solution[s.constraints[name]] for name in ("2b", ("2d", 0), ("2d", 2))]
    assert_allclose(np.concatenate(prices), np.r_[u_star[:2], v_star], atol=1e-3)


def test_rsdd_approaches_the_optimum_through_feasible_points():
    s, checks = Stacked(0, ["2a"]), []
    solution = core.solve(s.problem, rivals.RSDD(0.5, 0.51, bound=10), max_iter=50, watch=checks.append)
    best = s.Phi(s.central()[0])
    errors = [check.residuals.cost - best for check in checks]
    assert max(check.residuals.infeasibility for check in checks) < 1e-7
    assert 0 < errors[-1] < min(errors[0] / 2, 0.03 * abs(best))
    assert solution.average is None


def test_rsdd_with_too_small_a_bound_is_not_optimal():
    rival = rivals.RSDD(bound=0.5)
    solution = core.solve(sharing(rival)[0], rival, max_iter=10)
    assert solution.status == "iteration_limit"
    assert solution.local_multipliers.max() == pytest.approx(0.5)
    assert solution.x.sum() > 8 - 1e-6


@each_rival
def test_optimal_holds_at_a_loose_tolerance(rival):
    problem, total, _ = sharing(rival)
    solution = core.solve(problem, rival, tol=0.03)
    assert solution.status == "optimal"
    assert_allclose([*solution.x, *solution[total]], [0, 1, 2, 3, 1], atol=0.06)


@pytest.mark.parametrize(
    ("rival", "rounds", "vectors"), list(zip(ALL, [1, 1, 1, 2, 1, 1], [1, 1, 2, 2, 2, 1], strict=True))
)
def test_traffic_counts_every_row_on_every_link(rival, rounds, vectors):
    s = Stacked(0, ["2b", "2d"] if isinstance(rival, rivals.TrackingADMM) else ["2a"], l1=0)
    rows, links = sum(c.size for c in s.constraints.values()), 2 * s.problem.graph.number_of_edges()
    short, long = (core.solve(s.problem, rival, max_iter=count).traffic for count in (3, 6))
    assert long == short + core.Traffic(
        3 * rounds, 3 * rounds * links, 3 * rounds * links * vectors * rows, 0
    )


@each_rival
def test_a_stored_state_goes_on_where_the_solve_ended(rival):
    problem = sharing(rival)[0]
    first, second = core.Solver(problem, rival), core.Solver(problem, rival)
    first.solve(max_iter=4)
    second.state = first.state
    assert_allclose(second.solve(max_iter=5).x, core.solve(problem, rival, max_iter=9).x, atol=1e-8)


@pytest.mark.parametrize("rival", ALL[3:5])
def test_an_update_gives_the_new_optimum(rival):
    problem, total, _ = sharing(rival)
    solver = core.Solver(problem, rival)
    solver.solve()
    solver.update(total, rhs=2)
    assert_allclose(solver.solve().x, [-1, 0, 1, 2], atol=1e-4)


@pytest.mark.parametrize(
    ("changes", "reason", "refusing"),
    [
        ({"h": core.Box(0)}, "a box or ball around every variable, but agent 0", [0, 1, 2, 4, 5]),
        ({"h": core.Ball(9) + core.L1()}, "smooth costs, but agent 0", [1, 2, 3]),
        ({"f": core.Linear(-1)}, "strictly convex costs, but agent 0", [5]),
    ],
)
def test_unmet_assumptions_are_named(changes, reason, refusing):
    for k, rival in enumerate(ALL):
        problem = sharing(rival, **changes)[0]
        if k in refusing:
            with pytest.raises(core.InputError, match=f"{type(rival).__name__} needs {reason}"):
                core.Solver(problem, rival)
        else:
            core.Solver(problem, rival)


def test_other_refusals():
    def refused(problem, rival, reason, **options):
        with pytest.raises(core.InputError, match=reason):
            core.solve(problem, rival, **options)

    plain, _, x = sharing(None)
    refused(sharing(None, term=core.L1())[0], rivals.PrimalDualGradient(), "smooth constraints")
    refused(plain, rivals.TrackingADMM(), "equalities, but constraint 'total'")
    refused(sharing(rivals.TrackingADMM())[0], rivals.RSDD(), "inequalities, but constraint 'total'")
    refused(plain, rivals.DualSubgradient(step=-1), "step must be a positive number")
    refused(sharing(None, h=core.Box())[0], rivals.PrimalDualGradient(5), "diverged")
    with pytest.raises(core.InputError, match="one process only"):
        rivals.RSDD()(SimpleNamespace(comms=SimpleNamespace(size=2)))

    singular = core.Problem()
    singular.add_agent("a", 2, f=core.Quadratic(np.ones((2, 2))), h=core.Ball())
    refused(singular, rivals.RSDD(), "strictly convex costs, but agent 'a'")
    singular.add_agent("b", h=core.Ball())
    refused(singular, rivals.DualDecomposition(), "no path joins agents 'a' and 'b'")

    solver = core.Solver(plain, rivals.DualSubgradient())
    solver.update(x[2], h=core.Box(0))
    for _ in range(2):
        with pytest.raises(core.InputError, match="agent 2"):
            solver.solve()
