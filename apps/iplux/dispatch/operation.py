"""Read a solution back as a grid's powers, flows, angles and prices."""

from dataclasses import dataclass

import numpy as np

import iplux_core as core
from iplux.dispatch import areas
from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Branches, Numbers, Phasors

AT_LIMIT = 1e-5
INSIDE = 1e-12
"""A value on its limit is reported this share inside it, so that no change of units rounds it past."""


@dataclass(frozen=True)
class ACPoint:
    """What the AC model adds. Voltages are per unit, and powers complex."""

    voltage: Numbers
    reactive: Numbers
    far_reactive: Numbers
    sent: Phasors
    """Into each branch at its start; `received` leaves it at its end."""
    received: Phasors
    reactive_price: Numbers
    voltage_shadow_price: Numbers
    """For each per unit; positive at the upper limit."""
    reactive_shadow_price: Numbers


@dataclass(frozen=True)
class OperatingPoint:
    """One period, in the grid's order. A shadow price is the saving from one more MW of a binding limit."""

    power: Numbers
    flow: Numbers
    angle: Numbers
    shed: Numbers
    """Unserved load, or surplus if negative."""
    price: Numbers
    energy_price: Numbers
    """The price at the reference bus of each bus's island."""
    generator_shadow_price: Numbers
    """Positive at the maximum, negative at the minimum."""
    branch_shadow_price: Numbers
    """Positive at the limit from start to end, negative at the other."""
    cap_shadow_price: dict[str, float]
    ac: ACPoint | None = None


def operating_point(
    model: Formulation, point: core.Point, *, certificate: bool = False, outages: Numbers | float = 0.0
) -> OperatingPoint:
    """The first period of `point`. A certificate of infeasibility has only prices, and no costs.

    `outages` is what one more MW on each branch costs through them.
    """
    grid, units, branches = model.grid, model.grid.generators, model.grid.branches

    def first(block: core.Variable | core.Constraint) -> Numbers:
        return point[block][: block.size // model.periods]

    power = first(model.power)
    price = first(model.balance)[model.node]
    reference = _reference_buses(model)
    shed = np.zeros(len(price)) if model.shed is None else first(model.shed)
    cap_prices = {name: max(float(point[row][0]), 0.0) for name, (_, row) in model.caps.items()}
    flow, branch_price = np.full((2, len(branches)), np.nan)
    angle = np.full(len(price), np.nan)
    ac = None
    if isinstance(model, ACFormulation):
        ac, angle, branch_price = _ac_point(model, point)
        flow = ac.sent.real
    elif model.settings.model == "dc":
        flow, angle = first(model.flow), first(model.angle) * model.angle_unit
        gain = price[branches.end] - price[branches.start] - model.drop * first(model.flow_law) - outages
        lower, upper = model.flow_limits
        branch_price = -flow if certificate else _binding(gain, gain, flow, lower, upper, model.typical)
        flow = flow if certificate else _inside(flow, -branches.rating, branches.rating)
    angle = angle - angle[reference] + np.nan_to_num(grid.buses.reference_angle[reference])
    if certificate:
        return OperatingPoint(
            power, flow, angle, shed, price, price[reference], -power, branch_price, cap_prices
        )

    earned = price[units.bus] * (units.sign - 2 * model.settings.losses * units.loss * power)
    earned += np.where(units.far_bus >= 0, price[units.far_bus] * units.gain, 0)
    if isinstance(model, ACFormulation):
        earned += np.nan_to_num(units.reactive_ratio) * model.power_factor_prices(point)
    for name, (cap, _) in model.caps.items():
        earned[cap.members] -= cap_prices[name] * cap.slopes(power)
    below, above = _marginal_costs(model, power)
    unit_price = _binding(earned - above, earned - below, power, model.lower, model.upper, model.typical)
    unit_price *= units.in_service
    return OperatingPoint(
        power, flow, angle, shed, price, price[reference], unit_price, branch_price, cap_prices, ac
    )


def _ac_point(model: ACFormulation, point: core.Point) -> tuple[ACPoint, Numbers, Numbers]:
    """Also the angles, and the branches' shadow prices for each MVA."""
    eq, z, base, count = (
        model.equations,
        point[model.network],
        model.grid.base_mva,
        len(model.grid.generators),
    )
    pressure = model.pressures(point)
    size = np.full(len(z), 1e-2)
    size[eq.at.loading] *= eq.rating
    pressure = _binding(pressure, pressure, z, model.bounds[0], model.bounds[1], size)

    def first(values: np.ndarray) -> np.ndarray:
        return values[: len(values) // model.periods]

    voltage, q, price = (
        _inside(np.sqrt(first(z[eq.at.v])), *model.grid.buses.voltage_limits.T),
        first(point[model.reactive]),
        first(point[model.reactive_balance]),
    )
    far_reactive, branch_price = np.zeros(count), np.zeros(len(model.grid.branches))
    far_reactive[model.links] = q[count:]
    branch_price[eq.rated] = first(pressure[eq.at.loading]).reshape(2, -1).sum(axis=0) / base
    branch_price[eq.limited] += (
        abs(first(pressure[eq.at.spread]) * model.grid.branches.reactance[eq.limited]) / base
    )
    _, linear, quadratic = model.grid.generators.reactive_cost.T
    earned = (price[model.reactive_bus] * model.reactive_sign)[:count] - linear - 2 * quadratic * q[:count]
    earned -= model.power_factor_prices(point)
    lower, upper = model.reactive_limits[:, :count]
    ends = base * np.array([first(eq.sent.power(z)), first(eq.received.power(z))])
    if isinstance(point, core.Solution) and point.status == "optimal":
        # The loadings are within their ratings, but the flows match them only within the tolerance.
        ends /= np.maximum(1, (1 + INSIDE) * loading(model.grid.branches, ends, voltage))
    ac = ACPoint(
        voltage=voltage,
        reactive=q[:count],
        far_reactive=far_reactive,
        sent=ends[0],
        received=ends[1],
        reactive_price=price,
        voltage_shadow_price=2 * voltage * first(pressure[eq.at.v]),
        reactive_shadow_price=_binding(earned, earned, q[:count], lower, upper, model.typical)
        * model.grid.generators.in_service,
    )
    return ac, first(z[eq.at.angle]), branch_price


def loading(branches: Branches, ends: Phasors, voltage: Numbers) -> Numbers:
    """The share of each rating that is used, from the MVA at the branches' starts and at their ends."""
    at_ends = np.where(branches.by_current, voltage[np.array([branches.start, branches.end])], 1)
    return (abs(ends) / at_ends).max(axis=0) / branches.rating


def _inside(value: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """What lies well beyond a limit, or between two equal ones, stays as it is."""
    step = INSIDE * abs(value) * (lower < upper)
    return value - step * (abs(value - upper) < step) + step * (abs(value - lower) < step)


def _binding(
    gain_up: Numbers,
    gain_down: Numbers,
    value: Numbers,
    lower: Numbers,
    upper: Numbers,
    size: Numbers | float,
) -> Numbers:
    at_upper, at_lower = value >= upper - AT_LIMIT * size, value <= lower + AT_LIMIT * size
    return np.maximum(gain_up, 0) * at_upper + np.minimum(gain_down, 0) * at_lower + 0.0


def _marginal_costs(model: Formulation, power: Numbers) -> tuple[Numbers, Numbers]:
    """The cost's slope just below and just above each power."""
    units, kinks = model.grid.generators, model.grid.generators.kinks
    smooth, past = units.cost[:, 1] + 2 * units.cost[:, 2] * power, power[kinks.generator] - kinks.at
    below, above = (
        smooth + np.bincount(kinks.generator, kinks.rise * side, len(units)) for side in (past > 0, past >= 0)
    )
    return below * model.priced, above * model.priced


def _reference_buses(model: Formulation) -> np.ndarray:
    island = areas.islands(model.grid)
    reference, marked = np.unique(island, return_index=True)[1], np.isfinite(model.grid.buses.reference_angle)
    reference[island[marked]] = np.flatnonzero(marked)
    return reference[island]
