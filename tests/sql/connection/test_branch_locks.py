"""Connections with a timeout write one at a time."""

import sqlite3
import subprocess
import sys

import pytest

import pbranch
from tests.platforms import needs

INSERT = "INSERT INTO users (name) VALUES ('new')"
HOLDER = f"""
import sys, pbranch
connection = pbranch.open(sys.argv[1])["main"].connect(timeout=5)
connection.execute({INSERT!r})
print(flush=True), input()
"""


def locked():
    return pytest.raises(sqlite3.OperationalError, match="database is locked")


@pytest.mark.parametrize("first", [INSERT, "BEGIN IMMEDIATE", "begin exclusive"])
@pytest.mark.parametrize("end", ["commit", "rollback", "close"])
def test_the_lock_lasts_as_long_as_the_transaction(db, users, first, end):
    a, b = db["main"].connect(timeout=0), db["main"].connect(timeout=0)
    a.execute(first)
    for write in (INSERT, "CREATE TABLE t (x)", "PRAGMA user_version = 1", "BEGIN IMMEDIATE"):
        with locked():
            b.execute(write)
    b.executescript("CREATE TEMP TABLE t (x); INSERT INTO t SELECT id FROM users")
    getattr(a, end)()
    assert b.execute(INSERT).lastrowid == (4 if (first, end) == (INSERT, "commit") else 3)


def test_a_failure_that_ends_the_transaction_ends_the_lock(db, users):
    a, b = db["main"].connect(timeout=0), db["main"].connect(timeout=0)
    with pytest.raises(sqlite3.IntegrityError):
        a.execute("INSERT OR ROLLBACK INTO users (id) VALUES (1)")
    assert b.execute(INSERT).lastrowid == 3


@needs("locks")
def test_a_killed_process_loses_its_lock(db, users, path):
    connection, pipe = db["main"].connect(timeout=0.01), subprocess.PIPE
    with subprocess.Popen([sys.executable, "-c", HOLDER, path], stdin=pipe, stdout=pipe) as child:
        child.stdout.readline()
        with locked():
            connection.execute(INSERT)
        child.kill()
    assert connection.execute(INSERT).lastrowid == 3


def test_branches_share_only_autoincrement(db, users, path):
    db["main"].connect().execute("CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT)")
    db.branch("dev")
    with pbranch.open(path) as other:
        a, b = db["main"].connect(timeout=0), other["dev"].connect(timeout=0)
        assert a.execute(INSERT).lastrowid == b.execute(INSERT).lastrowid == 3
        a.execute("INSERT INTO t DEFAULT VALUES")
        with locked():
            b.execute("INSERT INTO t DEFAULT VALUES")
        a.commit()
        b.execute("INSERT INTO t DEFAULT VALUES")
        b.commit()
    assert (list(db["main"]["t"]), list(db["dev"]["t"])) == ([1], [2])


def test_other_writers_do_not_wait(db, users):
    holder = db["main"].connect(timeout=0)
    holder.execute(INSERT)
    users.put(8, {"name": "library"})
    db["main"].connect().executescript("INSERT INTO users (id) VALUES (9)")
    holder.commit()
    assert list(users) == [1, 2, 3, 8, 9]


@pytest.mark.parametrize("timeout", [-1, "5", float("nan")])
def test_bad_timeouts(db, timeout):
    with pytest.raises(pbranch.InputError, match="number of seconds"):
        db["main"].connect(timeout=timeout)


def test_locks_outlast_a_change_of_folder(db, users, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    with pbranch.open(path.name) as other:
        monkeypatch.chdir("..")
        holder = other["main"].connect(timeout=0)
        holder.execute(INSERT)
        with locked():
            db["main"].connect(timeout=0).execute(INSERT)
