"""Merging indexes, views and triggers, once all sides use the same table and column names."""

from collections.abc import Sequence

from pbranch.errors import InputError
from pbranch.identity.renaming import SPARE
from pbranch.merge.conflict import OURS, THEIRS, ConflictResolver
from pbranch.merge.schemas.names import PLACE, Chooser, TablePlan
from pbranch.schema import ddl
from pbranch.schema.broken_definitions import broken_definitions
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import fold, words

Objects = dict[tuple[str, str], SchemaObject]


def merged_objects(
    schemas: tuple[Schema, ...],
    plans: Sequence[TablePlan],
    renamed: Sequence[Sequence[SchemaObject]],
    originals: Sequence[Catalog],
    resolver: ConflictResolver,
) -> list[SchemaObject]:
    """Merge the indexes, views, triggers and other objects that go with the merged `schemas`.

    `renamed` has each side's objects under the names of the result, and `originals` has each side's
    catalog as it was. Both list the base, ours and theirs. An object that the merge would break is
    a conflict.
    """
    sides = [{item.id: item for item in side} for side in renamed]
    merged = _three_way({fold(plan.trio.name or ""): plan for plan in plans}, sides, resolver)
    asked = set()
    while True:
        catalog = _buildable(schemas, merged, resolver)
        found = {} if resolver.open or resolver.combining else broken_definitions(catalog)
        for side in originals[OURS:] if found else ():  # what was broken before may stay so
            known = broken_definitions(side)
            found = {id: why for id, why in found.items() if id not in known}
        if not found:
            return list(catalog.objects)
        (kind, name), why = min(found.items())
        if kind == "table" or (kind, name) in asked:
            raise resolver.stuck(name, why)
        asked.add((kind, name))
        item = merged.pop((kind, name))
        reason = f"{kind} {item.name!r} would no longer work: {why}"
        chosen = sides[PLACE[Chooser(resolver, item.table).ask([], reason, ())]].get(item.id)
        if chosen and SPARE not in chosen.sql:
            merged[item.id] = chosen


def _three_way(
    plans: dict[str, TablePlan], sides: Sequence[Objects], resolver: ConflictResolver
) -> Objects:
    """Choose a version of each object, or none. `plans` is keyed by folded table name."""
    merged = {}
    for id, item in (sides[OURS] | sides[THEIRS]).items():
        old, mine, other = versions = [side.get(id) for side in sides]
        plan = plans.get(item.table) if item.kind in ("index", "trigger", "setting") else None
        if plan and not (plan.tables[OURS] and plan.tables[THEIRS]):
            # Only one side's table remains, so take that side's object.
            chosen = mine if plan.tables[OURS] else other
        else:
            reason = f"both sides changed {item.kind} {item.name!r}"
            chooser = Chooser(resolver, plan.trio.name if plan and plan.trio.name else item.name)
            old_text, our_text, their_text = (v and words(v.sql) for v in versions)
            side = chooser.pick([id], old_text, our_text, their_text, reason)
            chosen = mine if side == "ours" else other
            if our_text == their_text and plan and _only_they_redefined(plan):
                chosen = other  # with their exact text, their kept copy fits the result
        if chosen and not _uses_dropped(chosen, plan if chosen != old else None):
            merged[id] = chosen
    return merged


def _only_they_redefined(plan: TablePlan) -> bool:
    base, ours, theirs = (table and words(table.schema.sql) for table in plan.tables)
    return base == ours != theirs


def _uses_dropped(item: SchemaObject, plan: TablePlan | None) -> bool:
    """Does an object need a table or column that the merge drops? It is then dropped too."""
    if SPARE in item.sql:
        return True
    if plan is None or item.kind != "index":
        return False
    remaining = {fold(column.name) for column in plan.columns if column.name is not None}
    dropped = {fold(column.newest.name) for column in plan.columns} - remaining
    said = words(item.sql)
    return not dropped.isdisjoint(said[said.index("(") :])


def _buildable(schemas: tuple[Schema, ...], merged: Objects, resolver: ConflictResolver) -> Catalog:
    """Return the catalog of the merged definitions, less the objects whose table or view is gone.

    Raises MergeStopped if SQLite refuses to create one of the definitions.
    """
    owners = {schema.folded for schema in schemas}
    own = "view", "pragma", "virtual table"
    owners.update(item.table for item in merged.values() if item.kind in own)
    objects = [item for item in merged.values() if item.table in owners]
    subject = ""
    try:
        may_clash = objects or any(schema.is_virtual for schema in schemas)
        with ddl.scratch(Catalog(schemas if may_clash else ())) as connection:
            for item in ddl.in_creation_order(objects):
                subject = item.table
                connection.execute(ddl.definition(item))
    except InputError as error:
        raise resolver.stuck(subject, error) from None
    return Catalog(schemas, tuple(objects))
