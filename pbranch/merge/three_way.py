"""The entry point of every merge: of branches, a revert, a sync, or two SQL transactions.

A merge has three steps, each in a module of its own:

1. `schemas/` merges the definitions, and lays each side's rows out for the result.
2. `rows.py` merges the rows. `snapshots.py` takes these two steps for each table.
3. `broken_constraints.py` turns what the result would break into conflicts.
"""

from pbranch.merge.broken_constraints import Check, settle_constraints
from pbranch.merge.conflict import ConflictResolver
from pbranch.merge.rows import Rule
from pbranch.merge.snapshots import Base, merge_snapshots
from pbranch.model import rtree
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.geometry import GEOPACKAGE


def merge(
    base: Base,
    ours: SnapshotValue,
    theirs: SnapshotValue,
    rule: Rule,
    resolver: ConflictResolver,
    check: Check,
) -> SnapshotValue:
    """Bring into ours what theirs changed since the base, and hold the result to its constraints.

    Conflicts go to the resolver. Where it leaves one open, the result has our side.
    """
    if GEOPACKAGE in ours.tables:
        from pbranch.merge import geopackage

        sides = geopackage.agreeing_on_summaries(base, ours, theirs)
        merged = merge_snapshots(*sides, rule, resolver)
        return geopackage.mended(ours, settle_constraints(check, merged, resolver))
    merged = merge_snapshots(base, ours, theirs, rule, resolver)
    if merged.snapshot is ours or not merged.snapshot.catalog.guarded:
        return merged.snapshot
    result = settle_constraints(check, merged, resolver)
    return rtree.rounded(ours, result) if resolver.resolves else result
