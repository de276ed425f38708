"""What a kept working copy holds, and finding the copy that is nearest to a snapshot.

A manifest names rows by their content. So it stays true when a file is copied, restored or
replaced: at worst its nodes are gone, and the table is loaded anew.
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

# Another SQLite may order or compute an index differently.
_MADE_BY = f"{format.VERSION} {sqlite3.sqlite_version}"
_MAX_BYTES = 32 << 20
_FEW_ROWS = 16
_NEAR = 200  # to change one row in this many takes longer than to duplicate the copy


class _Manifest(Struct, array_like=True):
    made_by: str
    stamp: tuple[int, int]
    catalog: Catalog
    loaded: dict[str, tuple[int, bytes]]  # by folded name, the size and root of a table's rows
    nodes: list[Packed]  # those that were not in the file, because the journal stood for them
    exact: frozenset[str] = frozenset()  # the derived tables that are known to be right


_MANIFEST = Decoder(_Manifest)


class CachedCopy(NamedTuple):
    path: str
    stamp: tuple[int, int]
    state: MirrorState
    is_near: bool = True  # to the snapshot that it was found for


def describe(state: MirrorState, stamp: tuple[int, int]) -> bytes:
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


def _work(state: MirrorState, wanted: SnapshotValue) -> int:
    """Estimate the rows that catching up would change or throw away."""
    old, loaded, work = state.snapshot, sorted(state.loaded), 0
    far = _most_changes(state) + 1
    if found := renames(old, wanted.catalog):
        old, loaded = found.snapshot, [found.names[name] for name in loaded]
        work += far  # that is quick, but another branch may need the old names
    for table in (old.tables[name] for name in loaded):
        new, schema = wanted.tables.get(table.schema.folded), table.schema
        indexes = [{index.sql for index in side.catalog.indexes(schema)} for side in (old, wanted)]
        if wider := new and with_added_columns(table, new.schema):
            table = wider
            work += far  # that is quick, but cannot be undone
        if new is None or new.schema.sql != table.schema.sql or indexes[0] != indexes[1]:
            work += table.rows.size
            continue
        try:
            work += rowdiff.estimated_changes(table.rows, new.rows)
        except CorruptError:  # its nodes have been collected, or are those of another file
            work += table.rows.size
    return work


def is_near(state: MirrorState, wanted: SnapshotValue) -> bool:
    """Would catching up leave the copy much as it is?"""
    return _work(state, wanted) <= _most_changes(state)


def _most_changes(state: MirrorState) -> int:
    return max(
        [_FEW_ROWS, *(state.snapshot.tables[name].rows.size // _NEAR for name in state.loaded)]
    )


def copies(at_rest: Sequence[tuple[str, bytes]], disk: Disk) -> Iterator[CachedCopy]:
    """Read the manifests of the copies that this SQLite can use."""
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
    """Find the copy with the least to catch up, unless each is worth more where it is."""
    found = list(copies(at_rest, disk))
    sizes = [sum(table.rows.size for table in copy.state.snapshot.in_order()) for copy in found]
    best, least = None, inf
    for copy, size in zip(found, sizes):
        work = _work(copy.state, wanted)
        cost = work + max(sizes) - size  # what it has not loaded may have to be
        if cost < least and work <= size // 4:
            best, least = copy._replace(is_near=work <= _most_changes(copy.state)), cost
        if least <= _FEW_ROWS:
            break
    return best
