import networkx as nx
import numpy as np
import pytest

import iplux_core as core
from iplux_core.numerics.graph import metropolis_weights, partition

BAD_AGENTS = {
    "shape": ({"f": core.Linear([1, 2, 3])}, r"shape \(3,\)"),
    "nan": ({"f": core.Linear([1, np.nan])}, "NaN at entry 1"),
    "text": ({"f": core.Linear("cheap")}, "real numbers"),
    "crossed": ({"h": core.Box([0, 2], 1)}, "entry 1 are crossed"),
    "crossed by a sum": ({"h": core.Box(upper=0) + core.Box(lower=1)}, "crossed"),
    "indefinite": ({"f": core.Quadratic([[1, 2], [2, 1]])}, "not convex"),
    "hollow": ({"f": core.Quadratic([[0, 1e-6], [1e-6, 1]])}, "not convex"),
    "negative diagonal": ({"f": core.Quadratic([1, -1])}, "not convex"),
    "negative factor": ({"h": -1 * core.L1()}, "concave"),
    "concave curve": ({"h": core.PiecewiseLinear([0, 1, 2], [0, 2, 3])}, "slope falls at x = 1"),
    "kink in f": ({"f": core.L1()}, "must be smooth"),
    "bare callable": ({"f": lambda x: x @ x}, "expected a function"),
    "empty set": ({"h": core.Ball(1) + core.Box(lower=2)}, "no point in common"),
    "wrong gradient": ({"f": core.Smooth(np.sum, lambda x: np.ones(3))}, "gradient"),
    "wrong scale": ({"scale": 0}, "positive"),
}


@pytest.mark.parametrize("name", BAD_AGENTS)
def test_a_bad_agent_is_refused_by_name_and_leaves_no_trace(name):
    arguments, cause = BAD_AGENTS[name]
    problem = core.Problem()
    with pytest.raises(core.InputError, match=f"agent 'pump'.*{cause}"):
        problem.add_agent("pump", 2, **arguments)
    assert problem.agents == []


@pytest.mark.parametrize(
    ("term", "arguments", "cause"),
    [
        (np.ones((1, 3)), {}, "agent 'a'.*3 columns for 2 variables"),
        (np.ones((2, 2)), {"rhs": [1, 2, 3]}, "agent 'a'.*2 rows"),
        ([[1, np.inf]], {}, "agent 'a'.*inf"),
        ([1, 1], {"rhs": np.nan}, "right-hand side is NaN"),
        (core.Quadratic(), {}, "must be affine"),
        (core.Box(0, 1), {}, "box or ball"),
        ([1, 1], {"owner": "nobody"}, "no agent 'nobody'"),
    ],
)
def test_a_bad_constraint_is_refused_by_name(term, arguments, cause):
    problem = core.Problem()
    a = problem.add_agent("a", 2)
    with pytest.raises(core.InputError, match=f"constraint 'supply'.*{cause}"):
        problem.add_equality("supply", {a: term}, **arguments)


def test_a_cost_may_not_tie_two_agents_together():
    with pytest.raises(core.InputError, match="different agents"):
        core.Problem().add_variables("x", ["a", "b"], f=core.Quadratic([[2, 1], [1, 2]]))


def test_a_given_graph_must_carry_the_constraints():
    graph = nx.path_graph("abc")
    graph.add_node("d")
    problem = core.Problem(graph)
    a, _, c = (problem.add_agent(name) for name in "abc")
    with pytest.raises(core.InputError, match=r"'trade'.*lacks the link between agents 'a' and 'c'"):
        problem.add_equality("trade", {a: 1, c: -1}, owner="a")
    with pytest.raises(core.InputError, match=r"'total'.*no path joins agents 'a' and 'd'"):
        problem.add_equality("total", {a: 1, c: 1}, owner=core.DENSE)
    with pytest.raises(core.InputError, match="no node 'e'"):
        problem.add_agent("e")


def test_rows_are_separated_by_how_many_agents_they_involve():
    problem = core.Problem()
    x = problem.add_variables("x", np.arange(8), f=core.Quadratic())
    matrix = np.array([np.ones(8), np.eye(8)[2] - np.eye(8)[5]])
    problem.add_equality("mixed", {x: matrix}, [8, 1])
    solution = core.solve(problem)
    assert solution.local_multipliers.shape == (8, 1)
    assert problem.graph.has_edge(2, 5) and nx.is_tree(problem.graph)
    assert solution.x == pytest.approx(np.linalg.pinv(matrix) @ [8, 1], abs=1e-5)


def test_without_dense_rows_the_graph_may_fall_apart():
    problem = core.Problem()
    x = problem.add_variables("x", list("abcd"))
    problem.add_equality("pair", {x: [1, -1, 0, 0]})
    assert list(problem.graph.edges) == [("a", "b")]


def test_later_changes_to_the_users_arrays_do_not_reach_the_problem():
    problem, center, matrix = core.Problem(), np.array([1.0, 2.0]), np.array([[1.0, 1.0]])
    problem.add_equality("sum", {problem.add_agent("a", 2, f=core.Quadratic(1, center)): matrix}, 3)
    center[:], matrix[:] = 9, 9
    assert core.solve(problem).x == pytest.approx([1, 2], abs=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_weights_meet_assumption_1(seed):
    edges = np.array(nx.connected_watts_strogatz_graph(12, 4, 0.5, seed=seed).edges)
    mixing = np.zeros((12, 12))
    mixing[edges[:, 0], edges[:, 1]] = mixing[edges[:, 1], edges[:, 0]] = metropolis_weights(edges, 12)
    mixing += np.diag(1 - mixing.sum(axis=1))
    values = np.linalg.eigvalsh(mixing)
    assert mixing.diagonal().min() > 0 and values[0] > -1 and values[-2] < 1 - 1e-6


@pytest.mark.parametrize("parts", [2, 3, 4, 5])
def test_no_part_of_a_small_graph_is_empty(parts):
    edges, ones = np.array(nx.star_graph(5).edges), np.ones(6, np.intp)
    assert set(partition(edges[:, 0], edges[:, 1], ones[:5], ones, parts, imbalance=0.2)) == set(range(parts))
