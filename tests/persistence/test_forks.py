"""A forked child opens a handle of its own, and nothing that it inherits affects the parent."""

import gc
import os
import sqlite3
import threading
from contextlib import nullcontext

import pytest

import pbranch
from tests.forking import Child, elsewhere
from tests.platforms import needs

pytestmark = needs("fork")


def stored(path):
    with pbranch.open(path) as db:
        assert db.check() == []
        return list(db["main"]["users"])


@pytest.mark.parametrize("parent_closes", ["before the child opens", "later"])
@pytest.mark.parametrize("in_transaction", [False, True])
def test_a_child_outlives_its_parent_s_handle(db, users, path, parent_closes, in_transaction):
    def work(child):
        child.wait()
        table = pbranch.open(path)["main"]["users"]
        table.put(4)
        child.tell()
        child.wait()
        for key in range(5, 105):
            table.put(key)

    with db.transaction() if in_transaction else nullcontext():
        users.put(3)
        child = Child(work)
    if parent_closes != "later":
        db.close()
        assert os.listdir(path.parent) == [path.name]
    child.tell()
    child.wait()
    db.close()
    child.tell()
    child.join()
    assert stored(path) == list(range(1, 105))


def test_a_child_waits_its_turn_behind_the_transaction_that_it_was_forked_in(db, users, path):
    def work(child):
        own = pbranch.open(path, timeout=0)
        assert list(own["main"]["users"]) == [1, 2]
        with pytest.raises(pbranch.BusyError):
            own.begin()
        with pytest.raises(pbranch.StorageError, match="before a fork"):
            transaction.commit()

    with db.transaction() as transaction:
        users.put(3)
        Child(work).join()
    assert stored(path) == [1, 2, 3]


def test_a_grandchild_opens_its_own_too(db, users, path):
    def work(child):
        own = pbranch.open(path)
        grandchild = Child(lambda _: pbranch.open(path)["main"]["users"].put(3))
        own["main"]["users"].put(4)
        grandchild.join()

    Child(work).join()
    assert list(users) == [1, 2, 3, 4]


def test_inherited_handles_refuse(db, users):
    connections = [db["main"].connect(), db["main"].connect(), db.at("main").connect()]
    connections[0].execute("BEGIN")
    for connection in connections:
        connection.execute("SELECT * FROM users").fetchall()

    def work(child):
        for use in (lambda: users[1], lambda: users.put(3), db.gc, db.check, db.begin):
            with pytest.raises(pbranch.StorageError, match=r"pbranch\.open again"):
                use()
        for connection in connections:
            with pytest.raises(sqlite3.OperationalError, match=r"pbranch\.open again"):
                connection.execute("SELECT * FROM users")
            connection.close()
        db.close()

    Child(work).join()
    assert list(users) == [1, 2]


def test_a_child_that_drops_a_snapshot_leaves_the_parent_s_lease(db, users, path):
    users.put_many((key, {"age": key}) for key in range(3000))
    db.close()
    with pbranch.open(path) as reader, pbranch.open(path) as writer:
        held = [reader.at("main")["users"]]
        writer["main"]["users"].clear()
        writer.gc()
        assert len(reader["main"]["users"]) == 0

        def work(child):
            with pytest.raises(pbranch.StorageError, match="before a fork"):
                held[0][5]
            held.clear()
            gc.collect(0)

        Child(work).join()
        writer.gc()
        assert sum(row["age"] for row in held[0].values()) == sum(range(3000))


def test_a_child_s_ordinary_exit_leaves_the_next_log_alone(users, db, path):
    db.close()
    elsewhere(
        path,
        """
        db = pbranch.open(path)
        db["main"]["users"].put(3)
        hears, says = os.pipe()
        if not os.fork():
            os.read(hears, 1)
            sys.exit()
        db.close()
        if not os.fork():
            crashing = pbranch.open(path)
            crashing["main"]["users"].put(4)
            os._exit(0)
        os.wait()
        os.write(says, b".")
        os.wait()
        """,
    )
    assert stored(path) == [1, 2, 3, 4]


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_fork_beside_another_thread_s_transaction(path, monkeypatch, in_memory):
    monkeypatch.setattr("pbranch.storage.store._FORK_WAIT", 0, raising=False)
    db = pbranch.open(None if in_memory else path, timeout=1)
    table = db["main"].create_table("users", {"id": "INTEGER"})
    begun, forked = threading.Event(), threading.Event()

    def write():
        with db.transaction():
            table.put(1)
            begun.set()
            forked.wait()

    def work(child):
        own = table if in_memory else pbranch.open(path)["main"]["users"]
        own.put(2)
        assert list(own) == ([2] if in_memory else [1, 2])

    thread = threading.Thread(target=write)
    thread.start()
    begun.wait()
    child = Child(work)
    forked.set()
    thread.join()
    child.join()
    assert list(table) == ([1] if in_memory else [1, 2])


def refused(path):
    with pytest.raises(pbranch.StorageError, match="spawn"):
        pbranch.open(path)


def test_a_fork_in_the_middle_of_a_write_is_refused(db, users, path, monkeypatch):
    file = db._store.disk.file
    commit = file.commit
    monkeypatch.setattr(file, "commit", lambda: (Child(lambda _: refused(path)).join(), commit()))
    users.put(3)
    monkeypatch.undo()
    assert stored(path) == [1, 2, 3]


def test_without_locks_of_our_own_only_an_inherited_file_is_refused(db, path, monkeypatch):
    def work(child):
        monkeypatch.setattr("persistence.locks.AVAILABLE", False)
        refused(path)
        pbranch.open(path.with_name("other.db")).branch("b")

    Child(work).join()


def test_a_child_whose_sqlite_is_stuck_is_refused(path, monkeypatch):
    def work(child):
        monkeypatch.setattr("persistence.runtime._PATIENCE", 0.05)
        monkeypatch.setattr(sqlite3, "connect", lambda *_: threading.Event().wait())
        refused(path)

    forked = threading.Event()
    thread = threading.Thread(target=forked.wait)
    thread.start()
    child = Child(work)
    forked.set()
    thread.join()
    child.join()
