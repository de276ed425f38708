"""Finding the rows on branches that break their own table's constraints."""

from collections.abc import Iterator

from pbranch.errors import FormatError, brief
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.sql.constraints.checker import (
    scratch_mirror,
    violations_of_changes,
    without_triggers_and_views,
)


def broken_rows(state: State) -> Iterator[str]:
    """Yield a message for each table on a branch whose rows break its constraints.

    A table that several branches share is named once. History is left out, since it cannot be
    repaired. Costs a load of the tables that have constraints, then the differences between
    branches.
    """
    mirror = scratch_mirror(finds_suspects=True)
    seen: set[object] = set()
    try:
        for ref, branch in sorted(state.branches.items()):
            snapshot, catalog = branch.snapshot, branch.snapshot.catalog
            for table in snapshot.by_name():
                schema = table.schema
                version = schema, table.rows, tuple(catalog.indexes(schema))
                if schema.folded not in catalog.guarded or version in seen:
                    continue
                seen.add(version)
                where = f"branch {ref}, table {schema.name}"
                mirror.follow(without_triggers_and_views(snapshot.in_order(), catalog))
                try:
                    mirror.load([schema.folded])
                except FormatError as error:
                    yield f"{where}: {error}"
                    continue
                if schema.folded not in mirror.suspects:
                    continue
                if found := violations_of_changes(TableValue(schema), table, catalog):
                    more = f", and {len(found) - 1} more" * (len(found) > 1)
                    yield f"{where}: row {brief(found[0].key)}: {found[0].reason}{more}"
    finally:
        mirror.internal.connection.close()
