"""Putting what an SQL transaction committed onto its branch.

A transaction runs in a private working copy, without the store's write lock. Three things can be
settled only under that lock, and are settled here:

- The new rows of a keyless table get row numbers that no branch has used, and new AUTOINCREMENT
  keys are checked against other branches.
- New rows get their origins, and a table that was rebuilt takes over its predecessor's column ids
  and row identities.
- If the branch has moved since the transaction began, the two are merged.

A *rebuild* is SQLite's usual way to migrate a table: create a new table, copy the rows into it,
drop the old table, and rename the new one.
"""

import sqlite3
from collections.abc import Collection, Mapping
from typing import NamedTuple

from pbranch.identity.counterparts import changed_tables, counterpart
from pbranch.identity.inserts import Inserts
from pbranch.identity.table_replacement import as_copy_of, as_replacement_of, kept_names, may_share
from pbranch.model.origins import Origins
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.schema.sqltext import words
from pbranch.sql.context import SqlContext
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot

_FEW = 1000  # fewer inserts than this are quicker to look up by key than to find by a diff


class Work(NamedTuple):
    """What one transaction did. Tables are given by id."""

    base: SnapshotValue  # the snapshot that it began at
    result: SnapshotValue  # what it left in the working copy
    inserted: Mapping[int, Collection[Key]]
    deleted: Mapping[int, Collection[Key]]
    unnoted: Collection[int]  # tables that may have had more inserts than `inserted` lists
    evicting: Collection[int]  # tables that may have lost rows to REPLACE, which `deleted` omits
    fresh: Collection[int]  # tables that it created, whose rowids say nothing about older rows
    floors: Mapping[int, int]  # the key after which AUTOINCREMENT was told to continue
    foreign_keys: bool  # whether the connection enforces them


def publish(context: SqlContext, branch: str, work: Work) -> SnapshotValue:
    """Put a transaction's result on its branch, and return it with its final keys and origins.

    If the branch has moved, merge with it. A cell that both changed fails the commit. The snapshot
    that is returned is the transaction's own, without what that merge brought in.
    """

    def change(draft: Draft) -> SnapshotValue:
        state = draft.state
        current, tag = state.branch(branch).snapshot, draft.insert_tag(branch)
        inserts = Inserts(state, BranchValue(state.branch(branch).head, work.base), tag)
        result = own = _with_final_rows(context, state, branch, work, inserts)
        if not current.shares(work.base):
            result = _merged(context, branch, PinnedSnapshot(current, state.archive), result, work)
        # After a delete a number may be used again, so the next insert must draw a new tag.
        draft.replace(branch, result, 0 if work.deleted or work.fresh else tag)
        return own

    return context.store.write(change)


def _merged(
    context: SqlContext, branch: str, ours: PinnedSnapshot, theirs: SnapshotValue, work: Work
) -> SnapshotValue:
    """Merge a transaction's result (`theirs`) into a branch that has moved (`ours`).

    Raises sqlite3.OperationalError on a conflict, or if a table with a key had rows renumbered.
    """
    # Imported here, because most commits find the branch where they left it.
    from pbranch.merge.broken_constraints import Check
    from pbranch.merge.conflict import OURS, ConflictResolver, MergeStopped
    from pbranch.merge.policy import Policy
    from pbranch.merge.snapshots import Base
    from pbranch.merge.three_way import merge
    from pbranch.sql.constraints.conflicts import merge_check

    def check_for(own: SnapshotValue, other: SnapshotValue) -> Check:
        pinned = ours._replace(snapshot=own)
        # If the merge renumbered rows, check foreign keys even where they are off: a child of a row
        # that was replaced meanwhile must not be left with a number that no parent has.
        has_moved = own is not ours.snapshot or other is not theirs
        return merge_check(
            context.checker, pinned, other, foreign_keys=work.foreign_keys or has_moved
        )

    resolver, policy = ConflictResolver(), Policy("exclusive", fixed=OURS)
    try:
        result = merge(Base(work.base), ours.snapshot, theirs, policy, resolver, check_for)
        if resolver.open:
            raise MergeStopped(resolver.unsettled())
    except MergeStopped as error:
        raise _retry(f"branch {branch!r} changed meanwhile ({error})") from None
    for row in result.renumbered:  # the program may be holding the old key
        if result.snapshot.table(row.table).schema.key:
            raise _retry(f"branch {branch!r} renumbered rows of {row.table!r} meanwhile")
    return result.snapshot


def _retry(cause: str) -> sqlite3.Error:
    return sqlite3.OperationalError(f"{cause}: the transaction was rolled back, so try it again")


def _with_final_rows(
    context: SqlContext, state: State, branch: str, work: Work, inserts: Inserts
) -> SnapshotValue:
    """Return the transaction's result with its final row numbers, column ids and origins.

    The caller holds the write lock, so no other writer can generate keys meanwhile.
    """
    result = work.result
    pairs = changed_tables(work.base, work.result)
    for old, new in pairs:
        if new is None:
            continue
        table, schema = new, new.schema
        inserted = work.inserted.get(schema.id, ())
        refilled = new.rows.size > 0 and (  # every row is from this transaction
            (old is not None and not old.rows.size)
            or (
                not schema.key
                and new.rows.size <= len(inserted)
                and all(key in inserted for leaf in new.rows.leaves() for key in leaf)
            )
        )
        earlier = old  # the version whose rows these may be copies of
        if (schema.id in work.fresh or refilled) and not (old and old.rows.size):
            # It was dropped or emptied in an earlier transaction.
            earlier = _committed(state, branch).tables.get(schema.folded) or old
            earlier = (earlier and not old and _renamed_copy(work, earlier)) or earlier
        if earlier and (schema.id in work.fresh or (refilled and earlier.schema != schema)):
            table = as_copy_of(earlier, new)
        # A rebuilt table should share the nodes of the rows that were copied unchanged. If it
        # `may_share` them, it does so already. Otherwise it is still apart, and is matched now.
        is_apart = schema.id in work.fresh and not (schema.key and old and may_share(old, schema))
        if is_apart or (refilled and not schema.key):
            table = as_replacement_of(
                state, old if schema.key else earlier, table, context.store.spill()
            )
        elif not schema.key and old:
            table = _renumbered(old, new, inserted, state.last_key(old))
        elif schema.autoincrement and old:
            _refuse_collisions(state, old, new, inserted, work.floors.get(schema.id, 0))
        table = table.with_origins(_origins(inserts, work, earlier, new, table))
        if table is not new:
            result = (result.with_rows if table.schema is schema else result.with_table)(table)
    for old, new in pairs:
        if old and not new:
            result = _inherit_identities(old, result, state, branch, inserts, context)
    return result


def _origins(
    inserts: Inserts, work: Work, earlier: TableValue | None, written: TableValue, final: TableValue
) -> Origins:
    """Work out the origins of a table's rows after the transaction.

    `written` is the table as SQLite has it, and `final` is the same table with its final row
    numbers. `earlier` is its predecessor, which an earlier transaction may have dropped or emptied.
    """
    schema = final.schema
    old = counterpart(work.base, work.result, written, "")
    if schema.id in work.fresh and not (old and (old.rows.size or old.origins)):
        old = earlier
    if schema.id in work.fresh:
        is_migration = old and words(old.schema.sql) != words(schema.sql)
        return (
            inserts.of_migration(old, final)
            if is_migration
            else inserts.of_sql(old, final, None, None)
        )
    deleted, inserted = work.deleted.get(schema.id, ()), work.inserted.get(schema.id, ())
    if schema.is_virtual and deleted:
        return inserts.of_virtual(old, final)
    is_listed = (
        schema.id not in work.unnoted and final.rows is written.rows and len(inserted) < _FEW
    )
    origins = inserts.of_sql(old, final, deleted, inserted if is_listed else None)
    if old and schema.id in work.evicting and work.result.catalog.has_unique_rule(schema):
        return inserts.after_evictions(old, final.with_origins(origins), inserted, deleted)
    return origins


def _renamed_copy(work: Work, original: TableValue) -> TableValue | None:
    """Find the copy of `original` that the transaction renamed, as the last step of a rebuild.

    A table counts as the copy only if it took over column ids when the original was dropped.
    """
    ids = {column.id for column in original.schema.columns}
    gone = (
        table for table in work.base.in_order() if table.schema.folded not in work.result.tables
    )
    return next((t for t in gone if not ids.isdisjoint(c.id for c in t.schema.columns)), None)


def _committed(state: State, branch: str) -> SnapshotValue:
    return state.commit(state.branch(branch).head).snapshot


def _inherit_identities(
    dropped: TableValue,
    snapshot: SnapshotValue,
    state: State,
    branch: str,
    inserts: Inserts,
    context: SqlContext,
) -> SnapshotValue:
    """Pass the identities of a dropped table's columns and rows on to its copy, if it has one.

    A rebuild may take several transactions. The copy is the newest uncommitted table that fits.
    """
    copies = [
        table
        for table in snapshot.in_order()
        if table.schema.id not in _committed(state, branch).catalog.ids
        and 0 < table.rows.size == dropped.rows.size
        and kept_names(dropped.schema, table.schema)
    ]
    if not copies:
        return snapshot
    copy = as_copy_of(dropped, copies[-1])
    if not copy.schema.key:
        copy = as_replacement_of(state, dropped, copy, context.store.spill())
    return snapshot.with_table(copy.with_origins(inserts.of_migration(dropped, copy)))


def _renumbered(
    old: TableValue, new: TableValue, inserted: Collection[Key], last: int
) -> TableValue:
    """Give the new rows of a keyless table row numbers above `last`, which no branch has used."""
    if min(inserted, default=last + 1) > last:
        return new
    fresh = {
        key: row
        for key in sorted(inserted)
        if (row := new.rows.get(key)) is not None and not same_row(old.rows.get(key), row)
    }
    if not fresh or min(fresh) > last:
        return new
    edits: dict[Key, Row | None] = dict.fromkeys(fresh)
    edits.update(enumerate(fresh.values(), max(last, new.sequence) + 1))
    return new.edited(edits)


def _refuse_collisions(
    state: State, old: TableValue, new: TableValue, inserted: Collection[Key], floor: int
) -> None:
    """Fail the commit if a branch already has an AUTOINCREMENT key that this transaction drew.

    Another process may have drawn the same key since this transaction read the counter as `floor`.
    """
    last = state.last_key(old)
    suspects = [key for key in inserted if floor < key <= last and new.rows.get(key) is not None]
    for name, branch in state.branches.items() if suspects else ():
        for table in branch.snapshot.in_order():
            if table.schema.id == new.schema.id and any(
                table.rows.get(key) is not None for key in suspects
            ):
                raise _retry(f"branch {name!r} took the same key of {new.schema.name!r} meanwhile")
