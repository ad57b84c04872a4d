import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from iplux import InputError
from iplux.mpc import Controller, Limit, Penalty, Plant, QuadraticLimit, read
from tests.iplux.mpc.central import central, random_couplings, random_plant


def follow(plant, settings, x, steps=2, unit=1.0, **each_step):
    """Check each applied input against the central controller, and return the slack that this used."""
    controller, u, slack = Controller(plant, **settings), 0.0, 0.0
    for _ in range(steps):
        inputs, cost, used = central(plant, x, **settings | each_step, u_previous=u)
        step = controller.step(x, **each_step)
        assert step.status == "optimal"
        np.testing.assert_allclose(step.u / unit, inputs[0] / unit, atol=1e-3)
        assert step.cost == pytest.approx(cost, rel=1e-4, abs=1e-6)
        x, u, slack = plant.advance(x, step.u), step.u, slack + used
    return slack


def carts(**options):
    """Two carts on a spring, as in the manual."""
    A = [[1, 0.2, 0, 0], [-0.2, 1, 0.2, 0], [0, 0, 1, 0.2], [0.2, 0, -0.2, 1]]
    return Plant.from_matrices(
        A, [[0, 0], [0.2, 0], [0, 0], [0, 0.2]], [[0, 1], [2, 3]], [[0], [1]], 0.2, **options
    )


def test_random_plants_match_a_central_controller_with_slack_in_some():
    slacks = [follow(*random_plant(seed)) for seed in range(8)]
    assert min(slacks) < 1e-6 < 0.1 < max(slacks)


@pytest.mark.parametrize("seed", range(4))
def test_the_units_of_the_variables_do_not_matter(seed):
    steps = []
    for spread in (0, 4):
        plant, settings, x = random_plant(seed, spread)
        step = Controller(plant, **settings).step(x)
        steps.append((step.u / settings["u_bounds"][1], step.iterations))
    np.testing.assert_allclose(steps[1][0], steps[0][0], atol=1e-4)
    assert steps[1][1] <= 1.5 * steps[0][1]


@pytest.mark.parametrize(("size", "weight"), [(1, 1e-8), (1, 1e8), (1e-6, 1), (1e6, 1), (1e6, 1e-12)])
def test_nor_does_the_size_of_all_variables_or_costs(size, weight):
    x = np.array([1, 0.3, -0.5, 0])
    expected = central(carts(), x, 10, 1, 0.1, u_bounds=(-2, 2))[0][0]
    step = Controller(carts(), 10, weight, 0.1 * weight, u_bounds=(-2 * size, 2 * size)).step(size * x)
    assert step.status == "optimal"
    np.testing.assert_allclose(step.u / size, expected, atol=1e-3)


@pytest.mark.parametrize("name", random_couplings(random_plant(0)[0], 0))
def test_each_kind_of_coupling(name):
    plant, settings, x = random_plant(7)
    coupled = settings | {"couplings": [random_couplings(plant, 1)[name]]}
    assert abs(central(plant, x, **coupled)[0] - central(plant, x, **settings)[0]).max() > 0.01
    follow(plant, coupled, x)


@pytest.mark.parametrize("far", [np.inf, 1e6])
@pytest.mark.parametrize("terms", [{"u0": 1}, {"u1": 1, "x0": 0.1}])
def test_a_quadratic_limit_may_be_the_only_near_one(terms, far):
    x, u = ([terms.get(f"{kind}{j}", 0) for j in range(size)] for kind, size in (("x", 4), ("u", 2)))
    limit = QuadraticLimit("heat", x=np.diag(x), u=np.diag(u), upper=0.2)
    settings = {"horizon": 5, "R": 0.1, "u_bounds": (-far, far), "couplings": [limit]}
    follow(carts(), settings, [1, 0, -2, 0.5], steps=1)


def test_all_kinds_of_coupling_at_once():
    plant, settings, x = random_plant(7)
    m = len(plant.inputs)
    couplings = [
        QuadraticLimit("power", u=1.0, upper=0.1),
        Limit("total", u=np.ones(m), upper=0.1, shared=True),
        Penalty("apart", {"x0": 1, "x1": -1}, l1=2.0),
        Limit("near", {"x1": 1, "u0": 2}, lower=0.3, slack_weight=4),
    ]
    follow(plant, settings | {"couplings": couplings, "rate_bounds": (-0.2, 0.2)}, x)


@pytest.mark.parametrize("kind", ["within subsystems", "between neighbours", "full"])
def test_weights_that_are_not_diagonal(kind):
    (plant, settings, x), rng = random_plant(7), np.random.default_rng(0)

    def weight(owner):
        F = rng.normal(size=(len(owner), len(owner)))
        if kind == "between neighbours":
            F = np.diff(np.eye(len(owner)), axis=0)
        return sp.csr_matrix(F.T @ F * ((owner[:, None] == owner) | (kind != "within subsystems")))

    Q, terminal, R, rate = (weight(v.owner) for v in (plant.states,) * 2 + (plant.inputs,) * 2)
    settings |= {"Q": Q, "terminal": terminal, "R": R + sp.eye(R.shape[0]), "rate_weight": rate}
    follow(plant, settings, x, x_ref=0.3, u_ref=-0.1)


@pytest.mark.parametrize("horizon", [1, 6])
def test_references_disturbances_and_bounds_vary_over_the_horizon_and_between_steps(horizon):
    (plant, settings, x), rng = random_plant(7), np.random.default_rng(0)
    settings |= {"horizon": horizon, "rate_weight": 0.5, "rate_bounds": (-0.3, 0.35), "terminal": 3.0}
    controller, (n, m) = Controller(plant, **settings), plant.B.shape
    for _ in range(2):
        now = {
            "x_ref": rng.normal(size=(horizon, n)),
            "u_ref": rng.normal(size=(horizon, m)),
            "disturbance": 0.3 * rng.normal(size=(horizon, 1)),
            "x_bounds": (-rng.uniform(0.2, 1, (horizon, n)), None),
            "u_bounds": (-0.3, rng.uniform(0.1, 0.4, (horizon, m))),
            "u_previous": rng.uniform(-0.1, 0.1, m),
        }
        for given in (now, {"u_previous": now["u_previous"]}):
            expected = central(plant, x, **settings | given)[0]
            np.testing.assert_allclose(controller.step(x, **given).planned_u, expected, atol=1e-3)


def test_the_local_riccati_weight_is_each_subsystems_own():
    plant, x = carts(), [1, 0.3, -0.5, 0]
    P = scipy.linalg.solve_discrete_are(plant.A.toarray()[:2, :2], [[0], [0.2]], np.eye(2), [[0.1]])
    expected = central(plant, x, 3, 1, 0.1, terminal=scipy.linalg.block_diag(P, P))[0][0]
    np.testing.assert_allclose(
        Controller(plant, 3, 1, 0.1, terminal="riccati").step(x).u, expected, atol=1e-3
    )
    adrift = Plant.from_matrices([[0.5, 0], [1, 1.1]], [1, 0], [[0], [1]], [[0], []], names=["a", "b"])
    with pytest.raises(InputError, match="subsystem 'b' has no Riccati weight"):
        Controller(adrift, 3, terminal="riccati")


@pytest.mark.parametrize("weight", [None, 1e4, 1e7])
def test_a_large_slack_weight_gives_the_hard_constrained_input(weight):
    x, settings = [1.5, 0, -1, 0.1], {"R": 0.1, "x_bounds": ([-9, -0.4, -9, -9], [9, 9, 9, 0.3])}
    hard = central(carts(), x, 12, **settings)[0][0]
    assert abs(hard - central(carts(), x, 12, R=0.1)[0][0]).max() > 0.1
    np.testing.assert_allclose(
        Controller(carts(), 12, **settings, slack_weight=weight).step(x).u, hard, atol=1e-3
    )


def test_state_bounds_do_not_apply_to_the_measured_state():
    step = Controller(carts(), 5, x_bounds=(-1, 1)).step(np.array([[0], [1.5], [0], [0]]))
    assert step.status == "optimal"
    assert abs(step.planned_x).max() <= 1


def test_a_conflict_names_the_subsystem_variable_and_step_and_the_controller_recovers():
    plant = carts(names=["front", "rear"], state_names=["p1", "v1", "p2", "v2"])
    controller, ceiling = Controller(plant, 6, u_bounds=(-1, 1)), np.full((6, 1), np.inf)
    before = controller.step([0, 0, 0, 0.1])
    ceiling[2] = -2
    step = controller.step(np.zeros(4), bounds={"v2": (None, ceiling)})
    assert step.status == "infeasible"
    assert "v2 <= -2 of subsystem 'rear' at step 3 of the horizon" in step.message
    assert "u1 >= -1 of subsystem 'rear' at steps 0 to 2" in step.message
    np.testing.assert_array_equal(step.u, before.u)
    np.testing.assert_allclose(controller.step([0, 0, 0, 0.1]).u, before.u, atol=1e-4)


@pytest.mark.parametrize(
    ("limit", "named"),
    [
        (Limit("fuel", {"u": 1}, upper=0.5, shared=True), "fuel <= 0.5 shared by all subsystems"),
        (QuadraticLimit("heat", {"u": 1}, upper=0.5), "heat <= 0.5 shared by all subsystems"),
    ],
)
def test_a_conflict_names_a_shared_limit(limit, named):
    step = Controller(carts(), 3, u_bounds=(1, 2), couplings=[limit]).step(np.zeros(4))
    assert step.status == "infeasible"
    assert named in step.message


@pytest.mark.parametrize("method", ["tuned", "paper"])
def test_a_step_that_spends_its_budget_is_marked_and_keeps_the_input_bounds(method):
    bounds = {"u_bounds": (-0.25, 0.25), "rate_bounds": (-0.1, 0.1)}
    controller = Controller(carts(), 15, 100, 0.01, **bounds, max_iter=3, method=method)
    steps = [controller.step([5, 5, -5, -5]) for _ in range(20)]
    assert {(step.status, step.iterations) for step in steps} == {("iteration_limit", 3)}
    inputs = np.array([step.u for step in steps])
    assert 0 < abs(inputs).max() <= 0.25
    assert abs(np.diff(inputs, axis=0)).max() <= 0.1 + 1e-15


def test_new_data_need_no_new_set_up_and_no_factorisation():
    controller = Controller(carts(), 10, u_bounds=(-1, 1), max_iter=1)  # too few for a refit within a step
    first, *later = (controller.step([k, 0, 1, 0], x_ref=k, u_bounds=(-k, 1)) for k in range(4))
    assert first.solution.traffic.setup_rounds > 0
    for step in later:
        assert step.solution.traffic.setup_rounds == step.solution.traffic.factorisations == 0


def test_agents_talk_only_to_their_neighbours():
    scenario = read("chain", size=6)
    difference = np.diff(np.eye(12)[::2], axis=0)
    budget = Limit("budget", {"u": 1}, upper=1, shared=True)
    controller = scenario.controller(Q=difference.T @ difference + np.eye(12), couplings=[budget])
    assert sorted(controller._agent.planner.formulation.problem.graph.edges) == [(i, i + 1) for i in range(5)]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\); expected \(4, 4\)"),
        ({"Q": [1, -1, 1, 1]}, "Q has a negative eigenvalue"),
        ({"R": [[1, 2], [2, 1]]}, "R has a negative eigenvalue"),
        ({"R": np.nan}, "R is NaN"),
        ({"x_bounds": 4}, "x_bounds must be a pair"),
        ({"x_bounds": ([0, 0, 2, 0], 1)}, "bounds of x2 are crossed"),
        ({"u_bounds": ([0, 0, 0], 1)}, "lower end of u_bounds has shape"),
        ({"rate_bounds": (1, -1)}, "bounds of u0 rate are crossed"),
        ({"slack_weight": -1}, "slack_weight cannot be negative"),
        ({"terminal": "best"}, "riccati"),
        ({"tol": 0}, "tolerance"),
        ({"bounds": {"x9": (0, 1)}}, "no variable 'x9'"),
        ({"couplings": Limit("a", {"x0": 1})}, "must be a list"),
        ({"couplings": [Limit("a")]}, "Limit 'a': give either terms"),
        ({"couplings": [Limit("a", x=np.zeros(4))]}, "row without any term"),
        ({"couplings": [Limit("a", {"x0": 1})] * 2}, "'a' twice"),
        ({"couplings": [Penalty("a", {"x0": 1}, l1=-1)]}, "Penalty 'a': l1 is -1"),
        ({"couplings": [QuadraticLimit("a", u=np.ones((2, 2)), upper=1)]}, "multiplies u0 by u1"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(InputError, match=message):
        Controller(carts(), **{"horizon": 5} | settings)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x": [1, 2]}, "the state has shape"),
        ({"x": 1.0}, "the state has shape"),
        ({"x": [0, np.nan, 0, 0]}, "the state is NaN at entry 1"),
        ({"x_ref": np.zeros((4, 4))}, "row for each of 5 periods"),
        ({"disturbance": 1}, "no disturbances"),
    ],
)
def test_bad_data_for_a_step_are_named(given, message):
    with pytest.raises(InputError, match=message):
        Controller(carts(), 5).step(**{"x": np.zeros(4)} | given)
