"""HTML previews for notebooks: the first rows of a table, a diff, a log or a list of conflicts.

They are laid out as on the review page.
"""

from collections.abc import Iterable, Sequence

from pbranch.history.diff import DiffValue
from pbranch.merge.conflict import ConflictValue
from pbranch.model.table import TableValue
from pbranch.render.description import Commit, by_table
from pbranch.render.html import tables
from pbranch.render.html.cells import td, text, value
from pbranch.render.reprs import SHOWN, diff_title, first_changes, first_rows, table_title

# The colours are translucent, to suit a light notebook and a dark one.
_STYLE = "".join(
    f"div.pbranch {selector} {{{rules}}}"
    for selector, rules in {
        ":is(th, td)": "text-align: left; white-space: pre-wrap; max-width: 24em",
        "td": "overflow-wrap: break-word",
        ".n": "text-align: right",
        ":is(tr.added td, ins)": "background: #2da44e26",
        ":is(tr.removed td, del)": "background: #cf222e26",
        "mark": "background: #d4a72c40; color: inherit",
        ":is(i, small)": "opacity: .6",
    }.items()
)


def _framed(title: str, boxes: Iterable[str], left_out: int) -> str:
    """Wrap HTML tables with a title, the style sheet, and a count of what was left out."""
    more = f"<p>and {left_out:,} more</p>" if left_out > 0 else ""
    body = f"<p><b>{text(title)}</b></p>{''.join(boxes)}{more}"
    return f'<div class="pbranch"><style>{_STYLE}</style>{body}</div>'


def _box(head: str, lines: Iterable[str], caption: str = "") -> str:
    caption = caption and f"<caption>{text(caption)}</caption>"
    return f"<table>{caption}<thead><tr>{head}</thead>{''.join(lines)}</table>"


def of_table(table: TableValue, source: str) -> str:
    rows = first_rows(table)
    head = tables.heading(text(column.name) for column in table.schema.stored_columns)
    lines = ("<tr>" + "".join(td(value(cell), cell) for cell in row) for row in rows)
    return _framed(table_title(table, source), [_box(head, lines)], table.rows.size - len(rows))


def of_diff(diff: DiffValue) -> str:
    first, left_out = first_changes(diff)
    definitions = [tables.definition(change, 0) for change in first.schema]
    boxes = [_box(tables.heading(["Change", "Name", "Definition"]), definitions)] * bool(
        definitions
    )
    for comparison, rows in by_table(first):
        lines = (tables.row(kind, change, comparison) for kind, change in rows)
        boxes.append(_box(tables.row_heading(comparison), lines, comparison.name))
    return _framed(diff_title(diff), boxes, left_out)


def of_conflicts(conflicts: Sequence[ConflictValue]) -> str:
    head = tables.heading(["Row", "Column", "Base", "Ours", "Theirs"])
    box = _box(head, (tables.conflict(conflict, 0, {}) for conflict in conflicts[:SHOWN]))
    return _framed("Conflicts", [box], len(conflicts) - SHOWN)


def of_commits(commits: Sequence[Commit]) -> str:
    head = tables.heading(["Commit", "Message", "Author", "Date"])
    return _framed(
        "Commits", [_box(head, map(tables.commit, commits[:SHOWN]))], len(commits) - SHOWN
    )
