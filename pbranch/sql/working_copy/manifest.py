"""What a kept working copy holds, and finding the copy that is nearest to a snapshot.

A manifest names rows by their content. So it stays true when a file is copied, restored or
replaced: at worst its nodes are gone, and the table is loaded anew.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import accumulate, islice
from typing import NamedTuple

from msgspec import Struct
from msgspec.msgpack import Decoder, encode

from pbranch.errors import CorruptError, LimitError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.trie import EMPTY, open_all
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
_COUNTED_LEAVES = 40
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


def _work(state: MirrorState, wanted: SnapshotValue) -> Iterator[int]:
    """Roughly the rows that catching up would change or throw away, a few at a time."""
    old, loaded = state.snapshot, sorted(state.loaded)
    if found := renames(old, wanted.catalog):
        old, loaded = found.snapshot, [found.names[name] for name in loaded]
        yield _most_changes(state) + 1  # that is quick, but another branch may need the old names
    for table in (old.tables[name] for name in loaded):
        new, schema = wanted.tables.get(table.schema.folded), table.schema
        indexes = [{index.sql for index in side.catalog.indexes(schema)} for side in (old, wanted)]
        if wider := new and with_added_columns(table, new.schema):
            table = wider
            yield _most_changes(state) + 1  # that is quick, but cannot be undone
        if new is None or new.schema.sql != table.schema.sql or indexes[0] != indexes[1]:
            yield table.rows.size
            continue
        try:
            # A small difference is read whole, which shows whether this file has all its nodes.
            leaves = rowdiff.changes_by_leaf(table.rows, new.rows)
            yield from map(len, islice(leaves, _COUNTED_LEAVES))
            if next(leaves, None) is not None:
                yield from rowdiff.estimated_changes(table.rows, new.rows)
        except CorruptError:  # they have been collected, or are those of another file
            yield table.rows.size


def _least_work(state: MirrorState, wanted: SnapshotValue) -> int:
    """Count the slots in which the roots of the loaded tables differ. Each means a row or more."""
    count = 0
    for name in state.loaded:
        old, new = state.snapshot.tables[name].rows, wanted.tables.get(name)
        if new is not None and not rowdiff.shared(old, new.rows):
            with suppress(CorruptError):
                open_all((old, new.rows))
                pairs = zip(old.children or (), new.rows.children or ())
                count += sum(not rowdiff.shared(a, b) for a, b in pairs)
    return count


def is_near(state: MirrorState, wanted: SnapshotValue) -> bool:
    """Would catching up leave the copy much as it is?"""
    most = _most_changes(state)
    return all(total <= most for total in accumulate(_work(state, wanted)))


def _most_changes(state: MirrorState) -> int:
    return max([16, *(state.snapshot.tables[name].rows.size // _NEAR for name in state.loaded)])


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
    """The copy with the least to catch up, unless each is worth more where it is.

    The differences are counted in step, always for the copy that is ahead. So a far copy costs no
    more to rule out than the nearest does to count, where counting each in turn can take seconds.
    """
    runners = []
    for copy in copies(at_rest, disk):
        size = sum(table.rows.size for table in copy.state.snapshot.in_order())
        least = _least_work(copy.state, wanted) if len(at_rest) > 1 else 0
        runners.append(_Runner(copy, _work(copy.state, wanted), size, least))
    largest = max((runner.size for runner in runners), default=0)
    for runner in runners:  # what it has not loaded may have to be
        runner.cost = largest - runner.size
        runner.least += runner.cost
    while runners:
        leader = min(runners, key=lambda runner: max(runner.cost, runner.least))
        step = next(leader.work, None)
        if step is None:
            rows = leader.cost - (largest - leader.size)
            return leader.copy._replace(is_near=rows <= _most_changes(leader.copy.state))
        leader.cost += step
        if leader.cost - (largest - leader.size) > leader.size // 4:
            runners.remove(leader)
    return None


class _Runner(Struct, eq=False):
    copy: CachedCopy
    work: Iterator[int]
    size: int
    least: int  # what its cost is known to come to
    cost: int = 0
