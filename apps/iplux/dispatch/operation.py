"""Read a solution back as a grid's powers, flows, angles and prices."""

from dataclasses import dataclass

import numpy as np

import iplux_core as core
from iplux.dispatch import areas
from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Numbers, Phasors

AT_LIMIT = 1e-5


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
    angle = angle - angle[reference] + np.nan_to_num(grid.buses.reference_angle[reference])
    if certificate:
        return OperatingPoint(
            power, flow, angle, shed, price, price[reference], -power, branch_price, cap_prices
        )

    earned = price[units.bus] * (units.sign - 2 * model.settings.losses * units.loss * power)
    earned += np.where(units.far_bus >= 0, price[units.far_bus] * units.gain, 0)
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
    pressure = _binding(pressure, pressure, z, model.bounds[0], model.bounds[1], 1e-2)

    def first(values: np.ndarray) -> np.ndarray:
        return values[: len(values) // model.periods]

    voltage, q, price = (
        np.sqrt(first(z[eq.at.v])),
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
    lower, upper = model.reactive_limits[:, :count]
    ac = ACPoint(
        voltage=voltage,
        reactive=q[:count],
        far_reactive=far_reactive,
        sent=base * first(eq.sent.power(z)),
        received=base * first(eq.received.power(z)),
        reactive_price=price,
        voltage_shadow_price=2 * voltage * first(pressure[eq.at.v]),
        reactive_shadow_price=_binding(earned, earned, q[:count], lower, upper, model.typical)
        * model.grid.generators.in_service,
    )
    return ac, first(z[eq.at.angle]), branch_price


def _binding(
    gain_up: Numbers, gain_down: Numbers, value: Numbers, lower: Numbers, upper: Numbers, size: float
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
