"""The entry point of an import: detecting the source's format, and reading the source.

An import has two steps. `read` parses the source, which is slow and needs no write lock. It returns
a `Change`, which the caller then applies to the branch's snapshot inside a write. `apply_import.py`
has that second step.
"""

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
from pbranch.formats.sheets.sheet import ReadOptions, Sheet, loosely
from pbranch.formats.signatures import format_in
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.write_batch import is_frame
from pbranch.rowmap.bulk import Spill
from pbranch.schema.sqltext import fold

Change = Callable[[SnapshotValue, State], SnapshotValue]
"""A function that returns the given snapshot with the imported data in it."""
_FRAME = "frame"


class Import(NamedTuple):
    """A source that has been read, and is ready to be applied to a snapshot by calling `change`."""

    change: Change
    database: sqlite_file.Source | None  # set only if the source is an SQLite file


def read(source: Any, options: ImportOptions, snapshot: SnapshotValue, spill: Spill) -> Import:
    """Read a path, an s3:// URL, an open binary file or a data frame.

    No other writer has to wait meanwhile. `snapshot` only guides the reading, as when a table's
    column names help to find the header. The change may be applied to a later snapshot.
    """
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
    """Read a source on this machine. `url` is where it was downloaded from, if it was."""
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
    """Return the partition folders that a single Parquet file is in.

    A file that was passed open has no `location`, and gets no partitions. If its name shows that it
    is in a partition, a notice says so.
    """
    if location is not None:
        return folders.partitions_at(folders.steps_to(location)[:-1], note)
    if isinstance(name := getattr(source, "name", None), str) and os.path.isfile(name):
        for folder in filter(folders.is_partition, folders.steps_to(name)[:-1]):
            note(f"took no column from the folder {folder!r}: give the file's path for that")
    return []


def _blamed(change: Change, label: str) -> Change:
    """Wrap a change so that its errors start with `label`, the name of the source."""

    def blamed(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        with _blaming(label):
            return change(snapshot, state)

    return blamed


def _refuse_exclude(options: ImportOptions) -> None:
    if options.exclude:
        raise InputError("--exclude is for the tables of an SQLite file")


def _is_stdin(source: object) -> bool:
    return isinstance(name := getattr(source, "name", None), str) and name == "<stdin>"


def _refuse_layout(reading: ReadOptions) -> None:
    """Refuse --no-header and --skip-footer, for a format that has no header or footer rows."""
    if reading.no_header or reading.skip_footer:
        raise InputError("--no-header and --skip-footer are for CSV, TSV and workbooks")


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    """Put the source's name in front of the message of any input error raised in the block."""
    try:
        yield
    except (InputError, LimitError, sqlite3.Error) as error:
        kind = LimitError if isinstance(error, LimitError) else InputError
        raise kind(f"{source}: {error}") from None


@contextmanager
def _seekable(source: Any, path: str | None) -> Iterator[BinaryIO]:
    """Yield a seekable binary file with the content of `path`, or of `source` if `path` is None.

    Detecting the encoding takes a pass of its own, so a pipe or an open file is first copied to
    disk.
    """
    if isinstance(source, TextIOBase):
        raise InputError("open the file in binary mode, so that its encoding can be detected")
    if path is None:
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            yield copy
        return
    if os.path.isfile(path) and not os.path.getsize(path):
        # An empty file may be a new database. Closing it would drop this process's lock on it.
        yield BytesIO()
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
    """Return the file's format, trusting its content over `named`.

    `named` is the format that --as or the extension gave, if any.
    """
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
    """Return the names of a table's stored columns, or an empty list if there is no such table."""
    table = snapshot.tables.get(fold(name))
    return [column.name for column in table.schema.stored_columns] if table else []


def _sheet_import(
    file: Any, stem: str | None, options: ImportOptions, guide: SnapshotValue, spill: Spill
) -> Change:
    """Read a source that holds one table, and return the change that imports the table.

    `file` is an open file, a frame, or the parts of a Parquet table. `stem` names the table unless
    --table does.
    """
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
    """Read a workbook, and return the change that imports each of its chosen sheets."""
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


def _point_to_similar(
    snapshot: SnapshotValue, name: str, sheet: Sheet, reading: ReadOptions
) -> None:
    """Give a notice if the new table `name` shares most of its columns with an existing table.

    A newer version of a spreadsheet often has another file name, and so would make a second table.
    """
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
