"""Converting Excel's serial dates to dates, times and durations.

Excel stores a date as a count of days. Only the cell's format code, such as `yyyy-mm-dd`, tells it
from any other number.
"""

import datetime
import re
from functools import lru_cache

_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[(?![hms]+\])[^\]]*\]|general|;.*', re.IGNORECASE)
_DAY = 86_400_000  # milliseconds
_DATES = (*range(14, 18), 22, *range(27, 32), 36, *range(50, 59), *range(71, 75), 77, 81)
_CLOCKS = (*range(18, 22), *range(32, 36), 45, 47, 75, 76, 78, 80)
BUILT_IN = dict.fromkeys(_DATES, "d") | dict.fromkeys(_CLOCKS, "h") | {46: "[h]", 79: "[h]"}
"""A substitute code for each built-in date format, which a file refers to only by number.

The code says only whether the format shows a date, a time of day or a duration. Formats 27 to 36
and 50 to 58 are East Asian, and those from 71 are Thai.
"""


@lru_cache(256)
def fields(code: str) -> str:
    """Return the letters of a format code that show part of a date or time, and a duration's `[`.

    The result is empty for the format of an ordinary number.
    """
    return "".join(re.findall(r"[ymdhs\[]", _LITERAL.sub("", code).lower()))


def moment(days: float, from_1904: bool, code: str) -> object:
    """Convert a count of days to the date, time, timestamp or duration that its format shows.

    `from_1904` says that the workbook uses the 1904 date system. A number that is too large for a
    date is returned unchanged.
    """
    shown = fields(code)
    is_clock = "d" not in shown and "y" not in shown and ("h" in shown or "s" in shown)
    if from_1904:
        epoch = datetime.datetime(1904, 1, 1)
    else:
        # Excel counts a 29 February 1900 that never was, so the days before it are off by one.
        # Negative dates come only from other programs, which do not make that mistake.
        epoch = datetime.datetime(1899, 12, 31 if 0 <= days < 60 else 30)
    try:
        length = datetime.timedelta(milliseconds=round(days * _DAY))
        if "[" in shown or (is_clock and days < 0):
            return length
        found = epoch + length
    except (OverflowError, ValueError):
        return days
    if 0 <= days < 1 and (is_clock or not from_1904):  # there is no 0 January 1900
        return found.time()
    return found.date() if days % 1 == 0 else found
