"""Whether a column of text holds numbers, and how they are written."""

import re
from collections.abc import Sequence
from functools import cached_property

from pbranch.errors import brief
from pbranch.formats.celltext import to_number
from pbranch.formats.sheet import Reading, Sheet
from pbranch.values.cells import Cell

_SHORT_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SHORT_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,8})(\.[0-9]{1,6})?")
_SPACED = re.compile(r"[0-9] [0-9]")


class Numbers:
    """Reads the numbers of a sheet, whose decimal mark must be told from the values."""

    def __init__(self, sheet: Sheet, reading: Reading) -> None:
        self._sheet = sheet
        self._reading = reading
        self._noted = False

    @cached_property
    def _evidence(self) -> set[str]:
        """The marks that some column of numbers cannot be read without, such as `,` for 12,5."""
        found = set()
        for place in range(len(self._sheet.names)):
            sample = [text for text in self._sheet.cells(place, chunks=1) if text and text.strip()]
            marks = [m for m in ".," if all(to_number(text, m) is not None for text in sample)]
            if len(marks) == 1 and any(marks[0] in text for text in sample):
                found.add(marks[0])
        return found

    def mark(self, place: int, cells: Sequence[str | None], whole: bool = False) -> str:
        """The decimal mark of a column's cells. An ambiguous one, as in 1,234, is an error.

        `whole` says that the table has integers there, which casts doubt on 1.000 too.
        """
        if self._reading.decimal:
            return self._reading.decimal
        possible, doubtful = {".", ","}, None
        for row, text in enumerate(cells):
            if text and ("," in text or "." in text):
                possible &= {mark for mark in ".," if to_number(text, mark) is not None}
                doubtful = row if doubtful is None else doubtful
                if len(possible) < 2:
                    break
        if doubtful is None or not possible:
            return "."
        semicolons = self._sheet.delimiter == ";"
        has_comma = any(text and "," in text for text in cells)
        if len(possible) == 2:
            if any(text and text.strip() and to_number(text, ".") is None for text in cells):
                return "."  # not a column of numbers
            # Beside semicolons, another column's 24.12 is as likely a date as a number.
            if len(self._evidence) == 1 and not (
                semicolons and has_comma and "." in self._evidence
            ):
                possible = self._evidence
            elif has_comma or semicolons or whole:
                raise self._sheet.error(
                    doubtful,
                    f"{brief(cells[doubtful])} in column {self._sheet.names[place]!r} may have a"
                    " decimal mark or a thousands separator: give --decimal . or --decimal ,"
                    " (or --text to keep it as written)",
                )
        # Dotted groups alone may be an address, and 1,2 beside 1.5 a list.
        addresses = all(text.count(".") == 3 for text in cells if text)
        plausible = has_comma or (not addresses and (semicolons or "," in self._evidence))
        if "." in possible or not plausible or ("." in self._evidence and not semicolons):
            return "."
        return ","

    def read(self, place: int) -> Sequence[Cell] | None:
        """The whole column as integers or as reals, or None if anything would be lost."""
        cells = self._sheet.cells(place)
        if all(map(_SHORT_INTEGER.fullmatch, filter(None, cells))):
            return [int(text) if text else None for text in cells] if any(cells) else None
        mark = self.mark(place, cells)
        if mark == "." and all(map(_SHORT_DECIMAL.fullmatch, filter(None, cells))):
            return [float(text) if text else None for text in cells]
        numbers: list[int | float | None] = []
        for row, text in enumerate(cells):
            number = to_number(text, mark) if text else None
            if number is None and text and text.strip():
                self._explain(place, row, mark)
                return None
            numbers.append(number)
        if float in map(type, numbers):
            if any(type(number) is int and float(number) != number for number in numbers):
                return None
            numbers = [None if number is None else float(number) for number in numbers]
        elif not any(numbers) and 0 not in numbers:
            return None
        elif any(text and _SPACED.search(text) for text in cells):
            return None  # with no fraction in sight, 555 123 456 is a telephone number
        self.report(place, cells, mark)
        return numbers

    def _explain(self, place: int, row: int, mark: str) -> None:
        """One n/a keeps a whole column of numbers as text, which would otherwise be a surprise."""
        sheet = self._sheet
        sample = [text for text in sheet.cells(place)[:200] if text]
        if sum(to_number(text, mark) is not None for text in sample) > len(sample) / 2:
            odd = f"{brief(sheet.cells(place)[row])} on line {sheet.lines[row]}"
            self._reading.note(f"column {sheet.names[place]!r} stays text, because of {odd}")

    def report(self, place: int, cells: Sequence[str | None], mark: str) -> None:
        """Say how a column was read, if it had anything but plain numbers."""
        group = "," if mark == "." else "."
        if self._reading.decimal:
            return
        if mark == "," and not self._noted and any(text and mark in text for text in cells):
            self._noted = True
            self._reading.note("detected decimal commas (--decimal . overrides this)")
        for text in cells:
            if text and group in text and (number := to_number(text, mark)) is not None:
                self._reading.note(
                    f"detected thousands separators in column {self._sheet.names[place]!r}:"
                    f" {brief(text)} is {number} (--decimal or --text overrides this)"
                )
                break
