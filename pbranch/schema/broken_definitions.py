"""Finding the definitions that SQLite accepts but cannot use.

SQLite creates a view over a missing table without complaint, because it looks up what a definition
refers to only when the definition is used. So each is used once in a scratch database.
"""

import sqlite3

from pbranch.schema import ddl, geometry, virtual
from pbranch.schema.definitions import Catalog
from pbranch.schema.sqltext import fold, quote


def broken_definitions(catalog: Catalog) -> dict[tuple[str, str], str]:
    """Return SQLite's error for each broken definition, by kind and folded name.

    Views, triggers, derived tables and each table's foreign keys are tried.
    """
    found = {}
    triggers = [item for item in catalog.objects if item.kind == "trigger"]
    views = [item for item in catalog.objects if item.kind == "view"]
    children = [schema for schema in catalog.schemas if schema.parents]
    if not (triggers or views or children or catalog.derived):
        return {}
    others = tuple(item for item in catalog.objects if item.kind != "trigger")
    with ddl.scratch(Catalog(catalog.schemas, others)) as connection:
        geometry.provide(connection, catalog)

        def attempt(id: tuple[str, str], sql: str) -> None:
            try:
                connection.execute(sql).close()
            except sqlite3.Error as error:
                if "because it is a view" not in str(error):  # no trigger for this event
                    found[id] = str(error)

        for item in views:
            attempt(item.id, f"SELECT * FROM {quote(item.name)} LIMIT 0")
        known = {schema.folded for schema in catalog.schemas} | {fold(o.name) for o in others}
        for item in catalog.derived.values():
            index, name = virtual.parsed(item.sql), quote(item.name)
            if index.source and index.source not in known:
                found[item.id] = f"no such table: {index.source}"
            elif index.content:
                attempt(item.id, f"INSERT INTO {name} ({name}) VALUES ('rebuild')")
                attempt(item.id, f"SELECT * FROM {name} LIMIT 1")  # gives a clearer error
        for schema in children:
            attempt(("table", schema.folded), f"PRAGMA foreign_key_check({quote(schema.name)})")
        # Only one trigger exists at a time, so that none is blamed for another's error.
        for number, item in enumerate(triggers):
            if ("view", item.table) in found:
                found[item.id] = found["view", item.table]
                continue
            table = quote(item.table)
            columns = connection.execute(f"PRAGMA table_info({table})").fetchall()
            changes = ", ".join(f"{quote(column[1])} = NULL" for column in columns)
            connection.execute(ddl.definition(item))
            for use in (
                f"INSERT INTO {table} DEFAULT VALUES",
                f"UPDATE {table} SET {changes}",
                f"DELETE FROM {table}",
            ):
                # The number keeps it out of the statement cache.
                attempt(item.id, f"EXPLAIN /* {number} */ {use}")
            connection.execute(f"DROP TRIGGER {quote(item.name)}")
    return found
