"""Tables of generators, storage, emissions and areas: their units, their indexes, and their order."""

import warnings

import numpy as np
import pandas as pd
import pytest

from iplux import InputError
from iplux.dispatch import read
from iplux.dispatch.partition import divide
from iplux.dispatch.readers import generator_table
from iplux.dispatch.readers.emissions import with_emissions
from iplux.dispatch.readers.fleet import with_storage

UNITS = pd.DataFrame({"name": ["coal", "gas"], "b": [20, 50], "max": [300, 300]})
GRID = read(UNITS, demand=100)
STORE = pd.DataFrame({"bus": ["gas"], "power": [5], "energy": [20]})
CURVES = pd.DataFrame({"generator": ["gas"], "alpha [kg/h]": [3]})


def units_with(heading, value=1):
    frame = UNITS.drop(columns=heading.split()[0], errors="ignore")
    return read(frame.assign(**{heading: value}), demand=1).generators


def storage_with(heading, value=1):
    frame = STORE.drop(columns=heading.split()[0], errors="ignore")
    return with_storage(GRID, frame.assign(**{heading: value})).generators


def emissions_with(heading, value=1):
    return with_emissions(GRID, CURVES.assign(**{heading: value})).generators


@pytest.mark.parametrize(
    ("reader", "understood", "refused"),
    [
        (units_with, ["max (MW)", "max [MWel]", "max (in megawatts)"], ["max (W)", "max [MVA]", "max (TW)"]),
        (
            units_with,
            ["b ($/MWh)", "b [EUR per MWh]", "b (Rs/MW-hr)", "b (zł/MWh)"],
            ["b (ct/MWh)", "b (k€/MWh)", "b ($/MMBtu)"],
        ),
        (units_with, ["ramp (MW/h)", "ramp (MW per hour)"], ["ramp (MW/15min)", "ramp [MW/s]", "ramp (%)"]),
        (units_with, ["a ($/hr)", "c ($/MW²h)", "c ($/(MW^2 h))"], ["a ($/day)", "c ($/kW²h)"]),
        (storage_with, ["power [MW]", "energy (MWh)"], ["power [W]", "energy [Wh]", "end_value (ct/kWh)"]),
        (emissions_with, ["beta (kg/MWh)", "γ"], ["beta (kg/kWh)", "beta (t/MWh)", "gamma (p.u.)"]),
    ],
)
def test_a_unit_is_understood_or_refused(reader, understood, refused):
    with warnings.catch_warnings(action="error"):
        for heading in understood:
            reader(heading)
    for heading in refused:
        with pytest.raises(InputError, match=r"convert it|differ in their unit"):
            reader(heading)


@pytest.mark.parametrize(
    ("reader", "heading", "value"),
    [(units_with, "max (thousands)", 1), (storage_with, "in_service", False), (emissions_with, "gama", 1)],
)
def test_what_is_not_understood_is_named(reader, heading, value):
    with pytest.warns(UserWarning, match=heading.split()[0]):
        reader(heading, value)


def test_an_efficiency_may_be_in_percent():
    assert storage_with("charge_efficiency [%]", 90).efficiency[-1].tolist() == [0.9, 1]


def test_an_index_or_a_second_level_of_headings_counts():
    grid = read(UNITS.assign(zone=["north", "North"]).set_index(["zone", "name"]), demand=1)
    assert (grid.buses.zone.tolist(), grid.generators.name.tolist()) == (["north"] * 2, ["coal", "gas"])
    assert with_storage(GRID, STORE.set_index("bus")).generators.bus[-1] == 1
    assert with_emissions(GRID, pd.DataFrame({"beta": [2]}, ["gas"])).generators.emission[:, 1].tolist() == [
        0,
        2,
    ]
    with pytest.raises(InputError, match="convert it to MW"):
        read(UNITS.set_axis(pd.MultiIndex.from_arrays([UNITS.columns, ["", "", "kW"]]), axis=1), demand=1)


def test_too_many_generators_are_refused(monkeypatch):
    monkeypatch.setattr(generator_table, "MOST_GENERATORS", 1)
    with pytest.raises(InputError, match="limit of 1 generators"):
        read(UNITS, demand=1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("form", ["frame", "csv", "xlsx"])
def test_no_order_letter_case_or_format_changes_a_table(tmp_path, seed, form):
    rng = np.random.default_rng(seed)
    names = [f"unit {letter}" for letter in "abcde"]
    price, most, energy, rate = rng.uniform(1, 2000, (4, 5)).round(seed + 1)
    sides = ["east", "west", "east", "west", "east"]

    def given(columns):
        frame = (
            pd.DataFrame(columns).sample(frac=1, random_state=rng).sample(frac=1, axis=1, random_state=rng)
        )
        frame = frame.map(lambda cell: cell.upper() if isinstance(cell, str) and rng.random() < 0.5 else cell)
        frame, path = frame.rename(columns=str.title), tmp_path / f"table.{form}"
        if form == "frame":
            return frame
        (frame.to_csv if form == "csv" else frame.to_excel)(path, index=False)
        return path

    grid = read(given({"name": names, "b": price, "max": most}), demand=10)
    order = np.argsort([name.lower() for name in grid.generators.name])
    assert grid.generators.cost[order, 1].tolist() == price.tolist()
    assert grid.generators.maximum[order].tolist() == most.tolist()
    curves = with_emissions(grid, given({"generator": names, "beta": rate})).generators.emission
    assert curves[order, 1].tolist() == rate.tolist()
    units = with_storage(grid, given({"bus": names, "power_mw": most, "energy_mwh": energy})).generators
    assert dict(zip(units.bus[5:], units.energy[5:, 1], strict=True)) == dict(zip(order, energy, strict=True))
    areas = divide(grid, given({"bus": names, "area": sides}))
    assert len(areas.names) == 2 and [name.lower() for name in areas.names[areas.area[order]]] == sides
