"""The entry point of every merge: of branches, a revert, a sync, or two SQL transactions.

A merge has four steps, each in a module of its own:

1. `renumbering/` pairs numbered rows by their origins, and gives each row the same number on all
   three sides.
2. `schemas/` merges the definitions, and converts each side's rows to the columns of the result.
3. `rows.py` merges each table's rows by key. `snapshots.py` runs steps 2 and 3.
4. `broken_constraints.py` turns the constraints that the result would break into conflicts.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from pbranch.merge.broken_constraints import Check, settle_constraints
from pbranch.merge.conflict import ConflictResolver, Renumbered
from pbranch.merge.policy import Policy
from pbranch.merge.snapshots import Base, merge_snapshots
from pbranch.model import rtree
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.geometry import GEOPACKAGE


class Result(NamedTuple):
    """The merged snapshot, and the rows that got another number in it."""

    snapshot: SnapshotValue
    renumbered: Sequence[Renumbered] = ()


def merge(
    base: Base,
    ours: SnapshotValue,
    theirs: SnapshotValue,
    policy: Policy,
    resolver: ConflictResolver,
    check_for: Callable[[SnapshotValue, SnapshotValue], Check] | None,
) -> Result:
    """Apply to ours what theirs changed since the base, and check the result's constraints.

    `check_for` makes the constraint check, given our side and theirs. If it is None, constraints
    are not checked. Conflicts go to the resolver. Where the resolver leaves a conflict open, the
    result has our side.
    """
    sides, numbering = [base.snapshot, ours, theirs], None
    is_geopackage = check_for and GEOPACKAGE in ours.tables
    if is_geopackage:
        from pbranch.merge import geopackage

        sides = geopackage.agreeing_on_summaries(sides)
    if origins_differ(*sides):
        from pbranch.merge.renumbering.numbering import Numbering

        numbering = Numbering(sides, policy, resolver)
        sides = numbering.renumbered()
    merged = merge_snapshots(base._replace(snapshot=sides[0]), sides[1], sides[2], policy, resolver)
    merged = numbering.settled(merged) if numbering else merged
    result = merged.snapshot
    if check_for and result is not ours and result.catalog.guarded:
        check = check_for(*sides[1:])
        result = settle_constraints(check, merged, resolver)
        result = rtree.rounded(ours, result) if resolver.resolves else result
    if is_geopackage:
        result = geopackage.with_summaries_repaired(ours, result)
    return Result(*numbering.finished(result)) if numbering else Result(result)


def origins_differ(base: SnapshotValue, ours: SnapshotValue, theirs: SnapshotValue) -> bool:
    """Might one number name different rows on two sides?

    It cannot if the definitions are equal, and no row was inserted or renumbered.
    """
    return not (base.catalog == ours.catalog == theirs.catalog) or any(
        not table.origins.shares(side.tables[name].origins)
        for name, table in ours.tables.items()
        for side in (base, theirs)
    )
