"""Blame, show and the log's options at the terminal."""

import json

import pytest

import pbranch


@pytest.fixture(autouse=True)
def shop(cli):
    with pbranch.open("a.db", author="ann") as db:
        table = db["main"].create_table("t", {"a": "INTEGER", "b": "TEXT", "c": "TEXT"}, ("a", "b"))
        table.put((1, "x"), {"c": "\x1b[31m"})
        db["main"].create_table("empty", {"id": "INTEGER"})
        db["main"].commit("Add \x1b[2J\n\nWhy", author="bob")
        table.put((2, "y"))


def test_blame(cli):
    first, second = cli("blame a.db t").out.splitlines()
    assert first.endswith(r'bob (Add \x1b[2J): 1,x c="\u001b[31m"')
    assert second.split() == ["uncommitted", "ann:", "2,y", "c=NULL"]
    first, second = json.loads(cli("blame a.db t --format json").out)
    assert (first["key"], first["commit"]["author"]) == ([1, "x"], "bob")
    assert second == {"key": [2, "y"], "row": {"c": None}, "author": "ann", "commit": None}
    assert cli("blame a.db empty --format json").out == "[]\n"
    assert cli("blame a.db nothing --format json", status=2).out == ""


def test_show(cli):
    text = cli("show a.db").out
    assert "Author: bob\n" in text and "\n    Why\n" in text and "\n+ t 1,x " in text
    assert "\x1b" not in text
    found = json.loads(cli("show a.db --format json").out)
    assert (found["commit"]["author"], len(found["diff"]["added"])) == ("bob", 1)
    assert "<!doctype html>" in cli("show a.db --format html").out.lower()
    assert "added" in cli("show a.db --format csv").out
    assert cli("show a.db main~1").out.endswith("Create the database\n")


def test_log(cli):
    assert "\n  t: 1 added, 0 removed, 0 modified\n" in cli("log a.db --stat").out
    (found,) = json.loads(cli("log a.db --stat --table t --since yesterday --format json").out)
    assert found["tables"] == [{"table": "t", "added": 1, "removed": 0, "modified": 0}]
    assert cli("log a.db --since 2999-01-01").out == ""
    assert "not a time" in cli("log a.db --since soon", status=2).err


def test_since_the_base(cli):
    cli("branch a.db fix")
    cli("a.db 'DELETE FROM t WHERE a = 1'")
    cli("a.db 'DELETE FROM t WHERE a = 2' --ref fix")
    assert cli("diff a.db main...fix").out == "- t 2,y c=NULL\n"
    assert cli("diff a.db main... -b fix --stat").out == "t: 0 added, 1 removed, 0 modified\n"
