"""Running statements of our own on a connection that may be the user's."""

import os
import sqlite3
from array import array
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from typing import Any, Self

OWN_PREFIX = "pbranch_"
_BATCH = 1024
_MARK = f"/* {os.urandom(8).hex()} */ "


def is_refusal(error: sqlite3.Error) -> bool:
    """Is it about a definition or rows, and not an interrupt, a lock or a lack of room?"""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class _MarkedCursor(sqlite3.Cursor):
    """Starts each statement with a comment that nobody can guess."""

    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        return super().execute(_MARK + sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Any], /) -> Self:
        return super().executemany(_MARK + sql, rows)


class InternalCursor:
    """A connection as SQLite has it, whatever subclass and factories its user sees."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.connection = connection
        self.cursor = sqlite3.Cursor(connection)
        self.busy = False  # the statements are ours, not the user's
        # What our triggers have told of the user's writes. Integer keys take less room as such.
        self.notes: list[Any] = []
        self.integer_notes = array("q")
        self.own_changes = 0

    def mark_statements(self) -> None:
        """Keep our statements apart from the user's in the statement cache.

        An authorizer is not asked about a cached statement, and was not asked about ours.
        """
        self.cursor = _MarkedCursor(self.connection)

    def run(self, sql: str, parameters: Any = (), text: type = str) -> list[Any]:
        return self._fetching(text, lambda: self.cursor.execute(sql, parameters).fetchall())

    def batches(self, sql: str) -> Iterator[list[Any]]:
        """The rows of a query that may be large, while other statements can run."""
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
        return self.run(sql)[0][0]

    @contextmanager
    def setting(self, pragma: str, wanted: int) -> Iterator[None]:
        """Only changed if need be: changing a pragma can end a query that is being read."""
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
        """Take a step, or undo it if SQLite refuses its definitions or rows."""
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
        """Run statements that the user's authorizer has no say in."""
        was = self.busy
        try:
            self.busy = True
            yield
        finally:
            self.busy = was

    @contextmanager
    def unseen(self) -> Iterator[None]:
        """Write wholly or not at all, and leave the user's counters and settings as they were."""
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
                    if rowid and self.value("SELECT last_insert_rowid()") != rowid:
                        self.run(f"DELETE FROM temp.{OWN_PREFIX}rowid")
                        self.run(f"INSERT INTO temp.{OWN_PREFIX}rowid VALUES (?)", (rowid,))
            finally:
                del self.notes[noted[0] :], self.integer_notes[noted[1] :]
                self.own_changes += self.value("SELECT total_changes()") - changes

    def define(self, name: str, arguments: int, function: Callable[..., Any]) -> None:
        sqlite3.Connection.create_function(self.connection, OWN_PREFIX + name, arguments, function)

    def create_temp_table(self) -> "InternalCursor":
        """Create the table through which `unseen` restores last_insert_rowid()."""
        with self.setting("query_only", 0):
            self.run(f"CREATE TEMP TABLE IF NOT EXISTS {OWN_PREFIX}rowid (id INTEGER PRIMARY KEY)")
        return self

    def is_reading(self) -> bool:
        """Is some cursor half read? SQLite tells only by refusing to replace a function."""
        try:
            for _ in range(2):
                self.define("probe", 0, int)
        except sqlite3.OperationalError:
            return True
        return False
