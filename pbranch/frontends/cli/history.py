"""The commands that look back: log and history."""

import re
from collections.abc import Sequence

import click

from pbranch.errors import InputError
from pbranch.frontends.cli import change_text, commits, options
from pbranch.frontends.cli.output import fancy, note, print_json, say
from pbranch.values.cells import cast


@click.command()
@options.file
@options.ref_argument("ref", default="main")
@click.option(
    "--limit", "-n", type=click.IntRange(0, 1 << 60), metavar="N", help="Only the newest N."
)
@options.as_json
def log(file: str, ref: str, limit: int | None, as_json: bool) -> None:
    """List the commits that lead to a ref, main by default.

    \b
    Example:
      pbranch log shop.db fix -n 5
    """
    db = options.existing(file)
    found = db.at(ref).log(limit)
    if as_json:
        print_json(list(map(commits.as_json, found)))
        return
    labels: dict[str, list[str]] = {}
    for name, branch in db.items():
        labels.setdefault(branch.head.id, []).append(name)
    for name, id in db.tags.items():
        labels.setdefault(id, []).append(f"tag: {name}")
    if not fancy():
        for commit in found:
            say(commits.line(commit, labels.get(commit.id, ())))
        return
    from pbranch.frontends.cli.screen import console, text

    lanes = list(commits.graph(found))
    width = max(map(len, lanes), default=0)
    for commit, drawn in zip(found, lanes):
        entry = commits.coloured(commit, labels.get(commit.id, ()))
        console().print(text(drawn.ljust(width), "blue"), entry, no_wrap=True, overflow="ellipsis")


@click.command(context_settings={"ignore_unknown_options": True})  # a key may be negative
@options.file
@click.argument("table", shell_complete=options.tables)
@click.argument("key", nargs=-1, required=True)
@options.ref
@options.as_json
def history(file: str, table: str, key: Sequence[str], ref: str, as_json: bool) -> None:
    """List the commits that changed one row, newest first.

    Give each part of a composite KEY as an argument.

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
    elif fancy():
        from pbranch.frontends.cli import change_tables

        for revision in found:
            change_tables.revision(revision, commits.coloured(revision.commit))
    else:
        for revision in found:
            say(commits.line(revision.commit))
            say("  " + change_text.change_line(",".join(key), revision))
