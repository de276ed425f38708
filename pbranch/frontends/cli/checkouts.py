"""The commands that work with plain SQLite files: checkout and sync."""

import os
from functools import cache, partial
from operator import attrgetter
from typing import Any

import click

from pbranch.frontends.cli import options
from pbranch.frontends.cli.merge_report import merge_options, report
from pbranch.frontends.cli.output import note, print_json, say
from pbranch.library.for_frontends import checkout_branch

_plain = click.argument("plain", type=click.Path())


@click.command()
@options.file
@_plain
@options.branch
@options.as_json
def checkout(file: str, plain: str, branch: str, as_json: bool) -> None:
    """Write a branch as a plain SQLite file, for any program.

    PLAIN is the file to write, which is called a checkout. `pbranch sync` later merges its changes
    with the branch. Unlike in Git, nothing is switched in FILE.

    If PLAIN is a checkout already, it is switched to the branch in place, unless it has changes
    that were not synced. Any other existing file is refused.

    \b
    Examples:
      pbranch checkout shop.db app.sqlite
      pbranch checkout shop.db app.sqlite --branch fix
    """
    if plain == "-":
        raise click.UsageError("a checkout is a file, and cannot go to stdout")
    db = options.existing(file, write=True)
    if plain in db and not os.path.lexists(plain):
        raise click.UsageError(
            f"{plain} is a branch, and there is no current branch to switch: give --branch {plain}"
            f" to each command. `checkout` writes a plain SQLite file: for one called {plain}, give"
            f" ./{plain}"
        )
    db.checkout(plain, branch, on_notice=cache(note))
    if as_json:
        print_json({"file": plain, "branch": branch})
    else:
        say(f"{plain} is on {branch}.")


@click.command()
@options.file
@_plain
@merge_options
def sync(file: str, plain: str, **settings: Any) -> int:
    """Merge a plain SQLite file and its branch, both ways.

    PLAIN is a file that was checked out or imported. The program that uses it may keep running. In
    a conflict, ours is the branch and theirs is PLAIN. A conflict changes neither of them, and the
    exit status is then 1.

    \b
    Examples:
      pbranch sync shop.db app.sqlite -m "Add a column for phones"
      pbranch sync shop.db app.sqlite --dry-run --diff
    """
    db = options.existing(file, write=True)
    branch = checkout_branch(db, plain)
    return report(
        partial(db.sync, plain, on_notice=cache(note)),
        branch,
        plain,
        title=f"Sync {plain} with {branch}",
        sides=lambda: [db.at(branch)],
        their_diff=attrgetter("file_diff"),
        **settings,
    )
