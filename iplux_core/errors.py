"""The exceptions that IPLUX raises, and help with their messages."""

import importlib
import sys
from collections.abc import Iterable
from types import ModuleType


class IpluxError(Exception):
    """The root of every error that IPLUX raises on purpose."""


class InputError(IpluxError, ValueError):
    """A model, file or setting that cannot be used. The message names the cause."""


class MissingExtraError(IpluxError, ImportError):
    """An optional package is not installed. The message gives the install command."""


class naming:
    """Start the message of any `InputError` raised inside with `subject`."""

    def __init__(self, subject: str) -> None:
        self._subject = subject

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if isinstance(error, InputError):
            raise InputError(f"{self._subject}: {error}") from None


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say how to install the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise missing_extra(module.partition(".")[0], extra) from error


def missing_extra(package: str, extra: str) -> MissingExtraError:
    return MissingExtraError(
        f"this needs {package}, which comes with the '{extra}' extra. "
        f'Install it with: {sys.executable} -m pip install "iplux[{extra}]"'
    )


def listing(names: Iterable[object], most: int = 5) -> str:
    """Names for a message: "a, b and c", or the first few and how many more."""
    shown = list(map(str, names))
    if len(shown) > most + 1:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
