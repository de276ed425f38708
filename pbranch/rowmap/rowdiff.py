"""Diff and three-way merge of row maps, at a cost that follows the number of changes.

A write copies only the path to the leaf that it changes, so two versions of a table share all their
other nodes. The walks here go down two or three maps together, slot by slot, and skip every subtree
that is `shared`. Two patches over the same leaf are compared by their changes alone, without
reading the leaf.

Sharing affects only the cost: equal rows in unshared nodes are read and found equal. Maps with the
same rows may also differ in shape, so `_align` first spreads the nodes over a common frame.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from itertools import chain, compress, starmap
from math import inf
from operator import is_not
from typing import TypeAlias

from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.rowmap.positions import BITS, Frame, enclosing, position
from pbranch.rowmap.trie import (
    LEAF_SIZE,
    NO_CHANGES,
    Change,
    RowMap,
    children_in,
    frame_of,
    join,
    open_all,
    patch_leaf,
    read_ahead,
    span,
)

_SLOTS = range(1 << BITS)[::-1]
_FEW = 4
MERGED_IN_MEMORY = 30_000
"""How many of a merge's new rows may stay in memory at each level of the map."""

Settle: TypeAlias = Callable[[Key, Row | None, Row | None, Row | None], Row | None]
"""A function that merges a row which both sides changed: (key, base, ours, theirs) to a row."""


def shared(a: RowMap, b: RowMap) -> bool:
    """Tell whether two maps are known to be equal, without loading either.

    That holds for the same object, the same stored node, or the same view of shared maps. False
    does not prove that the rows differ.
    """
    if a is b or (a.name is not None and a.name == b.name):
        return True
    left, right = a.view, b.view
    if left is None or right is None or left.convert is not right.convert:
        return False
    return same_row(left.tail, right.tail) and shared(left.base, right.base)


def changes_by_leaf(before: RowMap, after: RowMap) -> Iterator[Collection[Change]]:
    """Yield the rows that differ, a leaf at a time in order of position. O(changes times depth)."""
    pending = [] if shared(before, after) else [(before, after)]
    open_all(chain(*pending))
    while pending:
        a, b = pending.pop()
        if a.view and shared(a, b):  # a stored node is known to be a view only once it is open
            continue
        left, right = a.children, b.children
        if left is None and right is None:
            if (patch := b.patch) is not None and patch[0] is a:
                yield patch[1].values()
            else:
                yield _leaf_changes(a, b)
            continue
        if not (
            left and right and a.low == b.low and a.shift == b.shift and len(left) == len(right)
        ):
            _, (left, right) = _align(a, b)
        closed, is_stored = False, a.name is not None and b.name is not None
        start = len(pending)
        for slot in compress(_SLOTS[-len(left) :], map(is_not, reversed(left), reversed(right))):
            a, b = pair = left[slot], right[slot]
            if (a.name is None or a.name != b.name) and not (a.view and shared(a, b)):
                pending.append(pair)
                closed = closed or a.closed or b.closed
        if closed:
            open_all(chain(*pending[start:]))
        if is_stored and len(pending) - start > _FEW:
            read_ahead([node for pair in pending[start:] if _bases_differ(*pair) for node in pair])


def _bases_differ(a: RowMap, b: RowMap) -> bool:
    """Tell whether comparing two open leaves needs their rows. Patches over one leaf do not."""
    return not shared(a.patch[0] if a.patch else a, b.patch[0] if b.patch else b)


def estimated_changes(before: RowMap, after: RowMap) -> int:
    """Estimate how many rows differ, from a few dozen nodes at most. A small count is exact.

    Where many children of a node differ, the median of three samples stands for them all. If those
    children are leaves, a single sample does.
    """
    if not shared(before, after):
        open_all((before, after))
    if shared(before, after):
        return 0
    if not (before.size and after.size):
        return before.size + after.size
    if before.children is None and after.children is None:
        return len(_leaf_changes(before, after))
    pairs = [pair for pair in zip(*_align(before, after)[1]) if not shared(*pair)]
    if len(pairs) <= _FEW:
        return sum(starmap(estimated_changes, pairs))
    are_leaves = all(node.size <= LEAF_SIZE for node in chain(*pairs))
    quarters = (2,) if are_leaves else (1, 2, 3)
    samples = sorted(estimated_changes(*pairs[len(pairs) * n // 4]) for n in quarters)
    return len(pairs) * samples[len(samples) // 2]


def changes(before: RowMap, after: RowMap) -> Iterator[Change]:
    """Yield (key, row before, row after) for each row that differs, in no promised order."""
    return chain.from_iterable(changes_by_leaf(before, after))


def changed_keys(before: RowMap, after: RowMap) -> set[Key]:
    return {change[0] for change in changes(before, after)}


def added_integers(before: RowMap, after: RowMap, last: int) -> Iterator[int]:
    """Yield in order the integer keys up to `last` that `after` has and `before` lacks.

    O(changes) at most: where `before` has every key of a slot, nothing below that slot is read.
    """
    pending = [(before, after)]
    while pending:
        a, b = pending.pop()
        if not b.size or shared(a, b):
            continue
        open_all((a, b))
        if a.view and shared(a, b):
            continue
        if a.children is None and b.children is None:
            added = (key for key, was, _ in _leaf_changes(a, b) if was is None)
            yield from sorted(key for key in added if type(key) is int and key <= last)
            continue
        (low, shift, slots), (left, right) = _align(a, b)
        pending += [
            (left[slot], right[slot])
            for slot in reversed(range(slots))
            if low + (slot << shift) <= last and left[slot].size != 1 << shift
        ]


def edits(before: RowMap, after: RowMap, limit: float = inf) -> dict[Key, Row | None]:
    """Return the edits that turn `before` into `after`.

    The search stops once it has more than `limit` edits, so a longer result may be incomplete.
    """
    found: dict[Key, Row | None] = {}
    for changed in changes_by_leaf(before, after):
        for key, _, row in changed:
            found[key] = row
        if len(found) > limit:
            break
    return found


def equal(a: RowMap, b: RowMap) -> bool:
    return shared(a, b) or (a.size == b.size and next(changes(a, b), None) is None)


def share_row(a: RowMap, b: RowMap, key: Key) -> bool:
    """Tell whether two maps are known to agree on a key, because they share the node for it.

    Nothing below the shared node is loaded. False does not prove that the rows differ.
    """
    at = position(key)
    while not shared(a, b):
        open_all((a, b))
        if a.children is None and b.children is None:
            (left_base, first), (right_base, second) = (n.patch or (n, NO_CHANGES) for n in (a, b))
            return shared(left_base, right_base) and key not in first and key not in second
        (low, shift, slots), (left, right) = _align(a, b)
        slot = (at - low) >> shift
        if not 0 <= slot < slots:
            break
        a, b = left[slot], right[slot]
    return True


def merge(
    base: RowMap, ours: RowMap, theirs: RowMap, settle: Settle, spill: Callable[[RowMap], RowMap]
) -> RowMap:
    """Return `ours` with the changes from `base` to `theirs` applied.

    A subtree that only one side changed is adopted whole. `settle` decides each row that both sides
    changed. Where both changed many rows, `spill` moves the finished parts out of memory.
    """
    if shared(base, theirs):
        return ours
    if shared(base, ours):
        return theirs
    return _Merge(settle, spill).nodes(base, ours, theirs)


class _Merge:
    """One run of `merge`, which counts its new rows in order to know when to spill."""

    def __init__(self, settle: Settle, spill: Callable[[RowMap], RowMap]) -> None:
        self._settle = settle
        self._spill = spill
        self._held = 0  # how many new rows are in memory

    def nodes(self, base: RowMap, ours: RowMap, theirs: RowMap) -> RowMap:
        """Merge three nodes that cover the same positions. Both sides may have changed."""
        if base.closed or ours.closed or theirs.closed:
            open_all((base, ours, theirs))
        if base.view and shared(base, theirs):
            return ours
        if base.view and shared(base, ours):
            return theirs
        if base.children is None and ours.children is None and theirs.children is None:
            return self._leaves(base, ours, theirs)
        frame, (bases, own, others) = _align(base, ours, theirs)
        merged, both, held = list(own), [], self._held
        for slot in compress(range(len(merged)), map(is_not, bases, others)):
            was, mine, other = bases[slot], own[slot], others[slot]
            name = was.name
            if (name is not None and name == other.name) or (was.view and shared(was, other)):
                continue
            if (
                was is mine
                or (name is not None and name == mine.name)
                or (was.view and shared(was, mine))
            ):
                merged[slot] = other
            else:
                both.append(slot)
        if both and theirs.name is not None:
            open_all([side[slot] for slot in both for side in (bases, own, others)])
        for slot in both:
            merged[slot] = self.nodes(bases[slot], own[slot], others[slot])
        if merged == own:
            return ours
        if self._held - held > MERGED_IN_MEMORY:
            self._held = held
            return self._spill(join(frame, merged))
        return join(frame, merged)

    def _leaves(self, base: RowMap, ours: RowMap, theirs: RowMap) -> RowMap:
        """Merge three open leaves, by patching ours with their changes."""
        mine, other = ours.patch, theirs.patch
        if mine and other and mine[0] is base is other[0] and mine[1].keys().isdisjoint(other[1]):
            self._held += len(other[1])
            return patch_leaf(ours, other[1].values())
        theirs_changed = _leaf_changes(base, theirs)
        ours_changed = {change[0]: change[2] for change in _leaf_changes(base, ours)}
        taken = []
        for change in theirs_changed:
            key, old, new = change
            if key not in ours_changed:
                taken.append(change)
            elif not same_row(own := ours_changed[key], new := self._settle(key, old, own, new)):
                taken.append((key, own, new))
        merged = patch_leaf(ours, taken) if taken else ours
        self._held += len(taken) if merged.rows is None or merged is ours else merged.size
        return merged


def _leaf_changes(a: RowMap, b: RowMap) -> Collection[Change]:
    """Return the changes between two open leaves, from their patches alone if they share a base."""
    left, first = a.patch or (a, NO_CHANGES)
    right, second = b.patch or (b, NO_CHANGES)
    if left is not right and not shared(left, right):
        return _compared(a.entries(False), b.entries(False))
    if not first:
        return second.values()
    found: list[Change] = []
    for key, change in second.items():
        earlier = first.get(key)
        if earlier is None:
            found.append(change)
        elif earlier is not change and not same_row(earlier[2], change[2]):
            found.append((key, earlier[2], change[2]))
    if not first.keys() <= second.keys():
        found += [(key, now, was) for key, was, now in first.values() if key not in second]
    return found


def _compared(before: dict[Key, Row], after: dict[Key, Row]) -> list[Change]:
    """Return the changes between two dicts of rows, by comparing every row."""
    found: list[Change] = []
    old_row = before.get
    # `!=` misses a change from 1 to 1.0. The slower `same_row` is needed only if there are reals,
    # and the types of the cells may have changed.
    types = [list(map(type, chain(*rows.values()))) for rows in (before, after) if before and after]
    reals = any(float in found for found in types)
    if reals and types[0] == types[1] and list(before) == list(after):
        reals = False
    added = 0
    for key, row in after.items():
        old = old_row(key)
        if old is not row and (old != row or (reals and not same_row(old, row))):
            found.append((key, old, row))
            added += old is None
    if len(before) + added != len(after):
        found += [(key, row, None) for key, row in before.items() if key not in after]
    return found


def _align(*nodes: RowMap) -> tuple[Frame, list[Sequence[RowMap]]]:
    """Return a frame that encloses these open nodes, and each node's children in that frame.

    At least one of the nodes must be an inner node.
    """
    model = nodes[0]
    lists = [
        children
        for node in nodes
        if model.children and (children := node.children) and len(children) == len(model.children)
        if node.low == model.low and node.shift == model.shift
    ]
    if len(lists) == len(nodes):
        return frame_of(model), lists
    firsts, lasts = zip(*(span(node) for node in nodes if node.size))
    frame = enclosing(min(firsts), max(lasts))
    return frame, [children_in(node, frame) for node in nodes]
