"""Settling conflicts from the command line: the values of --fill, and the commands to suggest."""

import shlex
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import click
from msgspec.structs import replace

import pbranch
from pbranch.frontends.cli.output import counted
from pbranch.merge.conflict import RENUMBER_ADVICE, SIDES, Answer
from pbranch.render.description import rows_involved
from pbranch.schema.sqltext import fold


def parse_fills(ctx: click.Context, parameter: click.Parameter, fills: Sequence[str]) -> list[str]:
    """Check that each --fill has the form TABLE.COLUMN=VALUE, and return them unsplit.

    A name may contain a dot or an equals sign, so `fill_values` matches them against real names.
    """
    for fill in fills:
        if "=" not in fill.partition(".")[2]:
            raise click.BadParameter(f"give TABLE.COLUMN=VALUE, not {fill!r}")
    return list(fills)


def fill_values(conflict: pbranch.Conflict, fills: Sequence[str]) -> dict[str, str]:
    """Return the values that --fill gives for the columns which a conflict needs."""
    values = {}
    for column in conflict.needs:
        start = fold(f"{conflict.table}.{column}=")
        given = {fill[len(start) :] for fill in fills if fold(fill).startswith(start)}
        if len(given) > 1:
            raise click.UsageError(f"--fill gives {conflict.table}.{column} more than one value")
        if given:
            values[column] = given.pop()
    return values


def filling(
    action: Callable[..., pbranch.MergeResult], fills: Sequence[str], settings: Mapping[str, Any]
) -> pbranch.MergeResult:
    """Run a merge, with the --fill values for rows that need a value in a NOT NULL column.

    Any other conflict is settled only if --resolve names a side.
    """
    side: Answer = settings["resolve"]

    def resolve(conflict: pbranch.Conflict) -> Answer:
        if conflict.needs:
            return fill_values(conflict, fills)
        if side is None:
            raise pbranch.MergeConflict([conflict])
        return side

    if side is None:  # a dry run finds every conflict that would remain, not only the first
        found = action(**{**settings, "dry_run": True}).conflicts
        if any(not conflict.needs for conflict in found):
            left = [(c, tuple(n for n in c.needs if n not in fill_values(c, fills))) for c in found]
            raise pbranch.MergeConflict([replace(c, needs=n) for c, n in left if n or not c.needs])
    return action(**{**settings, "resolve": resolve})


def hints(
    conflicts: Sequence[pbranch.Conflict],
    taken: str | None,
    stays_dry: bool,
    settles: Callable[[str], bool],
) -> Iterator[str]:
    """Yield lines that suggest what to try after a conflict. A command that drops rows says so.

    `taken` is the --resolve that was given, if any. The suggested commands keep --dry-run only if
    `stays_dry`. Taking a side is suggested only if `settles` finds that it works.
    """
    needed = dict.fromkeys(f"{c.table}.{column}" for c in conflicts for column in c.needs)
    words = ["pbranch", *(word for word in sys.argv[1:] if stays_dry or word != "--dry-run")]
    command = shlex.join([*words, *(w for name in needed for w in ("--fill", f"{name}=VALUE"))])
    others = [conflict for conflict in conflicts if not conflict.needs]
    if needed:
        yield f"Neither side has a value for {', '.join(needed)}. Put one in place of VALUE:"
        yield f"  {command}"
    if any(conflict.reason.endswith(RENUMBER_ADVICE) for conflict in conflicts):
        yield "If those added under one key are different rows, keep both, and give one a new key:"
        yield f"  {command} --renumber"
    if taken == "ask":
        yield "No answer settles it: edit a side, and try again."
        return
    sides = [side for side in SIDES if others and side != taken and settles(side)]
    if others and taken:
        way_out = "".join(f", or take the other{_loss(others, s, ', which')}" for s in sides)
        yield f"Taking {taken} does not settle it: edit a side{way_out}."
    elif others and not sides:
        yield "Taking a side does not settle it: edit one, and try again."
    elif others:
        yield "Edit a side and try again, decide each with --resolve ask, or choose one for all:"
        for side in sides:
            yield f"  {command} --resolve {side}{_loss(others, side, '  #')}"


def _loss(conflicts: Sequence[pbranch.Conflict], side: str, lead: str) -> str:
    """Return `lead` and "drops N rows" if taking `side` would drop rows, and otherwise ""."""
    # The answer to a row conflict leaves alone the row that has taken its key.
    involved = (
        row
        for conflict in conflicts
        for row in islice(rows_involved(conflict), 1 if conflict.kind == "row" else None)
    )
    lost = {(row.table, row.key) for row in involved if row.sides[side] is None}
    return f"{lead} drops {counted(len(lost), 'row')}" if lost else ""
