"""--resolve ask, and what a dry run shows."""

import json
import sys

import pytest

import pbranch
from tests.helpers import rows, sql


@pytest.fixture
def shop(tmp_path):
    with pbranch.open(tmp_path / "s.db", timeout=0.1) as db:
        sql(
            db["main"],
            "CREATE TABLE t (id INTEGER PRIMARY KEY, n INTEGER, u TEXT UNIQUE);"
            "INSERT INTO t (id, n) VALUES (1, 0), (2, 0), (3, 0)",
        )
        db.branch("b")
        yield db


@pytest.fixture
def clash(shop):
    sql(shop["main"], "UPDATE t SET n = 1")
    sql(shop["b"], "UPDATE t SET n = 2")
    return shop


@pytest.fixture
def ask(cli, monkeypatch):
    """Each answer is a line, or a function to call before the next line is given."""

    def run(*answers, command="merge s.db b", status=0):
        left = list(answers)

        class Person:
            def isatty(self):
                return False

            def readline(self):
                while left and callable(left[0]):
                    left.pop(0)()
                return left.pop(0) + "\n" if left else ""

        monkeypatch.setattr(sys, "stdin", Person())
        found = cli(f"{command} --resolve ask", status=status)
        assert left == []
        return found

    return run


def column(db, name="n"):
    return [row[name] for row in db["main"]["t"].values()]


@pytest.mark.parametrize(
    ("answers", "expected"),
    [
        (["o", "theirs", "v", "7"], [1, 2, 7]),
        (["", "?", "o", "T"], [1, 2, 2]),
        (["d", "v", "NULL", "v", ""], [None, 1]),
        (["v", "seven", "v", '"open', "7", "O"], [7, 1, 1]),
    ],
)
def test_answers(clash, ask, answers, expected):
    assert json.loads(ask(*answers, command="merge s.db b --format json").out)["commit"]
    assert column(clash) == expected


def interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize(("end", "status"), [(["q"], 1), ([], 1), (["v"], 1), ([interrupt], 130)])
def test_giving_up_changes_nothing(clash, ask, end, status):
    before = clash.reflog()
    ask("t", *end, status=status)
    assert (column(clash), clash.reflog()) == ([1, 1, 1], before)


@pytest.mark.parametrize("answers", [["t", "t", "t"], ["T"]])
def test_a_row_that_changed_meanwhile_is_asked_again(clash, ask, answers):
    found = ask(lambda: clash["main"]["t"].put(1, {"n": 9}), *answers, "o")
    assert "changed since you answered" in found.err and column(clash) == [9, 2, 2]


def test_a_change_just_before_the_write_is_asked_again(clash, ask, monkeypatch):
    merge, once = pbranch.Database.merge, [{"n": 9}]

    def raced(db, *refs, **settings):
        if not settings["dry_run"] and once:
            clash["b"]["t"].put(3, once.pop())
        return merge(db, *refs, **settings)

    monkeypatch.setattr(pbranch.Database, "merge", raced)
    ask("T", "o")
    assert column(clash) == [2, 2, 1]


def test_schema_row_and_constraint_conflicts_in_turn(shop, ask):
    for name, key in (("main", 4), ("b", 5)):
        sql(
            shop[name],
            f"ALTER TABLE t RENAME n TO n{key}; UPDATE t SET n{key} = {key} WHERE id = 1;"
            f"INSERT INTO t VALUES ({key}, 0, 'same')",
        )
    found = ask("t", "o", "v", "same", "v", "007")
    assert "does not settle it" in found.err
    assert column(shop, "n5") == [4, 0, 0, 0, 0]
    assert set(column(shop, "u")) == {None, "same", "007"}


def test_one_value_for_all_rows_that_need_one(shop, ask):
    sql(shop["b"], "DELETE FROM t; ALTER TABLE t ADD stock INTEGER NOT NULL")
    shop["main"]["t"].put_many({4: {}, 5: {}, 6: {}})
    ask("v", "1", "V", "2")
    assert column(shop, "stock") == [1, 2, 2]


def test_what_no_answer_settles_is_reported(shop, ask):
    sql(shop["main"], "CREATE TABLE x (a)")
    sql(shop["b"], "CREATE INDEX x ON t (n)")
    assert "No answer settles it" in ask(status=1).err


def test_a_revert_stays_with_its_commit_while_others_commit(shop, ask):
    main = shop["main"]
    for n in (1, 2):
        main["t"].put(1, {"n": n})
        main.commit(f"Make it {n}")
    ask(lambda: main.commit("Later"), "t", command="revert s.db main~1")
    assert (column(shop), main.head.message) == ([0, 0, 0], 'Revert "Make it 1"')


def test_a_dry_run_shows_rows(shop, cli):
    shop["b"]["t"].put(1, {"n": 4242})
    shop["b"].commit("Raise")
    before = rows(shop["main"])
    for command in ("merge s.db b --dry-run", "cherry-pick s.db b --dry-run"):
        assert "~ t 1 n: 0 -> 4242" in cli(f"{command} --diff").out
        assert len(json.loads(cli(f"{command} --diff --format json").out)["diff"]["modified"]) == 1
        assert "4242" in cli(f"{command} --format csv").out
        assert "Raise" in cli(f"{command} --format html").out
    assert "--dry-run" in cli("merge s.db b --format html", status=2).err
    assert rows(shop["main"]) == before


def test_the_command_suggested_after_a_review_runs(clash, cli):
    suggested = cli("merge s.db b --dry-run --format csv", status=1).err.splitlines()[-1]
    assert "modified" in cli(suggested.strip().removeprefix("pbranch")).out


def test_conflicts_that_differ_only_far_into_a_key_are_each_asked(shop, ask):
    keys = ["k" * 85 + end for end in "abc"]
    table = shop["main"].create_table("long", {"k": "TEXT", "n": "INTEGER"})
    table.put_many([(key, {"n": 0}) for key in keys])
    shop.branch("c")
    sql(shop["main"], "UPDATE long SET n = 1")
    sql(shop["c"], "UPDATE long SET n = 2")
    ask("d", "o", "t", command="merge s.db c")
    assert rows(shop["main"])["long"] == {keys[1]: {"n": 1}, keys[2]: {"n": 2}}


def test_a_long_cell_that_changes_at_its_end_meanwhile_is_asked_again(shop, ask):
    def write(branch, end):
        return lambda: shop[branch]["t"].put(1, {"u": "x" * 500 + end})

    write("main", "ours")()
    write("b", "theirs")()
    ask(write("b", "unseen"), "t", "o")
    assert shop["main"]["t"][1]["u"].endswith("ours")
