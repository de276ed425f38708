"""The SQLAlchemy dialect for URLs such as `pbranch:///shop.db?branch=dev`.

SQLAlchemy finds this module by its entry point. The dialect's name stays "sqlite", because Alembic,
pandas and `sqlite_...` arguments all go by that name.
"""

import os
import sqlite3
from collections.abc import Callable, Collection
from contextlib import ExitStack
from typing import Any, Literal

from sqlalchemy import URL, Engine, Pool, QueuePool, event
from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite
from sqlalchemy.exc import ArgumentError, DisconnectionError
from sqlalchemy.util import asbool

import pbranch
from pbranch.errors import brief, not_found
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX

# The options that a URL may give, each with the function that parses its value.
_OPTIONS: dict[str, Callable[[str], object]] = {
    "branch": str,
    "ref": str,
    "timeout": float,
    "durability": str,
    "isolation_level": str,
    "detect_types": int,
    "check_same_thread": asbool,
}


def _require_known(name: str, known: Collection[str], where: str) -> None:
    if name not in known:
        raise ArgumentError(f"{not_found('option', name, known, where)} (use {', '.join(known)})")


def _option(name: str, text: str | tuple[str, ...]) -> object:
    _require_known(name, _OPTIONS, " in a pbranch URL")
    if not isinstance(text, str):
        raise ArgumentError(f"the URL gives {name} more than once")
    try:
        return _OPTIONS[name](text)
    except ValueError:
        raise ArgumentError(f"the URL's {name} cannot be {brief(text)}") from None


def _is_inherited(connection: object) -> bool:
    """Tell whether a connection was opened by a parent process, before a fork."""
    return getattr(connection, "_opened_by", os.getpid()) != os.getpid()


def _replace_if_inherited(connection: object, record: Any, proxy: Any) -> None:
    """Make the pool open a new connection in place of one that was opened before a fork."""
    if _is_inherited(connection):
        record.dbapi_connection = proxy.dbapi_connection = None  # only the parent may close it
        raise DisconnectionError("the connection was opened before a fork")


class Dialect(SQLiteDialect_pysqlite):
    """SQLAlchemy's SQLite dialect, with connections to a branch or another ref of a pbranch file.

    Each connection opens the file for itself, so the pool alone decides how long the file is open.
    """

    driver = "pbranch"
    supports_statement_cache = True

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self._forget()

    def _forget(self, *_: object) -> None:
        """Reset what an engine's connections share: the database in memory, and each ref's commit.

        Both dicts are filled with `setdefault`, so if threads race, the first one wins.
        """
        self._memory: dict[None, pbranch.Database] = {}
        self._commits: dict[str, str] = {}

    @classmethod
    def engine_created(cls, engine: Engine) -> None:
        assert isinstance(engine.dialect, Dialect)
        event.listen(engine, "engine_disposed", engine.dialect._forget)
        event.listen(engine, "checkout", _replace_if_inherited)

    @classmethod
    def get_pool_class(cls, url: URL) -> type[Pool]:
        """Use `QueuePool`, even for a database in memory.

        There, SQLite's usual pool would give all sessions of a thread the same connection.
        """
        return QueuePool

    def create_connect_args(self, url: URL) -> tuple[list[Any], dict[str, Any]]:
        if url.username or url.password or url.host or url.port:
            raise ArgumentError(
                f"{url} names a host. Write pbranch:///relative.db, pbranch:////absolute.db,"
                " or pbranch:// for a database in memory"
            )
        options = {name: _option(name, text) for name, text in url.query.items()}
        if "branch" in options and "ref" in options:
            raise ArgumentError("give the URL a branch to write to or a ref to read, not both")
        file = url.database and url.database != ":memory:"
        return [os.path.abspath(str(url.database)) if file else None], options

    def connect(self, *arguments: Any, **options: Any) -> Any:
        for name in options:
            _require_known(
                name, [*_OPTIONS, "attach", "autocommit", "cached_statements"], " in connect_args"
            )
        try:
            return self._connect(*arguments, **options)
        except pbranch.Error as error:
            damaged = isinstance(error, pbranch.CorruptError | pbranch.FormatError)
            kind = sqlite3.DatabaseError if damaged else sqlite3.OperationalError
            raise kind(str(error)) from error

    def _connect(
        self,
        path: str | None,
        branch: str = "main",
        ref: str | None = None,
        timeout: float = 5.0,
        durability: Literal["normal", "full"] = "normal",
        check_same_thread: bool = False,
        **options: Any,
    ) -> Any:
        """Open the database and connect to it. `do_close` closes the file with the connection."""
        if path and branch != "main" and not os.path.exists(path):
            raise sqlite3.OperationalError(f"no branch {branch!r}: there is no file {path}")
        with ExitStack() as closing:
            db = pbranch.open(
                path, readonly=ref is not None, timeout=timeout, durability=durability
            )
            if path:
                closing.enter_context(db)
            else:
                db = self._memory.setdefault(None, db)
            source = db[branch] if ref is None else self._at(db, ref)
            connection: Any = source.connect(
                timeout=timeout, check_same_thread=check_same_thread, **options
            )
            if path:
                connection._opened_by = os.getpid()
            connection._close_file = closing.pop_all().close
        return connection

    def _at(self, db: pbranch.Database, ref: str) -> pbranch.Branch | pbranch.Snapshot:
        """Return the branch `ref`, or else the commit that `ref` named when first used here."""
        return db[ref] if ref in db else db.at(self._commits.setdefault(ref, db.at(ref).head.id))

    def do_ping(self, dbapi_connection: Any) -> bool:
        return not _is_inherited(dbapi_connection) and super().do_ping(dbapi_connection)

    def do_close(self, dbapi_connection: Any) -> None:
        dbapi_connection.close()
        if hasattr(dbapi_connection, "_close_file"):  # absent if the user's `creator` connected
            dbapi_connection._close_file()

    def get_temp_table_names(self, *arguments: Any, **options: Any) -> list[str]:
        """List the temporary tables, without those that pbranch makes for itself."""
        found = super().get_temp_table_names(*arguments, **options)  # type: ignore[no-untyped-call]
        return [name for name in found if not name.startswith(OWN_PREFIX)]
