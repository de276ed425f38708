"""Rounding the rows of R-tree tables as SQLite would.

An R-tree keeps its coordinates in 32 bits. Rows that reach one without going through SQL, as in a
merge, must be rounded in the same way.
"""

import sqlite3
from collections.abc import Iterable
from contextlib import suppress

from pbranch.model.snapshot import SnapshotValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row
from pbranch.rowmap.trie import EMPTY
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import quote


def as_stored(schema: Schema, rows: Iterable[tuple[Key, Row]]) -> Iterable[tuple[Key, Row]]:
    """Yield each row as an R-tree table would store it. A row that SQLite refuses is left out."""
    table, columns = quote(schema.name), ddl.stored_sql(schema)
    insert = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
    with ddl.scratch(Catalog((schema,))) as connection:
        for key, row in rows:
            with suppress(sqlite3.IntegrityError):
                connection.execute(insert, (key, *row))
            for cells in connection.execute(f"SELECT {', '.join(columns)} FROM {table}").fetchall():
                yield key, cells[1:]
            connection.execute(f"DELETE FROM {table}")


def rounded(before: SnapshotValue, after: SnapshotValue) -> SnapshotValue:
    """Return `after`, with the R-tree rows that differ from `before` rounded as by SQLite."""
    for table in after.in_order() if after.catalog.virtual else ():
        schema, old = table.schema, before.tables.get(table.schema.folded)
        if schema.is_virtual and schema.constrained:
            alike = old and old.schema.sql == schema.sql
            changes = rowdiff.changes(old.rows if old and alike else EMPTY, table.rows)
            stored = as_stored(schema, ((key, row) for key, _, row in changes if row is not None))
            if edits := {key: row for key, row in stored if row != table.rows.get(key)}:
                after = after.with_rows(table.edited(edits))
    return after
