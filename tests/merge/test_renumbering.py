"""Rows that two sides added under one generated key."""

import json
import subprocess
import sys
from contextlib import closing

import pytest
from msgspec.msgpack import encode

import pbranch
from pbranch import Renumbered
from pbranch.model.commit import CommitInfo

SCHEMA = """
CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, mail TEXT, boss INTEGER REFERENCES users);
CREATE TABLE posts (id INTEGER PRIMARY KEY, user INTEGER REFERENCES users, title TEXT);
CREATE TABLE profiles (user INTEGER PRIMARY KEY REFERENCES users, bio TEXT);
CREATE TABLE skills (user TEXT REFERENCES profiles, skill TEXT, PRIMARY KEY (user, skill));
CREATE TABLE notes (text TEXT);
"""
USERS = "SELECT id, name, mail FROM users"


def write(db, branch, script):
    with closing(db[branch].connect()) as sql:
        sql.executescript(script)
    return db[branch].commit(script).id


def read(db, branch, query):
    with closing(db[branch].connect()) as sql:
        return sorted(sql.execute(query))


def joining(name):
    return f"""
    INSERT INTO users VALUES (1, '{name}', NULL, 1); INSERT INTO posts VALUES (1, 1, 'Hello');
    INSERT INTO profiles VALUES (1, 'I am {name}'); INSERT INTO skills VALUES (1, 'SQL')"""


@pytest.fixture
def db(tmp_path):
    with pbranch.open(tmp_path / "a.db") as db:
        write(db, "main", SCHEMA)
        db.branch("side")
        yield db


@pytest.fixture
def both(db):
    write(db, "main", joining("Ada"))
    write(db, "side", joining("Lin"))
    return db


@pytest.fixture
def copy(db, tmp_path):
    with pbranch.clone(tmp_path / "a.db", tmp_path / "b.db") as copy:
        yield copy


def test_the_conflict_points_to_renumbering_only_where_it_helps(both):
    conflicts = both.merge("side", dry_run=True).conflicts
    assert {c.table: "--renumber" in c.reason for c in conflicts} == {
        "users": True,
        "profiles": False,
    }


def test_every_kind_of_foreign_key_follows(both):
    moved = [Renumbered("posts", "theirs", 1, 2), Renumbered("users", "theirs", 1, 2)]
    assert both.merge("side", renumber=True, dry_run=True).renumbered == moved
    assert both.merge("side", renumber=True).renumbered == moved
    assert read(both, "main", "SELECT id, name, boss FROM users") == [(1, "Ada", 1), (2, "Lin", 2)]
    assert read(both, "main", "SELECT id, user FROM posts") == [(1, 1), (2, 2)]
    assert read(both, "main", "SELECT * FROM profiles") == [(1, "I am Ada"), (2, "I am Lin")]
    assert read(both, "main", "SELECT user FROM skills") == [("1",), ("2",)]


@pytest.mark.parametrize("how", ["merge", "fork", "back", "pick", "criss-cross", "renamed"])
def test_an_edit_under_the_old_number_finds_its_row(both, how):
    ada = both["main"].head.id
    both.merge("side", renumber=True)
    edit = write(both, "side", "UPDATE users SET mail = 'lin@' WHERE id = 1")
    if how == "criss-cross":
        both.merge(ada, "side", renumber=True)
    if how == "renamed":
        write(both, "main", "ALTER TABLE users RENAME COLUMN boss TO chief")
    if how == "pick":
        both["main"].cherry_pick(edit)
    elif how == "back":
        both.merge("main", "side")
    elif how == "fork":
        both.merge("side", base="fork", resolve="theirs")
    else:
        both.merge("side")
    branch = "side" if how == "back" else "main"
    assert read(both, branch, USERS) == [(1, "Ada", None), (2, "Lin", "lin@")]


def test_revert_finds_its_row(both):
    write(both, "main", "UPDATE users SET mail = 'desk@'")
    edit = write(both, "side", "UPDATE users SET mail = 'desk@'")
    both.merge("side", renumber=True)
    both["main"].revert(edit)
    assert read(both, "main", USERS) == [(1, "Ada", "desk@"), (2, "Lin", None)]


@pytest.mark.parametrize("pick", [False, True])
def test_a_new_row_in_the_way_moves(both, pick):
    both.merge("side", renumber=True)
    added = write(both, "side", "INSERT INTO users (name) VALUES ('Bob')")
    result = both["main"].cherry_pick(added) if pick else both.merge("side")
    assert Renumbered("users", "theirs", 2, 3) in result.renumbered
    write(both, "side", "UPDATE users SET mail = 'bob@' WHERE name = 'Bob'")
    both.merge("side")
    assert read(both, "main", USERS) == [(1, "Ada", None), (2, "Lin", None), (3, "Bob", "bob@")]


def test_a_deleted_row_is_not_the_one_that_took_its_number(db):
    write(db, "main", "INSERT INTO users (id, name) VALUES (2, 'Old')")
    db.branch("stale")
    write(db, "main", "DELETE FROM users;" + joining("Ada"))
    write(db, "side", joining("Lin"))
    db.merge("side", renumber=True)
    write(db, "stale", "UPDATE users SET mail = 'old@'")
    (conflict,) = db.merge("stale", dry_run=True).conflicts
    assert conflict.reason == "we deleted the row and they changed it"


@pytest.mark.parametrize(("title", "users"), [("Hello", 1), ("Other", 2)])
def test_equal_rows_are_two_if_their_children_differ(db, title, users):
    write(db, "main", joining("Ada"))
    write(db, "side", joining("Ada").replace("Hello", title))
    db.merge("side", renumber=True)
    assert read(db, "main", "SELECT user, title FROM posts") == sorted(
        {(1, "Hello"), (users, title)}
    )
    assert len(read(db, "main", USERS)) == users


def test_history_and_blame_keep_the_rows_apart(both):
    ada, lin = both["main"].head.id, both["side"].head.id
    both.merge("side", renumber=True)
    for table in ("users", "posts", "profiles", "skills"):
        assert [line.commit.id for line in both["main"].blame(table)] == [ada, lin]
    for key, commit in ((1, ada), (2, lin)):
        assert [r.commit.id for r in both["main"].history("profiles", key)] == [commit]


def test_published_rows_keep_their_keys(db, copy):
    write(db, "main", joining("Ada"))
    write(copy, "main", joining("Lin"))
    copy.fetch()
    for action in (copy.pull, lambda **options: copy.merge("origin/main", **options)):
        assert Renumbered("users", "ours", 1, 2) in action(renumber=True, dry_run=True).renumbered
    copy.pull(renumber=True)
    assert read(copy, "main", USERS) == [(1, "Ada", None), (2, "Lin", None)]


@pytest.mark.parametrize(
    ("ours", "theirs"), [("a", "b"), ("pq", "pq"), ("zpq", "pq"), ("pq", "ypq")]
)
def test_keyless_rows_all_arrive_and_equal_ones_once(db, copy, ours, theirs):
    for file, texts in ((copy, ours), (db, theirs)):
        write(file, "main", ";".join(f"INSERT INTO notes VALUES ('{text}')" for text in texts))
    copy.pull()
    assert read(copy, "main", "SELECT * FROM notes") == [(t,) for t in sorted({*ours, *theirs})]


def test_other_commits_are_stored_as_before():
    assert encode(CommitInfo("m", "a", 1, 2).stored()) == encode(["m", "a", 1, 2])


def test_at_the_terminal(both, tmp_path):
    def merge(*options):
        command = [sys.executable, "-m", "pbranch", "merge", tmp_path / "a.db", "side", *options]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    assert "side --renumber\n" in merge().stderr
    found = json.loads(merge("--renumber", "--dry-run", "--format", "json").stdout)
    assert {"table": "users", "side": "theirs", "old": 1, "new": 2} in found["renumbered"]
    assert "Renumbered users 1 of side to 2" in merge("--renumber").stdout
