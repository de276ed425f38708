"""The branch protocol against a model that copies dicts and shares no code with it."""

import copy
import json
import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule

from tests.helpers import Client

keys = st.sampled_from([0, 1, 2, 10, -3, 2**63 - 1, -(2**63)])
numbers = st.integers(0, 99)
values = st.fixed_dictionaries(
    {}, optional={"n": st.sampled_from([0, 1, -7]), "s": st.sampled_from(["a", "007"])}
)


def shown(row):
    return "|".join(f"{c}={'NULL' if row[c] is None else row[c]}" for c in ("s", "n"))


class Protocol(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.path = self.folder / "0.db"
        self.client = Client(self.path)
        self.tables = []
        self.branches = {"main": {}}  # (table, key) -> row
        self.forks = {}  # branch -> (parent, when, the parent's rows then)

    def teardown(self):
        self.client.shell.close()
        shutil.rmtree(self.folder)

    def pick(self, number):
        return list(self.branches)[number % len(self.branches)]

    @initialize()
    def first_table(self):
        self.declare("t")

    @rule(name=st.sampled_from(["t", "Z", "order"]))
    def declare(self, name):
        self.client.ok(f"SCHEMA {name} id:INTEGER,s:TEXT,n:INTEGER")
        self.tables += [name] * (name not in self.tables)

    @rule(writes=st.lists(st.tuples(numbers, numbers, keys, st.none() | values), max_size=5))
    def write(self, writes):
        lines = []
        for b, t, key, cells in writes:
            branch, table = self.pick(b), self.tables[t % len(self.tables)]
            rows = self.branches[branch]
            if cells is None:
                lines.append(f"DEL {branch} {table} {key}")
                rows.pop((table, key), None)
            else:
                listed = ",".join(f"{c}={v}" for c, v in cells.items())
                lines.append(f"PUT {branch} {table} {key} {listed}")
                rows[table, key] = rows.get((table, key), {"s": None, "n": None}) | cells
        self.client.ok(*lines)

    @rule(b=numbers, t=numbers, key=keys)
    def get(self, b, t, key):
        branch, table = self.pick(b), self.tables[t % len(self.tables)]
        row = self.branches[branch].get((table, key))
        assert self.client.send(f"GET {branch} {table} {key}") == [shown(row) if row else "NULL"]

    @rule(b=numbers)
    def branch(self, b):
        parent, name = self.pick(b), f"b{len(self.branches)}"
        self.client.ok(f"BRANCH {name} {parent}")
        self.forks[name] = parent, len(self.branches), copy.deepcopy(self.branches[parent])
        self.branches[name] = copy.deepcopy(self.branches[parent])

    def lineage(self, branch):
        """Each ancestor branch, with when and in what state this lineage left it."""
        found = {branch: (float("inf"), None)}
        while branch in self.forks:
            branch, when, rows = self.forks[branch]
            found[branch] = when, rows
        return found

    @rule(a=numbers, b=numbers)
    def merge(self, a, b):
        src, dst = self.pick(a), self.pick(b)
        expected = "OK"
        if src != dst:
            left, right = self.lineage(src), self.lineage(dst)
            common = next(branch for branch in left if branch in right)
            base = min(left[common], right[common], key=lambda fork: fork[0])[1]
            theirs, ours = self.branches[src], self.branches[dst]
            changed = sorted(k for k in {*base, *theirs} if base.get(k) != theirs.get(k))
            clashes = [k for k in changed if ours.get(k) not in (base.get(k), theirs.get(k))]
            if clashes:
                expected = "CONFLICT {}:{}".format(*clashes[0])
            else:
                merged = ours | {k: theirs.get(k) for k in changed}
                self.branches[dst] = {k: dict(row) for k, row in merged.items() if row}
        assert self.client.send(f"MERGE {src} {dst}") == [expected]

    @rule(a=numbers, b=numbers)
    def diff(self, a, b):
        old, new = self.branches[self.pick(a)], self.branches[self.pick(b)]
        expected = {"added": [], "removed": [], "modified": []}
        for place in sorted({*old, *new}):
            entry = {"table": place[0], "pk": place[1]}
            x, y = old.get(place), new.get(place)
            if x is None or y is None:
                expected["added" if y else "removed"].append(entry | {"row": x or y})
            elif x != y:
                before, after = ({c: r[c] for c in x if x[c] != y[c]} for r in (x, y))
                expected["modified"].append(entry | {"before": before, "after": after})
        reply = self.client.send(f"DIFF {self.pick(a)} {self.pick(b)}")
        assert reply == [json.dumps(expected, separators=(",", ":")), "END"]

    @rule(crash=st.booleans())
    def reopen(self, crash):
        if crash:  # go on from the files as a kill would leave them
            old, self.path = self.path, self.path.with_stem(self.path.stem + "x")
            shutil.copy(old, self.path)
            shutil.copy(f"{old}-wal", f"{self.path}-wal")
        self.client.shell.close()
        self.client = Client(self.path)

    @invariant()
    def dumps_agree(self):
        for branch, rows in self.branches.items():
            lines = [f"{table} {key} {shown(row)}" for (table, key), row in sorted(rows.items())]
            assert self.client.send(f"DUMP {branch}") == [*lines, "END"]


TestProtocol = Protocol.TestCase
TestProtocol.settings = settings(stateful_step_count=40, max_examples=settings().max_examples // 2)
