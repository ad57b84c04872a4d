"""What a dispatch may be asked to model, checked once."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from iplux_core import InputError

PerZone = float | Mapping[Any, float] | None


@dataclass(frozen=True)
class Settings:
    model: str = "dc"
    branch_model: str = "matpower"
    shed_cost: float | None = None
    emission_cap: float | None = None
    area_emission_cap: PerZone = None
    reserve: PerZone = None
    losses: bool = False
    emission_budget: float | None = None
    secure: bool = False

    def __post_init__(self) -> None:
        for name, choices in (
            ("model", ("dc", "ac", "copper")),
            ("branch_model", ("matpower", "powermodels")),
        ):
            if getattr(self, name) not in choices:
                raise InputError(f"{name} must be {' or '.join(choices)}, not {getattr(self, name)!r}.")
        for name in ("shed_cost", "emission_cap", "area_emission_cap", "reserve", "emission_budget"):
            given = getattr(self, name)
            per_zone = isinstance(given, Mapping) and name in ("area_emission_cap", "reserve")
            for value in given.values() if per_zone else [] if given is None else [given]:
                if not (isinstance(value, Real) and math.isfinite(value)):
                    raise InputError(f"the {name.replace('_', ' ')} must be a finite number, not {value!r}.")
                if value < 0 and "emission" not in name:
                    raise InputError(f"the {name.replace('_', ' ')} must not be negative, but is {value}.")
        if self.model == "ac" and self.branch_model != "matpower":
            raise InputError("the AC model has only one branch model. Leave --branch-model out.")
        if self.losses and self.model != "copper":
            raise InputError("quadratic losses belong to the copper model. Add --model copper.")

    @property
    def capped(self) -> bool:
        return any(
            cap is not None
            for cap in (self.emission_cap, self.area_emission_cap, self.reserve, self.emission_budget)
        )
