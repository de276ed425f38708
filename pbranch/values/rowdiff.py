"""Walking two or three row maps together, past every node that they share."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain, compress, starmap
from math import inf
from operator import is_not
from typing import TypeAlias

from pbranch.values.cells import Key, Row, same_row
from pbranch.values.rowmap import (
    Frame,
    RowMap,
    children_in,
    enclosing,
    frame_of,
    join,
    patch_leaf,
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


def _leaf_pairs(before: RowMap, after: RowMap) -> Iterator[tuple[RowMap, RowMap]]:
    """The loaded leaves that cover the same keys and are not shared. O(changes times depth)."""
    pending = [(before, after)] if before is not after else []
    while pending:
        a, b = pair = pending.pop()
        if a.name is not None and a.name == b.name:
            continue
        if (a.rows is None or b.rows is None) and (aligned := _align(a, b)):
            left, right = aligned[1]
            pending += compress(zip(left, right), map(is_not, left, right))
        else:
            yield pair


def changes(before: RowMap, after: RowMap) -> Iterator[Change]:
    """The rows that differ, in no stated order."""
    return chain.from_iterable(starmap(_leaf_changes, _leaf_pairs(before, after)))


def edits(before: RowMap, after: RowMap, limit: float = inf) -> dict[Key, Row | None]:
    """Edits that turn one map into the other, stopping once there are more than `limit`.

    Cheaper than `changes`, as it seldom reads an old row. So a few edits may change nothing.
    """
    found: dict[Key, Row | None] = {}
    for a, b in _leaf_pairs(before, after):
        if a.rows is b.rows and a.patch.keys() <= b.patch.keys():
            old = a.patch
            for key, row in b.patch.items():
                if key not in old or old[key] is not row:
                    found[key] = row
        else:
            found.update([(key, row) for key, _, row in _leaf_changes(a, b)])
        if len(found) > limit:
            break
    return found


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
    leaves = base.rows is not None and ours.rows is not None and theirs.rows is not None
    aligned = None if leaves else _align(base, ours, theirs)
    if aligned is None:
        changed, size = {}, ours.size
        for key, old, new in _leaf_changes(base, theirs):
            mine = ours.get(key)
            if mine is not old and not same_row(old, mine):
                new = settle(key, old, mine, new)
                if same_row(mine, new):
                    continue
            changed[key] = new
            size += (mine is None) - (new is None)
        return patch_leaf(ours, changed, size) if changed else ours
    frame, (bases, own, others) = aligned
    merged = list(own)
    for slot in compress(range(len(merged)), map(is_not, bases, others)):
        was, other = bases[slot], others[slot]
        untouched = was is own[slot] and not shared(was, other)
        merged[slot] = other if untouched else merge(was, own[slot], other, settle)
    return ours if merged == own else join(frame, merged)


def _leaf_changes(a: RowMap, b: RowMap) -> list[Change]:
    found: list[Change] = []
    rows = a.rows
    if rows is b.rows and rows is not None:
        first, second = a.patch, b.patch
        for key, new in second.items():
            old = first[key] if key in first else rows.get(key)
            if old is not new and (old != new or not same_row(old, new)):
                found.append((key, old, new))
        for key in () if first.keys() <= second.keys() else first:
            if key not in second and not same_row(first[key], rows.get(key)):
                found.append((key, first[key], rows.get(key)))
        return found
    before, after = a.entries(), b.entries()
    old_row = before.get
    # Only a real can be equal to a cell of another type.
    reals = (
        float in map(type, chain(*before.values(), *after.values())) if before and after else False
    )
    added = 0
    for key, row in after.items():
        old = old_row(key)
        if old is not row and (old != row or (reals and not same_row(old, row))):
            found.append((key, old, row))
            added += old is None
    if len(before) + added != len(after):
        found += [(key, row, None) for key, row in before.items() if key not in after]
    return found


def _align(*nodes: RowMap) -> tuple[Frame, list[Sequence[RowMap]]] | None:
    """Load the nodes and spread them over one frame, or return None if all are leaves."""
    model = nodes[0]
    lists = []
    for node in nodes:
        node.load()
        children = node.children
        if children and model.children and frame_of(node) == frame_of(model):
            lists.append(children)
    if len(lists) == len(nodes):
        return frame_of(model), lists
    if all(node.children is None for node in nodes):
        return None
    firsts, lasts = zip(*(span(node) for node in nodes if node.size))
    frame = enclosing(min(firsts), max(lasts))
    return frame, [children_in(node, frame) for node in nodes]
