"""Arrow streams and Parquet files that are easy to misread, compared with pyarrow's reading."""

import datetime
import random
import re
import struct
from zoneinfo import ZoneInfo

import pyarrow
import pyarrow.parquet
import pytest

import pbranch


def values(source):
    main = pbranch.open()["main"]
    main.import_file(source, table="t", no_key=True)
    with main.connect() as connection:
        return [value for (value,) in connection.execute("SELECT v FROM t")]


@pytest.mark.parametrize(("value", "kind"), [(2**40, "int32"), (1.9, "int64"), (-1, "uint8"), ("a", "int64")])  # fmt: skip
def test_a_requested_type_that_does_not_hold_a_value_is_an_error(value, kind):
    main = pbranch.open()["main"]
    table = main.create_table("t", {"id": "INTEGER", "v": ""})
    table.put(1, {"v": value})
    with pytest.raises(pyarrow.ArrowInvalid):
        pyarrow.table(table, schema=pyarrow.schema({"id": "int64", "v": kind}))
    changes = main.status().table("t")
    schema = pyarrow.table(changes).schema
    schema = schema.set(schema.get_field_index("v_after"), pyarrow.field("v_after", kind))
    with pytest.raises(pyarrow.ArrowInvalid):
        pyarrow.RecordBatchReader.from_stream(changes, schema=schema).read_all()


def test_a_requested_type_that_holds_every_value_is_given(users):
    schema = pyarrow.schema({"id": "int8", "name": "string", "age": "float64"})
    found = pyarrow.RecordBatchReader.from_stream(users, schema=schema).read_all()
    assert found.schema == schema
    assert found.to_pylist()[0] == {"id": 1, "name": "Ada", "age": 36.0}


def with_row_count(path, count):
    """Write three rows, and another count in the footer, where Thrift has it doubled."""
    pyarrow.parquet.write_table(pyarrow.table({"v": [7, 8, 9]}), path, row_group_size=2)
    data = path.read_bytes()
    path.write_bytes(data.replace(b"\x16\x06\x19\x2c", bytes([0x16, 2 * count, 0x19, 0x2C])))
    assert pyarrow.parquet.read_metadata(path).num_rows == count
    return path


@pytest.mark.parametrize("count", [0, 2])
def test_a_footer_that_counts_too_few_rows_loses_none(tmp_path, count):
    path = with_row_count(tmp_path / "t.parquet", count)
    assert values(path) == pyarrow.parquet.read_table(path)["v"].to_pylist() == [7, 8, 9]


def test_a_footer_that_counts_too_many_rows_is_refused(tmp_path):
    with pytest.raises(pbranch.InputError, match="counts 5 rows, but its row groups hold 3"):
        values(with_row_count(tmp_path / "t.parquet", 5))


def test_a_page_that_fails_its_checksum_is_refused(tmp_path):
    path = tmp_path / "t.parquet"
    plain = {"compression": "none", "write_statistics": False, "write_page_checksum": True}
    pyarrow.parquet.write_table(pyarrow.table({"v": ["right"]}), path, **plain)
    path.write_bytes(path.read_bytes().replace(b"right", b"wrong"))
    with pytest.raises(pbranch.InputError, match="damaged"):
        values(path)


def union(mode, first, second):
    """Alternate between two arrays of one length."""
    codes = pyarrow.array([n % 2 for n in range(len(first))], "int8")
    if mode == "sparse":
        return pyarrow.UnionArray.from_sparse(codes, [first, second])
    offsets = pyarrow.array(range(len(first)), "int32")
    return pyarrow.UnionArray.from_dense(codes, offsets, [first, second])


@pytest.mark.parametrize("mode", ["sparse", "dense"])
def test_a_sliced_union_keeps_its_values(mode):
    numbers = pyarrow.array(range(2100))
    table = pyarrow.table({"v": union(mode, numbers, numbers.cast("string"))}).slice(3)
    assert values(table) == table["v"].to_pylist()


DAYS = pyarrow.array([0, 1, None, 3], "date32")
LAST = "1970-01-04"


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (union("sparse", pyarrow.array([5, 6, 7, 8]), DAYS), [7, LAST]),
        (union("dense", DAYS, DAYS), [None, LAST]),
        (DAYS.dictionary_encode(), [None, LAST]),
        (pyarrow.RunEndEncodedArray.from_arrays([1, 2, 3, 4], DAYS), [None, LAST]),
        (pyarrow.StructArray.from_arrays([DAYS], ["d"], mask=DAYS.is_null()), [None, f'{{"d":"{LAST}"}}']),
        (pyarrow.ListArray.from_arrays([0, 1, 2, 2, 4], DAYS), ["[]", f'[null,"{LAST}"]']),
        (pyarrow.FixedSizeListArray.from_arrays(DAYS, 1), ["[null]", f'["{LAST}"]']),
        (pyarrow.MapArray.from_arrays([0, 1, 2, 3, 4], list("abcd"), DAYS), ['[["c",null]]', f'[["d","{LAST}"]]']),
    ],
)  # fmt: skip
def test_dates_in_a_sliced_container(array, expected):
    assert values(pyarrow.table({"v": array}).slice(2)) == expected


@pytest.mark.parametrize("zone", [None, "UTC", "-03:30", "America/New_York"])
def test_timestamps_are_the_moments_that_pyarrow_gives(zone):
    counts = random.Random(0).sample(range(-6 * 10**16, 25 * 10**16), 300)
    array = pyarrow.array(counts, pyarrow.timestamp("us", zone))
    found = map(datetime.datetime.fromisoformat, values(pyarrow.table({"v": array})))
    expected = array.to_pylist()
    if zone == "America/New_York":  # pyarrow may use pytz, which has no summer time after 2037
        expected = [moment.astimezone(ZoneInfo(zone)) for moment in expected]
    assert [moment.isoformat() for moment in found] == [moment.isoformat() for moment in expected]


@pytest.mark.parametrize(
    ("value", "kind", "expected"),
    [
        (253402300800, pyarrow.timestamp("s"), "+10000-01-01 00:00:00"),
        (-800000, pyarrow.date32(), "-0221-09-04"),
        (86_400_000, pyarrow.date64(), "1970-01-02"),
        (1, pyarrow.time32("s"), "00:00:01"),
        ([1], pyarrow.list_(pyarrow.timestamp("ns")), '["1970-01-01 00:00:00.000000001"]'),
        ((14, 0, 3723500000000), pyarrow.month_day_nano_interval(), "14 mons 1 hours 2 mins 3.500000000 secs"),
        ((0, -1, -90 * 10**9), pyarrow.month_day_nano_interval(), "-1 days -1 mins -30.000000000 secs"),
        ([(1, 0, 0)], pyarrow.list_(pyarrow.month_day_nano_interval()), '["1 mons"]'),
        (b"0123456789abcdef", pyarrow.uuid(), b"0123456789abcdef"),
    ],
)  # fmt: skip
def test_values_that_python_has_no_type_for(value, kind, expected):
    assert values(pyarrow.table({"v": pyarrow.array([value], kind)})) == [expected]


def test_spark_timestamps_keep_their_nanoseconds_across_batches(tmp_path):
    table = pyarrow.table({"v": pyarrow.array(range(-2500, 2500), pyarrow.timestamp("ns"))})
    pyarrow.parquet.write_table(table, tmp_path / "t.parquet", flavor="spark", row_group_size=2100)
    assert values(tmp_path / "t.parquet") == values(table)


def as_older_pyarrow(path, array, counts):
    """Write INT96 as pyarrow 22 did, which counted the time of a day before 1970 backwards."""
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pyarrow.parquet.write_table(pyarrow.table({"v": array}), path, flavor="spark", **plain)
    data = re.sub(rb"cpp-arrow version \d\d", b"cpp-arrow version 22", path.read_bytes())
    day, epoch = 86_400 * 10**9, 2_440_588
    for days, time in (divmod(count, day) for count in counts if count < 0 and count % day):
        right, old = (time, epoch + days), (time - day, epoch + days + 1)
        data = data.replace(struct.pack("<qi", *right), struct.pack("<qi", *old))
    path.write_bytes(data)
    return path


@pytest.mark.parametrize(
    ("unit", "counts"),
    [
        ("us", [-1, -10**15, -2 * 10**16, 0, 18 * 10**15, 25 * 10**16]),
        ("ns", [-1, -616, -10**18 - 7, 616, 551616, 10**18]),
    ],
)  # fmt: skip
def test_spark_timestamps_before_1970_from_an_older_pyarrow(tmp_path, unit, counts):
    array = pyarrow.array(counts, pyarrow.timestamp(unit))
    nanoseconds = [count * {"us": 1000, "ns": 1}[unit] for count in counts]
    path = as_older_pyarrow(tmp_path / "t.parquet", array, nanoseconds)
    assert values(path) == values(pyarrow.table({"v": array}))
    nested = pyarrow.ListArray.from_arrays([0, 6], array)
    as_older_pyarrow(path, nested, nanoseconds)
    if unit == "ns":
        assert values(path) == values(pyarrow.table({"v": nested}))
    else:  # some lie outside the years that nanoseconds reach
        with pytest.raises(pbranch.InputError, match="column 'v' has nested INT96 timestamps"):
            values(path)
