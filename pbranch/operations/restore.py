"""Restoring a table, or some of its rows, to what a ref has.

Here `snapshot` is the branch as it is now, and `source` is the ref's snapshot. Since the ref,
tables and columns may have been renamed and rows renumbered. So tables and columns are matched by
identity, and the source's rows first get the integer keys that they have on the branch today.

A restore must not make a foreign key refer to a different row. Suppose that customer 7 was Ada in
the ref, and that she was deleted and Lin now has the id 7. Restoring the customers would give Lin's
orders to Ada, so it is refused.
"""

from collections.abc import Iterable

from msgspec.structs import replace

from pbranch.errors import ConstraintError, InputError, NotFoundError, brief, not_found
from pbranch.identity.counterparts import counterpart, counterparts, paired_tables
from pbranch.identity.keys import converted_key, same_key_columns, spelled_as
from pbranch.identity.legacy import LegacyOrigins, as_commit
from pbranch.identity.pairing import moves_between, numbered_as
from pbranch.identity.references import owners, owns_numbers, referrers, referring_cells
from pbranch.identity.renaming import SPARE, with_names_of
from pbranch.identity.table_replacement import in_own_nodes
from pbranch.model.commit import is_ancestor
from pbranch.model.origins import Span
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue, lookup_key, with_cells
from pbranch.operations.open_database import OpenDatabase
from pbranch.operations.rewrite import rewrite
from pbranch.rowmap.cells import Cell, Key, Row, cast, key_cells
from pbranch.schema import ddl
from pbranch.schema.broken_definitions import broken_definitions
from pbranch.schema.definitions import SchemaObject, check_name
from pbranch.schema.sqltext import fold
from pbranch.storage.draft import Draft


def restore(
    opened: OpenDatabase, branch: str, ref: str, table: str, keys: Iterable[object] | None
) -> None:
    """Restore a whole table from `ref`, or only the rows with `keys`. Nothing is committed."""
    check_name("table", table)
    # A tuple could be one composite key or several plain ones.
    if isinstance(keys, str | bytes | tuple) or not isinstance(keys, Iterable | None):
        raise InputError(f"keys must be a list of keys, not {brief(keys)}")

    def restored(snapshot: SnapshotValue, state: State) -> SnapshotValue:
        legacy, there = LegacyOrigins(state.commit), state.resolve(ref)
        source = legacy.snapshot(as_commit(there), [snapshot])
        snapshot = legacy.snapshot(as_commit(state.branch(branch)), [there.snapshot])
        source = numbered_as(source, snapshot)  # its rows get the numbers that they have now
        if keys is None:
            result = _with_table_of(snapshot, source, table, ref)
        else:
            result = _with_rows_of(snapshot, source, table, ref, keys)
        _require_same_parents(result, snapshot, source, table)
        if is_ancestor(state.commit, state.commit(there.head), state.branch(branch).head):
            return result
        # A shared node may be a patch over older rows of that commit, which `gc` could not remove.
        return in_own_nodes(snapshot, result, opened.store.spill())

    def change(draft: Draft) -> None:
        what = table if keys is None else f"rows of {table}"
        draft.labels.append(f"restore {what} on {branch} from {ref}")
        rewrite(opened, draft, branch, restored)

    opened.store.write(change)


def _require_same_parents(
    result: SnapshotValue, before: SnapshotValue, source: SnapshotValue, name: str
) -> None:
    """Refuse a result in which a foreign key keeps its value but may refer to a different row.

    That happens when a child row comes from one snapshot, and the parent row under its key comes
    from the other.
    """
    owned = owners(result.catalog)
    unlike = {side: moves_between(result, side, strict=True) for side in (before, source)}

    def has_reference(
        side: SnapshotValue, child: TableValue, key: Key, row: Row, parent: int
    ) -> bool:
        """Tell whether `side` has this row, perhaps edited, with the same reference to `parent`."""
        twin = counterpart(side, result, child, "")
        there = twin.rows.get(key) if twin else None
        if twin is None or there is None:
            return False
        own, other = _by_column(child, key, row), _by_column(twin, key, there)
        differing = {id for id in own.keys() & other.keys() if own[id] != other[id]}
        ids = list(own)
        referring = {ids[at] for at, id in referring_cells(child.schema, owned) if id == parent}
        return not differing or (
            owns_numbers(child.schema, result.catalog)
            and key not in unlike[side].get(child.schema.id, ())
            and differing.isdisjoint(referring)
        )

    for side, other in ((before, source), (source, before)):
        for id, numbers in unlike[side].items():
            for number, child, key, row in referrers(result, owned, id, numbers):
                if has_reference(side, child, key, row, id) and not has_reference(
                    other, child, key, row, id
                ):
                    raise ConstraintError(
                        f"cannot restore table {name!r}: row {brief(key)} of {child.schema.name!r}"
                        f" refers to key {number}, which may then name another row. Delete or"
                        " change that row first, or revert the commit instead"
                    )


def _by_column(table: TableValue, key: Key, row: Row) -> dict[int, Cell]:
    """Return all of a row's cells, the key's included, by column id."""
    columns = (*table.schema.key_columns, *table.schema.value_columns)
    return {column.id: cell for column, cell in zip(columns, (*key_cells(key), *row))}


def _versions(
    snapshot: SnapshotValue, source: SnapshotValue, name: str, ref: str
) -> tuple[TableValue, TableValue | None]:
    """Return a table as the source has it, and as the branch has it or None.

    `name` may be the table's name on either side. The branch's names are tried first.
    """
    here, there = snapshot.tables.get(fold(name)), source.tables.get(fold(name))
    for old, now in paired_tables(source, snapshot):
        if old and now and (now is here if here else old is there):
            return old, now
    if there is None:
        raise not_found("table", name, [s.name for s in source.catalog.schemas], f" in {ref}")
    return there, here


def _with_table_of(
    snapshot: SnapshotValue, source: SnapshotValue, name: str, ref: str
) -> SnapshotValue:
    """Return the snapshot with a table, its indexes and its triggers taken from the source.

    The table ends up under `name`. Definitions that refer to the table, and its own references to
    other tables, follow any renames.
    """
    old, now = _versions(snapshot, source, name, ref)
    name = now.schema.name if now and now.schema.folded == fold(name) else old.schema.name
    wanted = replace(old.schema, name=name)
    pairs = [(a.schema, b.schema) for a, b in paired_tables(source, snapshot) if a and b]
    others = {a.id: b for a, b in pairs if not now or b.id != now.schema.id}
    try:
        source = with_names_of(source, others | {old.schema.id: wanted})
        renamed = with_names_of(snapshot, {now.schema.id: wanted}) if now else snapshot
        table = source.table(name)
        schema = table.schema
        if now and now.schema.id != schema.id:
            schema = schema.identified_as(renamed.table(name).schema)
        table = replace(
            table, schema=schema, sequence=max(table.sequence, now.sequence if now else 0)
        )
        tables = renamed.with_table(table).in_order()
        result = SnapshotValue.of(tables, _objects(renamed, source, schema.folded))
        if result.catalog == snapshot.catalog:
            return snapshot.with_rows(table)
        _require_working(result, snapshot, source)
    except InputError as error:
        raise InputError(f"cannot restore table {name!r}: {error}") from None
    return result


def _objects(snapshot: SnapshotValue, source: SnapshotValue, table: str) -> list[SchemaObject]:
    """Return the snapshot's schema objects, with those of one table taken from the source.

    The indexes, triggers and settings of `table` are replaced. The other objects keep their order.
    """

    def belongs(item: SchemaObject) -> bool:
        return item.kind in ("index", "trigger", "setting") and item.table == table

    restored = list(filter(belongs, source.catalog.objects))
    if restored == list(filter(belongs, snapshot.catalog.objects)):
        return list(snapshot.catalog.objects)
    return [item for item in snapshot.catalog.objects if not belongs(item)] + restored


def _require_working(result: SnapshotValue, *origins: SnapshotValue) -> None:
    """Refuse a result with a broken definition, unless it is broken in one of `origins` too."""
    if any(SPARE in sql for sql in result.catalog.texts()):
        raise InputError("a definition needs a table or column whose name another has taken")
    with ddl.scratch(result.catalog):
        broken = broken_definitions(result.catalog)
    known = {id for origin in origins if broken for id in broken_definitions(origin.catalog)}
    for (kind, name), why in broken.items():
        if (kind, name) not in known:
            raise InputError(f"{kind} {name!r} would not work ({why})")


def _with_rows_of(
    snapshot: SnapshotValue, source: SnapshotValue, name: str, ref: str, keys: Iterable[object]
) -> SnapshotValue:
    """Return the snapshot with the rows that have `keys` taken from the source.

    A row that the source lacks is removed. A column that the source lacks keeps its current value,
    or takes its default if the row is no longer on the branch.
    """
    old, now = _versions(snapshot, source, name, ref)
    if now is None or not same_key_columns(old.schema, now.schema):
        why = "has another key now" if now else "is not on the branch"
        raise InputError(f"table {name!r} {why}, so it can only be restored whole")
    schema, given = now.schema, list(keys)
    matched = counterparts(schema.value_columns, old.schema.value_columns)
    edits: dict[Key, Row | None] = {}
    spans: dict[int, Span] = {}
    for key, there, here in zip(given, _spelled(old, given), _spelled(now, given)):
        was, row = old.rows.get(there), now.rows.get(here)
        if was is None and row is None:
            raise NotFoundError(f"no row {brief(key)} in table {name!r}, on the branch or in {ref}")
        if row is not None:
            edits[here] = None
        if was is None:
            continue
        restored = converted_key(there, old.schema, schema)
        if restored is None or (schema.integer_key and type(restored) is not int):
            raise InputError(f"the key {brief(there)} no longer fits table {name!r}")
        cells, named = {}, old.schema.named(was)
        for place, column in enumerate(schema.value_columns):
            if column.id in matched:
                cells[place] = cast(named[matched[column.id].name], column.affinity)
            elif row is None:
                cells[place] = ddl.default_of(column)
        edits[restored] = with_cells(schema, row, cells)
        if type(restored) is int and (span := old.origins.at(restored)):
            spans[restored] = span.cut(restored, restored)
    origins = now.origins.assigned(sorted(spans.values()))
    return snapshot.with_rows(now.edited(edits).with_origins(origins))


def _spelled(table: TableValue, keys: list[object]) -> list[Key]:
    """Return the user's keys as the table stores them, which a collation may spell differently."""
    found = [lookup_key(table.schema, key) for key in keys]
    for key, fitted in zip(keys, found):
        if fitted is None:
            names = ", ".join(column.name for column in table.schema.key_columns)
            raise InputError(f"table {table.schema.name!r} is keyed by ({names}), not {brief(key)}")
    return list(spelled_as(table, found))
