"""The words and counts that describe diffs and conflicts, however they are shown."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pbranch
from pbranch.frontends.protocol.syntax import show_cell, show_key, show_text
from pbranch.history.diff import counts_by_table
from pbranch.render.schema_changes import differing_lines
from pbranch.render.schema_changes import verb as verb
from pbranch.rowmap.cells import Cell, Key, key_order

_KINDS = ("added", "removed", "modified")
Sides = dict[str, dict[str, Cell] | None]


def report(
    tables: Mapping[str, Sequence[int]], schema: Sequence[pbranch.SchemaChange]
) -> dict[str, Any]:
    """The counts of a diff, in the form that --format json prints."""
    return {
        "tables": [{"table": name, **dict(zip(_KINDS, tables[name]))} for name in sorted(tables)],
        "schema": [{"kind": c.kind, "name": c.name, "change": verb(c)} for c in schema],
    }


def statistics(diff: pbranch.Diff) -> dict[str, Any]:
    return report(counts_by_table(diff), diff.schema)


def summary(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{counts[kind]} {kind}" for kind in _KINDS)


def definition_lines(change: pbranch.SchemaChange) -> Iterator[str]:
    return differing_lines(change, show_text)


def by_table(diff: pbranch.Diff) -> dict[str, list[pbranch.RowChange]]:
    tables: dict[str, list[pbranch.RowChange]] = {}
    changes = [*diff.removed, *diff.added, *diff.modified]
    for change in sorted(changes, key=lambda change: (change.table, key_order(change.key))):
        tables.setdefault(change.table, []).append(change)
    return tables


def row_text(row: Mapping[str, Cell] | None) -> str:
    if row is None:
        return "(no row)"
    return "|".join(f"{show_text(name)}={show_cell(cell)}" for name, cell in row.items())


def change_line(place: str, change: pbranch.RowChange | pbranch.Revision) -> str:
    if change.before is None or change.after is None:
        sign = "+" if change.before is None else "-"
        return f"{sign} {place} {row_text(change.before or change.after or {})}".rstrip()
    pairs = change.cells.items()
    return f"~ {place} " + ", ".join(
        f"{show_text(name)}: {show_cell(old)} -> {show_cell(new)}" for name, (old, new) in pairs
    )


def conflict_title(conflict: pbranch.Conflict) -> str:
    key = "" if conflict.key is None else f" {show_key(conflict.key)}"
    return f"{show_text(conflict.table)}{key}: {conflict.reason}"


def conflict_rows(conflict: pbranch.Conflict) -> Iterator[tuple[str, Key, Sides]]:
    """Each row involved, by table and key, on the three sides.

    Those of a constraint are whole, since taking a side may take or drop them whole. Others are
    cut down to the columns that clash.
    """
    if conflict.key is None:
        return
    sides = {"base": conflict.base, "ours": conflict.ours, "theirs": conflict.theirs}
    if conflict.kind == "row":
        shown = [n for n in conflict.columns if any(n in (row or ()) for row in sides.values())]
        sides = {side: row and {n: row[n] for n in shown or row} for side, row in sides.items()}
    yield conflict.table, conflict.key, sides
    for (table, key), rows in zip(conflict.related, conflict.related_rows):
        yield table, key, rows
