"""Choosing the three snapshots that a merge, revert, cherry-pick or sync starts from.

Tables of older file formats are given their origins here, so the merge itself needs no history.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

from pbranch.merge.bases import BaseCache, combined_base
from pbranch.merge.policy import Policy
from pbranch.merge.snapshots import Base
from pbranch.merge.three_way import origins_differ
from pbranch.model.commit import CommitValue, Lookup, commits_only_in, fork_base, merge_bases
from pbranch.model.snapshot import SnapshotValue


class Sides(NamedTuple):
    """The three inputs of a merge."""

    base: Base
    ours: SnapshotValue
    theirs: SnapshotValue


def sides_of(lookup: Lookup, base: CommitValue, ours: CommitValue, theirs: CommitValue) -> Sides:
    """Return the sides for applying to `ours` the changes from `base` to `theirs`.

    The three commits may be related in any way, as in a revert or a cherry-pick.
    """
    older, own, other = _with_origins(lookup, [base, ours, theirs], [])
    return Sides(Base(older), own, other)


def merge_sides(
    lookup: Lookup,
    ours: CommitValue,
    theirs: CommitValue,
    policy: Policy,
    remembered: BaseCache,
    *,
    fork: bool = False,
) -> Sides:
    """Return the sides for merging two commits.

    The base comes from their nearest common ancestors, or with `fork` from the commit at which
    their branches parted.
    """
    if fork:
        return sides_of(lookup, fork_base(lookup, ours, theirs), ours, theirs)
    bases = merge_bases(lookup, [ours.id], [theirs.id])
    if len(bases) == 1:
        sides = sides_of(lookup, bases[0], ours, theirs)
    else:
        base = combined_base(lookup, bases, policy, remembered)
        sides = Sides(base, *_with_origins(lookup, [ours, theirs], [base.snapshot]))
    if policy.by_key or not origins_differ(sides.base.snapshot, sides.ours, sides.theirs):
        return sides
    from pbranch.merge.renumbering.shared_inserts import with_shared_inserts

    @cache
    def history() -> list[SnapshotValue]:
        from pbranch.identity.legacy import LegacyOrigins

        legacy = LegacyOrigins(lookup)
        commits = commits_only_in(lookup, [ours.id, theirs.id], [base.id for base in bases])
        return [legacy.snapshot(commit, [sides.ours]) for commit in reversed(commits)]

    older = with_shared_inserts(sides.base.snapshot, sides.ours, sides.theirs, history)
    return sides._replace(base=sides.base._replace(snapshot=older))


def _with_origins(
    lookup: Lookup, commits: Sequence[CommitValue], others: Sequence[SnapshotValue]
) -> list[SnapshotValue]:
    """Return the commits' snapshots, with origins for any tables of older file formats.

    `others` are further snapshots that they will be compared with.
    """
    snapshots = [commit.snapshot for commit in commits]
    tables = (table for snapshot in snapshots for table in snapshot.in_order())
    if all(table.origins or not (table.schema.is_numbered and table.rows.size) for table in tables):
        return snapshots
    from pbranch.identity.legacy import LegacyOrigins

    legacy = LegacyOrigins(lookup)
    return [legacy.snapshot(commit, [*snapshots, *others]) for commit in commits]
