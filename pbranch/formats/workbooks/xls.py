"""Reading the binary workbooks of Excel 97 to 2003, with xlrd, which also reports error cells."""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any, BinaryIO

from pbranch.errors import InputError
from pbranch.extras import require
from pbranch.formats.workbooks.grid import HAS_PASSWORD, ErrorCell, Grid, Page, address
from pbranch.formats.workbooks.serial_dates import BUILT_IN, moment


def pages(file: BinaryIO, note: Callable[[str], None]) -> list[Page]:
    """Open an xls file, and list its worksheets."""
    xlrd = require("xlrd", "excel", "reading an xls workbook")
    file.seek(0)
    data = file.read()
    if "EncryptedPackage".encode("utf-16-le") in data:
        raise InputError(HAS_PASSWORD)
    book = xlrd.open_workbook(
        file_contents=data, logfile=io.StringIO(), formatting_info=True, ragged_rows=True
    )
    return [
        Page(sheet.name, bool(sheet.visibility), partial(_grid, xlrd, sheet, note))
        for sheet in book.sheets()
    ]


def _grid(xlrd: Any, sheet: Any, note: Callable[[str], None]) -> Grid:
    """Convert one of xlrd's sheets to a grid."""
    book, texts, empty = sheet.book, set(), []
    codes = BUILT_IN | {key: f.format_str for key, f in book.format_map.items() if f.format_str}

    def value(line: int, place: int, cell: Any) -> object:
        code = codes.get(book.xf_list[cell.xf_index].format_key, "")
        match cell.ctype:
            case xlrd.XL_CELL_ERROR:
                return ErrorCell(xlrd.error_text_from_code.get(cell.value, "#N/A"))
            case xlrd.XL_CELL_BOOLEAN:
                return bool(cell.value)
            case xlrd.XL_CELL_DATE:
                return moment(cell.value, bool(book.datemode), code or "h")
            case xlrd.XL_CELL_NUMBER if re.fullmatch("00+", code) and _is_count(cell.value):
                return f"{cell.value:0{len(code)}.0f}"
            case xlrd.XL_CELL_TEXT if not cell.value:
                empty.append(address(line, place))
            case xlrd.XL_CELL_TEXT if code == "@":
                texts.add(place)
        return cell.value

    rows = [
        [value(line, place, cell) for place, cell in enumerate(row)]
        + [""] * (sheet.ncols - len(row))
        for line, row in enumerate(sheet.get_rows(), 1)
    ]
    if empty:  # xls cannot tell empty text from a formula with no saved value
        note(
            f"sheet {sheet.name!r}: {len(empty)} cell(s) from {empty[0]} on are read as NULL: they"
            " hold empty text, or a formula with no saved value"
        )
    left = next((n for n in range(sheet.ncols) if any(row[n] != "" for row in rows)), 0)
    return Grid(range(1, len(rows) + 1), [row[left:] for row in rows], left, texts)


def _is_count(number: float) -> bool:
    return number >= 0 and number.is_integer()
