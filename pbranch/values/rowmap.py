"""The persistent row map: a hash-array-mapped trie from keys to rows.

A key has a *position*. An integer is its own, so scans come out sorted and neighbours share a
leaf; other keys are hashed. Positions are read from the high bits down, five at a time.

A leaf is a plain dict. An inner node covers the aligned range of positions that starts at `low`,
in slots of `1 << shift` each. It stands at the first group of bits in which its keys differ, so
sparse keys do not make the trie deep. It has 32 slots, or fewer if all its children then still
fit in leaves, which keeps leaves well filled at every size of table.

An edited leaf shares its ancestor's dict and lays a small *patch* over it. So a write does not
copy the other rows, and diff and merge do not read them: leaves with one dict can differ only in
their patches. A patch that grows too long is folded into a new dict.

No node changes once it is shared. A stored node has a name, and loads when first touched.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from operator import attrgetter
from typing import TypeAlias
from zlib import crc32

from msgspec.msgpack import encode

from pbranch.values.cells import MAX_INTEGER, MIN_INTEGER, Key, Row, same_row, sorted_keys

LEAF_SIZE = 64
BITS = 5
_PATCH_SIZE = 12

Rows: TypeAlias = dict[Key, Row]
Edits: TypeAlias = Mapping[Key, Row | None]
"""New rows by key, with None for a row to remove."""
Frame: TypeAlias = tuple[int, int, int]
"""The `low`, `shift` and number of slots of an inner node."""

_size = attrgetter("size")
_NO_PATCH: dict[Key, Row | None] = {}


class RowMap:
    """A node, and the map of all rows below it. Loaded, it has either `rows` or `children`."""

    __slots__ = (
        *("__weakref__", "size", "rows", "patch", "children"),
        *("low", "shift", "name", "loader"),
    )

    low: int
    shift: int
    loader: Callable[["RowMap"], None]

    def __init__(self, size: int, rows: Rows | None = None, name: bytes | None = None) -> None:
        self.size = size
        self.rows = rows
        self.children: Sequence[RowMap] | None = None
        self.name = name
        self.patch = _NO_PATCH

    def load(self) -> None:
        if self.rows is None and self.children is None:
            self.loader(self)

    def get(self, key: Key) -> Row | None:
        """O(depth)."""
        at = key if type(key) is int else position(key)
        node = self
        while True:
            children = node.children
            if children is not None:
                # A key outside the range lands in some leaf that does not have it.
                node = children[((at - node.low) >> node.shift) % len(children)]
            elif node.rows is not None:
                return node.patch[key] if key in node.patch else node.rows.get(key)
            else:
                node.loader(node)

    def entries(self) -> Rows:
        """The rows of a loaded leaf. The caller must not change them."""
        assert self.rows is not None
        return _patched(self.rows, self.patch) if self.patch else self.rows

    def leaves(self) -> Iterator[Rows]:
        """The `entries` of each leaf, in order of position."""
        pending = [self]
        while pending:
            node = pending.pop()
            node.load()
            if node.children is not None:
                pending += reversed(node.children)
            elif node.size:
                yield node.entries()

    def to_dict(self) -> Rows:
        rows: Rows = {}
        for leaf_rows in self.leaves():
            rows.update(leaf_rows)
        return rows

    def items(self, integers: bool = False) -> Iterator[tuple[Key, Row]]:
        """The rows in key order. They stream if all keys are known to be `integers`."""
        for rows in self.leaves() if integers else [self.to_dict()]:
            for key in sorted_keys(rows):
                yield key, rows[key]

    def set(self, key: Key, row: Row | None) -> "RowMap":
        """Put or remove one row, copying only its path. No change returns the same map."""
        at = key if type(key) is int else position(key)
        path = []
        node = self
        while node.rows is None:
            if node.children is None:
                node.loader(node)
                continue
            slot = (at - node.low) >> node.shift
            if not 0 <= slot < len(node.children):
                return self.update({key: row})
            path.append((node, node.children, slot))
            node = node.children[slot]
        old = node.patch[key] if key in node.patch else node.rows.get(key)
        if same_row(old, row):
            return self
        grown = old is None
        if row is None or (grown and node.size >= LEAF_SIZE):  # the shape may change
            return self.update({key: row})
        node = patch_leaf(node, {key: row}, node.size + grown)
        for parent, children, slot in reversed(path):
            copied = [*children]
            copied[slot] = node
            node = inner(parent.size + grown, parent.low, parent.shift, copied)
        return node

    def update(self, edits: Edits) -> "RowMap":
        """Apply a batch, copying each touched node once. No change returns the same map."""
        if not self.size:
            if len(edits) > LEAF_SIZE and None not in edits.values():
                return build(edits)  # type: ignore[arg-type]  # it keeps only a small dict
            return build({key: row for key, row in edits.items() if row is not None})
        keys, positions = _by_position(edits)

        def visit(node: RowMap, start: int, stop: int) -> RowMap:
            node.load()
            if node.rows is not None:
                return _edit_leaf(node, {key: edits[key] for key in keys[start:stop]})
            frame = frame_of(node)
            first, last = span(node)
            if positions[start] < first or positions[stop - 1] > last:
                frame = enclosing(min(first, positions[start]), max(last, positions[stop - 1]))
            low, shift, _ = frame
            before = children_in(node, frame)
            after = list(before)
            while start < stop:
                slot = (positions[start] - low) >> shift
                end = bisect_left(positions, low + ((slot + 1) << shift), start, stop)
                after[slot] = visit(before[slot], start, end)
                start = end
            return node if after == before else join(frame, after)

        return visit(self, 0, len(keys)) if keys else self


EMPTY = RowMap(0, {})


def position(key: Key) -> int:
    """The same in every process, and for equal keys such as 1 and 1.0. Part of the file format."""
    if type(key) is str:
        return crc32(key.encode()) >> 2
    key = tuple(map(_whole, key)) if type(key) is tuple else _whole(key)
    return key if type(key) is int else crc32(encode(key)) >> 2


def _whole(cell: object) -> object:
    if type(cell) is float and cell.is_integer() and MIN_INTEGER <= cell <= MAX_INTEGER:
        return int(cell)
    return cell


def _by_position(rows: Edits) -> tuple[list[Key], list[int]]:
    if set(map(type, rows)) == {int}:
        keys = sorted(rows)
        return keys, keys
    keys = list(rows)
    positions = list(map(position, keys))
    order = sorted(range(len(keys)), key=positions.__getitem__)
    return [keys[i] for i in order], [positions[i] for i in order]


def leaf(rows: Rows) -> RowMap:
    return RowMap(len(rows), rows) if rows else EMPTY


def inner(size: int, low: int, shift: int, children: Sequence[RowMap]) -> RowMap:
    node = RowMap(size)
    node.low, node.shift, node.children = low, shift, children
    return node


def build(rows: Rows) -> RowMap:
    """Make a map of a dict that the caller gives up. O(n log n)."""
    if len(rows) <= LEAF_SIZE:
        return leaf(rows)
    keys, positions = _by_position(rows)
    values = list(rows.values() if keys == list(rows) else map(rows.__getitem__, keys))

    def visit(start: int, stop: int) -> RowMap:
        if stop - start <= LEAF_SIZE or positions[start] == positions[stop - 1]:
            return leaf(dict(zip(keys[start:stop], values[start:stop])))
        low, shift, slots = enclosing(positions[start], positions[stop - 1])
        cuts = [bisect_left(positions, low + (i << shift), start, stop) for i in range(slots + 1)]
        while all(b - a <= LEAF_SIZE for a, b in pairwise(cuts[::2])):
            cuts, shift = cuts[::2], shift + 1
        return inner(stop - start, low, shift, [visit(a, b) for a, b in pairwise(cuts)])

    return visit(0, len(keys))


def _edit_leaf(node: RowMap, edits: Edits) -> RowMap:
    changed, size = {}, node.size
    for key, row in edits.items():
        old = node.get(key)
        if not same_row(old, row):
            changed[key] = row
            size += (old is None) - (row is None)
    return patch_leaf(node, changed, size) if changed else node


def patch_leaf(node: RowMap, changed: dict[Key, Row | None], size: int) -> RowMap:
    """A loaded leaf with these changes, which leave it `size` rows. It may outgrow a leaf."""
    assert node.rows is not None
    patch = node.patch | changed
    if len(patch) > _PATCH_SIZE or not (node.size and 0 < size <= LEAF_SIZE):
        return build(_patched(node.rows, patch))
    made = RowMap(size, node.rows)
    made.patch = patch
    return made


def _patched(rows: Rows, patch: Edits) -> Rows:
    rows = rows.copy()
    for key, row in patch.items():
        if row is None:
            rows.pop(key, None)
        else:
            rows[key] = row
    return rows


def frame_of(node: RowMap) -> Frame:
    assert node.children is not None
    return node.low, node.shift, len(node.children)


def is_frame(low: int, shift: int, slots: int) -> bool:
    """Could `build` have made it?"""
    widest = enclosing(low, low + (slots << shift) - 1)
    return 1 < slots <= 1 << BITS and (low, slots << shift) == (widest[0], widest[2] << widest[1])


def span(node: RowMap) -> tuple[int, int]:
    """The first and last position that a loaded, non-empty node may hold."""
    if node.rows is not None:
        positions = list(map(position, node.entries()))
        return min(positions), max(positions)
    low, shift, slots = frame_of(node)
    return low, low + (slots << shift) - 1


def enclosing(first: int, last: int) -> Frame:
    """The smallest 32-slot frame that holds both positions."""
    first, last = first - MIN_INTEGER, last - MIN_INTEGER
    shift = max((first ^ last).bit_length() - 1, 0) // BITS * BITS
    return (first >> (shift + BITS) << (shift + BITS)) + MIN_INTEGER, shift, 1 << BITS


def children_in(node: RowMap, frame: Frame) -> Sequence[RowMap]:
    """Spread a loaded node over a frame that encloses it."""
    if node.children is not None and frame_of(node) == frame:
        return node.children
    low, shift, slots = frame
    children = [EMPTY] * slots
    if node.size:
        first, last = ((at - low) >> shift for at in span(node))
        if 0 <= first == last < slots:
            children[first] = node
        else:  # a leaf, or a narrow node of leaves
            parts: list[Rows] = [{} for _ in children]
            for key, row in node.to_dict().items():
                parts[((position(key) - low) >> shift) % slots][key] = row
            return list(map(leaf, parts))
    return children


def join(frame: Frame, children: Sequence[RowMap]) -> RowMap:
    """Make one map of a frame's children, reshaping it if they no longer suit the frame."""
    sizes = list(map(_size, children))
    size, largest = sum(sizes), max(sizes)
    if largest == size:
        return children[sizes.index(size)]
    node = inner(size, frame[0], frame[1], children)
    if size <= LEAF_SIZE or (len(children) < 1 << BITS and largest > LEAF_SIZE):
        return build(node.to_dict())
    return node
