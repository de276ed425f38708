"""Finding what a program changed in a checkout, by comparing it with a working copy in SQL.

A working copy of the base is attached to the checkout's connection, and each table is joined with
its older self. Unlike triggers, a comparison also sees the rows that REPLACE evicts, writes through
a blob handle, and tables that a migration rebuilds.
"""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import TypeVar

from pbranch.checkouts.links import Link
from pbranch.checkouts.live_file import LiveFile
from pbranch.errors import InputError
from pbranch.formats import sqlite_file
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Key, Row, key_cells
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import fold, quote, words
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.selecting import as_stored, split_row
from pbranch.sql.working_copy.workspace import Workspace
from pbranch.storage.store import Store

T = TypeVar("T")
_COPY = "pbranch_base"


class CopyFailed(Exception):
    """Raised when a kept copy was damaged and has been thrown away, so the caller can try again."""


@contextmanager
def copy_of(base: SnapshotValue, file: LiveFile, store: Store) -> Iterator[Workspace]:
    """Attach a working copy of `base` to the file's connection, for the length of a block.

    Enter this before taking any lock on the file, because filling the copy may take long.
    """
    workspace, internal = Workspace(store, base), file.internal
    mirror = Mirror(internal, _COPY)
    try:
        internal.run(f"ATTACH ? AS {_COPY}", (workspace.location,))
        workspace.start(mirror)
        mirror.follow(base)
        mirror.load(list(base.tables))
        workspace.note_size()
        workspace.note_writes()
        yield workspace
    except sqlite3.Error as error:
        if workspace.is_kept and workspace.has_caused(error):
            raise CopyFailed from None
        workspace.damaged = True
        raise
    finally:
        with suppress(sqlite3.Error):
            file.end()
            if mirror.state.snapshot is base:
                workspace.leave()
            internal.run(f"DETACH {_COPY}")
        workspace.put_back()


def read(
    file: LiveFile, base: SnapshotValue, link: Link, note: Callable[[str], None], spill: bulk.Spill
) -> SnapshotValue:
    """Read what the file holds as a snapshot, in which keyless tables use the file's rowids.

    Call this inside `copy_of`. A table or object that the file declares as the base does keeps the
    base's definition and order. Such a table also shares the base's nodes where its rows stayed.
    """
    internal = file.internal
    catalog = sqlite_file.definitions(internal, None, link.excluded, note)
    _refuse_if_left_out(file, base, catalog)
    counters = sqlite_file.counters(internal, catalog)
    tables = []
    for schema in catalog.schemas:
        old, counter = base.tables.get(schema.folded), counters.get(schema.name, 0)
        if old and _declared_alike(old.schema, schema):
            rows = bulk.updated(old.rows, _differences(internal, old), spill)
            table = TableValue(old.schema, rows, max(old.sequence, counter)).counted()
            tables.append(old if rows is old.rows else table)
        else:
            tables.append(sqlite_file.read_table(internal, schema, counter, spill))
    known = {item.id: item for item in base.catalog.objects}
    objects = [
        known[item.id]
        if item.id in known and words(known[item.id].sql) == words(item.sql)
        else item
        for item in catalog.objects
    ]
    return SnapshotValue.of(
        in_order_of(tables, [s.folded for s in base.catalog.schemas], lambda t: t.schema.folded),
        in_order_of(objects, list(known), lambda item: item.id),
    )


def _refuse_if_left_out(file: LiveFile, base: SnapshotValue, catalog: Catalog) -> None:
    """Raise if a table of the base is still in the file, but can no longer be versioned.

    Otherwise the table would seem to have been dropped.
    """
    missing = base.tables.keys() - {schema.folded for schema in catalog.schemas}
    for (name,) in file.internal.run("SELECT name FROM main.sqlite_master WHERE type = 'table'"):
        if fold(name) in missing:
            raise InputError(
                f"table {name!r} in {file.path} can no longer be versioned: change it back, or"
                " import the file with --replace and --exclude"
            )


def _declared_alike(a: Schema, b: Schema) -> bool:
    """Return whether two definitions differ at most in layout, quoting and the case of keywords."""
    spellings = [[s.name, *(column.name for column in s.columns)] for s in (a, b)]
    return a.sql == b.sql or (words(a.sql) == words(b.sql) and spellings[0] == spellings[1])


def in_order_of(items: list[T], order: list[object], key: Callable[[T], object]) -> list[T]:
    """Sort items by the place of their `key` in `order`. Items that it lacks come last."""
    places = {name: place for place, name in enumerate(order)}
    return sorted(items, key=lambda item: places.get(key(item), len(places)))


def _differences(internal: InternalCursor, old: TableValue) -> bulk.Batches:
    schema = old.schema
    found = _changed_rows(internal, schema, old.rows.size)
    return found if schema.integer_key else bulk.in_position_order(found)


def _changed_rows(
    internal: InternalCursor, schema: Schema, size: int
) -> Iterator[list[tuple[Key, Row | None]]]:
    """Yield batches of the rows in which the file's table differs from the working copy's.

    A deleted row is given as None. `size` is the number of rows in the working copy's table, and
    spares the search for deleted rows when the counts show that there are none.
    """
    keys, table = ddl.key_sql(schema), quote(schema.name)
    same_key = " AND ".join(f"old.{k} = new.{k} AND old.{k} = new.{k} COLLATE BINARY" for k in keys)
    same_key = f"old.{keys[0]} = new.{keys[0]}" if schema.integer_key else same_key
    tests = [f"old.{keys[0]} IS NULL"]
    # Only a column without affinity can hold both 1 and 1.0.
    loose = [quote(column.name) for column in schema.value_columns if column.affinity == "BLOB"]
    for form, names in (
        ("{} COLLATE BINARY", list(map(quote, schema.value_names))),
        ("typeof({})", loose),
    ):
        if names:
            a, b = (", ".join(form.format(f"{side}.{n}") for n in names) for side in ("new", "old"))
            tests.append(f"({a}) IS NOT ({b})")
    cells = as_stored([f"new.{column}" for column in ddl.stored_sql(schema)])
    added = 0
    for batch in internal.batches(
        f"SELECT {tests[0]}, {cells} FROM main.{table} AS new"
        f" LEFT JOIN {_COPY}.{table} AS old ON {same_key} WHERE {' OR '.join(tests)}"
    ):
        added += sum(row[0] for row in batch)
        rows = [split_row(schema, row[1:]) for row in batch]
        if any(None in key_cells(key) for key, _ in rows):
            raise InputError(f"table {schema.name!r} has a row whose primary key is NULL")
        yield list(rows)
    if internal.value(f"SELECT count(*) FROM main.{table}") != size + added:
        for batch in internal.batches(
            f"SELECT {as_stored([f'old.{key}' for key in keys])} FROM {_COPY}.{table} AS old"
            f" WHERE NOT EXISTS (SELECT 1 FROM main.{table} AS new WHERE {same_key})"
        ):
            yield [(split_row(schema, row)[0], None) for row in batch]
