"""Choosing some of a database's tables, and leaving out the definitions that need the others."""

from collections.abc import Callable, Collection

from pbranch.errors import InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema import virtual
from pbranch.schema.broken_definitions import broken_definitions
from pbranch.schema.definitions import Catalog, SchemaObject, check_name
from pbranch.schema.sqltext import fold


def chosen_tables(table: object) -> tuple[str, ...] | None:
    """Return the names in a `table` argument without repeats, or None if the argument is None."""
    if table is None:
        return None
    names = [
        check_name("table", n) for n in (table if isinstance(table, tuple | list) else [table])
    ]
    if not names:
        raise InputError("table must name at least one table, or be None")
    return tuple({fold(name): name for name in names}.values())


def only(
    snapshot: SnapshotValue, names: Collection[str], note: Callable[[str], None]
) -> SnapshotValue:
    """Return a snapshot of just the named tables.

    It includes their indexes, the virtual tables derived from them, and those of their triggers
    that need no other table.
    """
    derived = snapshot.catalog.derived
    chosen = {fold(n) if fold(n) in derived else snapshot.table(n).schema.folded for n in names}
    chosen = with_indexes(chosen, snapshot.catalog.objects)
    tables = [table for table in snapshot.in_order() if table.schema.folded in chosen]
    objects = snapshot.catalog.objects
    own = tuple(item for item in objects if item.table in chosen and item.kind != "pragma")
    every = {*snapshot.tables, *(item.table for item in objects)}
    catalog = self_contained(Catalog(tuple(table.schema for table in tables), own), every, note)
    return SnapshotValue.of(tables, catalog.objects)


def with_indexes(chosen: set[str], objects: Collection[SchemaObject]) -> set[str]:
    """Return the folded names in `chosen`, plus the derived tables that are built on those tables.

    A full-text index is such a table. Tables that are derived from derived tables are included too.
    """
    derived = (item for item in objects if item.kind == "virtual table")
    more = {item.table for item in derived if virtual.parsed(item.sql).source in chosen}
    return chosen if more <= chosen else with_indexes(chosen | more, objects)


def self_contained(catalog: Catalog, every: set[str], note: Callable[[str], None]) -> Catalog:
    """Return `catalog` without the definitions that use a table or view that was left out.

    `every` has the folded names of all tables and views in the original database. A view or trigger
    that fails for another reason, such as calling a function of its own application, is kept,
    because that application can still use it. Both cases get a notice.
    """
    behind = every - {schema.folded for schema in catalog.schemas}
    found, kept = broken_definitions(catalog), []
    for item in catalog.objects:
        missing = fold(found.get(item.id, "")).removeprefix("no such table: ").removeprefix("main.")
        if missing in behind:
            note(f"left out {item.kind} {item.name!r}: it uses {missing!r}")
        else:
            kept.append(item)
    if gone := {name for name, item in catalog.derived.items() if item not in kept}:
        # Other definitions may use the derived tables that were just left out, so check again.
        rest = tuple(item for item in kept if item.table not in gone)
        return self_contained(Catalog(catalog.schemas, rest), every, note)
    for item in kept:
        if complaint := found.get(item.id):
            fires = item.kind == "trigger"
            use = f"a write to {item.table!r} that fires it" if fires else "reading it"
            note(f"kept {item.kind} {item.name!r}, but {use} will fail here: {complaint}")
    return Catalog(catalog.schemas, tuple(kept))
