"""Turning a user's (key, values) pairs into edits, with a fast path for large batches.

The general path checks and converts one cell at a time. The fast path checks a chunk of pairs a
column at a time. It applies only if every row names every column and no cell needs converting. Any
other chunk takes the general path, which also reports the errors.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice, repeat
from operator import itemgetter, lt
from typing import Any, Protocol, TypeAlias

from pbranch.errors import InputError, brief
from pbranch.model.table import TableValue, fit_cells, fit_key, with_cells
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, Key, Row
from pbranch.rowmap.trie import build_in_order
from pbranch.schema.definitions import Column, Schema

Write: TypeAlias = tuple[Key, dict[int, Cell] | None]
"""A checked write: a key with cells by their place in the row, or None to remove the row."""

_CHUNK = 1024  # few enough to stay in the processor's cache while every column is checked
_FAST_FROM = 32  # the fewest pairs that are worth the fast path
_SMALL = 4096  # the longest text or blob that the fast path accepts


class Frame(Protocol):
    """A data frame, which the library accepts in place of pairs or a file."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


def is_frame(source: object) -> bool:
    """Tell whether an object is a data frame: it offers an Arrow stream, or is from pandas."""
    return hasattr(source, "__arrow_c_stream__") or hasattr(source, "iloc")


def fitted(schema: Schema, pair: object) -> tuple[Key, dict[int, Cell]]:
    """Check a user's (key, values) pair, and return the key and the cells by their place."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise InputError(f"expected a (key, values) pair, not {brief(pair)}")
    key = fit_key(schema, pair[0])
    return key, fit_cells(schema, key, pair[1])


class Batch:
    """Gathers the pairs of one write, and turns them into edits.

    With `whole`, each pair replaces its row, and the columns that it omits become NULL. Otherwise
    those columns keep their cells. The kept cells are read only at the end, in `edits`, because the
    user's iterable may itself write to the table.
    """

    def __init__(self, schema: Schema, whole: bool) -> None:
        self._schema = schema
        self._whole = whole
        self._rows: dict[Key, Row | None] = {}
        self._partial: dict[Key, dict[int, Cell]] = {}
        # While all rows so far are complete and have ascending integer keys, they are held in these
        # two lists, from which a map can be built without a dict or a sort.
        self._keys: list[int] = []
        self._ascending: list[Row] = []

    def add(self, pairs: Iterable[object]) -> None:
        """Check (key, values) pairs and add them to the batch."""
        if type(pairs) is not list:
            pairs = _copied(pairs)
        pairs = iter(pairs)
        while chunk := list(islice(pairs, _CHUNK)):
            if (len(chunk) < _FAST_FROM and not self._keys) or not self._add_by_column(chunk):
                self._end_ascent()
                for pair in chunk:
                    self._add_one(*fitted(self._schema, pair))

    def _add_one(self, key: Key, cells: dict[int, Cell]) -> None:
        if self._whole or key in self._rows or len(cells) == len(self._schema.value_columns):
            old = None if self._whole else self._rows.get(key)
            self._rows[key] = with_cells(self._schema, old, cells)
            self._partial.pop(key, None)
        else:
            self._partial.setdefault(key, {}).update(cells)

    def _add_by_column(self, chunk: list[Any]) -> bool:
        """Add a chunk by the fast path, or return False and add nothing if that does not apply."""
        schema = self._schema
        if len(schema.key) > 1 or set(map(type, chunk)) != {tuple} or set(map(len, chunk)) != {2}:
            return False
        keys, values = list(map(itemgetter(0), chunk)), list(map(itemgetter(1), chunk))
        if set(map(type, values)) != {dict} or set(map(len, values)) != {len(schema.places)}:
            return False
        try:
            columns = [list(map(itemgetter(name), values)) for name in schema.places]
        except KeyError:
            return False
        if not _stored_as_is(schema.key_columns[0], keys, nullable=False):
            return False
        if not all(map(_stored_as_is, schema.value_columns, columns)):
            return False
        rows = zip(*columns) if columns else repeat((), len(keys))
        if schema.integer_key and not (self._rows or self._partial) and self._ascends(keys):
            self._keys += keys
            self._ascending += rows
            return True
        self._end_ascent()
        self._rows.update(zip(keys, rows))
        for key in keys if self._partial else ():
            self._partial.pop(key, None)
        return True

    def _ascends(self, keys: list[int]) -> bool:
        return (not self._keys or self._keys[-1] < keys[0]) and all(map(lt, keys, keys[1:]))

    def _end_ascent(self) -> None:
        """Move the rows from the two ascending lists into the dict."""
        self._rows.update(zip(self._keys, self._ascending))
        self._keys, self._ascending = [], []

    def filled(self, table: TableValue) -> TableValue | None:
        """Return `table` filled with the batch, if it is empty and the keys came in order.

        Otherwise return None, and the caller must use `edits`.
        """
        if table.rows.size or not self._keys or table.schema != self._schema:
            return None
        rows = build_in_order(self._keys, self._keys, self._ascending)
        return TableValue(table.schema, rows, table.sequence).counted()

    def edits(self, table: TableValue) -> dict[Key, Row | None]:
        """Return the batch as edits, taking the cells that the pairs left out from `table`."""
        self._end_ascent()
        if table.schema != self._schema:
            raise InputError(f"table {table.schema.name!r} was altered during the batch")
        for key, cells in self._partial.items():
            self._rows[key] = with_cells(table.schema, table.rows.get(key), cells)
        return self._rows


def _copied(pairs: Iterable[object]) -> Iterator[object]:
    """Yield the pairs, each with a copy of its mapping.

    An iterable may hand out the same mapping again and again, and change it in between.
    """
    for pair in pairs:
        if type(pair) is tuple and len(pair) == 2 and type(pair[1]) is dict:
            yield pair[0], pair[1].copy()
        elif isinstance(pair, tuple | list) and len(pair) == 2 and isinstance(pair[1], Mapping):
            yield pair[0], dict(pair[1])
        else:
            yield pair


def _stored_as_is(column: Column, cells: Sequence[Any], nullable: bool = True) -> bool:
    """Tell whether a column can store all these values with no conversion or further check."""
    kinds = set(map(type, cells))
    if nullable and type(None) in kinds:
        kinds.remove(type(None))
        cells = [cell for cell in cells if cell is not None]
    if kinds != {column.holds}:
        return not kinds
    if column.holds is int:
        return bool(min(cells) >= MIN_INTEGER and max(cells) <= MAX_INTEGER)
    if column.holds is float:
        return all(cell == cell for cell in cells)
    if max(map(len, cells)) > _SMALL:
        return False
    try:
        return column.holds is bytes or "".join(cells).encode() is not None
    except UnicodeEncodeError:
        return False
