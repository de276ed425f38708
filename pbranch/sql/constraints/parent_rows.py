"""Finding the row that a foreign key asks for, by the parent's collation and affinity."""

from collections.abc import Sequence
from typing import NamedTuple

from pbranch.rowmap.cells import Key, Row
from pbranch.schema import ddl
from pbranch.schema.definitions import Schema
from pbranch.schema.foreign_keys import ForeignKey
from pbranch.schema.sqltext import fold, quote
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.selecting import as_stored, split_row


class Parent(NamedTuple):
    """The row that a foreign key asks for."""

    table: str  # folded
    terms: tuple[str, ...]  # as `parent_terms` gives them
    cells: Row  # the child's values in the foreign key's columns


def parent_terms(internal: InternalCursor, schema: Schema, foreign: ForeignKey) -> tuple[str, ...]:
    """Return the SQL expression that each column of a foreign key is compared with.

    `schema` is the parent's. The result is empty if the parent lacks the columns.
    """
    if named := foreign.targets:
        known = {fold(column.name) for column in schema.columns}
        return tuple(f"parent.{quote(n)}" for n in named if known.issuperset(map(fold, named)))
    if len(foreign.columns) != len(schema.key):
        return ()
    # A foreign key that names no columns refers to the primary key, whose index may have other
    # collations than its columns.
    indexed = internal.run(
        "SELECT part.name, part.coll FROM pragma_index_list(?) AS list,"
        " pragma_index_xinfo(list.name) AS part WHERE list.origin = 'pk' AND part.key",
        (schema.name,),
    )
    collations = dict(indexed)
    return tuple(
        f"parent.{quote(column.name)} COLLATE {quote(collations.get(column.name, 'BINARY'))}"
        for column in schema.key_columns
    )


def matching(schema: Schema, terms: Sequence[str], values: Sequence[str]) -> str:
    """Return the FROM and WHERE clauses that find the parent of these values.

    The unary plus removes each value's affinity, so that the parent column's applies.
    """
    same = " AND ".join(f"{term} = +{value}" for term, value in zip(terms, values))
    return f"FROM {quote(schema.name)} AS parent WHERE {same}"


def parent_key(mirror: Mirror, parent: Parent) -> Key:
    """Return the key of the row in a mirror that a foreign key asks for, or None."""
    schema = mirror.state.snapshot.tables[parent.table].schema
    mirror.load([parent.table])
    where = matching(schema, parent.terms, "?" * len(parent.cells))
    found = mirror.internal.run(f"SELECT {as_stored(ddl.key_sql(schema))} {where}", parent.cells)
    return split_row(schema, found[0])[0] if found else None
