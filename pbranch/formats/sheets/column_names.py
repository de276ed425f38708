"""Naming a sheet's columns: after its header, after the table's columns, or by number."""

from collections.abc import Sequence
from itertools import count

from pbranch.errors import InputError, brief
from pbranch.formats.sheets.celltext import unguarded
from pbranch.formats.sheets.sheet import ReadOptions, Sheet, listed
from pbranch.schema.sqltext import fold


def _is_empty(sheet: Sheet, place: int) -> bool:
    return not any(cell and cell.strip() for cell in sheet.columns[place])


def name_by_header(sheet: Sheet, reading: ReadOptions) -> None:
    """Name each column after its header. A repeated header gets a suffix, as in `note_2`.

    A column with a blank header is dropped if it is empty, and otherwise gets a name like
    `column3`.
    """
    given = [name.strip() if reading.verbatim else unguarded(name.strip()) for name in sheet.names]
    seen: dict[str, int] = {}
    taken = set(map(fold, given))
    names, columns = [], []
    for number, name in enumerate(given, 1):
        if not name:
            if _is_empty(sheet, number - 1):
                continue
            name = f"column{number}"
            while name in taken:
                name += "_"
            reading.note(f"column {number} has no header: calling it {name}")
        if seen.setdefault(fold(name), number) != number:
            free = next(f"{name}_{n}" for n in count(2) if fold(f"{name}_{n}") not in taken)
            reading.note(
                f"columns {seen[fold(name)]} and {number} are both called {brief(name)}:"
                f" calling column {number} {brief(free)}"
            )
            name = free
        taken.add(fold(name))
        names.append(name)
        columns.append(sheet.columns[number - 1])
    sheet.names, sheet.columns = names, columns


def numbered(width: int) -> list[str]:
    """Return the names `column1`, `column2` and so on, for `width` columns."""
    return [f"column{number}" for number in range(1, width + 1)]


def name_by_place(sheet: Sheet, known: Sequence[str], reading: ReadOptions) -> None:
    """Name the columns of a sheet that has no header.

    They take the names of the table's columns, `known`, in order. For a new table they are
    numbered.
    """
    while len(sheet.columns) > max(len(known), 1) and _is_empty(sheet, len(sheet.columns) - 1):
        sheet.columns.pop()  # every line ends in a delimiter
    width = len(sheet.columns)
    sheet.names = numbered(width)
    if all(own == name for own, name in zip(known, sheet.names)):
        return
    if width != len(known):
        raise InputError(
            f"the file has {width} column(s) and the table {len(known)}, so only a header can"
            f" tell which is which: add one, from {listed(known)}"
        )
    sheet.names = list(known)
    reading.note(f"reading the columns in the table's order: {listed(known)}")
