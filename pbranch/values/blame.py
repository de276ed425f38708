"""The commit that last changed each row of a table."""

from collections.abc import Iterable, Iterator
from itertools import chain

from pbranch.cycle_collector import paused_gc
from pbranch.values import bulk, rowdiff
from pbranch.values.cells import Key, Row, same_row
from pbranch.values.commit import CommitValue, Lookup, Walk
from pbranch.values.diff import Comparison
from pbranch.values.history import counterpart
from pbranch.values.identity.keys import converted_key, keyed_as, same_key_columns, same_key_types
from pbranch.values.schema import Schema
from pbranch.values.table import TableValue


def blame(
    lookup: Lookup, tip: CommitValue, table: TableValue
) -> Iterator[tuple[Key, Row, CommitValue]]:
    """Each row of one of the tip's tables, in key order, with the newest commit of its history.

    History is read only as far back as the rows so far need. O(rows + changes since then).
    """
    search = _Search(lookup, tip, table)
    credited = search.credited.get
    for key, row in table.rows.items(table.schema.integer_key):
        yield key, row, credited(key) or search.find(key)


class _Search:
    """Passes each row from commit to parent, for as long as some parent has it unchanged.

    Most rows go down one line of commits, the *trunk*, and are never listed. Only those that a
    merge took from another parent are. Keys are those of the newest definition.
    """

    def __init__(self, lookup: Lookup, tip: CommitValue, table: TableValue) -> None:
        self.credited: dict[Key, CommitValue] = {}
        self._lookup = lookup
        self._newest = table.schema
        self._trunk = tip  # in the end, the commit that made the table
        self._strayed: set[Key] = set()  # the rows that are off the trunk
        # By commit to visit, its table and the strayed rows that are heading for it.
        self._waiting: dict[bytes, tuple[TableValue, set[Key]]] = {tip.id: (table, set())}
        self._walk = Walk(lookup, [])
        self._commits = chain([tip], self._walk)

    def find(self, key: Key) -> CommitValue:
        if self._waiting:
            with paused_gc():
                while self._waiting and key not in self.credited:
                    self._visit(next(self._commits))
        return self.credited.get(key, self._trunk)

    def _visit(self, commit: CommitValue) -> None:
        table, own = self._waiting.pop(commit.id)
        parents = list(self._parents(commit, table))
        if not parents:
            self._credit(own, commit)
            return
        (first, old), *others = parents
        changed = _changed(old, table, self._newest)
        if commit.id == self._trunk.id:
            self._strayed -= own
            self._trunk = first
            left = {
                key: row
                for key, row in changed
                if key not in self.credited and key not in self._strayed
            }
            self._pass(first, old, set())
        else:
            left = {key: row for key, row in changed if key in own}
            own.difference_update(left)
            if own:
                self._pass(first, old, own)
        for parent, old in others:
            if same := set(_unchanged(old, table, self._newest, left)):
                self._strayed |= same
                self._pass(parent, old, same)
                left = {key: row for key, row in left.items() if key not in same}
        self._credit(left, commit)

    def _parents(
        self, commit: CommitValue, table: TableValue
    ) -> Iterator[tuple[CommitValue, TableValue]]:
        """Those that may have any of the table's rows. Under a new key, every row is new."""
        for parent in map(self._lookup, commit.parents):
            old = counterpart(parent.snapshot, commit.snapshot, table, table.schema.name)
            if old and old.rows.size and same_key_columns(old.schema, table.schema):
                yield parent, old

    def _pass(self, parent: CommitValue, table: TableValue, keys: set[Key]) -> None:
        _, held = self._waiting.setdefault(parent.id, (table, keys))
        if held is not keys:
            held |= keys
        self._walk.add([parent.id])

    def _credit(self, keys: Iterable[Key], commit: CommitValue) -> None:
        self.credited.update(dict.fromkeys(keys, commit))


def _changed(old: TableValue, new: TableValue, newest: Schema) -> Iterable[tuple[Key, Row]]:
    """The rows that `new` added or modified."""
    comparison = Comparison(old.schema, new.schema)
    before = keyed_as(old, new.schema).rows
    if comparison.aligned:
        candidates = rowdiff.changes(before, new.rows)
    else:
        candidates = bulk.side_by_side(before, bulk.in_order(new.rows))
    found = (
        (key, now)
        for key, was, now in candidates
        if now is not None and (comparison.plain or was is None or comparison.differences(was, now))
    )
    if same_key_types(new.schema, newest):
        return found
    return ((converted_key(key, new.schema, newest), row) for key, row in found)


def _unchanged(
    old: TableValue, new: TableValue, newest: Schema, rows: dict[Key, Row]
) -> Iterator[Key]:
    """Which of these rows of `new` does `old` have too? O(those rows), however far it is."""
    comparison = Comparison(old.schema, new.schema)
    for key, row in rows.items():
        own = None if key is None else converted_key(key, newest, old.schema)
        was = None if own is None else old.rows.get(own)
        if was is None:
            continue
        if same_row(was, row) if comparison.plain else not comparison.differences(was, row):
            yield key
