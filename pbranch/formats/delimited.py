"""Reading and writing CSV and TSV, including the untidy files that people really save.

The reader first looks at the opening lines to find the delimiter and the header, with
`sheets/header_detection.py`. It then parses the whole file into a sheet of text cells. Types are
chosen later, in `sheets/columns.py`.
"""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache
from importlib.util import find_spec, module_from_spec
from itertools import chain, islice
from typing import Any, BinaryIO, TextIO

from pbranch.errors import InputError, LimitError
from pbranch.formats.sheets.celltext import to_texts
from pbranch.formats.sheets.column_names import name_by_header, name_by_place
from pbranch.formats.sheets.footer import LAST_ROWS, note_total, without_footer
from pbranch.formats.sheets.header_detection import (
    DELIMITERS,
    SAMPLE,
    Sample,
    filled,
    find_delimiter,
    find_header,
    note_blank_rows,
    note_doubtful_header,
    note_title,
)
from pbranch.formats.sheets.sheet import (
    BATCH_BYTES,
    BATCH_ROWS,
    CELL_BYTES,
    ReadOptions,
    Record,
    Sheet,
    decoded,
)
from pbranch.limits import MAX_COLUMNS, MAX_LINE, MAX_VALUE
from pbranch.rowmap.cells import Cell

_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t]*\s*', re.IGNORECASE)
_NEEDS_QUOTES = re.compile(r'[,;\t|"\r\n\x1a]|\A[\s\ufeff]|\s\Z|\A\Z|\Asep=', re.IGNORECASE)


@cache
def _private_csv() -> Any:
    """Load another instance of the csv module's parser, with a field size limit of its own.

    The limit belongs to the instance, so raising it here leaves the program's `csv` as it is.
    """
    spec: Any = find_spec("_csv")
    module = module_from_spec(spec)
    spec.loader.exec_module(module)
    module.field_size_limit(MAX_VALUE)
    return module


def _lines(text: TextIO) -> Iterator[str]:
    """Yield the lines with their line ends, and without a byte-order or end-of-file mark."""
    number = 0
    while line := text.readline(MAX_LINE + 1):
        number += 1
        if len(line) > MAX_LINE:
            raise LimitError(f"line {number} is over the limit of {MAX_LINE >> 20} MiB")
        line = line.removesuffix("\x1a")  # the end-of-file mark of DOS
        yield line.lstrip("\ufeff") if number == 1 else line


def _records(
    lines: Iterable[str], delimiter: str, reading: ReadOptions, spaced: bool
) -> Iterator[Record]:
    """Parse lines into records. A record spans several lines if a quoted value does.

    `spaced` says to skip the spaces after each delimiter. Otherwise a line without quotes is simply
    split, which is faster than the csv module.
    """
    lines = iter(lines)
    ahead: list[str] = []  # the line that starts a record, until the reader takes it
    pending: list[str] = []  # the lines that the reader has taken for the current record

    def kept() -> Iterator[str]:
        while (line := ahead.pop() if ahead else next(lines, None)) is not None:
            pending.append(line)
            yield line

    csv = _private_csv()
    quoting = csv.QUOTE_NONE if reading.no_quotes else csv.QUOTE_MINIMAL
    reader = csv.reader(
        kept(), delimiter=delimiter, quoting=quoting, strict=True, skipinitialspace=spaced
    )
    start = 1
    try:
        for line in lines:
            if '"' not in line and not spaced and len(line) < MAX_VALUE:
                yield start, line.rstrip("\r\n").split(delimiter), line
                start += 1
                continue
            ahead.append(line)
            yield start, next(reader), "".join(pending)
            start += len(pending)
            pending.clear()
    except csv.Error as error:
        if "field limit" in str(error):
            raise LimitError(f"line {start}: a value is over {MAX_VALUE >> 20} MiB") from None
        raise InputError(
            f"line {start}: a quoted value does not end where it should: close its quote, and"
            ' write a quote inside it as "" (or give --no-quotes)'
        ) from None


def _sample(lines: Sequence[str], delimiter: str, reading: ReadOptions) -> Sample:
    """Parse the opening lines into records, and stop quietly at the first that does not parse.

    Such a record is no error yet: `lines` may end in the middle of it, or `delimiter` may be wrong.
    """
    found = []
    with suppress(InputError):
        for line, cells, _ in _records(lines, delimiter, reading, spaced=True):
            found.append((line, cells))
    return found


def _head(lines: Iterator[str], count: int) -> list[str]:
    """Take up to `count` lines, and fewer if they hold over a million characters."""
    head, length = [], 0
    for line in islice(lines, count):
        head.append(line)
        length += len(line)
        if length > 1 << 20:
            break
    return head


def read(file: BinaryIO, usual: str, reading: ReadOptions, known: Sequence[str] = ()) -> Sheet:
    """Read a delimited file into a sheet.

    `usual` is the delimiter that the file's extension suggests. `known` has the column names of the
    table to import into, if it exists, and helps to find the header.
    """
    size = file.seek(0, 2)
    with decoded(file, reading) as text:
        return _read_text(text, size, usual, reading, known)


def _read_text(
    text: TextIO, size: int, usual: str, reading: ReadOptions, known: Sequence[str]
) -> Sheet:
    lines = _lines(text)
    head = _head(lines, SAMPLE + (reading.header_line or 0))
    delimiter = reading.delimiter
    declared = _SEP_LINE.fullmatch(head[0]) if head else None
    if declared and declared[1] not in '"\r' and declared[0].strip('"\r\n') not in known:
        head[0], delimiter = "\n", delimiter or declared[1]
        reading.note(f"detected a sep={declared[1]} line")
    skip = (reading.header_line or 1) - 1
    if skip and skip >= len(head):
        raise InputError(f"there is no line {reading.header_line} near the start of the file")
    # Lines above the header are blanked and not removed, so that line numbers stay right.
    head[:skip] = ["\n"] * skip
    if delimiter is None:
        delimiter = find_delimiter(lambda mark: _sample(head, mark, reading), usual, known)
        if delimiter != usual:
            found = DELIMITERS[delimiter]
            reading.note(f"detected {found} between columns (--delimiter overrides this)")
    sample = _sample(head, delimiter, reading)
    first = reading.header_line or (1 if reading.no_header else find_header(sample, known))
    if any(line.strip(f'{delimiter}" \t\r\n') for line in head[: first - 1]):
        note_title(first, reading)
    head[: first - 1] = ["\n"] * (first - 1)
    outside_quotes = re.sub(r'"[^"]*"', "q", "".join(head[first - 1 : first]))
    spaced = 0 < outside_quotes.count(delimiter + " ") == outside_quotes.count(delimiter)
    records = _records(chain(head, lines), delimiter, reading, spaced)
    header = next((record for record in records if filled(record[1])), None)
    if header is None:
        raise InputError("the file is empty: it needs at least a header line")
    if reading.no_header:
        records = chain([header], records)
    else:
        note_doubtful_header(header[0], header[1], sample, known, reading)
    if reading.skip_footer:
        records = without_footer(records, reading)
    sheet, last = Sheet(delimiter), deque[tuple[int, list[Any]]](maxlen=LAST_ROWS)
    for starts, rows in _batches(sheet, header, records, reading):
        sheet.add_batch(starts, zip(*rows))
        last += zip(starts[-LAST_ROWS:], rows[-LAST_ROWS:])
        reading.progress(text.buffer.tell(), size)
    note_total(reversed(last), reading)
    if reading.no_header:
        name_by_place(sheet, known, reading)
    else:
        name_by_header(sheet, reading)
    return sheet


def _batches(
    sheet: Sheet, header: Record, records: Iterator[Record], reading: ReadOptions
) -> Iterator[tuple[list[int], list[list[Any]]]]:
    """Add the header's columns to `sheet`, and yield the rows in batches, with their line numbers.

    Blank rows are skipped. A row of the wrong width, or a repeat of the header, is an error. An
    empty cell becomes NULL. A cell of just `""` becomes the empty string, unless the header shows
    that the file's writer quoted everything. With --text, both are the empty string.
    """
    header_line, names, header_text = header
    if len(names) > MAX_COLUMNS:
        raise LimitError(f"line {header_line} is over the limit of {MAX_COLUMNS} columns")
    for name in names:
        sheet.add_column(name)
    named = max(place for place, name in enumerate(names) if name.strip()) + 1
    delimiter = re.escape(sheet.delimiter or "")
    fields = re.compile(rf' *("(?:[^"]|"")*+"|[^{delimiter}]*){delimiter}?')
    quotes_all = all(name[:1] == '"' for name in fields.findall(header_text)[:named])
    model = f"line {header_line}" if reading.no_header else f"the header on line {header_line}"
    width, blank, swallowed = None, 0, False
    starts: list[int] = []
    rows: list[list[Any]] = []
    size = 0
    for line, cells, text in records:
        # Quotes around nothing are a value, unless the writer quoted everything.
        if (
            not (cells and cells[0].strip())
            and not filled(cells)
            and (quotes_all or '"' not in text)
        ):
            blank += 1
            continue
        if sheet.delimiter == "\t" and '"' in text and not swallowed:
            swallowed = _swallows_rows(text, len(names))
            if swallowed:
                reading.note(
                    f"line {line}: a quoted value spans lines that look like rows"
                    " (--no-quotes reads them as rows)"
                )
        if width is None:  # every row may end in a delimiter that the header lacks, or not
            loose = len(cells) >= named and not filled(cells[len(names) :])
            width = len(cells) if loose else len(names)
        if len(cells) != width or (width > len(names) and filled(cells[len(names) :])):
            raise InputError(
                f"line {line} has {len(cells)} value(s), but {model} has {len(names)}: fix the"
                f" line, and quote any value that holds {sheet.delimiter!r} (or give"
                " --delimiter, --header-line or --skip-footer)"
            )
        if (
            cells[0].lstrip("\ufeff") == names[0]
            and named > 1
            and not reading.no_header
            and cells[1:named] == names[1:named]
        ):
            raise InputError(f"line {line} repeats the header: remove it")
        row: list[Any] = cells
        if "" in cells and not reading.text:
            row = [cell or None for cell in cells]
            if '""' in text and not (quotes_all or reading.no_quotes):
                row = ["" if was == '""' else cell for cell, was in zip(row, fields.findall(text))]
        starts.append(line)
        rows.append(row)
        size += len(text) + CELL_BYTES * width
        if len(rows) == BATCH_ROWS or size > BATCH_BYTES:
            yield starts, rows
            starts, rows, size = [], [], 0
    yield starts, rows
    note_blank_rows(blank, reading)


def _swallows_rows(text: str, width: int) -> bool:
    """Return whether a TSV record spans several lines that each look like a whole row.

    Many TSV files use no quoting. A value in such a file may start with a quotation mark, and the
    parser then takes the following rows for part of that value.
    """
    lines = text.splitlines()
    return len(lines) > 1 and width > 1 and all(line.count("\t") == width - 1 for line in lines)


def _quoted(text: str | None) -> str:
    """Return a CSV field: empty for NULL, and in quotes if the text would otherwise be misread."""
    if text is None:
        return ""
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def write(
    out: TextIO,
    names: Sequence[str],
    batches: Iterable[Sequence[Sequence[Cell]]],
    delimiter: str,
    verbatim: bool,
) -> None:
    """Write a header and rows as delimited text. Each batch has its cells by column.

    The csv module is not used, because before Python 3.12 it writes NULL and the empty string
    alike.
    """

    def fields(cells: Sequence[Cell]) -> Iterable[str]:
        texts: list[Any] = list(to_texts(cells, verbatim))
        if {int, float}.issuperset(map(type, cells)):
            return texts
        return map({text: _quoted(text) for text in set(texts)}.__getitem__, texts)

    out.write(delimiter.join(fields(names)) + "\n")
    for columns in batches:
        out.write("\n".join(map(delimiter.join, zip(*map(fields, columns)))) + "\n")
