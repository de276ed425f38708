"""Reading a table column by column, as exports and data frames need it."""

from collections.abc import Iterator, Sequence
from operator import itemgetter

from pbranch.formats.sheets.sheet import BATCH_BYTES, BATCH_ROWS, Progress
from pbranch.memory.footprint import footprint
from pbranch.memory.spool import batched
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Cell, Key, Row, key_cells
from pbranch.schema.definitions import Column, Schema


def declared_order(schema: Schema) -> list[int]:
    """Return, for each stored column in declared order, its index in `(*key_cells, *row)`."""
    stored = [*schema.key_columns, *schema.value_columns]
    return [stored.index(column) for column in schema.stored_columns]


def cells_of(table: TableValue, column: Column) -> Iterator[Cell]:
    """Yield the cells of one stored column, in no particular order."""
    leaves = bulk.scan(table.rows)
    if column in table.schema.key_columns:
        at = table.schema.key_columns.index(column)
        return (key_cells(key)[at] for leaf in leaves for key in leaf)
    at = table.schema.value_columns.index(column)
    return (row[at] for leaf in leaves for row in leaf.values())


def column_batches(table: TableValue, progress: Progress) -> Iterator[list[Sequence[Cell]]]:
    """Yield a table's rows in key order, a batch at a time, with each batch's cells by column.

    The columns are the schema's stored columns, in declared order.
    """
    schema = table.schema
    order = declared_order(schema)
    values = [itemgetter(place) for place in range(len(schema.value_columns))]
    done = 0
    progress(done, table.rows.size)
    for keys, rows in _keys_and_rows(table):
        columns = [*(zip(*keys) if len(schema.key) > 1 else [keys])]
        columns += (list(map(cell, rows)) for cell in values)
        yield [columns[place] for place in order]
        progress(done := done + len(keys), table.rows.size)


def _keys_and_rows(table: TableValue) -> Iterator[tuple[Sequence[Key], Sequence[Row]]]:
    """Yield batches of keys, each with its rows, in key order."""
    if not table.schema.integer_key:
        for batch in batched(table.rows.items()):
            yield [key for key, _ in batch], [row for _, row in batch]
        return
    # With integer keys the leaves come in key order, and taking whole leaves is much quicker.
    keys: list[Key] = []
    rows: list[Row] = []
    for leaf in table.rows.leaves():
        own = sorted(leaf)
        keys += own
        rows += map(leaf.__getitem__, own)
        if len(rows) >= BATCH_ROWS or len(rows) * footprint(rows[-1]) >= BATCH_BYTES:
            yield keys, rows
            keys, rows = [], []
    if rows:
        yield keys, rows
