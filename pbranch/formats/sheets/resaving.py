"""Predicting what an exported cell becomes when another program saves the file again.

100/3 is exported as 33.333333333333336. It comes back as 33.33333333333334 from openpyxl, and as
33.3333333333333 from a spreadsheet. An import must take neither for an edit.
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
    """Return whether a column's longest real has 12 to 15 digits, as if a spreadsheet wrote it."""
    fractions = filter(None, map(_FRACTION.fullmatch, texts))
    return 12 <= max((len((f[1] + f[2]).strip("0")) for f in fractions), default=0) <= 15


def workbook_forms(
    shown: Callable[[float], str], smallest: float | None, has_line_ends: bool
) -> list[Callable[[Cell], str | None]]:
    """Return functions from a cell to the text that it may have when a workbook is read back.

    The first function is for a workbook that no other program has saved. Each function may cost a
    pass over a table, so those that cannot apply to this sheet are left out. `shown` formats a
    number. `smallest` is the magnitude of the sheet's smallest number other than 0, or None if it
    has none. `has_line_ends` says whether any of its texts has a line feed.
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
    """Return the text of a cell after a program has saved it, rounding a real by each of `steps`.

    With `line_feeds`, a text that has a line feed gets line feeds for all its line ends, as
    LibreOffice saves it.
    """
    if isinstance(cell, float):
        for rounded in steps:
            cell = rounded(cell)
        return shown(cell)
    text = to_text(cell) or ""
    return (_LINE_END.sub("\n", text) if line_feeds and "\n" in text else text) or None
