"""The `Mirror`, which keeps a working copy (an SQLite database) equal to a snapshot.

A mirror creates every definition at once, but leaves each table empty until it is first asked to
*load* that table. From then on it *catches up* by diff:

    mirror.follow(snapshot)  # creates all tables, empty
    mirror.load(["prices"])  # inserts the rows of one table
    mirror.follow(later)     # applies only the rows of `prices` that differ

The mirror's `state` always says what the database holds, and only the mirror assigns that state.
Code that changes the database by other means must tell the mirror, through `resume`, `roll_back` or
one of the `note_` methods.
"""

from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext
from functools import partial
from itertools import chain, islice
from math import nan
from typing import NamedTuple, TypeVar

from pbranch.errors import CorruptError, FormatError
from pbranch.memory.cycle_collector import paused_gc
from pbranch.memory.spool import batched
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row, key_cells, same_row
from pbranch.rowmap.trie import Change
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import fold, quote
from pbranch.sql.working_copy import derived_indexes
from pbranch.sql.working_copy.alterations import renames, with_added_columns
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror_schema import MirrorSchema
from pbranch.sql.working_copy.selecting import by_key

_CELLS_AT_ONCE = 900  # the parameters of one INSERT
_LARGE = 5000  # rows, above which a load or a catch-up takes the bulk path
_LISTED = 500  # a diff with this many changes is streamed, and not held in a list


_Rows = TypeVar("_Rows", bound=Collection[tuple[Key, Row | None]])


class MirrorState(NamedTuple):
    """What a mirror holds: a snapshot's definitions, and the rows of the loaded tables."""

    snapshot: SnapshotValue
    loaded: frozenset[str]  # folded names
    keep: object = None  # keeps the snapshot's nodes from being collected, as in `PinnedSnapshot`
    built: frozenset[str] = frozenset()  # the derived tables that are ready for use
    # The built derived tables that are known to match their content, because the user's statements
    # have written to neither.
    exact: frozenset[str] = frozenset()
    # The ids of the tables whose rows must all be read at commit, because the open transaction
    # created them or changed their layout.
    rewritten: frozenset[int] = frozenset()
    # The ids of the tables that the open transaction created. Such a table may have inherited its
    # id from an older table, but it is not that table.
    fresh: frozenset[int] = frozenset()


_BLANK = MirrorState(SnapshotValue.of(), frozenset())


class Mirror:
    """Keeps one database of a connection (main, or an attached one) equal to a snapshot.

    With `lenient`, a definition that this SQLite cannot create gets a stand-in, and fails only when
    its table is used. With `finds_suspects`, CHECK constraints stay on even for large loads, so
    that `suspects` lists every loaded table whose rows break a constraint.
    """

    def __init__(
        self,
        internal: InternalCursor,
        database: str = "main",
        *,
        lenient: bool = False,
        finds_suspects: bool = False,
    ) -> None:
        self.internal = internal
        self.database = database
        self.schema = MirrorSchema(internal, database, lenient)
        self._state = _BLANK
        # False once a cell may differ from the snapshot's, even as 1.0 differs from 1.
        self.is_exact = True
        self._finds_suspects = finds_suspects
        # By folded name, each table as it was when SQLite last refused one of its rows.
        self.suspects: dict[str, TableValue] = {}

    @property
    def state(self) -> MirrorState:
        return self._state

    def resume(self, state: MirrorState) -> None:
        """Adopt a database that already holds this state, such as a kept copy."""
        self._state = state

    def forget(self) -> None:
        """Let go of the snapshot, once the database is closed or emptied."""
        self._state = _BLANK

    def roll_back(self, saved: MirrorState) -> bool:
        """Go back to a savepoint's state after SQLite's rollback. Return whether that differs."""
        undone, self._state = self._state is not saved, saved
        return undone

    def note_definitions(
        self,
        snapshot: SnapshotValue,
        loaded: Collection[str],
        rewritten: Collection[int],
        fresh: Collection[int],
    ) -> None:
        """Record the result of a CREATE, ALTER or DROP that the user ran."""
        old = self._state
        # As in SQLite, a new index over other tables is empty until its program fills it.
        unbuilt = old.snapshot.catalog.derived.keys() - old.built
        self._state = MirrorState(
            snapshot,
            frozenset(loaded),
            old.keep,
            frozenset(snapshot.catalog.derived.keys() - unbuilt),
            rewritten=old.rewritten.union(rewritten),
            fresh=old.fresh.union(fresh),
        )

    def note_commit(self, snapshot: SnapshotValue) -> None:
        """Record that the user's transaction has left the database equal to this snapshot."""
        self._state = self._state._replace(snapshot=snapshot)

    def note_transaction_end(self) -> None:
        if self._state.rewritten or self._state.fresh:
            self._state = self._state._replace(rewritten=frozenset(), fresh=frozenset())

    def name(self, schema: Schema) -> str:
        """Return a table's name for SQL, quoted and qualified by this mirror's database."""
        return f"{quote(self.database)}.{quote(schema.name)}"

    def follow(self, snapshot: SnapshotValue, keep: object = None) -> bool:
        """Catch up with a snapshot, between the user's transactions. O(changes in loaded tables).

        Returns whether any definition was changed or created again, or a derived table must be
        built again. Tables that were loaded may then be empty, and need another `load`.
        """
        old, loaded, _, built, exact, *_ = self._state
        anew = self._loosened_and_changed(snapshot)
        redefined = bool(anew) or snapshot.catalog != old.catalog
        if anew or not snapshot.shares(old):
            with self.internal.hidden_writes():
                if redefined:
                    if (found := renames(old, snapshot.catalog)) and self.schema.rename(found):
                        old, loaded = (
                            found.snapshot,
                            frozenset(map(found.names.__getitem__, loaded)),
                        )
                    old = self._with_added_columns(old, snapshot, loaded - anew)
                    with self.schema.keeping_temporary_triggers():
                        dropped = self.schema.change(old.catalog, snapshot.catalog, anew)
                    loaded -= dropped
                    built -= derived_indexes.reached(snapshot.catalog, dropped) | dropped
                stale = [
                    name
                    for name in loaded
                    if not rowdiff.shared(old.tables[name].rows, snapshot.tables[name].rows)
                ]
                behind = built and built & derived_indexes.reached(snapshot.catalog, stale)
                with (
                    self.schema.without_triggers(stale),
                    derived_indexes.updating(
                        self.internal, self.database, behind & exact, old, snapshot
                    ) as followed,
                ):
                    refused = {
                        n for n in stale if not self._update(old.tables[n], snapshot.tables[n])
                    }
                if behind - followed:
                    built, redefined = built - (behind - followed), True
                if refused:  # empty them: a load can use stand-ins, or is quicker than the diff
                    with self.schema.keeping_temporary_triggers():
                        loaded -= self.schema.change(snapshot.catalog, snapshot.catalog, refused)
                    built -= derived_indexes.reached(snapshot.catalog, refused)
                    redefined = True
                self._continue_sequences(snapshot)
        self._state = MirrorState(snapshot, loaded, keep, built, exact & built)
        return redefined

    def _with_added_columns(
        self, old: SnapshotValue, new: SnapshotValue, names: Collection[str]
    ) -> SnapshotValue:
        """Add the columns that these tables have gained. Return what the mirror then holds."""
        for name in () if self.schema.has_stand_ins else new.tables.keys() & names:
            wider = with_added_columns(old.tables[name], new.tables[name].schema)
            if wider and self.schema.add_columns(old.tables[name].schema, wider.schema):
                tables = (wider if t.schema.folded == name else t for t in old.in_order())
                old = SnapshotValue.of(list(tables), old.catalog.objects)
        return old

    def _loosened_and_changed(self, snapshot: SnapshotValue) -> set[str]:
        """Return the tables that have a looser stand-in, and have changed since they got it.

        Their rows may now be valid, so they get another try under their real definitions. That
        waits while a cursor is half read.
        """
        changed = {n for n in self.schema.loosened() if snapshot.tables.get(n) != self.suspects[n]}
        return set() if changed and self.internal.is_reading() else changed

    def _update(self, before: TableValue, after: TableValue) -> bool:
        """Bring a loaded table up to date by diff. Return False if it must be loaded again."""
        schema, changes = after.schema, partial(rowdiff.changes, before.rows, after.rows)
        try:
            few = list(islice(changes(), _LISTED))
            if len(few) < _LISTED:
                return self._replace_rows(after, lambda: few)
            count = rowdiff.estimated_changes(before.rows, after.rows)
            if count > max(after.rows.size // 4, _LARGE) and not self.internal.is_reading():
                return False
            with paused_gc():
                may_edit = not (schema.is_virtual or self._finds_suspects)
                if may_edit and self.internal.accepts(self._edit_rows, schema, changes()):
                    return True
                return self._replace_rows(after, changes)
        except CorruptError:  # a kept copy holds no lease, so its rows may have been collected
            return False

    def _replace_rows(self, table: TableValue, changes: Callable[[], Iterable[Change]]) -> bool:
        """Apply changes as deletes and inserts. Return whether SQLite accepted the new rows.

        All old rows are deleted first, because two rows may have swapped a UNIQUE value.
        """
        self.delete(table.schema, (key for key, was, _ in changes() if was is not None))
        return self._insert(
            table,
            lambda: self.insert_all(
                table.schema, ((key, now) for key, _, now in changes() if now is not None)
            ),
        )

    def _edit_rows(self, schema: Schema, changes: Iterable[Change]) -> None:
        """Apply changes in one pass, with UPDATE for the rows that were edited.

        Only the columns that differ are set, which leaves most indexes untouched.
        """
        for batch in batched(changes):
            self.delete(schema, [key for key, _, now in batch if now is None])
            self.insert_all(
                schema, [(key, now) for key, was, now in batch if was is None and now is not None]
            )
            if edits := [change for change in batch if None not in change]:
                keys, before, after = zip(*edits)
                columns = {
                    f"{quote(name)} = ?": now
                    for name, was, now in zip(schema.value_names, zip(*before), zip(*after))
                    if not same_row(was, now)
                }
                self.internal.cursor.executemany(
                    f"UPDATE OR ABORT {self.name(schema)} SET {', '.join(columns)}"
                    f" WHERE {by_key(schema)}",
                    zip(*columns.values(), *zip(*map(key_cells, keys))),
                )

    def load(self, names: Collection[str]) -> bool:
        """Load the tables of these folded names, and build the derived tables among them.

        Returns whether any was missing. If so, tables and indexes may now have other root pages. A
        rollback of the open transaction empties the tables again.
        """
        catalog = self._state.snapshot.catalog
        if not catalog.derived:
            return self._load(names)
        names = derived_indexes.needed(catalog, names)
        return self._load(names) | self._build(names)

    def load_all(self) -> bool:
        snapshot = self._state.snapshot
        return self._load(list(snapshot.tables)) | self._build(snapshot.catalog.derived, False)

    def is_complete(self) -> bool:
        """Return whether every table is loaded, and every derived table built."""
        snapshot, loaded, _, built, *_ = self._state
        return len(loaded) + len(built) == len(snapshot.tables) + len(snapshot.catalog.derived)

    def before_write(self, names: Collection[str]) -> bool:
        """Prepare for the user's write to these tables. Return whether that loaded anything.

        The derived tables over them are built now, while the rows are still the snapshot's, and
        stop counting as `exact`.
        """
        catalog = self._state.snapshot.catalog
        indexes = derived_indexes.reached(catalog, names)
        loaded = self._load(derived_indexes.needed(catalog, indexes)) | self._build(indexes, False)
        if self._state.exact & indexes:
            self._state = self._state._replace(exact=self._state.exact - indexes)
        return loaded

    def _build(self, names: Collection[str], required: bool = True) -> bool:
        """Build those of these derived tables that are not built. Return whether any was built.

        An index whose content cannot be read raises FormatError if `required`, and is otherwise
        left unbuilt.
        """
        state, done = self._state, set()
        for name, item in state.snapshot.catalog.derived.items():
            if name in names and name not in state.built:
                with self.internal.hidden_writes():
                    if self.internal.accepts(
                        derived_indexes.build, self.internal, self.database, item
                    ):
                        done.add(name)
                    elif required:
                        raise derived_indexes.unbuildable(item)
        if done:
            built, exact = state.built | done, state.exact | done
            self._state = state._replace(built=built, exact=exact)
        return bool(done)

    def _load(self, names: Collection[str]) -> bool:
        snapshot, loaded, *_ = self._state
        missing = [name for name in names if name not in loaded and name in snapshot.tables]
        if missing:
            for name, why in self.schema.unusable().items():
                if name in missing:
                    raise FormatError(why)
            # Our own triggers slow a load, but dropping one would end a query that is being read.
            large = sum(snapshot.tables[name].rows.size for name in missing) > _LARGE
            ours_too = large and not self.internal.is_reading()
            watched = [fold(virtual.row_table(snapshot.tables[name].schema)) for name in missing]
            with (
                paused_gc(),
                self.internal.hidden_writes(),
                self.schema.without_triggers(watched, ours_too),
            ):
                for name in missing:
                    self._fill(snapshot.tables[name], ours_too)
            self._state = self._state._replace(loaded=loaded.union(missing))
        return bool(missing)

    def _fill(self, table: TableValue, indexes_last: bool) -> None:
        """Insert all rows into an empty table, and loosen its definition if they break it."""
        schema, snapshot = table.schema, self._state.snapshot

        def fill(indexes_last: bool = False) -> None:
            with self.schema.without_indexes(schema) if indexes_last else nullcontext():
                self.insert_all(schema, table.rows.items(schema.integer_key))

        quick = indexes_last and not self._finds_suspects  # CHECKs can double the time of a load
        with self.internal.setting("ignore_check_constraints", 1) if quick else nullcontext():
            filled = self._insert(table, partial(fill, indexes_last))
        if not filled:
            with self.internal.setting("ignore_check_constraints", 1):
                self.schema.loosen(schema, snapshot.catalog, fill)
            self._continue_sequences(snapshot)

    def reset(self) -> None:
        """Recreate the same definitions with no rows, when the database's contents are unknown."""
        snapshot = self._state.snapshot
        with self.internal.hidden_writes(), self.schema.keeping_temporary_triggers():
            self.schema.clear()
            self.schema.change(Catalog(), snapshot.catalog)
        empty = [TableValue(schema) for schema in snapshot.catalog.schemas]
        self._state = MirrorState(SnapshotValue.of(empty, snapshot.catalog.objects), frozenset())

    def delete(self, schema: Schema, keys: Iterable[Key]) -> None:
        sql = f"DELETE FROM {self.name(schema)} WHERE {by_key(schema)}"
        self.internal.cursor.executemany(sql, map(key_cells, keys))

    def insert_sql(self, schema: Schema, rows: int = 1) -> str:
        """Return an INSERT for this many rows, with the columns of `ddl.stored_sql`."""
        columns = ddl.stored_sql(schema)
        values = ", ".join([f"({', '.join('?' * len(columns))})"] * rows)
        # ABORT would journal the pages of each statement of many rows, in memory. The caller of
        # `insert_all` undoes a failure with its own savepoint.
        on_conflict = "FAIL" if rows > 1 else "ABORT"
        target = f"{self.name(schema)} ({', '.join(columns)})"
        return f"INSERT OR {on_conflict} INTO {target} VALUES {values}"

    def _insert(self, table: TableValue, insert: Callable[[], None]) -> bool:
        """Run `insert` as all or nothing, and return whether SQLite accepted the rows.

        After a refusal, the table is recorded in `suspects` and tried again with CHECKs off,
        because an imported row may be older than its table's CHECK.
        """
        if self.internal.accepts(insert):
            return True
        self.suspects[table.schema.folded] = table
        with self.internal.setting("ignore_check_constraints", 1):
            return self.internal.accepts(insert)

    def insert_all(self, schema: Schema, rows: Iterable[tuple[Key, Row]]) -> None:
        """Insert rows, many in each statement, which halves the cost.

        A failure may leave some rows inserted, so call this inside a savepoint.
        """
        rows = self._noting_untyped_keys(schema, rows)
        width = len(schema.key_columns) + len(schema.value_columns)
        count = max(_CELLS_AT_ONCE // width, 1)
        if len(schema.key) > 1:
            cells = chain.from_iterable(chain.from_iterable(rows))
        else:
            cells = chain.from_iterable((key, *row) for key, row in rows)
        many = self.insert_sql(schema, count)
        while len(batch := list(islice(cells, count * width))) == count * width:
            # SQLite takes NaN for NULL, and sqlite3 binds it many times faster than None.
            self.internal.cursor.execute(many, [nan if cell is None else cell for cell in batch])
        rest = (batch[at : at + width] for at in range(0, len(batch), width))
        self.internal.cursor.executemany(self.insert_sql(schema), rest)

    def _noting_untyped_keys(
        self, schema: Schema, rows: Iterable[tuple[Key, Row]]
    ) -> Iterable[tuple[Key, Row]]:
        """Pass the rows through `note_rows` if a column of the key has no type."""
        if all(column.affinity != "BLOB" for column in schema.key_columns):
            return rows
        return chain.from_iterable(self.note_rows(schema, batch) for batch in batched(rows))

    def note_rows(self, schema: Schema, rows: _Rows) -> _Rows:
        """Clear `is_exact` if these rows may differ between SQLite and a snapshot. Return them.

        A column without a type can hold the key 1.0 in place of 1, or the value -0.0 in place of
        0.0. SQLite keeps that difference, and a snapshot does not.
        """
        if not schema.has_untyped_column:
            return rows
        for at, column in enumerate(schema.key_columns):
            if column.affinity == "BLOB":
                cells = (key_cells(key)[at] for key, _ in rows)
                self.is_exact &= not any(type(c) is float and c.is_integer() for c in cells)
        for at, column in enumerate(schema.value_columns):
            if column.affinity == "BLOB":
                self.is_exact &= not any(r and r[at] == 0 and type(r[at]) is float for _, r in rows)
        return rows

    def sequences(self) -> dict[str, int]:
        """Read the database's AUTOINCREMENT counters, by table name."""
        sql = f"SELECT name, CAST(seq AS INTEGER) FROM {quote(self.database)}.sqlite_sequence"
        return {name: seq or 0 for name, seq in self.internal.run(sql)}

    def _continue_sequences(self, snapshot: SnapshotValue) -> None:
        tables = [table for table in snapshot.in_order() if table.schema.autoincrement]
        self.raise_sequences({table.schema.name: table.sequence for table in tables})

    def restart_sequences(self) -> None:
        """Set the AUTOINCREMENT counters to the snapshot's.

        A kept copy may have higher counters, from its use on other branches.
        """
        tables = [t for t in self._state.snapshot.in_order() if t.schema.autoincrement]
        wanted = {table.schema.name: table.sequence for table in tables if table.sequence}
        if tables and self.sequences() != wanted:
            with self.internal.hidden_writes():
                self.internal.run(f"DELETE FROM {quote(self.database)}.sqlite_sequence")
                self.raise_sequences(wanted)

    def raise_sequences(self, floors: dict[str, int]) -> None:
        """Make AUTOINCREMENT continue after at least these keys, given by table name."""
        current = self.sequences() if floors else {}
        table = f"{quote(self.database)}.sqlite_sequence"
        for name, floor in floors.items():
            if floor > current.get(name, 0):
                self.internal.run(f"DELETE FROM {table} WHERE name = ?", (name,))
                self.internal.run(f"INSERT INTO {table} VALUES (?, ?)", (name, floor))
