"""Garbage goes, and nothing else does."""

import os
import random
import sqlite3
import subprocess
import sys

import pytest

import pbranch
from pbranch.storage import journal
from persistence import leases
from tests.platforms import needs


def fill(table, version, count=3000):
    table.put_many((key, {"v": f"{version} {key * 7919 % 10007}"}) for key in range(count))


@pytest.fixture
def filled(path):
    with pbranch.open(path) as db:
        fill(db["main"].create_table("t", {"id": "INTEGER", "v": "TEXT"}), "old")
    return path


def overwrite_and_collect(path):
    code = (
        "import sys, pbranch\nwith pbranch.open(sys.argv[1]) as db:\n"
        " db['main']['t'].clear(); db.gc(); db.gc()"
    )
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_gc_shrinks_the_file(filled):
    size = filled.stat().st_size
    with pbranch.open(filled) as db:
        fill(db.branch("big")["t"], "new", 50_000)
        lost = db["big"].commit("Big").id
        db.gc()
        assert filled.stat().st_size > 4 * size
        db.delete_branch("big")
        db.gc()
        assert filled.stat().st_size < 1.2 * size
        assert db.check() == []
        with pytest.raises(pbranch.NotFoundError):
            db.at(lost)


@pytest.mark.parametrize(
    "hold",
    [
        lambda db: db.at("main")["t"].values(),
        lambda db: iter(db["main"]["t"].values()),
    ],
    ids=["snapshot", "iterator"],
)
@pytest.mark.parametrize("readonly", [False, True])
@needs("locks")
def test_what_another_process_still_reads_stays(filled, hold, readonly):
    with pbranch.open(filled, readonly=readonly) as db:
        held = hold(db)
        overwrite_and_collect(filled)
        assert len(db["main"]["t"]) == 0
        assert sum(row["v"].startswith("old") for row in held) == 3000
        size = filled.stat().st_size
        del held
        overwrite_and_collect(filled)
        assert filled.stat().st_size < size


@needs("locks")
def test_an_open_sql_transaction_can_still_load_its_tables(filled):
    connection = pbranch.open(filled)["main"].connect()
    connection.execute("BEGIN")
    overwrite_and_collect(filled)
    assert connection.execute("SELECT count(*) FROM t").fetchall() == [(3000,)]


def test_a_snapshot_of_a_commit_that_nothing_leads_to_stays(filled):
    with pbranch.open(filled) as db:
        start, lost = db["main"].head.id, db["main"].commit("Lost").id
        db["main"].reset(start)
    with pbranch.open(filled) as db:
        snapshot = db.at(lost)
        db.gc()
        assert len(dict(snapshot["t"])) == 3000


def test_without_shared_leases_only_a_lone_handle_collects(filled, monkeypatch):
    monkeypatch.setattr(leases, "SHARED", False)
    db, other = pbranch.open(filled), pbranch.open(filled)
    with pytest.raises(pbranch.BusyError, match="open elsewhere"):
        db.gc()
    other.close()
    snapshot = db.at("main")
    db["main"]["t"].clear()
    db.gc()
    assert len(dict(snapshot["t"])) == 3000
    pbranch.open(filled, timeout=0).branch("b")


def test_random_updates_leave_the_file_and_the_journal_bounded(path):
    def value(rng):
        return {"name": f"name {rng.randrange(10**6)}", "n": rng.randrange(1000)}

    rng = random.Random(1)
    with pbranch.open(path) as db:
        table = db["main"].create_table("t", {"id": "INTEGER", "name": "TEXT", "n": "INTEGER"})
        table.put_many((key, value(rng)) for key in range(20_000))
    first = os.path.getsize(path)
    with pbranch.open(path) as db:
        table, watcher = db["main"]["t"], sqlite3.connect(path)
        for done in range(100_000):
            table.put(rng.randrange(20_000), value(rng))
            if done % 10_000 == 0:
                ((records,),) = watcher.execute("SELECT count(*) FROM journal")
                assert records <= journal.MAX_WEIGHT + 1
        watcher.close()
    assert os.path.getsize(path) <= 3 * first
    assert os.listdir(path.parent) == [path.name]


def test_a_database_in_memory_drops_unreachable_commits():
    db = pbranch.open()
    for _ in range(3000):
        db.branch("b").commit("Soon gone")
        db.delete_branch("b")
    assert len(db._store.read().commits) < 1500


@needs("locks")
def test_a_commit_that_was_brought_back_stays_for_its_readers(filled):
    with pbranch.open(filled) as db:
        start, lost = db["main"].head.id, db["main"].commit("Lost").id
        db["main"].reset(start)
    with pbranch.open(filled) as db, pbranch.open(filled) as other:
        db.branch("back", lost)
        reading = iter(other["back"]["t"])
        db.delete_branch("back")
        db.gc()
        assert len(list(reading)) == 3000


def test_removed_rows_are_reclaimed_unasked(filled):
    with pbranch.open(filled) as db:
        fill(db["main"]["t"], "new", 50_000)
    size = filled.stat().st_size
    with pbranch.open(filled) as db:
        db["main"]["t"].clear()
    assert filled.stat().st_size < size / 4
