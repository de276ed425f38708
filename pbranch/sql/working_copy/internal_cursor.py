"""Running pbranch's own statements on a connection that may also be the user's.

The user must not notice these statements, and the user's row factory, text factory and authorizer
must not affect them.
"""

import os
import sqlite3
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING, Any, Self

if TYPE_CHECKING:
    from pbranch.rowmap.cells import Cell

OWN_PREFIX = "pbranch_"  # starts the names of our triggers, functions and temporary tables
_BATCH = 1024
_MARK = f"/* {os.urandom(8).hex()} */ "


def is_refusal(error: sqlite3.Error) -> bool:
    """Return whether SQLite refused a definition or a row.

    Other errors, such as an interrupt, a lock or a full disk, say nothing about the data.
    """
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class _MarkedCursor(sqlite3.Cursor):
    """A cursor that starts each statement with a random comment. See `mark_statements`."""

    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        return super().execute(_MARK + sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Any], /) -> Self:
        return super().executemany(_MARK + sql, rows)


class InternalCursor:
    """Runs our statements on a connection, bypassing its subclass and its user's factories."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection
        self.cursor = sqlite3.Cursor(connection)
        self.busy = False  # True while the running statements are ours, and not the user's
        # The keys that the user's writes touched, as the triggers of `capture.py` report them.
        # Integer keys have an array of their own, which takes less memory.
        self.notes: list[Any] = []
        self.integer_notes = array("q")
        self._restores_rowid = False
        self.own_changes = 0  # our share of total_changes(), which is hidden from the user

    def mark_statements(self) -> None:
        """Make our statements' texts differ from any of the user's, from now on.

        SQLite does not ask an authorizer about a cached statement, and our statements are always
        allowed. So the user must not be able to reuse one from the statement cache.
        """
        self.cursor = _MarkedCursor(self.connection)

    def run(self, sql: str, parameters: Any = (), text: type = str) -> list[Any]:
        """Execute a statement and return all its rows, with text as the type `text`."""
        return self._fetching(text, lambda: self.cursor.execute(sql, parameters).fetchall())

    def batches(self, sql: str) -> Iterator[list[Any]]:
        """Yield a large query's rows in batches. Other statements may run between two batches."""
        with closing(type(self.cursor)(self.connection)) as cursor:
            cursor.execute(sql)
            while batch := self._fetching(str, lambda: cursor.fetchmany(_BATCH)):
                yield batch

    def _fetching(self, text: type, fetch: Callable[[], list[Any]]) -> list[Any]:
        factory, self.connection.text_factory = self.connection.text_factory, text
        try:
            return fetch()
        finally:
            self.connection.text_factory = factory

    def value(self, sql: str) -> Any:
        """Return the first cell of a query's first row."""
        return self.run(sql)[0][0]

    @contextmanager
    def setting(self, pragma: str, wanted: int) -> Iterator[None]:
        """Set a pragma for the length of a block.

        A pragma that already has the value is left alone, because changing one can end a query that
        is being read.
        """
        old = self.value(f"PRAGMA {pragma}")
        try:
            if old != wanted:
                self.run(f"PRAGMA {pragma} = {wanted}")
            yield
        finally:
            if old != wanted:
                self.run(f"PRAGMA {pragma} = {old}")

    @contextmanager
    def savepoint(self) -> Iterator[None]:
        """Run a block in a savepoint, which is rolled back if the block raises."""
        self.run(f"SAVEPOINT {OWN_PREFIX}own")
        try:
            yield
        except BaseException:
            if self.connection.in_transaction:
                self.run(f"ROLLBACK TO {OWN_PREFIX}own")
            raise
        finally:
            if self.connection.in_transaction:
                self.run(f"RELEASE {OWN_PREFIX}own")

    def accepts(self, step: Callable[..., object], *arguments: object) -> bool:
        """Call `step` in a savepoint, and return whether SQLite accepted it.

        If SQLite refuses a definition or a row, the step is undone. Other errors are raised.
        """
        try:
            with self.savepoint():
                step(*arguments)
        except sqlite3.Error as error:
            if not is_refusal(error):
                raise
            return False
        return True

    @contextmanager
    def own(self) -> Iterator[None]:
        """Mark a block's statements as ours, so that the user's authorizer is not asked."""
        was = self.busy
        try:
            self.busy = True
            yield
        finally:
            self.busy = was

    @contextmanager
    def hidden_writes(self) -> Iterator[None]:
        """Run a block of our own writes atomically, and hide them from the user.

        Inside the block, `query_only` is off, and so is `foreign_keys` unless a transaction is
        open. Afterwards those settings, the user's `total_changes` and the notes of inserted and
        deleted keys are as they were. So is last_insert_rowid(), after `create_temp_table`.
        """
        noted = len(self.notes), len(self.integer_notes)
        with self.own():
            rowid, changes = self.run("SELECT last_insert_rowid(), total_changes()")[0]
            try:
                with (
                    self.setting("query_only", 0),
                    self.setting("foreign_keys", 0),
                    self.savepoint(),
                ):
                    yield
                    if self._restores_rowid and self.value("SELECT last_insert_rowid()") != rowid:
                        self.run(f"DELETE FROM temp.{OWN_PREFIX}rowid")
                        self.run(f"INSERT INTO temp.{OWN_PREFIX}rowid VALUES (?)", (rowid,))
            finally:
                del self.notes[noted[0] :], self.integer_notes[noted[1] :]
                self.own_changes += self.value("SELECT total_changes()") - changes

    def define(self, name: str, arguments: int, function: Callable[..., "Cell"]) -> None:
        """Create an SQL function whose name is `OWN_PREFIX` followed by `name`."""
        sqlite3.Connection.create_function(self.connection, OWN_PREFIX + name, arguments, function)

    def create_temp_table(self) -> "InternalCursor":
        """Create the table through which `hidden_writes` restores last_insert_rowid()."""
        with self.setting("query_only", 0):
            self.run(f"CREATE TEMP TABLE IF NOT EXISTS {OWN_PREFIX}rowid (id INTEGER PRIMARY KEY)")
        self._restores_rowid = True
        return self

    def is_reading(self) -> bool:
        """Return whether some cursor of the connection has a query that is half read.

        SQLite reveals that only by refusing to replace a function.
        """
        try:
            for _ in range(2):
                self.define("probe", 0, int)
        except sqlite3.OperationalError:
            return True
        return False
