"""The commands that only look: status, diff, log and history."""

import re
from collections.abc import Sequence

import click

import pbranch
from pbranch.errors import InputError, not_found
from pbranch.frontends.cli import change_text, changes, commits, options, upkeep
from pbranch.frontends.cli.output import fancy, note, print_json, say
from pbranch.frontends.protocol.syntax import safe_json
from pbranch.library.counting import count_changes, count_uncommitted
from pbranch.values.cells import cast
from pbranch.values.sqltext import fold


@click.command()
@options.file
@options.branch
@options.as_json
def status(file: str, branch: str, as_json: bool) -> None:
    """Show what is uncommitted on a branch.

    \b
    Example:
      pbranch status shop.db --branch fix
    """
    db = options.existing(file)
    current = db[branch]
    counts = change_text.report(*count_uncommitted(current))
    found, head, unversioned = any(counts.values()), current.head, db.unversioned_tables
    if as_json:
        state = {"branch": branch, "head": commits.as_json(head), "clean": not found}
        print_json(state | counts | upkeep.unversioned_as_json(unversioned))
        return
    say(f"On branch {branch}, at {head.id[: commits.SHORT]} {commits.subject(head)}")
    say("Uncommitted changes:" if found else "Nothing is uncommitted.")
    changes.show_stat(counts)
    upkeep.say_unversioned(unversioned)


@click.command()
@options.file
@options.ref_argument("a", required=False)
@options.ref_argument("b", required=False)
@options.branch
@click.option("--stat", is_flag=True, help="Only count the changes.")
@options.table("Only this table; repeat for several.")
@options.as_json
def diff(
    file: str,
    a: str | None,
    b: str | None,
    branch: str,
    stat: bool,
    table: Sequence[str] | None,
    as_json: bool,
) -> None:
    """Show what turns ref A into ref B.

    B is the --branch by default. Without either, show what is uncommitted there.

    \b
    Examples:
      pbranch diff shop.db main fix
      pbranch diff shop.db main~1 main --stat
    """
    db = options.existing(file)
    a, b = f"{branch}~0" if a is None else a, branch if b is None else b
    before, after = db.at(a), db.at(b)
    keys = {name: item.key for side in (before, after) for name, item in side.items()}
    for name in table or ():
        if fold(name) not in map(fold, keys):
            raise not_found("table", name, keys)

    def chosen(name: str) -> bool:
        return table is None or fold(name) in map(fold, table)

    if stat:
        rows, schema = count_changes(before, after)
        counts = change_text.report(
            {name: found for name, found in rows.items() if chosen(name)},
            [change for change in schema if chosen(change.name)],
        )
        if as_json:
            print_json(counts)
        elif any(counts.values()):
            changes.show_stat(counts)
        else:
            note("no differences")
        return
    found = db.diff(a, b)
    if table is not None:
        added, removed, modified = (
            [change for change in rows if chosen(change.table)]
            for rows in (found.added, found.removed, found.modified)
        )
        found = pbranch.Diff(added, removed, modified, [c for c in found.schema if chosen(c.name)])
    if as_json:
        print(safe_json(found.to_json()))
    elif found:
        changes.show_diff(found, keys)
    else:
        note("no differences")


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
