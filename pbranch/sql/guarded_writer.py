"""Library writes to guarded tables: those with constraints, defaults or triggers.

SQLite must apply such a write, since it alone knows these rules exactly. A write that concerns only
its own rows, as under NOT NULL or CHECK, is tried in an empty table in memory, whatever the size of
the real table. Any other write, as to a UNIQUE column or a table with a trigger, runs as SQL in a
working copy.
"""

import sqlite3
from _thread import allocate_lock
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING

from pbranch.errors import ConstraintError, Error
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.write_batch import Write
from pbranch.rowmap.cells import Cell, Key, Row, key_cells
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import quote
from pbranch.sql.constraints.table_rules import rules_of
from pbranch.storage.draft import Draft
from persistence.self_closing import SelfClosing

if TYPE_CHECKING:
    from pbranch.sql.connection.dbapi import Connection
    from pbranch.sql.context import SqlContext

_EMPTY_TABLES = 16  # how many databases with one empty table are kept open


class GuardedWriter:
    """Applies the library's writes to guarded tables through SQLite.

    It has at most one working copy, which moves from branch to branch while they differ little.
    """

    def __init__(self, context: Callable[[], "SqlContext"]) -> None:
        self._context = context
        self._connection: Connection | None = None
        self._in_use = allocate_lock()  # held while `_connection` is in use
        self._empty: dict[tuple[object, ...], sqlite3.Connection] = {}

    def close(self) -> None:
        for connection in filter(None, [self._connection, *self._empty.values()]):
            connection.close()

    def write(
        self,
        draft: Draft,
        branch: str,
        schema: Schema,
        writes: Sequence[Write],
        whole: bool = False,
    ) -> None:
        """Apply writes to a table of a branch. Raises ConstraintError if SQLite refuses one.

        With `whole`, the columns that a write omits get their defaults. Otherwise an existing row
        keeps its cells in those columns.
        """
        try:
            if not self._write_in_empty_table(draft, branch, schema, writes, whole):
                with self._in_use:
                    connection = self._connection_to(branch, draft.state.branch(branch).snapshot)
                    _write_in_copy(connection, schema, writes, whole)
        except sqlite3.Error as error:
            if isinstance(error.__cause__, Error):
                raise error.__cause__ from None
            raise ConstraintError(f"cannot write to table {schema.name!r}: {error}") from None

    def _write_in_empty_table(
        self, draft: Draft, branch: str, schema: Schema, writes: Sequence[Write], whole: bool
    ) -> bool:
        """Try each write on its own row in an empty table, and put the results in the draft.

        Returns False, with nothing changed, if the outcome depends on other rows.
        """
        snapshot = draft.state.branch(branch).snapshot
        table, catalog = snapshot.tables[schema.folded], snapshot.catalog
        rules = rules_of(schema, catalog)
        triggers = any(o.kind == "trigger" and o.table == schema.folded for o in catalog.objects)
        if rules is None or triggers or table.schema != schema:
            return False
        if not (connection := self._empty_table(schema, catalog)):
            return False
        edits: dict[Key, Row | None] = {}
        for key, cells in writes:
            old = edits[key] if key in edits else table.rows.get(key)
            if old is None and cells is not None and (rules.has_unique or not schema.key):
                return False
            if not _set_only_row(connection, schema, key, old):
                return False
            _write_row(connection.execute, schema, key, cells, whole)
            edits[key] = new = _fetch_only_row(connection, schema)
            if not rules.reach([(key, old, new)], None).is_local:
                return False
        changes = [(key, table.rows.get(key), row) for key, row in edits.items()]
        if not rules.reach(changes, snapshot.with_rows(table.edited(edits))).is_local:
            return False
        draft.edit(branch, table, edits)
        return True

    def _empty_table(self, schema: Schema, catalog: Catalog) -> sqlite3.Connection | None:
        """Return a database with just this table and its indexes, or None if SQLite refuses."""
        items: tuple[Schema | SchemaObject, ...] = schema, *catalog.indexes(schema)
        if items not in self._empty:
            if len(self._empty) >= _EMPTY_TABLES:
                self._empty.pop(next(iter(self._empty))).close()
            connection = sqlite3.connect(
                ":memory:", isolation_level=None, check_same_thread=False, factory=SelfClosing
            )
            try:
                for item in items:
                    connection.execute(ddl.definition(item))
            except sqlite3.Error:  # it needs a newer SQLite, as the working copy will explain
                connection.close()
                return None
            self._empty[items] = connection
        return self._empty[items]

    def _connection_to(self, branch: str, snapshot: SnapshotValue) -> "Connection":
        """Point our connection at a branch. Open a new one if its copy is far from `snapshot`."""
        if self._connection and self._connection._runner.mirrors.own.is_worth_exchanging(snapshot):
            self._close_connection()
        if self._connection is None:
            from pbranch.sql.connection.dbapi import connect

            made = connect(self._context(), branch, {}, isolation_level=None)
            made.execute("PRAGMA foreign_keys = ON")
            made._runner.mirrors.own.lend_through(self._close_if_idle)
            self._connection = made
        self._connection._runner.move_to(branch)
        return self._connection

    def _close_connection(self) -> None:
        connection, self._connection = self._connection, None
        if connection is not None:
            connection.close()

    def _close_if_idle(self) -> None:
        if self._in_use.acquire(blocking=False):
            try:
                self._close_connection()
            finally:
                self._in_use.release()


def _write_in_copy(
    connection: "Connection", schema: Schema, writes: Sequence[Write], whole: bool
) -> None:
    """Apply writes in a working copy, inside the caller's transaction of the store."""
    for last_try in (False, True):
        kept = len(connection._runner.mirrors.kept)
        try:
            connection.rollback()  # left open only if an interrupt struck the clean-up below
            with connection:
                if len(writes) > 1:
                    connection.execute("BEGIN")
                    connection.execute("PRAGMA defer_foreign_keys = ON")  # any order will do
                for key, cells in writes:
                    _write_row(connection.execute, schema, key, cells, whole)
            return
        except sqlite3.OperationalError:
            # If the connection has just given up a kept copy, that copy was at fault: try again.
            if last_try or kept == len(connection._runner.mirrors.kept):
                raise


def _set_only_row(
    connection: sqlite3.Connection, schema: Schema, key: Key, row: Row | None
) -> bool:
    """Make this row the table's only row, or empty the table for None.

    Returns False if SQLite refuses the row, which may be older than one of the table's constraints.
    """
    connection.execute(f"DELETE FROM {quote(schema.name)}")
    if row is None:
        return True
    columns = ddl.stored_sql(schema)
    into = f"{quote(schema.name)} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
    with suppress(sqlite3.DatabaseError):
        connection.execute(f"INSERT OR ABORT INTO {into}", key_cells(key) + row)
        return True
    return False


def _fetch_only_row(connection: sqlite3.Connection, schema: Schema) -> Row | None:
    sql = f"SELECT {', '.join(ddl.stored_sql(schema))} FROM {quote(schema.name)}"
    for cells in connection.execute(sql).fetchall():
        return tuple(cells[len(schema.key_columns) :])
    return None


def _write_row(
    execute: Callable[[str, Sequence[Cell]], sqlite3.Cursor],
    schema: Schema,
    key: Key,
    cells: dict[int, Cell] | None,
    whole: bool,
) -> None:
    """Delete (if `cells` is None), insert or update the row with exactly this key.

    The key must also match under BINARY, so that a collation cannot select another row.
    """
    table, parts = quote(schema.name), key_cells(key)
    exact = (f"{column} = ? AND {column} = ? COLLATE BINARY" for column in ddl.key_sql(schema))
    where, twice = f"WHERE {' AND '.join(exact)}", [part for part in parts for _ in range(2)]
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
