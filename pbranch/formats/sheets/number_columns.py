"""Deciding whether a column of text holds numbers, and which decimal mark they use.

A cell alone often cannot tell. `1,234` may be 1234 or 1.234, `3,10` may be a list, and `3.10` may
be a version. So the decision rests on the whole column, then on the sheet's other columns and its
delimiter. The rule is never to change a value on a guess: a column that may hold lists or versions
stays text, with a notice, and an ambiguous decimal mark is an error. --decimal settles both.
docs/files.md has a table of the cases.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from itertools import islice

from pbranch.errors import brief
from pbranch.formats.sheets.celltext import to_integer, to_number
from pbranch.formats.sheets.sheet import Cells, ReadOptions, Sheet, distinct, has
from pbranch.memory.external_hash import lookup_many
from pbranch.memory.spool import ABSENT, Chunked
from pbranch.rowmap.cells import Cell

_SAMPLE = 2000
SHORT_INTEGER = re.compile(r"0|-?[1-9][0-9]{0,17}")
_SHORT_DECIMAL = re.compile(r"-?(0|[1-9][0-9]{0,8})(\.[0-9]{1,6})?")
_SPACED = re.compile(r"[0-9] [0-9]")
# Text that could be a list of one or two whole numbers, or a version. A sign, a thousands separator
# or a fraction such as 05 rules that out.
_PAIR = {mark: re.compile(rf"[0-9]+(\{mark}(0|[1-9][0-9]*))?") for mark in ".,"}
_LARGE_AMOUNT = re.compile(r"[0-9]{4,},[0-9]{2}")
_YEARS = re.compile(r"(19|20)([0-9]{2}),([0-9]{2})")
_LIST_OF_HUNDREDS = re.compile(r"[1-9][0-9]{2}(,[1-9][0-9]{2})*")
_UNIT = re.compile(
    r"(\b[A-Z]{1,2})?\$|[%()\xa2-\xa5\u20a0-\u20c0]|\b(USD|EUR|GBP|CHF|JPY|CNY|INR|CAD|AUD|kr|zł)\b"
)
# By decimal mark: the kinds of formatting that get a notice, and a pattern that finds each.
_CONVERSIONS = {
    ".": {"thousands separators": re.compile(r"[0-9][, \xa0\u202f'][0-9]")},
    ",": {
        "decimal commas": re.compile(","),
        "thousands separators": re.compile(r"[0-9][. \xa0\u202f'][0-9]"),
    },
}


class _NoNumber(Exception):
    """Raised when a cell in a number column is not a number. Carries the row's index."""


class Numbers:
    """Parses the number columns of one sheet, and infers their decimal marks from the values."""

    def __init__(self, sheet: Sheet, reading: ReadOptions) -> None:
        self._sheet = sheet
        self._reading = reading

    def _samples(self) -> Iterator[Cells]:
        """Yield the non-blank texts in the first rows of each column."""
        for cells in self._sheet.columns:
            first = list(islice(cells, _SAMPLE))
            yield _values(Chunked([first].__iter__))

    @cached_property
    def _evidence(self) -> set[str]:
        """The decimal marks that some column clearly uses, such as the comma of 12,5."""
        found: set[str] = set()
        for sample in self._samples():
            marks = _marks(sample)
            if len(marks) == 1 and any(marks[0] in text for text in sample):
                found.update(marks if self.doubt(sample, marks[0]) is None else ())
        return found

    def mark(self, place: int, cells: Cells, whole: bool = False) -> str:
        """Return the decimal mark of a column's cells, or a point if they are not numbers.

        If the mark is ambiguous, as in 1,234, and no other column settles it, this raises an error.
        `whole` says that the table's column holds integers, which makes 1.000 ambiguous too.
        """
        if self._reading.decimal:
            return self._reading.decimal
        if self._sheet.columns[place] in self._sheet.fraction_columns:
            return "."
        has_comma = has(cells, ",")
        if not (has_comma or has(cells, ".")):
            return "."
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
        if len(possible) == 2:
            if any(to_number(text, ".") is None for text in _values(cells)):
                return "."  # not a column of numbers
            # Beside semicolons, another column's 24.12 is as likely a date as a number.
            if len(self._evidence) == 1 and not (
                semicolons and has_comma and "." in self._evidence
            ):
                possible = self._evidence
            elif has_comma or semicolons or whole:
                raise self._sheet.error(
                    doubtful,
                    f"{brief(cells.at(doubtful))} in column {self._sheet.names[place]!r} may have a"
                    " decimal mark or a thousands separator: give --decimal . or --decimal ,"
                    " (or --text to keep it as written)",
                )
        # 10.100.200.250 may be an IP address, and 1,2 in a sheet that also has 1.5 may be a list.
        addresses = all(text.count(".") == 3 for text in cells if text)
        plausible = has_comma or (not addresses and (semicolons or "," in self._evidence))
        if "." in possible or not plausible or ("." in self._evidence and not semicolons):
            return "."
        return ","

    def doubt(self, cells: Cells, mark: str) -> str | None:
        """Return a text that parses as a number, but may be a list (3,10) or a version (3.10).

        Returns None if the column has no such text, or if --decimal was given.
        """
        if self._reading.decimal:
            return None
        texts = _values(cells)
        with_comma = (text for text in texts if "," in text)
        if mark == "." and all(map(_LIST_OF_HUNDREDS.fullmatch, texts)):
            return next(with_comma, None)
        odd = self.oddly_padded(cells, mark)
        if odd or mark == "." or self._sheet.delimiter == ";" or self._commas_are_decimal:
            return odd
        return next(with_comma, None) if all(map(_PAIR[mark].fullmatch, texts)) else None

    def oddly_padded(self, cells: Cells, mark: str) -> str | None:
        """Return a text whose trailing 0 seems to matter, such as 3.10 beside 3.1, or else None.

        A half that is written as in 2.50 does not count.
        """
        texts = _values(cells)
        if self._reading.decimal or not (
            has(cells, mark) and all(map(_PAIR[mark].fullmatch, texts))
        ):
            return None
        padded: Chunked[str] = texts.map(
            lambda chunk: [t for t in chunk if t[-1] == "0" and mark in t and t[-3:] != mark + "50"]
        )
        # As numbers, 3.10 and 3.1 would become one value, and 3.10 would sort before 3.9.
        names = ((text, name) for text in padded for name in _clashing_texts(text, mark))
        asked = (name for text in padded for name in _clashing_texts(text, mark))
        for (text, _), found in zip(names, lookup_many(asked, ((t, t) for t in texts))):
            if found is not ABSENT:
                return text
        # A program pads all of a column's fractions or none, as in 7,00 3,10 4,20 or 7 3,1 4,2.
        widths = {len(text.partition(",")[2]) for text in texts} if mark == "," else ()
        return next(iter(padded), None) if 0 in widths and len(widths) > 2 else None

    @cached_property
    def _commas_are_decimal(self) -> bool:
        """Whether some number column has a decimal comma that no list would have, as in 3,05."""
        for sample in self._samples():
            texts = [text for text in sample if "," in text] if _marks(sample) == [","] else []
            # Whole numbers beside fractions of any length make it look like a list after all.
            even = all("," in text for text in sample) or all(t[-3:-2] == "," for t in texts)
            large = any(_LARGE_AMOUNT.fullmatch(text) and not _is_season(text) for text in texts)
            if (even and large) or not all(map(_PAIR[","].fullmatch, texts)):
                return True
        return False

    def read(self, place: int, is_key: bool) -> Cells | None:
        """Parse a whole column as integers or as reals. Return None if it must stay text."""
        cells = self._sheet.columns[place]
        if _all_match(SHORT_INTEGER, cells):
            return _converted(int, cells) if any(cells) else None
        mark = self.mark(place, cells)
        plain = mark == "." and _all_match(_SHORT_DECIMAL, cells)
        numbers = _converted(float, cells) if plain else self._formatted(place, mark)
        if is_key and numbers and float in map(type, numbers):
            numbers = _as_integers(cells, mark)  # 1.0 is the key 1, but 1.1 and 1.10 are two names
        if numbers is None:
            return None
        if (odd := self.doubt(cells, mark)) is not None:
            self._reading.note(
                f"column {self._sheet.names[place]!r} stays text, because {brief(odd)} may be a"
                f" {'list' if ',' in odd else 'version'} (--decimal {mark} makes it a number)"
            )
            return None
        if not plain:
            self.report(place, cells, mark)
        self._note_equal_numbers(place, mark)
        return numbers

    def _note_equal_numbers(self, place: int, mark: str) -> None:
        """Give a notice if two texts in the first rows, such as 2.5 and 2.50, become one number."""
        sample = dict.fromkeys(filter(None, islice(self._sheet.columns[place], _SAMPLE)))
        for text in () if self._reading.decimal else sample:
            if (
                text[-1] == "0"
                and mark in text
                and (twin := text.rstrip("0")) in sample
                and to_number(twin, mark) == to_number(text, mark)
            ):
                self._reading.note(
                    f"{brief(text)} and {brief(twin)} in column {self._sheet.names[place]!r}"
                    " are read as one number (--text keeps them apart)"
                )
                return

    def _formatted(self, place: int, mark: str) -> Cells | None:
        """Parse a column cell by cell, allowing for separators, decimal commas and exponents.

        Returns None if the column must stay text.
        """
        cells = self._sheet.columns[place]

        def read() -> Iterator[int | float | None]:
            for row, text in enumerate(cells):
                number = to_number(text, mark) if text else None
                if number is None and text and text.strip():
                    raise _NoNumber(row)
                yield number

        try:
            numbers = self._sheet.kept(read())
        except _NoNumber as error:
            self._explain(place, *error.args)
            return None
        if float in map(type, numbers):
            if cells in self._sheet.integer_columns and (integers := _as_integers(cells, mark)):
                return integers
            if any(type(number) is int and float(number) != number for number in numbers):
                return None
            return numbers.map(lambda chunk: [None if n is None else float(n) for n in chunk])
        if all(number is None for number in numbers):
            return None
        # With no fraction in sight, 555 123 456 is a telephone number.
        return None if any(map(_SPACED.search, distinct(cells))) else numbers

    def _explain(self, place: int, row: int) -> None:
        """Give a notice that the cell in `row` keeps a column as text, if most cells look numeric.

        A single `n/a` or `$` has that effect, which would otherwise be a surprise.
        """
        sheet = self._sheet
        sample = list(islice(filter(None, sheet.columns[place]), 200))
        if sum(bool(_marks([_UNIT.sub("", text)])) for text in sample) > len(sample) / 2:
            odd = f"{brief(sheet.columns[place].at(row))} on line {sheet.lines.at(row)}"
            self._reading.note(f"column {sheet.names[place]!r} stays text, because of {odd}")

    def note_rounded(self, place: int, cells: Cells, mark: str) -> None:
        """Give a notice of an integer such as 1.23457E+18, which a spreadsheet may have rounded."""
        if self._sheet.forms or not has(cells, "+"):  # the workbook reader has its own notice
            return
        for row, text in enumerate(cells):
            if text and type(number := to_number(text, mark)) is float and abs(number) >= 1e11:
                self._reading.note(
                    f"line {self._sheet.lines.at(row)}: {brief(text)} in column"
                    f" {self._sheet.names[place]!r} may have lost its last digits in a spreadsheet"
                )
                return

    def report(self, place: int, cells: Cells, mark: str) -> None:
        """Give a notice if a column was read with decimal commas or thousands separators."""
        if self._reading.decimal:
            return
        for what, written in _CONVERSIONS[mark].items():
            for text in filter(written.search, distinct(cells)):
                if (number := to_number(text, mark)) is not None:
                    self._reading.note(
                        f"detected {what} in column {self._sheet.names[place]!r}:"
                        f" {brief(text)} is {number} (--decimal or --text overrides this)"
                    )
                    break


def _clashing_texts(padded: str, mark: str) -> list[str]:
    """Return the texts that would show `padded` to be a version or a list if the column had them.

    These are 3.1 and 3.9 for 3.10, and only 3.2 for 3.20.
    """
    return [padded.rstrip("0"), *[padded[:-2] + "9"] * padded.endswith(mark + "10")]


def _is_season(text: str) -> bool:
    """Return whether the text is a pair of consecutive years, such as 2019,20."""
    found = _YEARS.fullmatch(text)
    return found is not None and (int(found[2]) + 1) % 100 == int(found[3])


def _values(cells: Cells) -> Chunked[str]:
    """Return a column's texts, stripped, without blanks and without repeats within a chunk."""
    return distinct(cells).map(lambda texts: list(filter(None, map(str.strip, texts))))


def _all_match(number: re.Pattern[str], cells: Cells) -> bool:
    """Return whether every non-empty text in the column matches the pattern `number`.

    Each chunk is joined and matched at once, which is far quicker than matching each cell.
    """
    lines = re.compile(rf"(?:(?:{number.pattern})\n)*+")
    for chunk in cells.chunks():
        texts = [*filter(None, chunk), ""]
        joined = "\n".join(texts)
        if not lines.fullmatch(joined) or joined.count("\n") >= len(texts):
            return False
    return True


def _converted(kind: Callable[[str], Cell], cells: Cells) -> Cells:
    return cells.map(lambda chunk: [kind(text) if text else None for text in chunk])


def _marks(texts: Iterable[str]) -> list[str]:
    """Return the decimal marks with which all of `texts` parse as numbers."""
    return [mark for mark in ".," if all(to_number(text, mark) is not None for text in texts)]


def _as_integers(cells: Cells, mark: str) -> Cells | None:
    """Read a column of numbers as integers, or return None if one has a fraction."""
    integers = cells.each(lambda text: to_integer(text, mark) if text else None)
    return None if float in map(type, integers) else integers
