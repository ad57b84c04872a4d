"""Say why a solve ended, in the names of the problem."""

from collections.abc import Iterable

import numpy as np

from iplux_core.arrays import Vector
from iplux_core.comms.network import Halt
from iplux_core.errors import counted, listing
from iplux_core.problems.solution import Point, Residuals, Status
from iplux_core.problems.statement import Block, Statement

SUSPICIONS: dict[Status | None, str] = {
    Status.INFEASIBLE: "The problem may be infeasible, or feasible only far from here; neither is proved. ",
    Status.UNBOUNDED: "The problem may be unbounded, or have its optimum far from here; neither is proved. ",
}


def explain(
    statement: Statement,
    status: Status,
    last: Residuals,
    tol: float,
    certificate: Point | None,
    suspicion: Status | None = None,
) -> str:
    if status is Status.OPTIMAL:
        return f"optimal: within a tolerance of {tol:g} after {counted(last.iteration, 'iteration')}."
    if certificate is None:
        return at_limit(status, last, tol, suspicion)
    variables = _named(((v, block.title) for v, block in statement.columns.items()), certificate.x, "entry")
    if status is Status.UNBOUNDED:
        where = variables or "variables of another process"
        return f"unbounded: the cost falls without end along {where}. Add a bound or a cost there."
    rows = _named(((c, f"constraint {c.name!r}") for c in statement.rows), certificate.multipliers, "row")
    if not rows:
        return "infeasible: the agents' own sets, or constraints of another process, have no point in common."
    limits = f" within the limits of {variables}" if variables else ""
    return f"infeasible: {rows} cannot hold{limits}. Relax one of these."


def at_limit(status: Status, last: Residuals, tol: float, suspicion: Status | None = None) -> str:
    limit = "time limit" if status is Status.TIME_LIMIT else "iteration limit"
    return (
        f"{status}: stopped after {counted(last.iteration, 'iteration')} "
        f"with infeasibility {last.infeasibility:.1e}, "
        f"stationarity {last.stationarity:.1e} and gap {last.gap:.1e}; the tolerance is {tol:g}. "
        f"{SUSPICIONS.get(suspicion, '')}Raise the {limit} or the tolerance."
    )


def halted_status(halt: Halt) -> Status:
    return Status.DISCONNECTED if halt.unreachable else Status.TIME_LIMIT


def halted(halt: Halt, iterations: int) -> str:
    after, unreachable = f"after {counted(iterations, 'iteration')}", halt.unreachable
    if unreachable:
        return (
            f"{Status.DISCONNECTED}: {'agents' if len(unreachable) > 1 else 'agent'} {listing(unreachable)} "
            f"could not be reached {after}. Restore a link, or wait longer with patience."
        )
    return f"{Status.TIME_LIMIT}: the deadline of {halt.deadline:g} s on the network passed {after}."


def heavy(weights: Vector, least: float | None = None) -> list[int]:
    """The places of the weights that matter, the largest first; by default those above 0.1% of it."""
    size = abs(weights) / (abs(weights).max(initial=0) or 1)
    places = np.flatnonzero(size > 1e-3 if least is None else abs(weights) > least)
    return places[np.argsort(-size[places].round(3), kind="stable")].tolist()


def heaviest(weights: Vector) -> list[int]:
    """The same, with the five that a message names in their own order."""
    places = heavy(weights)
    return sorted(places[:5]) + places[5:]


def _named(blocks: Iterable[tuple[Block, str]], weights: Vector, entry: str) -> str:
    titles, places = list(blocks), heaviest(weights)
    owners = np.searchsorted([block.start for block, _ in titles], places, "right") - 1
    return listing(
        f"{title} {entry} {place - block.start}" if block.size > 1 else title
        for place, (block, title) in zip(places, map(titles.__getitem__, owners), strict=True)
    )
