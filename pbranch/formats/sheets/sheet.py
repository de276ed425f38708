"""The sheet, which holds one table's cells as a file has them, and the decoding of text files.

Every reader produces a `Sheet`. A sheet may be larger than memory, so each column is a `Tape` that
is read a chunk at a time. All columns of a sheet, and all columns computed from them, are cut into
chunks at the same rows. That is what lets `Chunked.map` go through several columns side by side.
"""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from io import TextIOWrapper
from itertools import islice
from typing import TYPE_CHECKING, Any, BinaryIO, NamedTuple, TypeAlias

from pbranch.errors import InputError, LimitError, brief
from pbranch.formats.sheets.code_pages import LIKELY, example, is_doubtful
from pbranch.limits import MAX_COLUMNS
from pbranch.memory.spool import ABSENT, Chunked, Spool, Tape

if TYPE_CHECKING:
    from pbranch.rowmap.cells import Cell

# A reader ends a batch when it reaches either of these bounds.
BATCH_ROWS = 2000
BATCH_BYTES = 4 << 20
CELL_BYTES = 56
"""The bytes that a cell counts for towards `BATCH_BYTES`, in addition to its text."""

Cells: TypeAlias = Chunked[Any]
"""The cells of one column. All columns of a sheet are cut into chunks at the same rows."""

Progress: TypeAlias = Callable[[int, int], None]
"""A callback that is given the amount of work done so far, and the total amount."""

Record = tuple[int, list[str], str]
"""A row of a delimited file: the line on which it starts, its cells, and its text."""


class ReadOptions(NamedTuple):
    """The options for parsing a file, and the callbacks for notices and progress.

    An option that is None is detected from the file, and `note` is told what was found.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    text: bool = False
    verbatim: bool = False
    no_quotes: bool = False
    no_header: bool = False
    skip_footer: int = 0
    note: Callable[[str], None] = lambda message: None
    progress: Progress = lambda done, total: None
    one_of_several: str | None = None  # the worksheet's name, if several worksheets are read


class Sheet:
    """The cells of one table, stored by column. A reader adds the rows in batches.

    A sheet with a `delimiter` comes from CSV, TSV or a workbook, and each cell is text or None. A
    sheet without a delimiter comes from JSON, Parquet or a frame. Its cells already have their
    types, and a cell is ABSENT where the row does not mention the column.

    Only a chunk of each column is in memory at a time.
    """

    def __init__(self, delimiter: str | None) -> None:
        self.delimiter = delimiter
        self.names: list[str] = []
        self.columns: list[Tape] = []
        self.size = 0
        # A workbook's cells have types, which their text does not show. These list the columns that
        # have fractions, have only whole numbers, have booleans, or are formatted as text.
        self.fraction_columns: list[Tape] = []
        self.integer_columns: list[Tape] = []
        self.boolean_columns: list[Tape] = []
        self.text_columns: list[Tape] = []
        # For a workbook only: functions from an exported cell to the text it may come back as.
        self.forms: list[Callable[[Cell], str | None]] = []
        self.widens = False  # true for a frame or Parquet file: see `widening.py`
        self._spool = Spool()
        self.lines = Tape(self._spool)  # the line of the file on which each row starts
        self._cuts: list[int] = []  # the number of rows in each chunk

    def add_column(self, name: str) -> None:
        """Add a column, which is ABSENT in all the rows added so far."""
        if len(self.names) >= MAX_COLUMNS:
            raise LimitError(f"the file is over the limit of {MAX_COLUMNS} columns")
        self.names.append(name)
        self.columns.append(Tape(self._spool).extend(self.filled_with(ABSENT).chunks()))

    def add_batch(self, lines: Sequence[int], columns: Iterable[Sequence[object]]) -> None:
        """Append rows, given as their line numbers and their cells by column."""
        if lines:
            for tape, cells in zip(self.columns, columns):
                tape.append(cells)
            self.lines.append(lines)
            self._cuts.append(len(lines))
            self.size += len(lines)

    def with_column(self, place: int, cells: Iterable[object]) -> "Sheet":
        """Return a copy of the sheet that has other cells in one column."""
        changed = copy(self)
        changed.columns = list(self.columns)
        changed.columns[place] = Tape(self._spool).extend(self._cut(cells))
        return changed

    def filled_with(self, cell: object) -> Cells:
        """Return a column that has `cell` in every row."""
        return Chunked(lambda: ([cell] * count for count in self._cuts))

    def kept(self, cells: Iterable[object]) -> Cells:
        """Store one cell for each row, and return the cells as a column.

        `cells` is consumed now and only once, whereas the result of `Chunked.map` is computed again
        on every pass. The column is not added to the sheet.
        """
        return Tape(self._spool).extend(self._cut(cells))

    def kept_columns(self, rows: Iterable[Sequence[object]], width: int) -> list[Tape]:
        """Store rows of `width` cells as `kept` does, and return them as `width` columns."""
        tapes = [Tape(self._spool) for _ in range(width)]
        for chunk in self._cut(rows) if width else ():
            for tape, cells in zip(tapes, zip(*chunk)):
                tape.append(cells)
        return tapes

    def _cut(self, items: Iterable[object]) -> Iterator[list[object]]:
        """Cut one item for each row into chunks that line up with those of the columns."""
        items = iter(items)
        return (list(islice(items, count)) for count in self._cuts)

    def error(self, row: int, message: str) -> InputError:
        """Return an error whose message starts with the line of the row at index `row`."""
        return InputError(f"line {self.lines.at(row)}: {message}")


def nulled(cells: Cells) -> Cells:
    """Return the column with NULL in place of ABSENT."""
    return cells.map(lambda chunk: [None if cell is ABSENT else cell for cell in chunk])


def has(cells: Cells, mark: str) -> bool:
    """Return whether the character `mark` occurs anywhere in a column of text."""
    return any(mark in "".join(filter(None, chunk)) for chunk in cells.chunks())


def distinct(cells: Cells) -> Chunked[str]:
    """Return a column's non-empty texts in order, without repeats within a chunk.

    A text may still occur once in each chunk.
    """
    return cells.map(lambda chunk: list(filter(None, dict.fromkeys(chunk))))


def loosely(name: str) -> str:
    """Normalise a name for comparison, ignoring case, spaces, underscores and hyphens."""
    from unicodedata import normalize

    return re.sub(r"[\s_-]+", "", normalize("NFC", name).casefold())


def listed(names: Sequence[str]) -> str:
    """Quote the first eight names for a message, with commas between them."""
    return ", ".join(map(brief, names[:8])) + (", ..." if len(names) > 8 else "")


_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}


def _chunks(file: BinaryIO) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(1 << 20), b"")


def _first_error(file: BinaryIO, encoding: str) -> int | None:
    """Return the first line that does not decode, or None if the whole file decodes."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for chunk in _chunks(file):
            line += decoder.decode(chunk).count("\n")
        decoder.decode(b"", final=True)
    except UnicodeDecodeError as error:
        return line + error.object[: error.start].count(b"\n")
    except UnicodeError:
        return line
    return None


def _marked(file: BinaryIO, note: Callable[[str], None]) -> str | None:
    """Return the encoding shown by a byte-order mark or by the NUL bytes of UTF-16, or None."""
    file.seek(0)
    start = file.read(4096)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            note(f"detected {encoding.upper()} with a byte-order mark")
            return encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    in_header = 0 in start.lstrip(b"\r\n").partition(b"\n")[0]  # a name cannot hold a NUL
    if in_header and max(even, odd) > len(start) / 8 + 4 * min(even, odd):
        note("detected UTF-16")
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _unmarked(file: BinaryIO, note: Callable[[str], None]) -> str:
    """Choose UTF-8 or Windows-1252 for a file whose first bytes show no encoding.

    If the file is not UTF-8 and does not look like Windows-1252, the error lists encodings to try.
    """
    line = _first_error(file, "utf-8")
    if line is None:
        return "utf-8"
    if is_doubtful(_chunks(file)):
        working = [encoding for encoding in LIKELY if _first_error(file, encoding) is None]
        choices = ", ".join(f"{name} ({example(_chunks(file), name)})" for name in working)
        raise InputError(
            f"line {line} is not UTF-8, and the encoding is in doubt: name it with --encoding,"
            f" such as {choices}"
        )
    note(
        f"line {line} is not UTF-8: reading Windows-1252, as in {example(_chunks(file), 'cp1252')}"
        " (--encoding overrides this, such as with mac_roman)"
    )
    return "cp1252"


def _checked(file: BinaryIO, encoding: str) -> str:
    """Return `encoding`, after checking that it exists and that the whole file decodes in it."""
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {brief(encoding)}") from None
    if (line := _first_error(file, encoding)) is not None:
        raise InputError(f"line {line} is not {encoding}: name the file's encoding with --encoding")
    return encoding


def decoded(file: BinaryIO, reading: ReadOptions) -> TextIOWrapper:
    """Open a binary file as text, in the encoding that was given or is detected.

    The whole file is checked first, so reading the text cannot fail to decode. Line ends are not
    translated. The caller must skip a UTF-8 byte-order mark.
    """
    claimed = reading.encoding or _marked(file, reading.note)
    encoding = _checked(file, claimed) if claimed else _unmarked(file, reading.note)
    file.seek(0)
    return TextIOWrapper(file, encoding, newline="")
