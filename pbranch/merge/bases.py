"""The base that a merge starts from, which may be several commits merged into one."""

from collections.abc import Callable
from typing import Any

from pbranch.merge.conflict import ConflictResolver, Disputed
from pbranch.merge.rows import Rule
from pbranch.merge.snapshots import Base, merge_snapshots
from pbranch.model.commit import CommitValue, Lookup, latest_bases
from pbranch.model.snapshot import SnapshotValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row
from pbranch.rowmap.trie import EMPTY

Remembered = dict[tuple[Rule, tuple[bytes, ...]], Base]
"""Bases that earlier merges combined. Without them, each would go through all earlier rounds."""
_REMEMBERED = 16


class RenumberDetector:
    """Looks commits up, and notes whether any of them renumbered rows."""

    def __init__(self, lookup: Lookup) -> None:
        self._lookup = lookup
        self.saw_moves = False

    def commit(self, id: bytes) -> CommitValue:
        found = self._lookup(id)
        if found.info.renumbered:
            self.saw_moves = True
        return found


def latest_base(
    lookup: Lookup, ours: bytes, theirs: bytes, rule: Rule, remembered: Remembered
) -> Base:
    """The nearest common ancestor, or several of them merged into one."""
    return combined_base(
        RenumberDetector(lookup), latest_bases(lookup, [ours], [theirs]), rule, remembered
    )


def combined_base(
    watch: RenumberDetector,
    bases: list[CommitValue],
    rule: Rule,
    remembered: Remembered,
    view: Callable[[CommitValue], SnapshotValue] = lambda commit: commit.snapshot,
) -> Base:
    """Merge bases into one, taking each commit's rows from `view`.

    Combining two needs their own base first. That nests once for every round of criss-cross
    merges, so it runs on a stack of its own, and each set of bases is combined only once.
    """
    lookup = watch.commit
    combined = {ids: base for (by, ids), base in remembered.copy().items() if by == rule}

    def ids_of(bases: list[CommitValue]) -> tuple[bytes, ...]:
        ids = tuple([commit.id for commit in bases])
        if len(ids) == 1 and ids not in combined:
            combined[ids] = Base(view(bases[0]))
        return ids

    goal = ids_of(bases)
    pending = [goal]
    while goal not in combined:
        *earlier, last = ids = pending[-1]
        first = ids_of([lookup(id) for id in earlier])
        older = ids_of(latest_bases(lookup, earlier, [last]))
        missing = [needed for needed in (first, older) if needed not in combined]
        if missing:
            pending += missing
        elif pending.pop() not in combined:
            combined[ids] = _combine(combined[older], combined[first], view(lookup(last)), rule)
    if len(goal) > 1 and not watch.saw_moves:
        remembered[rule, goal] = combined[goal]
        for old in list(remembered)[:-_REMEMBERED]:
            remembered.pop(old, None)
    return combined[goal]


def _combine(older: Base, first: Base, second: SnapshotValue, rule: Rule) -> Base:
    resolver = ConflictResolver(combining=True)
    snapshot = merge_snapshots(older, first.snapshot, second, rule, resolver).snapshot
    return Base(snapshot, first.disputed | resolver.newly_disputed)


def undisputed(base: Base, near: SnapshotValue) -> SnapshotValue:
    """A base to show: where several disagree, it has what they started from.

    `near` is any real snapshot. Only the rows that differ from it are looked at.
    """
    snapshot = base.snapshot
    if snapshot.name is not None:  # it is stored, so it is one commit's
        return snapshot
    for table in snapshot.in_order():
        other = near.tables.get(table.schema.folded)
        edits: dict[Key, Row | None] = {}
        for key, _, row in rowdiff.changes(other.rows if other else EMPTY, table.rows):
            if row and Disputed in map(type, row):
                edits[key] = _older(row)
        snapshot = snapshot.with_rows(table.edited(edits)) if edits else snapshot
    return snapshot


def _older(row: tuple[Any, ...]) -> Row | None:
    if all(type(cell) is Disputed and cell.older is None for cell in row):
        return None  # each base added it
    return tuple(cell.older if type(cell) is Disputed else cell for cell in row)
