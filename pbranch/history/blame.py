"""The commit that last changed each row of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, repeat

from pbranch.history.diff import Comparison
from pbranch.history.row_history import counterpart
from pbranch.identity.keys import converted_key, keyed_as, same_key_columns, same_key_types
from pbranch.identity.references import Trail, moved_table, moves_from, owners
from pbranch.model.commit import CommitValue, Lookup, Walk
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Key, Row
from pbranch.rowmap.trie import RowMap

_BATCH = 2048

Differ = Callable[[RowMap, RowMap], set[Key]]
"""Gives the keys whose rows differ."""


def blame(
    lookup: Lookup, tip: CommitValue, table: TableValue, changed_keys: Differ
) -> Iterator[tuple[Sequence[Key], Sequence[Row], list[bytes]]]:
    """The rows of a table of the tip's in key order, with the newest commit in each one's history.

    They come in growing batches, and history is read only as far back as those so far need.
    O(rows + changes since then).
    """
    search = _Search(lookup, tip, table, changed_keys)
    items, size = table.rows.items(table.schema.integer_key), 1
    while batch := list(islice(items, size)):
        keys, rows = zip(*batch)
        yield keys, rows, search.find(keys)
        size = min(2 * size, _BATCH)


class _Search:
    """Passes each row from commit to parent, for as long as some parent has it unchanged.

    Most rows go down one line of commits, the *trunk*, and are never listed. Only those that a
    merge took from another parent are. Keys are those of the newest definition.
    """

    def __init__(
        self, lookup: Lookup, tip: CommitValue, table: TableValue, changed_keys: Differ
    ) -> None:
        self._credited: dict[Key, bytes] = {}
        self._lookup = lookup
        self._changed_keys = changed_keys
        self._newest = table.schema
        self._trunk = tip.id  # in the end, the commit that made the table
        self._strayed: set[Key] = set()  # the rows that are off the trunk
        # By commit to visit, its table and the strayed rows that are heading for it.
        self._waiting: dict[bytes, tuple[TableValue, set[Key]]] = {tip.id: (table, set())}
        self._trail = Trail(lookup, tip.id)
        self._walk = Walk(lookup, [])
        self._commits = chain([tip], self._walk)

    def find(self, keys: Sequence[Key]) -> list[bytes]:
        for key in keys if self._waiting else ():
            while self._waiting and key not in self._credited:
                self._visit(next(self._commits))
        return list(map(self._credited.get, keys, repeat(self._trunk)))

    def _visit(self, commit: CommitValue) -> None:
        table, own = self._waiting.pop(commit.id)
        parents = list(self._parents(commit, table))
        if not parents:
            self._credit(own, commit)
            return
        (first, old), *others = parents
        changed = self._changed(commit, _numbered_as(commit, first, old), table)
        if commit.id == self._trunk:
            self._strayed -= own
            self._trunk = first.id
            left = changed.difference(self._credited) - self._strayed
            self._pass(first, old, set())
        else:
            left = changed & own
            own -= left
            if own:
                self._pass(first, old, own)
        for parent, old in others:
            if same := self._unchanged(commit, _numbered_as(commit, parent, old), table, left):
                self._strayed |= same
                left -= same
                self._pass(parent, old, same)
        self._credit(left, commit)

    def _parents(
        self, commit: CommitValue, table: TableValue
    ) -> Iterator[tuple[CommitValue, TableValue]]:
        """Those that may have any of the table's rows. Under a new key, every row is new."""
        for parent in map(self._lookup, commit.parents):
            old = counterpart(parent.snapshot, commit.snapshot, table, table.schema.name)
            if old and old.rows.size and same_key_columns(old.schema, table.schema):
                self._trail.step(commit, parent)
                yield parent, old

    def _pass(self, parent: CommitValue, table: TableValue, keys: set[Key]) -> None:
        _, held = self._waiting.setdefault(parent.id, (table, keys))
        if held is not keys:
            held |= keys
        self._walk.add([parent.id])

    def _credit(self, keys: Iterable[Key], commit: CommitValue) -> None:
        self._credited.update(dict.fromkeys(keys, commit.id))

    def _changed(self, commit: CommitValue, old: TableValue, new: TableValue) -> set[Key]:
        comparison = Comparison(old.schema, new.schema)
        before = keyed_as(old, new.schema).rows
        if comparison.plain:
            keys = self._changed_keys(before, new.rows)
        else:
            if comparison.aligned:
                candidates = rowdiff.changes(before, new.rows)
            else:
                candidates = bulk.side_by_side(before, bulk.in_order(new.rows))
            keys = {key for key, was, now in candidates if not _same(comparison, was, now)}
        if self._trail.moves(commit):
            keys = {self._trail.at_head(commit, new.schema, key) for key in keys} - {None}
        if same_key_types(new.schema, self._newest):
            return keys
        return {converted_key(key, new.schema, self._newest) for key in keys} - {None}

    def _unchanged(
        self, commit: CommitValue, old: TableValue, new: TableValue, keys: set[Key]
    ) -> set[Key]:
        """O(keys), however far apart the two tables are."""
        comparison = Comparison(old.schema, new.schema)

        def row(table: TableValue, key: Key) -> Row | None:
            own = converted_key(key, self._newest, table.schema)
            own = self._trail.in_commit(commit, new.schema, own)
            return None if own is None else table.rows.get(own)

        return {key for key in keys if _same(comparison, row(old, key), row(new, key))}


def _numbered_as(commit: CommitValue, parent: CommitValue, table: TableValue) -> TableValue:
    """To follow a row to its new number is no change."""
    moves = moves_from(commit, parent.id)
    if not moves:
        return table
    return moved_table(table, moves, owners(parent.snapshot.catalog, commit.snapshot.catalog))


def _same(comparison: Comparison, was: Row | None, now: Row | None) -> bool:
    return was is not None and now is not None and not comparison.differences(was, now)
