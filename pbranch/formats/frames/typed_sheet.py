"""Building a sheet from columns of Python values, converted to SQLite's five types.

Dates, durations and UUIDs become text, and lists and dicts become JSON text. Decimals and integers
over 64 bits are *wide* numbers, which SQLite may not hold exactly. They are kept as text until the
whole column has been read, and then become numbers if no cell would lose a digit.
"""

import datetime
import re
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from types import NoneType
from typing import Any
from uuid import UUID

from pbranch.errors import InputError, brief
from pbranch.formats.frames.time_text import duration_text
from pbranch.formats.sheets.sheet import Sheet
from pbranch.limits import MAX_VALUE
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, to_cell
from pbranch.rowmap.json_text import to_json
from pbranch.schema.definitions import check_name
from pbranch.schema.sqltext import fold

Values = list[list[Any]]
"""A batch of rows, by column, as arbitrary Python values."""

_MICROSECOND = datetime.timedelta(microseconds=1)


def check_names(names: Iterable[str]) -> None:
    """Raise an error if a column name is invalid, or two names differ at most in case."""
    seen = set()
    for name in names:
        if fold(check_name("column", name)) in seen:
            raise InputError(f"two columns are called {brief(name)}: rename one")
        seen.add(fold(name))


def sheet_of(names: Sequence[str], batches: Iterable[Values]) -> Sheet:
    """Collect batches of values in a sheet. Only one batch at a time is in memory."""
    check_names(names)
    if not names:
        raise InputError("there is no column")
    sheet, wide, others = Sheet(None), set[int](), set[int]()
    sheet.widens = True
    for name in names:
        sheet.add_column(name)
    for batch in batches:
        columns = [
            _cells(values, place, wide, others, names[place]) for place, values in enumerate(batch)
        ]
        sheet.add_batch([sheet.size + n for n, _ in enumerate(columns[0], 1)], columns)
    for place in wide - others:
        _narrow(sheet, place)
    return sheet


def _cells(
    values: list[Any], place: int, wide: set[int], others: set[int], name: str
) -> Sequence[Cell]:
    """Convert one batch of the column at `place` to cells.

    A number that SQLite may not hold stays text for now, and `place` is added to `wide`. If a
    value is not a number, `place` is added to `others`.
    """
    kinds = set(map(type, values)) - {NoneType}
    present = [value for value in values if value is not None]
    if kinds == {int} and min(present, default=0) >= MIN_INTEGER:
        if max(present, default=0) <= MAX_INTEGER:
            return values
    elif kinds == {str} and len(text := "".join(present)) < MAX_VALUE and text.isascii():
        others.add(place)
        return values
    if Decimal in kinds or (int in kinds and any(map(_is_wide, values))):
        wide.add(place)
    if not kinds <= {int, float, Decimal}:
        others.add(place)
    try:
        return [
            to_json(plain) if isinstance(plain, list | dict) else plain
            for plain in map(_plain, values)
        ]
    except InputError as error:
        raise InputError(f"column {name!r}: {error}") from None


def _is_wide(value: object) -> bool:
    return isinstance(value, int) and not MIN_INTEGER <= value <= MAX_INTEGER


def _plain(value: Any, nested: bool = False) -> Any:
    """Convert a value to a cell, or a collection to lists and dicts that can be written as JSON.

    `nested` says that the value is inside a collection, where an integer may have any size.
    """
    if nested and isinstance(value, int):
        return value
    if isinstance(value, Decimal):
        return None if value.is_nan() else f"{value:f}"
    if isinstance(value, UUID) or _is_wide(value):
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return re.sub(r"(\.\d{3})000\b", r"\1", value.isoformat().replace("T", " "))
    if isinstance(value, datetime.timedelta):
        finer = getattr(value, "nanoseconds", 0)  # which only pandas has
        return duration_text(value // _MICROSECOND * 1000 + finer)
    if hasattr(value, "closed_left"):
        return interval_text(value.left, value.right, value.closed)
    if hasattr(value, "ordinal") and hasattr(value, "freqstr"):  # a period of pandas
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): _plain(item, True) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, True) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):
        value = value.astype(f"{value.dtype.kind}8[us]")  # or numpy gives bare nanoseconds
    return _plain(value.tolist(), nested) if hasattr(value, "tolist") else to_cell(value)


def interval_text(left: object, right: object, closed: str) -> str:
    """Write an interval of pandas, such as `(0, 1]`. `closed` names the ends that belong to it."""
    opening = "[" if closed in ("left", "both") else "("
    closing = "]" if closed in ("right", "both") else ")"
    return f"{opening}{_plain(left)}, {_plain(right)}{closing}"


def _narrow(sheet: Sheet, place: int) -> None:
    """Make a column with wide numbers all integers or all reals if that is exact, or else text."""
    cells = sheet.columns[place]
    for convert in (_integer, _real, str):
        try:
            found = sheet.kept_columns(([None if c is None else convert(c)] for c in cells), 1)
        except (ValueError, TypeError, ArithmeticError):
            continue
        sheet.columns[place] = found[0]
        return


def _integer(cell: object) -> int:
    """Convert a cell to a 64-bit integer, or raise ValueError."""
    if _is_wide(number := int(str(cell))):
        raise ValueError
    return number


def _real(cell: Any) -> float:
    """Convert a cell with a decimal point to a float with no digit lost, or raise ValueError."""
    if "." not in str(cell) or Decimal(repr(float(cell))) != Decimal(str(cell)):
        raise ValueError
    return float(cell)
