"""Keeping AUTOINCREMENT in a working copy from drawing a key that is in use elsewhere.

Before each write, a table's counter in sqlite_sequence is raised past every key that a branch has
generated, or that another open transaction of this open database has drawn. Other processes' open
transactions cannot be seen, so `publish.py` checks for those at commit.
"""

from collections.abc import Iterable
from itertools import repeat
from weakref import WeakValueDictionary

from msgspec.structs import replace

from pbranch.model.snapshot import SnapshotValue
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.storage.store import Store


class Sequences:
    """The AUTOINCREMENT counters of one connection's open transaction, by table id."""

    def __init__(
        self, store: Store, everyone: "WeakValueDictionary[int, Sequences]", mirror: Mirror
    ) -> None:
        self._store = store
        self._everyone = everyone
        self._mirror = mirror
        self.floors: dict[int, int] = {}  # the last key in use elsewhere, at a table's first write
        # Each counter as we found it or set it. Only the keys above that are this transaction's.
        self._raised: dict[int, int] = {}
        self._drawn: dict[int, int] = {}  # our highest keys, for the other connections to skip
        everyone[id(self)] = self

    def clear(self) -> None:
        self.floors, self._raised, self._drawn = {}, {}, {}

    def _counters(self) -> dict[int, int]:
        ids = self._mirror.state.snapshot.catalog.autoincrementing
        current = self._mirror.sequences() if ids else {}
        return dict(zip(ids.values(), map(current.get, ids, repeat(0))))

    def before_write(self, names: Iterable[str] | None) -> None:
        """Raise the counters of these tables, or of all, past every key in use elsewhere."""
        counters = self._counters()
        if not counters:
            return
        self._raised = counters | self._raised
        state, tables = self._store.read(), self._mirror.state.snapshot.tables
        # Listed in one step, as other threads may be connecting.
        living = [weak() for weak in self._everyone.valuerefs()]
        others = [other._drawn for other in living if other is not None and other is not self]
        wanted = {}
        for table in map(tables.get, tables if names is None else names):
            if table and (id := table.schema.id) in counters:
                floor = max([state.last_key(table), *(drawn.get(id, 0) for drawn in others)])
                self.floors.setdefault(id, floor)
                if floor > counters[id]:
                    wanted[table.schema.name] = self._raised[id] = floor
        if wanted:
            with self._mirror.internal.hidden_writes():
                self._mirror.raise_sequences(wanted)

    def _own(self) -> dict[int, int]:
        """The counters that the transaction's own statements have raised."""
        moved = self._counters().items() - self._raised.items()
        return {id: key for id, key in moved if key > self._raised.get(id, 0)}

    def after_write(self) -> None:
        """Make the keys that this transaction has drawn visible to the other connections."""
        self._drawn = self._drawn | self._own()

    def counted(self, snapshot: SnapshotValue) -> SnapshotValue:
        """Return the snapshot with each table's sequence raised to the highest key drawn here.

        Keys of rows that were deleted again count too, as they do in SQLite.
        """
        own = self._own() if self._raised else {}
        for table in snapshot.in_order() if own else ():
            if own.get(table.schema.id, 0) > table.sequence:
                snapshot = snapshot.with_rows(replace(table, sequence=own[table.schema.id]))
        return snapshot
