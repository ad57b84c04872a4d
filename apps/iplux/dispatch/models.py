"""Choose the formulation that the settings call for."""

from iplux.dispatch.ac.formulation import ACFormulation
from iplux.dispatch.ac.preparation import prepared
from iplux.dispatch.areas import Partition
from iplux.dispatch.formulation import Formulation
from iplux.dispatch.grid import Grid
from iplux.dispatch.settings import Settings


def for_model(grid: Grid, model: str) -> Grid:
    return prepared(grid) if model == "ac" else grid


def formulate(
    grid: Grid, partition: Partition, settings: Settings, periods: int = 1, *, priced: bool = True
) -> Formulation:
    kind = ACFormulation if settings.model == "ac" else Formulation
    model = kind(grid, partition, settings, periods=periods, priced=priced)
    model.add_balance()
    return model
