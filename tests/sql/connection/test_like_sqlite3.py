"""A connection's attributes, hooks and limits, beside those of a plain `sqlite3` connection."""

import os
import random
import sqlite3
import sys
from contextlib import closing

import pytest

import pbranch
from tests.helpers import sql
from tests.platforms import needs

LEGACY = -1


@pytest.fixture
def connection(users, db):
    with closing(db["main"].connect()) as opened:
        yield opened


@pytest.mark.parametrize("level", [None, "", "IMMEDIATE"])
def test_autocommit_leaves_the_isolation_level_alone(db, users, level):
    with closing(db["main"].connect(isolation_level=level)) as connection:
        connection.autocommit = True
        assert connection.isolation_level == level
        connection.execute("PRAGMA foreign_keys = ON")
        connection.autocommit = LEGACY
        assert connection.isolation_level == level
        connection.execute("INSERT INTO users (id) VALUES (3)")
    assert (3 in users) == (level is None)


@pytest.mark.skipif(sys.version_info < (3, 12), reason="sqlite3 has autocommit from Python 3.12")
@pytest.mark.parametrize("seed", range(40))
def test_transaction_control_keeps_the_rows_that_sqlite3_keeps(db, tmp_path, seed):
    draw, plain = random.Random(seed), tmp_path / "plain.sqlite"
    steps = [
        *(f"c.autocommit = {mode}" for mode in (True, False, LEGACY)),
        *(f"c.isolation_level = {level!r}" for level in (None, "", "immediate")),
        *("c.commit()", "c.rollback()", "c.executescript(f'INSERT INTO t VALUES ({n})')"),
        *["c.execute('INSERT INTO t VALUES (?)', (n,))"] * 4,
    ]
    script = draw.choices(steps, k=14)
    for connection in (db["main"].connect(), sqlite3.connect(plain)):
        connection.executescript("CREATE TABLE t (n INTEGER PRIMARY KEY)")
    seen = []
    for connection in (db["main"].connect(), sqlite3.connect(plain)):
        seen.append([])
        for n, step in enumerate(script):
            exec(step, {"c": connection, "n": n})
            seen[-1].append((connection.autocommit, connection.isolation_level))
        connection.close()
    assert seen[0] == seen[1]
    with closing(sqlite3.connect(plain)) as connection:
        assert sql(db["main"], "SELECT * FROM t") == list(connection.execute("SELECT * FROM t"))


@pytest.mark.parametrize("named", [False, True])
def test_an_adapter_runs_once(connection, named):
    calls = []

    class Point:
        def __conform__(self, protocol):
            calls.append(protocol)
            return "1;2"

    mark, parameters = (":p", {"p": Point()}) if named else ("?", [Point()])
    connection.execute(f"UPDATE users SET name = {mark} WHERE id = 1", parameters)
    assert len(calls) == 1


class Mine(sqlite3.Cursor):
    pass


@pytest.mark.parametrize("kind", [sqlite3.Cursor, Mine])
def test_a_cursor_factory_may_be_any_callable(connection, users, kind):
    cursor = connection.cursor(lambda opened: kind(opened))
    assert isinstance(cursor, kind)
    cursor.execute("DELETE FROM users WHERE id = 1")
    connection.commit()
    assert list(users) == [2]


@pytest.mark.parametrize("factory", [None, lambda: None, lambda connection: None])
def test_a_factory_that_makes_no_cursor_is_a_type_error(connection, factory):
    with pytest.raises(TypeError):
        connection.cursor(factory)


def test_the_statement_cache_can_be_off(db, users):
    with closing(db["main"].connect(cached_statements=0, autocommit=True)) as connection:
        connection.execute("DELETE FROM users WHERE id = 1")
    assert list(users) == [2]


@needs("unlink")
def test_the_path_of_a_removed_open_file_can_be_used_again(db, users, path):
    os.remove(path)
    with pbranch.open(path) as again:
        again["main"].create_table("t", {"id": "INTEGER"}).put(1, {})
        db.close()
        again["main"]["t"].put(2, {})
    with pbranch.open(path) as again:
        assert (list(again["main"]), list(again["main"]["t"]), again.check()) == (["t"], [1, 2], [])


SCRIPT = [
    "SELECT 1",
    "SELECT name FROM users",
    "INSERT INTO users (name) VALUES ('Bob')",
    "UPDATE users SET age = 1 WHERE id = 1",
    "COMMIT",
    "CREATE TABLE u (a PRIMARY KEY)",
    "DELETE FROM users WHERE id = 2",
    "ROLLBACK",
]


@pytest.mark.parametrize("timeout", [None, 1])
def test_an_authorizer_is_asked_what_sqlite3_asks_it(db, users, timeout):
    plain = sqlite3.connect(":memory:")
    plain.executescript("CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, age INTEGER)")
    asked = []
    for connection in (db["main"].connect(timeout=timeout), plain):
        asked.append([])
        connection.set_authorizer(lambda *request: asked[-1].append(request) or 0)
        for statement in SCRIPT:
            connection.execute(statement).fetchall()
        connection.close()
    assert set(asked[0]) == set(asked[1])


def test_an_authorizer_cannot_be_passed_by_our_names_or_statements(connection, users):
    def only_ids(action, table, column, *_):
        is_denied = action in (sqlite3.SQLITE_PRAGMA, sqlite3.SQLITE_DELETE) or column == "name"
        return sqlite3.SQLITE_DENY if is_denied else sqlite3.SQLITE_OK

    connection.set_authorizer(only_ids)
    for age in (1, 2):  # the second catches up, with a DELETE of ours
        users.put(1, {"age": age})
        assert connection.execute("SELECT age FROM users WHERE id = 1").fetchall() == [(age,)]
    for statement, parameters in [
        ("PRAGMA foreign_keys", ()),
        ('DELETE FROM "main"."users" WHERE "id" = ?', (1,)),
        ("WITH pbranch_x AS (SELECT name FROM users) SELECT * FROM pbranch_x", ()),
    ]:
        with pytest.raises(sqlite3.DatabaseError, match=r"not authorized|prohibited"):
            connection.execute(statement, parameters)


@pytest.mark.parametrize("way", ["path", "relative", "link", "expression", "log", "another"])
@pytest.mark.parametrize("begin", ["", "BEGIN"])
def test_no_pbranch_file_can_be_attached(db, connection, path, tmp_path, way, begin):
    target, name = str(path), "?"
    if way == "relative":
        target = os.path.join(tmp_path, "..", tmp_path.name, path.name)
    elif way == "link":
        os.link(path, target := str(tmp_path / "alias"))
    elif way == "expression":
        target, name = target[:-1], "? || 'b'"
    elif way == "log":
        target += "-journal"
    elif way == "another":
        pbranch.open(target := str(tmp_path / "other.db")).close()
    connection.execute(begin)
    with pytest.raises(sqlite3.NotSupportedError, match="pbranch's own"):
        connection.execute(f"ATTACH {name} AS me", (target,))
    with pytest.raises(sqlite3.OperationalError, match="no such table"):
        connection.execute("DELETE FROM me.node")
    connection.execute("ATTACH ? AS plain", (str(tmp_path / "plain.sqlite"),))
    assert db.check() == []


@pytest.mark.parametrize("timeout", [None, 1])
@pytest.mark.parametrize("level", [None, ""])
def test_executemany_without_rows(db, users, timeout, level):
    with closing(db["main"].connect(timeout=timeout, isolation_level=level)) as connection:
        for key, end in [(3, connection.rollback), (4, connection.commit)]:
            connection.executemany("INSERT INTO users (id) VALUES (?)", [])
            assert connection.in_transaction == (level is not None)
            connection.execute("INSERT INTO users (id) VALUES (?)", (key,))
            end()
    assert list(users) == ([1, 2, 3, 4] if level is None else [1, 2, 4])


@pytest.mark.parametrize("level", [None, ""])
@pytest.mark.parametrize(
    "inside", ["SELECT 1", "UPDATE users SET age = age + 1", "COMMIT", "ROLLBACK"]
)
def test_the_rows_of_executemany_may_come_from_code_that_runs_sql(db, users, level, inside):
    plain = sqlite3.connect(":memory:", isolation_level=level)
    plain.executescript("CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT, age INTEGER)")
    plain.executescript("INSERT INTO users VALUES (1, 'Ada', 36), (2, 'Lin', 20)")

    def keys(connection):
        for key in range(3, 30):
            if key % 10 == 0 and (connection.in_transaction or " " in inside):
                connection.execute(inside).fetchall()
            yield (key,)

    with closing(plain), closing(db["main"].connect(isolation_level=level)) as ours:
        for connection in (ours, plain):
            connection.executemany("INSERT INTO users (id, age) VALUES (?, 0)", keys(connection))
            connection.commit()
        assert sql(db["main"], "SELECT * FROM users") == list(plain.execute("SELECT * FROM users"))


@pytest.mark.parametrize("count", [3, 600])
def test_a_catch_up_goes_by_the_collation_of_the_key(db, count):
    main = db["main"]
    sql(main, "CREATE TABLE t (k TEXT COLLATE NOCASE, n, PRIMARY KEY (k COLLATE BINARY))")
    with closing(main.connect()) as reader:
        reader.executemany(
            "INSERT INTO t VALUES (?, 0)", [(f"{k}{n}",) for n in range(count) for k in "kK"]
        )
        reader.commit()
        sql(main, "UPDATE t SET n = 1 WHERE k GLOB 'k*'")
        assert reader.execute("SELECT count(*), sum(n) FROM t").fetchall() == [(2 * count, count)]


def test_a_temporary_view_keeps_its_name_when_another_connection_renames(connection, db):
    connection.execute("CREATE TEMP VIEW v AS SELECT name FROM users")
    assert len(connection.execute("SELECT * FROM v").fetchall()) == 2
    db["main"].commit("Users")
    sql(db["main"], "ALTER TABLE users RENAME TO archive; CREATE TABLE users (name)")
    assert connection.execute("SELECT * FROM v").fetchall() == []


@pytest.mark.parametrize("keys", [("a, b", "a"), ("a", "a, b")])
def test_a_table_with_another_key_that_was_rolled_back_leaves_no_trace(db, keys):
    create = "CREATE TABLE t (a TEXT, b, n, PRIMARY KEY ({})); INSERT INTO t VALUES ('a', 'b', 0)"
    sql(db["main"], create.format(keys[0]))
    sql(
        db["main"],
        f"""BEGIN; UPDATE t SET n = 1; SAVEPOINT s; DROP TABLE t; {create.format(keys[1])};
        UPDATE t SET n = 2; ROLLBACK TO s; COMMIT""",
    )
    assert sql(db["main"], "SELECT n FROM t") == [(1,)]


def test_loading_a_table_leaves_last_insert_rowid_at_zero(db, users):
    with closing(db["main"].connect()) as connection:
        assert connection.execute("SELECT count(*) FROM users").fetchone() != (0,)
        assert connection.execute("SELECT last_insert_rowid()").fetchone() == (0,)
