"""Recognising the rows of a keyless table by their contents.

When a keyless table is imported again or rebuilt, its rows arrive without their row numbers. Each
gets the number of an existing row with equal contents, so that a diff shows only what changed:

    existing   1 apple   2 pear   3 apple
    incoming   pear, apple, plum, apple
    numbered   2 pear, 1 apple, 4 plum, 3 apple
"""

from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, compress, count, repeat
from operator import itemgetter
from typing import TypeAlias, TypeVar

from pbranch.identity.counterparts import counterparts
from pbranch.memory.external_hash import first_repeat, parts
from pbranch.memory.spool import Chunked, batched
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, cast
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema.definitions import Column, Schema

Form: TypeAlias = Callable[[Sequence[Cell]], Iterable[Hashable]]
"""Converts a column of cells to the form in which they are compared."""
_Item = TypeVar("_Item")


def pair_equal(
    places: Iterable[tuple[Hashable, int]], keys: Iterable[tuple[Hashable, Key]]
) -> Iterator[tuple[int, Key]]:
    """Yield (place, key) for each place and key that come with equal content.

    The arguments hold (content, place) and (content, key) pairs. Each place and each key is used at
    most once, and equal rows are paired in order.
    """
    first: dict[Hashable, int] = {}
    later: dict[Hashable, array[int]] = defaultdict(lambda: array("q"))
    for content, place in places:
        if first.setdefault(content, place) != place:
            later[content].append(place)
    for found in later.values():
        found.reverse()
    for content, key in keys if first else ():
        if (place := first.pop(content, -1)) >= 0:
            yield place, key
            if later and later.get(content):
                first[content] = later[content].pop()
            if not first:
                return


class _Numbers:
    """A set of row numbers, in about a bit each."""

    def __init__(self) -> None:
        self._bits: dict[int, int] = {}

    def add(self, number: int) -> None:
        self._bits[number >> 9] = self._bits.get(number >> 9, 0) | 1 << (number & 511)

    def __contains__(self, number: int) -> bool:
        return self._bits.get(number >> 9, 0) >> (number & 511) & 1 == 1


class RowMatcher:
    """Finds the row numbers that incoming rows already have in a keyless table.

    Each number goes to one row at most. Unequal rows are never paired: pairing them by their order
    would let a merge apply an edit to the wrong row. The matcher holds nine bytes for each of the
    `size` incoming rows.
    """

    def __init__(self, size: int) -> None:
        self.missing = bytearray(b"\1") * size  # for each incoming row, 1 until it is matched
        self._keys = array("q")
        self._taken = _Numbers()

    @property
    def complete(self) -> bool:
        """Has every incoming row been matched?"""
        return 1 not in self.missing

    def rule_out_lookalikes(self, old: TableValue, kept: Collection[str]) -> None:
        """Exclude from matching the old rows that differ from each other only outside `kept`.

        `kept` names the old columns that the incoming rows have too. Where a file has replaced the
        other columns, nothing says which of those old rows got which new values.
        """
        if old.schema.key or len(kept) == len(old.schema.value_columns):
            return
        places = [old.schema.places[name][0] for name in kept]
        rows = bulk.in_order(old.rows)
        for part, _ in parts((tuple([row[at] for at in places]), key, row) for key, row in rows):
            first: dict[Row, Row] = {}
            unclear = {kept for kept, _, row in part if first.setdefault(kept, row) != row}
            for content, key, _ in part if unclear else ():
                if content in unclear:
                    self._taken.add(key)

    def unmatched(self, rows: Iterable[_Item]) -> Iterator[_Item]:
        """Given one item for each incoming row, yield the items of the rows not matched yet."""
        return compress(rows, self.missing)

    def match(
        self,
        contents: Iterable[Hashable],
        known: Iterable[tuple[int, Row]],
        forms: Sequence[tuple[int, Form]],
    ) -> None:
        """Match the remaining incoming rows with `known` rows of equal contents.

        `contents` has a tuple of values for each row that is still `unmatched`, in order. `known`
        has existing rows with their numbers, and is read once. `forms` says how to make a
        comparable tuple of a known row: for each value, the index of a cell and the function that
        converts it.
        """

        def free() -> Iterator[tuple[Hashable, int]]:
            for batch in batched(item for item in known if item[0] not in self._taken):
                keys, rows = zip(*batch)
                columns = list(zip(*rows))
                yield from zip(zip(*(form(columns[at]) for at, form in forms)), keys)

        if self.complete or not forms:
            return
        self._keys = self._keys or array("q", [0]) * len(self.missing)
        for places, keys in parts(zip(contents, self.unmatched(count())), free()):
            for place, key in pair_equal(places, keys):
                self._keys[place], self.missing[place] = key, 0
                self._taken.add(key)

    def match_table(
        self, schema: Schema, rows: Iterable[Row], old: TableValue, lacking: Collection[str] = ()
    ) -> None:
        """Match the incoming `rows`, which have this `schema`, with the rows of `old`.

        Rows are compared in the columns that both tables have, except those named in `lacking`.
        """
        self._match_rows(schema, rows, old.schema, bulk.in_order(old.rows), lacking)

    def match_branches(
        self, schema: Schema, rows: Iterable[Row], old: TableValue | None, state: State
    ) -> None:
        """Match the incoming `rows` with rows that other branches have and `old` lacks.

        O(the changes on those branches).
        """
        for other in _versions(state, schema):
            if self.complete:
                return
            added = _added(old.rows if old else EMPTY, other.rows)
            if first := next(added, None):
                self._match_rows(schema, rows, other.schema, chain([first], added))

    def _match_rows(
        self,
        schema: Schema,
        rows: Iterable[Row],
        other: Schema,
        known: Iterable[tuple[Key, Row]],
        lacking: Collection[str] = (),
    ) -> None:
        matched = counterparts(schema.value_columns, other.value_columns)
        columns = [c for c in schema.value_columns if c.id in matched and c.name not in lacking]
        here = [schema.places[column.name][0] for column in columns]
        there = [(other.places[matched[c.id].name][0], partial(_cast, c)) for c in columns]
        self.match((tuple([row[at] for at in here]) for row in self.unmatched(rows)), known, there)

    def numbers(self, last_key: int | None) -> Chunked[Key]:
        """Return the row number of each incoming row, in order.

        Unmatched rows get new numbers above `last_key`, or None if `last_key` is None.
        """

        def keys() -> Iterator[Key]:
            fresh = repeat(None) if last_key is None else count(last_key + 1)
            pairs = zip(self.missing, self._keys or repeat(0))
            return (next(fresh) if missing else key for missing, key in pairs)

        return Chunked(lambda: batched(keys()))


def copied_in_order(old: TableValue, new: TableValue) -> bool:
    """Did a migration copy all rows of a keyless table in order, perhaps changing some cells?

    The answer is yes if the columns that are unchanged, row for row, tell all the rows apart.
    """
    if old.schema.key or old.rows.size != new.rows.size:
        return False
    matched = counterparts(new.schema.value_columns, old.schema.value_columns)
    same = [
        (old.schema.places[matched[column.id].name][0], at, column.affinity)
        for at, column in enumerate(new.schema.value_columns)
        if column.id in matched
    ]
    rows = bulk.in_order(new.rows)
    for (_, was), (_, now) in zip(bulk.in_order(old.rows), rows):
        same = [(a, b, affinity) for a, b, affinity in same if cast(was[a], affinity) == now[b]]
        if not same:
            return False
    return not first_repeat(tuple([row[at] for _, at, _ in same]) for _, row in rows)


def _cast(column: Column, cells: Sequence[Cell]) -> Iterable[Cell]:
    return map(cast, cells, repeat(column.affinity))


def _added(before: RowMap, after: RowMap) -> Iterator[tuple[Key, Row]]:
    for changes in rowdiff.changes_by_leaf(before, after):
        added = ((key, now) for key, was, now in changes if was is None and now is not None)
        yield from sorted(added, key=itemgetter(0))


def _versions(state: State, schema: Schema) -> Iterator[TableValue]:
    """Yield a keyless table as each branch has it, skipping row maps that were already yielded."""
    seen: set[object] = set()
    for name in sorted(state.branches):
        for table in state.branches[name].snapshot.in_order():
            rows = table.rows.name or table.rows
            if table.schema.id == schema.id and not table.schema.key and rows not in seen:
                seen.add(rows)
                yield table
