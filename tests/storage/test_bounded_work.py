"""Memory and the time under a lock are bounded: leaves unload, large writes spill, and housekeeping
goes in steps. None of that may lose a row, whatever other handles do meanwhile."""

import os
import random
import signal
from contextlib import closing, suppress
from itertools import count

import pytest

import pbranch
from persistence import garbage
from persistence.file import File
from persistence.spill import SpillFile
from tests.forking import Child
from tests.helpers import sql
from tests.platforms import needs

SIZE = 2000
pytestmark = needs("locks")


@pytest.fixture
def table(cache, db, monkeypatch):
    monkeypatch.setattr("pbranch.storage.journal.MAX_WEIGHT", 160)
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    table.put_many((key, {"n": 0}) for key in range(SIZE))
    return table


@pytest.fixture
def calls(monkeypatch):
    """The steps of housekeeping and spilling that were taken, by name."""
    names = []
    for kind, name in ((File, "stage"), (garbage.Sweep, "step"), (SpillFile, "store")):

        def noting(*arguments, name=name, real=getattr(kind, name)):  # noqa: B008
            names.append(name)
            return real(*arguments)

        monkeypatch.setattr(kind, name, noting)
    return names


def values(table):
    return {key: row["n"] for key, row in table.items()}


def test_a_held_snapshot_loads_again_after_another_process_collects(table, db, path, loads):
    table.put(5, {"n": 5})  # in the journal, and stored while the snapshot is held
    held, expected = db.at("main")["t"], values(table)
    table.put_many((key, {"n": 1}) for key in range(1000, 1200))

    def overwrite(_):
        with pbranch.open(path) as other:
            other["main"]["t"].put_many((key, {"n": 2}) for key in range(SIZE))
            other.gc()

    Child(overwrite).join()
    db.gc()
    for _ in range(3):
        loads.clear()
        assert {key: held[key]["n"] for key in range(SIZE)} == expected
        assert len(loads) > 20  # they do not fit in the cache


@pytest.mark.parametrize("seed", range(2))
def test_handles_that_stage_and_sweep_by_turns(table, db, path, calls, monkeypatch, seed):
    monkeypatch.setattr(garbage, "_SLACK", -(1 << 30))
    monkeypatch.setattr(garbage, "STEP", 8)
    rng, model, held = random.Random(seed), values(table), []
    with pbranch.open(path) as second, pbranch.open(path) as third:
        for _ in range(30):
            handle = rng.choice([db, second, third])
            for _ in range(rng.choice([1, 3, 40])):
                # With few values, a node that was dead often comes back.
                key, n = rng.randrange(0, SIZE, 100), rng.randrange(2)
                handle["main"]["t"].put(key, {"n": 1 - model[key] if n else 2})
                model[key] = 1 - model[key] if n else 2
            if rng.random() < 0.2:
                held.append((handle.at("main")["t"], dict(model)))
        assert [values(snapshot) for snapshot, _ in held] == [rows for _, rows in held]
        assert values(third["main"]["t"]) == model and db.check() == []
    assert "stage" in calls and "step" in calls


def test_a_sweep_gives_up_once_nodes_are_staged(table, db, path):
    """Even if others have meanwhile removed as many staged rows as they have added."""
    file = db._store.disk.file
    file.connection.run("INSERT INTO staged VALUES (0, x'')")
    sweep = garbage.Sweep(file)
    assert sweep.step()
    file.connection.run("DELETE FROM staged")
    file.stage([])
    assert not sweep.step()


@pytest.mark.parametrize("owner, name", [(File, "stage"), (garbage.Sweep, "_delete")])
@pytest.mark.parametrize("point", [0, 3])
def test_a_kill_in_a_step(table, db, path, monkeypatch, owner, name, point):
    monkeypatch.setattr(garbage, "_SLACK", -(1 << 30))
    table.put_many((key, {"n": 1}) for key in range(SIZE))

    def work(_):
        real, seen = getattr(owner, name), count()

        def dying(*arguments):
            real(*arguments)
            if next(seen) == point:
                os.kill(os.getpid(), signal.SIGKILL)

        monkeypatch.setattr(owner, name, dying)
        own = pbranch.open(path)["main"]["t"]
        for n in range(2, 1000):
            own.put(n * 67 % SIZE, {"n": n})

    Child(work).join(-signal.SIGKILL)
    last = max(values(table).values())
    expected = dict.fromkeys(range(SIZE), 1) | {n * 67 % SIZE: n for n in range(2, last + 1)}
    assert last > 100 and values(table) == expected and db.check() == []
    db.gc()
    with pbranch.open(path) as again:
        assert values(again["main"]["t"]) == expected


def test_a_spill_that_is_rolled_back_leaves_nothing(table, db, path, calls):
    nodes = "SELECT count(*) FROM node"
    before = db._store.disk.file.connection.value(nodes)
    with suppress(KeyError), db.transaction():
        sql(db["main"], "UPDATE t SET n = id")
        held = db.at("main")["t"]
        raise KeyError
    assert "store" in calls and db._store.disk.file.connection.value(nodes) == before
    assert set(values(table).values()) == {0}
    db.gc()
    assert values(held) == {key: key for key in range(SIZE)}


def test_spills_on_spills_reach_the_file(table, db, path, calls):
    with db.transaction(), closing(db["main"].connect(isolation_level=None)) as connection:
        connection.execute("UPDATE t SET n = 1 WHERE id < 1500")
        with suppress(KeyError), db.transaction():
            connection.execute("DELETE FROM t WHERE id % 2")
            raise KeyError
        db.tag("half")
        connection.execute("UPDATE t SET n = n + 2 WHERE id >= 1000")
    db.gc()
    with pbranch.open(path) as again:
        assert values(again.at("half")["t"]) == {key: key < 1500 for key in range(SIZE)}
        assert values(again["main"]["t"]) == {k: (k < 1500) + 2 * (k >= 1000) for k in range(SIZE)}
        assert "store" in calls and again.check() == []


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK TO early", "ROLLBACK"])
def test_a_long_executemany_among_savepoints(table, db, end):
    with closing(db["main"].connect()) as connection, connection:
        connection.execute("BEGIN")
        connection.execute("INSERT INTO t VALUES (-1, 0)")
        connection.execute("SAVEPOINT early")
        connection.executemany("INSERT INTO t VALUES (?, 0)", zip(range(SIZE, 2 * SIZE)))
        connection.execute(end)
        connection.execute("INSERT INTO t VALUES (-2, 0)")
    added = {"COMMIT": SIZE + 2, "ROLLBACK TO early": 2, "ROLLBACK": 1}[end]
    assert len(table) == SIZE + added and sql(db["main"], "SELECT id FROM t") == list(zip(table))
