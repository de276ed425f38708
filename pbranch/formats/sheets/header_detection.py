"""Detecting a file's delimiter and header from its first lines.

People's files often have a title, or a row of group headings, above the header:

    Stock in May         a title
    ,Price,              headings
    id,net,gross         the header
    1,10,12

If the table exists, a row with its column names (`known`) is the header. Otherwise the best sign of
a header is a row of words with only numbers below some of them. Blank lines, the number of filled
cells and a column called `id` are further signs. Where the signs leave real doubt, the import stops
with an error that names the option to give. Workbooks use the same rules for their headers.
"""

import re
from collections import Counter
from collections.abc import Callable, Collection, Sequence

from pbranch.errors import InputError
from pbranch.formats.sheets.celltext import to_number, unguarded
from pbranch.formats.sheets.column_names import numbered
from pbranch.formats.sheets.sheet import ReadOptions, listed, loosely

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
SAMPLE = 200
_TITLE_ROWS = 20
_NO_VALUE = re.compile(r"n/?a|nan|none|null|unknown|[-?]+", re.IGNORECASE)

Sample = Sequence[tuple[int, list[str]]]
"""The first records, each with the line on which it starts."""


def filled(cells: Sequence[str]) -> int:
    """Count the cells that are not blank."""
    return sum(1 for cell in cells if cell.strip())


def _is_known(cells: Sequence[str], known: Collection[str]) -> bool:
    """Return whether a row has just the table's column names, in any order, case or spacing."""
    names = {loosely(unguarded(cell)) for cell in cells if cell.strip()}
    return bool(known) and names == set(map(loosely, known))


def _is_number(text: str) -> bool:
    return any(to_number(text, mark) is not None for mark in ".,")


def find_delimiter(sample: Callable[[str], Sample], usual: str, known: Collection[str]) -> str:
    """Detect the delimiter. `sample` parses the first lines with the delimiter that it is given.

    A delimiter that yields the table's own column names wins. Otherwise the winner is the delimiter
    that gives the most rows of one width, then the one that splits the first line, and then the one
    that leaves the fewest stray quotes. `usual`, which the extension suggests, is used if no
    delimiter splits anything, and wins a tie if it is the tab. Any other tie is an error.
    """
    scores, first_line = {}, 1
    for delimiter in sorted(DELIMITERS, key=lambda delimiter: delimiter != usual):
        records = [record for record in sample(delimiter) if filled(record[1])]
        rows = [cells for _, cells in records]
        if any(_is_known(cells, known) for cells in rows[: _TITLE_ROWS if len(known) > 1 else 1]):
            return delimiter
        first_line = records[0][0] if records else first_line
        widths = list(map(len, rows))
        counts = Counter(widths)
        width = max(counts, key=lambda width: (counts[width], width), default=1)
        # Rows of another width count against the delimiter, except for a title at the top.
        fit = 2 * counts[width] - len(widths[widths.index(width) :]) if width > 1 else 0
        in_first = bool(rows) and widths[0] > 1
        stray_quotes = sum('"' in cell for cells in rows for cell in cells)
        scores[delimiter] = (max(fit, 0), in_first, -stray_quotes * (fit > 0 or in_first))
    best = [delimiter for delimiter in scores if scores[delimiter] == max(scores.values())]
    if len(best) == 1:
        return best[0]
    if scores[best[0]] == (0, False, 0) or (usual == "\t" and usual in best):
        return usual
    both = " or ".join(DELIMITERS[delimiter] for delimiter in best)
    raise InputError(f"line {first_line}: the columns may be separated by {both}: give --delimiter")


def find_header(sample: Sample, known: Collection[str]) -> int:
    """Return the line number of the header, below any title. Raise an error if that is in doubt."""
    records = [record for record in sample if filled(record[1])]
    for line, cells in records[:_TITLE_ROWS]:
        if _is_known(cells, known):
            return line
    if not records:
        return 1
    lines, rows = [line for line, _ in records], [cells for _, cells in records]
    blank = {line for line, cells in sample if not filled(cells)}
    gaps = [line - 1 in blank for line in lines]
    if len(gaps) > 2 and all(gaps[1:]):  # the file is just double-spaced
        gaps = [False] * len(gaps)
    at, sure = _header_row(rows, gaps)
    # A row that starts with a number is data, unless it is the first row and the next does not.
    first_is_data = _is_number(rows[at][0]) and (at or len(rows) < 2 or _is_number(rows[1][0]))
    if first_is_data or not sure:
        raise InputError(
            f"line {lines[at]} may or may not be the header: give the header's line with"
            " --header-line (and for a single column, --delimiter ,), or --no-header if it has none"
        )
    return lines[at]


def note_doubtful_header(
    line: int, header: Sequence[str], sample: Sample, known: Sequence[str], reading: ReadOptions
) -> None:
    """Give a notice if the line that is taken as the header may as well be a row of data.

    If the table was made from a file without a header, the doubt is an error instead.
    """
    if reading.header_line or not _may_be_data(header, [r for r in sample if r[0] > line], known):
        return
    if known and list(known) == numbered(len(known)):
        raise InputError(
            f"line {line} may be a row, as the table was made without a header: give"
            f" --no-header, or --header-line {line} if it names the columns"
        )
    reading.note(
        f"taking line {line} as the header: {listed(header)} (--no-header reads it as a row)"
    )


def _may_be_data(header: Sequence[str], sample: Sample, known: Collection[str]) -> bool:
    """Return whether `header` has no sign of being a header.

    The signs are a column called `id`, a name that the table has, or a word above only figures.
    """
    if set(map(loosely, header)) & {"id", *map(loosely, known)}:
        return False
    for place, name in enumerate(header):
        below = [cells[place] for _, cells in sample if filled(cells[place : place + 1])]
        if below and name.strip() and not _is_figure(name) and all(map(_is_figure, below)):
            return False
    return True


def _is_figure(text: str) -> bool:
    """Return whether a text starts like a number, an amount or a date."""
    return bool(re.match(r"\W*\d", text))


def _header_row(rows: Sequence[list[str]], gaps: Sequence[bool]) -> tuple[int, bool]:
    """Return the index of the row most likely to be the header, and whether that is certain.

    `rows` are the rows that are not blank. `gaps` says of each whether a blank line precedes it.
    The first row that is not a title, `start`, is the header unless a later row has stronger signs.
    Those are, roughly in order: numbers below its words, a column called `id`, a blank line above
    it, and more filled cells than the rows above it have.
    """
    counts = list(map(filled, rows))
    width = max(counts)
    if width == 1:
        return 0, gaps[1:3] != [True, False]

    def is_title(at: int) -> bool:
        first = rows[at][0].strip()
        return (counts[at] == 1 and bool(first)) or first.endswith(":") or first.startswith("# ")

    start = next((at for at in range(len(rows) - 1) if not is_title(at)), len(rows) - 1)
    for at in range(start, min(len(rows), _TITLE_ROWS)):
        narrower = max(counts[start:at], default=0) < counts[at]
        # A row with blanks is more likely data, unless it stands below headings that have more.
        below_headings = at > start and narrower and _has_blanks(rows[start])
        numeric = _heads_numbers(rows, at) if below_headings or not _has_blanks(rows[at]) else []
        if below_headings and all(_NO_VALUE.fullmatch(rows[at][n].strip()) for n in numeric):
            numeric = []  # n/a above numbers is a missing number, not a column's name
        if at == start and numeric:
            return at, True
        repeats_above = at == start + 1 and _has_repeats(rows[start]) and not _has_id(rows[start])
        if repeats_above and numeric and not _is_data(rows, at):
            return at, narrower  # such as Sales,Sales above net,gross
        # If the row at `start` is full width with at most one blank, it is hardly a title.
        if at > start and counts[start] >= max(width - 1, 2) and len(rows[start]) >= width:
            if _has_id(rows[start]):
                return start, True
            if not (_has_id(rows[at]) or (gaps[at] and at == start + 1)):
                if gaps[at] and (numeric or narrower):
                    return at, False
                if at > start + 1 or not numeric or _is_data(rows, at):
                    continue
                if (
                    all(cell.strip().isidentifier() for cell in rows[start] if cell.strip())
                    and narrower
                ):
                    return at, False
        if at > start and numeric and narrower and at - start < 2:
            return at, True
        if at > start and 0 in numeric:  # such as id, above 1, 2, 3
            return at, gaps[at]
        if at > start and gaps[at] and narrower and counts[at] == width:
            return at, at - start < 2 or bool(numeric) or len(rows[start]) < len(rows[at])
    below = rows[start + 1] if start + 1 < len(rows) else []
    if filled(below) > counts[start] and _has_id(below):  # headings over the header
        return start, False
    # With no other sign, a lone word above a list of things is as likely the only column's name.
    lone_word = start == 1 and not gaps[1] and rows[0][0].isidentifier() and len(rows[0]) == 1
    return start, not (lone_word and rows[0][0].islower())


def _has_id(cells: Sequence[str]) -> bool:
    return "id" in map(loosely, cells)


def _has_blanks(cells: Sequence[str]) -> bool:
    """Return whether a row has a blank cell before its last filled cell."""
    return not all(cell.strip() for cell in cells[: filled(cells)])


def _has_repeats(cells: Sequence[str]) -> bool:
    return len({loosely(cell) for cell in cells if cell.strip()}) < filled(cells)


def _is_data(rows: Sequence[list[str]], at: int) -> bool:
    """Return whether row `at` is data after all: above numbers it has only figures or `n/a`."""
    cells = [rows[at][place].strip() for place in _heads_numbers(rows, at)]
    return all(_NO_VALUE.fullmatch(cell) or _is_figure(cell) for cell in cells)


def _heads_numbers(rows: Sequence[list[str]], at: int) -> list[int]:
    """Return the places where row `at` has a word with nothing but numbers below it.

    The result is empty if the row itself has a number.
    """
    if any(map(_is_number, rows[at])):
        return []
    named = [place for place, cell in enumerate(rows[at]) if cell.strip()]
    below = {n: [row[n] for row in rows[at + 1 :] if row[n:] and row[n].strip()] for n in named}
    return [place for place, column in below.items() if column and all(map(_is_number, column))]


def note_title(header_line: int, reading: ReadOptions) -> None:
    reading.note(
        f"skipped a title: the header is on line {header_line} (--header-line overrides this)"
    )


def note_blank_rows(count: int, reading: ReadOptions) -> None:
    if count:
        reading.note(f"skipped {count} blank {'row' if count == 1 else 'rows'}")
