"""The changes of definition that a working copy can follow without loading its rows again.

Those are renames and added columns, which ALTER TABLE makes in place. The functions here only work
out what the copy would hold afterwards, and `mirror_schema.py` runs the statements. If a table's
text is then not exactly the wanted text, the mirror creates that table again after all.
"""

from contextlib import suppress
from typing import NamedTuple

from pbranch.errors import InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import quote, table_pieces, tokens


class Renames(NamedTuple):
    """The ALTER TABLE statements that rename tables and columns, and their result."""

    steps: list[tuple[str, str]]  # a table's name, and what follows that in ALTER TABLE
    snapshot: SnapshotValue  # the old snapshot after the steps
    names: dict[str, str]  # from each table's old folded name to its new one


def renames(old: SnapshotValue, new: Catalog) -> Renames | None:
    """Find the renames that give tables and columns the names that they have in `new`.

    Returns None if there are none, or if they cannot be made in place.
    """
    if old.catalog is new or old.catalog.virtual:
        return None
    by_id = {schema.id: schema for schema in new.schemas}
    steps = [
        (schema.name, step)
        for schema in old.catalog.schemas
        if schema.id in by_id and schema.sql != by_id[schema.id].sql
        for step in _steps(schema, by_id[schema.id])
    ]
    if not steps:
        return None
    from pbranch.identity.renaming import after_renames

    with suppress(InputError):  # two names were swapped
        renamed = after_renames(old, [f"ALTER TABLE {quote(name)} {step}" for name, step in steps])
        pairs = zip(old.catalog.schemas, renamed.catalog.schemas)
        return Renames(steps, renamed, {was.folded: now.folded for was, now in pairs})
    return None


def _steps(old: Schema, new: Schema) -> list[str]:
    names = {column.id: column.name for column in old.columns}
    # SQLite writes a column's new name with quotes or without, as it was given.
    steps = [
        f"RENAME {quote(names[column.id])} TO {next(tokens(text))[1]}"
        for column, text in zip(new.columns, table_pieces(new.sql)[1:])
        if names.get(column.id, column.name) != column.name and not new.is_virtual
    ]
    return steps if old.name == new.name else [*steps, f"RENAME TO {quote(new.name)}"]


def with_added_columns(table: TableValue, schema: Schema) -> TableValue | None:
    """Return the table as ADD COLUMN would leave it, or None unless `schema` only adds columns."""
    if table.schema.sql == schema.sql or not added_columns.added_definitions(table.schema, schema):
        return None
    return TableValue(schema, widened(table.rows, added_columns.tail(table.schema, schema)))
