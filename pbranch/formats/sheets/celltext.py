"""Cells as the text of a CSV file, and back. Text becomes a number only if nothing is lost."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from itertools import repeat
from math import inf
from types import NoneType
from typing import Any

from pbranch.rowmap.cells import MAX_INTEGER, MIN_INTEGER, Cell
from pbranch.rowmap.json_text import real_text

_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r])")
_BLOB = re.compile(r"x'((?:[0-9a-f]{2})*+)'")
_MOST_DIGITS = 60  # that a double is taken to be printed with
_NUMBER = {
    mark: re.compile(
        rf"(-?)(0|[1-9][0-9]*+|[1-9][0-9]{{0,2}}(?P<g>[{group} \xa0\u202f'])[0-9]{{3}}"
        rf"(?:(?P=g)[0-9]{{3}})*|(?=\.))(?:\{mark}([0-9]++))?([eE][+-]?[0-9]{{1,3}})?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def to_text(cell: Cell, verbatim: bool = True) -> str | None:
    """Unless `verbatim`, text that a spreadsheet would run gets the apostrophe that stops it."""
    if isinstance(cell, str):
        return cell if verbatim or not _FORMULA.match(cell) else "'" + cell
    if isinstance(cell, float):
        return real_text(cell)
    if isinstance(cell, bytes):
        return f"x'{cell.hex()}'"
    return None if cell is None else str(cell)


def to_texts(cells: Sequence[Any], verbatim: bool) -> Iterable[str | None]:
    """As `to_text` for each, and quicker where they are of one kind."""
    kinds = set(map(type, cells))
    if kinds == {int} or (kinds == {float} and inf not in map(abs, cells)):
        return map(repr, cells)
    if kinds <= {str, NoneType}:
        return map({cell: to_text(cell, verbatim) for cell in set(cells)}.__getitem__, cells)
    return map(to_text, cells, repeat(verbatim))


def unguarded(text: str) -> str:
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def to_blob(text: str) -> bytes | None:
    found = _BLOB.fullmatch(text)
    return bytes.fromhex(found[1]) if found else None


def to_number(text: str, mark: str) -> int | float | None:
    """None for `01067`, `+4930`, `12E3`, and more digits than the number would keep."""
    found = _NUMBER[mark].fullmatch(text.strip())
    if found is None:
        return float(text) if text in ("9e999", "-9e999") else None
    sign, whole, group, fraction, exponent = found.groups("")
    whole = whole.replace(group, "") if group else whole
    if not (fraction or exponent):
        number = int(sign + whole) if len(whole) < 20 else None
        return number if number is not None and MIN_INTEGER <= number <= MAX_INTEGER else None
    if not fraction and exponent[1] not in "+-":
        return None
    plain = f"{sign}{whole}.{fraction or 0}{exponent}"
    real = float(plain)
    if len(whole) + len(fraction) <= 15 and not exponent:
        return real
    # Programs print a double with as few digits as identify it, or with a fixed number of them.
    digits = min(len((whole + fraction).strip("0")) or 1, _MOST_DIGITS)
    written = Decimal(plain)
    exact = written == Decimal(repr(real)) or written == Decimal(f"{real:.{digits}g}")
    return real if exact else None


def to_integer(text: str, mark: str) -> int | float | None:
    """As `to_number`, but a whole real that fits in 64 bits is the integer that is written.

    1.23456789012346e18 gives 1234567890123460000, where int() would end it in 096.
    """
    number = to_number(text, mark)
    if not (isinstance(number, float) and number.is_integer()):
        return number
    whole = int(Decimal(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(mark, ".")))
    return whole if MIN_INTEGER <= whole <= MAX_INTEGER else number
