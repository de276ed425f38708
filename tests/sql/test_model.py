"""The same statements on a branch and on stock SQLite."""

import random
import sqlite3
import tempfile
from pathlib import Path

from hypothesis import assume, given, note, settings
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
KEYS = ["1", "2", "-3", "'a'", "'A'"]
VALUES = ["NULL", "1", "1.0", "2", "'1'", "2.5", "'x'", "x'00'"]


def statement_from(seed):
    """One draw a statement keeps the mix even, and lets a failure shrink by whole statements."""
    pick = random.Random(seed).choice
    return pick(TEMPLATES).format(
        t=pick("ttuuw"),
        u=pick("tuw"),
        k=pick(KEYS),
        j=pick(KEYS),
        n=pick("1234"),  # stock SQLite may keep the first row if the second key is no integer
        v=pick(VALUES),
        w=pick(VALUES),
        on=pick(["", "OR REPLACE", "OR REPLACE", "OR FAIL", "OR ROLLBACK"]),
        definition=pick(DEFINITIONS),
    )


def outcome(connection, statement):
    try:
        return repr(connection.execute(statement).fetchall()), connection.in_transaction
    except sqlite3.Error as error:
        # With any trigger on a table, ours included, SQLite notices a broken foreign key sooner.
        assume("foreign key mismatch" not in str(error))
        return type(error), connection.in_transaction


def pass_every_key(stock):
    """One difference is meant: on a branch, AUTOINCREMENT also passes the keys that UPDATE or
    OR FAIL committed, which SQLite does not count."""
    listing = "SELECT name FROM sqlite_master WHERE sql LIKE '%AUTOINCREMENT%'"
    if not stock.in_transaction:
        for (name,) in stock.execute(listing).fetchall():
            keys = (
                f"SELECT k FROM {name} UNION SELECT seq FROM sqlite_sequence WHERE name = '{name}'"
            )
            ((last,),) = stock.execute(f"SELECT max(k) FROM ({keys} UNION SELECT 0)")
            stock.execute("DELETE FROM sqlite_sequence WHERE name = ?", (name,))
            stock.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, last))
        stock.commit()


@settings(max_examples=settings().max_examples * 2 // 3)
@given(
    st.lists(st.sampled_from(DEFINITIONS), min_size=2, max_size=2),
    st.lists(st.integers(0, 2**32).map(statement_from), min_size=20, max_size=60),
    st.sampled_from(["", None]),
)
def test_a_branch_behaves_as_sqlite(first, script, level):
    script = [f"CREATE TABLE {name} {text}" for name, text in zip("tu", first)] + script
    with tempfile.TemporaryDirectory() as folder:
        stock = sqlite3.connect(":memory:", isolation_level=level, cached_statements=0)
        db = pbranch.open(Path(folder, "branch.db"))
        ours = db["main"].connect(isolation_level=level)
        for statement in [*script, "COMMIT", "reopen"]:
            note(statement)
            if (
                "foreign_keys" in statement
                and outcome(stock, "PRAGMA foreign_key_check")[0] != "[]"
            ):
                continue  # with a trigger on the table, SQLite lets a mended orphan offset a new one
            if statement != "reopen":
                assert outcome(ours, statement) == outcome(stock, statement), statement
                pass_every_key(stock)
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
