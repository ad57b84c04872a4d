"""Read the first period of an AC solution back."""

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.forms.ac.statement import SOFT_VOLTAGE, Statement
from iplux.dispatch.forms.point import INSIDE, ACPoint, Network, Record, binding, inside, loading
from iplux.dispatch.grid import Buses, Numbers
from iplux.dispatch.names import titles, unit_names
from iplux.loop.history import Columns

NOTICEABLE = 1e-4


def read(self: Statement, point: core.Point, outages: Numbers | float) -> Network:
    """A branch's shadow price is for each MVA."""
    grid, eq, z, first = self.grid, self.equations, point[self.network], self.first
    units, base, count = grid.generators, grid.base_mva, len(grid.generators)
    size, pressure = np.full(len(z), 1e-2), self.pressures(point)
    size[eq.at.loading] *= eq.rating
    pressure = binding(pressure, pressure, z, self.bounds, size)
    voltage = inside(np.sqrt(first(z[eq.at.v])), *grid.buses.voltage_limits.T)
    q, price = first(point[self.reactive]), first(point[self.reactive_balance])
    far_reactive, branch_price = np.zeros(count), np.zeros(len(grid.branches))
    far_reactive[self.links], q = q[count:], q[:count]
    branch_price[eq.rated] = first(pressure[eq.at.loading]).reshape(2, -1).sum(axis=0) / base
    branch_price[eq.limited] += (
        abs(first(pressure[eq.at.spread]) * grid.branches.reactance[eq.limited]) / base
    )
    (_, linear, quadratic), tied = units.reactive_cost.T, self.power_factor_prices(point)
    earned = price[units.bus] * units.sign - linear - 2 * quadratic * q - tied
    ends = base * np.array([first(eq.sent.power(z)), first(eq.received.power(z))])
    if isinstance(point, core.Solution) and point.status == "optimal":
        # The loadings are within their ratings, but the flows match them only within the tolerance.
        ends /= np.maximum(1, (1 + INSIDE) * loading(grid.branches, ends, voltage))
    ac = ACPoint(
        voltage=voltage,
        reactive=q,
        far_reactive=far_reactive,
        sent=ends[0],
        received=ends[1],
        reactive_price=price,
        voltage_shadow_price=2 * voltage * first(pressure[eq.at.v]),
        reactive_shadow_price=units.in_service
        * binding(earned, earned, q, self.reactive_limits[:, :count], self.typical),
    )
    return Network(
        ac.sent.real, first(z[eq.at.angle]), branch_price, ac, np.nan_to_num(units.reactive_ratio) * tied
    )


def columns(self: Statement) -> Columns:
    buses, units = list(self.area.inside.buses.label), unit_names(self.area.inside.generators)
    own: Columns = {"voltages": buses, "reactive": units, "reactive_prices": buses, "losses": ["loss_mw"]}
    return {**own, "flows": titles(self.grid.branches)}


def record(self: Statement, point: core.Point) -> Record:
    ac, buses = read(self, point, 0.0).ac, self.grid.buses
    branches, units = self.grid.branches, self.area.inside.generators
    assert ac is not None
    shunts = buses.shunt.real @ (ac.voltage**2 - 1) + buses.open_ends.real @ ac.voltage**2
    sent, received = ac.sent.real, ac.received.real
    reactive = self.by_period(point, self.reactive)[:, : len(units)]
    values = {
        "flows": sent,
        "voltages": ac.voltage[self.own],
        "reactive": reactive[0],
        "reactive_prices": ac.reactive_price[self.own],
        "losses": (sent - received) @ self.own[branches.start] + shunts,
    }
    drawn = sent @ self.own[branches.start] - received @ self.own[branches.end] + shunts
    return Record(values, drawn, units.reactive_costs(reactive).sum(axis=1))


def exceeded(model: Statement, point: core.Point) -> pd.DataFrame:
    """The limits that are exceeded, the worst first."""
    grid, eq, z, first, found = model.grid, model.equations, point[model.network], model.first, []
    buses, units, branches, base = grid.buses, grid.generators, grid.branches, grid.base_mva
    ends = first(eq.at.loading).reshape(2, -1)
    worse_end = ends[z[ends].argmax(axis=0), np.arange(len(eq.rated))]
    q, unit_of_q = first(point[model.reactive]), np.append(np.arange(len(units)), model.links)
    # Each value, and the nearest that its limits allow.
    network, reactive = np.array([z, z.clip(*model.bounds)]), np.array([q, q.clip(*model.reactive_limits)])
    for what, table, which, pairs, size, shown, unit in (
        ("voltage at", buses, model.node, network[:, first(eq.at.v)], SOFT_VOLTAGE, np.sqrt, " per unit"),
        ("loading of", branches, eq.rated, base * network[:, worse_end], model.typical, np.array, " MVA"),
        (
            "angle across",
            branches,
            eq.limited,
            network[:, first(eq.at.spread)],
            SOFT_VOLTAGE,
            np.degrees,
            "°",
        ),
        ("reactive power of", units, unit_of_q, reactive, model.typical, np.array, " Mvar"),
    ):
        weight = abs(pairs[0] - pairs[1]) / size
        for k in np.flatnonzero(weight > NOTICEABLE):
            element = "bus" if isinstance(table, Buses) else table.element[which[k]]
            label = table.label[which[k]]
            value, limit = shown(pairs[:, k])
            side = "above" if value > limit else "below"
            text = f"the {what} {element} {label} is {value:.5g}{unit}, {side} its limit of {limit:.5g}"
            found.append((element, label, limit, value - limit, text, weight[k]))
    frame = pd.DataFrame(found, columns=["element", "label", "limit", "excess", "description", "weight"])
    return frame.sort_values("weight", ascending=False).drop(columns="weight").set_index(["element", "label"])
