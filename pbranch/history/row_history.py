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
    """Yield each commit that changed a row, with the change, newest first. O(commits).

    `table` and `key` name the row in `current`, which is the branch's snapshot on top of `head`.
    The history follows renames and renumberings, back to where the table got its key columns.

    As in Git, a merge that took the row from one parent is skipped. So is the other parent's line
    of commits, whose changes to the row did not last.
    """
    named = current.tables.get(fold(table))
    if named:
        tip = as_commit(BranchValue(head, current))
        if moves := RowNumbers(lookup).moves(lookup(head), tip, named):
            key = moved_key(tip, named.schema, lookup_key(named.schema, key), inverse(moves))
    # For each commit still to visit: the table as the commit's nearest descendant had it, and the
    # row's key in the commit. Until some descendant has had the table, it is looked up by name.
    known: dict[bytes, tuple[TableValue | None, object]] = {head: (named, key)}
    # The row's origins so far, to recognise it beyond commits that lack it.
    origins: set[Origin] = set()
    newest = named  # the newest version of the table, whose key types `key` has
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
            if older is not None:  # None if the key was another row's there, or not yet used
                known.setdefault(parent.id, (now or later, older))
                walk.add([parent.id])
    if newest is None:
        raise not_found("table", table, [schema.name for schema in current.catalog.schemas])


def table_history(
    lookup: Lookup, head: bytes, current: SnapshotValue, tables: Sequence[str], since: int | None
) -> Iterator[CommitValue]:
    """Return the commits that changed any of these tables' rows or definitions, newest first.

    Renames and merges are treated as in `row_history`. The walk ends at the time `since`, if given.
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
    """Yield the commits in which one table differs from its version in every parent."""
    # For each commit still to visit: its nearest descendant's snapshot and table.
    known = {head: (current, current.tables.get(fold(name)))}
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
    """Return the change to a row between two versions of its table, or None if there is none.

    The row has the key `older` in `old`, and `key` in `new`. Both keys have the types of `newest`.
    """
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
