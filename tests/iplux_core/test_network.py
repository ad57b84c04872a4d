import networkx as nx
import numpy as np
import pytest

import iplux_core as core
from iplux_core import rivals
from iplux_core.comms.simulation import Channel
from iplux_core.comms.traffic import Route
from tests.iplux_core.random_problems import KINDS, random_twin

BLOCKS = core.Tuned(condense=False)


def agreement(graph, centres):
    """The answer is the mean of the centres."""
    problem = core.Problem(graph)
    x = {
        i: problem.add_agent(i, f=core.Quadratic(1, c), scale=1) for i, c in zip(graph, centres, strict=True)
    }
    for i, j in graph.edges:
        problem.add_equality((i, j), {x[i]: 1.0, x[j]: -1.0}, owner=i, unit=1)
    return problem


def ring(size=5):
    return agreement(nx.cycle_graph(size), range(size))


@pytest.mark.parametrize("seed", range(6))
def test_every_kind_of_constraint_is_right_on_a_rough_network(seed):
    method = core.Tuned(condense=seed >= 4)
    network = core.Network(0.3, 0.01, seed, burst=1 + seed % 3, jitter=0.01 * (seed % 2))
    twin = random_twin(seed, KINDS)
    solution = core.solve(twin.problem, method, network=network)
    cost, violation = twin.judge(solution)
    assert solution.status == "optimal" and violation <= 1e-5
    assert cost == pytest.approx(twin.central().value, rel=1e-5, abs=1e-5)
    assert (
        core.solve(random_twin(seed, KINDS, infeasible=True).problem, method, network=network).status
        == "infeasible"
    )


def test_a_seed_repeats_and_the_share_that_is_lost_is_the_one_asked_for():
    first, again, other = (
        core.solve(ring(40), BLOCKS, network=core.Network(0.2, 0.01, seed, burst=3)) for seed in (1, 1, 2)
    )
    assert (first.x == again.x).all() and first.traffic == again.traffic != other.traffic
    assert first.traffic.messages_lost / first.traffic.messages == pytest.approx(0.25, abs=0.1)
    alone = core.solve(ring(40), BLOCKS, network=core.Network(0.2)).traffic
    assert alone.messages_lost / alone.messages == pytest.approx(0.2, abs=0.01)


def test_a_sum_takes_as_many_rounds_as_the_graph_is_long():
    def rounds(graph):
        traffic = core.solve(agreement(graph, range(len(graph))), BLOCKS, max_iter=1).traffic
        return traffic.rounds

    path, star, pair = (rounds(graph) for graph in (nx.path_graph(5), nx.star_graph(4), nx.path_graph(2)))
    assert path - star == 2 * (star - pair) > 0


@pytest.mark.parametrize("anchored", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_with_every_message_the_lossy_form_takes_the_plain_steps(seed, anchored):
    def after_some_steps(network):
        solver = core.Solver(random_twin(seed, KINDS).problem, BLOCKS, network=network)
        solver.solve(max_iter=1)
        engine = solver._method.engine
        assert (engine.lossy is None) == (network is None)
        engine.place(engine.cold_start() + 1, np.cos(np.arange(len(engine.b))))
        engine.anchor()
        engine.run(0, 8, anchored)
        return engine.state.x1

    assert after_some_steps(core.Network(1e-12)) == pytest.approx(after_some_steps(None), abs=1e-9)


def test_no_iterate_depends_on_a_message_that_was_lost(monkeypatch):
    network, carry, spoilt = core.Network(0.3, seed=4), Channel.carry, []
    honest = core.solve(ring(), BLOCKS, network=network)

    def spoil(channel, values):
        fresh = carry(channel, values)
        values[~fresh] = 1e6
        spoilt.append((~fresh).sum())
        return fresh

    monkeypatch.setattr(Channel, "carry", spoil)
    assert (core.solve(ring(), BLOCKS, network=network).x == honest.x).all() and sum(spoilt) > 50


def test_nothing_crosses_a_link_that_loses_all(monkeypatch):
    def near_half(far_centre, lost):
        solver = core.Solver(
            agreement(nx.path_graph(4), [0, 1, 2, far_centre]), BLOCKS, network=core.Network(1e-9)
        )
        solver.solve(max_iter=1)
        engine, links = solver._method.engine, solver._comms.links
        engine.place(0, 0)

        def send_once(route):
            return np.where((route.sender + route.receiver == 3) & lost, np.inf, 0)

        monkeypatch.setattr(links, "send_once", send_once)
        engine.omega[:] = 1
        engine.anchor()
        engine.run(0, 20, False)
        return engine.state.x1[:2].tolist()

    assert near_half(3, True) == near_half(30, True) and near_half(3, False) != near_half(30, False)


def test_a_late_message_is_used_late_and_never_after_a_newer_one(monkeypatch):
    links = core.Solver(ring(), network=core.Network(0.1))._comms.links
    route = Route(*np.array([[0], [1], [1]]))
    channel, arrivals, heard = (
        Channel(links, route, route.sender, route.receiver),
        iter([2, 9, 3, np.inf]),
        [],
    )
    monkeypatch.setattr(links, "send_once", lambda used: np.array([next(arrivals)], float))
    for sent, now in enumerate([1, 2, 3, 9]):
        links.session.rounds, values = now, np.array([float(sent)])
        heard.append(values[0] if channel.carry(values)[0] else None)
    assert heard == [None, 0, 2, None]


def test_messages_go_around_a_dead_link_and_wait_for_an_agent():
    for down, least in (({(0, 1): (0, None)}, 0), ({2: (0.2, 30)}, 30)):
        solution = core.solve(ring(), network=core.Network(0.1, 0.01, down=down))
        assert solution.status == "optimal" and solution.x == pytest.approx(2, abs=1e-4)
        assert solution.traffic.network_seconds > least


@pytest.mark.parametrize("method", ["tuned", "paper"])
@pytest.mark.parametrize("start", [0, 0.3])
def test_a_graph_that_stays_cut_names_who_cannot_be_reached(method, start):
    down = {(0, 1): (start, None), (2, 3): (0, None)}
    solution = core.solve(ring(), method, network=core.Network(0, 0.01, down=down, patience=5))
    assert solution.status == "disconnected" and "agents 1 and 2 could not be reached" in solution.message
    assert 5 <= solution.traffic.network_seconds < 7


@pytest.mark.parametrize("method", ["paper", rivals.TrackingADMM()])
def test_other_methods_repeat_what_is_lost(method):
    problem = core.Problem()
    x = problem.add_variables("x", np.arange(4), f=core.Quadratic(1), h=core.Box(-5, 5))
    problem.add_equality("sum", {x: np.ones(4)}, 6, owner=core.DENSE)
    perfect, lossy = (core.solve(problem, method, network=core.Network(loss, 0.01)) for loss in (0, 0.3))
    assert (lossy.x == perfect.x).all() and lossy.status == "optimal"
    assert lossy.traffic.network_seconds > 1.5 * perfect.traffic.network_seconds


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"packet_loss": 10}, "share from 0 to below 1"),
        ({"latency": -1}, "latency must"),
        ({"down": {0: (1, 2)}}, "needs a latency"),
        ({"latency": 1, "down": {0: (2, 1)}}, "from < until"),
        ({"latency": 1, "down": {9: (1, 2)}}, "the agents are 0, 1"),
        ({"latency": 1, "down": {(0, 2): (1, 2)}}, "have no link"),
    ],
)
def test_a_bad_network_is_named(settings, message):
    with pytest.raises(core.InputError, match=message):
        core.solve(ring(), network=core.Network(**settings))
