"""Finding out what SQL did to the working copy, as a new snapshot."""

from collections.abc import Iterator
from itertools import islice

from pbranch.sql.internal_cursor import OWN_PREFIX, InternalCursor
from pbranch.sql.mirror import Mirror, as_stored, by_key, read_rows, split_row
from pbranch.values import ddl
from pbranch.values.cells import Key, Row, key_cells
from pbranch.values.schema import Catalog, Schema
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import quote
from pbranch.values.table import TableValue


class Capture:
    """Temporary triggers note each key that a statement touches.

    A rollback does not take the notes back. That is harmless: at commit the rows are read again.
    """

    def __init__(self, internal: InternalCursor, mirror: Mirror) -> None:
        self._internal = internal
        self._mirror = mirror
        self.touched: dict[int, set[Key]] = {}  # by table id
        self.inserted: dict[int, set[Key]] = {}
        self.replaces = False  # some statement or definition so far may have used REPLACE
        self._evictable: set[int] = set()  # tables that have had a second unique key
        # No Python code may run here: a signal's handler would run with it, and sqlite3 discards
        # what a function raises, KeyboardInterrupt included.
        internal.define("note", 1, internal.notes.append)

    def clear(self) -> None:
        self._internal.notes.clear()
        self.touched.clear()
        self.inserted.clear()

    def read_notes(self) -> None:
        """To be called between writes, since one that fails may leave its last note unfinished."""
        cells = iter(self._internal.notes)
        for table, width in zip(cells, cells):
            key = tuple(islice(cells, width))
            if len(key) == width:
                keys = self.inserted if table < 0 else self.touched
                keys.setdefault(~table if table < 0 else table, set()).add(
                    key if width > 1 else key[0]
                )
        self._internal.notes.clear()

    def watch(self, catalog: Catalog) -> None:
        """Give every table its triggers, and drop any that no longer fit."""
        self.replaces = self.replaces or any("replace" in sql.lower() for sql in catalog.texts())
        self._evictable.update(
            s.id for s in catalog.schemas if s.folded in catalog.guarded or not s.integer_key
        )
        wanted = dict(trigger for schema in catalog.schemas for trigger in _triggers(schema))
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

    def harvest(self, rewritten: frozenset[int]) -> SnapshotValue:
        """The snapshot that the working copy now holds. O(rows touched, plus tables rewritten)."""
        self.read_notes()
        snapshot, loaded, _ = self._mirror.reflected
        ids = self.touched.keys() | self.inserted.keys() | rewritten
        for schema in snapshot.catalog.schemas:
            if schema.id in ids and schema.folded in loaded:  # a rollback may have unloaded it
                table = snapshot.tables[schema.folded]
                if schema.id in rewritten:
                    now = TableValue.of(
                        schema, dict(read_rows(self._internal, schema)), table.sequence
                    )
                else:
                    now = self._without_evicted(table.edited(self._edits(schema)))
                snapshot = snapshot if now is table else snapshot.with_rows(now)
        return snapshot

    def _edits(self, schema: Schema) -> dict[Key, Row | None]:
        keys = self.touched.get(schema.id, set()) | self.inserted.get(schema.id, set())
        edits: dict[Key, Row | None] = dict.fromkeys(keys)
        columns = as_stored(ddl.stored_sql(schema))
        sql = f"SELECT {columns} FROM {self._mirror.name(schema)} WHERE {by_key(schema)}"
        for key in keys:
            for cells in self._internal.run(sql, key_cells(key)):
                found, row = split_row(schema, cells)  # under a collation it may be another key
                edits[found] = row
        return edits

    def _without_evicted(self, table: TableValue) -> TableValue:
        """A row that REPLACE evicts fires no trigger, so it shows only in the count."""
        schema = table.schema
        if not (self.replaces and schema.id in self._evictable):
            return table
        name = self._mirror.name(schema)
        if self._internal.value(f"SELECT count(*) FROM {name}") == table.rows.size:
            return table
        rows = self._internal.run(f"SELECT {as_stored(ddl.key_sql(schema))} FROM {name}")
        present = {split_row(schema, cells)[0] for cells in rows}
        return table.edited(dict.fromkeys(table.rows.to_dict().keys() - present))


def _note(table: int, row: str, columns: list[str]) -> str:
    """A note is a table's id, inverted for an insert, then the width of its key, then the key."""
    cells = [table, len(columns), *(f"{row}.{column}" for column in columns)]
    return f"SELECT {', '.join(f'{OWN_PREFIX}note({cell})' for cell in cells)};"


def _triggers(schema: Schema) -> Iterator[tuple[str, str]]:
    columns = ddl.key_sql(schema)
    old, new = (_note(schema.id, row, columns) for row in ("OLD", "NEW"))
    refuse_null = ""
    if not schema.integer_key:  # SQLite lets most primary keys be NULL, but NULL names no row
        for column, sql in zip(schema.key_columns, columns):
            message = f"NOT NULL constraint failed: {schema.name}.{column.name}".replace("'", "''")
            refuse_null += f"SELECT RAISE(ABORT, '{message}') WHERE NEW.{sql} IS NULL; "
    bodies = {
        "INSERT": refuse_null + _note(~schema.id, "NEW", columns),
        "UPDATE": refuse_null + old + new,
        "DELETE": old,
    }
    for event, body in bodies.items():
        name = f"{OWN_PREFIX}{event}_{schema.id}"
        yield name, f"TRIGGER {name} AFTER {event} ON main.{quote(schema.name)} BEGIN {body} END"
