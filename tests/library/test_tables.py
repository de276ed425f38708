"""Tables as mappings."""

import sqlite3
from contextlib import closing

import pytest
from hypothesis import given
from hypothesis import strategies as st

import pbranch
from pbranch.rowmap.cells import cast


def test_the_mapping_interface(users):
    users.put(1, {"AGE": 37})
    users.put(-5)
    users[2] = {"age": 1}
    assert list(users.items()) == [
        (-5, {"name": None, "age": None}),
        (1, {"name": "Ada", "age": 37}),
        (2, {"name": None, "age": 1}),
    ]
    users[1]["name"] = "only a copy"
    assert users.pop(1) == {"name": "Ada", "age": 37}
    assert (len(users), 1 in users, "2" in users, [] in users) == (2, False, True, False)
    users.update({7: {"name": "Max"}})
    assert [row["name"] for row in users.values()] == [None, None, "Max"]
    users.clear()
    assert users == {}
    assert (users.name, users.key, list(users.columns)) == ("users", ("id",), ["id", "name", "age"])


def test_an_iteration_sees_the_rows_of_its_start(users):
    for key in users:
        users.put(key + 2)
    assert list(users) == [1, 2, 3, 4]


def test_a_batch_is_atomic_and_later_pairs_build_on_earlier(users):
    with pytest.raises(pbranch.InputError):
        users.put_many([(3, {"age": 1}), (4, {"age": "old"})])
    with pytest.raises(ZeroDivisionError):
        users.put_many((n, {"age": 1 // n}) for n in (5, 0))
    assert list(users) == [1, 2]
    users.put_many([(3, {"age": 1}), (3, {"name": "Max"})])
    assert users[3] == {"name": "Max", "age": 1}


@pytest.mark.parametrize("odd", [True, 1.0, "1", None, 2**63, "é", "\ud800", [], b"x", 1.5])
@pytest.mark.parametrize("column", ["id", "name", "age"])
def test_a_large_batch_treats_each_value_as_put_does(db, users, column, odd):
    def outcome(write):
        with db.transaction() as transaction:
            try:
                write()
                return repr(dict(users))
            except pbranch.InputError as error:
                return str(error)
            finally:
                transaction.rollback()

    pairs = [(n, {"name": "x", "age": n}) for n in range(200)]
    pairs[150] = (odd, pairs[150][1]) if column == "id" else (150, pairs[150][1] | {column: odd})
    assert outcome(lambda: users.put_many(pairs)) == outcome(lambda: [users.put(*p) for p in pairs])


def test_an_iterable_may_reuse_its_dict(users):
    row = {"name": "x"}
    users.put_many((n, row.update(age=n) or row) for n in range(100))
    assert [found["age"] for found in users.values()] == list(range(100))


def test_an_iterable_may_write_too(users):
    users.put_many((users.put(9) or n, {}) for n in (3, 4))
    assert list(users) == [1, 2, 3, 4, 9]


@pytest.mark.parametrize(
    ("action", "builtin"),
    [
        (lambda db, t: t[9], KeyError),
        (lambda db, t: t.__delitem__(9), KeyError),
        (lambda db, t: db["nope"], KeyError),
        (lambda db, t: db["main"]["nope"], KeyError),
        (lambda db, t: t.put(1, {"nope": 1}), KeyError),
        (lambda db, t: t.find("nope", 1), KeyError),
        (lambda db, t: t.put(1, {"age": 2**63}), ValueError),
        (lambda db, t: t.put(1, {"age": object()}), TypeError),
        (lambda db, t: t.put(1, ["Ada"]), TypeError),
        (lambda db, t: t.put((1, 2), {}), ValueError),
        (lambda db, t: t.put(None, {}), ValueError),
        (lambda db, t: t.put_many([1]), TypeError),
        (lambda db, t: t.put_many(None), TypeError),
        (lambda db, t: t.update([1]), TypeError),
        (lambda db, t: [t.popitem() for _ in range(3)], KeyError),
        (lambda db, t: db["main"].log(10**30), ValueError),
        (lambda db, t: db["main"].connect(attach=5), TypeError),
        (lambda db, t: pbranch.KeyValueStore("f.db"), TypeError),
        (lambda db, t: pbranch.open("\ud800"), OSError),
        (lambda db, t: db["main"].create_table("USERS", {"a": "TEXT"}), ValueError),
        (lambda db, t: db["main"].create_table("t", {}), ValueError),
        (lambda db, t: db["main"].create_table("t", {"a": int}), TypeError),
        (lambda db, t: db["main"].create_table("t", {"a": "TEXT, b TEXT"}), ValueError),
        (lambda db, t: db["main"].create_table("t", {"a": "TEXT"}, key="b"), ValueError),
        (lambda db, t: db.at("main")["users"].put(1), PermissionError),
        (lambda db, t: db.merge("main", by="column"), ValueError),
        (lambda db, t: db.merge("main", resolve="mine"), ValueError),
        (lambda db, t: db.diff("main", 3), TypeError),
        (lambda db, t: db["main"].commit(""), ValueError),
        (lambda db, t: pbranch.open(durability="none"), ValueError),
        (lambda db, t: db.close() or t[1], OSError),
        (lambda db, t: db.close() or t.put(1), OSError),
    ],
)
def test_errors_are_ours_and_the_builtin_a_caller_expects(db, users, action, builtin):
    with pytest.raises(pbranch.Error) as caught:
        action(db, users)
    assert isinstance(caught.value, builtin)


def test_general_keys_and_values_survive_a_reopen(path):
    with pbranch.open(path) as db:
        columns = {"r": "REAL", "b": "TEXT", "a": "INTEGER", "x": "BLOB", "any": ""}
        table = db["main"].create_table("t", columns, key=("a", "b"))
        table.put((10, "x"), {"r": 1, "x": bytearray(b"\0"), "any": 1.0})
        table.put((2, "y"), {"r": float("nan"), "any": True})
    with pbranch.open(path) as db:
        assert repr(dict(db["main"]["t"])) == repr(
            {
                (2, "y"): {"r": None, "x": None, "any": 1},
                (10, "x"): {"r": 1.0, "x": b"\0", "any": 1.0},
            }
        )
        db["main"].commit("First")
        db["main"]["t"].put((10, "x"), {"any": 1})
        assert repr(db["main"].status().modified[0].cells) == "{'any': (1.0, 1)}"


@given(
    st.one_of(
        st.integers(-(2**63), 2**63 - 1),
        st.floats(allow_nan=False),
        st.text("0123456789.eE+- x\t", max_size=8),
        st.binary(max_size=2),
    )
)
def test_values_convert_as_in_sqlite(value):
    kinds = ["INTEGER", "REAL", "TEXT", "NUMERIC", "BLOB"]
    with closing(sqlite3.connect(":memory:")) as stock:
        stock.execute(f"CREATE TABLE t ({', '.join(f'c_{kind} {kind}' for kind in kinds)})")
        stock.execute("INSERT INTO t VALUES (?, ?, ?, ?, ?)", [value] * 5)
        expected = stock.execute("SELECT * FROM t").fetchone()
    assert [(type(c), c) for c in (cast(value, k) for k in kinds)] == [
        (type(c), c) for c in expected
    ]


def test_find_stays_right_through_rollback_merge_and_reset(db, users):
    db.tag("start")
    assert (users.find("age", 36), users.find("age", "20"), users.find("id", 2)) == ([1], [2], [2])
    with db.transaction() as transaction:
        users.put_many([(9, {"age": 36}), (-1, {"age": 36})])
        assert (users.find("age", 36), users.find("name", None)) == ([-1, 1, 9], [-1, 9])
        transaction.rollback()
    assert users.find("age", 36) == [1]
    db.branch("b")["users"].put_many({1: {"age": 20}, 0: {"age": 20}})
    db.merge("b")
    assert (users.find("age", 36), users.find("age", 20)) == ([], [0, 1, 2])
    db["main"].reset("start")
    assert (users.find("age", 20), db.at("b")["users"].find("age", 20)) == ([2], [0, 1, 2])
