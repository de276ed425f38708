"""The commands built on the merge: merge, revert and cherry-pick."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import click
from msgspec.structs import asdict

import pbranch
from pbranch.frontends.cli import change_text, changes, commits, options, settling
from pbranch.frontends.cli.output import counted, note, print_json, say


def _merge_options(command: Callable[..., Any]) -> Any:
    for option in [
        options.as_json,
        click.option("--message", "-m", help="For the new commit."),
        click.option("--dry-run", is_flag=True, help="Only tell what would happen."),
        click.option(
            "--fill",
            multiple=True,
            metavar="TABLE.COLUMN=VALUE",
            callback=settling.parse_fills,
            help="Give this to the rows that need a value in a NOT NULL column.",
        ),
        click.option(
            "--resolve",
            type=click.Choice(["ours", "theirs"]),
            help="Settle what clashes for one side. Ours is the branch that changes.",
        ),
        click.option(
            "--by",
            type=click.Choice(["cell", "row"]),
            default="cell",
            help="What both sides may not change. Default: cell.",
        ),
    ]:
        command = option(command)
    return command


def _report(
    action: Callable[..., pbranch.MergeResult],
    ours: str,
    theirs: str,
    as_json: bool,
    fill: list[str],
    **settings: Any,
) -> int:
    try:
        result = settling.filling(action, fill, settings) if fill else action(**settings)
        made, conflicts, diff = result.commit, result.conflicts, result.diff
    except pbranch.MergeConflict as error:
        made, conflicts, diff = None, error.conflicts, pbranch.Diff([], [], [], [])
    if as_json:
        outcome = {
            "commit": made and commits.as_json(made),
            "conflicts": list(map(asdict, conflicts)),
        }
        print_json(outcome | change_text.statistics(diff))
    elif conflicts:
        changes.show_conflicts(conflicts, ours, theirs)
    else:
        if made:
            say(commits.announced(made, ours))
        elif settings["dry_run"] and diff:
            say(f"No conflicts. {ours} would change:")
        else:
            say(f"{ours} has nothing to change.")
        changes.show_stat(change_text.statistics(diff))
    if conflicts:
        sys.stdout.flush()
        note(f"{counted(len(conflicts), 'conflict')}; nothing was changed.")
        for line in settling.hints(conflicts, settings["resolve"]):
            note(line)
    return int(bool(conflicts))


@click.command()
@options.file
@options.ref_argument("src")
@options.ref_argument("dst", default="main")
@click.option(
    "--base",
    type=click.Choice(["latest", "fork"]),
    default="latest",
    help="Start from the latest common ancestor (the default), or from where they parted.",
)
@_merge_options
def merge(file: str, src: str, dst: str, **settings: Any) -> int:
    """Merge the ref SRC into the branch DST, main by default.

    A conflict changes nothing, and the exit status is then 1.

    \b
    Examples:
      pbranch merge shop.db fix main
      pbranch merge shop.db fix main --resolve theirs
    """
    db = options.existing(file, write=not settings["dry_run"])
    return _report(partial(db.merge, src, dst), dst, src, **settings)


@click.command()
@options.file
@options.ref_argument("ref")
@options.branch
@_merge_options
def revert(file: str, ref: str, branch: str, **settings: Any) -> int:
    """Undo what one commit changed, in a new commit.

    \b
    Example:
      pbranch revert shop.db main~2
    """
    db = options.existing(file, write=not settings["dry_run"])
    return _report(partial(db[branch].revert, ref), branch, f"before {ref}", **settings)


@click.command("cherry-pick")
@options.file
@options.ref_argument("ref")
@options.branch
@_merge_options
def cherry_pick(file: str, ref: str, branch: str, **settings: Any) -> int:
    """Repeat what one commit changed, in a new commit.

    \b
    Example:
      pbranch cherry-pick shop.db fix~1 --branch main
    """
    db = options.existing(file, write=not settings["dry_run"])
    return _report(partial(db[branch].cherry_pick, ref), branch, ref, **settings)
