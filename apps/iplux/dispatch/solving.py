"""Dispatch one grid."""

import os
import time
import warnings
from functools import partial

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.ac_conflict import find_ac_conflict
from iplux.dispatch.areas import Areas, divide
from iplux.dispatch.conflict import describe_unbounded, find_conflict
from iplux.dispatch.emissions import with_emissions
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.models import for_model, formulate
from iplux.dispatch.readers import Case, read
from iplux.dispatch.result import Result
from iplux.dispatch.security.conflict import find_overloads
from iplux.dispatch.security.outages import Contingencies, criterion
from iplux.dispatch.security.securing import Security
from iplux.dispatch.settings import PerZone, Settings
from iplux.tables.files import decoding
from iplux.watching import Recorder, in_turn
from iplux_core.comms.network import Session
from iplux_core.driver.limits import Limits
from iplux_core.driver.outer import OuterLoop
from iplux_core.driver.solver import MethodChoice, Watch


def solve(
    case: Case,
    *,
    model: str = "dc",
    areas: Areas = None,
    branch_model: str = "matpower",
    demand: float | None = None,
    shed_cost: float | None = None,
    emissions: pd.DataFrame | str | os.PathLike[str] | None = None,
    emission_cap: float | None = None,
    area_emission_cap: PerZone = None,
    reserve: PerZone = None,
    losses: bool = False,
    tol: float = 1e-6,
    max_iter: int | None = None,
    time_limit: float | None = None,
    method: MethodChoice = "tuned",
    trace: bool = False,
    watch: Watch | None = None,
    quadratic: str | None = None,
    encoding: str | None = None,
    contingencies: Contingencies = None,
    emergency_rating: float | str = 1.0,
    overload_cost: float | None = None,
    network: core.Network | None = None,
) -> Result:
    """The cheapest dispatch of anything that `read` takes. Without an optimum, the result says why.

    model              "dc" with flows and limits, "ac" with voltages and losses too, or "copper"
    areas              the agents: a number of areas, "bus", "zone", a dict or a file; by default three
    shed_cost          a price per MWh at which load may go unserved and surplus be spilled
    emissions          emission curves, for a case that has none
    emission_cap       the most emission per hour in all
    area_emission_cap  the same for each zone: one number, or a dict by zone
    reserve            the MW of capacity that each zone leaves free: one number, or a dict by zone
    losses             whether to count each generator's quadratic loss; copper model only
    contingencies      the outages to survive: "all" branches, a list or a file
    emergency_rating   what a branch may carry after one: a factor on its rating, "rateB" or "rateC"
    overload_cost      a price for each MW beyond that, for each pair of outage and branch
    network            a simulated network between the agents
    trace              whether to record the agents' prices as they converge, for `plot(kind="prices")`
    """
    settings = Settings(
        model,
        branch_model,
        shed_cost,
        emission_cap,
        area_emission_cap,
        reserve,
        losses,
        secure=contingencies is not None,
    )
    with decoding(encoding):
        grid = for_model(read(case, demand=demand, quadratic=quadratic), model)
        if emissions is not None:
            grid = with_emissions(grid, emissions)
        began, partition = time.perf_counter(), divide(grid, areas)
        secured = criterion(grid, model, contingencies, emergency_rating, overload_cost)
    formulation, limits = formulate(grid, partition, settings), Limits(tol, max_iter, time_limit)
    session = Session.of(network, name_of=partition.names.__getitem__)
    prices = Recorder(partial(_area_prices, formulation))
    security = Security(formulation, secured) if secured else None
    set_up = partial(core.Solver, formulation.problem, method, network=session)
    strategy = security.strategy(set_up(), tol, set_up) if security else formulation.strategy(set_up(), tol)
    solution = OuterLoop(limits, in_turn(prices, watch) if trace else watch).run(strategy)
    message, conflict = solution.message, None
    if solution.status in ("infeasible", "locally_infeasible"):
        left = time_limit and max(time_limit - solution.solve_seconds, 1e-3)
        if security and security.batches:
            conflict = find_overloads(security, left)
        else:
            conflict = (find_ac_conflict if model == "ac" else find_conflict)(formulation, solution, left)
        message = conflict.message
    elif solution.certificate is not None:
        message = describe_unbounded(formulation, solution.certificate)
    result = Result(
        formulation, solution, message, time.perf_counter() - began, conflict, prices.seen, security=security
    )
    if session is not None:
        result._on_network(session.lost, session.seconds)
    if losses and solution.status == "optimal":
        _warn_of_spill(formulation, result, tol)
    return result


def _warn_of_spill(formulation: Formulation, result: Result, tol: float) -> None:
    """With losses the balance is convex only as supply ≥ demand, which is tight if power has a price."""
    units, point = formulation.grid.generators, result.point
    supply = (units.net_injection - units.loss * point.power) @ point.power
    spill = supply + point.shed.sum() - formulation.grid.buses.demand.sum()
    if spill > 100 * tol * formulation.typical:
        warnings.warn(
            f"supply exceeds demand and losses by {spill:.4g} MW, because no generator can or will go lower.",
            stacklevel=3,
        )


def _area_prices(model: Formulation, point: core.Point) -> np.ndarray:
    if model.settings.model == "copper":
        price = point.local_multipliers[:, -model.balance.size :][model.area, model.node]
    else:
        price = point[model.balance]
    return np.bincount(model.area, price) / np.bincount(model.area)
