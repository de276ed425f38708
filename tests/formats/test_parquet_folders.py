"""A folder of Parquet files as one table, with the columns that the names of its folders hold."""

import duckdb
import pandas
import polars
import pyarrow
import pyarrow.parquet
import pytest

import pbranch
from tests.platforms import needs

SALES = {
    "id": [1, 2, 3, 4],
    "amount": [1.5, 2.5, 3.5, 4.5],
    "year": [2023, 2024, 2024, 2023],
    "city": ["New York", "a/b=c%", "Köln", "a+b"],
}


@pytest.fixture
def main():
    return pbranch.open()["main"]


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "sales"


def columns(table):
    return pyarrow.table(table).to_pydict()


def write(path, **values):
    path.parent.mkdir(parents=True, exist_ok=True)
    pyarrow.parquet.write_table(pyarrow.table(values), path)
    return path


def by_pandas(table, folder):
    table.to_pandas().to_parquet(folder, partition_cols=["year", "city"])


def by_pyarrow(table, folder):
    pyarrow.parquet.write_to_dataset(table, folder, ["year", "city"])


def by_polars(table, folder):
    polars.from_arrow(table).write_parquet(folder, partition_by=["year", "city"])


def by_duckdb(sales, folder):
    duckdb.sql(f"COPY sales TO '{folder}' (FORMAT parquet, PARTITION_BY (year, city))")


@pytest.mark.parametrize("save", [by_pandas, by_pyarrow, by_polars, by_duckdb])
def test_a_folder_is_one_table_with_its_partition_columns(main, folder, save):
    save(pyarrow.table(SALES), folder)
    main.import_file(folder)
    assert repr(columns(main["sales"])) == repr(SALES)
    if save is not by_polars:  # pyarrow refuses a column that is in the files too
        assert pyarrow.parquet.read_table(folder).sort_by("id").to_pydict() == SALES


def test_the_terminal_imports_a_folder(cli, folder):
    by_pandas(pyarrow.table(SALES), folder)
    done = cli("import shop.db sales/")
    assert "sales: 4 added" in done.out
    assert "took 'year', 'city' from the names of the folders" in done.err
    assert "1,1.5,2023,New York" in cli("export shop.db -").out


@pytest.mark.parametrize("pattern", ["*", "*/*", "*/*/*"])
def test_a_part_or_a_partition_alone_keeps_its_values(main, folder, pattern, monkeypatch):
    by_pandas(pyarrow.table(SALES), folder)
    for part in folder.glob(pattern):
        monkeypatch.chdir(part.parent)
        main.import_file(part.name, table="sales" if part.is_file() else None)
    assert columns(main["sales"]) == SALES


def test_a_partition_that_is_not_taken_is_named(main, folder):
    with write(folder / "year=2024" / "a.parquet", id=[1]).open("rb") as file:
        assert (
            "no column from the folder 'year=2024'" in main.import_file(file, table="a").notices[0]
        )
    done = main.import_file(write(folder / "year=2024" / "more" / "b.parquet", id=[2]))
    assert "no column from the folder 'year=2024'" in done.notices[0]
    assert list(columns(main["a"])) == list(columns(main["b"])) == ["id"]


@pytest.mark.parametrize(
    ("texts", "expected"),
    [
        (["-1", "__HIVE_DEFAULT_PARTITION__"], [-1, None]),
        (["01067", "10115"], ["01067", "10115"]),
        (["2", "1.5"], [2.0, 1.5]),
        (["1.9", "1.10"], ["1.9", "1.10"]),
        (["1", "1.0"], ["1", "1.0"]),
        (["", "NULL"], ["", "NULL"]),
        (["1", str(2**64)], ["1", str(2**64)]),
    ],
)
def test_a_name_becomes_a_number_only_if_nothing_is_lost(main, folder, texts, expected):
    for n, text in enumerate(texts):
        write(folder / f"v={text}" / "0.parquet", id=[n])
    main.import_file(folder)
    assert repr(columns(main["sales"])["v"]) == repr(expected)


@pytest.mark.parametrize(
    "values",
    [
        ["1", "2"],
        ["a", None],
        [True, False],
        [2.0, 1e22],
        pandas.date_range("2024-01-01", periods=2),
        pandas.date_range("2024-01-01", periods=2).date,
        pandas.date_range("2024-01-01", periods=2, tz="Europe/Paris"),
    ],
)
def test_a_partition_column_of_pandas_keeps_its_type(main, folder, values):
    frame = pandas.DataFrame({"id": [1, 2], "v": values})
    frame.to_parquet(folder, partition_cols=["v"])
    main.import_file(folder)
    main.import_file(frame, table="direct")
    assert repr(columns(main["sales"])) == repr(columns(main["direct"]))


def test_a_range_index_is_not_dealt_out_to_the_wrong_rows(main, folder):
    frame = pandas.DataFrame({"year": [2024, 2023, 2024], "v": [7, 8, 9]})
    frame.index = pandas.RangeIndex(101, 104, name="id")
    frame.to_parquet(folder, partition_cols=["year"])
    notices = main.import_file(folder).notices
    assert sum("left out the pandas index 'id'" in notice for notice in notices) == 1
    assert "id" not in columns(main["sales"])


def test_parts_may_differ_in_their_columns(main, folder):
    write(folder / "a.parquet", id=[1], v=["a"], late=[True])
    write(folder / "000001_0", late=[False], id=[2])
    for marker in ("_SUCCESS", ".a.parquet.crc", "year=1_$folder$"):
        (folder / marker).touch()
    write(folder / "_temporary" / "b.parquet", id=[3])
    done = main.import_file(folder)
    assert dict(main["sales"]) == {1: {"late": 1, "v": "a"}, 2: {"late": 0, "v": None}}
    assert "000001_0 has no 'v'" in done.notices[0]


def test_a_folder_of_different_tables_is_refused(main, folder):
    write(folder / "users.parquet", id=[1], name=["Ada"])
    write(folder / "orders.parquet", id=[2], amount=[5])
    with pytest.raises(pbranch.InputError, match=r"not be one table, as users\.parquet has 'name'"):
        main.import_file(folder)


def test_parts_do_not_overwrite_each_other(main, folder):
    for year in (2023, 2024):
        write(folder / f"year={year}" / "0.parquet", id=[1])
    with pytest.raises(pbranch.InputError, match="the key 'id' repeats 1"):
        main.import_file(folder)
    main.import_file(folder, key=["year", "id"])
    assert list(main["sales"]) == [(2023, 1), (2024, 1)]


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("notes.txt", "'notes.txt' in it is no Parquet file"),
        ("year=2/b.parquet", "year=2/b.parquet: the Parquet file is cut off or damaged"),
        ("_delta_log/0.json", "a Delta Lake table"),
    ],
)
def test_a_folder_is_imported_whole_or_not_at_all(main, folder, name, complaint):
    write(folder / "year=1" / "a.parquet", id=[1])
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text("{}")
    with pytest.raises(pbranch.Error, match=complaint):
        main.import_file(folder)
    assert not list(main)


def test_an_empty_folder_is_refused(main, tmp_path):
    with pytest.raises(pbranch.StorageError, match="it has no Parquet file"):
        main.import_file(tmp_path)


@needs("symlinks")
def test_links_are_followed_but_not_in_a_circle(main, folder, tmp_path):
    write(tmp_path / "elsewhere" / "a.parquet", id=[1])
    folder.mkdir()
    (folder / "year=1").symlink_to(tmp_path / "elsewhere")
    main.import_file(folder)
    assert dict(main["sales"]) == {1: {"year": 1}}
    (folder / "again").symlink_to(folder)
    with pytest.raises(pbranch.InputError, match="a link to a folder that contains it"):
        main.import_file(folder)
