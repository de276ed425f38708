"""Taking mistakes back at the terminal."""

import json
import re
from pathlib import Path

import pytest

import pbranch
from pbranch.frontends.cli.main import VERBS


@pytest.fixture
def shop(cli):
    Path("t.csv").write_text("id,n\n" + "".join(f"{n},{n}\n" for n in range(3000)))
    cli("import a.db t.csv -m First")
    return lambda: cli("a.db 'SELECT count(*), sum(n < 0) FROM t'").out.strip()


def test_a_delete_without_where(cli, shop):
    cli("a.db 'UPDATE t SET n = -1 WHERE id = 5'")
    cli("a.db 'DELETE FROM t'")
    assert cli("undo a.db").out.startswith("Undid: SQL on main: DELETE FROM t\n  main: ")
    assert shop() == "3000|1"
    assert (
        json.loads(cli("redo a.db --format json").out)["label"]
        == "redo: SQL on main: DELETE FROM t"
    )
    assert shop() == "0|"
    assert "nothing to redo" in cli("redo a.db", status=2).err


@pytest.mark.parametrize("committed", [False, True])
def test_the_id_that_reset_prints_outlives_a_collection(cli, shop, committed):
    cli("a.db 'UPDATE t SET n = -1 WHERE id = 5'")
    if committed:
        cli("commit a.db -m Second")
    (was,) = re.findall(r"\(was (\w+)\)", cli(f"reset a.db main~{committed:d}").out)
    cli("a.db 'DELETE FROM t'")
    cli("reset a.db", was)
    assert shop() == "3000|1"


def test_later_rows_are_named(cli, shop):
    with pbranch.open("a.db") as db:
        db["main"]["t"].put(-1)
    assert re.search(r"set aside as \w{8}: `pbranch redo a.db`", cli("undo a.db").err)


def test_the_reflog_and_gc(cli, shop):
    cli("branch a.db b")
    assert re.fullmatch(
        r"2 .* create branch b from main\n  b: created at \w{8}\n", cli("reflog a.db -n 1").out
    )
    assert [o["label"] for o in json.loads(cli("reflog a.db --format json").out)][
        1
    ] == "import t.csv into main"
    assert "undo history went too: 2 operations" in cli("gc a.db").err
    assert "nothing to undo" in cli("undo a.db", status=2).err


@pytest.mark.parametrize("name", VERBS)
def test_a_file_that_is_named_like_a_verb(cli, name):
    with pbranch.open(name) as db:
        db["main"].create_table("t", {"id": "INTEGER"}).put(7)
    assert cli(f"{name} 'SELECT * FROM t'").out == "7\n"
    assert cli(f"{name} --ref main .tables").out == "t\n"
    assert cli(f"branch {name}").out == "main\n"
    assert cli(f"tag {name} select").err.startswith("tagged")
