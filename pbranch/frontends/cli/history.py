"""The commands that read history: log, show, blame and history."""

import re
import sys
from collections.abc import Iterable, Sequence
from functools import cache
from typing import Any

import click

import pbranch
from pbranch.errors import InputError
from pbranch.frontends.cli import changes, commits, options, review
from pbranch.frontends.cli.output import is_colour_terminal, note, print_json, safe, say
from pbranch.library.for_frontends import count_changes
from pbranch.render import description, plain_text
from pbranch.render.cell_text import safe_json, show_key
from pbranch.rowmap.cells import cast
from pbranch.rowmap.json_text import to_json


@click.command()
@options.file
@options.ref_argument("ref", default="main")
@click.option(
    "--limit", "-n", type=click.IntRange(0, 1 << 60), metavar="N", help="List only the newest N."
)
@click.option(
    "--since",
    metavar="DATE",
    help="Only commits since this date, such as 2026-12-01 or '3 days ago'.",
)
@options.table("Only commits that changed this table; repeat for several.")
@click.option(
    "--stat", is_flag=True, help="Count the rows that each commit changed from its first parent."
)
@options.as_json
def log(
    file: str,
    ref: str,
    limit: int | None,
    since: str | None,
    table: Sequence[str] | None,
    stat: bool,
    as_json: bool,
) -> None:
    """List the commits that lead to a ref, main by default.

    REF is a branch, a tag or a commit's id. Add ~N to go N commits back, as in main~2.

    \b
    Examples:
      pbranch log shop.db fix -n 5
      pbranch log shop.db --table users --since yesterday --stat
    """
    db = options.existing(file)
    found = db.at(ref).log(limit, since=since, table=table)

    def counts(commit: pbranch.Commit) -> dict[str, Any]:
        return description.report(*count_changes(*_before_and_after(db, commit))) if stat else {}

    if as_json:
        print_json([commits.as_json(commit) | counts(commit) for commit in found])
        return
    if not found and limit != 0:
        note(f"no such commits on {ref}")
    labels = commits.labels(db)
    if not is_colour_terminal():
        for commit in found:
            say(commits.line(commit, labels.get(commit.id, ())))
            for line in plain_text.stat_lines(counts(commit)):
                say(f"  {line}")
        return
    from pbranch.frontends.cli.screen import console, text

    # With commits left out, a graph's lanes would lead nowhere.
    lanes = list(commits.graph(found)) if table is None else ["●"] * len(found)
    width = max(map(len, lanes), default=0)
    for commit, drawn in zip(found, lanes):
        entry = commits.coloured(commit, labels.get(commit.id, ()))
        console().print(text(drawn.ljust(width), "blue"), entry, no_wrap=True, overflow="ellipsis")
        for line in plain_text.stat_lines(counts(commit)):
            console().print(text(" " * (width + 3) + line, "cyan"))


def _before_and_after(db: pbranch.Database, commit: pbranch.Commit) -> list[pbranch.Snapshot]:
    """Return the snapshots of a commit's first parent and of the commit.

    The first commit has no parent, so its own snapshot is returned twice.
    """
    return [db.at(commit.parents[0] if commit.parents else commit.id), db.at(commit.id)]


@click.command()
@options.file
@options.ref_argument("ref", default="main")
@review.format_option
def show(file: str, ref: str, format: str) -> None:
    """Show a commit and what it changed.

    REF is main by default, and a branch stands for its newest commit. A merge commit is compared
    with its first parent, which shows what the merge brought in.

    \b
    Examples:
      pbranch show shop.db main~2
      pbranch show shop.db v1 --format html > v1.html
    """
    db = options.existing(file)
    shown = db.show(ref)
    commit, diff = shown.commit, shown.diff
    keys = review.key_names(*_before_and_after(db, commit))
    if format == "json":
        print(safe_json(f'{{"commit":{to_json(commits.as_json(commit))},"diff":{diff.to_json()}}}'))
    elif format in review.FORMATS:
        review.print_review(format, commits.subject(commit), diff, keys, [commit])
    else:
        first, *rest = commits.in_full(commit, commits.labels(db).get(commit.id, ()))
        print(_yellow(safe(first)))
        for line in rest:
            say(line)
        if diff:
            print()
            changes.show_diff(diff, keys)


def _yellow(text: str) -> str:
    return click.style(text, fg="yellow") if is_colour_terminal() else text


@click.command()
@options.file
@click.argument("table", shell_complete=options.tables)
@options.ref
@options.as_json
def blame(file: str, table: str, ref: str, as_json: bool) -> None:
    """Show who last changed each row of a table, and when.

    \b
    Example:
      pbranch blame shop.db users --ref fix
    """
    found = options.existing(file).at(ref).blame(table)
    if as_json:
        _print_array(found)
        return

    @cache
    def credit(commit: pbranch.Commit | None, author: str) -> str:
        return _yellow(safe(commits.credit(commit, author)))

    for entry in found:
        row = safe(f"{show_key(entry.key)} {plain_text.row_text(entry.row)}".rstrip())
        sys.stdout.write(f"{credit(entry.commit, entry.author)} {row}\n")


def _print_array(found: Iterable[pbranch.Blame]) -> None:
    """Print a blame as one JSON array, a row at a time."""

    @cache
    def credit(commit: pbranch.Commit | None, author: str) -> str:
        return f'"author":{to_json(author)},"commit":{to_json(commit and commits.as_json(commit))}'

    sys.stdout.write("[")
    for place, entry in enumerate(found):
        row = f'"key":{to_json(entry.key)},"row":{to_json(entry.row)}'
        item = safe_json(f"{{{row},{credit(entry.commit, entry.author)}}}")
        sys.stdout.write(f",\n{item}" if place else item)
    print("]")


@click.command(context_settings={"ignore_unknown_options": True})  # a key may be negative
@options.file
@click.argument("table", shell_complete=options.tables)
@click.argument("key", nargs=-1, required=True)
@options.ref
@options.as_json
def history(file: str, table: str, key: Sequence[str], ref: str, as_json: bool) -> None:
    """List the commits that changed one row, newest first.

    KEY is the row's primary key. Give each part of a composite key as a separate argument.

    \b
    Example:
      pbranch history shop.db users 1
    """
    if len(key) > 1 and (odd := [word for word in key if re.match(r"-\D", word)]):
        raise click.UsageError(f"no option {odd[0]}: a branch goes with --ref")
    snapshot = options.existing(file).at(ref)
    names = snapshot[table].key or ("row number",) if table in snapshot else key
    if len(key) != len(names):
        raise InputError(f"table {table!r} is keyed by {', '.join(names)}, not by {' '.join(key)}")
    found = snapshot.history(table, tuple(key))
    if not found:  # a key of no declared type may be a number
        found = snapshot.history(table, tuple(cast(part, "NUMERIC") for part in key))
    if as_json:
        print_json(
            [
                {"commit": commits.as_json(r.commit), "before": r.before, "after": r.after}
                for r in found
            ]
        )
    elif not found:
        note(f"no commit on {ref} has a row {' '.join(key)} in {table}")
    elif is_colour_terminal():
        from pbranch.frontends.cli import change_tables

        for revision in found:
            change_tables.revision(revision, commits.coloured(revision.commit))
    else:
        for revision in found:
            say(commits.line(revision.commit))
            say("  " + plain_text.change_line(",".join(key), revision))
