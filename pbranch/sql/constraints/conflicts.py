"""The constraint check of a merge, which turns each violation into a conflict.

A conflict says which rows are involved, and what would settle it.
"""

from collections.abc import Sequence
from contextlib import ExitStack, closing
from functools import cache

from pbranch.merge.broken_constraints import Check
from pbranch.merge.conflict import ConflictValue, in_order
from pbranch.merge.rows import shown
from pbranch.merge.snapshots import Merged
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key
from pbranch.schema.definitions import Schema
from pbranch.sql.constraints.checker import Checker, orphan_id, scratch_mirror
from pbranch.sql.constraints.parent_rows import Parent, parent_key
from pbranch.sql.constraints.violations import Violation
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.storage.pinned import PinnedSnapshot


def merge_check(
    checker: Checker,
    ours: PinnedSnapshot,
    theirs: SnapshotValue,
    *,
    foreign_keys: bool = True,
    allow_their_orphans: bool = False,
) -> Check:
    """Make the constraint check for a merge of two snapshots.

    Rows that already lack their parent in `ours` are no conflict. With `allow_their_orphans`,
    neither are the rows that already lack it in `theirs`.
    """

    @cache
    def excused() -> set[object]:
        return {orphan_id(v) for v in checker.violations(ours, theirs, True) if v.parent}

    def check(snapshot: SnapshotValue, merged: Merged) -> list[ConflictValue]:
        sound = None
        if snapshot.catalog != ours.snapshot.catalog:
            from pbranch.sql.constraints.migrated_tables import sound_rows

            sound = sound_rows(ours.snapshot, theirs, snapshot, merged)
        violations = [
            found
            for found in checker.violations(ours, snapshot, foreign_keys, sound)
            if not (allow_their_orphans and found.parent and orphan_id(found) in excused())
        ]
        with ExitStack() as stack:
            describer = _Describer(violations, snapshot, merged, stack)
            return in_order(filter(None, map(describer.conflict, violations)))

    return check


class _Describer:
    """Turns violations into conflicts, with each side's version of the rows involved."""

    def __init__(
        self,
        violations: Sequence[Violation],
        snapshot: SnapshotValue,
        merged: Merged,
        stack: ExitStack,
    ) -> None:
        self._violations = violations
        self._snapshot = snapshot
        self._merged = merged
        self._stack = stack
        self._mirrors: dict[tuple[str, int | None], Mirror] = {}

    def conflict(self, found: Violation) -> ConflictValue | None:
        """Describe one violation. Return None if it only follows from another violation."""
        schema, columns, reason = found.schema, found.columns, found.reason
        related = [] if found.rival is None else [(schema, found.rival)]
        if found.parent and found.parent.terms:
            if self._find(found.parent, None) is not None:
                return None  # the parent exists, but was refused and has a conflict of its own
            keys = (self._find(found.parent, side) for side in (1, 2))
            parent = self._snapshot.tables[found.parent.table].schema
            related += [(parent, key) for key in keys if key is not None][:1]
        rows = self._rows(schema, found.key)
        sides = [row for row in (rows["ours"], rows["theirs"]) if row is not None]
        needs = tuple(n for n in found.blank if all(row[n] is None for row in sides))
        if needs:
            columns = needs
            reason += f" (the row needs a value for {', '.join(needs)}, and neither side has one)"
        return ConflictValue(
            "constraint",
            schema.name,
            found.key,
            columns,
            reason,
            rows["base"],
            rows["ours"],
            rows["theirs"],
            related=tuple((other.name, key) for other, key in related),
            related_rows=tuple(self._rows(other, key) for other, key in related),
            needs=needs,
        )

    def _rows(self, schema: Schema, key: Key) -> dict[str, dict[str, Cell] | None]:
        sides = zip(("base", "ours", "theirs"), self._merged.sides[schema.folded])
        return {side: shown(schema, rows.get(key)) for side, rows in sides}

    def _find(self, parent: Parent, side: int | None) -> Key:
        """Return the key of a missing parent on one side (1 is ours, 2 is theirs), or None.

        Only the rows in which that side differs from the merge are searched. If `side` is None, the
        merged rows that the check refused are searched instead. The check would have found the
        parent among any other rows. O(changes), once for each table and side.
        """
        place = parent.table, side
        if place not in self._mirrors:
            table = self._snapshot.tables[parent.table]
            if side is None:
                refused = (v for v in self._violations if v.schema.id == table.schema.id)
                pairs = [(v.key, table.rows.get(v.key)) for v in refused if not v.parent]
            else:
                changes = rowdiff.changes(table.rows, self._merged.sides[parent.table][side])
                pairs = [(key, row) for key, _, row in changes]
            rows = {key: row for key, row in pairs if row is not None}
            mirror = self._mirrors[place] = scratch_mirror()
            self._stack.enter_context(closing(mirror.internal.connection))
            indexes = self._snapshot.catalog.indexes(table.schema)
            mirror.follow(SnapshotValue.of([TableValue.of(table.schema, rows)], indexes))
        return parent_key(self._mirrors[place], parent)
