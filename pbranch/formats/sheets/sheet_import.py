"""Working out the schema, keys and rows that a table gets when a sheet is imported into it.

`SheetImport.read` takes these steps, each a chunk at a time:

1. Convert the key columns, and check that the keys are unique and not blank.
2. Find the table's current row for each row of the sheet: by key, or in a keyless table by content.
3. Convert the other columns. A cell that was not edited keeps its current value (see `columns.py`).
4. Build the schema, and fill in the cells that the sheet leaves out.

Nothing is written here. `apply_import.py` builds the new table from the result.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import compress, starmap
from typing import NamedTuple, TypeVar

from pbranch.errors import InputError, brief
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.sheets.column_matching import REPLACE_WARNING
from pbranch.formats.sheets.columns import Converter, Unfit
from pbranch.formats.sheets.key_choice import check_keys, evident_key, named_key
from pbranch.formats.sheets.sheet import Cells, Sheet, listed, nulled
from pbranch.formats.table_columns import cells_of
from pbranch.identity.keyless import RowMatcher
from pbranch.identity.keys import collator, spelled_as
from pbranch.memory.external_hash import lookup_many
from pbranch.memory.spool import ABSENT, Chunked, batched
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.rowmap.trie import EMPTY
from pbranch.schema import ddl
from pbranch.schema.definitions import Column, Schema

T = TypeVar("T")


class Imported(NamedTuple):
    """A sheet's converted rows and their keys, in the file's order, with the table's new schema.

    `keys` and `rows` can be iterated more than once. An update by key may leave out the rows that
    it does not change.
    """

    schema: Schema
    keys: Iterable[Key]  # in an update, as the table spells them
    rows: Iterable[Row]
    recognition: RowMatcher  # for a keyless table, the file's rows that the table has already


class SheetImport:
    """The import of one sheet into the table `name`.

    `old` is the table as it is now, or None for a new table. `existing` has the columns of `old` by
    their place in the sheet.
    """

    def __init__(
        self,
        sheet: Sheet,
        name: str,
        old: TableValue | None,
        existing: Mapping[int, Column],
        options: ImportOptions,
    ) -> None:
        self._sheet, self._reading, self._name = sheet, options.reading, name
        self._old, self._replace = old, options.replace or old is None
        self._converter = Converter(sheet, options.reading)
        self._existing = existing
        self._names = [
            existing[place].name if place in existing else header
            for place, header in enumerate(sheet.names)
        ]
        self._own = self._own_key()
        self._key = self._choose_key(options.key, self._own)
        self._same_key = self._key == self._own

    def _own_key(self) -> list[int] | None:
        """Return the places in the sheet of the existing table's key columns.

        The list is empty for a keyless table. The result is None if the table is new, or if the
        sheet lacks one of the key columns.
        """
        if self._old is None:
            return None
        columns = self._old.schema.key_columns if self._old.schema.key else ()
        places = {column: place for place, column in self._existing.items()}
        return [places[c] for c in columns] if all(c in places for c in columns) else None

    def _choose_key(self, asked: Sequence[str] | None, own: list[int] | None) -> list[int]:
        """Return the places of the key columns: those asked for, the table's own, or a guess."""
        key = own if asked is None else named_key(self._sheet, asked, self._names)
        if self._old and not self._replace and (own is None or key != own):
            keyed = [column.name for column in self._old.schema.key_columns]
            raise InputError(
                f"table {self._name!r} is keyed by {listed(keyed)}: the file needs the same key,"
                f" or give --replace, which {REPLACE_WARNING}"
            )
        return evident_key(self._sheet, self._name, self._reading.note) if key is None else key

    def read(self, reorder: bool) -> Imported:
        """Convert the sheet.

        If the sheet has the table's columns in another order, the table takes that order only if
        `reorder` is true.
        """
        sheet, old = self._sheet, self._old
        types: dict[int, str] = {}
        cells: dict[int, Cells] = {}
        for place in self._key:
            types[place], cells[place] = self._convert(place, {})
        keys = self._keys([cells[place] for place in self._key]) if self._key else None
        recognition = RowMatcher(0 if keys else sheet.size)
        olds: dict[str, Cells] = {}
        known: Iterable[Key] = ()
        if old and self._own is not None:
            known = self._old_keys(old, self._own, keys, types, recognition)
            olds = self._present_cells(old, known)
        for place in range(len(sheet.names)):
            if place not in cells:
                types[place], cells[place] = self._convert(place, olds)
        schema = self._schema(types, reorder)
        by_name = {self._names[place]: column for place, column in cells.items()}
        columns = [self._completed(c, by_name.get(c.name), olds) for c in schema.value_columns]
        rows = _side_by_side(columns) if columns else sheet.filled_with(())
        if self._replace or keys is None:
            return Imported(schema, keys or (), rows, recognition)
        if olds:
            stays = map(same_row, rows, _side_by_side(list(olds.values())))
            changed = sheet.kept(not same for same in stays)
            known, rows = _only(changed, known), _only(changed, rows)
        return Imported(schema, known, rows, recognition)

    def _old_keys(
        self,
        old: TableValue,
        own: list[int],
        keys: Cells | None,
        types: Mapping[int, str],
        recognition: RowMatcher,
    ) -> Iterable[Key]:
        """Return, for each row of the sheet, the key under which the table may have it, or None.

        That differs from the row's new key if the key moves to other columns or changes its type.
        For a keyless table, it is the row number of a row with the same content.
        """
        if not own:
            recognition = recognition if self._same_key else RowMatcher(self._sheet.size)
            self._recognise(old, recognition)
            return recognition.numbers(None)
        if keys and self._same_key and all(types[at] == self._existing[at].type for at in own):
            return spelled_as(old, keys)
        parts = [self._exported_keys(at, old, self._sheet.columns[at]) for at in own]
        whole = _side_by_side(parts).each(lambda key: None if ABSENT in key else key)
        return whole if len(own) > 1 else nulled(parts[0])

    def _present_cells(self, old: TableValue, keys: Iterable[Key]) -> dict[str, Cells]:
        """Return the table's current cells for each row of the sheet, by column name.

        A row that the table does not have is ABSENT in every column.
        """
        names = old.schema.value_names
        if not old.rows.size:
            return {}
        new = (ABSENT,) * len(names)
        rows = (row or new for row in bulk.rows_at(old.rows, keys))
        return dict(zip(names, self._sheet.kept_columns(rows, len(names))))

    def _convert(self, place: int, olds: Mapping[str, Cells]) -> tuple[str, Cells]:
        """Return the SQL type and the cells of one column. `olds` comes from `_present_cells`.

        A value that does not fit an existing column is an error, but with --replace it changes the
        column's type.
        """
        column, old = self._existing.get(place), self._old
        is_key = place in self._key
        if column is None or old is None:
            return self._converter.inferred(place, is_key)
        present = olds.get(column.name)
        if column in old.schema.key_columns and not old.schema.integer_key:
            present = self._present_keys(place, old, column)
        cause = ""
        if not (self._replace and self._needs_new_type(place, old, column)):
            try:
                return column.type, self._converter.fitted(place, column, present)
            except Unfit as unfit:
                odd = brief(self._sheet.columns[place].at(unfit.row))
                if not self._replace:
                    raise self._sheet.error(
                        unfit.row,
                        f"{odd} does not fit column {column.name!r}, which is {column.type}:"
                        f" {unfit.remedy}, or import a complete file with --replace, which changes"
                        f" the type and {REPLACE_WARNING}",
                    ) from None
                cause = f"{odd} on line {self._sheet.lines.at(unfit.row)}"
        declared, cells = self._converter.retyped(place, is_key, present)
        if is_key and cause and declared != column.type:
            self._reading.note(
                f"the key {column.name!r} changes from {column.type} to {declared or 'no type'},"
                f" because of {cause}"
            )
        return declared, cells

    def _needs_new_type(self, place: int, old: TableValue, column: Column) -> bool:
        """Return whether to infer a column's type afresh, even if the sheet's values would fit.

        That is so if --text was given and the column is not TEXT. It is also so if the column is
        TEXT only because it never had a value, and the sheet now gives it one.
        """
        if self._reading.text or column.holds is not str:
            return self._reading.text and column.holds is not str
        at = old.schema.places[column.name][0] if column.name in old.schema.places else None
        rows = (row for leaf in bulk.scan(old.rows) for row in leaf.values())
        unused = not old.schema.constrained and all(at is not None and r[at] is None for r in rows)
        return unused and any(cell not in (None, ABSENT) for cell in self._sheet.columns[place])

    def _present_keys(self, place: int, old: TableValue, column: Column) -> Cells | None:
        """Return the table's current cells for a key column, as `Converter.fitted` needs them.

        Only ambiguous raw cells are looked up with `_exported_keys`. Returns None if there are
        none.
        """
        odd = self._sheet.columns[place].each(
            lambda raw: None if self._converter.is_plain(raw, column) else raw
        )
        return None if all(raw is None for raw in odd) else self._exported_keys(place, old, odd)

    def _exported_keys(self, place: int, old: TableValue, raws: Cells) -> Cells:
        """Return, for each of `raws`, a cell of the key column that is exported as that raw cell.

        The result is ABSENT where the table has no such cell.
        """
        known = (
            pair
            for form in reversed(self._converter.writers(place))  # the last pair wins
            for cells in batched(cells_of(old, self._existing[place]))
            for pair in zip(form(cells), cells)
        )
        return self._sheet.kept(lookup_many(nulled(raws), known))

    def _keys(self, parts: list[Cells]) -> Cells:
        """Combine the converted key columns into one key for each row, and check the keys."""
        old = self._old
        if self._sheet.forms and old and self._same_key and not old.schema.integer_key:
            # A workbook has an empty cell for empty text, which a key of the table may be.
            parts = [part.each(lambda cell: "" if cell is None else cell) for part in parts]
        parts = [
            self._sheet.kept(part if self._sheet.delimiter else nulled(part)) for part in parts
        ]
        keys = _side_by_side(parts) if len(parts) > 1 else parts[0]
        collate = collator(old.schema) if old and self._same_key else None
        rows = old.rows if old else EMPTY
        way_out = self._way_out()
        check_keys(self._sheet, self._key, keys, parts, rows, collate, way_out, self._reading)
        return keys

    def _way_out(self) -> str:
        """Return the advice for an error about a blank or repeated key.

        The text has a `{}`, where `check_keys` lists the columns that could be the key.
        """
        choices = "choose the key with one --key or more{}, or give --no-key"
        if self._old and self._old.schema.constrained:
            return f"change the table's key with SQL, or give --table for a new table and {choices}"
        return (
            choices
            if self._replace
            else f"or give --replace, which {REPLACE_WARNING}, and {choices}"
        )

    def _recognise(self, old: TableValue, recognition: RowMatcher) -> None:
        """Match the sheet's rows with a keyless table's rows, recording that in `recognition`.

        A row matches if an export would write it as the file has it. This compares raw cells,
        before parsing them can raise a doubt such as what `1,234` means. The remaining rows are
        compared again more loosely, if another program may have changed their spelling.
        """
        places = [old.schema.places[column.name][0] for column in self._existing.values()]
        if len(places) < len(self._names):
            recognition.rule_out_lookalikes(old, [c.name for c in self._existing.values()])
        columns = [self._sheet.columns[place] for place in self._existing]
        for forms in zip(*map(self._converter.writers, self._existing)):
            contents = recognition.unmatched(zip(*columns))
            recognition.match(contents, bulk.in_order(old.rows), list(zip(places, forms)))
        if places and not recognition.complete and self._may_have_lost_detail(old):
            loose, forms = zip(*starmap(self._converter.loosely, self._existing.items()))
            contents = recognition.unmatched(zip(*loose))
            recognition.match(contents, bulk.in_order(old.rows), list(zip(places, forms)))

    def _may_have_lost_detail(self, old: TableValue) -> bool:
        """Return whether a program that saved the file again may have lost empty text or digits."""
        if not self._sheet.delimiter:
            return False
        reals = (at for at, column in self._existing.items() if column.holds in (float, None))
        rows = (row for leaf in bulk.scan(old.rows) for row in leaf.values())
        return any(map(self._converter.is_rounded, reals)) or any("" in row for row in rows)

    def _completed(self, column: Column, cells: Cells | None, olds: Mapping[str, Cells]) -> Cells:
        """Return a column with the cells filled in that the file leaves out.

        `cells` is None if the file lacks the whole column. In an update, a missing cell keeps its
        current value. In a new row, or with --replace, it gets the column's default.
        """
        if cells is not None and (self._sheet.delimiter or ABSENT not in cells):
            return cells
        default, nothing = ddl.default_of(column), self._sheet.filled_with(ABSENT)

        def completed(chunk: Sequence[object], present: Sequence[object]) -> list[object]:
            return [
                cell if cell is not ABSENT else default if was is ABSENT else was
                for cell, was in zip(chunk, present)
            ]

        return (cells or nothing).map(
            completed, nothing if self._replace else olds.get(column.name, nothing)
        )

    def _schema(self, types: dict[int, str], reorder: bool) -> Schema:
        """Return the table's schema after the import, given the SQL type of each column by place.

        The existing definition is kept or altered if possible. Otherwise the table is declared
        afresh, unless that would lose constraints, which is an error.
        """
        columns = {self._names[place]: types[place] for place in sorted(types)}
        key = [self._names[place] for place in self._key]
        if self._old is None:
            return ddl.declare(self._name, columns, key)
        old = self._old.schema
        own = {column.name: column.type for column in old.stored_columns}
        same = columns == own and not (reorder and list(columns) != list(own))
        if self._same_key and (same or not self._replace):
            return old
        try:
            if not self._same_key:
                raise InputError("its key would change")
            return ddl.reshaped(old, columns)
        except InputError as error:
            if not old.constrained:
                return ddl.declare(old.name, columns, key)
            raise InputError(
                f"table {old.name!r} cannot take the file's columns and keep its constraints"
                f" ({error}): alter it with SQL first, or give --table for a new table"
            ) from None


def _side_by_side(columns: Sequence[Cells]) -> Cells:
    """Zip columns into a single column of tuples."""
    return columns[0].map(lambda *chunks: list(zip(*chunks)), *columns[1:])


def _only(wanted: Cells, items: Iterable[T]) -> Chunked[T]:
    """Return the items for which `wanted` is true."""
    return Chunked(lambda: batched(compress(items, wanted)))
