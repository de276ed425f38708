"""The commands built on the merge: merge, revert and cherry-pick."""

from functools import partial
from typing import Any

import click

import pbranch
from pbranch.frontends.cli import options
from pbranch.frontends.cli.merge_report import change_options, merge_options, report
from pbranch.library.for_frontends import commits_between

base_option = click.option(
    "--base",
    type=click.Choice(["latest", "fork"]),
    default="latest",
    help="What both sides are compared with: their latest common commit (the default), or the"
    " commit at which the branches first forked.",
)


def incoming(db: pbranch.Database, src: str, dst: str) -> list[pbranch.Commit]:
    """Return the commits that `src` has and `dst` lacks, newest first."""
    return commits_between(db.at(dst), db.at(src))


def _apply(file: str, ref: str, branch: str, undo: bool, settings: dict[str, Any]) -> int:
    """Cherry-pick a commit, or with `undo` revert it. Report it, and return the exit status."""
    db = options.existing(file, write=not settings["dry_run"])
    source = db.at(ref)
    # While a person thinks, another writer's commit would make main~1 mean something else, so the
    # commit goes by its id. A branch with uncommitted changes keeps its name, and is then refused.
    is_pinned = settings["resolve"] == "ask" and not (ref in db and db[ref].status())
    return report(
        partial(
            db[branch].revert if undo else db[branch].cherry_pick,
            source.head.id if is_pinned else ref,
        ),
        branch,
        f"before {ref}" if undo else ref,
        title=f"Revert {ref} on {branch}" if undo else f"Cherry-pick {ref} onto {branch}",
        sides=lambda: [db.at(source.head.parents[0]), source, db.at(branch)],
        incoming=lambda: [source.head],
        **settings,
    )


@click.command()
@options.file
@options.ref_argument("src")
@options.ref_argument("dst", default="main")
@base_option
@merge_options
def merge(file: str, src: str, dst: str, **settings: Any) -> int:
    """Merge the ref SRC into the branch DST, main by default.

    Uncommitted changes on either side are committed first. If there is a conflict, nothing is
    changed, the conflicts are listed, and the exit status is 1.

    \b
    Examples:
      pbranch merge shop.db fix main
      pbranch merge shop.db fix main --resolve ask
      pbranch merge shop.db fix main --dry-run --format html > review.html
    """
    db = options.existing(file, write=not settings["dry_run"])
    return report(
        partial(db.merge, src, dst),
        dst,
        src,
        title=f"Merge {src} into {dst}",
        sides=lambda: [db.at(src), db.at(dst)],
        incoming=partial(incoming, db, src, dst),
        **settings,
    )


@click.command()
@options.file
@options.ref_argument("ref")
@options.branch
@change_options
def revert(file: str, ref: str, branch: str, **settings: Any) -> int:
    """Undo what one commit changed, in a new commit.

    REF names the commit to undo. If there is a conflict, nothing is changed and the exit status is
    1.

    \b
    Example:
      pbranch revert shop.db main~2
    """
    return _apply(file, ref, branch, True, settings)


@click.command("cherry-pick")
@options.file
@options.ref_argument("ref")
@options.branch
@change_options
def cherry_pick(file: str, ref: str, branch: str, **settings: Any) -> int:
    """Repeat what one commit changed, in a new commit.

    REF names the commit to repeat, and --branch the branch that gets the new commit. If there is a
    conflict, nothing is changed and the exit status is 1.

    \b
    Example:
      pbranch cherry-pick shop.db fix~1 --branch main
    """
    return _apply(file, ref, branch, False, settings)
