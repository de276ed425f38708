"""Looking up integer keys by their order. An integer is its own position, so the trie is sorted.

Keys of other types, which a table may hold among its integers, are passed over.
"""

from collections.abc import Iterator

from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Row
from pbranch.rowmap.trie import RowMap


def between(
    rows: RowMap, first: int, last: int, *, backwards: bool = False
) -> Iterator[tuple[int, Row]]:
    """Yield the keys from `first` to `last` inclusive, in order, each with its row.

    O(depth + rows read).
    """
    pending = [rows]
    while pending:
        node = pending.pop()
        if not node.size:
            continue
        node.open()
        if node.children is None:
            leaf = node.entries()
            keys = [key for key in leaf if type(key) is int and first <= key <= last]
            yield from ((key, leaf[key]) for key in sorted(keys, reverse=backwards))
        else:
            start, stop = (first - node.low) >> node.shift, ((last - node.low) >> node.shift) + 1
            children = node.children[max(start, 0) : max(stop, 0)]
            pending += children if backwards else reversed(children)


def at_or_below(rows: RowMap, key: int) -> tuple[int, Row] | None:
    """Return the largest integer key that is at most `key`, with its row, or None."""
    return next(between(rows, MIN_INTEGER, key, backwards=True), None)


def at_or_above(rows: RowMap, key: int) -> tuple[int, Row] | None:
    """Return the smallest integer key that is at least `key`, with its row, or None."""
    return next(between(rows, key, MAX_INTEGER), None)
