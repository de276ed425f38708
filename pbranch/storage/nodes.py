"""Row maps and snapshots as stored nodes. A payload is one letter, then MessagePack.

L  leaf      a map from key to row, in key order
B  bundle    nothing: it links to the one-row leaves of a leaf too large to store whole
I  inner     [low, shift, the size of each slot]; it links to the slots that are not empty
C  catalog   [schemas, objects]
S  snapshot  [size, sequence] for each table; it links to the catalog, then the non-empty tables
"""

from collections.abc import Iterator
from itertools import chain
from typing import Annotated, Any, TypeVar
from weakref import WeakValueDictionary

from msgspec import DecodeError, Meta
from msgspec.msgpack import Decoder, encode
from pyrsistent import pmap

from pbranch.errors import LimitError
from pbranch.limits import MAX_VALUE
from pbranch.values.cells import sorted_keys
from pbranch.values.rowmap import EMPTY, RowMap, Rows, is_frame
from pbranch.values.schema import Catalog
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.table import TableValue
from persistence.file import CheckpointWriter, File
from persistence.format import Blob

T = TypeVar("T")
_Count = Annotated[int, Meta(ge=0)]

_LEAF = Decoder(dict[Any, tuple[Any, ...]])
_INNER = Decoder(tuple[int, Annotated[int, Meta(ge=0, le=64)], list[_Count]])
_CATALOG = Decoder(Catalog)
_SNAPSHOT = Decoder(list[tuple[_Count, int]])
_KEY_TYPES = {int, float, str, bytes}
_CELL_TYPES = {*_KEY_TYPES, type(None)}
_BUNDLE_FROM = 1 << 20
_ROW_OVERHEAD = 1 << 16


class Malformed(Exception):
    """Digests catch damage. This is for a file that was made wrong, digests and all."""


def decode(decoder: "Decoder[T]", payload: bytes, kind: bytes = b"") -> T:
    try:
        if payload.startswith(kind):
            return decoder.decode(memoryview(payload)[len(kind) :])
    except (DecodeError, TypeError, ValueError, RecursionError):
        pass
    raise Malformed


def require(condition: object) -> None:
    if not condition:
        raise Malformed


class NodeReader:
    """Gives out one object for each stored name, so that sharing survives a reopen."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._live: WeakValueDictionary[bytes, Any] = WeakValueDictionary()
        self._catalogs: dict[bytes, Catalog] = {}
        self._row_loader = self._load_rows  # bound once, not once for each node

    def adopt(self, names: dict[RowMap | SnapshotValue, bytes]) -> None:
        """Name what a checkpoint stored, once it has committed."""
        for value, name in names.items():
            value.name = name
            self._live[name] = value

    def snapshot(self, name: bytes) -> SnapshotValue:
        found = self._live.get(name)
        if type(found) is not SnapshotValue:
            found = SnapshotValue(None, name)
            found.loader = self._load_snapshot
            self._live[name] = found
        return found

    def _rows(self, size: int, links: Iterator[bytes]) -> RowMap:
        if not size:
            return EMPTY
        name = next(links, b"")
        found = self._live.get(name)
        if type(found) is not RowMap or found.size != size:
            found = RowMap(size, None, name)
            found.loader = self._row_loader
            self._live[name] = found
        return found

    def _load_rows(self, node: RowMap) -> None:
        assert node.name is not None
        links, payload = self._file.node(node.name)
        try:
            if payload[:1] == b"I":
                node.low, node.shift, sizes = decode(_INNER, payload, b"I")
                require(is_frame(node.low, node.shift, len(sizes)))
                require(sum(sizes) == node.size > max(sizes))
                names = iter(links)
                node.children = [self._rows(size, names) for size in sizes]
                return
            leaves = [self._file.node(n).payload for n in links] if payload == b"B" else [payload]
            rows: Rows = {}
            for leaf in leaves:
                rows = rows | decode(_LEAF, leaf, b"L") if rows else decode(_LEAF, leaf, b"L")
            require(len(rows) == node.size)
            require(_CELL_TYPES.issuperset(map(type, chain.from_iterable(rows.values()))))
            if not _KEY_TYPES.issuperset(map(type, rows)):
                require(set(map(type, rows)) == {tuple})
                require(_KEY_TYPES.issuperset(map(type, chain.from_iterable(rows))))
            node.rows = rows
        except Malformed:
            raise self._file.connection.damaged(
                f"node {node.name.hex()[:12]} is malformed"
            ) from None

    def _load_snapshot(self, snapshot: SnapshotValue) -> None:
        assert snapshot.name is not None
        links, payload = self._file.node(snapshot.name)
        try:
            counts = decode(_SNAPSHOT, payload, b"S")
            names = iter(links)
            catalog = self._catalog(next(names, b""))
            require(len(counts) == len(catalog.schemas))
        except Malformed:
            what = f"snapshot {snapshot.name.hex()[:12]}"
            raise self._file.connection.damaged(f"{what} is malformed") from None
        tables = {
            schema.folded: TableValue(schema, self._rows(size, names), sequence)
            for schema, (size, sequence) in zip(catalog.schemas, counts)
        }
        snapshot.contents = catalog, pmap(tables)

    def _catalog(self, name: bytes) -> Catalog:
        catalog = self._catalogs.get(name)
        if catalog is None:
            catalog = decode(_CATALOG, self._file.node(name).payload, b"C")
            require(all(0 <= at < len(s.columns) for s in catalog.schemas for at in s.key))
            if len(self._catalogs) > 256:
                self._catalogs.clear()
            self._catalogs[name] = catalog
        return catalog


class NodeWriter:
    """Stores the nodes that have no name yet. `names` is for `NodeReader.adopt`."""

    def __init__(self, writer: CheckpointWriter) -> None:
        self._store = writer.node
        self._catalogs: dict[int, bytes] = {}
        self.names: dict[RowMap | SnapshotValue, bytes] = {}

    def snapshot(self, snapshot: SnapshotValue) -> bytes:
        name = snapshot.name or self.names.get(snapshot)
        if name is None:
            catalog, tables = snapshot.catalog, snapshot.in_order()
            if id(catalog) not in self._catalogs:
                self._catalogs[id(catalog)] = self._store(Blob([], b"C" + encode(catalog)))
            links = [self._catalogs[id(catalog)]]
            links += [self._rows(table.rows) for table in tables if table.rows.size]
            counts = [(table.rows.size, table.sequence) for table in tables]
            name = self.names[snapshot] = self._store(Blob(links, b"S" + encode(counts)))
        return name

    def _rows(self, node: RowMap) -> bytes:
        name = node.name or self.names.get(node)
        if name is None:
            if node.children is not None:
                links = [child.name or self._rows(child) for child in node.children if child.size]
                sizes = [child.size for child in node.children]
                blob = Blob(links, b"I" + encode((node.low, node.shift, sizes)))
            else:
                blob = self._leaf(node.entries())
            name = self.names[node] = self._store(blob)
        return name

    def _leaf(self, rows: Rows) -> Blob:
        keys = sorted_keys(rows)
        payload = encode(rows if keys == list(rows) else {key: rows[key] for key in keys})
        if len(payload) > _BUNDLE_FROM and len(rows) > 1:
            return Blob([self._store(self._leaf({key: rows[key]})) for key in keys], b"B")
        if len(payload) > MAX_VALUE + _ROW_OVERHEAD:
            raise LimitError(f"a row is over the limit of {MAX_VALUE >> 20} MiB")
        return Blob([], b"L" + payload)
