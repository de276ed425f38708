"""Whenever a kept copy is lost or damaged, no row is wrong and no acknowledged write is lost."""

import os
import shutil
import sqlite3
from contextlib import closing, suppress
from itertools import count

import pytest

import pbranch
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from tests.helpers import sql
from tests.keeping import DAMAGE, copies, is_in_use
from tests.platforms import needs, require

SUM, TOTAL = "SELECT sum(n) FROM t NOT INDEXED", 20100


@pytest.fixture(params=DAMAGE)
def damage(request):
    def run():
        assert copies()
        for file in copies():
            if request.param == "deleted" and is_in_use(file):
                require("unlink")
            DAMAGE[request.param](file)

    run.is_harmless = request.param == "deleted"  # to one who has it open
    return run


def test_at_rest(kept, damage, filled):
    damage()
    assert sql(kept, SUM) == sql(kept, SUM) == [(TOTAL,)]
    assert filled == ["t"] and len(copies()) == 1


def test_the_manifest(kept, filled):
    (file,) = copies()
    file.with_name("manifest").write_bytes(file.with_name("manifest").read_bytes()[:-1])
    assert sql(kept, SUM) == [(TOTAL,)] and filled == ["t"]


def test_between_statements(kept, damage):
    with closing(kept.connect(isolation_level=None)) as connection:
        connection.executescript(
            """CREATE TEMP TABLE seen (id); PRAGMA foreign_keys = ON;
            CREATE TEMP TRIGGER note AFTER UPDATE ON t BEGIN INSERT INTO seen VALUES (NEW.id); END"""
        )
        assert connection.execute(SUM).fetchall() == [(TOTAL,)]
        damage()
        assert connection.execute(SUM).fetchall() == [(TOTAL,)]
        connection.execute("UPDATE t SET n = 0 WHERE id = 200")
        assert connection.execute("SELECT * FROM seen, pragma_foreign_keys").fetchall() == [
            (200, 1)
        ]
    assert kept["t"][200]["n"] == 0 and sql(kept, SUM) == [(TOTAL - 200,)]


@needs("unlink")
def test_the_whole_folder_goes_while_in_use(kept, cache):
    with closing(kept.connect()) as connection, connection:
        connection.execute("UPDATE t SET n = 0 WHERE id = 200")
        shutil.rmtree(cache)
    assert sql(kept, SUM) == [(TOTAL - 200,)] and len(copies()) == 1


@pytest.mark.parametrize("first", ["UPDATE t SET n = 0 WHERE id = 200", "DROP INDEX by_pad"])
@pytest.mark.parametrize("end", ["commit", "rollback"])
def test_in_a_transaction(kept, db, damage, first, end):
    db.tag("before")
    with closing(kept.connect()) as connection:
        connection.execute("BEGIN")
        connection.execute(first)
        damage()
        if end == "commit" and not damage.is_harmless:
            with pytest.raises(sqlite3.OperationalError, match="rolled back, so try it again"):
                connection.commit()
        else:
            getattr(connection, end)()
        assert bool(db.diff("before", "main")) == (end == "commit" and damage.is_harmless)
        with connection:
            connection.execute("UPDATE t SET n = 0 WHERE id = 200")
        assert connection.execute(SUM).fetchall() == [(TOTAL - 200,)]
    assert sql(kept, SUM) == [(TOTAL - 200,)]


def test_under_half_read_cursors(kept, damage):
    with closing(kept.connect()) as connection:
        own, other = (connection.execute("SELECT id FROM t NOT INDEXED") for _ in range(2))
        assert own.fetchone() == other.fetchone() == (1,)
        blob = connection.blobopen("t", "pad", 7, readonly=True)
        damage()
        assert own.execute(SUM).fetchall() == [(TOTAL,)]
        if damage.is_harmless:
            assert (len(other.fetchall()), blob.read(1)) == (199, b"x")
        else:
            with pytest.raises(sqlite3.OperationalError, match="run it again"):
                other.fetchall()
        assert other.execute(SUM).fetchall() == [(TOTAL,)]


@pytest.mark.parametrize(
    "fetch", [next, lambda c: c.fetchone(), lambda c: c.fetchmany(1)[0], lambda c: c.fetchall()[0]]
)
def test_a_file_cut_short_under_a_cursor_gives_no_row_of_zeros(kept, fetch):
    sql(kept, "UPDATE t SET pad = printf('%.5000c', 'y') WHERE id IN (1, 2)")
    with closing(kept.connect()) as connection:
        cursor = connection.execute("SELECT pad FROM t WHERE id BETWEEN 1 AND 2")
        assert fetch(connection.execute("SELECT 1")) == (1,) and next(cursor) == ("y" * 5000,)
        DAMAGE["emptied"](*copies())
        with pytest.raises(sqlite3.OperationalError, match="run it again"):
            fetch(cursor)


def test_of_an_attached_ref(kept, db, damage):
    db.tag("old")
    db.branch("empty", "main~1")
    with closing(db["empty"].connect(attach={"old": "old"})) as connection:
        damage()
        assert connection.execute("SELECT sum(n) FROM old.t NOT INDEXED").fetchall() == [(TOTAL,)]


def test_of_the_guarded_writer(kept, damage):
    kept["t"].put(1, {"n": -1})
    damage()
    with pytest.raises(pbranch.ConstraintError, match="UNIQUE"):
        kept["t"].put(2, {"n": 200})
    kept["t"].put(2, {"n": 1})
    assert sql(kept, SUM) == [(TOTAL - 3,)]


def test_of_the_checker(kept, db, path, damage):
    db.branch("good")["t"].put(1, {"n": -1})
    db.branch("bad")["t"].put(2, {"n": -3})
    kept["t"].put(3, {"n": -3})
    db.close()
    with pbranch.open(path) as again:
        again.merge("good")
        damage()
        with pytest.raises(pbranch.MergeConflict, match="UNIQUE"):
            again.merge("bad")


@pytest.mark.parametrize("how", ["emptied", "cut"])
def test_before_each_of_our_own_statements(kept, monkeypatch, how):
    run, left = InternalCursor.run, [-1]

    def interfering(*arguments, **options):
        left[0] -= 1
        for file in copies() if left[0] == -1 else ():
            DAMAGE[how](file)
        return run(*arguments, **options)

    monkeypatch.setattr(InternalCursor, "run", interfering)
    for point in count(0, 1 if os.environ.get("PBRANCH_EVERY_STEP") else 5):
        kept["t"].put(1, {"pad": f"at {point}"})  # something to catch up with
        left[0], done = point, False
        with suppress(sqlite3.OperationalError):
            sql(kept, f"UPDATE t SET n = {-point} WHERE id = 150")
            done = True
        came, left[0] = left[0] < 0, -1
        assert done and kept["t"][150] == {"n": -point, "pad": "x" * 300}, point
        assert sql(kept, SUM) == [(TOTAL - 150 - point,)] and len(kept["t"]) == 200
        if not came:
            break
    assert point > 20
