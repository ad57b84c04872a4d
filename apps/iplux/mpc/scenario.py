"""A plant with its controller's settings and what happens to it: built in, or from a file."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from inspect import signature
from pathlib import Path
from typing import Any

import numpy as np

from iplux.mpc.controller import Controller
from iplux.mpc.document import interpret
from iplux.mpc.holds import integrate
from iplux.mpc.plant import Plant
from iplux.mpc.plant_file import load
from iplux.mpc.result import Result
from iplux.mpc.simulation import simulate
from iplux_core import InputError
from iplux_core.arrays import Vector
from iplux_core.errors import naming
from iplux_datasets.plants import PLANTS, Slope


@dataclass(frozen=True, eq=False)
class Scenario:
    """`design` holds arguments of `Controller`, and `simulation` those of `simulate`."""

    plant: Plant
    design: Mapping[str, Any] = field(repr=False)
    simulation: Mapping[str, Any] = field(repr=False)

    def controller(self, **changes: Any) -> Controller:
        return Controller(self.plant, **{**self.design, **changes})


def read(source: str | os.PathLike[str], *, size: int | None = None) -> Scenario:
    """A built-in plant by name, with `size` subsystems where that can vary, or a plant file."""
    if not isinstance(source, str | os.PathLike):
        raise InputError("give the name of a built-in plant or of a file. For a Plant, use simulate.")
    name = os.fspath(source)
    built_in = PLANTS.get(str(source))
    truth = None
    if built_in is None and not os.path.exists(name):
        raise InputError(f"{name} is neither a file nor a built-in plant. These are {', '.join(PLANTS)}.")
    with naming(name):
        sizes = range(0) if built_in is None else built_in.sizes
        if size is not None and size not in sizes:
            choice = f"must lie from {sizes[0]} to {sizes[-1]:,}" if sizes else "is fixed; leave --size out"
            raise InputError(f"the size {choice}.")
        document = load(name) if built_in is None else built_in.document(*([] if size is None else [size]))
        plant, design, simulation = interpret(document)
    if built_in is not None and built_in.slope is not None:
        truth = partial(_follow, built_in.slope, plant.dt)
    return Scenario(plant, design, simulation | {"name": Path(name).name, "truth": truth})


def run(source: str | os.PathLike[str] | Scenario, *, size: int | None = None, **changes: Any) -> Result:
    """Simulate a scenario, or anything that `read` takes, in one call.

    `changes` replace arguments of `Controller` or `simulate`: `run("hycon2", bounds={"u": (-0.2, 0.2)})`.
    """
    scenario = source if isinstance(source, Scenario) else read(source, size=size)
    design = {key: value for key, value in changes.items() if key in signature(Controller).parameters}
    simulation = {key: value for key, value in changes.items() if key not in design}
    if unknown := sorted(simulation.keys() - signature(simulate).parameters.keys()):
        raise InputError(f"{unknown[0]} is an argument of neither Controller nor simulate")
    return simulate(scenario.controller(**design), **{**scenario.simulation, **simulation})


def _follow(slope: Slope, dt: float, x: Vector, u: Vector, k: int) -> Vector:
    return integrate(lambda state: np.array(slope(state, u)), x, dt)
