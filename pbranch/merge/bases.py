"""Finding the base of a merge, which may be several commits merged into one.

Two branches that have merged each other (a criss-cross merge) can have several nearest common
ancestors. Those are merged into one *combined base*, as in Git's recursive strategy. Nothing is
guessed where they conflict: a cell becomes `Disputed`, and a definition is listed in
`Base.disputed`. There the two sides merge only if they agree with each other.
"""

from pbranch.merge.conflict import ConflictResolver, Disputed
from pbranch.merge.policy import Policy
from pbranch.merge.snapshots import Base
from pbranch.merge.three_way import merge
from pbranch.model.commit import CommitValue, Lookup, merge_bases
from pbranch.model.snapshot import SnapshotValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Cell, Key, Row
from pbranch.rowmap.trie import EMPTY

BaseCache = dict[tuple[Policy, tuple[bytes, ...]], Base]
"""A cache of combined bases, by policy and commit ids.

Without it, each criss-cross merge would combine the bases of all earlier rounds again.
"""
_REMEMBERED = 16


def latest_base(
    lookup: Lookup, ours: bytes, theirs: bytes, policy: Policy, remembered: BaseCache
) -> Base:
    """Return the nearest common ancestor of two commits, or if there are several, their merge."""
    bases = merge_bases(lookup, [ours], [theirs])
    if len(bases) == 1:
        return Base(bases[0].snapshot)
    return combined_base(lookup, bases, policy, remembered)


def combined_base(
    lookup: Lookup, bases: list[CommitValue], policy: Policy, remembered: BaseCache
) -> Base:
    """Merge several bases into one. If they added different rows under one number, it has both.

    Combining two bases first needs their own base. That nests once for every round of criss-cross
    merges, so this uses an explicit stack instead of recursion. Each set of bases is combined only
    once.
    """
    from pbranch.identity.legacy import LegacyOrigins  # most merges have one base

    policy = Policy(policy.rule, renumber=not policy.by_key, by_key=policy.by_key)
    combined = {ids: base for (by, ids), base in remembered.copy().items() if by == policy}
    legacy = LegacyOrigins(lookup)

    def ids_of(bases: list[CommitValue]) -> tuple[bytes, ...]:
        ids = tuple([commit.id for commit in bases])
        if len(ids) == 1 and ids not in combined:
            combined[ids] = Base(legacy.snapshot(bases[0]))
        return ids

    goal = ids_of(bases)
    pending = [goal]
    while goal not in combined:
        *earlier, last = ids = pending[-1]
        first = ids_of([lookup(id) for id in earlier])
        older = ids_of(merge_bases(lookup, earlier, [last]))
        missing = [needed for needed in (first, older) if needed not in combined]
        if missing:
            pending += missing
        elif pending.pop() not in combined:
            second = legacy.snapshot(lookup(last))
            combined[ids] = _combine(combined[older], combined[first], second, policy)
    if len(goal) > 1:
        remembered[policy, goal] = combined[goal]
        for old in list(remembered)[:-_REMEMBERED]:
            remembered.pop(old, None)
    return combined[goal]


def _combine(older: Base, first: Base, second: SnapshotValue, policy: Policy) -> Base:
    """Merge two bases, whose own base is `older`, and mark their conflicts as disputed."""
    resolver = ConflictResolver(combining=True)
    snapshot = merge(older, first.snapshot, second, policy, resolver, None).snapshot
    return Base(snapshot, first.disputed | resolver.newly_disputed)


def undisputed(base: Base, near: SnapshotValue) -> SnapshotValue:
    """Return a base fit to be shown, with each `Disputed` cell set back to its older value.

    `near` is any real snapshot. Only the rows that differ from it are looked at.
    """
    snapshot = base.snapshot
    if snapshot.name is not None:  # a stored snapshot is one commit's, and has no disputes
        return snapshot
    for table in snapshot.in_order():
        other = near.tables.get(table.schema.folded)
        edits: dict[Key, Row | None] = {}
        for key, _, row in rowdiff.changes(other.rows if other else EMPTY, table.rows):
            if row and Disputed in map(type, row):
                edits[key] = _older(row)
        snapshot = snapshot.with_rows(table.edited(edits)) if edits else snapshot
    return snapshot


def _older(row: tuple[Cell | Disputed, ...]) -> Row | None:
    """Return a row as it was before the bases disagreed on it, or None if it did not exist."""
    if all(isinstance(cell, Disputed) and cell.older is None for cell in row):
        return None  # each base added it
    return tuple(cell.older if isinstance(cell, Disputed) else cell for cell in row)
