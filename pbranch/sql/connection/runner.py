"""What happens before and after each statement of a connection.

Two rules keep the working copy and the branch in step:

- Before a statement that is outside a transaction, the working copy catches up with the branch.
- After a statement that leaves no transaction open, whatever the working copy holds beyond its
  snapshot is *published*, that is, put on the branch.

So it does not matter how a transaction ended: by COMMIT, by RELEASE, or as a single statement.
Between the two steps, each statement is planned (see `plan.py`), has its tables loaded, and is run
by SQLite. `StatementRunner._run` has the whole sequence.
"""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from typing import TypeVar

from pbranch.model.snapshot import SnapshotValue
from pbranch.schema import geometry
from pbranch.schema.sqltext import keywords, last_name
from pbranch.sql.connection.attaching import refuse_attached_database
from pbranch.sql.connection.fetching import CopyDamaged, end_readers
from pbranch.sql.connection.mirror_set import MirrorSet
from pbranch.sql.connection.plan import DML, Plan, Planner
from pbranch.sql.context import SqlContext
from pbranch.sql.transaction.overrides import Overrides
from pbranch.sql.transaction.savepoints import Savepoints
from pbranch.sql.transaction.writes import Writes
from pbranch.sql.working_copy import workspace
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.working_copy.workspace import Workspace
from pbranch.storage.pinned import PinnedSnapshot

T = TypeVar("T")
_READY = 1024  # the most statements that `is_ready` remembers
_DAMAGED = "the kept working copy was damaged: the transaction was rolled back, so try it again"


def _copies_rows(plan: Plan, sql: str) -> bool:
    """Return whether a statement looks like an INSERT ... SELECT into the main database."""
    return plan.verb == "insert" and "main" in plan.writes and "select" in sql.lower()


class StatementRunner:
    """Runs a connection's statements in its working copy, and keeps that and the branch in step."""

    def __init__(
        self,
        connection: sqlite3.Connection,
        context: SqlContext,
        source: str | PinnedSnapshot,
        attached: Mapping[str, PinnedSnapshot],
        workspaces: Sequence[Workspace],
    ) -> None:
        self.source = source  # a branch's name, or a snapshot
        self.internal = internal = InternalCursor(connection).create_temp_table()
        self.overrides = Overrides()
        self._context = context
        self._connection = connection
        self.mirrors = MirrorSet(internal, attached, workspaces)
        self._mirror = self.mirrors.main
        self._resuming = workspaces[0].is_kept  # a kept copy has yet to catch up for the first time
        self._planner = Planner(internal, self.mirrors.all)
        writable = isinstance(source, str) and not context.store.readonly
        self._savepoints = Savepoints(self.mirrors.all)
        self._writes = Writes(context, self._mirror) if writable else None
        self._ready: set[str] = set()  # statements that only read, and only what is loaded
        self._branches: object = None  # the map of branches that the copy is known to reflect
        # How many writes are executing. A write's functions or parameters may run more statements.
        self._running_writes = 0
        self._lost = False  # an interrupt or damage left the copy in an unknown state
        self._base = self._mirror.state.snapshot  # the snapshot at the transaction's start
        self.mirrors.note_own_work()

    def move_to(self, branch: str) -> None:
        """Point the connection at another branch. The next statement catches up with it."""
        if branch != self.source:
            self.source, self._branches = branch, None

    def before_close(self) -> None:
        """Checkpoint a long journal, if this connection wrote and its copy is to be kept.

        Otherwise the copy's manifest would have to include the rows that are only in the journal.
        This writes to the pbranch file, so a finalizer must not call it.
        """
        if self._writes and self._writes.has_published and self.mirrors.will_keep:
            self._context.store.empty_long_journal()

    def leave(self) -> None:
        """Roll back any open transaction, and prepare large working copies to be kept.

        Call this before the connection closes.
        """
        if self._connection.in_transaction:
            self.mirrors.notice_bypass()
            with self.internal.own():
                self.internal.run("ROLLBACK")
            if not self._savepoints:  # it bypassed the runner, so we cannot tell what to keep
                return
            self._roll_back_to(None)
            self.mirrors.note_own_work()
        if not self._lost:
            self.mirrors.leave(self.overrides)

    def release(self) -> None:
        """Let go of the snapshots and copies, once the connection is closed."""
        self.mirrors.release()
        self._end_transaction()
        self.forget_plans()
        self.source, self._branches, self._base = "", None, SnapshotValue.of()

    def is_ready(self, sql: str) -> bool:
        """Return whether a statement can take the fast path, straight to SQLite.

        It can if it is a query that has run before, and the working copy need not catch up.
        """
        if sql not in self._ready or (self.mirrors.kept and not self.mirrors.is_sound()):
            return False
        return (
            self._connection.in_transaction
            or not isinstance(self.source, str)
            or self._context.store.read().branches is self._branches
        )

    def run(
        self,
        sql: str,
        parameters: object,
        execute: Callable[[Plan], object],
        repeatable: bool = True,
    ) -> None:
        """Run one statement by calling `execute`, with all the steps before and after it.

        `parameters` is any one set of parameters that suits the statement. `repeatable` is as for
        `attempt`.
        """

        def as_user(plan: Plan) -> None:
            self.internal.busy = False
            try:
                execute(plan)
            finally:
                self.internal.busy = True

        self.attempt(lambda: self._run(sql, parameters, as_user), repeatable)

    def is_own_trigger(self, name: str | None) -> bool:
        """Return whether this names one of the triggers by which `capture.py` notes writes."""
        if name is None or not name.startswith(OWN_PREFIX):
            return False
        return name.rpartition("_")[2] in map(str, self._mirror.state.snapshot.catalog.ids)

    def without_insert_tracking(self, rows: Iterator[T]) -> Iterator[T]:
        return self._writes.without_insert_tracking(rows) if self._writes else rows

    def attempt(self, work: Callable[[], object], repeatable: bool = True) -> None:
        """Call `work`, and recover if a kept copy turns out to be damaged.

        The damaged copy is replaced, and `work` is called again. If a transaction was open, or
        `work` has begun and is not `repeatable`, the transaction is rolled back and CopyDamaged is
        raised instead.
        """
        was_open, was_busy = self._connection.in_transaction, self.internal.busy
        try:
            self.internal.busy = True
            if self.mirrors.kept and not self.mirrors.is_sound():
                self._replace_damaged()
                if was_open:
                    raise CopyDamaged(_DAMAGED)
            self.mirrors.notice_bypass()
            work()
        except sqlite3.DatabaseError as error:
            if not self.mirrors.has_caused(error):
                raise
            self._replace_damaged()
            if was_open or not repeatable:
                raise CopyDamaged(_DAMAGED) from None
            work()
        finally:
            try:
                self.mirrors.note_own_work()
            except sqlite3.Error:
                pass  # the connection is closed, or the next statement will meet the error
            finally:
                self.internal.busy = was_busy

    def _replace_damaged(self) -> None:
        end_readers(self._connection)
        if self._connection.in_transaction:
            with self.internal.own(), suppress(sqlite3.DatabaseError):
                self.internal.run("ROLLBACK")
            if self._savepoints:  # without any, it was the runner's own and not the user's
                self._roll_back_to(None)
        self._end_transaction()
        self.forget_plans()
        self.mirrors.replace_damaged()
        self._lost, self._branches = True, None

    def _run(self, sql: str, parameters: object, execute: Callable[[Plan], object]) -> None:
        in_transaction = self._connection.in_transaction
        if self._writes and self._writes.unwatched:
            self._watch()
        if not (in_transaction or self._running_writes):
            self.catch_up()
        plan = self._planner.plan(sql, parameters)
        if plan.writes - ({"main"} if self._writes else set()):
            raise sqlite3.OperationalError("attempt to write a readonly database")
        self._prepare(plan, sql, in_transaction)
        try:
            if plan.redefines:
                self._redefine(lambda: execute(plan), creates=plan.verb == "create")
            else:
                self._execute(plan, execute)
            if plan.verb == "attach":
                refuse_attached_database(self.internal, self._context.store)
            if plan.configures:
                self._redefine(lambda: None)
            self._after_statement(plan, sql)
        except Exception as error:
            if self.mirrors.has_caused(error):
                raise
            if in_transaction and not self._connection.in_transaction:
                self._roll_back_to(None)
            # OR FAIL and executemany keep the rows that they wrote before the error.
            self._publish_if_committed(in_transaction)
            raise
        except BaseException:
            self._lost = self._lost or not self._connection.in_transaction
            raise
        self._publish_if_committed(in_transaction)

    def _execute(self, plan: Plan, execute: Callable[[Plan], object]) -> None:
        if not (plan.writes and self._writes):
            execute(plan)
            return
        self._running_writes += 1
        try:
            execute(plan)
        finally:
            self._running_writes -= 1
            self._writes.pending = True  # a statement inside this one may have ended a transaction

    def catch_up(self) -> None:
        """Bring the working copy up to date with its branch or snapshot, outside a transaction.

        A change of definitions is put off while a cursor is half read.
        """
        if self._lost:
            self._end_transaction()
            self._mirror.reset()
            self.forget_plans()
            self._watch()
            self._lost = False
        if isinstance(self.source, str):
            state = self._context.store.read()
            branches, held = (
                state.branches,
                PinnedSnapshot(state.branch(self.source).snapshot, state.archive),
            )
        else:
            branches, held = None, self.source
        old = self._mirror.state.snapshot
        if held.snapshot.catalog != old.catalog and old.tables and self.internal.is_reading():
            self._base, self._branches = old, None  # as in SQLite, an open cursor fixes the view
            return
        self._lost = True
        if self._mirror.follow(*held) or self._resuming:
            self.forget_plans()
            self._watch()
        if self._resuming:
            self._mirror.restart_sequences()
            self._resuming = False
        self._base, self._branches, self._lost = held.snapshot, branches, False

    def _watch(self) -> None:
        """Create the temporary table, functions and capture triggers that the connection lacks."""
        self.internal.create_temp_table()
        with self.internal.own():
            geometry.provide(self._connection, self._mirror.state.snapshot.catalog)
        if self._writes:
            self._writes.watch()

    def load_all(self) -> None:
        if not self._connection.in_transaction:
            self.catch_up()
        self._load(None)

    def _load(self, tables: frozenset[tuple[str, str]] | None, writes: bool = False) -> None:
        try:
            loaded = self.mirrors.load(tables, writes)
        except BaseException:
            self._planner.forget()  # some may have been loaded
            raise
        if loaded:
            self._planner.forget()

    def load_related(self) -> None:
        """Load every table that has a foreign key or is the target of one.

        This must come before foreign keys are enforced, as loading one table at a time would then
        violate them.
        """
        children = [s for s in self._mirror.state.snapshot.catalog.schemas if s.parents]
        related = {name for s in children for name in (s.folded, *s.parents)}
        usable = related - self._mirror.schema.unusable().keys()
        self._load(frozenset(("main", name) for name in usable))

    def forget_plans(self) -> None:
        self._planner.forget()
        self._ready.clear()

    def _prepare(self, plan: Plan, sql: str, in_transaction: bool) -> None:
        """Get ready for a planned statement: load its tables, and start to track its writes."""
        if plan.verb in ("pragma", "explain"):  # a pragma takes effect even if it then fails
            self.overrides.pragma(sql)
            self.mirrors.note_pragma(sql)
            self.forget_plans()
        if self.mirrors.kept and self._may_change_much(plan) and self._is_unwritten(in_transaction):
            self.mirrors.before_large_change(self.overrides)
        self._load(plan.tables, "main" in plan.writes and not plan.redefines)
        if plan.verb == "alter" and plan.redefines:
            self._mirror.schema.require_alterable(sql)
        if not in_transaction:
            opens = plan.verb in ("begin", "savepoint") or (
                plan.verb in DML and self._connection.isolation_level is not None
            )
            if opens and self.internal.value("PRAGMA foreign_keys"):
                self.load_related()  # foreign keys cannot be turned off inside a transaction
            self._savepoints.begin()
        if self._writes:
            self._writes.before_statement(sql, bool(plan.writes))
            if plan.may_draw_keys:
                self._writes.before_drawing_keys(plan.tables)
            if _copies_rows(plan, sql):
                self._writes.before_filling(plan.tables or ())

    def _may_change_much(self, plan: Plan) -> bool:
        """Return whether a statement is DDL, or a write that scans a whole large table."""
        if plan.redefines or not (plan.scanned and "main" in plan.writes):
            return plan.redefines
        tables = self._mirror.state.snapshot.tables
        scanned = (tables.get(name) for database, name in plan.scanned if database == "main")
        return any(table and table.rows.size >= workspace.MIN_ROWS for table in scanned)

    def _is_unwritten(self, in_transaction: bool) -> bool:
        """Return whether the open transaction, if any, has neither written nor loaded anything."""
        is_pending = self._writes is not None and self._writes.pending
        return not in_transaction or (not is_pending and self._savepoints.is_at_start())

    def _redefine(self, execute: Callable[[], object], creates: bool = False) -> None:
        assert self._writes is not None and isinstance(self.source, str)
        self.forget_plans()
        self._writes.redefine(self.source, execute, creates)

    def _after_statement(self, plan: Plan, sql: str) -> None:
        """Update the savepoints, cached plans and drawn keys after a statement has succeeded."""
        if plan.verb in ("savepoint", "release", "rollback"):
            name = last_name(sql)
            if plan.verb == "savepoint":
                self._savepoints.add(name)
            elif plan.verb == "release":
                self._savepoints.release(name)
            else:
                self._roll_back_to(name if "to" in keywords(sql) else None)
        elif plan.verb in ("select", "values", "with") and not plan.writes:
            if len(self._ready) >= _READY:
                self._ready.clear()
            self._ready.add(sql)
        elif plan.verb not in (*DML, "with", "begin", "commit", "end", ""):
            self.forget_plans()
            if plan.verb == "drop" or "temp_store" in sql.lower():  # that pragma empties temp
                self._watch()
        if plan.may_draw_keys and self._writes:
            self._writes.after_write()

    def _roll_back_to(self, name: str | None) -> None:
        """Follow SQLite's rollback to a savepoint, or for None of the whole transaction."""
        catalog = self._mirror.state.snapshot.catalog
        if self._savepoints.roll_back_to(name):
            self.forget_plans()
        if name and self._writes and catalog is not self._mirror.state.snapshot.catalog:
            self._writes.after_undone_definitions()
        if name is None and self._writes:
            self._writes.pending = False

    def _publish_if_committed(self, was_open: bool) -> None:
        """Publish what SQLite has committed, unless a transaction is still open.

        A statement that runs inside another write publishes only if it ended a transaction.
        """
        if self._connection.in_transaction or (self._running_writes and not was_open):
            return
        try:
            if self._writes and self._writes.pending:
                self._publish(self._writes)
        finally:
            self._end_transaction()
            # A write that is still running goes on in a new transaction of its own.
            if self._writes and self._running_writes:
                self._base = self._mirror.state.snapshot
                self._writes.before_statement("", writes=True)
                self._writes.before_drawing_keys(None)

    def _publish(self, writes: Writes) -> None:
        """Read the transaction's result from the working copy, and put it on the branch.

        Whether or not this succeeds, the next catch-up makes the copy equal to the branch.
        """
        assert isinstance(self.source, str)
        self._lost, self._branches = True, None
        result = writes.read_result(self.source, self._base)
        if not self.mirrors.survived_commit():
            raise CopyDamaged(_DAMAGED)
        self._mirror.note_commit(result)
        self._lost = False
        self.mirrors.note_size()
        if result is not self._base:
            writes.publish(self.source, self._base, result, self.overrides)

    def _end_transaction(self) -> None:
        self._savepoints.clear()
        self._mirror.note_transaction_end()
        if self._writes:
            self._writes.clear()
