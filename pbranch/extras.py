"""Libraries that only some features need."""

from importlib import import_module
from typing import Any

from pbranch.errors import Error


class MissingExtra(Error, ImportError):
    """A feature needs a library that is not installed."""


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return import_module(module)
    except ImportError:
        raise MissingExtra(
            f"{feature} needs {module.partition('.')[0]}: install it with"
            f" `pip install 'pbranch[{extra}]'`, or `pip install '.[{extra}]'` in a clone"
        ) from None
