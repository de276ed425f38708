import sqlite3
import subprocess
import sys
import threading
from contextlib import closing

import pytest

import pbranch
from tests.checkouts.conftest import both_journals

REBUILD = """
PRAGMA foreign_keys = OFF; BEGIN;
CREATE TABLE new_users (id INTEGER PRIMARY KEY AUTOINCREMENT, name TEXT, age INTEGER, city TEXT);
INSERT INTO new_users SELECT *, 'Oslo' FROM users;
DROP TABLE users; ALTER TABLE new_users RENAME TO users; COMMIT; PRAGMA foreign_keys = ON
"""


@both_journals
def test_changes_go_both_ways_and_triggers_and_cascades_fire_once(app):
    app.run("INSERT INTO users VALUES (3, 'Max', 51); UPDATE users SET name = 'A' WHERE id = 1")
    app.on_branch("DELETE FROM users WHERE id = 2; UPDATE users SET age = 37 WHERE id = 1")
    assert app.agreed() == {
        "users": [(1, "A", 37), (3, "Max", 51)],
        "pets": [(1, 1)],
        "log": [("+Ada",), ("+Lin",), ("+Max",), ("-Lin",)],
    }
    app.run("DELETE FROM users WHERE id = 1")
    assert app.column("SELECT count(*) FROM log") == [5]


def test_no_commit_without_a_change(app):
    before = app.db["main"].log(), app.db.reflog()
    for script in (
        "",
        "UPDATE users SET age = age",
        "VACUUM",
        "ANALYZE",
        "CREATE TABLE t (a); DROP TABLE t",
    ):
        app.run(script)
        assert app.sync().commit is None
    assert (app.db["main"].log(), app.db.reflog()) == before


def test_changes_that_no_trigger_sees(app):
    app.run(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, u UNIQUE COLLATE NOCASE, b); INSERT INTO t VALUES (1, 'a', 0), (2, 'b', x'00'), (3, 'c', 1), (4, 'd', 0)"
    )
    app.sync()
    app.run(
        "REPLACE INTO t VALUES (5, 'a', 0); UPDATE t SET b = 1.0 WHERE id = 3; UPDATE t SET u = 'D' WHERE id = 4"
    )
    with app.connection.blobopen("t", "b", 2) as blob:
        blob.write(b"!")
    assert repr(app.agreed()["t"]) == "[(2, 'b', b'!'), (3, 'c', 1.0), (4, 'D', 0), (5, 'a', 0)]"


@pytest.mark.parametrize("in_file", [True, False])
def test_a_migration_that_rebuilds_a_table_merges_with_the_rows_of_the_other_side(app, in_file):
    migrate, edit = (app.run, app.on_branch) if in_file else (app.on_branch, app.run)
    migrate(REBUILD)
    edit("UPDATE users SET age = 37 WHERE id = 1; INSERT INTO users VALUES (3, 'Max', 51)")
    rows = app.agreed()
    assert rows["users"] == [(1, "Ada", 37, "Oslo"), (2, "Lin", 20, "Oslo"), (3, "Max", 51, None)]
    assert rows["pets"] == [(1, 1), (2, 2)]


@pytest.mark.parametrize(
    ("migration", "table"),
    [
        ("ALTER TABLE users RENAME age TO years", "users"),
        ("ALTER TABLE users RENAME TO people", "people"),
    ],
)
def test_a_rename_in_the_file_keeps_the_edits_of_the_branch(app, migration, table):
    app.run(migration)
    app.on_branch("UPDATE users SET age = 37 WHERE id = 1")
    assert app.agreed()[table] == [(1, "Ada", 37), (2, "Lin", 20)]


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        (
            "CREATE TABLE toys (id INTEGER PRIMARY KEY, owner INTEGER); DROP TABLE pets",
            "INSERT INTO pets VALUES (3, 1)",
        ),
        ("UPDATE users SET age = 1", "UPDATE users SET age = 2"),
        ("INSERT INTO pets VALUES (3, 2)", "DELETE FROM users WHERE id = 2"),
        ("DROP TABLE pets", "UPDATE pets SET owner = 1"),
    ],
)
def test_a_conflict_changes_neither(app, theirs, ours):
    def everything():
        return list(app.connection.iterdump()), app.branch_rows(), app.db["main"].log()

    app.run(theirs)
    app.on_branch(ours)
    before = everything()
    assert app.sync(dry_run=True).conflicts
    with pytest.raises(pbranch.MergeConflict):
        app.sync()
    assert everything() == before
    app.agreed(resolve="ours")


@pytest.mark.parametrize("message", ["Adopt", None])
def test_renumbering_moves_the_rows_of_the_branch(unadopted, message):
    app = unadopted
    app.db["main"].import_file(app.path, message=message)
    app.run("INSERT INTO users VALUES (3, 'Max', 51); INSERT INTO pets VALUES (3, 3)")
    app.on_branch("INSERT INTO users VALUES (3, 'Eve', 9); INSERT INTO pets VALUES (7, 3)")
    app.db.branch("dev")["users"].put(3, {"age": 10})
    moved = [pbranch.Renumbered("users", "ours", 3, 4)]
    assert [
        r for r in app.sync(renumber=True, dry_run=True).renumbered if r.table != "log"
    ] == moved
    assert [r for r in app.sync(renumber=True).renumbered if r.table != "log"] == moved
    app.db.merge("dev")
    rows = app.agreed()
    assert rows["users"][2:] == [(3, "Max", 51), (4, "Eve", 10)]
    assert (rows["pets"][2:], len(rows["log"]), app.db.check()) == ([(3, 3), (7, 4)], 4, [])


def test_autoincrement_draws_no_key_twice(app):
    app.on_branch("INSERT INTO users (id) VALUES (8), (9); DELETE FROM users WHERE id = 9")
    app.sync()
    app.run("INSERT INTO users (age) VALUES (1), (2); DELETE FROM users WHERE age = 2")
    app.sync()
    app.on_branch("INSERT INTO users (age) VALUES (3)")
    assert sorted(row[0] for row in app.agreed()["users"]) == [1, 2, 8, 10, 12]


@pytest.mark.parametrize("vacuum", ["", "VACUUM"])
def test_rows_without_a_key(app, vacuum):
    app.run("INSERT INTO log VALUES ('x'), ('x'), ('y')")
    app.sync()
    app.run(f"DELETE FROM log WHERE what = '+Ada'; INSERT INTO log VALUES ('x'); {vacuum}")
    app.on_branch("UPDATE log SET what = 'z' WHERE what = 'y'; INSERT INTO log VALUES ('w')")
    assert app.agreed()["log"] == [("+Lin",), ("w",), ("x",), ("x",), ("x",), ("z",)]


@both_journals
def test_a_program_that_writes_all_the_while_loses_nothing(app):
    stop, written = threading.Event(), []

    def write():
        with closing(sqlite3.connect(app.path, timeout=60, isolation_level=None)) as connection:
            while not stop.wait(0.003):
                key = 1000 + len(written)
                connection.execute("INSERT INTO users VALUES (?, ?, 0)", (key, key))
                written.append(key)

    (writer := threading.Thread(target=write)).start()
    try:
        for key in range(3, 11):
            if key % 2:
                app.db["main"]["users"].put(key, {"name": str(key)})
            app.sync()
    finally:
        stop.set()
        writer.join()
    rows, keys = app.agreed(), [3, 5, 7, 9, *written]
    assert written and sorted(row[0] for row in rows["users"]) == [1, 2, *keys]
    assert sorted(rows["log"]) == sorted((f"+{name}",) for name in ["Ada", "Lin", *keys])


@pytest.mark.parametrize(
    ("unadopted", "holding"),
    [
        ("wal", "BEGIN IMMEDIATE"),
        ("delete", "BEGIN EXCLUSIVE"),
        ("delete", "BEGIN; SELECT * FROM log"),
    ],
    indirect=["unadopted"],
)
def test_a_program_that_keeps_its_lock_only_delays_the_sync(app, path, holding):
    app.run("INSERT INTO log VALUES ('x')")
    app.on_branch("INSERT INTO log VALUES ('y')")
    app.run(holding)
    with pbranch.open(path, timeout=0.05) as db, pytest.raises(pbranch.BusyError, match="busy"):
        db.sync(app.path)
    other = f"import sqlite3; sqlite3.connect({str(app.path)!r}, 0).execute('BEGIN EXCLUSIVE')"
    assert b"locked" in subprocess.run([sys.executable, "-Sc", other], capture_output=True).stderr
    app.connection.execute("COMMIT")
    assert app.agreed()["log"][2:] == [("x",), ("y",)]


def test_excluded_tables_are_left_alone(unadopted):
    app = unadopted
    app.db["main"].import_file(app.path, exclude="LOG", message="Adopt")
    app.run("INSERT INTO log VALUES ('x')")
    assert app.sync().commit is None
    app.on_branch("INSERT INTO users VALUES (3, 'Max', 51)")
    app.sync()
    app.on_branch("ALTER TABLE users ADD city")
    app.sync()
    app.db.checkout(app.path, app.db.branch("dev").name)
    app.run("INSERT INTO users (name) VALUES ('Eve')")
    app.sync()
    assert app.column("SELECT * FROM log") == ["+Ada", "+Lin", "x", "+Eve"]
    assert (sorted(app.db["dev"]), len(app.db["dev"]["users"])) == (["pets", "users"], 4)


def test_an_index_that_needs_the_program_stops_a_write_to_its_table(app):
    app.connection.create_collation("mine", lambda a, b: (a > b) - (a < b))
    app.run("CREATE UNIQUE INDEX one_each ON users (name COLLATE mine)")
    app.on_branch("INSERT INTO users VALUES (3, 'Ada', 1)")
    before = list(app.connection.iterdump())
    with pytest.raises(pbranch.Error):
        app.sync()
    assert list(app.connection.iterdump()) == before


def test_a_table_that_can_no_longer_be_versioned_is_not_taken_for_dropped(app):
    app.connection.create_function("mine", 1, abs, deterministic=True)
    app.run("ALTER TABLE pets ADD legs CHECK (mine(1))")
    with pytest.raises(pbranch.InputError, match=r"'pets' .* can no longer be versioned"):
        app.sync()
    assert len(app.db["main"]["pets"]) == 2
    app.db["main"].import_file(app.path, replace=True, exclude="pets")
    assert not app.sync().file_diff and len(app.rows()["pets"]) == 2
