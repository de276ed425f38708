"""Writing tables as an xlsx workbook. A table or value that a worksheet cannot hold is an error."""

import re
from collections.abc import Callable, Sequence
from math import isfinite
from tempfile import TemporaryDirectory
from typing import Any

from pbranch.errors import InputError, LimitError
from pbranch.extras import require
from pbranch.formats.sheets.celltext import to_text
from pbranch.formats.sheets.sheet import Progress
from pbranch.formats.table_columns import column_batches
from pbranch.formats.workbooks.grid import address
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Cell

_ROWS = 1_048_576
_CHARACTERS = 32_767  # in a cell, counted in UTF-16
_DIGITS = 10**15  # Excel rounds an integer from here on
_SHEET_NAME = re.compile(r"(?!'|history$)[^\[\]:*?/\\\0-\x1f]{1,31}(?<!')", re.IGNORECASE)
# xlsx reads text such as _x0041_ as an escape. XlsxWriter protects such text, except where its last
# _ also starts the next escape (_MISREAD). In rich text, it escapes everything twice (_ESCAPED).
_ESCAPED = re.compile(r"_x[0-9a-fA-F]{4}_|[\0-\x08\x0b-\x1f\ufffe\uffff]")
_MISREAD = re.compile(r"_x[0-9a-fA-F]{4}(_x[0-9a-fA-F]{4}_|[\0-\x08\x0b-\x1f\ufffe\uffff])")
_WIDTHS = (8, 60)  # the least and greatest width of a column, in characters
_ELSEWHERE = "export it as CSV, Parquet or SQLite"


class _Exact(float):
    """A float that is always formatted with all its digits.

    XlsxWriter formats a number to 16 digits, but a double may need 17.
    """

    def __format__(self, specification: str) -> str:
        return float.__repr__(self)


def write(
    path: str, tables: Sequence[TableValue], note: Callable[[str], None], progress: Progress
) -> None:
    """Write each table as a worksheet of a new workbook at `path`."""
    xlsxwriter = require("xlsxwriter", "excel", "writing a workbook")
    _check(tables)
    total, done = sum(table.rows.size for table in tables), 0
    with TemporaryDirectory() as folder:
        book = xlsxwriter.Workbook(path, {"constant_memory": True, "tmpdir": folder})
        book.use_zip64()
        try:
            for table in tables:
                _Writer(book, table).write(note, lambda n, _: progress(done + n, total))  # noqa: B023
                done += table.rows.size
            book.close()
        except xlsxwriter.exceptions.FileCreateError as error:
            raise error.args[0] from None
        finally:
            for sheet in book.worksheets():
                sheet.row_data_fh.close()


def _check(tables: Sequence[TableValue]) -> None:
    """Raise an error if there is no table, or a table's name or size does not suit xlsx."""
    if not tables:
        raise InputError("there is no table to export")
    names: dict[str, str] = {}
    for table in tables:
        name = table.schema.name
        if not _SHEET_NAME.fullmatch(name) or names.setdefault(name.lower(), name) != name:
            raise InputError(
                f"{name!r} cannot name a sheet, which takes 31 characters and none of []:*?/\\:"
                f" rename the table, choose others with --table, or {_ELSEWHERE}"
            )
        if table.rows.size >= _ROWS:
            raise LimitError(
                f"table {name!r} has {table.rows.size:,} rows, and a sheet holds"
                f" {_ROWS - 1:,} below its header: {_ELSEWHERE}"
            )


class _Writer:
    """Writes one table as a worksheet, with a frozen header and fitted column widths."""

    def __init__(self, book: Any, table: TableValue) -> None:
        self._table = table
        self._sheet = book.add_worksheet(table.schema.name)
        self._columns = table.schema.stored_columns
        self._bold = book.add_format({"bold": True, "bottom": 1})
        # TEXT columns are formatted as Text, so that a 01067 typed there later stays text too.
        text = book.add_format({"num_format": "@"})
        self._styles = [text if column.holds is str else None for column in self._columns]
        self._whole = book.add_format({"num_format": "0"})  # or a long integer shows as 1.2E+11

    def write(self, note: Callable[[str], None], progress: Progress) -> None:
        sheet, line, blank = self._sheet, 0, 0
        sheet.freeze_panes(1, 0)
        widths = [len(column.name) for column in self._columns]
        for place, column in enumerate(self._columns):
            self._text(0, place, column.name, self._bold)
        for columns in column_batches(self._table, progress):
            for place, cells in enumerate(columns):
                widths[place] = max(widths[place], *(len(str(cell)) for cell in set(cells)))
            for row in zip(*columns):
                line += 1
                blank += all(cell is None or not str(cell).strip() for cell in row)
                for place, cell in enumerate(row):
                    self._cell(line, place, cell)
        for place, (width, style) in enumerate(zip(widths, self._styles)):
            sheet.set_column(place, place, min(max(width + 2, _WIDTHS[0]), _WIDTHS[1]), style)
        if blank:
            note(f"{blank} row(s) of {sheet.name!r} have no value, and an import skips blank rows")

    def _cell(self, line: int, place: int, cell: Cell) -> None:
        if isinstance(cell, int) and abs(cell) < _DIGITS:
            self._sheet.write_number(line, place, cell, self._whole if abs(cell) > 1e10 else None)
        elif isinstance(cell, float) and isfinite(cell):
            self._sheet.write_number(line, place, _Exact(cell))
        elif text := to_text(cell):
            self._text(line, place, text, self._styles[place])

    def _text(self, line: int, place: int, text: str, style: Any) -> None:
        if len(text) > _CHARACTERS // 2 and len(text.encode("utf-16-le")) > 2 * _CHARACTERS:
            raise LimitError(
                f"column {self._columns[place].name!r} of table {self._sheet.name!r} has a value"
                f" (for cell {address(line + 1, place)}) over the {_CHARACTERS:,} characters"
                f" that a cell holds: {_ELSEWHERE}"
            )
        rich = text.startswith("<r>") and text.endswith("</r>")  # XlsxWriter takes that for markup
        if (rich or "_x" in text) and (found := (_ESCAPED if rich else _MISREAD).search(text)):
            raise InputError(
                f"cell {address(line + 1, place)} of sheet {self._sheet.name!r} would have"
                f" {found[0]!r}, which a spreadsheet reads as other characters: {_ELSEWHERE}"
            )
        if rich:
            self._sheet.write_rich_string(line, place, "<", "r", text[2:])
        else:
            self._sheet.write_string(line, place, text, style)
