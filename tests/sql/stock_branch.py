"""A model of a branch, kept in stock SQLite, and random migrations and bulk writes for it.

The table under test is `t`. Beside its key it always has `n`, a serial number by which statements
choose rows, and `u`, which is UNIQUE in most histories. The other columns come and go.
"""

import sqlite3
from contextlib import closing
from itertools import count
from typing import NamedTuple

from tests.migrating import RECIPES

TYPES = ["", "", "INTEGER", "REAL", "TEXT", "NUMERIC"]
CELLS = ["NULL", "1", "1.0", "'1'", "2.5", "'x'", "''", "x'00'", "9007199254740993"]
RULES = ["", "NOT NULL", "CHECK ({} IS NOT 2.5)", "CHECK ({} IS NOT 'never')"]
OTHER_TABLES = """
    CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (0), (1), (2);
    CREATE TABLE audit (name TEXT PRIMARY KEY, writes INTEGER);"""
_AUDIT = (
    "INSERT INTO audit VALUES ('row ' || OLD.n, 1) ON CONFLICT DO UPDATE SET writes = writes + 1"
)
TRIGGERS = [
    f"AFTER UPDATE ON t BEGIN {_AUDIT}; END",
    f"BEFORE DELETE ON t BEGIN {_AUDIT}; END",
    "AFTER UPDATE OF a ON t BEGIN UPDATE t SET b = OLD.a WHERE n = NEW.n; END",
    "BEFORE UPDATE OF b ON t WHEN OLD.n % 3 = 0 BEGIN SELECT RAISE(IGNORE); END",
]


class Column(NamedTuple):
    type: str = ""
    default: str = ""
    rule: str = ""

    def sql(self, name):
        default = self.default and f"DEFAULT {self.default}"
        return " ".join(filter(None, [name, self.type, self.rule.format(name), default]))


class Key(NamedTuple):
    columns: dict
    values: str  # of the row with a serial number
    ending: str = ")"  # of CREATE TABLE


_PAIR = {"j": Column("INTEGER"), "k": Column("TEXT")}
KEYS = {
    "integer": Key({"k": Column("INTEGER", rule="PRIMARY KEY")}, "{0}"),
    "text": Key({"k": Column("TEXT", rule="NOT NULL PRIMARY KEY")}, "'k' || ({0})"),
    "composite": Key(_PAIR, "({0}) % 3, 'k' || (({0}) / 3)", ", PRIMARY KEY (k, j))"),
    "sparse": Key({"k": Column("INTEGER", rule="PRIMARY KEY")}, "({0}) * 37 - 2000"),
    "clustered": Key(_PAIR, "({0}) % 3, ({0}) / 3", ", PRIMARY KEY (j, k)) WITHOUT ROWID"),
}


class StockBranch(NamedTuple):
    """A branch at one moment. It never changes, so undo and a merge's base just keep one."""

    key: Key
    columns: dict  # of t, in order and with its key
    objects: dict  # the SQL of each index and trigger, by name
    image: bytes = b""  # the serialized database

    def connect(self):
        connection = sqlite3.connect(":memory:", isolation_level=None)
        if self.image:
            connection.deserialize(self.image)
        return connection

    def create_table(self, name="t"):
        columns = ", ".join(column.sql(title) for title, column in self.columns.items())
        return f"CREATE TABLE {name} ({columns}{self.key.ending}"

    def rows(self, layout):
        """Each row by table and key, as the types and defaults of another branch would have it."""
        loose = ", ".join(c._replace(rule="").sql(name) for name, c in layout.columns.items())
        names = ", ".join(name for name in self.columns if name in layout.columns)
        with closing(self.connect()) as stock:
            stock.execute(f"CREATE TABLE loose ({loose})")
            stock.execute(f"INSERT INTO loose ({names}) SELECT {names} FROM t")
            width = len(self.key.columns)
            found = {("t", row[:width]): row for row in stock.execute("SELECT * FROM loose")}
            return found | {("audit", row[0]): row for row in stock.execute("SELECT * FROM audit")}


class Undecided(Exception):
    """The merge has a conflict of definitions or constraints, which the model does not settle."""


def _merged_definitions(base, ours, theirs):
    merged = {}
    for name in ours | theirs:
        was, mine, other = (side.get(name) for side in (base, ours, theirs))
        if was != mine != other != was:
            raise Undecided
        merged[name] = other if mine == was else mine
    return {name: found for name, found in merged.items() if found is not None}


def _merged_row(was, mine, other):
    """Return the row, with theirs wherever the sides clash, and whether they did."""
    if repr(other) in (repr(was), repr(mine)):
        return mine, False
    if repr(mine) == repr(was) or None in (was, mine, other):
        return other, repr(mine) != repr(was)
    cells, clashes = zip(*(_merged_cell(*versions) for versions in zip(was, mine, other)))
    return cells, any(clashes)


def _merged_cell(was, mine, other):
    if repr(other) in (repr(was), repr(mine)):
        return mine, False
    return other, repr(mine) != repr(was)


def _require_dropped_columns_unused(base, side, result):
    for name in side.columns.keys() - result.columns.keys():
        layout = side._replace(columns=side.key.columns | {name: side.columns[name]})
        before = base.rows(layout)
        for (table, key), row in side.rows(layout).items():
            if table == "t" and repr(row[-1]) != repr(before.get((table, key), [None])[-1]):
                raise Undecided
        if any(f"({name}" in sql for sql in result.objects.values()):
            raise Undecided


def merged(base, ours, theirs):
    """Merge by cell, taking theirs where the sides clash. Return the result and whether any did.

    The columns that theirs added come last.
    """
    sides = base, ours, theirs
    columns = _merged_definitions(*(side.columns for side in sides))
    result = StockBranch(base.key, columns, _merged_definitions(*(side.objects for side in sides)))
    for side in (ours, theirs):
        _require_dropped_columns_unused(base, side, result)
    versions, clashed = [side.rows(result) for side in sides], False
    with closing(result.connect()) as stock:
        stock.executescript(OTHER_TABLES + result.create_table())
        try:
            for place in versions[1] | versions[2]:
                row, clash = _merged_row(*(version.get(place) for version in versions))
                clashed |= clash
                if row is not None:
                    stock.execute(
                        f"INSERT INTO {place[0]} VALUES ({','.join('?' * len(row))})", row
                    )
            stock.executescript(";".join(result.objects.values()))
        except sqlite3.IntegrityError:
            raise Undecided from None
        return result._replace(image=stock.serialize()), clashed


class Changes:
    """Draws changes. Each returns its SQL, and the branch with the definitions that it leaves."""

    def __init__(self, rng):
        self.rng, self.pick = rng, rng.choice
        self._serial = count(1)

    def first(self, key, size):
        columns = key.columns | {
            "n": Column("INTEGER"),
            "u": Column("INTEGER", rule=self.pick(["UNIQUE", "UNIQUE", ""])),
            "a": Column(),
            "b": Column(self.pick(TYPES)),
            "p": Column("INTEGER", rule=self.pick(["REFERENCES parent", ""])),
            "c": Column(self.pick(TYPES)),
        }
        branch = StockBranch(key, columns, {"by_n": "CREATE INDEX by_n ON t (n)"})
        script = f"{OTHER_TABLES} {branch.create_table()}; {branch.objects['by_n']};"
        return script + self._insert(branch, 2, size), branch

    def _insert(self, branch, first, size):
        values = {"n": "i", "u": "nullif(i, i / 7 * 7)", "p": "nullif(i % 4, 3)"}
        values |= {name: self._mixed("i") for name in self._free(branch) if name != "p"}
        values = {name: value for name, value in values.items() if name in branch.columns}
        return f"""
            WITH RECURSIVE s (i) AS (SELECT {first} UNION ALL SELECT i + 1 FROM s LIMIT {size})
            INSERT INTO t ({", ".join([*branch.key.columns, *values])})
            SELECT {branch.key.values.format("i")}, {", ".join(values.values())} FROM s;"""

    def _mixed(self, number):
        cases = (f"WHEN {at} THEN {cell}" for at, cell in enumerate(self.rng.sample(CELLS, 4)))
        return f"CASE {number} % 7 {' '.join(cases)} ELSE {number} END"

    def _free(self, branch):
        """The columns whose cells may be anything."""
        return [name for name in branch.columns if name not in ("j", "k", "n", "u", "p")]

    def _some(self, number="n"):
        """A condition for a few rows, a tenth or half of them, scattered or in a run, or for all."""
        parts = self.pick([50, 10, 10, 2, 2, 1])
        run = self.pick([1, 1, 16]) if parts <= 10 else 1
        return f"{number} / {run} % {parts} = {self.rng.randrange(parts)}"

    def _new_column(self):
        default = self.pick(["", self.pick(CELLS[1:])])
        rule = self.pick(["", "NOT NULL"]) if default else ""
        return f"c{next(self._serial)}", Column(self.pick(TYPES), default, rule)

    def _fresh_numbers(self):
        """The first of a thousand serial numbers that no branch has used."""
        return 1000 * next(self._serial)

    def update(self, branch):
        name, other = (self.pick(self._free(branch)) for _ in range(2))
        retyped = f"CASE typeof({name}) WHEN 'integer' THEN {name} * 1.0 WHEN 'real' THEN CAST({name} AS INTEGER) ELSE {name} END"
        value = self.pick([self.pick(CELLS), self._mixed("n"), retyped, retyped, other, "NULL"])
        back = f", {other} = {name}" if value == other != name else ""
        return f"UPDATE t SET {name} = {value}{back} WHERE {self._some()};", branch

    def delete(self, branch):
        parts = self.pick([10, 10, 2])
        some = f"n / {self.pick([1, 16])} % {parts} = {self.rng.randrange(parts)}"
        return f"DELETE FROM t WHERE {some};", branch

    def insert(self, branch):
        return self._insert(branch, self._fresh_numbers(), self.pick([1, 15, 90])), branch

    def swap_unique_values(self, branch):
        script = f"""UPDATE t SET u = -u WHERE {self._some("u / 2")};
            UPDATE t SET u = CASE WHEN u % 2 THEN -u - 1 ELSE -u + 1 END WHERE u < 0;"""
        return script, branch

    def take_unique_values(self, branch):
        """Fail part of the way, or evict the next rows. No chosen row evicts a chosen one."""
        some = f"u % {self.pick([2, 10])} = 0"
        return f"UPDATE {self.pick(['', 'OR REPLACE'])} t SET u = u + 1 WHERE {some};", branch

    def change_keys(self, branch):
        key, number = ", ".join(branch.key.columns), f"n + {self._fresh_numbers() * 10**6}"
        values = branch.key.values.format(number)
        return f"UPDATE t SET ({key}) = ({values}) WHERE {self._some()};", branch

    def swap_keys(self, branch):
        """Rows trade their keys, unless those are integers, which a merge does not go by alone."""
        if branch.columns["k"].type == "INTEGER":
            return self.change_keys(branch)
        some = self._some("CAST(ltrim(k, 'k') AS INTEGER) / 2")
        partner = (
            "rtrim(substr(k, 2), '0123456789') || ((ltrim(k, '-k') | 1) - (ltrim(k, '-k') & 1))"
        )
        script = f"""UPDATE t SET k = '-' || k WHERE {some};
            UPDATE t SET k = {partner} WHERE k LIKE '-%';"""
        return script, branch

    def add_column(self, branch):
        added = dict(self._new_column() for _ in range(self.pick([1, 1, 2])))
        script = "".join(f"ALTER TABLE t ADD {c.sql(name)};" for name, c in added.items())
        return script, branch._replace(columns=branch.columns | added)

    def drop_column(self, branch):
        names = [name for name in branch.columns if name[0] in "cp"]
        if not names:
            return self.add_column(branch)
        name = self.pick(names)
        indexes = [index for index, sql in branch.objects.items() if f"({name}" in sql]
        script = "".join(f"DROP INDEX {index};" for index in indexes)
        columns, objects = _without(branch.columns, [name]), _without(branch.objects, indexes)
        return f"{script} ALTER TABLE t DROP {name};", StockBranch(branch.key, columns, objects)

    def rebuild(self, branch):
        """Copy the table as Django does, with another rule, type or last column, or as it is."""
        columns, values = dict(branch.columns), list(branch.columns)
        name, change = (
            self.pick(self._free(branch)),
            self.pick(["rule", "type", "append"] * 2 + [""]),
        )
        if change == "rule" and self.rng.random() < 0.3:
            columns["u"] = Column("INTEGER", rule="" if columns["u"].rule else "UNIQUE")
        elif change == "rule":
            columns[name] = columns[name]._replace(rule=self.pick(RULES))
            if columns[name].rule == "NOT NULL" and self.rng.random() < 0.7:
                values[values.index(name)] = f"coalesce({name}, 0)"
        elif change == "type":
            columns[name] = columns[name]._replace(type=self.pick(TYPES))
        elif change == "append":
            name, column = self._new_column()
            columns[name] = column
            values.append(self.pick([column.default or "NULL", "1.0", self._mixed("n")]))
        after = branch._replace(columns=columns)
        recipe = RECIPES[self.pick(["autocommit", "autocommit", "set aside"])]
        script = recipe.replace("({columns})", after.create_table("").removeprefix("CREATE TABLE"))
        script = script.format(names=", ".join(columns), values=", ".join(values))
        return script + "".join(f"{sql};" for sql in branch.objects.values()), after

    def create_index(self, branch):
        name, column = f"i{next(self._serial)}", self.pick(self._free(branch))
        shapes = [
            "INDEX {} ON t ({})",
            "INDEX {} ON t ({}) WHERE n % 2",
            "UNIQUE INDEX {} ON t ({}, u)",
        ]
        return self._create(branch, name, "CREATE " + self.pick(shapes).format(name, column))

    def create_trigger(self, branch):
        """A branch has one at most, as SQLite leaves open the order in which several fire."""
        if "g" in branch.objects:
            return "DROP TRIGGER g;", branch._replace(objects=_without(branch.objects, ["g"]))
        return self._create(branch, "g", f"CREATE TRIGGER g {self.pick(TRIGGERS)}")

    def _create(self, branch, name, sql):
        return f"{sql};", branch._replace(objects=branch.objects | {name: sql})

    def drop_index(self, branch):
        names = [name for name in branch.objects if name.startswith("i")]
        if not names:
            return self.create_index(branch)
        name = self.pick(names)
        return f"DROP INDEX {name};", branch._replace(objects=_without(branch.objects, [name]))

    def any(self, branch):
        writes = [self.update] * 6 + [self.delete, self.insert, self.swap_unique_values] * 2
        writes += [self.take_unique_values, self.change_keys, self.swap_keys]
        migrations = [self.add_column, self.rebuild] * 3 + [self.drop_column] * 2
        migrations += [self.create_index, self.drop_index, self.create_trigger]
        return self.pick(writes + migrations)(branch)


def _without(mapping, names):
    return {name: value for name, value in mapping.items() if name not in names}
