"""Nested transactions."""

import threading
from contextlib import ExitStack

import pytest

import pbranch
from tests.helpers import rows


def test_they_nest_and_cover_everything(db, users, path):
    before, log = rows(db["main"]), db["main"].log()
    other = pbranch.open(path)
    with db.transaction():
        users.put(3)
        with pytest.raises(ZeroDivisionError), db.transaction():
            db.branch("b").create_table("t", {"id": "INTEGER"})
            lost = db.merge("b").commit
            db.tag("v")
            raise ZeroDivisionError
        assert (list(db), db.tags, db["main"].log(), list(users)) == (["main"], {}, log, [1, 2, 3])
        with pytest.raises(pbranch.NotFoundError):
            db.at(lost.id)
        with db.transaction():
            del users[1]
        assert rows(other["main"]) == before
    assert list(other["main"]["users"]) == [2, 3]


def test_a_failed_write_leaves_the_transaction_open(db, users):
    with db.transaction():
        users.put(3)
        with pytest.raises(pbranch.InputError):
            users.put_many([(4, {}), (5, {"age": "x"})])
    assert list(users) == [1, 2, 3]


def test_ending_one_ends_those_inside(db, users):
    outer, inner = db.begin(), db.begin()
    users.put(3)
    outer.commit()
    with db.transaction(), db.transaction(), pytest.raises(pbranch.InputError, match="ended"):
        inner.rollback()
    assert 3 in users


def test_one_that_is_dropped_rolls_back(db, users, path):
    transaction = db.begin()
    users.put(3)
    del transaction
    users.put(4)
    assert list(pbranch.open(path)["main"]["users"]) == [1, 2, 4]


@pytest.mark.parametrize("in_memory", [True, False])
def test_other_threads_read_what_is_committed_and_wait_to_write(path, in_memory):
    db = pbranch.open(None if in_memory else path, timeout=0.05)
    table = db["main"].create_table("t", {"id": "INTEGER"})
    seen = []

    def other():
        seen.append(list(table))
        try:
            table.put(2)
        except pbranch.BusyError:
            seen.append("busy")

    with db.transaction():
        table.put(1)
        thread = threading.Thread(target=other)
        thread.start()
        thread.join()
    assert (seen, list(table)) == ([[], "busy"], [1])


def test_a_thread_that_ends_takes_its_transaction_along(db, users, path):
    kept = []
    for work in (lambda: (kept.append(db.begin()), users.put(3)), lambda: users.put(4)):
        thread = threading.Thread(target=work)
        thread.start()
        thread.join()
    assert list(pbranch.open(path)["main"]["users"]) == [1, 2, 4]


def test_with_an_exit_stack(db, users):
    with pytest.raises(ZeroDivisionError), ExitStack() as stack:
        stack.enter_context(db.transaction())
        users.put(3)
        raise ZeroDivisionError
    with db.begin():
        users.put(4)
    assert list(users) == [1, 2, 4]
