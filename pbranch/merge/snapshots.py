"""Merging the definitions and rows of three snapshots, table by table."""

from collections.abc import Container, Hashable, Sequence
from functools import cache
from typing import NamedTuple

from pbranch.identity.keys import collator
from pbranch.merge.conflict import ConflictResolver
from pbranch.merge.policy import Policy
from pbranch.merge.rows import RowMerge
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key
from pbranch.rowmap.trie import EMPTY, RowMap


class Base(NamedTuple):
    """The snapshot that a merge compares both sides with.

    If it was combined from several bases, `disputed` has the parts of the schema on which they
    disagree.
    """

    snapshot: SnapshotValue
    disputed: frozenset[Hashable] = frozenset()


class Merged(NamedTuple):
    """A merged snapshot whose constraints are not checked yet, with what that check needs.

    Attributes:
        snapshot: The merged definitions and rows.
        sides: By folded table name, the base's, our and their rows, laid out in the columns of the
            merged table.
        doubted: A (folded table name, key, side) for each row in doubt whose version on that side
            may be a different row.
    """

    snapshot: SnapshotValue
    sides: dict[str, Sequence[RowMap]]
    doubted: Container[tuple[str, Key, str]] = ()


def merge_snapshots(
    base: Base,
    ours: SnapshotValue,
    theirs: SnapshotValue,
    policy: Policy,
    resolver: ConflictResolver,
) -> Merged:
    """Merge definitions and rows. Conflicts go to the resolver; constraints are not checked.

    O(changes), except in a table that both sides rewrote.
    """
    sides: dict[str, Sequence[RowMap]] = {}
    rule, spill = policy.rule, cache(policy.spill)

    def spilled(rows: RowMap) -> RowMap:
        return spill()(rows)

    catalog, older = ours.catalog, base.snapshot.catalog
    if catalog == theirs.catalog and (older == catalog or {*older.schemas} <= {*catalog.schemas}):
        merged = ours
        for mine in ours.by_name():
            name = mine.schema.folded
            old, other = base.snapshot.tables.get(name), theirs.tables[name]
            sides[name] = old.rows if old else EMPTY, mine.rows, other.rows
            if not rowdiff.shared(sides[name][0], other.rows) or other.sequence > mine.sequence:
                merger = RowMerge(mine.schema, rule, spilled, resolver, collator(mine.schema))
                rows, sides[name] = merger.merge(sides[name])
                if rows is not mine.rows or other.sequence > mine.sequence:
                    sequence = max(mine.sequence, other.sequence)
                    merged = merged.with_rows(TableValue(mine.schema, rows, sequence, mine.origins))
        return Merged(merged, sides)

    from pbranch.merge.schemas.definitions import SchemaMerge  # most programs never need it

    resolver.disputed = set(base.disputed)
    prepared, objects = SchemaMerge([base.snapshot, ours, theirs], resolver).result()
    tables = {}
    for schema, maps, sequence, origins, collate, *only in sorted(
        prepared, key=lambda p: p.schema.name
    ):
        rows, sides[schema.folded] = RowMerge(
            schema, rule, spilled, resolver, collate, *only
        ).merge(maps)
        tables[schema.id] = TableValue(schema, rows, sequence, origins)
    return Merged(SnapshotValue.of([tables[p.schema.id] for p in prepared], objects), sides)
