"""The short cuts that large changes take give what plain SQLite gives."""

import sqlite3
from contextlib import closing

import pytest

from tests.helpers import sql

FILL = """
    CREATE TABLE t (id {} PRIMARY KEY, a, b REAL, c TEXT, d);
    WITH RECURSIVE s (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM s LIMIT 300)
    INSERT INTO t SELECT i, i * 1.0, i, 'c' || i, NULL FROM s"""
REPLACE_WARNING = [
    "ALTER TABLE t DROP b",
    "BEGIN; ALTER TABLE t DROP a; ALTER TABLE t DROP d; COMMIT",
    "BEGIN; ALTER TABLE t DROP a; ALTER TABLE t DROP b; ALTER TABLE t DROP d; COMMIT",
    "BEGIN; UPDATE t SET a = 1 WHERE b = 1; ALTER TABLE t DROP c; DELETE FROM t WHERE b = 2; COMMIT",
    "BEGIN; ALTER TABLE t DROP c; ALTER TABLE t ADD c DEFAULT 5; COMMIT",
    "BEGIN; ALTER TABLE t ADD e DEFAULT 5; ALTER TABLE t DROP c; COMMIT",
    "BEGIN; ALTER TABLE t DROP c; ALTER TABLE t RENAME b TO c; UPDATE t SET d = c; COMMIT",
]


@pytest.mark.parametrize("script", REPLACE_WARNING)
@pytest.mark.parametrize("key", ["INTEGER", "TEXT"])
def test_a_dropped_column(cache, db, key, script):
    sql(db["main"], FILL.format(key))
    sql(db["main"], script)
    with closing(sqlite3.connect(":memory:")) as plain:
        plain.executescript(f"{FILL.format(key)}; {script}")
        expected = plain.execute("SELECT * FROM t ORDER BY id").fetchall()
    found = [(key, *row.values()) for key, row in db["main"]["t"].items()]
    assert repr(found) == repr(expected)


@pytest.mark.parametrize("rule", ["", "NOT NULL"])
def test_a_null_key_stops_a_long_executemany(cache, db, rule):
    sql(db["main"], f"CREATE TABLE t (id TEXT {rule} PRIMARY KEY)")
    with closing(db["main"].connect()) as connection:
        with pytest.raises(sqlite3.IntegrityError, match=r"NOT NULL constraint failed: t\.id"):
            connection.executemany("INSERT INTO t VALUES (?)", zip([*range(50), None, 50]))
        connection.commit()
    assert len(db["main"]["t"]) == 50
