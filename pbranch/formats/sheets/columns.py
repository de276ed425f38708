"""Converting a sheet's raw columns to typed cells.

A new column gets the type that its values suggest (`Converter.inferred`). For a column that the
table already has, the values must fit the column's type (`Converter.fitted`).

Importing an export into its own table must change nothing, although text cannot show every type:
the integer 7 and the text '7' are both exported as `7`. So each raw cell is first compared with
what an export would write for the table's current cell. If the two agree, the current cell is kept,
and the raw cell is not parsed at all.
"""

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
from pbranch.formats.sheets.sheet import Cells, ReadOptions, Sheet, distinct, has, nulled
from pbranch.formats.sheets.widening import widener_for
from pbranch.identity.keyless import Form
from pbranch.memory.spool import ABSENT
from pbranch.rowmap.cells import Cell, affinity_of, cast, same_cell
from pbranch.schema.definitions import Column

_UNFIT = object()
_INFINITIES = {"inf": inf, "-inf": -inf}  # as Python and pandas write them
_TYPES = {int: "INTEGER", float: "REAL", str: "TEXT", bytes: "BLOB"}


class Unfit(Exception):
    """Raised when an existing column cannot hold a value without loss.

    Carries the index of the row, and advice for the error message.
    """

    def __init__(self, row: int, remedy: str = "fix it") -> None:
        self.row, self.remedy = row, remedy


class Converter:
    """Converts the columns of one sheet to cells, and gives notices of what it assumed."""

    def __init__(self, sheet: Sheet, reading: ReadOptions) -> None:
        self._sheet = sheet
        self._reading = reading
        self._numbers = Numbers(sheet, reading) if sheet.delimiter else None  # None if typed
        self._noted: set[tuple[int, str]] = set()
        self._rounded: dict[int, bool] = {}

    def _note_once(self, place: int, topic: str, notice: str) -> None:
        if (place, topic) not in self._noted:
            self._noted.add((place, topic))
            self._reading.note(notice)

    def _texts(self, place: int, cells: Cells) -> Cells:
        """Return a column of text without its formula guards, unless --verbatim was given."""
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
        """Return the SQL type that holds a new column without loss, and the column's cells."""
        cells: Cells = self._sheet.columns[place]
        if self._numbers is None:
            return self._typed(nulled(cells))
        if self._reading.text or cells in self._sheet.text_columns:
            return "TEXT", self._texts(place, cells)
        if any(cells) and all(to_blob(text) is not None for text in cells if text):
            return "BLOB", cells.each(lambda text: to_blob(text) if text else None)
        numbers = self._numbers.read(place, is_key)
        if numbers is None:
            return "TEXT", self._texts(place, cells)
        return _TYPES[type(next(n for n in numbers if n is not None))], numbers

    def retyped(self, place: int, is_key: bool, old: Cells | None) -> tuple[str, Cells]:
        """Choose a new type for an existing column, and return the type and the cells.

        The type is chosen as in `inferred`, but a cell that was not edited keeps its value, cast to
        the new type. `old` is as for `fitted`.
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
        """Return the SQL type and the cells of a column whose cells already have types.

        Integers beside reals become reals if that is exact. Any other mixture gets no declared
        type.
        """
        if self._reading.text:
            return "TEXT", cells.each(to_text)
        kinds = set(map(type, cells)) - {type(None)} or {str}
        if kinds == {int, float} and all(n is None or n == float(n) for n in cells):
            return "REAL", cells.each(lambda cell: cast(cell, "REAL"))
        return _TYPES[kinds.pop()] if len(kinds) == 1 else "", cells

    def fitted(self, place: int, column: Column, old: Cells | None) -> Cells:
        """Return the cells at `place`, converted for the existing `column`, or raise `Unfit`.

        `old` has the table's current cell for each row of the sheet, or ABSENT for a new row. A
        current cell is kept if an export would write it as the file has it. So an export always
        reads back unchanged, even where a value does not have its column's type.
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
        """Convert raw cells to the type of `column`, or raise `Unfit`."""
        numbers = self._numbers
        if numbers is None:
            return self._checked(_fit(cell, column) for cell in raw)
        if column.holds is str:
            return self._texts(place, raw)
        mark = numbers.mark(place, raw, whole=column.holds is int)
        if column.holds is float and mark == "," and (odd := numbers.oddly_padded(raw, mark)):
            row = next(row for row, text in enumerate(raw) if text and text.strip() == odd)
            raise Unfit(row, "give --decimal , if it is a number and no list")
        # 3,10 may be a list. A column of no fixed type gives no hint, so such a value stays text.
        lists = column.holds is None and "," in (numbers.doubt(raw, mark) or "")
        cells = self._checked(
            text if lists and text and "," in text else _parse(written, text, mark, column)
            for written, text in zip(raw, self._texts(place, raw))
        )
        if not lists:
            numbers.report(place, raw, mark)
        if column.holds is int:
            numbers.note_rounded(place, raw, mark)
        return cells

    def _checked(self, cells: Iterable[object]) -> Cells:
        """Store converted cells as a column, and raise `Unfit` at the first that did not fit."""

        def fitting() -> Iterator[object]:
            for row, cell in enumerate(cells):
                if cell is _UNFIT:
                    raise Unfit(row)
                yield cell

        return self._sheet.kept(fitting())

    def writers(self, place: int) -> list[Form]:
        """Return the functions by which an export may have turned cells into this raw column.

        The likeliest function comes first.
        """
        if self._numbers is None:
            return [partial(map, self._widening(place))]
        if self._sheet.forms:
            return [partial(map, form) for form in self._sheet.forms]
        return [
            partial(to_texts, verbatim=way)
            for way in (self._reading.verbatim, not self._reading.verbatim)
        ]

    def is_plain(self, raw: Any, column: Column) -> bool:
        """Return whether parsing `raw` gives the only cell of `column` that is exported as `raw`.

        If so, there is no need to search the table for a key that is exported that way.
        """
        if self._sheet.widens and type(raw) is str and raw.startswith("x'"):
            return False
        if self._numbers is None or raw is None:
            return type(raw) is column.holds
        if column.holds is str:
            return "'" not in raw and "\n" not in raw
        return column.holds is int and SHORT_INTEGER.fullmatch(raw) is not None

    def _exports_as(self, place: int) -> Callable[[Any, object], bool]:
        """Return a test of whether a table's cell, once exported, would come back as a raw cell.

        The test allows for what other programs do to a file that they save again, such as rounding.
        """
        if self._numbers is None:
            form = self._widening(place)
            return lambda cell, raw: cell is not ABSENT and same_cell(form(cell), raw)
        forms = self._sheet.forms or [partial(to_text, verbatim=False)]

        def test(cell: Any, raw: Any) -> bool:
            if raw == cell or not raw:
                return raw == cell or cell in ("", None)
            if cell is not ABSENT and any(raw == form(cell) for form in forms):
                return True
            if type(cell) is int and abs(cell) > 2**53:  # pandas rounds it in a column with NULL
                return bool(raw == repr(float(cell)))
            return type(cell) is float and (raw == repr(cell) or self._rounds_to(place, cell, raw))

        return test

    def _rounds_to(self, place: int, real: float, raw: str) -> bool:
        """Return whether `raw` is `real` as a spreadsheet would round it in a CSV file.

        The first such cell of a column gets a notice.
        """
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
        """Return whether a spreadsheet seems to have cut the reals of a CSV column to 15 digits."""
        if place not in self._rounded:
            is_csv = self._sheet.delimiter and not (self._sheet.forms or self._reading.verbatim)
            texts = distinct(self._sheet.columns[place])
            self._rounded[place] = bool(is_csv) and has_15_digits(texts)
        return self._rounded[place]

    def loosely(self, place: int, column: Column) -> tuple[Cells, Form]:
        """Normalise a column so that it can be compared with the table's, ignoring spelling.

        Returns the normalised column, and a function that normalises the table's cells in the same
        way. In both, empty text is NULL and 1.0 equals 1.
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
        """Return the function that gives a table's cell as this column of a frame would hold it."""
        return widener_for(self._sheet.columns[place] if self._sheet.widens else ())


def _fit(cell: Cell, column: Column) -> object:
    """Return a cell as `column` would store it, or `_UNFIT` for a loss or a wrong type."""
    if cell is None or cell is ABSENT:
        return cell
    stored = cast(cell, column.affinity)
    lossless = stored == cell or to_text(stored) == to_text(cell)
    return stored if lossless and column.holds in (None, type(stored)) else _UNFIT


def _loose_number(text: str) -> int | float | None:
    """Parse a number with either decimal mark, in order to compare it with a known number."""
    number = to_number(text, ".")
    return _INFINITIES.get(text, to_number(text, ",")) if number is None else number


def _parse(raw: str | None, text: str | None, mark: str, column: Column) -> object:
    """Parse one text cell for a column that is not TEXT. Return the cell, or `_UNFIT`.

    `raw` is the text as the file has it, and `text` is the same without its formula guard.
    """
    if raw is None or (column.holds is not None and not raw.strip()):
        return None
    if column.holds is float and raw in _INFINITIES:
        return _INFINITIES[raw]
    value = (to_integer if column.affinity in ("INTEGER", "NUMERIC") else to_number)(raw, mark)
    if value is not None:
        return _fit(value, column)
    blob = to_blob(raw)
    return _fit(text if blob is None else blob, column)
