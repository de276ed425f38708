"""A table that was made afresh, by an import or by SQL, taking the place of its older self."""

from collections.abc import Collection, Mapping

from pbranch.values import rowdiff
from pbranch.values.identity.counterparts import counterparts, same_layout
from pbranch.values.identity.keyless import Recognition
from pbranch.values.identity.keys import same_key_columns, same_key_types, speller
from pbranch.values.identity.renames import guess_renames, sample_of
from pbranch.values.rowmap import Rows
from pbranch.values.schema import Schema
from pbranch.values.sqltext import fold
from pbranch.values.state import State
from pbranch.values.table import TableValue


def kept_names(old: Schema, new: Schema) -> dict[str, str]:
    """The new name of each stored column that is known to remain."""
    matched = counterparts(old.stored_columns, new.stored_columns)
    return {c.name: matched[c.id].name for c in old.stored_columns if c.id in matched}


def with_columns_of(old: Schema, new: Schema, kept: Mapping[str, str]) -> Schema:
    """Give the new columns the identities of the old ones that `kept` maps to them."""
    ids = {fold(c.name): c.id for c in old.columns if c.name not in kept}
    ids |= {fold(kept[c.name]): c.id for c in old.columns if c.name in kept}
    schema = new.with_ids(new.id, ids)
    return old if schema == old else schema


def as_copy_of(old: TableValue, new: TableValue) -> TableValue:
    """Identify the columns of a table that SQL filled from another: they follow the values."""
    kept = kept_names(old.schema, new.schema)
    guesses = guess_renames(old, sample_of(new), kept)
    moved = {guess.old: guess.new for guess in guesses.renamed + guesses.displaced}
    kept = {was: now for was, now in kept.items() if now not in moved.values()} | moved
    matched = counterparts(new.schema.columns, old.schema.columns)
    if not moved and all(id == column.id for id, column in matched.items()):
        return new
    return TableValue(with_columns_of(old.schema, new.schema, kept), new.rows, new.sequence)


def replacing(
    state: State, old: TableValue | None, new: TableValue, found: Recognition | None = None
) -> TableValue:
    """The new table, made of the old one's nodes wherever rows stayed. O(rows).

    `found` is given for an import, with whatever rows it has recognised so far. Its other rows may
    be known from another branch, whereas each row that SQL inserts is a new one.
    """
    if not new.schema.key:
        new = _numbered(state, old, new, found)
    if old is None or not same_layout(old.schema, new.schema):
        return new
    if not (same_key_columns(old.schema, new.schema) and same_key_types(old.schema, new.schema)):
        return new
    edits = rowdiff.edits(old.rows, new.rows)
    return TableValue(new.schema, old.rows.update(edits), max(old.sequence, new.sequence))


def _numbered(
    state: State, old: TableValue | None, new: TableValue, found: Recognition | None
) -> TableValue:
    last_key = max(state.last_key(table) for table in (old, TableValue(new.schema)) if table)
    old = old if old and not old.schema.key else None
    if not (old or last_key):
        return new
    rows = [row for _, row in new.rows.items(integers=True)]
    recognition = found or Recognition(len(rows))
    if old:
        recognition.match_table(new.schema, rows, old)
    if found:
        recognition.match_branches(new.schema, rows, old, state)
    numbered = dict(zip(recognition.numbers(last_key), rows))
    return TableValue.of(new.schema, numbered, old.sequence if old else 0)


def updated(old: TableValue, rows: Rows) -> TableValue:
    """Add or update rows by key. One that is there keeps the spelling of its key."""
    spelled = speller(old)
    return old.edited({spelled(key): row for key, row in rows.items()})


def extended(
    state: State, old: TableValue, rows: Rows, found: Recognition, lacking: Collection[str]
) -> TableValue:
    """Add the imported rows that a table without a key does not hold yet."""
    found.match_table(old.schema, rows.values(), old, lacking)
    found.match_branches(old.schema, rows.values(), old, state)
    numbered = zip(found.numbers(state.last_key(old)), rows.values())
    return old.edited({key: row for key, row in numbered if old.rows.get(key) is None})
