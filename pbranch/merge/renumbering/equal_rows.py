"""Joining rows of different origins that count as one row, because they hold the same values.

A foreign key is compared by the row that it refers to, not by the number in it. So whether two rows
are equal may depend on whether two others are. For example, if both sides added an order for
customer 7, the orders are equal only if the two customers 7 are. All candidates therefore start out
joined, and those that differ are separated until no more do.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

from pbranch.identity.counterparts import counterparts
from pbranch.identity.keyless import pair_equal
from pbranch.identity.pairing import PairedRow
from pbranch.identity.references import Place, ancestors_of_changes, number_in, owners, referrers
from pbranch.merge.conflict import BASE, OURS, THEIRS
from pbranch.merge.renumbering.tables import NumberedTable
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import lookup_key
from pbranch.rowmap.cells import Cell, Key, Row, cast, key_cells
from pbranch.schema import ddl
from pbranch.schema.definitions import Schema


class _Candidate(NamedTuple):
    """Two rows under one number that may be joined. Neither row's side has the other row."""

    table: NumberedTable
    row: PairedRow
    side: int
    other: PairedRow
    other_side: int


class RowComparer:
    """Compares rows by their values across the three sides of a merge, and joins the equal ones."""

    def __init__(self, sides: Sequence[SnapshotValue], tables: Sequence[NumberedTable]) -> None:
        self.sides = sides
        self._tables = tables
        self._catalogs = [side.catalog for side in sides]
        self._by_id = [{t.tables[side].schema.id: t for t in tables} for side in range(3)]
        self._joined: dict[object, object] = {}  # the candidates that still count as one
        self._used: dict[int, Mapping[int, set[Cell]]] = {}  # the cache of `newly_referred_to`
        self._readers: dict[tuple[int, int, int, bool], Callable[[Key, Row], Hashable]] = {}

    def owners(self, side: int) -> Mapping[Place, int]:
        """Map each column of one side that holds some table's numbers to the id of that table."""
        return owners(self._catalogs[side], *self._catalogs[OURS:])

    def _reader(
        self, side: int, own: Schema, other: Schema, keyed: bool = False
    ) -> Callable[[Key, Row], Hashable]:
        """Return a function that turns a row of the table `own` into a value to compare.

        The value covers the columns that `other` has too, in an order and with types that are the
        same from either side. With `keyed`, it includes the key columns.
        """
        cached = side, id(own), id(other), keyed
        if cached not in self._readers:
            layout = (*own.key_columns, *own.value_columns)
            matched = counterparts(own.stored_columns, other.stored_columns)
            columns = [
                c for c in (own.stored_columns if keyed else own.value_columns) if c.id in matched
            ]
            columns.sort(key=lambda column: min(column.id, matched[column.id].id))
            owned = self.owners(side)
            parts = [
                (
                    layout.index(column),
                    min(column.affinity, matched[column.id].affinity),
                    self._by_id[side].get(owned.get((own.id, column.id), -1)),
                )
                for column in columns
            ]

            def read(key: Key, row: Row) -> Hashable:
                cells = (*key_cells(key), *row)
                return tuple(
                    self._identity(parent, side, number)
                    if parent and (number := number_in(cells[at])) is not None
                    else cast(cells[at], affinity)
                    for at, affinity, parent in parts
                )

            self._readers[cached] = read
        return self._readers[cached]

    def _identity(self, table: NumberedTable, side: int, number: int) -> object:
        """Return a value that is equal for the same row on any side, and for joined candidates."""
        row = table.pairing.identity(side, number)
        return self._joined.get(row, row)

    def of(self, table: NumberedTable, row: PairedRow, side: int, beside: int) -> Hashable:
        """Return one side's version of a row, in a form to compare with the side `beside`."""
        own = table.tables[side]
        key = lookup_key(own.schema, row.numbers[side])
        return self._reader(side, own.schema, table.tables[beside].schema)(
            key, own.rows.get(key) or ()
        )

    def differ(self, table: NumberedTable, row: PairedRow, side: int, other: int) -> bool:
        """Do two sides' versions of a row differ in a column that both have?"""
        return self.of(table, row, side, other) != self.of(table, row, other, side)

    def changed(self, table: NumberedTable, row: PairedRow, side: int) -> bool:
        """Has a side edited a row since the base? A new column counts unless it has its default."""
        own = table.tables[side]
        older = counterparts(own.schema.value_columns, table.tables[BASE].schema.value_columns)
        cells = own.rows.get(lookup_key(own.schema, row.numbers[side])) or ()
        return self.differ(table, row, side, BASE) or any(
            column.id not in older and cell != ddl.default_of(column)
            for column, cell in zip(own.schema.value_columns, cells)
        )

    def newly_referred_to(self, table: NumberedTable, side: int) -> set[Cell]:
        """Return the numbers of the rows with a descendant that this side added or changed."""
        if side not in self._used:
            self._used[side] = ancestors_of_changes(
                self.sides[BASE], self.sides[side], self.owners(side)
            )
        return self._used[side][table.tables[side].schema.id]

    def join_restored(self) -> None:
        """Join each row that a side deleted and inserted again unchanged with the base's row."""
        for side in (OURS, THEIRS):
            self._join(list(self._candidates(BASE, side)), by_children=False)

    def join_added(self, by_children: bool) -> None:
        """Join the equal rows that both sides added.

        With `by_children`, two equal rows stay apart if both have children and those differ.
        """
        found = [c for c in self._candidates(OURS, THEIRS) if BASE not in c.row.numbers]
        self._join(found, by_children)
        for table in self._tables:
            if table.pairs_by_content:
                self._join_by_content(table)

    def _candidates(self, side: int, other_side: int) -> Iterator[_Candidate]:
        """Yield the unpaired rows that two sides have under one number.

        The row on `other_side` is always one that the base lacks.
        """
        for table in self._tables:
            rows = table.pairing.by_number
            for number, other in rows[other_side].items():
                row = rows[side].get(number)
                if (
                    row
                    and BASE not in other.numbers
                    and row.numbers.keys().isdisjoint(other.numbers)
                ):
                    yield _Candidate(table, row, side, other, other_side)

    def _join(self, candidates: list[_Candidate], by_children: bool) -> None:
        """Join the candidates that are still equal once all unequal ones have been ruled out."""
        self._joined = {found.other: found.row for found in candidates}
        while parted := self._differing(candidates) or (
            by_children and self._with_other_children(candidates)
        ):
            for found in parted:
                del self._joined[found.other]
            candidates = [found for found in candidates if found.other in self._joined]
        self._joined = {}
        for found in candidates:
            found.table.pairing.join(found.row, found.other)

    def _differing(self, candidates: list[_Candidate]) -> list[_Candidate]:
        return [
            found
            for found in candidates
            if self.of(found.table, found.row, found.side, found.other_side)
            != self.of(found.table, found.other, found.other_side, found.side)
        ]

    def _with_other_children(self, candidates: list[_Candidate]) -> list[_Candidate]:
        """Return the candidates whose rows both have children, but different ones.

        For example, two new orders may differ only in their items. O(rows that may refer to them).
        """
        parted = []
        for table in self._tables:
            own = {c.row.numbers[OURS]: c for c in candidates if c.table is table}
            if own and self.told_apart_by_children(table):
                ours, theirs = (self._children(table, side, own) for side in (OURS, THEIRS))
                parted += [own[n] for n in ours.keys() & theirs.keys() if ours[n] != theirs[n]]
        return parted

    def told_apart_by_children(self, table: NumberedTable) -> bool:
        """May two equal rows of this table stay apart because their children differ?

        Only if the table has a key, and no UNIQUE rule that the two rows could break.
        """
        return bool(table.schema.key) and not self._catalogs[OURS].has_unique_rule(table.schema)

    def _children(
        self, table: NumberedTable, side: int, numbers: Mapping[int, object]
    ) -> dict[int, set[Hashable]]:
        """Map each of these row numbers to its children on one side, in a form to compare."""
        other = self._catalogs[OURS + THEIRS - side]
        matched = counterparts(self._catalogs[side].schemas, other.schemas)
        parent = table.tables[side].schema.id
        children: dict[int, set[Hashable]] = defaultdict(set)
        for number, child, key, row in referrers(
            self.sides[side], self.owners(side), parent, numbers
        ):
            twin = matched.get(child.schema.id, child.schema)
            content = self._reader(side, child.schema, twin, keyed=True)(key, row)
            children[number].add((min(child.schema.id, twin.id), content))
        return children

    def _join_by_content(self, table: NumberedTable) -> None:
        """Join the equal rows that the two sides added to a keyless table, under any numbers."""

        def added(side: int) -> Iterator[tuple[Hashable, int]]:
            for number, row in sorted(table.pairing.by_number[side].items()):
                if len(row.numbers) == 1:
                    yield self.of(table, row, side, OURS + THEIRS - side), number

        rows = table.pairing.by_number
        for ours, theirs in list(pair_equal(added(OURS), added(THEIRS))):
            table.pairing.join(rows[OURS][ours], rows[THEIRS][theirs])
