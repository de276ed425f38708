"""The places of the token model, what the model knows of them, and how it reads and checks them."""

import random
import sqlite3
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

import pbranch
from tests.identity import token_oracle as oracle
from tests.identity.token_oracle import Row, State, require
from tests.identity.token_tables import SCHEMAS, TABLES, as_row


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


def keys_of(state: State) -> dict[str, object]:
    """The declared keys by token. The row numbers of keyless tables may change at any time."""
    return {token: row.key for token, row in state.items() if TABLES[row.table].key}


class World:
    """One seed's clones and checkout, and what the model knows of them."""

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

    def add_clone(self, name: str, db: pbranch.Database) -> Clone:
        clone = Clone(name, db)
        for branch in ("main", "side"):
            clone.branches[branch] = Place(f"{name}[{branch!r}]", clone, branch)
        self.clones.append(clone)
        self.places += clone.branches.values()
        return clone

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

    # Drawing at random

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
