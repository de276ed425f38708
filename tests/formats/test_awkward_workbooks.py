"""Cells that a plain reading of a workbook gets wrong."""

import datetime

import pytest
import xlsxwriter

import pbranch
from pbranch.errors import InputError, LimitError


def imported(path, values, code="General", **options):
    with xlsxwriter.Workbook(path, options) as book:
        sheet, style = book.add_worksheet("t"), book.add_format({"num_format": code})
        sheet.write_row(0, 0, ["id", "v"])
        sheet.write_column(1, 0, range(len(values)))
        sheet.write_column(1, 1, values, style)
    main = pbranch.open()["main"]
    notices = main.import_file(path).notices
    return [main["t"][key]["v"] for key in range(len(values))], "\n".join(notices)


@pytest.mark.parametrize(
    ("days", "code", "from_1904", "expected"),
    [
        ((datetime.date(1850, 5, 5) - datetime.date(1899, 12, 30)).days, 14, False, "1850-05-05"),
        (-1.5, "yyyy-mm-dd hh:mm", True, "1903-12-30 12:00:00"),
        (0, "d mmm yyyy", True, "1904-01-01"),
        (-0.0625, "h:mm", True, "-01:30:00"),
        (0.0625, '[Red]h:mm "daily"', True, "01:30:00"),
        (45351, 31, False, "2024-02-29"),
        (0.5, 32, False, "12:00:00"),
        (-2, '0 "days";[Red]-0', False, -2),
        (1e10, 14, False, 10**10),
    ],
)
def test_dates_at_the_edges(tmp_path, days, code, from_1904, expected):
    assert imported(tmp_path / "b.xlsx", [days], code, date_1904=from_1904)[0] == [expected]


def test_formulas_that_were_never_worked_out_are_named(tmp_path):
    values, notices = imported(tmp_path / "b.xlsx", [0, "=1+1", "=2+2"])
    assert values == [0, 0, 0]
    assert "2 formula(s) from B3 on are saved as 0" in notices


def test_a_shared_string_counts_for_each_cell_that_has_it(tmp_path, monkeypatch):
    monkeypatch.setattr("pbranch.formats.workbooks.xlsx.MAX_INFLATED", 1 << 20)
    assert len(imported(tmp_path / "b.xlsx", ["x" * 30_000, *"y" * 50])[0]) == 51
    with pytest.raises(LimitError, match="repeated text inflates"):
        imported(tmp_path / "b.xlsx", ["x" * 30_000] * 50)


@pytest.mark.parametrize("text", ["_x005F_x0041_", "a_x0041\x01", "<r>a\r\nb</r>"])
def test_text_that_would_come_back_changed_is_not_exported(tmp_path, text):
    main = pbranch.open()["main"]
    main.create_table("t", {"id": "INTEGER", "v": "TEXT"}).put(1, {"v": text})
    with pytest.raises(InputError, match="cell B2"):
        main.export(tmp_path / "b.xlsx")
    assert not (tmp_path / "b.xlsx").exists()


def test_an_empty_key_comes_back_only_to_the_row_that_has_it(tmp_path):
    main = pbranch.open()["main"]
    table = main.create_table("t", {"k": "TEXT", "v": "INTEGER"})
    table.put_many({"": {"v": 1}, "a": {"v": 2}})
    main.export(tmp_path / "b.xlsx")
    table.put("", {"v": 5})
    main.commit("Rows")
    main.import_file(tmp_path / "b.xlsx", replace=True)
    assert dict(table) == {"": {"v": 1}, "a": {"v": 2}}
    del table[""]
    main.commit("Fewer")
    with pytest.raises(InputError, match="is blank"):
        main.import_file(tmp_path / "b.xlsx")
