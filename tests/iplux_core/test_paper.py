import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from numpy.linalg import norm, pinv
from numpy.testing import assert_allclose

import iplux_core as core
from iplux.compare import formulate
from iplux_core.paper.post import Post
from iplux_datasets.experiments import instance
from tests.iplux_core.stacked import BOX, KINDS, RADIUS, SIZES, Stacked
from tests.threads import in_threads

QUICK = core.Paper(alpha=6, gamma=0.5)


def method_of(problem, settings="paper"):
    return core.Solver(problem, settings)._method


@pytest.mark.parametrize(
    ("seed", "kinds", "settings"),
    [
        (0, KINDS, core.Paper()),
        (1, KINDS, core.Paper(alpha=7, gamma=0.3, lam=4, rho=2.5)),
        (2, KINDS, core.Paper(alpha=5, gamma=0.7, lam=4, rho=0.6, exact=True)),
        (3, ("2a", "2d"), core.Paper(alpha=9, rho=0.5)),
    ],
)
def test_the_agents_follow_the_stacked_updates(seed, kinds, settings):
    stacked = Stacked(seed, kinds)
    method = method_of(stacked.problem, settings)
    expected = list(stacked.iterates(200, *method.parameters, exact=settings.exact))
    for got, wanted in zip(stacked.observed(method, 200), expected, strict=True):
        assert_allclose(np.concatenate(got), np.concatenate(wanted), rtol=0, atol=1e-10)
    assert all(abs(part).max() > 0.01 for part in expected[-1])
    solution = core.solve(stacked.problem, settings, max_iter=200, tol=1e-14)
    assert_allclose(solution.x, expected[-1].y[stacked.x], rtol=0, atol=1e-10)
    assert_allclose(
        solution.average.x, np.mean([s.y[stacked.x] for s in expected], axis=0), rtol=0, atol=1e-10
    )


@pytest.mark.parametrize("seed", range(3))
def test_lemmas_1_and_2_and_theorem_1_hold_with_the_default_parameters(seed):
    s = Stacked(seed)
    method = method_of(s.problem)
    alpha, gamma, lam, rho = method.parameters
    best, q_star, u_star, v_star = s.central()
    H_plus, V_plus = pinv(s.H), pinv(s.Bs.T @ s.Bs)

    def R(y, v, u, z, q):
        z = z - (s.B @ best - s.c)
        twice = z @ H_plus @ z / rho + rho * u @ s.W @ u + v @ V_plus @ v / gamma
        return (twice + (gamma * lam**2 + alpha) * norm(y - best) ** 2 + q @ q - norm(s.G(y)) ** 2) / 2

    first = R(*s.start())  # u(0) = 0 and v(0) = 0
    C = first + rho * s.n / 2 * u_star @ u_star + v_star @ v_star / (2 * gamma)
    C += q_star @ q_star + norm(s.G(best)) ** 2 / 2
    V_q = 2 * (norm(q_star) + C**0.5)
    V_u = s.n**0.5 * (s.n**0.5 * norm(u_star) + (2 * C / rho) ** 0.5)
    V_v = norm(v_star) + (2 * gamma * C) ** 0.5
    R_Phi = V_q * q_star.sum() + rho * V_u * norm(u_star) + V_v * norm(v_star) / gamma
    y_sum = excess = 0
    for k, now in enumerate(s.observed(method, 400), 1):
        y_sum, excess = y_sum + now.y, excess + s.Phi(now.y) - s.Phi(best)
        mean = y_sum / k
        dense, sparse = s.ones.T @ (s.B @ mean - s.c), norm(s.Bs @ mean - s.cs)
        assert excess <= first - R(*now)
        assert (s.G(mean) <= now.q / k + 1e-12).all()
        assert_allclose(dense, rho / k * s.ones.T @ now.u, rtol=0, atol=1e-11)
        assert sparse == pytest.approx((now.v @ V_plus @ now.v) ** 0.5 / (gamma * k), abs=1e-11)
        assert s.G(mean).max() <= V_q / k
        assert norm(dense) <= rho * V_u / k
        assert sparse <= V_v / (gamma * k)
        assert -R_Phi / k <= s.Phi(mean) - s.Phi(best) <= first / k


@pytest.mark.parametrize("seed", range(3))
def test_the_default_parameters_meet_the_theorem(seed):
    s = Stacked(seed)
    alpha, _, lam, _ = method_of(s.problem).parameters
    rng, steepest = np.random.default_rng(seed), 0
    for _ in range(200):
        y = np.zeros(s.N)
        for i, at in enumerate(s.xs):
            way = rng.normal(size=len(at))
            y[at] = BOX * np.sign(way) if i % 2 else RADIUS * way / norm(way)
        jacobian = np.array([slope for _, _, slope, _ in s.rows])
        for row, (at, center, _, _) in zip(jacobian, s.rows, strict=True):
            row[at] = 2 * (y[at] - center)
        steepest = max(steepest, norm(jacobian, 2))
    assert lam >= norm(s.Bs, 2)
    assert alpha >= norm(s.P, 2) + steepest**2


def test_the_default_alpha_is_that_of_proposition_1():
    problem = core.Problem()
    x = [problem.add_agent(i, f=core.Quadratic(3 + i), h=core.Box(-1, 1)) for i in range(4)]
    problem.add_inequality("dense", dict.fromkeys(x, core.Quadratic(2)), 1, owner=core.DENSE)
    problem.add_inequality("three", dict.fromkeys(x[:3], 0.5), 1, owner=0)
    problem.add_inequality("two", dict.fromkeys(x[2:], 3), 1, owner=3)
    L_f, L_g, L_gs, crowd = 6, 2, 3, 3 + 2
    assert method_of(problem).parameters.alpha == pytest.approx(L_f + crowd * L_gs**2 + 1 + L_g**2)


@pytest.mark.parametrize(
    "graph", [nx.path_graph(2), nx.star_graph(6), nx.cycle_graph(6), nx.lollipop_graph(5, 4)]
)
def test_the_weights_meet_assumption_1(graph):
    problem, n = core.Problem(graph), len(graph)
    problem.add_equality("sum", {problem.add_variables("x", range(n)): np.ones(n)}, 1, owner=core.DENSE)
    method = method_of(problem)
    method.start(new_costs=False)
    W, H = np.zeros((2, n, n))
    for i, agent in method.agents.items():
        agent.u = np.eye(n)[i]
        agent.receive_prices({j: np.eye(n)[j] for j in graph[i]})
        W[i], H[i] = agent.Wu, agent.Hu
    for matrix in (W, H):
        assert not matrix[nx.to_numpy_array(graph) + np.eye(n) == 0].any()
        assert_allclose(matrix, matrix.T)
        assert np.linalg.eigvalsh(matrix).min() > -1e-14
    assert_allclose(W.sum(axis=1), 1)
    assert_allclose(H.sum(axis=1), 0, atol=1e-15)
    assert np.linalg.matrix_rank(H) == n - 1
    assert np.linalg.eigvalsh(W + H).max() < 1 + 1e-14


def test_every_message_follows_an_edge_and_is_counted(monkeypatch):
    data, sent, deliver = instance("nonsmooth"), [], Post.deliver
    problem = formulate(data)
    solver = core.Solver(problem, "paper")

    def spy(post, topic, outboxes):
        sent.extend((i, j, len(message)) for i, outbox in outboxes.items() for j, message in outbox.items())
        return deliver(post, topic, outboxes)

    monkeypatch.setattr(Post, "deliver", spy)
    cold = solver.solve(max_iter=5).traffic
    tree, first_sent = solver._comms.links.tree, list(sent)
    assert cold.messages == len(sent) + cold.global_sums * tree.messages
    solver.solve(max_iter=5)
    core.Solver(problem, "paper")
    assert {frozenset((i, j)) for i, j, _ in sent} == set(map(frozenset, problem.graph.edges))

    def others(constraints):
        return sum(len(set(group.members) - {group.owner}) for group, _ in constraints[1:])

    # Lines 9 and 13, and Table I; before the first iteration, all but line 9.
    queues, prices = others(data.inequalities), 2 * problem.graph.number_of_edges() * (3 + 1)
    table = queues + 2 * 2 * others(data.equalities)
    assert cold.rounds == 5 * 4 + 3 + cold.global_sums * tree.rounds
    assert sum(size for _, _, size in first_sent) == 5 * queues + 6 * (prices + table) < cold.numbers


def test_news_travels_one_link_in_an_iteration():
    def after(iterations, far_cost):
        problem = core.Problem(nx.path_graph(8))
        x = problem.add_variables("x", range(8), f=core.Quadratic(1, [0] * 7 + [far_cost]))
        problem.add_equality("sum", {x: np.ones(8)}, 1, owner=core.DENSE)
        return core.solve(problem, "paper", max_iter=iterations).x

    for iterations in (1, 4):
        changed = abs(after(iterations, 1) - after(iterations, 100)) > 1e-12
        assert np.flatnonzero(changed).min() == 8 - iterations


@pytest.mark.parametrize(("seed", "exact"), [(0, False), (0, True), (1, False)])
def test_an_optimal_point_has_the_central_cost_and_multipliers(seed, exact):
    s = Stacked(seed)
    best, _, u_star, v_star = s.central()
    solution = core.solve(s.problem, core.Paper(alpha=6, gamma=0.5, exact=exact))
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(s.Phi(best), abs=1e-5)
    assert_allclose(solution.x, best[s.x], atol=1e-4)
    prices = [solution[s.constraints[name]] for name in ("2b", "2a", ("2d", 0), ("2d", 2))]
    assert_allclose(np.concatenate(prices), np.r_[u_star, v_star], atol=1e-3)


def test_kinks_and_exponentials_in_the_constraints():
    problem, x = core.Problem(), cp.Variable(3)
    block = problem.add_variables("x", range(3), f=core.Quadratic(1, [1, -2, 3]), h=core.Box(-3, 3))
    problem.add_inequality("kinks", {block: core.L1()}, 2, owner=core.DENSE)
    problem.add_inequality("curve", {block: core.Exponential(1, 0.5)}, 3.2, owner=0)
    limits = [cp.norm1(x) <= 2, cp.sum(cp.exp(x / 2)) <= 3.2]
    cost = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -2, 3]) / 2), limits).solve(solver="CLARABEL")
    solution = core.solve(problem, core.Paper(alpha=3), max_iter=1000)
    assert min(limit.dual_value for limit in limits) > 0.1
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-5)


def test_the_users_own_functions_and_an_agent_without_variables():
    problem = core.Problem(nx.path_graph(3))
    square = core.Smooth(lambda x: (x - 3) @ (x - 3), lambda x: 2 * (x - 3), lipschitz=2)
    absolute = core.Proximable(lambda x: abs(x).sum(), lambda v, step: v - np.clip(v, -step, step))
    a, b = problem.add_agent(0, f=square, h=absolute), problem.add_agent(2, f=square, h=core.Box(upper=0.5))
    total = problem.add_equality("sum", {a: 1, b: 1}, 2, owner=core.DENSE)
    solution = core.solve(problem, "paper")
    assert solution.status == "optimal"
    assert_allclose([*solution.x, *solution[total]], [1.5, 0.5, 2], atol=1e-4)


def test_an_infeasible_problem_is_never_optimal():
    problem = core.Problem()
    x = problem.add_variables("x", range(3), h=core.Box(0, 1))
    problem.add_equality("sum", {x: np.ones(3)}, 3.001, owner=core.DENSE)
    assert core.solve(problem, "paper", max_iter=500).status == "iteration_limit"


def test_a_local_problem_too_hard_to_solve_is_not_optimal():
    problem = core.Problem()
    stiff = core.Quadratic(1e15 * np.array([[1, -1], [-1, 1]]))
    problem.add_agent(0, 2, f=stiff + core.Linear(-1), h=core.Box(0, 1))
    assert core.solve(problem, core.Paper(exact=True), max_iter=10).status == "iteration_limit"


def test_a_stored_state_goes_on_where_the_solve_ended():
    problem = Stacked(0).problem
    first, second = core.Solver(problem, QUICK), core.Solver(problem, QUICK)
    early = first.solve(max_iter=25)
    second.state = first.state
    unbroken = core.solve(problem, QUICK, max_iter=60)
    for resumed in (first.solve(max_iter=35), second.solve(max_iter=35)):
        assert_allclose(resumed.x, unbroken.x, rtol=0, atol=1e-11)
        assert_allclose(resumed.multipliers, unbroken.multipliers, rtol=0, atol=1e-10)
    first.reset()
    assert_allclose(first.solve(max_iter=25).x, early.x, rtol=0, atol=1e-11)


def schedule(demand):
    """In each period three units share a demand; 0 and 1 keep in step, and two limits bind."""
    problem, one = core.Problem(), np.eye(len(demand))
    x = [problem.add_agent(i, len(demand), f=core.Quadratic(1 + i), h=core.Box(0, 9)) for i in range(3)]
    rows = [
        problem.add_equality("demand", dict.fromkeys(x, one), demand, owner=core.DENSE),
        problem.add_inequality("cap", {x[0]: one, x[1]: one, x[2]: one / 2}, 2.5, owner=core.DENSE),
        problem.add_equality("in step", {x[0]: one, x[1]: -one}, owner=2),
        problem.add_inequality("line", {x[1]: one, x[2]: -one}, 0.2, owner=0),
    ]
    return problem, x, rows


def test_updates_give_the_answer_of_a_new_problem():
    problem, x, rows = schedule([1, 2, 3])
    solver = core.Solver(problem, "paper")
    cold = solver.solve()
    assert solver.solve().iterations == 10 < cold.iterations
    solver.update(rows[0], rhs=[1.5, 2, 3])
    solver.update(x[2], f=core.Quadratic(5), h=core.Box(0.6, 9))
    solution = solver.solve()
    assert solution.status == "optimal"
    assert_allclose(solution[x[2]], [0.6, 0.6, 1], atol=1e-4)
    assert_allclose(solution[x[0]], [0.45, 0.7, 1], atol=1e-4)


def test_a_shifted_optimum_is_the_optimum_of_the_next_period():
    problem, x, rows = schedule([1, 2, 3, 3])
    solver = core.Solver(problem, "paper")
    before = solver.solve(tol=1e-8)
    assert all(abs(before[row]).max() > 0.01 for row in rows)
    solver.shift(dict.fromkeys([*x, *rows], 1))
    solver.update(rows[0], rhs=[2, 3, 3, 3])
    after = solver.solve()
    assert (after.status, after.iterations) == ("optimal", 10)
    assert_allclose(after[x[0]][:3], before[x[0]][1:], atol=1e-6)


def test_the_variable_counts_of_remark_2():
    n, d, m, p, sparse_m, sparse_p = len(SIZES), sum(SIZES), 2, 2, 4, 3
    s = Stacked(0)
    now = next(s.observed(method_of(s.problem), 1))
    assert sum(map(len, now)) == 2 * n * m + 5 * n * p + 2 * d + sparse_p
    # The state has ṽ in place of v, whose part for t is always zero.
    assert len(core.Solver(s.problem, "paper").state) == 2 * n * m + 4 * n * p + d + sparse_p + sparse_m

    dense = core.Problem()
    x = dense.add_variables("x", np.repeat(np.arange(n), SIZES))
    dense.add_equality("equalities", {x: np.ones((m + sparse_m, d))}, owner=core.DENSE)
    dense.add_inequality("inequalities", {x: np.ones((p + sparse_p, d))}, owner=core.DENSE)
    assert (
        len(core.Solver(dense, "paper").state)
        == 2 * n * m + 4 * n * p + d + 2 * n * sparse_m + 4 * n * sparse_p
    )


def test_three_shards_follow_one():
    def twice(transport):
        solver = core.Solver(Stacked(0).problem, "paper", transport=transport)
        solver.solve(max_iter=20)
        return solver.solve(max_iter=20), solver.state

    whole, state = twice(core.OneProcess())
    for part, stored in in_threads(3, twice):
        assert_allclose(np.r_[part.x, part.multipliers], np.r_[whole.x, whole.multipliers], atol=1e-11)
        assert_allclose(stored, state, atol=1e-11)
        assert_allclose(part.history, whole.history, atol=1e-9)
        assert part.traffic == whole.traffic


@pytest.mark.parametrize("name", ["alpha", "gamma", "lam", "rho"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1"])
def test_bad_parameters_are_refused(name, value):
    with pytest.raises(core.InputError, match=f"{name} must be a positive number"):
        core.solve(schedule([1])[0], core.Paper(**{name: value}))


def test_unknown_lipschitz_constants_and_divergence_are_explained():
    problem = core.Problem()
    x = problem.add_agent(0, f=core.Quadratic(100, 1))
    with pytest.raises(core.InputError, match="diverged"):
        core.solve(problem, core.Paper(alpha=1))
    problem.add_inequality("disc", {x: core.Quadratic()}, 1)
    with pytest.raises(core.InputError, match=r"Paper\(alpha="):
        core.solve(problem, "paper")
