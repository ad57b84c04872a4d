"""A central MPC in CVXPY, written from the manual, and seeded random plants to compare on."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from iplux.mpc import Limit, Penalty, Plant, QuadraticLimit, run

OPEN = (-np.inf, np.inf)


def dense(weight, size):
    if sp.issparse(weight):
        return weight.toarray()
    return np.asarray(weight, float) if np.ndim(weight) == 2 else np.diag(np.broadcast_to(weight, size))


def squares(rows, weight):
    values, vectors = np.linalg.eigh(dense(weight, rows.shape[1]))
    return cp.sum(cp.square(rows @ (vectors * np.sqrt(values.clip(0)))), axis=1)


def central(
    plant,
    x0,
    horizon,
    Q=1.0,
    R=1.0,
    *,
    x_bounds=OPEN,
    u_bounds=OPEN,
    slack_weight=None,
    terminal=None,
    rate_weight=0.0,
    rate_bounds=OPEN,
    couplings=(),
    x_ref=0.0,
    u_ref=0.0,
    disturbance=None,
    u_previous=0.0,
    Qy=None,
    y_ref=0.0,
    y_bounds=OPEN,
    y_slack_weight=None,
    x_price=0.0,
    u_price=0.0,
    control_horizon=None,
    terminal_bounds=OPEN,
    models=None,
):
    """The optimal inputs (None if there are none), the objective, and the slack used."""
    n, m = plant.B.shape
    x, u = cp.Variable((horizon, n)), cp.Variable((horizon, m))
    before = cp.vstack([np.reshape(x0, (1, n)), x])[:-1]
    rate = u - cp.vstack([np.broadcast_to(u_previous, (1, m)), u])[:-1]
    d = np.broadcast_to(0.0 if disturbance is None else disturbance, (horizon, plant.E.shape[1]))
    rules = [x == before @ plant.A.T.toarray() + u @ plant.B.T.toarray() + d @ plant.E.T.toarray()]
    if models is not None:
        rules = [x[k] == A @ before[k] + B @ u[k] for k, (A, B) in enumerate(models)]
    rules += [u[k] == u[k - 1] for k in range(control_horizon or horizon, horizon)]
    error = x - np.broadcast_to(x_ref, x.shape)
    costs = [squares(error[:-1], Q)] if horizon > 1 else []
    costs += [squares(error[-1:], Q if terminal is None else terminal), squares(rate, rate_weight)]
    costs.append(squares(u - np.broadcast_to(u_ref, u.shape), R))
    slacks = []

    def keep(value, bounds, weight=None):
        weight = np.broadcast_to(np.inf if weight is None else weight, value.shape)
        for sign, bound in zip((-1, 1), bounds, strict=True):
            bound = np.broadcast_to(np.inf if bound is None else bound, value.shape)
            hard, soft = (
                np.nonzero(np.isfinite(bound) & (np.isinf(weight) == side)) for side in (True, False)
            )
            if len(hard[0]):
                rules.append(sign * value[hard] <= sign * bound[hard])
            if len(soft[0]):
                slacks.append(cp.pos(sign * value[soft] - sign * bound[soft]))
                costs.append(weight[soft] @ slacks[-1])

    keep(x, x_bounds, slack_weight)
    keep(u, u_bounds)
    keep(rate, rate_bounds)
    keep(x[-1], terminal_bounds)
    costs += [cp.multiply(np.broadcast_to(price, v.shape), v) for price, v in ((x_price, x), (u_price, u))]
    if Qy is not None:
        y = x @ plant.C.T.toarray()
        costs.append(squares(y - np.broadcast_to(y_ref, y.shape), Qy))
        keep(y, y_bounds, y_slack_weight)
    for coupling in couplings:
        C, D = coefficients(plant, coupling)
        if isinstance(coupling, QuadraticLimit):
            value = squares(x, C) if D is None else squares(u, D) + squares(before, 0 if C is None else C)
            keep(value, (None, coupling.upper), coupling.slack_weight)
            continue
        value = x @ C.T if D is None else u @ D.T + (0 if C is None else before @ C.T)
        if isinstance(coupling, Limit):
            keep(value, (coupling.lower, coupling.upper), coupling.slack_weight)
        else:
            z = value - np.broadcast_to(coupling.target, value.shape)
            costs += [coupling.l1 * cp.abs(z), coupling.quadratic * cp.square(z)]
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum, costs))), rules)
    problem.solve("CLARABEL", canon_backend="SCIPY", tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    if u.value is None:
        return None, np.inf, 0.0
    return u.value, problem.value, sum(slack.value.sum() for slack in slacks)


def coefficients(plant, coupling):
    if coupling.terms is None:
        return coupling.x, coupling.u
    rows = (
        np.array([[coupling.terms.get(name, 0.0) for name in v.names]]) for v in (plant.states, plant.inputs)
    )
    return [row if row.any() else None for row in rows]


def random_plant(seed, spread=0.0):
    """A plant, its controller's settings and a start, in units up to `spread` powers of ten from 1."""
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 6)
    state_owner = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 5, count)))
    input_owner = rng.permutation(np.repeat(np.arange(count), [1, *rng.integers(0, 3, count - 1)]))
    n, m = len(state_owner), len(input_owner)

    def coupled(owner):
        distance = abs(state_owner[:, None] - owner)
        return rng.normal(size=distance.shape) * np.select([distance == 0, distance == 1], [1, 0.2])

    A, B = coupled(state_owner), coupled(input_owner)
    A *= rng.uniform(0.8, 1.05) / abs(np.linalg.eigvals(A)).max()
    Tx, Tu = (10 ** rng.uniform(-spread, spread, size) for size in (n, m))
    partitions = ([np.flatnonzero(owner == i) for i in range(count)] for owner in (state_owner, input_owner))
    C = np.random.default_rng([seed, 1]).normal(size=(2, n)) / Tx
    plant = Plant.from_matrices(Tx[:, None] * A / Tx, Tx[:, None] * B / Tu, *partitions, E=Tx, C=C)
    settings = {
        "horizon": int(rng.integers(4, 12)),
        "Q": 10 ** rng.uniform(-1, 1, n) * (rng.random(n) > 0.2) / Tx**2,
        "R": 10 ** rng.uniform(-2, 0, m) / Tu**2,
        "x_bounds": (-Tx, 1.5 * Tx),
        "u_bounds": (-0.4 * Tu, 0.5 * Tu),
        "slack_weight": 100 / Tx,
    }
    return plant, settings, 2 * Tx * rng.uniform(-1, 1, n)


def random_couplings(plant, seed):
    """One of each kind, by name, each tight enough to matter on a `random_plant`."""
    rng, (n, m) = np.random.default_rng(seed), plant.B.shape
    C, D = (
        rng.normal(size=(2, n)) * (plant.states.owner < 2),
        rng.normal(size=(2, m)) * (plant.inputs.owner < 2),
    )
    own = rng.normal(size=(n, n)) * (plant.states.owner[:, None] == plant.states.owner)
    return {
        "soft states": Limit("c", x=C, lower=-0.1, upper=0.2, slack_weight=20),
        "soft mixed": Limit("c", x=C, u=D, lower=-0.1, upper=0.2, slack_weight=[5, 20]),
        "hard inputs": Limit("c", u=D, lower=-0.02, upper=0.03),
        "shared": Limit("c", u=np.ones((1, m)), lower=-0.05, upper=0.05, shared=True),
        "shared equality": Limit("c", u=np.ones((1, m)), lower=0.1, upper=0.1, shared=True),
        "shared soft": Limit(
            "c", x=np.ones((1, n)), u=np.ones((1, m)), upper=-0.3, slack_weight=9, shared=True
        ),
        "quadratic": QuadraticLimit("c", u=1 + np.arange(m), upper=0.02),
        "quadratic states": QuadraticLimit("c", x=own @ own.T, upper=0.5, slack_weight=3),
        "quadratic mixed": QuadraticLimit("c", x=0.1, u=2.0, upper=0.2, slack_weight=10, shared=False),
        "l1": Penalty("c", x=C, target=[0.2, -0.1], l1=3.0),
        "l1 and squares": Penalty("c", x=C, u=D, l1=0.5, quadratic=2.0),
    }


def inputs_against_central(scenario, steps, preview=None, **changes):
    """Over a run, the largest error of an applied input, and the most slack that a central plan used."""
    design, signals = {**scenario.design, **changes}, scenario.simulation
    preview = signals["preview"] if preview is None else preview
    result, errors, slacks = run(scenario, steps=steps, preview=preview, **changes), [], []
    assert result.status == "optimal"
    for k, u in enumerate(result.inputs.to_numpy()):
        seen = {}
        for name in signals.keys() & {"x_ref", "u_ref", "disturbance"}:
            periods = k + preview * (np.arange(design["horizon"]) + (name == "x_ref"))
            seen[name] = signals[name].take(periods, axis=0, mode="clip")
        inputs, _, slack = central(scenario.plant, result.states.loc[k].to_numpy(), **design, **seen)
        errors.append(abs(u - inputs[0]).max())
        slacks.append(slack)
    return max(errors), max(slacks)
