"""Small pandapower nets whose least cost can be worked out by hand."""

import math
from collections.abc import Callable
from copy import deepcopy
from dataclasses import dataclass
from functools import cache

import pandapower as pp
import pandas as pd
from pandapower.io_utils import to_dict_of_dfs

KV, NAN = 110.0, math.nan
KINKED = [[0, 50, 10], [50, 100, 40]]


@cache
def _empty_net() -> pp.pandapowerNet:
    return pp.create_empty_network(add_stdtypes=False)


def empty_net() -> pp.pandapowerNet:
    return deepcopy(_empty_net())


def to_excel(net, path):
    """What `pandapower.to_excel` writes, without its need for XlsxWriter."""
    with pd.ExcelWriter(path) as writer:
        for name, table in to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=name)


class Sketch:
    """Builds a net in one expression. Buses have 110 kV, and a line carries 1000 MW per radian."""

    def __init__(self, *buses: int, sn_mva: float = 1.0) -> None:
        self.net = empty_net()
        self.net.sn_mva = sn_mva
        pp.create_buses(self.net, len(buses), KV, index=buses)

    def add(self, element: str, *arguments, cost=None, **columns) -> "Sketch":
        """`cost` is a price, (a, b, c) of a + bP + cP², or a list of segments."""
        table = element.removesuffix("_from_parameters")
        label = getattr(pp, f"create_{element}")(self.net, *arguments, **columns)
        if isinstance(cost, list):
            pp.create_pwl_cost(self.net, label, table, cost)
        elif cost is not None:
            a, b, c = cost if isinstance(cost, tuple) else (0, cost, 0)
            pp.create_poly_cost(self.net, label, table, b, cp0_eur=a, cp2_eur_per_mw2=c)
        return self

    def line(self, start: int, end: int, mw: float = NAN, **columns) -> "Sketch":
        rating = (
            {"max_i_ka": 1.0}
            if math.isnan(mw)
            else {"max_i_ka": mw / KV / 3**0.5, "max_loading_percent": 100}
        )
        return self.add("line_from_parameters", start, end, 1.0, 0.5, 12.1, 0.0, **rating, **columns)

    def slack(self, bus: int, cost, mw=(0, 500), **columns) -> "Sketch":
        return self.add("ext_grid", bus, cost=cost, min_p_mw=mw[0], max_p_mw=mw[1], **columns)

    def flexible(self, element: str, bus: int, cost, mw, **columns) -> "Sketch":
        columns = {"p_mw": 0.0, "controllable": True} | columns
        return self.add(element, bus, cost=cost, min_p_mw=mw[0], max_p_mw=mw[1], **columns)

    def gen(self, bus: int, cost, mw=(0, 500), **columns) -> "Sketch":
        return self.flexible("gen", bus, cost, mw, **columns)

    def load(self, bus: int, mw: float, **columns) -> "Sketch":
        return self.add("load", bus, mw, **columns)

    def link(self, **columns) -> "Sketch":
        columns = {"p_mw": 1.0, "loss_percent": 0.0, "loss_mw": 0.0, "max_p_mw": 60} | columns
        return self.add("dcline", 1, 2, vm_from_pu=1.0, vm_to_pu=1.0, **columns)


def feeder(load: float, **columns) -> Sketch:
    return Sketch(0, 1).line(0, 1).load(1, load, **columns)


def islands() -> Sketch:
    """Power costs 10 at buses 0 and 1, and 50 at buses 2 and 3, which need 100 MW."""
    return Sketch(0, 1, 2, 3).line(0, 1).line(2, 3).slack(0, 10).slack(3, 50).load(2, 100)


def triangle(a=0, b=1, c=2, *, lines=(0, 1, 2), gen=0, sn_mva=1.0) -> Sketch:
    """The line a-c carries 50 MW and a third of what a generates, so a is held to 90 MW."""
    sketch = Sketch(a, b, c, sn_mva=sn_mva).line(a, c, 80, index=lines[0])
    sketch.line(a, b, index=lines[1]).line(b, c, index=lines[2])
    return sketch.slack(a, 10).gen(b, 30, index=gen).load(c, 150)


def shifter() -> Sketch:
    """The transformer carries half of the transfer, and 500 MW per radian of its shift."""
    trafo = ("transformer_from_parameters", 0, 1, 60, KV, KV, 0, 6, 0, 0)
    return feeder(100).add(*trafo, shift_degree=-3, max_loading_percent=100).slack(0, 10).gen(1, 30)


def switched() -> Sketch:
    sketch = Sketch(0, 1, 2, 3).line(0, 1, 60).add("switch", 1, 2, "b").add("switch", 2, 3, "b", closed=False)
    return sketch.slack(0, 10).gen(1, 30).gen(3, 1).load(2, 100)


@dataclass(frozen=True)
class SmallNet:
    cost: float
    sketch: Callable[[], Sketch]
    as_in_pandapower: bool = True
    """Whether pandapower's `rundcopp` is right about it and the optimum is unique."""


SMALL_NETS = {
    "equal marginal costs": SmallNet(
        1200 + 1050, lambda: feeder(200).slack(0, (100, 10, 0.01)).gen(1, (50, 8, 0.02))
    ),
    "no costs": SmallNet(100, lambda: feeder(100).slack(0, None).gen(1, None), False),
    "flexible load": SmallNet(
        100 * 10 - 40 * 20,
        lambda: feeder(60).slack(0, 10, (0, 100)).gen(1, 30).flexible("load", 1, -20, (0, 80)),
    ),
    "quadratic benefit": SmallNet(
        5 + (10 - 20) * 50 + 0.1 * 50**2,
        lambda: feeder(0).slack(0, 10).flexible("load", 1, (5, -20, 0.1), (0, 80)),
        False,
    ),
    "empty storage discharges": SmallNet(
        30 * 30 + 20 * 12,
        lambda: feeder(50).slack(0, 30).flexible("storage", 1, -12, (-20, 20), max_e_mwh=1, soc_percent=0),
    ),
    "kink": SmallNet(50 * 10 + 70 * 25, lambda: feeder(120).slack(0, 25).gen(1, KINKED, (0, 100))),
    "kink and constant": SmallNet(
        2250 + 100, lambda: feeder(120).slack(0, (100, 25, 0)).gen(1, KINKED, (0, 100)), False
    ),
    "kink and quadratic": SmallNet(
        500 + 700 + 0.1 * 70**2, lambda: feeder(120).slack(0, (0, 10, 0.1)).gen(1, KINKED, (0, 100)), False
    ),
    "priced link": SmallNet(60 * 12 + 40 * 50, lambda: islands().link(cost=2)),
    "lossy link": SmallNet(
        600 + (100 - (60 * 0.95 - 1)) * 50, lambda: islands().link(loss_percent=5, loss_mw=1), False
    ),
    "link set to zero": SmallNet(600 + 40 * 50, lambda: islands().link(p_mw=0.0), False),
    "one link of two": SmallNet(600 + 40 * 50, lambda: islands().link().link(in_service=False), False),
    "congestion": SmallNet(90 * 10 + 60 * 30, triangle),
    "another base": SmallNet(2700, lambda: triangle(sn_mva=100.0)),
    "unsorted labels": SmallNet(
        2700, lambda: triangle(70, 3, 21, lines=(9, 2, 5), gen=8).gen(21, 99, index=4)
    ),
    "phase shifter": SmallNet(3000 - 20 * (120 - 1000 * math.radians(3)), shifter),
    "impedance at its rating": SmallNet(
        40 * 10 + 60 * 30,
        lambda: Sketch(0, 1).add("impedance", 0, 1, 0.0, 0.05, 40).slack(0, 10).gen(1, 30).load(1, 100),
    ),
    "bus switches": SmallNet(60 * 10 + 40 * 30, switched),
    "two islands": SmallNet(125 * 10 + 100 * 50, lambda: islands().load(1, 25).load(0, 100)),
    "island without slack": SmallNet(
        50 * 10,
        lambda: Sketch(0, 1, 2, 3).line(0, 1).line(2, 3).slack(0, 10).gen(2, 30).load(1, 50).load(3, 20),
    ),
    "two slacks": SmallNet(
        80 * 10 + 20 * 30,
        lambda: (
            Sketch(0, 1, 2).line(0, 1).line(1, 2).slack(0, 10, (0, 80)).slack(2, 30, va_degree=5).load(1, 100)
        ),
    ),
    "gen out of service": SmallNet(
        50 * 10 + 50 * 30,
        lambda: feeder(100).slack(0, 10, (0, 50)).gen(1, (77, 1, 0), in_service=False).gen(1, 30),
    ),
    "fixed gen above its limit": SmallNet(
        70 * 10 + 30 * 35, lambda: feeder(100).slack(0, 10).gen(1, 35, (0, 20), p_mw=30, controllable=False)
    ),
    "cost of a fixed sgen": SmallNet(
        100 * 10,
        lambda: (
            feeder(100)
            .slack(0, 10)
            .flexible("sgen", 1, 50, (0, 20), index=1)
            .add("sgen", 1, 0, controllable=False, cost=1, index=0)
        ),
        False,
    ),
    "scaling spares limits": SmallNet(
        40 * 5 + (150 - 20 - 40) * 10,
        lambda: (
            feeder(100, scaling=1.5)
            .add("sgen", 1, 40, scaling=0.5)
            .slack(0, 10)
            .gen(1, 5, (0, 40), scaling=0.5)
        ),
    ),
    "scaled fixed gen": SmallNet(
        (100 - 20) * 10,
        lambda: feeder(100).slack(0, 10).gen(1, None, p_mw=40, scaling=0.5, controllable=False),
        False,
    ),
    "NaN limits": SmallNet(
        150 * 5 - 50 * 25, lambda: feeder(100).slack(0, 25, (NAN, NAN)).gen(1, 5, (NAN, 150))
    ),
    "too little capacity": SmallNet(
        math.inf, lambda: feeder(200).slack(0, 10, (0, 100)).gen(1, 30, (0, 50)), False
    ),
}
