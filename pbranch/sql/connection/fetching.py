"""Fetching rows in the cases where they cannot come straight from SQLite.

Rows from a kept copy are checked, because its file may be truncated during a query. The rows of a
write with RETURNING are fetched at once, so that the write ends, and are then replayed.
"""

import gc
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any, NoReturn, TypeVar

_BASE = sqlite3.Cursor
_Fetched = TypeVar("_Fetched")


class CopyDamaged(sqlite3.OperationalError):
    """Raised when a damaged kept copy ends a query or transaction. The connection still works."""


def _lose_query() -> NoReturn:
    raise CopyDamaged("the kept working copy was damaged during this query, so run it again")


class CheckedFetching(sqlite3.Cursor):
    """A cursor that hands out a row only if the kept copies were still whole after it was read.

    SQLite reads zeros past the end of a truncated file, and may make rows of them.
    """

    connection: Any

    def _checked(self, fetched: _Fetched) -> _Fetched:
        for workspace in self.connection._runner.mirrors.kept:
            if workspace.is_cut_short() and self.description:  # a write must not be run again
                _lose_query()
        return fetched

    def __next__(self) -> Any:
        try:
            return self._checked(_BASE.__next__(self))
        except StopIteration:
            self._checked(None)
            raise

    def fetchone(self) -> Any:
        return self._checked(_BASE.fetchone(self))

    def fetchmany(self, *size: Any, **named: Any) -> list[Any]:
        return self._checked(_BASE.fetchmany(self, *size, **named))

    def fetchall(self) -> list[Any]:
        return self._checked(_BASE.fetchall(self))


def end_readers(connection: sqlite3.Connection) -> None:
    """Make each half-read cursor and open blob let go of the database, and fail when next read.

    They are found by asking Python's garbage collector. Unlike a list of our own, that costs
    nothing until a copy is damaged.
    """
    for reader in gc.get_referrers(connection):
        if isinstance(reader, sqlite3.Blob):
            reader.close()
        elif isinstance(reader, CheckedFetching) and _is_half_read(reader):
            with suppress(sqlite3.ProgrammingError):  # it is closed, or running
                _BASE.execute(reader, "")
                replay(reader, iter(_lose_query, None))


def _is_half_read(cursor: sqlite3.Cursor) -> bool:
    try:
        return _BASE.fetchone(cursor) is not None
    except Exception:  # from the damage itself, or from the user's factories on a damaged row
        return True


def replay(cursor: sqlite3.Cursor, rows: Iterator[Any]) -> None:
    """Make a cursor hand out these rows in place of SQLite's, until its next statement."""
    cursor.__class__ = _replaying(type(cursor))
    vars(cursor)["_rows"] = rows


@cache
def _replaying(kind: Any) -> Any:
    """Return the subclass of a cursor class that `replay` switches a cursor to."""

    class Replaying(kind):  # type: ignore[misc]
        def __next__(self) -> Any:
            return next(self._rows)

        def fetchone(self) -> Any:
            return next(self._rows, None)

        def fetchmany(self, size: int | None = None) -> list[Any]:
            return list(islice(self._rows, self.arraysize if size is None else size))

        def fetchall(self) -> list[Any]:
            return list(self._rows)

        def execute(self, *arguments: Any) -> Any:
            self.__class__ = kind
            return self.execute(*arguments)

        def executemany(self, *arguments: Any) -> Any:
            self.__class__ = kind
            return self.executemany(*arguments)

    return Replaying
