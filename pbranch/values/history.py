"""The commits that changed one row."""

from collections.abc import Iterator

from pbranch.errors import not_found
from pbranch.values import rowdiff
from pbranch.values.cells import Key, Row
from pbranch.values.commit import CommitValue, Lookup, Walk
from pbranch.values.diff import Comparison, RowChange
from pbranch.values.identity.counterparts import counterparts
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold
from pbranch.values.table import TableValue, lookup_key


def row_history(
    lookup: Lookup, head: bytes, current: SnapshotValue, table: str, key: object
) -> Iterator[tuple[CommitValue, RowChange]]:
    """Newest first, following the table through renames. O(commits).

    As in Git, a merge that took the row from one parent is passed over, along with the other
    parent's side, whose changes to the row did not last.
    """
    named = current.tables.get(fold(table))
    # How the nearest descendant knew the table. Until there is one, it goes by its name.
    known: dict[bytes, TableValue | None] = {head: named}
    found = named is not None
    walk = Walk(lookup, [head])
    for commit in walk:
        later = known.pop(commit.id)
        now = _find(commit.snapshot, current, later, table)
        found = found or now is not None
        parents = [lookup(id) for id in commit.parents]
        changes: list[RowChange] = []
        for parent in parents:
            change = _change(_find(parent.snapshot, commit.snapshot, now or later, table), now, key)
            if change is None:
                parents, changes = [parent], []
                break
            changes.append(change)
        if changes:
            yield commit, changes[0]
        for parent in parents:
            known.setdefault(parent.id, now or later)
            walk.add([parent.id])
    if not found:
        raise not_found("table", table, [schema.name for schema in current.catalog.schemas])


def _find(
    snapshot: SnapshotValue, beside: SnapshotValue, like: TableValue | None, name: str
) -> TableValue | None:
    if like is None:
        return snapshot.tables.get(fold(name))
    table = snapshot.tables.get(like.schema.folded)
    if table is not None and table.schema.id == like.schema.id:
        return table
    others = [schema for schema in beside.catalog.schemas if schema.id != like.schema.id]
    schema = counterparts([*others, like.schema], snapshot.catalog.schemas).get(like.schema.id)
    return snapshot.tables[schema.folded] if schema else None


def _change(old: TableValue | None, new: TableValue | None, key: object) -> RowChange | None:
    first, last = old or new, new or old
    if first is None or last is None:
        return None
    stored = lookup_key(last.schema, key)
    if old and new and old.schema is new.schema and rowdiff.share_row(old.rows, new.rows, stored):
        return None
    before, after = _row(old, key), _row(new, key)
    comparison = Comparison(first.schema, last.schema)
    if before is None or after is None:
        unchanged = before is after
    else:
        unchanged = not comparison.differences(before, after)
    return None if unchanged else RowChange(comparison, stored, before, after)


def _row(table: TableValue | None, key: Key) -> Row | None:
    return table.rows.get(lookup_key(table.schema, key)) if table else None
