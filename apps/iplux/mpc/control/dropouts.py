"""A step's data while some subsystems take no part in it."""

from dataclasses import replace

import numpy as np

from iplux.mpc.design.signals import Signals, extended
from iplux.mpc.design.stage import Stage
from iplux_core.arrays import Index, Mask, Vector


def without(stage: Stage, signals: Signals, absent: Index) -> Signals:
    """Their inputs rest. Their own costs and bounds no longer count, nor do those between them and others."""
    theirs = _concerning(stage, absent) & ~stage.shared
    resting = np.clip(0.0, signals.lower[:, stage.u], signals.upper[:, stage.u])
    price = None if signals.price is None else signals.price * ~theirs
    return replace(_holding(stage, signals, theirs, resting), counted=~theirs, price=price)


def following(
    stage: Stage, signals: Signals, x: Vector, silent: Index, plan: Vector
) -> tuple[Signals, Vector]:
    """Silent subsystems go on by the last `plan`, whose rows hold x and u. That gives their states too.

    Their own bounds lapse. The others must keep those between them.
    """
    theirs = ~_concerning(stage, np.setdiff1d(np.arange(stage.parties.shape[1]), silent))
    if not len(plan):
        return _holding(stage, signals, theirs, stage.rest[None]), x
    inputs = extended(plan, len(plan) + 1)[1:, stage.u].clip(
        signals.lower[:, stage.u], signals.upper[:, stage.u]
    )
    return _holding(stage, signals, theirs, inputs), np.where(theirs[stage.x], plan[0, stage.x], x)


def _concerning(stage: Stage, subsystems: Index) -> Mask:
    return stage.parties @ np.bincount(subsystems, minlength=stage.parties.shape[1]) > 0


def _holding(stage: Stage, signals: Signals, theirs: Mask, inputs: Vector) -> Signals:
    rows = max(len(signals.lower), len(signals.upper), len(inputs))
    lower, upper = (
        np.where(theirs, side * np.inf, extended(table, rows))
        for side, table in ((-1, signals.lower), (1, signals.upper))
    )
    for table in lower, upper:
        np.copyto(table[:, stage.u], inputs, where=theirs[stage.u])
    lapsed = theirs if signals.lapsed is None else theirs | signals.lapsed
    return replace(signals, lower=lower, upper=upper, lapsed=lapsed)
