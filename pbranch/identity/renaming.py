"""Renaming tables and columns in every definition that mentions them, as SQLite does it."""

from collections.abc import Mapping, Sequence

from msgspec.structs import replace

from pbranch.errors import InputError
from pbranch.identity.counterparts import counterparts
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import fold, quote

SPARE = "pbranch spare "
"""The prefix of the temporary name that a table or column has while another takes its name."""


def renaming_steps(names: Sequence[tuple[str | None, str | None]]) -> list[tuple[str, str]]:
    """Turn (old name, new name) pairs into a safe sequence of quoted (from, to) renames.

    Each rename goes by way of a spare name, because two tables or columns may swap names. An item
    without a new name is about to be dropped. If its name is needed, it is left under a spare name.
    """
    final = {fold(new) for _, new in names if new is not None}
    away, back = [], []
    for number, (old, new) in enumerate(names):
        if old is not None and old != new and (new or fold(old) in final):
            spare = quote(f"{SPARE}{number}")
            away.append((quote(old), spare))
            if new:
                back.append((spare, quote(new)))
    return away + back


def altered(catalog: Catalog, steps: Sequence[str]) -> tuple[dict[str, str], list[SchemaObject]]:
    """Run ALTER statements on a scratch copy of a catalog, and return the resulting definitions.

    The result has each table's SQL by table name, and the list of the other schema objects.
    """
    if not steps:
        return {schema.name: schema.sql for schema in catalog.schemas}, list(catalog.objects)
    with ddl.scratch(catalog) as connection:
        connection.execute("PRAGMA writable_schema = ON")  # a broken view must not stop us
        for step in steps:
            connection.execute(step)
        return ddl.read_definitions(connection.execute)


def with_renamed_columns(
    snapshot: SnapshotValue, schema: Schema, renames: Mapping[str, str], *, evict: bool
) -> SnapshotValue:
    """Return the snapshot with one table's columns renamed. `renames` maps old names to new ones.

    Raises InputError if another column already has a new name. But with `evict`, such a column gets
    a spare name, for the caller to drop, unless it is a generated column.
    """
    if not renames:
        return snapshot
    taken = set(map(fold, renames.values()))
    for column in schema.columns:
        in_the_way = column.name not in renames and fold(column.name) in taken
        if in_the_way and (column.generated or not evict):
            raise InputError(f"table {schema.name!r} has a column {column.name!r} already")
    names = [(column.name, renames.get(column.name)) for column in schema.columns]
    alter = f"ALTER TABLE {quote(schema.name)} RENAME COLUMN"
    return after_renames(snapshot, [f"{alter} {a} TO {b}" for a, b in renaming_steps(names)])


def with_names_of(snapshot: SnapshotValue, models: Mapping[int, Schema]) -> SnapshotValue:
    """Rename tables and their columns to match other versions of those tables.

    `models` maps the id of each table to rename to the definition whose names it takes.
    """
    steps, schemas = [], snapshot.catalog.schemas
    for schema in schemas:
        if schema.id in models and not schema.is_virtual:
            same = counterparts(schema.columns, models[schema.id].columns)
            columns = [(c.name, same[c.id].name if c.id in same else None) for c in schema.columns]
            alter = f"ALTER TABLE {quote(schema.name)} RENAME COLUMN"
            steps += [f"{alter} {a} TO {b}" for a, b in renaming_steps(columns)]
    tables = [(s.name, models[s.id].name if s.id in models else None) for s in schemas]
    steps += [f"ALTER TABLE {a} RENAME TO {b}" for a, b in renaming_steps(tables)]
    return after_renames(snapshot, steps) if steps else snapshot


def after_renames(snapshot: SnapshotValue, steps: Sequence[str]) -> SnapshotValue:
    """Return the snapshot after these ALTER TABLE ... RENAME statements.

    Tables keep their order and their ids.
    """
    texts, objects = altered(snapshot.catalog, steps)
    tables = [
        replace(table, schema=_with_new_names(table.schema, sql))
        for table, sql in zip(snapshot.in_order(), texts.values(), strict=True)
    ]
    by_id = {item.id: item for item in objects}
    in_order = [by_id.pop(item.id) for item in snapshot.catalog.objects if item.id in by_id]
    # Objects left in `by_id` have a new id, as an FTS5 setting is named after its table.
    return SnapshotValue.of(tables, [*in_order, *by_id.values()])


def _with_new_names(old: Schema, sql: str) -> Schema:
    """Return the schema for `sql`, which is `old` under other names, with the ids of `old`."""
    if sql == old.sql:
        return old
    new = ddl.describe(sql)
    return new.with_ids(old.id, {fold(b.name): a.id for a, b in zip(old.columns, new.columns)})
