"""Dispatch a grid period after period, each time looking ahead over a horizon."""

import math
import os
import time
from collections.abc import Mapping
from numbers import Integral

import numpy as np
import pandas as pd

from iplux.dispatch.areas import Areas, divide
from iplux.dispatch.emissions import with_emissions
from iplux.dispatch.grid import Grid
from iplux.dispatch.models import for_model
from iplux.dispatch.readers import Case, read
from iplux.dispatch.rolling.dropouts import Dropouts
from iplux.dispatch.rolling.fleet import default_shed_cost, with_ending, with_ramps, with_storage
from iplux.dispatch.rolling.profile import Profile, Sources, read_profile
from iplux.dispatch.rolling.result import FILES, Schedule
from iplux.dispatch.rolling.stepping import Stepper
from iplux.dispatch.rolling.window import Window
from iplux.dispatch.security.outages import Contingencies, criterion
from iplux.dispatch.security.securing import Security
from iplux.dispatch.settings import PerZone, Settings
from iplux.loop import Horizon, StepWatch, run
from iplux.loop.absence import Absent
from iplux.tables.files import decoding
from iplux_core import InputError, Network, Tuned
from iplux_core.comms.network import Session
from iplux_core.driver.solver import MethodChoice

LARGEST_WINDOW = 3_000_000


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
    columns: Mapping[str, str] | None = None,
    timezone: str | None = None,
    scale_to_peak: bool = False,
    ramp_up: float | None = None,
    ramp_down: float | None = None,
    final_soc: float | None = None,
    end_value: float | None = None,
    emissions: pd.DataFrame | str | os.PathLike[str] | None = None,
    emission_cap: float | None = None,
    area_emission_cap: PerZone = None,
    emission_budget: float | None = None,
    reserve: PerZone = None,
    quadratic: str | None = None,
    encoding: str | None = None,
    contingencies: Contingencies = None,
    emergency_rating: float | str = 1.0,
    overload_cost: float | None = None,
    absent: Absent = None,
    network: Network | None = None,
    deadline: float | None = None,
) -> Schedule:
    """Dispatch anything that `read` takes. Each step plans `horizon` periods and applies the first.

    profile     load, available power and prices: "rts79", a file, a DataFrame, a dict of tables by kind of
                element, or a list of these
    columns     what a file's columns mean, as {heading: meaning}; its other columns are then left out
    timezone    of times without an offset, such as "Europe/Berlin"
    scale_to_peak   whether to scale each series of load so that its peak is the case's own load
    forecast    what the plans expect after their first period, in the same form; by default the profile
    start       how many periods of the profile to skip
    steps       how many periods to dispatch; by default all that are left, or a day of a built-in profile
    period      the minutes of a period, for a profile that does not tell; by default 60
    date_order  "dmy", "mdy" or "ymd", for dates that could be read in several ways
    ramp        the share of its maximum by which a generator without a ramp limit may move in an hour
                `ramp_up` and `ramp_down` set one direction
    storage     a table of storage units to add to the case's own
    final_soc   the percent that storage should hold at the end of each plan
    end_value   what each MWh in storage is worth then
    emission_budget   the most emission over the horizon; the other caps and `reserve` hold in each period
    contingencies, emergency_rating, overload_cost   as in `solve`
    shed_cost   the price per MWh of unserved load and of surplus; by default far above every marginal cost
    absent      (from, until) in steps, for a unit or branch such as "gen 2" that drops out unforeseen
    network, deadline   a simulated network between the areas, and the seconds that a step may take on it
    cold        whether to start every step afresh
    max_iter    the iterations that one step may take; `time_limit` is the same in seconds
    out         a directory in which each step is stored as it ends; `resume` goes on from there
    """
    for name, value, least in (("start", start, 0), ("horizon", horizon, 1)):
        if not isinstance(value, Integral) or value < least:
            raise InputError(f"the {name} must be a whole number of periods from {least}, not {value!r}.")
    used = start, start + steps + horizon - 1 if isinstance(steps, Integral) else math.inf
    with decoding(encoding):
        grid = for_model(read(case, demand=demand, quadratic=quadratic), model)
        if storage is not None:
            grid = with_storage(grid, storage)
        if emissions is not None:
            grid = with_emissions(grid, emissions)
        course = read_profile(
            grid,
            profile,
            forecast,
            period,
            date_order,
            timezone=timezone,
            columns=columns,
            scale_to_peak=scale_to_peak,
            used=used,
        )
        steps = _checked_steps(course, start, steps)
        began, partition = time.perf_counter(), divide(grid, areas)
        secured = criterion(grid, model, contingencies, emergency_rating, overload_cost)
    grid = with_ending(
        with_ramps(course.grid, ramp, ramp_up, ramp_down, course.generators), final_soc, end_value
    )
    units = grid.generators
    price = default_shed_cost(units, course.prices) if shed_cost is None else shed_cost
    settings = Settings(
        model,
        branch_model,
        price,
        emission_cap,
        area_emission_cap,
        reserve,
        emission_budget=emission_budget,
        secure=secured is not None,
    )
    _require_window(grid, min(horizon, len(course) - start))
    window = Window(grid, partition, settings, min(horizon, len(course) - start), course.hours)
    loop = Horizon(
        window.model.problem,
        window.model.strides(),
        tol=tol,
        max_iter=max_iter,
        time_limit=time_limit,
        cold=cold,
        # A series of convex problems keeps its fitted steps from one to the next.
        method=Tuned() if (model, method) == ("ac", "tuned") else method,
        network=Session.of(network, deadline, partition.names.__getitem__),
    )
    dropouts = Dropouts(window, absent)
    stepper = Stepper(
        window, loop, course, start, Security(window.model, secured) if secured else None, dropouts
    )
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
            "areas": len(partition.names),
            "the buses in each area": None if areas is None or str(areas).isdecimal() else partition.area,
            "start": start,
            "horizon": horizon,
            "shed_cost": price,
            "model": model,
            "branch_model": branch_model,
            "the AC data": _ac_data(grid, course) if model == "ac" else None,
            "a power factor": units.reactive_ratio if np.isfinite(units.reactive_ratio).any() else None,
            "the security": secured,
            "who is absent": dropouts.absences.spans or None,
            "a price": (course.priced, course.prices) if len(course.priced) else None,
            "a downward ramp": units.fall if not np.isnan(units.ramp_down).all() else None,
            "the end of storage": ending
            if (ending := np.append(units.final_energy, units.end_value)).any()
            else None,
            "a cap or reserve": (emission_cap, area_emission_cap, emission_budget, reserve)
            if settings.capped
            else None,
        },
        out=out,
        results=FILES,
        resume=resume,
        watch=watch,
        period=3600 * course.hours,
    )
    return Schedule(stepper, history, time.perf_counter() - began)


def _ac_data(grid: Grid, profile: Profile) -> tuple:
    buses, units, branches = grid.buses, grid.generators, grid.branches
    return (
        (buses.shunt, buses.open_ends, buses.voltage_limits, buses.held_angle),
        (units.reactive_limits, units.far_reactive_limits, units.reactive_cost, units.reactive_kinks),
        (branches.impedance, branches.tap, branches.charging),
        (profile.fixed_reactive, profile.reactive_spread),
    )


def _require_window(grid: Grid, periods: int) -> None:
    if (size := periods * (len(grid.buses) + len(grid.branches) + len(grid.generators))) > LARGEST_WINDOW:
        raise InputError(
            f"{grid.name} over {periods:,} periods has {size:,} buses, branches and units in a plan; "
            f"the limit is {LARGEST_WINDOW:,}. Choose a shorter horizon."
        )


def _checked_steps(profile: Profile, start: int, steps: int | None) -> int:
    left = len(profile) - start
    if left < 1:
        raise InputError(f"the profile has {len(profile):,} periods, so the start must be below that.")
    if isinstance(steps, Integral) and steps > left:
        raise InputError(
            f"the profile has only {left:,} periods{f' from period {start:,} on' if start else ''}, "
            f"too few for {steps:,} steps. Ask for fewer steps, or give a longer profile."
        )
    return min(left, profile.usual_steps) if steps is None else steps
