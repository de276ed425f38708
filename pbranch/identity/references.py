"""The same row before and after a merge gave it another number, and the cells that follow it."""

from collections.abc import Iterator, Mapping
from functools import lru_cache
from typing import TypeAlias

from pbranch.identity.counterparts import counterparts
from pbranch.model.commit import CommitValue, Lookup, Moves, Walk
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import bulk
from pbranch.rowmap.cells import Cell, Key, Row, cast, key_cells
from pbranch.schema import ddl, virtual
from pbranch.schema.definitions import Catalog, Column, Schema
from pbranch.schema.sqltext import fold

Place: TypeAlias = tuple[int, int]
"""The ids of a table and of one of its columns."""
Numbers: TypeAlias = Mapping[int, int | None]


def _links(catalog: Catalog) -> Iterator[tuple[Place, Place]]:
    """Each column of a foreign key, with the one that it refers to."""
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
    for index, feeder, name in virtual.fed_keys(catalog):  # as good as a foreign key
        rowid = feeder.key_columns[0].id if feeder.integer_key else None
        if (column := ids.get((feeder.id, name), rowid)) is not None:
            yield (index.id, index.columns[0].id), (feeder.id, column)


@lru_cache(maxsize=16)
def owners(catalog: Catalog, *others: Catalog) -> dict[Place, int]:
    """For each column that holds some table's numbers, that table's id.

    A key of one column holds its own, unless it refers elsewhere. A foreign key that only one of
    the `others` declares counts too, as it will once they are merged.
    """
    links = dict(_links(catalog))
    for other in others:
        tables = counterparts(other.schemas, catalog.schemas)
        here = {
            (schema.id, id): (tables[schema.id].id, column.id)
            for schema in other.schemas
            if schema.id in tables
            for id, column in counterparts(schema.columns, tables[schema.id].columns).items()
        }
        links = {here[a]: here[b] for a, b in _links(other) if a in here and b in here} | links
    keys = {(s.id, s.key_columns[0].id) for s in catalog.schemas if len(s.key) < 2}
    found = {}
    for place in keys | links.keys():
        path = [place]
        while path[-1] in links and links[path[-1]] not in path:
            path.append(links[path[-1]])
        if path[-1] in links:  # all columns of a circle must agree on one owner
            path.append(min(keys.intersection(path[path.index(links[path[-1]]) :]), default=(0, 0)))
        if path[-1] in keys:
            found[place] = path[-1][0]
    return found


def number_in(cell: Cell) -> int | None:
    """A foreign key may hold 5 as '5' or 5.0."""
    number = cell if type(cell) is int else cast(cell, "INTEGER")
    return number if type(number) is int else None


def holds(table: TableValue, number: int) -> bool:
    return table.rows.get(lookup_key(table.schema, number)) is not None


def carried(moves: Moves, source: Catalog, target: Catalog) -> Moves:
    """The same moves, under the ids that the tables have in another catalog."""
    if moves.keys() <= target.ids:
        return moves
    tables = counterparts(source.schemas, target.schemas)
    return {tables[id].id: numbers for id, numbers in moves.items() if id in tables}


class _Follower:
    """Moves the cells of some columns."""

    def __init__(
        self, table: int, columns: tuple[Column, ...], moves: Moves, owned: Mapping[Place, int]
    ) -> None:
        found = ((at, c, moves.get(owned.get((table, c.id), -1))) for at, c in enumerate(columns))
        self.parts = [(at, column, numbers) for at, column, numbers in found if numbers]

    def cells(self, cells: Row) -> Row:
        """A number that has no successor becomes NULL."""
        for at, column, numbers in self.parts:
            if (number := number_in(cells[at])) in numbers:
                cells = (*cells[:at], cast(numbers[number], column.affinity), *cells[at + 1 :])
        return cells

    def key(self, key: Key) -> Key:
        cells = self.cells(key_cells(key))
        return None if None in cells else cells if len(cells) > 1 else cells[0]


def moved_table(table: TableValue, moves: Moves, owned: Mapping[Place, int]) -> TableValue:
    """O(moves), or O(rows) if the table refers to rows that move."""
    schema = table.schema
    keys = _Follower(schema.id, schema.key_columns, moves, owned)
    values = _Follower(schema.id, schema.value_columns, moves, owned)
    items: Iterator[tuple[Key, Row | None]]
    if values.parts or (keys.parts and len(schema.key) > 1):
        items = (item for leaf in bulk.scan(table.rows) for item in leaf.items())
    else:
        wanted = (lookup_key(schema, n) for _, _, numbers in keys.parts for n in numbers)
        items = ((key, table.rows.get(key)) for key in wanted)
    vacated: dict[Key, Row | None] = {}
    placed: dict[Key, Row | None] = {}
    for key, row in items:
        if row is None:
            continue
        new_key, new_row = keys.key(key), values.cells(row)
        if new_key != key:
            vacated[key] = None
        if new_key is not None and (new_key != key or new_row is not row):
            placed[new_key] = new_row
    return table.edited(vacated | placed) if vacated or placed else table


def moved(snapshot: SnapshotValue, moves: Moves, *others: Catalog) -> SnapshotValue:
    """The snapshot under other numbers. `others` are as for `owners`."""
    for table in snapshot.in_order() if moves else ():
        new = moved_table(table, moves, owners(snapshot.catalog, *others))
        snapshot = snapshot if new is table else snapshot.with_rows(new)
    return snapshot


def moves_from(commit: CommitValue, parent: bytes) -> Moves:
    """How a commit numbers the rows of one of its parents."""
    if not commit.info.renumbered:
        return {}
    return dict(zip(commit.parents, commit.info.renumbered)).get(parent, {})


class Trail:
    """The numbers that the rows of older commits have at a head."""

    def __init__(self, lookup: Lookup, head: bytes) -> None:
        self._lookup = lookup
        self._head = head
        self._moves: dict[bytes, Moves] = {head: {}}
        self._inverses: dict[int, Moves] = {}  # by the identity of one of those
        self._commits: Iterator[CommitValue] | None = None

    def step(self, commit: CommitValue, parent: CommitValue) -> None:
        """Go on from a commit that was reached. Any path gives a row the same number."""
        if parent.id in self._moves:
            return
        later = self._moves[commit.id]
        if later:
            later = carried(later, commit.snapshot.catalog, parent.snapshot.catalog)
        for id, numbers in moves_from(commit, parent.id).items():
            then = later.get(id, {})
            both = {old: new if new is None else then.get(new, new) for old, new in numbers.items()}
            later = later | {id: then | both}
        self._moves[parent.id] = later

    def _steps(self) -> Iterator[CommitValue]:
        walk = Walk(self._lookup, [self._head])
        for commit in walk:
            for parent in commit.parents:
                self.step(commit, self._lookup(parent))
            walk.add(commit.parents)
            yield commit

    def moves(self, ancestor: CommitValue) -> Moves:
        """O(commits since it), unless `step` has led there."""
        while ancestor.id not in self._moves:
            self._commits = self._commits or self._steps()
            next(self._commits)
        return self._moves[ancestor.id]

    def at_head(self, commit: CommitValue, schema: Schema, key: Key) -> Key:
        return _moved_key(commit, schema, key, self.moves(commit))

    def in_commit(self, commit: CommitValue, schema: Schema, key: Key) -> Key:
        """The inverse. None if that number was another row's then."""
        moves = self.moves(commit)
        if moves and id(moves) not in self._inverses:
            self._inverses[id(moves)] = {t: _inverse(numbers) for t, numbers in moves.items()}
        return _moved_key(commit, schema, key, moves and self._inverses[id(moves)])


def _inverse(numbers: Numbers) -> dict[int, int | None]:
    return dict.fromkeys(numbers) | {new: old for old, new in numbers.items() if new is not None}


def _moved_key(commit: CommitValue, schema: Schema, key: Key, moves: Moves) -> Key:
    if not moves or key is None:
        return key
    return _Follower(schema.id, schema.key_columns, moves, owners(commit.snapshot.catalog)).key(key)
