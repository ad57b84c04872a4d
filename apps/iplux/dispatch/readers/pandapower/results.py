"""A dispatch as pandapower's result tables, with the values that its `rundcopp` gives in every column."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pandas as pd

from iplux.dispatch.grid import Branches, Generators, Labels, Numbers
from iplux.dispatch.readers.pandapower.elements import Elements
from iplux.dispatch.readers.pandapower.injections import SIGNS, Injections, is_reversed
from iplux.dispatch.readers.pandapower.net import Translation
from iplux.dispatch.readers.pandapower.network import Wiring, rated_ka
from iplux.dispatch.readers.pandapower.transformers import SIDES

Columns = dict[str, np.ndarray | float]


@dataclass(frozen=True)
class _End:
    """One end of some branches: MW into them, kA, and the voltage, which is 1 wherever there is one."""

    p: Numbers
    i: Numbers
    vm: Numbers
    va: Numbers


@np.errstate(all="ignore")
def result_tables(
    translation: Translation, power: Numbers, flow: Numbers, angle: Numbers, price: Numbers, shed: Numbers
) -> dict[str, pd.DataFrame]:
    """The arrays are in the order of the grid's generators, branches and buses."""
    net = translation.network.net
    results = _Results(translation, power, flow, angle, price).columns(shed)
    return {
        f"res_{kind}": _frame(columns, net[kind].index, net.get(f"_empty_res_{kind}", ()))
        for kind, columns in results.items()
    }


def _frame(columns: Columns, index: pd.Index, template: pd.DataFrame) -> pd.DataFrame:
    """pandapower's columns in its order, NaN where a DC model has nothing to say."""
    names = list(dict.fromkeys([*template, *columns]))
    values = np.full((len(index), len(names)), np.nan)
    for name, column in columns.items():
        values[:, names.index(name)] = column
    return pd.DataFrame(values, index=index.copy(), columns=names)


class _Results:
    def __init__(
        self, translation: Translation, power: Numbers, flow: Numbers, angle: Numbers, price: Numbers
    ) -> None:
        self.network = translation.network
        self.injections = translation.injections
        self.supplied = translation.supplied
        self.net, grid = self.network.net, translation.grid
        self.power = _by_label(grid.generators, np.where(grid.generators.in_service, power, 0.0))
        self.flow = _by_label(grid.branches, flow)
        units = grid.generators
        self.running = _by_label(units, units.in_service.astype(float))
        self.vm = np.where(self.supplied, 1.0, np.nan)
        self.va, self.price = self.vm.copy(), np.zeros(len(self.vm))
        self.va[self.supplied], self.price[self.supplied] = np.degrees(angle), price

    def columns(self, shed: Numbers) -> dict[str, Columns]:
        results = {kind: self._injections(group) for kind, group in self.injections.items()}
        if shed.any():
            self._curtail(results, shed)
        results["bus"] = self._buses(results)
        builders = {
            "line": self._lines,
            "trafo": self._transformers,
            "trafo3w": self._three_winding,
            "impedance": self._impedances,
            "dcline": self._dc_lines,
            "svc": lambda _: {},
            "ssc": lambda _: {},
        }
        for kind, build in builders.items():
            if len(table := Elements(self.net, kind)):
                results[kind] = build(table)
        if len(self.network.switch):
            results["switch"] = self._switches(results)
        return results

    def _injections(self, group: Injections) -> Columns:
        table, node = group.table, self.network.node[group.bus]
        active = table.in_service & self.supplied[node]
        p = np.where(active, group.fixed + _look_up(self.power, table.kind, table.label), 0.0)
        match table.kind:
            case "gen":
                return {"p_mw": p, "va_degree": np.where(active, self.va[node], 0.0), "vm_pu": active * 1.0}
            case "motor":
                return {"p_mw": p, "q_mvar": p * np.tan(np.arccos(table.numbers("cos_phi", np.nan)))}
            case "asymmetric_load" | "asymmetric_sgen":
                q = sum(table.numbers(f"q_{phase}_mvar", 0.0) for phase in "abc")
                return {"p_mw": p, "q_mvar": active * q * table.numbers("scaling", 1.0)}
            case "xward":
                internal = np.where(active, self.vm[node], np.nan)
                return {"p_mw": p, "va_internal_degree": internal * self.va[node], "vm_internal_pu": internal}
        return {"p_mw": p}

    def _curtail(self, results: dict[str, Columns], shed: Numbers) -> None:
        """Take unserved load from what consumes at its node, and surplus from what generates, in proportion."""
        at_node = np.zeros(len(self.supplied))
        at_node[self.supplied] = shed
        nodes = {kind: self.network.node[group.bus] for kind, group in self.injections.items()}
        parts = {
            kind: np.maximum(-SIGNS[kind] * np.sign(at_node[at]) * results[kind]["p_mw"], 0)
            for kind, at in nodes.items()
        }
        total = sum(np.bincount(at, parts[kind], len(at_node)) for kind, at in nodes.items())
        for kind, at in nodes.items():
            left = np.where(parts[kind] > 0, 1 - abs(at_node / total)[at], 1.0)
            results[kind]["p_mw"] = results[kind]["p_mw"] * left

    def _buses(self, injections: dict[str, Columns]) -> Columns:
        """As in pandapower, `p_mw` counts no DC line."""
        bus, node = self.network.bus, self.network.node
        consumed = np.zeros(len(bus))
        for kind, group in self.injections.items():
            np.add.at(consumed, group.bus, -SIGNS[kind] * injections[kind]["p_mw"])
        zero = np.where(bus.in_service, 0.0, np.nan)
        voltages: Columns = {"vm_pu": self.vm[node], "va_degree": self.va[node]}
        return voltages | {"p_mw": consumed + zero, "lam_p": self.price[node] + zero, "lam_q": zero}

    def _ends(self, wiring: Wiring) -> tuple[_End, _End]:
        branches = wiring.branches
        p = np.outer(_look_up(self.flow, branches.element[0], branches.label), [1, -1])
        nodes = np.column_stack([branches.start, branches.end])
        vm, va = self.vm[nodes], self.va[nodes]
        # An open end takes its voltage through the branch from the other end.
        fed = np.where(wiring.in_service[:, None] & ~wiring.opened[:, ::-1], vm[:, ::-1], np.nan)
        va = np.where(wiring.opened, fed * va[:, ::-1] + np.outer(np.degrees(branches.shift), [1, -1]), va)
        vm = np.where(wiring.opened, fed, vm)
        i = np.abs(p) / (vm * wiring.kv * np.sqrt(3))
        start, end = (_End(p[:, k], i[:, k], vm[:, k], va[:, k]) for k in (0, 1))
        return start, end

    def _lines(self, line: Elements) -> Columns:
        start, end = self._ends(self.network.wirings["line"])
        current, rated = np.maximum(start.i, end.i), rated_ka(line)
        loading = np.where(rated == 0, np.inf, 100 * current / rated)
        return _terminals({"from": start, "to": end}) | {"i_ka": current, "loading_percent": loading}

    def _transformers(self, trafo: Elements) -> Columns:
        ends = dict(zip(("hv", "lv"), self._ends(self.network.wirings["trafo"]), strict=True))
        rated = trafo.numbers("sn_mva") * trafo.numbers("parallel", 1.0) * trafo.numbers("df", 1.0)
        loadings = [_loading(trafo, side, end, rated) for side, end in ends.items()]
        return _terminals(ends) | {"loading_percent": np.max(loadings, axis=0)}

    def _three_winding(self, trafo: Elements) -> Columns:
        (high, star), (_, medium), (_, low) = (
            self._ends(self.network.wirings[f"trafo3w {side}"]) for side in SIDES
        )
        ends = {"hv": high, "mv": medium, "lv": low}
        loadings = [_loading(trafo, side, end, trafo.numbers(f"sn_{side}_mva")) for side, end in ends.items()]
        internal: Columns = {"va_internal_degree": star.va, "vm_internal_pu": star.vm}
        return _terminals(ends) | internal | {"loading_percent": np.max(loadings, axis=0)}

    def _impedances(self, _: Elements) -> Columns:
        start, end = self._ends(self.network.wirings["impedance"])
        columns = _terminals({"from": start, "to": end})
        return {name: values for name, values in columns.items() if not name.startswith(("vm_", "va_"))}

    def _dc_lines(self, dcline: Elements) -> Columns:
        running, sent = (_look_up(values, "dcline", dcline.label) for values in (self.running, self.power))
        lost = running * (sent * dcline.numbers("loss_percent", 0.0) / 100 + dcline.numbers("loss_mw", 0.0))
        p_from = np.where(is_reversed(dcline), lost - sent, sent)
        columns: Columns = {"p_from_mw": p_from, "p_to_mw": lost - p_from, "pl_mw": lost}
        for side in ("from", "to"):
            node = self.network.node[dcline.rows_in(self.network.bus, f"{side}_bus")]
            columns |= {f"vm_{side}_pu": running, f"va_{side}_degree": np.where(running, self.va[node], 0.0)}
        return columns

    def _switches(self, results: dict[str, Columns]) -> Columns:
        network, switch = self.network, self.network.switch
        current, columns = np.full(len(switch), np.nan), {}
        if wiring := network.wirings.get("switch"):
            start, end = self._ends(wiring)
            zero = np.where(wiring.in_service, 0.0, np.nan)
            current = np.maximum(start.i, end.i) + zero
            columns = {
                "p_from_mw": start.p + zero,
                "p_to_mw": end.p + zero,
                "q_from_mvar": zero,
                "q_to_mvar": zero,
            }
        if (on_line := network.switch_kind == "l").any():
            rows = switch.rows_in(Elements(self.net, "line"), "element", on_line)
            current = np.where(on_line, np.take(results["line"]["i_ka"], rows), current)
        if (on_trafo := network.switch_kind == "t").any():
            trafo = Elements(self.net, "trafo")
            rows = switch.rows_in(trafo, "element", on_trafo)
            high, low = (np.take(results["trafo"][f"i_{side}_ka"], rows) for side in ("hv", "lv"))
            at_high = trafo.rows_in(network.bus, "hv_bus")[rows] == network.switch_bus
            current = np.where(on_trafo, np.where(at_high, high, low), current)
        current[~switch.flags("closed", default=True)] = 0.0
        return {
            "i_ka": current,
            "loading_percent": 100 * current / switch.numbers("in_ka", np.nan),
            **columns,
        }


def _by_label(part: Generators | Branches, values: Numbers) -> dict[str, dict[object, float]]:
    tables: dict[str, dict[object, float]] = defaultdict(dict)
    for element, label, value in zip(part.element, part.label, values.tolist(), strict=True):
        tables[element][label] = value
    return tables


def _look_up(tables: dict[str, dict[object, float]], element: str, labels: Labels) -> Numbers:
    """Zero for what is not in the grid."""
    return np.array([tables[element].get(label, 0.0) for label in labels])


def _terminals(ends: dict[str, _End]) -> Columns:
    columns: Columns = {"pl_mw": 0.0, "ql_mvar": 0.0}
    for side, end in ends.items():
        columns |= {f"p_{side}_mw": end.p, f"q_{side}_mvar": 0.0, f"i_{side}_ka": end.i}
        columns |= {f"vm_{side}_pu": end.vm, f"va_{side}_degree": end.va}
    return columns


def _loading(trafo: Elements, side: str, end: _End, rated_mva: Numbers) -> Numbers:
    return 100 * end.i * trafo.numbers(f"vn_{side}_kv") * np.sqrt(3) / rated_mva
