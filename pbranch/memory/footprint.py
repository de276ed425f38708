"""Estimating memory, so that work on large tables can keep to a bound."""

from typing import Any


def footprint(cells: Any) -> int:
    """Roughly the bytes that a cell takes, or nested tuples of them."""
    size = 56
    for cell in cells if type(cells) is tuple else (cells,):
        kind = type(cell)
        if kind is str or kind is bytes:
            size += 56 + len(cell)
        else:
            size += footprint(cell) if kind is tuple else 36
    return size
