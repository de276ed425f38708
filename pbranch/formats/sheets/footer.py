"""The rows at the end of a sheet that are no data, such as a total."""

import re
from collections import deque
from collections.abc import Iterable, Iterator

from pbranch.errors import InputError
from pbranch.formats.sheets.header_detection import filled
from pbranch.formats.sheets.sheet import Reading, Record

LAST_ROWS = 3  # a note or two may follow a total
_TOTAL = re.compile(
    r"\W*((grand|sub)\W?)?(totals?|totale|totaal|sum|summe|summa|suma|gesamt(summe)?|итого|合計|合计)"
    r"\s*([:(].*|\d.*|(?<=\s)(for|of|für|pour)\s.*|\W*)",
    re.IGNORECASE,
)


def without_footer(records: Iterable[Record], reading: Reading) -> Iterator[Record]:
    """All but the last `skip_footer` rows that are not blank."""
    held: deque[Record] = deque()
    rows = 0
    for record in records:
        held.append(record)
        rows += bool(filled(record[1]))
        while held and (rows > reading.skip_footer or not filled(held[0][1])):
            rows -= bool(filled(held[0][1]))
            yield held.popleft()
    if rows < reading.skip_footer:
        raise InputError(f"--skip-footer is {reading.skip_footer}, but the file has {rows} row(s)")
    reading.note(f"skipped the footer, from line {held[0][0]}")


def point_to_total(last: Iterable[tuple[int, list[str | None]]], reading: Reading) -> None:
    """`last` has the file's last few rows from the end up, each with its line."""
    for count, (line, cells) in enumerate(last, 1):
        if _TOTAL.fullmatch(next((cell for cell in cells if cell and cell.strip()), "")):
            reading.note(
                f"line {line} looks like a total, and is imported as a row"
                f" (--skip-footer {reading.skip_footer + count} leaves it out)"
            )
