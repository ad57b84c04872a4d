"""The DC flow law of each branch: θ_start - θ_end = drop · flow + shift."""

import numpy as np

from iplux.dispatch.grid import Grid, Numbers, Positions


def flow_law(grid: Grid, branch_model: str) -> tuple[Numbers, Numbers]:
    """The drop in radians per MW, which is infinite where a branch carries nothing, and the shift."""
    branches, plain = grid.branches, branch_model == "powermodels"
    reactance = branches.series_reactance if plain else branches.reactance
    return reactance / grid.base_mva, branches.shift * (not plain)


def flow_limits(grid: Grid, drop: Numbers, shift: Numbers) -> tuple[Numbers, Positions]:
    """Each flow's range under its rating and angle limits, and the branches that need angle rows."""
    carries, angles = np.isfinite(drop), grid.branches.angle_limits - shift[:, None]
    rating = np.where(carries, grid.branches.rating, 0)
    with np.errstate(all="ignore"):
        first, second = (angles / drop[:, None]).T
    lower = np.maximum(np.minimum(first, second), -rating)
    upper = np.minimum(np.maximum(first, second), rating)
    folded = carries & (drop != 0) & (lower <= upper)
    limits = np.array([np.where(folded, lower, -rating), np.where(folded, upper, rating)])
    return limits, np.flatnonzero(~folded & np.isfinite(angles).any(axis=1))
