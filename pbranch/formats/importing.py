"""Reading a file of any format, and working out what it makes of a snapshot."""

import os
import re
import shlex
import shutil
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from functools import partial
from io import BytesIO, TextIOBase
from typing import Any, BinaryIO, NamedTuple

from pbranch.errors import InputError, LimitError, StorageError
from pbranch.formats import apply_import, delimited, folders, json_file, sqlite_file
from pbranch.formats.format_names import WORKBOOKS, format_of, is_url, path_of, stem
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheets.sheet import Reading, Sheet, loosely
from pbranch.formats.signatures import format_in
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.write_batch import is_frame
from pbranch.rowmap.bulk import Spill
from pbranch.schema.sqltext import fold

Change = Callable[[SnapshotValue, State], SnapshotValue]
_FRAME = "frame"


class Import(NamedTuple):
    """A file that has been read, which keeps no other writer waiting. `change` applies it."""

    change: Change
    database: sqlite_file.Source | None  # if it is one


def read(source: Any, options: ImportOptions, snapshot: SnapshotValue, spill: Spill) -> Import:
    """`snapshot` only guides the reading: the change may be applied to a later one."""
    if not is_url(source):
        return _read(source, None, options, snapshot, spill)
    from pbranch.formats.s3_files import downloaded, downloaded_folder

    if source.endswith("/"):
        with downloaded_folder(source) as parts:
            return _read_folder(parts, source, options, snapshot, spill)
    with downloaded(source) as copy:
        return _read(copy, source, options, snapshot, spill)


def _read(
    source: Any, url: str | None, options: ImportOptions, snapshot: SnapshotValue, spill: Spill
) -> Import:
    path = None if is_frame(source) else path_of(source, "read")
    if path is not None and os.path.isdir(path):
        with _blaming(path):
            parts = folders.parts_in(path)
        return _read_folder(parts, path, options, snapshot, spill)
    kind = None if path is None else sqlite_file.kind_of(path)
    if kind == "pbranch":
        raise InputError(
            f"{path} is a pbranch file: the order is `pbranch import FILE SOURCE`, and"
            " `pbranch export` makes a plain copy"
        )
    format = kind or options.format or format_of(path or "")
    label = url or path or ("stdin" if _is_stdin(source) else "the input")
    if path is not None and not os.path.exists(path):
        raise StorageError(f"no file {path!r}")
    if format == "sqlite" and kind is None:
        raise InputError(f"{label} is not an SQLite file")
    if kind and options.key is not None:
        raise InputError("an SQLite file has its own keys: give neither --key nor --no-key")
    if not kind:
        _refuse_exclude(options)
    if options.sheet is not None and kind:
        raise InputError("--sheet is for workbooks: choose a table with --table")
    database = None
    with _blaming(label):
        if kind and path:
            reading = options.reading
            _refuse_layout(reading)
            database = sqlite_file.read(
                path, options.table, options.exclude, reading.note, reading.progress, spill
            )
            change: Change = partial(apply_import.with_database, database.snapshot, options, spill)
        elif is_frame(source):
            change = _sheet_import(source, None, options._replace(format=_FRAME), snapshot, spill)
        else:
            with _seekable(source, path) as file:
                options = options._replace(format=_by_content(file, format, options))
                reader = _workbook_import if options.format in WORKBOOKS else _sheet_import
                content: Any = file
                if options.format == "parquet":
                    above = _partitions_above(url or path, source, options.reading.note)
                    content = [folders.Part("", above, lambda: nullcontext(file))]
                change = reader(content, path and stem(path), options, snapshot, spill)
    return Import(_blamed(change, label), database)


def _read_folder(
    files: folders.Folder, location: str, options: ImportOptions, guide: SnapshotValue, spill: Spill
) -> Import:
    """Read the Parquet files of the folder at `location`, a path or a URL, as one table."""
    _refuse_exclude(options)
    if options.sheet is not None:
        raise InputError("--sheet is for workbooks")
    is_other = options.format not in (None, "parquet")
    other = next((name for name, path in files.items() if not _is_parquet(path)), None)
    if is_other or other or not files:
        why = f"{other!r} in it is no Parquet file" if other else "it has no Parquet file"
        raise StorageError(
            f"{location} is a directory, and {'only Parquet is read so' if is_other else why}:"
            " import each file in it, with the same --table"
        )
    above = folders.partitions_at(folders.steps_to(location), options.reading.note)
    parts = [
        folders.Part(name, [*above, *name.split("/")[:-1]], partial(_seekable, None, path))
        for name, path in files.items()
    ]
    with _blaming(location):
        name = folders.table_name(location) or None
        change = _sheet_import(parts, name, options._replace(format="parquet"), guide, spill)
    return Import(_blamed(change, location), None)


def _is_parquet(path: str) -> bool:
    if not os.path.isfile(path) or sqlite_file.kind_of(path):
        return False
    with _seekable(None, path) as file:
        return format_of(path) == "parquet" or file.read(4) == b"PAR1"


def _partitions_above(location: str | None, source: Any, note: Callable[[str], None]) -> list[str]:
    """Return the partitions that a lone Parquet file is in. A file passed open is read as it is."""
    if location is not None:
        return folders.partitions_at(folders.steps_to(location)[:-1], note)
    if isinstance(name := getattr(source, "name", None), str) and os.path.isfile(name):
        for folder in filter(folders.is_partition, folders.steps_to(name)[:-1]):
            note(f"took no column from the folder {folder!r}: give the file's path for that")
    return []


def _blamed(change: Change, label: str) -> Change:
    """Wrap a change so that its errors name the source."""

    def blamed(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        with _blaming(label):
            return change(snapshot, state)

    return blamed


def _refuse_exclude(options: ImportOptions) -> None:
    if options.exclude:
        raise InputError("--exclude is for the tables of an SQLite file")


def _is_stdin(source: object) -> bool:
    return isinstance(name := getattr(source, "name", None), str) and name == "<stdin>"


def _refuse_layout(reading: Reading) -> None:
    if reading.no_header or reading.skip_footer:
        raise InputError("--no-header and --skip-footer are for CSV, TSV and workbooks")


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, LimitError, sqlite3.Error) as error:
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{source}: {error}") from None


@contextmanager
def _seekable(source: Any, path: str | None) -> Iterator[BinaryIO]:
    """Detecting the encoding takes a pass of its own, so a pipe is first copied to disk."""
    if isinstance(source, TextIOBase):
        raise InputError("open the file in binary mode, so that its encoding can be detected")
    if path is None:
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            yield copy
        return
    if os.path.isfile(path) and not os.path.getsize(path):
        yield BytesIO()  # it may be a new database, on which this process holds a lock
        return
    try:
        file = open(path, "rb")  # noqa: SIM115
    except OSError as error:
        raise StorageError(f"{path}: {error.strerror}") from None
    with file:
        if file.seekable():
            yield file
        else:
            with _seekable(file, None) as copy_of_pipe:
                yield copy_of_pipe


def _by_content(file: BinaryIO, named: str | None, options: ImportOptions) -> str:
    """What a file holds counts for more than its name."""
    found = format_in(file)
    if found is None and named == "parquet":
        raise InputError("the file is no Parquet file")
    if found is None and named in WORKBOOKS:
        if options.format:
            raise InputError(f"the file is no {named} workbook")
        options.reading.note(f"the file is named .{named}, but is no workbook: reading it as text")
        named = None
    if options.sheet is not None and found not in WORKBOOKS:
        raise InputError("--sheet is for workbooks")
    file.seek(0)
    return found or named or ("json" if re.match(rb'\s*(\[\s*)?\{\s*"', file.read(200)) else "csv")


def _columns_of(snapshot: SnapshotValue, name: str) -> list[str]:
    table = snapshot.tables.get(fold(name))
    return [column.name for column in table.schema.stored_columns] if table else []


def _sheet_import(
    file: Any, stem: str | None, options: ImportOptions, guide: SnapshotValue, spill: Spill
) -> Change:
    """Read one table. `file` is an open file, a frame, or the parts of a Parquet table."""
    format, reading = options.format, options.reading
    table, *others = options.table or (None,)
    if others:
        raise InputError("the file holds one table, so give --table once")
    name = table or stem
    if name is None:
        raise InputError("give --table to name the table")
    known = _columns_of(guide, name)
    if format in ("parquet", _FRAME):
        from pbranch.formats.frames import from_frame, from_parquet

        _refuse_layout(reading)
        read_typed = from_frame.to_sheet if format == _FRAME else from_parquet.read
        sheet = read_typed(file, reading.note, [*known, *(options.key or ())])
    elif format in ("json", "jsonl"):
        _refuse_layout(reading)
        sheet = json_file.read(file, reading, lines=format == "jsonl")
    else:
        sheet = delimited.read(file, "\t" if format == "tsv" else ",", reading, known)
    if table is None and not known and not reading.no_header:
        _point_to_similar(guide, name, sheet, reading)
    return partial(apply_import.with_sheet, sheet, name, options, spill)


def _workbook_import(
    file: BinaryIO, stem: str | None, options: ImportOptions, guide: SnapshotValue, spill: Spill
) -> Change:
    from pbranch.formats.workbooks.reading import on_sheet, read

    sheets = read(file, stem or "", options, partial(_columns_of, guide))
    _, name, sheet, own = sheets[0]
    if len(sheets) == 1 and not (options.table or _columns_of(guide, name)):
        _point_to_similar(guide, name, sheet, own.reading)

    def change(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        for title, name, sheet, own in sheets:
            with on_sheet(title, len(sheets) > 1):
                snapshot = apply_import.with_sheet(sheet, name, own, spill, snapshot, state)
        return snapshot

    return change


def _point_to_similar(snapshot: SnapshotValue, name: str, sheet: Sheet, reading: Reading) -> None:
    """A newer version of a spreadsheet often has another file name."""
    header = set(map(loosely, sheet.names))
    for table in snapshot.by_name():
        other = table.schema.name
        columns = {loosely(column.name) for column in table.schema.stored_columns}
        if len(header & columns) > len(header | columns) / 2:
            reading.note(
                f"making a new table {name!r}; if the file is a newer version of {other!r},"
                f" give --table {shlex.quote(other)} --replace"
            )
            return
