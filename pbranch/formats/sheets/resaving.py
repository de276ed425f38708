"""What an exported cell may have become once another program has saved the file again.

100/3 leaves as 33.333333333333336. It comes back as 33.33333333333334 from openpyxl, and as
33.3333333333333 from a spreadsheet. Neither is an edit.
"""

import re
from collections.abc import Callable, Iterable
from decimal import ROUND_HALF_UP, Context, Decimal
from functools import partial
from itertools import product

from pbranch.formats.sheets.celltext import to_text
from pbranch.rowmap.cells import Cell

Rounding = Callable[[float], float]

_LINE_END = re.compile(r"\r\n|\n\r|\r")
_FRACTION = re.compile(r"-?([0-9]+)[.,]([0-9]+)(?:[eE][+-]?[0-9]+)?")
_FIFTEEN_DIGITS = Context(15, ROUND_HALF_UP)
_SMALL = 1e-5  # below this, 20 decimals are fewer than 15 digits


def _to_16_digits(number: float) -> float:
    """Round as openpyxl and XlsxWriter do, and so pandas."""
    return float(f"{number:.16g}")


def _to_15_digits(number: float) -> float:
    return float(f"{number:.15g}")


def _shortest_to_15_digits(number: float) -> float:
    """Round as LibreOffice does, which starts from the shortest decimal and not the double."""
    return float(_FIFTEEN_DIGITS.plus(Decimal(repr(number))))


def _to_20_decimals(number: float) -> float:
    """Round as LibreOffice does in ods and CSV. It gives a far smaller number an exponent."""
    if not 1e-15 < abs(number) < _SMALL:
        return _shortest_to_15_digits(number)
    return float(Decimal(repr(number)).quantize(Decimal("1e-20"), ROUND_HALF_UP))


BY_SPREADSHEETS: list[Rounding] = [_shortest_to_15_digits, _to_15_digits, _to_20_decimals]


def has_15_digits(texts: Iterable[str]) -> bool:
    """Say whether the longest fraction in a column is about as long as a spreadsheet writes it."""
    fractions = filter(None, map(_FRACTION.fullmatch, texts))
    return 12 <= max((len((f[1] + f[2]).strip("0")) for f in fractions), default=0) <= 15


def workbook_forms(
    shown: Callable[[float], str], smallest: float | None, has_line_ends: bool
) -> list[Callable[[Cell], str | None]]:
    """List the ways in which a cell exported to a workbook may be read back, the exact one first.

    Each may cost a pass over a table, so those that the sheet gives no cause for are left out.
    `smallest` is the size of its smallest number other than 0, if it has any.
    """
    steps: list[tuple[Rounding, ...]] = [()]
    if smallest is not None:
        last = BY_SPREADSHEETS if smallest < _SMALL else BY_SPREADSHEETS[:-1]
        steps += [(_to_16_digits,), *zip(last), *product([_to_16_digits], last)]
    line_feeds = [False, True] if has_line_ends else [False]
    return [partial(_resaved, shown, *way) for way in product(steps, line_feeds)]


def _resaved(
    shown: Callable[[float], str], steps: Iterable[Rounding], line_feeds: bool, cell: Cell
) -> str | None:
    """With `line_feeds`, text that has one gets no other line end, as LibreOffice saves it."""
    if isinstance(cell, float):
        for rounded in steps:
            cell = rounded(cell)
        return shown(cell)
    text = to_text(cell) or ""
    return (_LINE_END.sub("\n", text) if line_feeds and "\n" in text else text) or None
