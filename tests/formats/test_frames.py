"""Tables and diffs as Arrow streams, data frames and Parquet files, and back."""

import datetime
import sys
from decimal import Decimal

import duckdb
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

import pbranch

PLAIN = [
    {"id": 1, "n": 2**63 - 1, "r": 0.1 + 0.2, "s": "01067", "b": b"\0", "none": None},
    {"id": 2, "n": None, "r": None, "s": None, "b": None, "none": None},
    {"id": 3, "n": -5, "r": float("inf"), "s": "", "b": b"", "none": None},
]
SCRIPT = """
CREATE TABLE t(id INTEGER PRIMARY KEY, n INTEGER, r REAL, s TEXT, b BLOB, none INTEGER);
CREATE TABLE mixed(k PRIMARY KEY, a, price NUMERIC, n INTEGER, touched INTEGER DEFAULT 0);
CREATE TRIGGER touch AFTER UPDATE OF a, price, n ON mixed
BEGIN UPDATE mixed SET touched = 1 WHERE k = new.k; END;
INSERT INTO mixed(k, a, price, n) VALUES (1, 7, 1, 9007199254740993), ('b', '7', 1.5, 'n/a'), (2.5, x'00', NULL, 0.5);
CREATE TABLE keyless(a, n INTEGER);
INSERT INTO keyless VALUES (1, 1), ('x', NULL), (1, 1), (NULL, NULL);
CREATE TABLE pairs(a TEXT, b INTEGER, v TEXT, PRIMARY KEY (b, a));
INSERT INTO pairs VALUES ('x', 1, NULL), ('y', 1, 'v');
CREATE TABLE unused(id INTEGER PRIMARY KEY, s TEXT);
"""


@pytest.fixture
def main(db):
    with db["main"].connect() as connection:
        connection.executescript(SCRIPT)
    db["main"]["t"].put_many((row["id"], row) for row in PLAIN)
    db["main"].commit("Rows")
    return db["main"]


def test_polars_duckdb_and_pyarrow_take_a_table(main):
    table = main["t"]
    assert pyarrow.table(table).to_pylist() == polars.from_dataframe(table).to_dicts() == PLAIN
    assert duckdb.sql('SELECT * FROM "table"').fetchall() == [tuple(r.values()) for r in PLAIN]
    assert pyarrow.table(table).schema.field("none").type == pyarrow.int64()


def test_a_type_that_comes_late_widens_the_earlier_batches(db):
    table = db["main"].create_table(
        "t", {"id": "INTEGER", "a": "", "b": "", "c": "", "d": "", "e": ""}
    )
    table.put_many(
        (n, {"a": n, "b": n, "d": 2**53 + 1 if n == 5000 else n, "e": "s"}) for n in range(9000)
    )
    table.put(9000, {"a": "x", "b": 0.5, "c": b"1", "d": 0.5, "e": b"1"})
    found = pyarrow.table(table).to_pylist()
    assert repr(found[1]) == repr({"id": 1, "a": "1", "b": 1.0, "c": None, "d": "1", "e": "s"})
    assert found[-1] == {"id": 9000, "a": "x", "b": 0.5, "c": b"1", "d": "0.5", "e": "x'31'"}


def test_pandas_keeps_integers_with_nulls_exact(main):
    assert main["t"].to_pandas()["n"].tolist() == [2**63 - 1, pandas.NA, -5]
    assert main["mixed"].to_pandas()["a"].tolist() == [7, b"\0", "7"]


def by_parquet(table):
    return table.name + ".parquet"


@pytest.mark.parametrize(
    "frame", [pbranch.Table.to_pandas, polars.from_dataframe, pyarrow.table, by_parquet]
)
def test_a_round_trip_changes_no_row(main, frame, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in main.items():
        main.export(by_parquet(table))
        if table.key and frame is not by_parquet:
            table.put_many(frame(table))
        main.import_file(frame(table), table=name)
        assert not main.status(), name
        main.import_file(frame(table), table=name, replace=True)
        assert not main.status(), name


def test_a_frame_puts_what_changed_and_needs_the_key(main):
    main["t"].put_many(pandas.DataFrame({"ID": [2, 4], "n": [6.0, None]}).set_index("ID"))
    assert [(c.key, c.cells) for c in main.status().modified] == [(2, {"n": (None, 6)})]
    assert [c.key for c in main.status().added] == [4]
    with pytest.raises(pbranch.InputError, match="needs the key of table 'pairs': 'a'"):
        main["pairs"].put_many(polars.DataFrame({"b": [1], "v": ["w"]}))
    with pytest.raises(pbranch.InputError, match="give the frame to import_file"):
        main["keyless"].put_many(main["keyless"].to_pandas())


def test_one_tables_part_of_a_diff_is_a_frame(main):
    main["pairs"].put_many({(1, "x"): {"v": "new"}, (2, "z"): {}})
    del main["pairs"][1, "y"], main["t"][1]
    diff = main.status()
    assert polars.DataFrame(diff.table("pairs")).to_dicts() == [
        {"b": 1, "a": "x", "change": "modified", "v_before": None, "v_after": "new"},
        {"b": 1, "a": "y", "change": "removed", "v_before": "v", "v_after": None},
        {"b": 2, "a": "z", "change": "added", "v_before": None, "v_after": None},
    ]
    assert diff.to_pandas("t")["n_before"].tolist() == [2**63 - 1]
    assert list(diff.to_pandas("unused")) == ["id", "change", "s_before", "s_after"]
    with pytest.raises(pbranch.InputError, match="several tables"):
        diff.to_pandas()
    with pytest.raises(pbranch.NotFoundError):
        diff.table("typo")


def test_pyarrow_and_duckdb_read_our_parquet(main, tmp_path):
    path = str(tmp_path / "t.parquet")
    assert main.export(path) == 3
    assert pyarrow.parquet.read_table(path).to_pylist() == PLAIN
    assert duckdb.read_parquet(path).fetchall() == [tuple(row.values()) for row in PLAIN]
    notices = []
    main.export(path, table="mixed", on_notice=notices.append)
    assert "column 'a' mixes types, and is written as text" in notices
    assert pyarrow.parquet.read_table(path)["price"].to_pylist() == [1.0, None, 1.5]


MOMENT = datetime.datetime(2024, 2, 29, 10, 30, 0, 250000)
TYPES = [
    (True, None, 1),
    (float("nan"), None, None),
    (2**64 - 1, pyarrow.uint64(), str(2**64 - 1)),
    (Decimal("1.50"), pyarrow.decimal128(38, 18), 1.5),
    (Decimal("12"), None, 12),
    (Decimal("1.00000000000000000001"), None, "1.00000000000000000001"),
    (MOMENT, None, "2024-02-29 10:30:00.250"),
    (MOMENT.replace(tzinfo=datetime.UTC), None, "2024-02-29 10:30:00.250+00:00"),
    (1, pyarrow.timestamp("ns"), "1970-01-01 00:00:00.000000001"),
    (MOMENT.date(), None, "2024-02-29"),
    (MOMENT.time(), None, "10:30:00.250"),
    (datetime.timedelta(seconds=90.5), None, "PT90.5S"),
    ([1, 2], None, "[1,2]"),
    (
        {"on": MOMENT.date(), "ok": True},
        pyarrow.struct({"on": pyarrow.date32(), "ok": pyarrow.bool_()}),
        '{"on":"2024-02-29","ok":true}',
    ),
    ("a", pyarrow.dictionary(pyarrow.int8(), pyarrow.string()), "a"),
]


@pytest.mark.parametrize("through", ["parquet", "pandas"])
def test_the_mapping_of_types(db, tmp_path, through):
    columns = {
        f"c{n}": pyarrow.array([value, None], kind) for n, (value, kind, _) in enumerate(TYPES)
    }
    frame, path = pyarrow.table({"id": [1, 2]} | columns), tmp_path / "t.parquet"
    pyarrow.parquet.write_table(frame, path)
    source = path if through == "parquet" else frame.to_pandas(integer_object_nulls=True)
    db["main"].import_file(source, table="t")
    assert repr(list(db["main"]["t"][1].values())) == repr([cell for *_, cell in TYPES])
    assert set(db["main"]["t"][2].values()) == {None}


def test_a_damaged_parquet_file_is_named(main, tmp_path):
    path = tmp_path / "t.parquet"
    main.export(path)
    whole = path.read_bytes()
    for data in (whole[:-20], whole[:5] + b"\xff" * 60 + whole[65:], b"id\n1\n"):
        path.write_bytes(data)
        with pytest.raises(pbranch.InputError, match=r"damaged|no Parquet"):
            main.import_file(path)


def test_a_missing_extra_is_named_with_its_command(main, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(pbranch.Error, match=r"pip install 'pbranch\[arrow\]'"):
        main.export(tmp_path / "t.parquet")
    assert not list(tmp_path.glob("*.parquet"))
