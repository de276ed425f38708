"""Merging the definitions of three snapshots.

Names are settled first. SQLite then renames each side's definitions to match, so that an index or a
CHECK follows a column that the other side renamed. The remaining differences are compared as SQL
text, part by part: each column definition, each table constraint, and the table's options.

For example, if we renamed `legs` to `paws` and they added `CHECK (legs > 0)`, their text becomes
`CHECK (paws > 0)` before it is compared. In this module, `place` is BASE, OURS or THEIRS.
"""

from collections.abc import Sequence

from pbranch.errors import InputError
from pbranch.identity.keys import (
    holds_altered_key,
    keys_fit,
    same_key_columns,
    same_key_types,
    under_key_of,
)
from pbranch.identity.renaming import altered, renaming_steps
from pbranch.merge.conflict import BASE, OURS, THEIRS, ConflictResolver, Side
from pbranch.merge.schemas.column_order import column_order
from pbranch.merge.schemas.names import PLACE, Chooser, TablePlan, Trio, separate, trios
from pbranch.merge.schemas.objects import merged_objects
from pbranch.merge.schemas.row_layout import AlignedTable, prepare, values_changed
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Column, Named, Schema, SchemaObject
from pbranch.schema.sqltext import fold, join_table, keywords, names, quote, split_table, words


class SchemaMerge:
    """One merge of three schemas. Creating it settles the names, and `result` does the rest."""

    def __init__(self, sides: Sequence[SnapshotValue], resolver: ConflictResolver) -> None:
        self._sides = sides
        self._resolver = resolver
        self._trios = trios(*(side.catalog.schemas for side in sides))
        for trio in self._trios:
            self._chooser(trio).name(trio, "table", self._table_changed)
        separate(self._trios, "table", self._chooser)
        self._plans = [self._plan(trio) for trio in self._trios if trio.name is not None]

    def result(self) -> tuple[list[AlignedTable], list[SchemaObject]]:
        """Return the merged tables, ready for their rows to be merged, and the other objects.

        Raises MergeStopped if the definitions cannot be combined.
        """
        subject = ""
        try:
            renamed = [self._renamed(place) for place in range(3)]
            tables = []
            for plan in self._plans:
                subject = plan.trio.name or ""
                texts = [r[0][subject] if t else None for t, r in zip(plan.tables, renamed)]
                tables.append(prepare(plan, self._define(plan, texts)))
        except InputError as error:
            raise self._resolver.stuck(subject, error) from None
        objects = merged_objects(
            tuple(table.schema for table in tables),
            self._plans,
            [found for _, found in renamed],
            [side.catalog for side in self._sides],
            self._resolver,
        )
        return tables, objects

    def _chooser(self, trio: Trio[Schema]) -> Chooser:
        return Chooser(self._resolver, trio.name or trio.newest.name)

    def _table(self, trio: Trio[Schema], place: int) -> TableValue | None:
        schema = trio.sides[place]
        return self._sides[place].tables[schema.folded] if schema else None

    def _uses(self, place: int, table: Schema, name: str) -> int:
        """Count how often a name occurs in those definitions of a side that mention a table."""
        texts = self._sides[place].catalog.texts()
        return sum(words(sql).count(fold(name)) for sql in texts if table.folded in names(sql))

    def _table_changed(self, trio: Trio[Schema], side: Side) -> bool:
        """Has a side changed a table's definition or rows, or begun to use it in a definition?"""
        old, new = self._table(trio, BASE), self._table(trio, PLACE[side])
        assert old and new
        return (
            words(old.schema.sql) != words(new.schema.sql)
            or not rowdiff.equal(old.rows, new.rows)
            or self._uses(PLACE[side], new.schema, new.schema.name)
            > self._uses(BASE, old.schema, old.schema.name)
        )

    def _plan(self, trio: Trio[Schema]) -> TablePlan:
        """Decide which versions of a table take part, which columns remain, and their names.

        If our version and theirs cannot be merged, as when their keys differ, only one takes part.
        """
        base, ours, theirs = (self._table(trio, place) for place in range(3))
        chooser = self._chooser(trio)
        if ours and theirs and (differing := _irreconcilable(base, ours, theirs)):
            subjects = trio.subjects("key")
            changed = [
                not base or chooser.disputed(subjects) or self._table_changed(trio, side)
                for side in ("ours", "theirs")
            ]
            side = "ours" if changed[0] else "theirs"
            if all(changed):
                side = chooser.ask(
                    subjects, f"both sides changed it, and their {differing} differ", ()
                )
            ours, theirs = (ours, None) if side == "ours" else (None, theirs)
        base = under_key_of(base, ours.schema) if base and ours and theirs else None
        tables = (base, ours, theirs)
        columns = trios(*(table.schema.columns if table else () for table in tables))

        def changed_by(column: Trio[Column], side: Side) -> bool:
            old, new, was, now = base, tables[PLACE[side]], column.base, column.on(side)
            assert old and new and was and now
            return (
                words(_part(old.schema, was)) != words(_part(new.schema, now))
                or self._uses(PLACE[side], new.schema, now.name)
                > self._uses(BASE, old.schema, was.name)
                or values_changed(old, was, new, now)
            )

        for column in columns:
            chooser.name(column, "column", changed_by)
        separate(columns, "column", lambda _: chooser)
        return TablePlan(trio, tables, columns)

    def _renamed(self, place: int) -> tuple[dict[str, str], list[SchemaObject]]:
        """Return one side's table SQL and other objects, renamed to the names of the result."""
        catalog = self._sides[place].catalog
        steps = []
        for plan in self._plans:
            if (table := plan.tables[place]) and not table.schema.is_virtual:
                alter = f"ALTER TABLE {quote(table.schema.name)} RENAME COLUMN"
                steps += [f"{alter} {a} TO {b}" for a, b in _renames(plan.columns, place)]
        steps += [f"ALTER TABLE {a} RENAME TO {b}" for a, b in _renames(self._trios, place)]
        return altered(catalog, steps)

    def _define(self, plan: TablePlan, texts: Sequence[str | None]) -> Schema:
        """Merge a table's three CREATE TABLE texts, which already use the names of the result."""
        trio, chooser = plan.trio, self._chooser(plan.trio)
        assert trio.name is not None
        if any(table and table.schema.is_virtual for table in plan.tables[OURS:]):
            was, ours, theirs = (sql and words(sql) for sql in texts)
            place = THEIRS if not ours or (theirs and ours == was != theirs) else OURS
            return _identified(plan, texts[place] or "")
        split = [split_table(sql) if sql else ([], "") for sql in texts]
        parts = []
        remaining = _in_order(plan, chooser)
        for column in remaining:
            versions = [
                found[table.schema.columns.index(item)] if table and item else None
                for table, item, (found, _) in zip(plan.tables, column.sides, split)
            ]
            part = versions[OURS] or versions[THEIRS]
            if versions[OURS] and versions[THEIRS]:
                reason = f"we define {versions[OURS]} and they define {versions[THEIRS]}"
                old, mine, other = (text and words(text) for text in versions)
                subjects = column.subjects("definition")
                if _generation_loses_cells(plan, column):
                    old = None
                side = chooser.pick(subjects, old, mine, other, reason, (column.name or "",))
                part = versions[PLACE[side]]
            parts.append(part or "")
        old_rules, our_rules, their_rules = (
            {words(rule): rule for rule in found[len(table.schema.columns) :]} if table else {}
            for table, (found, _) in zip(plan.tables, split)
        )
        rules = [
            rule
            for id, rule in (their_rules | our_rules).items()
            if id not in old_rules or (id in our_rules and id in their_rules)
        ]
        if any("primary" in keywords(part) for part in parts):
            # A column declares the primary key, so no table constraint may declare it too.
            rules = [rule for rule in rules if "primary" not in keywords(rule)]
        rules = _one_primary_key(rules)
        options = split[OURS if texts[OURS] else THEIRS][1]
        if texts[OURS] and texts[THEIRS]:
            old, mine, other = (words(text) for _, text in split)
            reason = "the two sides gave it different options"
            options = split[
                PLACE[chooser.pick(trio.subjects("options"), old, mine, other, reason)]
            ][1]
        sql = join_table(trio.name, parts + rules, options)
        # Keep a side's own text, with its layout and comments, if it says the same.
        preferred = (THEIRS, OURS) if texts[BASE] == texts[OURS] else (OURS, THEIRS)
        for place in preferred:
            text = texts[place]
            if text and _gist(*split[place], len(parts)) == _gist(
                parts + rules, options, len(parts)
            ):
                sql = text
                break
        return _identified(plan, sql)


def _identified(plan: TablePlan, sql: str) -> Schema:
    """Return the schema for a merged table's SQL, with the table and column ids of the plan.

    If a side has that very schema, its object is reused.
    """
    id = plan.trio.newest.id
    ids = {fold(column.name): column.newest.id for column in plan.columns if column.name}
    for table in plan.tables[OURS:]:
        same = table and table.schema.sql == sql and table.schema.id == id
        if table and same and {fold(c.name): c.id for c in table.schema.columns} == ids:
            return table.schema
    return ddl.describe(sql).with_ids(id, ids)


def _irreconcilable(base: TableValue | None, ours: TableValue, theirs: TableValue) -> str:
    """Return what keeps two tables from being merged: "definitions", "keys", or "" for nothing."""
    if ours.schema.is_virtual or theirs.schema.is_virtual:
        old = base.schema if base else None
        if not virtual.reconcilable(old, ours.schema, theirs.schema):
            return "definitions"
    return "" if _keys_agree(base, ours, theirs) else "keys"


def _keys_agree(base: TableValue | None, ours: TableValue, theirs: TableValue) -> bool:
    """Can the rows of both sides go under one key?

    The key columns must be the same. Where one side changed the key's type, or made it the rowid,
    the other side's keys must fit.
    """
    if not same_key_columns(ours.schema, theirs.schema):
        return False
    if same_key_types(ours.schema, theirs.schema):
        return keys_fit(ours, theirs.schema) and keys_fit(theirs, ours.schema)
    for kept, changed in ((ours, theirs), (theirs, ours)):
        if (
            base
            and same_key_columns(base.schema, kept.schema)
            and same_key_types(base.schema, kept.schema)
        ):
            return keys_fit(kept, changed.schema) and not holds_altered_key(changed, base)
    return False


def _in_order(plan: TablePlan, chooser: Chooser) -> list[Trio[Column]]:
    """Return the columns that remain, in the order of the merged table."""
    remaining = {column.name: column for column in plan.columns if column.name is not None}
    orders = []
    for place, table in enumerate(plan.tables):
        final = {column.sides[place]: name for name, column in remaining.items()}
        orders.append([final[c] for c in table.schema.columns if c in final] if table else [])
    return [remaining[name] for name in column_order(orders, chooser, plan.trio.subjects("order"))]


def _generation_loses_cells(plan: TablePlan, column: Trio[Column]) -> bool:
    """Did one side switch a column between stored and generated, while the other wrote values?

    For a column that was stored, only writes to that column count. For one that was generated, any
    change to the table's rows does.
    """
    base, was = plan.tables[BASE], column.base
    for table, now, other in (
        (plan.tables[OURS], column.ours, column.theirs),
        (plan.tables[THEIRS], column.theirs, column.ours),
    ):
        if (
            base
            and was
            and table
            and now
            and other
            and was.generated == now.generated != other.generated
        ):
            if was.generated:
                return not rowdiff.equal(base.rows, table.rows)
            return values_changed(base, was, table, now)
    return False


def _part(schema: Schema, column: Column) -> str:
    """Return the SQL that defines one column."""
    return split_table(schema.sql)[0][schema.columns.index(column)]


def _gist(parts: list[str], options: str, columns: int) -> tuple[object, ...]:
    """Return a form of a table's definition that ignores layout and the order of constraints."""
    said = list(map(words, parts))
    return said[:columns], sorted(said[columns:]), words(options)


def _one_primary_key(rules: list[str]) -> list[str]:
    """Drop all PRIMARY KEY constraints but the last from a list of table constraints."""
    keys = [rule for rule in rules if "primary" in keywords(rule)]
    return [rule for rule in rules if rule not in keys[:-1]]


def _renames(found: Sequence[Trio[Named]], place: int) -> list[tuple[str, str]]:
    """Return the renames that give one side's tables or columns their final names."""
    items = [trio.sides[place] for trio in found]
    return renaming_steps([(item.name if item else None, t.name) for item, t in zip(items, found)])
