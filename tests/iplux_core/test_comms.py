"""What is counted is what is sent, and a private problem gets the whole one's answer."""

import enum

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import iplux_core as core
from iplux_core.comms import wire
from iplux_core.comms.tree import Tree
from tests.iplux_core.random_problems import KINDS, random_twin
from tests.threads import in_threads

GRAPHS = {"path": nx.path_graph(5), "ring": nx.cycle_graph(4), "star": nx.star_graph(3)}


def stated(graph, me=None, *, infeasible=False):
    """Every kind of row, as agent `me` states it in private; or else whole."""
    problem = core.Problem(private=me is not None)
    mine = list(graph) if me is None else [me]
    x = {i: problem.add_agent(i, 2, f=core.Quadratic(1 + i, i), h=core.Box(-1, 9)) for i in mine}
    for i, j in graph.edges:
        if i in x or j in x:
            terms = {x[k]: term for k, term in ((i, [1, 2]), (j, [-1, 1])) if k in x}
            problem.add_equality(("link", i, j), terms, 0.5 * j * (j in x), owner=j)
            terms = {x[k]: term for k, term in ((i, core.Quadratic()), (j, [1, 0])) if k in x}
            problem.add_inequality(("limit", i, j), terms, 9 * (i in x), owner=i)
    shares = dict.fromkeys(x, -5 if infeasible else 1)
    problem.add_equality("total", dict.fromkeys(x.values(), np.array([1, 0])), shares, owner=core.DENSE)
    return problem


@pytest.mark.parametrize(
    ("graph", "method", "infeasible", "private"),
    [
        ("path", "tuned", False, True),
        ("ring", "tuned", False, False),
        ("ring", core.Tuned(condense=False), False, False),
        ("path", core.Tuned(condense=False), True, True),
        ("star", "tuned", True, True),
        ("ring", core.Paper(alpha=50), False, True),
    ],
)
def test_the_transport_carries_exactly_the_reported_traffic(graph, method, infeasible, private):
    graph = GRAPHS[graph]

    def program(transport):
        problem = stated(graph, transport.rank if private else None, infeasible=infeasible)
        solver = core.Solver(problem, method, transport=transport)
        first = solver.solve(max_iter=1).traffic + solver.solve(max_iter=1).traffic
        before, transport.rounds = len(transport.rounds), []
        solver.shift({})
        solution = solver.solve(max_iter=30 if isinstance(method, core.Paper) else 1000)
        return solver._shard.agents.item(), first, before, solution, transport.rounds

    agents, firsts, befores, solutions, rounds = zip(*in_threads(len(graph), program), strict=True)
    sizes = [size for own in rounds for sent in own for size in sent.values()]
    for agent, first, before, solution, own in zip(agents, firsts, befores, solutions, rounds, strict=True):
        traffic = solution.traffic
        assert (traffic.rounds, traffic.messages, traffic.numbers) == (len(own), len(sizes), sum(sizes))
        assert first.rounds + first.setup_rounds == before + 1  # the processes' introductions
        assert {agents[rank] for sent in own for rank in sent} == set(graph[agent])
    if not isinstance(method, core.Paper):
        assert solution.status == ("infeasible" if infeasible else "optimal") and traffic.factorisations > 0
    if not private:
        alone = core.Solver(stated(graph), method)
        assert alone.solve(max_iter=1).traffic + alone.solve(max_iter=1).traffic == first
        assert alone.solve().traffic == traffic


@pytest.mark.parametrize("down", [{}, {(0, 1): (1, 3)}])
@pytest.mark.parametrize("private", [False, True])
def test_a_rough_network_is_the_same_in_one_process_and_in_several(private, down):
    graph, network = GRAPHS["ring"], core.Network(0.2, 0.01, jitter=0.005, burst=2, down=down)
    whole = core.solve(stated(graph), network=network)
    for rank, own in enumerate(
        in_threads(
            4, lambda t: core.solve(stated(graph, t.rank if private else None), transport=t, network=network)
        )
    ):
        assert own.status == "optimal" and own.traffic.messages_lost > 100
        assert own.x == pytest.approx(whole.x[2 * rank : 2 * rank + 2] if private else whole.x, abs=1e-4)
        assert private or own.traffic == whole.traffic


def test_a_perfect_network_counts_like_none():
    problem = random_twin(0, KINDS).problem
    plain, timed = core.solve(problem), core.solve(problem, network=core.Network(latency=0.5))
    assert (plain.x == timed.x).all() and timed.traffic.network_seconds == 0.5 * timed.traffic.rounds
    assert vars(timed.traffic) | {"network_seconds": 0} == vars(plain.traffic)


def chain(cells, me=None, keys=lambda cell: cell):
    """x_k - x_{k-1} / 2 = 1 + k / 10, for three cells in each agent. The 1 is the part of cell k - 1."""
    agent = cells // 3
    others = {} if me is None else {"private": True, "neighbours": sorted(set(agent.tolist()) - {me})}
    problem = core.Problem(**others)
    x = problem.add_variables("x", agent, f=core.Quadratic(1, cells), keys=keys(cells))
    u = problem.add_variables("u", agent[agent == me] if others else agent, f=core.Quadratic())
    own = np.ones(len(cells), bool) if me is None else agent == me
    terms = {
        x: np.eye(len(cells))[1:] - np.eye(len(cells))[:-1] / 2,
        u: sp.eye_array(len(cells)).tocsr()[1:, own],
    }
    rhs = own[:-1] + own[1:] * cells[1:] / 10
    return problem, x, problem.add_equality("law", terms, rhs, owner=agent[1:], keys=cells[1:])


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_agents_that_state_their_borders_get_the_whole_answer(method):
    problem, x, law = chain(np.arange(9))
    whole = core.solve(problem, method)

    def program(transport):
        cells = np.arange(max(3 * transport.rank - 1, 0), min(3 * transport.rank + 4, 9))
        problem, own_x, own_law = chain(cells, transport.rank)
        own = core.solve(problem, method, transport=transport)
        assert own.cost == pytest.approx(whole.cost, rel=1e-5)
        assert own[own_x] == pytest.approx(whole[x][cells], abs=1e-4)
        assert own[own_law][:2] == pytest.approx(whole[law][cells[:2]], abs=1e-4)

    in_threads(3, program)


def test_a_border_that_the_neighbour_does_not_have_is_refused():
    def program(transport):
        cells = np.arange(4) + 2 * transport.rank
        core.solve(
            chain(cells, transport.rank, lambda cell: cell + 10 * transport.rank)[0], transport=transport
        )

    with pytest.raises(core.InputError, match="name or key that it does not have"):
        in_threads(2, program)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("nodes", [2, 7, 60])
def test_a_sum_reaches_every_node_once_over_real_links(seed, nodes):
    graph = nx.random_labeled_tree(nodes, seed=seed)
    if seed % 2:
        graph.add_edges_from(nx.gnm_random_graph(nodes, nodes // 2, seed).edges)
    tree, known = Tree(np.array(graph.edges)), np.eye(nodes)
    for stages, keep in (tree.inwards, 1), (tree.outwards, 0):
        for hops in stages:
            before = known.copy()
            for sender, receiver in hops:
                assert graph.has_edge(sender, receiver)
                known[receiver] = keep * known[receiver] + before[sender]
    assert (known == 1).all() and nx.diameter(graph) <= tree.rounds <= 2 * nx.diameter(graph)
    assert seed % 2 or tree.rounds == nx.diameter(graph)


def test_plain_values_cross_as_they_are_and_other_names_as_their_text():
    value = {
        ("a", 1): [None, True, 0.1, np.inf, "ü\n"],
        2: (np.eye(2), np.zeros((0, 2), int), np.ones(1, bool)),
    }
    np.testing.assert_equal(wire.decode(wire.encode(value)), value)
    colour = enum.Enum("Colour", "red").red
    assert wire.decode(wire.encode([colour, np.int32(3)])) == [repr(colour), 3]


@pytest.mark.parametrize(("leaves", "condenses"), [(30, True), (3000, False)])
def test_a_star_condenses_only_while_its_hub_stays_small(leaves, condenses):
    problem = core.Problem()
    hub = problem.add_variables("hub", [0], f=core.Quadratic(1.0))
    rim = problem.add_variables("rim", np.arange(leaves) + 1, f=core.Quadratic(1.0, np.arange(leaves) % 7))
    problem.add_equality("agree", {hub: np.ones((leaves, 1)), rim: -1.0}, owner=np.arange(leaves) + 1)
    assert core.Solver(problem)._method.engine.preconditioner.whole == condenses
