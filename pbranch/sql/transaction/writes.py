"""What a connection's open transaction has written, from the first note to the branch."""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from itertools import chain, islice
from typing import Any

from msgspec.structs import replace

from pbranch.errors import ConstraintError
from pbranch.model.snapshot import SnapshotValue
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
        self.pending = False
        self.unwatched = False  # some of our triggers are off
        self._filled: set[str] = set()  # once a transaction, as taking a trigger off costs too

    def watch(self) -> None:
        with self._internal.unseen():
            self._capture.watch(self._mirror.state.snapshot.catalog)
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
            self.pending = True
            self._capture.read_notes()
            self._sequences.before_write()

    def before_filling(self, tables: Collection[tuple[str, str]]) -> None:
        """Before INSERT ... SELECT. Our trigger makes a full-text table write its index out for
        each row, at ten times the cost, so one that was empty is read whole instead."""
        snapshot = self._mirror.state.snapshot
        for name in snapshot.catalog.virtual - self._filled:
            table = snapshot.tables.get(name)
            if table and not table.rows.size and ("main", name) in tables:
                if self._internal.is_reading():
                    return
                self._filled.add(name)
                self._mirror.note_rewritten(table.schema.id)
                self.unwatched = True
                self._capture.stop_noting(table.schema)

    def after_write(self) -> None:
        self._sequences.after_write()

    def redefine(self, branch: str, execute: Callable[[], object]) -> None:
        """Run a CREATE, ALTER or DROP, and undo it if its result cannot be versioned."""
        from pbranch.sql.transaction.redefine import redefinition

        before = self._mirror.state
        with self._internal.savepoint():
            execute()
            with self._internal.own():
                declared = self._mirror.schema.declared()
                after = redefinition(declared, before, self._context.store.read(), branch)
                self._capture.watch((after or before).snapshot.catalog)
        if after:
            self._mirror.note_definitions(*after)

    def read_result(self) -> SnapshotValue:
        """The snapshot that the mirror holds, once SQLite has committed."""
        with self._internal.own():
            found = self._capture.read_result(self._context.store.spill())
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
        # A table with a key has the same rows, but may now share nodes with its predecessor.
        changed = [
            (result.tables[name], table)
            for name, table in published.tables.items()
            if table.rows is not result.tables[name].rows
        ]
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
