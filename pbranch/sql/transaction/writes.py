"""Tracking what a connection's open transaction writes, and putting that on the branch."""

import sqlite3
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import chain, islice
from typing import TypeVar

from msgspec.structs import replace

from pbranch.errors import ConstraintError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.bulk import Spill
from pbranch.rowmap.trie import RowMap
from pbranch.schema.sqltext import is_virtual
from pbranch.sql.context import SqlContext
from pbranch.sql.transaction import capture
from pbranch.sql.transaction.capture import Capture
from pbranch.sql.transaction.overrides import Overrides
from pbranch.sql.transaction.sequences import Sequences
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.storage.pinned import PinnedSnapshot

T = TypeVar("T")


class Writes:
    """The write side of one connection, which its `StatementRunner` calls at each step.

    During a transaction it keeps the capture triggers and AUTOINCREMENT counters right, and follows
    DDL. Once SQLite has committed, the runner calls `read_result`, `publish` and `clear`.
    """

    def __init__(self, context: SqlContext, mirror: Mirror) -> None:
        self._context = context
        self._mirror = mirror
        self._internal = mirror.internal
        self._capture = Capture(mirror.internal, mirror)
        self._sequences = Sequences(context.store, context.sequences, mirror)
        # `pending`: the open transaction may have written. `has_published`: an earlier one did.
        self.pending = self.has_published = False
        self.unwatched = False  # some capture triggers are dropped, until the next `watch`
        # The tables whose trigger `before_filling` has dropped. It does so once per transaction,
        # because dropping a trigger has a cost too.
        self._filled: set[str] = set()

    def watch(self) -> None:
        """Put the capture triggers of every table in place."""
        is_idle = not (self._internal.connection.in_transaction or self._internal.is_reading())
        with self._internal.hidden_writes():
            self._capture.watch(self._mirror.state.snapshot.catalog, at_once=is_idle)
        self.unwatched = False

    def without_insert_tracking(self, rows: Iterator[T]) -> Iterator[T]:
        """Wrap the rows of an executemany, so that inserts may go unnoted once they are many."""

        def interlude() -> Iterator[T]:
            if self._internal.connection.in_transaction:
                self.unwatched = True
                self._capture.stop_noting_inserts()
            yield from ()

        return chain(islice(rows, capture.MANY + 1), interlude(), rows)

    def before_statement(self, sql: str, writes: bool) -> None:
        self._capture.replaces = self._capture.replaces or "replace" in sql.lower()
        if writes:
            if not self.pending:
                self._capture.forget_updates()
            self.pending = True
            self._capture.read_notes()

    def before_drawing_keys(self, tables: Collection[tuple[str, str]] | None) -> None:
        """Raise the AUTOINCREMENT counters of the tables that a statement may insert into.

        `tables` has (database, table) pairs. None means every table.
        """
        names = None if tables is None else [name for place, name in tables if place == "main"]
        self._sequences.before_write(names)

    def before_filling(self, tables: Collection[tuple[str, str]]) -> None:
        """Stop noting inserts into the empty tables that an INSERT ... SELECT may fill.

        Those tables are read whole at commit, which spares a note for each row of a large copy.
        Also, our trigger would make a full-text table write its index out for each row, at ten
        times the cost.
        """
        state = self._mirror.state
        used = [state.snapshot.tables.get(name) for database, name in tables if database == "main"]
        is_large = any(table and table.rows.size > capture.MANY for table in used)
        for table in used:
            if table is None or table.rows.size or table.schema.folded in self._filled:
                continue
            schema = table.schema
            needs_no_notes = schema.id in state.fresh or not schema.generates_keys
            if (
                schema.is_virtual or (is_large and needs_no_notes)
            ) and not self._internal.is_reading():
                self._filled.add(schema.folded)
                self.unwatched = True
                self._capture.stop_noting(schema)

    def after_undone_definitions(self) -> None:
        """Drop the notes that no longer fit their tables, after ROLLBACK TO has undone DDL."""
        self._capture.read_notes()
        for schema in self._mirror.state.snapshot.catalog.schemas:
            self._capture.forget_other_keys(schema)

    def after_write(self) -> None:
        self._sequences.after_write()

    def redefine(self, branch: str, execute: Callable[[], object], creates: bool) -> None:
        """Run a CREATE, ALTER or DROP, and undo it if its result cannot be versioned."""
        from pbranch.schema.hidden_rowids import rowid_warnings
        from pbranch.sql.transaction.redefine import creation, redefinition

        before, schema = self._mirror.state, self._mirror.schema
        with self._internal.savepoint():
            last = schema.last_row()
            execute()
            with self._internal.own():
                state, made = self._context.store.read(), schema.rows_after(last)
                is_plain = not (
                    before.snapshot.catalog.virtual or any(is_virtual(r[3]) for r in made)
                )
                if creates and is_plain:  # which spares reading every definition again
                    after = creation(made, before, state, branch)
                else:
                    after = redefinition(schema.declared(), before, state, branch)
                self._capture.watch((after or before).snapshot.catalog, before.snapshot.catalog)
        if after:
            self._mirror.note_definitions(*after)
            for text in rowid_warnings(after.snapshot.catalog, before.snapshot.catalog):
                warnings.warn(text, stacklevel=1)

    def read_result(self, branch: str, base: SnapshotValue) -> SnapshotValue:
        """Read the snapshot that the working copy holds, after a transaction begun at `base`."""
        from pbranch.sql.transaction.result import read_result  # most processes only query

        store = self._context.store

        def committed(table: TableValue) -> list[RowMap]:
            state = store.read()
            at = state.branches.get(branch)
            tables = state.commit(at.head).snapshot.in_order() if at else []
            return [other.rows for other in tables if other.schema.id == table.schema.id]

        def spill_for(table: TableValue) -> Spill:
            return store.spill(partial(committed, table))

        with self._internal.own():
            found = read_result(self._mirror, self._capture, base, spill_for)
            return self._sequences.counted(found)

    def publish(
        self, branch: str, base: SnapshotValue, result: SnapshotValue, overrides: Overrides
    ) -> None:
        """Put a transaction's result on its branch.

        If the connection has changed SQLite's rules, or a table has a looser stand-in, the changes
        are first checked under the real rules. Raises sqlite3.IntegrityError if they fail.
        """
        from pbranch.sql.transaction.publish import Work, publish  # most processes only query

        with self._internal.own():
            foreign_keys = bool(self._internal.value("PRAGMA foreign_keys"))
            lax = overrides.affect_constraints(result.catalog) or self._mirror.schema.loosened()
        if lax:
            before = PinnedSnapshot(base, self._mirror.state.keep)
            try:
                self._context.checker.require(before, result, foreign_keys)
            except ConstraintError as error:
                raise sqlite3.IntegrityError(
                    f"{error}. A commit must hold under stock SQLite's rules, so it was rolled back"
                ) from error
        noted = self._capture.inserted, self._capture.deleted, self._capture.unnoted
        fresh, floors = self._mirror.state.fresh, self._sequences.floors
        evicting = self._capture.may_have_evicted()
        work = Work(base, result, *noted, evicting, fresh, floors, foreign_keys)
        published = publish(self._context, branch, work)
        self.has_published = True
        # A table with a key has the same rows, but may now share nodes with its predecessor.
        pairs = zip(result.in_order(), published.in_order())
        changed = [(own, table) for own, table in pairs if table.rows is not own.rows]
        if changed or published.catalog is not result.catalog:
            for own, table in changed:
                if own.schema.key:
                    result = result.with_rows(replace(own, rows=table.rows))
            published = result
        self._mirror.note_commit(published)

    def clear(self) -> None:
        self.pending = False
        # A trigger that was dropped before an implicit BEGIN is created again inside the
        # transaction, so a rollback loses it.
        self.unwatched = self.unwatched or bool(self._filled)
        self._filled.clear()
        self._sequences.clear()
        self._capture.clear()
