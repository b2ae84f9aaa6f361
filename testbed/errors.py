"""The two ways a command ends badly. Each message names the cause and the remedy."""

from __future__ import annotations

import importlib
from types import ModuleType


class InputError(ValueError):
    """Bad input or an infeasible request: exit status 2."""


class RunError(RuntimeError):
    """A fault while running: exit status 1."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this needs the Python package '{module}' ({error}). "
            f'In the viewcast checkout, run: pip install ".[{extra}]"'
        ) from error
