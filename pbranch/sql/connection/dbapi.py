"""The `sqlite3.Connection` and `sqlite3.Cursor` subclasses that users get.

The connection is a real one, to the working copy. Each method that can run SQL or change SQLite's
rules is overridden here, so that the `StatementRunner` hears of it.
"""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import cache, partial
from itertools import chain, islice
from typing import Any, Literal, Self

from pbranch.errors import CorruptError, Error, LimitError
from pbranch.limits import MAX_VALUE
from pbranch.schema.sqltext import keywords, names, statements
from pbranch.sql.connection.fetching import CheckedFetching, CopyDamaged, replay
from pbranch.sql.connection.plan import Plan
from pbranch.sql.connection.runner import StatementRunner
from pbranch.sql.context import SqlContext
from pbranch.sql.working_copy.workspace import Workspace
from pbranch.storage.pinned import PinnedSnapshot
from persistence import forks

_BASE: Any = sqlite3.Connection
_execute = sqlite3.Cursor.execute
_LEGACY = -1  # sqlite3.LEGACY_TRANSACTION_CONTROL
_ENABLE_FKEY = 1002  # SQLITE_DBCONFIG_*, which Python names from 3.12 on
_REFUSED = {1009: "RESET_DATABASE", 1011: "WRITABLE_SCHEMA"}


def _translated(error: Error) -> sqlite3.Error:
    """Return the sqlite3 exception that stands for one of pbranch's errors."""
    if isinstance(error, CorruptError):
        return sqlite3.DatabaseError(str(error))
    kind = sqlite3.DataError if isinstance(error, LimitError) else sqlite3.OperationalError
    return kind(str(error))


@contextmanager
def _as_sqlite_errors() -> Iterator[None]:
    try:
        yield
    except Error as error:
        raise _translated(error) from error


def _harmless_form(plan: Plan, sql: str) -> str:
    """Return the SQL to run for a statement: itself, unless it would harm the working copy."""
    if plan.verb == "vacuum" and "into" not in keywords(sql):
        # There is nothing to reclaim, and VACUUM would renumber the rows of keyless tables.
        return ""
    if plan.verb == "pragma" and "journal_mode" in names(sql):
        # Only report the mode. Without a journal, a row that SQLite refuses would stay.
        return "PRAGMA journal_mode"
    return sql


class Cursor(sqlite3.Cursor):
    """A cursor whose statements go through the connection's `StatementRunner`.

    Fetching is not overridden, so rows come at SQLite's own speed.
    """

    connection: "Connection"

    def execute(self, sql: str, parameters: Any = (), /) -> Self:
        connection = self.connection
        try:
            if connection._runner.is_ready(sql) and (
                connection._autocommit is not False or connection.in_transaction
            ):
                return _execute(self, sql, parameters)
        except Error as error:
            raise _translated(error) from error
        except sqlite3.DatabaseError as error:
            if not self.connection._runner.mirrors.has_caused(error):
                raise
        return self._run(sql, parameters, lambda sql: _execute(self, sql, parameters))

    def executemany(self, sql: str, rows: Iterable[Any], /) -> Self:
        rows = iter(rows)
        first = list(islice(rows, 1))
        if not first:
            run_none = partial(sqlite3.Cursor.executemany, self, sql, ())
            if self.connection.in_transaction:
                return run_none()
            # SQLite still compiles the statement, and sqlite3 may open a transaction for it.
            return self._run("BEGIN", (), lambda _: run_none())
        runner = self.connection._runner
        return self._run(
            sql,
            first[0],
            lambda sql: sqlite3.Cursor.executemany(
                self, sql, runner.without_insert_tracking(chain(first, rows))
            ),
            repeatable=False,
        )

    def executescript(self, script: str, /) -> Self:
        connection = self.connection
        if not isinstance(script, str):
            return super().executescript(script)  # raises sqlite3's own TypeError
        connection._implicit_commit()
        mode, connection._autocommit = connection._autocommit, True
        try:
            for sql in statements(script):
                self.execute(sql).fetchall()
        finally:
            connection._autocommit = mode
        return self

    def _run(
        self,
        sql: str,
        parameters: object,
        execute: Callable[[str], object],
        repeatable: bool = True,
    ) -> Self:
        if not isinstance(sql, str):
            return _execute(self, sql)  # raises sqlite3's own TypeError

        kind = type(self)

        def run(plan: Plan) -> None:
            if type(self) is not kind:  # `end_readers` changed the class, for a damaged copy
                self.__class__ = kind
            execute(_harmless_form(plan, sql))
            if plan.writes and self.description:
                # With RETURNING, a write is not over until its rows have been fetched.
                replay(self, iter(sqlite3.Cursor.fetchall(self)))

        self.connection._apply_transaction_control()
        self.connection._begin_if_always_open()
        with _as_sqlite_errors():
            self.connection._runner.run(sql, parameters, run, repeatable)
        return self


class _KeptCursor(CheckedFetching, Cursor):
    """The cursor of a connection that has a kept copy."""


@cache
def _combined_cursor_class(factory: type[sqlite3.Cursor], own: type[Cursor]) -> type[Cursor]:
    """Return a class with the behaviour of both a user's cursor class and ours."""
    if issubclass(own, factory):
        return own
    return factory if issubclass(factory, own) else type(factory.__name__, (factory, own), {})


class Connection(sqlite3.Connection):
    """A connection to a branch or snapshot. Its runner hears of every statement and setting."""

    _runner: StatementRunner
    _autocommit: bool | int = _LEGACY
    _isolation_level: str | None
    _cursor_class: type[Cursor] = Cursor

    def cursor(self, factory: Any = Cursor) -> Any:
        own = self._cursor_class
        if isinstance(factory, type) and issubclass(factory, sqlite3.Cursor):
            return super().cursor(_combined_cursor_class(factory, own))
        made = super().cursor(factory)
        kind: Any = type(made)
        if kind is not sqlite3.Cursor:
            made.__class__ = _combined_cursor_class(kind, own)
            return made
        cursor = super().cursor(own)  # a plain sqlite3.Cursor cannot change its class
        cursor.row_factory, cursor.arraysize = made.row_factory, made.arraysize
        return cursor

    def execute(self, sql: str, parameters: Any = (), /) -> sqlite3.Cursor:
        cursor: Cursor = _BASE.cursor(self, self._cursor_class)
        return cursor.execute(sql, parameters)

    def executemany(self, sql: str, rows: Iterable[Any], /) -> sqlite3.Cursor:
        cursor: Cursor = self.cursor()
        return cursor.executemany(sql, rows)

    def executescript(self, script: str, /) -> sqlite3.Cursor:
        cursor: Cursor = self.cursor()
        return cursor.executescript(script)

    def _end(self, how: str) -> None:
        if self.in_transaction:
            self.execute(how)

    def commit(self) -> None:
        if self._autocommit is not True:
            self._end("COMMIT")

    def rollback(self) -> None:
        if self._autocommit is not True:
            with suppress(CopyDamaged):  # the transaction was then rolled back already
                self._end("ROLLBACK")

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> Literal[False]:
        try:
            if kind is None:
                self.commit()
        finally:
            self.rollback()
        return False

    def _implicit_commit(self) -> None:
        """Commit before a script, as sqlite3 does under legacy transaction control."""
        if self._autocommit == _LEGACY:
            self._end("COMMIT")
        self._begin_if_always_open()

    def _begin_if_always_open(self) -> None:
        """Open a transaction if `autocommit` is False and none is open."""
        if self._autocommit is False and not self.in_transaction:
            with _as_sqlite_errors():
                self._runner.run("BEGIN", (), lambda _: self._runner.internal.run("BEGIN"))

    @property
    def isolation_level(self) -> Any:
        return self._isolation_level

    @isolation_level.setter
    def isolation_level(self, level: str | None) -> None:
        if level is None:  # as sqlite3 does
            self.commit()
        with closing(sqlite3.connect(":memory:")) as plain:  # sqlite3 validates and normalizes it
            plain.isolation_level = level  # type: ignore[assignment]
            self._isolation_level = plain.isolation_level
        self._apply_transaction_control()

    @property
    def autocommit(self) -> bool | int:
        """As in Python 3.12, except that a transaction opens with its first statement."""
        return self._autocommit

    @autocommit.setter
    def autocommit(self, mode: bool | int) -> None:
        if mode is not True and mode is not False and mode != _LEGACY:
            raise ValueError("autocommit must be True, False or LEGACY_TRANSACTION_CONTROL")
        if mode is True:
            self._end("COMMIT")
        self._autocommit = mode
        self._apply_transaction_control()

    def _apply_transaction_control(self) -> None:
        """Tell sqlite3 whether to BEGIN before a write, by `autocommit` and `isolation_level`."""
        level = None if self._autocommit is True else self._isolation_level
        # Setting None inside a transaction would make sqlite3 commit without telling the runner.
        if level is not None or not self.in_transaction:
            _BASE.isolation_level.__set__(self, level)

    @property
    def total_changes(self) -> int:
        return super().total_changes - self._runner.internal.own_changes

    def create_function(self, name: str, *arguments: Any, **options: Any) -> None:
        super().create_function(name, *arguments, **options)
        self._runner.overrides.function(name)

    def create_collation(self, name: str, callback: Any, /) -> None:
        super().create_collation(name, callback)
        self._runner.overrides.collation(name)

    def set_authorizer(self, authorizer_callback: Callable[..., int] | None) -> None:
        """Set an authorizer for the user's statements. It sees none that load or store rows."""
        runner, ask = self._runner, authorizer_callback

        def authorize(*request: Any) -> int:
            assert ask is not None
            ours = runner.internal.busy or runner.is_own_trigger(request[-1])
            return sqlite3.SQLITE_OK if ours else ask(*request)

        runner.internal.mark_statements()
        super().set_authorizer(None if ask is None else authorize)
        runner.forget_plans()

    if hasattr(_BASE, "enable_load_extension"):

        def enable_load_extension(self, enable: bool, /) -> None:
            super().enable_load_extension(enable)
            self._runner.overrides.unknown()

        def load_extension(self, *arguments: Any, **options: Any) -> None:
            self._runner.overrides.unknown()
            super().load_extension(*arguments, **options)

    if hasattr(_BASE, "setconfig"):

        def setconfig(self, op: int, enable: bool = True, /) -> None:
            if enable and op in _REFUSED:
                raise sqlite3.NotSupportedError(f"{_REFUSED[op]} cannot be used on a branch")
            if enable and op == _ENABLE_FKEY and self.in_transaction:
                with self._runner.internal.own():
                    self._runner.load_related()  # unlike the pragma, it works in a transaction
            _BASE.setconfig(self, op, enable)
            self._runner.forget_plans()

    def _super_with_all_loaded(self) -> Any:
        """Load every table, and return `super()`, for a method that reads without any SQL."""
        with _as_sqlite_errors():
            self._runner.attempt(self._runner.load_all)
        return super()

    def backup(self, *arguments: Any, **options: Any) -> None:
        self._super_with_all_loaded().backup(*arguments, **options)

    def serialize(self, **options: Any) -> bytes:
        return bytes(self._super_with_all_loaded().serialize(**options))

    def blobopen(self, *arguments: Any, **options: Any) -> Any:
        if not options.get("readonly"):
            raise sqlite3.NotSupportedError("blobs open with readonly=True only: use UPDATE")
        return self._super_with_all_loaded().blobopen(*arguments, **options)

    def deserialize(self, *arguments: Any, **options: Any) -> None:
        raise sqlite3.NotSupportedError("use `pbranch import` to bring in a whole database")

    def close(self) -> None:
        self._runner.before_close()
        self._close()

    def _close(self) -> None:
        with suppress(sqlite3.Error), self._runner.internal.own():
            self._runner.leave()
        super().close()
        self._runner.release()

    def __del__(self) -> None:
        """Close the connection, so that its working copy is kept. Most scripts never close it."""
        if "_runner" in vars(self):
            with suppress(sqlite3.Error):
                self._close()
            self._runner.release()


class _Inherited(Connection):
    """What a connection becomes in a forked child. Its temporary files are still the parent's."""

    def __getattribute__(self, name: str) -> Any:
        if name == "_runner":
            raise sqlite3.OperationalError(forks.INHERITED)
        return super().__getattribute__(name)

    def rollback(self) -> None:
        pass

    def close(self) -> None:
        pass

    __del__ = close


def _after_fork(connection: Connection) -> None:
    if connection._runner._context.store.inherited:
        forks.keep_forever(connection)
        connection.__class__ = _Inherited


def connect(
    context: SqlContext,
    source: str | PinnedSnapshot,
    attached: Mapping[str, PinnedSnapshot],
    isolation_level: Any,
    detect_types: int = 0,
    check_same_thread: bool = False,
    timeout: float | None = None,
    cached_statements: int = 128,
    *,
    may_resume: bool = True,
) -> Connection:
    """Open a connection to a branch, given by name, or to a snapshot.

    `attached` gives snapshots to attach read-only, by database name. With a `timeout`, writes take
    the branch's lock: see `locking.py`. Without `may_resume`, no kept copy is used. The other
    arguments are those of `sqlite3.connect`.
    """
    kind: type[StatementRunner] = StatementRunner
    if timeout is not None and isinstance(source, str) and not context.store.readonly:
        from pbranch.sql.connection.locking import LockingRunner

        kind = LockingRunner
    with _as_sqlite_errors(), ExitStack() as undo:
        start = context.store.pinned(source) if isinstance(source, str) else source
        workspaces = []
        for snapshot, _keep in (start, *attached.values()):
            workspaces.append(Workspace(context.store, snapshot if may_resume else None))
            undo.callback(workspaces[-1].put_back)
        try:
            connection = sqlite3.connect(
                workspaces[0].location,
                timeout=5.0 if timeout is None else min(timeout, 1e6),
                factory=Connection,
                uri=any(workspace.is_kept for workspace in workspaces),
                isolation_level=isolation_level,
                detect_types=detect_types,
                check_same_thread=check_same_thread,
                cached_statements=cached_statements,
            )
            connection._isolation_level = _BASE.isolation_level.__get__(connection)
            connection.setlimit(sqlite3.SQLITE_LIMIT_LENGTH, MAX_VALUE + (1 << 16))
            connection._runner = kind(connection, context, source, attached, workspaces)
        except sqlite3.DatabaseError as error:
            if not any(workspace.has_caused(error) for workspace in workspaces):
                raise
            options = isolation_level, detect_types, check_same_thread, timeout, cached_statements
            return connect(context, source, attached, *options, may_resume=False)
        undo.pop_all()
    if connection._runner.mirrors.kept:
        connection._cursor_class = _KeptCursor
    forks.on_fork(connection, _after_fork)
    return connection
