"""Random histories in which no edit may land on another row, and no row may be lost or doubled.

A seed makes three clones of a folder remote, each with the branches `main` and `side`, and a
checkout that a program writes to. These seven are the *places*. Each step writes to a place, or
runs a verb such as pull or undo. The model says what the step must leave, and then reads the
places to compare. `token_oracle` explains tokens, and holds the rules.

    PBRANCH_SEEDS=100 pytest tests/identity/test_token_model.py
    python -m tests.identity.test_token_model 0 2999    # each failing seed, and totals
    python -m tests.identity.test_token_model 17 17     # one seed, with its steps if it fails
"""

import csv
import io
import os
import random
import sqlite3
import sys
import tempfile
import traceback
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import pbranch
from tests.identity import token_oracle as oracle
from tests.identity.token_oracle import EDITED_COLUMNS, Row, State, Violation, require

RANDOM_STEPS = 40
# Of the merges that could go through, the share that must. See `World.merging`.
CLEAN_MERGE_FLOOR = 0.6


@dataclass(frozen=True)
class Table:
    """A table's key and parent. Every table also has the columns `token`, `a` and `b`."""

    key: tuple[str, ...] = ("id",)
    parent: str | None = None
    autoincrement: bool = False

    @property
    def numbered(self) -> bool:
        """Whether a row draws its own number, rather than take its key from its parent."""
        return "parent_id" not in self.key

    def create(self, name: str, spare_columns=()) -> str:
        columns = []
        if self.key == ("id",):
            columns.append("id INTEGER PRIMARY KEY" + " AUTOINCREMENT" * self.autoincrement)
        if self.parent:
            columns += [f"parent_id INTEGER REFERENCES {self.parent} (id)", "parent_token TEXT"]
        if "slot" in self.key:
            columns.append("slot INTEGER")
        columns += [f"{column} TEXT" for column in ("token", *EDITED_COLUMNS, *spare_columns)]
        if not self.numbered:
            columns.append(f"PRIMARY KEY ({', '.join(self.key)})")
        return f"CREATE TABLE {name} ({', '.join(columns)})"

    def key_of(self, cells: dict) -> object:
        values = tuple(cells[column] for column in self.key)
        return values[0] if len(values) == 1 else values

    def key_cells(self, key: object) -> dict:
        return dict(zip(self.key, key if isinstance(key, tuple) else (key,)))


TABLES = {
    "people": Table(),
    "pets": Table(parent="people"),
    "toys": Table(parent="pets", autoincrement=True),
    "visits": Table(key=("parent_id", "slot"), parent="people"),
    "passports": Table(key=("parent_id",), parent="people"),
    "notes": Table(key=(), parent="people"),
    "orders": Table(autoincrement=True),
    "items": Table(key=("parent_id", "slot"), parent="orders"),
    "payments": Table(parent="orders", autoincrement=True),
    "remarks": Table(key=(), parent="orders"),
    "events": Table(key=()),
}
# A seed has only a few tables, so that its steps meet on the same rows. Parents come first.
SCHEMAS = [
    ("people", "pets"),
    ("people", "visits"),
    ("people", "notes"),
    ("people", "passports"),
    ("people", "pets", "toys"),
    ("orders", "items"),
    ("orders", "payments"),
    ("orders", "remarks"),
    ("events",),
    ("people", "visits", "orders", "payments", "events"),
]
SPARE_COLUMNS = ("spare1", "spare2")
# The methods of `World` that are steps, and how often each is drawn.
WRITES = {
    "insert": 18, "put": 5, "edit": 15, "delete": 5, "reuse_id": 6, "refill": 3,
    "alter": 3, "rebuild": 3, "vacuum": 2, "import_csv": 3,
}  # fmt: skip
VERBS = {
    "commit": 5, "push": 14, "pull": 14, "merge": 12, "sync": 10, "revert": 3, "cherry_pick": 3,
    "restore": 3, "undo": 4, "reset": 3, "gc": 1, "reopen": 1,
}  # fmt: skip


@dataclass(eq=False)
class Clone:
    name: str
    db: pbranch.Database
    branches: dict[str, "Place"] = field(default_factory=dict)
    last_operation: int = 0
    # For each operation that can be undone, the branches' rows before it.
    undo_stack: list[dict[str, State]] = field(default_factory=list)


@dataclass(eq=False)
class Place:
    """A branch of a clone, or the checkout, whose `branch` is None."""

    name: str
    clone: Clone
    branch: str | None
    connection: sqlite3.Connection | None = None
    rows: State = field(default_factory=dict)
    head: str | None = None

    @property
    def handle(self) -> pbranch.Branch:
        return self.clone.db[self.branch]

    def connect(self) -> sqlite3.Connection:
        self.connection = self.connection or self.handle.connect(isolation_level=None)
        return self.connection

    def disconnect(self) -> None:
        if self.connection:
            self.connection.close()
            self.connection = None

    def select(self, query: str) -> list[dict]:
        cursor = self.connect().execute(query)
        columns = [description[0] for description in cursor.description]
        return [dict(zip(columns, row)) for row in cursor.fetchall()]

    def tokens(self, table: str | None = None) -> list[str]:
        """The tokens here, or those of one table, oldest first."""
        found = [token for token, row in self.rows.items() if table in (None, row.table)]
        return sorted(found, key=lambda token: int(token[1:]))


class Skip(Exception):
    """Raised by a step that is not possible now, before it has changed any place."""


def literal(value: object) -> str:
    return "NULL" if value is None else repr(value)


def insert_sql(table: str, cells: dict, verb: str = "INSERT") -> str:
    cells = {column: value for column, value in cells.items() if value is not None}
    values = ", ".join(map(literal, cells.values()))
    return f"{verb} INTO {table} ({', '.join(cells)}) VALUES ({values})"


def transaction(statements: list[str]) -> list[str]:
    return ["BEGIN", *statements, "COMMIT"] if len(statements) > 1 else statements


def as_row(table: str, key: object, cells: dict) -> tuple[str, Row]:
    cells = TABLES[table].key_cells(key) | cells
    content = [cells.get(column) for column in oracle.CONTENT_COLUMNS]
    return cells["token"], Row(table, *content, key=key, parent_id=cells.get("parent_id"))


def keys_of(state: State) -> dict[str, object]:
    """The declared keys by token. The row numbers of keyless tables may change at any time."""
    return {token: row.key for token, row in state.items() if TABLES[row.table].key}


def tokens_shown(conflict: pbranch.Conflict) -> set[str]:
    rows = [conflict.base, conflict.ours, conflict.theirs]
    rows += [row for sides in conflict.related_rows for row in sides.values()]
    return {row["token"] for row in rows if row}


class World:
    """One seed's clones and checkout, what the model knows of them, and the steps."""

    def __init__(self, seed: int, folder: Path, totals: Counter) -> None:
        self.random = random.Random(seed)
        self.folder = folder
        self.totals = totals
        self.tables = self.random.choice(SCHEMAS)
        self.script: list[str] = []
        self.clones: list[Clone] = []
        self.places: list[Place] = []
        self.graph = oracle.CommitGraph()
        self.commit_states: dict[str, State] = {}
        self.serial = 0  # Makes each token and each edit unique.
        self.inserted: State = {}  # Every row, as it was first written.
        self.slots = Counter()  # How many rows each parent has ever had in each table.
        self.keys_since = defaultdict(set)  # The keys that were live on top of each commit.
        self.traceable: set[str] = set()  # The tokens for `check_histories`.
        self.agreed: list[State] = []  # What the checkout and its branch had after each sync.
        self.synced: list[State] = []  # What the checkout had before and after each.
        self.plain = str(folder / "app.sqlite")
        # These are set by `set_up`.
        self.checkout: Place
        self.tied: Place  # The checkout's branch.
        self.root: str  # The commit that made the tables. No step goes back past it.
        self.published: str  # The head of the remote's main.

    # A whole history

    def play(self) -> None:
        self.set_up()
        # Each seed stresses other steps and other places.
        weights = {
            name: weight * self.random.choice((0.3, 1, 1, 2))
            for name, weight in (WRITES | VERBS).items()
        }
        busy = [self.random.choice((1, 1, 5)) for _ in self.places]
        busy[self.places.index(self.checkout)] *= 2
        busy[self.places.index(self.tied)] *= 2
        steps = 0
        while steps < RANDOM_STEPS:
            [name] = self.random.choices(list(weights), list(weights.values()))
            [place] = self.random.choices(self.places, busy)
            if name == "sync" or (name in VERBS and place is self.checkout):
                place = self.tied
            if name == "vacuum" and self.chance(0.8):  # On a branch, VACUUM does nothing.
                place = self.checkout
            if name == "push" and self.is_behind(place.clone) and self.chance(0.8):
                steps += self.step("pull", place)
            steps += self.step(name, place)
        self.bring_together()
        for clone in self.clones:
            damage = self.call(clone, "check")
            require(damage == [], f"damaged file: {clone.name} has {damage}")
        self.check_histories(self.tied)

    def set_up(self) -> None:
        self.script.append("A = pbranch.open('A.db')")
        first = self.add_clone("A", pbranch.open(self.folder / "A.db"))
        main = first.branches["main"]
        self.sql(main, [TABLES[table].create(table) for table in self.tables])
        for table in self.tables:
            for _ in range(self.random.randint(1, 3)):
                if TABLES[table].key != ("parent_id",):
                    self.insert(main, table)
        self.root = self.published = self.call(main, "commit", "Start").id
        remote = f"{self.folder}/remote/"
        self.call(first, "remote", "origin", remote)
        self.call(first, "push")
        for name in "BC":
            self.script.append(f"{name} = pbranch.clone('remote/', '{name}.db')")
            self.add_clone(name, pbranch.clone(remote, self.folder / f"{name}.db"))
        for clone in self.clones:
            self.call(clone, "branch", "side")
        self.tied = first.branches[self.random.choice(("main", "main", "side"))]
        self.call(first, "checkout", self.plain, self.tied.branch)
        self.script.append("app = sqlite3.connect('app.sqlite', isolation_level=None)")
        self.checkout = Place("app", first, None, sqlite3.connect(self.plain, isolation_level=None))
        self.checkout.connection.execute("PRAGMA synchronous = OFF")
        self.places.append(self.checkout)
        self.agreed.append(main.rows)
        self.synced.append(main.rows)
        for place in self.places:
            self.expect(place, self.agreed[0])
        for clone in self.clones:
            clone.last_operation = max((op.number for op in clone.db.reflog()), default=0)

    def add_clone(self, name: str, db: pbranch.Database) -> Clone:
        clone = Clone(name, db)
        for branch in ("main", "side"):
            clone.branches[branch] = Place(f"{name}[{branch!r}]", clone, branch)
        self.clones.append(clone)
        self.places += clone.branches.values()
        return clone

    def step(self, name: str, place: Place) -> bool:
        """Run a step if it is possible, and check that it left the clone's other places alone."""
        clone = place.clone
        before = {branch: other.rows for branch, other in clone.branches.items()}
        try:
            getattr(self, name)(place)
        except Skip:
            return False
        self.totals["steps"] += 1
        for other in self.places:
            if other.clone is clone:
                self.expect(other, other.rows)
        logged = [op.number for op in clone.db.reflog() if op.number > clone.last_operation]
        clone.last_operation = max(logged, default=clone.last_operation)
        if name != "undo":
            clone.undo_stack += [before] * len(logged)
        return True

    def bring_together(self) -> None:
        """Merge most places into one, so that what is still hidden on a stale branch shows."""
        self.step("sync", self.tied)
        for clone in self.clones[::-1]:
            for name in ("merge", "pull", "push"):
                self.step(name, clone.branches["main"])
        self.step("sync", self.tied)

    def close(self) -> None:
        for place in self.places:
            place.disconnect()
        for clone in self.clones:
            clone.db.close()

    # Calling the product, and writing each call into the script

    def call(self, target: Clone | Place, method: str, *args, **options):
        words = [repr(value) for value in args]
        words += [f"{name}={value!r}" for name, value in options.items()]
        line = f"{target.name}.{method}({', '.join(words)})"
        self.script.append(line.replace(f"{self.folder}/", ""))
        receiver = target.db if isinstance(target, Clone) else target.handle
        return getattr(receiver, method)(*args, **options)

    def sql(self, place: Place, statements: list[str]) -> None:
        connection = f"{place.name}.connect()" if place.branch else place.name
        self.script.append(f'{connection}.executescript("{"; ".join(statements)}")')
        for statement in statements:
            place.connect().execute(statement)

    def library_put(self, place: Place, table: str, key: object, cells: dict) -> None:
        self.script.append(f"{place.name}[{table!r}].put({key!r}, {cells!r})")
        place.handle[table].put(key, cells)

    def remark(self, text: str) -> None:
        self.script[-1] += f"  # {text}"

    # Reading and checking

    def checked(self, rows: list[tuple[str, Row]], where: str) -> State:
        return oracle.checked_state(rows, lambda table: TABLES[table].parent, where)

    def read_tables(self, source: pbranch.Branch | pbranch.Snapshot, where: str) -> State:
        rows = [as_row(table, *item) for table in self.tables for item in source[table].items()]
        return self.checked(rows, where)

    def read(self, place: Place) -> State:
        if place.branch:
            return self.read_tables(place.handle, place.name)
        rows = []
        for table in self.tables:
            for cells in place.select(f"SELECT rowid AS number, * FROM {table}"):
                key = TABLES[table].key_of(cells) if TABLES[table].key else cells["number"]
                rows.append(as_row(table, key, cells))
        return self.checked(rows, place.name)

    def read_commit(self, clone: Clone, commit: str) -> State:
        if commit not in self.commit_states:
            self.commit_states[commit] = self.read_tables(clone.db.at(commit), "a commit")
        return self.commit_states[commit]

    def head_of(self, source: pbranch.Branch | pbranch.Snapshot) -> str:
        """The id of the head commit, whose ancestors are in the graph from now on."""
        head = source.head.id
        if head not in self.graph.parents:
            for commit in reversed(source.log()):
                self.graph.parents[commit.id] = tuple(commit.parents)
        return head

    def accept(self, place: Place, found: State) -> None:
        """Take rows that passed their checks as what the place holds."""
        place.rows = found
        if place.branch:
            place.head = self.head_of(place.handle)
            self.keys_since[place.head] |= {(row.table, row.key) for row in found.values()}

    def expect(self, place: Place, expected: State) -> None:
        """Check that a place holds just these rows. A row whose key is None may have drawn any."""
        found = self.read(place)
        oracle.check_same(expected, found, place.name)
        for token, key in keys_of(expected).items():
            require(key in (None, found[token].key), f"moved row: {token} in {place.name}")
        self.accept(place, found)

    def expect_no_change(self, clone: Clone) -> None:
        for place in self.places:
            if place.clone is clone:
                head = place.head
                self.expect(place, place.rows)
                require(place.head == head, f"a refusal moved the head of {place.name}")

    def check_histories(self, place: Place) -> None:
        """Check that a row's history shows no other row.

        That is promised for a numbered row that SQL inserted on a branch. A plain file does not
        tell an edit from a new row under the same number, so rows that the program wrote to or
        deleted are left out.
        """
        for token in place.tokens():
            row = place.rows[token]
            if token in self.traceable and TABLES[row.table].numbered:
                revisions = self.call(place, "history", row.table, row.key)
                versions = [cells for each in revisions for cells in (each.before, each.after)]
                others = {cells["token"] for cells in versions if cells} - {token}
                require(not others, f"mixed history: that of {token} shows {sorted(others)}")

    # Choosing what to write

    def pick(self, choices: list):
        """Choose an item, often the last. Tokens are oldest first, and the newest ones collide."""
        if not choices:
            raise Skip
        return choices[-1] if self.random.random() < 0.4 else self.random.choice(choices)

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def mostly_skip_if(self, idle: bool) -> None:
        """Spend few steps on verbs that have no rows to carry."""
        if idle and self.chance(0.75):
            raise Skip

    def new_row(self, rows: State, table: str) -> tuple[str, dict]:
        """Make a token, and the cells of its row but for a number. Its parent is among `rows`."""
        definition, cells = TABLES[table], {}
        if definition.parent:
            parents = [token for token in self.inserted if token in rows]
            parents = [token for token in parents if rows[token].table == definition.parent]
            # A key made of the parent's names its row. So a parent never has one slot twice,
            # though its slots are those of other parents, which may have the same id.
            if definition.key == ("parent_id",):
                parents = [token for token in parents if not self.slots[table, token]]
            parent = self.pick(parents)
            self.slots[table, parent] += 1
            cells = {"parent_id": rows[parent].key, "parent_token": parent}
            if "slot" in definition.key:
                cells["slot"] = self.slots[table, parent]
        self.serial += 1
        token = f"t{self.serial}"
        self.inserted[token] = Row(table, parent_token=cells.get("parent_token"))
        return token, {"token": token} | cells

    def new_row_with_key(self, place: Place, table: str) -> tuple[str, object, dict]:
        """Make a row for a put or an import, under a key that was not live since the last commit.

        To name a key that was live would be to say that this is the same row.
        """
        committed = self.read_commit(place.clone, place.head)
        taken = self.keys_since[place.head] | {(row.table, row.key) for row in committed.values()}
        token, cells = self.new_row(place.rows, table)
        if TABLES[table].numbered:
            key = 1 + max((place.rows[other].key for other in place.tokens(table)), default=0)
            while (table, key) in taken:
                key += 1
        else:
            key = TABLES[table].key_of(cells)
            if (table, key) in taken:
                raise Skip
        return token, key, {name: cells[name] for name in cells if name not in TABLES[table].key}

    def new_edit(self, place: Place, token: str) -> dict[str, str]:
        self.serial += 1
        column = self.random.choice(EDITED_COLUMNS)
        return {column: f"{getattr(place.rows[token], column) or token}.e{self.serial}"}

    def with_descendants(self, place: Place, token: str) -> list[str]:
        """The rows to delete with a row, children first."""
        children = [child for child in place.tokens() if place.rows[child].parent_token == token]
        return [*(row for child in children for row in self.with_descendants(place, child)), token]

    def deleting(self, place: Place, tokens: list[str]) -> tuple[list[str], State]:
        """The statements that delete rows, and the rows that would remain."""
        statements = [
            f"DELETE FROM {place.rows[token].table} WHERE token = {token!r}" for token in tokens
        ]
        return statements, {token: row for token, row in place.rows.items() if token not in tokens}

    def wrote(self, place: Place, expected: State) -> None:
        """Check the outcome of a write, and note the rows that the program changed."""
        if not place.branch:
            self.traceable -= {
                token for token, row in place.rows.items() if row != expected.get(token)
            }
        self.expect(place, expected)

    # Steps that write to a branch or the checkout

    def insert(self, place: Place, table: str | None = None) -> None:
        table = table or self.random.choice(self.tables)
        token, cells = self.new_row(place.rows, table)
        self.sql(place, [insert_sql(table, cells)])
        self.expect_inserted(place, place.rows, token)

    def expect_inserted(self, place: Place, others: State, token: str) -> None:
        self.wrote(place, others | {token: self.inserted[token]})
        self.remark(f"key {place.rows[token].key}")
        if place.branch:
            self.traceable.add(token)

    def put(self, place: Place) -> None:
        if not place.branch:
            raise Skip
        table = self.random.choice(self.tables)
        token, key, cells = self.new_row_with_key(place, table)
        self.library_put(place, table, key, cells)
        self.wrote(place, place.rows | {token: replace(self.inserted[token], key=key)})

    def edit(self, place: Place) -> None:
        token = self.pick(place.tokens())
        row, edit = place.rows[token], self.new_edit(place, token)
        if place.branch and self.chance(0.3):
            self.library_put(place, row.table, row.key, edit)
        elif TABLES[row.table].key and self.chance(0.15):
            [cells] = place.select(f"SELECT * FROM {row.table} WHERE token = {token!r}")
            self.sql(place, [insert_sql(row.table, cells | edit, "REPLACE")])
        else:
            [(column, value)] = edit.items()
            self.sql(
                place, [f"UPDATE {row.table} SET {column} = {value!r} WHERE token = {token!r}"]
            )
        self.wrote(place, place.rows | {token: replace(row, **edit)})

    def delete(self, place: Place) -> None:
        tokens = self.with_descendants(place, self.pick(place.tokens()))
        statements, remaining = self.deleting(place, tokens)
        if place.branch and self.chance(0.3):
            for row in map(place.rows.get, tokens):
                self.script.append(f"del {place.name}[{row.table!r}][{row.key!r}]")
                del place.handle[row.table][row.key]
        else:
            self.sql(place, transaction(statements))
        self.wrote(place, remaining)

    def reuse_id(self, place: Place) -> None:
        """Delete the row with the highest number and insert another, which may draw that number."""
        table = self.random.choice([table for table in self.tables if TABLES[table].numbered])
        if not place.tokens(table):
            raise Skip
        newest = max(place.tokens(table), key=lambda token: place.rows[token].key)
        deletes, remaining = self.deleting(place, self.with_descendants(place, newest))
        token, cells = self.new_row(remaining, table)
        if self.chance(0.5):
            self.sql(place, transaction([*deletes, insert_sql(table, cells)]))
        else:
            self.sql(place, [*transaction(deletes), insert_sql(table, cells)])
        self.expect_inserted(place, remaining, token)

    def refill(self, place: Place) -> None:
        """Empty a table and insert the same rows in any order, under any keys that they had."""
        table = self.random.choice(self.tables)
        rows = place.select(f"SELECT * FROM {table} ORDER BY token")
        self.random.shuffle(rows)
        inserts = [insert_sql(table, cells) for cells in rows]
        self.sql(place, transaction([f"DELETE FROM {table}", *inserts]))
        self.wrote(place, place.rows)

    def columns(self, place: Place, table: str) -> list[str]:
        cursor = place.connect().execute(f"SELECT * FROM {table} LIMIT 0")
        return [description[0] for description in cursor.description]

    def alter(self, place: Place) -> None:
        """Add or drop an index, or a column that holds no values."""
        table, column = self.random.choice(self.tables), self.random.choice(SPARE_COLUMNS)
        index = f"{table}_by_a"
        if self.chance(0.5):
            exists = place.select(f"SELECT name FROM sqlite_master WHERE name = {index!r}")
            statement = f"DROP INDEX {index}" if exists else f"CREATE INDEX {index} ON {table} (a)"
        elif column in self.columns(place, table):
            statement = f"ALTER TABLE {table} DROP COLUMN {column}"
        else:
            statement = f"ALTER TABLE {table} ADD COLUMN {column} TEXT"
        self.sql(place, [statement])
        self.wrote(place, place.rows)

    def rebuild(self, place: Place) -> None:
        """Copy a table into a new one that takes its name, as a migration does."""
        table = self.random.choice(self.tables)
        columns = self.columns(place, table)
        spares = [column for column in columns if column in SPARE_COLUMNS]
        if not spares and self.chance(0.3):
            spares = SPARE_COLUMNS[:1]
        listed = ", ".join(columns)
        statements = [
            TABLES[table].create(f"new_{table}", spares),
            f"INSERT INTO new_{table} ({listed}) SELECT {listed} FROM {table}",
            f"DROP TABLE {table}",
            f"ALTER TABLE new_{table} RENAME TO {table}",
        ]
        self.sql(place, transaction(statements) if self.chance(0.5) else statements)
        self.wrote(place, place.rows)

    def vacuum(self, place: Place) -> None:
        self.sql(place, ["VACUUM"])
        self.wrote(place, place.rows)

    def import_csv(self, place: Place) -> None:
        """Export a table, edit a cell or add a row or both, and import the file."""
        table = self.random.choice(self.tables)
        if not (place.branch and place.tokens(table)):
            raise Skip
        exported = io.StringIO(newline="")
        place.handle.export(exported, table=table, format="csv")
        reader = csv.DictReader(io.StringIO(exported.getvalue()))
        lines = {line["token"]: line for line in reader}
        require(sorted(lines) == sorted(place.tokens(table)), f"wrong export: {sorted(lines)}")
        expected = dict(place.rows)
        # An import knows a keyless row only by its content, so it cannot edit one.
        if TABLES[table].key and self.chance(0.7):
            token = self.pick(place.tokens(table))
            edit = self.new_edit(place, token)
            lines[token] |= edit
            expected[token] = replace(expected[token], **edit)
        if self.chance(0.6):
            token, key, cells = self.new_row_with_key(place, table)
            lines[token] = TABLES[table].key_cells(key) | cells
            expected[token] = replace(self.inserted[token], key=key)
        edited = io.StringIO()
        writer = csv.DictWriter(edited, reader.fieldnames, lineterminator="\n")
        writer.writeheader()
        writer.writerows([lines[token] for token in self.random.sample(sorted(lines), len(lines))])
        path = self.folder / f"{table}.csv"
        path.write_text(edited.getvalue())
        self.script.append(f"Path({path.name!r}).write_text({edited.getvalue()!r})")
        self.call(place, "import_file", str(path), replace=self.chance(0.5))
        self.wrote(place, expected)

    # Steps that merge

    def merging(self, place: Place, verb, find_sides, can_renumber: bool = True) -> bool:
        """Run a verb that merges into a branch, check it, and say whether it went through.

        `verb` takes the merge's options. `find_sides` gives the states of the base and of theirs.
        A merge is *clean* if both sides changed rows, nothing clashes, no child loses its parent
        and rows may be renumbered. A conflict is safe even then, but should be rare.
        """
        options = {"renumber": True} if can_renumber and self.chance(0.7) else {}
        result = self.attempt(place, verb, options)
        base, theirs = find_sides()
        sides = (base, place.rows, theirs)
        merged, clashes = oracle.merge(*sides)
        self.totals["merges"] += 1
        self.totals["conflicts"] += result is None
        if (
            base not in (place.rows, theirs)
            and not (clashes or oracle.has_orphans(merged))
            and (options or not can_renumber)
        ):
            self.totals["clean merges"] += 1
            self.totals["clean merges that went through"] += result is not None

        shown: set[str] = set()
        if result is None and self.chance(0.9):
            for side in self.random.sample(("ours", "theirs"), 2):
                answer = Answer(side)
                result = self.attempt(place, verb, options | {"resolve": answer})
                if result is not None:
                    self.totals["conflicts resolved"] += 1
                    shown = answer.shown
                    self.remark(f"asked about {sorted(shown)}")
                    break
        if result is None:
            return False
        self.totals["renumbered rows"] += len(result.renumbered)
        for moved in result.renumbered:
            self.remark(f"{moved.table} {moved.old} of {moved.side} is now {moved.new}")
        found = self.read(place)
        oracle.check_merge(sides, found, shown, place.name)
        self.accept(place, found)
        return True

    def attempt(self, place: Place, verb, options: dict) -> pbranch.MergeResult | None:
        """Run a merging verb once. After a conflict, check that nothing changed and give None."""
        try:
            return verb(**options)
        except pbranch.MergeConflict as conflict:
            self.remark(f"raises: {str(conflict).splitlines()[0]}")
            self.expect_no_change(place.clone)
            return None

    def base(self, place: Place, theirs: str) -> State:
        read = partial(self.read_commit, place.clone)
        return self.graph.base([place.head], [theirs], read)

    def merge(self, place: Place) -> None:
        [source] = [other for other in place.clone.branches.values() if other is not place]
        self.mostly_skip_if(source.rows == place.rows)
        verb = partial(self.call, place.clone, "merge", source.branch, place.branch)
        self.merging(place, verb, lambda: (self.base(place, source.head), source.rows))

    def pull(self, place: Place) -> None:
        clone = place.clone
        main = clone.branches["main"]
        self.mostly_skip_if(not self.is_behind(clone))

        def find_sides() -> tuple[State, State]:
            fetched = self.published_at(clone)
            require(fetched == self.published, "a pull did not fetch the last push")
            return self.base(main, fetched), self.read_commit(clone, fetched)

        self.merging(main, partial(self.call, clone, "pull"), find_sides)

    def sync(self, place: Place) -> None:
        self.mostly_skip_if(place.rows == self.checkout.rows)
        verb = partial(self.call, place.clone, "sync", self.plain)
        try:
            synced = self.merging(place, verb, lambda: (self.agreed[-1], self.checkout.rows))
        except pbranch.InputError as error:
            # A file that is back at the rows of an earlier sync, and was vacuumed, looks just like
            # a restored backup. The manual says that a sync refuses those.
            if self.checkout.rows == self.agreed[-1] or self.checkout.rows not in self.synced:
                raise
            self.note_refusal(place.clone, "sync", error)
            return
        if synced:
            self.agreed.append(place.rows)
            self.synced += self.checkout.rows, place.rows
            self.expect(self.checkout, place.rows)

    def recent_commit(self, place: Place, branches: list[str]) -> tuple[str, str]:
        """Choose one of the last commits of some branches, as a ref and as an id."""
        choices = []
        for branch in branches:
            head = self.head_of(place.clone.db.at(f"{branch}~0"))
            line = self.graph.first_parents(head)
            line = line[: line.index(self.root) + 1]
            choices += [(f"{branch}~{back}", commit) for back, commit in enumerate(line[:4])]
        return self.random.choice(choices)

    def published_at(self, clone: Clone) -> str:
        return self.head_of(clone.db.at("origin/main"))

    def revert(self, place: Place) -> None:
        self.apply_commit(place, "revert", [place.branch])

    def cherry_pick(self, place: Place) -> None:
        others = [branch for branch in place.clone.branches if branch != place.branch]
        self.apply_commit(place, "cherry_pick", [*others, "origin/main"])

    def apply_commit(self, place: Place, method: str, branches: list[str]) -> None:
        ref, commit = self.recent_commit(place, branches)
        if commit == self.root:
            raise Skip
        before = self.read_commit(place.clone, self.graph.parents[commit][0])
        after = self.read_commit(place.clone, commit)
        sides = (after, before) if method == "revert" else (before, after)
        verb = partial(self.call, place, method, ref)
        self.merging(place, verb, lambda: sides, can_renumber=False)

    # Other steps

    def commit(self, place: Place) -> None:
        self.check_committed(place, self.call(place, "commit", "Work").id)

    def check_committed(self, place: Place, commit: str) -> None:
        oracle.check_same(place.rows, self.read_commit(place.clone, commit), "the new commit")

    def is_behind(self, clone: Clone) -> bool:
        return self.published not in self.graph.ancestors([clone.branches["main"].head])

    def push(self, place: Place) -> None:
        clone = place.clone
        if self.is_behind(clone):
            require(self.refused(clone, "push"), "a push that was behind went through")
        else:
            self.mostly_skip_if(
                clone.branches["main"].rows == self.read_commit(clone, self.published)
            )
            self.call(clone, "push")
            self.published = self.published_at(clone)
            self.check_committed(clone.branches["main"], self.published)

    def refused(self, target: Clone | Place, method: str, *args, **options) -> bool:
        """Make a call that may be refused, and check that a refusal changes nothing."""
        try:
            self.call(target, method, *args, **options)
        except pbranch.StorageError:
            raise
        except pbranch.Error as error:
            self.note_refusal(target if isinstance(target, Clone) else target.clone, method, error)
            return True
        return False

    def note_refusal(self, clone: Clone, method: str, error: pbranch.Error) -> None:
        self.remark(f"raises: {error}")
        self.totals[f"refusals of {method}"] += 1
        self.expect_no_change(clone)

    def restore(self, place: Place) -> None:
        table = self.random.choice(self.tables)
        ref, commit = self.recent_commit(place, ["main", "side", "origin/main"])
        committed = self.read_commit(place.clone, commit)
        old = {token: row for token, row in committed.items() if row.table == table}
        options = {}
        if TABLES[table].key and self.chance(0.4):
            options["keys"] = [self.pick(sorted(row.key for row in old.values()))]
        if self.refused(place, "restore", ref, table, **options):
            return
        found = self.read(place)
        if options:
            # The key may stand for one row in the ref and another here. One of the two must be as
            # in the ref, and the other either that or as it was.
            rows = [*old.items(), *place.rows.items()]
            named = {
                token for token, row in rows if row.table == table and [row.key] == options["keys"]
            }
            restored = {token for token in named if found.get(token) == old.get(token)}
            require(restored, f"not restored: {sorted(named)} in {place.name}")
            oracle.check_same(place.rows, found, place.name, exempt=restored)
        else:
            others = {token: row for token, row in place.rows.items() if row.table != table}
            oracle.check_same(others | old, found, place.name)
        self.accept(place, found)

    def reset(self, place: Place) -> None:
        ref, commit = self.recent_commit(place, ["main", "side", "origin/main"])
        expected = self.read_commit(place.clone, commit)
        self.call(place, "reset", ref)
        self.expect(place, expected)

    def undo(self, place: Place) -> None:
        clone = place.clone
        if not clone.undo_stack:
            raise Skip
        before = clone.undo_stack.pop()
        operation = self.call(clone, "undo")
        self.remark(operation.label)
        for name, branch in clone.branches.items():
            if name in operation.refs:
                self.expect(branch, before[name])

    def gc(self, place: Place) -> None:
        self.call(place.clone, "gc")
        place.clone.undo_stack.clear()

    def reopen(self, place: Place) -> None:
        clone = place.clone
        for branch in clone.branches.values():
            branch.disconnect()
        self.call(clone, "close")
        self.script.append(f"{clone.name} = pbranch.open('{clone.name}.db')")
        clone.db = pbranch.open(self.folder / f"{clone.name}.db")


class Answer:
    """A `resolve=` function that takes one side, and collects the tokens that it was shown."""

    def __init__(self, side: str) -> None:
        self.side = side
        self.shown: set[str] = set()

    def __repr__(self) -> str:
        return repr(self.side)

    def __call__(self, conflict: pbranch.Conflict) -> str:
        self.shown |= tokens_shown(conflict)
        return self.side


def run(seed: int, folder: Path, totals: Counter | None = None) -> Counter:
    """Play one seed in an empty folder, and count what happened in `totals`.

    Any failure is raised as an AssertionError, which has the steps as a script.
    """
    world = World(seed, Path(folder), Counter() if totals is None else totals)
    try:
        world.play()
    except Exception as error:
        reason = str(error) if isinstance(error, Violation) else repr(error)
        raise AssertionError("\n".join([f"seed {seed}: {reason}", *world.script])) from error
    finally:
        world.close()
    return world.totals


def enough_went_through(totals: Counter) -> bool:
    return totals["clean merges that went through"] >= CLEAN_MERGE_FLOOR * totals["clean merges"]


def test_rows_keep_their_identity_in_random_histories(tmp_path):
    totals = Counter()
    for seed in range(int(os.environ.get("PBRANCH_SEEDS", "6"))):
        with tempfile.TemporaryDirectory(dir=tmp_path) as folder:
            run(seed, Path(folder), totals)
    assert enough_went_through(totals), totals


def main(first: int, last: int) -> int:
    """Play the seeds from `first` to `last`, both included, and return an exit status."""
    totals, failed = Counter(), 0
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None
    for seed in range(first, last + 1):
        with tempfile.TemporaryDirectory(dir=memory) as folder:
            os.environ["PBRANCH_CACHE"] = f"{folder}/cache"
            try:
                run(seed, Path(folder), totals)
            except AssertionError as failure:
                failed += 1
                if first == last:
                    traceback.print_exception(failure)
                else:
                    print(str(failure).splitlines()[0], flush=True)
    print(f"{failed} of {last - first + 1} seeds failed")
    for name, count in sorted(totals.items()):
        print(f"{count:8} {name}")
    if not enough_went_through(totals):
        print(f"Fewer than {CLEAN_MERGE_FLOOR:.0%} of the clean merges went through.")
        return 1
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
