"""What people type into an exported sheet, and what must stay as it was beside it."""

import re
import shlex

import openpyxl
import pytest

import pbranch
from tests.formats.libreoffice import needs_libreoffice, saved_again
from tests.formats.test_workbooks import save
from tests.helpers import rows, sql
from tests.migrating import load


@pytest.fixture
def main():
    return pbranch.open()["main"]


@pytest.fixture
def book(tmp_path):
    return tmp_path / "book.xlsx"


def committed(main, script):
    sql(main, script)
    main.commit("Rows")


def edited(main, book, **cells):
    """Export, and have openpyxl save the workbook with other values at some addresses."""
    main.export(book)
    opened = openpyxl.load_workbook(book)
    for address, value in cells.items():
        opened["t"][address] = value
    opened.save(book)
    return book


DATA = [["id", "n"], [1, 5], [2, 6]]


@pytest.mark.parametrize("total", [["Total", 11], [None, 11], ["All shops", 11]])
def test_a_footer_of_one_sheet_is_not_taken_from_the_others(main, book, total):
    save(book, DATA, **{"May sales": [*DATA, total]})
    with pytest.raises(pbranch.InputError, match=r"sheet 't'.*--sheet 'May sales' --skip-footer 1"):
        main.import_file(book, skip_footer=1)
    assert not list(main)


@pytest.mark.parametrize(("total", "status"), [(["Total", 11], 0), ([None, 11], 2)])
def test_the_hint_for_a_total_names_its_sheet(cli, book, total, status):
    save(book, DATA, **{"May sales": [*DATA, total]})
    hint = re.search(r"\((--.*?) leaves", cli("import first.db", book, status=status).err)[1]
    assert shlex.split(hint) == ["--sheet", "May sales", "--skip-footer", "1"]
    cli(f"import our.db {hint}", book)
    assert cli("export our.db -").out == "id,n\n1,5\n2,6\n"


def test_a_footer_of_every_sheet_is_skipped_only_as_far_as_the_shortest(main, book):
    save(book, [*DATA, ["Total", 11]], u=[*DATA, ["Sum", 11], ["Source: shop"]])
    with pytest.raises(pbranch.InputError, match="rows of data from sheet 't'"):
        main.import_file(book, skip_footer=2)
    main.import_file(save(book, [*DATA, ["Total", 11]], u=[*DATA, ["Sum", 11]]), skip_footer=1)
    assert [list(table) for table in rows(main).values()] == [[1, 2], [1, 2]]


@pytest.mark.parametrize("replace", [False, True])
@pytest.mark.parametrize("declared", ["INTEGER", "BOOLEAN", ""])
def test_true_and_false_in_a_column_of_flags(main, book, declared, replace):
    committed(
        main,
        f"CREATE TABLE t(id INTEGER PRIMARY KEY, ok {declared}); INSERT INTO t VALUES (1, 1), (2, 0), (3, 0)",
    )
    done = main.import_file(edited(main, book, B2=True, B3=False, B4=True), replace=replace)
    assert done.counts == {"t": [0, 0, 1]} and not done.schema
    assert sql(main, "SELECT id FROM t WHERE ok") == [(1,), (3,)]
    load(main, "id,ok / 1,False / 2,TRUE / 3,0", replace=replace)
    assert sql(main, "SELECT ok FROM t") == [(0,), (1,), (0,)]


def test_true_and_false_stay_words_elsewhere(main, book):
    committed(main, "CREATE TABLE t(s TEXT, a, n INTEGER); INSERT INTO t VALUES (1, 'TRUE', 7)")
    load(main, "s,a,n / TRUE,FALSE,true", replace=True)
    assert sql(main, "SELECT * FROM t") == [("TRUE", "FALSE", "true")]


def test_a_new_column_that_mixes_booleans_with_1_and_0(main, book):
    main.import_file(save(book, [["id", "ok"], [1, True], [2, 0], [3, False]]))
    assert sql(main, "SELECT ok FROM t") == [(1,), (0,), (0,)]


KEYS = ["", ", PRIMARY KEY (id)", ", PRIMARY KEY (r)", ", PRIMARY KEY (s, id)"]
AWKWARD = """CREATE TABLE t(id INTEGER, r REAL, s TEXT{});
    INSERT INTO t VALUES (1, 100.0 / 3, 'a' || char(13, 10) || 'b'), (2, 0.1 + 0.2, 'c' || char(13) || 'd')"""


@pytest.mark.parametrize("key", KEYS)
def test_openpyxl_rounds_to_16_digits_and_that_is_no_edit(main, book, key):
    committed(main, AWKWARD.format(key))
    assert openpyxl.load_workbook(edited(main, book))["t"]["B2"].value in (33.33333333333334, 0.3)
    assert not main.import_file(book, replace=True).counts


def test_an_edit_of_the_fifteenth_digit_is_one(main, book):
    committed(main, AWKWARD.format(KEYS[1]))
    main.import_file(edited(main, book, B2=33.3333333333334))
    assert main["t"][1]["r"] == 33.3333333333334


def test_a_csv_column_that_a_spreadsheet_rounded_keeps_its_reals(main):
    committed(main, AWKWARD.format(KEYS[1]))
    done = load(main, "id,r / 1,33.3333333333333 / 2,0.3")
    assert not done.counts and "keeping 33.333333333333336 for" in done.notices[0]
    assert load(main, "id,r / 1,33.333333333333336 / 2,0.3").counts == {"t": [0, 0, 1]}
    load(main, "id,r / 1,33.3333333333333", verbatim=True)
    assert sql(main, "SELECT r FROM t") == [(33.3333333333333,), (0.3,)]


@needs_libreoffice
def test_libreoffice_changes_line_ends_and_that_is_no_edit(tmp_path):
    branches = [pbranch.open()["main"] for _ in KEYS]
    paths = [tmp_path / f"{n}.xlsx" for n in range(len(KEYS))]
    for main, path, key in zip(branches, paths, KEYS):
        committed(main, AWKWARD.format(key))
        main.export(path)
    for main, path in zip(branches, saved_again(paths, "xlsx")):
        assert not main.import_file(path, replace=True).counts


PRICES = """CREATE TABLE t(id INTEGER, r REAL, s TEXT, n INTEGER, PRIMARY KEY ({}));
    INSERT INTO t VALUES (1, 100.0 / 3, '', ''), (2, 2.5, NULL, x'00'), (3, 0.1 + 0.2, 'c', 4)"""


@pytest.mark.parametrize("key", ["id", "id, r"])
def test_a_total_that_changes_the_keys_type_leaves_the_other_cells(main, book, key):
    committed(main, PRICES.format(key))
    before = sql(main, "SELECT r, s, n FROM t")
    done = main.import_file(edited(main, book, A5="Total", B5=36), replace=True)
    assert sql(main, "SELECT r, s, n FROM t WHERE id != 'Total'") == before
    assert done.counts == {"t": [1, 0, 0]}
    assert "the key 'id' changes from INTEGER to TEXT, because of 'Total' on line 5" in done.notices


def test_a_cell_that_changes_its_columns_type_leaves_the_others(main, book):
    committed(main, PRICES.format("id"))
    done = main.import_file(edited(main, book, B3="n/a", D4="n/a"), replace=True)
    assert sql(main, "SELECT r, n FROM t") == [
        (repr(100 / 3), ""),
        ("n/a", b"\0"),
        (repr(0.1 + 0.2), "n/a"),
    ]
    assert done.counts == {"t": [0, 0, 2]}


def test_another_key_leaves_the_other_cells(main, book):
    committed(main, PRICES.format("id, r"))
    before = sql(main, "SELECT * FROM t")
    main.import_file(edited(main, book), replace=True, key="id")
    assert sql(main, "SELECT * FROM t") == before


@pytest.mark.parametrize("declared", [None, "INTEGER", "NUMERIC"])
@pytest.mark.parametrize("saved", [1234567890123460000, 4111111111111110])
def test_a_long_integer_that_a_sheet_rounded_is_named(main, book, declared, saved):
    if declared:
        sql(main, f"CREATE TABLE t(id INTEGER PRIMARY KEY, n {declared})")
    done = main.import_file(save(book, [["id", "n"], [1, 10**15 - 1], [2, float(saved)]]))
    assert "lost their last digits, as a spreadsheet keeps only 15: 'B3' (" in "".join(done.notices)
    assert repr(main["t"][2]["n"]) == repr(saved)


def test_a_long_integer_that_a_spreadsheet_saved_as_csv_is_named(main):
    load(main, "id,n / 1,5")
    assert "line 2: '1.23457E+18'" in str(load(main, "id,n / 1,1.23457E+18").notices)
    assert main["t"][1]["n"] == 1234570000000000000


def test_a_long_integer_that_is_written_as_a_real_keeps_its_digits(main):
    load(main, f"id,n / 1,{2**60 + 1} / {2**60}.0,5")
    assert not load(main, f"id,n / 1,{float(2**60 + 1)}").counts
    load(main, f"id,n / 2,{2**60}.0")
    assert sql(main, "SELECT * FROM t") == [(1, 2**60 + 1), (2, 2**60), (2**60, 5)]


def test_a_large_number_of_few_digits_has_lost_none(main, book):
    done = main.import_file(save(book, [["id", "n"], [1, 6.02e23]]))
    assert "last digits" not in "".join(done.notices)
