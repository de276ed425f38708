"""A table as a file has it, and the text of a file whatever its encoding."""

import codecs
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from io import TextIOWrapper
from itertools import islice
from typing import Any, BinaryIO, NamedTuple, TypeAlias

from pbranch.errors import InputError, LimitError, brief
from pbranch.formats.sheets.code_pages import LIKELY, example, is_doubtful
from pbranch.limits import MAX_COLUMNS
from pbranch.memory.spool import ABSENT, Chunked, Spool, Tape

BATCH_ROWS = 2000
BATCH_BYTES = 4 << 20
CELL_BYTES = 56
"""A reader hands over its rows at either bound, counting this much for a cell beside its text."""

Cells: TypeAlias = Chunked[Any]
"""A column. All those of one sheet are cut into chunks alike."""

Progress: TypeAlias = Callable[[int, int], None]
"""Told how much of how much is done."""

Record = tuple[int, list[str], str]
"""A row of a delimited file: the line on which it starts, its cells, and its text."""


class Reading(NamedTuple):
    """How to read a file. What is None is detected, and `note` is told what was found."""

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
    one_of_several: str | None = None  # the name of a workbook's sheet that is read with others


class Sheet:
    """Cells by column, which a reader adds in batches. Only a chunk at a time is in memory.

    With a delimiter, a cell is text or None. Without one it comes with its type, as in JSON, and
    is ABSENT where the row says nothing of the column.
    """

    def __init__(self, delimiter: str | None) -> None:
        self.delimiter = delimiter
        self.names: list[str] = []
        self.columns: list[Tape] = []
        self.size = 0
        # A workbook knows more than its text says: which columns hold fractions, only whole numbers
        # or booleans, which are formatted as text, and what an exported cell comes back as.
        self.of_fractions: list[Tape] = []
        self.of_integers: list[Tape] = []
        self.of_booleans: list[Tape] = []
        self.of_text: list[Tape] = []
        self.forms: list[Callable[[Any], str | None]] = []
        self.widens = False  # its columns cannot mix types
        self._spool = Spool()
        self.lines = Tape(self._spool)  # where each row starts
        self._cuts: list[int] = []

    def add_column(self, name: str) -> None:
        if len(self.names) >= MAX_COLUMNS:
            raise LimitError(f"the file is over the limit of {MAX_COLUMNS} columns")
        self.names.append(name)
        self.columns.append(Tape(self._spool).extend(self.filled_with(ABSENT).chunks()))

    def add_batch(self, lines: Sequence[int], columns: Iterable[Sequence[Any]]) -> None:
        if lines:
            for tape, cells in zip(self.columns, columns):
                tape.append(cells)
            self.lines.append(lines)
            self._cuts.append(len(lines))
            self.size += len(lines)

    def with_column(self, place: int, cells: Iterable[Any]) -> "Sheet":
        """Return a copy of the sheet that has other cells in one column."""
        changed = copy(self)
        changed.columns = list(self.columns)
        changed.columns[place] = Tape(self._spool).extend(self._cut(cells))
        return changed

    def filled_with(self, cell: object) -> Cells:
        return Chunked(lambda: ([cell] * count for count in self._cuts))

    def kept(self, cells: Iterable[Any]) -> Cells:
        """A column of one cell a row, which is worked out now and only this once."""
        return Tape(self._spool).extend(self._cut(cells))

    def kept_columns(self, rows: Iterable[Sequence[Any]], width: int) -> list[Tape]:
        tapes = [Tape(self._spool) for _ in range(width)]
        for chunk in self._cut(rows) if width else ():
            for tape, cells in zip(tapes, zip(*chunk)):
                tape.append(cells)
        return tapes

    def _cut(self, items: Iterable[Any]) -> Iterator[list[Any]]:
        items = iter(items)
        return (list(islice(items, count)) for count in self._cuts)

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"line {self.lines.at(row)}: {message}")


def nulled(cells: Cells) -> Cells:
    """With NULL where a row says nothing."""
    return cells.map(lambda chunk: [None if cell is ABSENT else cell for cell in chunk])


def has(cells: Cells, mark: str) -> bool:
    """Is this character anywhere in a column of text?"""
    return any(mark in "".join(filter(None, chunk)) for chunk in cells.chunks())


def distinct(cells: Cells) -> Chunked[str]:
    """The texts that are not empty, in their order and with fewer repeats."""
    return cells.map(lambda chunk: list(filter(None, dict.fromkeys(chunk))))


def loosely(name: str) -> str:
    """Equal for headers that differ only in case or spacing."""
    from unicodedata import normalize

    return re.sub(r"[\s_-]+", "", normalize("NFC", name).casefold())


def listed(names: Sequence[str]) -> str:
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
    """The line on which decoding fails."""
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
    """The encoding that the first bytes show."""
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
    """An encoding in which the whole file decodes."""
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
    try:
        "".encode(encoding)
    except (LookupError, ValueError):
        raise InputError(f"unknown encoding {brief(encoding)}") from None
    if (line := _first_error(file, encoding)) is not None:
        raise InputError(f"line {line} is not {encoding}: name the file's encoding with --encoding")
    return encoding


def decoded(file: BinaryIO, reading: Reading) -> TextIOWrapper:
    """The file as text that is known to decode, with its own line ends and no byte-order mark."""
    claimed = reading.encoding or _marked(file, reading.note)
    encoding = _checked(file, claimed) if claimed else _unmarked(file, reading.note)
    file.seek(0)
    return TextIOWrapper(file, encoding, newline="")
