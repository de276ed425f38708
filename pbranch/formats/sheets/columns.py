"""Turning a sheet's columns into cells: of the type they suggest, or of one a table has."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from math import inf
from typing import Any

from pbranch.errors import brief
from pbranch.formats.sheets.celltext import (
    to_blob,
    to_integer,
    to_number,
    to_text,
    to_texts,
    unguarded,
)
from pbranch.formats.sheets.number_columns import SHORT_INTEGER, Numbers
from pbranch.formats.sheets.resaving import BY_SPREADSHEETS, has_15_digits
from pbranch.formats.sheets.sheet import Cells, Reading, Sheet, distinct, has, nulled
from pbranch.formats.sheets.widening import form_of
from pbranch.identity.keyless import Form
from pbranch.memory.spool import ABSENT
from pbranch.rowmap.cells import Cell, affinity_of, cast, same_cell
from pbranch.schema.definitions import Column

_UNFIT = object()
_INFINITIES = {"inf": inf, "-inf": -inf}  # as Python and pandas write them
_TYPES = {int: "INTEGER", float: "REAL", str: "TEXT", bytes: "BLOB"}


class Unfit(Exception):
    """A column cannot hold the value of this row without loss."""

    def __init__(self, row: int, remedy: str = "fix it") -> None:
        self.row, self.remedy = row, remedy


class Converter:
    def __init__(self, sheet: Sheet, reading: Reading) -> None:
        self._sheet = sheet
        self._reading = reading
        self._numbers = Numbers(sheet, reading) if sheet.delimiter else None
        self._noted: set[tuple[int, str]] = set()
        self._rounded: dict[int, bool] = {}

    def _note_once(self, place: int, topic: str, notice: str) -> None:
        if (place, topic) not in self._noted:
            self._noted.add((place, topic))
            self._reading.note(notice)

    def _texts(self, place: int, cells: Cells) -> Cells:
        if self._reading.verbatim or not has(cells, "'"):
            return cells
        was = next((t for t in distinct(cells) if t[0] == "'" and unguarded(t) != t), None)
        if was is None:
            return cells
        self._note_once(
            place,
            "guards",
            f"removed the ' that guards formulas in column {self._sheet.names[place]!r}:"
            f" {brief(was)} is {brief(unguarded(was))} (--verbatim keeps it)",
        )
        return cells.each(lambda text: text and unguarded(text))

    def inferred(self, place: int, is_key: bool) -> tuple[str, Cells]:
        """The type that loses nothing of a column, and its cells."""
        cells: Cells = self._sheet.columns[place]
        if self._numbers is None:
            return self._typed(nulled(cells))
        if self._reading.text or cells in self._sheet.of_text:
            return "TEXT", self._texts(place, cells)
        if any(cells) and all(to_blob(text) is not None for text in cells if text):
            return "BLOB", cells.each(lambda text: to_blob(text) if text else None)
        numbers = self._numbers.read(place, is_key)
        if numbers is None:
            return "TEXT", self._texts(place, cells)
        return _TYPES[type(next(n for n in numbers if n is not None))], numbers

    def retyped(self, place: int, is_key: bool, old: Cells | None) -> tuple[str, Cells]:
        """As `inferred`, for a column that exists. A cell that was not edited keeps its value.

        `old` is as for `fitted`.
        """
        declared, cells = self.inferred(place, is_key)
        if old is None:
            return declared, cells
        exports_as, affinity = self._exports_as(place), affinity_of(declared)

        def kept(cell: Any, was: Any, raw: object) -> Any:
            if not (cell == was or exports_as(was, raw)):
                return cell
            if affinity == "TEXT" and isinstance(was, int | float):
                return cell if to_number(cell, ".") == was else to_text(was)
            return cell if self._reading.text and type(was) is bytes else cast(was, affinity)

        return declared, self._sheet.kept(map(kept, cells, old, self._sheet.columns[place]))

    def _typed(self, cells: Cells) -> tuple[str, Cells]:
        if self._reading.text:
            return "TEXT", cells.each(to_text)
        kinds = set(map(type, cells)) - {type(None)} or {str}
        if kinds == {int, float} and all(n is None or n == float(n) for n in cells):
            return "REAL", cells.each(lambda cell: cast(cell, "REAL"))
        return _TYPES[kinds.pop()] if len(kinds) == 1 else "", cells

    def fitted(self, place: int, column: Column, old: Cells | None) -> Cells:
        """The cells for an existing column. Raises Unfit.

        `old` has each row's present cell, or ABSENT. One that would be exported as the file has
        it stays as it is, so an export always reads back unchanged, odd values included.
        """
        raw = self._sheet.columns[place]
        if old is None:
            return self._read_for(place, column, raw)
        stays = self._sheet.kept(map(self._exports_as(place), old, raw))
        if all(stays):
            return old
        rest = self._sheet.kept(None if same else text for same, text in zip(stays, raw))
        return self._read_for(place, column, rest).map(
            lambda *chunks: [was if same else cell for cell, was, same in zip(*chunks)], old, stays
        )

    def _read_for(self, place: int, column: Column, raw: Cells) -> Cells:
        numbers = self._numbers
        if numbers is None:
            return self._checked(_fit(cell, column) for cell in raw)
        if column.holds is str:
            return self._texts(place, raw)
        mark = numbers.mark(place, raw, whole=column.holds is int)
        if column.holds is float and mark == "," and (odd := numbers.oddly_padded(raw, mark)):
            row = next(row for row, text in enumerate(raw) if text and text.strip() == odd)
            raise Unfit(row, "give --decimal , if it is a number and no list")
        # A column that may hold anything does not say whether 3,10 is a number.
        lists = column.holds is None and "," in (numbers.doubt(raw, mark) or "")
        cells = self._checked(
            text if lists and text and "," in text else _parse(written, text, mark, column)
            for written, text in zip(raw, self._texts(place, raw))
        )
        if not lists:
            numbers.report(place, raw, mark)
        if column.holds is int:
            numbers.point_to_rounded(place, raw, mark)
        return cells

    def _checked(self, cells: Iterable[Any]) -> Cells:
        def fitting() -> Iterator[Any]:
            for row, cell in enumerate(cells):
                if cell is _UNFIT:
                    raise Unfit(row)
                yield cell

        return self._sheet.kept(fitting())

    def writers(self, place: int) -> list[Form]:
        """The ways in which an export may have put cells into a column, the likelier first."""
        if self._numbers is None:
            return [partial(map, self._widening(place))]
        if self._sheet.forms:
            return [partial(map, form) for form in self._sheet.forms]
        return [
            partial(to_texts, verbatim=way)
            for way in (self._reading.verbatim, not self._reading.verbatim)
        ]

    def is_plain(self, raw: Any, column: Column) -> bool:
        """Is it read as the one cell of the column that is exported so?"""
        if self._sheet.widens and type(raw) is str and raw.startswith("x'"):
            return False
        if self._numbers is None or raw is None:
            return type(raw) is column.holds
        if column.holds is str:
            return "'" not in raw and "\n" not in raw
        return column.holds is int and SHORT_INTEGER.fullmatch(raw) is not None

    def _exports_as(self, place: int) -> Callable[[Any, object], bool]:
        """A test of whether a cell would be exported as the sheet has it."""
        if self._numbers is None:
            form = self._widening(place)
            return lambda cell, raw: cell is not ABSENT and same_cell(form(cell), raw)
        forms = self._sheet.forms or [partial(to_text, verbatim=False)]

        def test(cell: Any, raw: Any) -> bool:
            if raw == cell or not raw:
                return raw == cell or cell in ("", None)
            if cell is not ABSENT and any(raw == form(cell) for form in forms):
                return True
            if type(cell) is int and abs(cell) > 2**53:  # pandas makes floats of those beside NULL
                return bool(raw == repr(float(cell)))
            return type(cell) is float and (raw == repr(cell) or self._rounds_to(place, cell, raw))

        return test

    def _rounds_to(self, place: int, real: float, raw: str) -> bool:
        """Say whether a CSV file has what a spreadsheet made of a real. The first gets a notice."""
        if not self.is_rounded(place):
            return False
        number = _loose_number(raw)
        if number == real or all(number != rounded(real) for rounded in BY_SPREADSHEETS):
            return False
        self._note_once(
            place,
            "rounding",
            f"column {self._sheet.names[place]!r} seems rounded by a spreadsheet: keeping"
            f" {real!r} for {brief(raw)}, and the like (--verbatim takes the file's values)",
        )
        return True

    def is_rounded(self, place: int) -> bool:
        """Say whether a spreadsheet seems to have cut the reals of a CSV column to 15 digits."""
        if place not in self._rounded:
            is_csv = self._sheet.delimiter and not (self._sheet.forms or self._reading.verbatim)
            texts = distinct(self._sheet.columns[place])
            self._rounded[place] = bool(is_csv) and has_15_digits(texts)
        return self._rounded[place]

    def loosely(self, place: int, column: Column) -> tuple[Cells, Form]:
        """Return a column, and a form for the table's cells, in which spelling does not count.

        Empty text is NULL there, and 1.0 is 1.
        """

        def read(raw: str | None) -> Cell:
            number = None if column.holds is str or not raw else _loose_number(raw)
            return raw or None if number is None else number

        def written(cell: Cell) -> Cell:
            if type(cell) is float and self.is_rounded(place):
                return BY_SPREADSHEETS[-1](cell)
            return read(to_text(cell, self._reading.verbatim))

        return self._sheet.columns[place].each(read), partial(map, written)

    def _widening(self, place: int) -> Callable[[Cell], Cell]:
        return form_of(self._sheet.columns[place] if self._sheet.widens else ())


def _fit(cell: Any, column: Column) -> Any:
    if cell is None or cell is ABSENT:
        return cell
    stored = cast(cell, column.affinity)
    lossless = stored == cell or to_text(stored) == to_text(cell)
    return stored if lossless and column.holds in (None, type(stored)) else _UNFIT


def _loose_number(text: str) -> int | float | None:
    """Read a number with either decimal mark, to compare it with one that is known."""
    number = to_number(text, ".")
    return _INFINITIES.get(text, to_number(text, ",")) if number is None else number


def _parse(raw: str | None, text: str | None, mark: str, column: Column) -> Any:
    if raw is None or (column.holds is not None and not raw.strip()):
        return None
    if column.holds is float and raw in _INFINITIES:
        return _INFINITIES[raw]
    value = (to_integer if column.affinity in ("INTEGER", "NUMERIC") else to_number)(raw, mark)
    if value is not None:
        return _fit(value, column)
    blob = to_blob(raw)
    return _fit(text if blob is None else blob, column)
