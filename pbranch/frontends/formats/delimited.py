"""CSV and TSV, as people really save them."""

import csv
import re
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from io import TextIOWrapper
from itertools import chain, islice
from typing import Any, BinaryIO, TextIO

from pbranch.errors import InputError, LimitError, brief
from pbranch.frontends.formats.celltext import to_number, to_text, unguarded
from pbranch.frontends.formats.sheet import Reading, Sheet, decoded, loosely
from pbranch.limits import MAX_COLUMNS, MAX_LINE, MAX_VALUE
from pbranch.values.cells import Cell
from pbranch.values.sqltext import fold

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_SAMPLE = 200
_CHUNK = 2000
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_NEEDS_QUOTES = re.compile(r'[,;\t|"\r\n\x1a]|\A[\s\ufeff]|\s\Z|\A\Z|\Asep=', re.IGNORECASE)

Record = tuple[int, list[str], str]
"""The line on which it starts, its cells, and its text."""


def _lines(text: TextIOWrapper) -> Iterator[str]:
    number = 0
    while line := text.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise LimitError(f"line {number} is over the limit of {MAX_LINE >> 20} MiB")
        if line != "\x1a":  # the end-of-file mark of DOS
            yield line.lstrip("\ufeff") if number == 1 else line


def _records(lines: Iterable[str], delimiter: str, spaced: bool = False) -> Iterator[Record]:
    pending: list[str] = []

    def kept() -> Iterator[str]:
        for line in lines:
            pending.append(line)
            yield line

    csv.field_size_limit(MAX_VALUE)
    start = 1
    try:
        for cells in csv.reader(kept(), delimiter=delimiter, strict=True, skipinitialspace=spaced):
            yield start, cells, "".join(pending)
            start += len(pending)
            pending.clear()
    except csv.Error as error:
        if "field limit" in str(error):
            raise LimitError(f"line {start}: a value is over {MAX_VALUE >> 20} MiB") from None
        raise InputError(
            f"line {start}: a quoted value does not end where it should: close its quote, and"
            ' write a quote inside it as ""'
        ) from None


def _filled(cells: Sequence[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _sample(lines: Sequence[str], delimiter: str) -> list[Record]:
    """The records that parse. The rest may be cut off, or have another delimiter."""
    found: list[Record] = []
    try:
        for record in _records(lines, delimiter, spaced=True):
            found.append(record)
    except InputError:
        pass
    return found


def _is_known(cells: Sequence[str], known: Collection[str]) -> bool:
    names = {loosely(unguarded(cell)) for cell in cells if cell.strip()}
    return bool(known) and names == set(map(loosely, known))


def _delimiter(lines: Sequence[str], usual: str, skip: int, known: Collection[str]) -> str:
    """The one that gives the table's header, or else the most rows of one width."""
    scores = {}
    for delimiter in sorted(DELIMITERS, key=lambda delimiter: delimiter != usual):
        rows = [cells for _, cells, _ in _sample(lines, delimiter) if _filled(cells)]
        if any(_is_known(cells, known) for cells in rows[: 20 if len(known) > 1 else 1]):
            return delimiter
        widths = list(map(len, rows))
        counts = Counter(widths)
        width = max(counts, key=lambda width: (counts[width], width), default=1)
        # Rows of another width count against it, unless they stand above the first, as a title.
        fit = 2 * counts[width] - len(widths[widths.index(width) :]) if width > 1 else 0
        in_first = bool(rows) and widths[0] > 1
        stray_quotes = sum('"' in cell for cells in rows for cell in cells)
        scores[delimiter] = (max(fit, 0), in_first, -stray_quotes * (fit > 0 or in_first))
    best = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    if len(best) == 1:
        return best[0]
    if scores[best[0]] == (0, False, 0) or (usual == "\t" and usual in best):
        return usual
    both = " or ".join(DELIMITERS[delimiter] for delimiter in best)
    raise InputError(f"line {skip + 1}: the columns may be separated by {both}: give --delimiter")


def _header_line(records: Sequence[Record], known: Collection[str]) -> int:
    """Pass over a title: rows with only a first cell, or narrow ones above a blank row."""
    rows = [(line, cells) for line, cells, _ in records if _filled(cells)]
    if not rows:
        return 1
    for line, cells in rows[:20]:
        if _is_known(cells, known):
            return line
    counts = [_filled(cells) for _, cells in rows]
    blank = {line for line, cells, _ in records if not _filled(cells)}
    gaps = [line - 1 in blank for line, _ in rows]
    at = 0
    if max(counts) > 1:
        while counts[at] == 1 and rows[at][1][0].strip():
            at += 1
        if not all(gaps[at + 1 :]):  # or the file is just double-spaced
            for later in range(at + 1, min(len(rows), 20)):
                narrow = max(counts[at:later]) < counts[later] == max(counts)
                if gaps[later] and narrow and _could_be_header(rows[later][1]):
                    at = later
                    break
    line, cells = rows[at]
    lone_title = max(counts) == 1 and gaps[1:3] == [True, False]
    all_numbers = all(to_number(cell, ".") is not None for cell in cells if cell.strip())
    if lone_title or all_numbers or (at and not _could_be_header(cells)):
        raise InputError(
            f"line {line} may or may not be the header: give its line with --header-line,"
            " or add one"
        )
    return line


def _could_be_header(cells: Sequence[str]) -> bool:
    return to_number(cells[0], ".") is None


def read(file: BinaryIO, usual: str, reading: Reading, known: Collection[str] = ()) -> Sheet:
    """`usual` is the delimiter that the extension suggests, and `known` the table's columns."""
    size = file.seek(0, 2)
    text = decoded(file, reading)  # it closes the file when it goes
    lines = _lines(text)
    head, length = [], 0
    for line in lines:
        head.append(line)
        length += len(line)
        if len(head) >= _SAMPLE + (reading.header_line or 0) or length > 1 << 20:
            break
    delimiter = reading.delimiter
    if head and (declared := _SEP_LINE.fullmatch(head[0])) and declared[1] not in '"\r':
        head[0], delimiter = "\n", delimiter or declared[1]
        reading.note(f"detected a sep={declared[1]} line")
    skip = (reading.header_line or 1) - 1
    head[:skip] = ["\n"] * len(head[:skip])
    if delimiter is None:
        delimiter = _delimiter(head, usual, skip, known)
        if delimiter != usual:
            reading.note(
                f"detected {DELIMITERS[delimiter]} between columns (--delimiter overrides this)"
            )
    first = reading.header_line or _header_line(_sample(head, delimiter), known)
    if any(line.strip(f'{delimiter}" \t\r\n') for line in head[: first - 1]):
        reading.note(
            f"skipped a title: the header is on line {first} (--header-line overrides this)"
        )
    head[: first - 1] = ["\n"] * len(head[: first - 1])
    outside_quotes = re.sub(r'"[^"]*"', "q", "".join(head[first - 1 : first]))
    spaced = 0 < outside_quotes.count(delimiter + " ") == outside_quotes.count(delimiter)
    records = _records(chain(head, lines), delimiter, spaced)
    header = next((record for record in records if _filled(record[1])), None)
    if header is None:
        raise InputError("the file is empty: it needs at least a header line")
    sheet = Sheet(delimiter)
    last = None
    for chunk in _chunks(sheet, header, records, reading):
        last = chunk[-1] if chunk else last
        sheet.add_texts(chunk)
        reading.progress(file.tell(), size)
    if last and last[0] and loosely(last[0]).rstrip(":") in ("total", "totals", "grandtotal"):
        reading.note(f"line {sheet.lines[-1]} looks like a total, and is imported as a row")
    _name_columns(sheet, header[0], reading)
    return sheet


def _chunks(
    sheet: Sheet, header: Record, records: Iterator[Record], reading: Reading
) -> Iterator[list[list[Any]]]:
    """Check each row's shape. An empty cell is NULL, and `""` is the empty string, unless the
    writer quoted everything."""
    header_line, names, header_text = header
    if len(names) > MAX_COLUMNS:
        raise LimitError(f"line {header_line} is over the limit of {MAX_COLUMNS} columns")
    for name in names:
        sheet.add_column(name)
    named = max(place for place, name in enumerate(names) if name.strip()) + 1
    delimiter = re.escape(sheet.delimiter or "")
    fields = re.compile(rf' *("(?:[^"]|"")*+"|[^{delimiter}]*){delimiter}?')
    quotes_all = all(name[:1] == '"' for name in fields.findall(header_text)[:named])
    width, blank = None, 0
    while batch := list(islice(records, _CHUNK)):
        chunk: list[list[Any]] = []
        for line, cells, text in batch:
            if not (cells and cells[0].strip()) and not _filled(cells):
                is_value = len(names) == 1 and text[:1] == '"' and not quotes_all
                if not is_value:
                    blank += 1
                    continue
            if width is None:  # every row may end in a delimiter that the header lacks, or not
                loose = len(cells) >= named and not _filled(cells[len(names) :])
                width = len(cells) if loose else len(names)
            if len(cells) != width or (width > len(names) and _filled(cells[len(names) :])):
                raise InputError(
                    f"line {line} has {len(cells)} values, but the header on line {header_line} has"
                    f" {len(names)}: fix the line, and quote any value that holds"
                    f" {sheet.delimiter!r} (or give --delimiter or --header-line)"
                )
            if (
                cells[0].lstrip("\ufeff") == names[0]
                and named > 1
                and cells[1:named] == names[1:named]
            ):
                raise InputError(f"line {line} repeats the header: remove it")
            row: list[Any] = cells
            if "" in cells and not reading.text:
                raw = fields.findall(text) if '""' in text and not quotes_all else [""] * width
                row = [cell or ("" if was == '""' else None) for cell, was in zip(cells, raw)]
            chunk.append(row)
            sheet.lines.append(line)
        yield chunk
    if blank:
        reading.note(f"skipped {blank} blank {'row' if blank == 1 else 'rows'}")


def _name_columns(sheet: Sheet, line: int, reading: Reading) -> None:
    seen: dict[str, int] = {}
    names, columns = [], []
    for number, name in enumerate(sheet.names, 1):
        name = name.strip() if reading.verbatim else unguarded(name.strip())
        if not name:
            if not any(cell and cell.strip() for cell in sheet.cells(number - 1)):
                continue
            if number > 1 and reading.header_line is None:  # pandas leaves the first one blank
                raise InputError(
                    f"line {line}: column {number} has values but no header: name it, or give the"
                    " header's line with --header-line"
                )
            name = f"column{number}"
            reading.note(f"column {number} has no header: calling it {name}")
        if seen.setdefault(fold(name), number) != number:
            raise InputError(
                f"line {line}: columns {seen[fold(name)]} and {number} are both called"
                f" {brief(name)}: rename one"
            )
        names.append(name)
        columns.append(sheet.chunks[number - 1])
    sheet.names, sheet.chunks = names, columns


def write(
    out: TextIO,
    names: Sequence[str],
    rows: Iterable[Iterable[Cell]],
    delimiter: str,
    verbatim: bool,
) -> None:
    """The csv module cannot write NULL and the empty string apart before Python 3.12."""

    def field(cell: Cell) -> str:
        text = to_text(cell, verbatim)
        if text is None:
            return ""
        return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text

    out.writelines(delimiter.join(map(field, row)) + "\n" for row in chain([names], rows))
