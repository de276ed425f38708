"""A table as a value, and the checking of keys and rows on their way into it."""

from collections.abc import Mapping

from msgspec import Struct

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_VALUE
from pbranch.model.origins import NO_ORIGINS, Origins
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, Key, Row, cast, key_cells, to_cell
from pbranch.rowmap.trie import EMPTY, Edits, RowMap, Rows, build
from pbranch.schema.definitions import Column, Schema


class TableValue(Struct, frozen=True):
    """A table as an immutable value: its definition, its rows and their origins."""

    schema: Schema
    rows: RowMap = EMPTY
    sequence: int = 0  # the highest key that the table ever had, if it generates keys
    origins: Origins = NO_ORIGINS  # of the rows, where they are numbered

    @staticmethod
    def of(schema: Schema, rows: Rows, sequence: int = 0) -> "TableValue":
        """Make a table from a dict, which the caller must not change afterwards.

        If the table generates keys, its sequence is raised to its largest key.
        """
        if schema.generates_keys:
            sequence = max(sequence, max(rows, default=0))
        return TableValue(schema, build(rows), sequence)

    def counted(self) -> "TableValue":
        """Return the table with its sequence raised to its largest key, if need be. O(depth)."""
        if not (self.schema.generates_keys and self.rows.size):
            return self
        sequence = max(self.sequence, self.largest_key())
        return TableValue(self.schema, self.rows, sequence, self.origins)

    def with_origins(self, origins: Origins) -> "TableValue":
        if origins is self.origins:
            return self
        return TableValue(self.schema, self.rows, self.sequence, origins)

    def largest_key(self) -> int:
        """Return the largest key, or 0 if there are no rows.

        The table's key must be the rowid. O(depth).
        """
        node = self.rows
        node.open()
        while node.children is not None:
            node = next(child for child in reversed(node.children) if child.size)
            node.open()
        largest: int = max(node.entries(), default=0)
        return largest

    def edited(self, edits: Edits) -> "TableValue":
        """Return the table with rows put or removed, or the same table if nothing changes.

        The sequence follows the new keys. Updating the origins is left to the caller.
        """
        if len(edits) == 1:
            ((key, row),) = edits.items()
            rows = self.rows.set(key, row)
        else:
            rows = self.rows.update(edits)
        if rows is self.rows:
            return self
        sequence = self.sequence
        if self.schema.generates_keys:
            sequence = max([sequence, *(key for key, row in edits.items() if row is not None)])
        return TableValue(self.schema, rows, sequence, self.origins)


def fit_key(schema: Schema, key: object) -> Key:
    """Convert a user's key for a row to be written, or raise InputError if it is not valid."""
    if schema.integer_key and type(key) is int and MIN_INTEGER <= key <= MAX_INTEGER:
        return key
    columns = schema.key_columns
    parts = key if isinstance(key, tuple) else (key,)
    if len(parts) != len(columns):
        names = ", ".join(column.name for column in columns)
        raise InputError(f"table {schema.name!r} is keyed by ({names}), not by {brief(key)}")
    cells = tuple(map(Column.fit, columns, parts))
    if None in cells:
        raise InputError(f"a key of table {schema.name!r} cannot be NULL")
    return cells if len(cells) > 1 else cells[0]


def lookup_key(schema: Schema, key: object) -> Key:
    """Convert a user's key for a lookup, as SQLite would. Return None if no row can have it."""
    if schema.integer_key and type(key) is int:
        return key
    columns = schema.key_columns
    parts = key if isinstance(key, tuple) else (key,)
    if len(parts) != len(columns):
        return None
    try:
        cells = tuple(cast(to_cell(part), column.affinity) for column, part in zip(columns, parts))
    except InputError:
        return None
    return cells if len(cells) > 1 else cells[0]


def fit_cells(schema: Schema, key: Key, values: object) -> dict[int, Cell]:
    """Check a user's mapping of columns to values, and return the cells by their place in a row.

    The mapping may include a key column, but only with the value that it has in `key`.
    """
    if type(values) is not dict and not isinstance(values, Mapping):
        raise InputError(f"a row must map column names to values, not be {brief(values)}")
    cells: dict[int, Cell] = {}
    places = schema.places
    for name, value in values.items():
        found = places.get(name)
        if found is None:
            column = schema.column(name)
            if column in schema.key_columns:
                if column.fit(value) != key_cells(key)[schema.key_columns.index(column)]:
                    raise InputError(f"column {column.name!r} is the key, and cannot be changed")
                continue
            found = places[column.name]
        place, holds, column = found
        if place in cells:
            raise InputError(f"column {column.name!r} is given twice")
        kind = type(value)
        plain = kind is holds and (
            MIN_INTEGER <= value <= MAX_INTEGER
            if kind is int
            else kind is str and value.isascii() and len(value) <= MAX_VALUE
        )
        cells[place] = value if plain else column.fit(value)
    return cells


def with_cells(schema: Schema, row: Row | None, cells: Mapping[int, Cell]) -> Row:
    """Return a row with some cells replaced. If `row` is None, the other cells are NULL.

    Raises LimitError if the row is too large.
    """
    merged: list[Cell] = [None] * len(schema.value_columns) if row is None else list(row)
    for place, cell in cells.items():
        merged[place] = cell
    size = 0
    for cell in merged:
        if type(cell) is str or type(cell) is bytes:
            size += len(cell)
    if size > MAX_VALUE:
        raise LimitError(f"a row of {size} bytes is over the limit of {MAX_VALUE >> 20} MiB")
    return tuple(merged)
