"""Reading what arrived. A digest shows that bytes are as sent, and not that they make sense."""

import re
from collections.abc import Sequence

from pbranch.errors import CorruptError, brief
from pbranch.remotes.shelf import Shelf
from pbranch.storage.check import own_problems, slots
from pbranch.storage.node_reader import NodeReader
from pbranch.values import sqltext
from pbranch.values.cells import MAX_INTEGER, MIN_INTEGER
from pbranch.values.rowmap import RowMap
from pbranch.values.schema import Catalog, Schema
from pbranch.values.snapshot import SnapshotValue
from persistence.file import File
from persistence.format import Blob

_PRAGMA = re.compile(r"PRAGMA (user_version|application_id) = -?\d+")


class Inspector:
    """Reads nodes from the file that has just stored them, and blames their sender."""

    def __init__(self, file: File, sender: Shelf) -> None:
        self._file, self._sender = file, sender
        self._reader = NodeReader(self, keeps_scans=False)

    def nodes(self, names: Sequence[bytes]) -> list[Blob]:
        return self._file.nodes(names)

    def damaged(self, what: object) -> CorruptError:
        return self._sender.damaged(what)

    def snapshot(self, name: bytes, parents: Sequence[bytes]) -> SnapshotValue:
        """Refuse what `check` would, given that the parents are sound. O(changes)."""
        snapshot, olds = self._reader.snapshot(name), list(map(self._reader.snapshot, parents))
        if all(snapshot.catalog is not old.catalog for old in olds):
            self._definitions(snapshot.catalog)
        earlier: dict[tuple[int, int, int], list[RowMap]] = {}
        for table in (table for old in olds for table in old.in_order()):
            earlier.setdefault(_shape(table.schema), []).append(table.rows)
        for table in snapshot.in_order():
            if not MIN_INTEGER <= table.sequence <= MAX_INTEGER:
                raise self.damaged(f"the counter of table {brief(table.schema.name)} overflows")
            alike = earlier.get(_shape(table.schema), [])
            self._rows(table.schema, table.rows, alike, MIN_INTEGER, MAX_INTEGER)
        return snapshot

    def _definitions(self, catalog: Catalog) -> None:
        """Working copies run this SQL, and an ATTACH or VACUUM INTO would write other files."""
        if len({schema.folded for schema in catalog.schemas}) < len(catalog.schemas):
            raise self.damaged("two of its tables have one name")
        for sql in [item.sql for item in catalog.schemas] + [item.sql for item in catalog.objects]:
            if sqltext.verb(sql) != "create" and not _PRAGMA.fullmatch(sql):
                raise self.damaged(f"{brief(sql)} is not a definition")

    def _rows(
        self, schema: Schema, node: RowMap, olds: list[RowMap], first: int, last: int
    ) -> None:
        """`olds` are sound nodes whose rows all lie between the two positions."""
        if not node.size or any((old.name, old.size) == (node.name, node.size) for old in olds):
            return
        for problem in own_problems(schema, node, first, last):
            raise self.damaged(f"in table {brief(schema.name)}, {problem}")
        if node.children is None:
            return
        for old in olds:
            old.open()
        below = [slot for old in olds for slot in slots(old, first, last) if slot[0].size]
        frames = [(old, old.low, _end(old)) for old in olds if old.children is not None]
        for child, start, end in slots(node, first, last):
            inside = [old for old, low, high in frames + below if start <= low and high <= end]
            self._rows(schema, child, inside, start, end)


def _shape(schema: Schema) -> tuple[int, int, int]:
    return schema.id, len(schema.key_columns), len(schema.value_columns)


def _end(inner: RowMap) -> int:
    return inner.low + (len(inner.children or ()) << inner.shift) - 1
