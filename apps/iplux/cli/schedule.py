"""`iplux schedule`"""

from pathlib import Path
from typing import Annotated, Literal

from typer import Context, Option

from iplux.cli import loop_options, options, running


def schedule(
    context: Context,
    case: options.Case,
    profile: Annotated[
        list[str],
        Option(metavar="FILE|rts79", help="Load and available power by period. Repeat it for several files."),
    ],
    forecast: Annotated[
        list[str] | None,
        Option(
            metavar="FILE", help="What the plans expect, where that differs from the profile. Repeatable."
        ),
    ] = None,
    start: Annotated[int, Option(min=0, metavar="K", help="Skip the profile's first K periods.")] = 0,
    steps: Annotated[
        int | None,
        Option(min=1, metavar="N", help="How many periods to dispatch. [default: all, or a day of rts79]"),
    ] = None,
    horizon: Annotated[int, Option(min=1, metavar="H", help="How many periods each step plans.")] = 24,
    period: Annotated[
        float | None,
        Option(metavar="MINUTES", help="The length of a period, if the profile does not tell. [default: 60]"),
    ] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, Option(help="How to read dates such as 01/02/2024.")
    ] = None,
    ramp: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="Limit generators that have no ramp limit to this share of capacity per hour.",
        ),
    ] = None,
    storage: Annotated[Path | None, Option(metavar="FILE", help="A CSV of storage units to add.")] = None,
    shed_cost: Annotated[
        float | None,
        Option(
            metavar="PRICE",
            help="The price per MWh of unserved load and surplus. [default: far above every marginal cost]",
        ),
    ] = None,
    model: options.Model = "dc",
    areas: options.Areas = None,
    branch_model: options.BranchModel = "matpower",
    demand: options.Demand = None,
    cold: loop_options.Cold = False,
    tol: options.Tol = 1e-6,
    max_iter: options.MaxIter = None,
    time_limit: options.TimeLimit = None,
    method: options.Method = "tuned",
    processes: options.Processes = 1,
    out: options.Out = None,
    resume: loop_options.Resume = False,
    as_json: options.Json = False,
) -> None:
    """Dispatch a grid period after period, with ramp limits, storage and forecasts."""
    running.spread(processes)
    from iplux.dispatch import rolling

    with loop_options.step_progress() as watch:
        result = rolling.schedule(**running.passed(context), watch=watch)
    running.finish(result, out, as_json, inputs=[case, *profile, *(forecast or ()), storage or case])
