"""Estimating memory, so that work on large tables can keep to a bound."""

from typing import Any


def footprint(cells: Any) -> int:
    """Roughly the bytes that a cell takes, or nested tuples of them."""
    if type(cells) is tuple:
        return 56 + sum(map(footprint, cells))
    return 56 + len(cells) if type(cells) is str or type(cells) is bytes else 36
