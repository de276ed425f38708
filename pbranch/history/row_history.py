"""The commits that changed one row, or one table."""

from collections.abc import Iterator, Sequence
from heapq import merge
from itertools import groupby
from typing import TypeAlias

from pbranch.errors import not_found
from pbranch.history.diff import Comparison, RowChange
from pbranch.identity.counterparts import counterparts
from pbranch.identity.keys import (
    collator,
    converted_key,
    same_key_columns,
    same_key_types,
    spelled_in,
)
from pbranch.identity.references import Trail
from pbranch.model.commit import CommitValue, Lookup, Walk, ancestry
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import rowdiff
from pbranch.rowmap.trie import EMPTY
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import fold

_Version: TypeAlias = tuple[CommitValue, TableValue | None]


def row_history(
    lookup: Lookup, head: bytes, current: SnapshotValue, table: str, key: object
) -> Iterator[tuple[CommitValue, RowChange]]:
    """Newest first, following renames, back to where the table got its key. O(commits).

    As in Git, a merge that took the row from one parent is passed over, along with the other
    parent's side, whose changes to the row did not last.
    """
    named = current.tables.get(fold(table))
    # How the nearest descendant knew the table. Until there is one, it goes by its name.
    known: dict[bytes, TableValue | None] = {head: named}
    newest = named  # the one that `key` is meant for
    walk, trail = Walk(lookup, [head]), Trail(lookup, head)
    for commit in walk:
        later = known.pop(commit.id)
        now = counterpart(commit.snapshot, current, later, table)
        newest = newest or now
        if not _comparable(now, later):
            continue
        parents = [lookup(id) for id in commit.parents]
        for parent in parents:
            trail.step(commit, parent)
        olds = [(p, counterpart(p.snapshot, commit.snapshot, now or later, table)) for p in parents]
        olds = [(parent, old) for parent, old in olds if _comparable(old, now or later)]
        parents = [parent for parent, _ in olds]
        changes: list[RowChange] = []
        for parent, old in olds or [(commit, None)]:  # under a new key, every row is new
            newest = newest or old
            change = (
                _change(trail, (parent, old), (commit, now), newest.schema, key) if newest else None
            )
            if change is None:
                parents, changes = [parent] if olds else [], []
                break
            changes.append(change)
        if changes:
            yield commit, changes[0]
        for parent in parents:
            known.setdefault(parent.id, now or later)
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


def counterpart(
    snapshot: SnapshotValue, beside: SnapshotValue, like: TableValue | None, name: str
) -> TableValue | None:
    """A snapshot's version of `like`, which is a table of `beside`. Without one, go by `name`."""
    if like is None:
        return snapshot.tables.get(fold(name))
    table = snapshot.tables.get(like.schema.folded)
    if table is not None and table.schema.id == like.schema.id:
        return table
    others = [schema for schema in beside.catalog.schemas if schema.id != like.schema.id]
    schema = counterparts([*others, like.schema], snapshot.catalog.schemas).get(like.schema.id)
    return snapshot.tables[schema.folded] if schema else None


def _comparable(a: TableValue | None, b: TableValue | None) -> bool:
    return a is None or b is None or same_key_columns(a.schema, b.schema)


def _change(
    trail: Trail, earlier: _Version, later: _Version, newest: Schema, wanted: object
) -> RowChange | None:
    (parent, old), (commit, new) = earlier, later
    first, last = old or new, new or old
    key = lookup_key(newest, wanted)
    if first is None or last is None or key is None:
        return None
    was, now = (converted_key(key, newest, table.schema) for table in (first, last))
    was = trail.in_commit(parent, old.schema, was) if old else was
    now = trail.in_commit(commit, new.schema, now) if new else now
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
    changed = comparison.differences(before, after)
    return RowChange(comparison, now, before, after) if changed else None
