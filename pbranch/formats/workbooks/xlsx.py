"""Reading xlsx workbooks.

Each worksheet is an XML part of the package (see `package.py`). A cell there has a saved value, a
type and a style, and all three decide what it holds. The value 45351 is a number by default, the
date 2024-02-29 if its style has a date format, and an index into the workbook's shared strings if
its type is `s`. Formulas are never calculated: their saved values are read.
"""

import datetime
import posixpath
import re
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from functools import lru_cache, partial
from math import isnan
from typing import NamedTuple
from xml.etree.ElementTree import Element
from zipfile import ZipFile

from pbranch.errors import InputError, LimitError, brief
from pbranch.formats.workbooks.archive import check_span
from pbranch.formats.workbooks.grid import UNSAVED, ErrorCell, Grid, Page, address
from pbranch.formats.workbooks.package import Package
from pbranch.formats.workbooks.serial_dates import BUILT_IN, fields, moment
from pbranch.limits import MAX_INFLATED

_TRUE = ("1", "true")
_TEXT_FORMAT = 49
_RECENT_DATES = 4096  # how many converted dates are cached, since a column tends to repeat them
_NO_CELLS = ("chartsheet", "dialogsheet", "xlMacrosheet", "xlIntlMacrosheet")
_ESCAPES = re.compile("(?:_x[0-9a-fA-F]{4}_)+")
_SHORT = 1e15  # a number this large is not a date, and may have more digits than a double keeps
_LONG_INTEGER = re.compile(r"-?[0-9]{16,19}")

Row = tuple[int, dict[int, object]]
"""A row's line number, and its non-empty values by column index."""


class _Styles(NamedTuple):
    """The cell styles that change what a value means, each identified by its index as text."""

    text: set[str]  # the styles that format a cell as Text
    numbers: dict[str, Callable[[float], object]]  # converts a number to a date or to padded text


class _Book(NamedTuple):
    """What all the worksheets of one workbook share."""

    package: Package
    styles: _Styles
    strings: list[str]  # the shared strings, to which cells refer by index
    uncalculated: bool  # the file asks the next program that opens it to calculate the formulas
    note: Callable[[str], None]


def pages(archive: ZipFile, note: Callable[[str], None]) -> list[Page]:
    """List the worksheets of an xlsx file, without reading their cells yet."""
    package = Package(archive)
    workbook = package.workbook()
    if workbook is None:
        raise InputError("the workbook is damaged: it has no part that lists its sheets")
    related = package.relationships(workbook)

    def children(kind: str) -> Iterable[Element]:
        usual = posixpath.join(posixpath.dirname(workbook), f"{kind}.xml")
        part = next((item.part for item in related.values() if item.kind == kind), usual)
        return package.children(part) if part in package else ()

    root = _gathered(package.children(workbook))
    flags = {key for part in root for key, value in part.items() if value in _TRUE}
    styles = _styles(_gathered(children("styles")), "date1904" in flags)
    strings = [_text(item) for item in children("sharedStrings") if item.tag.endswith("si")]
    book = _Book(package, styles, strings, "fullCalcOnLoad" in flags, note)
    found = []
    for sheet in root.iterfind("{*}sheets/{*}sheet"):
        target = related.get(next((id for key, id in sheet.items() if key.endswith("}id")), ""))
        name, hidden = _unescaped(sheet.get("name", "")), sheet.get("state", "visible") != "visible"
        if target is None and not hidden:
            raise InputError(f"the workbook is damaged: it lacks the part of sheet {name!r}")
        if target and target.kind not in _NO_CELLS:
            found.append(Page(name, hidden, partial(_grid, book, name, target.part)))
    return found


def _gathered(children: Iterable[Element]) -> Element:
    """Collect streamed elements under one root, so that they can be searched by path."""
    root = Element("root")
    root.extend(list(children))
    return root


def _styles(root: Element, from_1904: bool) -> _Styles:
    """Find the styles that mark text, zero-padded numbers and dates in the styles part."""
    codes = BUILT_IN | {_TEXT_FORMAT: "@"}
    for format in root.iterfind("{*}numFmts/{*}numFmt"):
        codes[int(format.get("numFmtId", 0))] = format.get("formatCode", "")
    styles = _Styles(set(), {})
    for number, style in enumerate(root.iterfind("{*}cellXfs/{*}xf")):
        code = codes.get(int(style.get("numFmtId", 0)), "")
        if code == "@":
            styles.text.add(str(number))
        elif re.fullmatch("00+", code):
            styles.numbers[str(number)] = partial(_padded, len(code))
        elif fields(code):
            styles.numbers[str(number)] = lru_cache(_RECENT_DATES)(
                partial(moment, from_1904=from_1904, code=code)
            )
    return styles


def _padded(width: int, number: float) -> object:
    """Keep the zeros of a format such as 00000, which shows 1067 as 01067."""
    return f"{number:0{width}.0f}" if number >= 0 and number % 1 == 0 else number


def _text(item: Element) -> str:
    """Join the runs of a string, without the phonetic guides that Japanese text may have."""
    if len(item) == 1 and item[0].tag.endswith("}t"):
        return _unescaped(item[0].text or "")
    runs = [*item.iterfind("{*}t"), *item.iterfind("{*}r/{*}t")]
    return "".join(_unescaped(run.text or "") for run in runs)


def _unescaped(text: str) -> str:
    """Decode escapes such as _x000D_, each of which is a unit of UTF-16."""

    def decoded(found: re.Match[str]) -> str:
        units = bytes.fromhex(found[0].replace("_x", "").replace("_", ""))
        try:
            return units.decode("utf-16-be")
        except UnicodeDecodeError:
            return found[0]

    return _ESCAPES.sub(decoded, text) if "_x" in text else text


def _long_number(saved: str) -> float | str:
    """Parse a large number as a float, or as an integer if a float would lose digits.

    NaN is returned as its text.
    """
    number = float(saved)
    if _LONG_INTEGER.fullmatch(saved) and Decimal(repr(number)) != int(saved):
        return int(saved)
    return saved if isnan(number) else number


def _iso_moment(saved: str) -> object:
    """Parse an ISO date, time or timestamp. A timestamp at midnight becomes a date."""
    if "-" not in saved[:5]:
        return datetime.time.fromisoformat(saved)
    found = datetime.datetime.fromisoformat(saved)
    return found if found.time() != datetime.time() else found.date()


def _column(letters: str) -> int:
    """Convert a column's letters to its index, where A is 0."""
    if not re.fullmatch("[A-Za-z]{1,3}", letters):
        raise ValueError(f"there is no column {brief(letters)}")
    return sum((ord(c) - 64) * 26**power for power, c in enumerate(letters.upper()[::-1])) - 1


class _SheetReader:
    """Reads the rows of one worksheet, and collects what `_grid` needs for limits and notices."""

    def __init__(self, book: _Book) -> None:
        self._book = book
        self._namespace = ""
        self.shared = 0  # the characters of shared strings, counted again for each use
        self.texts: set[int] = set()  # the columns that are formatted as text
        self.zeros: list[str] = []  # the addresses of formulas saved as 0, perhaps uncalculated

    def rows(self, part: str) -> Iterator[Row]:
        """Yield each row. A row or cell without an address follows the one before it."""
        line, text_styles = 0, self._book.styles.text
        places: dict[str, int] = {}  # column indexes by their letters
        for row in self._book.package.children(part, "{*}sheetData"):
            self._namespace = namespace = row.tag.removesuffix("row")
            line, place = int(row.get("r") or line + 1), -1
            digits, value_tag = str(line), namespace + "v"
            cells: dict[int, object] = {}
            for cell in row.findall(namespace + "c"):
                if not (at := cell.get("r")):
                    place += 1
                elif (place := places.get(at.removesuffix(digits), -1)) < 0:
                    letters = at.rstrip("0123456789")
                    place = places[letters] = _column(letters)
                    if (own_line := int(at[len(letters) :])) != line:
                        yield line, cells
                        line, digits, cells = own_line, str(own_line), {}
                saved, kind, style = cell.findtext(value_tag), cell.get("t"), cell.get("s", "0")
                try:
                    if saved and saved != "0":
                        value = self._parsed(saved, kind, style)
                    else:
                        value = self._zero_or_unsaved(cell, saved, (line, place))
                except (ValueError, IndexError):
                    raise InputError(
                        f"cell {address(line, place)} is damaged: {brief(saved)} is no value of"
                        " its type"
                    ) from None
                if value != "":
                    cells[place] = value
                    if style in text_styles:
                        self.texts.add(place)
            yield line, cells

    def _zero_or_unsaved(self, cell: Element, saved: str | None, at: tuple[int, int]) -> object:
        """Read a cell whose saved value is 0, empty or missing.

        Such a cell may be a real zero, an uncalculated formula, an inline string, an error or
        empty.
        """
        kind, is_formula = cell.get("t", "n"), cell.find(self._namespace + "f") is not None
        if saved:
            if is_formula and kind == "n" and self._book.uncalculated:
                self.zeros.append(address(*at))
                return 0.0
            return self._parsed(saved, kind, cell.get("s", "0"))
        if (inline := cell.find(self._namespace + "is")) is not None:
            return _text(inline)
        if kind == "e":
            return ErrorCell("#N/A")
        return UNSAVED if is_formula and (saved is None or kind != "str") else ""

    def _parsed(self, saved: str, kind: str | None, style: str) -> object:
        """Parse a saved value according to its cell's type and style.

        Raises ValueError or IndexError if the value is not valid for that type.
        """
        if kind is None or kind == "n":
            try:
                number = float(saved)
            except ValueError:
                if kind is None or saved.isspace():  # some writers give text no type
                    return saved.strip()
                raise
            if not -_SHORT < number < _SHORT:
                return _long_number(saved.strip())
            meaning = self._book.styles.numbers.get(style)
            return meaning(number) if meaning else number
        if kind == "s" and "-" not in saved:
            text = self._book.strings[int(saved)]
            self.shared += len(text)
            return text
        if kind in ("str", "inlineStr"):
            return _unescaped(saved)
        if kind == "e":
            return ErrorCell(saved.strip())
        if kind == "b":
            return saved.strip().lower() not in ("0", "false")
        if kind == "d":
            return _iso_moment(saved.strip())
        raise ValueError(saved)


def _grid(book: _Book, name: str, part: str) -> Grid:
    """Read the worksheet in `part` into a grid that just covers its non-empty cells."""
    reader = _SheetReader(book)
    rows: dict[int, dict[int, object]] = {}
    for line, cells in reader.rows(part):
        if cells:
            rows[line] = rows[line] | cells if line in rows else cells
    if reader.shared > MAX_INFLATED:
        raise LimitError(
            f"its repeated text inflates past the limit of {MAX_INFLATED >> 20} MiB: save it as CSV"
        )
    if reader.zeros:
        book.note(
            f"sheet {name!r}: {len(reader.zeros)} formula(s) from {reader.zeros[0]} on are saved"
            " as 0, and may never have been worked out: open the workbook in a spreadsheet"
            " program, recalculate it, and save it"
        )
    if not rows:
        return Grid((), [])
    left, right = min(map(min, rows.values())), max(map(max, rows.values()))
    top, bottom = min(rows), max(rows)
    check_span(sum(map(len, rows.values())), (top, left), (bottom, right))
    lines = sorted({*rows, *(line - 1 for line in rows if line > top)})
    places, blanks = range(left, right + 1), [""] * (right - left + 1)
    laid_out = [list(map(rows.pop(line, {}).get, places, blanks)) for line in lines]
    return Grid(lines, laid_out, left, reader.texts)
