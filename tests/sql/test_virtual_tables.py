"""Full-text and R-tree tables on a branch, against what plain SQLite does."""

import random
import sqlite3
from contextlib import closing

import pytest

import pbranch
from pbranch.sql.working_copy import derived_indexes

FTS = ["fts3", "fts4", "fts5"]
DOCS = "CREATE TABLE docs (id INTEGER PRIMARY KEY, body); INSERT INTO docs VALUES (1, 'red fox');"
FEEDERS = """
    CREATE TRIGGER i AFTER INSERT ON docs BEGIN
        INSERT INTO f (rowid, body) VALUES (new.id, new.body); END;
    CREATE TRIGGER d BEFORE DELETE ON docs BEGIN DELETE FROM f WHERE rowid = old.id; END;
    CREATE TRIGGER b BEFORE UPDATE ON docs BEGIN DELETE FROM f WHERE rowid = old.id; END;
    CREATE TRIGGER u AFTER UPDATE ON docs BEGIN
        INSERT INTO f (rowid, body) VALUES (new.id, new.body); END;"""
INDEXES = {
    "fts5": "CREATE VIRTUAL TABLE f USING fts5 (body, content=docs, content_rowid=id);",
    "fts4": "CREATE VIRTUAL TABLE f USING fts4 (body, content='docs');",
    "view": """CREATE VIEW v AS SELECT id, body FROM docs;
        CREATE VIRTUAL TABLE f USING fts5 (body, content=v, content_rowid=id);""",
}


def run(branch, script):
    with closing(branch.connect()) as connection:
        connection.executescript(script)


def ask(branch, sql):
    with closing(branch.connect()) as connection:
        return connection.execute(sql).fetchall()


def hits(connection, word, table="f"):
    sql = f"SELECT rowid FROM {table} WHERE {table} MATCH ? ORDER BY rowid"
    return [key for (key,) in connection.execute(sql, (word,))]


@pytest.mark.parametrize("module", [*FTS, "rtree", "rtree_i32"])
def test_random_statements_leave_what_sqlite_does(db, module):
    rng, text = random.Random(module), module in FTS
    create = f"CREATE VIRTUAL TABLE f USING {module} ({'a, b' if text else 'id, a, b, +note'})"
    plain, ours = sqlite3.connect(":memory:"), db["main"].connect()
    for step in range(120):
        key, low = rng.randrange(1, 80), rng.random() * 100
        a, b = (f"'w{rng.randrange(5)} x'", low) if text else (low, low + 200)
        name = "rowid" if text else "id"
        sql = rng.choice(
            [
                f"INSERT INTO f (a, b) SELECT {a}, {b} FROM json_each('[1, 2, 3, 4, 5, 6]')",
                f"INSERT OR REPLACE INTO f ({name}, a, b) VALUES ({key}, {a}, {b})",
                f"UPDATE f SET {'a' if text else 'note'} = {a} WHERE rowid = {key}",
                f"UPDATE OR REPLACE f SET {name} = {key + 1} WHERE rowid = {key}",
                f"UPDATE f SET a = {a} WHERE rowid = {key}",
                f"DELETE FROM f WHERE rowid = {key}",
            ]
        )
        end = rng.choice(["commit", "commit", "rollback", "cursor"])
        for connection in (plain, ours):
            connection.execute(sql if step else create)
            getattr(connection, end)()
    for connection in (plain, ours):
        connection.commit()
    rows = "SELECT rowid, * FROM f ORDER BY 1"
    assert ask(db["main"], rows) == plain.execute(rows).fetchall() != []
    search = "SELECT rowid FROM f WHERE " + ("f MATCH 'w1'" if text else "a < 30") + " ORDER BY 1"
    assert ask(db["main"], search) == plain.execute(search).fetchall() != []
    assert list(db["main"]) == ["f"] and db.check() == []
    ours.execute("DELETE FROM f")
    ours.commit()
    assert len(db["main"]["f"]) == 0


@pytest.mark.parametrize("module", FTS)
def test_rows_merge_and_follow_a_rename(db, module):
    main = db["main"]
    run(main, f"CREATE VIRTUAL TABLE f USING {module} (body); INSERT INTO f VALUES ('red fox')")
    main.commit("start")
    dev, reader = db.branch("dev"), main.connect()
    assert hits(reader, "red") == [1]
    dev["f"].put(7, {"body": "red hen"})
    assert dev.status() and dev["f"][7] == {"body": "red hen"}
    dev.commit("hen")
    run(main, "ALTER TABLE f RENAME TO g; INSERT INTO g VALUES ('red ant')")
    main.commit("rename")
    db.merge("dev")
    assert hits(reader, "red", "g") == [1, 2, 7]
    reader.executescript("BEGIN; DROP TABLE g; ROLLBACK; DELETE FROM g WHERE rowid = 1")
    assert list(main["g"]) == [2, 7]
    reader.execute("DROP TABLE g")
    assert ask(main, "SELECT name FROM sqlite_master") == []


def test_definitions_that_differ_are_a_conflict(db):
    run(db["main"], "CREATE VIRTUAL TABLE f USING fts5 (a); INSERT INTO f VALUES ('foxes')")
    db["main"].commit("start")
    for name, more in (("stem", "tokenize=porter"), ("wide", "b")):
        run(
            db.branch(name),
            f"""CREATE VIRTUAL TABLE new USING fts5 (a, {more});
            INSERT INTO new (rowid, a) SELECT rowid, a FROM f;
            DROP TABLE f; ALTER TABLE new RENAME TO f""",
        )
        db[name].commit(name)
    db["main"]["f"].put(2, {"a": "a fox"})
    db["main"].commit("row")
    db.merge("stem")
    assert hits(db["main"].connect(), "fox") == [1, 2]
    with pytest.raises(pbranch.MergeConflict, match="definitions differ"):
        db.merge("wide")


@pytest.mark.parametrize("triggers", ["", FEEDERS], ids=["bare", "fed"])
@pytest.mark.parametrize("index", INDEXES)
def test_an_index_over_content_is_always_right(db, index, triggers):
    main = db["main"]
    run(main, DOCS + INDEXES[index] + triggers)
    start, reader = main.commit("start"), main.connect()
    assert list(main) == ["docs"] and hits(reader, "red") == [1]
    dev = db.branch("dev")
    run(dev, "INSERT INTO docs VALUES (2, 'red hen'); UPDATE docs SET body = 'fox' WHERE id = 1")
    dev.commit("hen")
    main["docs"].put(3, {"body": "red ant"})
    assert hits(reader, "red") == [1, 3]
    reader.executescript("INSERT INTO docs VALUES (4, 'red elk')")
    main.commit("more")
    db.merge("dev")
    assert hits(reader, "red") == hits(main.connect(), "red") == [2, 3, 4]
    del main["docs"][3]
    assert hits(reader, "red") == [2, 4]
    main.reset(start.id)
    assert hits(reader, "red") == [1]
    assert hits(main.connect(attach={"d": "dev"}), "hen", "f") == []
    both = main.connect(attach={"d": "dev"})
    assert both.execute("SELECT rowid FROM d.f WHERE f MATCH 'hen'").fetchall() == [(2,)]
    check = "(f) VALUES ('integrity-check')"
    reader.execute(f"INSERT INTO f {check}")


def test_an_index_that_is_fed_by_hand_is_not_fed_twice(db):
    run(db["main"], DOCS + INDEXES["fts5"] + "CREATE VIRTUAL TABLE words USING fts5vocab (f, row)")
    connection = db["main"].connect()
    connection.executescript(
        """UPDATE docs SET body = 'red hen';
        INSERT INTO f (f, rowid, body) VALUES ('delete', 1, 'red fox');
        INSERT INTO f (rowid, body) VALUES (1, 'red hen');
        INSERT INTO f (f, rank) VALUES ('integrity-check', 1)"""
    )
    words = [("hen", 1, 1), ("red", 1, 1)]
    assert connection.execute("SELECT * FROM words").fetchall() == words
    assert ask(db["main"], "SELECT * FROM words") == words


def test_a_rollback_takes_back_the_building_of_an_index(db):
    run(db["main"], DOCS + INDEXES["fts5"])
    connection = db["main"].connect()
    connection.execute("BEGIN")
    assert hits(connection, "red") == [1]
    connection.rollback()
    assert hits(connection, "red") == [1]


def test_a_kept_copy_keeps_its_indexes(cache, path, filled, monkeypatch):
    builds, build = [], derived_indexes.build
    monkeypatch.setattr(derived_indexes, "build", lambda *all: builds.append(1) or build(*all))
    with pbranch.open(path) as db:
        run(db["main"], DOCS + INDEXES["fts5"] + "CREATE VIRTUAL TABLE own USING fts5 (body)")
        db["main"]["docs"].put_many((key, {"body": "hay"}) for key in range(2, 300))
        assert ask(db["main"], "SELECT * FROM f('red') LEFT JOIN own") == [("red fox", None)]
        db["main"]["docs"].put(5, {"body": "red hen"})
        db["main"]["own"].put(1, {"body": "elk"})
    del filled[:], builds[:]
    with pbranch.open(path) as db, closing(db["main"].connect()) as connection:
        assert hits(connection, "red") == [1, 5] and hits(connection, "elk", "own") == [1]
        assert filled == builds == []
        connection.executescript("DELETE FROM docs WHERE id = 1; INSERT INTO own VALUES ('x')")
    with pbranch.open(path) as db:
        assert hits(db["main"].connect(), "red") == [5] and len(db["main"]["own"]) == 2


def test_rank_is_versioned(db):
    main, best = db["main"], "SELECT rowid FROM {}('x') ORDER BY rank LIMIT 1"
    run(main, "CREATE VIRTUAL TABLE f USING fts5 (a, b); INSERT INTO f VALUES ('x', ''), ('', 'x')")
    start = main.commit("start")
    run(db.branch("dev"), "INSERT INTO f (f, rank) VALUES ('rank', 'bm25(1.0, 9.0)')")
    assert [change.name for change in db["dev"].status().schema] == ["f.rank"]
    db["dev"].commit("rank")
    run(main, "ALTER TABLE f RENAME TO g")
    main.commit("rename")
    reader = main.connect()
    assert reader.execute(best.format("g")).fetchall() == [(1,)]
    db.merge("dev")
    assert reader.execute(best.format("g")).fetchall() == [(2,)]
    main.reset(start.id)
    assert reader.execute(best.format("f")).fetchall() == [(1,)]


def test_rows_that_a_trigger_fed_follow_a_renumbering(db):
    main = db["main"]
    run(main, DOCS + "CREATE VIRTUAL TABLE f USING fts5 (body);" + FEEDERS)
    main.commit("start")
    run(db.branch("dev"), "INSERT INTO docs (body) VALUES ('hen')")
    run(main, "INSERT INTO docs VALUES (2, 'elk'); INSERT INTO f (rowid, body) VALUES (-1, 'x')")
    main["docs"].put(9, {"body": "ant"})
    del main["f"][9]
    for branch in (main, db["dev"]):
        branch.commit("add")
    db.merge("dev", renumber=True)
    sql = "SELECT docs.body FROM f('hen OR elk') JOIN docs ON id = f.rowid AND docs.body = f.body"
    assert sorted(ask(main, sql)) == [("elk",), ("hen",)]


def test_the_library_writes_boxes_as_sqlite_stores_them(db):
    run(db["main"], "CREATE VIRTUAL TABLE r USING rtree (id, low, high, +note)")
    table = db["main"]["r"]
    table.put(1, {"low": 0.1, "high": 0.1, "note": b"x"})
    assert table[1]["low"] < 0.1 < table[1]["high"]
    assert ask(db["main"], "SELECT * FROM r") == [(1, *table[1].values())]
    with pytest.raises(pbranch.ConstraintError):
        table.put(1, {"low": 5})
    with pytest.raises(pbranch.InputError, match="taken"):
        db["main"].create_table("r_node", {"id": "INTEGER"})


def test_a_merge_cannot_turn_a_box_inside_out(db):
    run(db["main"], "CREATE VIRTUAL TABLE r USING rtree (id, a, b); INSERT INTO r VALUES (1, 0, 9)")
    db["main"].commit("start")
    db.branch("dev")["r"].put(1, {"a": 8})
    db["main"]["r"].put(1, {"b": 2})
    for name in ("main", "dev"):
        db[name].commit("edit")
    with pytest.raises(pbranch.MergeConflict, match="rtree constraint"):
        db.merge("dev")


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK", "ROLLBACK TO s; COMMIT"])
def test_writes_are_noted_again_after_a_table_was_filled(db, end):
    run(db["main"], DOCS + "CREATE VIRTUAL TABLE f USING fts5 (body)")
    run(
        db["main"],
        f"""BEGIN; SAVEPOINT s; INSERT INTO f SELECT body FROM docs; {end};
        INSERT INTO f (rowid, body) VALUES (5, 'x')""",
    )
    assert list(db["main"]["f"]) == ([1, 5] if end == "COMMIT" else [5])


def test_writes_are_noted_after_an_implicit_transaction_is_rolled_back(db):
    run(db["main"], DOCS + "CREATE VIRTUAL TABLE f USING fts5 (body)")
    connection = db["main"].connect()
    connection.execute("INSERT INTO f SELECT body FROM docs")
    connection.rollback()
    with connection:
        connection.execute("INSERT INTO f (rowid, body) VALUES (5, 'x')")
    assert list(db["main"]["f"]) == [5]


def test_an_index_whose_content_is_gone_is_named_and_can_come_back(db):
    main = db["main"]
    run(main, DOCS + "CREATE VIRTUAL TABLE f USING fts4 (content=docs)")
    start, connection = main.commit("start"), main.connect()
    connection.executescript("DROP TABLE docs; BEGIN; CREATE TABLE other (a); ROLLBACK")
    with pytest.raises(sqlite3.OperationalError, match="docs"):
        ask(main, "SELECT * FROM f")
    main.reset(start.id)
    assert hits(connection, "red") == [1]
