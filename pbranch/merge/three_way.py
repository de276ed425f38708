"""Turning the constraints that a merge would break into conflicts, and settling those."""

from collections import Counter
from collections.abc import Callable, Mapping
from functools import cache

from pbranch.merge.conflict import Conflict, ConflictResolver
from pbranch.merge.rows import Rule
from pbranch.merge.snapshots import Base, Merged, merge
from pbranch.model import rtree
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import fit_cells, with_cells
from pbranch.rowmap.cells import Row, same_row
from pbranch.schema.geometry import GEOPACKAGE
from pbranch.sql.constraints.checker import Checker, orphan_id
from pbranch.sql.constraints.conflicts import conflicts_of
from pbranch.sql.constraints.violations import Violation
from pbranch.storage.pinned import PinnedSnapshot


def combine(
    checker: Checker,
    base: Base,
    ours: PinnedSnapshot,
    theirs: SnapshotValue,
    rule: Rule,
    resolver: ConflictResolver,
    *,
    foreign_keys: bool = True,
    their_orphans: bool = False,
) -> SnapshotValue:
    """Merge three snapshots and hold the result to its constraints. The orphans that we have
    already may stay, and with `their_orphans` so may those that they have."""

    @cache
    def excused() -> set[object]:
        return {orphan_id(v) for v in checker.violations(ours, theirs, True) if v.parent}

    def broken(snapshot: SnapshotValue) -> list[Violation]:
        found = checker.violations(ours, snapshot, foreign_keys)
        return [v for v in found if not (their_orphans and v.parent and orphan_id(v) in excused())]

    if GEOPACKAGE in ours.snapshot.tables:
        from pbranch.merge import geopackage

        merged = geopackage.merged(base, ours.snapshot, theirs, rule, resolver)
        return geopackage.mended(ours.snapshot, _enforce(broken, merged, resolver))
    merged = merge(base, ours.snapshot, theirs, rule, resolver)
    if merged.snapshot is ours.snapshot or not merged.snapshot.catalog.guarded:
        return merged.snapshot
    result = _enforce(broken, merged, resolver)
    return rtree.rounded(ours.snapshot, result) if resolver.resolves else result


def _enforce(
    broken: Callable[[SnapshotValue], list[Violation]], merged: Merged, resolver: ConflictResolver
) -> SnapshotValue:
    """Choosing a side gives a conflict's rows that side's state: first in the constraint's own
    columns, and whole if that is not enough. What is still broken then stays a conflict."""
    snapshot = merged.snapshot
    asked: Counter[object] = Counter()
    while True:
        undecided = {(conflict.table, conflict.key) for conflict in resolver.open}
        found = conflicts_of(broken(snapshot), snapshot, merged)
        conflicts = [c for c in found if (c.table, c.key) not in undecided]
        ids = [(c.table, c.key, c.columns, c.related) for c in conflicts]
        if not resolver.resolves or all(asked[id] >= 2 for id in ids):
            resolver.open += conflicts
            return snapshot
        for conflict, id in zip(conflicts, ids):
            asked[id] += 1
            if asked[id] <= 2:
                snapshot = _settled(snapshot, merged, conflict, resolver, whole=asked[id] == 2)


def _settled(
    snapshot: SnapshotValue,
    merged: Merged,
    conflict: Conflict,
    resolver: ConflictResolver,
    whole: bool,
) -> SnapshotValue:
    answer = resolver.answer(conflict)
    if conflict.needs and isinstance(answer, str):
        return snapshot  # a side has no value to give, and could only delete the row
    subjects = [
        (conflict.table, conflict.key),
        *(conflict.related if isinstance(answer, str) else ()),
    ]
    for name, key in subjects:
        table = snapshot.table(name)
        schema, now = table.schema, table.rows.get(key)
        row: Row | None = None
        if isinstance(answer, Mapping):
            row = with_cells(schema, now, fit_cells(schema, key, answer))
        elif answer is not None:
            row = merged.sides[schema.folded][1 if answer == "ours" else 2].get(key)
            if not whole and row is not None and now is not None:
                own = conflict.columns if name == conflict.table else ()
                places = [schema.places[column][0] for column in own if column in schema.places]
                row = with_cells(schema, now, {place: row[place] for place in places})
        if not same_row(row, now):
            snapshot = snapshot.with_rows(table.edited({key: row}))
    return snapshot
