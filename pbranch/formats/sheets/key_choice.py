"""Choosing the key of an imported table, and refusing one that does not tell its rows apart."""

import re
from collections.abc import Callable, Sequence
from itertools import islice

from pbranch.errors import InputError, brief, not_found
from pbranch.formats.sheets.column_matching import find
from pbranch.formats.sheets.footer import footer_options
from pbranch.formats.sheets.sheet import BATCH_ROWS, Cells, ReadOptions, Sheet, listed, loosely
from pbranch.identity.keys import Collate
from pbranch.memory.external_hash import first_repeat
from pbranch.memory.spool import ABSENT
from pbranch.rowmap import bulk
from pbranch.rowmap.trie import RowMap

_KEY_WORDS = {"id", "key", "pk", "code", "uuid", "guid", "sku", "isbn", "slug", "symbol", "email"}
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+|[0-9]+")
_WHOLE = re.compile(r"\s*(-?[0-9]+)([.,]0+)?\s*")


def named_key(sheet: Sheet, asked: Sequence[str], names: Sequence[str]) -> list[int]:
    """Return the places of the columns that --key names.

    A name in `asked` may be a header, or one of `names`, which has what each column will be called
    after the import.
    """
    key = []
    for name in asked:
        place = find(name, sheet.names)
        if place is None and (place := find(name, names)) is None:
            if "," in name:
                raise InputError(f"no column {brief(name)}: give --key once for each column")
            raise not_found("column", name, sheet.names, " in the file")
        key.append(place)
    return key


def evident_key(sheet: Sheet, table: str, note: Callable[[str], None]) -> list[int]:
    """Guess the key of a sheet, and give a notice. Return its place in a list, or an empty list.

    A column called `id` is always chosen. Any other column must have no blanks or repeats. The
    first choice among those is a column named after the table, such as `user_id`. Next is the
    sheet's first column, and last the only column with a name such as `code` or `email`.
    """
    names = list(map(loosely, sheet.names))
    called = (loosely(table) + "id", loosely(table).rstrip("s") + "id")
    likely = [place for place, name in enumerate(names) if name in called] + [0]
    key = [names.index("id")] if "id" in names else []
    key = key or next(([place] for place in likely if _is_unique(sheet, place)), [])
    if not key:
        unique = _unique_columns(sheet)
        key = [place for place in unique if _sounds_like_key(sheet.names[place])]
        if len(key) != 1:
            note(
                f"using no key, as {sheet.names[0]!r} repeats or has blanks, so rows are matched by"
                f" their content (--key overrides this{_hint(sheet, unique, '; {}')})"
            )
            return []
    note(f"using {sheet.names[key[0]]!r} as the key (--key overrides this)")
    return key


def _sounds_like_key(name: str) -> bool:
    return any(word.lower() in _KEY_WORDS for word in _WORD.findall(name)[-1:])


def _is_blank(cell: object) -> bool:
    return cell is None or cell is ABSENT or (type(cell) is str and not cell.strip())


def _has_blank(cells: Cells) -> bool:
    for chunk in cells.chunks():
        kinds = set(map(type, chunk))
        if kinds == {str}:
            if not all(map(str.strip, chunk)):
                return True
        elif kinds != {int} and any(map(_is_blank, chunk)):
            return True
    return False


def _as_key(cell: object) -> object:
    """Normalise the text of a whole number, since `1` and `1.0` would become the same key."""
    whole = type(cell) is str and not cell.isalnum() and _WHOLE.fullmatch(cell)
    return whole[1] if whole else cell


def _is_unique(sheet: Sheet, place: int) -> bool:
    """Return whether a column has no blanks and no repeats.

    The first rows are tested on their own first, because most columns with repeats show one there.
    """
    cells = sheet.columns[place]
    return not (
        first_repeat(islice(cells, BATCH_ROWS))
        or _has_blank(cells)
        or first_repeat(map(_as_key, cells))
    )


def _unique_columns(sheet: Sheet) -> list[int]:
    return [place for place in range(len(sheet.names)) if _is_unique(sheet, place)]


def _hint(sheet: Sheet, unique: Sequence[int], form: str) -> str:
    """Return `form` with the names of the `unique` columns filled in, if there are any."""
    return form.format(f"unique: {listed([sheet.names[at] for at in unique])}") if unique else ""


def check_keys(
    sheet: Sheet,
    places: Sequence[int],
    keys: Cells,
    parts: Sequence[Cells],
    old: RowMap,
    collate: Collate | None,
    way_out: str,
    reading: ReadOptions,
) -> None:
    """Raise an error, with the line, if a key is blank or repeats an earlier key.

    `keys` has each row's whole key, and `parts` has the same keys by column. Blank text is allowed
    only if the table's rows, `old`, already have that key. `collate` maps keys that the table
    treats as equal to one value. `way_out` is advice for the message, with a `{}` for the unique
    columns.
    """

    def error(row: int, flaw: str) -> InputError:
        names = listed([sheet.names[place] for place in places])
        hint = _hint(sheet, _unique_columns(sheet), " ({})")
        return sheet.error(row, f"the key {names} {flaw}: fix the row, {way_out.format(hint)}")

    for part in filter(_has_blank, parts):
        for row, (cell, was) in enumerate(zip(part, bulk.rows_at(old, keys))):
            if _is_blank(cell) and not (type(cell) is str and was is not None):
                last = sheet.delimiter and row == sheet.size - 1 > 0
                skip = footer_options(reading, reading.skip_footer + 1)
                raise error(row, "is blank" + f" ({skip} leaves out a total)" * bool(last))
    if not bulk.ascending(keys) and (
        found := first_repeat(keys if collate is None else map(collate, keys))
    ):
        row, earlier = found
        raise error(row, f"repeats {brief(keys.at(earlier))} from line {sheet.lines.at(earlier)}")
