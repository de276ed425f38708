"""Putting and removing the rows of one table.

A table with no constraint, default or trigger is edited in place. Any other is *guarded*, and its
writes go through SQLite.
"""

from collections.abc import Callable, Iterable
from itertools import chain

from pbranch.errors import ReadOnlyError
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.table import TableValue, fit_cells, fit_key, with_cells
from pbranch.model.write_batch import Batch, fitted
from pbranch.operations.open_database import OpenDatabase
from pbranch.rowmap.cells import Key
from pbranch.storage.draft import Draft


class RowWriter:
    """The writer of one table on one branch.

    A snapshot's table has "" for its branch, and every write to it is refused.
    """

    def __init__(self, opened: OpenDatabase, branch: str, name: str) -> None:
        self._opened = opened
        self._branch = branch
        self._name = name

    def target(self, draft: Draft) -> tuple[TableValue, bool]:
        """The table to write to, and whether its writes must go through SQLite."""
        if not self._branch:
            raise ReadOnlyError("a snapshot cannot be changed: branch from it instead")
        snapshot = draft.state.branch(self._branch).snapshot
        table = snapshot.table(self._name)
        return table, table.schema.folded in snapshot.catalog.guarded

    def put(self, key: object, values: object) -> None:
        """Add or change one row. Columns that `values` leaves out keep their values or defaults.

        The quick `Store.try_write` allows only changes that touch nothing but the draft. So for a
        guarded table the first attempt does nothing, and the put goes through `Store.write`.
        """

        def change(draft: Draft, may_use_sql: bool = False) -> None:
            table, guarded = self.target(draft)
            schema = table.schema
            stored = fit_key(schema, key)
            cells = {} if values is None else fit_cells(schema, stored, values)
            if not guarded:
                row = with_cells(schema, table.rows.get(stored), cells)
                draft.edit(self._branch, table, {stored: row})
            elif may_use_sql:
                self._opened.writer.write(draft, self._branch, schema, [(stored, cells)])

        store = self._opened.store
        if not store.try_write(change):
            store.write(lambda draft: change(draft, may_use_sql=True))

    def put_all(self, pairs: Iterable[object], whole: bool) -> None:
        """Write (key, values) pairs as one atomic batch.

        With `whole`, each pair replaces its row. Otherwise columns left out keep their values.
        """

        def change(draft: Draft) -> None:
            table, guarded = self.target(draft)
            if guarded:
                writes = [fitted(table.schema, pair) for pair in pairs]
                self._opened.writer.write(draft, self._branch, table.schema, writes, whole)
            else:
                batch = Batch(table.schema, whole)
                batch.add(pairs)
                table, _ = self.target(draft)  # iterating `pairs` may have written to the table
                if filled := batch.filled(table):
                    self._fill(draft, table, filled)
                else:
                    draft.edit(self._branch, table, batch.edits(table))

        with paused_gc():
            self._opened.store.write(change)

    def _fill(self, draft: Draft, empty: TableValue, filled: TableValue) -> None:
        """Replace an empty table with one built in bulk, and give the rows their origins."""
        from pbranch.identity.inserts import Inserts

        tag, before = draft.insert_tag(self._branch), draft.state.branch(self._branch)
        origins = Inserts(draft.state, before, tag).of_named_keys(empty, filled)
        draft.replace(self._branch, before.snapshot.with_rows(filled.with_origins(origins)), tag)

    def remove(self, keys: Callable[[TableValue], Iterable[Key]]) -> None:
        """Remove the rows whose keys `keys` returns, when called with the table in the write."""

        def change(draft: Draft) -> None:
            table, guarded = self.target(draft)
            if guarded:
                writes = [(key, None) for key in keys(table)]
                self._opened.writer.write(draft, self._branch, table.schema, writes)
            else:
                draft.edit(self._branch, table, dict.fromkeys(keys(table)))

        self._opened.store.write(change)

    def clear(self) -> None:
        """Remove every row.

        Few rows are read, unless a trigger or a foreign key must see each row go.
        """

        def change(draft: Draft) -> None:
            table, _ = self.target(draft)
            snapshot, name = draft.state.branch(self._branch).snapshot, table.schema.folded
            catalog = snapshot.catalog
            if any(
                item.kind == "trigger" and item.table == name for item in catalog.objects
            ) or any(
                name in other.schema.parents and other.rows.size for other in snapshot.in_order()
            ):
                self.remove(lambda table: chain.from_iterable(table.rows.leaves()))
            elif table.rows.size:
                emptied = TableValue(table.schema, sequence=table.sequence, origins=table.origins)
                draft.replace(self._branch, snapshot.with_rows(emptied))

        self._opened.store.write(change)
