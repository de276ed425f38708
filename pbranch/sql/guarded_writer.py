"""Library writes to tables with constraints, defaults or triggers, which SQLite must apply."""

import sqlite3
from collections.abc import Sequence

from pbranch.errors import ConstraintError, Error
from pbranch.sql.connection import connect
from pbranch.sql.context import SqlContext
from pbranch.sql.mirror import by_key
from pbranch.values import ddl
from pbranch.values.batch import Write
from pbranch.values.cells import Cell, Key, key_cells
from pbranch.values.schema import Schema
from pbranch.values.sqltext import quote
from pbranch.values.state import MAIN


class GuardedWriter:
    """One working copy serves all branches: moving it to another costs their difference."""

    def __init__(self, context: SqlContext) -> None:
        self._connection = connect(context, MAIN, {}, isolation_level=None)
        self._connection.execute("PRAGMA foreign_keys = ON")

    def close(self) -> None:
        self._connection.close()

    def write(
        self,
        branch: str,
        schema: Schema,
        writes: Sequence[Write],
        whole: bool = False,
    ) -> None:
        """Runs inside the caller's transaction of the store."""
        connection = self._connection
        connection._copy.move_to(branch)
        try:
            connection.rollback()  # left open only if an interrupt struck the clean-up below
            with connection:
                if len(writes) > 1:
                    connection.execute("BEGIN")
                    connection.execute("PRAGMA defer_foreign_keys = ON")  # any order will do
                for key, cells in writes:
                    self._write_row(schema, key, cells, whole)
        except sqlite3.Error as error:
            if isinstance(error.__cause__, Error):
                raise error.__cause__ from None
            raise ConstraintError(f"cannot write to table {schema.name!r}: {error}") from None

    def _write_row(
        self, schema: Schema, key: Key, cells: dict[int, Cell] | None, whole: bool
    ) -> None:
        execute, table, parts = self._connection.execute, quote(schema.name), key_cells(key)
        exact = " AND ".join(f"{column} = ? COLLATE BINARY" for column in ddl.key_sql(schema))
        where, twice = f"WHERE {by_key(schema)} AND {exact}", (*parts, *parts)
        if cells is None:
            execute(f"DELETE FROM {table} {where}", twice)
            return
        if not execute(f"SELECT 1 FROM {table} {where}", twice).fetchall():
            columns = ddl.key_sql(schema) + [quote(schema.value_names[place]) for place in cells]
            marks = ", ".join("?" * len(columns))
            sql = f"INSERT INTO {table} ({', '.join(columns)}) VALUES ({marks})"
            execute(sql, (*parts, *cells.values()))
            return
        if whole:
            rest = enumerate(schema.value_columns)
            cells = {at: ddl.default_of(column) for at, column in rest if at not in cells} | cells
        if cells:
            changes = ", ".join(f"{quote(schema.value_names[place])} = ?" for place in cells)
            execute(f"UPDATE {table} SET {changes} {where}", (*cells.values(), *twice))
