"""A table's rows in key order, by column, a batch at a time."""

from collections.abc import Iterator, Sequence

from pbranch.formats.sheet import Progress
from pbranch.spool import batched
from pbranch.values.cells import Cell
from pbranch.values.table import TableValue


def column_batches(table: TableValue, progress: Progress) -> Iterator[list[Sequence[Cell]]]:
    """The columns are the schema's stored ones, in its order."""
    schema = table.schema
    stored = [*schema.key_columns, *schema.value_columns]
    order = [stored.index(column) for column in schema.stored_columns]
    done = 0
    progress(done, table.rows.size)
    for batch in batched(table.rows.items(schema.integer_key)):
        keys, rows = zip(*batch)
        columns = [*(zip(*keys) if len(schema.key) > 1 else [keys]), *zip(*rows)]
        yield [columns[place] for place in order]
        progress(done := done + len(batch), table.rows.size)
