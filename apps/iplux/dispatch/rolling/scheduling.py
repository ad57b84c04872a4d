"""Dispatch a grid period after period, each time looking ahead over a horizon."""

import os
import time
from numbers import Integral

import pandas as pd

from iplux.dispatch.areas import Areas, assign
from iplux.dispatch.readers import Case, read
from iplux.dispatch.rolling.fleet import default_shed_cost, with_ramps, with_storage
from iplux.dispatch.rolling.profile import Profile, Sources, read_profile
from iplux.dispatch.rolling.result import FILES, Schedule
from iplux.dispatch.rolling.stepping import Stepper
from iplux.dispatch.rolling.window import Window
from iplux.dispatch.settings import Settings
from iplux.loop import Horizon, StepWatch, run
from iplux_core import InputError
from iplux_core.driver.solver import MethodChoice


def schedule(
    case: Case,
    profile: Sources,
    *,
    forecast: Sources | None = None,
    start: int = 0,
    steps: int | None = None,
    horizon: int = 24,
    period: float | None = None,
    date_order: str | None = None,
    ramp: float | None = None,
    storage: pd.DataFrame | str | os.PathLike[str] | None = None,
    shed_cost: float | None = None,
    model: str = "dc",
    areas: Areas = None,
    branch_model: str = "matpower",
    demand: float | None = None,
    cold: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    method: MethodChoice = "tuned",
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    watch: StepWatch | None = None,
) -> Schedule:
    """Dispatch anything that `read` takes. Each step plans `horizon` periods and applies the first.

    profile     load and available power: "rts79", a CSV file, a DataFrame, or a list of these
    forecast    what the plans expect after their first period, in the same form; by default the profile
    start       how many periods of the profile to skip
    steps       how many periods to dispatch; by default all that are left, or a day of a built-in profile
    period      the minutes of a period, for a profile that does not tell; by default 60
    date_order  "dmy", "mdy" or "ymd", for dates that could be read in several ways
    ramp        the share of its maximum by which a generator without a ramp limit may move in an hour
    storage     a table of storage units to add to the case's own
    shed_cost   the price per MWh of unserved load and of surplus; by default far above every marginal cost
    cold        whether to start every step afresh
    max_iter    the iterations that one step may take; `time_limit` is the same in seconds
    out         a directory in which each step is stored as it ends; `resume` goes on from there
    """
    grid = read(case, demand=demand)
    if storage is not None:
        grid = with_storage(grid, storage)
    course = read_profile(grid, profile, forecast, period, date_order)
    steps = _checked_steps(course, start, steps, horizon)

    began = time.perf_counter()
    grid = with_ramps(grid, ramp, course.generators)
    price = default_shed_cost(grid.generators) if shed_cost is None else shed_cost
    settings, area = Settings(model, branch_model, price), assign(grid, areas)
    window = Window(grid, area, settings, min(horizon, len(course) - start), course.hours)
    loop = Horizon(
        window.model.problem,
        window.model.strides(),
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        cold=cold,
        method=method,
    )
    stepper = Stepper(window, loop, course, start)
    history = run(
        loop,
        stepper,
        stepper.first_state,
        steps,
        columns=stepper.columns,
        settings={
            "the case with its ramps and storage": (
                grid.buses,
                grid.generators,
                grid.branches,
                grid.base_mva,
            ),
            "the profile or forecast": course,
            "areas": int(area.max()) + 1,
            "start": start,
            "horizon": horizon,
            "shed_cost": price,
            "model": model,
            "branch_model": branch_model,
        },
        out=out,
        results=FILES,
        resume=resume,
        watch=watch,
    )
    return Schedule(stepper, history, time.perf_counter() - began)


def _checked_steps(profile: Profile, start: int, steps: int | None, horizon: int) -> int:
    for name, value, least in (("start", start, 0), ("horizon", horizon, 1)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"the {name} must be a whole number of periods from {least}, not {value!r}.")
    left = len(profile) - start
    if left < 1:
        raise InputError(f"the profile has {len(profile):,} periods, so the start must be below that.")
    if isinstance(steps, Integral) and steps > left:
        raise InputError(
            f"the profile has only {left:,} periods{f' from period {start:,} on' if start else ''}, "
            f"too few for {steps:,} steps. Ask for fewer steps, or give a longer profile."
        )
    return min(left, profile.usual_steps) if steps is None else steps
