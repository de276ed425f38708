"""Turning the constraints that a merge would break into conflicts, and settling those."""

from collections import Counter
from collections.abc import Mapping

from pbranch.merge.conflict import Conflict, Referee, in_order
from pbranch.merge.rows import Rule, shown
from pbranch.merge.snapshots import Base, Merged, merge
from pbranch.sql.constraints import Checker, Parent, Violation
from pbranch.storage.pinned import PinnedSnapshot
from pbranch.values.cells import Key, Row, cast, same_row
from pbranch.values.snapshot import SnapshotValue
from pbranch.values.sqltext import fold
from pbranch.values.table import fit_cells, lookup_key, with_cells


def combine(
    checker: Checker,
    base: Base,
    ours: PinnedSnapshot,
    theirs: SnapshotValue,
    rule: Rule,
    referee: Referee,
    *,
    foreign_keys: bool = True,
) -> SnapshotValue:
    """Merge three snapshots and hold the result to its constraints."""
    merged = merge(base, ours.snapshot, theirs, rule, referee)
    if merged.snapshot is ours.snapshot or not merged.snapshot.catalog.guarded:
        return merged.snapshot
    return _enforce(checker, ours, merged, referee, foreign_keys)


def _enforce(
    checker: Checker, ours: PinnedSnapshot, merged: Merged, referee: Referee, foreign_keys: bool
) -> SnapshotValue:
    """Choosing a side gives a conflict's rows that side's state: first in the constraint's own
    columns, and whole if that is not enough. What is still broken then stays a conflict."""
    snapshot = merged.snapshot
    asked: Counter[object] = Counter()
    while True:
        undecided = {(conflict.table, conflict.key) for conflict in referee.open}
        conflicts = in_order(
            conflict
            for violation in checker.violations(ours, snapshot, foreign_keys)
            if (violation.schema.name, violation.key) not in undecided
            and (conflict := _conflict(violation, snapshot, merged))
        )
        ids = [(c.table, c.key, c.columns, c.related) for c in conflicts]
        if not referee.resolves or all(asked[id] >= 2 for id in ids):
            referee.open += conflicts
            return snapshot
        for conflict, id in zip(conflicts, ids):
            asked[id] += 1
            if asked[id] <= 2:
                snapshot = _settled(snapshot, merged, conflict, referee, whole=asked[id] == 2)


def _conflict(found: Violation, snapshot: SnapshotValue, merged: Merged) -> Conflict | None:
    schema = found.schema
    related = [] if found.rival is None else [(schema.name, found.rival)]
    if found.parent and found.parent.table in snapshot.tables:
        parent = snapshot.tables[found.parent.table]
        key = _parent_key(found.parent, snapshot, merged)
        if key is not None:
            if found.parent.columns == tuple(c.name for c in parent.schema.key_columns) and (
                parent.rows.get(key) is not None
            ):
                return None  # it is there, but in a conflict of its own
            related.append((parent.schema.name, key))
    base, ours, theirs = (
        shown(schema, rows.get(found.key)) for rows in merged.sides[schema.folded]
    )
    return Conflict(
        "constraint",
        schema.name,
        found.key,
        found.columns,
        found.reason,
        base,
        ours,
        theirs,
        tuple(related),
    )


def _parent_key(parent: Parent, snapshot: SnapshotValue, merged: Merged) -> Key:
    """The key of the missing row, on a side that has it."""
    schema = snapshot.tables[parent.table].schema
    wanted = {fold(name or ""): cell for name, cell in zip(parent.columns, parent.cells)}
    key_names = [fold(column.name) for column in schema.key_columns]
    if wanted.keys() == set(key_names):
        return lookup_key(schema, tuple(wanted[name] for name in key_names))
    columns = [c for c in schema.columns if fold(c.name) in wanted and not c.generated]
    for rows in merged.sides[parent.table][1:] if columns else ():
        for key, row in rows.to_dict().items():
            cells = schema.named_with_key(key, row)
            if all(cells[c.name] == cast(wanted[fold(c.name)], c.affinity) for c in columns):
                return key
    return None


def _settled(
    snapshot: SnapshotValue, merged: Merged, conflict: Conflict, referee: Referee, whole: bool
) -> SnapshotValue:
    answer = referee.answer(conflict)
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
