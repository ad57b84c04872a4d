"""A step's data while some subsystems take no part in it."""

from dataclasses import replace

import numpy as np

from iplux.mpc.course import Course, extended
from iplux.mpc.stage import Stage
from iplux_core.arrays import Index, Mask, Vector


def without(stage: Stage, course: Course, absent: Index) -> Course:
    """Their inputs rest. Their own costs and bounds no longer count, nor do those between them and others."""
    theirs = _concerning(stage, absent)
    resting = np.clip(0.0, course.lower[:, stage.u], course.upper[:, stage.u])
    price = None if course.price is None else course.price * ~theirs
    return replace(_holding(stage, course, theirs, resting), counted=~theirs, price=price)


def following(stage: Stage, course: Course, x: Vector, silent: Index, plan: Vector) -> tuple[Course, Vector]:
    """Silent subsystems go on by the last `plan`, whose rows hold x and u. That gives their states too."""
    theirs = np.isin(stage.quantities.owner, silent) & ~stage.shared
    if not len(plan):
        return _holding(stage, course, theirs, stage.rest[None]), x
    inputs = extended(plan, len(plan) + 1)[1:, stage.u].clip(
        course.lower[:, stage.u], course.upper[:, stage.u]
    )
    return _holding(stage, course, theirs, inputs), np.where(theirs[stage.x], plan[0, stage.x], x)


def _concerning(stage: Stage, subsystems: Index) -> Mask:
    theirs = np.isin(stage.quantities.owner, subsystems)
    theirs[stage.linear] |= abs(stage.expressions) @ theirs[: stage.u.stop] > 0
    for j, form in enumerate(stage.forms, stage.quadratic.start):
        theirs[j] |= form.diagonal() @ theirs[: stage.u.stop] > 0
    return theirs & ~stage.shared


def _holding(stage: Stage, course: Course, theirs: Mask, inputs: Vector) -> Course:
    rows = max(len(course.lower), len(course.upper), len(inputs))
    lower, upper = (
        np.where(theirs, side * np.inf, extended(table, rows))
        for side, table in ((-1, course.lower), (1, course.upper))
    )
    for table in lower, upper:
        np.copyto(table[:, stage.u], inputs, where=theirs[stage.u])
    lapsed = theirs if course.lapsed is None else theirs | course.lapsed
    return replace(course, lower=lower, upper=upper, lapsed=lapsed)
