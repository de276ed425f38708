"""Undo, redo and the log of operations."""

import io
import random
import sqlite3
import time
from contextlib import closing

import pytest

import pbranch
from pbranch.storage import undo_log
from tests.helpers import rows, sql


def everything(db):
    branches = {name: (b.head.id, rows(b), bool(b.status())) for name, b in db.items()}
    return branches, db.tags


@pytest.fixture
def eager(monkeypatch):
    """A collection is always due."""
    monkeypatch.setattr("persistence.garbage._SLACK", -(1 << 30))


def wipe(db):
    with db.transaction("wipe"):
        sql(db["main"], "DELETE FROM users")


OPERATIONS = {
    "commit": lambda db: db["main"].commit("Work"),
    "reset": lambda db: db["main"].reset("main~1"),
    "branch": lambda db: db.branch("new"),
    "rename": lambda db: db.rename_branch("side", "new"),
    "delete a branch": lambda db: db.delete_branch("side"),
    "tag": lambda db: db.tag("new", "side"),
    "delete a tag": lambda db: db.delete_tag("v1"),
    "merge": lambda db: db.merge("side"),
    "revert": lambda db: db["main"].revert("side~0"),
    "import": lambda db: db["main"].import_file(
        io.BytesIO(b"id,x\n7,y\n"), table="users", replace=True
    ),
    "labelled rows": wipe,
}


@pytest.mark.parametrize("name", OPERATIONS)
@pytest.mark.parametrize("journal", [False, True])
def test_each_kind_is_undone_and_redone_with_its_uncommitted_rows(
    db, users, path, eager, name, journal
):
    db.tag("v1")
    users.put(5)
    db.branch("side")["users"].put(3)
    users.put(4)
    before = everything(db)
    OPERATIONS[name](db)
    after = everything(db)
    assert after != before
    for step, expected in (("undo", before), ("redo", after), ("undo", before)):
        other = pbranch.open(path)  # it replays the journal, or reads what closing collected
        if not journal:
            other.close()
            other = pbranch.open(path)
        assert getattr(other, step)().set_aside == {}
        assert everything(db) == everything(other) == expected
        assert other.check() == []


@pytest.mark.parametrize("seed", range(4))
def test_any_walk_back_and_forth_is_exact(path, eager, seed):
    rng, db = random.Random(seed), pbranch.open(path)
    db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    db["main"].commit("Start")
    done, undone = [], []  # the states that undo and redo must bring back
    for step in range(70):
        name, other = (rng.choice(list(db)) for _ in range(2))
        before, last = everything(db), db.reflog()[:1]
        match rng.randrange(10):
            case 0 | 1 | 2 if done:
                db.undo()
                assert everything(db) == done.pop()
                undone.append(before)
                continue
            case 3 | 4 if undone:
                db.redo()
                assert everything(db) == undone.pop()
                done.append(before)
                continue
            case 5:
                db.close()
                db = pbranch.open(path)
            case 6:
                db[name].reset(rng.choice([f"{name}~0", other]))
            case 7:
                db.merge(other, name, resolve="theirs") if name != other else db.branch(
                    f"b{step}", name
                )
            case 8 if name != "main":
                db.delete_branch(name)
            case _:
                with db.transaction("rows"):
                    db[name]["t"].put_many((rng.randrange(100), {"n": step}) for _ in range(9))
                    db.tag(f"t{step}", other) if step % 3 == 0 else None
        if db.reflog()[:1] != last:
            done, undone = [*done, before], []
    db.close()


def test_later_rows_are_set_aside_with_a_way_back(db, users, path):
    db["main"].commit("Work")
    with pbranch.open(path, author="Bob") as bob:
        bob["main"]["users"].put(9)
    undone = db.undo()
    assert (undone.label, 9 in users) == ("undo: commit on main: Work", False)
    assert 9 in db.at(undone.set_aside["main"])["users"]
    db.redo()
    assert db.branch("b").head.author == "Bob" and 9 in users


def test_the_ends_of_the_stacks(db, users):
    for step in (db.undo, db.redo):
        with pytest.raises(pbranch.NotFoundError, match="nothing to"):
            step()
    db.branch("a")
    db.undo()
    db.branch("b")
    with pytest.raises(pbranch.NotFoundError, match="nothing to redo"):
        db.redo()
    with db.transaction(), pytest.raises(pbranch.InputError, match="inside a transaction"):
        db.undo()
    assert [found.label for found in db.reflog()] == [
        "create branch b from main",
        "undo: create branch a from main",
        "create branch a from main",
    ]


def test_what_is_no_operation(db, users):
    users.put(3)
    sql(db["main"], "DELETE FROM users")
    with db.transaction("nothing"):
        users.pop(1, None)
    with db.transaction():
        inner = db.begin()
        db.branch("b")
        inner.rollback()
        users.put(4)
    assert db.reflog() == []


def test_a_name_that_went_from_a_branch_to_a_tag(db, users):
    db.branch("x")["users"].put(3)
    before = everything(db)
    with db.transaction():
        db.delete_branch("x")
        db.tag("x")
    assert db.undo().label == "undo: delete branch x, and 1 more"
    assert everything(db) == before
    db.redo()
    assert (list(db), list(db.tags)) == (["main"], ["x"])


def test_the_log_is_bounded_in_count_and_age(db, monkeypatch):
    for number in range(undo_log.KEPT + 5):
        db.tag(f"t{number}")
    assert [found.number for found in db.reflog()] == list(range(105, 5, -1))
    now = time.time_ns()
    monkeypatch.setattr(time, "time_ns", lambda: now + 31 * 86_400 * 10**9)
    db.tag("late")
    assert [found.number for found in db.reflog()] == [106]


def test_an_entry_does_not_grow_with_the_branches(db, path):
    def bytes_written():
        db.branch("probe")
        with closing(sqlite3.connect(path)) as file:
            ((size,),) = file.execute("SELECT length(data) FROM journal ORDER BY seq DESC LIMIT 1")
        db.delete_branch("probe")
        return size

    few = bytes_written()
    with db.transaction():
        for number in range(300):
            db.branch(f"b{number}")
    assert bytes_written() == few


@pytest.mark.parametrize("in_memory", [False, True])
def test_gc_drops_the_history_and_what_it_kept(path, in_memory):
    with pbranch.open(None if in_memory else path) as db:
        lost = db.branch("b").commit("Soon gone").id
        db.delete_branch("b")
        db.gc()
        assert db.reflog() == []
        with pytest.raises(pbranch.NotFoundError):
            db.at(lost)
        db.tag("next")
        assert db.reflog()[0].number == 4


def test_automatic_commits_credit_the_writers(path):
    ann, bob, cat = (pbranch.open(path, author=name) for name in ("Ann", "Bob", "Cat"))
    ann["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"}).put(1, {"n": 0})
    assert cat.branch("fix").head.author == "Ann"
    sql(bob["fix"], "UPDATE t SET n = 1")
    ann["main"]["t"].put(2)
    bob["main"]["t"].put(3)
    for handle in (ann, bob):
        handle.close()
    merged = cat.merge("fix").commit
    assert [cat.at(id).head.author for id in (merged.id, *merged.parents)] == [
        "Cat",
        "Ann, Bob",
        "Bob",
    ]
    assert cat["main"].history("t", 1)[0].commit.author == "Bob"
