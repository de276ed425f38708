"""What the prompt and a notebook show stays short, and reads little."""

import pytest

import pbranch

HOSTILE = "<script>\x1b[2J"


def test_a_diff_has_a_line_for_each_change(db, users):
    db["main"].commit("Users")
    users.put(1, {"age": 99})
    users[7] = {"name": HOSTILE, "age": None}
    diff = db["main"].status()
    lines = repr(diff).splitlines()
    assert lines[0] == "<Diff: 1 added, 0 removed, 1 modified"
    assert lines[1].startswith(" ~ users 1 age: ") and lines[1].endswith(" -> 99")
    assert lines[2] == f" + users 7 name={HOSTILE!r}, age=None>"
    assert "<ins>99</ins>" in diff._repr_html_()
    for html in (diff._repr_html_(), users._repr_html_()):
        assert "&lt;script&gt;" in html and "<script>" not in html and "\x1b" not in html


@pytest.mark.parametrize("key", [int, str])
def test_a_large_table_is_not_loaded(path, loads, key):
    with pbranch.open(path) as db:
        table = db["main"].create_table("t", {"id": "INTEGER" if key is int else "TEXT", "n": ""})
        table.put_many((key(n), {"n": n}) for n in range(30_000))
        diff = db["main"].status()
        assert len(repr(diff)) < 500 and "and 29,995 more" in diff._repr_html_()
    with pbranch.open(path) as db:
        table = db["main"]["t"]
        loads.clear()
        assert repr(table) == "<Table 't' of branch 'main': 30,000 rows (id, n)>"
        assert "and 29,990 more" in table._repr_html_()
        shown = len(loads)
        assert len(list(table)) == 30_000 and shown < len(loads) / 5
    assert "closed or gone" in repr(table)


def test_conflicts_and_logs(db, users):
    db.branch("other")["users"].put(1, {"age": 70})
    users.put(1, {"age": 80})
    conflicts = db.merge("other", dry_run=True).conflicts
    assert repr(conflicts[0]).endswith("\n ours: age=80\n theirs: age=70>")
    assert repr(conflicts) == f"[<Conflict in {conflicts[0]}>]"
    assert "<mark>70</mark>" in conflicts._repr_html_()
    for number in range(20):
        db["main"].commit(f"Step {number}\n\nand a body")
    log = db["main"].log(15)
    assert repr(log).splitlines()[0].endswith(": Step 19>,") and repr(log).endswith("and 5 more]")
    assert log._repr_html_().count("<code>") == 10


def test_a_long_word_wraps_inside_its_cell(db):
    table = db["main"].create_table("words", {"id": "INTEGER", "word": "TEXT"})
    assert "td {overflow-wrap: break-word}" in table._repr_html_()
