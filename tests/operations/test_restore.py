import pytest

import pbranch
from tests.helpers import rows, sql


@pytest.fixture
def main(db):
    sql(
        db["main"],
        """CREATE TABLE users (id INTEGER PRIMARY KEY, name TEXT UNIQUE);
        CREATE TABLE orders (id INTEGER PRIMARY KEY, user REFERENCES users (id), n);
        CREATE TABLE log (what);
        CREATE INDEX by_user ON orders (user);
        CREATE TRIGGER noted AFTER INSERT ON orders BEGIN INSERT INTO log VALUES (new.n); END;
        INSERT INTO users VALUES (1, 'Ada'), (2, 'Lin'); INSERT INTO orders VALUES (1, 1, 5)""",
    )
    db.tag("v1")
    return db["main"]


def test_a_dropped_table_comes_back_whole_and_can_be_undone(db, main):
    main.drop_table("orders")
    main.restore("v1", "orders")
    assert not db.diff("v1", "main")
    assert db.undo().label == "undo: restore orders on main from v1" and "orders" not in main


def test_what_a_table_refers_to_follows_renames(main):
    main.drop_table("orders")
    sql(main, "ALTER TABLE users RENAME TO people; ALTER TABLE log RENAME what TO said")
    sql(main, "ALTER TABLE people RENAME id TO no; ALTER TABLE log RENAME TO diary")
    main.restore("v1", "orders")
    assert sql(main, 'SELECT "table", "to" FROM pragma_foreign_key_list(\'orders\')') == [
        ("people", "no")
    ]
    assert sql(main, "INSERT INTO orders VALUES (2, 2, 6); SELECT said FROM diary") == [(5,), (6,)]


@pytest.mark.parametrize("name", ["users", "people"])
def test_a_renamed_table_goes_by_either_name(db, main, name):
    sql(main, "ALTER TABLE users RENAME TO people; ALTER TABLE people RENAME name TO called")
    sql(main, "CREATE VIEW v AS SELECT called FROM people; UPDATE people SET called = id")
    main.restore("v1", name)
    assert set(main) == {name, "orders", "log"} and main[name][1] == {"name": "Ada"}
    assert sql(main, "SELECT * FROM v") == [("Ada",), ("Lin",)] and db.check() == []


def test_rows_take_the_columns_of_today(main):
    sql(main, "ALTER TABLE users RENAME name TO called; ALTER TABLE users ADD age DEFAULT 7")
    sql(main, "UPDATE users SET called = id, age = 1; DELETE FROM users WHERE id = 2")
    main["users"].put_many({3: {}, 4: {}})
    main.restore("v1", "users", [1, 2, 3])
    assert rows(main)["users"] == {
        1: {"called": "Ada", "age": 1},
        2: {"called": "Lin", "age": 7},
        4: {"called": None, "age": 7},
    }


@pytest.mark.parametrize(
    ("change", "arguments", "message"),
    [
        ("UPDATE users SET name = id; INSERT INTO users VALUES (3, 'Ada')", ("users", [1]), "UNIQ"),
        ("INSERT INTO users VALUES (3, 'Bo'); UPDATE orders SET user = 3", ("users",), "orders"),
        ("ALTER TABLE log ADD c; CREATE VIEW v AS SELECT c FROM log", ("log",), "view 'v'"),
        ("DROP INDEX by_user; CREATE INDEX by_user ON log (what)", ("orders",), "by_user"),
        ("DROP TABLE orders", ("orders", [1]), "whole"),
        ("CREATE TABLE new (a)", ("new",), "no table 'new' in v1"),
        ("SELECT 1", ("users", [9]), "no row 9"),
        ("SELECT 1", ("users", [(1, 2)]), "keyed by"),
        ("SELECT 1", ("users", "12"), "list of keys"),
    ],
)
def test_a_refusal_changes_nothing(db, main, change, arguments, message):
    sql(main, change)
    before = rows(main), db.reflog()
    with pytest.raises(pbranch.Error, match=message):
        main.restore("v1", *arguments)
    assert (rows(main), db.reflog()) == before


def test_keys_at_the_terminal(db, cli):
    sql(db["main"], "CREATE TABLE p (a, b TEXT COLLATE NOCASE, n, PRIMARY KEY (a, b))")
    sql(db["main"], "INSERT INTO p VALUES (-1, 'x', 0), (2, '07', 0), (3, 'z', 0)")
    db.tag("v1")
    sql(db["main"], "UPDATE p SET n = 1, b = upper(b)")
    cli("restore test.db v1 --table p -1 x 2 07")
    assert rows(db["main"])["p"] == {(-1, "x"): {"n": 0}, (2, "07"): {"n": 0}, (3, "Z"): {"n": 1}}
    assert "give a, b" in cli("restore test.db v1 --table p 3", status=2).err
