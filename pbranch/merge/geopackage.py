"""Merging a GeoPackage, whose counts, extents and spatial indexes are derived from its features.

Two sides that edit different features both change these summaries. So before the merge, the sides
are made to agree on the summaries, which then raise no conflict. Extents and change times take the
value that covers both sides. After the merge, the counts and spatial indexes are worked out again
from the merged features.
"""

from collections.abc import Callable, Iterator

from pbranch.model import rtree
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue, with_cells
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, key_order
from pbranch.rowmap.trie import EMPTY
from pbranch.schema import geometry
from pbranch.schema.sqltext import fold

_COUNTS = "gpkg_ogr_contents"
# By table and column, the function that combines the values of the two sides.
_SUMMARIES: dict[str, dict[str, Callable[..., Cell]]] = {
    geometry.GEOPACKAGE: {
        "last_change": max,
        "min_x": min,
        "min_y": min,
        "max_x": max,
        "max_y": max,
    },
    _COUNTS: {"feature_count": max},
}


def agreeing_on_summaries(sides: list[SnapshotValue]) -> list[SnapshotValue]:
    """Return the three sides, changed so that summaries and spatial indexes cannot conflict."""
    sides, ours = list(sides), sides[1]
    for name, columns in _SUMMARIES.items():
        if all(name in side.tables for side in sides):
            agreed = _agreed([side.tables[name] for side in sides], columns)
            sides = [s if t is s.tables[name] else s.with_rows(t) for s, t in zip(sides, agreed)]
    for index, _, _ in _indexes(ours):
        old, other = (side.tables.get(index.schema.folded) for side in sides[::2])
        if old and other and old.schema.sql == other.schema.sql and old.rows is not other.rows:
            sides[2] = sides[2].with_rows(TableValue(other.schema, old.rows, origins=old.origins))
    return sides


def _agreed(tables: list[TableValue], columns: dict[str, Callable[..., Cell]]) -> list[TableValue]:
    """Return three versions of a summary table that agree on each cell that both sides changed.

    All three get the value that covers both sides, by the function that `columns` has for the cell.
    """
    for key in tables[0].rows.to_dict():
        for column, widest in columns.items():
            old, *cells = (_cell(table, key, column) for table in tables)
            if old not in cells and all(table.rows.get(key) is not None for table in tables):
                value = None if None in cells else widest(cells, key=key_order)
                tables = [_with_cell(table, key, column, value) for table in tables]
    return tables


def _cell(table: TableValue, key: Key, column: str) -> Cell:
    row = table.rows.get(key)
    return None if row is None else table.schema.named(row).get(column)


def _with_cell(table: TableValue, key: Key, column: str, value: Cell) -> TableValue:
    if column not in table.schema.places or _cell(table, key, column) == value:
        return table
    cells = {table.schema.places[column][0]: value}
    return table.edited({key: with_cells(table.schema, table.rows.get(key), cells)})


def _indexes(snapshot: SnapshotValue) -> Iterator[tuple[TableValue, TableValue, int]]:
    """Yield each spatial index, its table of features, and where in a row the geometry is."""
    for features in snapshot.in_order():
        for place, column in enumerate(features.schema.value_names):
            index = snapshot.tables.get(fold(f"rtree_{features.schema.name}_{column}"))
            is_flat = index and index.schema.is_virtual and len(index.schema.value_columns) == 4
            if index and is_flat and features.schema.integer_key:
                yield index, features, place


def with_summaries_repaired(ours: SnapshotValue, result: SnapshotValue) -> SnapshotValue:
    """Return a merge's result with its feature counts and spatial indexes brought up to date.

    O(features that the merge changed).
    """
    for index, features, place in _indexes(result):
        old, old_index = (ours.tables.get(table.schema.folded) for table in (features, index))
        if old_index is None and old is None:  # the layer came from their side, with its index
            continue
        alike = old and old_index and old.schema.value_names == features.schema.value_names
        keys = {
            key
            for key, _, _ in rowdiff.changes(old.rows if old and alike else EMPTY, features.rows)
        }
        before = old_index.rows if old_index and alike else EMPTY
        keys.update(key for key, _, _ in rowdiff.changes(before, index.rows))
        rows = ((key, features.rows.get(key)) for key in keys)
        exact = ((key, box) for key, row in rows if row and (box := geometry.box(row[place])))
        wanted: dict[Key, Row | None] = dict.fromkeys(keys)
        wanted.update(rtree.as_stored(index.schema, exact))
        if edits := {key: row for key, row in wanted.items() if row != index.rows.get(key)}:
            result = result.with_rows(index.edited(edits))
    if counts := result.tables.get(_COUNTS):
        for key in counts.rows.to_dict():
            layer = result.tables.get(fold(key)) if isinstance(key, str) else None
            if layer and _cell(counts, key, "feature_count") is not None:
                counts = _with_cell(counts, key, "feature_count", layer.rows.size)
        result = result if counts is result.tables[_COUNTS] else result.with_rows(counts)
    return result
