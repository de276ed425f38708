"""Export a random table, save it again with another program, and only its edits come back."""

import os
import random

import duckdb
import pandas
import polars
import pyarrow.parquet
import pytest

import pbranch

INTEGERS = [0, 1, -7, 2**31, 2**53 + 1, 2**63 - 1, -(2**63)]
REALS = [0.0, 1.0, 0.1 + 0.2, 100 / 3, 1e300, 5e-324, float("inf")]
TEXTS = ["", " ", "007", "1", "1.0", "a\r\nb", "é😀", "NaN", "None", "=1", "x'00'", "2024-01-01"]
BLOBS = [b"", b"\0", b"\xff1", b"a"]
# A declared type, the values that a column draws from, and the value of an edit.
COLUMNS = [
    ("INTEGER", INTEGERS, 42),
    ("INTEGER", INTEGERS[:4], 42),
    ("INTEGER", [1, 2, "n/a"], None),
    ("REAL", REALS, 4.25),
    ("TEXT", TEXTS, "edited"),
    ("BLOB", BLOBS, b"edited"),
    ("NUMERIC", [1, 2.5, 2**60], None),
    ("", INTEGERS + REALS + TEXTS + BLOBS, None),
]
KEYS = [
    ("INTEGER", range(101, 200)),
    ("INTEGER", range(2**62, 2**62 + 99)),
    ("TEXT", [f"{n:03}" for n in range(99)]),
]


def by_pandas(path, edits, rng):
    frame = pandas.read_parquet(path).set_index("id")
    for (key, name), value in edits.items():
        frame.loc[key, name] = value
    frame = frame.reset_index() if rng.random() < 0.5 else frame
    frame = frame.sample(frac=1, random_state=0) if rng.random() < 0.5 else frame
    frame.to_parquet(path)


def by_pyarrow(path, edits, rng):
    table = pyarrow.parquet.read_table(path)
    rows = {row["id"]: row for row in table.to_pylist()}
    for (key, name), value in edits.items():
        rows[key][name] = value
    table = pyarrow.Table.from_pylist(list(rows.values()), table.schema)
    pyarrow.parquet.write_table(table, path, row_group_size=rng.randint(1, 9))


def by_polars(path, edits, rng):
    frame = polars.read_parquet(path.read_bytes())
    for (key, name), value in edits.items():
        edited = polars.when(polars.col("id") == key).then(polars.lit(value, frame.schema[name]))
        frame = frame.with_columns(edited.otherwise(name).alias(name))
    frame.write_parquet(path)


def by_duckdb(path, edits, rng):
    with duckdb.connect() as connection:
        connection.execute("CREATE TABLE t AS FROM read_parquet(?)", [str(path)])
        for (key, name), value in edits.items():
            connection.execute(f"UPDATE t SET {name} = ? WHERE id = ?", [value, key])
        connection.table("t").write_parquet(str(path))


def random_table(rng):
    """Return a branch with the table `t`, its rows, and what an edit may put in each column."""
    key_type, keys = rng.choice(KEYS)
    columns = {f"c{n}": rng.choice(COLUMNS) for n in range(rng.randint(1, 6))}
    nulls = {name: rng.choice([0, 0.3, 0.3, 1]) for name in columns}
    rows = {
        key: {
            name: None if rng.random() < nulls[name] else rng.choice(values)
            for name, (_, values, _) in columns.items()
        }
        for key in keys[: rng.choice([0, 1, 3, 12, 12])]
    }
    main = pbranch.open()["main"]
    types = {name: declared for name, (declared, *_) in columns.items()}
    main.create_table("t", {"id": key_type, **types})
    with main.connect() as connection:  # which, unlike put, lets text into an INTEGER column
        insert = f"INSERT INTO t VALUES (?{', ?' * len(columns)})"
        for key, row in rows.items():
            connection.execute(insert, [key, *row.values()])
    main.commit("Rows")
    return main, rows, {name: edit for name, (*_, edit) in columns.items()}


@pytest.mark.parametrize("seed", range(int(os.environ.get("PBRANCH_SEEDS", 20))))
@pytest.mark.parametrize("save_again", [by_pandas, by_pyarrow, by_polars, by_duckdb])
def test_only_the_edited_cells_change(tmp_path, save_again, seed):
    rng, path = random.Random(seed), tmp_path / "t.parquet"
    main, rows, edit_of = random_table(rng)
    main.export(path)
    share = rng.choice([0, 0.2])
    edits = {
        (key, name): rng.choice([edit, edit, None])
        for key in rows
        for name, edit in edit_of.items()
        if rng.random() < share
    }
    save_again(path, edits, rng)
    done = main.import_file(path, replace=rng.random() < 0.5)
    for (key, name), value in edits.items():
        rows[key][name] = value
    assert repr(dict(main["t"])) == repr(rows)
    assert not done.schema
