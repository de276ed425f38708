"""Row maps and snapshots from stored nodes. A payload is one letter, then MessagePack.

L  leaf      a map from key to row, in key order
P  patch     a map from key to [row before, row after]; it links to the leaf that it lies over
B  bundle    nothing: it links to the one-row leaves of a leaf too large to store whole
W  widened   the cells to append to each row of the node that it links to
I  inner     [low, shift, the size of each slot, a bit for each that may be a patch or widened]; it
             links to the slots that are not empty
C  catalog   [schemas, objects]
S  snapshot  [size, sequence] for each table, followed where it has origins by the number of its
             earlier spans, its latest span and any other recent ones; it links to the catalog, then
             for each table to the maps of its rows and earlier spans, unless they are empty
"""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any, Protocol
from weakref import WeakValueDictionary

from msgspec import Meta, Struct
from msgspec.msgpack import Decoder
from pyrsistent import pmap

from pbranch.errors import CorruptError
from pbranch.limits import MAX_COLUMNS
from pbranch.model.origins import NO_ORIGINS, Origins, Span
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Row
from pbranch.rowmap.positions import is_frame
from pbranch.rowmap.trie import EMPTY, LEAF_SIZE, RowMap, Rows, View
from pbranch.rowmap.views import open_as
from pbranch.schema.definitions import Catalog
from pbranch.storage.decoding import Malformed, decode, require
from pbranch.storage.leaf_cache import LeafCache
from persistence.format import Blob

_Count = Annotated[int, Meta(ge=0)]
_Row = tuple[Any, ...]
_Patched = dict[Any, tuple[Row | None, Row | None]]


class _Inner(Struct, array_like=True):
    low: int
    shift: Annotated[int, Meta(ge=0, le=64)]
    sizes: list[_Count]
    patches: int = 0


class _Table(Struct, array_like=True):
    size: _Count
    sequence: int
    spans: _Count = 0
    latest: tuple[int, ...] = ()
    recent: tuple[tuple[int, ...], ...] = ()


_LEAF = Decoder(dict[Any, _Row])
# Having the decoder check the cells' types is quicker than checking each cell afterwards. But a
# msgspec union cannot have both str and bytes, so rows with blobs fall back to untyped decoders.
_WithoutBlobs = tuple[int | float | str | None, ...]
_LEAF_WITHOUT_BLOBS: "Decoder[Rows]" = Decoder(dict[Any, _WithoutBlobs])
_PATCH_WITHOUT_BLOBS: "Decoder[_Patched]" = Decoder(
    dict[Any, tuple[_WithoutBlobs | None, _WithoutBlobs | None]]
)
_PATCH = Decoder(dict[Any, tuple[_Row | None, _Row | None]])
_TAIL = Decoder(_Row)
INNER = Decoder(_Inner)
_CATALOG = Decoder(Catalog)
_SNAPSHOT = Decoder(list[_Table])
_KEY_TYPES = {int, float, str, bytes}
_CELL_TYPES = {*_KEY_TYPES, type(None)}


class Blobs(Protocol):
    """Where a `NodeReader` gets its bytes: a file, a spill, or what a remote has sent."""

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        """Return the named nodes in order. Raises CorruptError if any is missing or damaged."""

    def damaged(self, what: object) -> CorruptError:
        """Return an error which says that this place is damaged, and how."""


class NodeReader:
    """The `Source` of stored nodes, which loads row maps and snapshots on demand.

    Whatever is loaded under one name is shared in memory, so branches still share their nodes after
    a file is reopened. A node that is missing or malformed raises CorruptError when it is first
    read. Unless `keeps_scans`, scanning a leaf never caches its rows.
    """

    def __init__(self, blobs: Blobs, *, keeps_scans: bool = True, is_spill: bool = False) -> None:
        self.is_spill = is_spill
        self._keeps_scans = keeps_scans
        self.blobs = blobs
        self._snapshots: WeakValueDictionary[bytes, SnapshotValue] = WeakValueDictionary()
        self._inner: WeakValueDictionary[bytes, RowMap] = WeakValueDictionary()
        self._catalogs: dict[bytes, Catalog] = {}
        self._cache = LeafCache()
        self._expected: dict[bytes, Blob] = {}  # the leaves that `expect` last fetched

    def adopt(self, node: RowMap, name: bytes) -> None:
        """Give a newly stored node its name, and become its source.

        Call this only after the transaction that stored the node has committed.
        """
        node.source, node.scanned, node.name = self, False, name
        if node.rows is not None:
            self._cache.add(node, node.rows)
        elif node.children is not None:
            self._inner[name] = node
        if node.view and node.view.convert:  # its base may now be collected
            node.view = None

    def adopt_snapshot(self, snapshot: SnapshotValue, name: bytes) -> None:
        """Give a newly stored snapshot its name, under the same rule as `adopt`."""
        snapshot.name = name
        self._snapshots[name] = snapshot

    def snapshot(self, name: bytes) -> SnapshotValue:
        """Return the stored snapshot with this name, without reading it yet."""
        found = self._snapshots.get(name)
        if found is None:
            found = self._snapshots[name] = SnapshotValue(None, name)
            found.loader = self._load_snapshot
        return found

    def rows(self, size: int, name: bytes) -> RowMap:
        """Return the stored row map with this name and number of rows, without reading it yet."""
        found = self._inner.get(name)
        if found is None or found.size != size:
            found = self._inner[name] = self._unread(size, name, True)
        return found

    def _unread(self, size: int, name: bytes, closed: bool) -> RowMap:
        """Make a node for a stored name. It must be `closed` unless known to be a plain leaf."""
        node = RowMap(size, None, name)
        node.source, node.closed, node.scanned = self, closed, False
        return node

    def open(self, nodes: Sequence[RowMap]) -> None:
        for node, blob in zip(nodes, self.blobs.nodes([node.name or b"" for node in nodes])):
            try:
                kind = blob.payload[:1]
                if kind == b"P":
                    self._open_patch(node, blob)
                elif kind == b"I":
                    self._open_inner(node, blob)
                elif kind == b"W":
                    self._open_widened(node, blob)
                elif len(nodes) <= 2:  # more are opened only by a walk, which keeps no leaves
                    self._keep(node, self._leaf(node, blob))
                else:
                    require(node.size <= LEAF_SIZE or kind in (b"L", b"B"))
            except Malformed:
                raise self._malformed(node) from None
            node.closed = False

    def _open_inner(self, node: RowMap, blob: Blob) -> None:
        found = decode(INNER, blob.payload, b"I")
        sizes, patches = found.sizes, found.patches
        require(is_frame(found.low, found.shift, len(sizes)))
        require(sum(sizes) == node.size > max(max(sizes), LEAF_SIZE))
        require(len(blob.links) == len(sizes) - sizes.count(0))
        names, children = iter(blob.links), []
        for size in sizes:
            if size > LEAF_SIZE:
                children.append(self.rows(size, next(names)))
            else:
                children.append(
                    self._unread(size, next(names), patches & 1 == 1) if size else EMPTY
                )
            patches >>= 1
        node.low, node.shift, node.children = found.low, found.shift, children

    def _open_widened(self, node: RowMap, blob: Blob) -> None:
        tail, name, below = self._under_widenings(blob)
        is_leaf = below.payload[:1] in (b"L", b"B")  # whose rows a walk may never need
        base = self._unread(node.size, name, False) if is_leaf else self.rows(node.size, name)
        open_as(node, View(base, tail))

    def _under_widenings(self, blob: Blob) -> tuple[Row, bytes, Blob]:
        """Follow a chain of widened nodes down to the first node of another kind.

        Returns all the cells that the chain appends, and that node's name and blob.
        """
        tail: Row = ()
        while blob.payload[:1] == b"W":
            cells = decode(_TAIL, blob.payload, b"W")
            require(len(blob.links) == 1 and cells and _CELL_TYPES.issuperset(map(type, cells)))
            tail, name = cells + tail, blob.links[0]
            require(len(tail) <= MAX_COLUMNS)
            blob = self.blobs.nodes([name])[0]
        return tail, name, blob

    def _open_patch(self, node: RowMap, blob: Blob) -> None:
        changes, size = {}, node.size
        for key, (old, new) in _patched_rows(blob.payload).items():
            changes[key] = key, old, new
            if old is None or new is None:
                size += (new is None) - (old is None)
        if len(blob.links) != 1 or size <= 0 or not _are_keys(changes):
            raise Malformed
        base = self._unread(size, blob.links[0], False)
        base.committed = True
        node.patch = base, changes

    def expect(self, leaves: Sequence[RowMap]) -> None:
        names = [leaf.name for leaf in leaves if leaf.name and not self._cache.get(leaf.name)]
        with suppress(CorruptError):  # damage is reported if the damaged leaf is ever read
            self._expected = dict(zip(names, self.blobs.nodes(names)))

    def load(self, leaf: RowMap) -> Rows:
        rows = self._read(leaf)
        self._keep(leaf, rows)
        return rows

    def scan(self, leaf: RowMap, may_keep: bool) -> Rows:
        if may_keep and leaf.scanned:
            return self.load(leaf)
        leaf.scanned = may_keep and self._keeps_scans
        return self._read(leaf)

    def _keep(self, leaf: RowMap, rows: Rows) -> None:
        leaf.rows = rows
        self._cache.add(leaf, rows)

    def _read(self, leaf: RowMap) -> Rows:
        """Return a plain leaf's rows from the cache, the prefetched blobs or the file."""
        assert leaf.name is not None
        rows = self._cache.get(leaf.name)
        if rows is not None and len(rows) == leaf.size:
            return rows
        try:
            blob = self._expected.pop(leaf.name, None) or self.blobs.nodes([leaf.name])[0]
            return self._leaf(leaf, blob)
        except Malformed:
            raise self._malformed(leaf) from None

    def _leaf(self, leaf: RowMap, blob: Blob) -> Rows:
        """Decode and check the rows of a leaf, a bundle, or a widened leaf or bundle."""
        if blob.payload[:1] == b"W":  # under a patch, where it is a plain leaf like any other
            tail, _, blob = self._under_widenings(blob)
            return View(EMPTY, tail).rows(self._leaf(leaf, blob))
        if blob.payload == b"B":
            rows: Rows = {}
            for name in blob.links:
                rows |= _rows(self.blobs.nodes([name])[0].payload)
        else:
            rows = _rows(blob.payload)
        require(len(rows) == leaf.size and _are_keys(rows))
        return rows

    def _malformed(self, node: RowMap) -> CorruptError:
        return self.blobs.damaged(f"node {(node.name or b'').hex()[:12]} is malformed")

    def _malformed_snapshot(self, name: bytes) -> CorruptError:
        return self.blobs.damaged(f"snapshot {name.hex()[:12]} is malformed")

    def _root(self, size: int, links: Iterator[bytes]) -> RowMap:
        """Return the map that a snapshot's next link names. An empty map has no link."""
        return self.rows(size, next(links, b"")) if size else EMPTY

    def _load_snapshot(self, snapshot: SnapshotValue) -> None:
        assert snapshot.name is not None
        links, payload = self.blobs.nodes([snapshot.name])[0]
        try:
            counts = decode(_SNAPSHOT, payload, b"S")
            names = iter(links)
            catalog = self._catalog(next(names, b""))
            require(len(counts) == len(catalog.schemas))
        except Malformed:
            raise self._malformed_snapshot(snapshot.name) from None
        tables = {}
        for schema, table in zip(catalog.schemas, counts):
            rows, origins = self._root(table.size, names), NO_ORIGINS
            if table.latest or table.spans:
                try:
                    recent = tuple(map(Span.read, (*table.recent, table.latest)))
                    origins = Origins(self._root(table.spans, names), recent)
                except CorruptError:
                    raise self._malformed_snapshot(snapshot.name) from None
            tables[schema.folded] = TableValue(schema, rows, table.sequence, origins)
        snapshot.contents = catalog, pmap(tables)

    def _catalog(self, name: bytes) -> Catalog:
        catalog = self._catalogs.get(name)
        if catalog is None:
            catalog = decode(_CATALOG, self.blobs.nodes([name])[0].payload, b"C")
            require(all(0 <= at < len(s.columns) for s in catalog.schemas for at in s.key))
            if len(self._catalogs) > 256:
                self._catalogs.clear()
            self._catalogs[name] = catalog
        return catalog


def _rows(payload: bytes) -> Rows:
    """Decode a leaf's payload, and check that it holds only cells."""
    try:
        return decode(_LEAF_WITHOUT_BLOBS, payload, b"L")
    except Malformed:
        rows = decode(_LEAF, payload, b"L")
    require(_CELL_TYPES.issuperset(map(type, chain.from_iterable(rows.values()))))
    return rows


def _patched_rows(payload: bytes) -> _Patched:
    """Decode a patch's payload, and check that it holds only cells."""
    try:
        return decode(_PATCH_WITHOUT_BLOBS, payload, b"P")
    except Malformed:
        pairs = decode(_PATCH, payload, b"P")
    cells = (cell for pair in pairs.values() for row in pair for cell in row or ())
    require(_CELL_TYPES.issuperset(map(type, cells)))
    return pairs


def _are_keys(keys: Collection[object]) -> bool:
    return _KEY_TYPES.issuperset(map(type, keys)) or all(map(_is_composite, keys))


def _is_composite(key: object) -> bool:
    return type(key) is tuple and _KEY_TYPES.issuperset(map(type, key))
