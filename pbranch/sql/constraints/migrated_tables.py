"""Sparing a merge the check of every row, where their side migrated a table.

A constraint check tries only the rows that differ from a version known to be *sound*, that is, to
satisfy the constraints. Usually that version is ours. But if their side gave the table new rules,
our rows were never tried against those. Their rows were, so only the rows that the merge took from
our side or combined need trying.

Foreign keys tie a table to other tables, which may differ between their side and the result. A row
then counts as sound only if both sides have it: their side vouches for the new rules, and our side
for the foreign keys.
"""

from pbranch.identity.counterparts import counterpart, counterparts
from pbranch.identity.references import Place, links_of
from pbranch.merge.snapshots import Merged
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import same_row
from pbranch.rowmap.trie import RowMap
from pbranch.schema import ddl
from pbranch.schema.added_columns import holds_for_any_rows
from pbranch.schema.definitions import Schema
from pbranch.schema.sqltext import keywords, split_table, words
from pbranch.sql.constraints.checker import has_same_rules


def sound_rows(
    ours: SnapshotValue, theirs: SnapshotValue, result: SnapshotValue, merged: Merged
) -> dict[str, RowMap]:
    """Return the rows that need no check, for each table whose new rules came from their side.

    The result is keyed by folded name. The check compares the merged table with these rows, in
    place of ours, and tries only those that differ.
    """
    found = {}
    for name in result.catalog.guarded.intersection(result.tables):
        table = result.tables[name]
        if has_same_rules(ours, result, name):
            continue
        own, other = (counterpart(side, result, table, "") for side in (ours, theirs))
        if not (own and other and own.rows.size and _has_rules_of(theirs, other, result, table)):
            continue
        _, our_rows, their_rows = merged.sides[name]
        links = {
            link for link in links_of(result.catalog) if table.schema.id in (link[0][0], link[1][0])
        }
        if not (links or table.schema.parents) and other.schema.sql == table.schema.sql:
            found[name] = their_rows
        elif links <= set(links_of(ours.catalog)) and _compares_alike(
            own.schema, table.schema, links
        ):
            unlike_theirs = rowdiff.changes(their_rows, table.rows)
            only_ours = (k for k, _, row in unlike_theirs if same_row(row, our_rows.get(k)))
            found[name] = our_rows.update(dict.fromkeys(only_ours))
    return found


def _has_rules_of(
    side: SnapshotValue, own: TableValue, result: SnapshotValue, table: TableValue
) -> bool:
    """Return whether a side's table `own` enforces every rule of the result's `table`.

    A plain new column adds no rule.
    """
    guards = [
        {words(index.sql) for index in snapshot.catalog.indexes(version.schema) if index.guards}
        for snapshot, version in ((side, own), (result, table))
    ]
    (known, options), (parts, wanted) = split_table(own.schema.sql), split_table(table.schema.sql)
    had, columns = set(map(words, known)), table.schema.columns
    matched = counterparts(columns, own.schema.columns)
    is_strict = "strict" in keywords(wanted)
    return (
        guards[1] <= guards[0]
        and words(options) == words(wanted)
        and all(words(part) in had for part in parts[len(columns) :])
        and all(
            words(part) in had and matched[column.id].name == column.name
            if column.id in matched
            else not is_strict and holds_for_any_rows(part)
            for column, part in zip(columns, parts)
        )
    )


def _compares_alike(old: Schema, new: Schema, links: set[tuple[Place, Place]]) -> bool:
    """Return whether a table's ends of these foreign keys still match the same values.

    They do if the affinities, the collations and the shapes of its foreign keys are unchanged.
    """
    linked = {column for link in links for table, column in link if table == new.id}
    affinities = [{c.id: c.affinity for c in s.columns if c.id in linked} for s in (old, new)]
    collations = [
        [words(part) for part in split_table(s.sql)[0] if "collate" in keywords(part)]
        for s in (old, new)
    ]
    shapes = [
        sorted((len(key.columns), key.parent) for key in ddl.foreign_keys(s)) for s in (old, new)
    ]
    return (
        affinities[0] == affinities[1] and collations[0] == collations[1] and shapes[0] == shapes[1]
    )
