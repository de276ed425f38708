"""Damage gives a clear error and never a wrong row, and what is past a limit is refused."""

import os
import random
import shutil
import sqlite3
import tracemalloc
from contextlib import closing

import pytest
import zstandard

import pbranch
from pbranch import limits
from persistence import format
from tests.helpers import rows


def everything(db):
    refs = [*db, *db.tags, *(commit.id for commit in db["main"].log())]
    return {ref: rows(db.at(ref)) for ref in refs}


@pytest.fixture
def crashed(db, users, path):
    """A file with a checkpoint and a journal, and what it holds."""
    users.put_many((key, {"name": f"name {key}"}) for key in range(600))
    db.tag("v1")
    db.branch("other")["users"].put(1, {"age": 1})
    db.gc()
    for key in range(3):
        users.put(key, {"age": key})
    copy = path.with_name("crashed.db")
    with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)
    return copy, everything(db)


def tamper(path, statement, *parameters):
    with closing(sqlite3.connect(path)) as connection, connection:
        assert connection.execute(statement, parameters).rowcount


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        (
            "DELETE FROM node WHERE rowid = (SELECT max(rowid) FROM node WHERE links = x'')",
            "missing",
        ),
        (
            "UPDATE node SET data = x'004c80' WHERE rowid IN (SELECT rowid FROM node WHERE links = x'' ORDER BY length(data) DESC LIMIT 1 OFFSET 3)",
            "table users",
        ),
        ("UPDATE node SET links = substr(links, 21) WHERE length(links) > 100", "node"),
        ("UPDATE node SET data = 'text'", "not a blob"),
        ("UPDATE commits SET links = substr(links, 1, 20)", "commit"),
        ("DELETE FROM commits WHERE length(links) = 20", "commit"),
        ("DELETE FROM checkpoint WHERE seq = (SELECT max(seq) FROM checkpoint)", "checkpoint"),
        ("DELETE FROM journal WHERE seq = (SELECT max(seq) - 1 FROM journal)", "journal"),
        ("DELETE FROM journal WHERE data = x''", "journal"),
        ("UPDATE journal SET crc = crc + 1", "journal"),
        ("DROP TABLE node", "node"),
    ],
)
def test_check_names_the_damage(crashed, cli, statement, named):
    tamper(crashed[0], statement)
    assert named in cli("check", crashed[0], status=1).out
    with pytest.raises(pbranch.CorruptError), pbranch.open(crashed[0], readonly=True) as db:
        everything(db)


def test_flipped_bits_and_truncation_never_give_a_wrong_row(crashed, path):
    source, expected = crashed
    with pbranch.open(source):
        pass  # a clean exit
    whole, rng, refused = source.read_bytes(), random.Random(1), 0
    for trial in range(400):
        damaged = bytearray(whole[: rng.randrange(1, len(whole))] if trial < 40 else whole)
        if trial >= 40:
            used = [at for at in rng.sample(range(len(whole)), 50) if whole[at]]
            damaged[used[0]] ^= 1 << rng.randrange(8)
        target = path.with_name(f"{trial}.db")
        target.write_bytes(damaged)
        problems = None
        try:
            with pbranch.open(target, readonly=True) as db:
                problems = db.check()
                assert everything(db) == expected
        except pbranch.StorageError:
            refused += 1
            assert problems != []
    assert refused > 200


def test_gc_deletes_nothing_from_a_damaged_file(crashed):
    tamper(crashed[0], "DELETE FROM commits WHERE length(links) = 20")

    def nodes():
        with closing(sqlite3.connect(crashed[0])) as watcher:
            return set(watcher.execute("SELECT name FROM node"))

    with pbranch.open(crashed[0]) as db:
        before = nodes()
        with pytest.raises(pbranch.CorruptError):
            db.gc()
        assert before <= nodes()


def test_a_newer_format_is_left_untouched(crashed, tmp_path):
    (tmp_path / "alone").mkdir()
    path = tmp_path / "alone" / "new.db"
    shutil.copy(crashed[0], path)
    tamper(path, f"PRAGMA user_version = {format.VERSION + 1}")
    before = path.read_bytes()
    with pytest.raises(pbranch.FormatError, match="upgrade"):
        pbranch.open(path)
    assert (path.read_bytes(), os.listdir(path.parent)) == (before, ["new.db"])


@pytest.mark.parametrize("content", [b"x", b"text\n" * 2000])
def test_other_files_are_left_untouched(path, content):
    path.write_bytes(content)
    with pytest.raises(pbranch.FormatError):
        pbranch.open(path)
    assert path.read_bytes() == content


def test_a_node_never_inflates_past_the_limit(crashed, monkeypatch):
    monkeypatch.setattr(format, "MAX_PAYLOAD", 1 << 20)
    bomb = b"\1" + zstandard.compress(bytes(50 << 20))
    tamper(crashed[0], "UPDATE node SET data = ?", bomb)
    tracemalloc.start()
    with pytest.raises(pbranch.CorruptError, match="limit"):
        pbranch.open(crashed[0])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 << 20


def test_limits(db, path):
    main = db["main"]
    table = main.create_table("t", {"id": "INTEGER", "a": "BLOB", "b": "BLOB"})
    half = bytes(limits.MAX_VALUE // 2 + (1 << 17))
    for action in [
        lambda: table.put(1, {"a": half + half}),
        lambda: table.put(1, {"a": half, "b": half}),
        lambda: db.branch("b" * (limits.MAX_NAME + 1)),
        lambda: main.create_table("u", {f"c{n}": "TEXT" for n in range(limits.MAX_COLUMNS + 1)}),
        lambda: main.commit("m" * (limits.MAX_MESSAGE + 1)),
    ]:
        with pytest.raises(pbranch.LimitError):
            action()
    with pytest.raises(sqlite3.DataError):
        main.connect().execute("INSERT INTO t VALUES (1, ?, ?)", (half, half))
    table.put_many((key, {"a": half}) for key in range(3))  # together over the limit of a node
    main.create_table("u", {f"c{n}": "TEXT" for n in range(limits.MAX_COLUMNS)}).put("k")
    db.close()
    with pbranch.open(path) as db:
        assert [row["a"] == half for row in db["main"]["t"].values()] == [True] * 3
        assert len(db["main"].connect().execute("SELECT * FROM u").fetchone()) == limits.MAX_COLUMNS


def test_rows_that_are_loaded_again_replace_their_damaged_nodes(path):
    for name in ("first", "again"):
        with pbranch.open(path) as db:
            db["main"].create_table(name, {"id": "INTEGER"}).put_many((n, {}) for n in range(60))
        if name == "first":
            tamper(
                path, "UPDATE node SET data = x'00' WHERE rowid = (SELECT max(rowid) - 1 FROM node)"
            )
            with pbranch.open(path) as db:
                assert "table first" in db.check()[0]
    with pbranch.open(path) as db:
        assert (len(list(db["main"]["again"])), db.check()) == (60, [])
