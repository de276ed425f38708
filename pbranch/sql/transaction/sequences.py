"""Keeping AUTOINCREMENT in a working copy from drawing a key that is in use elsewhere."""

from weakref import WeakValueDictionary

from msgspec.structs import replace

from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.definitions import Schema
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.storage.store import Store


class Sequences:
    """What one connection's open transaction knows of its counters. Tables go by id."""

    def __init__(
        self, store: Store, everyone: "WeakValueDictionary[int, Sequences]", mirror: Mirror
    ) -> None:
        self._store = store
        self._everyone = everyone
        self._mirror = mirror
        self.floors: dict[int, int] = {}  # the last key in use elsewhere, at the first write
        self._raised: dict[int, int] = {}  # where we put the counter: only above it are keys ours
        self._drawn: dict[int, int] = {}  # for the database's other connections to skip
        self._has_written = False
        everyone[id(self)] = self

    def clear(self) -> None:
        self.floors, self._raised, self._drawn = {}, {}, {}
        self._has_written = False

    def _counters(self) -> list[tuple[Schema, int]]:
        schemas = [s for s in self._mirror.state.snapshot.catalog.schemas if s.autoincrement]
        current = self._mirror.sequences() if schemas else {}
        return [(schema, current.get(schema.name, 0)) for schema in schemas]

    def before_write(self) -> None:
        """Pass every key that any branch or open transaction has drawn."""
        self._has_written = True
        counters = self._counters()
        if not counters:
            return
        state = self._store.read()
        tables = {table.schema.id: table for table in self._mirror.state.snapshot.in_order()}
        # Listed in one step, as other threads may be connecting.
        living = [weak() for weak in self._everyone.valuerefs()]
        others = [other._drawn for other in living if other is not None and other is not self]
        wanted = {}
        for schema, counter in counters:
            last = state.last_key(tables[schema.id])
            floor = max([last, *(drawn.get(schema.id, 0) for drawn in others)])
            self.floors.setdefault(schema.id, floor)
            self._raised.setdefault(schema.id, counter)
            if floor > counter:
                wanted[schema.name] = self._raised[schema.id] = floor
        if wanted:
            with self._mirror.internal.unseen():
                self._mirror.raise_sequences(wanted)

    def _own(self) -> list[tuple[Schema, int]]:
        return [(s, key) for s, key in self._counters() if key > self._raised.get(s.id, 0)]

    def after_write(self) -> None:
        self._drawn = self._drawn | {schema.id: key for schema, key in self._own()}

    def counted(self, snapshot: SnapshotValue) -> SnapshotValue:
        """Keys drawn for rows that are gone again count too, as they do in SQLite."""
        for schema, key in self._own() if self._has_written else ():
            table = snapshot.tables[schema.folded]
            if key > table.sequence:
                snapshot = snapshot.with_rows(replace(table, sequence=key))
        return snapshot
