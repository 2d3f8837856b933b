"""Errors whose message is written for the user: one line, with the cause and the remedy."""

from importlib import import_module
from types import ModuleType


class EcgEdgeError(Exception):
    """The work could not be done. The command exits with status 1."""

    exit_status = 1


class InputError(EcgEdgeError, ValueError):
    """An argument, file or stream is unusable. The command exits with status 2."""

    exit_status = 2


class MissingExtraError(EcgEdgeError, ImportError):
    """An optional dependency is not installed."""


def import_extra(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        raise MissingExtraError(
            f"{purpose} needs {error.name or module}: in the ecg-edge folder, run pip install '.[{extra}]'"
        ) from error
