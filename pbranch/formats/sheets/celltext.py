"""Converting a cell to the text that a CSV file has for it, and back.

Text becomes a number only if nothing but formatting is lost. A `mark` is the decimal mark, which is
a point or a comma. A *guard* is the apostrophe that an export puts before text such as `=1+1`, so
that a spreadsheet does not run the text as a formula.
"""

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
_MOST_DIGITS = 60  # the most significant digits that a program is assumed to print for a double
_NUMBER = {
    mark: re.compile(
        rf"(-?)(0|[1-9][0-9]*+|[1-9][0-9]{{0,2}}(?P<g>[{group} \xa0\u202f'])[0-9]{{3}}"
        rf"(?:(?P=g)[0-9]{{3}})*|(?=\.))(?:\{mark}([0-9]++))?([eE][+-]?[0-9]{{1,3}})?"
    )
    for mark, group in ((".", ","), (",", "."))
}


def to_text(cell: Cell, verbatim: bool = True) -> str | None:
    """Return the text for a cell, or None for NULL.

    Unless `verbatim` is true, text that a spreadsheet would run as a formula gets a guard.
    """
    if isinstance(cell, str):
        return cell if verbatim or not _FORMULA.match(cell) else "'" + cell
    if isinstance(cell, float):
        return real_text(cell)
    if isinstance(cell, bytes):
        return f"x'{cell.hex()}'"
    return None if cell is None else str(cell)


def to_texts(cells: Sequence[Any], verbatim: bool) -> Iterable[str | None]:
    """Apply `to_text` to each cell, with fast paths for cells that are all of one type."""
    kinds = set(map(type, cells))
    if kinds == {int} or (kinds == {float} and inf not in map(abs, cells)):
        return map(repr, cells)
    if kinds <= {str, NoneType}:
        return map({cell: to_text(cell, verbatim) for cell in set(cells)}.__getitem__, cells)
    return map(to_text, cells, repeat(verbatim))


def unguarded(text: str) -> str:
    """Remove the apostrophe that guards a formula, if the text has one."""
    return text[1:] if text[:1] == "'" and _FORMULA.match(text) else text


def to_blob(text: str) -> bytes | None:
    """Parse a blob that is written as `x'00ff'`. Return None for any other text."""
    found = _BLOB.fullmatch(text)
    return bytes.fromhex(found[1]) if found else None


def to_number(text: str, mark: str) -> int | float | None:
    """Parse a number with the decimal mark `mark`. Thousands separators are allowed.

    Returns None if the text is not a number, or if reading it as one would lose something. That is
    so for `01067`, `+4930` and `12E3`, which may be codes, and for more digits than 64 bits keep.
    """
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
    """Parse like `to_number`, but return a whole real as an integer if it fits in 64 bits.

    The integer has the digits that are written: 1.23456789012346e18 gives 1234567890123460000,
    whereas converting the float would give a number that ends in 096.
    """
    number = to_number(text, mark)
    if not (isinstance(number, float) and number.is_integer()):
        return number
    whole = int(Decimal(re.sub(rf"[^0-9eE+{mark}-]", "", text).replace(mark, ".")))
    return whole if MIN_INTEGER <= whole <= MAX_INTEGER else number
