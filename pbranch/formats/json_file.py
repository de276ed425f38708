"""Reading and writing JSON and JSON Lines.

Each row is one object. The objects are in an array, or simply follow one another.
"""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from math import isnan
from sys import float_info
from types import NoneType
from typing import BinaryIO, TextIO

from msgspec import Raw
from msgspec.json import encode

from pbranch.errors import InputError, LimitError, brief
from pbranch.formats.sheets.celltext import to_number
from pbranch.formats.sheets.sheet import (
    BATCH_BYTES,
    BATCH_ROWS,
    CELL_BYTES,
    ReadOptions,
    Sheet,
    decoded,
)
from pbranch.limits import MAX_LINE
from pbranch.memory.spool import ABSENT
from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell, to_cell
from pbranch.rowmap.json_text import real_text, to_json
from pbranch.schema.sqltext import fold

_SPACE = re.compile(r"[ \t\r\n\ufeff]*")
_HEX = re.compile(r"(?:[0-9a-f]{2})*+")
_NOT_ZERO = re.compile(r"[-0.]*[1-9]")
_CHUNK = 1 << 16
_compact = json.JSONEncoder(ensure_ascii=False, allow_nan=False, separators=(",", ":")).encode


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """Build the dict for a JSON object, and refuse an object that has a name twice."""
    found = dict(pairs)
    if len(found) < len(pairs):
        names = [name for name, _ in pairs]
        repeated = next(name for at, name in enumerate(names) if name in names[:at])
        raise InputError(f"an object has {brief(repeated)} twice: remove one")
    return found


def _real(text: str) -> float | Raw:
    """Parse a JSON number that has a fraction or an exponent.

    A number with more digits than a float keeps, or too small for a float, is returned as its raw
    text.
    """
    real = float(text)
    if len(text) <= 15 and (abs(real) >= float_info.min or not _NOT_ZERO.match(text)):
        return real
    return Raw(text) if to_number(text, ".") is None else real


class _Stream:
    """A parser that reads one row at a time, and holds little more than that row's text."""

    def __init__(self, text: TextIO) -> None:
        self._text = text
        self._buffer = ""
        self._at = 0
        self._decode = json.JSONDecoder(object_pairs_hook=_object, parse_float=_real).raw_decode
        self.line = 1
        self.taken = 0  # how many characters have been read from the file

    def _more(self) -> bool:
        """Read more text into the buffer. Return False at the end of the file."""
        rest = self._buffer[self._at :]
        if len(rest) > MAX_LINE:
            raise LimitError(f"line {self.line}: a row is over the limit of {MAX_LINE >> 20} MiB")
        chunk = self._text.read(max(_CHUNK, min(len(rest), MAX_LINE + 1 - len(rest))))
        self._buffer, self._at = rest + chunk, 0
        self.taken += len(chunk)
        return bool(chunk)

    def _advance(self, to: int) -> None:
        self.line += self._buffer.count("\n", self._at, to)
        self._at = to

    def peek(self) -> str:
        """Skip white space, and return the next character, or an empty string at the end."""
        while True:
            self._advance(_SPACE.match(self._buffer, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._buffer) or not self._more():
                return self._buffer[self._at : self._at + 1]

    def take(self, mark: str) -> bool:
        """Consume the next character if it is `mark`, and return whether it was."""
        found = self.peek() == mark
        self._at += found
        return found

    def row(self) -> tuple[int, dict[str, object]]:
        """Parse the next object, and return the line on which it starts and the object."""
        if self.peek() != "{":
            raise InputError(f"line {self.line}: expected an object, as each row must be one")
        line = self.line
        while True:
            try:
                value, end = self._decode(self._buffer, self._at)
            except json.JSONDecodeError as error:
                where = line + self._buffer.count("\n", self._at, error.pos)
                cut_off = "Unterminated" in error.msg or len(self._buffer) - error.pos < 16
                if not (cut_off and self._more()):
                    raise InputError(f"line {where} is not valid JSON: {error.msg}") from None
            except (ValueError, RecursionError) as error:
                raise InputError(f"line {line}: {error}") from None
            else:
                self._advance(end)
                return line, value

    def rows(self, lines: bool) -> Iterator[tuple[int, dict[str, object]]]:
        """Yield every row with its line number.

        `lines` says that the file is JSON Lines, where an empty file or a lone object is not
        suspect.
        """
        if not self.take("["):
            first = not lines
            if first and not self.peek():
                raise InputError("the file is empty: write [] for no rows")
            while self.peek():
                line, row = self.row()
                if first and not self.peek():
                    _refuse_wrapper(row)
                first = False
                yield line, row
            return
        while not self.take("]"):
            yield self.row()
            if not self.take(",") and self.peek() != "]":
                raise InputError(f"line {self.line}: expected a comma or the end of the array")
        if self.peek():
            raise InputError(f"line {self.line}: something follows the array")


def _refuse_wrapper(only: dict[str, object]) -> None:
    """Raise an error if the file's only object seems to hold the whole table, and not one row."""
    if only and all(isinstance(value, dict | list) for value in only.values()) and len(only) > 1:
        raise InputError(
            "the file is one object of columns or of rows: write an array of objects instead"
            ' (in pandas, orient="records")'
        )
    for name, value in only.items():
        if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            raise InputError(
                f"the file is one object, whose {brief(name)} may hold the rows: import that array"
                " alone, or put the object in [ ] to make it one row"
            )


def _cell(value: object) -> Cell:
    """Convert a JSON value to a cell.

    `{"hex": "00ff"}` is a blob. A value that SQLite has no type for is kept as its JSON text.
    """
    if type(value) is int and MIN_INTEGER <= value <= MAX_INTEGER:
        return value
    if value is None or type(value) is str or type(value) is float:
        return to_cell(value)
    if isinstance(value, dict) and value.keys() == {"hex"}:
        digits = value["hex"]
        if isinstance(digits, str) and _HEX.fullmatch(digits):
            return bytes.fromhex(digits)
    too_big = isinstance(value, int) and not MIN_INTEGER <= value <= MAX_INTEGER
    if too_big or isinstance(value, dict | list | Raw):
        try:
            value = _compact(value)
        except (TypeError, ValueError):
            value = _spelled_out(value)
    return to_cell(value)


def _spelled_out(value: object) -> str:
    """Write a value as JSON where `_compact` cannot, as for raw numbers, NaN and infinity."""
    if isinstance(value, dict):
        return "{" + ",".join([f"{_compact(k)}:{_spelled_out(v)}" for k, v in value.items()]) + "}"
    if isinstance(value, list):
        return "[" + ",".join(map(_spelled_out, value)) + "]"
    if isinstance(value, Raw):
        return bytes(value).decode()
    if isinstance(value, float):
        return "NaN" if isnan(value) else real_text(value)
    return _compact(value)


def read(file: BinaryIO, reading: ReadOptions, lines: bool = False) -> Sheet:
    """Read a JSON file into a sheet. `lines` says that the format is JSON Lines."""
    size = file.seek(0, 2)
    with decoded(file, reading) as text:
        return _read_text(text, size, reading, lines)


def _read_text(text: TextIO, size: int, reading: ReadOptions, lines: bool) -> Sheet:
    sheet = Sheet(None)
    columns: dict[str, list[object]] = {}
    starts: list[int] = []
    stream, taken = _Stream(text), 0
    for line, row in stream.rows(lines):
        try:
            for name in row if not row.keys() <= columns.keys() else ():
                if name not in columns:
                    if fold(name) in map(fold, columns):
                        raise InputError(f"{brief(name)} differs from another name only in case")
                    sheet.add_column(name)
                    columns[name] = [ABSENT] * len(starts)
            for name, cells in columns.items():
                cells.append(_cell(row[name]) if name in row else ABSENT)
        except (InputError, RecursionError) as error:
            raise InputError(f"line {line}: {error}") from None
        starts.append(line)
        held = stream.taken - taken + CELL_BYTES * len(columns) * len(starts)
        if len(starts) == BATCH_ROWS or held > BATCH_BYTES:
            sheet.add_batch(starts, columns.values())
            starts, columns, taken = [], {name: [] for name in columns}, stream.taken
            reading.progress(text.buffer.tell(), size)
    sheet.add_batch(starts, columns.values())
    return sheet


def _as_json(cells: Sequence[Cell]) -> Iterable[str]:
    if {int, str, NoneType}.issuperset(map(type, cells)):
        return map(bytes.decode, map(encode, cells))
    return map(to_json, cells)


def write(
    out: TextIO, names: Sequence[str], batches: Iterable[Sequence[Sequence[Cell]]], lines: bool
) -> None:
    """Write rows as a JSON array, or as JSON Lines. Each batch has its cells by column."""
    form = "{" + ",".join(to_json(name).replace("%", "%%") + ":%s" for name in names) + "}"
    objects = (form % row for columns in batches for row in zip(*map(_as_json, columns)))
    if lines:
        out.writelines(text + "\n" for text in objects)
    else:
        out.write("[")
        out.writelines(",\n"[not number :] + text for number, text in enumerate(objects))
        out.write("\n]\n")
