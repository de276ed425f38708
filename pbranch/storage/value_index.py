"""In-memory indexes for finding a table's rows by the value of one column.

An index is never stored, and writes do not update it. It remembers the row map that it reflects,
and at each lookup catches up by diffing that map with the current one.
"""

from _thread import allocate_lock
from collections.abc import Hashable

from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, key_cells, sorted_keys
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema.definitions import Column

_KEPT = 32


class _Index:
    """A map from each value of one column to the keys of the rows that have it.

    The column is at `place` in the key if `in_key`, and otherwise in the row.
    """

    def __init__(self, in_key: bool, place: int) -> None:
        self._in_key = in_key
        self._place = place
        self._rows = EMPTY
        self._holders: dict[Cell, Key | set[Key]] = {}  # a lone key goes without a set
        self.keep: object = None  # what keeps the rows' nodes from the collector

    def _cell(self, key: Key, row: Row) -> Cell:
        return (key_cells(key) if self._in_key else row)[self._place]

    def follow(self, rows: RowMap) -> None:
        """Update the index to reflect `rows`. O(changes)."""
        holders = self._holders
        for key, before, after in rowdiff.changes(self._rows, rows):
            if before is not None:
                cell = self._cell(key, before)
                found = holders[cell]
                if type(found) is set and len(found) > 1:
                    found.remove(key)
                else:
                    del holders[cell]
            if after is not None:
                cell = self._cell(key, after)
                found = holders.get(cell)
                if type(found) is set:
                    found.add(key)
                else:
                    holders[cell] = key if found is None else {found, key}
        self._rows = rows

    def find(self, rows: RowMap, cell: Cell) -> list[Key]:
        if rows is not self._rows:
            self.follow(rows)
        found = self._holders.get(cell)
        if found is None:
            return []
        return sorted_keys(found) if type(found) is set else [found]


class Indexes:
    """The most recently used indexes of a database."""

    def __init__(self) -> None:
        self._indexes: dict[Hashable, _Index] = {}
        self._lock = allocate_lock()

    def clear(self) -> None:
        with self._lock:
            self._indexes.clear()

    def find(
        self, owner: Hashable, table: TableValue, keep: object, column: Column, cell: Cell
    ) -> list[Key]:
        """Return the sorted keys of the rows that have `cell` in `column`.

        Each `owner`, such as a ref, has indexes of its own. `keep` is held with the index, to
        protect the table's nodes from garbage collection. O(matches + changes since the last call).
        """
        schema = table.schema
        in_key = column.name not in schema.places
        place = schema.key_columns.index(column) if in_key else schema.places[column.name][0]
        id = owner, schema.id, in_key, place
        with self._lock:
            # Out of the cache while in use, so that a half-updated index is never used again.
            index = self._indexes.pop(id, None) or _Index(in_key, place)
            keys = index.find(table.rows, cell)
            index.keep = keep
            self._indexes[id] = index
            if len(self._indexes) > _KEPT:
                del self._indexes[next(iter(self._indexes))]
        return keys
