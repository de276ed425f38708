"""Working out what a table becomes when a sheet is imported into it."""

from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

from pbranch.errors import InputError, brief
from pbranch.formats.column_matching import DROPS
from pbranch.formats.columns import UNFIT, Converter
from pbranch.formats.import_options import ImportOptions
from pbranch.formats.json_file import ABSENT
from pbranch.formats.key_choice import check_keys, evident_key, named_key
from pbranch.formats.sheet import Sheet, listed
from pbranch.values import ddl
from pbranch.values.cells import Key, Row, key_cells
from pbranch.values.identity.keyless import Recognition
from pbranch.values.identity.keys import collator, speller
from pbranch.values.rowmap import Rows
from pbranch.values.schema import Column, Schema
from pbranch.values.table import TableValue


class Imported(NamedTuple):
    """The file's rows. Without a key they go by their place in the file, counted from 1."""

    schema: Schema
    rows: Rows
    recognition: Recognition  # without a key, the table's rows that export as the file has them


class SheetImport:
    """`existing` has the table's columns by their place in the sheet, which `read` uses up."""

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
        own = self._own_key()
        self._key = self._choose_key(options.key, own)
        self._same_key = self._key == own

    def _own_key(self) -> list[int] | None:
        """The places of the table's key, if the sheet has it."""
        if self._old is None:
            return None
        columns = self._old.schema.key_columns if self._old.schema.key else ()
        places = {column: place for place, column in self._existing.items()}
        return [places[c] for c in columns] if all(c in places for c in columns) else None

    def _choose_key(self, asked: Sequence[str] | None, own: list[int] | None) -> list[int]:
        key = own if asked is None else named_key(self._sheet, asked, self._names)
        if self._old and not self._replace and (own is None or key != own):
            keyed = [column.name for column in self._old.schema.key_columns]
            raise InputError(
                f"table {self._name!r} is keyed by {listed(keyed)}: the file needs the same key,"
                f" or give --replace, which {DROPS}"
            )
        return evident_key(self._sheet, self._name, self._reading.note) if key is None else key

    def read(self, reorder: bool) -> Imported:
        """A new order of the same columns is taken only if `reorder`."""
        sheet, old = self._sheet, self._old
        types: dict[int, str] = {}
        cells: dict[int, Sequence[Any]] = {}
        for place in self._key:
            types[place], cells[place] = self._convert(place, None)
        keys = self._keys([cells[place] for place in self._key])
        recognition = Recognition(0 if self._key else len(keys))
        olds = None
        if old and self._same_key:
            if not self._key:
                self._recognise(old, recognition)
            known = map(speller(old), keys) if self._key else recognition.keys
            olds = [None if key is None else old.rows.get(key) for key in known]
        for place in range(len(sheet.names)):
            if place not in cells:
                types[place], cells[place] = self._convert(place, olds)
        sheet.clear()
        schema = self._schema(types, reorder)
        by_name = {self._names[place]: column for place, column in cells.items()}
        columns = [self._completed(c, by_name.get(c.name), olds) for c in schema.value_columns]
        rows = dict(zip(keys, zip(*columns) if columns else repeat(())))
        return Imported(schema, rows, recognition)

    def _convert(self, place: int, olds: Sequence[Row | None] | None) -> tuple[str, Sequence[Any]]:
        column, old = self._existing.get(place), self._old
        if column and old and not (self._replace and self._retyped(place, old, column)):
            present = None
            if olds is not None and column.name in old.schema.places:
                at = old.schema.places[column.name][0]
                present = [ABSENT if row is None else row[at] for row in olds]
            elif column in old.schema.key_columns and not old.schema.integer_key:
                present = self._present_keys(place, old, column)
            cells = self._converter.fitted(place, column, present)
            if UNFIT not in cells:
                return column.type, cells
            if not self._replace:
                row = cells.index(UNFIT)
                raise self._sheet.error(
                    row,
                    f"{brief(self._sheet.cells(place)[row])} does not fit column"
                    f" {column.name!r}, which is {column.type}: fix it, or import a complete file"
                    f" with --replace, which changes the type and {DROPS}",
                )
        return self._converter.inferred(place, place in self._key)

    def _retyped(self, place: int, old: TableValue, column: Column) -> bool:
        """--text asks for it, or the column is TEXT only because it never had a value."""
        if self._reading.text or column.holds is not str:
            return self._reading.text and column.holds is not str
        at = old.schema.places[column.name][0] if column.name in old.schema.places else None
        rows = (row for leaf in old.rows.leaves() for row in leaf.values())
        unused = not old.schema.constrained and all(at is not None and r[at] is None for r in rows)
        return unused and any(cell not in (None, ABSENT) for cell in self._sheet.cells(place))

    def _present_keys(self, place: int, old: TableValue, column: Column) -> list[Any]:
        """For each row, the cell of some existing key that is exported as the row has it."""
        at = old.schema.key_columns.index(column)
        known = {
            form: cell
            for cell in {key_cells(key)[at] for leaf in old.rows.leaves() for key in leaf}
            for form in self._converter.forms(cell)
        }
        return [known.get(raw, ABSENT) for raw in self._sheet.cells(place)]

    def _keys(self, parts: list[Sequence[Any]]) -> list[Key]:
        old = self._old
        if not parts:
            return list(range(1, len(self._sheet.lines) + 1))
        keys: list[Key] = list(zip(*parts) if len(parts) > 1 else parts[0])

        def exists(key: Key) -> bool:
            return old is not None and old.rows.get(key) is not None

        collate = collator(old.schema) if old and self._same_key else None
        check_keys(self._sheet, self._key, keys, parts, exists, collate, self._way_out())
        return keys

    def _way_out(self) -> str:
        """From a key that does not hold. The braces are for the columns that would."""
        choices = "choose the key with one --key or more{}, or give --no-key"
        if self._old and self._old.schema.constrained:
            return f"change the table's key with SQL, or give --table for a new table and {choices}"
        return choices if self._replace else f"or give --replace, which {DROPS}, and {choices}"

    def _recognise(self, old: TableValue, recognition: Recognition) -> None:
        """Find the rows that are exported as the file has them, before reading raises a doubt."""
        places = [old.schema.places[column.name][0] for column in self._existing.values()]
        if len(places) < len(self._names):
            recognition.rule_out_lookalikes(old, [c.name for c in self._existing.values()])
        forms = self._converter.forms
        each = range(len(forms(None)))
        for form in (each if self._reading.verbatim else reversed(each)) if places else ():
            rows = old.rows.items(integers=True)
            recognition.match(
                zip(*map(self._sheet.cells, self._existing)),
                ((key, tuple([forms(row[at])[form] for at in places])) for key, row in rows),
            )

    def _completed(
        self, column: Column, cells: Sequence[Any] | None, olds: Sequence[Row | None] | None
    ) -> Sequence[Any]:
        """What the file leaves out keeps its value in an update, and is otherwise the default."""
        if cells is not None and (self._sheet.delimiter or ABSENT not in cells):
            return cells
        default = ddl.default_of(column)
        cells = [ABSENT] * len(self._sheet.lines) if cells is None else cells
        if self._replace or not self._old or olds is None:
            return [default if cell is ABSENT else cell for cell in cells]
        at = self._old.schema.places[column.name][0]
        return [
            cell if cell is not ABSENT else default if row is None else row[at]
            for cell, row in zip(cells, olds)
        ]

    def _schema(self, types: dict[int, str], reorder: bool) -> Schema:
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
