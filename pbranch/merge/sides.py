"""The three snapshots that a merge, revert or cherry-pick starts from, under one numbering."""

from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from pbranch.merge.bases import Remembered, RenumberDetector, combined_base
from pbranch.merge.conflict import RENUMBER_ADVICE, ConflictValue, Renumbered
from pbranch.merge.rows import Rule, shown
from pbranch.merge.snapshots import Base
from pbranch.model.commit import CommitValue, Moves, fork_base, latest_bases
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue, lookup_key
from pbranch.rowmap import rowdiff
from pbranch.schema.sqltext import fold


class Sides(NamedTuple):
    base: Base
    ours: SnapshotValue
    theirs: SnapshotValue
    moves: tuple[Moves, ...] = ()  # for the commit to record
    renumbered: Sequence[Renumbered] = ()
    conflicts: Sequence[ConflictValue] = ()  # those that no answer settles


def merge_sides(
    state: State,
    ours: BranchValue,
    theirs: BranchValue,
    rule: Rule,
    remembered: Remembered,
    *,
    fork: bool = False,
    renumber: bool = False,
    pulling: bool = False,
) -> Sides:
    """When `pulling`, their rows keep their numbers even if ours are published too."""
    watch = RenumberDetector(state.commit)
    bases = start = latest_bases(watch.commit, [ours.head], [theirs.head])
    if fork:
        start = [fork_base(watch.commit, watch.commit(ours.head), watch.commit(theirs.head))]
    careful = renumber or pulling
    if not (careful or watch.saw_moves or _may_collide(bases[0].snapshot, ours, theirs)):
        base = combined_base(watch, start, rule, remembered)
        if not watch.saw_moves:
            return Sides(base, ours.snapshot, theirs.snapshot)

    from pbranch.merge.renumbering.numbering import Numbering  # most merges never need it

    numbering = Numbering(state, (ours, theirs), bases, watch.saw_moves)
    numbering.pair("all" if renumber else "keyless")
    is_merged = bases[0].id == theirs.head
    numbering.assign(1 if pulling else 0 if is_merged else None)
    if careful:
        numbering.retire()
    moves = numbering.moves if any(numbering.moves) else ()
    if not (moves or watch.saw_moves):
        base = combined_base(watch, start, rule, remembered)
    if moves or watch.saw_moves:  # to combine several bases looks further back
        base = combined_base(watch, start, rule, {}, numbering.ancestor)
    return Sides(base, numbering.side(0), numbering.side(1), moves, numbering.report())


def _may_collide(base: SnapshotValue, *sides: BranchValue) -> bool:
    """Has each side changed some table without a key? O(tables)."""

    def changed(table: TableValue) -> bool:
        old = base.tables.get(table.schema.folded)
        return old is None or not rowdiff.shared(old.rows, table.rows)

    return all(
        any(not table.schema.key and changed(table) for table in side.snapshot.in_order())
        for side in sides
    )


def change_sides(state: State, ours: BranchValue, commit: CommitValue, undo: bool) -> Sides:
    """For bringing in or undoing one commit. Ours keep their numbers.

    No row gets a new one: without a second parent, nothing could record whose row it is.
    """
    parent, watch = state.commit(commit.parents[0]), RenumberDetector(state.commit)
    bases = latest_bases(watch.commit, [ours.head], [commit.id])
    if not watch.saw_moves:
        before, after = (commit, parent) if undo else (parent, commit)
        return Sides(Base(before.snapshot), ours.snapshot, after.snapshot)

    from pbranch.history.row_history import counterpart
    from pbranch.identity.references import holds, moved, moves_from
    from pbranch.merge.renumbering.numbering import Numbering

    older = moved(parent.snapshot, moves_from(commit, parent.id), commit.snapshot.catalog)
    ends = (commit.snapshot, older) if undo else (older, commit.snapshot)
    numbering = Numbering(state, (ours, BranchValue(commit.id, commit.snapshot)), bases, True)
    numbering.pair("none")
    numbering.assign(0, older)
    conflicts = []
    for schema, number in numbering.displaced:
        old, new = (counterpart(s, commit.snapshot, TableValue(schema), "") for s in ends)
        if new and holds(new, number) and not (old and holds(old, number)):
            row = shown(new.schema, new.rows.get(lookup_key(new.schema, number)))
            reason = "they added the row, and another row was renumbered to its key: merge instead"
            conflicts.append(ConflictValue("row", schema.name, number, (), reason, theirs=row))
    base, theirs = (numbering.side(1, snapshot) for snapshot in ends)
    return Sides(Base(base), ours.snapshot, theirs, conflicts=conflicts)


def with_advice(conflict: ConflictValue, sides: Sides) -> ConflictValue:
    """Say so where renumbering would settle a conflict."""
    from pbranch.merge.renumbering.numbering import has_own_numbers

    if conflict.kind != "row" or conflict.base is not None or type(conflict.key) is not int:
        return conflict
    for own, other in ((sides.ours, sides.theirs), (sides.theirs, sides.ours)):
        table = own.tables.get(fold(conflict.table))
        if table and has_own_numbers(table.schema, own.catalog, other.catalog):
            return replace(conflict, reason=conflict.reason + RENUMBER_ADVICE)
    return conflict
