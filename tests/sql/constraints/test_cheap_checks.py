"""A write or merge checks only what it can break, and still gives stock SQLite's verdict."""

import random
import sqlite3
from contextlib import closing
from itertools import product

import pytest

import pbranch
from tests.helpers import sql

# Each table has the key `k` and the columns `a` and `b`.
PARENTS = [
    "(k INTEGER PRIMARY KEY, a INTEGER NOT NULL DEFAULT 1, b CHECK (b IS NOT 3))",
    "(k INTEGER PRIMARY KEY, a INTEGER UNIQUE, b)",
    "(k TEXT PRIMARY KEY COLLATE NOCASE, a TEXT UNIQUE COLLATE NOCASE, b NOT NULL)",
    "(k TEXT PRIMARY KEY, a, b, g AS (a + b) UNIQUE) WITHOUT ROWID",
    "(k INTEGER PRIMARY KEY, a INTEGER, b); CREATE UNIQUE INDEX i ON p (a) WHERE b = 1",
    "(k INTEGER PRIMARY KEY, a, b); CREATE UNIQUE INDEX i ON p (lower(b))",
]
CHILDREN = [
    "(k INTEGER PRIMARY KEY, a INTEGER REFERENCES p, b CHECK (b IS NOT a OR b IS NULL))",
    "(k INTEGER PRIMARY KEY, a TEXT REFERENCES p (k) ON DELETE CASCADE, b DEFAULT 2)",
    "(k INTEGER PRIMARY KEY, a REFERENCES p ON DELETE SET NULL, b INTEGER REFERENCES c)",
    "(k INTEGER PRIMARY KEY REFERENCES p, a NOT NULL DEFAULT 0, b)",
    "(k INTEGER PRIMARY KEY, a, b, g AS (a + 0) REFERENCES p)",
]
TO_UNIQUE = "(k INTEGER PRIMARY KEY, a REFERENCES p (a) ON UPDATE CASCADE, b)"
PAIRS = [*product(PARENTS, CHILDREN), (PARENTS[1], TO_UNIQUE), (PARENTS[2], TO_UNIQUE)]
VALUES = [None, 1, 1, 2, 2, 3, 4, 2.0, "1"]
WORDS = ["x", "X"]  # the library refuses them in an INTEGER column


def stock(script):
    connection = sqlite3.connect(":memory:", isolation_level=None)
    connection.executescript(script)
    return connection


def stored(branch):
    return {n: {k: (row["a"], row["b"]) for k, row in branch[n].items()} for n in "pc"}


def selected(connection):
    return {
        n: {k: (a, b) for k, a, b in connection.execute(f"SELECT k, a, b FROM {n}")} for n in "pc"
    }


def random_write(rng, branch):
    name = rng.choice("pc")
    types = branch[name].columns
    keys = ["1", "2", "3", "x", "X"] if types["k"] == "TEXT" else [1, 2, 3, 4, 5]
    if rng.random() < 0.2:
        return name, {rng.choice(keys): None}
    return name, {
        key: {
            column: rng.choice(VALUES if types[column] == "INTEGER" else VALUES + WORDS)
            for column in rng.sample("ab", rng.randint(1, 2))
        }
        for key in rng.sample(keys, rng.choice([1, 1, 2]))
    }


def accepted(branch, name, writes):
    try:
        if None in writes.values():
            branch[name].pop(*writes, None)
        else:
            branch[name].put_many(writes)
    except pbranch.ConstraintError:
        return False
    return True


def accepted_by_stock(connection, name, writes):
    try:
        with connection:
            connection.execute("BEGIN")
            connection.execute("PRAGMA defer_foreign_keys = ON")
            for key, cells in writes.items():
                where = f"WHERE k = {key!r} COLLATE BINARY"
                if cells is None:
                    statement = f"DELETE FROM {name} {where}"
                elif connection.execute(f"SELECT 1 FROM {name} {where}").fetchall():
                    statement = (
                        f"UPDATE {name} SET {', '.join(f'{c} = :{c}' for c in cells)} {where}"
                    )
                else:
                    marks = ", ".join(f":{column}" for column in cells)
                    statement = (
                        f"INSERT INTO {name} (k, {', '.join(cells)}) VALUES ({key!r}, {marks})"
                    )
                connection.execute(statement, cells or {})
    except sqlite3.IntegrityError:
        return False
    return True


def holds(script, tables):
    with closing(stock(script)) as connection:
        try:
            for name, rows in tables.items():
                insert = f"INSERT INTO {name} (k, a, b) VALUES (?, ?, ?)"
                connection.executemany(insert, [(key, *row) for key, row in rows.items()])
        except sqlite3.IntegrityError:
            return False
        return not connection.execute("PRAGMA foreign_key_check").fetchall()


@pytest.mark.parametrize("seed", range(len(PAIRS)))
def test_verdicts_are_those_of_stock_sqlite(seed):
    rng, (parent, child) = random.Random(seed), PAIRS[seed]
    script = f"CREATE TABLE p {parent}; CREATE TABLE c {child}"
    db, verdicts = pbranch.open(), set()
    sql(db["main"], script)
    with closing(stock(f"{script}; PRAGMA foreign_keys = ON")) as connection:
        for _ in range(35):
            write = random_write(rng, db["main"])
            verdicts.add(verdict := accepted(db["main"], *write))
            assert verdict == accepted_by_stock(connection, *write), write
            assert repr(stored(db["main"])) == repr(
                {name: dict(sorted(rows.items())) for name, rows in selected(connection).items()}
            )
    assert verdicts == {True, False}
    for round in range(6):
        base, side = stored(db["main"]), db.branch(f"b{round}")
        for branch in (db["main"], side) * 2:
            accepted(branch, *random_write(rng, db["main"]))
        ours, theirs = stored(db["main"]), stored(side)
        changed = [
            {
                (n, k)
                for n in "pc"
                for k in {*base[n], *s[n]}
                if repr(base[n].get(k)) != repr(s[n].get(k))
            }
            for s in (ours, theirs)
        ]
        # SQLite itself leaves an orphan where a child's affinity differs from its parent's.
        if changed[0] & changed[1] or not holds(script, ours):
            continue
        for name, key in changed[1]:
            ours[name].pop(key, None)
            ours[name].update({key: theirs[name][key]} if key in theirs[name] else {})
        if holds(script, ours):
            db.merge(side.name)
            assert stored(db["main"]) == ours
        else:
            with pytest.raises(pbranch.MergeConflict):
                db.merge(side.name)


@pytest.fixture
def shop(db, filled):
    sql(
        db["main"],
        """CREATE TABLE customers (id INTEGER PRIMARY KEY, email TEXT NOT NULL UNIQUE, city TEXT);
        CREATE TABLE orders (id INTEGER PRIMARY KEY, customer INTEGER NOT NULL REFERENCES customers,
            total REAL CHECK (total >= 0), status TEXT NOT NULL DEFAULT 'new');
        CREATE INDEX by_customer ON orders (customer);
        INSERT INTO customers VALUES (1, 'a', NULL), (2, 'b', NULL), (3, 'c', NULL);
        INSERT INTO orders VALUES (1, 1, 1, 'new'), (2, 2, 2, 'new'), (3, 2, 3, 'new')""",
    )
    db.branch("other")
    filled.clear()
    return db


def test_writes_and_merges_of_other_columns_load_no_table(shop, filled):
    for n, branch in enumerate(shop.values(), 1):
        branch["customers"].put(n, {"city": "Oslo", "email": "ab"[n - 1]})
        branch["orders"].put(n, {"total": 9, "customer": 3})
        branch["orders"].put(10 + n, {"customer": 1})
    del shop["other"]["orders"][3]
    for refused in ({"total": -1}, {"status": None}):
        with pytest.raises(pbranch.ConstraintError):
            shop["main"]["orders"].put(1, refused)
    shop.merge("other")
    assert shop["main"]["orders"][12] == {"customer": 1, "total": None, "status": "new"}
    assert list(shop["main"]["orders"]) == [1, 2, 11, 12] and filled == []


def test_a_merge_of_a_unique_column_loads_only_its_table(shop, filled):
    for n, name in enumerate(shop, 1):
        sql(shop[name], f"UPDATE customers SET email = 'same' WHERE id = {n}")
    filled.clear()
    with pytest.raises(pbranch.MergeConflict, match="UNIQUE"):
        shop.merge("other")
    assert set(filled) == {"customers"}
