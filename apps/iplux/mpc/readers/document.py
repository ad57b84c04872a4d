"""From the content of a plant file to a plant, and the arguments of its controller and simulation."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import MISSING, fields
from difflib import get_close_matches
from typing import Any

import numpy as np

from iplux.mpc.design.couplings import Limit, Penalty, QuadraticLimit
from iplux.mpc.design.signals import extended
from iplux.mpc.model.matrices import Matrix, as_block, tiled
from iplux.mpc.model.plant import Plant
from iplux.mpc.model.subsystems import Subsystem, sizes
from iplux.mpc.sizes import LARGEST_TABLE, MOST_SUBSYSTEMS, require_at_most
from iplux_core import InputError
from iplux_core.arrays import Vector, as_numbers, as_vector
from iplux_core.errors import naming

Table = Mapping[str, Any]

COUPLINGS = {"limits": Limit, "quadratic_limits": QuadraticLimit, "penalties": Penalty}
DEFAULTS = {"continuous": False, "horizon": 15, "steps": 50, "seed": 0, "preview": True, "observer": False}
DEFAULTS |= {"riccati": False, "lqr": False, "terminal_equality": False, "control_horizon": 1}
MODEL_KEYS = [field.name for field in fields(Subsystem)]
STATE_KEYS = ["Q", "terminal", "x_min", "x_max", "slack_weight", "x0", "noise", "x_ref", "x_price"]
STATE_KEYS += ["terminal_min", "terminal_max"]
INPUT_KEYS = ["R", "rate_weight", "u_min", "u_max", "rate_min", "rate_max", "u_previous", "u_ref", "u_price"]
OUTPUT_KEYS = ["Qy", "y_min", "y_max", "y_slack_weight", "y_ref", "measurement_noise"]
DISTURBANCE_KEYS = ["disturbance", "unknown_disturbance"]


def interpret(document: Table) -> tuple[Plant, dict[str, Any], dict[str, Any]]:
    _check_keys(document, ["dt", "subsystems"], [*DEFAULTS, *COUPLINGS, "units", "sampling", "cut"])
    settings = {key: _like(document.get(key, default), default, key) for key, default in DEFAULTS.items()}
    tables = _tables(document, "subsystems")
    known = {*MODEL_KEYS, *STATE_KEYS, *INPUT_KEYS, *OUTPUT_KEYS, *DISTURBANCE_KEYS}
    require_at_most(len(tables), MOST_SUBSYSTEMS, "subsystems", "Join some of them.")
    for number, table in enumerate(tables, 1):
        with naming(f"subsystem {table.get('name', number)!r}"):
            _check_keys(table, ["name", "A"], known)
    plant, sizes = _plant(document, tables, settings["continuous"])
    x, u, d, y = (_Gatherer(tables, own) for own in sizes)
    design: dict[str, Any] = {
        "horizon": settings["horizon"],
        "Q": x.weight("Q", 1.0),
        "R": u.weight("R", 1.0),
        "terminal": _terminal(settings, x),
        "slack_weight": x.vector("slack_weight", np.inf),
    }
    simulation = {key: settings[key] for key in ("steps", "seed", "preview")} | {"x0": x.vector("x0", 0.0)}
    has_outputs = any(map(y.has, ("Qy", "y_min", "y_max", "y_ref")))
    for prefix, part in [("x", x), ("u", u), ("y", y)][: 2 + has_outputs]:
        lower, upper = part.signal(f"{prefix}_min", -np.inf), part.signal(f"{prefix}_max", np.inf)
        design[f"{prefix}_bounds"] = lower.min(axis=0), upper.max(axis=0)
        if max(len(lower), len(upper)) > 1:
            simulation[f"{prefix}_bounds"] = lower, upper
    if has_outputs:
        design |= {"Qy": y.weight("Qy", 0.0), "y_slack_weight": y.vector("y_slack_weight", np.inf)}
    if u.has("rate_weight") or u.has("rate_min") or u.has("rate_max"):
        design |= {"rate_weight": u.weight("rate_weight", 0.0), "rate_bounds": u.bounds("rate")}
    if "control_horizon" in document:
        design["control_horizon"] = settings["control_horizon"]
    if x.has("terminal_min") or x.has("terminal_max") or settings["terminal_equality"]:
        if settings["terminal_equality"] and (x.has("terminal_min") or x.has("terminal_max")):
            raise InputError(
                "give either terminal_equality = true or terminal_min and terminal_max, not both"
            )
        design["terminal_bounds"] = "reference" if settings["terminal_equality"] else x.bounds("terminal")
    design["couplings"] = [
        _coupling(key, table, simulation) for key in COUPLINGS for table in _tables(document, key)
    ]
    if settings["observer"]:
        simulation["observer"] = True
    measured = y if settings["observer"] and plant.C is not None else x
    vectors = {"noise": x, "u_previous": u, "measurement_noise": measured}
    simulation |= {key: part.vector(key, 0.0) for key, part in vectors.items() if part.has(key)}
    signals = {"x_ref": x, "u_ref": u, "y_ref": y, "x_price": x, "u_price": u}
    signals |= dict.fromkeys(DISTURBANCE_KEYS, d)
    simulation |= {key: part.signal(key) for key, part in signals.items() if part.has(key)}
    return plant, design, simulation


def _plant(document: Table, tables: list[Table], continuous: bool) -> tuple[Plant, list[list[int]]]:
    """Also gives how many states, inputs, disturbances and outputs each of the `tables` has."""
    units = {kind: str(unit) for kind, unit in _like(document.get("units", {}), {}, "units").items()}
    options = {key: document[key] for key in ("sampling", "cut") if key in document}
    options |= {"continuous": continuous, "units": units}
    varying = [
        {
            key: _by_step(table[key], f"subsystem {table['name']!r}: {key}")
            for key in "ABE"
            if isinstance(table.get(key), Mapping)
        }
        for table in tables
    ]

    def subsystems(step: int) -> list[Subsystem]:
        stated = [{key: table[key] for key in MODEL_KEYS if key in table} for table in tables]
        for fixed, own in zip(stated, varying, strict=True):
            fixed |= {key: changes[max(k for k in changes if k <= step)] for key, changes in own.items()}
        return [Subsystem(**arguments) for arguments in stated]

    if any(0 not in changes for own in varying for changes in own.values()):
        raise InputError("a matrix that varies needs a value from step 0")
    steps = {0, *(step for own in varying for changes in own.values() for step in changes)}
    what = "models of a subsystem, counting all anew at each step where a matrix varies"
    require_at_most(len(steps) * len(tables), MOST_SUBSYSTEMS, what, "Let the matrices vary less often.")
    plants = {k: Plant.from_subsystems(subsystems(k), document["dt"], **options) for k in steps}
    return Plant.from_periods(plants), sizes(subsystems(0))


def _terminal(settings: Table, x: "_Gatherer") -> Matrix | str | None:
    asked = [name for name in ("riccati", "lqr") if settings[name]]
    if len(asked) + x.has("terminal") > 1:
        raise InputError("give either riccati = true, lqr = true or terminal weights, not both")
    if not x.has("terminal"):
        return asked[0] if asked else None
    own = [{**table, "terminal": table.get("terminal", table.get("Q", 1.0))} for table in x.tables]
    return _Gatherer(own, x.sizes).weight("terminal", 1.0)


class _Gatherer:
    """Joins the subsystems' values of one key, each for `sizes[i]` variables, into the plant's."""

    def __init__(self, tables: Sequence[Table], sizes: Any) -> None:
        self.tables, self.sizes = tables, [int(size) for size in sizes]

    def has(self, key: str) -> bool:
        return any(key in table for table in self.tables)

    def vector(self, key: str, default: float) -> Vector:
        vector = np.full(sum(self.sizes), default)
        for what, value, places in self._given(key):
            vector[places] = _entries(value, len(places), what, default)
        return vector

    def bounds(self, prefix: str) -> tuple[Vector, Vector]:
        return self.vector(f"{prefix}_min", -np.inf), self.vector(f"{prefix}_max", np.inf)

    def weight(self, key: str, default: float) -> Matrix:
        size = sum(self.sizes)
        diagonal, tiles = np.full(size, default), []
        for what, value, places in self._given(key):
            if as_numbers(value, what).ndim < 2:
                diagonal[places] = as_vector(value, len(places), what)
            else:
                diagonal[places] = 0
                tiles.append((places, places, as_block(value, len(places), len(places), what)))
        each = np.arange(size)[:, None]
        return tiled([*tiles, (each, each, diagonal[:, None, None])], (size, size))

    def signal(self, key: str, default: float = 0.0) -> Vector:
        """Each value is a vector, or a table of vectors by the step from which they hold."""
        signal = np.full((1, sum(self.sizes)), default)
        for what, value, places in self._given(key):
            for step, entries in _by_step(value, what).items():
                if step >= len(signal):
                    table = f"values in {key} up to step {step:,}"
                    require_at_most((step + 1) * signal.shape[1], LARGEST_TABLE, table, "Let it end sooner.")
                    signal = extended(signal, step + 1)
                signal[step:, places] = _entries(entries, len(places), what, default)
        return signal

    def _given(self, key: str) -> Iterator[tuple[str, Any, np.ndarray]]:
        start = 0
        for table, size in zip(self.tables, self.sizes, strict=True):
            if table.get(key) is not None:
                yield f"subsystem {table['name']!r}: {key}", table[key], np.arange(start, start + size)
            start += size


def _by_step(value: Any, what: str) -> dict[int, Any]:
    changes = value if isinstance(value, Mapping) else {"0": value}
    if not all(str(step).isdecimal() and len(str(step)) < 7 for step in changes):
        raise InputError(f"{what} must be a value, or a table of values by steps from 0 to 999999")
    return {int(step): changes[step] for step in sorted(changes, key=int)}


def _entries(value: Any, size: int, what: str, default: float) -> Vector:
    """JSON has no infinity, so null stands for the default."""
    entries = [default if entry is None else entry for entry in value] if isinstance(value, list) else value
    return as_vector(default if entries is None else entries, size, what, infinite=bool(np.isinf(default)))


def _coupling(key: str, table: Table, simulation: dict[str, Any]) -> Any:
    """What varies of it goes to the `simulation`."""
    allowed = [field for field in fields(COUPLINGS[key]) if field.name not in ("x", "u")]
    with naming(f"{key} {table.get('name', '')!r}"):
        required = [field.name for field in allowed if field.default is MISSING]
        _check_keys(table, [*required, "terms"], [field.name for field in allowed])
        _like(table.get("shared", False), False, "shared")
        arguments = {**table, "terms": dict(_dotted(_like(table["terms"], {}, "terms")))}
    if any(isinstance(table.get(part), Mapping) for part in ("lower", "upper", "target")):
        own, name = _Gatherer([table], [1]), str(table["name"])
        if key == "penalties":
            arguments["target"] = 0.0
            simulation.setdefault("targets", {})[name] = own.signal("target")
        else:
            lower, upper = own.signal("lower", -np.inf), own.signal("upper", np.inf)
            arguments |= {
                side: end for side, end in (("lower", lower.min()), ("upper", upper.max())) if side in table
            }
            simulation.setdefault("bounds", {})[name] = lower, upper
    return COUPLINGS[key](**arguments | {"unit": str(table.get("unit", ""))})


def _dotted(table: Table) -> Iterator[tuple[str, Any]]:
    """TOML reads the unquoted key `tank.h` as a table within a table."""
    for key, value in table.items():
        if isinstance(value, Mapping):
            yield from ((f"{key}.{inner}", number) for inner, number in _dotted(value))
        else:
            yield key, value


def _tables(document: Table, key: str) -> list[Table]:
    tables = document.get(key, [])
    if not (isinstance(tables, list) and all(isinstance(table, Mapping) for table in tables)):
        raise InputError(f"{key} must be a list of tables; in TOML, begin each with [[{key}]]")
    return tables


def _like(value: Any, example: Any, key: str) -> Any:
    if type(example) is int and type(value) is float and value.is_integer():
        return int(value)
    if type(value) is not type(example):
        kind = {bool: "true or false", int: "a whole number", dict: "a table"}[type(example)]
        raise InputError(f"{key} must be {kind}, not {value!r:.60}")
    return value


def _check_keys(table: Table, required: list[str], optional: Collection[str]) -> None:
    for key in table:
        if key not in optional and key not in required:
            known = sorted({*required, *optional})
            close = [name for name in known if name.lower() == key.lower()] or get_close_matches(
                key, known, 1
            )
            hint = f"did you mean {close[0]!r}?" if close else f"choose from {', '.join(known)}"
            raise InputError(f"there is no setting {key!r} here; {hint}")
    if missing := [key for key in required if key not in table]:
        raise InputError(f"{missing[0]} is missing")
