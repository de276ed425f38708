"""Storing row maps and snapshots as nodes, in the format that node_reader.py describes.

Storing takes two steps. First a `NodeWriter` adds blobs to a batch, and keeps their names to
itself. Once the transaction has committed, `hand_over` gives the names to the nodes in memory. So
after a failed write, no node claims to be in a file that lacks it.
"""

from collections.abc import Callable, Sequence

from msgspec.msgpack import encode

from pbranch.errors import LimitError
from pbranch.limits import MAX_VALUE
from pbranch.model.snapshot import SnapshotValue
from pbranch.rowmap.cells import Key, sorted_keys
from pbranch.rowmap.positions import position
from pbranch.rowmap.rowdiff import shared
from pbranch.rowmap.trie import LEAF_SIZE, RowMap, Rows
from pbranch.storage.node_reader import NodeReader
from persistence.batch import NodeBatch
from persistence.format import Blob
from persistence.spill import SpillFile

_BUNDLE_FROM = 1 << 20
_ROW_OVERHEAD = 1 << 16

Earlier = Callable[[], Sequence[RowMap]] | None
"""A function that returns a table's row maps in the parent commits, for patches to lie over.

None lets a patch lie over any leaf.
"""


class OutOfBudget(Exception):
    """Raised when a writer has stored as many nodes as its budget allows.

    Each node that it did store is complete, with every node below it.
    """


class NodeWriter:
    """Stores the nodes that the file lacks: nodes without a name, and nodes in a spill.

    A stored patch keeps its base leaf and its old rows in the file. So a patch is stored as a patch
    only over a leaf that an earlier commit has anyway, and otherwise as a plain leaf. That way a
    row that was deleted before any commit had it is not kept.

    `budget` is the most nodes to store, or negative for no limit.
    """

    def __init__(self, batch: NodeBatch, budget: int = -1, own: SpillFile | None = None) -> None:
        self._batch = batch
        self._budget = budget
        self._own = own  # the spill that the batch goes to, if it does not go to the file
        self._catalogs: dict[int, bytes] = {}
        self._snapshots: dict[SnapshotValue, bytes] = {}
        self._names: dict[RowMap, bytes] = {}
        # Patches that were stored as plain leaves, each with its rows if those can stay in memory.
        self._folded: dict[RowMap, Rows | None] = {}

    def names(self) -> list[bytes]:
        """Return the names of the row map nodes and snapshots that have been stored so far."""
        return [*self._names.values(), *self._snapshots.values()]

    def hand_over(self, reader: NodeReader) -> None:
        """Give the stored nodes and snapshots their names, and `reader` as their source.

        Call this only after the transaction has committed.

        A widened node stays without a name. In memory it may also be the child of a stored widened
        node, which in the file links only to the narrow rows. A collection could then remove its
        blob while the node is still in use.
        """
        for node, name in self._names.items():
            if node.name is None and node.view and not node.view.convert:
                continue
            if node in self._folded:
                # In this order, another thread finds the rows at every step.
                node.source, node.scanned, node.rows = reader, False, self._folded[node]
                if node.rows is None:
                    node.name = name
                node.patch = None
            reader.adopt(node, name)
        for snapshot, name in self._snapshots.items():
            reader.adopt_snapshot(snapshot, name)

    def snapshot(
        self, snapshot: SnapshotValue, parents: Callable[[], Sequence[SnapshotValue]]
    ) -> bytes:
        """Store a snapshot and its new nodes, and return its name.

        `parents` returns the snapshots of the preceding commits, which must be stored already.
        """
        name = snapshot.name or self._snapshots.get(snapshot)
        if name is None:
            catalog, tables = snapshot.catalog, snapshot.in_order()
            if id(catalog) not in self._catalogs:
                self._catalogs[id(catalog)] = self._batch.add(Blob([], b"C" + encode(catalog)))
            links = [self._catalogs[id(catalog)]]
            counts = []
            for table in tables:
                if table.rows.size:
                    links.append(self.rows(table.rows, _earlier(parents, table.schema.id)))
                spans, recent = table.origins.earlier, [s.stored() for s in table.origins.recent]
                if spans.size:
                    links.append(self.rows(spans, None))
                origins = (spans.size, recent.pop()) if recent else ()
                below = (recent,) if recent else ()
                counts.append((table.rows.size, table.sequence, *origins, *below))
            name = self._store(Blob(links, b"S" + encode(counts)))
            self._snapshots[snapshot] = name
        return name

    def rows(self, node: RowMap, earlier: Earlier) -> bytes:
        """Store the nodes of a row map that the file lacks, and return the name of its root."""
        name = node.name
        if name is not None:
            spill = node.source.blobs  # type: ignore[attr-defined]
            if type(spill) is SpillFile and spill is not self._own and node not in self._names:
                spill.copy(name, self._batch)
                self._take_loaded(node)
            return name
        name = self._names.get(node)
        if name is None:
            name = self._names[node] = self._store(self._blob(node, earlier))
        return name

    def _blob(self, node: RowMap, earlier: Earlier) -> Blob:
        """Store the nodes below a node, and return the node's own blob."""
        if (view := node.view) and not view.convert:
            return Blob([self.rows(view.base, earlier)], b"W" + encode(view.tail))
        node.open()
        if node.children is not None:
            return self._inner(node, node.children, earlier)
        return self._patch(node, earlier) or self._leaf(node)

    def _store(self, blob: Blob) -> bytes:
        if not self._budget:
            raise OutOfBudget
        self._budget -= 1
        return self._batch.add(blob)

    def _take_loaded(self, node: RowMap) -> None:
        """List the loaded nodes of a copied spill, so that `hand_over` points them at the file."""
        if node.name is not None:
            self._names[node] = node.name
            for below in (node.view or ())[:1] or node.children or (node.patch or ())[:1]:
                if below.size and below.source is node.source:
                    self._take_loaded(below)

    def _inner(self, node: RowMap, children: Sequence[RowMap], earlier: Earlier) -> Blob:
        links = [self.rows(child, earlier) for child in children if child.size]
        # `patches` has a bit for each small child that may be a patch or a widened node.
        sizes, patches = [child.size for child in children], 0
        for slot, child in enumerate(children):
            if child.size <= LEAF_SIZE and (
                child.closed or child.view or (child.patch and child not in self._folded)
            ):
                patches |= 1 << slot
        head = node.low, node.shift, sizes
        return Blob(links, b"I" + encode((*head, patches) if patches else head))

    def _patch(self, node: RowMap, earlier: Earlier) -> Blob | None:
        """Return a leaf's blob as a patch, or None if it must be stored as a plain leaf."""
        if node.patch is None:
            return None
        base, changes = node.patch
        if base.view and base.view.base.patch:  # no stored patch lies over another, even widened
            return None
        if earlier is None or self._is_committed(base, next(iter(changes)), earlier):
            payload = encode({key: changes[key][1:] for key in sorted_keys(changes)})
            if len(payload) <= _BUNDLE_FROM:
                return Blob([self.rows(base, earlier)], b"P" + payload)
        return None

    def _is_committed(
        self, base: RowMap, key: Key, earlier: Callable[[], Sequence[RowMap]]
    ) -> bool:
        """Tell whether a parent commit has the leaf `base`, looking where `key` would be."""
        if hasattr(base, "committed"):
            return True
        view = base.view
        for rows in earlier():
            leaf = rows.leaf_at(position(key))
            leaf = leaf.patch[0] if leaf.patch and leaf not in self._folded else leaf
            if shared(base, leaf) or (view and not view.convert and shared(view.base, leaf)):
                base.committed = True
                return True
        return False

    def _leaf(self, node: RowMap) -> Blob:
        """Return a leaf's blob as a plain leaf, with any patch folded in."""
        rows = node.entries(False)
        if node.patch is not None:
            self._folded[node] = None if node.patch[0].rows is None else rows
        return self._plain(rows)

    def _plain(self, rows: Rows) -> Blob:
        """Return the blob for a leaf's rows: a bundle of one-row leaves if they are very large."""
        keys = sorted_keys(rows)
        payload = encode(rows if keys == list(rows) else {key: rows[key] for key in keys})
        if len(payload) > _BUNDLE_FROM and len(rows) > 1:
            return Blob([self._batch.add(self._plain({key: rows[key]})) for key in keys], b"B")
        if len(payload) > MAX_VALUE + _ROW_OVERHEAD:
            raise LimitError(f"a row is over the limit of {MAX_VALUE >> 20} MiB")
        return Blob([], b"L" + payload)


def _earlier(parents: Callable[[], Sequence[SnapshotValue]], table: int) -> Earlier:
    """Return the `Earlier` function for the table with this id.

    The lookup may load the parents, so it is put off until the table turns out to have a patch.
    """
    found: list[list[RowMap]] = []

    def earlier() -> Sequence[RowMap]:
        if not found:
            tables = (t for parent in parents() for t in parent.in_order())
            found.append([t.rows for t in tables if t.schema.id == table])
        return found[0]

    return earlier
