"""What the agents agreed on."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import iplux_core as core
from iplux.consensus.trace import Trace
from iplux.report import Drawing, Report
from iplux_core.arrays import Vector

MOST_ROWS = 40


class Result(Report):
    """`z` is the agreed vector, and `estimates` each agent's copy. Without an optimum, `message` says why.

    After an iteration or time limit they hold the last iterate; if there is no solution, NaN.
    """

    _title = "consensus"
    _vector = "z"

    def __init__(
        self,
        solution: core.Solution,
        message: str,
        cost: float,
        z: Vector,
        estimates: pd.DataFrame,
        seconds: float,
        trace: Trace | None,
    ) -> None:
        self.solution = solution
        self.message = message
        self.cost = cost
        self.seconds = seconds
        self._trace = trace
        self.status, self.iterations, self.agents = solution.status, solution.iterations, solution.agents
        known = 1.0 if solution.certificate is None else np.nan
        self.z, self.estimates = z * known + 0.0, estimates * known

    def _agreed(self) -> pd.Series:
        return pd.Series(self.z, self.estimates.columns, name=self._vector)

    def _json(self) -> dict[str, Any]:
        return super()._json() | {"message": self.message, "rounds": self.solution.traffic.rounds}

    def _summary(self) -> list[str | pd.DataFrame]:
        effort = self._effort(f"{self.solution.traffic.rounds:,} rounds of messages")
        if self.status != "optimal":
            return [f"{self._title}: {self.message}\n{effort}"]
        shown = self._agreed().iloc[:MOST_ROWS].map("{:.6g}".format).to_frame().rename_axis(None)
        more = [f"and {len(self.z) - MOST_ROWS:,} more"] if len(self.z) > MOST_ROWS else []
        return [f"{self._title}: optimal, cost {self.cost:.7g}\n{effort}", shown, *more]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {self._vector: self._agreed().to_frame(), "estimates": self.estimates}

    def _drawings(self) -> dict[str, Drawing]:
        from iplux import plots

        drawings: dict[str, Drawing] = {}
        if self._trace is not None:
            drawings = {"estimates": self._trace.estimates, "disagreement": self._trace.disagreement}
        return drawings | {"residuals": partial(plots.residuals, self.solution.history)}


class Fit(Result):
    """A linear model. `cost` is the objective at `coefficients`, which are those of the columns as given."""

    _vector = "coefficients"

    def __init__(self, title: str, positive: str | None, *result: Any) -> None:
        super().__init__(*result)
        self._title, self.positive = title, positive
        """For a logistic fit, the class whose log-odds the model gives."""

    @property
    def coefficients(self) -> pd.Series:
        """By column name, and last the `intercept`."""
        return self._agreed()

    def _json(self) -> dict[str, Any]:
        positive = {} if self.positive is None else {"positive": self.positive}
        return super()._json() | {"coefficients": self.coefficients.to_dict()} | positive


def by_agent(values: Vector, agents: list[Hashable], entries: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(values, pd.Index(agents, name="agent", tupleize_cols=False), entries)
