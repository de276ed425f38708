"""The manifest of a kept copy, and the search for the copy that is nearest to a snapshot.

A *manifest* is a stored `MirrorState`: the copy's definitions, and the root node of each loaded
table. Nodes are named by their content, so a manifest stays true when the pbranch file is copied,
restored or replaced. At worst its nodes are gone, and the table is loaded again.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from math import inf
from typing import NamedTuple

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import CorruptError, LimitError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.trie import EMPTY
from pbranch.schema.definitions import Catalog
from pbranch.sql.working_copy.alterations import renames, with_added_columns
from pbranch.sql.working_copy.mirror import MirrorState
from pbranch.storage.decoding import Malformed, decode
from pbranch.storage.disk import Disk
from pbranch.storage.node_reader import NodeReader
from pbranch.storage.node_writer import NodeWriter
from persistence import format
from persistence.batch import NodeBatch, Packed
from persistence.file import File

# Only the same versions may reuse a copy: another SQLite may order or compute an index differently.
_MADE_BY = f"{format.VERSION} {sqlite3.sqlite_version}"
_MAX_BYTES = 32 << 20  # of the nodes that a manifest holds itself
_FEW_ROWS = 16  # a copy that is this many changes away is always near
_NEAR = 200  # changing one row in this many takes longer than duplicating the copy


class _Manifest(Struct, array_like=True):
    made_by: str
    stamp: tuple[int, int]  # the size and modification time of the copy's file
    catalog: Catalog
    loaded: dict[str, tuple[int, bytes]]  # by folded name, the size and root of a table's rows
    nodes: list[Packed]  # the nodes that the pbranch file lacks, as their rows were in its journal
    exact: frozenset[str] = frozenset()  # the derived tables that are known to match their content


_MANIFEST = Decoder(_Manifest)


class CachedCopy(NamedTuple):
    """A kept copy in the cache folder, with the state that its manifest describes."""

    path: str
    stamp: tuple[int, int]
    state: MirrorState
    is_near: bool = True  # to the snapshot that it was found for


def describe(state: MirrorState, stamp: tuple[int, int]) -> bytes:
    """Encode the manifest for a copy that holds this state.

    Raises LimitError if it would have to include too many nodes that the pbranch file lacks.
    """
    nodes: list[Packed] = []

    def take(more: list[Packed]) -> None:
        nodes.extend(more)
        if sum(len(data) for _, _, data in nodes) > _MAX_BYTES:
            raise LimitError("too much of the copy is not in the file")

    batch, loaded = NodeBatch(take), {}
    writer = NodeWriter(batch)
    for name in sorted(state.loaded):
        rows = state.snapshot.tables[name].rows
        loaded[name] = rows.size, writer.rows(rows, None) if rows.size else b""
    batch.flush()
    return encode(_Manifest(_MADE_BY, stamp, state.snapshot.catalog, loaded, nodes, state.exact))


class _NodesOverFile:
    """A source of nodes that has a manifest's own nodes as well as those of the pbranch file."""

    def __init__(self, nodes: list[Packed], file: File) -> None:
        self.own = {name: (links, data) for name, links, data in nodes}
        self._file = file
        self.damaged = file.damaged

    def nodes(self, names: Sequence[bytes]) -> list[format.Blob]:
        return self._file.nodes_beside(self.own, names)


def _mirror_state(found: _Manifest, disk: Disk) -> MirrorState:
    nodes = NodeReader(_NodesOverFile(found.nodes, disk.file)) if found.nodes else disk.nodes
    tables = []
    for schema in found.catalog.schemas:
        size, name = found.loaded.get(schema.folded, (0, b""))
        tables.append(TableValue(schema, nodes.rows(size, name) if size else EMPTY))
    snapshot = SnapshotValue.of(tables, found.catalog.objects)
    return MirrorState(snapshot, frozenset(found.loaded), None, found.exact, found.exact)


def _catch_up_cost(state: MirrorState, wanted: SnapshotValue) -> int:
    """Estimate how many rows a catch-up with `wanted` would change or throw away.

    A rename or an added column costs just enough that the copy does not count as near.
    """
    old, loaded, work = state.snapshot, sorted(state.loaded), 0
    far = _most_changes(state) + 1
    if found := renames(old, wanted.catalog):
        old, loaded = found.snapshot, [found.names[name] for name in loaded]
        work += far  # renaming is quick, but another branch may need the old names
    for table in (old.tables[name] for name in loaded):
        new, schema = wanted.tables.get(table.schema.folded), table.schema
        indexes = [{index.sql for index in side.catalog.indexes(schema)} for side in (old, wanted)]
        if wider := new and with_added_columns(table, new.schema):
            table = wider
            work += far  # adding a column is quick, but cannot be undone
        if new is None or new.schema.sql != table.schema.sql or indexes[0] != indexes[1]:
            work += table.rows.size
            continue
        try:
            work += rowdiff.estimated_changes(table.rows, new.rows)
        except CorruptError:  # its nodes have been collected, or are those of another file
            work += table.rows.size
    return work


def is_near(state: MirrorState, wanted: SnapshotValue) -> bool:
    """Return whether catching up with `wanted` would leave the copy almost as it is."""
    return _catch_up_cost(state, wanted) <= _most_changes(state)


def _most_changes(state: MirrorState) -> int:
    """Return the most changed rows with which a copy still counts as near."""
    return max(
        [_FEW_ROWS, *(state.snapshot.tables[name].rows.size // _NEAR for name in state.loaded)]
    )


def copies(at_rest: Sequence[tuple[str, bytes]], disk: Disk) -> Iterator[CachedCopy]:
    """Decode the manifests from `cache_folder.at_rest`, and yield the copies that we can use."""
    for path, text in at_rest:
        try:
            found = decode(_MANIFEST, text)
        except Malformed:
            continue
        if found.made_by == _MADE_BY:
            yield CachedCopy(path, found.stamp, _mirror_state(found, disk))


def nearest(
    at_rest: Sequence[tuple[str, bytes]], wanted: SnapshotValue, disk: Disk
) -> CachedCopy | None:
    """Find the kept copy that needs the least work to catch up with `wanted`.

    A copy in which over a quarter of the rows would change is never chosen, because it is worth
    more as it is.
    """
    found = list(copies(at_rest, disk))
    sizes = [sum(table.rows.size for table in copy.state.snapshot.in_order()) for copy in found]
    best, least = None, inf
    for copy, size in zip(found, sizes):
        work = _catch_up_cost(copy.state, wanted)
        cost = work + max(sizes) - size  # rows that this copy lacks may have to be loaded
        if cost < least and work <= size // 4:
            best, least = copy._replace(is_near=work <= _most_changes(copy.state)), cost
        if least <= _FEW_ROWS:
            break
    return best
