"""The two ways a command ends badly. Each message names the cause and the remedy."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType


class InputError(ValueError):
    """Bad input or an infeasible request: exit status 2."""


class RunError(RuntimeError):
    """A fault while running: exit status 1."""


@contextmanager
def plain_interrupts() -> Iterator[None]:
    """Raise a signal's own exception, which numba wraps in SystemError if a kernel was returning."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        if isinstance(cause, KeyboardInterrupt | SystemExit):
            raise cause from None
        raise


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f"this needs the Python package '{module}' ({error}). "
            f'In the viewcast checkout, run: pip install ".[{extra}]"'
        ) from error
    except ImportError as error:
        raise InputError(
            f"the Python package '{module}' is installed, but does not load ({error}). "
            "Install a release of it that suits this environment's numpy and Python."
        ) from error
