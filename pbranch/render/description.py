"""What a review holds, in the order in which it is shown."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from pbranch.history.diff import Comparison, DiffValue, RowChange, comparison_of
from pbranch.merge.conflict import ConflictValue
from pbranch.rowmap.cells import Cell, Key, key_order

Sides = Sequence[Mapping[str, Cell] | None]  # one row in the base, ours and theirs


class Commit(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def message(self) -> str: ...
    @property
    def author(self) -> str: ...
    @property
    def time(self) -> datetime: ...


class Contents(NamedTuple):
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


def rows_involved(conflict: ConflictValue) -> Iterator[tuple[str, Key, Sides]]:
    """Each row of a conflict, whole, with its table and key."""
    if conflict.key is not None:
        yield conflict.table, conflict.key, (conflict.base, conflict.ours, conflict.theirs)
    for (table, key), rows in zip(conflict.related, conflict.related_rows):
        yield table, key, [rows.get(side) for side in ("base", "ours", "theirs")]


def column_names(sides: Sides) -> list[str]:
    return list(dict.fromkeys(name for row in sides for name in row or ()))
