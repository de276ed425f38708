"""Changed rows, definitions, conflicts and commits as the lines of HTML tables.

Each item is one line of markup, whose class is its kind of change.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC

from pbranch.history.diff import Comparison, RowChange, SchemaChange
from pbranch.merge.conflict import ConflictValue
from pbranch.render.description import (
    Commit,
    differing_lines,
    rows_involved,
    verb,
)
from pbranch.render.html.cells import first_difference, old_and_new, remark, td, text, value
from pbranch.rowmap.cells import Cell, key_cells, same_cell
from pbranch.schema.definitions import Column

SIGNS = {"added": "+", "removed": "\N{MINUS SIGN}", "modified": "~"}
_NUMERIC = ("INTEGER", "REAL")


def heading(labels: Iterable[str]) -> str:
    """Return a header cell for each label. The labels must be escaped already."""
    return "".join(f'<th scope="col">{label}' for label in labels)


def row_heading(comparison: Comparison, quiet: Iterable[str] = ()) -> str:
    """Return the header cells for a table's changed rows.

    New, dropped and renamed columns get a note. The columns named in `quiet` hold no change, and
    get the class `quiet`.
    """
    unchanged = set(quiet)

    def th(column: Column, note: str) -> str:
        classes = ["n"] * (column.affinity in _NUMERIC) + ["quiet"] * (column.name in unchanged)
        note = note and f" <small>{note}</small>"
        return f'<th scope="col" class="{" ".join(classes)}">{text(column.name)}{note}'

    found = heading(["Change"]) + "".join(th(c, "key") for c in comparison.after.key_columns)
    for old, new in comparison.pairs:
        if old and new:
            found += th(new, "" if old.name == new.name else f"was {text(old.name)}")
        elif column := new or old:
            found += th(column, "new column" if new else "dropped column")
    return found


def row(kind: str, change: RowChange, comparison: Comparison) -> str:
    """Return a changed row as a `<tr>`, with its cells in the order of `row_heading`."""
    before, after, changed = change.before, change.after, change.cells
    found = [f'<tr class="{kind}"><th>{SIGNS[kind]} {kind}']
    for column, cell in zip(comparison.after.key_columns, key_cells(change.key)):
        respelled = changed.get(column.name)
        found.append(td(old_and_new(*respelled) if respelled else f"<b>{value(cell)}</b>", cell))
    for old, new in comparison.pairs:
        was = before[old.name] if before and old else None
        now = after[new.name] if after and new else None
        named = new or old
        if named and named.name in changed and not same_cell(was, now):
            found.append(_changed_cell(was, now, old, new))
        elif after and new:
            found.append(td(value(now), now))
        else:
            found.append(td(value(was) if before and old else "", was))
    return "".join(found)


def _changed_cell(was: Cell, now: Cell, old: Column | None, new: Column | None) -> str:
    if old and new:
        return td(old_and_new(was, now), was if now is None else now, changed=True)
    if new:
        return td(f"<ins>{value(now)}</ins>", now, changed=True)
    return td(f"<del>{value(was)}</del>", was, changed=True)


def definition(change: SchemaChange, table: int) -> str:
    """Return a schema change as a `<tr>`. `table` is the number by which the page filters it."""
    tags = {"+": "ins", "-": "del", "~": "span"}
    lines = "".join(
        f"<div>{line[0]} <{tags[line[0]]}>{text(line[2:])}</{tags[line[0]]}></div>"
        for line in differing_lines(change, str)
    )
    return (
        f'<tr class="schema" data-table="{table}"><th>{verb(change)}'
        f'<td>{change.kind} <b>{text(change.name)}</b><td class="sql">{lines}'
    )


def conflict(found: ConflictValue, table: int, keys: Mapping[str, Sequence[str]]) -> str:
    """Return a conflict as a `<tbody>`, with a `<tr>` for each column of each row involved.

    Each `<tr>` shows the base, ours and theirs. `table` is the number by which the page filters the
    conflict, and `keys` has the names of each table's key columns.
    """
    lines = [
        f'<tbody class="conflict" data-table="{table}"><tr><th colspan="5">'
        f"! <b>{text(found.table)}</b>: {text(found.reason)}"
    ]
    for place, (name, key, sides, columns, _) in enumerate(rows_involved(found)):
        cells = key_cells(key)
        names = keys.get(name, ())
        parts = list(map(value, cells))
        if len(names) == len(parts):
            parts = [f"{text(column)} <b>{part}</b>" for column, part in zip(names, parts)]
        label = (f"with {text(name)} " if place else "") + ", ".join(parts)
        columns = columns or [""]
        for at, column in enumerate(columns):
            lead = "" if at else f'<td rowspan="{len(columns)}">{label}'
            clashes = not place and column in found.columns
            title = f"<b>! {text(column)}</b>" if clashes else text(column)
            start = '<tr class="clash">' if clashes else "<tr>"
            lines.append(f"{start}{lead}<td>{title}{_three_ways([*sides.values()], column)}")
    return "".join(lines)


def _three_ways(sides: Sequence[Mapping[str, Cell] | None], column: str) -> str:
    """Return one column's cells for base, ours and theirs, marked where they differ from base."""
    cells = [side.get(column) if side else None for side in sides]
    start = first_difference(*cells[1:]) or first_difference(*cells)
    found = ""
    for side, cell in zip(sides, cells):
        if side is None or column not in side:
            found += td(remark("no row" if side is None else "no column" if column else "row"))
        elif sides[0] is not None and same_cell(cell, cells[0]):
            found += td(value(cell, start))
        else:
            found += td(f"<mark>{value(cell, start)}</mark>")
    return found


def commit(found: Commit) -> str:
    subject, _, body = found.message.strip().partition("\n")
    body = body and f'<div class="body">{value(body.strip())}</div>'
    return (
        f"<tr><td><code>{text(found.id[:8])}</code><td>{value(subject)}{body}"
        f"<td>{text(found.author)}<td><time>{found.time.astimezone(UTC):%Y-%m-%d %H:%M} UTC</time>"
    )
