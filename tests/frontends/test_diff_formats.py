"""`diff` as a page or a table, and of branches that have diverged."""

import sys

import pytest

import pbranch


@pytest.fixture(autouse=True)
def diverged(cli):
    with pbranch.open("a.db") as db:
        db["main"].create_table("t", {"id": "INTEGER", "v": "TEXT"})
        db["main"].commit("Shared start")
        db.branch("bob")
        for key, name in enumerate(["main", "bob"]):
            db[name]["t"][key] = {"v": f"by {name}"}
            db[name].commit(f"Work on {name}")


@pytest.mark.parametrize("refs", ["main...bob", "main... --branch bob"])
def test_since_the_base(cli, refs):
    assert cli(f"diff a.db {refs} --format csv").out.splitlines()[1:] == ["t,added,1,v,,by bob,,"]
    assert cli(f"diff a.db {refs} --stat").out == "t: 1 added, 0 removed, 0 modified\n"
    page = cli(f"diff a.db {refs} --format html").out
    assert "Work on bob" in page and "by bob" in page
    assert not any(text in page for text in ("Work on main", "by main", "Shared start"))


def test_no_differences_is_still_a_page_or_a_table(cli):
    assert "No differences." in cli("diff a.db --format html").out
    assert cli("diff a.db --format csv").out == "table,change,key,column,old,new,base,note\n"
    assert "leave out --stat" in cli("diff a.db --stat --format html", status=2).err


def test_only_a_person_is_told_of_three_dots(cli, monkeypatch):
    assert cli("diff a.db main bob").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "use main...bob" in cli("diff a.db main bob").err
    for refs in ("main...bob", "main~1 bob", "bob main~1"):
        assert cli(f"diff a.db {refs}").err == ""
