"""Workbooks give the rows that the same data gives as CSV."""

import datetime
import io
import shutil
import subprocess
import zipfile

import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import pbranch

HEADER = ["id", "zip", "price", "day", "at", "ok", "note"]
ROWS = [
    [1, "01067", 1.234, datetime.date(2024, 2, 29), datetime.datetime(2024, 1, 2, 10, 30), True, "Zoë  & <b>"],
    [2, "20095", 3, datetime.date(1999, 1, 1), datetime.datetime(2024, 1, 3), False, None],
    [3, "80331", None, None, None, None, "two\nlines"],
]  # fmt: skip
CSV = """id,zip,price,day,at,ok,note
1,01067,1.234,2024-02-29,2024-01-02 10:30:00,TRUE,Zoë  & <b>
2,20095,3,1999-01-01,2024-01-03 00:00:00,FALSE,
3,80331,,,,,"two\nlines"
"""


def save(path, rows=(HEADER, *ROWS), edit=lambda sheet: None, **sheets):
    book = openpyxl.Workbook()
    book.active.title = "t"
    for row in rows:
        book.active.append(row)
    for name, others in sheets.items():
        sheet = book.create_sheet(name)
        for row in others:
            sheet.append(row)
    edit(book.active)
    book.save(path)
    return path


def run(branch, statement, values=()):
    with branch.connect() as connection:
        connection.execute(statement, values)


def loaded(source, **options):
    main = pbranch.open()["main"]
    notices = main.import_file(source, **options).notices
    return {name: repr(dict(main[name])) for name in main}, "\n".join(notices)


@pytest.fixture(scope="module")
def as_csv():
    return loaded(io.BytesIO(CSV.encode()), table="t")[0]


@pytest.fixture
def book(tmp_path):
    return tmp_path / "book.xlsx"


def titled(sheet):
    sheet.insert_rows(1, 2)
    sheet["A1"] = "Stock in May"
    sheet.merge_cells("A1:C1")


def padded(sheet):
    for line in (2, 3, 4):
        sheet[f"B{line}"] = int(sheet[f"B{line}"].value)
        sheet[f"B{line}"].number_format = "00000"


def typed_as_text(sheet):
    for row in sheet["A2:C4"]:
        for cell in row:
            cell.value = None if cell.value is None else str(cell.value)


WAYS = {
    "clean": lambda sheet: None,
    "titled": titled,
    "blank rows": lambda sheet: sheet.insert_rows(3, 2),
    "away from the corner": lambda sheet: sheet.move_range("A1:G4", rows=3, cols=2),
    "1904": lambda sheet: setattr(sheet.parent, "epoch", CALENDAR_MAC_1904),
    "iso dates": lambda sheet: setattr(sheet.parent, "iso_dates", True),
    "formatted far below": lambda sheet: setattr(sheet["ZZ60000"], "number_format", "0.00"),
    "zeros by format": padded,
    "numbers as text": typed_as_text,
    "an empty sheet": lambda sheet: sheet.parent.create_sheet("Sheet2"),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_workbook_reads_as_its_csv(book, as_csv, way):
    assert loaded(save(book, edit=WAYS[way]))[0] == as_csv


@pytest.mark.heavy
@pytest.mark.skipif(not shutil.which("soffice"), reason="needs LibreOffice")
@pytest.mark.parametrize("format", ["xlsx", "xls", "ods"])
def test_so_does_one_that_libreoffice_saved(tmp_path, as_csv, format):
    ways = [save(tmp_path / f"{way}.xlsx", edit=edit) for way, edit in WAYS.items()]
    sums = save(
        tmp_path / "sums.xlsx", [["id", "n", "e"], [1, "=2*3", "=1/0"], [2, "=B2+1", "=B2"]]
    )
    main = pbranch.open()["main"]
    run(main, "CREATE TABLE t(id INTEGER PRIMARY KEY, r REAL, s TEXT)")
    main["t"].put_many({1: {"r": 0.1 + 0.2, "s": "=1+1"}, 2**62: {"r": 2.0, "s": "007"}})
    main.export(tmp_path / "ours.xlsx")
    out, profile = tmp_path / "out", f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--convert-to", format, "--outdir", out]
    subprocess.run([*command, *ways, sums, tmp_path / "ours.xlsx"], check=True, capture_output=True)
    for way in WAYS:
        assert loaded(out / f"{way}.{format}")[0] == as_csv, way
    rows, notices = loaded(out / f"sums.{format}")
    assert rows == {"t": repr({1: {"n": 6, "e": "#DIV/0!"}, 2: {"n": 7, "e": "6"}})}
    assert "C2 #DIV/0!" in notices
    assert not main.import_file(out / f"ours.{format}", replace=True).counts


def test_each_visible_sheet_is_a_table_or_one_is_picked(book):
    def hide(sheet):
        sheet.parent["old"].sheet_state = "hidden"

    save(book, edit=hide, u=[["id"], [7]], old=[["id"], [8]])
    tables, notices = loaded(book)
    assert list(tables) == ["t", "u"] and "'old', which is hidden" in notices
    assert loaded(book, sheet="OLD", table="v")[0] == {"v": "{8: {}}"}
    assert list(loaded(book, table="u")[0]) == ["u"]
    with pytest.raises(pbranch.InputError, match="--sheet: 't', 'u'"):
        loaded(book, table="v")
    with pytest.raises(pbranch.InputError, match="no sheet 'x': the workbook has 't'"):
        loaded(book, sheet="x")


def test_a_lone_sheet_without_a_name_takes_the_files(book):
    save(book, edit=lambda sheet: setattr(sheet, "title", "Tabelle1"))
    assert list(loaded(book)[0]) == ["book"]


def test_a_bad_sheet_is_named_and_none_is_imported(book, db):
    save(book, u=[["id"], [7], [7]])
    with pytest.raises(pbranch.InputError, match="sheet 'u': line 3"):
        db["main"].import_file(book, key="id")
    assert not list(db["main"])


def test_errors_and_unsaved_formulas_are_named(book):
    rows, notices = loaded(save(book, [["id", "n"], [1, 5], [2, "#N/A"]]))
    assert "'#N/A'" in rows["t"] and "B3 #N/A" in notices
    save(book, [["id", "n"], [1, 5], ["Total", "=SUM(B2:B2)"]])
    with pytest.raises(pbranch.InputError, match="cell B3 is a formula with no saved value"):
        loaded(book)
    assert loaded(book, skip_footer=1)[0] == {"t": "{1: {'n': 5}}"}


def test_a_decimal_comma_in_text_never_rereads_a_number(book):
    save(book, [["id", "n"], [1, 1.234], [2, "2,05"]])
    assert loaded(book)[0] == {"t": "{1: {'n': '1.234'}, 2: {'n': '2,05'}}"}
    assert loaded(book, decimal=",")[0] == {"t": "{1: {'n': 1.234}, 2: {'n': 2.05}}"}


def test_a_far_cell_and_an_inflating_archive_are_refused(book):
    save(book, edit=lambda sheet: sheet.__setitem__("XFD1048576", 1))
    with pytest.raises(pbranch.LimitError, match="as far as XFD1048576"):
        loaded(book)
    with zipfile.ZipFile(save(book), "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/filler.xml", bytes(65 << 20))
    with pytest.raises(pbranch.LimitError, match="inflates to 65 MiB"):
        loaded(book)


def test_the_content_counts_for_more_than_the_name(tmp_path, as_csv):
    assert loaded(save(tmp_path / "t.csv"))[0] == as_csv
    assert loaded(io.BytesIO((tmp_path / "t.csv").read_bytes()))[0] == as_csv
    (tmp_path / "t.xls").write_bytes(CSV.encode())
    assert loaded(tmp_path / "t.xls")[0] == as_csv


@pytest.mark.parametrize(
    "start, name",
    [
        (b"PK\3\4 and no more", "cut off or damaged"),
        (b"\xd0\xcf\x11\xe0" + "EncryptedPackage".encode("utf-16-le"), "password"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), "no xls workbook"),
        (b"<html><table><tr><td>1", "web page"),
        (b"ARROW1\0\0", "Arrow"),
        (b"12345678DUCK@\0", "DuckDB"),
        (b"\xfd7zXZ\0", "compressed"),
    ],
)
def test_a_kind_that_cannot_be_read_is_named(start, name):
    with pytest.raises(pbranch.InputError, match=name):
        loaded(io.BytesIO(start), table="t")


AWKWARD = [
    None, "", " a ", "=1+1", "'=1", "01067", "12", "1.50", "<r>x</r>", "_x000D_", "a\r\nb\x01", "#N/A", "TRUE",
    "http://example.invalid", "😀", 0, -7, 10**15 + 1, 2**63 - 1, -(2**63), 0.1 + 0.2, 2.0, 1e300, 5e-324,
    float("inf"), b"", b"\0\xff",
]  # fmt: skip


@pytest.mark.parametrize("replace", [False, True])
def test_importing_an_export_changes_nothing(db, book, replace):
    main = db["main"]
    run(main, "CREATE TABLE t(id INTEGER PRIMARY KEY, a, b TEXT, c REAL, d INTEGER)")
    run(main, "CREATE TABLE keyless(n, a)")
    run(main, "CREATE TABLE pairs(k TEXT, j, v, PRIMARY KEY (k, j))")
    run(main, "CREATE TABLE unused(id INTEGER PRIMARY KEY, a TEXT)")
    for n, cell in enumerate(AWKWARD):
        run(main, "INSERT INTO t VALUES (?, ?, ?, ?, ?)", [2**60 + n, *[cell] * 4])
        run(main, "INSERT INTO keyless VALUES (?, ?)", [n, cell])
        run(main, "INSERT INTO pairs VALUES (?, ?, 1)", [f"0{n}", cell or n])
    main.commit("Rows")
    assert main.export(book) == 3 * len(AWKWARD)
    main.import_file(book, replace=replace)
    assert not main.status()


def test_an_export_is_frozen_fitted_exact_and_has_no_formula(db, book):
    main = db["main"]
    run(main, "CREATE TABLE t(id INTEGER PRIMARY KEY, r REAL, zip TEXT, s TEXT)")
    main["t"][2**53 + 1] = {"r": 0.1 + 0.2, "zip": "10115", "s": "=" + "1+" * 15 + "1"}
    main.export(book)
    sheet = openpyxl.load_workbook(book)["t"]
    assert [cell.value for cell in sheet[2]][:3] == [str(2**53 + 1), 0.1 + 0.2, "10115"]
    assert sheet["D2"].data_type == "s" and sheet.freeze_panes == "A2"
    assert sheet.column_dimensions["D"].width > 32 > sheet.column_dimensions["C"].width
    assert loaded(book)[0] == {"t": repr(dict(main["t"]))}


@pytest.mark.parametrize(
    "table, text, complaint",
    [("t", "😀" * 20_000, "32,767 characters"), ("n" * 32, "", "31 characters"), ("a/b", "", "name a sheet")],
    ids=["long text", "long name", "odd name"],
)  # fmt: skip
def test_what_a_sheet_cannot_hold_is_an_error(db, book, table, text, complaint):
    run(db["main"], f'CREATE TABLE "{table}" AS SELECT ? AS s', [text])
    book.write_text("before")
    with pytest.raises(pbranch.Error, match=complaint):
        db["main"].export(book)
    assert book.read_text() == "before"
