"""Reading TRUE and FALSE as 1 and 0 in a column of flags, since SQLite has no boolean type."""

from collections.abc import Callable, Mapping

from pbranch.formats.sheets.sheet import Sheet
from pbranch.formats.table_columns import cells_of
from pbranch.memory.spool import Tape
from pbranch.model.table import TableValue
from pbranch.schema.definitions import Column

_DIGITS = {"TRUE": "1", "True": "1", "true": "1", "FALSE": "0", "False": "0", "false": "0"}


def with_flags_as_digits(
    sheet: Sheet,
    old: TableValue | None,
    existing: Mapping[int, Column],
    note: Callable[[str], None],
) -> Sheet:
    """Return the sheet with TRUE and FALSE replaced by 1 and 0, in the columns that hold flags.

    `existing` has the table's columns by their place in the sheet.
    """
    for place, cells in enumerate(sheet.columns if sheet.delimiter else ()):
        column = existing.get(place)
        if old and column:
            are_flags = _table_has_flags(old, column, cells, cells in sheet.boolean_columns)
        else:
            are_flags = cells in sheet.boolean_columns and _mixes_flags(cells)
        if are_flags:
            note(f"reading TRUE and FALSE in column {sheet.names[place]!r} as 1 and 0")
            sheet = sheet.with_column(place, (_DIGITS.get(text, text) for text in cells))
    return sheet


def _table_has_flags(table: TableValue, column: Column, cells: Tape, typed: bool) -> bool:
    """Return whether `cells` has TRUE or FALSE, and the table's `column` holds flags.

    If the words are plain text, the column must hold nothing but 1, 0 and blanks. If they are a
    workbook's boolean cells (`typed`), any column of numbers will do.
    """
    if column.holds in (str, bytes) or all(map(_DIGITS.keys().isdisjoint, cells.chunks())):
        return False
    is_numeric = column.affinity != "BLOB"
    for cell in cells_of(table, column):
        if cell in (0, 1) or (typed and isinstance(cell, int | float)):
            is_numeric = True
        elif cell not in (None, ""):
            return False
    return is_numeric


def _mixes_flags(cells: Tape) -> bool:
    """Return whether a new column has 1 or 0 beside TRUE or FALSE, and no other value."""
    return ("1" in cells or "0" in cells) and all(
        not text or _DIGITS.get(text, text) in ("0", "1") for text in cells
    )
