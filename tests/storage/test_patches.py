"""An edited leaf is stored as a patch, unless that would keep a row that no commit has."""

import pytest

import pbranch
from persistence.file import File
from tests.helpers import everything_stored, sql


@pytest.fixture(params=[int, "key{}".format], ids=["integers", "text"])
def key(request):
    return request.param


def filled(db, key):
    table = db["main"].create_table("t", {"id": "INTEGER" if key is int else "TEXT", "v": "TEXT"})
    table.put_many((key(n), {"v": f"v{n}"}) for n in range(2000))
    return table


def test_a_cold_diff_and_merge_read_no_whole_leaf(path, key, monkeypatch):
    with pbranch.open(path) as db:
        ours = filled(db, key)
        db.tag("start")
        db.branch("other")["t"].put_many((key(n), {"v": "theirs"}) for n in range(0, 2000, 50))
        ours.put_many((key(n), {"v": "ours"}) for n in range(1, 2000, 50))
    kinds, read = set(), File.nodes

    def noting(file, names):
        blobs = read(file, names)
        kinds.update(blob.payload[:1] for blob in blobs)
        return blobs

    with pbranch.open(path) as db:
        monkeypatch.setattr(File, "nodes", noting)
        changes = list(db.diff("start", "other").modified)
        assert {change.key for change in changes} == set(map(key, range(0, 2000, 50)))
        assert db.merge("other") and kinds == {b"S", b"C", b"I", b"P"}
    with pbranch.open(path) as db:
        assert [len(db["main"]["t"].find("v", v)) for v in ("ours", "theirs")] == [40, 40]
        assert db.check() == []


@pytest.mark.parametrize("committed", [False, True], ids=["in a leaf", "in a patch"])
@pytest.mark.parametrize("removal", ["DELETE FROM t", "UPDATE t SET v = ''"])
def test_a_row_that_was_never_committed_is_nowhere_after_gc(path, key, committed, removal):
    with pbranch.open(path) as db:
        table = filled(db, key)
        if committed:
            db["main"].commit("Fill")
        table.put(key(7), {"v": "a secret"})
    assert b"a secret" in everything_stored(path)
    with pbranch.open(path) as db:
        sql(db["main"], f"{removal} WHERE v = 'a secret'")
        db["main"].commit("Without it")
        db.gc()
    assert b"a secret" not in everything_stored(path)


def test_a_row_of_a_deleted_branch_is_nowhere_after_gc(path, key):
    with pbranch.open(path) as db:
        filled(db, key)
        db.branch("draft")["t"].put(key(7), {"v": "a secret"})
        db["draft"].commit("With it")
    with pbranch.open(path) as db:
        db.delete_branch("draft")
        db.gc()
    assert b"a secret" not in everything_stored(path)


@pytest.mark.parametrize("verb", ["restore", "cherry_pick"])
@pytest.mark.parametrize("has_table", [False, True])
def test_rows_taken_from_a_deleted_branch_keep_none_of_its_older_rows(path, key, verb, has_table):
    with pbranch.open(path) as db:
        db.branch("draft")
        filled(db, key).put(key(7), {"v": "a secret"})
        db["main"].commit("With it")
    with pbranch.open(path) as db:
        db["main"]["t"].put(key(7), {"v": "clean"})
        db["main"].commit("Without it")
        db.branch("old")
        db["main"].reset("draft")
        if has_table:
            filled(db, key)
    with pbranch.open(path) as db:
        if verb == "restore":
            db["main"].restore("old", "t")
        else:
            db["main"].cherry_pick("old~0", resolve="theirs")
        assert db["main"]["t"][key(7)] == {"v": "clean"}
        db.delete_branch("old")
        db.gc()
    assert b"a secret" not in everything_stored(path)
