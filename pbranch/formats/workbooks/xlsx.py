"""Reading xlsx. Calamine gives the values, and a scan of the XML finds what it would pass over."""

import posixpath
import re
from collections.abc import Iterator
from functools import partial
from html import unescape
from typing import Any, BinaryIO, NamedTuple
from xml.etree.ElementTree import fromstring
from zipfile import ZipFile

from pbranch.errors import InputError
from pbranch.extras import require
from pbranch.formats.workbooks.archive import check_span
from pbranch.formats.workbooks.grid import UNSAVED, ErrorCell, Grid, Page

_TAG = rb"<(?:\w+:)?"
_FILLED = re.compile(_TAG + rb"c\s[^>]*?(?<=\s)r=.([A-Z]+)([0-9]+)[^>]*(?<!/)>(?!</)")
_CELL = re.compile(_TAG + rb"c(\s[^>]*?|)(?<!/)>(.*?)</(?:\w+:)?c>", re.DOTALL)
_ODD = re.compile(rb"t=[\"']e[\"']|[<:]f[\s/>]")
_FORMULA = re.compile(_TAG + rb"f[\s/>]")
_VALUE = re.compile(_TAG + rb"v(?:\s[^>]*?)?(?:/>|>([^<]*))")
_ATTRIBUTE = re.compile(rb"(\w+)=[\"']([^\"']*)")
_PLACE = re.compile(rb"([A-Z]+)([0-9]+)")
_TEXT_FORMAT = "49"


class _Styles(NamedTuple):
    """By their numbers, the styles that change what a cell means."""

    text: list[bytes]
    padded: dict[bytes, int]  # 5 for 00000, which shows 1067 as 01067


def pages(file: BinaryIO, archive: ZipFile) -> list[Page]:
    calamine = require("python_calamine", "excel", "reading a workbook")
    # Calamine does not stop at a member's declared size. This fails on one that goes past it.
    if damaged := archive.testzip():
        raise InputError(f"the workbook is damaged, in {damaged}")
    file.seek(0)
    book = calamine.CalamineWorkbook.from_filelike(file)
    names = {name.lower(): name for name in archive.namelist()}
    relations = fromstring(archive.read(names["xl/_rels/workbook.xml.rels"]))
    targets = {item.get("Id"): item.get("Target", "") for item in relations}
    styles = _styles(
        archive.read(names["xl/styles.xml"]) if "xl/styles.xml" in names else b"<none/>"
    )
    found = []
    for sheet in fromstring(archive.read(names["xl/workbook.xml"])).iterfind("{*}sheets/{*}sheet"):
        target = next(targets[value] for key, value in sheet.items() if key.endswith("}id"))
        part = posixpath.normpath(posixpath.join("/xl", target)).lstrip("/").lower()
        if not re.search("(chart|dialog|macro)sheets/", part):
            name = sheet.get("name", "")
            load = partial(_grid, book, name, archive, names[part], styles)
            found.append(Page(name, sheet.get("state", "visible") != "visible", load))
    return found


def _styles(xml: bytes) -> _Styles:
    root = fromstring(xml)
    codes = {f.get("numFmtId"): f.get("formatCode", "") for f in root.iterfind("{*}numFmts/*")}
    styles = _Styles([], {})
    for number, style in enumerate(root.iterfind("{*}cellXfs/*")):
        code = codes.get(style.get("numFmtId"), "")
        if code == "@" or style.get("numFmtId") == _TEXT_FORMAT:
            styles.text.append(b"%d" % number)
        elif re.fullmatch("00+", code):
            styles.padded[b"%d" % number] = len(code)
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


def _grid(book: Any, name: str, archive: ZipFile, part: str, styles: _Styles) -> Grid:
    count, lines, letters, texts = 0, set[int](), set[bytes](), set[bytes]()
    odd: dict[tuple[int, int], str] = {}
    for xml in _parts(archive, part):
        if found := _FILLED.findall(xml):
            count += len(found)
            columns, numbers = zip(*found)
            letters.update(columns)
            lines.update(edge(map(int, set(numbers))) for edge in (min, max))
        if styles.text:
            texts.update(_styled(styles.text).findall(xml))
        if _ODD.search(xml) or (styles.padded and _styled(list(styles.padded)).search(xml)):
            odd.update(_odd_cells(xml, styles))
    places = list(map(_column, letters))
    if count:
        check_span(count, (min(lines), min(places)), (max(lines), max(places)))
    sheet = book.get_sheet_by_name(name)
    rows, (top, left) = sheet.to_python(), sheet.start or (0, 0)
    if odd:
        rows, top, left = _with_cells(rows, top, left, odd)
    return Grid(range(top + 1, top + 1 + len(rows)), rows, left, set(map(_column, texts)))


def _odd_cells(xml: bytes, styles: _Styles) -> Iterator[tuple[tuple[int, int], str]]:
    """Those that calamine reads as empty, or without their zeros, by (row, column) from 0."""
    for tag, content in _CELL.findall(xml):
        attributes, value = dict(_ATTRIBUTE.findall(tag)), _VALUE.search(content)
        kind, saved = attributes.get(b"t", b"n"), (value[1] or b"").strip() if value else b""
        cell: str
        if kind == b"e":
            cell = ErrorCell(unescape(saved.decode()) or "#N/A")
        elif not saved and not (value and kind == b"str") and kind != b"inlineStr":
            if not _FORMULA.search(content):
                continue
            cell = UNSAVED
        elif kind == b"n" and saved.isdigit() and attributes.get(b"s") in styles.padded:
            cell = saved.decode().zfill(styles.padded[attributes[b"s"]])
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
    rows: list[list[Any]], top: int, left: int, cells: dict[tuple[int, int], str]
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
