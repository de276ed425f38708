"""A header stays the header, whatever odd rows stand below it."""

import pytest

import pbranch
from tests.migrating import load


@pytest.fixture
def main():
    return pbranch.open()["main"]


@pytest.mark.parametrize(
    "text",
    [
        "name,age, / Ann,n/a,x / Bob,4,y",
        ",name,age / a,Ann,none / b,Bob,4",
        "id,v / a,x /  / b,y / 1,z / 2,w",
        "id,v / a,x / 1,z",
        "name,city,age / Ann,,n/a / Bob,Oslo,4",
        "name,,age,note / Ann,x,n/a, / Bob,y,4,z",
        "code,name / A1,Ann / B2,Bob / 33,Cy",
        "k,v / 1e3,a / 1000,b",
        "no,name / 1,Ann / 2,Bob / n/a,Cy / 4,Di",
        "id,name,w / 1,a,x / 2a,b,y / 3,c,z",
    ],
)
def test_the_first_line_is_the_header(main, text):
    header, *lines = filter(None, text.split(" / "))
    load(main, text)
    assert set(main["t"].columns) >= set(filter(None, header.split(",")))
    assert len(main["t"]) == len(lines)


@pytest.mark.parametrize(
    "text", ["name,age, / Ann,old,x / Bob,4,y", "k,v / a,x /  / b,y / 1,z / 2,w"]
)
def test_a_line_that_may_be_a_title_is_asked_about(main, text):
    with pytest.raises(pbranch.InputError, match="--header-line"):
        load(main, text)


@pytest.mark.parametrize("title", ["Stock list,May 2026,", "Stock,May, / ", "Stock,,"])
def test_a_title_of_two_cells_is_still_skipped(main, title):
    load(main, f"{title} / name,city,price / a,Oslo,2 / b,Rome,3")
    assert list(main["t"].columns) == ["name", "city", "price"]


@pytest.mark.parametrize(
    ("lines", "columns"),
    [
        (",,Sales,,Costs, / name,,n,m,q,p / a,x,1,2,3,4", "name column2 n m q p"),
        (",,Sales,,Costs, / name,,n,m,q,p / a,,1,2,3,4 / b,,5,6,7,8", "name n m q p"),
        (",Sales,,Costs, / ,n,m,q,p / a,1,2,3,4", "column1 n m q p"),
        ("Report / ,,Sales,,Costs, / name,,n,m,n,m / a,x,1,2,3,4", "name column2 n m n_2 m_2"),
        ("Who,,Sales,,Costs, / name,,n,m,q,p / a,x,1,2,3,4", "name column2 n m q p"),
        (",Sales,,, / name,,n,m,q / a,1,2,3,4", "name column2 n m q"),
    ],
)
def test_a_header_with_blanks_is_found_below_headings(main, lines, columns):
    assert "skipped a title" in str(load(main, lines).notices)
    assert list(main["t"].columns) == columns.split()


def test_repeated_headings_above_a_header_are_asked_about(main):
    with pytest.raises(pbranch.InputError, match=r"line 2 .*--header-line"):
        load(main, "Who,Sales,Sales / name,net,gross / a,1,2")


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,note,note,x", ["note", "note_2", "x"]),
        ("id,note,Note,note", ["note", "Note_2", "note_3"]),
        ("id,note,note,note_2", ["note", "note_3", "note_2"]),
    ],
)
def test_a_repeated_name_gets_a_number(main, header, names):
    assert f"calling column 3 {names[1]!r}" in str(load(main, f"{header} / 1,a,b,c").notices)
    load(main, f"{header} / 2,d,e,f")
    assert dict(main["t"]) == {1: dict(zip(names, "abc")), 2: dict(zip(names, "def"))}


def test_a_table_without_a_header_does_not_lose_a_row_to_one(main):
    load(main, "Oslo,NO / Rome,IT", no_header=True)
    with pytest.raises(pbranch.InputError, match="--no-header, or --header-line 1"):
        load(main, "Bern,CH / Oslo,NO / Rome,IT", replace=True)
    load(main, "city,land / Oslo,NO / Rome,IT", replace=True, header_line=1)
    assert list(main["t"].columns) == ["city", "land"]


def test_more_kinds_of_total_are_pointed_out(main):
    with pytest.raises(pbranch.InputError, match=r"line 4.*--skip-footer"):
        load(main, "id,v / 1,5 / 2,6 / ,11")
    assert "--skip-footer 1" in str(load(main, "id,v / 1,5 / 2,6 / Totals for May,11").notices)


@pytest.mark.parametrize("first", ["Ada,Lovelace,Rome,,n/a,q", "Ada,Lovelace,Rome,IT,unknown,q"])
def test_a_missing_number_makes_no_header_of_the_first_row(main, first):
    load(main, f"name,,city,,age,x / {first} / Lin,Wu,Oslo,NO,3,r / Max,Born,Bern,CH,4,s")
    assert list(main["t"].columns) == ["name", "column2", "city", "column4", "age", "x"]
