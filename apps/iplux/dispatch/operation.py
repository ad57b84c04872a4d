"""Read a solution back as a grid's powers, flows, angles and prices."""

from dataclasses import dataclass

import numpy as np

import iplux_core as core
from iplux.dispatch import areas
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Numbers

AT_LIMIT = 1e-5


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


def operating_point(model: Formulation, point: core.Point, *, certificate: bool = False) -> OperatingPoint:
    """The first period of `point`. A certificate of infeasibility has only prices, and no costs."""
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
    if model.settings.model == "dc":
        flow, angle = first(model.flow), first(model.angle) * model.angle_unit
        angle = angle - angle[reference] + np.nan_to_num(grid.buses.reference_angle[reference])
        gain = price[branches.end] - price[branches.start] - model.drop * first(model.flow_law)
        lower, upper = model.flow_limits
        branch_price = -flow if certificate else _binding(gain, gain, flow, lower, upper, model.typical)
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
        power, flow, angle, shed, price, price[reference], unit_price, branch_price, cap_prices
    )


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
