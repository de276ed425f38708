"""Values that look like numbers, and what an import says about them."""

import io

import pytest

import pbranch


def imported(text, **options):
    """The values of column v, and the notices."""
    with pbranch.open() as db:
        done = db["main"].import_file(io.BytesIO(text.encode()), table="t", key="id", **options)
        return [row["v"] for row in db["main"]["t"].values()], "\n".join(done.notices)


def column(cells, delimiter=","):
    return f"id{delimiter}v\n" + "".join(f'{n}{delimiter}"{c}"\n' for n, c in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "delimiters", "example"),
    [
        (["7", "3,10", "3,1"], ",;\t", "3,10"),
        (["7", "3,10", "4,2"], ",;\t", "3,10"),
        (["1200,25", "3,10", "3,1"], ",;", "3,10"),
        (["1,2", "4,12", "5"], ",\t|", "1,2"),
        (["104", "101,102,103"], ",;", "101,102,103"),
        (["3.9", "3.10", "3.1"], ",", "3.10"),
        (["3.9", "3.10", "3.11"], ",", "3.10"),
        (["1001,12", "7,3", "5"], ",", "1001,12"),
        (["2019,20", "2020,21"], ",", "2019,20"),
    ],
)
def test_lists_and_versions_stay_text(cells, delimiters, example):
    for delimiter in delimiters:
        values, notices = imported(column(cells, delimiter))
        assert values == cells
        assert f"column 'v' stays text, because '{example}' may be a" in notices


def test_a_list_beside_decimals_and_the_override():
    assert imported('id,p,v\n1,"2,05",7\n2,3,"3,10"\n3,4,"3,1"\n')[0] == ["7", "3,10", "3,1"]
    assert imported('id,p,v\n1,"2,05","1,5"\n')[0] == [1.5]
    assert imported(column(["7", "3,10", "3,1"]), decimal=",")[0] == [7, 3.1, 3.1]


@pytest.mark.parametrize(
    "cells", [["2.50", "2.5", "3.75"], ["2,50", "2,5", "3,75"], ["3.10", "3.1", "22.04"]]
)
def test_two_spellings_of_an_amount_are_one_number_with_a_notice(cells):
    values, notices = imported(column(cells, ";"))
    assert values == [float(cell.replace(",", ".")) for cell in cells]
    assert f"'{cells[0]}' and '{cells[1]}' in column 'v' are read as one number" in notices


def test_a_list_does_not_pass_for_a_real(db):
    table = db["main"].create_table("t", {"id": "INTEGER", "v": "REAL"})
    lists = column(["7", "3,10", "3,1"]).encode()
    with pytest.raises(pbranch.InputError, match=r"line 3: '3,10' .* give --decimal ,"):
        db["main"].import_file(io.BytesIO(lists), table="t")
    db["main"].import_file(io.BytesIO(column(["3,1"]).encode()), table="t")
    assert table[0] == {"v": 3.1}


def test_a_list_casts_no_vote_on_the_decimal_mark():
    with pytest.raises(pbranch.InputError, match="'1,234' in column 'v' may have"):
        imported('id,tags,v\n1,"3,1","1,234"\n')


@pytest.mark.parametrize(("declared", "replace"), [("", False), ("INTEGER", True), ("REAL", True)])
def test_a_list_in_a_table_that_exists(db, declared, replace):
    table = db["main"].create_table("t", {"id": "INTEGER", "v": declared})
    db["main"].import_file(io.BytesIO(column(["3,10", "3,1"]).encode()), table="t", replace=replace)
    assert [row["v"] for row in db["main"][table.name].values()] == ["3,10", "3,1"]


@pytest.mark.parametrize(
    ("cells", "delimiter", "notice"),
    [
        (["3", "2,50"], ";", "decimal commas in column 'v': '2,50' is 2.5"),
        (["3,05"], ",", "decimal commas in column 'v': '3,05' is 3.05"),
        (["1,234.5"], ",", "thousands separators in column 'v': '1,234.5' is 1234.5"),
        (["1 234.5"], ",", "thousands separators in column 'v': '1 234.5' is 1234.5"),
        (["1'234"], ",", "thousands separators in column 'v': \"1'234\" is 1234"),
        (["a", "'=1"], ",", "formulas in column 'v': \"'=1\" is '=1'"),
    ],
)
def test_a_conversion_names_its_column_and_an_example(cells, delimiter, notice):
    assert notice in imported(column(cells, delimiter))[1]


@pytest.mark.parametrize("format", [".15g", ".16g", ".17g", ".18e", ".20f"])
def test_a_double_is_a_real_however_many_digits_it_is_printed_with(format):
    cells = [f"{number:{format}}" for number in (9.292987518487431, 1.5, 100 / 3, 0.1, 8.7)]
    assert imported(column(cells))[0] == list(map(float, cells))
    objects = ",".join(f'{{"id": {n}, "v": {cell}}}' for n, cell in enumerate(cells))
    assert imported(f"[{objects}]")[0] == list(map(float, cells))


def test_sixteen_digits_are_a_real_only_if_a_double_prints_so():
    assert imported("id,v\n1,9.292987518487431\n2,1.5\n")[0] == [9.292987518487431, 1.5]
    assert imported(column(["9007199254740.9931", "1.5"]))[0] == ["9007199254740.9931", "1.5"]


def test_each_converted_column_is_named():
    notices = imported("id;u;v\n1;1,5;2,5\n")[1]
    assert "'u': '1,5' is 1.5" in notices and "'v': '2,5' is 2.5" in notices


@pytest.mark.parametrize("cell", ["$2.50", "-$1,200", "2,50 €", "£3", "R$ 4", "USD 5", "6%", "(7)"])
def test_amounts_with_a_unit_stay_text_with_a_notice(cell):
    values, notices = imported(column([cell]))
    assert values == [cell] and f"'v' stays text, because of {cell!r} on line 2" in notices


@pytest.mark.parametrize(
    "value",
    [
        "[0.12345678901234567890123,1.5]",
        '{"a":[{"é":12345678901234567890.5}],"b":"0.12345678901234567890123","c":null}',
        "[1e-400,9e999,true]",
        "1e-400",
    ],
)
def test_json_numbers_keep_their_digits(value):
    assert imported(f'[{{"id": 1, "v": {value}}}]')[0] == [value]
