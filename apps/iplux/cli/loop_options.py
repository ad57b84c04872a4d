"""What the commands with a receding horizon share: their options, and how they show a run."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

from typer import BadParameter, Option

from iplux.cli import running

if TYPE_CHECKING:
    from iplux.loop import Step, StepWatch

INTERRUPTED = 130

Steps = Annotated[int | None, Option(min=1, metavar="N", help="How many steps to take.")]
Horizon = Annotated[int | None, Option(min=1, metavar="H", help="How many periods each step looks ahead.")]
Cold = Annotated[bool, Option("--cold", help="Start every step afresh, to see what warm starts save.")]
Deadline = Annotated[
    float | None, Option(metavar="SECONDS", help="The most time on the network for one step.")
]
Absent = Annotated[
    list[str] | None,
    Option(metavar="NAME=FROM:UNTIL", help="Take a subsystem, generator or line out for these steps."),
]
Resume = Annotated[bool, Option("--resume", help="Continue the run in --out from its last finished step.")]


def absences(texts: list[str] | None) -> dict[str, list[tuple[int, int | None]]] | None:
    found: dict[str, list[tuple[int, int | None]]] = {}
    for text in texts or ():
        try:
            name, ends = text.rsplit("=", 1)
            start, end = ends.split(":")
            found.setdefault(name, []).append((int(start or 0), int(end) if end else None))
        except ValueError:
            raise BadParameter(
                "write NAME=FROM:UNTIL in steps, and leave out an open end.", param_hint="--absent"
            ) from None
    return found or None


@contextmanager
def step_progress() -> Iterator["StepWatch"]:
    """A `watch` for a loop. Ctrl-C ends the command with a line that says what is kept."""
    from iplux.loop import Interrupted

    try:
        with running.progress() as show:

            def watch(done: int, steps: int, step: "Step") -> None:
                solution = step.solution
                show(
                    f"step {done:,} of {steps:,}: {solution.status} after {solution.iterations:,} iterations"
                )

            yield watch
    except Interrupted as interruption:
        if running.is_first_process():
            print(interruption, file=sys.stderr)
        sys.exit(INTERRUPTED)
