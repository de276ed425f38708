"""A worksheet's cells as a grid, and the conversion of a grid to a sheet.

Each value is converted to the text that a CSV file would have, so that workbooks and CSV share one
set of rules for headers, types and keys. What the text cannot show, such as that a column is
formatted as Text, is recorded on the sheet beside the cells.
"""

import datetime
from collections.abc import Callable, Collection, Sequence
from functools import partial
from heapq import nsmallest
from itertools import islice
from typing import Any, NamedTuple

from pbranch.errors import InputError
from pbranch.formats.sheets.celltext import to_text
from pbranch.formats.sheets.column_names import name_by_header, name_by_place
from pbranch.formats.sheets.footer import LAST_ROWS, footer_size, note_total, without_footer
from pbranch.formats.sheets.header_detection import (
    SAMPLE,
    filled,
    find_header,
    note_blank_rows,
    note_doubtful_header,
    note_title,
)
from pbranch.formats.sheets.resaving import workbook_forms
from pbranch.formats.sheets.sheet import BATCH_ROWS, ReadOptions, Sheet, listed

HAS_PASSWORD = "the workbook has a password: save it without one"
EXACT = 1 << 53
"""The bound up to which a double, and so a worksheet's cell, holds every integer exactly."""
_LONG = (1e15, 1e35)  # the range of integers that someone might type, and a spreadsheet rounds


class ErrorCell(str):
    """A cell that holds an error, such as #DIV/0!. It is imported as that text."""


class Unsaved(str):
    """The type of `UNSAVED`, which stands for a formula whose result the file does not have."""


UNSAVED = Unsaved("=")


class Grid(NamedTuple):
    """The values of one worksheet, as rows of equal width, with "" for an empty cell.

    `lines` has each row's number in the worksheet. A run of blank rows may be given as its last row
    alone.
    """

    lines: Sequence[int]
    rows: list[list[Any]]
    left: int = 0  # how many empty columns of the worksheet lie to the left of the grid
    texts: Collection[int] = ()  # the columns formatted as text, by their index in the worksheet


class Page(NamedTuple):
    """One worksheet of a workbook. Calling `load` gives its cells."""

    name: str
    hidden: bool
    load: Callable[[], Grid]


def address(line: int, column: int) -> str:
    """Return a cell's address, such as B7. `line` counts from 1, and `column` from 0."""
    letters, column = "", column + 1
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(ord("A") + letter) + letters
    return f"{letters}{line}"


def shown(value: object, mark: str = ".") -> str:
    """Return a value as the text that a CSV file would have. `mark` is the decimal mark."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, float):
        whole = value.is_integer() and abs(value) <= EXACT
        return str(int(value)) if whole else str(to_text(value)).replace(".", mark)
    if isinstance(value, bool):
        return "TRUE" if value else "FALSE"
    if isinstance(value, datetime.timedelta):
        seconds, micro = divmod(abs(value) // datetime.timedelta(microseconds=1), 10**6)
        clock = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
        return "-" * (value.days < 0) + clock + (f".{micro // 1000:03}" if micro else "")
    if isinstance(value, datetime.datetime | datetime.time) and value.microsecond:
        return str(value)[:-3]
    return str(value)


def footer_of(grid: Grid, skipped: int) -> int:
    """Count the rows at the end that look like a footer.

    This looks at the last `LAST_ROWS` rows, or at the `skipped` ones if those are more.
    """
    last = list(islice(filter(_is_filled, reversed(grid.rows)), skipped + SAMPLE))
    return footer_size([list(map(shown, row)) for row in reversed(last)], max(skipped, LAST_ROWS))


def to_sheet(grid: Grid, reading: ReadOptions, known: Sequence[str]) -> Sheet | None:
    """Find a grid's header, and convert the rows below the header to a sheet.

    Returns None if the grid is empty. `known` has the column names of the table to import into, if
    that table exists.
    """
    records = [(n, row) for n, row in zip(grid.lines, grid.rows) if n >= (reading.header_line or 1)]
    body = [record for record in records if _is_filled(record[1])]
    if not body:
        return None
    top = islice((record for record in records if record[0] >= body[0][0]), SAMPLE)
    sample = [(n, list(map(shown, row))) for n, row in top]
    first = body[0][0] if reading.header_line or reading.no_header else find_header(sample, known)
    if first > body[0][0]:
        note_title(first, reading)
        body = [record for record in body if record[0] >= first]
    header = list(map(shown, body[0][1]))
    _report_odd_cells(
        body[:1], grid.left, reading.note if not reading.no_header else lambda _: None
    )
    if not reading.no_header:
        del body[0]
        note_doubtful_header(first, header, sample, known, reading)
    if body:
        note_blank_rows(body[-1][0] - first + reading.no_header - len(body), reading)
    if reading.skip_footer:
        footer = [(n, list(map(shown, row)), "") for n, row in body[-reading.skip_footer :]]
        body[-reading.skip_footer :] = without_footer(footer, reading)  # type: ignore[assignment]
    note_total([(n, [*map(shown, row)]) for n, row in reversed(body[-LAST_ROWS:])], reading)
    sheet = _filled_sheet(header, body, grid, reading)
    if reading.no_header:
        name_by_place(sheet, known, reading)
    else:
        name_by_header(sheet, reading)
    return sheet


def _is_filled(row: list[object]) -> bool:
    return any(not isinstance(cell, str) or cell.strip() for cell in row)


def _filled_sheet(
    header: list[str], body: list[tuple[int, list[Any]]], grid: Grid, reading: ReadOptions
) -> Sheet:
    """Build a sheet of text from a header and the rows below it, each with its line number."""
    sheet, mark = Sheet(","), reading.decimal or "."
    for name in header:
        sheet.add_column(name)
    kinds = [{type(row[place]) for _, row in body} for place in range(len(header))]
    if any(ErrorCell in found or Unsaved in found for found in kinds):
        _report_odd_cells(body, grid.left, reading.note)
    _describe_columns(sheet, body, kinds, grid, reading)
    repeats = filled(header) > 1 and not reading.no_header
    for start in range(0, len(body), BATCH_ROWS):
        lines, rows = zip(*body[start : start + BATCH_ROWS])
        if repeats and header in rows:
            raise InputError(f"line {lines[rows.index(header)]} repeats the header: remove it")
        columns = (_texts(cells, found, mark) for cells, found in zip(zip(*rows), kinds))
        sheet.add_batch(lines, (c if reading.text else [t or None for t in c] for c in columns))
        reading.progress(start + len(rows), len(body))
    return sheet


def _describe_columns(
    sheet: Sheet,
    body: list[tuple[int, list[Any]]],
    kinds: list[set[type]],
    grid: Grid,
    reading: ReadOptions,
) -> None:
    """Record on the sheet what the types of the grid's values show, and their text does not."""
    mark = reading.decimal or "."
    sizes: list[float] = []  # the magnitude of each column's smallest number other than 0
    has_line_ends = False
    for place, (found, column) in enumerate(zip(kinds, sheet.columns)):
        cells = {row[place] for _, row in body if type(row[place]) in (float, str)}
        numbers = [abs(cell) for cell in cells if type(cell) is float]
        sizes += nsmallest(1, filter(None, numbers))
        has_line_ends = has_line_ends or any("\n" in cell for cell in cells if type(cell) is str)
        if any(number % 1 for number in numbers):
            sheet.fraction_columns.append(column)
        elif numbers:
            sheet.integer_columns.append(column)
        elif grid.left + place in grid.texts and not found & {int, float}:
            sheet.text_columns.append(column)
        if max(numbers, default=0) >= _LONG[0]:
            _note_rounded(body, place, grid.left, reading.note)
        if bool in found:
            sheet.boolean_columns.append(column)
    sheet.forms = workbook_forms(partial(shown, mark=mark), min(sizes, default=None), has_line_ends)


def _texts(cells: Sequence[Any], kinds: set[type], mark: str) -> Sequence[str]:
    """Convert a batch of one column to text. `kinds` has the types found in the whole column."""
    if kinds == {str}:
        return cells
    if datetime.datetime in kinds:  # in a column with times, a bare date stands for midnight
        cells = [f"{cell} 00:00:00" if type(cell) is datetime.date else cell for cell in cells]
    return [shown(cell, mark) for cell in cells]


def _note_rounded(
    records: Sequence[tuple[int, list[Any]]], place: int, left: int, note: Callable[[str], None]
) -> None:
    """Give a notice of the cells in a column whose numbers are longer than a spreadsheet keeps."""
    cells = [
        address(line, left + place)
        for line, row in records
        if type(row[place]) is float and _LONG[0] <= abs(row[place]) < _LONG[1]
        if float(f"{row[place]:.9e}") != row[place]  # a short one, as 6.02e23, has lost nothing
    ]
    if cells:
        note(
            f"{len(cells)} number(s) may have lost their last digits, as a spreadsheet keeps only"
            f" 15: {listed(cells)} (format such a cell as Text, and type it again)"
        )


def _report_odd_cells(
    records: Sequence[tuple[int, list[Any]]], left: int, note: Callable[[str], None]
) -> None:
    """Give a notice of any error cells, and raise an error for a formula with no saved value."""
    errors = []
    for line, row in records:
        for place, cell in enumerate(row, left):
            if cell is UNSAVED:
                raise InputError(
                    f"cell {address(line, place)} is a formula with no saved value: open the"
                    " workbook in a spreadsheet program, and save it"
                )
            if type(cell) is ErrorCell:
                errors.append(f"{address(line, place)} {cell}")
    if errors:
        note(f"imported {len(errors)} error cell(s) as text: {listed(errors)}")
