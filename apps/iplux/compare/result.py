"""How the methods fared on one instance."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import pandas as pd

import iplux_core as core
from iplux.report import Drawing, Report
from iplux_datasets.experiments import Instance

if TYPE_CHECKING:
    import networkx as nx

ERRORS = ["objective_error", "violation"]


class Run(NamedTuple):
    steps: dict[str, float]
    """What the search chose."""
    trace: pd.DataFrame
    """A row for every tenth iteration or so."""
    solution: core.Solution


@dataclass(repr=False, eq=False)
class Comparison(Report):
    """`status` and `cost` are those of `tuned`; `iterations` counts every method's, searches included."""

    title: str
    instance: Instance
    graph: "nx.Graph"
    optimum: float
    runs: dict[str, Run]
    refused: dict[str, str]
    """The reason why each other method did not run."""
    tol: float
    iterations: int
    seconds: float

    def __post_init__(self) -> None:
        ends = {name: self._end(run.trace) for name, run in self.runs.items()}
        table = pd.concat(ends, names=["method"]).reset_index("iteration")
        self.methods = table.rename(columns={"iteration": "iterations"})
        """Each method where its last iterate first met the tolerance, or else at its last iteration."""
        self.methods.insert(0, "reached", self._within(table))
        self.methods["steps"] = [
            ", ".join(f"{key} {value:.3g}" for key, value in run.steps.items()) for run in self.runs.values()
        ]
        self.status = core.Status.OPTIMAL if self.methods.reached["tuned"] else core.Status.ITERATION_LIMIT
        self.cost, self.agents = float(self.methods.cost["tuned"]), len(self.graph)
        if "network_seconds" in table:
            self._on_network(table.messages_lost["tuned"], table.network_seconds["tuned"])

    def _within(self, table: pd.DataFrame) -> pd.Series:
        return (table[ERRORS] <= self.tol).all(axis=1)

    def _end(self, trace: pd.DataFrame) -> pd.DataFrame:
        done = trace[self._within(trace)]
        return done.head(1) if len(done) else trace.tail(1)

    def _json(self) -> dict[str, Any]:
        rows = self.methods.to_dict("index")
        methods = {name: rows[name] | {"steps": run.steps} for name, run in self.runs.items()}
        return super()._json() | {"optimum": self.optimum, "methods": methods, "refused": self.refused}

    def _summary(self) -> list[str | pd.DataFrame]:
        methods = self.methods.rename_axis(None)

        def short(column: str) -> pd.Series:
            return methods[column].map(lambda value: "" if pd.isna(value) else f"{value:.1e}")

        table = pd.DataFrame(
            {
                "iterations": methods.iterations.astype(str).where(methods.reached, lambda text: ">" + text),
                "numbers sent": short("numbers_sent"),
                **({"network (s)": short("network_seconds")} if self.network_seconds else {}),
                "error": short("objective_error"),
                "violation": short("violation"),
                "avg. error": short("average_objective_error"),
                "avg. violation": short("average_violation"),
            }
        )
        parts: list[str | pd.DataFrame] = [
            f"{self.title}: {self.status}; {self.agents} agents, {self.graph.number_of_edges()} links, "
            f"optimum {self.optimum:.6f} by CVXPY, {self.seconds:.3g} s\n"
            f"Until the objective error and violation of the last iterate are within {self.tol:g}; "
            "avg. is the running average:",
            table,
            "\n".join(
                ["Steps found:", *(f"  {name}: {text}" for name, text in methods.steps.items() if text)]
            ),
        ]
        if self.refused:
            parts.append("\n".join(["Not run:", *(f"  {n}: {reason}" for n, reason in self.refused.items())]))
        return parts

    def _tables(self) -> dict[str, pd.DataFrame]:
        traces = {name: run.trace for name, run in self.runs.items()}
        return {"methods": self.methods, "traces": pd.concat(traces, names=["method"])}

    def _drawings(self) -> dict[str, Drawing]:
        from iplux.compare import pictures

        traces = {name: run.trace for name, run in self.runs.items()}
        drawings: dict[str, Drawing] = {
            f"{error}{suffix}": partial(pictures.convergence, traces, error, by_traffic=bool(suffix))
            for suffix in ("", "_by_traffic")
            for error in reversed(ERRORS)
        }
        return drawings | {"graph": partial(pictures.graph, self.instance, self.graph)}
