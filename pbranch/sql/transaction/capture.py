"""Noting the keys of the rows that the user's SQL touches in the working copy.

Every table gets temporary triggers, which pass each inserted, updated or deleted key to a function
of ours. At commit, `result.py` reads just the rows under those keys. So a commit costs O(rows
touched), whatever the size of the tables.

A note says only that a row *may* have changed. A rollback does not take notes back, which is
harmless, because the commit reads each noted row again. Where a table's notes are incomplete or too
many, the table is *read whole* instead.
"""

from array import array
from collections import deque
from collections.abc import Collection, Iterator
from functools import cached_property
from itertools import chain, compress, islice
from typing import NamedTuple

from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key, key_cells
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import quote
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.working_copy.mirror import Mirror

MANY = 20_000  # with more notes than this, reading the whole table may be quicker
_MANY_TRIGGERS = 100  # more than this are worth `_create_at_once`
_MOST_UPDATES = 400_000  # the most updates noted for a table, which is then read whole


class Keys:
    """A collection of noted keys, with repeats. A set is built only for the first `in` test."""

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
    """What a note is about. A note is the topic's number, followed by the cells of a key."""

    table: int  # its id
    event: str  # "updated" (in a table with a composite key), "inserted" or "deleted"
    width: int  # the number of cells in a key


class Capture:
    """The capture triggers of one connection, and the keys they noted in the open transaction."""

    def __init__(self, internal: InternalCursor, mirror: Mirror) -> None:
        self._internal = internal
        self._mirror = mirror
        self._numbers: dict[_Topic, int] = {}
        self._topics: list[_Topic] = []
        self._definitions: dict[Schema, dict[str, str]] = {}  # of each table's triggers, by name
        # Updated keys by table id: single-column keys here, and composite keys in `updated`.
        self._updates: dict[int, deque[Key]] = {}
        self.updated: dict[int, Keys] = {}
        self.inserted: dict[int, Keys] = {}
        self.deleted: dict[int, Keys] = {}  # a row whose key changes is deleted and inserted
        self.unnoted: set[int] = set()  # the ids of tables whose inserts were not all noted
        self.replaces = False  # some statement or definition so far may have used REPLACE
        self._evictable: set[int] = set()  # tables that may have had a unique key beside the rowid
        # The triggers call built-in methods, never Python code. Python code would let a signal's
        # handler run, and sqlite3 discards what a function raises, KeyboardInterrupt included.
        internal.define("note", 1, internal.notes.append)
        internal.define("integer", 1, internal.integer_notes.append)

    def clear(self) -> None:
        del self._internal.notes[:], self._internal.integer_notes[:]
        self.updated, self.inserted, self.deleted, self.unnoted = {}, {}, {}, set()
        self.forget_updates()

    def forget_updates(self) -> None:
        """Drop the notes in `_updates`, to which a catch-up of the working copy adds too."""
        for keys in filter(None, self._updates.values()):
            keys.clear()

    def _keys(self, number: int) -> Keys:
        topic = self._topics[number]
        found: dict[int, Keys] = getattr(self, topic.event)
        return found.get(topic.table) or found.setdefault(topic.table, Keys())

    def read_notes(self) -> None:
        """Sort the triggers' raw notes into `inserted`, `updated` and `deleted`.

        Call this between writes, since a write that fails may leave its last note unfinished.
        """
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

    def watch(self, catalog: Catalog, before: Catalog | None = None, at_once: bool = False) -> None:
        """Give every table its capture triggers, and drop the triggers that no longer fit.

        `before` is the catalog from before a statement that started with all triggers in place. If
        that statement only created something, the other tables are left alone. `at_once` allows
        `_create_at_once`, which is quicker, but which a rollback would not undo.
        """
        is_extended = before and catalog.schemas[: len(before.schemas)] == before.schemas
        added = catalog.schemas[len(before.schemas) :] if before and is_extended else None
        self.replaces = self.replaces or any("replace" in sql.lower() for sql in catalog.texts())
        self._evictable.update(
            s.id for s in catalog.schemas if s.folded in catalog.guarded or not s.integer_key
        )
        if added is not None and not catalog.virtual:
            for _, sql in chain.from_iterable(map(self._triggers, added)):
                self._create(sql)
            return
        unusable = self._mirror.schema.unusable() if catalog.virtual else {}
        watched = [s for s in catalog.schemas if not (s.is_virtual and s.folded in unusable)]
        known = self._definitions
        self._definitions = {s: known.get(s) or dict(self._triggers(s)) for s in watched}
        wanted = dict(chain.from_iterable(map(dict.items, self._definitions.values())))
        listed = self._internal.run(
            "SELECT name, sql FROM temp.sqlite_master WHERE type = 'trigger'"
        )
        present = dict(listed)
        for name, _ in present.items() - wanted.items():
            if name.startswith(OWN_PREFIX):
                self._internal.run(f"DROP TRIGGER temp.{name}")
        missing = {name: sql for name, sql in wanted.items() if present.get(name) != sql}
        if not (
            at_once and len(missing) > _MANY_TRIGGERS and self._create_at_once(watched, missing)
        ):
            for sql in missing.values():
                self._create(sql)

    def _create_at_once(self, schemas: list[Schema], triggers: dict[str, str]) -> bool:
        """Write triggers straight into sqlite_master, and return whether SQLite allowed that.

        Each CREATE TRIGGER goes through the whole schema, which is slow with hundreds of tables.
        SQLite's defensive mode forbids this shortcut.
        """
        internal = self._internal
        rows = [
            (name, virtual.row_table(schema), triggers[name])
            for schema in schemas
            for name in self._definitions[schema]
            if name in triggers
        ]
        sql = "INSERT INTO temp.sqlite_master VALUES ('trigger', ?, ?, 0, ?)"
        try:
            internal.run("PRAGMA writable_schema = ON")
            return internal.accepts(internal.cursor.executemany, sql, rows)
        finally:
            internal.run("PRAGMA writable_schema = RESET")

    def _create(self, trigger: str) -> None:
        self._internal.run("CREATE TEMP " + trigger.removeprefix("CREATE "))

    def _note(self, schema: Schema, event: str, row: str) -> str:
        """Return a trigger statement that notes the key of `row`, which is "OLD" or "NEW"."""
        columns = ["rowid"] if schema.is_virtual else ddl.key_sql(schema)
        topic = _Topic(schema.id, event, len(columns))
        if topic not in self._numbers:
            self._topics.append(topic)
            self._numbers[topic] = len(self._topics) - 1
        function = OWN_PREFIX + ("integer" if schema.integer_key else "note")
        cells = [self._numbers[topic], *(f"{row}.{column}" for column in columns)]
        return f"SELECT {', '.join(f'{function}({cell})' for cell in cells)};"

    def _update_notes(self, schema: Schema) -> str:
        """Return the trigger statements that note an updated row's old and new key."""
        if len(schema.key) > 1:
            return self._note(schema, "updated", "OLD") + self._note(schema, "updated", "NEW")
        function = f"updated_{schema.id}"
        if schema.id not in self._updates:
            keys = deque[Key](maxlen=_MOST_UPDATES)
            self._internal.define(function, 1, keys.append)
            self._updates[schema.id] = keys
        key, call = "rowid" if schema.is_virtual else ddl.key_sql(schema)[0], OWN_PREFIX + function
        changed = f"NEW.{key} IS NOT OLD.{key} COLLATE BINARY"
        return f"SELECT {call}(OLD.{key}), CASE WHEN {changed} THEN {call}(NEW.{key}) END;"

    def _triggers(self, schema: Schema) -> Iterator[tuple[str, str]]:
        """Yield the name and text of each capture trigger of a table."""
        refuse_null = _refusal_of_null_keys(schema)
        inserted = self._note(schema, "inserted", "NEW")
        deleted = self._note(schema, "deleted", "OLD")
        yield _trigger(schema, "INSERT", refuse_null + inserted)
        yield _trigger(schema, "UPDATE", refuse_null + self._update_notes(schema))
        yield _trigger(schema, "DELETE", deleted)
        if schema.key and schema.is_numbered and not schema.is_virtual:
            name, key = f"{OWN_PREFIX}REKEY_{schema.id}", ddl.key_sql(schema)[0]
            displaced = self._note(schema, "deleted", "NEW")  # by UPDATE OR REPLACE
            yield (
                name,
                f"CREATE TRIGGER {name} AFTER UPDATE OF {key}, rowid, _rowid_, oid"
                f" ON main.{quote(schema.name)} WHEN OLD.{key} IS NOT NEW.{key}"
                f" BEGIN {deleted}{displaced}{inserted} END",
            )

    def _updated(self, table: int) -> Collection[Key]:
        return self._updates.get(table) or self.updated.get(table, ())

    def forget_other_keys(self, schema: Schema) -> None:
        """Drop the notes under this table's id that do not fit its key.

        They are from a table with another key, which had the same id until a rollback.
        """
        width = len(schema.key_columns)

        def fits(key: Key) -> bool:
            return type(key) is int if schema.integer_key else len(key_cells(key)) == width

        for found in (self.updated, self.inserted, self.deleted):
            if keys := found.get(schema.id):
                found[schema.id] = kept = Keys()
                kept.others = list(filter(fits, keys))
        updates = self._updates.get(schema.id)
        # A full deque must stay full, since that is what makes the table be read whole.
        if updates and (width > 1 or len(updates) < _MOST_UPDATES):
            fitting = list(filter(fits, updates))
            updates.clear()
            updates += fitting

    def written_tables(self) -> set[int]:
        """The ids of the tables that statements have written to."""
        self.read_notes()
        updated = compress(self._updates, self._updates.values())
        return self.unnoted.union(updated, self.updated, self.inserted, self.deleted)

    def noted(self, schema: Schema) -> list[Collection[Key]]:
        """A table's updated, inserted and deleted keys."""
        id = schema.id
        return [self._updated(id), self.inserted.get(id, ()), self.deleted.get(id, ())]

    def is_read_whole(self, table: TableValue) -> bool:
        """Return whether a table's notes are incomplete, or so many that a full read is quicker."""
        noted = self.noted(table.schema)
        return (
            sum(map(len, noted)) > max(MANY, table.rows.size // 3)
            or len(noted[0]) >= _MOST_UPDATES
            or table.schema.id in self.unnoted
        )

    def stop_noting_inserts(self) -> None:
        """Stop noting the inserts into tables that will be read whole anyway.

        A note adds a third to the cost of an insert. Only a table that generates its keys needs its
        notes even then.
        """
        self.read_notes()
        tables = [
            table.schema
            for table in self._mirror.state.snapshot.in_order()
            if not table.schema.generates_keys and self.is_read_whole(table)
        ]
        if not tables or self._internal.is_reading():
            return
        for schema in tables:
            self.stop_noting(schema)

    def stop_noting(self, schema: Schema) -> None:
        """Note no inserts into a table until the next `watch`, and read it whole at commit."""
        self.unnoted.add(schema.id)
        name, refusal = _trigger(schema, "INSERT", _refusal_of_null_keys(schema))
        with self._internal.own():
            self._internal.run(f"DROP TRIGGER IF EXISTS temp.{name}")
            # Any trigger adds half to the cost of an insert. So the check for a NULL key comes back
            # only where SQLite itself would accept one.
            columns = self._internal.run(f"PRAGMA main.table_info({quote(schema.name)})")
            may_be_null = any(in_key and not required for *_, required, _, in_key in columns)
            if may_be_null and not schema.integer_key:
                self._create(refusal)

    def is_evictable(self, schema: Schema) -> bool:
        """Return whether REPLACE may have evicted a row from this table. That fires no trigger."""
        return self.replaces and schema.id in self._evictable

    def may_have_evicted(self) -> set[int]:
        """Return the ids of the tables where REPLACE may have evicted a row before an insert."""
        tables = self._evictable & self.inserted.keys() if self.replaces else ()
        return {id for id in tables if len(self.inserted[id]) + len(self._updated(id)) > 1}


def _trigger(schema: Schema, event: str, body: str) -> tuple[str, str]:
    """Return a capture trigger's name, and its text as sqlite_master has it."""
    name = f"{OWN_PREFIX}{event}_{schema.id}"
    table = quote(virtual.row_table(schema))  # a virtual table can have no trigger itself
    return name, f"CREATE TRIGGER {name} AFTER {event} ON main.{table} BEGIN {body} END"


def _refusal_of_null_keys(schema: Schema) -> str:
    """Return the trigger statements that refuse a NULL in a table's primary key.

    SQLite lets most primary keys be NULL, but a row map needs a key for every row.
    """
    refusal = ""
    for column, sql in () if schema.integer_key else zip(schema.key_columns, ddl.key_sql(schema)):
        message = f"NOT NULL constraint failed: {schema.name}.{column.name}".replace("'", "''")
        refusal += f"SELECT RAISE(ABORT, '{message}') WHERE NEW.{sql} IS NULL; "
    return refusal
