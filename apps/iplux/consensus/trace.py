"""How the agents' estimates came together: recorded at the stopping checks, and drawn."""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING

import numpy as np

import iplux_core as core
from iplux.watching import Recorder
from iplux_core.arrays import Vector

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Trace(Recorder[tuple[Vector, Vector]]):
    """`estimates` has shape (agents, entries)."""

    def __init__(
        self,
        estimates: Callable[[core.Point], Vector],
        agents: Sequence[Hashable],
        entries: list[str],
        label: str,
    ) -> None:
        self._estimates, self._agents, self._entries, self._label = estimates, agents, entries, label
        super().__init__(self._spread)

    def _spread(self, point: core.Point) -> tuple[Vector, Vector]:
        """Each entry's lowest, mean and highest estimate, and each agent's distance from the mean."""
        estimates = self._estimates(point)
        mean = estimates.mean(axis=0)
        return np.array([estimates.min(axis=0), mean, estimates.max(axis=0)]), abs(estimates - mean).max(
            axis=1
        )

    def estimates(self, ax: "Axes") -> None:
        from iplux import plots

        lowest, mean, highest = np.stack([ranges for ranges, _ in self.seen.values()], axis=1)
        shown = np.sort(np.argsort(-abs(mean[-1]), kind="stable")[: len(plots.COLOURS) - 1])
        for j, colour in zip(shown, plots.COLOURS, strict=False):
            ax.fill_between(list(self.seen), lowest[:, j], highest[:, j], color=colour, alpha=0.2, lw=0)
            ax.plot(
                list(self.seen),
                mean[:, j],
                color=colour,
                label=plots.plain(self._entries[j]),
                marker=self._marker,
            )
        some = f", {len(shown)} largest of {len(self._entries):,}" if len(shown) < len(self._entries) else ""
        title = f"Mean and range of {len(self._agents):,} agents' estimates{some}"
        ax.set(xscale="log", xlabel="iteration", ylabel=plots.plain(self._label), title=title)
        plots.legend(ax)

    def disagreement(self, ax: "Axes") -> None:
        from iplux import plots

        ranges, distances = map(np.array, zip(*self.seen.values(), strict=True))
        floor = 1e-16 * (abs(ranges[-1]).max() or 1)
        names = [f"agent {agent}" for agent in self._agents]
        plots.curves(ax, np.array(list(self.seen)), np.maximum(distances, floor), names)
        title = "Each agent's largest distance from the mean estimate"
        ax.set(yscale="log", xlabel="iteration", ylabel=plots.plain(self._label), title=title)
        plots.legend(ax)

    @property
    def _marker(self) -> str:
        return "." if len(list(self.seen)) < 5 else ""
