"""Reading what a transaction has left in the working copy, as a new snapshot."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from itertools import chain
from operator import itemgetter

from pbranch.identity.counterparts import counterpart
from pbranch.identity.table_replacement import refilled
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Key, Row, key_cells
from pbranch.rowmap.positions import by_position
from pbranch.schema import ddl
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import quote
from pbranch.sql.transaction.capture import Capture
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.selecting import as_stored, by_key, read_batches, split_row

_AT_ONCE = 500  # how many keys are looked up in one batch


def read_result(
    mirror: Mirror,
    capture: Capture,
    base: SnapshotValue,
    spill_for: Callable[[TableValue], bulk.Spill],
) -> SnapshotValue:
    """Read the snapshot that the mirror holds, after a transaction that began at `base`.

    O(rows touched, plus tables rewritten).
    """
    state = mirror.state
    snapshot, ids = state.snapshot, capture.written_tables() | state.rewritten
    for schema in state.snapshot.catalog.schemas:
        if schema.id in ids and schema.folded in state.loaded:  # a rollback may have unloaded it
            table = state.snapshot.tables[schema.folded]
            spill, is_fresh = spill_for(table), schema.id in state.fresh
            is_rewritten = schema.id in state.rewritten
            old = counterpart(base, state.snapshot, table, "") if is_rewritten else None
            if not is_rewritten:
                now = _edited(mirror, capture, table, spill)
            elif old and not is_fresh and (narrower := _with_fewer_columns(old, table, spill)):
                now = _edited(mirror, capture, narrower, spill)
            else:
                now = _read_whole(mirror, table, old if is_fresh and schema.key else None, spill)
            snapshot = snapshot if now is table else snapshot.with_rows(now)
    return snapshot


def _with_fewer_columns(old: TableValue, new: TableValue, spill: bulk.Spill) -> TableValue | None:
    """Return the old rows without their dropped columns, or None if DDL did more than that.

    This takes half as long as reading the rows from SQLite.
    """
    places = {column.id: place for place, column in enumerate(old.schema.value_columns)}
    kept = [places[column.id] for column in new.schema.value_columns if column.id in places]
    if new.rows is not old.rows or len(kept) != len(new.schema.value_columns) or len(kept) < 2:
        return None
    pick = itemgetter(*kept)
    leaves = (list(zip(leaf, map(pick, leaf.values()))) for leaf in bulk.scan(old.rows))
    with paused_gc():
        return TableValue(new.schema, bulk.built(leaves, spill), new.sequence)


def _read_whole(
    mirror: Mirror, table: TableValue, old: TableValue | None, spill: bulk.Spill
) -> TableValue:
    """Read all rows of a table from SQLite. Reuse the nodes of `old` where its rows stayed."""
    schema = table.schema
    rows = (mirror.note_rows(schema, batch) for batch in read_batches(mirror.internal, schema))
    with paused_gc():
        ordered = rows if schema.integer_key else bulk.in_position_order(rows)
        found = refilled(old, schema, ordered, spill)
    return TableValue(schema, found.rows, max(table.sequence, found.sequence))


def _edited(mirror: Mirror, capture: Capture, table: TableValue, spill: bulk.Spill) -> TableValue:
    """Return a table with its noted rows read again, or all its rows if the notes fall short."""
    schema, rows = table.schema, None
    if not capture.is_read_whole(table):
        keys = set(chain(*capture.noted(schema)))
        with paused_gc() if len(keys) > _AT_ONCE else nullcontext():
            rows = bulk.updated(table.rows, _edits(mirror, schema, keys), spill)
        # A row that REPLACE evicts fires no trigger, so it shows only in the count.
        if capture.is_evictable(schema):
            count = mirror.internal.value(f"SELECT count(*) FROM {mirror.name(schema)}")
            rows = rows if count == rows.size else None
    if rows is None:
        rows = _read_whole(mirror, table, table, spill).rows
    return table if rows is table.rows else TableValue(schema, rows, table.sequence).counted()


@lru_cache(maxsize=1024)
def _select(schema: Schema) -> str:
    """Return the query for a row by its key. For an integer key, the caller adds `IN (...)`."""
    where = f"t.{ddl.key_sql(schema)[0]}" if schema.integer_key else by_key(schema)
    table = f"main.{quote(schema.name)} AS t"
    return f"SELECT {as_stored(ddl.stored_sql(schema))} FROM {table} WHERE {where}"


def _edits(mirror: Mirror, schema: Schema, noted: set[Key]) -> bulk.Batches:
    """Yield the rows under these keys in order of position, with None for one that is gone."""
    run, select = mirror.internal.run, _select(schema)
    keys, _ = by_position(noted)
    for start in range(0, len(keys), _AT_ONCE):
        some = keys[start : start + _AT_ONCE]
        if schema.integer_key:
            found = run(f"{select} IN ({', '.join('?' * len(some))})", some)
        else:
            found = [cells for key in some for cells in run(select, key_cells(key))]
        edits: dict[Key, Row | None] = dict.fromkeys(some)
        # Under a collation a row may have another key than the one it was looked for by.
        mirror.note_rows(schema, edits.items())
        edits.update(mirror.note_rows(schema, [split_row(schema, cells) for cells in found]))
        yield edits.items()
