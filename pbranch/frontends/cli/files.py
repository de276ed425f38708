"""The import and export commands."""

import os
import re
import sqlite3
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import StringIO
from typing import Any, TextIO

import click

import pbranch
from pbranch.cycle_collector import paused_gc
from pbranch.errors import InputError
from pbranch.formats import importing, sqlite_file
from pbranch.formats.sheet import Reading
from pbranch.frontends.cli import changes, commits, options
from pbranch.frontends.cli.output import counted, note, print_json, progress_bar, safe, say
from pbranch.library.branch import keep_uncommitted, pinned
from pbranch.values.diff import tally


def _format(*names: str) -> options.Decorator:
    help = "The file's format, if its extension does not tell."
    return click.option(*names, "format", type=click.Choice(importing.FORMATS), help=help)


def _delimiter(ctx: click.Context, parameter: click.Parameter, value: str | None) -> str | None:
    value = "\t" if value in ("tab", "\\t") else value
    if value is not None and (len(value) != 1 or value in '"\r\n '):
        raise click.BadParameter("give one character, or tab")
    return value


@contextmanager
def _blaming(source: str) -> Iterator[None]:
    try:
        yield
    except (InputError, pbranch.LimitError, sqlite3.Error) as error:
        raise InputError(f"{'stdin' if source == '-' else source}: {error}") from None


@click.command("import")
@options.file
@click.argument("source", type=click.Path(allow_dash=True))
@options.branch
@options.table("Default: the file's name. From SQLite: only this table.")
@click.option("--key", "-k", multiple=True, metavar="COLUMN", help="The key; repeat for several.")
@click.option("--no-key", is_flag=True, help="Make a table without a key.")
@click.option(
    "--replace", is_flag=True, help="Take the file's rows and columns, and drop the rest."
)
@click.option("--message", "-m", help="Also commit, with this message.")
@_format("--as")
@click.option("--encoding", metavar="NAME", help="Such as utf-8 or cp1251.")
@click.option("--delimiter", metavar="CHAR", callback=_delimiter, help="Such as ';' or tab.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option(
    "--header-line", type=click.IntRange(1, 10**6), metavar="N", help="Skip the lines above."
)
@click.option("--no-quotes", is_flag=True, help="Take quotation marks as part of the values.")
@click.option("--text", is_flag=True, help="Keep every column as text.")
@click.option("--verbatim", is_flag=True, help="Keep the ' that guards a formula.")
@options.as_json
def import_(
    file: str,
    source: str,
    branch: str,
    table: str | None,
    key: Sequence[str],
    no_key: bool,
    replace: bool,
    message: str | None,
    format: str | None,
    as_json: bool,
    **overrides: Any,
) -> None:
    """Bring in a CSV, TSV, JSON, JSON Lines or SQLite file.

    FILE is created if need be, and SOURCE may be - for stdin. Rows are added or updated by their
    key, all or none. Encoding, delimiter, decimal mark and header are detected.

    \b
    Examples:
      pbranch import shop.db users.csv --key id -m "Add users"
      pbranch import shop.db users-new.csv --table users --replace
      pbranch import shop.db legacy.sqlite
    """
    if source != "-":
        options.require_file(source)
    kind = sqlite_file.kind_of(source)
    if kind == "pbranch":
        raise InputError(
            f"{source} is a pbranch file: the order is `pbranch import FILE SOURCE`, and"
            " `pbranch export` makes a plain copy"
        )
    format = kind or format or importing.format_of(source)
    if format == "sqlite" and kind is None:
        raise InputError(f"{source} is not an SQLite file")
    if (key and no_key) or (kind and (key or no_key)):
        raise click.UsageError("give one of --key and --no-key, and neither for an SQLite file")
    with paused_gc(), options.created(file) as db, progress_bar("Importing") as progress:
        current = db[branch]
        reading = Reading(**overrides, note=note, progress=progress)
        with _blaming(source):
            if kind:
                apply = importing.database_import(current, source, reading, table, replace)
            else:
                keys = () if no_key else key or None
                apply = importing.sheet_import(
                    current, source, format, reading, table, keys, replace
                )
        with db.transaction():
            before = pinned(current)
            with _blaming(source):
                apply()
            after = pinned(current)
            if replace and (saved := keep_uncommitted(current, before, "importing")):
                note(f"committed the earlier changes first, as {saved.id[: commits.SHORT]}")
            made = None if message is None else current.commit(message)
        counts = changes.report(*tally(before.snapshot, after.snapshot))
    if as_json:
        print_json({"commit": made and commits.as_json(made)} | counts)
        return
    if made:
        say(commits.announced(made, branch))
    changes.show_stat(counts)
    if not any(counts.values()):
        note("nothing changed")


class _Terminal(StringIO):
    """Stands for a terminal, which control characters must not reach."""

    def __init__(self, terminal: TextIO) -> None:
        super().__init__()
        self._terminal = terminal

    def write(self, text: str) -> int:
        return self._terminal.write(safe(text, layout=True))


def _is_stream(target: str) -> bool:
    is_device = os.path.exists(target) and not os.path.isfile(target)
    return target == "-" or is_device or bool(re.match(r"/dev/(std|fd/)|/proc/", target))


@contextmanager
def _text_output(target: str) -> Iterator[TextIO]:
    with ExitStack() as stack:
        out = sys.stdout
        if target != "-":
            path = (
                target if _is_stream(target) else stack.enter_context(importing.replacing(target))
            )
            out = stack.enter_context(open(path, "a", encoding="utf-8", newline=""))
        yield _Terminal(out) if out.isatty() else out


@click.command()
@options.file
@click.argument("target", type=click.Path(allow_dash=True))
@options.ref
@options.table("Needed for CSV and JSON if there are several.")
@_format("--as", "--format")
@click.option("--verbatim", is_flag=True, help="Put no ' before text that looks like a formula.")
@click.option("--force", is_flag=True, help="Overwrite an existing SQLite file.")
def export(
    file: str,
    target: str,
    ref: str,
    table: str | None,
    format: str | None,
    verbatim: bool,
    force: bool,
) -> None:
    """Write a table as CSV, TSV or JSON, or all as plain SQLite.

    TARGET's extension gives the format: .csv, .tsv, .json, .jsonl, .sqlite or .db. With - it is
    CSV on stdout.

    \b
    Examples:
      pbranch export shop.db users.csv --ref v1
      pbranch export shop.db plain.sqlite
    """
    snapshot = options.existing(file).at(ref)
    format = format or ("csv" if target == "-" else importing.format_of(target))
    if format is None:
        raise InputError(
            f"cannot tell the format of {target}: give --as {'|'.join(importing.FORMATS)}"
        )
    stream = _is_stream(target)
    if not stream:
        _refuse_to_destroy(target, force)
    with progress_bar("Exporting", not (stream and sys.stdout.isatty())) as progress:
        if format == "sqlite":
            if stream:
                raise InputError("an SQLite database can only be written to a file")
            importing.export_database(snapshot, target, table, progress)
            written = counted(len(snapshot) if table is None else 1, "table")
        else:
            found = importing.table_to_export(snapshot, target, table)
            with _text_output(target) as out:
                importing.export_table(found, out, format, verbatim, progress)
            written = counted(found.rows.size, "row")
    if not stream:
        note(f"wrote {written} to {target}")


def _refuse_to_destroy(target: str, force: bool) -> None:
    kind = sqlite_file.kind_of(target)
    if kind == "pbranch":
        raise InputError(f"{target} is a pbranch file, and its history would be lost")
    if kind and not force:
        raise InputError(f"{target} is an SQLite database already: give --force to overwrite it")
    for log in ("-wal", "-journal"):
        if os.path.exists(target + log) and os.path.getsize(target + log):
            raise InputError(f"{target} is in use, or was not closed: {target + log} exists")
