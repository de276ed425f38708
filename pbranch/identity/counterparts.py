"""Matching the tables and columns of one schema with those of another.

The *counterpart* of a table or column is the same table or column in another snapshot. It has the
same id, which survives a rename, or failing that the same name.
"""

import re
from collections.abc import Iterable, Sequence
from operator import itemgetter

from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Cell, cast, same_cell
from pbranch.schema.definitions import Column, Named, Schema
from pbranch.schema.sqltext import fold

_DECIMAL = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")


def counterparts(these: Iterable[Named], others: Sequence[Named]) -> dict[int, Named]:
    """Map the id of each of `these` tables or columns to its counterpart among the `others`.

    Items are matched by id first. The rest are matched by name, which covers a table or column that
    two branches each created, or that was dropped and created again. An item without a counterpart
    is left out.
    """
    by_id = {other.id: other for other in others}
    found, left = {}, []
    for item in these:
        if item.id in by_id:
            found[item.id] = by_id.pop(item.id)
        else:
            left.append(item)
    by_name = {fold(other.name): other for other in by_id.values()}
    found.update({item.id: by_name[name] for item in left if (name := fold(item.name)) in by_name})
    return found


def paired_tables(
    before: SnapshotValue, after: SnapshotValue
) -> list[tuple[TableValue | None, TableValue | None]]:
    """Return the tables of two snapshots as (before, after) pairs, sorted by their newest names.

    A table that only one snapshot has is paired with None.
    """
    if before.catalog is after.catalog:
        return list(zip(before.by_name(), after.by_name()))
    return _paired(before.in_order(), after.in_order())


def changed_tables(
    before: SnapshotValue, after: SnapshotValue
) -> list[tuple[TableValue | None, TableValue | None]]:
    """Return the pairs of `paired_tables`, less those whose two tables are the same object."""
    olds, news = before.in_order(), after.in_order()
    same = set(map(id, olds)) & set(map(id, news))
    return _paired(*([t for t in tables if id(t) not in same] for tables in (olds, news)))


def _paired(
    olds: list[TableValue], news: list[TableValue]
) -> list[tuple[TableValue | None, TableValue | None]]:
    matched = counterparts([t.schema for t in news], [t.schema for t in olds])
    left = {table.schema.id: table for table in olds}
    pairs: list[tuple[str, TableValue | None, TableValue | None]] = []
    for table in news:
        old = matched.get(table.schema.id)
        pairs.append((table.schema.name, left.pop(old.id) if old else None, table))
    pairs += [(table.schema.name, table, None) for table in left.values()]
    return [pair[1:] for pair in sorted(pairs, key=itemgetter(0))]


def same_layout(a: Schema, b: Schema) -> bool:
    """Do the rows of both tables hold the same columns in the same order, whatever their names?"""
    if a is b:
        return True
    matched = counterparts(a.columns, b.columns)
    return tuple(matched.get(column.id) for column in a.value_columns) == b.value_columns


def extends_layout(old: Schema, new: Schema) -> bool:
    """Do the new table's rows start with the old table's columns, whatever their names?"""
    matched = counterparts(old.columns, new.columns)
    places = tuple(matched.get(column.id) for column in old.value_columns)
    return places == new.value_columns[: len(places)]


def only_converted(a: Cell, old: Column, b: Cell, new: Column) -> bool:
    """Is cell `b` of the `new` column just cell `a` of the `old` one, converted without loss?

    When a column becomes REAL, 2 becomes 2.0. That is a change to the schema and not to the row.
    """
    # A real may have become text with other digits, as 2.5 becomes '2.50'.
    spelled_out = type(a) is float and type(b) is str and _DECIMAL.fullmatch(b) is not None
    return (spelled_out or same_cell(cast(a, new.affinity), b)) and same_cell(
        cast(b, old.affinity), a
    )


def counterpart(
    snapshot: SnapshotValue, beside: SnapshotValue, like: TableValue | None, name: str
) -> TableValue | None:
    """Return the counterpart in `snapshot` of the table `like`, or None if there is none.

    `like` is a table of the snapshot `beside`. If `like` is None, the table is looked up by `name`.
    """
    if like is None:
        return snapshot.tables.get(fold(name))
    table = snapshot.tables.get(like.schema.folded)
    if table is not None and table.schema.id == like.schema.id:
        return table
    if table is None and like.schema.id not in snapshot.catalog.ids:
        return None
    others = [schema for schema in beside.catalog.schemas if schema.id != like.schema.id]
    schema = counterparts([*others, like.schema], snapshot.catalog.schemas).get(like.schema.id)
    return snapshot.tables[schema.folded] if schema else None
