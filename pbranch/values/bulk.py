"""Changing a row map by more rows than fit in memory.

Rows come in batches, in order of position, so that each part of the map is finished before the next
begins. A `Spill` then moves the finished nodes out of memory.
"""

from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeAlias

from pbranch.footprint import footprint
from pbranch.values import rowdiff
from pbranch.values.cells import Key, Row
from pbranch.values.positions import position
from pbranch.values.rowmap import EMPTY, RowMap

Spill: TypeAlias = Callable[[RowMap], RowMap]
"""Returns an equal map that holds no rows in memory."""
Batches: TypeAlias = Iterable[Collection[tuple[Key, Row | None]]]

CHUNK_BYTES = 16 << 20


def in_position_order(batches: Batches) -> Iterator[list[tuple[Key, Row | None]]]:
    """Sort rows that come in any order. Of two with one key, the later stays the later."""
    from pbranch import external_sort

    placed = ([(position(key), key, row) for key, row in batch] for batch in batches)
    for items in external_sort.sort(placed, tuple[int, Any, tuple[Any, ...] | None], int):
        yield [(tuple(key) if type(key) is list else key, row) for _, key, row in items]


def updated(rows: RowMap, edits: Batches, spill: Spill) -> RowMap:
    """Put and remove rows. No change returns the same map. Any order is right, but not quick."""
    pending: dict[Key, Row | None] = {}
    size, start = 0, rows
    for batch in edits:
        if batch:
            pending.update(batch)
            size += len(batch) * footprint(next(iter(batch)))
        if size >= CHUNK_BYTES:
            edited = rows.update(pending)
            rows = rows if edited is rows else spill(edited)
            pending, size = {}, 0
    edited = rows.update(pending)
    return edited if rows is start else spill(edited)


def built(rows: Batches, spill: Spill) -> RowMap:
    return updated(EMPTY, rows, spill)


def sharing(old: RowMap, new: RowMap, spill: Spill) -> RowMap:
    """The new rows, in the old map's nodes wherever they stayed. So a later diff skips those."""
    if not (old.size and new.size):
        return new
    changes = rowdiff.changes_by_leaf(old, new)
    return updated(old, ([(key, row) for key, _, row in leaf] for leaf in changes), spill)
