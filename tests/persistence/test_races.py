"""Small steps that another thread, a fork or a stray open must not break."""

import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

import pbranch
from pbranch.rowmap import cells
from tests.forking import Child, elsewhere
from tests.helpers import sql


def test_a_fork_while_another_thread_casts():
    casting, go_on = threading.Event(), threading.Event()

    def cast_slowly():
        with cells._CASTING:
            casting.set()
            go_on.wait(0.1)

    def child(_):
        assert not cells._CASTING.locked() and cells.cast("1.0", "INTEGER") == 1

    thread = threading.Thread(target=cast_slowly)
    thread.start()
    casting.wait()
    Child(child).join()
    go_on.set()
    thread.join()


def test_setdefault_leaves_a_row_that_came_meanwhile(users, db, monkeypatch):
    write = db._store.write

    def overtaken(change):
        monkeypatch.undo()
        users.put(3, {"name": "first"})
        return write(change)

    monkeypatch.setattr(db._store, "write", overtaken)
    assert users.setdefault(3, {"name": "second"})["name"] == users[3]["name"] == "first"
    assert users.setdefault(4, {"name": "new"})["name"] == users[4]["name"] == "new"
    assert db.at("main")["users"].setdefault(1, {})["name"] == "Ada"


def test_drawing_keys_while_other_threads_connect():
    branch = pbranch.open()["main"]
    sql(branch, "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)")
    others, interval = [branch.connect() for _ in range(100)], sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with closing(branch.connect()) as connection, ThreadPoolExecutor(1) as pool, connection:
            connecting = pool.submit(lambda: others.extend(branch.connect() for _ in range(100)))
            count = 0
            while not (count and connecting.done()):
                count += connection.execute("INSERT INTO t DEFAULT VALUES").rowcount
    finally:
        sys.setswitchinterval(interval)
    assert list(branch["t"]) == list(range(1, count + 1)) and len(others) == 200


@pytest.mark.skipif(sys.platform != "linux", reason="it lists the process's descriptors")
def test_opening_the_shm_file_keeps_the_turn_to_write(users, db, path):
    probe = """
        try:
            sqlite3.connect(path, timeout=0).execute("BEGIN IMMEDIATE")
        except sqlite3.OperationalError as error:
            print(error.sqlite_errorcode)"""
    with db.transaction():
        with pytest.raises(pbranch.FormatError, match="not a pbranch file"):
            pbranch.open(f"{path}-shm")
        assert elsewhere(path, probe) == f"{sqlite3.SQLITE_BUSY}\n"
