"""Draw the README's picture: `python docs/pictures/dispatch.py`. It needs the `pglib` extra."""

from pathlib import Path

from matplotlib.figure import Figure

import iplux

if __name__ == "__main__":
    result = iplux.dispatch.solve("pglib:case118_ieee", trace=True)
    figure = Figure(figsize=(12, 3.8), layout="constrained")
    grid, prices = figure.subplots(1, 2, width_ratios=(3, 2))
    result.plot(grid, kind="grid").set_title("IEEE 118 buses, dispatched by three areas")
    result.plot(prices, kind="prices").set_title("Their prices settle, with no step size to tune")
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
