"""Plots of one dispatch."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import withStroke

from iplux import plots
from iplux.dispatch.area import Area
from iplux.dispatch.forms.point import OperatingPoint
from iplux.dispatch.grid import Flags, Generators
from iplux.dispatch.names import title
from iplux.dispatch.results.merit_order import merit_order
from iplux.dispatch.results.positions import positions

MOST_ARROWS, MOST_NAMES = 40, 40
AREA_COLOURS = [plots.COLOURS[k] for k in (0, 2, 4, 5, 7, 1)]
"""Orange comes last, because it is close to the colour of binding lines."""


def grid(model: Area, point: OperatingPoint, binding: Flags, pairs: list[tuple[int, int]], ax: Axes) -> None:
    """Lines in their area's colour, buses shaded by price, and binding lines stressed."""
    branches, area, where = (
        model.inside.branches,
        model.homes.buses[0, : len(point.price)],
        positions(model.inside),
    )
    segments = np.stack([where[branches.start], where[branches.end]], axis=1)
    size = np.clip(40 / len(where) ** 0.5, 0.4, 7)

    def lines(chosen: Flags, label: str, colour: str, width: float, **style: Any) -> None:
        if chosen.any():
            ax.add_collection(
                LineCollection(list(segments[chosen]), label=label, color=colour, lw=width, **style)
            )

    home, names, width = area[branches.start], np.unique(area), 0.5 + size / 5
    if len(names) <= len(AREA_COLOURS) and len(names) < len(where):
        inside = home == area[branches.end]
        for name, colour in zip(names, AREA_COLOURS, strict=False):
            lines(
                inside & (home == name),
                plots.plain(f"area {model.names[name]}"),
                colour,
                width,
                alpha=0.7,
            )
        lines(~inside, "tie line", "black", width * 0.8, linestyle=":")
    else:
        lines(np.ones(len(branches), bool), "line", plots.FAINT, width)
    lines(binding, "binding line", plots.LIMIT, 2 + width, zorder=4 if len(where) > 200 else 2)
    if pairs:
        lost, held = (np.isin(np.arange(len(branches)), side) for side in zip(*pairs, strict=True))
        lines(lost, "outage", "black", 1.5 + width, linestyle="--", zorder=4)
        lines(held, "binding after it", plots.COLOURS[1], 2 + width, zorder=4)
        middle = segments.mean(axis=1)
        for outage, branch in pairs[:MOST_ARROWS]:
            arrow = {"arrowstyle": "->", "connectionstyle": "arc3,rad=0.4", "color": "dimgrey", "lw": 0.8}
            ax.annotate("", middle[branch], middle[outage], arrowprops=arrow, zorder=5)

    # A few extreme prices must not wash out the rest, nor rounding errors fill the scale.
    low, middle, high = np.quantile(point.price, [0.01, 0.5, 0.99] if len(where) > 200 else [0, 0.5, 1])
    margin = max(0.01 * abs(middle), 1e-3) * (high - low < 0.01 * abs(middle) + 1e-9)
    dots = ax.scatter(
        where[:, 0],
        where[:, 1],
        s=3 * size**2,
        c=point.price,
        cmap=plots.SHADES,
        vmin=low - margin,
        vmax=high + margin,
        zorder=3,
        lw=0,
    )
    clipped = point.price.min() < low - margin or point.price.max() > high + margin
    ax.figure.colorbar(
        dots,
        ax=ax,
        label="price (per MWh)",
        location="left",
        shrink=0.8,
        extend="both" if clipped else "neither",
    )
    if len(where) <= 40:
        for label, place in zip(model.inside.buses.label, where, strict=True):
            ax.annotate(
                plots.plain(label),
                place,
                xytext=(6, 6),
                textcoords="offset points",
                fontsize=9,
                path_effects=[withStroke(linewidth=3, foreground="white")],
            )
    ax.set_title(plots.plain(model.inside.name))
    ax.set_axis_off()
    plots.legend(ax)


def dispatch(units: Generators, point: OperatingPoint, ax: Axes) -> None:
    """The merit order against the price. Gaps in what is used show where the grid overrules it."""
    slices = merit_order(units, point.power)
    cheapest, dearest = point.price.min(), point.price.max()
    if len(slices):
        edges = np.append(slices.start, slices.end.iloc[-1])
        for used, colour, label in ((True, plots.COLOURS[0], "dispatched"), (False, plots.FAINT, "idle")):
            ax.stairs(slices.cost.where(slices.used == used, 0), edges, fill=True, color=colour, label=label)
        ax.stairs(slices.cost, edges, baseline=None, color="black", lw=0.8)
        free = slices[slices.used & (slices.cost == 0)]
        ax.hlines(free.cost, free.start, free.end, plots.COLOURS[0], lw=6)
        if edges[0] > 0:
            ax.axvspan(0, edges[0], fc="none", ec=plots.FAINT, hatch="//", lw=0, label="must run")
        _name_the_wide(units, slices, ax)
    if prices_differ := dearest - cheapest > 1e-3 * abs(dearest):
        ax.axhspan(cheapest, dearest, color=plots.COLOURS[1], alpha=0.25, lw=0, zorder=0, label="bus prices")
    ax.axhline(np.median(point.price), color=plots.LIMIT, label="median price" if prices_differ else "price")
    # The last slices of a quadratic cost may be far dearer than all that matters.
    top = max(dearest, slices.cost[slices.used].max() if slices.used.any() else 0)
    if top > 0:
        ax.set_ylim(top=min(ax.get_ylim()[1], 2 * top))
    ax.set(xlabel="supply (MW)", ylabel="marginal cost (per MWh)")
    plots.legend(ax)


def _name_the_wide(units: Generators, slices: pd.DataFrame, ax: Axes) -> None:
    """Names stand only where a generator's slices lie together."""
    blocks = slices.groupby("generator").agg({"start": "min", "end": "max"})
    width, own = blocks.end - blocks.start, (slices.end - slices.start).groupby(slices.generator).sum()
    wide = (width < 1.01 * own) & (width > (blocks.end.max() - min(blocks.start.min(), 0)) / MOST_NAMES)
    for unit, start, end in blocks[wide].itertuples():
        ax.annotate(
            plots.plain(units.name[unit] or title(units, unit)),
            ((start + end) / 2, 0.03),
            xycoords=("data", "axes fraction"),
            rotation=90,
            ha="center",
            fontsize=8,
            path_effects=[withStroke(linewidth=2, foreground="white")],
        )


def prices(trace: dict[int, np.ndarray], ax: Axes) -> None:
    """Each area's price, averaged over its buses, as the iterations go by."""
    values = np.array(list(trace.values()))
    if values.shape[1] <= len(AREA_COLOURS):
        ax.set_prop_cycle(color=AREA_COLOURS)
    plots.curves(ax, np.array(list(trace)), values, [f"area {i + 1}" for i in range(values.shape[1])])
    ax.set(xlabel="iteration", ylabel="price (per MWh)")
    plots.legend(ax)


def voltages(buses: pd.DataFrame, ax: Axes) -> None:
    """Each bus's voltage within its band, and those that a limit holds."""
    places, vm = np.arange(len(buses)), buses.vm_pu.to_numpy()
    margin = 0.1 + np.ptp(vm)
    low, high = (
        buses[limit].clip(vm.min() - margin, vm.max() + margin) for limit in ("min_vm_pu", "max_vm_pu")
    )
    edges = np.append(places - 0.5, len(places) - 0.5)
    ax.stairs(high, edges, baseline=low.to_numpy(), fill=True, color=plots.FAINT, alpha=0.5, label="allowed")
    ax.plot(places, vm, ".", label="voltage")
    if (held := ((buses.voltage_shadow_price > 0) & (low < high)).to_numpy()).any():
        ax.plot(places[held], vm[held], "o", color=plots.LIMIT, label="at a limit")
    ticks = places[:: -(-len(places) // 20)]
    ax.set_xticks(ticks, map(plots.plain, buses.index[ticks]))
    ax.set(xlabel="bus", ylabel="voltage (per unit)", ylim=(low.min() - 0.01, high.max() + 0.01))
    plots.legend(ax)
