"""Showing diffs and conflicts: as plain lines, or as tables at a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

import pbranch
from pbranch.frontends.cli.output import is_colour_terminal, say
from pbranch.render import plain_text


def show_stat(found: Mapping[str, Any]) -> None:
    """Print a `description.report`: the schema changes, and each table's row counts."""
    as_table = found["tables"] and is_colour_terminal()
    for line in plain_text.stat_lines({"schema": found["schema"]} if as_table else found):
        say(line)
    if as_table:
        from pbranch.frontends.cli import change_tables

        change_tables.stat(found["tables"])


def show_diff(diff: pbranch.Diff, keys: Mapping[str, Sequence[str]]) -> None:
    """Print a diff. `keys` has the names of each table's key columns."""
    if is_colour_terminal():
        from pbranch.frontends.cli import change_tables

        change_tables.diff(diff, keys)
        return
    for line in plain_text.diff_lines(diff):
        say(line)


def show_conflicts(conflicts: Sequence[pbranch.Conflict], ours: str, theirs: str) -> None:
    if is_colour_terminal():
        from pbranch.frontends.cli import change_tables

        change_tables.conflicts(conflicts, ours, theirs)
        return
    for conflict in conflicts:
        for line in plain_text.conflict_lines(conflict):
            say(line)
