"""A file of an older format is read as it is, and upgraded wholly or not at all by its first write."""

import os
import signal
import sqlite3
from contextlib import closing
from itertools import count

import msgspec
import pytest

import pbranch
from persistence import format
from persistence.connection import Connection
from tests.forking import Child
from tests.helpers import rows, sql
from tests.platforms import needs
from tests.storage.test_released_formats import restore


@pytest.fixture(params=range(1, format.VERSION))
def start(request):
    return request.param


@pytest.fixture(autouse=True)
def old(path, start):
    restore(path, start)
    return path.read_bytes()


def raw(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as connection:
        return connection.execute(statement).fetchall()


def version(path):
    """By the header and by the tables, which must agree."""
    ((number,),) = raw(path, "PRAGMA user_version")
    new = "SELECT name FROM sqlite_master WHERE name = 'staged' OR sql LIKE '%collected%'"
    assert len(raw(path, new)) == (0 if number == 1 else 2)
    return number


def write(db):
    db["main"]["numbers"].put_many({2: {"square": -2}, 100: {"square": 0}})  # one gets an origin


def test_reading_and_closing_change_no_byte(path, old, monkeypatch):
    monkeypatch.setattr("persistence.garbage._SLACK", -(1 << 30))  # a collection is due
    with pbranch.open(path) as db:
        assert db.check() == [] and db.diff("v1", "main")
        assert sql(db["main"], "SELECT count(*) FROM words") == [(79,)]
        db.merge("side", dry_run=True)
    assert path.read_bytes() == old


def test_a_write_that_changes_nothing_does_not_half_upgrade(path, start, monkeypatch):
    monkeypatch.setattr("pbranch.storage.journal.MAX_WEIGHT", 1)  # the journal is full
    monkeypatch.setattr("persistence.garbage.STEP", 1)
    with pbranch.open(path) as db:
        db["main"]["numbers"].put(2, {"square": 4})
        assert version(path) == start
        write(db)
    assert version(path) == format.VERSION


@pytest.mark.parametrize("first", [write, lambda db: db.tag("t"), lambda db: db.gc()])
@needs("locks")
def test_other_handles_follow_the_first_write(path, first):
    with pbranch.open(path) as db, pbranch.open(path) as other:
        held = other.at("side")
        first(db)
        assert version(path) == format.VERSION
        other["main"]["numbers"].put(3, {"square": -3})
        db.gc()
        assert db["main"]["numbers"][3] == {"square": -3} and other.check() == []
        assert rows(held) == rows(db["side"])


@pytest.mark.parametrize("start", [1])
def test_the_old_release_can_neither_read_on_nor_collect(path):
    """It must decode the newest root before any write, and names the column `live` to collect."""
    with pbranch.open(path) as db:
        write(db)
        ((seq, *blob),) = raw(path, "SELECT seq, links, data, digest FROM checkpoint")[-1:]
        assert raw(path, "SELECT seq, data FROM journal") == [(seq, b"")]
    payload = format.unpack(*blob, seq.to_bytes(8, "big")).payload
    with pytest.raises(msgspec.ValidationError):
        msgspec.msgpack.decode(payload, type=tuple[list[str], list[str], dict[int, int]])
    with pytest.raises(sqlite3.OperationalError, match="no such column"):
        raw(path, "UPDATE checkpoint SET live = 0")


@pytest.mark.parametrize("start", [1])
def test_another_programs_objects(path):
    raw(path, "CREATE VIEW broken AS SELECT * FROM nowhere")
    raw(path, "CREATE TABLE Staged (a)")
    with pbranch.open(path) as db:
        with pytest.raises(pbranch.StorageError, match="must be renamed"):
            write(db)
        assert db.unversioned_tables == ["Staged", "broken"]
        raw(path, "DROP TABLE Staged")
        write(db)
        assert db.unversioned_tables == ["broken"] and version(path) == format.VERSION


def strike(patch, point, fault):
    """Have the fault come after this many statements. The list that it returns then has an item."""
    calls, came = count(), []
    for name in ("run", "run_many"):

        def wrapper(*arguments, real=getattr(Connection, name)):  # noqa: B008
            result = real(*arguments)
            if not arguments[1].startswith("SELECT name, links") and next(calls) == point:
                came.append(point)
                fault()
            return result

        patch.setattr(Connection, name, wrapper)
    return came


def fail():
    raise pbranch.StorageError("disk I/O error")


def test_failed_or_killed_at_each_step(path, old, start, monkeypatch):
    def require_whole(db):
        square = db["main"]["numbers"][2]["square"]
        assert (version(path), square) in ((start, 4), (format.VERSION, -2))
        outcomes.add(square)
        write(db)
        assert version(path) == format.VERSION and db.check() == []

    def killed(_):
        db = pbranch.open(path)
        strike(monkeypatch, point, lambda: os.kill(os.getpid(), signal.SIGKILL))
        write(db)

    outcomes = set()
    for point in count():
        path.write_bytes(old)
        with pbranch.open(path) as db:
            with monkeypatch.context() as patch:
                came = strike(patch, point, fail)
                try:
                    write(db)
                except pbranch.StorageError:
                    assert came
            require_whole(db)
        if not came:
            break
        path.write_bytes(old)
        Child(killed).join(-signal.SIGKILL)
        with pbranch.open(path) as db:
            require_whole(db)
    assert outcomes == {4, -2} and point > (12 if start == 1 else 8)
