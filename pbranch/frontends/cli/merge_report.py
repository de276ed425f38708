"""What every command that merges shares: its options, running it, and its report."""

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import click
from msgspec.structs import asdict

import pbranch
from pbranch.frontends.cli import changes, commits, conflict_options, review
from pbranch.frontends.cli.ask import asking
from pbranch.frontends.cli.conflict_prompt import Quit
from pbranch.frontends.cli.output import counted, note, print_json, say
from pbranch.render import description

Action = Callable[..., pbranch.MergeResult]
_LISTED = 20


def merge_options(command: Callable[..., Any]) -> Any:
    text = "Keep both rows where the sides added different ones under one integer key."
    return change_options(click.option("--renumber", is_flag=True, help=text)(command))


def change_options(command: Callable[..., Any]) -> Any:
    """Those of a merge that also suit a revert or cherry-pick."""
    for option in [
        review.format_option,
        click.option("--diff", "show_rows", is_flag=True, help="Show the rows that change."),
        click.option("--message", "-m", help="For the new commit."),
        click.option("--dry-run", is_flag=True, help="Only tell what would happen."),
        click.option(
            "--fill",
            multiple=True,
            metavar="TABLE.COLUMN=VALUE",
            callback=conflict_options.parse_fills,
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
    return conflict_options.filling(action, fill, settings) if fill else action(**settings)


def _settles(action: Action, settings: dict[str, Any], side: str) -> bool:
    """Would taking a side leave no conflict, but for those that --fill settles?"""
    try:
        left = action(**settings | {"resolve": side, "dry_run": True}).conflicts
    except pbranch.Error:
        return False
    return all(conflict.needs for conflict in left)


def _show_renumbered(moved: Sequence[pbranch.Renumbered], names: dict[str, str]) -> None:
    for row in moved[:_LISTED]:
        say(f"Renumbered {row.table} {row.old} of {names[row.side]} to {row.new}")
    if len(moved) > _LISTED:
        say(f"and {counted(len(moved) - _LISTED, 'more row')}")


def _as_json(diff: pbranch.Diff, show_rows: bool) -> dict[str, Any]:
    rows = {"diff": json.loads(diff.to_json())} if show_rows else {}
    return description.statistics(diff) | rows


def report(
    action: Action,
    ours: str,
    theirs: str,
    *,
    title: str,
    sides: Callable[[], Sequence[pbranch.Snapshot]],
    incoming: Callable[[], Sequence[pbranch.Commit]] = tuple,
    their_diff: Callable[[pbranch.MergeResult], pbranch.Diff] | None = None,
    facts: Callable[[], dict[str, Any]] = dict,
    format: str,
    show_rows: bool,
    fill: Sequence[str],
    **settings: Any,
) -> int:
    """Run an action as the `merge_options` say, print its outcome, and return the exit status.

    `sides` gives the snapshots that name the keys, ours last, and `incoming` the commits for a
    page. Each is called only if it is needed. `their_diff` is for a sync, which changes both sides.
    `facts` gives more fields for the JSON.
    """
    if format in review.FORMATS and not settings["dry_run"]:
        raise click.UsageError(f"--format {format} is for a --dry-run")
    moved: list[pbranch.Renumbered] = []
    diff = back = pbranch.Diff([], [], [], [])
    try:
        result = _run(action, ours, theirs, fill, settings)
        made, conflicts, diff = result.commit, result.conflicts, result.diff
        moved = result.renumbered
        back = their_diff(result) if their_diff else back
    except pbranch.MergeConflict as error:
        made, conflicts = None, error.conflicts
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
        if moved or settings.get("renumber"):
            outcome["renumbered"] = list(map(asdict, moved))
        both = {"branch": ours, "file": _as_json(back, show_rows)} if their_diff else {}
        print_json(outcome | _as_json(diff, show_rows) | both | facts())
    else:
        if made:
            say(commits.announced(made, ours))
        elif not conflicts:
            lead = "" if settings["resolve"] == "ask" else "No conflicts. "
            would = settings["dry_run"] and diff
            say(f"{lead}{ours} would change:" if would else f"{ours} has nothing to change.")
        _show_renumbered(moved, {"ours": ours, "theirs": theirs})
        if show_rows:
            changes.show_diff(diff, review.key_names(*sides()))
        if conflicts:
            changes.show_conflicts(conflicts, ours, theirs)
        elif not show_rows:
            changes.show_stat(description.statistics(diff))
        if back and not conflicts:
            say(f"{theirs} would change:" if settings["dry_run"] else f"Changed in {theirs}:")
            if show_rows:
                changes.show_diff(back, review.key_names(*sides()))
            else:
                changes.show_stat(description.statistics(back))
    if conflicts:
        sys.stdout.flush()
        note(f"{counted(len(conflicts), 'conflict')}; nothing was changed.")
        settles, stays_dry = partial(_settles, action, settings), format in review.FORMATS
        for line in conflict_options.hints(conflicts, settings["resolve"], stays_dry, settles):
            note(line)
    return int(bool(conflicts))
