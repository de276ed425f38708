"""A table that was made afresh, by an import or by SQL, taking the place of its older self."""

from itertools import islice

from pbranch.values import rowdiff
from pbranch.values.cells import Row
from pbranch.values.identity.counterparts import counterparts, same_layout
from pbranch.values.identity.keys import same_key_columns, same_key_types
from pbranch.values.rowmap import build
from pbranch.values.schema import Schema
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold
from pbranch.values.state import State
from pbranch.values.table import TableValue

_SAMPLE = 200


def succeeding(
    state: State, snapshot: SnapshotValue, old: TableValue | None, new: TableValue
) -> TableValue:
    """Give an imported table the old one's identity, so that a diff shows only what changed."""
    schema = _identified(old, new) if old else state.identified(new.schema, snapshot.catalog.ids)
    return replacing(state, old, TableValue(schema, new.rows, new.sequence))


def replacing(state: State, old: TableValue | None, new: TableValue) -> TableValue:
    """The new table, made of the old one's nodes wherever rows stayed. O(rows)."""
    if not new.schema.key:
        last_key = max(state.last_key(table) for table in (old, TableValue(new.schema)) if table)
        new = _numbered(old if old and not old.schema.key else None, new, last_key)
    if old is None or not same_layout(old.schema, new.schema):
        return new
    if not (same_key_columns(old.schema, new.schema) and same_key_types(old.schema, new.schema)):
        return new
    edits = rowdiff.edits(old.rows, new.rows)
    return TableValue(new.schema, old.rows.update(edits), max(old.sequence, new.sequence))


def _identified(old: TableValue, new: TableValue) -> Schema:
    """Columns go by name. A new name over mostly the same values is taken as a rename."""
    schema = new.schema.identified_as(old.schema)
    matched = counterparts(schema.columns, old.schema.columns)
    gone = [column for column in old.schema.stored_columns if column not in matched.values()]
    ids = {fold(column.name): column.id for column in schema.columns}
    sample = islice((item for leaf in new.rows.leaves() for item in leaf.items()), _SAMPLE)
    pairs = [
        (old.schema.named_with_key(key, was), schema.named_with_key(key, row))
        for key, row in (sample if gone else ())
        if (was := old.rows.get(key)) is not None
    ]
    for column in schema.stored_columns:
        for other in gone if column.id not in matched else ():
            cells = [(a[other.name], b[column.name]) for a, b in pairs]
            equal = [a == b for a, b in cells if (a, b) != (None, None)]
            if sum(equal) > len(equal) / 2:
                ids[fold(column.name)] = other.id
                gone.remove(other)
                break
    return schema.with_ids(schema.id, ids) if pairs else schema


def _numbered(old: TableValue | None, new: TableValue, last_key: int) -> TableValue:
    """Without a key, a row is known by what it holds in the columns that both tables have.

    One that the old table has keeps its number there. The rest are numbered after `last_key`: to
    pair them by position would let a merge apply an edit to the wrong row.
    """
    if not (old or last_key):
        return new
    holders: dict[Row, list[int]] = {}
    places: list[int] = []
    if old:
        matched = counterparts(new.schema.value_columns, old.schema.value_columns)
        columns = [column for column in new.schema.value_columns if column.id in matched]
        places = [new.schema.places[column.name][0] for column in columns]
        shared = old.projected(columns, [matched[column.id] for column in columns])
        for key, row in reversed(list(shared.items(integers=True))) if columns else ():
            holders.setdefault(row, []).append(key)
    numbered = {}
    for _, row in new.rows.items(integers=True):
        waiting = holders.get(tuple([row[place] for place in places]))
        numbered[waiting.pop() if waiting else (last_key := last_key + 1)] = row
    return TableValue(new.schema, build(numbered), max([old.sequence if old else 0, *numbered]))
