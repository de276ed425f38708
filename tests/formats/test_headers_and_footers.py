"""Files with no header, part of one, or rows below the data."""

import io
import re

import pytest

import pbranch
from pbranch.formats.sheets import sheet


@pytest.fixture
def load(db):
    def load(text, **options):
        done = db["main"].import_file(io.BytesIO(text.encode()), table="t", **options)
        return "\n".join(done.notices)

    return load


def test_without_a_header_columns_are_named_for_their_places(db, load):
    with pytest.raises(pbranch.InputError, match="--no-header"):
        load("1,Oslo\n2,Rome\n")
    load("1,Oslo,\n2,Rome,\n", no_header=True)
    assert dict(db["main"]["t"]) == {1: {"column2": "Oslo"}, 2: {"column2": "Rome"}}


def test_without_a_header_columns_are_the_tables(db, load, users):
    db["main"].import_file(io.BytesIO(b"3;Max;\n"), table="users", no_header=True)
    assert users[3] == {"name": "Max", "age": None}
    with pytest.raises(pbranch.InputError, match=r"2 column\(s\) and the table 3"):
        db["main"].import_file(io.BytesIO(b"4,50\n"), table="users", no_header=True)


def test_without_a_header_no_row_is_a_title_or_a_repeat(db, load):
    load("a,\nb,c\na,\n", no_header=True, no_key=True)
    load("Title\nx,y\nx,y\n", no_header=True, header_line=2)
    assert len(db["main"]["t"]) == 5


@pytest.mark.parametrize(
    ("text", "doubted"),
    [
        ("Oslo,Norway\nRome,Italy\n", True),
        ("Oslo,700000\nRome,2800000\n", True),
        ("city,people\nRome,2800000\n", False),
        ("city,founded\nOslo,1040-01-01\n", False),
    ],
)
def test_a_header_that_may_be_data_is_pointed_out(load, text, doubted):
    assert ("--no-header" in load(text)) == doubted
    assert "--no-header" not in load(text)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id,q,", ["q", "column3"]),
        ("id,,q", ["column2", "q"]),
        ("id,Column3, ", ["Column3", "column3_"]),
    ],
)
def test_blank_headers_are_named(db, load, header, names):
    assert "has no header" in load(f"{header}\n1,a,b\n")
    load(f"{header}\n2,c,d\n")
    assert dict(db["main"]["t"]) == {1: dict(zip(names, "ab")), 2: dict(zip(names, "cd"))}


@pytest.mark.parametrize(
    "footer", ["Total,,3.5\n", "\nGRAND TOTAL:,,3.5\n,,\n", "Summe,,3.5\nSource: shop,,\n"]
)
def test_the_warning_of_a_total_names_what_leaves_it_out(cli, tmp_path, footer):
    (tmp_path / "t.csv").write_text("id,name,price\n1,a,1.5\n\n2,b,2\n" + footer)
    option = re.search(r"--skip-footer \d", cli("import first.db t.csv").err)[0]
    cli(f"import our.db t.csv {option}")
    assert cli("export our.db -").out == "id,name,price\n1,a,1.5\n2,b,2.0\n"


def test_a_footer_may_have_any_shape(db, load):
    text = "id,name,price\n1,a,1.5\nTotal,1.5\n"
    with pytest.raises(pbranch.InputError, match=r"line 3 .*--skip-footer"):
        load(text)
    assert "skipped the footer, from line 3" in load(text, skip_footer=1)
    assert list(db["main"]["t"]) == [1]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id\n1\n", {"skip_footer": 2}, "has 1 row"),
        ("id\n1\n", {"skip_footer": -1}, "count of rows"),
        ('[{"id": 1}]', {"skip_footer": 1}, "for CSV, TSV and workbooks"),
        ('[{"id": 1}]', {"no_header": True}, "for CSV, TSV and workbooks"),
    ],
)
def test_a_layout_that_the_file_cannot_have(load, text, options, message):
    with pytest.raises(pbranch.InputError, match=message):
        load(text, **options)


def test_plain_utf_8_is_checked_in_one_pass(load, monkeypatch):
    passes, chunks = [], sheet._chunks
    monkeypatch.setattr(sheet, "_chunks", lambda file: passes.append(file) or chunks(file))
    load("id,name\n1,Zoë\n")
    assert len(passes) == 1
