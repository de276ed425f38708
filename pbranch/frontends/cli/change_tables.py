"""Diffs, conflicts and a row's history as coloured tables."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

from rich.text import Text

import pbranch
from pbranch.frontends.cli import screen
from pbranch.frontends.cli.output import counted
from pbranch.frontends.cli.screen import cell, console, left, text
from pbranch.render import description, plain_text
from pbranch.rowmap.cells import Cell

_SHOWN = 500  # the most rows of one table, and the most conflicts
_GLIMPSE = 6  # the cells shown of an added or removed row, in the layout with a line for each cell
_COLOURS = {"+": "green", "-": "red", "~": "yellow"}
Change = pbranch.RowChange | pbranch.Revision


def _sign(change: Change) -> str:
    return description.SIGNS[description.kind_of(change)]


def _marked(old: Cell, new: Cell) -> Text:
    """Return a changed cell as `old → new`."""
    alike = str(old) == str(new)  # such as 1 and "1": quote the text to tell them apart
    was, now = (f'"{value}"' if alike and isinstance(value, str) else value for value in (old, new))
    return Text.assemble(cell(was, "red"), (" → ", "yellow"), cell(now, "bold green"))


def _cells(change: Change) -> dict[str, Text]:
    """Return a changed row's cells by column name, coloured by the kind of change."""
    sign = _sign(change)
    row = change.after or change.before or {}
    cells = {name: left(cell(value, _COLOURS[sign] * (sign != "~"))) for name, value in row.items()}
    return cells | {name: _marked(*pair) for name, pair in change.cells.items()}


def _rows(title: str, labels: Sequence[Text], found: Sequence[Change]) -> None:
    """Print changed rows in the first of three layouts that fits the terminal.

    The layouts are a table of every column, a table of only the columns that changed, and a line
    for each cell. `labels` has each row's key, and `title` is the header above the keys.
    """
    rows = list(map(_cells, found))
    leads = [(Text(_sign(c), _COLOURS[_sign(c)]), label) for c, label in zip(found, labels)]
    every = list(dict.fromkeys(name for row in rows for name in row))
    telling = [
        list(c.cells) or [n for n, v in (c.after or c.before or {}).items() if v is not None]
        for c in found
    ]
    changed = [name for name in every if any(name in names for names in telling)]
    for names, folded in ((every, False), (changed, True)):
        header = ["", title, *names]
        grid = [
            [*lead, *(row.get(name, Text()) for name in names)] for lead, row in zip(leads, rows)
        ]
        if screen.fits(header, grid, folded=folded):
            screen.table(header, grid)
            if hidden := len(every) - len(names):
                console().print(text(f"{counted(hidden, 'unchanged column')} not shown", "dim"))
            return
    lines = []
    for lead, row, names, change in zip(leads, rows, telling, found):
        shown = names if change.cells or len(names) <= _GLIMPSE + 1 else names[:_GLIMPSE]
        for at, name in enumerate(shown or [""]):
            lines.append(
                [*((Text(), Text()) if at else lead), text(name, "cyan"), row.get(name, Text())]
            )
        if len(shown) < len(names):
            lines.append([Text(), Text(), text(f"… {len(names) - len(shown)} more", "dim"), Text()])
    screen.table(["", title, "column", "value"], lines)


def _rest(count: int, noun: str) -> None:
    """Print how many of `count` items were not shown, if any."""
    if count > _SHOWN:
        more = counted(count - _SHOWN, f"more {noun}")
        console().print(text(f"… and {more}: pipe the output to see all", "dim"))


def _counts(counts: Mapping[str, int]) -> Iterator[Text]:
    for kind, sign in description.SIGNS.items():
        yield Text(f"{counts[kind]:,}", _COLOURS[sign] if counts[kind] else "dim", justify="right")


def _schema_title(change: pbranch.SchemaChange) -> Text:
    return Text.assemble(
        text(f"{change.kind} {change.name}", "bold"), f" {description.verb(change)}"
    )


def stat(tables: Sequence[Mapping[str, Any]]) -> None:
    """Print the row counts in the "tables" of a `description.report`."""
    rows = [[text(counts["table"]), *_counts(counts)] for counts in tables]
    screen.table(["table", "added", "removed", "modified"], rows)


def diff(found: pbranch.Diff, keys: Mapping[str, Sequence[str]]) -> None:
    """Print a diff: the schema changes, then each table's rows. `keys` names the key columns."""
    for change in found.schema:
        console().print(_schema_title(change))
        for line in plain_text.definition_lines(change):
            console().print(text(f"  {line}", _COLOURS[line[0]]))
    counts = {counts["table"]: counts for counts in description.statistics(found)["tables"]}
    for number, (name, rows) in enumerate(description.by_name(found).items()):
        if number or found.schema:
            console().print()
        console().print(text(name, "bold"), text(plain_text.summary(counts[name]), "dim"), sep="  ")
        shown = rows[:_SHOWN]
        labels = [screen.key(change.key, _COLOURS[_sign(change)]) for change in shown]
        _rows(", ".join(keys.get(name, ())) or "row", labels, shown)
        _rest(len(rows), "row")
    if sum(map(len, (found.added, found.removed, found.modified))) > console().height / 2:
        console().print()  # the counts at the top have scrolled away
        stat(list(counts.values()))


def revision(found: pbranch.Revision, title: Text) -> None:
    """Print one step of a row's history under `title`, with a line for each cell."""
    console().print(title)
    cells, sign = _cells(found), _sign(found)
    names = list(found.cells or cells)
    width = max((text(name).cell_len for name in names), default=0)
    for name in names or [""]:
        label = text(name, "cyan")
        label.pad_right(width - label.cell_len)
        console().print(Text(f"  {sign}", _COLOURS[sign]), label, "", cells.get(name, ""))


def conflicts(found: Sequence[pbranch.Conflict], ours: str, theirs: str) -> None:
    """Print conflicts with their base, our and their values. `ours` and `theirs` name the sides."""

    def heading(conflict: pbranch.Conflict) -> str:
        own = conflict.kind == "row"
        return conflict.table if own else plain_text.conflict_title(conflict)

    for title, group in groupby(found[:_SHOWN], key=heading):
        console().print(Text("conflict in", "bold red"), text(title, "bold"))
        rows = []
        involved = ((c.table, row) for c in group for row in description.rows_involved(c))
        for own, one in involved:
            sides, label = list(map(one.brief, one.sides)), screen.key(one.key)
            if one.table != own:
                label = Text.assemble(text(one.table), " ", label)
            for at, name in enumerate(one.relevant or [""]):
                cells = [
                    Text("(no row)", "dim") if row is None else left(cell(row.get(name), style))
                    for row, style in zip(sides, ("", "green", "magenta"))
                ]
                rows.append([Text() if at else label, text(name, "cyan"), *cells])
        if rows:
            screen.table(["key", "column", "base", f"ours ({ours})", f"theirs ({theirs})"], rows)
        console().print()
    _rest(len(found), "conflict")
