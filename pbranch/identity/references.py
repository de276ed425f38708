"""Finding the cells that hold a row's number, and updating them when the row is renumbered.

A table *owns* the numbers in its key, unless that key is itself a foreign key. A foreign key holds
the numbers of the table at the end of its chain of references. For example:

    users(id)                                  owns its numbers
    profiles(user PRIMARY KEY -> users.id)     holds numbers of users
    photos(id, profile -> profiles.user)       owns `id`, and `profile` holds numbers of users

When user 7 becomes user 9, every 7 in the three columns that hold numbers of users becomes 9. A row
that refers to another is its *child*, and the other row is the *parent*.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Iterator, Mapping
from functools import lru_cache
from typing import TypeAlias

from msgspec.structs import replace

from pbranch.identity.counterparts import counterpart, counterparts, extends_layout
from pbranch.model.commit import Moves
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, cast, key_cells
from pbranch.rowmap.trie import EMPTY
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns, ddl, virtual
from pbranch.schema.definitions import Catalog, Column, Schema
from pbranch.schema.sqltext import fold

Place: TypeAlias = tuple[int, int]
"""The ids of a table and of one of its columns."""


def links_of(catalog: Catalog) -> Iterator[tuple[Place, Place]]:
    """Yield each column of each foreign key, paired with the column that it refers to."""
    tables = {schema.folded: schema for schema in catalog.schemas}
    ids = {(s.id, fold(c.name)): c.id for s in catalog.schemas for c in s.columns}
    for schema in catalog.schemas:
        for key in ddl.foreign_keys(schema):
            if (parent := tables.get(fold(key.parent))) is None:
                continue
            targets = key.targets or [parent.columns[at].name for at in parent.key]
            for source, target in zip(key.columns, targets):
                if column := ids.get((parent.id, fold(target))):
                    yield (schema.id, ids[schema.id, fold(source)]), (parent.id, column)
    # A virtual table's rowid that a trigger copies from a column counts as a foreign key.
    for index, feeder, name in virtual.trigger_fed_rowids(catalog):
        rowid = feeder.key_columns[0].id if feeder.integer_key else None
        if (column := ids.get((feeder.id, name), rowid)) is not None:
            yield (index.id, index.columns[0].id), (feeder.id, column)


@lru_cache(maxsize=16)
def owners(catalog: Catalog, *others: Catalog) -> dict[Place, int]:
    """Map each column that holds some table's numbers to the id of that table.

    A key of one column holds its own table's numbers, unless it is a foreign key. A foreign key
    that only one of the `others` declares counts too, as it will once the catalogs are merged.
    """
    links = dict(links_of(catalog))
    for other in others:
        tables = counterparts(other.schemas, catalog.schemas)
        here = {
            (schema.id, id): (tables[schema.id].id, column.id)
            for schema in other.schemas
            if schema.id in tables
            for id, column in counterparts(schema.columns, tables[schema.id].columns).items()
        }
        links = {here[a]: here[b] for a, b in links_of(other) if a in here and b in here} | links
    keys = {(s.id, s.key_columns[0].id) for s in catalog.schemas if len(s.key) < 2}
    found = {}
    for place in keys | links.keys():
        path = [place]
        while path[-1] in links and links[path[-1]] not in path:
            path.append(links[path[-1]])
        if path[-1] in links:  # a cycle of references, whose columns must agree on one owner
            path.append(min(keys.intersection(path[path.index(links[path[-1]]) :]), default=(0, 0)))
        if path[-1] in keys:
            found[place] = path[-1][0]
    return found


def number_in(cell: Cell) -> int | None:
    """Return the integer in a cell, or None. A foreign key may hold 5 as '5' or 5.0."""
    number = cell if type(cell) is int else cast(cell, "INTEGER")
    return number if type(number) is int else None


def holds(table: TableValue, number: int) -> bool:
    """Has the table a row with this number, whatever the type of its key?"""
    return table.rows.get(lookup_key(table.schema, number)) is not None


def owns_numbers(schema: Schema, *catalogs: Catalog) -> bool:
    """Is the table keyless, or keyed by one column that is not a foreign key?

    The first of the `catalogs` is the table's own. The rest are the `others` of `owners`.
    """
    place = schema.id, schema.key_columns[0].id
    return not schema.key or (len(schema.key) == 1 and owners(*catalogs).get(place) == schema.id)


def referring_cells(schema: Schema, owned: Mapping[Place, int]) -> list[tuple[int, int]]:
    """List a table's cells that refer to a row, each as (index, id of the parent table).

    The index counts the key's cells first, and then the row's. `owned` is the result of `owners`.
    """
    columns = (*schema.key_columns, *schema.value_columns)
    found = [(at, owned.get((schema.id, column.id))) for at, column in enumerate(columns)]
    return [(at, id) for at, id in found if id is not None and (at, id) != (0, schema.id)]


def referrers(
    snapshot: SnapshotValue,
    owned: Mapping[Place, int],
    parent: int,
    numbers: Container[int],
) -> Iterator[tuple[int, TableValue, Key, Row]]:
    """Yield each row that refers to one of these `numbers` of the table with the id `parent`.

    An item has the number referred to, and the child's table, key and row. This scans every table
    that has a column which refers to `parent`.
    """
    for table in snapshot.in_order():
        places = [at for at, id in referring_cells(table.schema, owned) if id == parent]
        for leaf in bulk.scan(table.rows) if places else ():
            for key, row in leaf.items():
                cells = (*key_cells(key), *row)
                for number in {number_in(cells[at]) for at in places}:
                    if number is not None and number in numbers:
                        yield number, table, key, row


def ancestors_of_changes(
    before: SnapshotValue, after: SnapshotValue, owned: Mapping[Place, int]
) -> defaultdict[int, set[Cell]]:
    """Return the keys of all rows that an added or changed row refers to, by table id.

    Those are the row's parents, their parents, and so on.
    """
    tables = {table.schema.id: table for table in after.in_order()}
    references = {id: referring_cells(table.schema, owned) for id, table in tables.items()}
    found: defaultdict[int, set[Cell]] = defaultdict(set)

    def parents(id: int, key: Key, row: Row | None) -> Iterator[tuple[int, Key, Row | None]]:
        cells = (*key_cells(key), *(row or ()))
        for at, parent_id in references[id] if row is not None else ():
            parent, number = tables[parent_id], number_in(cells[at])
            cell = cells[at] if number is None else number
            if cell is not None and cell not in found[parent_id]:
                found[parent_id].add(cell)
                parent_key = cast(cell, parent.schema.key_columns[0].affinity)
                yield parent_id, parent_key, parent.rows.get(parent_key)

    for id, table in tables.items():
        old = counterpart(before, after, table, "") if references[id] else table
        rows = old.rows if old else EMPTY
        if old and extends_layout(old.schema, table.schema):  # a new column changes no row
            rows = widened(rows, added_columns.tail(old.schema, table.schema))
        for key, _, row in rowdiff.changes(rows, table.rows):
            pending = [(id, key, row)]
            while pending:
                pending += parents(*pending.pop())
    return found


def moved_cell(cell: Cell, column: Column, numbers: Mapping[int, int | None]) -> Cell:
    """Apply the moves in `numbers` to a cell. A number that maps to None becomes NULL."""
    number = number_in(cell)
    if number is None or number not in numbers:
        return cell
    return cast(numbers[number], column.affinity)


class Renumberer:
    """Applies renumberings to one table: to its own key, and to its foreign keys."""

    def __init__(self, schema: Schema, moves: Moves, owned: Mapping[Place, int]) -> None:
        def parts(columns: tuple[Column, ...]) -> list[tuple[int, Column, dict[int, int | None]]]:
            ids = (owned.get((schema.id, column.id)) for column in columns)
            return [(at, columns[at], moves[id]) for at, id in enumerate(ids) if id in moves]

        self._schema = schema
        self._in_key, self._in_row = parts(schema.key_columns), parts(schema.value_columns)

    def key(self, key: Key) -> Key:
        """Return a key under the new numbers, or None if a number in it maps to None."""
        cells = list(key_cells(key))
        for at, column, numbers in self._in_key:
            cells[at] = moved_cell(cells[at], column, numbers)
        return None if None in cells else tuple(cells) if len(cells) > 1 else cells[0]

    def row(self, row: Row) -> Row:
        """Return a row with the new numbers in its foreign keys."""
        for at, column, numbers in self._in_row:
            if (cell := moved_cell(row[at], column, numbers)) is not row[at]:
                row = (*row[:at], cell, *row[at + 1 :])
        return row

    def table(self, table: TableValue) -> TableValue:
        """Return the table under the new numbers. Its origins are not moved.

        A row whose key maps to None is dropped. O(moves) if only a one-column key is affected, and
        otherwise O(rows).
        """
        items: Iterator[tuple[Key, Row | None]]
        if self._in_row or (self._in_key and len(self._schema.key) > 1):
            items = (item for leaf in bulk.scan(table.rows) for item in leaf.items())
        else:
            keys = (lookup_key(self._schema, n) for _, _, numbers in self._in_key for n in numbers)
            items = ((key, table.rows.get(key)) for key in keys)
        vacated: dict[Key, Row | None] = {}
        placed: dict[Key, Row | None] = {}
        for key, row in items:
            if row is None:
                continue
            new_key, new_row = self.key(key), self.row(row)
            if new_key != key:
                vacated[key] = None
            if new_key is not None and (new_key != key or new_row is not row):
                placed[new_key] = new_row
        if not (vacated or placed):
            return table
        return replace(table, rows=table.rows.update(vacated | placed))


def moved(snapshot: SnapshotValue, moves: Moves, *others: Catalog) -> SnapshotValue:
    """Return the snapshot with its rows renumbered, and its foreign keys following them.

    Origins are not moved. `others` are further catalogs whose foreign keys count, as in `owners`.
    """
    for table in snapshot.in_order() if moves else ():
        new = Renumberer(table.schema, moves, owners(snapshot.catalog, *others)).table(table)
        snapshot = snapshot if new is table else snapshot.with_rows(new)
    return snapshot


def repointed(
    snapshot: SnapshotValue,
    owned: Mapping[Place, int],
    parent: int,
    old: int,
    new: int,
    chosen: Callable[[TableValue, Key, Key], bool],
) -> SnapshotValue:
    """Return the snapshot with some children of row `old` referring to row `new` instead.

    `parent` is the id of the table of those two rows. `chosen` picks the children to change, given
    a child's table, its key, and the key that it would have afterwards.
    """
    for _, child, key, row in list(referrers(snapshot, owned, parent, {old})):
        renumberer = Renumberer(child.schema, {parent: {old: new}}, owned)
        if chosen(child, key, renumberer.key(key)):
            table = snapshot.tables[child.schema.folded]
            rows = table.rows.set(key, None).set(renumberer.key(key), renumberer.row(row))
            snapshot = snapshot.with_rows(replace(table, rows=rows))
    return snapshot
