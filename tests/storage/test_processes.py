"""Several processes, handles and threads on one file."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

import pbranch
from persistence import connection
from tests.helpers import Client, rows
from tests.platforms import has

ROUNDS, ROWS = 30, 10
WRITER = f"""
import sys, pbranch, pbranch.storage.journal
pbranch.storage.journal.MAX_WEIGHT = 100
column = sys.argv[2]
with pbranch.open(sys.argv[1], timeout=100) as db:
    for round in range({ROUNDS}):
        branch = db.branch(f"{{column}}{{round}}") if round % 3 == 0 else db["main"]
        for key in range({ROWS}):
            table = branch["t"]
            assert table[key][column] == round
            table.put(key, {{column: round + 1}})
        db.merge(branch.name)
        if round % 10 == 9 and {has("locks")}:
            db.gc()
"""


def test_four_processes_write_different_columns_of_the_same_rows(db, path):
    table = db["main"].create_table("t", dict.fromkeys(["id", *"abcd"], "INTEGER"))
    table.put_many((key, dict.fromkeys("abcd", 0)) for key in range(ROWS))
    writers = [subprocess.Popen([sys.executable, "-c", WRITER, path, name]) for name in "abcd"]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert list(table.values()) == [dict.fromkeys("abcd", ROUNDS)] * ROWS
    assert sum(len(commit.parents) == 2 for commit in db["main"].log()) == 4 * ROUNDS // 3
    assert db.check() == []


def test_processes_race_to_create_a_file(path):
    code = "import sys, pbranch\nwith pbranch.open(sys.argv[1]) as db: db.branch(sys.argv[2])"
    writers = [subprocess.Popen([sys.executable, "-c", code, path, name]) for name in "abcd"]
    assert [writer.wait() for writer in writers] == [0] * 4
    assert list(pbranch.open(path)) == [*"abcd", "main"]


def test_a_merge_races_a_writer_in_another_process(db, users, path):
    db.branch("other")["users"].put(1, {"age": 1})
    users.put(1, {"age": 2})
    code = (
        "import sys, pbranch\nwith pbranch.open(sys.argv[1]) as db:\n"
        " table = db['main']['users']; print(flush=True); table.put(1, {'name': 'Raced'})"
    )
    started = []

    def in_the_middle(conflict):
        started.append(subprocess.Popen([sys.executable, "-c", code, path], stdout=subprocess.PIPE))
        started[0].stdout.readline()
        return "theirs"

    merged = db.merge("other", resolve=in_the_middle).commit
    started[0].communicate()
    db.close()
    with pbranch.open(path) as db:
        assert (db["main"].head, db["main"]["users"][1]) == (merged, {"name": "Raced", "age": 1})
        assert db["main"].status().modified[0].cells == {"name": ("Ada", "Raced")}


def test_a_shell_sees_what_is_acknowledged_beside_it(db, users, path):
    shell = Client(path)
    collect = [db.gc] if has("locks") else []
    for age, housekeeping in enumerate([lambda: None, *collect, db.close]):
        users.put(1, {"age": age})
        housekeeping()
        assert shell.send("GET main users 1") == [f"name=Ada|age={age}"]


def test_a_writer_that_waits_too_long_is_told(db, users, path):
    other = pbranch.open(path, timeout=0.05)
    with db.transaction(), pytest.raises(pbranch.BusyError, match="another writer"):
        other["main"]["users"].put(3)
    other["main"]["users"].put(3)
    assert 3 in users


def test_threads_share_a_database(db, users, monkeypatch):
    monkeypatch.setattr("pbranch.storage.journal.MAX_WEIGHT", 50)

    def work(number):
        for _ in range(50):
            with db.transaction():
                users.put(1, {"age": users[1]["age"] + 1})
            users.put(number + 10, {"name": "new"})
            assert number + 10 in users.find("name", "new")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    assert users[1]["age"] == 36 + 200


@pytest.fixture
def unwritable(db, users, path, monkeypatch):
    """Root may write anything, so the answer is forced as well."""
    db.close()
    path.chmod(0o444)
    monkeypatch.setattr(connection.os, "access", lambda path, mode: mode != os.W_OK)
    return path


def test_a_read_only_file(unwritable):
    before = unwritable.read_bytes()
    with pbranch.open(unwritable, readonly=True) as db:
        assert (len(rows(db["main"])["users"]), db.check()) == (2, [])
        assert db["main"].connect().execute("SELECT count(*) FROM users").fetchall() == [(2,)]
        for write in (lambda: db.branch("b"), db.gc, db.begin):
            with pytest.raises(pbranch.ReadOnlyError):
                write()
    assert (unwritable.read_bytes(), os.listdir(unwritable.parent)) == (before, [unwritable.name])


def test_a_reader_without_write_access_follows_the_owner(unwritable):
    reader = pbranch.open(unwritable, readonly=True)
    table = reader["main"]["users"]
    unwritable.chmod(0o644)
    with pbranch.open(unwritable) as owner:
        owner["main"]["users"].put(3)
    assert list(table) == [1, 2, 3]
    with pbranch.open(unwritable) as owner:
        owner["main"]["users"].put(4)
        assert list(table) == [1, 2, 3, 4]


@pytest.mark.parametrize("verb", ["gc", "close"])
def test_a_writer_s_connection_is_left_alone_during_its_turn(path, verb):
    db = pbranch.open(path, timeout=0)
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER UNIQUE"})
    table.put(1, {"n": 1})
    tried = []

    def in_the_middle(statement):
        if statement.startswith("INSERT") and not tried:
            tried.append(pool.submit(getattr(db, verb)).exception())

    writer = db._opened.writer
    writer.close = lambda: tried.append("closed")  # really closing it would crash the tests
    writer._connection.set_trace_callback(in_the_middle)
    with ThreadPoolExecutor(1) as pool:
        table.put(2, {"n": 2})
    assert [type(outcome) for outcome in tried] == [pbranch.BusyError]
    assert list(table) == [1, 2]


def test_a_transaction_that_another_thread_drops_swallows_no_write(db, users, path):
    held = [db.begin()]
    users.put(3)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(held.clear).result()
    with pytest.raises(pbranch.InputError, match="rolled back"):
        users.put(4)
    users.put(5)
    assert list(pbranch.open(path)["main"]["users"]) == [1, 2, 5]


def test_a_store_s_transactions_belong_to_their_thread(db, path):
    store = pbranch.KeyValueStore(db)
    store.begin()
    store["a"] = "1"
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(lambda: (store.commit(), store.depth)).result() == (None, 0)
    store.commit()
    assert dict(pbranch.KeyValueStore(pbranch.open(path))) == {"a": "1"}
