"""The index and the types that pandas keeps in a file's metadata, compared with pandas' reading."""

import subprocess
import sys
from zoneinfo import ZoneInfo

import pandas
import pyarrow
import pyarrow.parquet
import pytest

import pbranch


@pytest.fixture
def file(tmp_path):
    return tmp_path / "t.parquet"


def imported(source, **options):
    """Return the new table as a dict of its columns, and the notices."""
    main = pbranch.open()["main"]
    done = main.import_file(source, table="t", **options)
    return main["t"].to_pandas().to_dict("list"), "\n".join(done.notices)


@pytest.mark.parametrize(
    "index",
    [
        pandas.RangeIndex(101, 104, name="id"),
        pandas.RangeIndex(0, 3, name="id"),
        pandas.RangeIndex(30, 0, -10, name="n"),
        pandas.Index([5, 7, 20], name="id"),
        pandas.Index(["x", "y", "z"], name="code"),
        pandas.MultiIndex.from_tuples([(1, "a"), (1, "b"), (2, "a")], names=["n", "code"]),
    ],
)
def test_a_named_index_arrives(file, index):
    frame = pandas.DataFrame({"v": ["a", "b", "c"]}, index=index)
    frame.to_parquet(file)
    expected = pandas.read_parquet(file).reset_index().to_dict("list")
    for source in (file, frame, pyarrow.table(frame), pyarrow.table(frame).to_reader()):
        assert list(imported(source, no_key=True)[0].items()) == list(expected.items())


def test_a_range_goes_on_through_batches_and_row_groups(file):
    ids = range(101, 5101)
    frame = pandas.DataFrame({"v": ids}, index=pandas.RangeIndex(ids, name="id"))
    frame.to_parquet(file, row_group_size=2300)
    for source in (file, pyarrow.table(frame)):
        assert imported(source)[0] == {"id": list(ids), "v": list(ids)}


def test_a_range_that_no_longer_fits_the_rows_is_not_guessed(file):
    frame = pandas.DataFrame({"v": [7, 8, 9]}, index=pandas.RangeIndex(101, 104, name="id"))
    pyarrow.parquet.write_table(pyarrow.table(frame).slice(1), file)
    columns, notices = imported(file)
    assert columns == pandas.read_parquet(file).to_dict("list") == {"v": [8, 9]}
    assert "left out the pandas index 'id'" in notices


def test_the_row_numbers_of_a_filtered_frame_are_no_column(file):
    pandas.DataFrame({"id": [1, 2, 3, 4]}).iloc[[0, 1, 3]].to_parquet(file)
    columns, notices = imported(file)
    assert columns == {"id": [1, 2, 4]}
    assert "--key __index_level_0__ keeps it" in notices
    assert imported(file, key="__index_level_0__")[0]["__index_level_0__"] == [0, 1, 3]


def test_labels_without_a_name_are_kept(file):
    pandas.DataFrame({"v": [1]}, index=["a"]).to_parquet(file)
    assert imported(file)[0] == {"__index_level_0__": ["a"], "v": [1]}


@pytest.mark.parametrize("ids", [[1, 2, 3], ["a", "b", "c"]])
def test_an_index_that_is_a_column_too_arrives_once(file, ids):
    pandas.DataFrame({"id": ids}).set_index("id", drop=False).to_parquet(file)
    assert imported(file)[0] == {"id": ids}


@pytest.mark.parametrize("record", ["{", "[1]", '{"index_columns": [{"name": "id"}]}'])
def test_damaged_metadata_is_named(file, record):
    table = pyarrow.table({"v": [1]}).replace_schema_metadata({"pandas": record})
    pyarrow.parquet.write_table(table, file)
    with pytest.raises(pbranch.InputError, match="metadata that pandas wrote is damaged"):
        imported(file)


DAYS = pandas.date_range("2024-01-01", periods=2)
TYPES = [
    (pandas.period_range("2024-01", periods=1, freq="M"), "2024-01"),
    (pandas.period_range("2024-05", periods=1, freq="Q-MAR"), "2025Q1"),
    (pandas.period_range("2024-01-03", periods=1, freq="W"), "2024-01-01/2024-01-07"),
    (pandas.period_range("1960-01-01 10:00", periods=1, freq="2h"), "1960-01-01 10:00"),
    (pandas.interval_range(0, 1), "(0, 1]"),
    (pandas.IntervalIndex.from_breaks([0.5, 1.5], closed="left"), "[0.5, 1.5)"),
    (pandas.IntervalIndex.from_breaks(DAYS, closed="both"), "[2024-01-01 00:00:00, 2024-01-02 00:00:00]"),
    (pandas.Categorical(["b"], ["a", "b"], ordered=True), "b"),
    (pandas.Categorical([20], [10, 20]), 20),
    (pandas.Categorical(DAYS[:1]), "2024-01-01 00:00:00"),
    (pandas.array([2**53 + 1], "Int64"), 2**53 + 1),
    (pandas.array([True], "boolean"), 1),
    (pandas.array([0.5], "Float32"), 0.5),
    (pandas.array(["007"], "string"), "007"),
    (pandas.DatetimeIndex(["2050-07-01 12:00"], tz=ZoneInfo("Europe/Paris")), "2050-07-01 12:00:00+02:00"),
    (pandas.to_timedelta([-1500], unit="ns"), "-PT0.0000015S"),
]  # fmt: skip


def without_arrow_schema(frame, file):
    """Write only pandas' own record of the types, as fastparquet does."""
    table = pyarrow.table(frame)
    with pyarrow.parquet.ParquetWriter(file, table.schema, store_schema=False) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(table.schema.metadata)


@pytest.mark.parametrize(("values", "expected"), TYPES)
def test_the_types_of_pandas_arrive_alike_by_every_way(file, values, expected):
    frame = pandas.DataFrame({"id": [1], "v": values})
    frame.to_parquet(file)
    sources = [file, frame, pyarrow.table(frame)]
    if frame["v"].dtype.kind != "m":  # Parquet itself has no durations
        sources.append(file.with_name("bare.parquet"))
        without_arrow_schema(frame, sources[-1])
    for source in sources:
        assert repr(imported(source)[0]["v"]) == repr([expected])


@pytest.mark.parametrize("values", [values for values, _ in TYPES])
def test_a_missing_value_of_any_type_is_null(file, values):
    frame = pandas.DataFrame({"v": values}).reindex([0, 1]).assign(id=[1, 2])
    frame.to_parquet(file)
    for source in (file, frame):
        main = pbranch.open()["main"]
        main.import_file(source, table="t")
        assert main["t"][2] == {"v": None}


def test_periods_in_an_index_or_a_list(file):
    months = pandas.period_range("2024-01", periods=2, freq="M", name="month")
    pandas.DataFrame({"v": [1, 2]}, index=months).to_parquet(file)
    assert imported(file)[0] == {"month": ["2024-01", "2024-02"], "v": [1, 2]}
    lists = pyarrow.ListArray.from_arrays([0, 2], pyarrow.array(months.array))
    assert imported(pyarrow.table({"v": lists}))[0] == {"v": ['["2024-01","2024-02"]']}


def test_a_process_that_has_not_loaded_pandas_reads_periods_or_asks_for_it(file):
    pandas.DataFrame({"id": [1], "v": TYPES[0][0], "span": TYPES[4][0]}).to_parquet(file)
    script = """
import sys, pbranch
main = pbranch.open()["main"]
sys.modules["pandas"] = None
try:
    main.import_file(sys.argv[1])
except pbranch.Error as error:
    print(error)
del sys.modules["pandas"]
main.import_file(sys.argv[1])
print(main["t"][1])
"""
    done = subprocess.run([sys.executable, "-c", script, file], capture_output=True, text=True)
    assert "column 'v', which holds periods, needs pandas" in done.stdout, done.stderr
    assert "{'v': '2024-01', 'span': '(0, 1]'}" in done.stdout
