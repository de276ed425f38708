import os
from concurrent.futures import ThreadPoolExecutor

import pytest

import pbranch
from persistence.connection import Connection, read_header
from tests.helpers import rows
from tests.storage.test_released_formats import restore


def everything(db):
    return {name: (rows(branch), branch.log()) for name, branch in db.items()}, db.tags, db.reflog()


@pytest.mark.parametrize("in_memory", [False, True])
def test_a_backup_has_history_uncommitted_rows_and_the_undo_log(path, in_memory):
    with pbranch.open(None if in_memory else path) as db:
        table = db["main"].create_table("t", {"id": "INTEGER"})
        table.put_many({key: {} for key in range(500)})
        db.branch("gone")["t"].put(-1)
        db.delete_branch("gone")
        table.put(-2)
        for name in ("first.db", "second.db"):
            db.backup(target := path.with_name(name))
            with pbranch.open(target) as copy:
                assert everything(copy) == everything(db) and copy.check() == []
                copy.undo()
                assert -1 in copy["gone"]["t"]


def test_another_threads_open_transaction_is_left_out(db, users, path):
    with db.transaction(), ThreadPoolExecutor(1) as pool:
        users.put(3)
        pool.submit(db.backup, path.with_name("copy.db")).result(60)
        with pytest.raises(pbranch.InputError, match="transaction"):
            db.backup(path.with_name("other.db"))
    with pbranch.open(path.with_name("copy.db")) as copy:
        assert list(copy["main"]["users"]) == [1, 2]


def test_a_read_only_file_of_format_1_stays_as_it_is(path, cli):
    restore(path, 1)
    before = path.read_bytes()
    cli("backup test.db copy.db")
    assert sorted(os.listdir()) == ["copy.db", "test.db"]
    assert path.read_bytes() == before and read_header("copy.db")[1] == 1
    with pbranch.open(path, readonly=True) as db, pbranch.open("copy.db") as copy:
        assert everything(copy) == everything(db)


def test_no_file_is_replaced_unasked_or_in_use(db, path):
    target = path.with_name("copy.db")
    target.write_text("mine")
    with pytest.raises(pbranch.InputError, match="--force"):
        db.backup(target)
    assert target.read_text() == "mine"
    db.backup(target, force=True)
    with pbranch.open(target), pytest.raises(pbranch.InputError, match="in use"):
        db.backup(target, force=True)
    for bad in (path, f"{path}-wal", path.parent, path.parent / "no" / "folder", 7):
        with pytest.raises(pbranch.Error):
            db.backup(bad, force=True)


def test_a_file_that_appears_meanwhile_stays(db, path, monkeypatch):
    target = path.with_name("copy.db")
    monkeypatch.setattr(Connection, "copy_into", lambda *_: target.write_text("mine"))
    with pytest.raises(pbranch.InputError, match="exists"):
        db.backup(target)
    assert target.read_text() == "mine"


def test_a_backup_that_fails_leaves_nothing(db, path, monkeypatch):
    before = set(path.parent.iterdir())
    monkeypatch.setattr(Connection, "copy_into", lambda _, copy: copy.execute("no SQL"))
    with pytest.raises(pbranch.StorageError, match="cannot back up"):
        db.backup(path.with_name("copy.db"))
    assert set(path.parent.iterdir()) == before
