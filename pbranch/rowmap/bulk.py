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
"""Returns an equal map that holds no rows in memory."""
Batches: TypeAlias = Iterable[Collection[tuple[Key, Row | None]]]

CHUNK_BYTES = 16 << 20


def in_memory(rows: RowMap) -> RowMap:
    """The `Spill` of one who has nowhere else for rows."""
    return rows


def scan(rows: RowMap) -> Iterator[Rows]:
    """The rows of each leaf. However often it is done, it keeps none."""
    return (leaf.entries(False) for leaf in rows._leaf_nodes(to_read=True))


def in_order(rows: RowMap) -> Chunked[tuple[Key, Row]]:
    """A map's keys and rows in order of position, which for integers is their own."""

    def ordered(leaf: Rows) -> list[tuple[Key, Row]]:
        keys, _ = by_position(leaf)
        return list(zip(keys, map(leaf.__getitem__, keys)))

    return Chunked(lambda: map(ordered, scan(rows)))


def ascending(keys: Iterable[Key]) -> bool:
    """Are they integers, each above the one before? They then need no sort, and none repeats."""
    try:
        return all(starmap(lt, pairwise(map(int.__pos__, keys))))
    except TypeError:
        return False


def placed(keys: Iterable[Key], rows: Iterable[Row]) -> Batches:
    """Rows under their keys, in order of position. `keys` is read twice."""
    batches = batched(zip(keys, rows))
    return batches if ascending(keys) else in_position_order(batches)


def in_position_order(batches: Batches) -> Iterator[list[tuple[Key, Row | None]]]:
    """Sort rows that come in any order. Of two with one key, the later stays the later."""

    def numbered(batch: Collection[tuple[Key, Row | None]]) -> Iterable[tuple[Any, ...]]:
        keys, rows = zip(*batch) if batch else ((), ())
        return zip(positions_of(keys), keys, rows)

    for items in sort(map(numbered, batches), tuple[int, Any, tuple[Any, ...] | None], int):
        yield [(tuple(key) if type(key) is list else key, row) for _, key, row in items]


def rows_at(rows: RowMap, keys: Iterable[Key]) -> Iterator[Row | None]:
    """The row under each key, reading each leaf once. `keys` is read twice, and may hold None."""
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
    asked = batched((position(key), place, key) for place, key in enumerate(keys))
    found = (
        [(place, get(tuple(key) if type(key) is list else key)) for _, place, key in items]
        for items in sort(asked, tuple[int, int, Any], int)
    )
    back = sort(batched(chain.from_iterable(found)), tuple[int, tuple[Any, ...] | None], int)
    return (row for items in back for _, row in items)


def side_by_side(old: RowMap, new: Iterable[tuple[Key, Row | None]]) -> Iterator[Change]:
    """Every key that either has, with its old and new row. `new` is in order of position."""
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
            del edited
    if len(pending) <= 2 and rows is start:  # as after most transactions
        for key, row in pending.items():
            rows = rows.set(key, row)
        return rows
    edited = rows.update(pending)
    return edited if rows is start else spill(edited)


def built(rows: Batches, spill: Spill) -> RowMap:
    return updated(EMPTY, rows, spill)


def replaced(old: RowMap, rows: Batches, spill: Spill) -> RowMap:
    """These rows and no others, in the old map's nodes wherever they stayed."""
    if not old.size:
        return built(rows, spill)
    items = chain.from_iterable(rows)
    if (first := next(items, None)) is None:
        return EMPTY
    return updated(old, batched(_edits_towards(old, chain([first], items))), spill)


def _edits_towards(
    old: RowMap, new: Iterator[tuple[Key, Row | None]]
) -> Iterator[tuple[Key, Row | None]]:
    """Yield the edits that turn a map into these rows, which are in order of position."""
    ahead: deque[tuple[Key, Row | None]] = deque()
    for leaf in scan(old):
        ahead += islice(new, max(len(leaf) - len(ahead), 0))
        rows = dict(ahead)
        # Encodings are compared, as 1 equals 1.0. Integer keys are mostly in the same order.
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
    """The new rows, in the old map's nodes wherever they stayed. So a later diff skips those."""
    if not (old.size and new.size):
        return new
    changes = rowdiff.changes_by_leaf(old, new)
    return updated(old, ([(key, row) for key, _, row in leaf] for leaf in changes), spill)
