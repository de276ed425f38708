"""Running a statement for a front end, which has nobody to try a failed commit again."""

import sqlite3

from pbranch.library.database import Database
from pbranch.values.ddl import HEADER_PRAGMAS
from pbranch.values.sqltext import keywords, names, verb


def only_reads(sql: str) -> bool:
    if verb(sql) == "with":
        return {"insert", "update", "delete", "into"}.isdisjoint(keywords(sql))
    if verb(sql) == "pragma":
        said = names(sql)
        return said.isdisjoint(HEADER_PRAGMAS) or said.isdisjoint("=(")
    return verb(sql) in ("select", "values", "explain", "attach", "detach", "")


def run_atomically(db: Database, connection: sqlite3.Connection, sql: str) -> sqlite3.Cursor:
    """A write holds the turn from start to end, so no other writer can make it fail, and an
    error keeps none of it."""
    if only_reads(sql):
        return connection.execute(sql)
    with db.transaction():
        return connection.execute(sql)
