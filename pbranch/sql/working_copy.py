"""What happens before and after each statement of a connection.

The rule is short: outside a transaction the copy catches up before a statement, and whenever a
statement leaves no transaction open, whatever the copy holds beyond its snapshot is published.
So it does not matter how a transaction ended.
"""

import sqlite3
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice
from typing import Any, NamedTuple

from pbranch.errors import ConstraintError
from pbranch.sql import capture
from pbranch.sql.capture import Capture
from pbranch.sql.context import SqlContext
from pbranch.sql.internal_cursor import InternalCursor
from pbranch.sql.mirror import Mirror, Reflected
from pbranch.sql.overrides import Overrides
from pbranch.sql.plan import DML, Plan, Planner
from pbranch.sql.publish import Work, publish
from pbranch.sql.redefine import Redefined, redefined
from pbranch.sql.sequences import Sequences
from pbranch.sql.workspace import Workspace
from pbranch.storage.pinned import PinnedSnapshot
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import keywords, last_name, quote

_READY = 1024
_total_changes: Callable[[sqlite3.Connection], int] = vars(sqlite3.Connection)[
    "total_changes"
].__get__
_DAMAGED = "the kept working copy was damaged: the transaction was rolled back, so try it again"


class _Savepoint(NamedTuple):
    name: str | None  # None for the start of the transaction
    reflected: list[Reflected]
    rewritten: frozenset[int]
    fresh: frozenset[int]


class WorkingCopy:
    def __init__(
        self,
        connection: sqlite3.Connection,
        context: SqlContext,
        source: str | PinnedSnapshot,
        attached: Mapping[str, PinnedSnapshot],
        workspaces: Sequence[Workspace],
    ) -> None:
        """The workspaces are the connection's own, then one for each attached snapshot."""
        self.source = source  # a branch's name, or a snapshot
        self.internal = internal = InternalCursor(connection).furnish()
        self.overrides = Overrides()
        self._context = context
        self._connection = connection
        self._mirror = Mirror(internal, lenient=True)
        self._mirrors = [self._mirror]
        self._workspaces = workspaces
        workspaces[0].start(self._mirror)
        for (name, other), workspace in zip(attached.items(), workspaces[1:]):
            internal.run(f"ATTACH ? AS {quote(name)}", (workspace.location,))
            self._mirrors.append(Mirror(internal, name, lenient=True))
            workspace.start(self._mirrors[-1])
            self._mirrors[-1].follow(*other)
        self._kept = [workspace for workspace in workspaces if workspace.is_kept]
        self._resuming = workspaces[0].is_kept
        self._planner = Planner(internal, self._mirrors)
        writable = isinstance(source, str) and not context.store.readonly
        self._capture = Capture(internal, self._mirror) if writable else None
        self._ready: set[str] = set()  # statements that only read, and only what is loaded
        self._branches: object = None  # the map of branches that the copy is known to reflect
        self._lost = False  # an interrupt left the copy in an unknown state
        # The open transaction: where it began, and what each rollback would go back to.
        self._base = self._mirror.reflected.snapshot
        self._wrote = False
        self._rewritten: frozenset[int] = frozenset()
        self._fresh: frozenset[int] = frozenset()
        self._savepoints: list[_Savepoint] = []
        self._sequences = Sequences(context.store, context.sequences, self._mirror)
        self._unwatched = False  # some of our triggers are off
        self._bypassed = False  # something was written around us, so the rows are not to be kept
        self._counted = 0, 0
        self._note_own_work()

    def move_to(self, branch: str) -> None:
        if branch != self.source:
            self.source, self._branches = branch, None

    def leave(self) -> None:
        """Before the connection closes: have large tables kept for the next one."""
        if self._connection.in_transaction:
            self._notice_bypass()
            with self.internal.own():
                self.internal.run("ROLLBACK")
            if not self._savepoints:  # it was opened around us
                return
            self._roll_back_to(None)
            self._note_own_work()
        self._notice_bypass()
        for mirror, workspace in zip(self._mirrors, self._workspaces):
            bent = self.overrides.reach(mirror.reflected.snapshot.catalog)
            if not (self._lost or self._bypassed or bent):
                workspace.leave()

    def _counters(self) -> tuple[int, int]:
        """What shows a write. A backup into the connection shows only in the schema's version,
        unless the copy is kept already."""
        if self._connection.in_transaction or not self._workspaces[0].is_to_be_saved:
            return _total_changes(self._connection), self._counted[1]
        with self.internal.own():
            return _total_changes(self._connection), self.internal.value("PRAGMA schema_version")

    def _notice_bypass(self) -> None:
        self._bypassed = self._bypassed or self._counters() != self._counted

    def _note_own_work(self) -> None:
        for workspace in self._kept:
            workspace.note_writes()
        self._counted = self._counters()

    def release(self) -> None:
        """Let go of the snapshots and copies, once the connection is closed."""
        for workspace in self._workspaces:
            workspace.put_back()
        self._end_transaction()
        self.forget_plans()
        self.source, self._branches, self._base = "", None, SnapshotValue.of()
        for mirror in self._mirrors:
            mirror.reflected = Reflected(self._base, frozenset())

    def is_ready(self, sql: str) -> bool:
        """The fast path: can the statement simply be run?"""
        if sql not in self._ready or (self._kept and not self._is_sound()):
            return False
        return (
            self._connection.in_transaction
            or not isinstance(self.source, str)
            or self._context.store.read().branches is self._branches
        )

    @property
    def is_kept(self) -> bool:
        return bool(self._kept)

    def _is_sound(self) -> bool:
        return all(workspace.is_sound() for workspace in self._kept)

    def blames_copy(self, error: BaseException) -> bool:
        return any(workspace.is_to_blame(error) for workspace in self._kept)

    def run(
        self, sql: str, parameters: Any, execute: Callable[[Plan], object], repeatable: bool = True
    ) -> None:
        """Run one statement through `execute`. `parameters` is any one set that suits it."""
        self.attempt(lambda: self._run(sql, parameters, execute), repeatable)

    def hurried(self, rows: Iterator[Any]) -> Iterator[Any]:
        """The rows of an executemany. Once they prove many, they may go in without being noted."""

        def interlude() -> Iterator[Any]:
            if self._capture and self._connection.in_transaction:
                self._unwatched = True
                self._capture.stop_noting_inserts()
            yield from ()

        return chain(islice(rows, capture.MANY + 1), interlude(), rows)

    def attempt(self, work: Callable[[], object], repeatable: bool = True) -> None:
        """If a kept copy fails, go on without it. Only an open transaction goes with it."""
        repeatable = repeatable and not self._connection.in_transaction
        try:
            if self._kept and not self._is_sound():
                self._replace_damaged()
            self._notice_bypass()
            work()
        except sqlite3.DatabaseError as error:
            if not self.blames_copy(error):
                raise
            self._replace_damaged()
            if not repeatable:
                raise sqlite3.OperationalError(_DAMAGED) from None
            work()
        finally:
            with suppress(sqlite3.Error):  # it is closed, or the next statement will find out
                self._note_own_work()

    def _replace_damaged(self) -> None:
        was_open = self._connection.in_transaction
        if was_open:
            with self.internal.own(), suppress(sqlite3.DatabaseError):
                self.internal.run("ROLLBACK")
            self._roll_back_to(None)
        self._end_transaction()
        self.forget_plans()
        for mirror, workspace in zip(self._mirrors, self._workspaces):
            if workspace.damaged:
                workspace.replace(mirror.reflected)
        self._kept = [workspace for workspace in self._kept if workspace.is_kept]
        self._lost, self._branches = True, None
        if was_open:
            raise sqlite3.OperationalError(_DAMAGED)

    def _run(self, sql: str, parameters: Any, execute: Callable[[Plan], object]) -> None:
        in_transaction = self._connection.in_transaction
        if self._unwatched:
            self._watch()
            self._unwatched = False
        if not in_transaction:
            self.catch_up()
        plan = self._planner.plan(sql, parameters)
        if plan.writes - ({"main"} if self._capture else set()):
            raise sqlite3.OperationalError("attempt to write a readonly database")
        self._prepare(plan, sql, in_transaction)
        try:
            if plan.redefines:
                self._redefine(lambda: execute(plan))
            else:
                execute(plan)
            self._track(plan, sql)
        except Exception as error:
            if self.blames_copy(error):
                raise
            if in_transaction and not self._connection.in_transaction:
                self._roll_back_to(None)
            self._settle()  # OR FAIL and executemany keep the rows before the error
            raise
        except BaseException:
            self._lost = self._lost or not self._connection.in_transaction
            raise
        self._settle()

    def catch_up(self) -> None:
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
        old = self._mirror.reflected.snapshot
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
        self.internal.furnish()
        if self._capture:
            with self.internal.unseen():
                self._capture.watch(self._mirror.reflected.snapshot.catalog)

    def load_all(self) -> None:
        if not self._connection.in_transaction:
            self.catch_up()
        self._load(None)

    def _load(self, tables: frozenset[tuple[str, str]] | None) -> None:
        for mirror, workspace in zip(self._mirrors, self._workspaces):
            if tables is None:
                wanted = list(mirror.reflected.snapshot.tables)
            else:
                wanted = [name for database, name in tables if database == mirror.database]
            if mirror.load(wanted):
                self._planner.forget()
                workspace.note_size()

    def load_related(self) -> None:
        """Load the tables that foreign keys join. With those on, a load would break them."""
        children = [s for s in self._mirror.reflected.snapshot.catalog.schemas if s.parents]
        related = {name for s in children for name in (s.folded, *s.parents)}
        usable = related - self._mirror.schema.unusable().keys()
        self._load(frozenset(("main", name) for name in usable))

    def forget_plans(self) -> None:
        self._planner.forget()
        self._ready.clear()

    def _prepare(self, plan: Plan, sql: str, in_transaction: bool) -> None:
        if plan.verb in ("pragma", "explain"):  # a pragma takes effect even if it then fails
            self.overrides.pragma(sql)
            self.forget_plans()
        if plan.verb == "analyze" or (plan.verb == "pragma" and "optimize" in sql.lower()):
            for mirror in self._mirrors:
                mirror.analyzed = True
        self._load(plan.tables)
        if plan.verb == "alter" and plan.redefines:
            self._mirror.schema.require_alterable(sql)
        if not in_transaction:
            opens = plan.verb in ("begin", "savepoint") or (
                plan.verb in DML and self._connection.isolation_level is not None
            )
            if opens and self.internal.value("PRAGMA foreign_keys"):
                self.load_related()  # they cannot be turned off once inside
            self._savepoints = [self._savepoint(None)]
        if self._capture:
            self._capture.replaces = self._capture.replaces or "replace" in sql.lower()
        if self._capture and plan.writes:
            self._wrote = True
            self._capture.read_notes()
            self._sequences.before_write()

    def _redefine(self, execute: Callable[[], object]) -> None:
        assert self._capture is not None and isinstance(self.source, str)
        before = Redefined(self._mirror.reflected, self._rewritten, self._fresh)
        self.forget_plans()
        with self.internal.savepoint():
            execute()
            with self.internal.own():
                declared = self._mirror.schema.declared()
                after = redefined(declared, before, self._context.store.read(), self.source)
                self._capture.watch(after.reflected.snapshot.catalog)
        self._mirror.reflected, self._rewritten, self._fresh = after

    def _savepoint(self, name: str | None) -> _Savepoint:
        reflected = [mirror.reflected for mirror in self._mirrors]
        return _Savepoint(name, reflected, self._rewritten, self._fresh)

    def _track(self, plan: Plan, sql: str) -> None:
        """Loads and definitions are undone by a rollback, so keep step with SQLite's savepoints."""
        if plan.verb in ("savepoint", "release", "rollback"):
            name = last_name(sql)
            if plan.verb == "savepoint":
                self._savepoints.append(self._savepoint(name))
            elif plan.verb == "release":
                del self._savepoints[self._find(name) :]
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
        if plan.writes:
            self._sequences.after_write()

    def _find(self, name: str | None) -> int:
        return max(place for place, saved in enumerate(self._savepoints) if saved.name == name)

    def _roll_back_to(self, name: str | None) -> None:
        del self._savepoints[self._find(name) + 1 :]
        _, reflected, self._rewritten, self._fresh = self._savepoints[-1]
        for mirror, old in zip(self._mirrors, reflected):
            if mirror.reflected is not old:
                mirror.reflected = old
                self.forget_plans()
        if name is None:
            self._wrote = False

    def _settle(self) -> None:
        if self._connection.in_transaction:
            return
        try:
            if self._wrote:
                self._publish()
        finally:
            self._end_transaction()

    def _publish(self) -> None:
        """Whether or not this succeeds, the next catch-up brings the copy to the branch."""
        assert self._capture is not None and isinstance(self.source, str)
        self._lost, self._branches = True, None
        with self.internal.own():
            harvest = self._capture.harvest(self._rewritten, self._context.store.spill())
            result = self._sequences.counted(harvest)
            foreign_keys = bool(self.internal.value("PRAGMA foreign_keys"))
            lax = self.overrides.reach(result.catalog) or self._mirror.schema.loosened()
        self._workspaces[0].note_writes()
        if self._workspaces[0].damaged:
            raise sqlite3.OperationalError(_DAMAGED)
        self._mirror.reflected = self._mirror.reflected._replace(snapshot=result)
        self._lost = False
        if result is not self._base:
            if lax:
                self._require_stock_rules(result, foreign_keys)
            inserted, floors = self._capture.inserted, self._sequences.floors
            work = Work(self._base, result, inserted, self._fresh, floors, foreign_keys)
            publish(self._context, self.source, work)

    def _require_stock_rules(self, result: SnapshotValue, foreign_keys: bool) -> None:
        before = PinnedSnapshot(self._base, self._mirror.reflected.keep)
        try:
            self._context.checker.require(before, result, foreign_keys)
        except ConstraintError as error:
            raise sqlite3.IntegrityError(
                f"{error}. A commit must hold under stock SQLite's rules, so it was rolled back"
            ) from error

    def _end_transaction(self) -> None:
        self._wrote, self._rewritten, self._fresh = False, frozenset(), frozenset()
        self._savepoints = []
        self._sequences.clear()
        if self._capture:
            self._capture.clear()
