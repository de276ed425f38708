"""Drawing tables at a terminal, with rich."""

from collections.abc import Iterable, Sequence
from functools import cache
from itertools import islice

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from pbranch.formats.sheets.celltext import to_text
from pbranch.frontends.cli.output import safe
from pbranch.rowmap.cells import Cell, Key, key_cells

_NARROWEST = 14  # a column may wrap down to this width before a table counts as too wide
_PAGE = 500  # how many rows of a query are laid out at a time


@cache
def console() -> Console:
    # Only used where colour is wanted. Older rich would take an empty NO_COLOR as set.
    return Console(no_color=False, highlight=False, markup=False, emoji=False)


def text(content: str, style: str = "") -> Text:
    return Text(safe(content), style)


def cell(value: Cell, style: str = "") -> Text:
    """Return a cell as styled text: NULL is dim, a long blob is cut, a number is right-aligned."""
    if value is None:
        return Text("NULL", f"dim {style}")
    if isinstance(value, bytes) and len(value) > 16:
        return Text(f"x'{value[:8].hex()}…' ({len(value):,} bytes)", style)
    shown = to_text(value) or ""
    if shown != shown.strip() or shown in ("", "NULL"):
        shown = f'"{shown}"'  # or it would look like something else
    found = text(shown, style)
    found.justify = "right" if isinstance(value, int | float) else None
    return found


def key(value: Key, style: str = "") -> Text:
    return Text(", ").join(cell(part, style) for part in key_cells(value))


def _widths(rows: Sequence[Sequence[Text]]) -> list[int]:
    return [max(found.cell_len for found in column) for column in zip(*rows)]


def fits(header: Sequence[str], rows: Sequence[Sequence[Text]], *, folded: bool) -> bool:
    """Tell whether a table fits the terminal's width. With `folded`, long cells may wrap."""
    widths = _widths([list(map(text, header)), *rows])
    if folded:
        widths = [min(width, _NARROWEST) for width in widths]
    return sum(widths) + 2 * len(widths) - 2 <= console().width


def table(header: Sequence[str], rows: Sequence[Sequence[Text]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    for name in header:
        grid.add_column(text(name), overflow="fold")
    for row in rows:
        grid.add_row(*row)
    console().print(grid)


def results(header: Sequence[str], rows: Iterable[Sequence[Cell]]) -> int:
    """Print a query's rows a page at a time, and return how many there were.

    If a page is too wide for the terminal, each row becomes a table with a line for each column.
    """
    rows, count = iter(rows), 0
    while page := [list(map(cell, row)) for row in islice(rows, _PAGE)]:
        if fits(header, page, folded=True):
            table(header, page)
        else:
            for number, row in enumerate(page, count + 1):
                table(
                    [f"row {number}", ""], [(text(n, "cyan"), left(c)) for n, c in zip(header, row)]
                )
                console().print()
        count += len(page)
    return count


def left(found: Text) -> Text:
    """Left-align a cell in place, and return it."""
    found.justify = None
    return found
