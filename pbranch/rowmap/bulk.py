"""Changing a row map by more rows than fit in memory.

Rows come in batches, in order of position, so that each part of the map is finished before the next
begins. A `Spill` then moves the finished nodes out of memory.
"""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from itertools import chain, islice, pairwise, starmap
from math import inf
from operator import lt
from typing import Any, TypeAlias

from msgspec.msgpack import encode

from pbranch.memory.external_sort import sort
from pbranch.memory.footprint import footprint
from pbranch.memory.spool import Chunked, batched
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.rowmap.positions import by_position, position, positions_of
from pbranch.rowmap.trie import EMPTY, LEAF_SIZE, Change, RowMap, Rows

Spill: TypeAlias = Callable[[RowMap], RowMap]
"""A function that moves a map's rows out of memory, and returns an equal map that reads them."""
Batches: TypeAlias = Iterable[Collection[tuple[Key, Row | None]]]
"""Batches of (key, row) pairs. A row of None removes its key."""

CHUNK_BYTES = 16 << 20
"""Roughly how many bytes of edits `updated` gathers before it applies and spills them."""


def in_memory(rows: RowMap) -> RowMap:
    """Return the map unchanged. This is the `Spill` for a caller with nowhere else to put rows."""
    return rows


def scan(rows: RowMap) -> Iterator[Rows]:
    """Yield the rows of each leaf. However often a map is scanned, no leaf stays loaded for it."""
    return (leaf.entries(False) for leaf in rows._leaf_nodes(to_read=True))


def in_order(rows: RowMap) -> Chunked[tuple[Key, Row]]:
    """Return a map's keys and rows in order of position, which for integer keys is key order."""

    def ordered(leaf: Rows) -> list[tuple[Key, Row]]:
        keys, _ = by_position(leaf)
        return list(zip(keys, map(leaf.__getitem__, keys)))

    return Chunked(lambda: map(ordered, scan(rows)))


def ascending(keys: Iterable[Key]) -> bool:
    """Tell whether the keys are strictly ascending integers, and so are sorted and distinct."""
    try:
        return all(starmap(lt, pairwise(map(int.__pos__, keys))))
    except TypeError:
        return False


def placed(keys: Iterable[Key], rows: Iterable[Row]) -> Batches:
    """Pair keys with rows, and return them as batches in order of position.

    `keys` is read twice, so it must not be an iterator.
    """
    batches = batched(zip(keys, rows))
    return batches if ascending(keys) else in_position_order(batches)


def in_position_order(batches: Batches) -> Iterator[list[tuple[Key, Row | None]]]:
    """Sort batches of rows by position, using temporary files if they do not fit in memory.

    The sort is stable: of two rows with the same key, the later row still comes later.
    """

    def numbered(
        batch: Collection[tuple[Key, Row | None]],
    ) -> Iterable[tuple[int, Key, Row | None]]:
        keys, rows = zip(*batch) if batch else ((), ())
        return zip(positions_of(keys), keys, rows)

    for items in sort(map(numbered, batches), tuple[int, Any, tuple[Any, ...] | None], int):
        yield [(tuple(key) if type(key) is list else key, row) for _, key, row in items]


def rows_at(rows: RowMap, keys: Iterable[Key]) -> Iterator[Row | None]:
    """Yield the row under each key, or None if there is no such row, reading each leaf once.

    The rows come in the order of `keys`, which may include None. `keys` is read twice, so it must
    not be an iterator.
    """
    leaf: RowMap | None = None
    held: Rows = {}

    def get(key: Key) -> Row | None:
        nonlocal leaf, held
        if (
            key not in held
            and key is not None
            and (found := rows.leaf_at(position(key))) is not leaf
        ):
            leaf, held = found, found.entries(False)
        return held.get(key)

    if rows.size <= LEAF_SIZE or ascending(key for key in keys if key is not None):
        return map(get, keys)
    # Sort the keys by position, look them up, and sort the rows back into the caller's order.
    asked = batched((position(key), place, key) for place, key in enumerate(keys))
    found = (
        [(place, get(tuple(key) if type(key) is list else key)) for _, place, key in items]
        for items in sort(asked, tuple[int, int, Any], int)
    )
    back = sort(batched(chain.from_iterable(found)), tuple[int, tuple[Any, ...] | None], int)
    return (row for items in back for _, row in items)


def side_by_side(old: RowMap, new: Iterable[tuple[Key, Row | None]]) -> Iterator[Change]:
    """Yield (key, old row, new row) for every key in `old` or `new`, changed or not.

    `new` must be in order of position.
    """
    leaves = scan(old)
    held: Rows = {}
    end = -inf  # the last position in the leaf that is held
    for key, row in new:
        while key not in held and position(key) > end:
            yield from ((gone, was, None) for gone, was in held.items())
            held = dict(next(leaves, {}))
            end = max(positions_of(held), default=inf)
        yield key, held.pop(key, None), row
    for leaf in chain([held], leaves):
        yield from ((gone, was, None) for gone, was in leaf.items())


def updated(rows: RowMap, edits: Batches, spill: Spill) -> RowMap:
    """Return the map with these rows put or removed, spilling the result a chunk at a time.

    If nothing changes, the same map is returned. Edits in any order give the right result, but only
    order of position is fast.
    """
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
            del edited
    if len(pending) <= 2 and rows is start:  # as after most transactions
        for key, row in pending.items():
            rows = rows.set(key, row)
        return rows
    edited = rows.update(pending)
    return edited if rows is start else spill(edited)


def built(rows: Batches, spill: Spill) -> RowMap:
    """Build a new map from batches of rows, which should be in order of position."""
    return updated(EMPTY, rows, spill)


def replaced(old: RowMap, rows: Batches, spill: Spill) -> RowMap:
    """Return a map of exactly `rows` that shares the nodes of `old` where nothing has changed.

    `rows` must be in order of position.
    """
    if not old.size:
        return built(rows, spill)
    items = chain.from_iterable(rows)
    if (first := next(items, None)) is None:
        return EMPTY
    return updated(old, batched(_edits_towards(old, chain([first], items))), spill)


def _edits_towards(
    old: RowMap, new: Iterator[tuple[Key, Row | None]]
) -> Iterator[tuple[Key, Row | None]]:
    """Yield the edits that turn `old` into the rows of `new`, which are in order of position."""
    ahead: deque[tuple[Key, Row | None]] = deque()
    for leaf in scan(old):
        ahead += islice(new, max(len(leaf) - len(ahead), 0))
        rows = dict(ahead)
        # Skip an unchanged leaf. Compare encodings, because Python holds 1 equal to 1.0. The first
        # test needs the keys in the same order, as integer keys mostly are.
        if encode(rows) == encode(leaf) or (
            rows == leaf and encode([*rows.values()]) == encode([*map(leaf.get, rows)])
        ):
            ahead.clear()
            continue
        unmet, end = dict(leaf), max(positions_of(leaf))
        while item := ahead.popleft() if ahead else next(new, None):
            if item[0] not in unmet and position(item[0]) > end:
                ahead.appendleft(item)
                break
            if not same_row(unmet.pop(item[0], None), item[1]):
                yield item
        yield from ((key, None) for key in unmet)
    yield from chain(ahead, new)


def sharing(old: RowMap, new: RowMap, spill: Spill) -> RowMap:
    """Return a map equal to `new` that shares the nodes of `old` where nothing has changed.

    A later diff of the two maps can then skip the shared nodes.
    """
    if not (old.size and new.size):
        return new
    changes = rowdiff.changes_by_leaf(old, new)
    return updated(old, ([(key, row) for key, _, row in leaf] for leaf in changes), spill)
