"""What every command that merges shares: its options, running it, and its report."""

import json
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import click
from msgspec.structs import asdict

import pbranch
from pbranch.frontends.cli import changes, commits, conflict_options, review
from pbranch.frontends.cli.ask import asking
from pbranch.frontends.cli.conflict_prompt import Quit
from pbranch.frontends.cli.output import counted, note, print_json, say
from pbranch.render import description

Action = Callable[..., pbranch.MergeResult]
_Command = TypeVar("_Command", bound=Callable[..., object])
_LISTED = 20  # the most renumbered rows to list


def merge_options(command: _Command) -> _Command:
    """Add the options of merge, pull and sync to a command: `change_options`, and --renumber."""
    text = "If both sides added different rows under one integer key, keep both and renumber one."
    return change_options(click.option("--renumber", is_flag=True, help=text)(command))


def change_options(command: _Command) -> _Command:
    """Add the options that every merging command has, revert and cherry-pick included."""
    for option in [
        review.format_option,
        click.option("--diff", "show_rows", is_flag=True, help="Show the rows that change."),
        click.option("--message", "-m", help="The message of the new commit."),
        click.option("--dry-run", is_flag=True, help="Show what would happen, but do not do it."),
        click.option(
            "--fill",
            multiple=True,
            metavar="TABLE.COLUMN=VALUE",
            callback=conflict_options.parse_fills,
            help="Use VALUE for the rows that would have no value in this NOT NULL column.",
        ),
        click.option(
            "--resolve",
            type=click.Choice(["ours", "theirs", "ask"]),
            help="Settle every conflict in favour of one side, or ask about each. Ours is the"
            " branch that receives the changes, and theirs is where they come from.",
        ),
        click.option(
            "--by",
            type=click.Choice(["cell", "row"]),
            default="cell",
            help="It is a conflict if both sides changed the same cell (the default), or the"
            " same row.",
        ),
    ]:
        command = option(command)
    return command


def _run(
    action: Action, ours: str, theirs: str, fill: Sequence[str], settings: dict[str, Any]
) -> pbranch.MergeResult:
    """Run the action, settling conflicts as --resolve and --fill say."""
    if settings["resolve"] == "ask":
        return asking(partial(action, **settings), ours, theirs, fill, dry_run=settings["dry_run"])
    return conflict_options.filling(action, fill, settings) if fill else action(**settings)


def _settles(action: Action, settings: dict[str, Any], side: str) -> bool:
    """Tell whether taking `side` would settle every conflict, apart from those that need --fill."""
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


def _as_json(diff: pbranch.Diff, show_rows: bool) -> dict[str, object]:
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
    facts: Callable[[], dict[str, object]] = dict,
    format: str,
    show_rows: bool,
    fill: Sequence[str],
    **settings: Any,
) -> int:
    """Run a merge as the `merge_options` say, print its outcome, and return the exit status.

    `action` does the merge, and is called with `settings`. `ours` and `theirs` name the sides, and
    `title` heads a review page.

    The other functions are called only if needed. `sides` returns the snapshots from which to take
    the names of key columns, ours last. `incoming` returns the commits to list on a review page.
    `their_diff` returns what changed on their side, which only a sync changes. `facts` returns more
    fields for the JSON.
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
