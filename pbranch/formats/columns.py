"""Turning a sheet's columns into cells: of the type they suggest, or of one a table has."""

from collections.abc import Sequence
from typing import Any

from pbranch.errors import brief
from pbranch.formats.celltext import to_blob, to_number, to_text, unguarded
from pbranch.formats.json_file import ABSENT
from pbranch.formats.number_columns import Numbers
from pbranch.formats.sheet import Reading, Sheet
from pbranch.values.cells import Cell, cast, same_cell
from pbranch.values.schema import Column

UNFIT = object()
"""Stands for a value that a column cannot hold without loss."""

_TYPES = {int: "INTEGER", float: "REAL", str: "TEXT", bytes: "BLOB"}


class Converter:
    def __init__(self, sheet: Sheet, reading: Reading) -> None:
        self._sheet = sheet
        self._reading = reading
        self._numbers = Numbers(sheet, reading) if sheet.delimiter else None
        self._noted: set[int] = set()

    def _texts(self, place: int, cells: Sequence[Any]) -> Sequence[Any]:
        if self._reading.verbatim or not any(text and text[0] == "'" for text in cells):
            return cells
        texts = [text and unguarded(text) for text in cells]
        if texts != cells and place not in self._noted:
            self._noted.add(place)
            was, text = next(pair for pair in zip(cells, texts) if pair[0] != pair[1])
            self._reading.note(
                f"removed the ' that guards formulas in column {self._sheet.names[place]!r}:"
                f" {brief(was)} is {brief(text)} (--verbatim keeps it)"
            )
        return texts

    def inferred(self, place: int, is_key: bool) -> tuple[str, Sequence[Any]]:
        """The type that loses nothing of a column, and its cells."""
        cells: Sequence[Any] = self._sheet.cells(place)
        if self._numbers is None:
            cells = [None if cell is ABSENT else cell for cell in cells]
            if self._reading.text:
                return "TEXT", list(map(to_text, cells))
            filled = [cell for cell in cells if cell is not None]
            if set(map(type, filled)) == {int, float} and all(n == float(n) for n in filled):
                cells = [cast(cell, "REAL") for cell in cells]
        elif self._reading.text:
            return "TEXT", self._texts(place, cells)
        elif any(cells) and all(to_blob(text) is not None for text in cells if text):
            cells = [to_blob(text) if text else None for text in cells]
        else:
            cells = self._numbers.read(place, is_key) or self._texts(place, cells)
        kinds = set(map(type, cells)) - {type(None)} or {str}
        return _TYPES[kinds.pop()] if len(kinds) == 1 else "", cells

    def fitted(
        self, place: int, column: Column, old: Sequence[Any] | None, only: Sequence[bool] = ()
    ) -> Sequence[Any]:
        """The cells for an existing column, with UNFIT for those that it cannot hold.

        `old` has each row's present cell, or ABSENT. One that would be exported as the file has
        it stays as it is, so an export always reads back unchanged, odd values included. `only`
        picks the rows to read.
        """
        raw = self._sheet.cells(place)
        cells: Sequence[Any]
        if only:
            raw = [text if wanted else None for wanted, text in zip(only, raw)]
        if old is not None:
            stays = [
                was is not ABSENT and self._exports_as(was, text) for was, text in zip(old, raw)
            ]
            raw = [None if same else text for same, text in zip(stays, raw)]
        if self._numbers is None:
            cells = [_fit(cell, column) for cell in raw]
        elif column.holds is str:
            cells = self._texts(place, raw)
        else:
            mark = self._numbers.mark(place, raw, whole=column.holds is int)
            texts = self._texts(place, raw)
            cells = [_parse(*pair, mark, column) for pair in zip(raw, texts)]
            # A column that may hold anything does not say whether 3,10 is a number.
            if column.holds is None and "," in (self._numbers.doubt(raw, mark) or ""):
                cells = [text if text and "," in text else cell for text, cell in zip(texts, cells)]
            elif UNFIT not in cells and not only:
                self._numbers.report(place, raw, mark)
        if old is None:
            return cells
        return [was if same else cell for cell, was, same in zip(cells, old, stays)]

    def forms(self, cell: Cell) -> tuple[object, ...]:
        """What the sheet would hold for this cell if it had been exported."""
        return (cell,) if self._numbers is None else (to_text(cell), to_text(cell, verbatim=False))

    def _exports_as(self, cell: Cell, raw: object) -> bool:
        if self._numbers is None:
            return same_cell(cell, raw)
        return raw == cell or raw in self.forms(cell) or (raw in ("", None) and cell in ("", None))


def _fit(cell: Any, column: Column) -> Any:
    if cell is None or cell is ABSENT:
        return cell
    stored = cast(cell, column.affinity)
    lossless = stored == cell or to_text(stored) == to_text(cell)
    return stored if lossless and column.holds in (None, type(stored)) else UNFIT


def _parse(raw: str | None, text: str | None, mark: str, column: Column) -> Any:
    if raw is None or (column.holds is not None and not raw.strip()):
        return None
    value = to_number(raw, mark)
    if value is not None:
        return _fit(value, column)
    blob = to_blob(raw)
    return _fit(text if blob is None else blob, column)
