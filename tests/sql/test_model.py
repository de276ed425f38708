"""The same statements on a branch and on stock SQLite.

The first test has any statement on a few rows. The second has migrations and bulk writes, among
branches and merges. A failure there prints its steps, and PBRANCH_SEEDS=300 runs more histories.
"""

import os
import random
import sqlite3
import tempfile
from contextlib import closing, contextmanager, nullcontext
from itertools import count, cycle
from pathlib import Path

import pytest
from hypothesis import assume, given, note, settings
from hypothesis import strategies as st

import pbranch
from pbranch.schema.sqltext import statements
from tests.helpers import dump
from tests.keeping import lower_thresholds
from tests.small_memory import small_memory
from tests.sql.stock_branch import KEYS as KINDS_OF_KEY
from tests.sql.stock_branch import Changes, StockBranch, Undecided, merged

DEFINITIONS = [
    "(k INTEGER PRIMARY KEY, a, b REAL)",
    "(k INTEGER PRIMARY KEY AUTOINCREMENT, a TEXT UNIQUE, b NUMERIC DEFAULT 3)",
    "(k TEXT NOT NULL PRIMARY KEY COLLATE NOCASE, a INTEGER, b BLOB)",
    "(k NOT NULL, a TEXT NOT NULL, b, PRIMARY KEY (a, k)) WITHOUT ROWID",
    "(k, a, b)",
    "(k INT, a UNIQUE ON CONFLICT REPLACE, g AS (typeof(a)), b CHECK (b IS NOT 2))",
    "(k INTEGER PRIMARY KEY, a REFERENCES t ON DELETE CASCADE ON UPDATE CASCADE, b)",
]
TEMPLATES = [
    *["INSERT {on} INTO {t} (k, a, b) VALUES ({k}, {v}, {w}), ({n}, {w}, {v})"] * 4,
    "INSERT {on} INTO {t} (a, b) VALUES ({k}, {v})",
    "INSERT INTO {t} (k, a) VALUES ({k}, {v}) ON CONFLICT DO UPDATE SET b = {w} RETURNING a",
    "UPDATE {on} {t} SET a = {v} WHERE k = {k}",
    "UPDATE {on} {t} SET k = {j} WHERE k = {k}",
    "UPDATE {t} SET b = {w}",
    "DELETE FROM {t} WHERE k = {k}",
    "DELETE FROM {t}",
    "SELECT count(*) FROM {t}",
    "CREATE TABLE {t} {definition}",
    "CREATE TABLE {t} AS SELECT * FROM {u}",
    "DROP TABLE {t}",
    "ALTER TABLE {t} RENAME TO {u}",
    "ALTER TABLE {t} RENAME b TO c",
    "ALTER TABLE {t} RENAME c TO b",
    "ALTER TABLE {t} ADD c DEFAULT {v}",
    "ALTER TABLE {t} DROP c",
    "CREATE UNIQUE INDEX i ON {t} (b)",
    "DROP INDEX i",
    "CREATE VIEW v AS SELECT k FROM {t}",
    "DROP VIEW v",
    "CREATE TRIGGER g AFTER DELETE ON {t} BEGIN REPLACE INTO {u} (k, a) VALUES (9, 'gone'); END",
    "CREATE TRIGGER h BEFORE INSERT ON {t} BEGIN UPDATE {u} SET b = 'seen'; END",
    "DROP TRIGGER g",
    *["BEGIN", "COMMIT", "COMMIT", "ROLLBACK", "SAVEPOINT s", "ROLLBACK TO s", "RELEASE s"],
    *["PRAGMA foreign_keys = ON", "reopen", "reopen"],
]
KEYS = ["1", "2", "-3", "'a'", "'A'"]
VALUES = ["NULL", "1", "1.0", "2", "'1'", "2.5", "'x'", "x'00'"]


def statement_from(seed):
    """One draw a statement keeps the mix even, and lets a failure shrink by whole statements."""
    pick = random.Random(seed).choice
    return pick(TEMPLATES).format(
        t=pick("ttuuw"),
        u=pick("tuw"),
        k=pick(KEYS),
        j=pick(KEYS),
        n=pick("1234"),  # stock SQLite may keep the first row if the second key is no integer
        v=pick(VALUES),
        w=pick(VALUES),
        on=pick(["", "OR REPLACE", "OR REPLACE", "OR FAIL", "OR ROLLBACK"]),
        definition=pick(DEFINITIONS),
    )


def outcome(connection, statement):
    try:
        return repr(connection.execute(statement).fetchall()), connection.in_transaction
    except sqlite3.Error as error:
        # With any trigger on a table, ours included, SQLite notices a broken foreign key sooner.
        assume("foreign key mismatch" not in str(error))
        return type(error), connection.in_transaction


def pass_every_key(stock):
    """One difference is meant: on a branch, AUTOINCREMENT also passes the keys that UPDATE or
    OR FAIL committed, which SQLite does not count."""
    listing = "SELECT name FROM sqlite_master WHERE sql LIKE '%AUTOINCREMENT%'"
    if not stock.in_transaction:
        for (name,) in stock.execute(listing).fetchall():
            keys = (
                f"SELECT k FROM {name} UNION SELECT seq FROM sqlite_sequence WHERE name = '{name}'"
            )
            ((last,),) = stock.execute(f"SELECT max(k) FROM ({keys} UNION SELECT 0)")
            stock.execute("DELETE FROM sqlite_sequence WHERE name = ?", (name,))
            stock.execute("INSERT INTO sqlite_sequence VALUES (?, ?)", (name, last))
        stock.commit()


@settings(max_examples=settings().max_examples * 2 // 3)
@given(
    st.lists(st.sampled_from(DEFINITIONS), min_size=2, max_size=2),
    st.lists(st.integers(0, 2**32).map(statement_from), min_size=20, max_size=60),
    st.sampled_from(["", None]),
)
def test_a_branch_behaves_as_sqlite(first, script, level):
    script = [f"CREATE TABLE {name} {text}" for name, text in zip("tu", first)] + script
    with tempfile.TemporaryDirectory() as folder:
        stock = sqlite3.connect(":memory:", isolation_level=level, cached_statements=0)
        db = pbranch.open(Path(folder, "branch.db"))
        ours = db["main"].connect(isolation_level=level)
        for statement in [*script, "COMMIT", "reopen"]:
            note(statement)
            if (
                "foreign_keys" in statement
                and outcome(stock, "PRAGMA foreign_key_check")[0] != "[]"
            ):
                continue  # with a trigger on the table, SQLite lets a mended orphan offset a new one
            if statement != "reopen":
                assert outcome(ours, statement) == outcome(stock, statement), statement
                pass_every_key(stock)
                continue
            stock.rollback()
            stock.execute("PRAGMA foreign_keys = OFF")
            ours.close()
            db.close()
            db = pbranch.open(Path(folder, "branch.db"))
            ours = db["main"].connect(isolation_level=level)
            found, expected = dump(db["main"].connect()), dump(stock)
            for listing in (found, expected):  # a counter at zero is as good as none
                counters = listing.pop("sqlite_sequence", [])
                listing["counters"] = [row for row in counters if not row.endswith(", 0)")]
            assert found == expected
        db.close()


SEEDS = int(os.environ.get("PBRANCH_SEEDS", "15"))
MODES = ["kept copies", "no kept copies", "kept copies", "usual thresholds"]
# With those of the `cache` fixture and of `small_memory`, a tenth of 200 rows is a bulk write.
BULK_THRESHOLDS = {
    "pbranch.sql.working_copy.mirror._LISTED": 6,
    "pbranch.sql.transaction.capture._MOST_UPDATES": 45,
    "pbranch.sql.working_copy.internal_cursor._BATCH": 16,
    "pbranch.sql.transaction.result._AT_ONCE": 7,
    "pbranch.sql.transaction.publish._FEW": 5,
    "pbranch.sql.constraints.checker._AT_ONCE": 11,
    "pbranch.rowmap.rowdiff.MERGED_IN_MEMORY": 5,
    "pbranch.storage.journal.MAX_WEIGHT": 60,
}


def typed(rows):
    """Rows of named cells, in a form that ignores both orders and tells 1 from 1.0."""
    return sorted(repr(sorted(row.items())) for row in rows)


def selected(connection, table):
    cursor = connection.execute(f"SELECT * FROM {table}")
    names = [column[0] for column in cursor.description]
    return typed(dict(zip(names, row)) for row in cursor)


def definitions(connection):
    columns = connection.execute("PRAGMA table_info(t)").fetchall()
    named = "SELECT type, name, tbl_name FROM sqlite_master WHERE sql IS NOT NULL"
    return columns, sorted(connection.execute(named))


def result_of(connection, statement):
    try:
        return connection.execute(statement).rowcount
    except sqlite3.IntegrityError:
        return "refused"


def is_refused(stock, script):
    stock.execute("SAVEPOINT trial")
    refused = any(result_of(stock, statement) == "refused" for statement in statements(script))
    stock.execute("ROLLBACK TO trial")
    stock.execute("RELEASE trial")
    return refused


class History:
    """Takes random steps on a database, and on a `StockBranch` for each of its branches.

    Branches start from main and merge only with main, so the base of a merge is the source of the
    last merge between the two.
    """

    def __init__(self, path, seed):
        self.path, self.rng = path, random.Random(seed)
        self.changes, self.serial = Changes(self.rng), count()
        self.db, self.connections = pbranch.open(path), {}
        self.bases, self.undos = {}, []
        key = list(KINDS_OF_KEY.values())[seed % len(KINDS_OF_KEY)]
        script, first = self.changes.first(key, self.rng.choice([60, 200, 300]))
        with closing(first.connect()) as stock, self.connection("main") as ours:
            self.run(ours, stock, script)
            self.branches = {"main": first._replace(image=stock.serialize())}

    def close(self):
        while self.connections:
            self.connections.popitem()[1].close()
        self.db.close()

    def any_branch(self):
        return self.rng.choice(list(self.branches))

    @contextmanager
    def connection(self, name):
        """One that stays open catches up in place. One that is closed leaves a kept copy."""
        if name not in self.connections:
            print(f"-- connect to {name}")
            self.connections[name] = self.db[name].connect(isolation_level=None)
        yield self.connections[name]
        if self.rng.random() < 0.7:
            print(f"-- disconnect from {name}")
            self.connections.pop(name).close()

    @contextmanager
    def operation(self):
        """Remember for undo the branches that an operation changes, and the bases."""
        last, branches, bases = self.db.reflog()[:1], dict(self.branches), dict(self.bases)
        yield
        if (latest := self.db.reflog()[:1]) != last:
            self.undos.append(({name: branches.get(name) for name in latest[0].refs}, bases))

    def run(self, ours, stock, script):
        """Run statements on both, up to the first that both refuse."""
        for statement in statements(script):
            print(" ".join(statement.split()))
            expected = result_of(stock, statement)
            assert result_of(ours, statement) == expected
            if expected == "refused":
                break

    def change(self, ours, stock, branch):
        """Make one change, or take it back if it is refused, and now and then if it is not."""
        script, after = self.changes.any(branch)
        if not is_refused(stock, script) and self.rng.random() < 0.93:
            self.run(ours, stock, script)
            return after
        self.run(ours, stock, "SAVEPOINT s;" + script)
        self.run(ours, stock, "ROLLBACK TO s; RELEASE s")
        return branch

    def write(self, name=None):
        name = name or self.any_branch()
        labelled, atomic = self.rng.random() < 0.2, self.rng.random() < 0.5
        print(f"-- write on {name}", "as an operation" * labelled)
        branch = self.branches[name]
        with (
            self.operation(),
            self.db.transaction("a change") if labelled else nullcontext(),
            closing(branch.connect()) as stock,
            self.connection(name) as ours,
        ):
            self.run(ours, stock, "BEGIN" * atomic)
            for _ in range(self.rng.choice([1, 1, 2, 3])):
                branch = self.change(ours, stock, branch)
            self.run(ours, stock, "COMMIT" * atomic)
            self.branches[name] = branch._replace(image=stock.serialize())
        self.compare_library(name)

    def commit(self):
        print("-- commit on", name := self.any_branch())
        with self.operation():
            self.db[name].commit("Work")

    def branch(self):
        print("-- branch", name := f"b{next(self.serial)}")
        with self.operation():
            self.db.branch(name)
            self.branches[name] = self.bases[name] = self.branches["main"]
        return name

    def delete_branch(self, name):
        print("-- delete", name)
        if name in self.connections:
            self.connections.pop(name).close()
        with self.operation():
            self.db.delete_branch(name)
            del self.branches[name]

    def merge(self, side=None):
        side = side or self.rng.choice([*self.branches][1:] or [None]) or self.branch()
        source, target = self.rng.choice([(side, "main"), (side, "main"), ("main", side)])
        print(f"-- merge {source} into {target}")
        ours, theirs = self.branches[target], self.branches[source]
        try:
            result, clashed = merged(self.bases[side], ours, theirs)
        except Undecided:
            print("-- which is left undecided")
            self.db.merge(source, target, dry_run=True)
            self.compare_library(target)
            self.delete_branch(side)
            return
        if clashed:
            with pytest.raises(pbranch.MergeConflict):
                self.db.merge(source, target)
        with self.operation():
            self.db.merge(source, target, resolve="theirs" if clashed else None)
            self.branches[target], self.bases[side] = self.in_merged_order(result, target), theirs
        self.compare_library(target)
        self.compare_sql(target)

    def in_merged_order(self, branch, name):
        """The order of the columns that two sides added is the one thing that the model is told."""
        order = list(self.db[name]["t"].columns)
        assert sorted(order) == sorted(branch.columns)
        result = StockBranch(branch.key, {n: branch.columns[n] for n in order}, branch.objects)
        with closing(branch.connect()) as stock:
            stock.executescript(
                f"""{result.create_table("new")}; INSERT INTO new SELECT {", ".join(order)} FROM t;
                DROP TABLE t; ALTER TABLE new RENAME TO t; {";".join(branch.objects.values())}"""
            )
            return result._replace(image=stock.serialize())

    def work_on_both_sides(self):
        side = self.branch()
        self.write(side)
        self.write("main")
        self.rng.choice([self.reopen, self.query])()
        self.merge(side)

    def change_types_behind_a_reader(self):
        """Turn 1 into 1.0 in a tenth of the rows, which an open connection must catch up with."""
        print("-- a reader stays open on", name := self.any_branch())
        script = "UPDATE t SET a = a * 1.0 WHERE typeof(a) = 'integer' AND n % 10 = 5"
        branch = self.branches[name]
        with closing(branch.connect()) as stock, closing(self.db[name].connect()) as reader:
            assert selected(reader, "t") == selected(stock, "t")
            with self.connection(name) as ours:
                self.run(ours, stock, script)
            assert selected(reader, "t") == selected(stock, "t")
            self.branches[name] = branch._replace(image=stock.serialize())

    def undo(self):
        if not self.undos:
            return
        print("-- undo")
        refs, self.bases = self.undos.pop()
        assert self.db.undo().refs.keys() == refs.keys()
        for name, branch in refs.items():
            if branch is None:
                del self.branches[name]
            else:
                self.branches[name] = branch
                self.compare_library(name)
                self.compare_sql(name)

    def reopen(self):
        print("-- reopen")
        self.close()
        self.db = pbranch.open(self.path)

    def gc(self):
        print("-- gc")
        self.db.gc()
        self.undos = []

    def query(self):
        self.compare_sql(self.any_branch())

    def compare_sql(self, name):
        print("-- query", name)
        with closing(self.branches[name].connect()) as stock, self.connection(name) as ours:
            assert definitions(ours) == definitions(stock)
            for table in ("t", "audit"):
                assert selected(ours, table) == selected(stock, table)
            assert ours.execute("PRAGMA integrity_check").fetchall() == [("ok",)]

    def compare_library(self, name):
        with closing(self.branches[name].connect()) as stock:
            for table in (self.db[name]["t"], self.db[name]["audit"]):
                names = table.key
                found = typed(
                    dict(zip(names, key if len(names) > 1 else [key])) | row
                    for key, row in table.items()
                )
                assert found == selected(stock, table.name)
                assert len(table) == len(found)

    def step(self):
        steps = [self.write] * 7 + [self.query] * 3 + [self.work_on_both_sides, self.merge] * 2
        steps += [self.undo, self.reopen] * 2 + [self.commit, self.branch, self.gc]
        self.rng.choice([*steps, self.change_types_behind_a_reader])()


@pytest.fixture
def thresholds(request, tmp_path):
    if request.param == "usual thresholds":
        yield
        return
    with small_memory(), pytest.MonkeyPatch.context() as patch:
        lower_thresholds(patch, tmp_path / "cache")
        for name, value in BULK_THRESHOLDS.items():
            patch.setattr(name, value)
        if request.param == "no kept copies":
            patch.setattr("pbranch.sql.working_copy.workspace.MIN_ROWS", 10**9)
        yield


@pytest.mark.parametrize(
    ("seed", "thresholds"), list(zip(range(SEEDS), cycle(MODES))), indirect=["thresholds"]
)
def test_migrations_and_bulk_writes_give_what_sqlite_gives(path, thresholds, seed):
    with closing(History(path, seed)) as history:
        for _ in range(20):
            history.step()
        history.reopen()
        assert sorted(history.db) == sorted(history.branches)
        for name in history.branches:
            history.compare_library(name)
            history.compare_sql(name)
        assert history.db.check() == []
