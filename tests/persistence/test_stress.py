"""Every public method, from several threads and on both sides of a fork, on one file.

A new method must be called by one of the steps, or the test names it.
"""

import inspect
import io
import os
import random
import sqlite3
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import wraps
from itertools import count

import pytest

import pbranch
from tests.forking import Child
from tests.test_public_names import PROTOCOLS

SEEDS = range(int(os.environ.get("PBRANCH_STRESS_SEEDS", 2)))


class Worker:
    """Has a branch and keys of its own, so it knows what to expect whatever the others do."""

    def __init__(self, db, path, number):
        self.db, self.path, self.number, self.name = db, path, number, f"w{number}"
        self.keys = count(number * 1000)
        self.acknowledged = []

    def put(self, branch="main"):
        self.acknowledged.append(key := next(self.keys))
        self.db[branch]["shared"].put(key, {"by": self.number})
        return key

    def step_rows(self):
        branch = self.db[self.name]
        table = branch.create_table("rows", {"id": "INTEGER", "n": "INTEGER UNIQUE"})
        assert (table.name, table.key, list(table.columns)) == ("rows", ("id",), ["id", "n"])
        table.put_many({1: {"n": 1}, 2: {"n": 2}})
        table[3] = {"n": 3}
        table.update({4: {"n": 4}})
        assert table.setdefault(5, {"n": 5}) == table.get(5) == table.pop(5)
        del table[4]
        assert (list(table.keys()), table.find("n", 2), 4 in table) == ([1, 2, 3], [2], False)
        assert list(dict(table.items()).values()) == list(table.values())
        assert table.popitem()[0] not in table
        table.clear()
        assert len(table) == 0
        branch.drop_table("rows")

    def step_mappings(self):
        key = self.put()
        for tables in (self.db["main"], self.db.at("main")):
            assert "shared" in tables and len(tables) == len(list(tables.keys()))
            assert key in tables.get("shared").find("by", self.number)
            assert len(dict(tables.items())) == len(list(tables.values()))
            assert tables.head in tables.log()
        assert self.name in self.db and self.name in list(self.db.keys()) and len(self.db) > 1
        assert self.db.get("main").name == next(iter(self.db.items()))[0] == "main"
        assert next(iter(self.db.values())).name == "main"

    def step_history(self):
        branch, start = self.db[self.name], self.db[self.name].commit("Start").id
        key = self.put(self.name)
        (change,) = branch.status().added
        assert (change.table, change.key, change.before, change.cells) == ("shared", key, None, {})
        added = branch.commit("Add").id
        self.db.tag(f"{self.name}-tag", self.name)
        assert self.db.tags[f"{self.name}-tag"] == added
        assert str(key) in self.db.diff(start, added).to_json()
        frame = self.db.diff(start, added).to_pandas("shared")
        assert list(frame["id"]) == [key] and key in set(branch["shared"].to_pandas()["id"])
        review = pbranch.Review(self.db.diff(start, added))
        assert str(key) in review.to_html() and str(key) in review.to_csv()
        assert len(branch.revert(added).diff.removed) == 1
        branch.reset(start)
        branch.cherry_pick(added)
        for tables in (branch, self.db.at(self.name)):
            assert [found.after for found in tables.history("shared", key)] == [change.after]
            assert key in [found.key for found in tables.blame("shared")]
        assert self.db.show(added).diff.added == [change]
        self.db.delete_tag(f"{self.name}-tag")

    def step_branches(self):
        self.put(self.db.branch(f"{self.name}-a").name)
        self.db.rename_branch(f"{self.name}-a", f"{self.name}-b")
        assert self.db.merge(f"{self.name}-b", dry_run=True).conflicts == []
        self.db.merge(f"{self.name}-b")
        self.db.delete_branch(f"{self.name}-b")

    def step_transactions(self):
        with self.db.transaction():
            totals = self.db["main"]["totals"]
            totals.put(0, {"n": totals[0]["n"] + 1})
            inner = self.db.begin()
            totals.clear()
            inner.rollback()
        transaction = self.db.begin()
        self.put()
        transaction.commit()

    def step_sql(self):
        self.acknowledged.append(key := next(self.keys))
        with closing(self.db["main"].connect()) as connection, connection:
            connection.execute("INSERT INTO shared VALUES (?, ?)", (key, self.number))
        with closing(self.db.at("main").connect()) as connection:
            found = connection.execute("SELECT by FROM shared WHERE id = ?", (key,)).fetchall()
        assert found == [(self.number,)]

    def step_files(self):
        branch, text = self.db[self.name], f"id,n\n1,{self.number}\n"
        branch.import_file(io.BytesIO(text.encode()), table="file")
        for tables in (branch, self.db.at(self.name)):
            tables.export(out := io.StringIO(), table="file")
            assert out.getvalue().split() == text.split()
        branch.drop_table("file")

    def step_key_values(self):
        store = pbranch.KeyValueStore(self.db, self.name)
        store.update(a="1", b="2", c="3")
        store.begin()
        store.begin()
        store.clear()
        store.rollback()
        del store["c"]
        assert (store.depth, store.find("2"), len(store), "a" in store) == (1, ["b"], 2, True)
        store.commit()
        assert list(store.items()) == list(zip(store.keys(), store.values()))
        assert store.setdefault("a", "0") == store.get("a") == store.pop("a") == "1"
        assert store.popitem() == ("b", "2")

    def step_versions(self):
        table = pbranch.MVCCTable(self.db, self.name)
        table.insert(1, 1, "a")
        assert table.update(1, 2, "b") and table.find("b") == [1] and table.get(1)["v"] == 2
        assert table.delete(1) and table.next_txid == 4
        assert table.snapshot_bytes().startswith(b"DSESQL15")

    def step_upkeep(self):
        key, snapshot = self.put(), self.db.at("main")
        self.db.gc()
        assert (self.db.check(), self.db.unversioned_tables) == ([], [])
        assert key in list(snapshot["shared"])

    def step_undo(self):
        self.db.reflog()
        with pbranch.open() as own:  # on the shared file it would set other threads' rows aside
            own.tag("gone")
            assert (own.undo().number, own.tags, own.redo().number) == (2, {}, 3)

    def step_restore_and_backup(self):
        branch, target = self.db[self.name], self.path.with_name(f"{self.name}.db")
        start = branch.commit("Start").id
        branch["shared"].put(key := next(self.keys), {"by": self.number})
        branch.restore(start, "shared", [key])
        kept = self.put()
        self.db.backup(target)
        with pbranch.open(target) as copy:
            assert kept in copy["main"]["shared"] and key not in copy[self.name]["shared"]

    def step_remotes(self):
        name, folder = self.name, f"{self.path.with_name(self.name)}/"
        self.db.remote(name, folder)
        assert self.db.remotes[name] == folder
        sent = self.put(name)
        self.db.push(name, name)
        with pbranch.clone(folder, self.path.with_name(f"{name}-clone.db")) as clone:
            assert sent in clone[name]["shared"]
            self.acknowledged.append(key := next(self.keys))
            clone[name]["shared"].put(key, {"by": self.number})
            clone.push(branch=name)
        assert self.db.fetch(name).commits == 1
        assert self.db[name].ahead_behind()[f"{name}/{name}"] == (0, 1)
        assert [change.key for change in self.db.pull(name, name).diff.added] == [key]
        self.db.delete_remote(name)

    def step_checkouts(self):
        plain = self.path.with_name(f"{self.name}.sqlite")
        self.db.checkout(plain, self.name)
        self.acknowledged.append(key := next(self.keys))
        with closing(sqlite3.connect(plain)) as connection, connection:
            connection.execute("INSERT INTO shared VALUES (?, ?)", (key, self.number))
        other, synced = self.put(self.name), self.db.sync(plain)
        assert [change.key for change in synced.diff.added + synced.file_diff.added] == [key, other]

    def step_another_handle(self):
        key = self.put()
        with pbranch.open(self.path, timeout=60) as other:
            assert key in other["main"]["shared"]

    def run(self, seed):
        self.db.branch(self.name)
        steps = [name for name in dir(self) if name.startswith("step_")]
        random.Random(f"{seed} {self.number}").shuffle(steps)
        for step in steps:
            getattr(self, step)()
        self.db.merge(self.name)
        return self.acknowledged


def public_methods():
    for name in pbranch.__all__:
        kind = getattr(pbranch, name)
        if inspect.isclass(kind) and not issubclass(kind, Exception):
            for member in dir(kind):
                found = inspect.getattr_static(kind, member)
                is_public = not member.startswith("_") or member in PROTOCOLS
                if is_public and (inspect.isfunction(found) or isinstance(found, property)):
                    yield kind, member, found


@pytest.fixture
def uncalled(monkeypatch):
    """The public methods and properties that no thread but the main one has called yet."""
    left = set()

    def watched(name, function):
        @wraps(function)
        def call(*arguments, **options):
            if threading.current_thread() is not threading.main_thread():
                left.discard(name)
            return function(*arguments, **options)

        return call

    for kind, member, found in list(public_methods()):
        left.add(name := f"{kind.__name__}.{member}")
        is_property = isinstance(found, property)
        call = watched(name, found.fget if is_property else found)
        monkeypatch.setattr(kind, member, property(call) if is_property else call)
    return left


@pytest.fixture
def restless(monkeypatch):
    """Threads change places often, and checkpoints come every few writes."""
    monkeypatch.setattr("pbranch.storage.journal.MAX_WEIGHT", 30)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def in_threads(db, path, numbers, seed):
    with ThreadPoolExecutor(len(numbers)) as pool:
        done = pool.map(lambda number: Worker(db, path, number).run(seed), numbers)
        return {key for keys in done for key in keys}


@pytest.mark.parametrize("seed", SEEDS)
def test_every_public_method_from_threads_and_across_a_fork(path, uncalled, restless, seed):
    db = pbranch.open(path, timeout=60)
    shared = db["main"].create_table("shared", {"id": "INTEGER", "by": "INTEGER NOT NULL"})
    db["main"].create_table("totals", {"id": "INTEGER", "n": "INTEGER"}).put(0, {"n": 0})
    every, report, stop = set(uncalled), path.with_name("child.txt"), threading.Event()
    assert len(every) > 80

    def write():
        for key in count(-1, -1):
            shared.put(key, {"by": 0})
            started.set()
            if stop.wait(0.002):
                break
        return set(range(key, 0))

    def in_child(child):
        uncalled.update(every)
        with pytest.raises(pbranch.StorageError, match="before a fork"):
            shared.put(0, {"by": 0})
        keys = in_threads(pbranch.open(path, timeout=60), path, [4, 5], seed)
        assert uncalled == set()
        report.write_text(" ".join(map(str, keys)))

    started = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(write)
        try:
            assert started.wait(60)
            child = Child(in_child)
            acknowledged = in_threads(db, path, [1, 2, 3], seed)
        finally:
            stop.set()
    db.close()  # perhaps while the child still writes
    child.join()
    assert uncalled == set()
    acknowledged |= writing.result() | set(map(int, report.read_text().split()))
    with pbranch.open(path) as db:
        assert set(db["main"]["shared"]) == acknowledged
        assert (db["main"]["totals"][0], db.check()) == ({"n": 5}, [])
