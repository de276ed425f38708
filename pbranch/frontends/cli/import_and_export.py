"""The import and export commands."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from io import StringIO
from typing import Any, TextIO

import click

from pbranch.formats.exporting import is_stream, refuse_to_destroy
from pbranch.formats.format_names import FORMATS, WRITTEN, format_of, is_url
from pbranch.formats.table_choice import chosen_tables
from pbranch.frontends.cli import changes, commits, options
from pbranch.frontends.cli.output import counted, note, print_json, progress_bar, safe, say
from pbranch.render import description


def _format(formats: Sequence[str], *names: str) -> options.Decorator:
    help = "The file's format, if its extension does not tell."
    return click.option(*names, "format", type=click.Choice(formats), help=help)


@click.command("import")
@options.file
@click.argument("source", type=click.Path(allow_dash=True))
@options.branch
@options.table(
    "The table to import into. Default: named after SOURCE."
    " From an SQLite file, import only this table; repeat for several."
)
@click.option(
    "--exclude",
    multiple=True,
    metavar="TABLE",
    help="From an SQLite file, leave out this table; repeat for several.",
)
@click.option("--sheet", metavar="NAME", help="Import only this sheet of a workbook.")
@click.option(
    "--key",
    "-k",
    multiple=True,
    metavar="COLUMN",
    help="The primary key's column; repeat for a composite key.",
)
@click.option("--no-key", is_flag=True, help="Make a table without a primary key.")
@click.option(
    "--replace",
    is_flag=True,
    help="Drop the rows and columns that SOURCE lacks. From a whole SQLite file, drop the"
    " tables that it lacks too.",
)
@options.pairs(
    "--rename",
    "OLD=NEW",
    "The table's column OLD is called NEW in SOURCE. OLD= says that it was dropped.",
)
@click.option("--message", "-m", help="Also commit, with this message.")
@click.option("--skip-empty", is_flag=True, help="With -m, make no commit that changes nothing.")
@_format(FORMATS, "--as")
@click.option("--encoding", metavar="NAME", help="The text encoding, such as utf-8 or cp1251.")
@click.option("--delimiter", metavar="CHAR", help="The column separator, such as ';' or tab.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option(
    "--header-line",
    type=click.IntRange(1, 10**6),
    metavar="N",
    help="The header is on line N; skip the lines above it.",
)
@click.option("--no-header", is_flag=True, help="Take the first line as data, not as names.")
@click.option(
    "--skip-footer", type=click.IntRange(0), default=0, metavar="N", help="Skip the last N rows."
)
@click.option("--no-quotes", is_flag=True, help="Take quotation marks as part of the values.")
@click.option("--text", is_flag=True, help="Keep every column as text.")
@click.option(
    "--verbatim",
    is_flag=True,
    help="Keep the ' that an export puts before text that looks like a formula.",
)
@options.as_json
def import_(
    file: str, source: str, branch: str, key: Sequence[str], as_json: bool, **settings: Any
) -> None:
    """Import a workbook, or a CSV, JSON, Parquet or SQLite file.

    FILE is the pbranch file, and is created if it does not exist. SOURCE is the file to read. It
    may also be a folder of Parquet files, an s3:// URL, or - for stdin.

    Rows are added, or updated if their primary key exists. If any row fails, nothing is imported.
    The changes stay uncommitted unless you give -m. The encoding, delimiter, decimal mark and
    header are detected, unless an option gives them.

    \b
    Examples:
      pbranch import shop.db users.csv --key id -m "Add users"
      pbranch import shop.db users-new.csv --table users --replace
      pbranch import shop.db prices.xlsx --sheet 2026 --table prices
      pbranch import shop.db legacy.sqlite
    """
    if source != "-" and not is_url(source):
        options.require_file(source)
    with options.created(file) as db, progress_bar("Importing") as progress:
        done = db[branch].import_file(
            sys.stdin.buffer if source == "-" else source,
            key=key or None,
            on_notice=note,
            on_progress=progress,
            **settings,
        )
    made, counts = done.commit, description.report(done.counts, done.schema)
    if as_json:
        print_json({"commit": made and commits.as_json(made)} | counts)
        return
    if made:
        say(commits.announced(made, branch))
    changes.show_stat(counts)
    if not any(counts.values()):
        note("nothing changed")


class _Terminal(StringIO):
    """A text stream that escapes control characters, and passes the text on to a terminal."""

    def __init__(self, terminal: TextIO) -> None:
        super().__init__()
        self._terminal = terminal

    def write(self, text: str) -> int:
        return self._terminal.write(safe(text, layout=True))


@contextmanager
def _stream(target: str) -> Iterator[TextIO]:
    """Open stdout (`-`), a pipe or a device as the target of an export."""
    with ExitStack() as stack:
        out = sys.stdout
        if target != "-":
            refuse_to_destroy(target, force=False)
            out = stack.enter_context(open(target, "a", encoding="utf-8", newline=""))
        yield _Terminal(out) if out.isatty() else out


@click.command()
@options.file
@click.argument("target", type=click.Path(allow_dash=True))
@options.ref
@options.table("The table to export. For xlsx and SQLite, repeat for several; the default is all.")
@_format(WRITTEN, "--as", "--format")
@click.option("--verbatim", is_flag=True, help="Put no ' before text that looks like a formula.")
@click.option("--force", is_flag=True, help="Overwrite an existing SQLite file.")
def export(file: str, target: str, ref: str, format: str | None, **settings: Any) -> None:
    """Export to a workbook, or a CSV, JSON, Parquet or SQLite file.

    TARGET's extension gives the format: .csv, .tsv, .json, .jsonl or .parquet for one table, and
    .xlsx, .sqlite or .db for all tables. TARGET may also be an s3:// URL, or - for CSV on stdout.

    \b
    Examples:
      pbranch export shop.db users.csv --ref v1
      pbranch export shop.db plain.sqlite
    """
    snapshot = options.existing(file).at(ref)
    format = format or format_of(target)
    if target == "-" or is_stream(target):
        with _stream(target) as out, progress_bar("Exporting", not sys.stdout.isatty()) as progress:
            snapshot.export(out, format=format, on_progress=progress, **settings)
        return
    with progress_bar("Exporting") as progress:
        rows = snapshot.export(
            target, format=format, on_notice=note, on_progress=progress, **settings
        )
    tables = chosen_tables(settings["table"]) or snapshot
    whole = format in ("sqlite", "xlsx")
    written = counted(len(tables), "table") if whole else counted(rows, "row")
    note(f"wrote {written} to {target}")
