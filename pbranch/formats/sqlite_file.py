"""Plain SQLite files: reading a database without changing it, and writing a snapshot as one."""

import os
import sqlite3
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import NamedTuple

from pbranch.errors import InputError, not_found
from pbranch.formats.sheets.sheet import Progress
from pbranch.formats.table_choice import self_contained, with_indexes
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.bulk import Batches, Spill
from pbranch.rowmap.cells import key_cells
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.hidden_rowids import rowid_warnings
from pbranch.schema.sqltext import fold, quote
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.selecting import read_batches, table_of
from persistence.connection import change_counter, read_header, read_only_options, uri
from persistence.format import APPLICATION_ID

_DESCRIPTORS = "/proc/self/fd"


def kind_of(path: str) -> str | None:
    """Return "pbranch" for a pbranch file, "sqlite" for any other database, and otherwise None.

    Call this before opening any path that a user gave, because closing a descriptor drops every
    lock that this process holds on the file. SQLite guards against that for a database, but not for
    its `-wal`, `-shm` and `-journal` files. So this function raises `InputError` for those files,
    without opening them.
    """
    for name in _names(path):
        database, _, suffix = name.rpartition("-")
        if suffix in ("wal", "shm", "journal") and _may_be_database(database):
            raise InputError(f"{path} is a working file of the SQLite database {database}")
    header = read_header(path) if os.path.isfile(path) else None
    if header is None:
        return None
    return "pbranch" if header[0] == APPLICATION_ID else "sqlite"


def _may_be_database(path: str) -> bool:
    """Return whether `path` is a database, or an empty file, which may be a new database."""
    return os.path.isfile(path) and not (os.path.getsize(path) and kind_of(path) is None)


def _names(path: str) -> Iterator[str]:
    """Yield a file's real path and, on Linux, any hard links by which this process has it open."""
    yield os.path.realpath(path)
    if os.path.isfile(path) and os.stat(path).st_nlink > 1 and os.path.isdir(_DESCRIPTORS):
        for number in os.listdir(_DESCRIPTORS):
            with suppress(OSError):  # the descriptor was closed after it was listed
                if os.path.samefile(path, link := os.path.join(_DESCRIPTORS, number)):
                    yield os.readlink(link)


@contextmanager
def opened(path: str) -> Iterator[sqlite3.Connection]:
    """Open a database read-only, and on exit clean up a `-wal` file that the reading created."""
    log = os.path.realpath(path) + "-wal"
    had_log, options = os.path.exists(log), read_only_options(path)
    try:
        target = uri(path, options.replace("mode=rw", "mode=ro"))
        with closing(sqlite3.connect(target, uri=True, isolation_level=None)) as connection:
            yield connection
    finally:
        # SQLite removes the log only when a connection that could write is closed.
        if not had_log and os.path.exists(log):
            with (
                suppress(sqlite3.Error),
                closing(sqlite3.connect(uri(path, options), uri=True)) as c,
            ):
                c.execute("PRAGMA user_version")


def age_of(path: str) -> tuple[int, int]:
    """Return a database's change counter and its modification time, counting its `-wal` file.

    No write lowers either number, so a lower number shows that an older copy has replaced the file.
    Call this before opening the file, as with `kind_of`.
    """
    written = [0]
    for ending in ("-wal", ""):  # in the order in which a commit reaches them
        with suppress(OSError):
            stat = os.stat(os.path.realpath(path) + ending)
            written.append(stat.st_mtime_ns if stat.st_size else 0)
    return change_counter(path), max(written)


class Source(NamedTuple):
    """The contents of an SQLite file, and what a checkout needs in order to see later changes."""

    snapshot: SnapshotValue
    counter: int  # the file's PRAGMA schema_version
    left_out: tuple[str, ...]  # the folded names of the tables that were not asked for
    age: tuple[int, int]  # from `age_of`, just before the file was read


def read(
    path: str,
    only: Sequence[str] | None,
    exclude: Sequence[str],
    note: Callable[[str], None],
    progress: Progress,
    spill: Spill,
) -> Source:
    """Read a whole database, or some of its tables. Whatever cannot be carried gets a notice."""
    age = age_of(path)
    with opened(path) as connection:
        connection.execute("BEGIN")  # one consistent view
        internal = InternalCursor(connection)
        texts, objects = ddl.read_definitions(internal.run)
        names = [*texts, *(item.name for item in objects if item.kind == "virtual table")]
        for name in (*(only or ()), *exclude):
            if fold(name) not in map(fold, names):
                raise not_found("table", name, names)
        catalog = definitions(internal, only, exclude, note)
        _try_defaults(catalog, note)
        for warning in rowid_warnings(catalog):
            note(warning)
        counts = [internal.value(f"SELECT count(*) FROM {quote(s.name)}") for s in catalog.schemas]
        drawn, tables = counters(internal, catalog), []
        for place, schema in enumerate(catalog.schemas):
            rows = _rows(internal, schema, sum(counts[:place]), sum(counts), progress)
            tables.append(table_of(schema, rows, drawn.get(schema.name, 0), spill))
        counter = internal.value("PRAGMA schema_version")
    unasked = set(map(fold, names)).difference(map(fold, names if only is None else only))
    unasked -= catalog.derived.keys()
    left_out = tuple(sorted(unasked.union(map(fold, exclude))))
    return Source(SnapshotValue.of(tables, catalog.objects), counter, left_out, age)


def definitions(
    internal: InternalCursor,
    only: Sequence[str] | None,
    exclude: Sequence[str],
    note: Callable[[str], None],
) -> Catalog:
    """Return the definitions in the main database that are asked for and can be versioned."""
    texts, objects = ddl.read_definitions(internal.run)
    every = set(map(fold, texts)) | {item.table for item in objects}
    chosen = every if only is None else with_indexes(set(map(fold, only)), objects)
    chosen = chosen.difference(map(fold, exclude))
    texts = {name: sql for name, sql in texts.items() if fold(name) in chosen}
    objects = [o for o in objects if o.table in chosen and (only is None or o.kind != "pragma")]
    catalog = self_contained(_portable(internal, texts, objects, note), every, note)
    for name in only or ():
        if fold(name) not in {*catalog.derived, *(schema.folded for schema in catalog.schemas)}:
            raise InputError(f"table {name!r} cannot be carried")
    return catalog


def counters(internal: InternalCursor, catalog: Catalog) -> dict[str, int]:
    """Return the last key that AUTOINCREMENT gave out in each table, by table name."""
    drawn = Mirror(internal).sequences() if any(s.autoincrement for s in catalog.schemas) else {}
    return {name: max(key, 0) for name, key in drawn.items()}


def read_table(internal: InternalCursor, schema: Schema, counter: int, spill: Spill) -> TableValue:
    """Read all the rows of one table. `counter` is the table's AUTOINCREMENT counter."""
    return table_of(schema, _rows(internal, schema, 0, 0, lambda done, total: None), counter, spill)


def _rows(
    internal: InternalCursor, schema: Schema, done: int, total: int, progress: Progress
) -> Batches:
    """Yield a table's rows in batches, and refuse a NULL key.

    `done` and `total` count rows across all tables, for `progress`.
    """
    try:
        for batch in read_batches(internal, schema):
            if not schema.integer_key and any(None in key_cells(key) for key, _ in batch):
                raise InputError(
                    f"table {schema.name!r} has a row whose primary key is NULL: give it a key in"
                    " a copy of the file, or import the other tables with --table"
                )
            yield batch
            progress(done := done + len(batch), total)
    except sqlite3.Error as error:
        raise InputError(f"cannot read table {schema.name!r}: {error}") from None


def _portable(
    internal: InternalCursor,
    texts: dict[str, str],
    objects: list[SchemaObject],
    note: Callable[[str], None],
) -> Catalog:
    """Return the definitions that plain SQLite can create, and give a notice for each of the rest.

    `texts` has the SQL of each table by name, and `objects` has all other definitions.
    """
    schemas, kept = [], []
    for name, sql in texts.items():
        try:
            schemas.append(ddl.describe(sql))
        except InputError as error:
            note(f"left out table {name!r}: {error}")
    with ddl.scratch(Catalog(tuple(schemas))) as scratch:
        for item in ddl.in_creation_order(objects):
            try:
                scratch.execute(ddl.definition(item))
                kept.append(item)
            except (InputError, sqlite3.Error) as error:
                note(f"left out {item.kind} {item.name!r}: {error}")
    if internal.run("SELECT 1 FROM sqlite_master WHERE name LIKE 'sqlite!_stat%' ESCAPE '!'"):
        note("left out the statistics in sqlite_stat1: ANALYZE makes them again")
    return Catalog(tuple(schemas), tuple(item for item in objects if item in kept))


def _try_defaults(catalog: Catalog, note: Callable[[str], None]) -> None:
    """Give a notice for each column default that fails here, as when it calls an unknown function.

    Creating the table does not show this: SQLite looks for a default's functions only when a row
    needs the default.
    """
    for schema in catalog.schemas:
        for column in schema.columns:
            try:
                if "(" in (column.default or ""):
                    ddl.default_of(column)
            except InputError as error:
                note(
                    f"kept the default of {column.name!r} in table {schema.name!r}, but an insert"
                    f" that needs it will fail here: {error}"
                )


def write(path: str, snapshot: SnapshotValue, progress: Progress) -> None:
    """Write a snapshot into the new, empty file at `path`."""
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        connection.execute("PRAGMA journal_mode = MEMORY")
        mirror = Mirror(InternalCursor(connection).create_temp_table())
        mirror.follow(snapshot)
        done, total = 0, sum(table.rows.size for table in snapshot.in_order())
        for table in snapshot.in_order():
            progress(done, total)
            mirror.load([table.schema.folded])
            done += table.rows.size
        mirror.load_all()  # what remains is the derived tables, such as full-text indexes
