"""When a file that has grown is swept unasked."""

import os

import pytest

import pbranch
from persistence import garbage


@pytest.fixture
def sweeps(monkeypatch):
    """A list with an entry for each sweep, in a file that counts as large."""
    started, start = [], garbage.Sweep.__init__
    monkeypatch.setattr(garbage, "_LARGE", 0)
    monkeypatch.setattr(garbage.Sweep, "__init__", lambda *a: started.append(start(*a)))
    return started


def fill(path):
    with pbranch.open(path) as db:
        if "t" not in db["main"]:
            db["main"].create_table("t", {"id": "INTEGER", "data": "BLOB"})
        db["main"]["t"].put_many((key, {"data": os.urandom(1000)}) for key in range(500))
    return os.path.getsize(path)


def test_growth_that_is_all_live_needs_no_sweep(path, sweeps):
    assert fill(path) > 500_000
    assert sweeps == []


def test_rows_that_were_written_over_are_swept(path, sweeps):
    sizes = [fill(path) for _ in range(8)]
    assert sweeps and max(sizes) < 3 * sizes[0]
