"""Walking two or three row maps together, past every node that they share."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from operator import is_not
from typing import TypeAlias

from pbranch.values.cells import Key, Row, same_row
from pbranch.values.rowmap import (
    Frame,
    RowMap,
    Rows,
    children_in,
    edit_leaf,
    enclosing,
    frame_of,
    join,
    position,
    span,
)

Change: TypeAlias = tuple[Key, Row | None, Row | None]
"""A key, with its row before and after."""
Settle: TypeAlias = Callable[[Key, Row | None, Row | None, Row | None], Row | None]
"""Given a key that both sides changed and its base, our and their row, returns the merged row."""


def shared(a: RowMap, b: RowMap) -> bool:
    """Are the two known to be equal, without loading either?"""
    return a is b or (a.name is not None and a.name == b.name)


def changes(before: RowMap, after: RowMap) -> Iterator[Change]:
    """The rows that differ, in no stated order. O(changes times depth)."""
    pending = [(before, after)]
    while pending:
        a, b = pending.pop()
        if a.name is not None and a.name == b.name:
            continue
        if a.rows is not None and b.rows is not None:
            yield from _leaf_changes(a.rows, b.rows)
        elif aligned := _align(a, b):
            left, right = aligned[1]
            pending += compress(zip(left, right), map(is_not, left, right))
        else:
            pending.append((a, b))  # two leaves, now loaded


def equal(a: RowMap, b: RowMap) -> bool:
    return shared(a, b) or (a.size == b.size and next(changes(a, b), None) is None)


def share_row(a: RowMap, b: RowMap, key: Key) -> bool:
    """Do the paths to a key meet in a shared node? Loads nothing below it."""
    at = position(key)
    while not shared(a, b):
        aligned = _align(a, b)
        if aligned is None:
            return False
        (low, shift, slots), (left, right) = aligned
        slot = (at - low) >> shift
        if not 0 <= slot < slots:
            break
        a, b = left[slot], right[slot]
    return True


def merge(base: RowMap, ours: RowMap, theirs: RowMap, settle: Settle) -> RowMap:
    """Bring their changes into ours, adopting each subtree that only one side changed."""
    if shared(base, theirs):
        return ours
    if shared(base, ours):
        return theirs
    aligned = _align(base, ours, theirs)
    if aligned is None:
        assert base.rows is not None and ours.rows is not None and theirs.rows is not None
        edits = {}
        for key, old, new in _leaf_changes(base.rows, theirs.rows):
            mine = ours.rows.get(key)
            edits[key] = new if same_row(old, mine) else settle(key, old, mine, new)
        return edit_leaf(ours, edits)
    frame, (bases, own, others) = aligned
    merged = list(own)
    for slot in compress(range(len(merged)), map(is_not, bases, others)):
        merged[slot] = merge(bases[slot], own[slot], others[slot], settle)
    return ours if merged == own else join(frame, merged)


def _leaf_changes(before: Rows, after: Rows) -> list[Change]:
    old_row = before.get
    found: list[Change] = []
    added = 0
    for key, row in after.items():
        old = old_row(key)
        if old is not row and not same_row(old, row):
            found.append((key, old, row))
            added += old is None
    if len(before) + added != len(after):
        found += [(key, row, None) for key, row in before.items() if key not in after]
    return found


def _align(*nodes: RowMap) -> tuple[Frame, list[Sequence[RowMap]]] | None:
    """Load the nodes and spread them over one frame, or return None if all are leaves."""
    frames = set()
    for node in nodes:
        node.load()
        frames.add(None if node.children is None else frame_of(node))
    frame = frames.pop()
    if frames:
        firsts, lasts = zip(*(span(node) for node in nodes if node.size))
        frame = enclosing(min(firsts), max(lasts))
    return None if frame is None else (frame, [children_in(node, frame) for node in nodes])
