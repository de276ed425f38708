"""Working out what a table becomes when a sheet is imported into it."""

from collections.abc import Sequence
from itertools import chain, repeat
from typing import Any

from pbranch.errors import InputError, brief, not_found
from pbranch.formats.columns import UNFIT, Converter
from pbranch.formats.json_file import ABSENT
from pbranch.formats.sheet import Reading, Sheet, listed, loosely
from pbranch.values import ddl
from pbranch.values.cells import Key, Row, key_cells
from pbranch.values.schema import Column, Schema, check_name
from pbranch.values.sqltext import fold
from pbranch.values.table import TableValue, lookup_key

_DROPS = "drops the rows and columns that the file lacks"


def _find(name: str, names: Sequence[str]) -> int | None:
    for form in (str, fold, loosely):
        places = [place for place, other in enumerate(names) if form(other) == form(name)]
        if len(places) == 1:
            return places[0]
    return None


class SheetImport:
    """`key` is None to find one, and empty for a table without. `table()` uses the sheet up."""

    def __init__(
        self,
        sheet: Sheet,
        reading: Reading,
        name: str,
        old: TableValue | None,
        key: Sequence[str] | None,
        replace: bool,
        last_key: int,
    ) -> None:
        self._last_key = last_key
        self._sheet, self._reading, self._name = sheet, reading, name
        self._old, self._replace = old, replace or old is None
        self._converter = Converter(sheet, reading)
        if not sheet.names:  # JSON without rows names no columns
            if old is None:
                raise InputError("the file has no rows, so it names no columns")
            for column in old.schema.stored_columns:
                sheet.add_column(column.name)
        self._existing = self._match_columns()
        self._key = self._choose_key(key)

    def _match_columns(self) -> list[Column | None]:
        """The table's column for each of the sheet's."""
        names = self._sheet.names
        columns = self._old.schema.stored_columns if self._old else ()
        matched: list[Column | None] = []
        for name in names:
            place = _find(check_name("column", name), [column.name for column in columns])
            column = None if place is None else columns[place]
            if column and column.name != name and _find(column.name, names) != len(matched):
                if _find(column.name, names) is None:
                    raise InputError(f"several headers could be column {column.name!r}: rename one")
                column = None
            if column and column.name != name:
                self._reading.note(f"reading header {name!r} as column {column.name!r}")
            matched.append(column)
        unknown = [name for name, column in zip(names, matched) if column is None]
        if unknown and not self._replace:
            raise InputError(
                f"table {self._name!r} has no column {listed(unknown)}: give --table for another"
                f" table, or --replace, which takes the file's columns and {_DROPS}"
            )
        return matched

    def _choose_key(self, asked: Sequence[str] | None) -> list[int]:
        names = self._sheet.names
        own = None
        if self._old:
            columns = self._old.schema.key_columns if self._old.schema.key else ()
            if all(column in self._existing for column in columns):
                own = [self._existing.index(column) for column in columns]
        if asked is None:
            key = own
        else:
            key = []
            for name in asked:
                if (place := _find(name, names)) is None:
                    if "," in name:
                        raise InputError(
                            f"no column {brief(name)}: give --key once for each column"
                        )
                    raise not_found("column", name, names, " in the file")
                key.append(place)
        if self._old and not self._replace and (own is None or key != own):
            keyed = [column.name for column in self._old.schema.key_columns]
            raise InputError(
                f"table {self._name!r} is keyed by {listed(keyed)}: the file needs the same key,"
                f" or give --replace, which {_DROPS}"
            )
        self._same_key = key == own
        return self._evident_key() if key is None else key

    def _evident_key(self) -> list[int]:
        """The old key under a new header, a column called id, or else the first."""
        sheet = self._sheet
        called = ("id", loosely(self._name) + "id", loosely(self._name).rstrip("s") + "id")
        named = (at for at, name in enumerate(sheet.names) if loosely(name) in called)
        place = next(chain(filter(self._holds_old_keys, range(len(sheet.names))), named), 0)
        self._reading.note(f"using {sheet.names[place]!r} as the key (--key overrides this)")
        self._same_key = False
        return [place]

    def _holds_old_keys(self, place: int) -> bool:
        if self._old is None or len(self._old.schema.key) != 1 or self._existing[place]:
            return False
        keys = {lookup_key(self._old.schema, cell) for cell in self._sheet.cells(place, 1)[:200]}
        known = sum(self._old.rows.get(key) is not None for key in keys)
        return known > min(len(self._sheet.lines), self._old.rows.size, 200) / 2

    def table(self) -> TableValue:
        """With --replace, a table of the file's rows. Without, the old one updated."""
        sheet, old = self._sheet, self._old
        types: dict[int, str] = {}
        cells: dict[int, Sequence[Any]] = {}
        for place in self._key:
            types[place], cells[place] = self._convert(place, None)
        keys = self._keys([cells[place] for place in self._key])
        olds = None
        if old and self._same_key:
            olds = list(map(old.rows.get, keys)) if self._key else self._equal_rows(old, keys)
        for place in range(len(sheet.names)):
            if place not in cells:
                types[place], cells[place] = self._convert(place, olds)
        sheet.clear()
        schema = self._schema(types)
        by_name = {self._column_name(place): column for place, column in cells.items()}
        columns = [self._completed(c, by_name.get(c.name), olds) for c in schema.value_columns]
        rows = dict(zip(keys, zip(*columns) if columns else repeat(())))
        del cells, by_name, columns, keys
        if old and not self._replace:
            return old.edited(rows)
        return TableValue.of(schema, rows)

    def _column_name(self, place: int) -> str:
        column = self._existing[place]
        return column.name if column else self._sheet.names[place]

    def _convert(self, place: int, olds: Sequence[Row | None] | None) -> tuple[str, Sequence[Any]]:
        column, old = self._existing[place], self._old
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
                    f" with --replace, which changes the type and {_DROPS}",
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
        sheet, old = self._sheet, self._old
        if not parts:
            return list(range(1, len(sheet.lines) + 1))
        keys: list[Key] = list(zip(*parts) if len(parts) > 1 else parts[0])
        names = listed([sheet.names[place] for place in self._key])
        for part in parts:
            for row, cell in enumerate(part):
                if cell is None or cell is ABSENT or (type(cell) is str and not cell.strip()):
                    known = old and type(cell) is str and old.rows.get(keys[row]) is not None
                    if not known:
                        raise sheet.error(row, f"the key {names} is blank: {self._way_out()}")
        if len(set(keys)) < len(keys):
            first: dict[Key, int] = {}
            row = next(row for row, key in enumerate(keys) if first.setdefault(key, row) != row)
            earlier = sheet.lines[first[keys[row]]]
            repeated = f"the key {names} repeats {brief(keys[row])} from line {earlier}"
            raise sheet.error(row, f"{repeated}: {self._way_out()}")
        return keys

    def _way_out(self) -> str:
        unique = [
            name
            for place, name in enumerate(self._sheet.names)
            if len(set(self._sheet.cells(place)) - {None, "", ABSENT}) == len(self._sheet.lines)
        ]
        hint = f" (unique: {listed(unique)})" if unique else ""
        return f"fix the row, choose the key with one --key or more{hint}, or give --no-key"

    def _equal_rows(self, old: TableValue, keys: list[Key]) -> list[Row | None]:
        """Without a key, a row of the file is the table's row that exports or reads the same."""
        shared = [(at, column) for at, column in enumerate(self._existing) if column]
        holders: dict[object, list[Key]] = {}
        for key, row in reversed(list(old.rows.items(integers=True))):
            cells = tuple(row[old.schema.places[column.name][0]] for _, column in shared)
            forms = {("text", form) for form in zip(*map(self._converter.forms, cells))}
            for form in [*forms, ("cells", cells)]:
                holders.setdefault(form, []).append(key)
        texts = list(zip(*(self._sheet.cells(at) for at, _ in shared))) or [()] * len(keys)
        # Reading may find a doubt, so it is only for the rows that are not exported as they stand.
        new = [("text", form) not in holders for form in texts]
        read = [self._converter.fitted(at, column, None, only=new) for at, column in shared]
        found: list[Row | None] = []
        taken, last = set(), self._last_key
        for number, form in enumerate(texts):
            cells = tuple(column[number] for column in read)
            waiting = holders.get(("cells", cells) if new[number] else ("text", form), [])
            while waiting and waiting[-1] in taken:
                waiting.pop()
            key = waiting.pop() if waiting else (last := last + 1)
            taken.add(key)
            found.append(old.rows.get(key))
            keys[number] = keys[number] if self._replace else key
        return found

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

    def _schema(self, types: dict[int, str]) -> Schema:
        columns = {self._column_name(place): types[place] for place in sorted(types)}
        key = [self._column_name(place) for place in self._key]
        if self._old is None:
            return ddl.declare(self._name, columns, key)
        old = self._old.schema
        same = columns == {column.name: column.type for column in old.stored_columns}
        if self._same_key and (same or not self._replace):
            return old
        if not old.constrained:
            return ddl.declare(old.name, columns, key)
        try:
            if not self._same_key:
                raise InputError("its key would change")
            return ddl.reshaped(old, columns)
        except InputError as error:
            raise InputError(
                f"table {old.name!r} cannot take the file's columns and keep its constraints"
                f" ({error}): alter it with SQL first, or give --table for a new table"
            ) from None
