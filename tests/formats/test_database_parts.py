"""Some tables of an SQLite file, what needs its own application, and the files beside it."""

import os
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest

import pbranch
from tests.forking import elsewhere
from tests.formats.test_sqlite_files import change, contents

SCRIPT = """
CREATE TABLE notes (id INTEGER PRIMARY KEY); CREATE TABLE ev (id); CREATE TABLE other (id);
CREATE VIEW seen AS SELECT id FROM ev;
CREATE TRIGGER logged AFTER INSERT ON notes BEGIN INSERT INTO ev VALUES (NEW.id); END;
CREATE TRIGGER viewed AFTER DELETE ON notes BEGIN SELECT * FROM seen; END;
"""


def test_several_tables_come_with_the_triggers_between_them(cli):
    change("live.db", SCRIPT)
    cli("import our.db live.db -t notes -t ev -t NOTES")
    assert cli("our.db .tables").out == "ev notes\n"
    assert cli("our.db 'INSERT INTO notes VALUES (4); SELECT * FROM ev'").out == "4\n"
    assert "no table 'x'" in cli("import our.db live.db -t x -t other", status=2).err


@pytest.mark.parametrize(
    ("tables", "names"), [("-t notes", {"notes"}), ("-t notes -t ev", {"notes", "ev", "logged"})]
)
def test_an_export_leaves_the_triggers_that_need_other_tables(cli, tables, names):
    change("live.db", SCRIPT)
    cli("import our.db live.db")
    assert "left out trigger 'viewed'" in cli(f"export our.db part.db {tables}").err
    assert {row[1] for row in contents("part.db")[0][""]} == names
    change("part.db", "INSERT INTO notes VALUES (1); DELETE FROM notes")


@pytest.mark.parametrize(
    ("definition", "named"),
    [
        ("CREATE TRIGGER x AFTER INSERT ON t BEGIN SELECT own(1); END", "trigger 'x'"),
        ("CREATE TRIGGER x BEFORE UPDATE OF a ON t WHEN own(1) BEGIN SELECT 1; END", "trigger 'x'"),
        ("CREATE VIEW x AS SELECT own(a) FROM t", "view 'x'"),
        ("CREATE TABLE u (a, b DEFAULT (own(1)))", "the default of 'b'"),
    ],
)
def test_what_calls_an_applications_function_is_kept_with_a_warning(cli, definition, named):
    change("live.db", f"CREATE TABLE t (a); {definition}")
    warning = cli("import our.db live.db").err
    assert f"kept {named}" in warning and "own" in warning
    cli("export our.db back.db")
    assert contents("back.db") == contents("live.db")


def is_locked(*paths):
    """Only another process can see this one's locks."""
    probe = "import fcntl, sys; fcntl.lockf(open(sys.argv[1], 'r+'), fcntl.LOCK_EX | fcntl.LOCK_NB)"
    runs = [
        subprocess.run([sys.executable, "-S", "-c", probe, p], capture_output=True) for p in paths
    ]
    return all(b"BlockingIOError" in run.stderr for run in runs)


@pytest.mark.skipif(sys.platform != "linux", reason="finds descriptors in /proc")
@pytest.mark.parametrize("suffix", ["", "-wal", "-shm"])
def test_our_own_files_are_refused_and_stay_locked(db, users, path, tmp_path, suffix):
    own = f"{path}{suffix}"
    os.symlink(own, tmp_path / "soft.csv")
    os.link(own, tmp_path / "hard.csv")
    held = [f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd")]
    descriptor = next(link for link in held if os.path.exists(link) and os.path.samefile(link, own))
    for name in (own, tmp_path / "soft.csv", tmp_path / "hard.csv", descriptor):
        with pytest.raises(pbranch.InputError, match=r"pbranch file|working file"):
            db["main"].import_file(name, table="t")
        with pytest.raises(pbranch.InputError, match=r"pbranch file|working file"):
            db["main"].export(name, format="csv", force=True)
    assert is_locked(path, f"{path}-shm")


def test_an_export_makes_no_journal(db, users, path):
    with pytest.raises(pbranch.InputError, match="working file"):
        db["main"].export(f"{path}-journal", format="csv")


@pytest.mark.parametrize("script", ["", "CREATE TABLE a (b)"])
def test_a_source_that_this_process_writes_stays_locked(db, tmp_path, script):
    source = tmp_path / "live"
    with closing(sqlite3.connect(source, isolation_level=None)) as connection:
        connection.executescript(f"{script}; BEGIN IMMEDIATE")
        if script:
            db["main"].import_file(source)
        else:
            with pytest.raises(pbranch.InputError, match="empty"):
                db["main"].import_file(source)
        probe = "sqlite3.connect(path, timeout=0).execute('BEGIN IMMEDIATE')"
        code = f"try: {probe}\nexcept sqlite3.Error as error: print(error)"
        assert elsewhere(source, code) == "database is locked\n"
