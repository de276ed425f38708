"""Checking that the snapshots which arrived from another copy make sense.

A digest shows only that bytes are as they were sent. So each new snapshot is checked as
`pbranch check` would check it, and its definitions are checked too. Commits are checked parents
first. A node that a parent has in the same place is therefore known to be sound, and is skipped.
"""

import re
from collections.abc import Sequence
from typing import TypeAlias

from pbranch.errors import CorruptError, InputError, brief
from pbranch.model.origins import NO_ORIGINS
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.remotes.object_source import ObjectSource
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER
from pbranch.rowmap.rowdiff import shared
from pbranch.rowmap.trie import LEAF_SIZE, RowMap, frame_of, open_all
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns, sqltext, virtual
from pbranch.schema.definitions import Catalog, Schema
from pbranch.storage.check import own_problems, require_sound_origins, shape_of, slot_bounds, slots
from pbranch.storage.node_reader import NodeReader
from persistence import format
from persistence.batch import Packed
from persistence.file import File
from persistence.format import Blob

_FEW = 8
_PRAGMA = re.compile(r"PRAGMA (user_version|application_id) = -?\d+")
_Child: TypeAlias = tuple[RowMap, list[RowMap], int, int]
"""A node to check, the sound ones that lie in its slot, and that slot's first and last position."""


class Validator:
    """Checks snapshots that a file has just stored in its open transaction.

    It is also the `Blobs` of its own reader, so that a malformed node is blamed on the sender.
    """

    def __init__(self, file: File, sender: ObjectSource) -> None:
        self._file, self._sender = file, sender
        self._reader = NodeReader(self, keeps_scans=False)
        self._ahead: dict[bytes, Packed] = {}  # compressed, as a node may inflate to a lot

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        if len(names) == 1 and names[0] in self._ahead:
            name, links, data = self._ahead[names[0]]
            try:
                return [format.unpack(links, data, name)]
            except format.Unreadable:
                pass  # reading it from the file, below, raises the proper error
        return self._file.nodes(names)

    def _read_ahead(self, leaves: list[RowMap]) -> None:
        """Prefetch sibling leaves in one query, and the bases of their patches in a second."""
        names = [leaf.name for leaf in leaves if leaf.name]
        self._ahead = {node[0]: node for node in self._file.packed(names)}
        under = [links for _, links, _ in self._ahead.values() if len(links) == format.NAME_SIZE]
        self._ahead.update({node[0]: node for node in self._file.packed(under)})

    def damaged(self, what: object) -> CorruptError:
        return self._sender.damaged(what)

    def snapshot(self, name: bytes, parents: Sequence[bytes]) -> SnapshotValue:
        """Return a stored snapshot, or raise CorruptError for anything that `check` would report.

        The snapshots named in `parents` must be sound. O(changes).
        """
        snapshot, olds = self._reader.snapshot(name), list(map(self._reader.snapshot, parents))
        if all(snapshot.catalog is not old.catalog for old in olds):
            self._definitions(snapshot.catalog)
        earlier: dict[int, list[TableValue]] = {}
        for table in (table for old in olds for table in old.in_order()):
            earlier.setdefault(table.schema.id, []).append(table)
        for table in snapshot.in_order():
            if not MIN_INTEGER <= table.sequence <= MAX_INTEGER:
                raise self.damaged(f"the counter of table {brief(table.schema.name)} overflows")
            alike = _in_shape_of(table.schema, earlier.get(table.schema.id, []))
            self._rows(table.schema, table.rows, alike, MIN_INTEGER, MAX_INTEGER)
            older = olds[0].tables.get(table.schema.folded) if olds else None
            try:
                require_sound_origins(table.origins, older.origins if older else NO_ORIGINS)
            except CorruptError as error:
                raise self.damaged(f"in table {brief(table.schema.name)}, {error}") from None
        return snapshot

    def _definitions(self, catalog: Catalog) -> None:
        """Raise CorruptError unless a catalog holds only definitions, with distinct table names.

        Working copies run this SQL, and an ATTACH or VACUUM INTO would write other files.
        """
        if len({schema.folded for schema in catalog.schemas}) < len(catalog.schemas):
            raise self.damaged("two of its tables have one name")
        for sql in [item.sql for item in catalog.schemas] + [item.sql for item in catalog.objects]:
            if sqltext.verb(sql) != "create" and not (
                _PRAGMA.fullmatch(sql) or virtual.is_setting(sql)
            ):
                raise self.damaged(f"{brief(sql)} is not a definition")
        try:
            virtual.require_sound(catalog)
        except InputError as error:
            raise self.damaged(error) from None

    def _rows(
        self, schema: Schema, node: RowMap, olds: list[RowMap], first: int, last: int
    ) -> None:
        """Check a node and all below it. Its keys' positions must be from `first` to `last`.

        `olds` are sound nodes whose rows all lie in that range. What is shared with them is
        skipped.
        """
        if not node.size or _is_among(node, olds):
            return
        open_all([node, *olds])
        if node.view and _is_among(node, olds):
            return
        for problem in own_problems(shape_of(schema), node, first, last):
            raise self.damaged(f"in table {brief(schema.name)}, {problem}")
        if node.children is None:
            return
        if len(olds) == 1 and olds[0].children and frame_of(olds[0]) == frame_of(node):
            changed = _beside_their_predecessors(node, olds[0], first, last)
        else:
            changed = _with_enclosed_nodes(node, olds, first, last)
        self._read_ahead([child for child, *_ in changed if child.size <= LEAF_SIZE])
        for child, inside, start, end in changed:
            self._rows(schema, child, inside, start, end)
        if len(changed) > _FEW:
            for done in [node, *olds]:
                _unload(done)


def _beside_their_predecessors(node: RowMap, old: RowMap, first: int, last: int) -> list[_Child]:
    """Return the changed children of a node that has the same frame as `old`, as most have."""
    pairs = enumerate(zip(node.children or (), old.children or ()))
    return [
        (child, [was] if was.size else [], *slot_bounds(node, slot, first, last))
        for slot, (child, was) in pairs
        if child.size and (child.name is None or child.name != was.name or child.size != was.size)
    ]


def _with_enclosed_nodes(node: RowMap, olds: list[RowMap], first: int, last: int) -> list[_Child]:
    """Return the changed children of any inner node, each with the old nodes inside its slot."""
    below = [slot for old in olds for slot in slots(old, first, last) if slot[0].size]
    known = [(old, old.low, _end(old)) for old in olds if old.children is not None] + below
    same = {(old.name, old.size, low, high) for old, low, high in below if old.name}
    return [
        (child, [old for old, low, high in known if start <= low and high <= end], start, end)
        for child, start, end in slots(node, first, last)
        if child.size and (child.name, child.size, start, end) not in same
    ]


def _unload(node: RowMap) -> None:
    """Let go of what was read below an inner node, or a large change would stay in memory."""
    if node.view:
        _unload(node.view.base)
    if node.children is not None:
        node.children, node.closed = None, True


def _is_among(node: RowMap, olds: list[RowMap]) -> bool:
    return any(old.size == node.size and shared(old, node) for old in olds)


def _in_shape_of(schema: Schema, tables: list[TableValue]) -> list[RowMap]:
    """Return the rows of older versions of a table, widened to the columns of `schema`.

    A version with more columns, or with a key of another length, is left out.
    """
    keys, width = shape_of(schema)
    return [
        widened(table.rows, added_columns.tail(table.schema, schema))
        for table in tables
        if len(table.schema.key_columns) == keys and len(table.schema.value_columns) <= width
    ]


def _end(inner: RowMap) -> int:
    """Return the last position that an open inner node covers."""
    return inner.low + (len(inner.children or ()) << inner.shift) - 1
