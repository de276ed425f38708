"""Import and export, in whatever format. Both happen wholly or not at all."""

import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import BinaryIO, TextIO

import pbranch
from pbranch.errors import InputError
from pbranch.formats import delimited, json_file, sqlite_file
from pbranch.formats.sheet import Progress, Reading, Sheet, listed, loosely
from pbranch.formats.sheet_import import SheetImport
from pbranch.library.branch import pinned, rewrite
from pbranch.values import ddl
from pbranch.values.cells import Cell, key_cells
from pbranch.values.identity import succeeding
from pbranch.values.schema import Catalog
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold, words
from pbranch.values.state import State
from pbranch.values.table import TableValue

FORMATS = ("csv", "tsv", "json", "jsonl", "sqlite")
_ALIASES = {"tab": "tsv", "txt": "csv", "ndjson": "jsonl"} | dict.fromkeys(
    ("db", "db3", "sqlite3"), "sqlite"
)


def format_of(path: str) -> str | None:
    extension = os.path.splitext(path)[1][1:].lower()
    return extension if extension in FORMATS else _ALIASES.get(extension)


def _stem(path: str) -> str:
    return os.path.splitext(os.path.basename(path))[0]


@contextmanager
def _seekable(path: str) -> Iterator[BinaryIO]:
    """Detecting the encoding takes a pass of its own, so a pipe is first copied to disk."""
    with open(sys.stdin.fileno() if path == "-" else path, "rb", closefd=path != "-") as file:
        if file.seekable():
            yield file
        else:
            with tempfile.TemporaryFile() as copy:
                shutil.copyfileobj(file, copy)
                yield copy


def sheet_import(
    branch: pbranch.Branch,
    path: str,
    format: str | None,
    reading: Reading,
    table: str | None,
    key: Sequence[str] | None,
    replace: bool,
) -> Callable[[], None]:
    """Read the file now, without keeping other writers waiting. The result applies it."""
    if table is None and path == "-":
        raise InputError("give --table to name the table for standard input")
    name = table or _stem(path)
    known = branch[name].columns if name in branch else ()
    with _seekable(path) as file:
        if format is None:
            file.seek(0)
            format = "json" if re.match(rb'\s*(\[\s*)?\{\s*"', file.read(200)) else "csv"
        if format in ("json", "jsonl"):
            sheet = json_file.read(file, reading, lines=format == "jsonl")
        else:
            sheet = delimited.read(file, "\t" if format == "tsv" else ",", reading, known)
    if table is None and name not in branch:
        _point_to_similar(branch, name, sheet, reading)

    def change(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        old = snapshot.tables.get(fold(name))
        last_key = state.last_key(old) if old else 0
        new = SheetImport(sheet, reading, name, old, key, replace, last_key).table()
        if replace or old is None:
            new = succeeding(state, snapshot, old, new)
        return _buildable(snapshot.with_table(new))

    return lambda: rewrite(branch, change)


def _point_to_similar(branch: pbranch.Branch, name: str, sheet: Sheet, reading: Reading) -> None:
    """A newer version of a spreadsheet often has another file name."""
    header = set(map(loosely, sheet.names))
    for other, table in branch.items():
        columns = set(map(loosely, table.columns))
        if len(header & columns) > len(header | columns) / 2:
            reading.note(
                f"making a new table {name!r}; if the file is a newer version of {other!r},"
                f" give --table {shlex.quote(other)} --replace"
            )
            return


def _buildable(snapshot: SnapshotValue) -> SnapshotValue:
    try:
        with ddl.scratch(snapshot.catalog if snapshot.catalog.objects else Catalog()):
            return snapshot
    except InputError as error:
        raise InputError(
            f"an index, view or trigger on the branch is in the way ({error}): drop it first"
        ) from None


def database_import(
    branch: pbranch.Branch, path: str, reading: Reading, table: str | None, replace: bool
) -> Callable[[], None]:
    """As `sheet_import`. With --replace the branch becomes the file, and without it gains it."""
    source = sqlite_file.read(path, table, reading.note, reading.progress)
    whole = replace and table is None

    def change(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        tables = {} if whole else {t.schema.folded: t for t in snapshot.in_order()}
        for new in source.in_order():
            old = snapshot.tables.get(new.schema.folded)
            if replace or old is None:
                tables[new.schema.folded] = succeeding(state, snapshot, old, new)
            elif not old.schema.key or words(old.schema.sql) != words(new.schema.sql):
                why = "another definition" if old.schema.key else "no key to update it by"
                raise InputError(f"table {old.schema.name!r} exists, with {why}: give --replace")
            else:
                rows = old.rows.update(new.rows.to_dict())
                tables[new.schema.folded] = TableValue(
                    old.schema, rows, max(old.sequence, new.sequence)
                )
        for gone in snapshot.by_name():
            if gone.schema.folded not in tables:
                reading.note(f"dropped table {gone.schema.name!r}, which the file lacks")
        objects = {
            item.id: item
            for item in snapshot.catalog.objects
            if not whole and not (replace and item.table in source.tables)
        }
        for item in source.catalog.objects:
            if words(objects.setdefault(item.id, item).sql) != words(item.sql):
                raise InputError(f"{item.kind} {item.name!r} exists, with another definition")
        return _buildable(SnapshotValue.of(tables.values(), objects.values()))

    return lambda: rewrite(branch, change, trusted=whole or not branch)


@contextmanager
def replacing(path: str) -> Iterator[str]:
    """Give a path to write, which takes the target's place only once it is whole."""
    path = os.path.realpath(path)
    temporary = os.path.join(os.path.dirname(path), f".pbranch-{os.urandom(6).hex()}")
    try:
        try:
            open(temporary, "x").close()
        except OSError as error:
            raise OSError(error.errno, error.strerror, path) from None
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        if os.path.exists(path):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        with suppress(FileNotFoundError):
            os.remove(temporary)


def export_database(
    ref: pbranch.Snapshot, path: str, table: str | None, progress: Progress
) -> None:
    snapshot = pinned(ref).snapshot
    if table is not None:
        only = snapshot.table(table)
        objects = [item for item in snapshot.catalog.objects if item.table == only.schema.folded]
        snapshot = SnapshotValue.of([only], objects)
    with replacing(path) as temporary:
        sqlite_file.write(temporary, snapshot, progress)


def table_to_export(ref: pbranch.Snapshot, path: str, name: str | None) -> TableValue:
    if name is None:
        if not ref:
            raise InputError("there is no table to export")
        if len(ref) > 1 and _stem(path) not in ref:
            raise InputError(f"choose a table with --table: {listed(list(ref))}")
        name = _stem(path) if len(ref) > 1 else next(iter(ref))
    return pinned(ref).snapshot.table(name)


def export_table(
    table: TableValue, out: TextIO, format: str, verbatim: bool, progress: Progress
) -> None:
    schema = table.schema
    stored = [*schema.key_columns, *schema.value_columns]
    order = [stored.index(column) for column in schema.stored_columns]

    def rows() -> Iterator[list[Cell]]:
        for done, (key, row) in enumerate(table.rows.items(schema.integer_key)):
            if not done % 10_000:
                progress(done, table.rows.size)
            cells = key_cells(key) + row
            yield [cells[place] for place in order]

    names = [column.name for column in schema.stored_columns]
    if format in ("json", "jsonl"):
        json_file.write(out, names, rows(), lines=format == "jsonl")
    else:
        delimited.write(out, names, rows(), "\t" if format == "tsv" else ",", verbatim)
