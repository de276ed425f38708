"""SQL connections on branches and snapshots."""

import sqlite3

import pandas
import pytest
import sqlalchemy

import pbranch
from pbranch.sql.working_copy.mirror import Mirror
from tests.helpers import sql
from tests.platforms import needs

INSERT = "INSERT INTO users VALUES (3, 'Max', 1)"


def stored(path, table="users"):
    with pbranch.open(path, readonly=True) as other:
        return dict(other["main"][table])


def in_with_block(c):
    with c:
        c.execute(INSERT)


def in_failing_block(c):
    with pytest.raises(ZeroDivisionError), c:
        c.execute(INSERT)
        raise ZeroDivisionError


def with_setting(name, value, before):
    def end(c):
        steps = [lambda: setattr(c, name, value), lambda: c.execute(INSERT)]
        for step in steps if before else reversed(steps):
            step()

    return end


def failing(*statements):
    def end(c):
        with pytest.raises(sqlite3.IntegrityError):
            for statement in statements:
                c.execute(statement)

    return end


KEPT = {
    "commit": lambda c: (c.execute(INSERT), c.commit()),
    "with": in_with_block,
    "text": lambda c: (c.execute(INSERT), c.cursor().execute("/* now */ end;")),
    "release": lambda c: [c.execute(s) for s in ("SAVEPOINT 'A'", INSERT, "RELEASE [a]")],
    "script": lambda c: c.executescript(INSERT),
    "script commits first": lambda c: (c.execute(INSERT), c.executescript("")),
    "script then commit": lambda c: (c.executescript(f"BEGIN; {INSERT}"), c.commit()),
    "autocommit": with_setting("isolation_level", None, before=True),
    "switch to autocommit": with_setting("isolation_level", None, before=False),
    "new autocommit": with_setting("autocommit", True, before=True),
    "always open": lambda c: (with_setting("autocommit", False, before=True)(c), c.commit()),
    "with clause": lambda c: c.execute(f"WITH x AS (SELECT 1) {INSERT} RETURNING id"),
    "many": lambda c: (c.executemany("INSERT INTO users (id) VALUES (?)", iter([[3]])), c.commit()),
    "own cursor": lambda c: (
        c.cursor(type("C", (sqlite3.Cursor,), {})).execute(INSERT),
        c.commit(),
    ),
    "or fail": failing("WITH x AS (SELECT 1) INSERT OR FAIL INTO users (id) VALUES (3), (1)"),
}
DROPPED = {
    "rollback": lambda c: (c.execute(INSERT), c.rollback()),
    "with": in_failing_block,
    "savepoint": lambda c: c.executescript(f"SAVEPOINT a; {INSERT}; ROLLBACK TO a; RELEASE a"),
    "or rollback": failing(INSERT, "INSERT OR ROLLBACK INTO users (id) VALUES (1)"),
}


@pytest.mark.parametrize(
    ("end", "kept"),
    [pytest.param(e, w is KEPT, id=name) for w in (KEPT, DROPPED) for name, e in w.items()],
)
def test_however_a_transaction_ends(db, users, path, end, kept):
    connection = db["main"].connect()
    end(connection)
    assert not connection.in_transaction
    assert (3 in users, 3 in stored(path)) == (kept, kept)
    assert connection.execute("SELECT count(*) FROM users").fetchone() == (2 + kept,)


def test_rolling_back_to_before_a_table_was_loaded(db, users):
    sql(db["main"], "SAVEPOINT s; DELETE FROM users; ROLLBACK TO s; COMMIT")
    counted = "CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT); INSERT INTO t VALUES (1)"
    sql(db["main"], f"SAVEPOINT s; {counted}; ROLLBACK TO s; COMMIT")
    assert (list(db["main"]), list(users)) == (["users"], [1, 2])


def test_a_row_evicted_through_an_index_that_is_gone_by_the_commit(db, users):
    evict = "CREATE UNIQUE INDEX i ON users (name); REPLACE INTO users VALUES (3, 'Ada', 0)"
    sql(db["main"], f"BEGIN; {evict}; DROP INDEX i; COMMIT")
    assert list(users) == [2, 3]


def test_closing_drops_an_open_transaction(db, users):
    connection = db["main"].connect()
    connection.execute(INSERT)
    assert 3 not in users
    connection.close()
    assert 3 not in users
    with pytest.raises(sqlite3.ProgrammingError):
        connection.execute("SELECT 1")


def test_it_catches_up_without_reloading_or_firing_triggers(db, path, monkeypatch):
    main = db["main"]
    sql(
        main,
        """CREATE TABLE t (id INTEGER PRIMARY KEY, u UNIQUE); CREATE TABLE log (n);
        CREATE TABLE c (id INTEGER PRIMARY KEY, t REFERENCES t ON DELETE CASCADE);
        CREATE TRIGGER noted AFTER INSERT ON t BEGIN INSERT INTO log VALUES (NEW.id); END;
        INSERT INTO t VALUES (1, 'a'), (2, 'b'); INSERT INTO c VALUES (1, 1)""",
    )
    connection = main.connect()
    connection.execute("PRAGMA foreign_keys = ON")
    query = "SELECT group_concat(u), (SELECT count(*) FROM log), (SELECT count(*) FROM c) FROM t NOT INDEXED"
    assert connection.execute(query).fetchall() == [("a,b", 2, 1)]
    with pbranch.open(path) as other:
        sql(other["main"], "UPDATE t SET u = NULL; UPDATE t SET u = iif(id = 1, 'b', 'a')")
    written = []
    insert = Mirror.insert_all
    monkeypatch.setattr(
        Mirror,
        "insert_all",
        lambda m, s, rows: insert(m, s, [written.append(row) or row for row in rows]),
    )
    assert connection.execute(query).fetchall() == [("b,a", 2, 1)]
    assert len(written) == 2


@pytest.mark.parametrize(
    ("statement", "needed"),
    [
        ("SELECT 'b', 1 AS c FROM a", "a"),
        ("SELECT count(*) FROM view_of_b", "b"),
        ("SELECT 1 FROM a JOIN b USING (id)", "ab"),
        ("INSERT OR IGNORE INTO a SELECT * FROM b", "ab"),
        ("DELETE FROM c", "ac"),
        ("SELECT name FROM sqlite_master", ""),
    ],
)
def test_a_statement_loads_only_what_it_needs(db, statement, needed):
    for name in "abc":
        db["main"].create_table(name, {"id": "INTEGER"}).put(1)
    sql(
        db["main"],
        "CREATE VIEW view_of_b AS SELECT * FROM b;"
        "CREATE TRIGGER gone AFTER DELETE ON c BEGIN DELETE FROM a; END",
    )
    connection = db["main"].connect()
    connection.execute(statement)
    assert connection._runner._mirror.state.loaded == set(needed)


def test_loading_disturbs_nothing(db, users):
    db["main"].create_table("pets", {"id": "INTEGER", "owner": "INTEGER"}).put(77)
    connection = db["main"].connect()
    reading = connection.execute("SELECT id FROM users UNION ALL SELECT age FROM users")
    connection.execute(INSERT)
    connection.execute("INSERT INTO pets VALUES (1, last_insert_rowid())")
    connection.commit()
    assert (db["main"]["pets"][1], connection.total_changes) == ({"owner": 3}, 2)
    assert len(reading.fetchall()) == 6


def test_the_users_factories_and_converters_do_not_reach_the_branch(db, monkeypatch):
    monkeypatch.setitem(sqlite3.converters, "SHOUT", lambda raw: raw.upper())
    connection = db["main"].connect(detect_types=sqlite3.PARSE_DECLTYPES)
    connection.row_factory, connection.text_factory = sqlite3.Row, bytes
    connection.execute("CREATE TABLE t (k TEXT PRIMARY KEY, v SHOUT)")
    cursor = connection.execute("INSERT INTO t VALUES ('k', 'v'), ('l', x'ff') RETURNING k")
    assert [cursor.fetchone()["k"], *(row["k"] for row in cursor)] == [b"k", b"l"]
    connection.commit()
    assert cursor.execute("SELECT v FROM t").fetchone()["v"] == b"V"
    assert dict(db["main"]["t"]) == {"k": {"v": "v"}, "l": {"v": b"\xff"}}


def test_a_commit_merges_with_a_branch_that_moved(db, users):
    connection = db["main"].connect()
    connection.execute("UPDATE users SET age = 37 WHERE id = 1")
    users.put(1, {"name": "Ada L"})
    assert connection.execute("SELECT name FROM users WHERE id = 1").fetchall() == [("Ada",)]
    connection.commit()
    assert connection.execute("SELECT * FROM users WHERE id = 1").fetchall() == [(1, "Ada L", 37)]


@pytest.mark.parametrize("age", [37, 50])
def test_a_commit_never_overwrites_or_loses_an_update(db, users, age):
    connection = db["main"].connect()
    connection.execute("UPDATE users SET age = age + 1")
    users.put(1, {"age": age})
    with pytest.raises(sqlite3.OperationalError, match="changed meanwhile"):
        connection.commit()
    assert connection.execute("SELECT age FROM users").fetchall() == [(age,), (20,)]


def test_a_library_transaction_covers_sql(db, users):
    connection = db["main"].connect()
    with db.transaction() as transaction:
        connection.executescript(f"{INSERT}; ALTER TABLE users ADD note")
        assert users[3]["note"] is None
        transaction.rollback()
    assert connection.execute("SELECT * FROM users").fetchall() == [(1, "Ada", 36), (2, "Lin", 20)]


def test_snapshots_are_read_only_and_can_be_joined(db, users):
    db.tag("v1")
    users.put(1, {"age": 37})
    connection = db["main"].connect(attach={"old": "v1"})
    join = "SELECT id, was.age, users.age FROM users JOIN old.users AS was USING (id, name)"
    assert connection.execute(join).fetchall() == [(1, 36, 37), (2, 20, 20)]
    old = db.at("v1").connect()
    old.executescript("CREATE TEMP TABLE mine AS SELECT * FROM users")
    for target, statement in [
        (connection, "DELETE FROM old.users"),
        (old, INSERT),
        (old, "DROP TABLE users"),
        (old, "PRAGMA user_version = 3"),
    ]:
        with pytest.raises(sqlite3.OperationalError, match="readonly"):
            target.execute(statement)


@pytest.mark.parametrize(
    "statement",
    [
        "CREATE VIRTUAL TABLE v USING fts5 (body, content='')",
        pytest.param("CREATE VIRTUAL TABLE v USING dbstat", marks=needs("dbstat")),
        "CREATE TABLE v (a TEXT COLLATE mine)",
        "CREATE INDEX v ON users (name COLLATE mine)",
        "PRAGMA writable_schema = ON",
    ],
)
def test_what_cannot_be_versioned_is_refused(db, users, statement):
    connection = db["main"].connect()
    connection.create_collation("mine", lambda a, b: 0)
    with pytest.raises(sqlite3.NotSupportedError):
        connection.execute(statement)
    assert connection.execute("SELECT name FROM sqlite_master").fetchall() == [("users",)]


def test_values_that_cannot_be_stored_fail_the_transaction(db, users):
    connection = db["main"].connect()
    connection.execute("CREATE TABLE t (k TEXT PRIMARY KEY)")
    with pytest.raises(sqlite3.IntegrityError, match="NOT NULL"):
        connection.execute("INSERT INTO t VALUES (NULL)")
    connection.execute("UPDATE users SET name = CAST(x'ff' AS TEXT)")
    with pytest.raises(sqlite3.OperationalError, match="UTF-8"):
        connection.commit()
    assert connection.execute("SELECT name FROM users").fetchall() == [("Ada",), ("Lin",)]


def test_backup_and_dump_see_unloaded_tables(db, users):
    copy = sqlite3.connect(":memory:")
    db["main"].connect().backup(copy)
    assert copy.execute("SELECT count(*) FROM users").fetchall() == [(2,)]
    assert "'Ada'" in "".join(db["main"].connect().iterdump())


def test_constraints_hold_for_the_library(db):
    main = db["main"]
    columns = {
        "id": "INTEGER",
        "email": "TEXT NOT NULL UNIQUE",
        "n": "INTEGER DEFAULT 7 CHECK (n > 0)",
    }
    people = main.create_table("people", columns)
    owner = "INTEGER REFERENCES people ON DELETE CASCADE"
    pets = main.create_table("pets", {"id": "INTEGER", "owner": owner})
    people.put(1, {"email": "a"})
    pets.put(1, {"owner": 1})
    for write in [
        lambda: people.put(2, {"email": "a"}),
        lambda: people.put(2, {}),
        lambda: people.put(1, {"n": 0}),
        lambda: people.put_many({2: {"email": "b"}, 3: {"email": "b"}}),
        lambda: pets.put(2, {"owner": 9}),
        lambda: pets.put_many({2: {"owner": 1}, 3: {"owner": 9}}),
        lambda: main.drop_table("people"),
    ]:
        with pytest.raises(pbranch.ConstraintError):
            write()
        assert (dict(people), list(pets)) == ({1: {"email": "a", "n": 7}}, [1])
    db.branch("other")["people"].put(2, {"email": "b"})
    people.put(3, {"email": "b", "n": 1})
    people[3] = {"email": "c"}
    del people[1]
    assert (dict(people), list(pets)) == ({3: {"email": "c", "n": 7}}, [])


def test_tables_without_constraints_keep_the_fast_path(db, users):
    sql(db["main"], "CREATE TABLE t (k TEXT NOT NULL PRIMARY KEY, v); CREATE INDEX i ON t (v)")
    db["main"]["t"].put("a")
    assert "writer" not in vars(db._opened)


def test_schema_changes_have_a_json_key_of_their_own(db, users):
    db.tag("v1")
    assert db.diff("v1", "main").to_json() == '{"added":[],"removed":[],"modified":[]}'
    sql(db["main"], "ALTER TABLE users RENAME age TO years; CREATE INDEX i ON users (name)")
    found = db.diff("v1", "main")
    assert [(c.kind, c.name) for c in found.schema] == [("table", "users"), ("index", "i")]
    assert found.to_json().startswith('{"added":[],"removed":[],"modified":[],"schema":[{"kind"')


def test_pandas(db, users, path):
    connection = db["main"].connect()
    frame = pandas.read_sql("SELECT * FROM users", connection)
    frame.assign(score=[0.5, None]).to_sql("scores", connection, index=False)
    frame.to_sql("scores", connection, index=False, if_exists="append")
    assert [row["score"] for row in stored(path, "scores").values()] == [0.5, None, None, None]
    frame.to_sql("scores", connection, index=False, if_exists="replace")
    assert pandas.read_sql("SELECT * FROM scores", db["main"].connect()).equals(frame)


def test_sqlalchemy(db, users, path):
    engine = sqlalchemy.create_engine("sqlite://", creator=db["main"].connect)
    metadata = sqlalchemy.MetaData()
    metadata.reflect(engine)
    pets = sqlalchemy.Table(
        "pets",
        metadata,
        sqlalchemy.Column("id", sqlalchemy.Integer, primary_key=True),
        sqlalchemy.Column("owner", sqlalchemy.ForeignKey("users.id")),
    )
    metadata.create_all(engine)
    with engine.begin() as connection:
        made = connection.execute(pets.insert().returning(pets.c.id), [{"owner": 2}, {"owner": 1}])
        assert sorted(made.scalars()) == [1, 2]
    with engine.connect() as connection:
        connection.execute(pets.delete())
        connection.rollback()
        query = sqlalchemy.select(metadata.tables["users"].c.name).join(pets).order_by(pets.c.id)
        assert list(connection.execute(query).scalars()) == ["Lin", "Ada"]
    assert stored(path, "pets") == {1: {"owner": 2}, 2: {"owner": 1}}


@pytest.mark.parametrize(
    "statement", ["PRAGMA temp_store = MEMORY", "EXPLAIN PRAGMA temp_store = 1"]
)
def test_emptying_temp_loses_no_write(db, users, statement):
    db["main"].connect().executescript(f"SELECT * FROM users; {statement}; {INSERT}")
    assert 3 in users


def test_an_index_on_an_expression_is_a_constraint(db, users):
    sql(db["main"], "UPDATE users SET name = '{}'; CREATE INDEX i ON users (name ->> 'x')")
    with pytest.raises(pbranch.ConstraintError, match="JSON"):
        users.put(1, {"name": "{"})


def test_temporary_triggers_write_and_outlive_changes_elsewhere(db, users):
    connection = db["main"].connect(isolation_level=None)
    connection.executescript(
        """CREATE TEMP TABLE names (name); CREATE TEMP TRIGGER seen AFTER INSERT ON users BEGIN SELECT 1; END;
        CREATE TEMP TRIGGER copy AFTER INSERT ON names BEGIN REPLACE INTO users VALUES (9, NEW.name, 0); END"""
    )
    sql(db["main"], "CREATE UNIQUE INDEX i ON users (name)")
    connection.execute("INSERT INTO names VALUES ('Ada')")
    assert list(users) == [2, 9]
    assert connection.execute("SELECT 1 FROM sqlite_temp_master WHERE name = 'seen'").fetchall()


def test_an_open_cursor_holds_back_a_change_of_schema(db, users):
    connection = db["main"].connect()
    reading = connection.execute("SELECT * FROM users")
    sql(db["main"], "ALTER TABLE users ADD note")
    with connection:
        connection.execute(INSERT)
    assert reading.fetchall()[0] == (1, "Ada", 36)
    assert connection.execute("SELECT * FROM users WHERE id = 3").fetchall() == [
        (3, "Max", 1, None)
    ]


def test_autocommit_keeps_the_rows_before_a_python_error(db, users):
    connection = db["main"].connect(isolation_level=None)
    with pytest.raises(OverflowError):
        connection.executemany("INSERT INTO users (id) VALUES (?)", [(3,), (2**70,)])
    connection.executescript("""SAVEPOINT 'a''b'; DELETE FROM users; ROLLBACK TO "a'b"; COMMIT""")
    assert list(users) == [1, 2, 3]


def test_writes_are_noted_after_loading_a_large_table(db, users):
    users.put_many((key, {}) for key in range(10, 6000))
    sql(
        db["main"],
        f"BEGIN; SELECT count(*) FROM users; ROLLBACK; {INSERT}; DELETE FROM users WHERE id > 3",
    )
    assert list(users) == [1, 2, 3]
