"""Finding out what SQL did to the working copy, as a new snapshot."""

from array import array
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain, islice
from typing import NamedTuple

from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Key, Row, key_cells
from pbranch.rowmap.positions import by_position
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import quote
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.working_copy.mirror import (
    Mirror,
    as_stored,
    by_key,
    read_batches,
    split_row,
    table_of,
)

MANY = 20_000
_AT_ONCE = 500


class Keys:
    """Noted keys, with repeats. They become a set only if one is looked for."""

    def __init__(self) -> None:
        self.integers = array("q")
        self.others: list[Key] = []

    @cached_property
    def _set(self) -> set[Key]:
        return set(self)

    def __contains__(self, key: object) -> bool:
        return key in self._set

    def __iter__(self) -> Iterator[Key]:
        return chain(self.integers, self.others)

    def __len__(self) -> int:
        return len(self.integers) + len(self.others)


class _Topic(NamedTuple):
    """What a note is about. A note is the topic's number, then the cells of a key."""

    table: int
    event: str  # "touched", "inserted" or "deleted"
    width: int


class Capture:
    """Temporary triggers note each key that a statement touches.

    A rollback does not take the notes back. That is harmless: at commit the rows are read again.
    """

    def __init__(self, internal: InternalCursor, mirror: Mirror) -> None:
        self._internal = internal
        self._mirror = mirror
        self._numbers: dict[_Topic, int] = {}
        self._topics: list[_Topic] = []
        self.touched: dict[int, Keys] = {}  # by table id
        self.inserted: dict[int, Keys] = {}
        self.deleted: dict[int, Keys] = {}  # a row whose key changes is deleted and inserted
        self.unnoted: set[int] = set()  # the tables that may have had more inserts than those
        self.replaces = False  # some statement or definition so far may have used REPLACE
        self._evictable: set[int] = set()  # tables that have had a second unique key
        # No Python code may run here: a signal's handler would run with it, and sqlite3 discards
        # what a function raises, KeyboardInterrupt included.
        internal.define("note", 1, internal.notes.append)
        internal.define("integer", 1, internal.integer_notes.append)

    def clear(self) -> None:
        del self._internal.notes[:], self._internal.integer_notes[:]
        self.touched, self.inserted, self.deleted, self.unnoted = {}, {}, {}, set()

    def _keys(self, number: int) -> Keys:
        topic = self._topics[number]
        found: dict[int, Keys] = getattr(self, topic.event)
        return found.get(topic.table) or found.setdefault(topic.table, Keys())

    def read_notes(self) -> None:
        """To be called between writes, since one that fails may leave its last note unfinished."""
        integers, notes = self._internal.integer_notes, self._internal.notes
        if integers:
            numbers = integers[::2]
            if numbers.count(numbers[0]) == len(numbers):
                self._keys(numbers[0]).integers += integers[1::2]
            else:
                for number, key in zip(numbers, integers[1::2]):
                    self._keys(number).integers.append(key)
        cells = iter(notes)
        for number in cells:
            width = self._topics[number].width
            if len(parts := tuple(islice(cells, width))) == width:
                self._keys(number).others.append(parts if width > 1 else parts[0])
        del notes[:], integers[:]

    def watch(self, catalog: Catalog) -> None:
        """Give every table its triggers, and drop any that no longer fit."""
        self.replaces = self.replaces or any("replace" in sql.lower() for sql in catalog.texts())
        self._evictable.update(
            s.id for s in catalog.schemas if s.folded in catalog.guarded or not s.integer_key
        )
        unusable = self._mirror.schema.unusable() if catalog.virtual else {}
        watched = [s for s in catalog.schemas if not (s.is_virtual and s.folded in unusable)]
        wanted = dict(trigger for schema in watched for trigger in self._triggers(schema))
        listed = self._internal.run(
            "SELECT name, sql FROM temp.sqlite_master WHERE type = 'trigger'"
        )
        present = {name: sql for name, sql in listed if name.startswith(OWN_PREFIX)}
        for name, sql in present.items():
            if sql != "CREATE " + wanted.get(name, ""):
                self._internal.run(f"DROP TRIGGER temp.{name}")
        for name, sql in wanted.items():
            if present.get(name) != "CREATE " + sql:
                self._internal.run(f"CREATE TEMP {sql}")

    def _note(self, schema: Schema, event: str, row: str) -> str:
        columns = ["rowid"] if schema.is_virtual else ddl.key_sql(schema)
        topic = _Topic(schema.id, event, len(columns))
        if topic not in self._numbers:
            self._topics.append(topic)
            self._numbers[topic] = len(self._topics) - 1
        function = OWN_PREFIX + ("integer" if schema.integer_key else "note")
        cells = [self._numbers[topic], *(f"{row}.{column}" for column in columns)]
        return f"SELECT {', '.join(f'{function}({cell})' for cell in cells)};"

    def _triggers(self, schema: Schema) -> Iterator[tuple[str, str]]:
        columns = ddl.key_sql(schema)
        old, new = (self._note(schema, "touched", row) for row in ("OLD", "NEW"))
        refuse_null = ""
        if not schema.integer_key:  # SQLite lets most primary keys be NULL, but NULL names no row
            for column, sql in zip(schema.key_columns, columns):
                message = f"NOT NULL constraint failed: {schema.name}.{column.name}".replace(
                    "'", "''"
                )
                refuse_null += f"SELECT RAISE(ABORT, '{message}') WHERE NEW.{sql} IS NULL; "
        inserted = self._note(schema, "inserted", "NEW")
        deleted = self._note(schema, "deleted", "OLD")
        bodies = {
            "INSERT": refuse_null + inserted,
            "UPDATE": refuse_null + old + new,
            "DELETE": deleted,
        }
        table = quote(virtual.row_table(schema))  # a virtual table can have no trigger itself
        for event, body in bodies.items():
            name = f"{OWN_PREFIX}{event}_{schema.id}"
            yield (
                name,
                f"TRIGGER {name} AFTER {event} ON main.{table} BEGIN {body} END",
            )
        if schema.key and schema.is_numbered and not schema.is_virtual:
            name, key = f"{OWN_PREFIX}REKEY_{schema.id}", columns[0]
            displaced = self._note(schema, "deleted", "NEW")  # by UPDATE OR REPLACE
            yield (
                name,
                f"TRIGGER {name} AFTER UPDATE OF {key}, rowid, _rowid_, oid ON main.{table}"
                f" WHEN OLD.{key} IS NOT NEW.{key} BEGIN {deleted}{displaced}{inserted} END",
            )

    def read_result(self, spill: bulk.Spill) -> SnapshotValue:
        """The snapshot that the working copy now holds. O(rows touched, plus tables rewritten)."""
        self.read_notes()
        snapshot, loaded, *_ = self._mirror.state
        rewritten = self._mirror.state.rewritten
        ids = self.touched.keys() | self.inserted.keys() | self.deleted.keys() | rewritten
        for schema in snapshot.catalog.schemas:
            if schema.id in ids and schema.folded in loaded:  # a rollback may have unloaded it
                table = snapshot.tables[schema.folded]
                if schema.id in rewritten:
                    now = self._read_whole(table, spill)
                else:
                    now = self._edited(table, spill)
                snapshot = snapshot if now is table else snapshot.with_rows(now)
        return snapshot

    def _read_whole(self, table: TableValue, spill: bulk.Spill) -> TableValue:
        rows = read_batches(self._internal, table.schema)
        return table_of(table.schema, rows, table.sequence, spill)

    def _noted(self, schema: Schema) -> list[Collection[Key]]:
        return [found.get(schema.id, ()) for found in (self.touched, self.inserted, self.deleted)]

    def _is_read_whole(self, table: TableValue) -> bool:
        return sum(map(len, self._noted(table.schema))) > max(MANY, table.rows.size // 3)

    def stop_noting_inserts(self) -> None:
        """A trigger adds a third to an insert, and a table that will be read whole needs none,
        unless it is to refuse a NULL key or tell which keys were drawn. `watch` puts it back."""
        self.read_notes()
        tables = [
            table.schema
            for table in self._mirror.state.snapshot.in_order()
            if table.schema.integer_key and not table.schema.generates_keys
            if self._is_read_whole(table)
        ]
        if not tables or self._internal.is_reading():
            return
        for schema in tables:
            self.stop_noting(schema)

    def stop_noting(self, schema: Schema) -> None:
        """Of inserts, until the next `watch`. The caller must have the table read whole."""
        self.unnoted.add(schema.id)
        with self._internal.own():
            self._internal.run(f"DROP TRIGGER IF EXISTS temp.{OWN_PREFIX}INSERT_{schema.id}")

    def _edited(self, table: TableValue, spill: bulk.Spill) -> TableValue:
        schema = table.schema
        rows = None
        if not self._is_read_whole(table):
            rows = bulk.updated(
                table.rows, self._edits(schema, set(chain(*self._noted(schema)))), spill
            )
        if rows is None or self._has_evicted(schema, rows.size):
            rows = bulk.sharing(table.rows, self._read_whole(table, spill).rows, spill)
        return table if rows is table.rows else TableValue(schema, rows, table.sequence).counted()

    def _edits(self, schema: Schema, noted: set[Key]) -> bulk.Batches:
        select = f"SELECT {as_stored(ddl.stored_sql(schema))} FROM {self._mirror.name(schema)} AS t"
        keys, _ = by_position(noted)
        for start in range(0, len(keys), _AT_ONCE):
            some = keys[start : start + _AT_ONCE]
            if schema.integer_key:
                among = f"t.{ddl.key_sql(schema)[0]} IN ({', '.join('?' * len(some))})"
                found = self._internal.run(f"{select} WHERE {among}", some)
            else:
                sql = f"{select} WHERE {by_key(schema)}"
                found = [cells for key in some for cells in self._internal.run(sql, key_cells(key))]
            edits: dict[Key, Row | None] = dict.fromkeys(some)
            # Under a collation a row may have another key than the one it was looked for by.
            edits.update(split_row(schema, cells) for cells in found)
            yield edits.items()

    def may_have_evicted(self) -> set[int]:
        """The tables in which REPLACE may have evicted a row before a later insert."""
        tables = self._evictable & self.inserted.keys() if self.replaces else ()
        return {id for id in tables if len(self.inserted[id]) + len(self.touched.get(id, ())) > 1}

    def _has_evicted(self, schema: Schema, size: int) -> bool:
        """A row that REPLACE evicts fires no trigger, so it shows only in the count."""
        if not (self.replaces and schema.id in self._evictable):
            return False
        return bool(
            self._internal.value(f"SELECT count(*) FROM {self._mirror.name(schema)}") != size
        )
