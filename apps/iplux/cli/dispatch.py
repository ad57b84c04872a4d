"""`iplux dispatch`"""

from pathlib import Path
from typing import Annotated, Any

from typer import BadParameter, Context, Option

from iplux.cli import options, running

PerZone = "[ZONE=]VALUE"


def dispatch(
    context: Context,
    case: options.Case,
    model: options.Model = "dc",
    areas: options.Areas = None,
    branch_model: options.BranchModel = "matpower",
    demand: options.Demand = None,
    shed_cost: Annotated[
        float | None, Option(metavar="PRICE", help="Allow unserved load and surplus at this price per MWh.")
    ] = None,
    emissions: Annotated[
        Path | None, Option(metavar="FILE", help="A CSV of emission curves, for a case that has none.")
    ] = None,
    emission_cap: Annotated[
        float | None, Option(metavar="VALUE", help="The most emission per hour in all.")
    ] = None,
    area_emission_cap: Annotated[
        list[str] | None, Option(metavar=PerZone, help="The most emission per hour in one zone, or in each.")
    ] = None,
    reserve: Annotated[
        list[str] | None,
        Option(metavar=PerZone, help="The MW of capacity to leave free in one zone, or in each."),
    ] = None,
    losses: Annotated[
        bool, Option("--losses", help="Count the generators' quadratic losses, in the copper model.")
    ] = False,
    tol: options.Tol = 1e-6,
    max_iter: options.MaxIter = None,
    time_limit: options.TimeLimit = None,
    method: options.Method = "tuned",
    processes: options.Processes = 1,
    out: options.Out = None,
    as_json: options.Json = False,
) -> None:
    """Find the cheapest dispatch of a grid, with its prices."""
    running.spread(processes)
    from iplux.dispatch import solve

    by_zone: dict[str, Any] = {
        "area_emission_cap": _per_zone(area_emission_cap, "--area-emission-cap"),
        "reserve": _per_zone(reserve, "--reserve"),
    }
    with running.solve_progress() as watch:
        result = solve(**running.passed(context, "out") | by_zone, trace=out is not None, watch=watch)
    running.finish(result, out, as_json, inputs=[case, emissions or case])


def _per_zone(given: list[str] | None, option: str) -> float | dict[str, float] | None:
    if not given:
        return None
    try:
        values = {zone: float(value) for zone, _, value in (item.rpartition("=") for item in given)}
    except ValueError:
        values = {}
    if len(values) < len(given) or ("" in values and len(values) > 1):
        raise BadParameter("give one number for all zones, or ZONE=NUMBER once for each.", param_hint=option)
    return values.get("", values)
