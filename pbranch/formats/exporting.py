"""The entry point of an export: writing one table or a whole snapshot, in any format.

An existing file is replaced only once the new file is complete.
"""

import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from io import BufferedIOBase, RawIOBase
from typing import Any, TextIO

from pbranch.atomic_file import replacing
from pbranch.errors import InputError
from pbranch.formats import delimited, json_file, sqlite_file
from pbranch.formats.format_names import WRITTEN, check_format, format_of, is_url, path_of, stem
from pbranch.formats.sheets.sheet import Progress, listed
from pbranch.formats.table_choice import only
from pbranch.formats.table_columns import column_batches
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.schema.sqltext import fold


def export(
    snapshot: SnapshotValue,
    target: Any,
    tables: Sequence[str] | None,
    format: str | None,
    verbatim: bool,
    force: bool,
    note: Callable[[str], None],
    progress: Progress,
) -> int:
    """Write tables of `snapshot` to `target`, and return how many rows were written.

    `target` is a path, an s3:// URL or an open text file. The other arguments are those of the
    public `export` method.
    """
    check_format(format)
    path = path_of(target, "write")
    format = format or ("csv" if path is None else format_of(path))
    if format is None:
        raise InputError(f"cannot tell the format of {path}: give --as {'|'.join(WRITTEN)}")
    if format not in WRITTEN or (format == "xlsx" and (path or "").lower().endswith(".xlsm")):
        raise InputError("a workbook is written as .xlsx, which every spreadsheet program opens")
    if isinstance(target, RawIOBase | BufferedIOBase):
        raise InputError("open the file in text mode, or give its path")
    if not (callable(note) and callable(progress)):
        raise InputError("on_notice and on_progress must be functions")
    if format not in ("sqlite", "xlsx") and tables and len(tables) > 1:
        raise InputError(f"a {format} file holds one table: give --table once, or export to SQLite")
    with ExitStack() as stack:
        written: str | None = None
        if is_url(path):
            from pbranch.formats.s3_files import uploaded

            written = stack.enter_context(uploaded(path))
        elif path is not None:
            refuse_to_destroy(path, force)
        if written is None and path is not None and not is_stream(path):
            written = stack.enter_context(replacing(path))
        if format == "sqlite":
            if written is None:
                raise InputError("an SQLite database can only be written to a file")
            snapshot = snapshot if tables is None else only(snapshot, tables, note)
            sqlite_file.write(written, snapshot, progress)
            return sum(found.rows.size for found in snapshot.in_order())
        if format == "xlsx":
            from pbranch.formats.workbooks import writing

            if written is None:
                raise InputError("a workbook can only be written to a file")
            chosen = list(snapshot.in_order() if tables is None else map(snapshot.table, tables))
            writing.write(written, chosen, note, progress)
            return sum(found.rows.size for found in chosen)
        found = _chosen_table(snapshot, path or "", tables[0] if tables else None)
        if format == "parquet":
            from pbranch.formats.frames import to_parquet

            if written is None:
                raise InputError("Parquet can only be written to a file")
            to_parquet.write(written, found, note, progress)
            return found.rows.size
        if path is not None:
            target = stack.enter_context(open(written or path, "a", encoding="utf-8", newline=""))
        write_table(found, target, format, verbatim, progress)
        return found.rows.size


def is_stream(path: str) -> bool:
    """Return whether `path` is a pipe or a device, which is written to and never replaced."""
    is_device = os.path.exists(path) and not os.path.isfile(path)
    return is_device or bool(re.match(r"/dev/(std|fd/)|/proc/", path))


def refuse_to_destroy(target: str, force: bool) -> None:
    """Raise `InputError` if writing to `target` would destroy a database.

    `force` allows overwriting a plain SQLite file, but never a pbranch file or a database in use.
    """
    kind = sqlite_file.kind_of(target)
    if kind == "pbranch":
        raise InputError(f"{target} is a pbranch file, and its history would be lost")
    if kind and is_stream(target):
        raise InputError(f"{target} leads to an SQLite database, which writing to it would damage")
    if kind and not force:
        raise InputError(f"{target} is an SQLite database already: give --force to overwrite it")
    for log in (os.path.realpath(target) + suffix for suffix in ("-wal", "-journal")):
        if os.path.exists(log) and os.path.getsize(log):
            raise InputError(f"{target} is in use, or was not closed: {log} exists")


def _chosen_table(snapshot: SnapshotValue, path: str, name: str | None) -> TableValue:
    """Return the table `name`, or else the only table, or else the table named like the file."""
    if name is not None:
        return snapshot.table(name)
    tables = snapshot.by_name()
    if not tables:
        raise InputError("there is no table to export")
    if len(tables) > 1 and fold(stem(path)) not in snapshot.tables:
        raise InputError(f"choose a table with --table: {listed([t.schema.name for t in tables])}")
    return snapshot.table(stem(path)) if len(tables) > 1 else tables[0]


def write_table(
    table: TableValue, out: TextIO, format: str, verbatim: bool, progress: Progress
) -> None:
    """Write one table to an open text file as CSV, TSV, JSON or JSON Lines."""
    names = [column.name for column in table.schema.stored_columns]
    batches = column_batches(table, progress)
    if format in ("json", "jsonl"):
        json_file.write(out, names, batches, lines=format == "jsonl")
    else:
        delimited.write(out, names, batches, "\t" if format == "tsv" else ",", verbatim)
