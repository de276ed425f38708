"""An export that another program saves again changes only the cells that were edited.

Each seed makes a table and a few edits. The programs run with the settings under which they keep
values, and get only values that they can hold. PBRANCH_SEEDS sets how many seeds are tried.
"""

import csv
import json
import os
import random
import sqlite3
from contextlib import closing

import openpyxl
import pandas
import pytest

import pbranch
from tests.formats.libreoffice import needs_libreoffice, saved_again
from tests.helpers import sql

SEEDS = range(int(os.environ.get("PBRANCH_SEEDS", 12)))
TYPES = {"k": "INTEGER", "code": "TEXT", "s": "TEXT", "n": "INTEGER", "r": "REAL", "ok": "BOOLEAN", "b": "BLOB", "a": ""}  # fmt: skip
KEYS = [["k"], ["code"], ["code", "k"], []]
TEXTS = [
    "", " ", " a ", "Zoë", "😀", "a,b;c", 'say "hi"', "a\tb", "a\nb", "a\r\nb", "a\rb", "a\n", "a\r\n\r\nb\n\rc",
    "007", "1.50", "1,234", "1e5", "TRUE", "NULL", "n/a", "#N/A", "2024-02-29", "=1+1", "'=1", "-x", "'", "x'00'",
    "<b>&amp;", "_x000D_", "a\x01b", "a\xa0", "a\u2028b",
]  # fmt: skip
REALS = [0.0, 2.0, 100 / 3, 0.1 + 0.2, 1e-7, 1e15, 2.0**53 + 2, 1.2345678901234567e18, 1e300, float("inf")]  # fmt: skip
EDITS = {"s": ["new", "0042", None], "n": [77, None], "r": [0.25, 3.0, None], "ok": [0, 1], "a": ["new", 77]}  # fmt: skip


class Case:
    """A committed table, its export, and edits by (row of the file, column)."""

    def __init__(self, seed, folder, format, holds=lambda column, cell: True):
        self.seed, self.path = seed, folder / f"t{seed}.{format}"
        self._random, self._holds = random.Random(seed), holds
        self.key = KEYS[seed % len(KEYS)]
        self.main = pbranch.open()["main"]
        columns = [f"{name} {declared}" for name, declared in TYPES.items()]
        columns += [f"PRIMARY KEY ({', '.join(self.key)})"] if self.key else []
        self.rows = [self._row(k) for k in range(self._random.randint(1, 9))]
        with closing(self.main.connect()) as connection, connection:
            connection.execute(f"CREATE TABLE t ({', '.join(columns)})")
            marks = ", ".join(f":{name}" for name in TYPES)
            connection.executemany(f"INSERT INTO t VALUES ({marks})", self.rows)
        self.main.commit("Rows")
        self.main.export(self.path)
        places = [
            (at, c) for at, row in enumerate(self.rows) for c in EDITS if self._may_edit(row, c)
        ]
        chosen = self._random.sample(places, min(self._random.choice([0, 1, 3]), len(places)))
        self.edits = {place: self._random.choice(EDITS[place[1]]) for place in chosen}

    def _may_edit(self, row, column):
        """A sheet cannot show a step from empty text to NULL. And without a key an edited row is
        a new one, which may not bring text into a column of numbers."""
        return row[column] != "" and (self.key or "" not in (row["n"], row["r"]))

    def _row(self, k):
        draw = self._random
        reals = [*REALS, *(draw.uniform(-1, 1) * 10 ** draw.randint(-9, 17) for _ in range(20))]
        integers = [0, -7, 10**15 - 1, 10**15 + 1, -(2**63), draw.getrandbits(63)]
        choices = {
            "k": [k],
            "code": [f"{k}{text}" for text in TEXTS],
            "s": [None, *TEXTS],
            "n": [None, "", *integers],
            "r": [None, "", *reals],
            "ok": [None, 0, 1],
            "b": [None, b"", b"\0\xff"],
            "a": [None, b"\1", *draw.sample(TEXTS, 3), *integers[:4], *draw.sample(reals, 3), 2.0],
        }
        return {
            column: draw.choice([cell for cell in cells if self._holds(column, cell)])
            for column, cells in choices.items()
        }

    def check(self, path=None):
        """Import the file that was saved again, and compare with the edits made in Python."""
        replace = not self.key or self._random.random() < 0.5
        done = self.main.import_file(path or self.path, table="t", replace=replace)
        found = sql(self.main, f"SELECT {', '.join(TYPES)} FROM t ORDER BY k")
        assert len(found) == len(self.rows) and not done.schema, self.seed
        edited = {row for row, _ in self.edits}
        for at, (row, now) in enumerate(zip(self.rows, found)):
            new = {column: cell for (r, column), cell in self.edits.items() if r == at}
            # Without a key, an edited row is a new one, with only what the file says of it.
            expected = new if new and not self.key else row | new
            now = {column: cell for column, cell in zip(TYPES, now) if column in expected}
            assert sorted(map(repr, now.items())) == sorted(map(repr, expected.items())), self.seed
        assert max(done.counts.get("t", [0])) <= len(edited), self.seed


def delimiter_of(path):
    return "\t" if path.suffix == ".tsv" else ","


def by_csv(case):
    with open(case.path, newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter=delimiter_of(case.path)))
    for (row, column), cell in case.edits.items():
        rows[row][column] = cell
    quoting = csv.QUOTE_ALL if case.seed % 3 == 0 else csv.QUOTE_MINIMAL
    with open(case.path, "w", newline="", encoding="utf-8-sig") as file:
        writer = csv.DictWriter(file, TYPES, delimiter=delimiter_of(case.path), quoting=quoting)
        writer.writeheader()
        writer.writerows(rows)


def by_json(case):
    rows = json.loads(case.path.read_bytes())
    for (row, column), cell in case.edits.items():
        rows[row][column] = cell
    case.path.write_text(json.dumps(rows, indent=1, sort_keys=True))


def by_openpyxl(case):
    book = openpyxl.load_workbook(case.path)
    for (row, column), cell in case.edits.items():
        book["t"].cell(row + 2, list(TYPES).index(column) + 1).value = cell
    book.save(case.path)


def by_sqlite3(case):
    with closing(sqlite3.connect(case.path, isolation_level=None)) as connection:
        for (row, column), cell in case.edits.items():
            connection.execute(f"UPDATE t SET {column} = ? WHERE k = ?", (cell, row))
        connection.execute("VACUUM")


def by_pandas(case):
    """The columns n and ok become floats if they have a NULL."""
    path, kept = case.path, dict.fromkeys(["code", "s", "b", "a"], object)
    blanks = {"keep_default_na": False, "na_values": [""], "dtype": kept}
    if path.suffix == ".xlsx":
        frame = pandas.read_excel(path, engine="openpyxl", **blanks)
    elif path.suffix == ".json":
        objects = pandas.DataFrame(json.loads(path.read_bytes()), dtype=object)
        frame = objects.infer_objects().assign(a=objects["a"])
    else:
        exact = {"r": lambda text: float(text or "nan")}  # its own parser may miss the last digit
        frame = pandas.read_csv(path, sep=delimiter_of(path), converters=exact, **blanks)
    for (row, column), cell in case.edits.items():
        frame[column] = frame[column].astype(object)
        frame.loc[row, column] = cell
    if path.suffix == ".xlsx":
        frame.to_excel(path, sheet_name="t", index=False, engine="openpyxl")
    elif path.suffix == ".json":
        frame.to_json(path, orient="records")
    else:
        frame.to_csv(path, sep=delimiter_of(path), index=False, lineterminator="\r\n")


def anything(column, cell):
    return True


def in_pandas(column, cell):
    """A float holds no long integer."""
    return not (column == "n" and isinstance(cell, int) and abs(cell) > 2**53)


def in_pandas_json(column, cell):
    """It writes ten decimals, and null for infinity."""
    short = not isinstance(cell, float) or (abs(cell) < 1e9 and round(cell, 6) == cell)
    return short and in_pandas(column, cell)


def in_pandas_xlsx(column, cell):
    """It reads an error's name as missing, and writes what starts with = as a formula."""
    return cell not in ("#N/A", "=1+1") and in_pandas(column, cell)


def in_ods(column, cell):
    """It has no way to write a control character."""
    return "\x01" not in str(cell)


def in_libreoffice_csv(column, cell):
    """In CSV, another line end is an edit. So is a real that rounds to a short one, such as 0.3."""
    if isinstance(cell, float):
        return cell not in (0.1 + 0.2, 2.0**53 + 2, float("inf"))
    return "\r" not in str(cell)


@pytest.mark.parametrize(
    ("format", "program", "holds"),
    [
        ("csv", by_csv, anything),
        ("tsv", by_csv, anything),
        ("json", by_json, anything),
        ("xlsx", by_openpyxl, anything),
        ("sqlite", by_sqlite3, anything),
        ("csv", by_pandas, in_pandas),
        ("tsv", by_pandas, in_pandas),
        ("json", by_pandas, in_pandas_json),
        ("xlsx", by_pandas, in_pandas_xlsx),
    ],
)
def test_only_the_edited_cells_change(tmp_path, format, program, holds):
    for seed in SEEDS:
        case = Case(seed, tmp_path, format, holds)
        program(case)
        case.check()


@needs_libreoffice
@pytest.mark.parametrize("format", ["xlsx", "ods", "xls"])
def test_only_the_edited_cells_change_in_a_workbook_from_libreoffice(tmp_path, format):
    holds = in_ods if format == "ods" else anything
    cases = [Case(seed, tmp_path, "xlsx", holds) for seed in SEEDS]
    for case in cases:
        if case.edits:
            by_openpyxl(case)
    for case, path in zip(cases, saved_again([case.path for case in cases], format)):
        case.check(path)


@needs_libreoffice
@pytest.mark.parametrize("format", ["csv", "tsv"])
def test_only_the_edited_cells_change_in_text_from_libreoffice(tmp_path, format):
    cases = [Case(seed, tmp_path, format, in_libreoffice_csv) for seed in SEEDS]
    for case in cases:
        by_csv(case)
    # Its delimiter, quote, encoding and first line, the columns that it opens as Text, its
    # language, and three switches, the last of which would save numbers only as they are shown.
    options = f"{ord(delimiter_of(cases[0].path))},34,76,1,2/2/3/2/4/2/8/2,0,false,false,false"
    filter = "Text - txt - csv (StarCalc)"
    paths = [case.path for case in cases]
    saved = saved_again(paths, f"{format}:{filter}:{options}", f"--infilter={filter}:{options}")
    for case, path in zip(cases, saved):
        case.check(path)
