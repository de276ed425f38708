"""Working out the snapshot after one CREATE, ALTER or DROP.

SQLite runs the statement, and we compare its definitions with those from before. Tables and columns
keep their ids through that, so that a later diff or merge sees a rename as a rename.
"""

import sqlite3
from collections.abc import Container, Sequence
from typing import NamedTuple

from msgspec.structs import replace

from pbranch.errors import InputError
from pbranch.identity.counterparts import same_layout
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns, ddl
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import fold, is_virtual
from pbranch.sql.working_copy.mirror import MirrorState


class Redefinition(NamedTuple):
    """What one statement did. The fields are those of a `MirrorState`."""

    snapshot: SnapshotValue
    loaded: set[str]
    rewritten: set[int]
    fresh: set[int]


def redefinition(
    declared: tuple[dict[str, str], list[SchemaObject]],
    before: MirrorState,
    state: State,
    branch: str,
) -> Redefinition | None:
    """Compare the `declared` definitions with those before the statement. None if they agree.

    As there was only one statement, a name that went while another came is a rename.
    """
    old, loaded, *_ = before
    texts, objects = declared
    by_name = {table.schema.folded: table for table in old.in_order()}
    gone = [table for table in old.in_order() if table.schema.name not in texts]
    taken = {schema.id for schema in old.catalog.schemas if schema.name in texts}
    tables, now_loaded, rewritten, fresh = [], set(), set(), set()
    for name, sql in texts.items():
        was = by_name.get(fold(name)) or (gone[0] if gone else None)
        if was is None:
            table = TableValue(_with_inherited_id(state, branch, _described(sql), taken))
        else:
            schema = (
                was.schema if was.schema.sql == sql else _successor(was.schema, _described(sql))
            )
            if gone and _is_uncommitted(state, branch, schema):
                # A new table was renamed, which may be the last step of rebuilding a table.
                schema = _with_inherited_id(state, branch, schema, taken)
            table = was if schema is was.schema else TableValue(schema, was.rows, was.sequence)
        taken.add(table.schema.id)
        if was is None or table.schema.id != was.schema.id:
            fresh.add(table.schema.id)
            rewritten.add(table.schema.id)
        elif len(table.schema.value_columns) > len(was.schema.value_columns):
            rows = widened(was.rows, added_columns.tail(was.schema, table.schema))
            table = TableValue(table.schema, rows, was.sequence)
        elif not same_layout(was.schema, table.schema):
            rewritten.add(table.schema.id)
        if was is None or was.schema.folded in loaded:
            now_loaded.add(table.schema.folded)
        tables.append(table)
    known = set(old.catalog.objects)
    _require_portable(tables, [item for item in objects if item not in known])
    table_places = {schema.id: place for place, schema in enumerate(old.catalog.schemas)}
    tables.sort(key=lambda table: table_places.get(table.schema.id, len(table_places)))
    places = {item.id: place for place, item in enumerate(old.catalog.objects)}
    objects.sort(key=lambda item: places.get(item.id, len(places)))
    snapshot = SnapshotValue.of(tables, objects)
    if snapshot.catalog == old.catalog:
        return None
    return Redefinition(snapshot, now_loaded, rewritten, fresh)


def creation(
    made: Sequence[tuple[str, str, str, str]], before: MirrorState, state: State, branch: str
) -> Redefinition | None:
    """Do the work of `redefinition` for a CREATE, from just the rows it added to sqlite_master.

    This is quicker, but only right where no virtual table is involved.
    """
    old = before.snapshot
    tables = [
        TableValue(_with_inherited_id(state, branch, _described(sql), old.catalog.ids))
        for kind, _, _, sql in made
        if kind == "table"
    ]
    objects = [
        SchemaObject(kind, name, fold(table), sql)  # type: ignore[arg-type]
        for kind, name, table, sql in made
        if kind != "table"
    ]
    _require_portable(old.in_order(), objects)
    snapshot = old.extended(tables, objects)
    ids, names = {t.schema.id for t in tables}, {t.schema.folded for t in tables}
    return Redefinition(snapshot, names | before.loaded, ids, ids) if made else None


def _described(sql: str) -> Schema:
    try:
        return ddl.describe(sql)
    except InputError as error:
        if is_virtual(sql):
            raise sqlite3.NotSupportedError(f"{error}: create it in temp") from None
        raise _not_portable(error) from None


def _require_portable(tables: Sequence[TableValue], objects: Sequence[SchemaObject]) -> None:
    """Raise unless each index and derived table can be created in any connection.

    For example, an index that calls one of the user's own functions cannot.
    """
    for item in objects:
        if item.kind in ("index", "virtual table"):
            schemas = tuple(t.schema for t in tables if t.schema.folded == item.table)
            try:
                ddl.definition(item)
                with ddl.scratch(Catalog(schemas, (item,) if schemas else ())):
                    pass
            except InputError as error:
                raise _not_portable(error) from None


def _not_portable(error: InputError) -> sqlite3.Error:
    return sqlite3.NotSupportedError(f"a definition must work in every connection: {error}")


def _successor(old: Schema, new: Schema) -> Schema:
    """Give an altered table's new definition the table id and column ids of its old one."""
    if len(old.columns) == len(new.columns):  # at most a rename
        return new.with_ids(old.id, {fold(b.name): a.id for a, b in zip(old.columns, new.columns)})
    return new.identified_as(old)


def _with_inherited_id(state: State, branch: str, schema: Schema, taken: Container[int]) -> Schema:
    """Give a new table the id of the table that had its name, here or on another branch.

    Its columns get their ids at commit, because only their values can tell which were renamed.
    """
    own = state.branch(branch)
    for snapshot in (own.snapshot, state.commit(own.head).snapshot):
        old = snapshot.tables.get(schema.folded)
        if old is not None and old.schema.id not in taken:
            return replace(schema, id=old.schema.id)
    return state.identified(schema, taken)


def _is_uncommitted(state: State, branch: str, schema: Schema) -> bool:
    return schema.id not in state.commit(state.branch(branch).head).snapshot.catalog.ids
