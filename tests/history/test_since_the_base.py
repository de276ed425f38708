"""`A...B` shows what B changed since the base, and nothing of A's."""

import pytest

import pbranch


def cells(diff):
    return {change.key: change.cells for change in diff.modified}


def test_only_the_second_side_shows(db, users):
    db.branch("bob")["users"].put(2, {"age": 21})
    users.put(1, {"age": 37})
    assert cells(db.diff("main...bob")) == cells(db.diff("...bob")) == {2: {"age": (20, 21)}}
    assert cells(db.diff("bob...main")) == cells(db.diff("bob...")) == {1: {"age": (36, 37)}}
    assert db.diff("bob") == db.diff("bob", "main")
    db.merge("bob")
    assert not db.diff("main...bob")


def test_names_with_dots(db, users):
    db.branch("v1.")
    db.branch("bob")["users"].put(2, {"age": 21})
    assert cells(db.diff("v1....bob")) == {2: {"age": (20, 21)}}
    db.branch("main...bob")["users"].put(1, {"age": 1})
    assert cells(db.diff("main...bob")) == {1: {"age": (1, 36)}}


def test_mistakes(db):
    with pytest.raises(pbranch.NotFoundError, match="'bob'"):
        db.diff("main...bob")
    with pytest.raises(pbranch.InputError, match="both sides"):
        db.diff("main...main", "main")


def test_several_bases_combine(db, users):
    bob = db.branch("bob")["users"]
    users.put_many({1: {"name": "A", "age": 1}, 3: {"name": "ours"}})
    bob.put_many({1: {"age": 2}, 2: {"name": "L"}, 4: {"name": "theirs"}})
    db.tag("before")
    db.merge("bob", resolve="ours")
    db.merge("before", "bob", resolve="ours")
    bob.put(2, {"age": 21})
    found = db.diff("main...bob")
    assert cells(found) == {1: {"age": (36, 2)}, 2: {"age": (20, 21)}}  # the bases dispute 1
    assert not found.added and "36" in found.to_json()
