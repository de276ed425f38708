"""Showing diffs and conflicts: as plain lines, or as tables at a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any

import pbranch
from pbranch.frontends.cli.output import fancy, say
from pbranch.frontends.protocol.syntax import show_key, show_text
from pbranch.render.plain_text import (
    by_table,
    change_line,
    conflict_rows,
    conflict_title,
    definition_lines,
    row_text,
    summary,
    verb,
)


def show_stat(found: Mapping[str, Any]) -> None:
    for item in found["schema"]:
        say(f"{item['kind']} {item['name']}: {item['change']}")
    if found["tables"] and fancy():
        from pbranch.frontends.cli import change_tables

        change_tables.stat(found["tables"])
    else:
        for counts in found["tables"]:
            say(f"{counts['table']}: {summary(counts)}")


def show_diff(diff: pbranch.Diff, keys: Mapping[str, Sequence[str]]) -> None:
    """`keys` has the names of each table's key."""
    if fancy():
        from pbranch.frontends.cli import change_tables

        change_tables.diff(diff, keys)
        return
    for item in diff.schema:
        say(f"{item.kind} {item.name}: {verb(item)}")
        for line in definition_lines(item):
            say(f"  {line}")
    for name, changes in by_table(diff).items():
        for change in changes:
            say(change_line(f"{show_text(name)} {show_key(change.key)}", change))


def show_conflicts(conflicts: Sequence[pbranch.Conflict], ours: str, theirs: str) -> None:
    if fancy():
        from pbranch.frontends.cli import change_tables

        change_tables.conflicts(conflicts, ours, theirs)
        return
    for conflict in conflicts:
        say(f"CONFLICT {conflict_title(conflict)}")
        for at, (table, key, sides) in enumerate(conflict_rows(conflict)):
            if at:
                say(f"  with {show_text(table)} {show_key(key)}")
            for side, row in sides.items():
                say(f"  {side + ':':7} {row_text(row)}")
