"""A table as a file has it, and the text of a file whatever its encoding."""

import codecs
import re
from array import array
from collections.abc import Callable, Iterator, Sequence
from io import TextIOWrapper
from typing import Any, BinaryIO, NamedTuple, TypeAlias

from msgspec import msgpack

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_COLUMNS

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


class Sheet:
    """Cells by column, so that a column can be converted in one sweep.

    Text is kept packed, and unpacked one column at a time: as objects, the digits of a large file
    would take more memory than the table made from them.
    """

    def __init__(self, delimiter: str | None) -> None:
        self.delimiter = delimiter  # None where the cells come with their types, as in JSON
        self.names: list[str] = []
        self.chunks: list[list[Any]] = []  # for each column, its packed texts, or else its cells
        self.lines = array("q")  # where each row starts
        self._unpacked: tuple[object, list[Any]] = None, []

    def add_column(self, name: str) -> None:
        if len(self.names) >= MAX_COLUMNS:
            raise LimitError(f"the file is over the limit of {MAX_COLUMNS} columns")
        self.names.append(name)
        self.chunks.append([])

    def add_texts(self, rows: list[list[str | None]]) -> None:
        for chunks, texts in zip(self.chunks, zip(*rows)):
            chunks.append(msgpack.encode(texts))

    def cells(self, place: int, chunks: int | None = None) -> list[Any]:
        """A whole column, or its first few chunks."""
        if self.delimiter is None:
            return self.chunks[place]
        if chunks is None and self._unpacked[0] is self.chunks[place]:
            return self._unpacked[1]
        cells: list[Any] = []
        for texts in map(msgpack.decode, self.chunks[place][:chunks]):
            cells += map({}.setdefault, texts, texts)  # one object for a text that repeats
        if chunks is None:
            self._unpacked = self.chunks[place], cells
        return cells

    def clear(self) -> None:
        self.chunks, self._unpacked = [], (None, [])

    def error(self, row: int, message: str) -> InputError:
        return InputError(f"line {self.lines[row]}: {message}")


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
_BINARY = {
    b"PK\3\4": "a workbook or zip archive: save the sheet as CSV",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook: save the sheet as CSV",
    b"\x1f\x8b": "compressed: unpack it first",
    b"%PDF-": "a PDF document",
}
_UTF8_CHARACTER = re.compile(rb"[\xc2-\xc5][\x80-\xbf]|\xe2[\x80-\x84][\x80-\xbf]")  # Latin ones
# Western text has single accents among plain letters, and no quotation marks inside a word. The
# first five bytes are those that Windows-1252 lacks.
_NOT_WESTERN = re.compile(
    rb"[\x81\x8d\x8f\x90\x9d]|[\x80-\xff]{4}|[a-z][\x82-\x84\x86-\x89\x8b\x94\x9b][a-z]"
)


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
    for magic, what in _BINARY.items():
        if start.startswith(magic):
            raise InputError(f"the file is {what}")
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
    for chunk in _chunks(file):
        if _NOT_WESTERN.search(chunk) or _UTF8_CHARACTER.search(chunk):
            raise InputError(
                f"line {line} is not UTF-8, and the encoding is in doubt: name it with --encoding,"
                " such as cp1252, cp1251 or shift_jis"
            )
    note(f"line {line} is not UTF-8: reading Windows-1252 (--encoding overrides this)")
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
