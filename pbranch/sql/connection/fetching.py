"""The cases in which a cursor's rows cannot simply come from SQLite."""

import gc
import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from itertools import islice
from typing import Any, NoReturn

_BASE = sqlite3.Cursor


class CopyDamaged(sqlite3.OperationalError):
    """The connection goes on without its kept copy."""


def _lose_query() -> NoReturn:
    raise CopyDamaged("the kept working copy was damaged during this query, so run it again")


class CheckedFetching(sqlite3.Cursor):
    """SQLite reads zeros past the end of a file, and may make rows of them. So a row is handed out
    only if the kept copies were still whole after it was read."""

    connection: Any

    def _checked(self, fetched: Any) -> Any:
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

    def fetchmany(self, *size: Any, **named: Any) -> Any:
        return self._checked(_BASE.fetchmany(self, *size, **named))

    def fetchall(self) -> Any:
        return self._checked(_BASE.fetchall(self))


def end_readers(connection: sqlite3.Connection) -> None:
    """Make each half-read cursor and open blob let go of the database, and fail when next read.

    Only the collector knows them, and asking it costs nothing until a copy is damaged.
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
    except Exception:  # of the damage, or of the user's factories on what it made of a row
        return True


def replay(cursor: sqlite3.Cursor, rows: Iterator[Any]) -> None:
    """Have a cursor hand out these rows, until its next statement."""
    cursor.__class__ = _replaying(type(cursor))
    vars(cursor)["_rows"] = rows


@cache
def _replaying(kind: Any) -> Any:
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
