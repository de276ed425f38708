"""Reading a workbook: choosing which worksheets to import, and the table that each goes into."""

import re
import shlex
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import BinaryIO

from pbranch.errors import InputError, LimitError, brief
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheets.sheet import Sheet, listed
from pbranch.formats.signatures import as_input_error
from pbranch.formats.workbooks import archive, ods, xls, xlsx
from pbranch.formats.workbooks.grid import Grid, Page, footer_of, to_sheet
from pbranch.schema.definitions import check_name
from pbranch.schema.sqltext import fold

# The default name of a first worksheet, such as Sheet1, in various languages.
_UNNAMED = re.compile(
    r"(sheet|worksheet|tabelle|feuil(le)?|hoja|foglio|blad|planilha|arkusz|ark|list|лист|工作表|シート)"
    r" ?1?",
    re.IGNORECASE,
)


@contextmanager
def on_sheet(name: str, several: bool) -> Iterator[None]:
    """Put the worksheet's name in front of the message of any input error raised in the block."""
    try:
        yield
    except (InputError, LimitError) as error:
        hint = " (--sheet imports one sheet alone)" * several
        raise type(error)(f"sheet {name!r}: {error}{hint}") from None


def read(
    file: BinaryIO, stem: str, options: ImportOptions, columns_of: Callable[[str], list[str]]
) -> list[tuple[str, str, Sheet, ImportOptions]]:
    """Read the chosen worksheets of a workbook, skipping the empty worksheets.

    Returns a tuple for each worksheet: its name, its table's name, its cells, and the options to
    import it with. If there are several worksheets, each notice names its worksheet. `stem` is the
    file's name without the extension, which names the table if a lone worksheet has a default name.
    `columns_of` gives the column names of an existing table.
    """
    format, note = options.format or "", options.reading.note
    damaged = f"the file is damaged, or is no {format} workbook"
    with as_input_error(damaged):
        if format == "xls":
            pages = xls.pages(file, note)
        else:
            zipped = archive.opened(file)
            pages = ods.pages(zipped) if format == "ods" else xlsx.pages(zipped, note)
    chosen, grids = _chosen(pages, options), {}
    for page in chosen:
        with on_sheet(page.name, len(chosen) > 1), as_input_error(damaged):
            if (grid := page.load()).rows:
                grids[page.name] = grid
    if options.table and len(options.table) == 1 and len(grids) > 1:
        raise InputError(f"choose the sheet for that table with --sheet: {listed(list(grids))}")
    found, several = [], len(grids) > 1
    if several and options.rename:
        raise InputError(f"--rename is for one sheet: give --sheet, from {listed(list(grids))}")
    if several and options.reading.skip_footer:
        _check_footers(grids, options.reading.skip_footer)
    for name in list(grids):

        def noted(text: str, name: str = name) -> None:
            note(f"sheet {name!r}: {text}" if several else text)

        table = name.strip()
        if options.table and not several:
            table = options.table[0]
        elif not several and stem and _UNNAMED.fullmatch(table) and not columns_of(table):
            table = stem
        # A cell's text is never taken for a formula, so it has no guard to remove.
        reading = options.reading._replace(
            note=noted, verbatim=True, one_of_several=name if several else None
        )
        with on_sheet(name, several):
            known = columns_of(check_name("table", table))
            if (sheet := to_sheet(grids.pop(name), reading, known)) is not None:
                found.append((name, table, sheet, options._replace(reading=reading)))
    if not found:
        raise InputError("the sheet is empty" if len(chosen) == 1 else "every sheet is empty")
    if len({fold(table) for _, table, _, _ in found}) < len(found):
        raise InputError("two sheets have one name but for spaces: rename one, or give --sheet")
    for page in chosen:
        if all(page.name != name for name, *_ in found):
            note(f"skipped sheet {page.name!r}, which is empty")
    return found


def _check_footers(grids: dict[str, Grid], skipped: int) -> None:
    """Refuse --skip-footer if some worksheets end in a footer, but others would lose data."""
    sizes = {name: footer_of(grid, skipped) for name, grid in grids.items()}
    most, least = (edge(sizes, key=sizes.__getitem__) for edge in (max, min))
    if sizes[least] < min(skipped, sizes[most]):
        raise InputError(
            f"sheet {most!r} ends in a total or a note, but --skip-footer {skipped} would also take"
            f" rows of data from sheet {least!r}: import one sheet at a time, as with"
            f" --sheet {shlex.quote(most)} --skip-footer {skipped}"
        )


def _chosen(pages: list[Page], options: ImportOptions) -> list[Page]:
    """Return the worksheets that --sheet or --table names, or else all that are not hidden."""
    by_name = {page.name.strip().casefold(): page for page in pages}
    tables = options.table or ()
    if options.sheet is not None and len(tables) > 1:
        raise InputError("a sheet holds one table, so give --table once")
    names = tables if options.sheet is None else (options.sheet,)
    missing = [name for name in names if name.strip().casefold() not in by_name]
    if missing and (options.sheet is not None or len(tables) > 1):
        there = listed([page.name for page in pages])
        raise InputError(f"no sheet {brief(missing[0])}: the workbook has {there}")
    if names and not missing:
        return [by_name[name.strip().casefold()] for name in names]
    for page in pages:
        if page.hidden:
            options.reading.note(f"skipped sheet {page.name!r}, which is hidden (--sheet reads it)")
    return [page for page in pages if not page.hidden]
