"""Costs, proved by counting nodes and not by a clock."""

import subprocess
import sys

import pytest

import pbranch
from pbranch.model.state import State
from pbranch.remotes import object_source
from tests.helpers import sql

SIZE = 60_000
PATH = 4  # nodes from the root to a leaf at this size


@pytest.fixture(params=[int, "key{}".format], ids=["integers", "text"])
def key(request):
    return request.param


@pytest.fixture
def reopened(path, key):
    with pbranch.open(path) as db:
        declared = "INTEGER" if key is int else "TEXT"
        table = db["main"].create_table("t", {"id": declared, "n": "INTEGER"})
        table.put_many((key(n), {"n": n}) for n in range(SIZE))
        db.tag("start")
        db.branch("other")["t"].put(key(5), {"n": -1})
        table.put(key(SIZE - 5), {"n": -2})
    with pbranch.open(path) as db:
        yield db


def test_opening_and_branching_load_no_node(reopened, path, loads):
    with pbranch.open(path) as db:
        db.branch("from_changes", "main")
        db.branch("from_tag", "start")
    assert loads == []


def test_a_diff_loads_only_the_paths_to_the_change(reopened, loads, key):
    (change,) = reopened.diff("start", "other").modified
    assert change.key == key(5)
    assert len(loads) <= 3 + 2 * PATH  # two snapshots and their catalog


def test_a_merge_loads_only_the_paths_to_the_changes(reopened, loads, key):
    reopened.merge("other", "main")
    assert len(loads) <= 4 + 4 * PATH
    assert reopened["main"]["t"].find("n", -1) == [key(5)]


def test_branches_share_what_either_has_loaded(reopened, loads):
    for _ in range(2):  # one scan keeps nothing
        assert len(list(reopened["main"]["t"])) == SIZE
    loads.clear()
    assert len(list(reopened["other"]["t"])) == SIZE
    assert len(loads) <= 1 + 2 * PATH


def test_a_chain_of_ten_thousand_branches(path):
    with pbranch.open(path) as db:
        db["main"].create_table("t", {"id": "INTEGER"})
        parent = "main"
        with db.transaction():
            for n in range(10_000):
                branch = db.branch(f"b{n}", parent)
                branch["t"].put(n)
                parent = branch.name
    with pbranch.open(path) as db:
        db.merge(parent, "main", base="fork")
        db.merge(parent, "b1")
        assert len(db["main"]["t"]) == len(db["b1"]["t"]) == 10_000
        assert len(db[parent].log()) > 10_000


def test_the_protocol_starts_without_the_heavy_imports():
    code = (
        "import sys, pbranch.frontends.protocol.branches;"
        "print(*{'click', 'rich', 'pbranch.sql', 'pbranch.formats'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "\n"


@pytest.mark.parametrize("both_ways", [False, True])
def test_merging_again_reads_only_the_commits_since(monkeypatch, both_ways):
    db = pbranch.open()
    tables = db["main"].create_table("t", {"id": "INTEGER"}), db.branch("b")["t"]
    read, commit = [], State.commit
    monkeypatch.setattr(State, "commit", lambda state, id: read.append(id) or commit(state, id))
    for round in range(100):
        read.clear()
        for side, table in enumerate(tables):
            table.put(2 * round + side)
        head = db["main"].commit("Work").id
        db.merge("b", "main")
        if both_ways:
            db.merge(head, "b")
    assert len(tables[0]) == 200 and len(read) < 80


def test_the_nodes_of_a_new_table_are_not_paired_with_all_old_ones(db, path, tmp_path, monkeypatch):
    rows = "WITH RECURSIVE s (i) AS (VALUES (1) UNION ALL SELECT i + 1 FROM s LIMIT 70000)"
    for table, key in (("old", "INTEGER"), ("new", "TEXT")):
        sql(
            db["main"],
            f"CREATE TABLE {table} (id {key} PRIMARY KEY); {rows} INSERT INTO {table} SELECT i FROM s",
        )
        db["main"].commit("Fill")
    pairs, pair = [], object_source._pair_children
    monkeypatch.setattr(object_source, "_pair_children", lambda *a: pairs.append(pair(*a)))
    with pbranch.clone(path, tmp_path / "clone.db") as clone:
        assert len(clone["main"]["new"]) == 70_000
    assert len(pairs) < 200  # the new table has about 1,000 inner nodes


def test_the_push_of_a_map_that_has_lost_a_level_sends_little(db, tmp_path):
    table = db["main"].create_table("t", {"id": "INTEGER", "n": "INTEGER"})
    table.put_many((key, {"n": key * 7919 % 10007}) for key in [*range(20_000), 10**9])
    db.remote("origin", f"{tmp_path}/hub/")
    db.push()
    packs = set((tmp_path / "hub/packs").iterdir())
    del table[10**9]
    table.put(5, {"n": 0})
    db.push()
    (pack,) = set((tmp_path / "hub/packs").iterdir()) - packs
    assert pack.stat().st_size < 4000
