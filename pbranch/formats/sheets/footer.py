"""Finding and skipping a footer: rows at the end of a sheet that are not data, such as a total."""

import re
import shlex
from collections import deque
from collections.abc import Iterable, Iterator, Sequence

from pbranch.errors import InputError
from pbranch.formats.sheets.celltext import to_number
from pbranch.formats.sheets.header_detection import filled
from pbranch.formats.sheets.sheet import ReadOptions, Record

LAST_ROWS = 3  # how many rows to search for a total, which a note or two may follow
_TOTAL = re.compile(
    r"\W*((grand|sub)\W?)?(totals?|totale|totaal|sum|summe|summa|suma|gesamt(summe)?|итого|合計|合计)"
    r"\s*([:(].*|\d.*|(?<=\s)(for|of|für|pour)\s.*|\W*)",
    re.IGNORECASE,
)


def without_footer(records: Iterable[Record], reading: ReadOptions) -> Iterator[Record]:
    """Yield the records up to the footer, which is the last `skip_footer` non-blank rows."""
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


def note_total(last: Iterable[tuple[int, list[str | None]]], reading: ReadOptions) -> None:
    """Give a notice for each of the last rows that looks like a total.

    `last` has the file's last few rows from the end up, each with its line number.
    """
    for count, (line, cells) in enumerate(last, 1):
        if _is_total(cells):
            reading.note(
                f"line {line} looks like a total, and is imported as a row"
                f" ({footer_options(reading, reading.skip_footer + count)} leaves it out)"
            )


def footer_options(reading: ReadOptions, count: int) -> str:
    """Return the command-line options that skip the last `count` rows of this sheet alone."""
    if reading.one_of_several is None:
        return f"--skip-footer {count}"
    return f"--sheet {shlex.quote(reading.one_of_several)} --skip-footer {count}"


def footer_size(last: Sequence[Sequence[str]], most: int) -> int:
    """Count the rows that look like a footer, up to `most`, given the last rows of a sheet.

    A footer starts at a total, or where the first column stops being filled, or where the first
    column stops holding numbers.
    """
    firsts = [cells[0].strip() for cells in last]
    numbers = [to_number(first, ".") is not None for first in firsts]
    for at in range(max(len(last) - most, 1), len(last)):
        column_ends = all(firsts[:at]) and not any(firsts[at:])
        numbers_end = numbers[at - 1] and not any(numbers[at:])
        if _is_total(last[at]) or column_ends or numbers_end:
            return len(last) - at
    return 0


def _is_total(cells: Iterable[str | None]) -> bool:
    return bool(_TOTAL.fullmatch(next((cell for cell in cells if cell and cell.strip()), "")))
