"""Warning of triggers that file a virtual table's rows under the hidden rowids of another table.

Only a table with an INTEGER PRIMARY KEY keeps its rowids on a branch. A search that joins by any
other rowid may later find the wrong row. SQLite tells an authorizer what a trigger reads and writes
as it compiles a statement that fires it, so the trigger's text need not be understood here.
"""

import sqlite3
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache

from pbranch.errors import InputError
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema
from pbranch.schema.sqltext import fold, names, quote

_WRITES = (sqlite3.SQLITE_INSERT, sqlite3.SQLITE_UPDATE, sqlite3.SQLITE_DELETE)


def rowid_warnings(catalog: Catalog, before: Catalog | None = None) -> list[str]:
    """Return a warning for each virtual table that a trigger ties to a table's hidden rowids.

    Warnings that the catalog `before` already had are left out.
    """
    found = _ties(catalog) if catalog.virtual else frozenset()
    return [
        f"table {index!r} goes by the hidden rowids of {table!r}, which may change: give that an"
        " INTEGER PRIMARY KEY, or index it with content="
        for index, table in sorted(found - _ties(before) if before and found else found)
    ]


@lru_cache(maxsize=8)
def _ties(catalog: Catalog) -> frozenset[tuple[str, str]]:
    """Find the names of each such virtual table and of the table whose rowids it gets."""
    indexes = {s.folded: s.name for s in catalog.schemas if s.is_virtual}
    unstable = {s.folded: s for s in catalog.schemas if not s.is_virtual and not _keeps_rowids(s)}
    suspects = {
        item.name: catalog.schemas[catalog.places[item.table]]
        for item in catalog.objects
        if item.kind == "trigger" and item.table in catalog.places
        if (said := names(item.sql)) & indexes.keys() and said & unstable.keys()
    }
    read: set[tuple[str, str]] = set()  # each a trigger's name and a table's
    written: set[tuple[str, str]] = set()

    def note(action: int, table: str | None, detail: str | None, _: object, by: str | None) -> int:
        if by in suspects:
            if detail == "last_insert_rowid" and action == sqlite3.SQLITE_FUNCTION:
                action, table, detail = sqlite3.SQLITE_READ, suspects[by].name, "ROWID"
            folded = fold(table or "")
            if action == sqlite3.SQLITE_READ and detail == "ROWID" and folded in unstable:
                if "ROWID" not in (column.name for column in unstable[folded].columns):
                    read.add((by, unstable[folded].name))
            elif action in _WRITES and folded in indexes:
                written.add((by, indexes[folded]))
        return sqlite3.SQLITE_OK

    if suspects:
        with suppress(InputError), ddl.scratch(catalog) as connection:
            connection.set_authorizer(note)
            for table in set(suspects.values()):
                for statement in _firing_statements(table):
                    _compile(connection, statement)
    return frozenset((index, table) for a, index in written for b, table in read if a == b)


def _keeps_rowids(schema: Schema) -> bool:
    return bool(schema.key and schema.integer_key)


def _firing_statements(schema: Schema) -> Iterator[str]:
    """Yield statements that together fire every trigger on a table."""
    table, columns = quote(schema.name), [quote(c.name) for c in schema.stored_columns]
    yield f"INSERT INTO {table} ({columns[0]}) VALUES (NULL)"
    yield f"UPDATE {table} SET {', '.join(f'{column} = {column}' for column in columns)}"
    yield f"DELETE FROM {table}"


def _compile(connection: sqlite3.Connection, statement: str) -> None:
    """Compile a statement as far as SQLite can, with a stub for each function that it lacks."""
    stubs: set[str] = set()
    while True:
        try:
            connection.execute(f"EXPLAIN {statement}")
            return
        except sqlite3.Error as error:
            missing = str(error).partition("no such function: ")[2]
            if not missing or missing in stubs:
                return
            stubs.add(missing)
            connection.create_function(missing, -1, lambda *_: None)
