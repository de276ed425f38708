"""Taking only some tables of a database, and what must then stay behind."""

from collections.abc import Callable, Collection

from pbranch.errors import InputError
from pbranch.values.broken_definitions import broken_definitions
from pbranch.values.schema import Catalog, check_name
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold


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
    chosen = {snapshot.table(name).schema.folded for name in names}
    tables = [table for table in snapshot.in_order() if table.schema.folded in chosen]
    objects = snapshot.catalog.objects
    own = tuple(item for item in objects if item.table in chosen and item.kind != "pragma")
    every = {*snapshot.tables, *(item.table for item in objects)}
    catalog = self_contained(Catalog(tuple(table.schema for table in tables), own), every, note)
    return SnapshotValue.of(tables, catalog.objects)


def self_contained(catalog: Catalog, every: set[str], note: Callable[[str], None]) -> Catalog:
    """Without the views and triggers that need one of `every` table and view that stays behind.

    One that fails for another reason, such as a function of its own application, is kept: that
    application can still use it.
    """
    behind = every - {schema.folded for schema in catalog.schemas}
    found, kept = broken_definitions(catalog), []
    for item in catalog.objects:
        complaint = found.get(item.id, "")
        missing = fold(complaint).removeprefix("no such table: ").removeprefix("main.")
        if missing in behind:
            note(f"left out {item.kind} {item.name!r}: it uses {missing!r}")
            continue
        kept.append(item)
        if complaint:
            use = (
                "reading it" if item.kind == "view" else f"a write to {item.table!r} that fires it"
            )
            note(f"kept {item.kind} {item.name!r}, but {use} will fail here: {complaint}")
    return Catalog(catalog.schemas, tuple(kept))
