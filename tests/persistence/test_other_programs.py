"""A file stays whole whatever else opens it, and whichever SQLite there is."""

import os
import shutil
import sqlite3
from contextlib import closing

import pytest

import pbranch
from tests.forking import elsewhere
from tests.platforms import has, needs

PUT = "with pbranch.open(path) as db: db['main']['users'].put(3)"
IS_ALONE = """
    connection = sqlite3.connect(path, timeout=0)
    connection.execute("PRAGMA locking_mode = EXCLUSIVE")
    try:
        connection.execute("BEGIN IMMEDIATE")
        print("alone")
    except sqlite3.OperationalError:
        print("not alone")
"""


@pytest.mark.parametrize("endings", [[""], ["", "-wal", "-shm"]], ids=["file", "folder"])
def test_copying_an_open_file_loses_no_write(db, users, path, endings):
    for ending in endings:
        shutil.copy(f"{path}{ending}", path.with_name(f"copy{ending}"))
    elsewhere(path, PUT)
    users.put(4)
    assert list(users) == [1, 2, 3, 4]
    assert elsewhere(path, "print(*pbranch.open(path)['main']['users'])") == "1 2 3 4\n"
    db.close()
    assert [name for name in os.listdir(path.parent) if "copy" not in name] == [path.name]


def test_nothing_of_ours_drops_the_locks_of_a_plain_connection(db, users, path):
    with closing(sqlite3.connect(path)) as plain:
        plain.execute("SELECT * FROM journal").fetchall()
        with pytest.raises(pbranch.InputError):
            db["main"].import_file(path, format="csv")
        with pytest.raises(pbranch.InputError):
            db["main"].export(path, format="csv", force=True)
        db.close()
        assert elsewhere(path, IS_ALONE) == "not alone\n"


@needs("/dev")
def test_no_descriptor_is_left_and_none_pile_up(path):
    def descriptors():
        links = (os.path.realpath(f"/dev/fd/{number}") for number in os.listdir("/dev/fd"))
        return sum(link.startswith(str(path)) for link in links)

    with pbranch.open(path):
        pbranch.open(path).close()
        before = descriptors()
        for _ in range(5):
            pbranch.open(path).close()
        assert descriptors() == before > 0
    assert descriptors() == 0


def test_a_handle_that_is_never_closed_leaves_one_file(path):
    elsewhere(path, "pbranch.open(path).branch('dropped'); db = pbranch.open(path); db.branch('b')")
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize("write_access", [True, False])
@pytest.mark.parametrize("vacuumed", [True, False])
@needs("locks")
def test_a_reader_that_sees_no_log_keeps_its_snapshot(
    db, users, path, monkeypatch, vacuumed, write_access
):
    users.put_many((key, {"age": key}) for key in range(3000))
    db.close()
    if vacuumed:
        with closing(sqlite3.connect(path)) as plain:
            path = path.with_name("vacuumed.db")
            plain.execute("VACUUM INTO ?", (str(path),))
    with monkeypatch.context() as patch:
        patch.setattr(os, "access", lambda path, mode: write_access or mode != os.W_OK)
        reader = pbranch.open(path, readonly=True)
    snapshot = reader.at("main")
    with pbranch.open(path) as writer:
        writer["main"]["users"].clear()
        writer.gc()
        writer.gc()
    assert sum(row["age"] for row in snapshot["users"].values()) == sum(range(3000))
    assert len(reader["main"]["users"]) == 0


@pytest.mark.parametrize(
    "definition",
    [
        "CREATE TABLE notes (text)",
        "CREATE TABLE notes (text COLLATE theirs UNIQUE)",
        "CREATE TABLE notes (text CHECK (theirs(text)))",
        "CREATE TABLE notes (text); CREATE INDEX found ON notes (theirs(text))",
    ],
)
def test_another_program_s_table_is_named_and_kept(db, users, path, cli, definition):
    assert "notes" not in cli("status", path).out + cli("check", path).out
    with closing(sqlite3.connect(path)) as other:
        other.create_collation("theirs", lambda a, b: (a > b) - (a < b))
        other.create_function("theirs", 1, len, deterministic=True)
        other.executescript(f"{definition}; INSERT INTO notes VALUES ('kept')")
        for verb in ("status", "check"):
            assert "'notes' is not versioned" in cli(verb, path).out
            assert '"unversioned"' in cli(f"{verb} --format json", path).out
        if not has("locks"):
            other.close()
        db.gc()
        assert (db.unversioned_tables, db.check(), list(db["main"])) == (["notes"], [], ["users"])
    with closing(sqlite3.connect(path)) as other:
        other.create_collation("theirs", lambda a, b: (a > b) - (a < b))
        assert other.execute("SELECT * FROM notes").fetchall() == [("kept",)]


def test_damage_is_still_found_beside_such_a_table(db, users, path):
    db.close()
    with closing(sqlite3.connect(path)) as other:
        other.execute("CREATE TABLE notes (text)")
        (page,) = other.execute("SELECT rootpage FROM sqlite_master WHERE name LIKE '%autoindex%'")
    whole = bytearray(path.read_bytes())
    whole[page[0] * 4096 - 10] ^= 1  # in a name that only the index of nodes holds
    path.write_bytes(whole)
    with pbranch.open(path, readonly=True) as damaged:
        assert any(line.startswith("SQLite:") for line in damaged.check())


def test_a_kill_in_sqlite_s_checkpoint_under_defensive_mode(db, users, path, monkeypatch):
    db.close()
    with pbranch.open(path) as db:
        db["main"]["users"].put_many((key, {"name": f"{key:0500}"}) for key in range(3, 500))
        killed = path.with_name("killed.db")
        shutil.copy(f"{path}-wal", f"{killed}-wal")
        before = path.read_bytes()
        with closing(sqlite3.connect(path)) as plain:
            plain.execute("PRAGMA wal_checkpoint")
        after = path.read_bytes()
    assert len(after) > len(before)
    killed.write_bytes(after[:4096] + before[4096:])  # only the first page was copied back
    connect = sqlite3.connect

    def defensive(*arguments, **options):
        """Python 3.11 cannot set the mode, whose effect here is that this pragma does nothing."""
        connection = connect(*arguments, **options)
        connection.set_authorizer(
            lambda _, name, *rest: sqlite3.SQLITE_IGNORE * (name == "writable_schema")
        )
        return connection

    monkeypatch.setattr(sqlite3, "connect", defensive)
    with pbranch.open(killed) as db:
        assert (len(db["main"]["users"]), db.check()) == (499, [])


@pytest.mark.parametrize("durability", ["normal", "full"])
def test_checkpoints_reach_the_disk_on_macos(path, durability):
    with pbranch.open(path, durability=durability) as db:
        assert db._store.disk.file.connection.value("PRAGMA checkpoint_fullfsync") == 1


def test_an_old_sqlite_is_refused(path, monkeypatch):
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 37, 2))
    for target in (path, None):
        with pytest.raises(pbranch.StorageError, match=r"3\.38 or later.* 3\.37\.2"):
            pbranch.open(target)
    assert not path.exists()
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 38, 0))
    pbranch.open(path).close()
