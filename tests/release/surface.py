"""What programs may rely on: public names, their arguments, the commands' options and their JSON keys."""

import contextlib
import inspect
import io
import json
import os
from enum import Enum
from importlib import import_module

import typer.main

from iplux.cli import app

PACKAGES = ["iplux", "iplux_core", "iplux_core.rivals"]
PACKAGES += [f"iplux.{name}" for name in ("compare", "consensus", "dispatch", "loop", "mpc")]
JSON_COMMANDS = {
    "dispatch": "dispatch wood-wollenberg",
    "schedule": "schedule wood-wollenberg --profile rts79 --steps 2 --horizon 2",
    "mpc": "mpc chain --steps 2",
    "consensus": "consensus {data} --target y --agents 2",
    "compare": "compare smooth --kinds 2b --iterations 10",
}


def arguments(function):
    """Each argument as "name kind", with "=default" where it has a plain one."""
    found = []
    for name, parameter in inspect.signature(function).parameters.items():
        default = parameter.default
        plain = default is None or isinstance(default, bool | int | float | str)
        shown = "" if default is parameter.empty else f"={default!r}" if plain else "=..."
        found.append(f"{name} {parameter.kind.name.lower()}{shown}")
    return found


def names():
    """Every public name and member, with its arguments if it takes any."""
    found = {}
    for package in PACKAGES:
        module = import_module(package)
        for name in module.__all__:
            thing, path = getattr(module, name), f"{package}.{name}"
            is_class = inspect.isclass(thing)
            plain_class = is_class and not issubclass(thing, BaseException | Enum)
            found[path] = arguments(thing) if plain_class or inspect.isfunction(thing) else []
            for member, value in _members(thing) if is_class else ():
                found[f"{path}.{member}"] = arguments(value) if callable(value) else []
    return found


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("iplux")]
    members = {name for base in ours for name in (*vars(base), *inspect.get_annotations(base))}
    return [(name, getattr(kind, name, None)) for name in sorted(members) if not name.startswith("_")]


def options():
    group = typer.main.get_command(app)
    return {
        name: {flag: repr(option.default) for option in command.params for flag in option.opts}
        for name, command in {"": group, **group.commands}.items()
    }


def json_keys(name, folder):
    data = os.path.join(folder, "data.csv")
    with open(data, "w") as file:
        file.write("a,y\n1,2\n2,3\n3,5\n4,4\n")
    with contextlib.redirect_stdout(io.StringIO()) as printed, contextlib.suppress(SystemExit):
        app([word.format(data=data) for word in JSON_COMMANDS[name].split()] + ["--json"])
    return sorted(json.loads(printed.getvalue()))
