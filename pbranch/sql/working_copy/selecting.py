"""Selecting a table's rows from SQLite, and turning them into keys, rows and tables."""

from collections.abc import Iterator, Sequence
from itertools import zip_longest

from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Key, Row
from pbranch.schema import ddl
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import quote
from pbranch.sql.working_copy.internal_cursor import InternalCursor


def by_key(schema: Schema) -> str:
    """Return the WHERE condition that finds a row by its key, with a `?` for each key column.

    It compares by the primary key's collations, which may differ from those of the columns.
    """
    collations = ddl.key_collations(schema.sql) if not schema.integer_key else ()
    return " AND ".join(
        f"{column} = ?" + (f" COLLATE {quote(collation)}" if collation else "")
        for column, collation in zip_longest(ddl.key_sql(schema), collations)
    )


def as_stored(columns: Sequence[str]) -> str:
    """Return a select list that reads these columns without the user's sqlite3 converters.

    The unary plus hides a column's declared type, by which sqlite3 chooses a converter.
    """
    return ", ".join(f"+{column} AS {_label(column)}" for column in columns)


def _label(column: str) -> str:
    """Return a column's alias for `as_stored`.

    The alias resembles the name, since error messages show it. It has no "[", since sqlite3 takes
    `name [type]` as a request for a converter.
    """
    return quote(column.replace('"', "").replace("[", "("))


def split_row(schema: Schema, cells: Row) -> tuple[Key, Row]:
    """Split cells in the order of `ddl.stored_sql` into a key and a row."""
    count = len(schema.key)
    return (cells[:count], cells[count:]) if count > 1 else (cells[0], cells[1:])


def read_batches(internal: InternalCursor, schema: Schema) -> Iterator[list[tuple[Key, Row]]]:
    """Yield all rows of a table in the main database, in batches. Integer keys come in order."""
    sql = f"SELECT {as_stored(ddl.stored_sql(schema))} FROM main.{quote(schema.name)} AS t"
    sql += f" ORDER BY t.{ddl.key_sql(schema)[0]}" if schema.integer_key else ""
    count = len(schema.key)
    for batch in internal.batches(sql):
        if count > 1:
            yield [(cells[:count], cells[count:]) for cells in batch]
        else:
            yield [(cells[0], cells[1:]) for cells in batch]


def table_of(schema: Schema, rows: bulk.Batches, sequence: int, spill: bulk.Spill) -> TableValue:
    """Build a table from the batches of `read_batches`, which need not fit in memory."""
    with paused_gc():
        built = bulk.built(rows if schema.integer_key else bulk.in_position_order(rows), spill)
    return TableValue(schema, built, sequence).counted()
