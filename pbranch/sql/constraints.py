"""Finding the constraints that a new snapshot breaks and the old one did not."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing
from itertools import groupby
from typing import NamedTuple

from pbranch.errors import ConstraintError, brief
from pbranch.sql.internal_cursor import InternalCursor
from pbranch.sql.mirror import Mirror, as_stored, split_row
from pbranch.sql.parents import Parent, matching, parent_terms
from pbranch.storage.pinned import PinnedSnapshot
from pbranch.values import ddl, rowdiff
from pbranch.values.cells import Key, Row, key_cells
from pbranch.values.schema import Catalog, Schema
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold, quote, words
from pbranch.values.table import TableValue


class Violation(NamedTuple):
    schema: Schema
    key: Key
    columns: tuple[str, ...]
    reason: str
    rival: Key = None  # the row that holds the same UNIQUE value
    parent: Parent | None = None
    blank: tuple[str, ...] = ()  # every NOT NULL column that is NULL: SQLite names only the first


class Checker:
    """Tries the changed rows in a mirror, which stays warm from one check to the next.

    A check costs the changes, plus a scan at SQLite's speed of each table whose foreign keys they
    could break.
    """

    def __init__(self) -> None:
        self._mirror: Mirror | None = None

    def forget(self) -> None:
        self._mirror = None

    def require(
        self, before: PinnedSnapshot, after: SnapshotValue, foreign_keys: bool = True
    ) -> None:
        for found in self.violations(before, after, foreign_keys):
            raise ConstraintError(
                f"row {brief(found.key)} of {found.schema.name!r}: {found.reason}"
            )

    def violations(
        self, before: PinnedSnapshot, after: SnapshotValue, foreign_keys: bool
    ) -> list[Violation]:
        old = before.snapshot
        start = {name: _unchanged_part(old, after, name) for name in after.tables}
        changed = {
            n for n, table in start.items() if not rowdiff.equal(table.rows, after.tables[n].rows)
        }
        tried = changed & after.catalog.guarded
        moved = changed | {
            n for n, t in old.tables.items() if n not in start or start[n].rows is not t.rows
        }
        children = [
            schema
            for schema in after.catalog.schemas
            if foreign_keys
            and schema.parents
            and moved.intersection([schema.folded, *schema.parents])
        ]
        if not (tried or children):
            return []
        # Out of its place while in use, so that one left half updated is never used again.
        mirror, self._mirror = self._mirror, None
        mirror = mirror or scratch_mirror()
        mirror.follow(bare(list(start.values()), after.catalog), before.keep)
        mirror.load(tried | _involved(children))
        mirror.internal.run("BEGIN")
        found, loosened = [], mirror.schema.loosened()
        for name in sorted(tried):
            refused = list(_try(mirror, start[name], after.tables[name]))
            if name in loosened:
                refused = tried_alone(start[name], after.tables[name], after.catalog)
            found += refused
        orphans = [v for schema in children for v in _orphans(mirror, schema)]
        mirror.internal.run("ROLLBACK")
        if orphans:
            ids = {orphan.schema.id for orphan in orphans}
            children = [s for s in old.catalog.schemas if s.id in ids]
            mirror.follow(bare(old.in_order(), old.catalog), before.keep)
            mirror.load(_involved(children))
            known = {_identity(v) for schema in children for v in _orphans(mirror, schema)}
            found += [orphan for orphan in orphans if _identity(orphan) not in known]
        self._mirror = mirror
        return found


def scratch_mirror() -> Mirror:
    connection = sqlite3.connect(":memory:", isolation_level=None, check_same_thread=False)
    return Mirror(InternalCursor(connection).furnish(), lenient=True)


def tried_alone(before: TableValue, after: TableValue, catalog: Catalog) -> list[Violation]:
    """The changed rows that a table refuses, whatever is wrong with its others. O(rows)."""
    empty = TableValue(after.schema)
    changed = [key for key, _, _ in rowdiff.changes(before.rows, after.rows)]
    others = before.edited(dict.fromkeys(changed))
    mirror = scratch_mirror()
    with closing(mirror.internal.connection):
        mirror.follow(SnapshotValue.of([empty], catalog.indexes(after.schema)))
        list(_try(mirror, empty, others))
        return list(_try(mirror, others, after))


def _unchanged_part(old: SnapshotValue, new: SnapshotValue, name: str) -> TableValue:
    """The old table if its rules are the same. Otherwise an empty one: every row must be tried."""
    was, schema = old.tables.get(name), new.tables[name].schema
    rules = [[i.sql for i in side.catalog.indexes(schema) if i.guards] for side in (old, new)]
    if was and was.schema.sql == schema.sql and set(rules[0]) >= set(rules[1]):
        return TableValue(schema, was.rows)
    return TableValue(schema)


def bare(tables: list[TableValue], catalog: Catalog) -> SnapshotValue:
    """These tables with their indexes, and no triggers or views."""
    indexes = [item for item in catalog.objects if item.kind == "index"]
    return SnapshotValue.of(sorted(tables, key=lambda table: table.schema.name), indexes)


def _involved(children: list[Schema]) -> set[str]:
    return {name for schema in children for name in (schema.folded, *schema.parents)}


def _identity(orphan: Violation) -> tuple[object, ...]:
    return orphan.schema.id, orphan.key, orphan.parent and orphan.parent.cells


def _try(mirror: Mirror, before: TableValue, after: TableValue) -> Iterator[Violation]:
    schema = after.schema
    changes = list(rowdiff.changes(before.rows, after.rows))
    mirror.delete(schema, [key for key, was, _ in changes if was is not None])
    insert = mirror.insert_sql(schema)
    for key, _, row in changes:
        if row is None:
            continue
        cells = (*key_cells(key), *row)
        try:
            mirror.internal.run(insert, cells)
        except sqlite3.DatabaseError as error:  # an expression may fail too, as on bad JSON
            reason = str(error)
            said = words(reason.partition(":")[2])
            columns = tuple(
                column.name
                for column in schema.columns
                if fold(column.name) in said or f"{schema.name}.{column.name}," in f"{reason},"
            )
            rival = _rival(mirror, schema, cells) if reason.startswith("UNIQUE") else None
            held = "" if rival is None else f" (row {brief(rival)} has the same value)"
            blank = _blank(mirror, schema, row) if reason.startswith("NOT NULL") else ()
            yield Violation(schema, key, columns, reason + held, rival, blank=blank)


def _blank(mirror: Mirror, schema: Schema, row: Row) -> tuple[str, ...]:
    sql = 'SELECT name FROM pragma_table_info(?) WHERE "notnull"'
    required = {name for (name,) in mirror.internal.run(sql, (schema.name,))}
    return tuple(n for n, cell in schema.named(row).items() if cell is None and n in required)


def _rival(mirror: Mirror, schema: Schema, cells: Row) -> Key:
    """An upsert that changes nothing tells which row is in the way."""
    keys = ddl.key_sql(schema)
    column = ddl.stored_sql(schema)[-1]
    upsert = f"ON CONFLICT DO UPDATE SET {column} = {column} RETURNING {', '.join(keys)}"
    return split_row(
        schema, mirror.internal.run(f"{mirror.insert_sql(schema)} {upsert}", cells)[0]
    )[0]


def _orphans(mirror: Mirror, schema: Schema) -> Iterator[Violation]:
    """Our own query: SQLite's foreign_key_check cannot name the rows of every kind of table."""
    listed = mirror.internal.run(
        'SELECT id, "table", "from", "to" FROM pragma_foreign_key_list(?) ORDER BY id, seq',
        (schema.name,),
    )
    for (_, name), group in groupby(listed, key=lambda row: row[:2]):
        sources, targets = zip(*(row[2:] for row in group))
        own = [f"child.{quote(column)}" for column in sources]
        tests = [f"{column} IS NOT NULL" for column in own]
        parent = mirror.reflected.snapshot.tables.get(fold(name))
        terms = parent_terms(mirror.internal, parent.schema, targets) if parent else ()
        if parent and terms:
            tests.append(f"NOT EXISTS (SELECT 1 {matching(parent.schema, terms, own)})")
        keys = [f"child.{column}" for column in ddl.key_sql(schema)]
        for cells in mirror.internal.run(
            f"SELECT {as_stored(keys + own)} FROM {quote(schema.name)} AS child"
            f" WHERE {' AND '.join(tests)}"
        ):
            key, wanted = split_row(schema, cells)
            reason = (
                f"FOREIGN KEY constraint failed: {schema.name}({', '.join(sources)}) refers to"
                f" {name}({', '.join(map(brief, wanted))}), which is missing"
            )
            yield Violation(schema, key, sources, reason, None, Parent(fold(name), terms, wanted))
