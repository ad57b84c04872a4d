"""Short runs whose journals each release leaves in its folder.

`python -m tests.release.runs FOLDER` stores them there, with the public surface. The folder must
hold the inputs: tanks.toml, rooms.toml and load.csv. No plant here is sampled or has a Riccati weight: the
digests of such computed matrices differ from one processor to another.
"""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import iplux
import iplux_core as core
from tests.release import surface

STORED, WHOLE = 3, 6


def plant_file(folder, **options):
    return iplux.mpc.run(folder / "tanks.toml", **options)


def built_in_plant(folder, **options):
    return iplux.mpc.run("chain", method=core.Tuned(), **options)


def schedule(folder, **options):
    return iplux.dispatch.schedule("case30", folder / "load.csv", horizon=3, ramp=0.2, **options)


def plant_file_2(folder, **options):
    return iplux.mpc.run(folder / "rooms.toml", **options)


def networked_plant(folder, **options):
    network = core.Network(latency=1e-5, seed=1)
    return iplux.mpc.run(
        folder / "tanks.toml", network=network, fallback=True, absent={"lower": (2, 4)}, **options
    )


def observed_plant(folder, steps, **options):
    own = [[0], [1]]
    plant = iplux.mpc.Plant.from_matrices([[0.5, 0.25], [0, 0.75]], np.eye(2), own, own, dt=1, C=np.eye(2))
    controller = iplux.mpc.Controller(plant, 5, Qy=1, u_bounds=(-1, 1))
    return iplux.mpc.simulate(controller, [1, -2], steps, y_ref=0.5, observer=True, noise=0.01, **options)


def swing(x, u):
    return [x[0] + 0.125 * x[1], x[1] + 0.125 * (u[0] - x[0] + x[0] ** 3 / 8)]


def nonlinear_plant(folder, steps, **options):
    plant = iplux.mpc.Plant.from_function(swing, 2, 1, dt=0.125)
    return iplux.mpc.simulate(iplux.mpc.Controller(plant, 6, u_bounds=(-1, 1)), [1, 0], steps, **options)


BATTERY = pd.DataFrame({"name": ["battery"], "bus": [4], "power_mw": [10], "energy_mwh": [40]})


def ac_schedule(folder, **options):
    return iplux.dispatch.schedule(
        "case9", folder / "load.csv", model="ac", horizon=2, storage=BATTERY, end_value=20, **options
    )


def secure_schedule(folder, **options):
    security = {"contingencies": "all", "emergency_rating": 0.5, "overload_cost": 50}
    return iplux.dispatch.schedule(
        "case9", folder / "load.csv", horizon=3, storage=BATTERY, ramp=0.2, **security, **options
    )


def capped_schedule(folder, **options):
    units = {"name": ["coal", "oil", "hydro"], "b": [10, 70, 50], "max": [150, 80, 100], "beta": [1, 0.5, 0]}
    events = {"absent": {"oil": (2, 4)}, "network": core.Network(latency=0.01)}
    caps = {"emission_budget": 200, "reserve": 10}
    return iplux.dispatch.schedule(
        pd.DataFrame(units | {"c": 0.125}),
        folder / "load.csv",
        demand=100,
        horizon=3,
        **caps,
        **events,
        **options,
    )


RUNS = {
    run.__name__: run
    for run in (
        *(plant_file, plant_file_2, built_in_plant, networked_plant, observed_plant, nonlinear_plant),
        *(schedule, ac_schedule, secure_schedule, capped_schedule),
    )
}


def store(folder):
    costs = {}
    for name, run in RUNS.items():
        run(folder, steps=STORED, out=folder / name)
        costs[name] = run(folder, steps=WHOLE).steps.cost.tolist()
    with tempfile.TemporaryDirectory() as scratch:
        keys = {name: surface.json_keys(name, scratch) for name in surface.JSON_COMMANDS}
    record = {"names": surface.names(), "options": surface.options(), "json": keys, "costs": costs}
    parts = (
        f'"{part}": {{\n' + ",\n".join(f" {json.dumps(k)}: {json.dumps(v)}" for k, v in lines.items()) + "\n}"
        for part, lines in record.items()
    )
    (folder / "release.json").write_text("{\n" + ",\n".join(parts) + "\n}\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
