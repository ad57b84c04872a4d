"""A dispatch as tables under the user's own labels."""

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.dispatch.caps import curve_values
from iplux.dispatch.conflict import Conflict
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Branches, Generators
from iplux.dispatch.operation import AT_LIMIT, OperatingPoint, operating_point
from iplux.report import Drawing, Report, figure

MOST_ROWS = 10


class Result(Report):
    """Power is in MW, prices are per MWh, and `cost` is per hour. Without an optimum, `message` says why.

    After an iteration or time limit the tables hold the last iterate; if there is no solution, NaN.
    """

    _file_names = (
        "generators.csv",
        "buses.csv",
        "branches.csv",
        "caps.csv",
        "conflict.csv",
        "grid.png",
        "dispatch.png",
        "prices.png",
    )

    def __init__(
        self,
        model: Formulation,
        solution: core.Solution,
        message: str,
        seconds: float,
        conflict: Conflict | None = None,
        price_trace: dict[int, np.ndarray] | None = None,
        exports: dict[str, float] | None = None,
    ) -> None:
        self._model, self._price_trace, self.solution = model, price_trace, solution
        self.status, self.cost, self.message = solution.status, solution.cost, message
        self.iterations = solution.iterations + (conflict.iterations if conflict else 0)
        self.agents, self.seconds, self._private = solution.agents, seconds, model.problem.private
        self.conflict = conflict.limits if conflict else None
        """If infeasible, the limits at fault."""
        self.exports = exports
        """For one private area, the MW that it sends over each tie."""

    @cached_property
    def point(self) -> OperatingPoint:
        point: core.Point = self.solution
        if self.solution.certificate is not None:
            point = core.Point(point.x * np.nan, point.multipliers * np.nan, point.local_multipliers)
        return operating_point(self._model, point)

    @cached_property
    def generators(self) -> pd.DataFrame:
        grid, point = self._model.grid, self.point
        units = grid.generators
        columns = {
            "name": units.name,
            "bus": grid.buses.label[units.bus],
            "in_service": units.in_service,
            "p_mw": point.power,
            "min_mw": units.minimum,
            "max_mw": units.maximum,
            "cost": self._model.generation_costs(point.power[None])[0],
            "emission": curve_values(units.emission, point.power) * units.in_service,
            "shadow_price": abs(point.generator_shadow_price),
        }
        return pd.DataFrame(columns, _index(units))

    @cached_property
    def buses(self) -> pd.DataFrame:
        """Buses that switches fuse share their angle and price; the first of them shows the demand."""
        buses, point = self._model.grid.buses, self.point
        node = np.array([*range(len(buses)), *buses.aliases.values()], np.intp)
        own = np.arange(len(node)) < len(buses)
        columns = {
            "area": self._model.partition.names[self._model.area[node]].tolist(),
            "demand_mw": buses.demand[node] * own,
            "unserved_mw": np.maximum(point.shed, 0)[node] * own,
            "surplus_mw": np.maximum(-point.shed, 0)[node] * own,
            "angle_degree": np.degrees(point.angle)[node],
            "price": point.price[node],
            "energy_price": point.energy_price[node],
            "congestion_price": (point.price - point.energy_price)[node],
        }
        labels: list[Hashable] = [*buses.label, *buses.aliases]
        return pd.DataFrame(columns, pd.Index(labels, name="bus", tupleize_cols=False))

    @cached_property
    def branches(self) -> pd.DataFrame:
        grid, point = self._model.grid, self.point
        branches, prices = grid.branches, abs(point.price).max()
        columns = {
            "from_bus": grid.buses.label[branches.start],
            "to_bus": grid.buses.label[branches.end],
            "p_mw": point.flow,
            "limit_mw": branches.rating,
            "loading_percent": 100 * abs(point.flow) / branches.rating,
            "binding": abs(point.branch_shadow_price) > AT_LIMIT * prices,
            "shadow_price": abs(point.branch_shadow_price),
        }
        return pd.DataFrame(columns, _index(branches))

    @cached_property
    def caps(self) -> pd.DataFrame:
        """Emission caps and reserves."""
        rows = [
            (name, cap.value(self.point.power), cap.limit, self.point.cap_shadow_price[name])
            for name, (cap, _) in self._model.caps.items()
        ]
        return pd.DataFrame(rows, columns=["cap", "value", "limit", "shadow_price"]).set_index("cap")

    def _json(self) -> dict[str, Any]:
        return super()._json() | {"message": self.message, "rounds": self.solution.traffic.rounds}

    def _summary(self) -> list[str | pd.DataFrame]:
        effort = self._effort(f"{self.solution.traffic.rounds:,} rounds of messages")
        name = self._model.grid.name
        if self.status != "optimal":
            return [f"{name}: {self.message}\n{effort}"]
        price = self.buses.price
        lowest, highest = figure(price.min()), figure(price.max())
        prices = f"{lowest} per MWh at every bus"
        if lowest != highest:
            prices = f"from {lowest} (bus {price.idxmin()}) to {highest} (bus {price.idxmax()}) per MWh"
        parts: list[str | pd.DataFrame] = [
            f"{name}: optimal, cost {figure(self.cost)} per hour\n{effort}\nPrice: {prices}"
        ]
        running = self.generators[self.generators.in_service]
        named = ["name"] if running.name.astype(bool).any() else []
        parts += _largest(
            "Dispatch", running[[*named, "bus", "p_mw", "min_mw", "max_mw", "shadow_price"]], "p_mw"
        )
        if self._model.settings.model == "dc":
            binding = self.branches[self.branches.binding].drop(columns=["binding", "loading_percent"])
            parts += _largest("Binding lines", binding, "shadow_price") or ["No line is binding."]
        for title, column in (("Unserved load", "unserved_mw"), ("Surplus", "surplus_mw")):
            where = self.buses[self.buses[column] > AT_LIMIT * self._model.typical]
            parts += _largest(
                f"{title}, {figure(where[column].sum())} MW in all", where[["demand_mw", column]], column
            )
        return parts + _largest("Caps", self.caps, "shadow_price")

    def _tables(self) -> dict[str, pd.DataFrame]:
        if self.conflict is not None:
            return {"conflict": self.conflict}
        tables = {
            "generators": self.generators,
            "buses": self.buses,
            "branches": self.branches,
            "caps": self.caps,
        }
        return {name: table for name, table in tables.items() if len(table)}

    def _drawings(self) -> dict[str, Drawing]:
        from iplux import plots
        from iplux.dispatch import pictures

        drawings: dict[str, Drawing] = {}
        if self.solution.certificate is None:
            drawings["grid"] = partial(
                pictures.grid, self._model, self.point, self.branches.binding.to_numpy()
            )
            drawings["dispatch"] = partial(pictures.dispatch, self.generators)
        if self._price_trace:
            drawings["prices"] = partial(pictures.prices, self._price_trace)
        return drawings | {"residuals": partial(plots.residuals, self.solution.history)}


def _index(table: Generators | Branches) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([table.element, table.label], names=["element", "label"])


def _largest(title: str, table: pd.DataFrame, column: str) -> list[str | pd.DataFrame]:
    if len(table) > MOST_ROWS:
        title = f"{title} (the {MOST_ROWS} largest of {len(table):,})"
        table = table.iloc[np.argsort(-table[column].abs().to_numpy(), kind="stable")[:MOST_ROWS]]
    return [f"{title}:", table] if len(table) else []
