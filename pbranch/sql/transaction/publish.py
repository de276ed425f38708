"""Putting what an SQL transaction committed onto its branch."""

import sqlite3
from collections.abc import Collection, Mapping
from typing import NamedTuple

from pbranch.identity.counterparts import paired_tables
from pbranch.identity.table_replacement import as_copy_of, kept_names, replacing
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import State
from pbranch.model.table import TableValue
from pbranch.rowmap.cells import Key, Row, same_row
from pbranch.sql.context import SqlContext
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot


class Work(NamedTuple):
    """One transaction. Tables go by id."""

    base: SnapshotValue
    result: SnapshotValue
    inserted: Mapping[int, Collection[Key]]
    fresh: Collection[int]  # made anew, so their row numbers say nothing
    floors: Mapping[int, int]  # the key after which AUTOINCREMENT was told to go on
    foreign_keys: bool


def publish(context: SqlContext, branch: str, work: Work) -> None:
    """If the branch has moved, merge with it. A cell that both changed fails the commit."""

    def change(draft: Draft) -> None:
        state = draft.state
        current = state.branch(branch).snapshot
        result = _with_final_rows(context, state, branch, work)
        if not current.shares(work.base):
            result = _merged(context, branch, PinnedSnapshot(current, state.archive), result, work)
        draft.replace(branch, result)

    context.store.write(change)


def _merged(
    context: SqlContext, branch: str, ours: PinnedSnapshot, theirs: SnapshotValue, work: Work
) -> SnapshotValue:
    # Most commits find the branch where they left it.
    from pbranch.merge.conflict import ConflictResolver, MergeStopped, in_order
    from pbranch.merge.snapshots import Base
    from pbranch.merge.three_way import merge
    from pbranch.sql.constraints.conflicts import merge_check

    resolver = ConflictResolver()
    check = merge_check(context.checker, ours, theirs, foreign_keys=work.foreign_keys)
    try:
        result = merge(Base(work.base), ours.snapshot, theirs, "exclusive", resolver, check)
        if resolver.open:
            raise MergeStopped(in_order(resolver.open))
    except MergeStopped as error:
        raise _retry(f"branch {branch!r} changed meanwhile ({error})") from None
    return result


def _retry(cause: str) -> sqlite3.Error:
    return sqlite3.OperationalError(f"{cause}: the transaction was rolled back, so try it again")


def _with_final_rows(context: SqlContext, state: State, branch: str, work: Work) -> SnapshotValue:
    """Keys are final only now that no other writer can generate any."""
    result = work.result
    pairs = paired_tables(work.base, work.result)
    for old, new in pairs:
        if new is None or new is old:
            continue
        table, schema = new, new.schema
        inserted = work.inserted.get(schema.id, ())
        refilled = new.rows.size > 0 and (
            (old is not None and not old.rows.size)
            or (
                not schema.key
                and new.rows.size <= len(inserted)
                and all(key in inserted for leaf in new.rows.leaves() for key in leaf)
            )
        )
        earlier = old
        if (schema.id in work.fresh or refilled) and not (old and old.rows.size):
            # It was dropped or emptied in an earlier transaction.
            earlier = _committed(state, branch).tables.get(schema.folded) or old
        if earlier and (schema.id in work.fresh or (refilled and earlier.schema != schema)):
            table = as_copy_of(earlier, new)
        if schema.id in work.fresh or (refilled and not schema.key):
            table = replacing(state, old if schema.key else earlier, table, context.store.spill())
        elif not schema.key and old:
            table = _renumbered(old, new, inserted, state.last_key(old))
        elif schema.autoincrement and old:
            _refuse_collisions(state, old, new, inserted, work.floors.get(schema.id, 0))
        if table is not new:
            result = (result.with_rows if table.schema is schema else result.with_table)(table)
    for old, new in pairs:
        if old and not new:
            result = _inherit_column_ids(old, result, _committed(state, branch))
    return result


def _committed(state: State, branch: str) -> SnapshotValue:
    return state.commit(state.branch(branch).head).snapshot


def _inherit_column_ids(
    dropped: TableValue, snapshot: SnapshotValue, committed: SnapshotValue
) -> SnapshotValue:
    """A rebuild may take several transactions. When it drops the original, the newest
    uncommitted table that could be its copy takes over the identities of its columns."""
    copies = [
        table
        for table in snapshot.in_order()
        if table.schema.id not in committed.catalog.ids
        and 0 < table.rows.size == dropped.rows.size
        and kept_names(dropped.schema, table.schema)
    ]
    return snapshot.with_table(as_copy_of(dropped, copies[-1])) if copies else snapshot


def _renumbered(
    old: TableValue, new: TableValue, inserted: Collection[Key], last: int
) -> TableValue:
    """Give new rows of a table without a key numbers that no branch has ever used."""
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
    """Another process may have drawn the same key since this transaction learnt the last one."""
    last = state.last_key(old)
    suspects = [key for key in inserted if floor < key <= last and new.rows.get(key) is not None]
    for name, branch in state.branches.items() if suspects else ():
        for table in branch.snapshot.in_order():
            if table.schema.id == new.schema.id and any(
                table.rows.get(key) is not None for key in suspects
            ):
                raise _retry(f"branch {name!r} took the same key of {new.schema.name!r} meanwhile")
