"""Widening: how a cell changes type when its column is exported to a frame or to Parquet.

An SQLite column may mix types, and an Arrow column may not. So an export widens integers beside
reals to reals, and any other mixture to text. An import must know this, or it would take each
widened cell for an edit.
"""

from collections.abc import Callable, Iterable
from types import NoneType

from pbranch.formats.sheets.celltext import to_text
from pbranch.rowmap.cells import Cell


def widener_for(column: Iterable[object]) -> Callable[[Cell], Cell]:
    """Return a function that widens a table's cell to the type of the incoming `column`."""
    kinds = set(map(type, column)) - {NoneType}
    if kinds == {float}:
        return lambda cell: float(cell) if type(cell) is int and float(cell) == cell else cell
    return to_text if kinds == {str} else lambda cell: cell
