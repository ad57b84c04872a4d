"""Typical sizes of a whole grid. They scale its variables and rows alike in all areas."""

from typing import NamedTuple

import numpy as np

from iplux.dispatch.flows import flow_law
from iplux.dispatch.grid import Generators, Grid, Numbers


class Typical(NamedTuple):
    power: float
    """MW. Balances are met within `tol` times this."""
    price: float
    """Per MWh."""
    curtailing_price: float
    """The same where free power may be curtailed, and else 0."""
    impedance: float
    """Per unit."""
    drop: float
    """Radians per MW."""
    angle_unit: float

    @classmethod
    def of(cls, grid: Grid, branch_model: str) -> "Typical":
        units, power, drops = grid.generators, _power(grid), flow_law(grid, branch_model)[0]
        lower, upper = units.limits
        marginal = abs(units.cost[:, 1]) + units.cost[:, 2] * scale(upper - lower, power)
        marginal += abs(units.reactive_cost[:, 1])
        marginal += np.bincount(units.kinks.generator, units.kinks.rise, len(units)) * (marginal == 0)
        price = _median(marginal[units.in_service], 1.0)
        impedance = _median(np.abs(grid.branches.impedance), 0.1 * grid.base_mva / power)
        drop = _median(abs(drops), 1.0)
        return cls(power, price, _curtailing_price(units), impedance, drop, angle_unit(drops))


def scale(span: Numbers, power: float) -> Numbers:
    """Of powers that can move so far."""
    return np.clip(span, power / 30, power)


def angle_unit(drops: Numbers) -> float:
    """The printed method needs coefficients near 1. A power of two rescales them without rounding."""
    return 4.0 ** np.round(np.log(_median(abs(drops), 1.0)) / np.log(4))


def _median(values: Numbers, default: float) -> float:
    """Of the positive and finite ones. On a small grid, `np.median` would take much of the set-up."""
    values = np.sort(values[(values > 0) & (values < np.inf)])
    return float(values[len(values) // 2] + values[(len(values) - 1) // 2]) / 2 if len(values) else default


def _curtailing_price(units: Generators) -> float:
    costs = units.cost[units.in_service & (units.sign > 0), 1:]
    return 0.0 if costs.any(axis=1).all() else _median(costs[:, 0], 0.0)


def _power(grid: Grid) -> float:
    """From the fixed loads, or else from the limits. Never from the base, which is arbitrary."""
    if (loads := abs(grid.buses.demand)).any():
        return 2 * float(loads[loads > 0].mean())
    # A limit may be a huge number that stands for none, so a low quantile counts.
    limits = abs(np.append(grid.generators.limits, grid.branches.rating))
    limits = limits[(limits > 0) & np.isfinite(limits)]
    return float(np.quantile(limits, 0.25, method="lower")) if len(limits) else 1.0
