"""Seeded pandapower nets with every kind of element, shuffled labels, and some parts out of service."""

import numpy as np
import pandapower as pp
from pandapower.topology import unsupplied_buses

from tests.iplux.dispatch.net_model import disconnect_dead_buses
from tests.iplux.dispatch.small_nets import empty_net


def random_net(seed: int, *, within_pandapower: bool = False) -> pp.pandapowerNet:
    """`within_pandapower` avoids what pandapower's `rundcopp` gets wrong, and makes the optimum unique."""
    builder = _Builder(np.random.default_rng(seed), within_pandapower)
    builder.add_branches()
    builder.add_switches()
    builder.add_fixed_powers()
    builder.add_generators()
    if within_pandapower:
        disconnect_dead_buses(builder.net)
        _avoid_misplaced_costs(builder.net)
    return builder.net


def _avoid_misplaced_costs(net: pp.pandapowerNet) -> None:
    """pandapower gives the cost of an idle element to another one, and needs these tables sorted."""
    dead = unsupplied_buses(net) | set(net.bus.index[~net.bus.in_service])
    for element in ("gen", "sgen", "load", "storage"):
        table = net[element] = net[element].sort_index()
        idle = table.index[~table.in_service | table.bus.isin(dead)]
        net.poly_cost = net.poly_cost[(net.poly_cost.et != element) | ~net.poly_cost.element.isin(idle)]


class _Builder:
    def __init__(self, rng: np.random.Generator, plain: bool) -> None:
        self.rng, self.plain, self.net = rng, plain, empty_net()
        self.net.sn_mva = rng.choice([1.0, 100.0])
        self.labels = iter(rng.permutation(300).tolist())
        self.high = [
            self.add("bus", 110.0, in_service=True),
            *(self.add("bus", 110.0, off=0.07) for _ in range(6)),
        ]
        self.medium = [self.add("bus", 20.0, off=0.05) for _ in range(2)]
        self.low = self.add("bus", 10.0, off=0.1)

    def add(self, element, *arguments, off=0.15, **columns):
        columns = {"in_service": self.rng.random() >= off} | columns
        return getattr(pp, f"create_{element}")(self.net, *arguments, index=next(self.labels), **columns)

    def between(self, low, high):
        return self.rng.uniform(low, high)

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def bus(self):
        return self.pick(*self.high, *self.medium, self.low)

    def pair(self):
        return self.rng.choice(self.high, 2, replace=False).tolist()

    def tap(self, *sides):
        kind = self.pick("Ratio", "Symmetrical", "Ideal", None)
        steps = self.pick((1.0, 0.0), (0.0, 0.4)) if kind == "Ideal" else (1.5, self.pick(0.0, 20.0))
        return {
            "tap_changer_type": kind,
            "tap_side": self.pick(*sides),
            "tap_pos": self.pick(-2, 0, 2, 3),
            "tap_neutral": 1,
            "tap_step_percent": steps[0],
            "tap_step_degree": steps[1],
        }

    def add_branches(self):
        ring = zip(self.high, np.roll(self.high, 1), strict=True)
        for ends in [*ring, self.pair(), self.pair()]:
            self.add(
                "line_from_parameters",
                *(*ends, self.between(5, 20), 0.1, 0.4, 10, self.between(0.15, 0.4)),
                parallel=self.pick(1, 2),
                df=self.pick(1, 0.8),
                max_loading_percent=self.pick(60, 100, 100, np.nan),
            )
        for bus in self.medium:
            self.add(
                "transformer_from_parameters",
                *(self.pick(*self.high), bus, 40, 115, 21, 0.3, 12, 30, 0.5),
                shift_degree=self.pick(0, 1),
                parallel=self.pick(1, 2),
                df=self.pick(1, 0.9),
                max_loading_percent=self.pick(70, np.nan),
                **self.tap("hv", "lv"),
            )
        tap = self.tap("hv", "mv", "lv")
        self.add(
            "transformer3w_from_parameters",
            *(self.pick(*self.high), self.medium[0], self.low, 112, 20, 10.5, 60, 30, 40),
            *(10, 11, 12, 0.3, 0.31, 0.32, 35, 0.9),
            shift_mv_degree=self.pick(0, 1),
            shift_lv_degree=self.pick(0, 30),
            tap_at_star_point=tap["tap_changer_type"] != "Ideal" and self.pick(False, True),
            max_loading_percent=self.pick(60, 100),
            **tap,
        )
        self.add("impedance", *self.pair(), 0.001, self.between(0.01, 0.04), 30)

    def add_switches(self):
        def switch(bus, element, kind, **columns):
            closed = self.rng.random() < 0.6
            pp.create_switch(
                self.net, bus, element, kind, closed, index=next(self.labels), in_ka=0.5, **columns
            )

        switch(*self.pair(), "b")
        switch(*self.pair(), "b", z_ohm=5.0)
        for table, kind, ends in (
            ("line", "l", ("from", "to")),
            ("line", "l", ("from", "to")),
            ("trafo", "t", ("hv", "lv")),
            ("trafo3w", "t3", ("hv", "mv", "lv")),
        ):
            label = self.pick(*self.net[table].index)
            switch(self.net[table].at[label, f"{self.pick(*ends)}_bus"], label, kind)

    def add_fixed_powers(self):
        for _ in range(5):
            self.add("load", self.bus(), self.between(3, 15), scaling=self.pick(1, 0.7), controllable=False)
        self.add("sgen", self.bus(), 4, scaling=0.5, controllable=False)
        self.add("storage", self.bus(), 2, 10, scaling=1.5, controllable=False)
        self.add("shunt", self.pick(*self.high), 1, 0.4, vn_kv=100, step=2, max_step=3)
        self.add("ward", self.bus(), 1, 0.1, 0.5, 0.1)
        self.add("xward", self.bus(), 1.5, 0.1, 0.3, 0.1, 1, 5, 1.0)
        self.add("motor", self.bus(), 2, 0.9, 95, 80, scaling=1.1)
        if not self.plain:
            self.add("asymmetric_load", self.bus(), 0.5, 0.7, 0.2, scaling=2)
            self.add("asymmetric_sgen", self.bus(), 0.1, 0.2, 0.3)

    def add_generators(self):
        def flexible(element, bus, *arguments, mw, sign=1, **columns):
            columns = {"controllable": True} | columns
            label = self.add(element, bus, *arguments, min_p_mw=mw[0], max_p_mw=mw[1], **columns)
            self.price(element, label, sign)

        flexible("ext_grid", self.high[0], mw=(-40, 200), va_degree=self.pick(0, 7), off=0)
        for _ in range(4):
            flexible(
                "gen",
                self.bus(),
                5,
                mw=(self.pick(0, 2), self.between(20, 80)),
                slack=not self.plain and self.rng.random() < 0.2,
            )
        flexible("sgen", self.bus(), 3, mw=(0, 30))
        flexible("load", self.bus(), 3, mw=(0, 25), sign=-1)
        flexible("storage", self.bus(), 0, 20, mw=(-10, 10), sign=-1)
        if self.plain:
            return
        flexible("gen", self.bus(), 6, mw=(0, 2), controllable=False, scaling=0.5)
        self.price("sgen", self.net.sgen.index[0], 1)
        for _ in range(2):
            losses = self.pick(0, 3), self.pick(0, 0.4)
            self.price(
                "dcline",
                self.add("dcline", *self.pair(), self.pick(-5, 0, 5), *losses, 1, 1, max_p_mw=20),
                0.05,
            )

    def price(self, element, label, sign):
        slope, index = sign * self.between(10, 50), next(self.labels)
        if self.plain:
            pp.create_poly_cost(
                self.net, label, element, slope, cp2_eur_per_mw2=0.1 * (sign > 0), index=index
            )
        elif self.rng.random() < 0.4:
            segments = [[2, 8, slope], [8, 15, slope + 4], [15, 18, slope + 11]]
            pp.create_pwl_cost(self.net, label, element, segments, index=index)
        else:
            pp.create_poly_cost(
                self.net, label, element, slope, cp0_eur=7, cp2_eur_per_mw2=self.pick(0, 0.2), index=index
            )


def comparable_net(seed: int) -> pp.pandapowerNet:
    """A small net with every element, limit and kind of cost, on which both of pandapower's dispatches are
    right and have one optimum. Odd seeds have piecewise-linear costs, which it cannot mix with the others.
    """
    rng, net, piecewise = np.random.default_rng(seed), empty_net(), seed % 2
    net.sn_mva = 100.0

    def around(value):
        return value * rng.uniform(0.7, 1.3)

    def price(element, label, slope, reactive=0.0):
        own = element in ("ext_grid", "gen", "sgen")
        if not piecewise:
            rest = (
                {"cp0_eur": 7, "cp2_eur_per_mw2": 0.1, "cq0_eur": 2, "cq2_eur_per_mvar2": 0.05} if own else {}
            )
            pp.create_poly_cost(net, label, element, slope, cq1_eur_per_mvar=reactive, **rest)
        elif own:
            pp.create_pwl_cost(net, label, element, [[-50, 12, slope], [12, 200, slope + around(9)]])
        elif element == "storage":
            pp.create_poly_cost(net, label, element, slope)
        else:
            pp.create_pwl_cost(net, label, element, [[-99, 99, slope]])

    def unit(element, bus, *arguments, mw, mvar, slope, **columns):
        limits = {"min_p_mw": mw[0], "max_p_mw": mw[1], "min_q_mvar": -mvar, "max_q_mvar": mvar}
        columns = {"controllable": True} | limits | columns
        label = getattr(pp, f"create_{element}")(net, bus, *arguments, **columns)
        price(element, label, around(slope), rng.choice([-1, 1]) * around(0.8))

    # A star point and an extended ward's source inherit their bus's voltage limits in pandapower.
    held = pp.create_bus(net, 110, min_vm_pu=1.01, max_vm_pu=1.01)
    wide = pp.create_bus(net, 110, min_vm_pu=0.8, max_vm_pu=1.2)
    pp.create_buses(net, 4, 110, min_vm_pu=0.97, max_vm_pu=1.025)
    medium, low = (pp.create_bus(net, kv, min_vm_pu=0.95, max_vm_pu=1.04) for kv in (20, 10))
    for ends in ((0, 1), (1, 2), (2, 3), (3, 0), (0, 2), (1, 3)):
        pp.create_line_from_parameters(
            *(net, *ends, around(20), 0.1, 0.4, 10, around(0.17)),
            g_us_per_km=0.1,
            parallel=rng.integers(1, 3),
            df=0.9,
            max_loading_percent=around(70),
        )
    pp.create_switch(net, 1, 5, "l", closed=False)
    pp.create_switch(net, 0, 0, "l", in_ka=0.5)
    pp.create_switch(net, 3, 4, "b")
    pp.create_switch(net, 2, 5, "b", z_ohm=2.0)
    pp.create_impedance(net, 0, 5, 0.002, around(0.03), around(15), gf_pu=0.001, bf_pu=0.002)
    tap = {"tap_changer_type": "Ratio", "tap_side": "hv", "tap_neutral": 0, "tap_step_percent": 1.0}
    pp.create_transformer_from_parameters(
        *(net, 2, medium, 25, 110, 20, 0.3, 12, 20, 0.2, around(1)),
        tap_pos=rng.integers(-1, 2),
        max_loading_percent=around(50),
        **tap,
    )
    pp.create_transformer3w_from_parameters(
        *(net, wide, medium, low, 110, 20, 10, 40, 25, 25, 10, 11, 12, 0.3, 0.31, 0.32, 25, 0.2),
        tap_pos=rng.integers(-1, 2),
        max_loading_percent=around(60),
        **tap,
    )

    for bus in (2, 4, 5, medium, low):
        pp.create_load(net, bus, around(12), around(2), scaling=0.9, controllable=False)
    pp.create_sgen(net, medium, around(4), 1, scaling=0.5, controllable=False)
    pp.create_storage(net, low, around(2), 10, 0.3, controllable=False)
    pp.create_shunt(net, 3, around(-2), 0.1, vn_kv=100, step=2, max_step=2)
    pp.create_ward(net, 2, 1, 0.2, 0.5, 0.1)
    pp.create_xward(net, held, 1.5, 0.1, 0.3, 0.1, 1, 5, 1.01)
    pp.create_motor(net, low, around(2), 0.9, 95, 80)

    unit("ext_grid", held, 1.01, around(5), mw=(-20, 120), mvar=60, slope=20, controllable=False)
    if piecewise:  # pandapower gives such a cost of any later unit to the one before it
        pp.create_pwl_cost(net, 0, "ext_grid", [[-99, 0, -around(1)], [0, 99, around(1)]], "q")
    unit("ext_grid", 3, mw=(0, around(25)), mvar=10, slope=30)
    voltages = {"min_vm_pu": 0.98, "max_vm_pu": 1.02}
    unit("gen", 2, 5, mw=(2, around(50)), mvar=around(20), slope=35, **voltages)
    unit("gen", 5, around(6), 1.005, mw=(0, 20), mvar=50, slope=40, controllable=False, **voltages)
    unit("sgen", low, 3, mw=(0, around(35)), mvar=around(6), slope=15)
    unit("load", medium, 3, mw=(1, around(12)), mvar=1, slope=-35)
    unit("storage", 4, 0, 20, mw=(-around(6), around(6)), mvar=0 if piecewise else 2, slope=-28)
    island = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    beyond = pp.create_bus(net, 110, min_vm_pu=0.9, max_vm_pu=1.1)
    pp.create_line_from_parameters(net, island, beyond, 9, 0.1, 0.4, 10, 1, max_loading_percent=100)
    pp.create_load(net, beyond, around(10), 1, controllable=False)
    unit("gen", island, 5, mw=(0, 40), mvar=20, slope=45, slack=True, **voltages)
    forwards = rng.random() < 0.5
    limits = {"min_q_from_mvar": -2, "max_q_from_mvar": 4, "min_q_to_mvar": -3, "max_q_to_mvar": 1}
    ends = (wide, beyond) if forwards else (beyond, wide)
    pp.create_dcline(net, *ends, 1 if forwards else -1, 0, 0, 1, 1, max_p_mw=around(5), **limits)
    price("dcline", 0, forwards * around(0.2), rng.choice([-1, 1]) * around(2))
    return net
