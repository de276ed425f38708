"""What there is to show of a diff or a conflict, and in what order.

The terminal, the page, the CSV table and the reprs all lay out what these functions list.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple, Protocol

from pbranch.history.diff import (
    Comparison,
    DiffValue,
    RowChange,
    SchemaChange,
    comparison_of,
    counts_by_table,
)
from pbranch.merge.conflict import ConflictValue
from pbranch.rowmap.cells import Cell, Key, key_order
from pbranch.schema.sqltext import fold, split_table, words

KINDS = ("added", "removed", "modified")
SIGNS = {"added": "+", "removed": "-", "modified": "~"}


class Commit(Protocol):
    """What is shown of the library's `Commit`."""

    @property
    def id(self) -> str: ...
    @property
    def message(self) -> str: ...
    @property
    def author(self) -> str: ...
    @property
    def time(self) -> datetime: ...


class Contents(NamedTuple):
    """Everything that a review shows: a diff, with its commits and conflicts."""

    title: str
    diff: DiffValue
    commits: Sequence[Commit]
    conflicts: Sequence[ConflictValue]
    keys: Mapping[str, Sequence[str]]  # the names of each table's key columns, for the conflicts
    ours: str  # `ours` and `theirs` are the names to show for the two sides
    theirs: str


class TableChanges(NamedTuple):
    """The changed rows of one table, with the `Comparison` that pairs its old and new columns."""

    comparison: Comparison
    rows: list[tuple[str, RowChange]]  # each with its kind, in order of key


def by_table(diff: DiffValue) -> list[TableChanges]:
    """Group a diff's rows by table, in order of table name.

    A table whose primary key was replaced has two groups: the table as it was, and as it is.
    """
    groups: dict[Comparison, list[tuple[str, RowChange]]] = {}
    for kind in ("removed", "added", "modified"):
        for change in getattr(diff, kind):
            groups.setdefault(comparison_of(change), []).append((kind, change))
    for rows in groups.values():
        rows.sort(key=lambda row: key_order(row[1].key))
    return sorted(map(TableChanges._make, groups.items()), key=lambda group: group.comparison.name)


def by_name(diff: DiffValue) -> dict[str, list[RowChange]]:
    """Group a diff's rows as `by_table` does, but with exactly one list for each table name."""
    tables: dict[str, list[RowChange]] = {}
    for comparison, rows in by_table(diff):
        tables.setdefault(comparison.name, []).extend(change for _, change in rows)
    for changes in tables.values():
        changes.sort(key=lambda change: key_order(change.key))
    return tables


class ChangedRow(Protocol):
    """A `RowChange`, or a `Revision` in a row's history."""

    @property
    def before(self) -> Mapping[str, Cell] | None: ...
    @property
    def after(self) -> Mapping[str, Cell] | None: ...
    @property
    def cells(self) -> Mapping[str, tuple[Cell, Cell]]: ...


def kind_of(change: ChangedRow) -> str:
    return "added" if change.before is None else "removed" if change.after is None else "modified"


def report(tables: Mapping[str, Sequence[int]], schema: Sequence[SchemaChange]) -> dict[str, Any]:
    """Return row counts and schema changes in the form that --format json prints.

    `tables` has, by table name, the numbers of added, removed and modified rows.
    """
    return {
        "tables": [{"table": name, **dict(zip(KINDS, tables[name]))} for name in sorted(tables)],
        "schema": [{"kind": c.kind, "name": c.name, "change": verb(c)} for c in schema],
    }


def statistics(diff: DiffValue) -> dict[str, Any]:
    """Return the `report` of a diff."""
    return report(counts_by_table(diff), diff.schema)


def verb(change: SchemaChange) -> str:
    return "created" if change.before is None else "dropped" if change.after is None else "altered"


def differing_lines(change: SchemaChange, show: Callable[[str], str]) -> Iterator[str]:
    """Yield the lines that differ between two definitions, each after `+`, `-` or `~`.

    `~` marks a rename, whose names `show` formats. A table's SQL is split into lines for its name,
    each column, each constraint and its options. A line that differs only by a rename is left out.
    """
    renamed = {fold(old): fold(new) for old, new in change.renamed}
    yield from (f"~ {show(old)} renamed to {show(new)}" for old, new in change.renamed)

    def lines(sql: str | None) -> list[str]:
        if sql and change.kind == "table":
            parts, options = split_table(sql)
            return [sql[: sql.find("(")].strip().replace('"', ""), *parts, *filter(None, [options])]
        return [line.strip() for line in (sql or "").splitlines()]

    before = {tuple(renamed.get(w, w) for w in words(line)): line for line in lines(change.before)}
    after = {words(line): line for line in lines(change.after)}
    yield from (f"- {line}" for id, line in before.items() if id not in after)
    yield from (f"+ {line}" for id, line in after.items() if id not in before)


class InvolvedRow(NamedTuple):
    """One of the rows that a conflict involves, as each side has it."""

    table: str
    key: Key
    sides: dict[str, Mapping[str, Cell] | None]  # the whole row in "base", "ours" and "theirs"
    columns: list[str]  # every column that any side has
    relevant: list[str]  # the columns that a short display shows

    def brief(self, side: str) -> Mapping[str, Cell] | None:
        """Return one side's relevant cells, or None if that side has no such row."""
        row = self.sides[side]
        return row and {name: row[name] for name in self.relevant if name in row}


def rows_involved(conflict: ConflictValue) -> Iterator[InvolvedRow]:
    """Yield a conflict's own row, then the rows related to it. A schema conflict has no rows.

    If both sides changed a row, only the cells that clash are relevant. If a constraint is broken,
    all cells are relevant, since taking a side may keep or drop whole rows.
    """
    if conflict.key is None:
        return
    own = {"base": conflict.base, "ours": conflict.ours, "theirs": conflict.theirs}
    places = [(conflict.table, conflict.key), *conflict.related]
    for (table, key), rows in zip(places, [own, *conflict.related_rows]):
        columns = list(dict.fromkeys(name for row in rows.values() for name in row or ()))
        is_cell_clash = conflict.kind == "row" and not conflict.related
        clashing = [name for name in columns if is_cell_clash and name in conflict.columns]
        sides: dict[str, Mapping[str, Cell] | None] = {side: rows.get(side) for side in own}
        yield InvolvedRow(table, key, sides, columns, clashing or columns)
