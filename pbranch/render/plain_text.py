"""Diffs and conflicts as plain lines, for a pipe or a terminal without colours."""

from collections.abc import Iterator, Mapping
from typing import Any

from pbranch.history.diff import DiffValue, SchemaChange
from pbranch.merge.conflict import ConflictValue
from pbranch.render.cell_text import show_cell, show_key, show_text
from pbranch.render.description import (
    KINDS,
    SIGNS,
    ChangedRow,
    by_name,
    differing_lines,
    kind_of,
    rows_involved,
    verb,
)
from pbranch.rowmap.cells import Cell


def summary(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{counts[kind]} {kind}" for kind in KINDS)


def stat_lines(report: Mapping[str, Any]) -> Iterator[str]:
    """Yield a line for each schema change and each table in a `description.report`."""
    for item in report.get("schema", ()):
        yield f"{item['kind']} {item['name']}: {item['change']}"
    for counts in report.get("tables", ()):
        yield f"{counts['table']}: {summary(counts)}"


def definition_lines(change: SchemaChange) -> Iterator[str]:
    return differing_lines(change, show_text)


def row_text(row: Mapping[str, Cell] | None) -> str:
    if row is None:
        return "(no row)"
    return "|".join(f"{show_text(name)}={show_cell(cell)}" for name, cell in row.items())


def change_line(place: str, change: ChangedRow) -> str:
    """Return a changed row as one line, such as `~ pets 7 legs: 4 -> 3`. `place` names the row."""
    kind = kind_of(change)
    if kind != "modified":
        return f"{SIGNS[kind]} {place} {row_text(change.before or change.after or {})}".rstrip()
    pairs = change.cells.items()
    return f"~ {place} " + ", ".join(
        f"{show_text(name)}: {show_cell(old)} -> {show_cell(new)}" for name, (old, new) in pairs
    )


def diff_lines(diff: DiffValue) -> Iterator[str]:
    for item in diff.schema:
        yield f"{item.kind} {item.name}: {verb(item)}"
        yield from (f"  {line}" for line in definition_lines(item))
    for name, changes in by_name(diff).items():
        for change in changes:
            yield change_line(f"{show_text(name)} {show_key(change.key)}", change)


def conflict_title(conflict: ConflictValue) -> str:
    key = "" if conflict.key is None else f" {show_key(conflict.key)}"
    return f"{show_text(conflict.table)}{key}: {conflict.reason}"


def conflict_lines(conflict: ConflictValue) -> Iterator[str]:
    yield f"CONFLICT {conflict_title(conflict)}"
    for at, row in enumerate(rows_involved(conflict)):
        if at:
            yield f"  with {show_text(row.table)} {show_key(row.key)}"
        yield from (f"  {side + ':':7} {row_text(row.brief(side))}" for side in row.sides)
