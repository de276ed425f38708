"""Python's development mode finds nothing to warn of: no unclosed file, and nothing deprecated."""

import os

import pytest

from tests.forking import elsewhere
from tests.helpers import run


@pytest.fixture(autouse=True)
def development_mode(monkeypatch, tmp_path):
    monkeypatch.setenv("PYTHONDEVMODE", "1")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("ending", ["db.close()", "del db, table; import gc; gc.collect()", ""])
def test_the_library_closes_its_own_connections(path, ending):
    program = f"""
        db = pbranch.open(path)
        table = db["main"].create_table("t", {{"id": "INTEGER", "n": "REAL CHECK (n > 0)", "u": "TEXT UNIQUE"}})
        table.put(1, {{"n": "1.5", "u": "a"}})
        table.put(1, {{"n": 2}})
        db.branch("b")["t"].put(2, {{"u": "b"}})
        table.put(3, {{"u": "c"}})
        db.merge("b")
        print(db["main"].connect().execute("SELECT count(*) FROM t").fetchall())
        {ending}
    """
    assert elsewhere(path, program) == "[(3,)]\n"
    assert os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("name", "text"), [("t.csv", "id,n\n1,2\n"), ("t.json", '[{"id": 1, "n": 2}]')]
)
def test_an_import_closes_its_file(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    done = run("import", "shop.db", name, "--key", "id")
    assert (done.returncode, done.stderr) == (0, b"")


def test_a_file_that_cannot_be_opened_leaves_nothing_to_warn_of(tmp_path):
    program = "try: pbranch.open(path)\nexcept pbranch.StorageError: print('refused')"
    assert elsewhere(tmp_path / "absent" / "new.db", program) == "refused\n"
