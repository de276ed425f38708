"""Printing changes for someone without a terminal: as a web page, or as a CSV table."""

import sys
from collections.abc import Mapping, Sequence

import click

import pbranch
from pbranch.frontends.cli.options import Decorator

FORMATS = ("html", "csv")  # those that `print_review` prints

format_option: Decorator = click.option(
    "--format",
    type=click.Choice(["text", "json", *FORMATS]),
    default="text",
    help="How to report. html is one page to send; csv is a table of the changes.",
)


def key_names(*snapshots: pbranch.Snapshot) -> dict[str, Sequence[str]]:
    """The names of each table's key. The last snapshot that has the table decides."""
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
    """`format` is one of `FORMATS`, and `commits` come newest first."""
    import csv
    from html import escape

    from pbranch.formats.celltext import to_text

    rows = [["table", "change", "key", "column", "old", "new"]]
    for kind in ("added", "removed", "modified"):
        for change in getattr(diff, kind):
            old, new = change.before or {}, change.after or {}
            cells = change.cells or {name: (old.get(name), new.get(name)) for name in old | new}
            for name, pair in cells.items():
                row = (change.table, kind, str(change.key), name, *pair)
                rows.append([to_text(cell, verbatim=False) or "" for cell in row])
    if format == "csv":
        csv.writer(sys.stdout).writerows(rows)
        return
    print(f'<!doctype html><meta charset="utf-8"><h1>{escape(title)}</h1>')
    for line in [*(commit.message for commit in commits), *map(str, conflicts)]:
        print(f"<p>{escape(line)}</p>")
    lines = ("".join(f"<td>{escape(cell)}" for cell in row) for row in rows)
    print("<table>", *(f"<tr>{line}" for line in lines), "</table>")
