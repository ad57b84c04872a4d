"""Problems that change, and small nonconvex ones."""

import numpy as np
import scipy.sparse as sp

import iplux_core as core
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop
from iplux_core.driver.series import Series

SIZE = 6


def ring(seed, agents, change=0.0, without=()):
    """Agents tied to their neighbours, under one dense limit. Each one's data depend only on its name."""
    problem, x, links = core.Problem(), {}, []
    for i in (i for i in range(agents) if i not in without):
        rng = np.random.default_rng([seed, i])
        cost = core.Quadratic(rng.uniform(0.5, 2, SIZE), 2 * rng.normal(size=SIZE))
        x[i] = problem.add_agent(i, SIZE, f=cost, h=core.Box(-1, 1))
        if i - 1 in x:
            terms = {
                x[j]: rng.normal(size=(3, SIZE)) + change * rng.normal(size=(3, SIZE)) for j in (i - 1, i)
            }
            links.append((problem.add_equality(f"link {i}", terms, 0.1), terms))
    problem.add_inequality("total", dict.fromkeys(x.values(), np.ones(SIZE)), -1, owner=core.DENSE)
    return problem, x, links


def updated(seed, method="tuned"):
    """A warm solve after new entries, and a fresh one."""
    problem, x, links = ring(seed, 8)
    solver, (changed, _, new_links) = core.Solver(problem, method), ring(seed, 8, change=0.01)
    solver.solve()
    for (link, _), (_, terms) in zip(links, new_links, strict=True):
        solver.update(link, terms={x[variable.name]: matrix for variable, matrix in terms.items()})
    return solver.solve(), core.solve(changed, method)


def regrown(seed, method="tuned", **changes):
    solver = core.Solver(ring(seed, **changes)[0], method)
    solver.start_from(core.solve(ring(seed, 30)[0], method))
    return solver.solve(), core.solve(ring(seed, **changes)[0], method)


def check(pairs):
    for warm, fresh in pairs:
        assert warm.status == fresh.status == "optimal"
        np.testing.assert_allclose(warm.x, fresh.x, atol=1e-4)
    assert sum(warm.iterations for warm, _ in pairs) < sum(fresh.iterations for _, fresh in pairs)


class ByDifferences:
    def __init__(self, values):
        self.values = lambda x: np.array(values(*x))

    def jacobian(self, x):
        slopes = np.column_stack([self.values(x + 1e-30j * e).imag * 1e30 for e in np.eye(len(x))])
        return sp.coo_array((slopes.ravel(), np.indices(slopes.shape).reshape(2, -1)))

    def curvature(self, x, multipliers):
        return np.full(len(x), 0.1 + abs(multipliers).sum())


def nonconvex(values, cost, bounds, start, **limits):
    problem, model, start = core.Problem(), ByDifferences(values), np.array(start, float)
    x = problem.add_variables("x", np.arange(len(start)) % 2, h=core.Box(*bounds), scale=1.0)
    owner = np.arange(len(model.values(start))) % 2
    slack = problem.add_variables("slack", owner, scale=1.0)
    rows = problem.add_equality("rows", {x: model.jacobian(start), slack: 1.0}, owner=owner, unit=1.0)
    series = Series(core.Solver(problem), model, x, rows, slack, 1.0, cost)
    return OuterLoop(Limits(**limits)).run(series.steps(Limits(**limits).tol, start, np.zeros(len(owner))))


# Problems 6, 39 and 71 of Hock and Schittkowski (1981), with their starts and optimal costs.
KNOWN = {
    6: (lambda a, b: [10 * (b - a**2)], core.Quadratic([2, 0], 1), (-np.inf, np.inf), [-1.2, 1], 0),
    39: (
        lambda a, b, c, d: [b - a**3 - c**2, a**2 - b - d**2],
        core.Linear([-1, 0, 0, 0]),
        (-np.inf, np.inf),
        [2, 2, 2, 2],
        -1,
    ),
    71: (
        lambda a, b, c, d, product, cost: [
            a * b * c * d - product,
            a**2 + b**2 + c**2 + d**2 - 40,
            a * d * (a + b + c) + c - cost,
        ],
        core.Linear([0, 0, 0, 0, 0, 1]),
        ([1, 1, 1, 1, 25, -np.inf], [5, 5, 5, 5, np.inf, np.inf]),
        [1, 5, 5, 1, 25, 16],
        17.0140173,
    ),
}


def check_known(number):
    *problem, cost = KNOWN[number]
    solution = nonconvex(*problem)
    assert solution.status == "optimal" and abs(solution.cost - cost) < 1e-4, solution
    assert abs(np.array(problem[0](*solution.x[: len(problem[3])]))).max() < 1e-5
    assert solution.history[-1].iteration == solution.iterations
