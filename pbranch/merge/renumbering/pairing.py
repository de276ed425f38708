"""Which numbered rows of two sides are one row, and which only drew the same number."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cache
from itertools import product
from typing import NamedTuple, TypeAlias

from pbranch.identity.counterparts import counterparts
from pbranch.identity.keyless import pair_equal
from pbranch.identity.references import Numbers, holds, number_in, owners
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Key, Row, cast, key_cells
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import keywords

Pair: TypeAlias = tuple[int | None, int | None]
"""One row's number on our side and on theirs. None where a side never had it."""
Births: TypeAlias = Callable[[int, Schema], Iterable[tuple[Key, Schema, Row]]]
"""Given a side and its table, yields the rows as that side's own commits added them."""


class Ancestor(NamedTuple):
    """A table in one merge base, and the numbers that its rows have on each side."""

    table: TableValue
    moves: Sequence[Numbers]


class Pairing:
    """One table. A row that is in none of the `pairs` has one number on both sides."""

    def __init__(self, ours: TableValue, theirs: TableValue, bases: Sequence[Ancestor]) -> None:
        self.tables = ours, theirs
        self.bases = bases
        self.pairs: dict[Pair, int | None] = {}  # each with its number in a base
        self.paired: tuple[dict[int, Pair], dict[int, Pair]] = {}, {}
        for table, (mine, other) in bases:
            for number in sorted(mine.keys() | other.keys()):
                if holds(table, number):
                    self.add((mine.get(number, number), other.get(number, number)), number)

    def add(self, pair: Pair, older: int | None = None) -> None:
        if pair != (None, None) and not any(n in own for n, own in zip(pair, self.paired)):
            self.pairs[pair] = older
            for number, own in zip(pair, self.paired):
                if number is not None:
                    own[number] = pair

    def is_new(self, side: int, number: int) -> bool:
        return number not in self.paired[side] and not any(
            holds(table, number) and not any(number in own for own in moves)
            for table, moves in self.bases
        )

    def added(self, side: int) -> list[int]:
        """O(that side's changes)."""
        rows, first = self.tables[side].rows, self.bases[:1]
        numbers = {key for key, _ in additions(first[0].table.rows if first else EMPTY, rows)}
        numbers.update(
            n for base in first for own in base.moves for n in own if rows.get(n) is not None
        )
        return sorted(n for n in numbers if type(n) is int and self.is_new(side, n))

    def collisions(self) -> list[int]:
        """The numbers under which both sides added a row."""
        side = int(self.tables[1].rows.size < self.tables[0].rows.size)
        other = 1 - side
        return [
            n for n in self.added(side) if holds(self.tables[other], n) and self.is_new(other, n)
        ]

    def identity(self, side: int, number: int) -> Pair:
        if number in self.paired[side]:
            return self.paired[side][number]
        if number in self.paired[1 - side]:
            return (None, number) if side else (number, None)
        return number, number


def additions(before: RowMap, after: RowMap) -> Iterator[tuple[Key, Row]]:
    changes = rowdiff.changes(before, after)
    return ((key, now) for key, was, now in changes if was is None and now is not None)


class Separation:
    """Tells apart the rows that both sides added under one number. Tables go by our ids."""

    def __init__(self, sides: Sequence[SnapshotValue], pairings: Mapping[int, Pairing]) -> None:
        self._sides = sides
        self._pairings = pairings
        self._owners = owners(sides[0].catalog, sides[1].catalog)

    def separate(self, collisions: Mapping[int, list[int]], births: Births | None) -> None:
        """Equal rows stay one. So do those that `births` shows to have started out equal."""
        left = {id: set(numbers) for id, numbers in collisions.items()}
        for id, numbers in left.items():
            if births:
                numbers -= self._born_equal(id, numbers, births)
        apart: dict[int, set[int]] = {id: set() for id in left}
        # To separate two rows makes those that refer to them differ, and those they refer to.
        for test in (self._differing, self._with_other_children):
            pending = True
            while pending:
                pending = False
                for id, numbers in left.items():
                    for number in [*self._differing(id, numbers), *test(id, numbers)]:
                        numbers.discard(number)
                        apart[id].add(number)
                        pending = True
                        if self._pairings[id].tables[0].schema.key:
                            self._split(id, number)
        for id, numbers in apart.items():
            if numbers and not self._pairings[id].tables[0].schema.key:
                self._pair_by_content(id, collisions[id], numbers)
                for number in sorted(numbers):
                    self._split(id, number)

    def _split(self, id: int, number: int) -> None:
        self._pairings[id].add((number, None))
        self._pairings[id].add((None, number))

    def _reader(
        self, side: int, ours: Schema, theirs: Schema, keyed: bool = False
    ) -> Callable[[Key, Row], Hashable]:
        """What a row says in the columns that both have, with each number as the row it names."""
        matched = counterparts(ours.stored_columns, theirs.stored_columns)
        own = (ours, theirs)[side]
        layout = (*own.key_columns, *own.value_columns)
        parts = [
            (
                layout.index(matched[column.id] if side else column),
                column.affinity,
                self._pairings.get(self._owners.get((ours.id, column.id), -1)),
            )
            for column in (ours.stored_columns if keyed else ours.value_columns)
            if column.id in matched
        ]

        def read(key: Key, row: Row) -> Hashable:
            cells = (*key_cells(key), *row)
            return tuple(
                pairing.identity(side, number)
                if pairing and (number := number_in(cells[at])) is not None
                else cast(cells[at], affinity)
                for at, affinity, pairing in parts
            )

        return read

    def _contents(self, id: int, side: int, numbers: Iterable[int]) -> Iterator[Hashable]:
        tables = self._pairings[id].tables
        read = self._reader(side, tables[0].schema, tables[1].schema)
        return (read(number, tables[side].rows.get(number) or ()) for number in numbers)

    def _differing(self, id: int, numbers: set[int]) -> list[int]:
        both = zip(numbers, self._contents(id, 0, numbers), self._contents(id, 1, numbers))
        return [number for number, ours, theirs in both if ours != theirs]

    def _with_other_children(self, id: int, numbers: set[int]) -> list[int]:
        """Two new orders may differ only in their items. O(rows that may refer to them)."""
        schema, catalog = self._pairings[id].tables[0].schema, self._sides[0].catalog
        rules = [schema.sql, *(index.sql for index in catalog.indexes(schema))]
        if not (numbers and schema.key) or any("unique" in keywords(sql) for sql in rules):
            return []
        children: list[dict[int, set[Hashable]]] = [defaultdict(set), defaultdict(set)]
        for side, found in enumerate(children):
            for number, child in self._children(side, self._pairings[id].tables[side], numbers):
                found[number].add(child)
        ours, theirs = children
        return [number for number in ours.keys() & theirs.keys() if ours[number] != theirs[number]]

    def _children(
        self, side: int, parent: TableValue, numbers: set[int]
    ) -> Iterator[tuple[int, Hashable]]:
        own, other = self._sides[side].catalog, self._sides[1 - side].catalog
        owned, matched = owners(own, other), counterparts(own.schemas, other.schemas)
        for table in self._sides[side].in_order():
            schema = table.schema
            places = [
                at
                for at, column in enumerate((*schema.key_columns, *schema.value_columns))
                if owned.get((schema.id, column.id)) == parent.schema.id
                and (at or table is not parent)
            ]
            twin = matched.get(schema.id, schema)
            ours, theirs = (twin, schema) if side else (schema, twin)
            read = self._reader(side, ours, theirs, keyed=True)
            for leaf in bulk.scan(table.rows) if places else ():
                for key, row in leaf.items():
                    cells = (*key_cells(key), *row)
                    for number in numbers.intersection(number_in(cells[at]) for at in places):
                        yield number, (ours.id, read(key, row))

    def _born_equal(self, id: int, numbers: set[int], births: Births) -> set[int]:
        """Both imported a row, or one picked it from the other, and then it was edited."""
        differing = set(self._differing(id, numbers))
        versions: list[dict[Key, list[tuple[Schema, Row]]]] = []
        for side, table in enumerate(self._pairings[id].tables if differing else ()):
            versions.append({n: [(table.schema, table.rows.get(n) or ())] for n in differing})
            for key, schema, row in births(side, table.schema):
                versions[side].get(key, []).append((schema, row))
        readers = cache(lambda a, b: (self._reader(0, a, b), self._reader(1, a, b)))
        return {
            n
            for n in differing
            for (a, ours), (b, theirs) in product(versions[0][n], versions[1][n])
            if readers(a, b)[0](n, ours) == readers(a, b)[1](n, theirs)
        }

    def _pair_by_content(self, id: int, collisions: list[int], apart: set[int]) -> None:
        """Two imports of the same rows may have started at different numbers."""
        pairing, settled = self._pairings[id], set(collisions) - apart
        ours, theirs = ([n for n in pairing.added(side) if n not in settled] for side in (0, 1))
        mine, other = self._contents(id, 0, ours), self._contents(id, 1, theirs)
        for pair in pair_equal(zip(mine, ours), zip(other, theirs)):
            pairing.add(pair)
