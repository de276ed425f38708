"""Importing the optional libraries that only some features need."""

from importlib import import_module
from typing import Any

from pbranch.errors import Error


class MissingExtra(Error, ImportError):
    """Raised when a feature needs a library that is not installed, or that fails to load."""


def require(module: str, extra: str, feature: str) -> Any:
    """Import and return `module`, which the extra `pbranch[extra]` installs.

    If the import fails, raises `MissingExtra` with the reason why `feature` cannot be used.
    """
    package = module.partition(".")[0]
    try:
        import_module(package)
        return import_module(module)
    except MemoryError:
        raise
    except Exception as error:  # a library's start-up may raise anything
        if isinstance(error, ModuleNotFoundError) and error.name == package:
            raise MissingExtra(
                f"{feature} needs {package}: install it with"
                f" `pip install 'pbranch[{extra}]'`, or `pip install '.[{extra}]'` in a clone"
            ) from None
        raise MissingExtra(
            f"{feature} needs {package}, which is installed but fails to load ({_cause(error)})"
        ) from error


def _cause(error: BaseException) -> str:
    """Describe an error on one line, with the errors that it was raised from."""
    text = f"{type(error).__name__}: {' '.join(str(error).split())}"
    return text if error.__cause__ is None else f"{text}; caused by {_cause(error.__cause__)}"
