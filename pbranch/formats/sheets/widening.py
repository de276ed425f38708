"""What a cell becomes in a typed column, where one of another type has forced it to widen."""

from collections.abc import Callable, Iterable
from types import NoneType

from pbranch.formats.sheets.celltext import to_text
from pbranch.rowmap.cells import Cell


def form_of(column: Iterable[object]) -> Callable[[Cell], Cell]:
    kinds = set(map(type, column)) - {NoneType}
    if kinds == {float}:
        return lambda cell: float(cell) if type(cell) is int and float(cell) == cell else cell
    return to_text if kinds == {str} else lambda cell: cell
