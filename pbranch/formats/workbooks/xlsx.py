"""Reading xlsx. Calamine gives the values, and a scan of the XML finds what it would pass over."""

import posixpath
import re
from collections.abc import Callable, Iterator
from functools import partial
from html import unescape
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import fromstring
from zipfile import ZipFile

from pbranch.errors import InputError, LimitError
from pbranch.extras import require
from pbranch.formats.workbooks.archive import check_span
from pbranch.formats.workbooks.grid import UNSAVED, ErrorCell, Grid, Page, address
from pbranch.formats.workbooks.serial_dates import fields, moment
from pbranch.limits import MAX_INFLATED

_TAG = rb"<(?:\w+:)?"
_FILLED = re.compile(_TAG + rb"c\s[^>]*?(?<=\s)r=.([A-Z]+)([0-9]+)[^>]*(?<!/)>(?!</)")
_CELL = re.compile(_TAG + rb"c(\s[^>]*?|)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ODD = re.compile(rb"t=[\"']e[\"']|[<:]f[\s/>]")
_FORMULA = re.compile(_TAG + rb"f[\s/>]")
_VALUE = re.compile(_TAG + rb"v(?:\s[^>]*?)?(?:/>|>([^<]*))")
_ATTRIBUTE = re.compile(rb"(\w+)=[\"']([^\"']*)")
_PLACE = re.compile(rb"([A-Z]+)([0-9]+)")
_SHARED = re.compile(rb"\st=[\"']s[\"'][^>]*>\s*" + _TAG + rb"v>\s*([0-9]+)")
_TEXT_FORMAT = "49"
_DATE_FORMATS = {"14": "d", "15": "d", "16": "d", "17": "y", "22": "d", "46": "[h]"}
_DATE_FORMATS |= dict.fromkeys(["18", "19", "20", "21", "45", "47"], "h")
_EAST_ASIAN = {str(n) for n in (*range(27, 37), *range(50, 59))}  # dates that calamine misses
_BEFORE_DAY_ONE = re.compile(rb"-|0|[0-9.]+[eE]-")  # which calamine reads as a time of day
_PLACEHOLDER = object()


class _Styles(NamedTuple):
    """By their numbers, the styles that change what a cell means."""

    text: list[bytes]
    padded: dict[bytes, int]  # 5 for 00000, which shows 1067 as 01067
    dates: dict[bytes, str]
    missed: list[bytes]  # those of the dates that calamine takes for numbers
    from_1904: bool


class _Book(NamedTuple):
    values: Any
    archive: ZipFile
    styles: _Styles
    shared: list[int]  # the size of each string that cells share
    uncalculated: bool  # its writer asks the next program to work out the formulas
    note: Callable[[str], None]


def pages(file: BinaryIO, archive: ZipFile, note: Callable[[str], None]) -> list[Page]:
    calamine = require("python_calamine", "excel", "reading a workbook")
    # Calamine does not stop at a member's declared size. This fails on one that goes past it.
    if damaged := archive.testzip():
        raise InputError(f"the workbook is damaged, in {damaged}")
    file.seek(0)
    values = calamine.CalamineWorkbook.from_filelike(file)
    names = {name.lower(): name for name in archive.namelist()}
    relations = fromstring(archive.read(names["xl/_rels/workbook.xml.rels"]))
    targets = {item.get("Id"): item.get("Target", "") for item in relations}

    def member(name: str) -> bytes:
        return archive.read(names[name]) if name in names else b"<none/>"

    root = fromstring(member("xl/workbook.xml"))
    flags = {key for part in root for key, value in part.items() if value in ("1", "true")}
    styles = _styles(member("xl/styles.xml"), "date1904" in flags)
    shared = list(map(len, re.split(_TAG + rb"si[\s/>]", member("xl/sharedstrings.xml"))[1:]))
    book = _Book(values, archive, styles, shared, "fullCalcOnLoad" in flags, note)
    found = []
    for sheet in root.iterfind("{*}sheets/{*}sheet"):
        target = next(targets[value] for key, value in sheet.items() if key.endswith("}id"))
        part = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/").lower()
        if not re.search("(chart|dialog|macro)sheets/", part):
            name = sheet.get("name", "")
            load = partial(_grid, book, name, names[part])
            found.append(Page(name, sheet.get("state", "visible") != "visible", load))
    return found


def _styles(xml: bytes, from_1904: bool) -> _Styles:
    root = fromstring(xml)
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in root.iterfind("{*}numFmts/*")}
    styles = _Styles([], {}, {}, [], from_1904)
    for number, style in enumerate(root.iterfind("{*}cellXfs/*")):
        format = style.get("numFmtId", "")
        code = codes.get(format) or _DATE_FORMATS.get(format, "")
        if code == "@" or format == _TEXT_FORMAT:
            styles.text.append(b"%d" % number)
        elif re.fullmatch("00+", code):
            styles.padded[b"%d" % number] = len(code)
        elif fields(code):
            styles.dates[b"%d" % number] = code
        elif not code and format in _EAST_ASIAN:
            styles.dates[b"%d" % number] = "h"
            styles.missed.append(b"%d" % number)
    return styles


def _parts(archive: ZipFile, name: str) -> Iterator[bytes]:
    """A sheet's XML, in pieces that end with a row."""
    with archive.open(name) as stream:
        held: list[bytes] = []
        while piece := stream.read(1 << 20):
            cut = piece.rfind(b"row></") + 1 or max(piece.rfind(b"</row>"), piece.rfind(b":row>"))
            if cut > 0:
                yield b"".join([*held, piece[:cut]])
                held, piece = [], piece[cut:]
            held.append(piece)
        yield b"".join(held)


def _column(letters: bytes) -> int:
    return sum((letter - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


def _styled(numbers: list[bytes]) -> re.Pattern[bytes]:
    """It finds the column of each filled cell with one of these styles."""
    style = rb"(?=[^>]*\ss=.(?:%s)[\"'])" % b"|".join(numbers)
    return re.compile(_TAG + rb"c" + style + rb"[^>]*?\sr=.([A-Z]+)[^>]*(?<!/)>")


def _may_be_odd(xml: bytes, styles: _Styles) -> bool:
    """A quick look, which spares most sheets the reading of each cell."""
    always = [*styles.padded, *styles.missed]
    if _ODD.search(xml) or (always and _styled(always).search(xml)):
        return True
    early = rb"s=.(?:%s)[\"'][^>]*>\s*%sv>(?:%s)"
    early %= (b"|".join(styles.dates), _TAG, _BEFORE_DAY_ONE.pattern)
    return bool(styles.dates and re.search(early, xml))


def _check_shared(book: _Book, part: str, cells: int) -> None:
    """Each cell gets a copy of its own of the string that it shares."""
    if cells * max(book.shared, default=0) <= MAX_INFLATED:
        return
    sizes = dict(enumerate(book.shared))
    used = (int(number) for xml in _parts(book.archive, part) for number in _SHARED.findall(xml))
    if sum(sizes.get(number, 0) for number in used) > MAX_INFLATED:
        raise LimitError(
            f"its repeated text inflates past the limit of {MAX_INFLATED >> 20} MiB: save it as CSV"
        )


def _grid(book: _Book, name: str, part: str) -> Grid:
    archive, styles = book.archive, book.styles
    count, lines, letters, texts = 0, set[int](), set[bytes](), set[bytes]()
    odd: dict[tuple[int, int], object] = {}
    for xml in _parts(archive, part):
        if found := _FILLED.findall(xml):
            count += len(found)
            columns, numbers = zip(*found)
            letters.update(columns)
            lines.update(edge(map(int, set(numbers))) for edge in (min, max))
        if styles.text:
            texts.update(_styled(styles.text).findall(xml))
        if _may_be_odd(xml, styles):
            odd.update(_odd_cells(xml, styles, book.uncalculated))
    places = list(map(_column, letters))
    if count:
        check_span(count, (min(lines), min(places)), (max(lines), max(places)))
    _check_shared(book, part, count or archive.getinfo(part).file_size)
    if zeros := [place for place, cell in odd.items() if cell is _PLACEHOLDER]:
        book.note(
            f"sheet {name!r}: {len(zeros)} formula(s) from {address(zeros[0][0] + 1, zeros[0][1])}"
            " on are saved as 0, and may never have been worked out: open the workbook in a"
            " spreadsheet program, recalculate it, and save it"
        )
        odd |= dict.fromkeys(zeros, 0.0)
    sheet = book.values.get_sheet_by_name(name)
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    if odd:
        rows, top, left = _with_cells(rows, top, left, odd)
    return Grid(range(top + 1, top + 1 + len(rows)), rows, left, set(map(_column, texts)))


def _odd_cells(
    xml: bytes, styles: _Styles, uncalculated: bool
) -> Iterator[tuple[tuple[int, int], object]]:
    """Those that calamine reads as empty, or wrongly, by (row, column) from 0."""
    for tag, content in _CELL.findall(xml):
        attributes, value = dict(_ATTRIBUTE.findall(tag)), _VALUE.search(content)
        kind, saved = attributes.get(b"t", b"n"), (value[1] or b"").strip() if value else b""
        style = attributes.get(b"s", b"")
        cell: object
        if kind == b"e":
            cell = ErrorCell(unescape(saved.decode()) or "#N/A")
        elif not saved and not (value and kind == b"str") and kind != b"inlineStr":
            if not _FORMULA.search(content):
                continue
            cell = UNSAVED
        elif kind != b"n":
            continue
        elif uncalculated and saved == b"0" and _FORMULA.search(content):
            cell = _PLACEHOLDER
        elif saved.isdigit() and style in styles.padded:
            cell = saved.decode().zfill(styles.padded[style])
        elif style in styles.missed or (style in styles.dates and _BEFORE_DAY_ONE.match(saved)):
            cell = moment(float(saved), styles.from_1904, styles.dates[style])
        else:
            continue
        place = _PLACE.fullmatch(attributes.get(b"r", b""))
        if place is None:
            raise InputError(
                f"a cell without an address shows {cell!r}: open the workbook in a spreadsheet"
                " program, and save it"
            )
        yield (int(place[2]) - 1, _column(place[1])), cell


def _with_cells(
    rows: list[list[Any]], top: int, left: int, cells: dict[tuple[int, int], object]
) -> tuple[list[list[Any]], int, int]:
    """They may lie outside the rectangle of the others."""
    corners = [
        *cells,
        *([(top, left), (top + len(rows) - 1, left + len(rows[0]) - 1)] if rows else []),
    ]
    (first, start), (last, end) = (tuple(map(edge, zip(*corners))) for edge in (min, max))
    grown: list[list[Any]] = [[""] * (end - start + 1) for _ in range(first, last + 1)]
    for place, row in enumerate(rows, top - first):
        grown[place][left - start : left - start + len(row)] = row
    for (line, column), cell in cells.items():
        grown[line - first][column - start] = cell
    return grown, first, start
