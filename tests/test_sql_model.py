"""The same statements on a branch and on stock SQLite."""

import sqlite3
import tempfile
from pathlib import Path

from hypothesis import given, note, settings
from hypothesis import strategies as st

import pbranch
from tests.helpers import dump

DEFINITIONS = [
    "(k INTEGER PRIMARY KEY, a, b REAL)",
    "(k INTEGER PRIMARY KEY AUTOINCREMENT, a TEXT UNIQUE, b NUMERIC DEFAULT 3)",
    "(k TEXT NOT NULL PRIMARY KEY COLLATE NOCASE, a INTEGER, b BLOB)",
    "(k NOT NULL, a TEXT NOT NULL, b, PRIMARY KEY (a, k)) WITHOUT ROWID",
    "(k, a, b)",
    "(k INT, a UNIQUE ON CONFLICT REPLACE, g AS (typeof(a)), b CHECK (b IS NOT 2))",
    "(k INTEGER PRIMARY KEY, a REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE, b)",
]
TEMPLATES = [
    *["INSERT {on} INTO {t} (k, a, b) VALUES ({k}, {v}, {w}), ({n}, {w}, {v})"] * 4,
    "INSERT {on} INTO {t} (a, b) VALUES ({k}, {v})",
    "INSERT INTO {t} (k, a) VALUES ({k}, {v}) ON CONFLICT DO UPDATE SET b = {w} RETURNING a",
    "UPDATE {on} {t} SET a = {v} WHERE k = {k}",
    "UPDATE {on} {t} SET k = {j} WHERE k = {k}",
    "UPDATE {t} SET b = {w}",
    "DELETE FROM {t} WHERE k = {k}",
    "DELETE FROM {t}",
    "SELECT count(*) FROM {t}",
    "CREATE TABLE {t} {definition}",
    "CREATE TABLE {t} AS SELECT * FROM {u}",
    "DROP TABLE {t}",
    "ALTER TABLE {t} RENAME TO {u}",
    "ALTER TABLE {t} RENAME b TO c",
    "ALTER TABLE {t} RENAME c TO b",
    "ALTER TABLE {t} ADD c DEFAULT {v}",
    "ALTER TABLE {t} DROP c",
    "CREATE UNIQUE INDEX i ON {t} (b)",
    "DROP INDEX i",
    "CREATE VIEW v AS SELECT k FROM {t}",
    "DROP VIEW v",
    "CREATE TRIGGER g AFTER DELETE ON {t} BEGIN REPLACE INTO {u} (k, a) VALUES (9, 'gone'); END",
    "CREATE TRIGGER h BEFORE INSERT ON {t} BEGIN UPDATE {u} SET b = 'seen'; END",
    "DROP TRIGGER g",
    *["BEGIN", "COMMIT", "COMMIT", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s"],
    *["PRAGMA foreign_keys = ON", "reopen", "reopen"],
]
tables = st.sampled_from("tuw")
keys = st.sampled_from(["1", "2", "-3", "'a'", "'A'"])
values = st.sampled_from(["NULL", "1", "1.0", "2", "'1'", "2.5", "'x'", "x'00'"])
statements = st.builds(
    lambda template, **parts: template.format(**parts),
    st.sampled_from(TEMPLATES),
    t=tables,
    u=tables,
    k=keys,
    j=keys,
    n=st.integers(1, 4),  # stock SQLite may keep the first row if the second key is no integer
    v=values,
    w=values,
    on=st.sampled_from(["", "OR REPLACE", "OR REPLACE", "OR FAIL", "OR ROLLBACK"]),
    definition=st.sampled_from(DEFINITIONS),
)


def outcome(connection, statement):
    try:
        return repr(connection.execute(statement).fetchall()), connection.in_transaction
    except sqlite3.Error as error:
        return type(error), connection.in_transaction


@settings(max_examples=max(settings().max_examples, 250))
@given(
    st.lists(st.sampled_from(DEFINITIONS), min_size=2, max_size=2),
    st.lists(statements, min_size=10, max_size=40),
    st.sampled_from(["", None]),
)
def test_a_branch_behaves_as_sqlite(first, script, level):
    script = [f"CREATE TABLE {name} {text}" for name, text in zip("tu", first)] + script
    with tempfile.TemporaryDirectory() as folder:
        stock = sqlite3.connect(":memory:", isolation_level=level)
        db = pbranch.open(Path(folder, "branch.db"))
        ours = db["main"].connect(isolation_level=level)
        for statement in [*script, "COMMIT", "reopen"]:
            note(statement)
            if statement != "reopen":
                assert outcome(ours, statement) == outcome(stock, statement), statement
                continue
            stock.rollback()
            stock.execute("PRAGMA foreign_keys = OFF")
            ours.close()
            db.close()
            db = pbranch.open(Path(folder, "branch.db"))
            ours = db["main"].connect(isolation_level=level)
            found, expected = dump(db["main"].connect()), dump(stock)
            for listing in (found, expected):  # a counter at zero is as good as none
                counters = listing.pop("sqlite_sequence", [])
                listing["counters"] = [row for row in counters if not row.endswith(", 0)")]
            assert found == expected
        db.close()
