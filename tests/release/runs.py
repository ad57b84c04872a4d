"""Short runs whose journals each release leaves in its folder.

`python -m tests.release.runs FOLDER` stores them there, with the public surface. The folder must
hold the inputs, tanks.toml and load.csv. No plant here is sampled or has a Riccati weight: the digests
of such computed matrices differ from one processor to another.
"""

import json
import sys
import tempfile
from pathlib import Path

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


RUNS = {run.__name__: run for run in (plant_file, built_in_plant, schedule)}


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
