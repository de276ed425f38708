"""Types and keys that a plain reading of a frame or a Parquet file gets wrong."""

import datetime
from decimal import Decimal

import duckdb
import numpy
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

import pbranch
from pbranch.errors import InputError
from pbranch.formats.folders import Part
from pbranch.formats.frames import from_parquet


def rows(source):
    main = pbranch.open()["main"]
    main.import_file(source, table="t", no_key=True)
    with main.connect() as connection:
        return connection.execute("SELECT * FROM t").fetchall()


@pytest.mark.parametrize("store_schema", [False, True])
def test_the_timestamps_of_spark_do_not_wrap_around(tmp_path, store_schema):
    last = datetime.datetime(9999, 12, 31)
    table = pyarrow.table({
        "until": [last, datetime.datetime(1500, 1, 1)],
        "fine": pyarrow.array([1, None], pyarrow.timestamp("ns")),
        "nested": [{"at": [last]}, None],
    })  # fmt: skip
    path = tmp_path / "t.parquet"
    pyarrow.parquet.write_table(table, path, flavor="spark", store_schema=store_schema)
    assert rows(path) == [
        ("9999-12-31 00:00:00", "1970-01-01 00:00:00.000000001", '{"at":["9999-12-31 00:00:00"]}'),
        ("1500-01-01 00:00:00", None, None),
    ]


@pytest.mark.parametrize("value", ["INTERVAL 1 MONTH", "'infinity'::TIMESTAMP"])
def test_a_column_that_cannot_be_read_is_named(tmp_path, value):
    duckdb.sql(f"SELECT {value} AS v").write_parquet(str(tmp_path / "t.parquet"))
    with pytest.raises(InputError, match="column 'v'"):
        rows(tmp_path / "t.parquet")


def test_a_footer_longer_than_its_file_prints_nothing(tmp_path, capfd):
    (tmp_path / "t.parquet").write_bytes(b"PAR1\x15\0\0\0\xff\xff\xff\x7fPAR1")
    with pytest.raises(InputError, match="cut off or damaged"):
        rows(tmp_path / "t.parquet")
    assert not capfd.readouterr().err


@pytest.mark.parametrize(
    ("make", "expected"),
    [
        (lambda: polars.DataFrame({"v": [None]}), [None]),
        (lambda: polars.DataFrame({"v": [[]]}), ["[]"]),
        (lambda: polars.Series("v", [2**100], polars.Int128).to_frame(), [str(2**100)]),
        (lambda: polars.Series("v", ["a", 1], polars.Object).to_frame(), ["a", 1]),
        (lambda: duckdb.sql(f"SELECT {2**127 - 1}::HUGEINT AS v"), [str(2**127 - 1)]),
        (lambda: pyarrow.table({"v": pyarrow.array([[1]], pyarrow.list_view(pyarrow.int8()))}), ["[1]"]),
        (lambda: pyarrow.table({"v": pyarrow.RunEndEncodedArray.from_arrays([2], [7])}), [7, 7]),
        (lambda: pandas.DataFrame({"v": [Decimal(1), "007", b"a"]}), ["1", "007", b"a"]),
        (lambda: pandas.DataFrame({"v": pandas.to_timedelta([1500], unit="ns")}), ["PT0.0000015S"]),
        (lambda: pandas.DataFrame({"v": [numpy.array(["2024-01-01"], "M8[ns]")]}), ['["2024-01-01 00:00:00"]']),
    ],
)  # fmt: skip
def test_rarer_types(make, expected):
    assert [value for (value,) in rows(make())] == expected


def test_an_index_of_labels_is_not_left_out_in_silence():
    def notices(index):
        frame = pandas.DataFrame({"id": [1]}, index=index)
        return "".join(pbranch.open()["main"].import_file(frame, table="t").notices)

    assert "index" in notices(["a"])
    assert "index" not in notices([7])


def with_keys(kind, *keys):
    main = pbranch.open()["main"]
    with main.connect() as connection:
        connection.execute(f"CREATE TABLE t(k {kind} PRIMARY KEY, v)")
        connection.executemany("INSERT INTO t(v, k) VALUES (?, ?)", enumerate(keys))
    main.commit("Rows")
    return main


def test_a_blob_among_text_keys_comes_back_as_itself():
    main = with_keys("TEXT", "a", b"x")
    before, frame = dict(main["t"]), pyarrow.table(main["t"])
    main["t"].put_many(frame)
    main.import_file(frame, table="t", replace=True)
    assert dict(main["t"]) == before


def test_two_keys_that_widen_alike_do_not_overwrite_each_other():
    main = with_keys("", 1, "1")
    with pytest.raises(InputError, match="two types"):
        main["t"].put_many(pyarrow.table(main["t"]))
    assert not main.status()


def test_a_map_of_spark_timestamps_does_not_wrap_around(tmp_path):
    kind = pyarrow.map_(pyarrow.string(), pyarrow.timestamp("us"))
    table = pyarrow.table({"m": pyarrow.array([[("a", datetime.datetime(9999, 1, 1))]], kind)})
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet", flavor="spark", store_schema=False)
    assert rows(tmp_path / "t.parquet") == [('[["a","9999-01-01 00:00:00"]]',)]


def test_long_rows_are_read_in_small_batches(tmp_path):
    pyarrow.parquet.write_table(pyarrow.table({"v": ["x" * 50_000] * 300}), tmp_path / "t.parquet")
    part = Part("", [], lambda: open(tmp_path / "t.parquet", "rb"))  # noqa: SIM115
    sizes = [len(chunk) for chunk in from_parquet.read([part], print, ()).columns[0].chunks()]
    assert sum(sizes) == 300
    assert max(sizes) < 100
