"""The three-way merge of snapshots, and the base that it starts from."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from pbranch.identity.keys import collator
from pbranch.merge.conflict import ConflictResolver, Disputed
from pbranch.merge.rows import RowMerge, Rule
from pbranch.model.commit import CommitValue, Lookup, latest_bases
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key, Row
from pbranch.rowmap.trie import EMPTY, RowMap


class Base(NamedTuple):
    snapshot: SnapshotValue
    disputed: frozenset[Hashable] = frozenset()


Remembered = dict[tuple[Rule, tuple[bytes, ...]], Base]
"""Bases that earlier merges combined. Without them, each would go through all earlier rounds."""
_REMEMBERED = 16


class Merged(NamedTuple):
    snapshot: SnapshotValue
    # By folded name, the base, our and their rows in the layout of the merged table.
    sides: dict[str, Sequence[RowMap]]


def merge(
    base: Base, ours: SnapshotValue, theirs: SnapshotValue, rule: Rule, resolver: ConflictResolver
) -> Merged:
    """Merge definitions and rows. Conflicts go to the resolver; constraints are not checked.

    O(changes), except in a table whose columns one side added, dropped or converted.
    """
    sides: dict[str, Sequence[RowMap]] = {}
    catalog, older = ours.catalog, base.snapshot.catalog
    if catalog == theirs.catalog and (older == catalog or {*older.schemas} <= {*catalog.schemas}):
        merged = ours
        for mine in ours.by_name():
            name = mine.schema.folded
            old, other = base.snapshot.tables.get(name), theirs.tables[name]
            sides[name] = old.rows if old else EMPTY, mine.rows, other.rows
            if not rowdiff.shared(sides[name][0], other.rows) or other.sequence > mine.sequence:
                merger = RowMerge(mine.schema, rule, resolver, collator(mine.schema))
                rows, sides[name] = merger.merge(sides[name])
                if rows is not mine.rows or other.sequence > mine.sequence:
                    sequence = max(mine.sequence, other.sequence)
                    merged = merged.with_rows(TableValue(mine.schema, rows, sequence))
        return Merged(merged, sides)

    from pbranch.merge.schemas.definitions import SchemaMerge  # most programs never need it

    resolver.disputed = set(base.disputed)
    prepared, objects = SchemaMerge([base.snapshot, ours, theirs], resolver).result()
    tables = {}
    for schema, maps, sequence, collate, *only in sorted(prepared, key=lambda p: p.schema.name):
        rows, sides[schema.folded] = RowMerge(schema, rule, resolver, collate, *only).merge(maps)
        tables[schema.id] = TableValue(schema, rows, sequence)
    return Merged(SnapshotValue.of([tables[p.schema.id] for p in prepared], objects), sides)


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
    snapshot = merge(older, first.snapshot, second, rule, resolver).snapshot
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
