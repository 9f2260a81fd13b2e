"""Importing what only an optional extra installs."""

from importlib import import_module
from typing import Any

from onlinekrig.errors import InputError


class MissingExtraError(InputError, ImportError):
    """A package is not installed. The message names the extra that brings it."""


def require(module: str, extra: str, purpose: str) -> Any:
    """Import a module, or say that `purpose` needs it and that `extra` installs it."""
    try:
        return import_module(module)
    except ModuleNotFoundError:
        raise MissingExtraError(f"{purpose} needs {module}: pip install 'onlinekrig[{extra}]'") from None
