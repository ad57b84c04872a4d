"""Take the steps of a receding horizon one after the other."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

import numpy as np

from iplux.loop.history import ON_NETWORK, ROUNDS, Columns, Effort, History, Step
from iplux.loop.horizon import Horizon
from iplux.loop.journal import Journal
from iplux_core import InputError, Status, Traffic
from iplux_core.arrays import Vector
from iplux_core.errors import listing

StepWatch = Callable[[int, int, Step], None]
"""Called after each step with the number finished, the number asked for, and that step."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during a run. `history` holds the finished steps."""

    def __init__(self, history: History, out: str | os.PathLike[str] | None) -> None:
        kept = "" if out is None else f" They are kept in {out}; continue with --resume."
        super().__init__(f"interrupted after {len(history):,} steps.{kept}")
        self.history, self._out = history, out

    def __reduce__(self) -> tuple:
        return type(self), (self.history, self._out)


def run(
    horizon: Horizon,
    advance: Callable[[int, Vector], Step],
    state: Vector,
    steps: int,
    *,
    columns: Columns,
    settings: Mapping[str, object],
    out: str | os.PathLike[str] | None = None,
    results: Iterable[str] = (),
    resume: bool = False,
    watch: StepWatch | None = None,
    period: float = 1.0,
) -> History:
    """Call `advance(k, state)` for k = 0, 1, ... until `steps` are finished or one fails.

    columns   the labels of each row of numbers that a step records, by a name fit for a file, not "steps"
    settings  all that the results depend on, by names that the user knows: scalars, arrays, tables,
              dataclasses. A resume with other values is refused. The horizon's own are added.
    out       a directory in which to keep a journal of the steps
    results   the names of files that the caller will write to `out`; a new run refuses to replace them
    resume    whether to go on from the journal in `out`
    period    the seconds from one step to the next, on the clock of a simulated network
    """
    if not isinstance(steps, int | np.integer) or steps < 1:
        raise InputError(f"the number of steps must be a whole number from 1, not {steps!r}")
    if resume and out is None:
        raise InputError("--resume needs the directory of the run. Give it with --out.")
    comms, session, private = horizon.solver._comms, horizon._session, horizon._private
    counts = {**({"network": ON_NETWORK} if session else {}), ROUNDS: ["rounds"]}
    history = History({**columns, **counts}, np.array(state, float))
    warm_start = np.zeros(0)
    with ExitStack() as stack:
        journal = None
        if out is not None and (private or comms.rank == 0):
            settings = {**settings, **horizon.settings, "the initial state": history.state}
            journal = stack.enter_context(closing(Journal(Path(out), history, settings)))
            warm_start = _open(journal, results, resume)
        if resume and private and len(set(finished := comms.report(len(history)))) > 1:
            raise InputError(f"the agents' journals hold different numbers of steps: {listing(finished)}.")
        if resume and not private:
            efforts, history.rows, history.state, warm_start = comms.report(
                (history.efforts, history.rows, history.state, warm_start)
            )[0]
            history.efforts = [Effort(Status(status), count, time) for status, count, time in efforts]
        if len(history) > steps:
            raise InputError(f"the run in {out} already has {len(history)} steps. Ask for at least as many.")
        horizon.warm_start = warm_start
        try:
            for k in range(len(history), steps):
                if session is not None:
                    session.begin(k, k * period)
                step = advance(k, history.state.copy())
                step = replace(step, values={**step.values, **_counts(step.solution.traffic)})
                if step.failure is not None:
                    history.failed = step
                    break
                history.add(step)
                if out is not None:
                    warm_start = horizon.warm_start
                if journal is not None:
                    journal.append(warm_start)
                if watch is not None:
                    watch(k + 1, steps, step)
        except KeyboardInterrupt:
            raise Interrupted(history, out) from None
    return history


def _counts(traffic: Traffic) -> dict[str, Vector | float]:
    return {ROUNDS: traffic.rounds, "network": np.array([traffic.messages_lost, traffic.network_seconds])}


def _open(journal: Journal, results: Iterable[str], resume: bool) -> Vector:
    if resume and journal.exists():
        return journal.resume()
    journal.create(results)
    if resume:
        warnings.warn(f"{journal.out} holds no run to resume, so a new one begins.", stacklevel=3)
    return np.zeros(0)
