"""A table that was made afresh, by an import or by SQL, taking the place of its older self."""

from itertools import islice

from pbranch.values import rowdiff
from pbranch.values.cells import Row, same_row
from pbranch.values.rowmap import build
from pbranch.values.schema import Schema, counterparts, same_key
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold
from pbranch.values.state import State
from pbranch.values.table import TableValue, same_layout

_SAMPLE = 200


def succeeding(
    state: State, snapshot: SnapshotValue, old: TableValue | None, new: TableValue
) -> TableValue:
    """Give an imported table the old one's identity, so that a diff shows only what changed."""
    schema = _identified(old, new) if old else state.identified(new.schema, snapshot)
    return replacing(state, old, TableValue(schema, new.rows, new.sequence))


def replacing(state: State, old: TableValue | None, new: TableValue) -> TableValue:
    """The new table, made of the old one's nodes wherever rows stayed. O(rows)."""
    if not new.schema.key:
        last_key = max(state.last_key(table) for table in (old, TableValue(new.schema)) if table)
        new = _numbered(old, new, last_key)
    if not (old and same_key(old.schema, new.schema) and same_layout(old.schema, new.schema)):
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
    return schema.with_ids(schema.id, ids) if gone or pairs else schema


def _numbered(old: TableValue | None, new: TableValue, last_key: int) -> TableValue:
    """Number a fresh copy of a table without a key so that it differs least from the old one.

    An equal row keeps its number, as does a changed row whose own number is still free. The rest
    are numbered after `last_key`.
    """
    rows = dict(new.rows.items(integers=True))
    before = dict(old.rows.items(integers=True)) if old and not old.schema.key else {}
    if not (before or last_key):
        return new
    numbered = {}
    if old and same_layout(old.schema, new.schema):
        for key in [key for key, row in rows.items() if same_row(row, before.get(key))]:
            numbered[key] = rows.pop(key)
            del before[key]
        holders: dict[Row, list[int]] = {}
        for key in reversed(before):
            holders.setdefault(before[key], []).append(key)
        for key, row in list(rows.items()):
            if holders.get(row):
                numbered[holders[row].pop()] = rows.pop(key)
    for key, row in rows.items():
        if key not in before or key in numbered:
            key = last_key = last_key + 1
        numbered[key] = row
    return TableValue(new.schema, build(numbered), max([old.sequence if old else 0, *numbered]))
