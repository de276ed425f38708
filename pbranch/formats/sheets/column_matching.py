"""Matching a file's columns with the columns of an existing table.

Columns are matched first as --rename says, and then by name. With --replace, a column that is still
unmatched may be recognised by its values, as an old column that was renamed.
"""

import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from itertools import islice
from typing import NamedTuple

from pbranch.errors import InputError, brief, not_found
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheets.celltext import to_blob, to_number, unguarded
from pbranch.formats.sheets.sheet import Sheet, listed, loosely, nulled
from pbranch.identity.rename_detection import SAMPLE, Guess, Sample, guess_renames, sample_of
from pbranch.identity.table_replacement import kept_names
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Cell
from pbranch.schema.definitions import Schema, check_name
from pbranch.schema.sqltext import fold

REPLACE_WARNING = "drops the rows and columns that the file lacks"
"""The warning about --replace, for the error messages that suggest that option."""
_DOUBTS_SHOWN = 5


class Matched(NamedTuple):
    """A column that both the table and the file have: its names before and after the import."""

    old: str
    new: str


def find(name: str, names: Sequence[str]) -> int | None:
    """Return the index of the one name in `names` that matches `name`, or None.

    It tries an exact match, then one that ignores ASCII case, and then one that also ignores
    spacing.
    """
    for form in (str, fold, loosely):
        places = [place for place, other in enumerate(names) if form(other) == form(name)]
        if len(places) == 1:
            return places[0]
    return None


def match_sheet(sheet: Sheet, old: TableValue, options: ImportOptions) -> dict[int, Matched]:
    """Match a sheet's columns with those of `old`, and return the matches by place in the sheet.

    A column that the table lacks is left out of the result, and is an error without --replace.
    """
    names, note = sheet.names, options.reading.note
    matched, settled = _as_told(old.schema, names, options)
    left = [c.name for c in old.schema.stored_columns if c.name not in settled]
    free = {place: name for place, name in enumerate(names) if place not in matched}
    headers = list(free.values())
    for at, (place, name) in enumerate(free.items()):
        found = find(check_name("column", name), left)
        if found is None:
            continue
        column = left[found]
        if column != name and (nearest := find(column, headers)) != at:
            if nearest is None:
                raise InputError(f"several headers could be column {column!r}: rename one")
            continue
        renames = options.replace and _words(name) != _words(column)
        matched[place] = Matched(column, name if renames else column)
        if renames:
            note(
                f"column {column!r} is renamed to {name!r} ({_flag(column, column)} keeps its name)"
            )
        elif column != name:
            note(f"reading header {name!r} as column {column!r} ({_flag(column, name)} renames it)")
    unknown = [name for place, name in enumerate(names) if place not in matched]
    if unknown and not options.replace:
        raise InputError(
            f"table {old.schema.name!r} has no column {listed(unknown)}: give --table for another"
            " table, --rename OLD=NEW for a column with a new name, or --replace, which takes the"
            f" file's columns and {REPLACE_WARNING}"
        )
    if unknown:
        sample = {name: _sample(sheet, place) for place, name in enumerate(names)}
        kept = {pair.old: names[place] for place, pair in matched.items()}
        for was, now in _guessed(old, sample, kept, settled, note).items():
            matched[names.index(now)] = Matched(was, now)
    return matched


def match_table(
    new: TableValue, old: TableValue, told: Mapping[str, str] | None, note: Callable[[str], None]
) -> dict[str, str]:
    """Match the columns of `new`, a table from an SQLite file, with those of `old`.

    Returns the new name of each old column that remains. `told` has the renames that the user gave.
    It is None for a command that has no --rename option, so that notices do not suggest that
    option.
    """
    given = {
        old.schema.column(a).name: b and new.schema.column(b).name for a, b in (told or {}).items()
    }
    kept = kept_names(old.schema, new.schema)
    kept = {a: b for a, b in kept.items() if b not in given.values()} | given
    kept = {a: b for a, b in kept.items() if b}
    if len(kept) < len(new.schema.stored_columns):
        kept |= _guessed(
            old,
            sample_of(new),
            kept,
            list(given),
            note,
            f" of {new.schema.name!r}",
            told is not None,
        )
    return kept


def renames_for(old: Schema, new: Schema, rename: Mapping[str, str]) -> dict[str, str]:
    """Return the entries of `rename` that can apply to this table.

    --rename names no table, so for an SQLite file each entry is tried on every table.
    """
    before, after = ({fold(c.name) for c in schema.stored_columns} for schema in (old, new))
    return {
        was: now
        for was, now in rename.items()
        if fold(was) in before
        and (fold(now) in after if now else fold(was) not in after)
        and (before != after or fold(now) in map(fold, rename))
    }


def _as_told(
    schema: Schema, names: Sequence[str], options: ImportOptions
) -> tuple[dict[int, Matched], list[str]]:
    """Apply --rename. Return its matches by place, and all the old columns that it mentions."""
    columns = [column.name for column in schema.stored_columns]
    matched: dict[int, Matched] = {}
    settled: list[str] = []
    for was, now in options.rename.items():
        if (at := find(was, columns)) is None:
            raise not_found("column", was, columns, f" to rename in table {schema.name!r}")
        place = find(now, names) if now else None
        if now and place is None:
            raise not_found("column", now, names, " in the file")
        if columns[at] in settled or place in matched:
            raise InputError(f"{_flag(was, now)} names a column that another --rename does")
        if not (now or options.replace):
            raise InputError(f"{_flag(was, now)} drops a column, which needs --replace")
        if not now and fold(columns[at]) in map(fold, names):
            raise InputError(f"{_flag(was, now)} drops a column that the file still has")
        settled.append(columns[at])
        if place is not None:
            matched[place] = Matched(columns[at], now)
    return matched, settled


def _guessed(
    old: TableValue,
    sample: Sample,
    kept: Mapping[str, str],
    settled: Sequence[str],
    note: Callable[[str], None],
    where: str = "",
    advise: bool = True,
) -> dict[str, str]:
    """Guess renames from the columns' values, with notices. Return new names by old name.

    A column that keeps its name is not taken as renamed, even if its values moved to another
    column, as when `price` is copied to `previous_price`. `where` names the table in the notices,
    and `advise` says whether they may suggest --rename.
    """
    guesses = guess_renames(old, sample, kept, settled)
    for guess in guesses.renamed:
        note(
            f"taking column {guess.old!r}{where} as renamed to {guess.new!r}, as {_evidence(guess)}"
            + (f" ({_flag(guess.old, '')} says that it was dropped)" if advise else "")
        )
    for guess in (guesses.doubtful + guesses.displaced)[:_DOUBTS_SHOWN]:
        note(
            f"not taking column {guess.old!r}{where} as renamed to {guess.new!r}, though"
            f" {_evidence(guess)}"
            + (f": if it was, give {_flag(guess.old, guess.new)}" if advise else "")
        )
    return {guess.old: guess.new for guess in guesses.renamed}


def _evidence(guess: Guess) -> str:
    if guess.example is None:
        return "both are empty"
    return f"they hold the same values, such as {brief(guess.example)}"


def _flag(old: str, new: str) -> str:
    return f"--rename {shlex.quote(f'{old}={new}')}"


def _words(name: str) -> list[str]:
    """Split a name into normalised words. `Full_Name` equals `full name`, but not `fullname`."""
    return [loosely(word) for word in re.split(r"[\s_-]+", name) if word]


def _sample(sheet: Sheet, place: int) -> list[Cell]:
    """Return a column's first cells, parsed just well enough to compare with the table's cells.

    Unlike the real conversion, this gives no notice or error for an ambiguous value.
    """
    raw = list(islice(nulled(sheet.columns[place]), SAMPLE))
    if sheet.delimiter is None:
        return raw
    for mark in ".,":
        if all(to_number(text, mark) is not None for text in raw if text):
            return [to_number(text, mark) if text else None for text in raw]
    return [text and (to_blob(text) or unguarded(text)) for text in raw]
