"""Two branches edit and migrate a table, through SQL and imports, while a model keeps the true
identity of each row and column. An edit lands on its own cell or is a conflict."""

import os
import random
from copy import deepcopy
from itertools import count

import pytest

import pbranch
from tests.helpers import sql
from tests.migrating import RECIPES, load, rebuild

KEYS = {
    "integer": "INTEGER PRIMARY KEY",
    "nocase": "TEXT COLLATE NOCASE PRIMARY KEY",
    "none": "INT",
}
SEEDS = 3000 if os.environ.get("HYPOTHESIS_PROFILE") == "long" else 45
ID = 0  # the identity of the first column
CLASH = object()


class Side:
    """`names` and `types` go by a column's identity, and `rows` by a row's and then a column's."""

    def __init__(self, rng, kind):
        self.rng, self.kind, self.serial = rng, kind, count(1)
        self.names, self.types, self.styles = {ID: "id"}, {ID: KEYS[kind]}, {}
        self.rows = {}
        self.guessed = False  # a rename was left to values that may not show it
        for _ in range(4):
            self.add_column()
        for _ in range(24):
            self.add_row()

    def fork(self, branch):
        side = deepcopy(self, {id(self.rng): self.rng, id(self.serial): self.serial})
        side.branch = branch
        return side

    def value(self, column):
        style = self.styles[column]
        if style == "distinct":
            return f"v{next(self.serial)}"
        return {"flag": self.rng.choice(["yes", "no"]), "same": "no", "empty": None}[style]

    def add_column(self):
        column = next(self.serial)
        self.names[column], self.types[column] = f"c{column}", "TEXT"
        self.styles[column] = self.rng.choice(["distinct", "distinct", "flag", "same", "empty"])
        for row in self.rows.values():
            row[column] = self.value(column)
        return column

    def add_row(self, key=None):
        row = next(self.serial)
        key = key or (f"k{row}" if self.kind == "nocase" else row)
        self.rows[row] = {ID: key} | {c: self.value(c) for c in self.names if c != ID}
        return self.rows[row]

    def column(self):
        return self.rng.choice([column for column in self.names if column != ID])

    def migrate(self):
        """Rename, drop, add and move columns. Returns the old names, and the columns added."""
        before, added = dict(self.names), []
        for action in self.rng.choices(["rename", "rename", "drop", "add", "move", "key"], k=2):
            column = ID if action == "key" else self.column()
            if action in ("rename", "key"):
                self.names[column] = f"c{next(self.serial)}"
            elif action == "drop" and len(self.names) > 3:
                del self.names[column]
            elif action == "add":
                added.append(self.add_column())
            elif action == "move":
                self.names[column] = self.names.pop(column)
        return before, [column for column in added if column in self.names]

    def renames(self, before):
        return {c: before[c] for c, name in self.names.items() if before.get(c, name) != name}

    def note_guesses(self, before):
        self.guessed |= any(self.styles.get(c) in ("same", "empty") for c in self.renames(before))

    def execute(self, statement, *parameters):
        with self.branch.connect() as connection:
            connection.execute(statement, parameters)
        connection.close()

    def update(self, row, column, value):
        statement = f"UPDATE t SET {self.names[column]} = ? WHERE {self.names[ID]} = ?"
        self.execute(statement, value, row[ID])
        row[column] = value

    def definition(self):
        return ", ".join(f"{name} {self.types[column]}" for column, name in self.names.items())

    def load(self, **options):
        rows = self.rng.sample(list(self.rows.values()), len(self.rows))
        lines = [self.names.values(), *([row[c] or "" for c in self.names] for row in rows)]
        text = " / ".join(",".join(map(str, line)) for line in lines)
        load(self.branch, text, header_line=1, **options)

    def sql_edit(self):
        row = self.rng.choice(list(self.rows.values()))
        self.update(row, self.column(), f"edit{next(self.serial)}")

    def sql_recase(self):
        if self.kind == "nocase":
            row = self.rng.choice(list(self.rows.values())[:3])
            self.update(row, ID, row[ID].upper())

    def sql_delete(self):
        row = self.rows.pop(self.rng.choice(list(self.rows)[:6]))
        self.execute(f"DELETE FROM t WHERE {self.names[ID]} = ?", row[ID])

    def sql_insert(self):
        row = self.add_row()
        names, marks = ", ".join(self.names.values()), ", ".join("?" * len(self.names))
        self.execute(f"INSERT INTO t ({names}) VALUES ({marks})", *map(row.get, self.names))

    def sql_rename(self):
        column, name = self.column(), f"c{next(self.serial)}"
        self.execute(f"ALTER TABLE t RENAME {self.names[column]} TO {name}")
        self.names[column] = name

    def sql_rebuild(self):
        if self.kind == "none":  # across transactions, its rows are compared with the last commit
            self.branch.commit("Before the rebuild")
        before, added = self.migrate()
        self.note_guesses(before)
        for row in self.rows.values():
            row.update(dict.fromkeys(added))
        self.styles.update(dict.fromkeys(added, "empty"))
        kept = [column for column in self.names if column in before]
        names, values = (", ".join(map(found.get, kept)) for found in (self.names, before))
        recipe = self.rng.choice(list(RECIPES))
        sql(self.branch, rebuild(self.definition(), names, values, recipe))

    def import_edit(self):
        row = self.rng.choice(list(self.rows))
        self.rows[row][self.column()] = f"edit{next(self.serial)}"
        if self.kind == "none":  # nothing says that it is the old row
            self.rows[next(self.serial)] = self.rows.pop(row)
        self.load(replace=self.kind == "none" or self.rng.random() < 0.5)

    def import_text_key(self):
        if self.kind == "integer":
            self.add_row(f"{next(self.serial)}a")
            self.types[ID] = "TEXT PRIMARY KEY"
            self.load(replace=True)

    def import_migrate(self):
        before, _ = self.migrate()
        rename = {old: self.names[column] for column, old in self.renames(before).items()}
        if self.rng.random() < 0.7:
            self.note_guesses(before)
            rename = {}
        self.load(replace=True, rename=rename)


STEPS = [name for name in vars(Side) if name.startswith(("sql_", "import_"))]
STEPS += ["sql_edit"] * 4 + ["sql_rebuild", "import_migrate"]


def pick(base, ours, theirs):
    return theirs if ours in (base, theirs) else ours if theirs == base else CLASH


def expected(base, ours, theirs):
    """The true merge, as rows of names and cells, or None if that has a conflict."""
    sides = (base, ours, theirs)
    names = {c: pick(*(s.names.get(c) for s in sides)) for c in ours.names | theirs.names}
    for column, name in names.items():
        for side in (ours, theirs) if name is None else ():
            for row, cells in side.rows.items() if column in side.names else ():
                if cells[column] != base.rows.get(row, {}).get(column):
                    return None
    names = {column: name for column, name in names.items() if name}
    merged = []
    for row in ours.rows | theirs.rows:
        was = base.rows.get(row, {})
        versions = [
            {c: side.rows[row][c] if c in side.names else was.get(c) for c in names}
            for side in sides
            if row in side.rows
        ]
        if len(versions) == 2 and versions[0] != versions[1]:
            return None
        if len(versions) != 2:
            cells = [pick(*(v[c] for v in (versions * 3)[:3])) for c in names]
            merged.append(dict(zip(names.values(), cells)))
    clashes = CLASH in names.values() or any(CLASH in row.values() for row in merged)
    return None if clashes else merged


def contents(branch):
    with branch.connect() as connection:
        cursor = connection.execute("SELECT * FROM t")
        return [dict(zip([column[0] for column in cursor.description], row)) for row in cursor]


def canonical(rows):
    return sorted(sorted((name, str(cell)) for name, cell in row.items()) for row in rows)


def require_edits_in_their_cells(rows, sides):
    homes = {}
    for side in sides:
        for cells in side.rows.values():
            for column, cell in cells.items():
                names = {other.names.get(column) for other in sides}
                homes[cell] = str(cells[ID]).lower(), names
    for row in rows:
        (key,) = {str(row[n]).lower() for side in sides if (n := side.names[ID]) in row}
        for name, cell in row.items():
            if str(cell).startswith("edit"):
                assert key == homes[cell][0] and name in homes[cell][1]


@pytest.mark.parametrize("seed", range(SEEDS))
def test_an_edit_lands_on_its_own_cell_or_conflicts(seed):
    rng, db = random.Random(seed), pbranch.open()
    base = Side(rng, list(KEYS)[seed % 3])
    sql(db["main"], f"CREATE TABLE t ({base.definition()})")
    base.fork(db["main"]).load()
    sides = ours, theirs = base.fork(db["main"]), base.fork(db.branch("other"))
    for _ in range(6):
        side = rng.choice(sides)
        getattr(side, rng.choice(STEPS))()
        assert canonical(contents(side.branch)) == canonical(expected(side, side, side))
        if rng.random() < 0.3:
            side.branch.commit("Work")

    truth, guessed = expected(base, ours, theirs), ours.guessed or theirs.guessed
    conflicts = db.merge("other", dry_run=True).conflicts
    if not guessed:
        real = [conflict for conflict in conflicts if "orders" not in conflict.reason]
        assert bool(real) == (truth is None)
    db.merge("other", resolve=rng.choice(["ours", "theirs"]))
    rows = contents(db["main"])
    require_edits_in_their_cells(rows, (base, ours, theirs))
    if not (conflicts or guessed):
        assert canonical(rows) == canonical(truth)
