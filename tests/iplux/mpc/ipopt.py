"""A central nonlinear MPC on Ipopt, for the built-in nonlinear plants, whose models are restated here."""

import time

import casadi as ca
import numpy as np


def pendulums(x, u):
    count, rates = u.shape[0], []
    for i in range(count):
        angle, speed = x[2 * i], x[2 * i + 1]
        pull = sum(2 * (ca.sin(x[2 * j]) - ca.sin(angle)) for j in (i - 1, i + 1) if 0 <= j < count)
        rates += [speed, 9.81 * ca.sin(angle) + pull * ca.cos(angle) - 0.1 * speed + u[i]]
    return ca.vertcat(*rates)


def tanks(h, v):
    q = [a * ca.sqrt(2 * 981 * h[i]) for i, a in enumerate((0.071, 0.071, 0.057, 0.057))]
    first, second = 3.33 * v[0], 3.35 * v[1]
    flows = (0.7 * first + q[1] - q[0], 0.4 * second - q[1], 0.6 * second + q[3] - q[2], 0.3 * first - q[3])
    return ca.vertcat(*flows) / ca.DM([28, 28, 32, 32])


MODELS = {"pendulums": pendulums, "four-tanks": tanks}


def closed_loop(name, scenario, steps, substeps=2):
    """The mean stage cost, and the seconds of each warm solve. The states' bounds must not bind."""
    design, signals, (n, m) = scenario.design, scenario.simulation, scenario.plant.B.shape
    N, h, Q, R = design["horizon"], scenario.plant.dt / substeps, design["Q"].toarray(), design["R"].toarray()
    f, P = MODELS[name], Q if design["terminal"] is None else design["terminal"].toarray()
    plan, aims, x0 = ca.SX.sym("plan", n + m, N), ca.SX.sym("aims", n + m, N), ca.SX.sym("x0", n)
    cost, gaps = 0, []
    for k in range(N):
        x, u, error = plan[:n, k - 1] if k else x0, plan[n:, k], plan[:, k] - aims[:, k]
        for _ in range(substeps):
            a = f(x, u)
            b = f(x + h / 2 * a, u)
            c = f(x + h / 2 * b, u)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c, u))
        gaps.append(plan[:n, k] - x)
        cost += ca.bilin(P if k == N - 1 else Q, error[:n]) + ca.bilin(R, error[n:])
    problem = {"x": ca.vec(plan), "p": ca.vertcat(x0, ca.vec(aims)), "f": cost, "g": ca.vertcat(*gaps)}
    solver = ca.nlpsol(
        "central", "ipopt", problem, {"print_time": 0, "ipopt": {"print_level": 0, "sb": "yes"}}
    )
    lower, upper = (
        np.tile(np.append(np.full(n, side * np.inf), bound), N)
        for side, bound in zip((-1, 1), design["u_bounds"], strict=True)
    )
    x_ref, u_ref = signals.get("x_ref", np.zeros((1, n))), signals.get("u_ref", np.zeros((1, m)))
    x, costs, seconds = signals["x0"], [], []
    guess = np.tile(np.append(x, u_ref[0]), (N, 1))
    for k in range(steps):
        ahead = np.hstack(
            [ref.take(k + np.arange(N) + lead, 0, mode="clip") for ref, lead in ((x_ref, 1), (u_ref, 0))]
        )
        began = time.perf_counter()
        found = solver(x0=guess.ravel(), p=np.append(x, ahead), lbx=lower, ubx=upper, lbg=0, ubg=0)
        seconds.append(time.perf_counter() - began)
        assert solver.stats()["success"]
        guess = found["x"].full().reshape(N, -1)
        u, guess = guess[0, n:], np.vstack([guess[1:], guess[-1]])
        dx, du = x - x_ref[min(k, len(x_ref) - 1)], u - ahead[0, n:]
        costs.append(dx @ Q @ dx + du @ R @ du)
        x = signals["truth"](x, u, k)
    return np.mean(costs), seconds[1:]
