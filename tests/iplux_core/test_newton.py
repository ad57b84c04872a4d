"""Newton steps from a warm start, and the choice of the whole preconditioner that they need."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp

import iplux_core as core
from tests.iplux_core.test_network import agreement
from tests.threads import in_threads

ROLLING = core.Tuned(rolling=True)


class Drifting:
    """A program with bounds, kinks and variables without cost, whose right-hand side drifts."""

    def __init__(self, seed, agents=4, size=24):
        random = self.random = np.random.default_rng(seed)
        self.A = (
            sp.random(size // 2, size, 0.15, random_state=seed) + sp.eye_array(size // 2, size)
        ).toarray()
        self.weight, self.center = (
            random.uniform(0.5, 2, size) * (np.arange(size) % 5 > 0),
            random.normal(size=size),
        )
        self.problem, self.inside = core.Problem(), random.uniform(-0.5, 0.5, size)
        f, h = (
            core.Quadratic(self.weight, self.center),
            core.Box(-1, 1) + core.Hinge(2, -0.3, 0.6) + core.L1(0.1),
        )
        x = self.problem.add_variables("x", np.arange(size) % agents, f=f, h=h, scale=1)
        self.rows = self.problem.add_equality(
            "rows", {x: self.A}, self.b, owner=np.arange(size // 2) % agents
        )

    @property
    def b(self):
        return self.A @ self.inside

    def solutions(self, steps, method=ROLLING, limits=None, **options):
        solver = core.Solver(self.problem, method, **options)
        solver.solve()
        for _ in range(steps):
            self.inside = (self.inside + 0.1 * self.random.normal(size=len(self.inside))).clip(-0.9, 0.9)
            solver.update(self.rows, rhs=self.b)
            yield solver.solve(**limits or {})

    def central_cost(self):
        x = cp.Variable(len(self.inside))
        cost = self.weight @ (x - self.center) ** 2 / 2 + 2 * cp.sum(cp.pos(x - 0.6) + cp.pos(-0.3 - x))
        return cp.Problem(
            cp.Minimize(cost + 0.1 * cp.norm1(x)), [self.A @ x == self.b, cp.abs(x) <= 1]
        ).solve("CLARABEL")


@pytest.mark.parametrize("seed", range(6))
def test_warm_solves_are_right_in_a_fraction_of_the_rounds(seed):
    program, rounds = Drifting(seed), 0
    for solution in program.solutions(4):
        assert solution.status == "optimal" and solution.cost == pytest.approx(
            program.central_cost(), rel=1e-6
        )
        rounds += solution.traffic.rounds
    plain = Drifting(seed).solutions(4, core.Tuned(rolling=True, condense=False))
    assert rounds < sum(solution.traffic.rounds for solution in plain) / 3


@pytest.mark.parametrize("agents", [2, 3, 4])
def test_processes_take_the_same_newton_steps_and_send_what_is_counted(agents):
    alone = list(Drifting(1, agents).solutions(3))

    def program(transport):
        sent = []
        for solution, right in zip(Drifting(1, agents).solutions(3, transport=transport), alone, strict=True):
            assert solution.x == pytest.approx(right.x, abs=1e-7) and solution.traffic == right.traffic
            sent, transport.rounds = transport.rounds, []
        assert len(sent) == right.traffic.rounds
        return sum(sum(each.values()) for each in sent)

    assert sum(in_threads(agents, program)) == alone[-1].traffic.numbers


@pytest.mark.parametrize("most", [1, 2, 3, 5, 12])
def test_newton_steps_keep_to_the_budget(most):
    for solution in Drifting(2).solutions(3, limits={"max_iter": most, "tol": 1e-300}):
        assert (solution.status, solution.iterations) == ("iteration_limit", most) and abs(
            solution.x
        ).max() <= 1


def test_a_warm_problem_that_turns_infeasible_is_proved_so():
    program = Drifting(3)
    solver = core.Solver(program.problem, ROLLING)
    for rhs, status in (program.b, "optimal"), (program.b + 50, "infeasible"), (program.b, "optimal"):
        solver.update(program.rows, rhs=rhs)
        assert solver.solve().status == status


def test_iterations_do_not_grow_with_the_length_of_a_thin_graph():
    short, long = (core.solve(agreement(nx.path_graph(size), np.arange(size) % 7)) for size in (7, 350))
    assert long.x == pytest.approx(3, abs=1e-4) and long.iterations <= 3 * short.iterations
