"""A table, or one table's changes, as columns for Arrow and pandas."""

from collections.abc import Iterable, Sequence
from operator import itemgetter
from typing import Any

from pbranch.errors import InputError
from pbranch.extras import require
from pbranch.formats.frames.to_arrow import Columns, Kinds, whole
from pbranch.formats.sheets.sheet import Progress, listed
from pbranch.formats.table_columns import column_batches
from pbranch.history.diff import DiffValue, comparison_of
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Cell, key_cells, key_order
from pbranch.schema.definitions import Column, Schema


def of_table(table: TableValue, progress: Progress = lambda done, total: None) -> Columns:
    """Return a table's stored columns, in key order. The batches can be read only once."""
    stored = table.schema.stored_columns
    batches = column_batches(table, progress)
    return Columns([c.name for c in stored], [c.holds for c in stored], batches)


def of_diff(diff: DiffValue, schemas: Iterable[Schema]) -> Columns:
    """Return the diff of one table as columns, with a row for each changed row, in key order.

    The columns are the key, `change`, and then `NAME_before` and `NAME_after` for each other
    column. If the diff has no rows, the columns come from the first of `schemas`.
    """
    groups = {"added": diff.added, "removed": diff.removed, "modified": diff.modified}
    changes = [(c.key, kind, c) for kind, group in groups.items() for c in group]
    changes.sort(key=lambda change: key_order(change[0]))
    comparisons = list(dict.fromkeys(comparison_of(c) for group in groups.values() for c in group))
    if len(tables := sorted({comparison.name for comparison in comparisons})) > 1:
        raise InputError(f"the diff has several tables: choose one, from {listed(tables)}")
    olds, news = [c.before for c in comparisons], [c.after for c in comparisons]
    if not comparisons:
        olds = news = list(schemas)[:1]
    # A table whose key changed has two comparisons, and a column may be in the key of only one.
    keys = _by_name(column for schema in news for column in schema.key_columns)
    was, now = (_by_name(c for s in side for c in s.value_columns) for side in (olds, news))
    parts = [(name, side) for name in now | was for side in (0, 1) if name in (was, now)[side]]
    names = _made_unique(
        [*keys, "change", *(f"{n}_{('before', 'after')[side]}" for n, side in parts)]
    )
    declared = [*(c.holds for c in keys.values()), str, *((was, now)[s][n].holds for n, s in parts)]
    rows: list[Sequence[Cell]] = []
    for key, kind, change in changes:
        own = dict(zip((c.name for c in comparison_of(change).after.key_columns), key_cells(key)))
        sides = change.before or {}, change.after or {}
        rows.append([*map(own.get, keys), kind, *(sides[s].get(n) for n, s in parts)])
    return Columns(names, declared, [list(zip(*rows))] if rows else [])


def _by_name(columns: Iterable[Column]) -> dict[str, Column]:
    return {column.name: column for column in columns}


def _made_unique(names: Iterable[str]) -> list[str]:
    """Return the names, with underscores added to any that repeats an earlier name."""
    found: dict[str, None] = {}
    for name in names:
        while name in found:
            name += "_"
        found[name] = None
    return list(found)


def to_stream(columns: Columns, requested_schema: object) -> object:
    """Offer the columns as an Arrow stream. A requested type that a value overflows is an error."""
    return whole(columns).__arrow_c_stream__(requested_schema)


def to_pandas(columns: Columns) -> Any:
    """Return the columns as a pandas frame, without using Arrow."""
    pandas = require("pandas", "all", "to_pandas")
    batches = list(columns.batches)
    series = {}
    for place, (name, declared) in enumerate(zip(columns.names, columns.declared)):
        cells = [cell for part in map(itemgetter(place), batches) for cell in part]
        kinds = Kinds(declared).add(cells)
        integers = "Int64" if None in cells else "int64"
        types: dict[type, object] = {int: integers, float: "float64", bytes: object, str: None}
        # Integers beside reals become float64 if that is exact. Other mixtures stay as objects.
        dtype = object if kinds.is_mixed and kinds.kind is str else types[kinds.kind]
        series[name] = pandas.Series(cells, dtype=dtype)
    return pandas.DataFrame(series)
