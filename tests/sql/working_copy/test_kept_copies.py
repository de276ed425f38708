"""A large working copy rests on disk, and the next connection pays only for what changed."""

import gc
import os
import shutil
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, nullcontext

import pytest

import pbranch
from pbranch.sql.working_copy import cache_folder
from tests.forking import Child, elsewhere
from tests.helpers import sql
from tests.keeping import LOWERING, copies
from tests.platforms import needs

SUM, TOTAL = "SELECT sum(n) FROM t", 20100


def test_the_next_handle_loads_no_table_and_reads_no_row(kept, db, path, filled, loads):
    db.close()
    loads.clear()
    with pbranch.open(path, readonly=True) as again:
        assert sql(again["main"], SUM) == [(TOTAL,)]
    assert filled == [] and len(loads) <= 2  # the snapshot and its catalog


def test_a_copy_catches_up_with_the_journal_and_other_branches(kept, db, path, filled):
    db.branch("other")["t"].put(1, {"pad": "other"})
    sql(kept, "UPDATE t SET n = 0 WHERE id = 200")
    query = "SELECT sum(n), count(*) FILTER (WHERE pad = 'other') FROM t"
    with pbranch.open(path) as again:
        for ref, expected in [("other", (TOTAL, 1)), ("main", (TOTAL - 200, 0))] * 2:
            assert sql(again[ref], query) == [expected]
    assert filled == [] and len(copies()) == 1


def test_attached_refs_the_checker_and_the_guarded_writer_use_copies(kept, db, path, filled):
    db.tag("old")
    db.branch("other")["t"].put(1, {"n": -1})
    kept["t"].put(2, {"n": -2})
    db.close()
    with pbranch.open(path) as again:
        again.merge("other")
    assert filled == []
    query = "SELECT count(*) FROM t JOIN old.t AS o USING (id) WHERE t.n != o.n"
    for _ in range(2):
        with (
            pbranch.open(path) as again,
            closing(again["main"].connect(attach={"old": "old"})) as c,
        ):
            assert c.execute(query).fetchall() == [(2,)]
    assert filled == ["t"]  # the two sides need a copy each


def test_the_checker_leaves_a_copy(kept, db, path, cache, filled):
    db.branch("other")["t"].put(1, {"n": -1})
    kept["t"].put(2, {"n": -2})
    db.gc()
    db.merge("other")
    db.close()
    with pbranch.open(path) as again:
        assert sql(again["main"], SUM) == [(TOTAL - 6,)]
    assert filled == ["t"]


def test_an_older_database_restored_over_the_file(kept, db, path):
    db.close()
    backup = path.read_bytes()
    with pbranch.open(path) as later:
        sql(later["main"], "UPDATE t SET n = -n WHERE id < 4; CREATE TABLE later (a)")
    path.write_bytes(backup)
    with pbranch.open(path) as restored:
        assert sql(restored["main"], SUM) == [(TOTAL,)]
        assert sql(restored["main"], "SELECT * FROM sqlite_master WHERE name = 'later'") == []


def test_a_copy_whose_snapshot_was_collected(kept, db, path, monkeypatch, filled):
    with monkeypatch.context() as patch:
        patch.setenv("PBRANCH_CACHE", "off")
        sql(kept, "UPDATE t SET n = -n")
        db.gc()
    with pbranch.open(path) as again:
        assert sql(again["main"], SUM) == [(-TOTAL,)]
    assert filled == ["t", "t"]


def test_a_copy_of_another_sqlite_is_not_used(kept, monkeypatch, filled):
    monkeypatch.setattr("pbranch.sql.working_copy.manifest._MADE_BY", "2 9.9.9")
    assert sql(kept, SUM) == [(TOTAL,)] and filled == ["t"]


def test_connections_at_once_each_have_their_own(kept):
    def work(number):
        for step in range(3):
            sql(kept, f"UPDATE t SET n = n + 1000 WHERE id = {1 + 3 * number + step}")

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    connections = [kept.connect() for _ in range(cache_folder.MAX_COPIES + 2)]
    assert [c.execute(SUM).fetchall() for c in connections] == [[(TOTAL + 12_000,)]] * len(
        connections
    )
    for number, connection in enumerate(connections):
        with connection:
            connection.execute("UPDATE t SET pad = ? WHERE id = 1", (number,))
        connection.close()
    # If two threads' commits met, the database has taken one more, to check their merge.
    assert sum(copy.parent.suffix != ".taken" for copy in copies()) == cache_folder.MAX_COPIES


def test_processes_at_once_lose_no_write(kept, path):
    def work(first):
        def run(_):
            with pbranch.open(path) as db:
                for id in range(first, first + 5):
                    sql(db["main"], f"UPDATE t SET n = n + 1000 WHERE id = {id}")

        return run

    for child in [Child(work(first)) for first in (1, 6, 11)]:
        child.join()
    assert sql(kept, SUM) == [(TOTAL + 15_000,)]


def test_a_child_leaves_its_parents_copy_alone(kept, path, filled):
    connection = kept.connect()
    connection.execute("UPDATE t SET n = 0 WHERE id = 200")

    def child(_):
        connection.close()
        with pbranch.open(path) as db:
            assert sql(db["main"], SUM) == [(TOTAL,)]

    Child(child).join()
    connection.commit()
    connection.close()
    assert len(copies()) == 2
    assert sql(kept, SUM) == [(TOTAL - 200,)] and filled == []


def test_a_copy_that_a_crash_left_is_never_used_and_is_removed(kept, path, filled):
    def crash(_):
        connection = pbranch.open(path)["main"].connect()
        connection.execute("PRAGMA cache_size = 1")
        connection.execute("UPDATE t SET n = -n")
        os._exit(0)

    Child(crash).join()
    assert sql(kept, SUM) == [(TOTAL,)] and filled == ["t"]
    assert [file.parent.suffix for file in copies()] == [""]


def test_a_connection_that_is_dropped_gives_its_copy_back(kept, filled):
    kept.connect().execute("UPDATE t SET n = 0 WHERE id = 200")
    assert sql(kept, SUM) == [(TOTAL,)] and filled == []


@pytest.mark.parametrize(
    "holder",
    ["c", "c = sys.modules.setdefault('app', type(sys)('app')).held"],
    ids=["script", "module"],
)
def test_a_program_that_closes_nothing_leaves_a_copy(kept, db, path, filled, holder):
    db.gc()
    script = f"""{holder} = pbranch.open(path)["main"].connect()
c.execute("UPDATE t SET n = 0 WHERE id = 200"); c.commit()
c.execute("UPDATE t SET n = -5 WHERE id = 1")"""
    elsewhere(path, LOWERING + script)
    assert sql(kept, SUM) == [(TOTAL - 200,)] and filled == []


def test_a_program_that_only_puts_and_merges_leaves_copies(kept, db, path, filled):
    db.branch("other")["t"].put(1, {"n": -1})
    db.gc()
    script = """db = pbranch.open(path)
db["main"]["t"].put(2, {"n": -2}); db.merge("other")"""
    elsewhere(path, LOWERING + script)
    assert [file.parent.suffix for file in copies()] in ([""], ["", ""])
    filled.clear()
    assert sql(kept, SUM) == [(TOTAL - 6,)] and filled == []


def test_small_tables_and_databases_in_memory_leave_nothing(cache, db):
    for database, count in ((db, 19), (pbranch.open(), 200)):
        table = database["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER UNIQUE"})
        table.put_many((n, {"n": 1 + n}) for n in range(count))
        assert sql(database["main"], "SELECT max(n) FROM t") == [(count,)]
        database.close()
    assert os.listdir(cache) == []


@needs("modes")
def test_the_folder_is_private(kept, cache):
    assert [folder.stat().st_mode & 0o777 for folder in cache.iterdir()] == [0o700]


@pytest.mark.parametrize(
    "how",
    [
        "off",
        "read-only",
        "full",
        "file",
        *(pytest.param(how, marks=needs("modes")) for how in ("shared", "foreign", "link")),
    ],
)
def test_all_works_without_a_usable_folder(kept, db, cache, monkeypatch, tmp_path, how):
    db.gc()
    (folder,) = cache.iterdir()
    monkeypatch.chdir(tmp_path)

    def refuse(*_):
        raise OSError(30, "Read-only file system")

    match how:
        case "off":
            monkeypatch.setenv("PBRANCH_CACHE", "off")
        case "shared":
            folder.chmod(0o755)
        case "foreign":
            other = os.geteuid() + 1
            folder.rename(cache / f"copies-{other}")
            monkeypatch.setattr(os, "geteuid", lambda: other)
        case "link":
            folder.symlink_to(folder.rename(cache / "target"))
        case "read-only":
            monkeypatch.setattr(os, "mkdir", refuse)
        case "full":
            monkeypatch.setattr(cache_folder, "_ROOM", 2 * shutil.disk_usage(cache).total)
        case "file":
            shutil.rmtree(folder)
            folder.touch(0o600)
    sql(kept, "UPDATE t SET n = 0 WHERE id = 200")
    kept["t"].put(1, {"n": -1})
    assert sql(kept, SUM) == [(TOTAL - 202,)]
    db.close()
    assert list(cache.glob("*/*")) == [] and os.listdir(tmp_path) == ["test.db"]


def test_the_least_recently_used_go_when_the_folder_is_over_its_cap(kept, tmp_path, monkeypatch):
    (first,) = copies()
    os.utime(first.parent, (1, 1))
    monkeypatch.setattr(cache_folder, "MAX_BYTES", first.stat().st_size + 4096)
    with pbranch.open(tmp_path / "other.db") as other:
        other["main"].create_table("t", {"n": "INTEGER"}).put_many((n, {}) for n in range(50))
        sql(other["main"], SUM)
    assert len(copies()) == 1 and not first.exists()


def test_a_copy_that_outgrew_the_cap_goes_alone(kept, tmp_path, monkeypatch):
    (large,) = copies()
    with pbranch.open(tmp_path / "other.db") as other:
        other["main"].create_table("t", {"n": "INTEGER"}).put_many((n, {}) for n in range(50))
        sql(other["main"], SUM)
    (small,) = set(copies()) - {large}
    os.utime(small.parent, (1, 1))
    monkeypatch.setattr(cache_folder, "MAX_BYTES", large.stat().st_size * 2)
    sql(kept, "UPDATE t SET pad = pad || pad || pad")
    assert copies() == [small]


@pytest.mark.parametrize("resumed", [True, False])
@pytest.mark.parametrize("collector", ["same", pytest.param("other", marks=needs("locks"))])
def test_deleted_rows_do_not_linger_after_gc(kept, db, path, cache, resumed, collector):
    if not resumed:
        db.gc()
    with closing(kept.connect(isolation_level=None)) as connection:
        connection.execute("UPDATE t SET pad = 'secret' || pad WHERE id > 150")
        connection.execute("DELETE FROM t WHERE id > 150")
        with pbranch.open(path) if collector == "other" else nullcontext(db) as handle:
            handle.gc()
        assert connection.execute("SELECT count(*) FROM t").fetchall() == [(150,)]
    assert list(cache.glob("*/*")) == []


SEEN = [
    *("SELECT type, name FROM sqlite_master ORDER BY 2", "SELECT * FROM sqlite_sequence", SUM),
    "SELECT name FROM temp.sqlite_master ORDER BY 1",
    "SELECT 'a' LIKE 'A'",
    *(
        f"PRAGMA {name}"
        for name in "foreign_keys query_only cache_size journal_mode user_version".split()  # noqa: SIM905
    ),
    *(f"PRAGMA {name}" for name in ("auto_vacuum", "page_size", "encoding", "max_page_count")),
    "PRAGMA default_cache_size",
]


def as_without_a_cache(branch, monkeypatch):
    def seen():
        with closing(branch.connect()) as connection:
            return [connection.execute(query).fetchall() for query in SEEN]

    found = seen()
    monkeypatch.setenv("PBRANCH_CACHE", "off")
    assert found == seen()


@pytest.mark.parametrize(
    "script",
    [
        "ANALYZE",
        "ANALYZE; PRAGMA query_only = ON",
        "PRAGMA foreign_keys = ON; PRAGMA cache_size = 7; PRAGMA journal_mode = WAL",
        "PRAGMA default_cache_size = 77",
        "PRAGMA case_sensitive_like = ON; PRAGMA max_page_count = 1000",
        "CREATE TEMP TABLE t (n); CREATE TEMP TRIGGER g AFTER UPDATE ON main.t BEGIN SELECT 1; END",
        "UPDATE sqlite_sequence SET seq = 5; INSERT INTO sqlite_sequence VALUES ('other', 1)",
        "BEGIN; INSERT INTO t (n) VALUES (-1); CREATE TABLE u (a); PRAGMA user_version = 3",
    ],
)
def test_nothing_leaks_to_the_next_connection(kept, monkeypatch, script):
    sql(kept, script)
    as_without_a_cache(kept, monkeypatch)


@pytest.mark.parametrize("setting", ["auto_vacuum = 1", "page_size = 512", "encoding = 'UTF-16'"])
def test_settings_of_an_empty_database_do_not_leak(cache, db, monkeypatch, setting):
    rows = ", ".join(f"({n})" for n in range(30))
    table = "CREATE TABLE t (n INTEGER PRIMARY KEY AUTOINCREMENT)"
    sql(db["main"], f"PRAGMA {setting}; {table}; INSERT INTO t VALUES {rows}")
    as_without_a_cache(db["main"], monkeypatch)


@pytest.mark.parametrize("resumed", [True, False])
@pytest.mark.parametrize("statement", ["DELETE FROM t", "DROP TABLE t", "CREATE TABLE u (a)"])
def test_what_goes_around_the_connection_is_not_kept(kept, db, monkeypatch, statement, resumed):
    if not resumed:
        db.gc()
    with closing(kept.connect()) as connection, connection:
        connection.execute("BEGIN")
        connection.execute(SUM).fetchall()
        sqlite3.Cursor(connection).execute(statement)
    as_without_a_cache(kept, monkeypatch)


def test_an_attached_copy_shows_its_own_counters(kept, db):
    db.tag("old")
    sql(kept, "INSERT INTO t (n) VALUES (-1)")
    with closing(db.at("main~1").connect(attach={"old": "old"})) as connection:
        assert connection.execute("SELECT seq FROM old.sqlite_sequence").fetchall() == [(200,)]


def test_a_close_that_failed_does_not_vouch_for_later_writes(kept, monkeypatch):
    connection = kept.connect(isolation_level=None)
    with ThreadPoolExecutor(1) as pool, pytest.raises(sqlite3.ProgrammingError):
        pool.submit(connection.close).result()
    sqlite3.Cursor(connection).execute("DELETE FROM t")
    connection.close()
    as_without_a_cache(kept, monkeypatch)


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("ATTACH '/no/such/folder/x.db' AS x", "unable to open"),
        (f"ATTACH '{__file__}' AS x", "not a database"),
        ("PRAGMA max_page_count = 1; UPDATE t SET pad = pad || pad || pad", "full"),
    ],
    ids=["missing", "foreign", "full"],
)
def test_the_users_own_errors_are_not_blamed_on_the_copy(kept, filled, script, message):
    with closing(kept.connect()) as connection:
        connection.execute("UPDATE t SET n = 0 WHERE id = 200")
        with pytest.raises(sqlite3.DatabaseError, match=message):
            for statement in script.split(";"):
                connection.execute(statement)
        connection.execute(SUM).fetchall()
    assert filled == []


@needs("/dev")
def test_no_descriptor_is_left_open(kept):
    gc.collect()
    before = len(os.listdir("/dev/fd"))
    sql(kept, "UPDATE t SET n = 0 WHERE id = 200")
    assert len(os.listdir("/dev/fd")) <= before


def test_a_copy_that_comes_back_unchanged_counts_against_the_limit(kept):
    reader, *writers = connections = [kept.connect() for _ in range(cache_folder.MAX_COPIES + 2)]
    assert {connection.execute(SUM).fetchall()[0] for connection in connections} == {(TOTAL,)}
    for number, connection in enumerate(writers):
        with connection:
            connection.execute("UPDATE t SET pad = ? WHERE id = 1", (number,))
        connection.close()
    reader.close()
    assert len(copies()) == cache_folder.MAX_COPIES


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE loose SET k = 1.0 WHERE k = 1",
        "UPDATE loose SET k = 2 WHERE k = 2.0",
        "REPLACE INTO loose VALUES (1.0, 'other')",
        "BEGIN; DELETE FROM loose WHERE k = 1; INSERT INTO loose VALUES (1.0, 0.0); COMMIT",
        "UPDATE loose SET v = -0.0 WHERE k = 1",
    ],
)
def test_a_copy_keeps_no_change_that_its_snapshot_lacks(kept, db, monkeypatch, change):
    key = 2.0 if "2.0" in change else 2
    sql(
        kept,
        f"{SUM}; CREATE TABLE loose (k PRIMARY KEY, v); INSERT INTO loose VALUES (1, 0.0), ({key}, 5)",
    )
    db.tag("old")
    sql(kept, f"{SUM}; SELECT * FROM loose")
    sql(kept, f"{SUM}; {change}")

    def seen():
        return repr([sql(db.at(ref), f"{SUM}; SELECT * FROM loose") for ref in ("old", "main")])

    found = seen()
    monkeypatch.setenv("PBRANCH_CACHE", "off")
    assert found == seen()


def test_a_full_text_index_built_under_another_rule_is_not_kept(kept):
    sql(
        kept,
        """CREATE VIEW shown AS SELECT id, 'word' AS body FROM t WHERE 'A' LIKE 'a';
        CREATE VIRTUAL TABLE search USING fts5 (body, content=shown, content_rowid=id)""",
    )
    count = "SELECT count(*) FROM search WHERE search MATCH 'word'"
    assert sql(kept, f"PRAGMA case_sensitive_like = ON; {count}") == [(0,)]
    assert sql(kept, count) == [(200,)]


@pytest.mark.parametrize(
    ("write", "count"),
    [
        ("UPDATE t SET n = -n WHERE id % 5 = 0", 2),
        ("DELETE FROM t WHERE pad LIKE '%x' AND id % 5 = 0", 2),
        ("UPDATE t SET n = -n WHERE id = 5", 1),
    ],
)
def test_a_write_that_scans_leaves_a_copy_for_the_other_branches(kept, db, write, count):
    sql(db.branch("other"), write)
    assert len(copies()) == count
    assert sql(kept, SUM) == [(TOTAL,)]


def test_a_write_that_scans_duplicates_no_copy_that_only_its_branch_needs(kept):
    sql(kept, "UPDATE t SET n = -n WHERE id % 5 = 0")
    assert len(copies()) == 1
