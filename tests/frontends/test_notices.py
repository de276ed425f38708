"""What the terminal says beside a command's result, and where its hints lead."""

import re
import shlex
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path

import pytest

import pbranch
from pbranch.model import times
from tests.helpers import sql

LOOSE = """
CREATE TABLE docs (name TEXT PRIMARY KEY, body TEXT);
CREATE VIRTUAL TABLE search USING fts5 (body);
CREATE TRIGGER fill AFTER INSERT ON docs BEGIN INSERT INTO search (rowid, body) {}; END
"""
FEEDS = ["VALUES (new.rowid, new.body)", "SELECT NEW.oid, NEW.body"]


@pytest.fixture
def shop(tmp_path):
    with pbranch.open(tmp_path / "s.db", author="ada") as db:
        sql(db["main"], "CREATE TABLE t (id INTEGER PRIMARY KEY, n); INSERT INTO t VALUES (1, 0)")
        db["main"].commit("Start")
        db.branch("b")["t"].put(1, {"n": 7})
        yield db


@pytest.mark.parametrize(
    "command",
    ["s.db 'SELECT n FROM t'", "export s.db - --format csv", "blame s.db t", "history s.db t 1"],
)
def test_branch_works_wherever_ref_does(shop, cli, command):
    shop["b"].commit("Seven")
    found = cli(f"{command} --branch b").out
    assert found == cli(f"{command} --ref b").out != cli(command).out


@pytest.mark.parametrize(
    "command", ["branch s.db x b", "tag s.db v1 b", "merge s.db b", "checkout s.db b.sqlite -b b"]
)
def test_an_automatic_commit_is_announced(shop, cli, command):
    said = cli(command).err
    assert f"committed the uncommitted changes on b first, as {shop['b'].head.id[:8]}" in said
    assert "committed" not in cli("branch s.db y b").err


def test_a_cherry_pick_keeps_its_author_and_a_revert_does_not(shop):
    picked = shop["b"].commit("Seven", author="lin").id
    assert shop["main"].cherry_pick(picked).commit.author == "lin"
    assert shop["main"].revert("main").commit.author == "ada"


@pytest.mark.parametrize(
    ("statement", "warns"),
    [
        ('SELECT "Sector" FROM t', True),
        ('UPDATE t SET n = 1 WHERE "Sector" = 2', True),
        ('SELECT "n" AS "Sector", \'"x"\' FROM "t" ORDER BY "Sector"', False),
        ('ALTER TABLE t RENAME "n" TO "m"', False),
    ],
)
def test_a_quoted_name_that_is_taken_for_text(shop, cli, statement, warns):
    said = cli("s.db", statement).err
    assert ('no column "Sector"' in said, bool(said)) == (warns, warns)


@pytest.mark.parametrize(
    ("ago", "then"),
    [("1 month", (2024, 2, 29)), ("3 months", (2023, 12, 31)), ("2 years", (2022, 3, 31))],
)
def test_months_and_years_ago(monkeypatch, ago, then):
    class Clock(datetime):
        @classmethod
        def now(cls, zone=None):
            return cls(2024, 3, 31, 12)

    monkeypatch.setattr(times, "datetime", Clock)
    assert times.microseconds(f"{ago} ago") == datetime(*then, 12).timestamp() * 10**6


def test_init_points_to_import(cli):
    assert "pbranch import" in cli("init s.db", status=2).err


@pytest.mark.parametrize(
    ("ours", "theirs", "suggestions"),
    [
        ("UPDATE t SET n = 1", "UPDATE t SET n = 2", 2),
        ("CREATE INDEX x ON t (n)", "CREATE TABLE x (a)", 0),
    ],
)
def test_every_side_that_a_dry_run_suggests_settles_it(shop, cli, ours, theirs, suggestions):
    sql(shop["main"], ours)
    sql(shop["b"], theirs)
    lines = cli("merge s.db b --dry-run", status=1).err.splitlines()
    commands = [shlex.split(line, comments=True) for line in lines if line.startswith("  pbranch")]
    assert len(commands) == suggestions
    for command in commands:
        cli("", *command[1:], "--dry-run")


def test_status_names_a_checkout_that_may_have_changed(shop, cli, tmp_path):
    cli("checkout s.db app.sqlite")
    for _ in range(2):
        assert "checkout" not in cli("status s.db").out
        with closing(sqlite3.connect(tmp_path / "app.sqlite")) as program:
            program.executescript("UPDATE t SET n = n + 1")
        assert "may have changed: pbranch sync s.db app.sqlite" in cli("status s.db").out
        assert "checkout" not in cli("status s.db --branch b").out
        cli("sync s.db app.sqlite")


@pytest.mark.parametrize("feed", FEEDS)
def test_an_index_by_hidden_rowids_is_named_as_it_reaches_a_branch(shop, cli, feed):
    warning = "table 'search' goes by the hidden rowids of 'docs'"
    assert warning in cli("s.db --ref b", LOOSE.format(feed)).err
    assert warning not in cli("s.db --ref b 'CREATE TABLE other (a)'").err
    with pytest.warns(UserWarning, match=warning):
        shop.merge("b")
    assert warning in cli("checkout s.db app.sqlite").err


def test_an_index_by_hidden_rowids_is_named_by_a_pull_and_a_clone(shop, cli):
    cli("clone s.db early.db")
    cli("s.db", LOOSE.format(FEEDS[0]))
    cli("commit s.db -m Search")
    assert "hidden rowids of 'docs'" in cli("pull early.db").err
    assert "hidden rowids of 'docs'" in cli("clone s.db late.db").err


def test_an_index_by_hidden_rowids_is_named_by_a_sync(shop, cli, tmp_path):
    cli("checkout s.db app.sqlite")
    with closing(sqlite3.connect(tmp_path / "app.sqlite")) as program:
        program.executescript(LOOSE.format(FEEDS[0]))
    assert "hidden rowids of 'docs'" in cli("sync s.db app.sqlite").err


@pytest.mark.parametrize(
    ("rowid", "is_hidden"),
    [
        ("(SELECT rowid FROM docs WHERE name = NEW.name)", True),
        ("last_insert_rowid()", True),
        ("of_the_program(1) + NEW.oid", True),
        ("NEW.number", False),
        ("(SELECT max(rowid) + 1 FROM search)", False),
    ],
)
def test_each_way_for_a_trigger_to_read_a_hidden_rowid(shop, cli, rowid, is_hidden):
    script = f"""
        CREATE TABLE docs (name TEXT PRIMARY KEY, number);
        CREATE VIRTUAL TABLE search USING fts5(name);
        CREATE TRIGGER feed AFTER INSERT ON docs
        BEGIN INSERT INTO search (rowid, name) VALUES ({rowid}, NEW.name); END"""
    assert ("hidden rowids of 'docs'" in cli("s.db", script).err) == is_hidden


def test_a_merge_names_the_automatic_commit_of_each_side_once(shop, cli):
    shop["main"].commit("Start")
    shop.branch("side")["t"].put(8)
    shop["main"]["t"].put(9)
    said = re.findall(r"uncommitted changes on (\w+) first, as (\w+)", cli("merge s.db side").err)
    ours, theirs = (id[:8] for id in shop["main"].head.parents)
    assert sorted(said) == [("main", ours), ("side", theirs)]


def test_an_empty_commit_is_announced_with_the_branch_that_has_changes(cli):
    Path("t.csv").write_text("id,v\n1,a\n")
    cli("import t.db t.csv -m First")
    cli("branch t.db sale")
    cli("t.db 'DELETE FROM t' --branch sale")
    notices = cli("commit t.db -m Sale").err
    assert "the commit is empty" in notices and "--branch sale" in notices
    assert cli("commit t.db -m Sale --branch sale").err == ""
    assert "--branch" not in cli("commit t.db -m Again").err
