"""Commits, refs, and moving through history."""

from datetime import UTC, datetime

import pytest

import pbranch
from tests.helpers import rows, sql


def test_commits_and_refs(db, users, path):
    main = db["main"]
    first = main.commit("First", author="ada")
    users.put(1, {"age": 37})
    second = main.commit("Second")
    users.put(1, {"age": 38})
    db.tag("v1", "main~1")
    assert (second.parents, first.author) == ((first.id,), "ada")
    assert abs((datetime.now(UTC) - first.time).total_seconds()) < 60
    for _ in range(2):
        refs = ["main", "main~0", "main~", "v1", first.id, second.id[:9].upper() + "~1"]
        assert [db.at(ref)["users"][1]["age"] for ref in refs] == [38, 37, 36, 36, 36, 36]
        assert db["main"].log(limit=2) == [second, first]
        assert db.tags == {"v1": first.id}
        for ref in ["main~9", "main~x", "", first.id[:3], "f" * 41]:
            with pytest.raises(pbranch.NotFoundError):
                db.at(ref)
        db.close()
        db = pbranch.open(path)


def test_an_ambiguous_prefix_is_refused(db, monkeypatch):
    ids = iter([b"\xab\xcd\x01" + bytes(17), b"\xab\xcd\x02" + bytes(17)])
    monkeypatch.setattr("os.urandom", lambda size: next(ids))
    db["main"].commit("Stored")
    db.gc()
    db["main"].commit("In the journal")
    with pytest.raises(pbranch.InputError, match="several"):
        db.at("abcd")
    assert db.at("abcd01").head.message == "Stored"


def test_a_snapshot_never_changes(db, users):
    snapshot = db.at("main")
    users.clear()
    db["main"].drop_table("users")
    assert (list(snapshot["users"]), list(db["main"])) == ([1, 2], [])


def test_status_shows_what_is_uncommitted(db, users):
    assert len(db["main"].status().added) == 2
    db["main"].commit("First")
    users.put(1, {"age": 1})
    users.put(1, {"age": 36})
    assert not db["main"].status()


def test_deleting_and_renaming_keep_other_merge_bases(db, users, path):
    db.branch("parent")["users"].put(1, {"age": 1})
    db.branch("a", "parent")["users"].put(1, {"age": 2})
    db.branch("b", "parent")["users"].put(2, {"age": 3})
    db.delete_branch("parent")
    db.rename_branch("a", "c")
    db.gc()
    with pbranch.open(path) as other:
        other.merge("c", "b", base="fork")
    assert [row["age"] for row in db["b"]["users"].values()] == [2, 3]
    for action in (db.delete_branch, lambda name: db.rename_branch(name, "x"), db.tag):
        with pytest.raises(pbranch.InputError):
            action("main")
    assert list(db) == ["b", "c", "main"]


def test_a_rows_history_follows_merges_and_renames(db, users):
    main = db["main"]
    main.commit("Add")
    kept, lost = db.branch("kept"), db.branch("lost")
    kept["users"].put(1, {"age": 37})
    kept.commit("Birthday")
    lost["users"].put(1, {"age": 99})
    lost.commit("Overruled")
    users.put(2, {"age": 21})
    db.merge("kept")
    db.merge("lost", resolve="ours")
    sql(main, "ALTER TABLE users RENAME TO people; ALTER TABLE people ADD COLUMN note")
    main.commit("Rename")
    del main["people"][1]
    main.commit("Leave")
    story = [(r.commit.message, r.before, r.after) for r in main.history("people", 1)]
    assert story == [
        ("Leave", {"name": "Ada", "age": 37, "note": None}, None),
        ("Birthday", {"name": "Ada", "age": 36}, {"name": "Ada", "age": 37}),
        ("Add", None, {"name": "Ada", "age": 36}),
    ]
    assert main.history("people", 404) == []
    with pytest.raises(pbranch.NotFoundError):
        main.history("nobody", 1)


def test_revert_and_cherry_pick(db, users):
    main, other = db["main"], db.branch("other")
    users.put(1, {"age": 37})
    birthday = main.commit("Birthday")
    users.put(1, {"name": "Ada L"})
    assert main.revert(birthday.id).commit.message == 'Revert "Birthday"'
    assert users[1] == {"name": "Ada L", "age": 36}
    assert main.revert(birthday.id).commit is None
    assert other.cherry_pick(birthday.id, dry_run=True).diff.modified[0].cells == {"age": (36, 37)}
    picked = other.cherry_pick(birthday.id).commit
    assert (picked.message, len(picked.parents)) == ("Birthday", 1)
    assert other["users"][1] == {"name": "Ada", "age": 37}
    users.put(1, {"age": 50})
    with pytest.raises(pbranch.MergeConflict):
        main.cherry_pick(birthday.id)
    with pytest.raises(pbranch.InputError, match="uncommitted"):
        other.cherry_pick("main")


def test_reset(db, users):
    main = db["main"]
    first, before = main.commit("First"), rows(main)
    users.clear()
    main.reset("main~0")
    assert rows(main) == before
    users.clear()
    second = main.commit("Second")
    main.reset(first.id)
    assert (rows(main), main.head) == (before, first)
    main.reset(second.id)
    assert len(users) == 0
