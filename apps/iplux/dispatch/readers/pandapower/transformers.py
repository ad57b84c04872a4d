"""Transformers as series branches, by pandapower's T model. A three-winding one is a star of three."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from iplux.dispatch.grid import Flags, Labels, Numbers
from iplux.dispatch.readers.pandapower.elements import Elements
from iplux_core.errors import listing

SIDES = ("hv", "mv", "lv")
_TABLE = "trafo_characteristic_table"


@dataclass(frozen=True)
class Windings:
    """Two-winding transformers. Impedance and admittance are per unit of their own rating."""

    rated_mva: Numbers
    impedance: np.ndarray
    admittance: np.ndarray
    rated_kv: tuple[Numbers, Numbers]
    taps: tuple[np.ndarray, np.ndarray]
    """The complex factor by which tap changers move the voltage of each end."""
    shift_degree: Numbers
    leakage_share: tuple[Numbers | float, Numbers | float] = (0.5, 0.5)
    """The part of the resistance, and of the reactance, on the high-voltage side."""

    def series(
        self, start_kv: Numbers, end_kv: Numbers, base_mva: float
    ) -> tuple[np.ndarray, dict[str, Any]]:
        """The impedance per unit of `base_mva` between buses of these voltages, and the branch's rest."""
        z, (high_tap, low_tap) = self.impedance, self.taps
        high_part = z.real * self.leakage_share[0] + 1j * z.imag * self.leakage_share[1]
        pi_model = z + high_part * (z - high_part) * self.admittance
        high = self.rated_kv[0] * np.abs(high_tap) / start_kv
        low = self.rated_kv[1] * np.abs(low_tap) / end_kv
        shift = np.radians(self.shift_degree) + np.angle(high_tap) - np.angle(low_tap)
        base = low**2 * base_mva / self.rated_mva
        charging = np.column_stack([z - high_part, high_part]) * (self.admittance / pi_model / base)[:, None]
        return pi_model * base, {"tap": high / low, "shift": shift, "charging": np.nan_to_num(charging)}


def two_winding(trafo: Elements) -> Windings:
    rated_mva = trafo.positive("sn_mva")
    tap = _tap(trafo, "tap"), _tap(trafo, "tap2")
    high, low = (
        _on_side(trafo, "tap", side, tap[0]) * _on_side(trafo, "tap2", side, tap[1]) for side in ("hv", "lv")
    )
    return Windings(
        rated_mva=rated_mva * trafo.positive("parallel", 1.0),
        impedance=_short_circuit(trafo, ""),
        admittance=_magnetising(trafo, rated_mva),
        rated_kv=(trafo.positive("vn_hv_kv"), trafo.positive("vn_lv_kv")),
        taps=(high, low),
        shift_degree=trafo.numbers("shift_degree", 0.0),
        leakage_share=(
            trafo.numbers("leakage_resistance_ratio_hv", 0.5),
            trafo.numbers("leakage_reactance_ratio_hv", 0.5),
        ),
    )


def star(trafo: Elements, core_side: Labels) -> list[Windings]:
    """High voltage to star point, star point to medium, and star point to low voltage."""
    rated = [trafo.positive(f"sn_{side}_mva") for side in SIDES]
    # vk_hv is measured between hv and mv, vk_mv between mv and lv, vk_lv between lv and hv.
    pairs = [
        _short_circuit(trafo, f"_{side}") / np.minimum(rated[k], rated[k - 2]) for k, side in enumerate(SIDES)
    ]
    tap, at_star = _tap(trafo, "tap"), trafo.flags("tap_at_star_point", default=False)
    legs = []
    for k, side in enumerate(SIDES):
        factor = _on_side(trafo, "tap", side, tap)
        outer, inner = np.where(at_star, 1, factor), np.where(at_star, 1 / factor, 1)
        legs.append(
            Windings(
                rated_mva=rated[k],
                impedance=(pairs[k] + pairs[k - 1] - pairs[k - 2]) / 2 * rated[k],
                admittance=np.where(core_side == side, _magnetising(trafo, rated[k]), 0),
                rated_kv=(trafo.positive("vn_hv_kv"), trafo.positive(f"vn_{side}_kv")),
                taps=(outer, inner) if side == "hv" else (inner, outer),
                shift_degree=trafo.numbers(f"shift_{side}_degree", 0.0),
            )
        )
    return legs


def _tabulated(trafo: Elements) -> Flags:
    if "tap_dependency_table" not in trafo:
        splines = trafo.in_service & trafo.flags("tap_dependent_impedance", default=False)
        if splines.any():
            warnings.warn(
                f"{trafo.kind} {listing(trafo.label[splines])}: the impedance is taken at its rated value, "
                f"not from its spline. To have it follow the tap, use net.{_TABLE}.",
                stacklevel=2,
            )
    return trafo.flags("tap_dependency_table", default=False)


def _short_circuit(trafo: Elements, side: str) -> np.ndarray:
    z, r = (
        trafo.characteristic(_TABLE, column, "tap_pos", _tabulated(trafo), trafo.numbers(column)) / 100
        for column in (f"vk{side}_percent", f"vkr{side}_percent")
    )
    trafo.refuse(trafo.in_service & (np.abs(r) > np.abs(z)), f"vkr{side}_percent exceeds vk{side}_percent.")
    return r + 1j * np.sign(z) * np.sqrt(z**2 - r**2)


def _magnetising(trafo: Elements, rated_mva: Numbers) -> np.ndarray:
    g, y = trafo.numbers("pfe_kw", 0.0) / 1000 / rated_mva, trafo.numbers("i0_percent", 0.0) / 100
    return g - 1j * np.sqrt(np.maximum(0, y**2 - g**2))


def _on_side(trafo: Elements, tap: str, side: str, factor: np.ndarray) -> np.ndarray:
    return np.where(trafo.objects(f"{tap}_side") == side, factor, 1)


def _tap(trafo: Elements, tap: str) -> np.ndarray:
    """The complex factor on the voltage of the tap changer's side."""
    if f"{tap}_pos" not in trafo:
        return np.ones(len(trafo), dtype=complex)
    steps = np.nan_to_num(trafo.numbers(f"{tap}_pos", np.nan) - trafo.numbers(f"{tap}_neutral", np.nan))
    change = steps * trafo.numbers(f"{tap}_step_percent", 0.0) / 100
    angle = np.radians(trafo.numbers(f"{tap}_step_degree", 0.0))
    kind = trafo.objects(f"{tap}_changer_type")
    if f"{tap}_changer_type" not in trafo and f"{tap}_phase_shifter" in trafo:
        kind = np.where(trafo.flags(f"{tap}_phase_shifter", default=False), "Ideal", "Ratio")
    ideal = kind == "Ideal"
    both = trafo.in_service & ideal & (angle != 0) & (change != 0)
    trafo.refuse(both, f"an ideal phase shifter takes {tap}_step_degree or {tap}_step_percent, not both.")
    factor = np.select(
        [ideal, (kind == "Ratio") | (kind == "Symmetrical")],
        [np.exp(1j * (steps * angle + 2 * np.arcsin(change / 2))), 1 + change * np.exp(1j * angle)],
        1,
    )
    tabulated = _tabulated(trafo) & (tap == "tap")
    ratio = trafo.characteristic(_TABLE, "voltage_ratio", "tap_pos", tabulated, np.abs(factor))
    degrees = trafo.characteristic(_TABLE, "angle_deg", "tap_pos", tabulated, np.angle(factor, deg=True))
    return ratio * np.exp(1j * np.radians(degrees))
