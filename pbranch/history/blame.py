"""The commit that last changed each row of a table."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice, repeat

from pbranch.history.diff import Comparison
from pbranch.history.row_numbers import RowNumbers, composed, either, inverse, moved_key
from pbranch.identity.counterparts import counterpart, counterparts
from pbranch.identity.keys import converted_key, keyed_as, same_key_columns, same_key_types
from pbranch.identity.references import Renumberer, owners
from pbranch.model.commit import CommitValue, Lookup, Moves, Walk
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key, Row
from pbranch.rowmap.trie import RowMap

_BATCH = 2048

Differ = Callable[[RowMap, RowMap], set[Key]]
"""Returns the keys whose rows differ between two row maps."""


def blame(
    lookup: Lookup, tip: CommitValue, table: TableValue, changed_keys: Differ
) -> Iterator[tuple[Sequence[Key], Sequence[Row], list[bytes]]]:
    """Yield batches of keys, their rows, and the id of the commit that last changed each row.

    `table` is a table of the commit `tip`. The rows come in key order and in growing batches.
    History is read only as far back as the rows so far need. O(rows + changes since then).
    """
    search = _Search(lookup, tip, table, changed_keys)
    items, size = table.rows.items(table.schema.integer_key), 1
    while batch := list(islice(items, size)):
        keys, rows = zip(*batch)
        yield keys, rows, search.find(keys)
        size = min(2 * size, _BATCH)


class _Search:
    """Walks back through history to find the commit that last changed each row.

    A row is passed from a commit to a parent for as long as some parent has the row unchanged. The
    commit that cannot pass it on is *credited* with it.

    Most rows go down one line of commits, the *trunk*, and are never listed. Only the rows that a
    merge took from another parent are listed, and those are said to have *strayed*. Keys are always
    those that the rows have at the tip.
    """

    def __init__(
        self, lookup: Lookup, tip: CommitValue, table: TableValue, changed_keys: Differ
    ) -> None:
        self._credited: dict[Key, bytes] = {}
        self._lookup = lookup
        self._changed_keys = changed_keys
        self._newest = table.schema
        # The next commit of the trunk. When the walk ends, it is the commit that created the table,
        # which gets the credit for every row that is left.
        self._trunk = tip.id
        self._strayed: set[Key] = set()  # the rows that are off the trunk
        # For each commit still to visit: its table, and the strayed rows that were passed to it.
        self._waiting: dict[bytes, tuple[TableValue, set[Key]]] = {tip.id: (table, set())}
        self._numbers = RowNumbers(lookup)
        self._to_tip: dict[bytes, Moves] = {tip.id: {}}  # by commit, its rows' numbers at the tip
        self._walk = Walk(lookup, [])
        self._commits = chain([tip], self._walk)

    def find(self, keys: Sequence[Key]) -> list[bytes]:
        """Return the id of the commit that last changed each row, walking back as far as needed."""
        for key in keys if self._waiting else ():
            while self._waiting and key not in self._credited:
                self._visit(next(self._commits))
        return list(map(self._credited.get, keys, repeat(self._trunk)))

    def _visit(self, commit: CommitValue) -> None:
        """Pass a commit's rows to the parents that have them unchanged, and credit it the rest."""
        table, own = self._waiting.pop(commit.id)
        parents = list(self._parents(commit, table))
        if not parents:
            self._credit(own, commit)
            return
        (first, old, numbered), *others = parents
        changed = self._changed(commit, numbered, table)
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
        for parent, old, numbered in others:
            if same := self._unchanged(commit, numbered, table, left):
                self._strayed |= same
                left -= same
                self._pass(parent, old, same)
        self._credit(left, commit)

    def _parents(
        self, commit: CommitValue, table: TableValue
    ) -> Iterator[tuple[CommitValue, TableValue, TableValue]]:
        """Yield each parent that may have any of the table's rows, with its version of the table.

        That version comes twice: as it is, and renumbered as in `commit`, since a new number alone
        is no change. This also records how the parent's numbers map to those at the tip.
        """
        for parent in map(self._lookup, commit.parents):
            old = counterpart(parent.snapshot, commit.snapshot, table, table.schema.name)
            if old and old.rows.size and same_key_columns(old.schema, table.schema):
                moves = self._numbers.moves(parent, commit, table)
                to_tip = _by_ids_of(parent, commit, composed(moves, self._to_tip[commit.id]))
                self._to_tip[parent.id] = either(self._to_tip.get(parent.id, to_tip), to_tip)
                numbered = old
                if moves:
                    owned = owners(parent.snapshot.catalog, commit.snapshot.catalog)
                    numbered = Renumberer(
                        old.schema, _by_ids_of(parent, commit, moves), owned
                    ).table(old)
                yield parent, old, numbered

    def _pass(self, parent: CommitValue, table: TableValue, keys: set[Key]) -> None:
        """Queue a parent to be visited, and hand it these strayed rows."""
        _, held = self._waiting.setdefault(parent.id, (table, keys))
        if held is not keys:
            held |= keys
        self._walk.add([parent.id])

    def _credit(self, keys: Iterable[Key], commit: CommitValue) -> None:
        self._credited.update(dict.fromkeys(keys, commit.id))

    def _changed(self, commit: CommitValue, old: TableValue, new: TableValue) -> set[Key]:
        """Return the keys, as at the tip, of the rows that differ between `old` and `new`."""
        comparison = Comparison(old.schema, new.schema)
        before = keyed_as(old, new.schema).rows
        if comparison.plain:
            keys = self._changed_keys(before, new.rows)
        else:
            candidates = comparison.candidates(before, new.rows)
            keys = {key for key, was, now in candidates if not _same(comparison, was, now)}
        if moves := self._to_tip[commit.id]:
            keys = {moved_key(commit, new.schema, key, moves) for key in keys} - {None}
        if same_key_types(new.schema, self._newest):
            return keys
        return {converted_key(key, new.schema, self._newest) for key in keys} - {None}

    def _unchanged(
        self, commit: CommitValue, old: TableValue, new: TableValue, keys: set[Key]
    ) -> set[Key]:
        """Return those of the `keys` whose rows are the same in `old` and `new`.

        O(keys), however much the two tables differ.
        """
        comparison = Comparison(old.schema, new.schema)
        from_tip = inverse(self._to_tip[commit.id])

        def row(table: TableValue, key: Key) -> Row | None:
            own = converted_key(key, self._newest, table.schema)
            own = moved_key(commit, new.schema, own, from_tip)
            return None if own is None else table.rows.get(own)

        return {key for key in keys if _same(comparison, row(old, key), row(new, key))}


def _by_ids_of(parent: CommitValue, commit: CommitValue, moves: Moves) -> Moves:
    """Return the moves, keyed by the ids that the commit's tables have in its parent."""
    if not moves or moves.keys() <= parent.snapshot.catalog.ids:
        return moves
    tables = counterparts(commit.snapshot.catalog.schemas, parent.snapshot.catalog.schemas)
    return {tables[id].id: numbers for id, numbers in moves.items() if id in tables}


def _same(comparison: Comparison, was: Row | None, now: Row | None) -> bool:
    return was is not None and now is not None and not comparison.is_modified(was, now)
