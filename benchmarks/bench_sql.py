"""SQL on a branch, and on a plain file."""

import sqlite3
import subprocess
import sys
from itertools import count

import pbranch
from benchmarks.measuring import CREATE, MILLION, make_rows, median_time, taking_turns, timed
from benchmarks.sides import SCAN


def test_queries(file_of, report):
    stock = sqlite3.connect(":memory:")
    stock.execute(CREATE.format("INTEGER"))
    stock.executemany("INSERT INTO t VALUES (?, ?, ?)", make_rows(MILLION))
    with pbranch.open(file_of(MILLION)) as db:
        db["main"].create_table("small", {"id": "INTEGER"}).put(1)
        ours = db["main"].connect()
        small, _ = timed(lambda: ours.execute("SELECT * FROM small").fetchall())
        first, answer = timed(lambda: ours.execute(SCAN).fetchall())
        assert answer == stock.execute(SCAN).fetchall()
        for work, query, rounds, target in [
            ("warm aggregate query", SCAN, 15, 1.2),
            ("warm query of 100,000 rows", "SELECT * FROM t WHERE id < 100000", 15, 1.2),
            ("warm query of one row by key", "SELECT * FROM t WHERE id = 5000", 5001, 1.2),
        ]:
            sides = (lambda c=c, q=query: c.execute(q).fetchall() for c in (ours, stock))
            report(work, *taking_turns(*sides, rounds), "SQLite in memory", target)
        table, serial = db["main"]["t"], count()

        def change_and_query():
            table.put(7, {"n": (n := next(serial))})
            assert ours.execute("SELECT n FROM t WHERE id = 7").fetchall() == [(n,)]

        report(
            "put, then a query that catches up",
            median_time(change_and_query, 101),
            first,
            "first query",
            0.01,
        )
        report("first query on a small table beside it", small, first, "first query", 0.01)


def test_lookup_in_a_large_plain_file(tmp_path, report):
    path = tmp_path / "plain.db"
    connection = sqlite3.connect(path)
    connection.executescript(
        """PRAGMA journal_mode = OFF; PRAGMA cache_size = -200000;
        CREATE TABLE t (id INTEGER PRIMARY KEY, name TEXT, filler BLOB);
        WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n LIMIT 2100000)
        INSERT INTO t SELECT i, 'name ' || i, randomblob(470) FROM n;
        CREATE INDEX by_name ON t (name)"""
    )
    connection.close()
    assert path.stat().st_size > 10**9
    command = [
        sys.executable,
        "-m",
        "pbranch",
        path,
        "SELECT id FROM t WHERE name = 'name 1234567'",
    ]

    def look_up():
        assert subprocess.check_output(command) == b"1234567\n"

    report(
        "indexed lookup in a plain 1 GB file, whole process", median_time(look_up, 7), 1, "limit", 1
    )
