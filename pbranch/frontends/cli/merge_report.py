"""What every command that merges shares: its options, running it, and its report."""

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click
from msgspec.structs import asdict

import pbranch
from pbranch.frontends.cli import change_text, changes, commits, review, settling
from pbranch.frontends.cli.asking import asking
from pbranch.frontends.cli.output import counted, note, print_json, say
from pbranch.frontends.cli.questions import Quit

Action = Callable[..., pbranch.MergeResult]


def merge_options(command: Callable[..., Any]) -> Any:
    for option in [
        review.format_option,
        click.option("--diff", "show_rows", is_flag=True, help="Show the rows that change."),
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
            type=click.Choice(["ours", "theirs", "ask"]),
            help="Settle clashes for one side, or one by one. Ours is the branch that changes.",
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


def _run(
    action: Action, ours: str, theirs: str, fill: Sequence[str], settings: dict[str, Any]
) -> pbranch.MergeResult:
    if settings["resolve"] == "ask":
        return asking(partial(action, **settings), ours, theirs, fill, dry_run=settings["dry_run"])
    return settling.filling(action, fill, settings) if fill else action(**settings)


def report(
    action: Action,
    ours: str,
    theirs: str,
    *,
    title: str,
    sides: Callable[[], Sequence[pbranch.Snapshot]],
    incoming: Callable[[], Sequence[pbranch.Commit]] = tuple,
    format: str,
    show_rows: bool,
    fill: Sequence[str],
    **settings: Any,
) -> int:
    """Run an action as the `merge_options` say, print its outcome, and return the exit status.

    `sides` gives the snapshots that name the keys, ours last, and `incoming` the commits for a
    page. Each is called only if it is needed.
    """
    if format in review.FORMATS and not settings["dry_run"]:
        raise click.UsageError(f"--format {format} is for a --dry-run")
    try:
        result = _run(action, ours, theirs, fill, settings)
        made, conflicts, diff = result.commit, result.conflicts, result.diff
    except pbranch.MergeConflict as error:
        made, conflicts, diff = None, error.conflicts, pbranch.Diff([], [], [], [])
    except Quit:
        note("Stopped; nothing was changed.")
        return 1
    if format in review.FORMATS:
        keys = review.key_names(*sides())
        review.print_review(format, title, diff, keys, incoming(), conflicts, ours, theirs)
    elif format == "json":
        outcome = {
            "commit": made and commits.as_json(made),
            "conflicts": list(map(asdict, conflicts)),
        }
        rows = {"diff": json.loads(diff.to_json())} if show_rows else {}
        print_json(outcome | change_text.statistics(diff) | rows)
    else:
        if made:
            say(commits.announced(made, ours))
        elif not conflicts:
            lead = "" if settings["resolve"] == "ask" else "No conflicts. "
            would = settings["dry_run"] and diff
            say(f"{lead}{ours} would change:" if would else f"{ours} has nothing to change.")
        if show_rows:
            changes.show_diff(diff, review.key_names(*sides()))
        if conflicts:
            changes.show_conflicts(conflicts, ours, theirs)
        elif not show_rows:
            changes.show_stat(change_text.statistics(diff))
    if conflicts:
        sys.stdout.flush()
        note(f"{counted(len(conflicts), 'conflict')}; nothing was changed.")
        for line in settling.hints(conflicts, settings["resolve"], format in review.FORMATS):
            note(line)
    return int(bool(conflicts))
