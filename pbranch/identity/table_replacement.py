"""Making a table that an import or SQL created anew the successor of the table that it replaces.

The new table takes over the old one's column ids and row numbers, and shares the nodes of the rows
that stayed the same. So a later diff or merge sees, and pays for, only what really changed. The
last functions here add imported rows to a table without replacing it.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import compress
from operator import itemgetter

from msgspec.structs import replace

from pbranch.identity.counterparts import changed_tables, counterparts, extends_layout
from pbranch.identity.keyless import RowMatcher, copied_in_order
from pbranch.identity.keys import collator, same_key_columns, same_key_types, spelled_as
from pbranch.identity.rename_detection import copied_columns
from pbranch.memory.spool import batched
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Row
from pbranch.rowmap.trie import RowMap
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import fold, words


def kept_names(old: Schema, new: Schema) -> dict[str, str]:
    """Map the name of each old stored column that has a counterpart to the counterpart's name."""
    matched = counterparts(old.stored_columns, new.stored_columns)
    return {c.name: matched[c.id].name for c in old.stored_columns if c.id in matched}


def with_columns_of(old: Schema, new: Schema, kept: Mapping[str, str]) -> Schema:
    """Return the `new` schema with the column ids of the `old` one.

    `kept` maps old column names to new ones. Other old columns pass their ids on by name.
    """
    ids = {fold(c.name): c.id for c in old.columns if c.name not in kept}
    ids |= {fold(kept[c.name]): c.id for c in old.columns if c.name in kept}
    schema = new.with_ids(new.id, ids)
    return old if schema == old else schema


def as_copy_of(old: TableValue, new: TableValue) -> TableValue:
    """Return `new`, which SQL filled from `old`, with the ids of the columns that it copied.

    A column's id follows its values, so a column that was copied under another name is a rename.
    """
    kept = kept_names(old.schema, new.schema)
    moved = copied_columns(old, new, kept)
    kept = {was: now for was, now in kept.items() if now not in moved.values()} | moved
    matched = counterparts(new.schema.columns, old.schema.columns)
    if not moved and all(id == column.id for id, column in matched.items()):
        return new
    return TableValue(with_columns_of(old.schema, new.schema, kept), new.rows, new.sequence)


def as_replacement_of(
    state: State,
    old: TableValue | None,
    new: TableValue,
    spill: bulk.Spill,
    found: RowMatcher | None = None,
) -> TableValue:
    """Return `new` as the successor of `old`, sharing nodes wherever rows are unchanged. O(rows).

    In a keyless table, the rows that are recognised get their old numbers back.

    An import passes `found`, with whatever rows it has matched so far. Its other rows are also
    looked for on other branches. Without `found` the rows come from SQL, where each inserted row is
    new.
    """
    schema = new.schema
    if not schema.key and ((old and not old.schema.key) or _last_key(state, old, schema)):
        rows = bulk.in_order(new.rows).each(itemgetter(1))
        redefined = old and not found and words(old.schema.sql) != words(schema.sql)
        if old and redefined and copied_in_order(old, new):
            numbered = zip(bulk.in_order(old.rows).each(itemgetter(0)), rows)
            return _continuing(old, refilled(old, schema, batched(numbered), spill))
        recognition = found or RowMatcher(new.rows.size)
        return renumbered(state, old, schema, rows, recognition, spill, imported=bool(found))
    if old is None or not may_share(old, schema):
        return new
    shared = bulk.sharing(_widened(old, schema), new.rows, spill)
    return TableValue(schema, shared, max(old.sequence, new.sequence))


def refilled(
    old: TableValue | None, schema: Schema, rows: bulk.Batches, spill: bulk.Spill
) -> TableValue:
    """Build the successor of `old` from batches of keys and rows, sharing its unchanged nodes.

    This is `as_replacement_of` for rows that already have their keys, but are not in a row map yet.
    """
    start = TableValue(schema)
    if old and may_share(old, schema):
        start = TableValue(schema, _widened(old, schema), old.sequence)
    return TableValue(schema, bulk.replaced(start.rows, rows, spill), start.sequence).counted()


def renumbered(
    state: State,
    old: TableValue | None,
    schema: Schema,
    rows: Iterable[Row],
    found: RowMatcher,
    spill: bulk.Spill,
    imported: bool = True,
) -> TableValue:
    """Build the successor of a keyless table, giving each recognised row its existing number.

    The other rows get new numbers. If the rows are `imported`, they are also looked for on other
    branches. `rows` is read several times.
    """
    last_key = _last_key(state, old, schema)
    old = old if old and not old.schema.key else None
    if old:
        found.match_table(schema, rows, old)
    if imported and (old or last_key):
        found.match_branches(schema, rows, old, state)
    return _continuing(
        old, refilled(old, schema, bulk.placed(found.numbers(last_key), rows), spill)
    )


def _continuing(old: TableValue | None, new: TableValue) -> TableValue:
    """Return `new` with a sequence no lower than that of `old`, so that no number is reused."""
    return TableValue(new.schema, new.rows, max(new.sequence, old.sequence if old else 0))


def _last_key(state: State, old: TableValue | None, schema: Schema) -> int:
    """Return the highest key that any branch has generated in the old table or the new one."""
    return max(state.last_key(table) for table in (old, TableValue(schema)) if table)


def may_share(old: TableValue, schema: Schema) -> bool:
    """Can a table of this `schema` share nodes with `old`, as unchanged rows are stored alike?"""
    return all(
        same(old.schema, schema) for same in (extends_layout, same_key_columns, same_key_types)
    )


def _widened(old: TableValue, schema: Schema) -> RowMap:
    """Return the old rows, with the cells that ADD COLUMN would give them under `schema`."""
    return widened(old.rows, added_columns.tail(old.schema, schema))


def updated(old: TableValue, rows: bulk.Batches, spill: bulk.Spill) -> TableValue:
    """Return the table with rows added or updated. Keys are compared exactly, with no collation."""
    edited = bulk.updated(old.rows, rows, spill)
    return old if edited is old.rows else TableValue(old.schema, edited, old.sequence).counted()


def updated_from(old: TableValue, new: TableValue, spill: bulk.Spill) -> TableValue:
    """Return `old` with the rows of `new` added or updated.

    A row that `old` already has keeps the spelling of its key.
    """
    items = bulk.in_order(new.rows)
    if collator(old.schema):
        keys = spelled_as(old, items.each(itemgetter(0)))
        edits = bulk.placed(keys, items.each(itemgetter(1)))
    else:
        changes = rowdiff.changes(old.rows, new.rows)
        edits = batched((key, row) for key, _, row in changes if row is not None)
    return TableValue(
        old.schema, bulk.updated(old.rows, edits, spill), max(old.sequence, new.sequence)
    )


def extended(
    state: State,
    old: TableValue,
    rows: Iterable[Row],
    found: RowMatcher,
    lacking: Collection[str],
    spill: bulk.Spill,
) -> TableValue:
    """Return a keyless table with those imported `rows` added that it does not hold yet.

    Rows are compared without the columns named in `lacking`. An added row that another branch
    already has gets the same number as there.
    """
    found.match_table(old.schema, rows, old, lacking)
    is_new = bytes(found.missing)
    found.match_branches(old.schema, rows, old, state)
    added = compress(zip(found.numbers(state.last_key(old)), rows), is_new)
    return updated(old, bulk.in_position_order(batched(added)), spill)


def in_own_nodes(own: SnapshotValue, result: SnapshotValue, spill: bulk.Spill) -> SnapshotValue:
    """Rebuild a result's changed tables from the nodes of `own`, and new ones. O(changes).

    This is for rows taken from a commit that will not be an ancestor. Its patches hold the rows
    that they replaced, which would otherwise outlive that commit and travel with a push.
    """
    for old, new in changed_tables(own, result):
        if new is None:
            continue
        if old and old.rows.size and may_share(old, new.schema):
            rows = bulk.sharing(_widened(old, new.schema), new.rows, spill)
        else:
            rows = bulk.built(map(dict.items, bulk.scan(new.rows)), spill)
        result = result.with_rows(replace(new, rows=rows))
    return result
