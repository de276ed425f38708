"""Reading what a transaction has left in the working copy, as a new snapshot."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import lru_cache
from itertools import chain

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
from pbranch.sql.working_copy.mirror import Mirror, as_stored, by_key, read_batches, split_row

_AT_ONCE = 500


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
            if schema.id in state.rewritten:
                is_copy = schema.id in state.fresh and schema.key
                old = counterpart(base, state.snapshot, table, "") if is_copy else None
                now = _read_whole(mirror, table, old, spill_for(table))
            else:
                now = _edited(mirror, capture, table, spill_for(table))
            snapshot = snapshot if now is table else snapshot.with_rows(now)
    return snapshot


def _read_whole(
    mirror: Mirror, table: TableValue, old: TableValue | None, spill: bulk.Spill
) -> TableValue:
    """Read all rows of a table, into the nodes of an `old` one wherever they have stayed."""
    schema = table.schema
    rows = (mirror.note_rows(schema, batch) for batch in read_batches(mirror.internal, schema))
    with paused_gc():
        ordered = rows if schema.integer_key else bulk.in_position_order(rows)
        found = refilled(old, schema, ordered, spill)
    return TableValue(schema, found.rows, max(table.sequence, found.sequence))


def _edited(mirror: Mirror, capture: Capture, table: TableValue, spill: bulk.Spill) -> TableValue:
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
    """The query for a row by its key. For an integer key, it is to go on with IN and a list."""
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
