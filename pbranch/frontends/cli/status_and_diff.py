"""The status and diff commands."""

import os
import shlex
import sys
from collections.abc import Sequence
from contextlib import suppress

import click

import pbranch
from pbranch.errors import not_found
from pbranch.frontends.cli import ahead_behind, changes, commits, maintenance, options, review
from pbranch.frontends.cli.output import note, print_json, say
from pbranch.library.for_frontends import (
    changes_between,
    commits_between,
    count_changes,
    count_uncommitted,
    diff_sides,
    diverged,
    touched_checkouts,
)
from pbranch.render import description
from pbranch.render.cell_text import safe_json
from pbranch.schema.sqltext import fold


@click.command()
@options.file
@options.branch
@options.as_json
def status(file: str, branch: str, as_json: bool) -> None:
    """Show the uncommitted changes on a branch.

    It also counts the commits ahead of and behind each remote, and names the checkouts that may
    have changed since their last sync.

    \b
    Example:
      pbranch status shop.db --branch fix
    """
    db = options.existing(file)
    current = db[branch]
    counts = description.report(*count_uncommitted(current))
    found, head, unversioned = any(counts.values()), current.head, db.unversioned_tables
    touched = list(map(_shortest, touched_checkouts(db, branch)))
    if as_json:
        state = {"branch": branch, "head": commits.as_json(head), "clean": not found}
        state |= ahead_behind.as_json(current)
        state |= {"checkouts": touched} if touched else {}
        print_json(state | counts | maintenance.unversioned_as_json(unversioned))
        return
    say(f"On branch {branch}, at {head.id[: commits.SHORT]} {commits.subject(head)}")
    for phrase in ahead_behind.phrases(current):
        say(f"Compared with {phrase}")
    say("Uncommitted changes:" if found else "Nothing is uncommitted.")
    changes.show_stat(counts)
    for path in touched:
        say(f"The checkout {path} may have changed: {shlex.join(['pbranch', 'sync', file, path])}")
    maintenance.say_unversioned(unversioned)


def _shortest(path: str) -> str:
    """Return a path as given or relative to the current folder, whichever is shorter."""
    with suppress(ValueError):  # it is on another drive
        return min(os.path.relpath(path), os.path.normpath(path), key=len)
    return path


@click.command()
@options.file
@options.ref_argument("a", required=False)
@options.ref_argument("b", required=False)
@options.branch
@click.option("--stat", is_flag=True, help="Only count the changes.")
@options.table("Compare only this table; repeat for several.")
@review.format_option
def diff(
    file: str,
    a: str | None,
    b: str | None,
    branch: str,
    stat: bool,
    table: Sequence[str] | None,
    format: str,
) -> None:
    """Show the changes that turn ref A into ref B.

    Without B, compare A with the current rows of the --branch. Without A and B, show that branch's
    uncommitted changes. Write A...B to see only what B has changed since the latest commit that the
    two have in common.

    \b
    Examples:
      pbranch diff shop.db main fix
      pbranch diff shop.db main...fix --format html > changes.html
      pbranch diff shop.db main~1 main --stat
    """
    if stat and format in review.FORMATS:
        raise click.UsageError(f"--format {format} lists the rows: leave out --stat")
    db, as_json = options.existing(file), format == "json"
    before, after = diff_sides(db, f"{branch}~0" if a is None else a, b, branch)
    end = branch if b is None else b
    if a is None:
        title = f"Uncommitted changes on {branch}"
    elif b is None and "..." in a and a not in db and a not in db.tags:
        title = f"Changes in {a}"
    else:
        title = f"Changes from {a} to {end}"
        if sys.stderr.isatty() and diverged(before, after):
            note(f"this shows {a}'s own changes reversed; for only those of {end}, use {a}...{end}")
    keys = review.key_names(before, after)
    for name in table or ():
        if fold(name) not in map(fold, keys):
            raise not_found("table", name, keys)

    def chosen(name: str) -> bool:
        return table is None or fold(name) in map(fold, table)

    if stat:
        rows, schema = count_changes(before, after)
        counts = description.report(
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
    found = changes_between(before, after)
    if table is not None:
        added, removed, modified = (
            [change for change in rows if chosen(change.table)]
            for rows in (found.added, found.removed, found.modified)
        )
        found = pbranch.Diff(added, removed, modified, [c for c in found.schema if chosen(c.name)])
    if as_json:
        print(safe_json(found.to_json()))
    elif format in review.FORMATS:
        title += f" (only {', '.join(table)})" if table else ""
        review.print_review(format, title, found, keys, commits_between(before, after))
    elif found:
        changes.show_diff(found, keys)
    else:
        note("no differences")
