"""A data frame or an Arrow stream as a sheet, whose cells have SQLite's five types."""

import datetime
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from types import NoneType
from typing import Any
from uuid import UUID

from pbranch.errors import InputError, brief
from pbranch.formats.frames.to_arrow import arrow
from pbranch.formats.sheets.sheet import BATCH_ROWS, Sheet
from pbranch.formats.signatures import unreadable
from pbranch.limits import MAX_VALUE
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, to_cell
from pbranch.rowmap.json_text import to_json
from pbranch.schema.definitions import check_name
from pbranch.schema.sqltext import fold

_MICROSECOND = datetime.timedelta(microseconds=1)


def to_sheet(frame: Any) -> Sheet:
    if hasattr(frame, "iloc"):
        names, batches = _from_pandas(frame)
    elif hasattr(frame, "iter_slices"):
        names, batches = frame.columns, _from_polars(frame)
    else:
        names, batches = _from_arrow(frame)
    sheet, wide, others = Sheet(None), set[int](), set[int]()
    sheet.widens = True
    for name in names:
        if fold(check_name("column", name)) in map(fold, sheet.names):
            raise InputError(f"two columns are called {brief(name)}: rename one")
        sheet.add_column(name)
    if not names:
        raise InputError("there is no column")
    for batch in batches:
        columns = [
            _cells(values, place, wide, others, names[place]) for place, values in enumerate(batch)
        ]
        sheet.add_batch([sheet.size + n for n, _ in enumerate(columns[0], 1)], columns)
    for place in wide - others:
        _narrow(sheet, place)
    return sheet


def has_unnamed_labels(frame: Any) -> bool:
    """Is there an index that is left out, and is more than row numbers?"""
    return (
        hasattr(frame, "iloc")
        and None in frame.index.names
        and frame.index.dtype.kind != "i"
        and len(frame) > 0
    )


def _from_pandas(frame: Any) -> tuple[list[str], Iterable[list[list[Any]]]]:
    """Not by Arrow, which refuses a column of mixed types. A named index counts as columns."""
    if frame.ndim != 2:
        frame = frame.to_frame()
    if named := [n for n in frame.index.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(level=named)

    def batches() -> Iterator[list[list[Any]]]:
        for start in range(0, len(frame), BATCH_ROWS):
            columns = (column for _, column in frame.iloc[start : start + BATCH_ROWS].items())
            yield [
                [None if gone else value for value, gone in zip(c.tolist(), c.isna().tolist())]
                for c in columns
            ]

    return [str(name) if isinstance(name, int) else name for name in frame.columns], batches()


def _from_polars(frame: Any) -> Iterator[list[list[Any]]]:
    """Its Arrow stream is not valid for three types, and has mere addresses for objects."""
    for part in frame.iter_slices(BATCH_ROWS):
        yield [
            column.to_list()
            if re.search(r"\b(Null|Object|U?Int128)\b(?!')", str(column.dtype))
            else _values(arrow().ChunkedArray.from_arrow(column).combine_chunks(), column.name)
            for column in part.get_columns()
        ]


def _from_arrow(stream: Any) -> tuple[list[str], Iterable[list[list[Any]]]]:
    core = arrow()
    try:
        reader = core.RecordBatchReader.from_arrow(stream)
    except (TypeError, ValueError) as error:
        raise InputError(f"expected a data frame, not {brief(stream)} ({error})") from None
    names = reader.schema.names

    def batches() -> Iterator[list[list[Any]]]:
        with unreadable("a column is damaged, or cannot be read"):
            for batch in reader:
                for start in range(0, batch.num_rows, BATCH_ROWS):
                    part = batch.slice(start, min(BATCH_ROWS, batch.num_rows - start))
                    yield list(map(_values, part.columns, names))

    return names, batches()


def _values(array: Any, name: str) -> list[Any]:
    with unreadable(f"column {name!r} cannot be read"):
        return _listed(array)


def _listed(array: Any) -> list[Any]:
    kinds = arrow().DataType
    if "<RunEndEncoded" in repr(array.type):  # arro3's own test for it is wrong
        array = array.cast(array.type.value_type)
    if kinds.is_list_view(array.type) or kinds.is_large_list_view(array.type):
        array = array.cast(kinds.large_list(array.type.value_field))
    if array.type == kinds.decimal128(38, 0):  # DuckDB's HUGEINT, whose 39th digit would be cut
        array = array.cast(kinds.decimal256(76, 0))
    if kinds.is_dictionary(array.type):
        array = array.cast(array.type.value_type)
    if kinds.is_date64(array.type):
        array = array.cast(kinds.date32())
    if not kinds.is_temporal(array.type):
        return list(array.to_pylist())
    texts = array.cast(kinds.string()).to_pylist()  # Python's own types have no nanoseconds
    if "<invalid>" in texts:
        raise ValueError("a duration is out of range")
    if kinds.is_timestamp(array.type):
        return [text and text.replace("T", " ").replace("Z", "+00:00") for text in texts]
    return list(texts)


def _cells(
    values: list[Any], place: int, wide: set[int], others: set[int], name: str
) -> Sequence[Cell]:
    """A number that SQLite may not hold stays text for now, and its place goes into `wide`.

    The place of what is no number goes into `others`.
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
    """A cell, or lists and dicts of what JSON has."""
    if nested and isinstance(value, int):
        return value
    if isinstance(value, Decimal):
        return None if value.is_nan() else f"{value:f}"
    if isinstance(value, UUID) or _is_wide(value):
        return str(value)
    if isinstance(value, datetime.date | datetime.time):
        return re.sub(r"(\.\d{3})000\b", r"\1", value.isoformat().replace("T", " "))
    if isinstance(value, datetime.timedelta):
        seconds = Decimal(value // _MICROSECOND) / 10**6
        seconds += Decimal(getattr(value, "nanoseconds", 0)) / 10**9  # those of pandas
        return f"{'-' * (seconds < 0)}PT{abs(seconds):f}S" if seconds else "P0D"
    if isinstance(value, Mapping):
        return {str(key): _plain(item, True) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item, True) for item in value]
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):
        value = value.astype(f"{value.dtype.kind}8[us]")  # or numpy gives bare nanoseconds
    return _plain(value.tolist(), nested) if hasattr(value, "tolist") else to_cell(value)


def _narrow(sheet: Sheet, place: int) -> None:
    """Make a column of decimals all integers or all reals if no digit is lost, or else all text."""
    cells = sheet.columns[place]
    for convert in (_integer, _real, str):
        try:
            found = sheet.kept_columns(([None if c is None else convert(c)] for c in cells), 1)
        except (ValueError, TypeError, ArithmeticError):
            continue
        sheet.columns[place] = found[0]
        return


def _integer(cell: Any) -> int:
    if _is_wide(number := int(str(cell))):
        raise ValueError
    return number


def _real(cell: Any) -> float:
    if "." not in str(cell) or Decimal(repr(float(cell))) != Decimal(str(cell)):
        raise ValueError
    return float(cell)
