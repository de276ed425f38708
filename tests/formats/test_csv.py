"""CSV, TSV and JSON files, as people really save them."""

import json
import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pbranch
from pbranch.formats import delimited, json_file

CLEAN = 'id,full name,zip,price\n1,Zoë,01067,1.5\n2,"Lin, Jr",99999,1200.25\n3,Max,,\n'
ROWS = {
    1: {"full name": "Zoë", "zip": "01067", "price": 1.5},
    2: {"full name": "Lin, Jr", "zip": "99999", "price": 1200.25},
    3: {"full name": "Max", "zip": None, "price": None},
}
SEMICOLONS = "id;full name;zip;price\n1;Zoë;01067;1,5\n2;Lin, Jr;99999;1.200,25\n3;Max;;\n"
SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 ": CLEAN.encode("utf-16-be"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "": CLEAN.replace("\n", "\r").encode(),
    " ": CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
    "  ": CLEAN.replace("\n", ",\n").rstrip("\n").encode(),
    "   ": CLEAN.replace(",", ", ").replace(",  ", ", ").encode(),
    "    ": b'"id","full name","zip","price"\n"1","Zo\xc3\xab","01067","1.50"\n'
    b'"2","Lin, Jr","99999","1,200.25"\n"3","Max","",""\n',
    "semicolons": SEMICOLONS.encode(),
    "decimal commas": CLEAN.replace("1.5", '"1,5"').replace("1200.25", '"1200,25"').encode(),
    "tabs": SEMICOLONS.replace(";", "\t").encode("utf-16"),
    "sep=": b"sep=;\r\n" + SEMICOLONS.encode(),
    "title": b"Prices, in euros;;;\n" + SEMICOLONS.encode(),
    "title  ": b"Stock, May\n\n" + SEMICOLONS.encode(),
    "title ": b'The "new" list\nExported:,today\n\n' + CLEAN.encode(),
    "blank rows": CLEAN.replace("\n", "\n\n,,,\n").encode(),
}


@pytest.fixture
def load(cli):
    def load(content, options="", name="t.csv", status=0):
        Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return cli(f"import our.db {name} {options}", status=status).err

    return load


def table(name="t"):
    with pbranch.open("our.db") as db:
        return dict(db["main"][name])


@pytest.mark.parametrize("detected", SAVED)
def test_a_saved_file_reads_as_the_clean_one(load, detected):
    assert detected.strip() in load(SAVED[detected])
    assert repr(table()) == repr(ROWS)


def test_headers_match_the_table_whatever_their_case_or_spacing(load, cli):
    load(CLEAN, "-m First")
    for options in ("", "--replace"):
        load(CLEAN.replace("id,full name,zip", " ID ,Full_Name,Zip"), options)
        assert cli("diff our.db").out == ""


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1", "-20", " 3 "], [1, -20, 3]),
        (["1", "2.50", "1e-05"], [1.0, 2.5, 1e-05]),
        (["1,234,567", "12"], [1234567, 12]),
        (["1.234", "5"], [1.234, 5.0]),
        (["x'00ff'"], [b"\0\xff"]),
        *[
            ([odd, "1"], None)
            for odd in [
                *("01067", "12345678901234567890", "+4930123", "12E3", "0.1234567890123456789"),
                *("1_000", "nan", "inf", "\u0663", "555 123 456", "192.168.100.200", "1.2.3", "5%"),
            ]
        ],
        (["9007199254740993", "0.5"], None),
    ],
)
def test_a_column_is_a_number_only_if_nothing_is_lost(load, cells, expected):
    load("id,v\n" + "".join(f'{key},"{cell}"\n' for key, cell in enumerate(cells)))
    assert repr([row["v"] for row in table().values()]) == repr(expected or cells)


@pytest.mark.parametrize(
    ("content", "line", "way_out"),
    [
        ("id,v\n1,a\n\n1,b\n", 4, "from line 2"),
        ('id,v\n1,"a\nb"\n ,b\n', 4, "--key"),
        ("id,name\nOslo,a\nOslo,b\n", 3, "unique: 'name'"),
        ("id,v\n1,a\n2,b,c\n3,d\n", 3, "quote"),
        ("id,v,w\n1,a,b\n2\n", 3, "fix the line"),
        ("id,v\n1,a\nid,v\n", 3, "remove"),
        ('id,v\n1,"a\n2,b\n', 2, "close its quote"),
        ("id;v\n1;1,234\n", 2, "--decimal"),
        ("id;v\n1;1.234\n", 2, "--decimal"),
        ("a,b;c\n1,2;3\n", 1, "--delimiter"),
        ("Details,,More\nid,a,b\nx,y,z\n", 1, "--header-line"),
        ("id;day;v\n1;24.12;1,250\n", 2, "--decimal"),
        ("1,Ada,36\n2,Lin,20\n", 1, "--header-line"),
        ("Stock, May\nid,name\n1,Ada\n", 2, "--header-line"),
        ("email\na@x.org;b@x.org\nc@x.org;d@x.org\n", 2, "--header-line"),
        ("name,note,\nAda,x,\n\nLin,y,z\nBob,q,r\n", 4, "--header-line"),
        ("1,2\n3,4\n", 1, "--header-line"),
        ("id,v\n1,a\n2,Привет\n".encode("cp1251"), 3, "--encoding"),
        ("id,v\n1,é\n".encode() + b"2,\xe9\n", 3, "--encoding"),
    ],
)
def test_a_refusal_names_the_line_and_the_way_out(load, content, line, way_out):
    message = load(content, status=2).splitlines()[-1]
    assert f"line {line}" in message and way_out in message
    assert os.listdir() == ["t.csv"]


def test_keys_and_notes_on_odd_columns(load):
    notes = load("id;n;m\n1,0;1.090.872;1\n2,0;66.740;n/a\n3,0;5;3\n")
    assert "'m' stays text, because of 'n/a' on line 3" in notes
    assert (
        repr([(key, row["n"]) for key, row in table().items()])
        == "[(1, 1090872), (2, 66740), (3, 5)]"
    )
    assert "line 4 looks like a total" in load("v,n\n1.1,1\n1.10,2\nTotal,3\n", name="u.csv")
    assert list(table("u")) == ["1.1", "1.10", "Total"]
    assert "'data' may hold" in load('{"data": [{"id": 1}]}', name="v.json", status=2)


def test_flags_override_what_is_detected(load):
    text = "a;b\n1;2\nk;имя\nx;1,234\n".encode("cp1251")
    load(text, "--encoding cp1251 --delimiter ';' --decimal , --header-line 3 --key K")
    assert table() == {"x": {"имя": 1.234}}


def test_an_import_updates_by_key_all_or_nothing(load):
    load(CLEAN)
    assert "line 3" in load("price,id\n7,1\nfree,2\n", status=2)
    assert "--replace" in load("id,colour\n1,red\n", status=2)
    assert table() == ROWS
    load("price,id\n7,1\n8,4\n")
    assert table() == ROWS | {
        1: ROWS[1] | {"price": 7.0},
        4: dict.fromkeys(ROWS[1]) | {"price": 8.0},
    }


def test_replace_shows_only_what_really_changed(load, cli):
    load("id,name,n,gone\n1,a,1,\n2,b,2,\n3,c,3,\n", name="v1.csv")
    assert "--table v1 --replace" in load("id,name,n\n", "--replace", name="other.csv")
    load("n,id,title,new\n1,1,a,\n2.5,2,b,\n4,4,d,x\n", "--replace --table v1")
    lines = cli("diff our.db").out.splitlines()
    assert "  ~ name renamed to title" in lines
    assert lines[-3:] == [
        "~ v1 2 n: 2 -> 2.5",
        "- v1 3 name=c|n=3|gone=NULL",
        "+ v1 4 n=4.0|title=d|new=x",
    ]


@pytest.mark.parametrize(
    ("first", "options", "second", "counts"),
    [
        ("id,p\n1,a\n2,b\n", "", "id,p\n1,a\n2,b\n2a,c\n", "1 added, 0 removed, 0 modified"),
        (
            "id,p\n1,2.50\n2,3.00\n3,4\n",
            "",
            "id,p\n1,2.50\n2,3.00\n3,n/a\n",
            "0 added, 0 removed, 1 modified",
        ),
        ("id,p\n1,7\n2,8\n", "", "id,p\n1,007\n2,8\n", "0 added, 0 removed, 1 modified"),
        ("n,sku\n1,a\n2,b\n", "--key sku", "n,code\n1,a\n3,b\n", "0 added, 0 removed, 1 modified"),
        (
            "a,b\nx,1\ny,2\n",
            "--no-key",
            "a,b,c\nw,0,\nx,1,\ny,2,\n",
            "1 added, 0 removed, 0 modified",
        ),
    ],
)
def test_a_change_of_form_is_no_change_of_rows(load, cli, first, options, second, counts):
    load(first, f"{options} -m First")
    load(second, "--replace")
    assert cli("diff our.db --stat").out.splitlines()[-1] == f"t: {counts}"


def test_a_file_without_a_key_imported_twice(load):
    for _ in range(2):
        load("a,b\nx,2.50\ny,3\ny,3\n", "--no-key")
    assert len(table()) == 3


def test_an_empty_column_takes_its_type_later(load):
    load("id,n\n")
    load("id,n\n1,5\n", "--replace")
    assert table() == {1: {"n": 5}}
    assert "--decimal" in load("id\tn\n1\t5.000\n", status=2)


@pytest.mark.parametrize(
    "title",
    [
        "Exported:,2024-05-01\n",
        "Stock, May\n\n",
        "# made by x, v1\n",
        ",Report\n",
        "Report,May 2024,\n",
    ],
)
def test_titles_of_several_cells(load, title):
    extra = "," * (title.count(",") > 1)
    load(f"{title}id,name{extra and ',age'}\n1,Ada{extra}\n2,Lin{extra}\n")
    assert [row["name"] for row in table().values()] == ["Ada", "Lin"]


def test_a_word_in_the_first_row_of_numbers_is_no_header(load):
    load("name,score\n\nAda,n/a\nBob,3\nCy,4\n")
    assert list(table()) == ["Ada", "Bob", "Cy"]


@pytest.mark.parametrize("word", ["JOSÉ\u2019S", "„Fuß“", "«\xa0déjà mangé\xa0»"])
def test_windows_1252_that_happens_to_hold_utf_8(load, word):
    load(f"id,v\n1,{word}\n2,é!\n".encode("cp1252"))
    assert table()[1]["v"] == word


def test_tabs_without_quoting(load):
    content = 'id\tv\n1\t"Heroes\n2\tx\n3\t12 inch"\n'
    assert "--no-quotes" in load(content, name="t.tsv")
    load(content, "--no-quotes --replace", name="t.tsv")
    assert [row["v"] for row in table().values()] == ['"Heroes', "x", '12 inch"']


def test_json_that_is_no_list_of_rows_or_would_be_rounded(load):
    load('[{"id": 1, "v": 12345678901234567890.5}]', name="t")
    assert table() == {1: {"v": "12345678901234567890.5"}}
    assert "records" in load('{"id": {"0": 1}, "v": {"0": 2}}', name="t.json", status=2)
    assert "empty" in load("", "--replace", name="t.json", status=2)
    load('{"id": 2, "v": [{"a": 1}]}', name="t.jsonl")


def test_constraints_hold_and_stay(load, cli):
    load("id\n1\n", "--table other")
    cli("our.db 'CREATE TABLE t (id INTEGER PRIMARY KEY, u INT UNIQUE, d TEXT DEFAULT x)'")
    assert "UNIQUE" in load("id,u\n1,5\n2,5\n", status=2)
    load("id,u\n1,5\n2,6\n")
    load("id,u\n1,6\n2,5\n")
    assert table() == {1: {"u": 6, "d": "x"}, 2: {"u": 5, "d": "x"}}
    assert "UNIQUE" in load("id,u,new\n1,a,1\n2,a,2\n", "--replace", status=2)


def test_formulas_stay_text(load, cli):
    load('k,=v,n\na,=1+1,-1\nb,@x,-2.5\nc,"x;=1",0\n')
    assert cli("export our.db -").out == "k,'=v,n\na,'=1+1,-1.0\nb,'@x,-2.5\nc,\"x;=1\",0.0\n"
    assert cli("export our.db - --verbatim").out.startswith("k,=v,n\na,=1+1,")


texts = st.text(" ,;\t\"'\n\r=-+@0159.xé|", max_size=5) | st.sampled_from(
    ["NULL", "x'00'", "k", "1,234"]
)
cells = st.none() | texts | st.integers(-5, 5) | st.floats(allow_nan=False) | st.binary(max_size=1)


@settings(max_examples=settings().max_examples // 2)
@given(
    st.sampled_from(["k TEXT PRIMARY KEY", "k TEXT", "k NOT NULL PRIMARY KEY"]),
    st.lists(st.tuples(texts.filter(str.strip), cells, cells, cells, cells), max_size=5),
    st.sampled_from(["t.csv", "t.csv --verbatim", "t.tsv", "t.json", "t.jsonl"]),
    st.sampled_from(["", "--replace"]),
)
def test_export_then_import_gives_an_empty_diff(cli, key, rows, target, options):
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        with pbranch.open("our.db") as db, db["main"].connect() as connection:
            connection.execute(f"CREATE TABLE t ({key}, a TEXT, b INTEGER, c REAL, d)")
            connection.executemany("REPLACE INTO t VALUES (?, ?, ?, ?, ?)", rows)
        cli("commit our.db -m First")
        cli(f"export our.db {target}")
        cli(f"import our.db {target.split()[0]} {options}")
        assert cli("diff our.db").out == ""
        os.chdir("..")


@pytest.mark.parametrize("name", ["t.json", "t.jsonl"])
def test_json(load, name, monkeypatch):
    monkeypatch.setattr(json_file, "_CHUNK", 7)
    rows = [
        {"id": 1, "v": {"a": [1]}, "n": 1, "s": "007"},
        {"id": 2, "v": 10**20, "n": 0.5, "b": True},
    ]
    text = json.dumps(rows, indent=1) if name == "t.json" else "\n".join(map(json.dumps, rows))
    load(text.encode("utf-16"), name=name)
    assert table() == {
        1: {"v": '{"a":[1]}', "n": 1.0, "s": "007", "b": None},
        2: {"v": str(10**20), "n": 0.5, "s": None, "b": 1},
    }
    load('{"id": 1, "n": 2}\n{"id": 2, "s": "x"}', name=name)
    assert [(row["n"], row["s"]) for row in table().values()] == [(2.0, "007"), (0.5, "x")]
    for bad in ['{"id": 3}\n{"id": 4,}', '[{"id": 3},\n4]', '\n{"id": 3, "id": 4}', '[{"id": 3}\n']:
        assert "line 2" in load(bad, name=name, status=2)


def test_a_line_past_the_limit(load, monkeypatch):
    monkeypatch.setattr(delimited, "MAX_LINE", 100)
    assert "line 2 is over the limit" in load("id,v\n1," + "x" * 200, status=2)


def test_csv_spectrum(cli, data):
    files = sorted((data / "csv-spectrum" / "csvs").iterdir())
    assert len(files) == 11
    for file in files:
        cli("import our.db --text", file)
        found = json.loads(cli(f"export our.db - --as json --table {file.stem}").out)
        expected = json.loads((file.parents[1] / "json" / f"{file.stem}.json").read_text())
        assert sorted(found, key=str) == sorted(expected, key=str), file.name


def test_thirty_versions_of_the_sp500(cli, data):
    for file in sorted((data / "sp500").iterdir()):
        cli(f"import our.db --table companies --key Symbol --replace -m {file.stem}", file)
    assert len(cli("log our.db").out.splitlines()) == 1 + 30
    assert (
        cli("diff our.db main~29 main~15 --stat").out
        == "companies: 35 added, 38 removed, 467 modified\n"
    )
    assert (
        cli("diff our.db main~14 main --stat").out == "companies: 5 added, 5 removed, 9 modified\n"
    )
    story = cli("history our.db companies AOS").out
    assert '+ AOS Name="A.O. Smith Corp"' in story and "CIK: 91142 -> 4343243243432434" in story


@pytest.mark.parametrize("mark, options", [(b"\xef\xbb\xbf", ""), (b"", "--encoding utf-8")])
def test_a_file_that_claims_an_encoding_is_still_checked(load, mark, options):
    error = load(mark + b"id,name\n1,Ada\n2,Zo\xeb\n", options, status=2)
    assert "line 3 is not utf-8" in error
