"""Migrations on a branch: they give what SQLite gives, and adding a column touches no row."""

import random
import sqlite3
from contextlib import closing

import pytest

import pbranch
from pbranch.rowmap import rowdiff
from pbranch.storage.node_reader import NodeReader
from tests.helpers import rows, sql

ROWS = "SELECT * FROM t ORDER BY id"


def shop(size, key="INTEGER"):
    return f"""
        CREATE TABLE p (id INTEGER PRIMARY KEY); INSERT INTO p VALUES (1), (2);
        CREATE TABLE t (id {key} PRIMARY KEY, p INTEGER REFERENCES p, a INTEGER CHECK (a >= 0), b TEXT);
        WITH RECURSIVE n (i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < {size})
        INSERT INTO t SELECT i, 1, i, 'row ' || i FROM n;
    """


def rebuild(columns, select="*", key="INTEGER"):
    return f"""
        BEGIN; CREATE TABLE new (id {key} PRIMARY KEY, {columns});
        INSERT INTO new SELECT {select} FROM t; DROP TABLE t; ALTER TABLE new RENAME TO t; COMMIT;
    """


def typed(rows):
    return [[(type(cell), cell) for cell in row] for row in rows]


@pytest.mark.parametrize("kind", ["", "INTEGER", "REAL", "TEXT", "NUMERIC", "VARCHAR(9) NOT NULL"])
def test_an_added_column_holds_what_sqlite_reads_there(db, kind):
    defaults = [
        "0",
        "-1",
        "1.50",
        "1e2",
        "'7'",
        "'a''b'",
        "x'00ff'",
        "TRUE",
        "(3)",
        "word",
        '"x y"',
    ]
    script = shop(2) + "".join(
        f"ALTER TABLE t ADD c{n} {kind} DEFAULT {default};" for n, default in enumerate(defaults)
    )
    sql(db["main"], script)
    with closing(sqlite3.connect(":memory:")) as stock:
        stock.executescript(script)
        expected = stock.execute(ROWS).fetchall()
    assert typed((key, *row.values()) for key, row in db["main"]["t"].items()) == typed(expected)


@pytest.mark.parametrize(
    "column", ["c NOT NULL", "c DEFAULT CURRENT_TIME", "c DEFAULT (random())", "c CHECK (a > 1)"]
)
def test_a_column_that_the_rows_do_not_suit_is_refused(db, column):
    sql(db["main"], shop(2))
    with pytest.raises(sqlite3.Error):
        sql(db["main"], f"ALTER TABLE t ADD {column}")


def reads_of_each_step(folder, monkeypatch, size, key, default):
    """Count the stored nodes that each step reads, with a new handle for each."""
    folder.mkdir()
    with pbranch.open(folder / "a.db") as db:
        sql(db["main"], shop(size, key))
        db["main"].commit("Fill")
        db.remote("origin", f"{folder}/hub/")
        db.push()
        db.branch("wide")
    pbranch.clone(f"{folder}/hub/", folder / "b.db").close()
    seven = 7 if key == "INTEGER" else "7"
    steps = {
        "add": lambda db: sql(db["wide"], f"ALTER TABLE t ADD c INTEGER {default}"),
        "commit": lambda db: db["wide"].commit("Add c"),
        "diff": lambda db: db.diff("main", "wide").modified,
        "diff back": lambda db: db.diff("wide", "main").modified,
        "edit there": lambda db: db["wide"]["t"].put(seven, {"c": 1}),
        "edit here": lambda db: db["main"]["t"].put(seven, {"a": 1}),
        "merge": lambda db: db.merge("wide").diff.modified,
        "history": lambda db: list(db["main"].history("t", seven)),
        "push": lambda db: db.push(),
        "pull": lambda db: db.pull(),
    }
    counts, reads = {}, []
    with monkeypatch.context() as patch:
        for name in ("_leaf", "_open_inner", "_open_patch"):
            real = getattr(NodeReader, name)
            patch.setattr(NodeReader, name, lambda *a, real=real: reads.append(1) or real(*a))
        for name, step in steps.items():
            reads.clear()
            with pbranch.open(folder / ("b.db" if name == "pull" else "a.db")) as db:
                step(db)
            counts[name] = len(reads)
    with pbranch.open(folder / "b.db") as clone:
        assert clone["main"]["t"][seven] == {"p": 1, "a": 1, "b": "row 7", "c": 1}
        assert clone.check() == []
    return counts


@pytest.mark.parametrize(("key", "default"), [("INTEGER", "NOT NULL DEFAULT 0"), ("TEXT", "")])
def test_no_step_around_an_added_column_reads_the_table(tmp_path, monkeypatch, key, default):
    counts = reads_of_each_step(tmp_path / "shop", monkeypatch, 30_000, key, default)
    assert {step: count for step, count in counts.items() if count > 150} == {}  # of 470 leaves


MIGRATIONS = [
    "ALTER TABLE t ADD c INTEGER NOT NULL DEFAULT 3;",
    "ALTER TABLE t ADD c; UPDATE t SET c = id WHERE a % 40 = 0; ALTER TABLE t ADD d DEFAULT 'x';",
    "ALTER TABLE t DROP p;",
    "ALTER TABLE t ADD c DEFAULT 1; ALTER TABLE t DROP p;",
    "CREATE UNIQUE INDEX by_b ON t (b);",
    rebuild("p INTEGER REFERENCES p, a INTEGER NOT NULL, b TEXT, c DEFAULT 5", "*, 5"),
    rebuild("b TEXT, a REAL, p INTEGER REFERENCES p", "id, b, a, p"),
]


@pytest.mark.parametrize("kept", [False, True])
@pytest.mark.parametrize("seed", range(2 * len(MIGRATIONS)))
def test_a_merge_with_a_migration_equals_doing_both_in_turn(request, path, monkeypatch, seed, kept):
    if kept:
        request.getfixturevalue("cache")
    monkeypatch.setattr(rowdiff, "MERGED_IN_MEMORY", 5)
    chance, migration = random.Random(seed), MIGRATIONS[seed // 2]
    keys = [key for key in range(1, 3001) if key % 40]
    chance.shuffle(keys)

    def edits():
        some = ", ".join(str(keys.pop()) for _ in range(chance.choice([1, 300])))
        return f"UPDATE t SET b = b || '!' WHERE id IN ({some}); DELETE FROM t WHERE id = {keys.pop()};"

    plain = edits() + "INSERT INTO t VALUES (5001, NULL, 1, 'new');"
    scripts = [edits() + migration + edits(), plain]
    with pbranch.open(path) as db:
        sql(db["main"], shop(3000))
        db["main"].commit("Fill")
        db.branch("side")
    for branch, script in zip(["main", "side"][:: 1 if seed % 2 else -1], scripts):
        with pbranch.open(path) as db:
            sql(db[branch], script)
    with pbranch.open(path) as db:
        db.merge("side")
        db.delete_branch("side")
    with closing(sqlite3.connect(":memory:")) as stock, pbranch.open(path) as db:
        stock.executescript(shop(3000) + plain + scripts[0])
        expected = typed(stock.execute(ROWS))
        assert typed(sql(db["main"], ROWS)) == expected
        db.gc()
        assert typed((key, *row.values()) for key, row in db["main"]["t"].items()) == expected
        assert db.check() == []


STRICTER = rebuild("p INTEGER REFERENCES p, a INTEGER CHECK (a < 100), b TEXT UNIQUE")


@pytest.mark.parametrize(
    ("ours", "theirs", "reason"),
    [
        ("UPDATE t SET a = 100 WHERE id = 3", STRICTER, "CHECK"),
        ("UPDATE t SET b = 'row 4' WHERE id = 3", STRICTER, "UNIQUE"),
        ("UPDATE t SET b = 'row 4' WHERE id = 3", "CREATE UNIQUE INDEX i ON t (b)", "UNIQUE"),
        ("UPDATE t SET a = 0", STRICTER + "UPDATE t SET p = 9 WHERE id = 3", "FOREIGN KEY"),
        ("DELETE FROM p WHERE id = 2", "ALTER TABLE t ADD c; UPDATE t SET p = 2", "FOREIGN KEY"),
        ("UPDATE t SET b = ''", rebuild("p REFERENCES p, a REFERENCES p, b TEXT"), "FOREIGN KEY"),
    ],
)
def test_a_merge_onto_a_migration_keeps_its_checks(db, ours, theirs, reason):
    sql(db["main"], shop(80))
    db["main"].commit("Fill")
    sql(db.branch("side"), theirs)
    sql(db["main"], ours)
    with pytest.raises(pbranch.MergeConflict, match=reason):
        db.merge("side")


@pytest.mark.parametrize("change", [MIGRATIONS[0], MIGRATIONS[-1]])
def test_each_branch_keeps_a_working_copy(cache, filled, path, change):
    with pbranch.open(path) as db:
        sql(db["main"], shop(500))
        sql(db.branch("side"), change)
        filled.clear()
        for name in ("main", "side", "main"):
            assert sql(db[name], "SELECT count(*) FROM t") == [(500,)]
    assert filled == []


@pytest.mark.parametrize("defensive", [False, True])
def test_writes_are_noted_in_each_of_many_tables(db, defensive):
    names = [f"t {n}" for n in range(40)]
    sql(
        db["main"], "".join(f'CREATE TABLE "{name}" (id INTEGER PRIMARY KEY, n);' for name in names)
    )
    with closing(db["main"].connect()) as connection:
        if defensive and not hasattr(connection, "setconfig"):
            pytest.skip("setconfig came with Python 3.12")
        if defensive:
            connection.setconfig(sqlite3.SQLITE_DBCONFIG_DEFENSIVE)
        for name in names:
            connection.executescript(
                f'INSERT INTO "{name}" VALUES (1, 0); UPDATE "{name}" SET n = 1'
            )
        connection.executescript('ALTER TABLE "t 0" RENAME TO u; DELETE FROM u')
        assert connection.execute("PRAGMA writable_schema").fetchall() == [(0,)]
    assert rows(db["main"]) == {"u": {}} | {name: {1: {"n": 1}} for name in names[1:]}


@pytest.mark.parametrize("size", [3, 3000])
def test_gc_after_an_undone_write_to_a_widened_table_loses_no_node(db, path, size):
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    table.put_many([(key, {"n": 0}) for key in range(size)])
    db["main"].commit("Fill")
    db.gc()
    table.put(0, {"n": 1})
    db["main"].commit("Edit")
    sql(db["main"], "ALTER TABLE t ADD extra")
    db["main"].commit("Widen")
    db.branch("side")
    table.put(1, {"extra": "dropped"})
    db.gc()
    db["main"].reset("side")
    db.gc()
    table.put(2, {"extra": "kept"})
    db["main"].commit("Use the column")
    db.gc()
    assert db.check() == []
    with pbranch.open(path) as again:
        assert rows(again["main"]) == rows(db["main"])


def test_a_write_after_a_column_was_added_to_edited_rows(db, path):
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    table.put_many([(key, {"n": 0}) for key in range(3)])
    db["main"].commit("Fill")
    table.put(0, {"n": 1})
    db["main"].commit("Edit")
    sql(db["main"], "BEGIN; ALTER TABLE t ADD extra; UPDATE t SET n = n WHERE id = 1; COMMIT")
    db["main"].commit("Widen")
    table.put(2, {"extra": 2})
    db["main"].commit("Use the column")
    expected = rows(db["main"])
    db.close()
    with pbranch.open(path) as again:
        assert (again.check(), rows(again["main"])) == ([], expected)
