"""What a connection's open transaction has written, from the first note to the branch."""

import sqlite3
import warnings
from collections.abc import Callable, Collection, Iterator
from functools import partial
from itertools import chain, islice
from typing import Any

from msgspec.structs import replace

from pbranch.errors import ConstraintError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.bulk import Spill
from pbranch.rowmap.trie import RowMap
from pbranch.schema import virtual
from pbranch.schema.sqltext import is_virtual
from pbranch.sql.context import SqlContext
from pbranch.sql.transaction import capture
from pbranch.sql.transaction.capture import Capture
from pbranch.sql.transaction.overrides import Overrides
from pbranch.sql.transaction.sequences import Sequences
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.storage.pinned import PinnedSnapshot


class Writes:
    def __init__(self, context: SqlContext, mirror: Mirror) -> None:
        self._context = context
        self._mirror = mirror
        self._internal = mirror.internal
        self._capture = Capture(mirror.internal, mirror)
        self._sequences = Sequences(context.store, context.sequences, mirror)
        self.pending = self.has_published = False
        self.unwatched = False  # some of our triggers are off
        self._filled: set[str] = set()  # once a transaction, as taking a trigger off costs too

    def watch(self) -> None:
        is_idle = not (self._internal.connection.in_transaction or self._internal.is_reading())
        with self._internal.unseen():
            self._capture.watch(self._mirror.state.snapshot.catalog, at_once=is_idle)
        self.unwatched = False

    def without_insert_tracking(self, rows: Iterator[Any]) -> Iterator[Any]:
        """The rows of an executemany. Once they prove many, they may go in without being noted."""

        def interlude() -> Iterator[Any]:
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
        """Before a statement that may insert into these tables, given by database, or into any."""
        names = None if tables is None else [name for place, name in tables if place == "main"]
        self._sequences.before_write(names)

    def before_filling(self, tables: Collection[tuple[str, str]]) -> None:
        """Before INSERT ... SELECT among these tables, have the empty ones read whole at commit.

        That spares a note for each row of a large copy. And our trigger would make a full-text
        table write its index out for each row, at ten times the cost.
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
        self._capture.read_notes()
        for schema in self._mirror.state.snapshot.catalog.schemas:
            self._capture.forget_other_keys(schema)

    def after_write(self) -> None:
        self._sequences.after_write()

    def redefine(self, branch: str, execute: Callable[[], object], creates: bool) -> None:
        """Run a CREATE, ALTER or DROP, and undo it if its result cannot be versioned."""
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
            for text in virtual.rowid_warnings(after.snapshot.catalog, before.snapshot.catalog):
                warnings.warn(text, stacklevel=1)

    def read_result(self, branch: str, base: SnapshotValue) -> SnapshotValue:
        """The snapshot that the mirror holds, once SQLite has committed what began at `base`."""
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
        from pbranch.sql.transaction.publish import Work, publish  # most processes only query

        with self._internal.own():
            foreign_keys = bool(self._internal.value("PRAGMA foreign_keys"))
            lax = overrides.reach(result.catalog) or self._mirror.schema.loosened()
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
        # A trigger taken off before an implicit BEGIN came back inside it, so a rollback loses it.
        self.unwatched = self.unwatched or bool(self._filled)
        self._filled.clear()
        self._sequences.clear()
        self._capture.clear()
