"""The commits that changed one row, or one table."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import groupby

from pbranch.errors import not_found
from pbranch.history.diff import Comparison, RowChange
from pbranch.history.row_numbers import (
    RowNumbers,
    drawn_origins,
    inverse,
    is_another,
    is_new,
    moved_key,
)
from pbranch.identity.counterparts import counterpart
from pbranch.identity.keys import (
    collator,
    converted_key,
    same_key_columns,
    same_key_types,
    spelled_in,
)
from pbranch.identity.legacy import as_commit
from pbranch.model.commit import CommitValue, Lookup, Walk, ancestry
from pbranch.model.origins import Origin
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import rowdiff
from pbranch.rowmap.trie import EMPTY
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import fold


def row_history(
    lookup: Lookup, head: bytes, current: SnapshotValue, table: str, key: object
) -> Iterator[tuple[CommitValue, RowChange]]:
    """Newest first, following renames, back to where the table got its key. O(commits).

    As in Git, a merge that took the row from one parent is passed over, along with the other
    parent's side, whose changes to the row did not last.
    """
    named = current.tables.get(fold(table))
    if named:
        tip = as_commit(BranchValue(head, current))
        if moves := RowNumbers(lookup).moves(lookup(head), tip, named):
            key = moved_key(tip, named.schema, lookup_key(named.schema, key), inverse(moves))
    # By commit to visit, the table as its nearest descendant knew it, and the row's key there.
    # Until some descendant has had the table, it goes by its name.
    known: dict[bytes, tuple[TableValue | None, object]] = {head: (named, key)}
    origins: set[Origin] = set()  # of the versions so far, for gaps in which the row was absent
    newest = named  # the one that `key` is meant for
    walk, numbers = Walk(lookup, [head]), RowNumbers(lookup)
    for commit in walk:
        later, key = known.pop(commit.id)
        now = counterpart(commit.snapshot, current, later, table)
        newest = newest or now
        if not _comparable(now, later):
            continue
        origins |= drawn_origins(now, key)
        olds = []
        for parent in map(lookup, commit.parents):
            old = counterpart(parent.snapshot, commit.snapshot, now or later, table)
            if _comparable(old, now or later):
                newest = newest or old
                moves = numbers.moves(parent, commit, now) if now and old else {}
                older = key
                if moves and now and newest:
                    older = moved_key(
                        commit, now.schema, lookup_key(now.schema, key), inverse(moves)
                    )
                if old and now and is_new(old, now, lookup_key(now.schema, key)) and older == key:
                    older = None
                olds.append((parent, old, None if is_another(old, older, origins) else older))
        changes: list[RowChange] = []
        for version in olds or [(commit, None, key)]:  # under a new key, every row is new
            _, old, older = version
            change = _change(old, now, newest.schema, older, key) if newest else None
            if change is None:
                olds, changes = [version] if olds else [], []
                break
            changes.append(change)
        if changes:
            yield commit, changes[0]
        for parent, _, older in olds:
            if older is not None:  # or the key was another row's there
                known.setdefault(parent.id, (now or later, older))
                walk.add([parent.id])
    if newest is None:
        raise not_found("table", table, [schema.name for schema in current.catalog.schemas])


def table_history(
    lookup: Lookup, head: bytes, current: SnapshotValue, tables: Sequence[str], since: int | None
) -> Iterator[CommitValue]:
    """The commits that changed the rows or the definition of any of these tables, newest first.

    Renames and merges are treated as for a row.
    """
    for name in tables:
        snapshots = (commit.snapshot for commit in ancestry(lookup, head))
        if fold(name) not in current.tables and not any(fold(name) in s.tables for s in snapshots):
            raise not_found("table", name, [schema.name for schema in current.catalog.schemas])
    each = [_table_commits(lookup, head, current, name, since) for name in tables]
    merged = merge(*each, key=lambda commit: (-commit.info.generation, commit.id))
    return (next(same) for _, same in groupby(merged, lambda commit: commit.id))


def _table_commits(
    lookup: Lookup, head: bytes, current: SnapshotValue, name: str, since: int | None
) -> Iterator[CommitValue]:
    known = {head: (current, current.tables.get(fold(name)))}  # by the nearest descendant
    walk = Walk(lookup, [head], since)
    for commit in walk:
        beside, later = known.pop(commit.id)
        now = counterpart(commit.snapshot, beside, later, name)
        parents = commit.parents
        for id in parents:
            if _equal(counterpart(lookup(id).snapshot, commit.snapshot, now or later, name), now):
                parents = (id,)
                break
        else:
            if parents:
                yield commit
        for id in parents:
            known.setdefault(id, (commit.snapshot, now or later))
        walk.add(parents)


def _equal(a: TableValue | None, b: TableValue | None) -> bool:
    if a is None or b is None:
        return a is b
    return a.schema.sql == b.schema.sql and rowdiff.equal(a.rows, b.rows)


def _comparable(a: TableValue | None, b: TableValue | None) -> bool:
    return a is None or b is None or same_key_columns(a.schema, b.schema)


def _change(
    old: TableValue | None, new: TableValue | None, newest: Schema, older: object, key: object
) -> RowChange | None:
    """Compare a row in two versions of its table, where it has the keys `older` and `key`."""
    first, last = old or new, new or old
    if first is None or last is None or lookup_key(newest, key) is None:
        return None
    was, now = (
        None
        if (own := lookup_key(newest, given)) is None
        else converted_key(own, newest, table.schema)
        for given, table in ((older, first), (key, last))
    )
    old_rows, new_rows = old.rows if old else EMPTY, new.rows if new else EMPTY
    collate = collator(last.schema, first.schema)
    if collate and was == now is not None:
        was, now = spelled_in(collate, now, old_rows, new_rows)
    elif was == now and first.schema is last.schema and rowdiff.share_row(old_rows, new_rows, now):
        return None
    before, after = old_rows.get(was), new_rows.get(now)
    comparison = Comparison(first.schema, last.schema)
    if before is None or after is None:
        stored = was if after is None else now
        return None if before is after else RowChange(comparison, stored, before, after)
    if collate and was != now and same_key_types(first.schema, last.schema):
        return RowChange(comparison, now, before, after, was)
    changed = comparison.is_modified(before, after)
    return RowChange(comparison, now, before, after) if changed else None
