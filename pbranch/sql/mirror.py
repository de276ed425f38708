"""An SQLite database that reflects a snapshot, loading each table when it is asked for."""

import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import NamedTuple

from pbranch.cycle_collector import paused_gc
from pbranch.sql.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.values import ddl, rowdiff
from pbranch.values.cells import Key, Row, key_cells
from pbranch.values.schema import Catalog, Schema
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import create_in, fold, quote
from pbranch.values.table import TableValue

_CELLS_AT_ONCE = 900
_LARGE = 5000


class Reflected(NamedTuple):
    """What a mirror holds: a snapshot's definitions, and the rows of the loaded tables."""

    snapshot: SnapshotValue
    loaded: frozenset[str]  # folded names
    keep: object = None


class Mirror:
    def __init__(self, internal: InternalCursor, database: str = "main") -> None:
        self.internal = internal
        self.database = database
        self.reflected = Reflected(SnapshotValue.of(), frozenset())

    def name(self, schema: Schema) -> str:
        return f"{quote(self.database)}.{quote(schema.name)}"

    def follow(self, snapshot: SnapshotValue, keep: object = None) -> None:
        """Catch up, outside any transaction. O(changes in loaded tables)."""
        old, loaded, _ = self.reflected
        if not snapshot.shares(old):
            with self.internal.unseen():
                if snapshot.catalog != old.catalog:
                    with self._keeping_temporary_triggers():
                        loaded -= self._redefine(old.catalog, snapshot.catalog)
                stale = [name for name in loaded if old.tables[name] is not snapshot.tables[name]]
                with self._without_triggers(stale):
                    for name in stale:
                        before, after = old.tables[name], snapshot.tables[name]
                        changes = list(rowdiff.changes(before.rows, after.rows))
                        # All go before any comes, as two rows may have swapped a UNIQUE value.
                        self.delete(after.schema, [k for k, was, _ in changes if was is not None])
                        rows = [(key, now) for key, _, now in changes if now is not None]
                        self._insert(after.schema, lambda: rows)  # noqa: B023
                self.raise_sequences(
                    {
                        t.schema.name: t.sequence
                        for t in snapshot.in_order()
                        if t.schema.autoincrement
                    }
                )
        self.reflected = Reflected(snapshot, loaded, keep)

    def load(self, names: Collection[str]) -> None:
        """Fill the tables of these folded names. A rollback empties them again."""
        snapshot, loaded, keep = self.reflected
        missing = [name for name in names if name not in loaded and name in snapshot.tables]
        if missing:
            # Our own triggers slow a load, but dropping one would end a query that is being read.
            large = sum(snapshot.tables[name].rows.size for name in missing) > _LARGE
            ours_too = large and not self.internal.is_reading()
            with paused_gc(), self.internal.unseen(), self._without_triggers(missing, ours_too):
                for table in (snapshot.tables[name] for name in missing):
                    self._insert(table.schema, lambda: table.rows.items(table.schema.integer_key))  # noqa: B023
            self.reflected = Reflected(snapshot, loaded.union(missing), keep)

    def reset(self) -> None:
        """Go back to the reflected definitions and no rows, when what is there is not known."""
        snapshot = self.reflected.snapshot
        with self.internal.unseen(), self._keeping_temporary_triggers():
            for kind, name in self.internal.run(
                f"SELECT type, name FROM {quote(self.database)}.sqlite_master"
                f" WHERE type IN ('table', 'view') AND {ddl.NOT_INTERNAL}"
            ):
                self._drop(kind, name)
            for pragma in ddl.HEADER_PRAGMAS:
                self._drop("pragma", pragma)
            self._redefine(Catalog(), snapshot.catalog)
        empty = [TableValue(schema) for schema in snapshot.catalog.schemas]
        self.reflected = Reflected(SnapshotValue.of(empty, snapshot.catalog.objects), frozenset())

    def _drop(self, kind: str, name: str) -> None:
        qualified = f"{quote(self.database)}.{quote(name)}"
        self.internal.run(
            f"PRAGMA {qualified} = 0" if kind == "pragma" else f"DROP {kind} {qualified}"
        )

    def _redefine(self, old: Catalog, new: Catalog) -> set[str]:
        """Change the definitions, and return the tables that were dropped on the way."""
        before, after = (
            {s.folded: (s.sql, {index.sql for index in c.indexes(s)}) for s in c.schemas}
            for c in (old, new)
        )
        kept = {name for name in before if before[name] == after.get(name)}
        for item in reversed(ddl.in_creation_order(old.objects)):
            if item.kind != "index":
                self._drop(item.kind, item.name)
        for schema in old.schemas:
            if schema.folded not in kept:
                self._drop("table", schema.name)
        for schema in new.schemas:
            if schema.folded not in kept:
                self.internal.run(ddl.definition(schema, self.database))
        for item in ddl.in_creation_order(new.objects):
            if item.kind != "index" or item.table not in kept:
                self.internal.run(ddl.definition(item, self.database))
        return before.keys() - kept

    @contextmanager
    def _keeping_temporary_triggers(self) -> Iterator[None]:
        """Dropping a table takes the user's temporary triggers along, even to make it again."""
        listing = (
            "SELECT name, sql FROM temp.sqlite_master WHERE type = 'trigger' AND name NOT GLOB ?"
        )
        before = self.internal.run(listing, (OWN_PREFIX + "*",))
        yield
        for _, sql in before:
            with suppress(sqlite3.OperationalError):  # it is still there, or its table is not
                self.internal.run(create_in("temp", sql))

    @contextmanager
    def _without_triggers(self, tables: Collection[str], ours_too: bool = False) -> Iterator[None]:
        """The user's triggers have had their effect already, and SQLite has no switch for them."""
        found = [
            (database, name, sql)
            for database in (self.database, "temp")
            for name, table, sql in self.internal.run(
                f"SELECT name, tbl_name, sql FROM {quote(database)}.sqlite_master"
                " WHERE type = 'trigger' ORDER BY rowid"
            )
            if fold(table) in tables
            and (ours_too or not (database == "temp" and name.startswith(OWN_PREFIX)))
        ]
        for database, name, _ in found:
            self.internal.run(f"DROP TRIGGER {quote(database)}.{quote(name)}")
        yield
        for database, _, sql in found:
            self.internal.run(create_in(database, sql))

    def delete(self, schema: Schema, keys: Iterable[Key]) -> None:
        sql = f"DELETE FROM {self.name(schema)} WHERE {by_key(schema)}"
        self.internal.cursor.executemany(sql, map(key_cells, keys))

    def insert_sql(self, schema: Schema, rows: int = 1) -> str:
        columns = ddl.stored_sql(schema)
        values = ", ".join([f"({', '.join('?' * len(columns))})"] * rows)
        return f"INSERT OR ABORT INTO {self.name(schema)} ({', '.join(columns)}) VALUES {values}"

    def _insert(self, schema: Schema, rows: Callable[[], Iterable[tuple[Key, Row]]]) -> None:
        try:
            with self.internal.savepoint():
                self._insert_all(schema, rows())
        except sqlite3.IntegrityError:  # an imported row may be older than its table's CHECK
            with self.internal.setting("ignore_check_constraints", 1):
                self._insert_all(schema, rows())

    def _insert_all(self, schema: Schema, rows: Iterable[tuple[Key, Row]]) -> None:
        """Many rows a statement: that costs half of what one each does."""
        width = len(schema.key_columns) + len(schema.value_columns)
        count = max(_CELLS_AT_ONCE // width, 1)
        if len(schema.key) > 1:
            cells = chain.from_iterable(chain.from_iterable(rows))
        else:
            cells = chain.from_iterable((key, *row) for key, row in rows)
        many = self.insert_sql(schema, count)
        while len(batch := list(islice(cells, count * width))) == count * width:
            self.internal.cursor.execute(many, batch)
        rest = (batch[at : at + width] for at in range(0, len(batch), width))
        self.internal.cursor.executemany(self.insert_sql(schema), rest)

    def sequences(self) -> dict[str, int]:
        sql = f"SELECT name, CAST(seq AS INTEGER) FROM {quote(self.database)}.sqlite_sequence"
        return {name: seq or 0 for name, seq in self.internal.run(sql)}

    def raise_sequences(self, floors: dict[str, int]) -> None:
        """Make AUTOINCREMENT continue after at least these keys, given by table name."""
        current = self.sequences() if floors else {}
        table = f"{quote(self.database)}.sqlite_sequence"
        for name, floor in floors.items():
            if floor > current.get(name, 0):
                self.internal.run(f"DELETE FROM {table} WHERE name = ?", (name,))
                self.internal.run(f"INSERT INTO {table} VALUES (?, ?)", (name, floor))


def by_key(schema: Schema) -> str:
    return " AND ".join(f"{column} = ?" for column in ddl.key_sql(schema))


def as_stored(columns: Sequence[str]) -> str:
    """A select list that no converter of the user's applies to."""
    return ", ".join(f"+{column} AS {_label(column)}" for column in columns)


def _label(column: str) -> str:
    """Errors show it, and `name [type]` would ask for a converter."""
    return quote(column.replace('"', "").replace("[", "("))


def split_row(schema: Schema, cells: Row) -> tuple[Key, Row]:
    """Undo the order of `ddl.stored_sql`."""
    count = len(schema.key)
    return (cells[:count], cells[count:]) if count > 1 else (cells[0], cells[1:])


def read_rows(internal: InternalCursor, schema: Schema) -> Iterator[tuple[Key, Row]]:
    """All rows of a table in the main database."""
    sql = f"SELECT {as_stored(ddl.stored_sql(schema))} FROM main.{quote(schema.name)}"
    for batch in internal.batches(sql):
        yield from (split_row(schema, cells) for cells in batch)
