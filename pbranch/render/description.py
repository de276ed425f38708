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
    """All that a review holds."""

    title: str
    diff: DiffValue
    commits: Sequence[Commit]
    conflicts: Sequence[ConflictValue]
    keys: Mapping[str, Sequence[str]]  # by table, for the rows in conflict
    ours: str
    theirs: str


class TableChanges(NamedTuple):
    comparison: Comparison
    rows: list[tuple[str, RowChange]]  # each with its kind, in order of key


def by_table(diff: DiffValue) -> list[TableChanges]:
    """A table whose key was replaced comes twice: as it was, and as it is."""
    groups: dict[Comparison, list[tuple[str, RowChange]]] = {}
    for kind in ("removed", "added", "modified"):
        for change in getattr(diff, kind):
            groups.setdefault(comparison_of(change), []).append((kind, change))
    for rows in groups.values():
        rows.sort(key=lambda row: key_order(row[1].key))
    return sorted(map(TableChanges._make, groups.items()), key=lambda group: group.comparison.name)


def by_name(diff: DiffValue) -> dict[str, list[RowChange]]:
    """As `by_table`, but with one list for each name, in order of key."""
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
    """The counts of a diff, in the form that --format json prints."""
    return {
        "tables": [{"table": name, **dict(zip(KINDS, tables[name]))} for name in sorted(tables)],
        "schema": [{"kind": c.kind, "name": c.name, "change": verb(c)} for c in schema],
    }


def statistics(diff: DiffValue) -> dict[str, Any]:
    return report(counts_by_table(diff), diff.schema)


def verb(change: SchemaChange) -> str:
    return "created" if change.before is None else "dropped" if change.after is None else "altered"


def differing_lines(change: SchemaChange, show: Callable[[str], str]) -> Iterator[str]:
    """What differs, after +, - or ~. A table's lines are its name, columns and rules."""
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
    """One row of a conflict."""

    table: str
    key: Key
    sides: dict[str, Mapping[str, Cell] | None]  # the whole row in "base", "ours" and "theirs"
    columns: list[str]  # all that any side has
    relevant: list[str]  # those that a short form shows

    def brief(self, side: str) -> Mapping[str, Cell] | None:
        """One side's relevant cells, or None if it has no such row."""
        row = self.sides[side]
        return row and {name: row[name] for name in self.relevant if name in row}


def rows_involved(conflict: ConflictValue) -> Iterator[InvolvedRow]:
    """List a conflict's own row, then the rows related to it.

    Of a row that both sides changed, the cells that clash are relevant. Of a broken constraint's
    rows all are, since taking a side may take or drop those whole.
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
