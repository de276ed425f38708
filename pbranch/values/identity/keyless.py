"""The same row in a table without a key: the one that holds the same."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from operator import itemgetter

from pbranch.values import rowdiff
from pbranch.values.cells import Key, Row, cast
from pbranch.values.identity.counterparts import counterparts
from pbranch.values.rowmap import EMPTY
from pbranch.values.schema import Schema
from pbranch.values.state import State
from pbranch.values.table import TableValue


class Recognition:
    """Finds the keys that some incoming rows have already. Each key goes to one row.

    Equal rows are paired in their order. Unequal ones never are: to pair them by position would
    let a merge apply an edit to the wrong row.
    """

    def __init__(self, count: int) -> None:
        self.keys: list[Key] = [None] * count
        self._missing = count
        self._taken: set[Key] = set()

    @property
    def complete(self) -> bool:
        return not self._missing

    def rule_out_lookalikes(self, old: TableValue, kept: Collection[str]) -> None:
        """Never find rows that differ only outside the `kept` columns.

        Where a file has other columns in place of those, nothing says which row got which values.
        """
        if old.schema.key or len(kept) == len(old.schema.value_columns):
            return
        places = [old.schema.places[name][0] for name in kept]
        first: dict[Row, Row] = {}
        unclear = set()
        for _, row in old.rows.items(integers=True):
            content = tuple([row[at] for at in places])
            if first.setdefault(content, row) != row:
                unclear.add(content)
        for key, row in old.rows.items(integers=True) if unclear else ():
            if tuple([row[at] for at in places]) in unclear:
                self._taken.add(key)

    def match(self, contents: Iterable[Hashable], known: Iterable[tuple[Key, Hashable]]) -> None:
        """`contents` has each incoming row in some form. `known` is read once, in that form."""
        if self.complete:
            return
        waiting: dict[Hashable, list[int]] = {}
        for place, content in enumerate(contents):
            if self.keys[place] is None:
                waiting.setdefault(content, []).append(place)
        for places in waiting.values():
            places.reverse()
        for key, content in known:
            if waiting.get(content) and key not in self._taken:
                self.keys[waiting[content].pop()] = key
                self._taken.add(key)
                self._missing -= 1
                if self.complete:
                    return

    def match_table(
        self, schema: Schema, rows: Iterable[Row], old: TableValue, lacking: Collection[str] = ()
    ) -> None:
        """Compare in the columns that both have, other than those named as `lacking`."""
        self._match_rows(schema, rows, old.schema, old.rows.items(integers=True), lacking)

    def match_branches(
        self, schema: Schema, rows: Collection[Row], old: TableValue | None, state: State
    ) -> None:
        """Look among the rows that other branches have and `old` lacks. O(their changes)."""
        for other in _versions(state, schema):
            if self.complete:
                return
            changes = rowdiff.changes(old.rows if old else EMPTY, other.rows)
            added = [(key, now) for key, was, now in changes if was is None and now is not None]
            if added:
                self._match_rows(schema, rows, other.schema, sorted(added, key=itemgetter(0)))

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
        there = [(other.places[matched[c.id].name][0], c.affinity) for c in columns]
        if columns:
            self.match(
                (tuple([row[at] for at in here]) for row in rows),
                ((key, tuple([cast(row[at], to) for at, to in there])) for key, row in known),
            )

    def numbers(self, last_key: int) -> Sequence[int]:
        """The key of each row, with those that were not found numbered after `last_key`."""
        return [(last_key := last_key + 1) if key is None else key for key in self.keys]


def _versions(state: State, schema: Schema) -> Iterator[TableValue]:
    """A table as the branches have it, each set of rows once."""
    seen: set[object] = set()
    for name in sorted(state.branches):
        for table in state.branches[name].snapshot.in_order():
            rows = table.rows.name or table.rows
            if table.schema.id == schema.id and not table.schema.key and rows not in seen:
                seen.add(rows)
                yield table
