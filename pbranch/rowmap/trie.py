"""The persistent row map: a hash-array-mapped trie from the positions of keys to rows.

A plain leaf is a dict. An inner node covers the aligned range of positions that starts at `low`,
in slots of `1 << shift` each. It stands at the first group of bits in which its keys differ, so
sparse keys do not make the trie deep. It has 32 slots, or fewer if all its children then still
fit in leaves, which keeps leaves well filled at every size of table.

An edited leaf is a *patch* on a plain one, with each changed row before and after. So a write does
not copy the other rows, and diff and merge do not read them. A patch that grows too long is folded
into a new plain leaf.

A *view* has the rows of another map with other cells, as after a column was added. It opens a level
at a time, into views of that map's nodes. See `views.py`.

No node changes its rows once it is shared. A stored node has a name and a source, from which it
loads when first touched. The source may unload a plain leaf at any time, so `rows` is read once.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import chain, pairwise
from operator import attrgetter
from typing import Any, NamedTuple, Protocol, TypeAlias

from pbranch.rowmap.cells import Key, Row, key_order, same_row, sorted_keys
from pbranch.rowmap.positions import BITS, Frame, by_position, enclosing, position, positions_of

LEAF_SIZE = 64
_PATCH_SIZE = 16  # a patch of more changed rows is folded into a plain leaf
_FEW_EDITS = 4
FITS_IN_MEMORY = 1_500_000
"""A walk over a map of more rows than this never keeps the leaves that it reads."""

Rows: TypeAlias = dict[Key, Row]
Edits: TypeAlias = Mapping[Key, Row | None]
"""New rows by key, with None for a row to remove."""
Change: TypeAlias = tuple[Key, Row | None, Row | None]
"""A key, with its row before and after."""
Patch: TypeAlias = tuple["RowMap", dict[Key, Change]]
"""A plain leaf, and the rows that differ from it."""

_size = attrgetter("size")
NO_CHANGES: dict[Key, Change] = {}


class Source(Protocol):
    """Where a node that is not fully in memory gets its contents from."""

    is_spill: bool  # its nodes are those of a large write, and not yet in the database's file

    def open(self, nodes: Sequence["RowMap"]) -> None:
        """Load closed nodes, in one read."""

    def expect(self, leaves: Sequence["RowMap"]) -> None:
        """Fetch in one read the plain leaves that will be loaded or scanned next."""

    def load(self, leaf: "RowMap") -> Rows:
        """Read a plain leaf's rows, and cache them in the leaf."""

    def scan(self, leaf: "RowMap", may_keep: bool) -> Rows:
        """Read a plain leaf's rows. Cache them only if `may_keep`, and it was scanned before."""


class View(NamedTuple):
    """The rows of `base` with the cells of `tail` appended, or else as `convert` gives them."""

    base: "RowMap"
    tail: Row
    convert: Callable[[Key, Row], Row] | None = None

    def row(self, key: Key, row: Row | None) -> Row | None:
        """Return a row of the base as the view shows it."""
        if row is None:
            return None
        return self.convert(key, row) if self.convert else row + self.tail

    def rows(self, rows: Rows) -> Rows:
        """Return rows of the base as the view shows them."""
        _, tail, convert = self
        if convert:
            return dict(zip(rows, map(convert, rows, rows.values())))
        return {key: row + tail for key, row in rows.items()}


class RowMap:
    """A node, and the map of all rows below it.

    A `closed` node must be opened to learn what it is. An open one has `children`, or a `patch`, or
    else is a plain leaf, whose `rows` may still be with its source, or come from its `view`.
    """

    __slots__ = (
        *("__weakref__", "size", "rows", "patch", "children", "view"),
        *("low", "shift", "name", "source", "closed", "scanned", "committed"),
    )

    low: int
    shift: int
    source: Source
    scanned: bool  # the leaf has been scanned before, so the next scan may cache its rows
    committed: bool  # set once a commit is known to have this leaf, so that patches may lie over it

    def __init__(self, size: int, rows: Rows | None = None, name: bytes | None = None) -> None:
        self.size = size
        self.rows = rows
        self.children: Sequence[RowMap] | None = None
        self.patch: Patch | None = None
        self.view: View | None = None
        self.name = name
        self.closed = False

    def open(self) -> None:
        """Load a closed node from its source. The nodes below it may stay closed."""
        if self.closed:
            self.source.open([self])

    def get(self, key: Key) -> Row | None:
        """Return the row under a key, or None. O(depth)."""
        at = key if type(key) is int else position(key)
        node = self
        while True:
            if (children := node.children) is not None:
                # A key outside the range lands in some leaf that does not have it.
                node = children[((at - node.low) >> node.shift) % len(children)]
            elif (rows := node.rows) is not None:
                return rows.get(key)
            elif (patch := node.patch) is not None:
                node, changes = patch
                if key in changes:
                    return changes[key][2]
            elif (view := node.view) is not None:
                return view.row(key, view.base.get(key))
            elif node.closed:
                node.source.open([node])
            elif node.children is None and node.patch is None:  # or another thread opened it
                return node.source.load(node).get(key)

    def leaf_at(self, at: int) -> "RowMap":
        """Return the open leaf in which a lookup of the position `at` ends."""
        node = self
        while True:
            node.open()
            if node.children is None:
                return node
            node = node.children[((at - node.low) >> node.shift) % len(node.children)]

    def entries(self, may_keep: bool = True) -> Rows:
        """Return the rows of an open leaf. The caller must not change them.

        Unless `may_keep`, rows that have to be read from the source are not cached.
        """
        if (rows := self.rows) is not None:
            return rows
        if (patch := self.patch) is not None:
            return with_changes(patch[0].entries(may_keep), patch[1].values())
        if (view := self.view) is not None:
            return view.rows(view.base.entries(may_keep))
        return self.source.scan(self, may_keep)

    def leaves(self) -> Iterator[Rows]:
        """Yield the `entries` of each leaf, in order of position."""
        may_keep = self.size <= FITS_IN_MEMORY
        return (leaf.entries(may_keep) for leaf in self._leaf_nodes(to_read=True))

    def _leaf_nodes(self, to_read: bool = False) -> Iterator["RowMap"]:
        """Yield the non-empty leaves in order of position. `to_read` prefetches their rows."""
        pending = [self]
        while pending:
            node = pending.pop()
            node.open()
            if node.children is not None:
                (read_ahead if to_read else open_all)(node.children)
                pending += reversed(node.children)
            elif node.size:
                yield node

    def to_dict(self) -> Rows:
        rows: Rows = {}
        for leaf_rows in self.leaves():
            rows.update(leaf_rows)
        return rows

    def items(self, integers: bool = False) -> Iterator[tuple[Key, Row]]:
        """Yield the keys and rows in key order.

        That sorts the whole map, unless the caller promises that all keys are `integers`.
        """
        if integers:
            return chain.from_iterable(map(_sorted_items, self.leaves()))
        if all((leaf.patch or [leaf])[0].rows is not None for leaf in self._leaf_nodes()):
            return iter(_sorted_items(self.to_dict()))
        from pbranch.memory.external_sort import sort

        shape = tuple[Any, tuple[Any, ...]]
        return chain.from_iterable(sort(map(dict.items, self.leaves()), shape, key_order))

    def set(self, key: Key, row: Row | None) -> "RowMap":
        """Return the map with one row put, or removed if `row` is None.

        Only the path to the row is copied. If nothing changes, the same map is returned.
        """
        at = key if type(key) is int else position(key)
        path = []
        node = self
        while node.closed or node.children is not None:
            if node.children is None:
                node.open()
                continue
            slot = (at - node.low) >> node.shift
            if not 0 <= slot < len(node.children):
                return self.update({key: row})
            path.append((node, node.children, slot))
            node = node.children[slot]
        old = node.get(key)
        if same_row(old, row):
            return self
        grown = old is None
        if row is None or (grown and node.size >= LEAF_SIZE):  # the shape may change
            return self.update({key: row})
        node = patch_leaf(node, [(key, old, row)])
        for parent, children, slot in reversed(path):
            copied = [*children]
            copied[slot] = node
            node = RowMap(parent.size + grown)
            node.low, node.shift, node.children = parent.low, parent.shift, copied
        return node

    def update(self, edits: Edits) -> "RowMap":
        """Return the map with a batch of rows put or removed.

        Each touched node is copied once. If nothing changes, the same map is returned.
        """
        if not self.size:
            if len(edits) > LEAF_SIZE and None not in edits.values():
                return build(edits)  # type: ignore[arg-type]  # `build` copies a large dict
            return build({key: row for key, row in edits.items() if row is not None})
        keys, positions = by_position(edits)
        may_keep = self.size <= FITS_IN_MEMORY

        def visit(node: RowMap, start: int, stop: int) -> RowMap:
            node.open()
            if not node.size and stop - start > LEAF_SIZE:
                rows: list[Any] = list(map(edits.__getitem__, keys[start:stop]))
                if None not in rows:
                    return build_in_order(keys[start:stop], positions[start:stop], rows)
            if node.children is None:
                return _edit_leaf(node, keys[start:stop], edits, may_keep)
            frame = frame_of(node)
            first, last = span(node)
            if positions[start] < first or positions[stop - 1] > last:
                frame = enclosing(min(first, positions[start]), max(last, positions[stop - 1]))
            low, shift, _ = frame
            before = children_in(node, frame)
            after = list(before)
            runs = []  # each slot that is edited, and the bounds of its keys
            while start < stop:
                slot = (positions[start] - low) >> shift
                end = bisect_left(positions, low + ((slot + 1) << shift), start, stop)
                runs.append((slot, start, end))
                start = end
            if stop - runs[0][1] > _FEW_EDITS and node.name is not None:
                read_ahead([before[slot] for slot, _, _ in runs])
            for slot, start, end in runs:
                after[slot] = visit(before[slot], start, end)  # noqa: F821
            return node if after == before else join(frame, after)

        try:
            return visit(self, 0, len(keys)) if keys else self
        finally:
            del visit  # it refers to itself, and would keep the edits until a cycle collection


EMPTY = RowMap(0, {})


def leaf(rows: Rows) -> RowMap:
    """Make a plain leaf that takes ownership of the dict."""
    return RowMap(len(rows), rows) if rows else EMPTY


def inner(size: int, low: int, shift: int, children: Sequence[RowMap]) -> RowMap:
    """Make an inner node with `size` rows below it."""
    node = RowMap(size)
    node.low, node.shift, node.children = low, shift, children
    return node


def build(rows: Rows) -> RowMap:
    """Make a map from a dict, which the caller must not change afterwards. O(n log n)."""
    if len(rows) <= LEAF_SIZE:
        return leaf(rows)
    keys, positions = by_position(rows)
    values = list(rows.values() if keys == list(rows) else map(rows.__getitem__, keys))
    return build_in_order(keys, positions, values)


def build_in_order(keys: list[Key], positions: list[int], values: list[Row]) -> RowMap:
    """Make a map from distinct keys in order of position, their positions and their rows. O(n)."""

    def visit(start: int, stop: int) -> RowMap:
        if stop - start <= LEAF_SIZE or positions[start] == positions[stop - 1]:
            return leaf(dict(zip(keys[start:stop], values[start:stop])))
        low, shift, slots = enclosing(positions[start], positions[stop - 1])
        cuts = [bisect_left(positions, low + (i << shift), start, stop) for i in range(slots + 1)]
        # Halve the number of slots for as long as every child still fits in a leaf.
        while all(b - a <= LEAF_SIZE for a, b in pairwise(cuts[::2])):
            cuts, shift = cuts[::2], shift + 1
        return inner(stop - start, low, shift, [visit(a, b) for a, b in pairwise(cuts)])  # noqa: F821

    try:
        return visit(0, len(keys))
    finally:
        del visit  # as in `update`


def open_all(nodes: Iterable[RowMap]) -> None:
    """Open the nodes that are closed, with one read for each source."""
    closed = [node for node in nodes if node.closed]
    while closed:
        source = closed[0].source
        source.open([node for node in closed if node.source is source])
        closed = [node for node in closed if node.closed]


def read_ahead(nodes: Sequence[RowMap]) -> None:
    """Open sibling nodes, and have the rows of the leaves among them fetched together."""
    open_all(nodes)
    unread: dict[Source, list[RowMap]] = {}
    for node in nodes:
        if node.children is None:
            while below := node.patch or node.view:
                node = below[0]
            # A leaf of one row is the only kind that may be very large.
            if node.rows is None and node.name is not None and node.size > 1:
                unread.setdefault(node.source, []).append(node)
    for source, leaves in unread.items():
        source.expect(leaves)


def _sorted_items(rows: Rows) -> Iterable[tuple[Key, Row]]:
    keys = sorted_keys(rows)
    return zip(keys, map(rows.__getitem__, keys))


def _edit_leaf(node: RowMap, keys: list[Key], edits: Edits, may_keep: bool) -> RowMap:
    """Return an open leaf with the edits for `keys` applied, or the same leaf if unchanged."""
    if not node.size:
        return build({key: row for key in keys if (row := edits[key]) is not None})
    base, patched = node.patch or (node, NO_CHANGES)
    rows = None
    changes: list[Change] = []
    for key in keys:
        if key in patched:
            old = patched[key][2]
        else:
            rows = base.entries(may_keep) if rows is None else rows
            old = rows.get(key)
        if not same_row(old, edits[key]):
            changes.append((key, old, edits[key]))
    return patch_leaf(node, changes, rows) if changes else node


def patch_leaf(node: RowMap, changes: Iterable[Change], base_rows: Rows | None = None) -> RowMap:
    """Return an open leaf with these changes applied, as a patch if the changes are few.

    Otherwise the rows are built into a new map, which may be larger than a leaf. `base_rows` are
    the rows of the underlying plain leaf, if the caller has already read them.
    """
    base, patched = node.patch or (node, NO_CHANGES)
    patched, size = patched.copy(), node.size
    for change in changes:
        key, old, new = change
        size += (old is None) - (new is None)
        if key not in patched:
            patched[key] = change
        elif same_row(patched[key][1], new):
            del patched[key]
        else:
            patched[key] = key, patched[key][1], new
    if not patched:
        return base
    if len(patched) > _PATCH_SIZE or not (node.size and 0 < size <= LEAF_SIZE):
        return build(with_changes(base_rows or base.entries(False), patched.values()))
    made = RowMap(size)
    made.patch = base, patched
    return made


def with_changes(rows: Rows, changes: Iterable[Change]) -> Rows:
    """Return a copy of the rows with the changes applied."""
    rows = rows.copy()
    for key, _, row in changes:
        if row is None:
            rows.pop(key, None)
        else:
            rows[key] = row
    return rows


def frame_of(node: RowMap) -> Frame:
    assert node.children is not None
    return node.low, node.shift, len(node.children)


def span(node: RowMap) -> tuple[int, int]:
    """Return the first and last position that an open, non-empty node may hold."""
    if node.children is None:
        positions = positions_of(node.entries())
        return min(positions), max(positions)
    low, shift, slots = frame_of(node)
    return low, low + (slots << shift) - 1


def children_in(node: RowMap, frame: Frame) -> Sequence[RowMap]:
    """Return the children that an open node would have in a frame that encloses it."""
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
