"""Reading OpenDocument spreadsheets (ods).

Each cell's XML states its type, so no number formats need to be read. Equal neighbouring cells or
rows are stored once with a repeat count. They are kept as such *runs* until their expanded size has
been checked against the limits.
"""

import datetime
import re
from collections.abc import Iterator
from functools import partial
from typing import Any
from xml.etree.ElementTree import Element, iterparse
from zipfile import ZipFile

from pbranch.errors import InputError, LimitError
from pbranch.formats.workbooks.archive import check_span
from pbranch.formats.workbooks.grid import HAS_PASSWORD, UNSAVED, ErrorCell, Grid, Page
from pbranch.limits import MAX_INFLATED, MAX_VALUE

_OFFICE, _STYLE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{name}:1.0}}"
    for name in ("office", "style", "table", "text")
)
_CALC = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}"
_DURATION = re.compile(r"(-?)P(?:(\d+)D)?T?(?:(\d+)H)?(?:(\d+)M)?(?:([\d.]+)S)?")
_CELL_BYTES = 64  # what each copy of a cell counts towards the limit, in addition to its text

Run = tuple[int, int, Any]
"""A run of equal rows or cells: where it starts, its length, and the repeated content.

The content of a run of rows is a list of runs of cells.
"""


def pages(archive: ZipFile) -> list[Page]:
    """Parse an ods file, and list its worksheets. A worksheet's runs are expanded when it loads."""
    if b"encryption-data" in archive.read("META-INF/manifest.xml"):
        raise InputError(HAS_PASSWORD)
    found, hidden, line = [], set(), 1
    runs: list[Run] = []
    with archive.open("content.xml") as stream:
        for _, element in iterparse(stream):
            if element.tag == _TABLE + "table-row":
                count = int(element.get(_TABLE + "number-rows-repeated", 1))
                if cells := list(_cells(element)):
                    runs.append((line, count, cells))
                line += count
                element.clear()
            elif element.tag == _TABLE + "table":
                is_hidden = element.get(_TABLE + "style-name") in hidden
                found.append(
                    Page(element.get(_TABLE + "name", ""), is_hidden, partial(_grid, runs))
                )
                runs, line = [], 1
            elif element.tag == _STYLE + "style" and any(
                part.get(_TABLE + "display") == "false" for part in element
            ):
                hidden.add(element.get(_STYLE + "name"))
    return found


def _cells(row: Element) -> Iterator[Run]:
    """Yield the runs of non-empty cells in a row."""
    place = 0
    for cell in row:
        count = int(cell.get(_TABLE + "number-columns-repeated", 1))
        if (value := _value(cell)) != "":
            yield place, count, value
        place += count


def _value(cell: Element) -> object:
    """Return the Python value of a cell, or an empty string for an empty cell."""
    kind = cell.get(_OFFICE + "value-type")
    text = "\n".join("".join(_text(part)) for part in cell.iterfind(_TEXT + "p"))
    if cell.get(_CALC + "value-type") == "error":
        return ErrorCell(text)
    if kind in ("float", "percentage", "currency"):
        number = float(cell.attrib[_OFFICE + "value"])
        padded = re.fullmatch("0[0-9]+", text) and float(text) == number
        return text if padded or text in ("TRUE", "FALSE") else number
    if kind == "boolean":
        return cell.get(_OFFICE + "boolean-value") == "true"
    if kind == "date":
        moment = datetime.datetime.fromisoformat(cell.attrib[_OFFICE + "date-value"])
        return moment if moment.time() != datetime.time() else moment.date()
    if kind == "time" and (found := _DURATION.fullmatch(cell.attrib[_OFFICE + "time-value"])):
        days, hours, minutes, seconds = (float(part or 0) for part in found.groups()[1:])
        length = datetime.timedelta(days, round(seconds, 3), minutes=minutes, hours=hours)
        return -length if found[1] else length
    if kind is None and cell.get(_TABLE + "formula") and cell.find(_TEXT + "p") is None:
        return UNSAVED
    return cell.get(_OFFICE + "string-value") or text


def _text(element: Element) -> Iterator[str]:
    """Yield the pieces of a paragraph's text, with its white space and without comments."""
    yield element.text or ""
    for part in element:
        if part.tag == _TEXT + "s":
            if (count := int(part.get(_TEXT + "c", 1))) > MAX_VALUE >> 10:
                raise LimitError(f"a cell has a run of {count} spaces")
            yield " " * count
        elif part.tag in (_TEXT + "tab", _TEXT + "line-break"):
            yield "\t" if part.tag == _TEXT + "tab" else "\n"
        elif part.tag != _OFFICE + "annotation":
            yield from _text(part)
        yield part.tail or ""


def _grid(runs: list[Run]) -> Grid:
    """Expand runs of rows into a grid, after checking that the result is within the limits."""
    if not runs:
        return Grid((), [])
    left = min(cells[0][0] for _, _, cells in runs)
    end = max(cells[-1][0] + cells[-1][1] for _, _, cells in runs)
    copies = [(times * n, value) for _, times, cells in runs for _, n, value in cells]
    if sum(n * (_CELL_BYTES + len(str(value))) for n, value in copies) > MAX_INFLATED:
        raise LimitError(f"its repeated cells inflate past the limit of {MAX_INFLATED >> 20} MiB")
    last = (runs[-1][0] + runs[-1][1] - 1, end - 1)
    check_span(sum(n for n, _ in copies), (runs[0][0], left), last)
    lines: list[int] = []
    rows: list[list[object]] = []
    for line, times, cells in runs:
        if lines and line > lines[-1] + 1:
            lines.append(line - 1)
            rows.append([""] * (end - left))
        row: list[object] = [""] * (end - left)
        for place, count, value in cells:
            row[place - left : place - left + count] = [value] * count
        lines += range(line, line + times)
        rows += [row] * times
    return Grid(lines, rows, left)
