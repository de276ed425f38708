"""Following a table's rows from a commit to its parent, where a merge renumbered some of them.

The result is a `Moves`: by table id, a map from old numbers to new ones. A number that is not in
the map stays the same, and one that maps to None belongs to a different row afterwards.
"""

from pbranch.identity.counterparts import counterpart
from pbranch.identity.keys import same_key_columns
from pbranch.identity.legacy import LegacyOrigins
from pbranch.identity.pairing import moved_rows
from pbranch.identity.references import Renumberer, owners
from pbranch.model.commit import CommitValue, Lookup, Moves
from pbranch.model.origins import Origin, Span
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key
from pbranch.schema.definitions import Schema


class RowNumbers:
    """Finds, by origins, the renumberings of a table's rows and of the rows that they refer to."""

    def __init__(self, lookup: Lookup) -> None:
        self._legacy = LegacyOrigins(lookup)

    def moves(self, parent: CommitValue, commit: CommitValue, table: TableValue) -> Moves:
        """Return the moves from a parent's numbers to a commit's, as far as they affect `table`.

        Tables are keyed by their ids in `commit`.
        """
        snapshot, moves = commit.snapshot, {}
        for new in self._owners(commit, table):
            old = counterpart(parent.snapshot, snapshot, new, "")
            if old is None or not same_key_columns(old.schema, new.schema):
                continue
            if not (old.origins or new.origins) and not commit.info.renumbered:
                continue  # a commit of an older format would have recorded any moves
            if not (old.origins and old.origins.shares(new.origins)):
                found = moved_rows(self._legacy.table(parent, old), self._legacy.table(commit, new))
                # A child whose parent was merely replaced is the same row as before.
                if found and (new is table or any(n is not None for n in found.values())):
                    moves[new.schema.id] = found
        return moves

    def _owners(self, commit: CommitValue, table: TableValue) -> list[TableValue]:
        """Return the tables whose numbers `table` holds, in its key or in its foreign keys."""
        schema, catalog = table.schema, commit.snapshot.catalog
        if not (schema.parents or schema.is_virtual):
            return [table] if len(schema.key) < 2 else []
        ids = {
            owners(catalog).get((schema.id, c.id))
            for c in (*schema.key_columns, *schema.value_columns)
        }
        return [other for other in commit.snapshot.in_order() if other.schema.id in ids]


def inverse(moves: Moves) -> Moves:
    """Return the moves that undo these. A number that was another row's before maps to None."""
    return {
        id: dict.fromkeys(numbers) | {new: old for old, new in numbers.items() if new is not None}
        for id, numbers in moves.items()
    }


def composed(first: Moves, second: Moves) -> Moves:
    """Return the moves that have the effect of `first` followed by `second`."""
    both = dict(second)
    for id, numbers in first.items():
        then = second.get(id, {})
        both[id] = then | {
            old: new if new is None else then.get(new, new) for old, new in numbers.items()
        }
    return both


def either(one: Moves, other: Moves) -> Moves:
    """Combine the moves along two paths of history. A row lost on one may arrive by the other."""
    if one is other:
        return one
    both: Moves = {}
    for id in one.keys() | other.keys():
        paths = one.get(id, {}), other.get(id, {})
        ends = {old: [path.get(old, old) for path in paths] for old in paths[0] | paths[1]}
        both[id] = {
            old: b if a is None or (a == old and b is not None) else a
            for old, (a, b) in ends.items()
        }
    return both


def is_new(old: TableValue, new: TableValue, key: Key) -> bool:
    """Has `new` a row under this key, which is a number that `old` had never used?"""
    is_covered = type(key) is not int or not old.origins or old.origins.at(key)
    return not is_covered and old.rows.get(key) is None and new.rows.get(key) is not None


def drawn_origins(table: TableValue | None, key: object) -> set[Origin]:
    """Return the origins that the row under a generated key or a row number may have.

    The set is empty if there is no such row, or if the user named its primary key.
    """
    span = _span_of_row(table, key)
    if not (table and span and isinstance(key, int)) or (span.is_named and table.schema.key):
        return set()
    return span.possible_origins(key)


def is_another(table: TableValue | None, key: object, origins: set[Origin]) -> bool:
    """Has the table a row under this key with none of these origins? False if none are given."""
    span = _span_of_row(table, key) if origins else None
    return span is not None and isinstance(key, int) and origins.isdisjoint(span.origins(key))


def _span_of_row(table: TableValue | None, key: object) -> Span | None:
    if table is None or type(key) is not int or table.rows.get(key) is None:
        return None
    return table.origins.at(key)


def moved_key(commit: CommitValue, schema: Schema, key: Key, moves: Moves) -> Key:
    """Apply moves to a key of one of the commit's tables. Return None if the key maps to None."""
    if not moves or key is None:
        return key
    return Renumberer(schema, moves, owners(commit.snapshot.catalog)).key(key)
