"""One state machine over every feature, with two handles on one file."""

import copy
import shutil
import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import pbranch
from tests.helpers import rows, sql
from tests.keeping import DAMAGE, copies, is_in_use, lower_thresholds
from tests.platforms import has

numbers = st.integers(0, 99)
keys = st.sampled_from([0, 1, 2, 70, 140, -(2**63)])
values = st.sampled_from([None, 1, 2])
BETWEEN = ["collect", "reopen", "switch"]

# Both handles stay open, and `gc` beside another handle needs locks.
HOUSEKEEPING = [
    a for a in ("switch", "switch", "gc", "reopen", "hold") if a != "gc" or has("locks")
]


class Model:
    """A branch's one table: `names` maps each column's identity to its name, and `rows` has the
    cells that are not NULL, by identity."""

    def __init__(self):
        self.names = {0: "a", 1: "b"}
        self.rows = {key: {0: 1} for key in range(0, 200, 2)}
        self.fork = None  # main as it was when this branch left it

    def shown(self):
        return {k: {n: row.get(c) for c, n in self.names.items()} for k, row in self.rows.items()}


def merged(base, ours, theirs):
    """Merge by cell, taking theirs where the sides clash, and tell whether they did."""
    result, clashed = copy.deepcopy(ours), False
    for column, name in theirs.names.items():
        if name != base.names.get(column):
            clashed |= ours.names.get(column) not in (base.names.get(column), name)
            result.names[column] = name
    for key in {*base.rows, *theirs.rows}:
        old, a, b = (side.rows.get(key) for side in (base, ours, theirs))
        if b in (old, a):
            continue
        if a == old or a is None or b is None:
            clashed |= a != old
            result.rows[key] = copy.copy(b)
            continue
        for column in result.names:
            was, mine, other = (old or {}).get(column), a.get(column), b.get(column)
            if old is None and column in ours.names and column in theirs.names:
                was = object()
            if other not in (was, mine):
                clashed |= mine != was
                result.rows[key][column] = other
    result.rows = {
        key: {column: cell for column, cell in row.items() if cell is not None}
        for key, row in result.rows.items()
        if row is not None
    }
    return result, clashed


class Everything(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.path = Path(tempfile.mkdtemp(), "all.db")
        self.patch = pytest.MonkeyPatch()
        self.patch.setattr("pbranch.storage.journal.MAX_WEIGHT", 20)
        lower_thresholds(self.patch, self.path.with_name("cache"))
        self.backup = None  # the branches and the two stacks as they are in it
        self.handles = [pbranch.open(self.path), pbranch.open(self.path)]
        self.connections = {}
        self.branches = {"main": Model()}
        self.transactions = []  # each with the branches as they were
        self.snapshots = []
        self.serial = 10
        table = self.db["main"].create_table("t", dict.fromkeys(["id", "a", "b"], "INTEGER"))
        table.put_many(self.branches["main"].shown())
        self.undos, self.redos = [], []  # for each step, the refs that it sets

    def teardown(self):
        self.close_all()
        self.patch.undo()
        shutil.rmtree(self.path.parent)

    def close_all(self):
        self.disconnect()
        for handle in [*self.handles, *(cold for cold, _, _ in self.snapshots)]:
            handle.close()
        self.snapshots = []

    @property
    def db(self):
        return self.handles[0]

    def pick(self, number):
        name = sorted(self.branches)[number % len(self.branches)]
        return name, self.branches[name]

    def connection(self, name):
        if (self.db, name) not in self.connections:
            self.connections[self.db, name] = self.db[name].connect()
        return self.connections[self.db, name]

    def fresh_number(self):
        self.serial += 1
        return self.serial

    def ref(self, name):
        """All that undo must bring back of a branch, and its model."""
        if name not in self.branches:
            return None
        branch = self.db[name]
        return repr((branch.head.id, rows(branch))), copy.deepcopy(self.branches[name])

    @contextmanager
    def operation(self, *names):
        """Inside a transaction it is not yet one, so `end` starts the stacks afresh."""
        if self.transactions:
            yield
            return
        last, before = self.db.reflog()[:1], {name: self.ref(name) for name in names}
        yield
        if self.db.reflog()[:1] != last:
            changed = self.db.reflog()[0].refs
            self.undos.append({name: before[name] for name in changed})
            self.redos = []

    def reverse(self, step, taken, given):
        refs = taken.pop()
        given.append({name: self.ref(name) for name in refs})
        assert step().refs.keys() == refs.keys()
        for name, found in refs.items():
            if found is None:
                del self.branches[name]
                assert name not in self.db
            else:
                exact, self.branches[name] = found
                assert self.ref(name)[0] == exact

    @precondition(lambda self: self.undos and not self.transactions)
    @rule(n=st.integers(1, 4), back=st.integers(0, 4), between=st.sampled_from(BETWEEN))
    def undo_and_redo(self, n, back, between):
        self.disconnect()
        self.tidy(between)
        for _ in range(min(n, len(self.undos))):
            self.reverse(self.db.undo, self.undos, self.redos)
        self.tidy(between)
        for _ in range(min(back, len(self.redos))):
            self.reverse(self.db.redo, self.redos, self.undos)

    def tidy(self, action):
        if action == "switch":
            self.handles.reverse()
            return
        with pytest.MonkeyPatch.context() as patch:
            if action == "collect":  # unasked, as closing does once the file has grown
                patch.setattr("persistence.garbage.is_due", lambda file, at_rest: True)
            self.db.close()
        self.handles[0] = pbranch.open(self.path)

    @rule(b=numbers, key=keys, c=numbers, value=values, by_sql=st.booleans())
    def put(self, b, key, c, value, by_sql):
        name, model = self.pick(b)
        column, title = sorted(model.names.items())[c % len(model.names)]
        if by_sql:
            with self.connection(name) as connection:
                upsert = f"VALUES (?, ?) ON CONFLICT DO UPDATE SET {title} = excluded.{title}"
                connection.execute(f"INSERT INTO t (id, {title}) {upsert}", (key, value))
        else:
            self.db[name]["t"].put(key, {title: value})
        row = model.rows.get(key, {}) | {column: value}
        model.rows[key] = {column: cell for column, cell in row.items() if cell is not None}

    @rule(b=numbers, key=keys)
    def delete(self, b, key):
        name, model = self.pick(b)
        assert (self.db[name]["t"].pop(key, None) is None) == (model.rows.pop(key, None) is None)

    @rule(b=numbers, change=st.sampled_from(["add", "rename", "index"]))
    def alter(self, b, change):
        (name, model), number = self.pick(b), self.fresh_number()
        if change == "add":
            sql(self.db[name], f"ALTER TABLE t ADD c{number} INTEGER")
            model.names[number] = f"c{number}"
        elif change == "rename":
            sql(self.db[name], f"ALTER TABLE t RENAME {model.names[0]} TO a{number}")
            model.names[0] = f"a{number}"
        else:  # from here on, puts go through SQLite
            sql(self.db[name], f"CREATE UNIQUE INDEX i{number} ON t (id, {model.names[0]})")

    @rule()
    def branch(self):
        name, model = f"b{self.fresh_number()}", copy.deepcopy(self.branches["main"])
        with self.operation("main", name):
            self.db.branch(name)
        model.fork = copy.deepcopy(model)
        self.branches[name] = model

    @precondition(lambda self: len(self.branches) > 1)
    @rule(b=numbers)
    def merge_and_delete(self, b):
        name, model = self.pick(b % (len(self.branches) - 1))
        result, clashed = merged(model.fork, self.branches["main"], model)
        if clashed:
            with pytest.raises(pbranch.MergeConflict):
                self.db.merge(name)
        with self.operation("main", name), self.db.transaction():
            self.db.merge(name, resolve="theirs" if clashed else None)
            self.db.delete_branch(name)
        self.branches["main"] = result
        del self.branches[name]

    @rule()
    def begin(self):
        if not self.transactions:
            self.last_operation = self.db.reflog()[:1]
        self.transactions.append((self.db.begin(), copy.deepcopy(self.branches)))

    @precondition(lambda self: self.transactions)
    @rule(keep=st.booleans())
    def end(self, keep):
        transaction, before = self.transactions.pop()
        transaction.commit() if keep else transaction.rollback()
        self.branches = self.branches if keep else before
        if keep and not self.transactions and self.db.reflog()[:1] != self.last_operation:
            self.undos, self.redos = [], []

    @precondition(lambda self: not self.transactions)
    @rule(action=st.sampled_from(HOUSEKEEPING), b=numbers)
    def housekeeping(self, action, b):
        if action == "gc":
            self.db.gc()
            assert self.db.check() == self.db.reflog() == []
            self.undos, self.redos = [], []
        elif action == "hold":
            name, model = self.pick(b)
            cold = pbranch.open(self.path, readonly=True)
            self.snapshots.append((cold, cold.at(name), model.shown()))
        else:
            self.tidy(action)

    @rule()
    def disconnect(self):
        while self.connections:
            self.connections.popitem()[1].close()

    @rule(number=numbers, how=st.sampled_from(list(DAMAGE)))
    def damage_a_copy(self, number, how):
        found = sorted(copies(), key=lambda file: file.parent.stat().st_mtime_ns)
        if how == "deleted" and not has("unlink"):
            found = [copy for copy in found if not is_in_use(copy)]
        if found:
            DAMAGE[how](found[number % len(found)])

    @precondition(lambda self: not self.transactions)
    @rule()
    def back_up_or_restore(self):
        target = self.path.with_name("backup.db")
        if self.backup is None:
            self.db.backup(target)
            self.backup = copy.deepcopy((self.branches, self.undos, self.redos))
            return
        self.close_all()
        (self.branches, self.undos, self.redos), self.backup = self.backup, None
        target.replace(self.path)
        self.handles = [pbranch.open(self.path), pbranch.open(self.path)]

    @precondition(lambda self: self.snapshots)
    @rule()
    def read_a_held_snapshot(self):
        cold, snapshot, expected = self.snapshots.pop(0)
        assert dict(snapshot["t"].items()) == expected
        cold.close()

    @rule(b=numbers, value=values)
    def query(self, b, value):
        name, model = self.pick(b)
        expected = sorted(key for key, row in model.rows.items() if row.get(0) == value)
        assert self.db[name]["t"].find(model.names[0], value) == expected
        query = f"SELECT id FROM t WHERE {model.names[0]} IS ? ORDER BY id"
        assert [key for (key,) in self.connection(name).execute(query, (value,))] == expected

    @invariant()
    def both_handles_agree_with_the_model(self):
        committed = self.transactions[0][1] if self.transactions else self.branches
        for db, branches in zip(self.handles, (self.branches, committed)):
            found = {name: dict(branch["t"].items()) for name, branch in db.items()}
            assert found == {name: model.shown() for name, model in branches.items()}


TestEverything = Everything.TestCase
TestEverything.settings = settings(
    stateful_step_count=40, max_examples=settings().max_examples // 4
)
