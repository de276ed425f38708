"""Printing changes for someone without a terminal: as a web page, or as a CSV table."""

import sys
from collections.abc import Mapping, Sequence

import click

import pbranch
from pbranch.frontends.cli.options import Decorator
from pbranch.frontends.cli.output import note, safe

FORMATS = ("html", "csv")  # those that `print_review` prints

format_option: Decorator = click.option(
    "--format",
    type=click.Choice(["text", "json", *FORMATS]),
    default="text",
    help="The output format. html is a self-contained web page, and csv is a table of the"
    " changed cells. Default: text.",
)


def key_names(*snapshots: pbranch.Snapshot) -> dict[str, Sequence[str]]:
    """Return the names of each table's key columns, from the last snapshot that has the table."""
    return {name: table.key for snapshot in snapshots for name, table in snapshot.items()}


def print_review(
    format: str,
    title: str,
    diff: pbranch.Diff,
    keys: Mapping[str, Sequence[str]],
    commits: Sequence[pbranch.Commit] = (),
    conflicts: Sequence[pbranch.Conflict] = (),
    ours: str = "ours",
    theirs: str = "theirs",
) -> None:
    """Print changes to stdout in one of the `FORMATS`. `commits` come newest first."""
    review = pbranch.Review(
        diff, title=title, commits=commits, conflicts=conflicts, ours=ours, theirs=theirs, keys=keys
    )
    text = review.to_html() if format == "html" else review.to_csv()
    if not sys.stdout.isatty():
        sys.stdout.write(text)
        return
    sys.stdout.write(safe(text, layout=True))
    if format == "html":
        note("to open this page in a browser, save it: add `> changes.html` to the command")
