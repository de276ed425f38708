"""Trying rows in a mirror, and naming the constraints that they break."""

import sqlite3
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from pbranch.errors import brief
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key, Row, key_cells
from pbranch.rowmap.trie import Change
from pbranch.schema import ddl
from pbranch.schema.definitions import Schema
from pbranch.schema.foreign_keys import read_foreign_keys
from pbranch.schema.sqltext import fold, quote, words
from pbranch.sql.constraints.parent_rows import Parent, matching, parent_terms
from pbranch.sql.working_copy.internal_cursor import is_refusal
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.selecting import as_stored, split_row

_FEW = 900  # the most keys to list in a query


class Violation(NamedTuple):
    """One row that breaks a constraint, with the columns involved and a message for the user."""

    schema: Schema
    key: Key
    columns: tuple[str, ...]
    reason: str
    rival: Key = None  # the row that holds the same UNIQUE value
    parent: Parent | None = None  # the missing row, if a foreign key is broken
    blank: tuple[str, ...] = ()  # every NOT NULL column that is NULL: SQLite names only the first


class Suspects(NamedTuple):
    """The only rows of a table that can have become orphans."""

    children: list[Key]  # its changed rows whose parents no lookup found
    # Its rows that refer to these deleted keys, by parent table. None stands for any key.
    parents: dict[str, list[Key] | None]


def refused(
    mirror: Mirror, schema: Schema, changes: Callable[[], Iterable[Change]]
) -> Iterator[Violation]:
    """Apply the changes to a table in the mirror, and yield a violation for each refused row."""
    mirror.delete(schema, (key for key, was, _ in changes() if was is not None))
    insert = mirror.insert_sql(schema)
    for key, _, row in changes():
        if row is None:
            continue
        cells = (*key_cells(key), *row)
        try:
            mirror.internal.run(insert, cells)
        except sqlite3.DatabaseError as error:  # an expression may fail too, as on bad JSON
            if not is_refusal(error) and not isinstance(error, sqlite3.DataError):
                raise
            reason = str(error)
            said = words(reason.partition(":")[2])
            columns = tuple(
                column.name
                for column in schema.columns
                if fold(column.name) in said or f"{schema.name}.{column.name}," in f"{reason},"
            )
            rival = _rival(mirror, schema, cells) if reason.startswith("UNIQUE") else None
            held = "" if rival is None else f" (row {brief(rival)} has the same value)"
            blank = _missing_values(mirror, schema, row) if reason.startswith("NOT NULL") else ()
            yield Violation(schema, key, columns, reason + held, rival, blank=blank)


def _missing_values(mirror: Mirror, schema: Schema, row: Row) -> tuple[str, ...]:
    """Return the names of the NOT NULL columns in which a row has NULL."""
    sql = 'SELECT name FROM pragma_table_info(?) WHERE "notnull"'
    required = {name for (name,) in mirror.internal.run(sql, (schema.name,))}
    return tuple(n for n, cell in schema.named(row).items() if cell is None and n in required)


def _rival(mirror: Mirror, schema: Schema, cells: Row) -> Key:
    """Return the key of the row that already has a UNIQUE value of these cells.

    An upsert that changes nothing makes SQLite name that row.
    """
    keys = ddl.key_sql(schema)
    column = ddl.stored_sql(schema)[-1]
    upsert = f"ON CONFLICT DO UPDATE SET {column} = {column} RETURNING {', '.join(keys)}"
    return split_row(
        schema, mirror.internal.run(f"{mirror.insert_sql(schema)} {upsert}", cells)[0]
    )[0]


def orphans(
    mirror: Mirror, schema: Schema, suspects: Suspects | None = None
) -> Iterator[Violation]:
    """Yield a violation for each foreign key of a row that finds no parent.

    `suspects` may narrow the search. We use our own query, because SQLite's foreign_key_check
    cannot name the rows of every kind of table.
    """
    for foreign in read_foreign_keys(mirror.internal.run, schema.name):
        sources, name, targets = foreign
        own = [f"child.{quote(column)}" for column in sources]
        tests = [f"{column} IS NOT NULL" for column in own]
        parent = mirror.state.snapshot.tables.get(fold(name))
        terms = parent_terms(mirror.internal, parent.schema, foreign) if parent else ()
        if parent and terms:
            tests.append(f"NOT EXISTS (SELECT 1 {matching(parent.schema, terms, own)})")
        keys = [f"child.{column}" for column in ddl.key_sql(schema)]
        among, values = _narrowed(schema, sources, parent, targets, suspects)
        tests += among
        for cells in mirror.internal.run(
            f"SELECT {as_stored(keys + own)} FROM {quote(schema.name)} AS child"
            f" WHERE {' AND '.join(tests)}",
            values,
        ):
            key, wanted = split_row(schema, cells)
            reason = (
                f"FOREIGN KEY constraint failed: {schema.name}({', '.join(sources)}) refers to"
                f" {name}({', '.join(map(brief, wanted))}), which is missing"
            )
            yield Violation(schema, key, sources, reason, None, Parent(fold(name), terms, wanted))


def _narrowed(
    schema: Schema,
    sources: Sequence[str],
    parent: TableValue | None,
    targets: Sequence[str],
    suspects: Suspects | None,
) -> tuple[list[str], list[Key]]:
    """Return an SQL condition that only the suspects pass, in a list, and its parameters.

    Both lists are empty unless the condition is simple: the suspects are few, and any deleted
    parent is a rowid that an integer column refers to.
    """
    if suspects is None or parent is None or len(schema.key) > 1 or len(sources) > 1:
        return [], []
    gone = suspects.parents.get(parent.schema.folded, [])
    column = next(c for c in schema.columns if fold(c.name) == fold(sources[0]))
    rowid = parent.schema.key_columns[0].name
    to_rowid = parent.schema.integer_key and fold(targets[0] if targets else rowid) == fold(rowid)
    if gone is None or len(gone) + len(suspects.children) > _FEW:
        return [], []
    if parent.schema.folded in suspects.parents and not (to_rowid and column.affinity == "INTEGER"):
        return [], []
    lists = (ddl.key_sql(schema)[0], suspects.children), (quote(column.name), gone)
    tests = [f"child.{name} IN ({', '.join('?' * len(keys))})" for name, keys in lists if keys]
    return [f"({' OR '.join(tests) or 0})"], [*suspects.children, *gone]
