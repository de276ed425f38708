"""Merging definitions.

Names are settled first. SQLite then renames each side's definitions to match, so that an index or
CHECK follows a column that the other side renamed. What is left is compared as text, part by part.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pbranch.errors import InputError
from pbranch.values import ddl, rowdiff
from pbranch.values.cells import Cell, Key, cast, same_cell
from pbranch.values.conflict import Conflict, MergeConflict, Referee, Side, in_order
from pbranch.values.diff import Comparison
from pbranch.values.merge_names import Chooser, Trio, separate, trios
from pbranch.values.rowmap import EMPTY, RowMap
from pbranch.values.schema import Catalog, Column, Named, Schema, SchemaObject, same_key
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold, join_table, keywords, names, quote, split_table, words
from pbranch.values.table import TableValue

BASE, OURS, THEIRS = range(3)
_PLACE = {"ours": OURS, "theirs": THEIRS}


class Prepared(NamedTuple):
    """A table of the result, with the rows of the three sides laid out for its schema."""

    schema: Schema
    rows: Sequence[RowMap]
    sequence: int
    only_ours: Sequence[int] = ()
    only_theirs: Sequence[int] = ()


class _Plan(NamedTuple):
    """A table that remains. A side whose rows take no part in it has None among the `tables`."""

    trio: Trio[Schema]
    tables: Sequence[TableValue | None]
    columns: list[Trio[Column]]


class SchemaMerge:
    def __init__(self, sides: Sequence[SnapshotValue], referee: Referee) -> None:
        self._sides = sides
        self._referee = referee
        self._trios = trios(*(side.catalog.schemas for side in sides))
        for trio in self._trios:
            self._chooser(trio).name(trio, "table", self._table_changed)
        separate(self._trios, "table", self._chooser)
        self._plans = [self._plan(trio) for trio in self._trios if trio.name is not None]

    def result(self) -> tuple[list[Prepared], list[SchemaObject]]:
        subject = ""
        try:
            renamed = [self._renamed(place) for place in range(3)]
            tables = []
            for plan in self._plans:
                subject = plan.trio.name or ""
                texts = [r[0][subject] if t else None for t, r in zip(plan.tables, renamed)]
                tables.append(self._prepare(plan, self._define(plan, texts)))
            objects = self._objects([found for _, found in renamed])
            with ddl.scratch(Catalog(tuple(table.schema for table in tables))) as connection:
                for item in ddl.in_creation_order(objects):
                    subject = item.table
                    connection.execute(ddl.definition(item))
        except InputError as error:
            reason = f"the two schemas do not combine ({error}): change one of them first"
            stuck = Conflict("schema", subject, None, (), reason)
            raise MergeConflict(in_order([*self._referee.open, stuck])) from None
        return tables, objects

    def _chooser(self, trio: Trio[Schema]) -> Chooser:
        return Chooser(self._referee, trio.name or trio.newest.name)

    def _table(self, trio: Trio[Schema], place: int) -> TableValue | None:
        schema = trio.sides[place]
        return self._sides[place].tables[schema.folded] if schema else None

    def _uses(self, place: int, table: Schema, name: str) -> int:
        """How often a side's definitions that concern a table mention a name."""
        texts = self._sides[place].catalog.texts()
        return sum(words(sql).count(fold(name)) for sql in texts if table.folded in names(sql))

    def _table_changed(self, trio: Trio[Schema], side: Side) -> bool:
        old, new = self._table(trio, BASE), self._table(trio, _PLACE[side])
        assert old and new
        return (
            words(old.schema.sql) != words(new.schema.sql)
            or not rowdiff.equal(old.rows, new.rows)
            or self._uses(_PLACE[side], new.schema, new.schema.name)
            > self._uses(BASE, old.schema, old.schema.name)
        )

    def _plan(self, trio: Trio[Schema]) -> _Plan:
        base, ours, theirs = (self._table(trio, place) for place in range(3))
        chooser = self._chooser(trio)
        if ours and theirs and not same_key(ours.schema, theirs.schema):
            subjects = trio.subjects("key")
            changed = [
                not base or chooser.disputed(subjects) or self._table_changed(trio, side)
                for side in ("ours", "theirs")
            ]
            side = "ours" if changed[0] else "theirs"
            if all(changed):
                side = chooser.ask(subjects, "both sides changed it, and their keys differ", ())
            ours, theirs = (ours, None) if side == "ours" else (None, theirs)
        if not (base and ours and theirs and same_key(base.schema, ours.schema)):
            base = None
        tables = (base, ours, theirs)
        columns = trios(*(table.schema.columns if table else () for table in tables))

        def changed_by(column: Trio[Column], side: Side) -> bool:
            old, new, was, now = base, tables[_PLACE[side]], column.base, column.on(side)
            assert old and new and was and now
            return (
                words(_part(old.schema, was)) != words(_part(new.schema, now))
                or self._uses(_PLACE[side], new.schema, now.name)
                > self._uses(BASE, old.schema, was.name)
                or _values_changed(old, was, new, now)
            )

        for column in columns:
            chooser.name(column, "column", changed_by)
        separate(columns, "column", lambda _: chooser)
        return _Plan(trio, tables, columns)

    def _renamed(self, place: int) -> tuple[dict[str, str], list[SchemaObject]]:
        """One side's definitions under the names of the result."""
        catalog = self._sides[place].catalog
        steps = []
        for plan in self._plans:
            if table := plan.tables[place]:
                alter = f"ALTER TABLE {quote(table.schema.name)} RENAME COLUMN"
                steps += [f"{alter} {a} TO {b}" for a, b in _renames(plan.columns, place)]
        steps += [f"ALTER TABLE {a} RENAME TO {b}" for a, b in _renames(self._trios, place)]
        if not steps:
            return {schema.name: schema.sql for schema in catalog.schemas}, list(catalog.objects)
        with ddl.scratch(catalog) as connection:
            connection.execute("PRAGMA writable_schema = ON")  # a broken view must not stop us
            for step in steps:
                connection.execute(step)
            return ddl.read_definitions(connection.execute)

    def _define(self, plan: _Plan, texts: Sequence[str | None]) -> Schema:
        trio, chooser = plan.trio, self._chooser(plan.trio)
        assert trio.name is not None
        split = [split_table(sql) if sql else ([], "") for sql in texts]
        parts = []
        remaining = [column for column in plan.columns if column.name is not None]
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
                side = chooser.pick(subjects, old, mine, other, reason, (column.name or "",))
                part = versions[_PLACE[side]]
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
        if any(
            "primary" in keywords(part) for part in parts
        ):  # the key was declared in both styles
            rules = [rule for rule in rules if "primary" not in keywords(rule)]
        rules = _one_primary_key(rules)
        options = split[OURS if texts[OURS] else THEIRS][1]
        if texts[OURS] and texts[THEIRS]:
            old, mine, other = (words(text) for _, text in split)
            reason = "the two sides gave it different options"
            options = split[
                _PLACE[chooser.pick(trio.subjects("options"), old, mine, other, reason)]
            ][1]
        sql = join_table(trio.name, parts + rules, options)
        # Keep a side's own text, with its layout and comments, if it says the same.
        preferred = (THEIRS, OURS) if texts[BASE] == texts[OURS] else (OURS, THEIRS)
        for place in preferred:
            text = texts[place]
            if text and _gist(*split[place]) == _gist(parts + rules, options):
                sql = text
                break
        ids = {fold(column.name or ""): column.newest.id for column in remaining}
        for table in plan.tables[OURS:]:
            same = table and table.schema.sql == sql and table.schema.id == trio.newest.id
            if table and same and {fold(c.name): c.id for c in table.schema.columns} == ids:
                return table.schema
        return ddl.describe(sql).with_ids(trio.newest.id, ids)

    def _prepare(self, plan: _Plan, schema: Schema) -> Prepared:
        by_id = {column.newest.id: column for column in plan.columns if column.name is not None}
        columns = [by_id[column.id] for column in schema.value_columns]
        rows = []
        for place, table in enumerate(plan.tables):
            if table is None:
                rows.append(EMPTY)
                continue
            sources = [
                _source(target, column, place, plan.tables[BASE])
                for target, column in zip(schema.value_columns, columns)
            ]
            rows.append(table.projected(schema.value_columns, sources))
        return Prepared(
            schema,
            rows,
            max(table.sequence for table in plan.tables if table),
            [place for place, column in enumerate(columns) if not column.theirs],
            [place for place, column in enumerate(columns) if not column.ours],
        )

    def _objects(self, sides: Sequence[list[SchemaObject]]) -> list[SchemaObject]:
        base, ours, theirs = ({item.id: item for item in side} for side in sides)
        plans = {fold(plan.trio.name or ""): plan for plan in self._plans}
        merged = []
        for id, item in (ours | theirs).items():
            old, mine, other = versions = [side.get(id) for side in (base, ours, theirs)]
            plan = plans.get(item.table) if item.kind in ("index", "trigger") else None
            if plan and not (plan.tables[OURS] and plan.tables[THEIRS]):
                chosen = mine if plan.tables[OURS] else other  # it goes with its table
            else:
                reason = f"both sides changed {item.kind} {item.name!r}"
                name = plan.trio.name if plan and plan.trio.name else item.name
                old_text, our_text, their_text = (v and words(v.sql) for v in versions)
                side = Chooser(self._referee, name).pick(
                    [id], old_text, our_text, their_text, reason
                )
                chosen = mine if side == "ours" else other
            if chosen and not (plan and old != chosen and _uses_dropped(chosen, plan)):
                merged.append(chosen)
        owners = plans.keys() | {item.table for item in merged if item.kind in ("view", "pragma")}
        return [item for item in merged if item.table in owners]


def _part(schema: Schema, column: Column) -> str:
    return split_table(schema.sql)[0][schema.columns.index(column)]


def _gist(parts: list[str], options: str) -> tuple[object, ...]:
    return sorted(map(words, parts)), words(options)


def _one_primary_key(rules: list[str]) -> list[str]:
    keys = [rule for rule in rules if "primary" in keywords(rule)]
    return [rule for rule in rules if rule not in keys[:-1]]


def _uses_dropped(item: SchemaObject, plan: _Plan) -> bool:
    """A new index goes when a conflict over its column was settled by dropping the column."""
    remaining = {fold(column.name) for column in plan.columns if column.name is not None}
    dropped = {fold(column.newest.name) for column in plan.columns} - remaining
    return item.kind == "index" and not dropped.isdisjoint(words(item.sql)[3:])


def _renames(found: Sequence[Trio[Named]], place: int) -> list[list[str]]:
    """The steps to the final names. They pass through spare names, as two things may swap."""
    final = {fold(trio.name) for trio in found if trio.name is not None}
    away, back = [], []
    for number, trio in enumerate(found):
        item = trio.sides[place]
        if item and item.name != trio.name and (trio.name or fold(item.name) in final):
            spare = quote(f"pbranch spare {number}")
            away.append([quote(item.name), spare])
            if trio.name:
                back.append([spare, quote(trio.name)])
    return away + back


def _values_changed(old: TableValue, was: Column, new: TableValue, now: Column) -> bool:
    """Did a side put anything into a column that dropping the column would lose?"""
    if was.name not in old.schema.places or now.name not in new.schema.places:
        return False
    a, b = old.schema.places[was.name][0], new.schema.places[now.name][0]
    default = ddl.default_of(now)
    aligned = Comparison(old.schema, new.schema).aligned
    for key, _, after in rowdiff.changes(old.rows if aligned else EMPTY, new.rows):
        if after is not None:
            before = old.rows.get(key)
            if before is None and after[b] is None:
                continue
            if not same_cell(
                default if before is None else cast(before[a], now.affinity), after[b]
            ):
                return True
    return False


def _source(
    target: Column, column: Trio[Column], place: int, base: TableValue | None
) -> Column | Callable[[Key], Cell]:
    """Where one side's rows get a column of the result. Lacking it is no change to its cells."""
    own = column.sides[place]
    if own and not own.generated:
        return own
    default = ddl.default_of(target)
    if not (base and column.base) or column.base.generated:
        return lambda _: default
    rows, at = base.rows, base.schema.places[column.base.name][0]
    return lambda key: default if (row := rows.get(key)) is None else row[at]
