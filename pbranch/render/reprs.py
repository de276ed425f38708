"""Short reprs of tables, diffs, conflicts and commits, however large they are."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, islice

from pbranch.errors import brief
from pbranch.formats.table_columns import declared_order
from pbranch.history.diff import DiffValue, RowChange
from pbranch.merge.conflict import ConflictValue
from pbranch.model.table import TableValue
from pbranch.render.description import KINDS, SIGNS, Commit, by_table, rows_involved, verb
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Cell, key_cells, key_order

SHOWN = 10
_WIDTH = 100


def _line(text: str) -> str:
    """Cut text to the width of a line, and escape its unprintable characters."""
    text = text[: _WIDTH - 3] + "..." if len(text) > _WIDTH else text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _lines(title: str, lines: Iterable[str], left_out: int) -> str:
    more = [f"and {left_out:,} more"] * (left_out > 0)
    return "\n ".join(map(_line, [title, *lines, *more]))


def _row(row: Mapping[str, Cell] | None, names: Iterable[str] = ()) -> str:
    """Return a row's cells in the columns `names`, or all its cells if it has none of them."""
    if row is None:
        return "no row"
    return ", ".join(f"{name}={brief(row[name])}" for name in [n for n in names if n in row] or row)


def first_rows(table: TableValue) -> list[list[Cell]]:
    """Return a few rows to preview, sorted by key, with their cells in the declared order.

    Only the first leaves are read. In a large table with text keys, those do not hold the lowest
    keys.
    """
    rows = islice(chain.from_iterable(leaf.items() for leaf in bulk.scan(table.rows)), 1000)
    order = declared_order(table.schema)
    first = sorted(rows, key=lambda item: key_order(item[0]))[:SHOWN]
    return [[(*key_cells(key), *row)[place] for place in order] for key, row in first]


def table_title(table: TableValue, source: str) -> str:
    size = table.rows.size
    return f"Table {table.schema.name!r} of {source}: {size:,} row{'s' * (size != 1)}"


def of_table(table: TableValue, source: str) -> str:
    names = ", ".join(column.name for column in table.schema.stored_columns)
    return f"<{_line(f'{table_title(table, source)} ({names})')}>"


def first_changes(diff: DiffValue) -> tuple[DiffValue, int]:
    """Return a diff with the first few changes of each kind, and the number of changes left out."""
    sizes = [len(diff.added), len(diff.removed), len(diff.modified), len(diff.schema)]
    total = sum(sizes)
    share = SHOWN if total <= SHOWN else SHOWN // sum(map(bool, sizes))
    first = DiffValue(
        diff.added[:share], diff.removed[:share], diff.modified[:share], diff.schema[:share]
    )
    return first, total - sum(min(size, share) for size in sizes)


def diff_title(diff: DiffValue) -> str:
    counts = (f"{len(getattr(diff, kind)):,} {kind}" for kind in KINDS)
    schema = [f"{len(diff.schema):,} in the schema"] * bool(diff.schema)
    return "Diff: " + (", ".join([*counts, *schema]) if diff else "no changes")


def _change(kind: str, change: RowChange) -> str:
    place = f"{change.table} {brief(change.key)}"
    if kind != "modified":
        return f"{SIGNS[kind]} {place} {_row(change.before or change.after or {})}"
    cells = (f"{name}: {brief(a)} -> {brief(b)}" for name, (a, b) in change.cells.items())
    return f"~ {place} {', '.join(cells)}"


def of_diff(diff: DiffValue) -> str:
    first, left_out = first_changes(diff)
    lines = [f"{change.kind} {change.name}: {verb(change)}" for change in first.schema]
    lines += [_change(*row).rstrip() for group in by_table(first) for row in group.rows]
    return f"<{_lines(diff_title(diff), lines, left_out)}>"


def of_conflict(conflict: ConflictValue) -> str:
    lines = [
        f"{side}: {_row(row, conflict.columns)}"
        for own in islice(rows_involved(conflict), 1)
        for side, row in own.sides.items()
    ]
    return f"<{_lines(f'Conflict in {conflict}', lines, 0)}>"


def of_conflicts(conflicts: Sequence[ConflictValue]) -> str:
    return _list([f"<{_line(f'Conflict in {c}')}>" for c in conflicts[:SHOWN]], len(conflicts))


def of_commit(commit: Commit) -> str:
    subject = commit.message.strip().partition("\n")[0]
    return f"<{_line(f'Commit {commit.id[:8]} {commit.time:%Y-%m-%d} {commit.author}: {subject}')}>"


def of_commits(commits: Sequence[Commit]) -> str:
    return _list(list(map(of_commit, commits[:SHOWN])), len(commits))


def _list(items: list[str], count: int) -> str:
    more = [f"and {count - SHOWN:,} more"] * (count > SHOWN)
    return "[" + ",\n ".join([*items, *more]) + "]"
