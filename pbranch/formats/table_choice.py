"""Taking only some tables of a database, and what must then stay behind."""

from collections.abc import Callable, Collection

from pbranch.errors import InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema import virtual
from pbranch.schema.broken_definitions import broken_definitions
from pbranch.schema.definitions import Catalog, SchemaObject, check_name
from pbranch.schema.sqltext import fold


def chosen_tables(table: object) -> tuple[str, ...] | None:
    """The names in a `table` argument, each once. None stands for no choice."""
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
    """These tables, with their indexes and the triggers that need no others."""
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
    """These folded names, and those of the virtual tables that are derived from them."""
    derived = (item for item in objects if item.kind == "virtual table")
    more = {item.table for item in derived if virtual.parsed(item.sql).source in chosen}
    return chosen if more <= chosen else with_indexes(chosen | more, objects)


def self_contained(catalog: Catalog, every: set[str], note: Callable[[str], None]) -> Catalog:
    """Without the views and triggers that need one of `every` table and view that stays behind.

    One that fails for another reason, such as a function of its own application, is kept: that
    application can still use it.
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
        rest = tuple(item for item in kept if item.table not in gone)  # which may have used those
        return self_contained(Catalog(catalog.schemas, rest), every, note)
    for item in kept:
        if complaint := found.get(item.id):
            fires = item.kind == "trigger"
            use = f"a write to {item.table!r} that fires it" if fires else "reading it"
            note(f"kept {item.kind} {item.name!r}, but {use} will fail here: {complaint}")
    return Catalog(catalog.schemas, tuple(kept))
