"""Settling the conflicts over constraints that a merged snapshot would break."""

from collections import Counter
from collections.abc import Callable, Mapping
from typing import TypeAlias

from pbranch.merge.conflict import ConflictResolver, ConflictValue
from pbranch.merge.snapshots import Merged
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import fit_cells, with_cells
from pbranch.rowmap.cells import Row, same_row

Check: TypeAlias = Callable[[SnapshotValue, Merged], list[ConflictValue]]
"""Lists a snapshot's broken constraints as conflicts.

That takes SQLite, so the caller of the merge supplies this function.
"""


def settle_constraints(check: Check, merged: Merged, resolver: ConflictResolver) -> SnapshotValue:
    """Ask the resolver about each broken constraint, and apply its answers to the snapshot.

    Choosing a side gives the conflict's rows the state that they have on that side. The first
    attempt takes only the constraint's own columns, and the second takes whole rows. A constraint
    that is still broken after that stays an open conflict.
    """
    snapshot = merged.snapshot
    asked: Counter[object] = Counter()
    while True:
        undecided = {(conflict.table, conflict.key) for conflict in resolver.open}
        found = check(snapshot, merged)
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
    conflict: ConflictValue,
    resolver: ConflictResolver,
    whole: bool,
) -> SnapshotValue:
    """Ask the resolver about one conflict, and apply the answer to the snapshot.

    If the answer is a side, `whole` takes that side's whole row, and not only the constraint's
    columns.
    """
    answer = resolver.answer(conflict)
    if conflict.needs and isinstance(answer, str):
        return snapshot  # neither side has the value, so taking one could only delete the row
    subjects = [
        (conflict.table, conflict.key),
        *(conflict.related if isinstance(answer, str) else ()),
    ]
    for name, key in subjects:
        table = snapshot.table(name)
        schema, now = table.schema, table.rows.get(key)
        if isinstance(answer, str) and (schema.folded, key, answer) in merged.doubted:
            continue  # that side may hold a different row, whose cells must not be mixed in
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
