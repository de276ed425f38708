"""Giving origins to the rows that a write adds to a branch.

A row under a number that was never used is new. A row under a used number may or may not be the row
that had the number before. That depends on how it was written:

- A put or an import names its keys, so the row is the same. But if the old row's deletion has been
  committed, the row is in doubt.
- A migration that creates a table again also counts as naming its keys, unless SQLite seems to have
  generated them.
- A row that SQL inserts in place of a row that it deleted is the same if the two are equal.
  Otherwise it is new if it has another name (see `likeness.py`), and in doubt if not.
- Where SQL empties and refills a whole table, a row is the same if it has the same name. If the
  rows have no names, the key is enough, provided that the rows kept their keys.

Consecutive inserts on a branch share one tag, so that their rows make one span. A write that may
reuse a number draws a new tag. The rows that first fill a keyless table are tagged by their content
instead, so that two copies which each add those rows agree on them.
"""

from collections.abc import Collection
from functools import cache, cached_property

from pbranch.identity.counterparts import counterpart, paired_tables
from pbranch.identity.keys import same_key_columns
from pbranch.identity.legacy import LegacyOrigins, as_commit
from pbranch.identity.likeness import Likeness, renamed_last_rows
from pbranch.identity.new_rows import Verdict, by_number, tagged_by_content, with_new_rows
from pbranch.model.origins import Origins, named, new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff


class Inserts:
    """Works out the origins of tables after one write to a branch.

    `before` is the branch before the write, and `tag` marks the rows that the write inserts. There
    is a method for each kind of write. Each takes a table as it was (`old`, or None if there was no
    such table) and as it is now (`new`), and returns the origins for `new`.
    """

    def __init__(self, state: State, before: BranchValue, tag: int) -> None:
        self._state = state
        self._before = before
        self._tag = tag

    @cached_property
    def _committed(self) -> SnapshotValue:
        return self._state.commit(self._before.head).snapshot

    def _last_committed(self, table: TableValue) -> TableValue | None:
        """Return the table as the branch's head has it, if it has the same key columns there."""
        found = counterpart(self._committed, self._before.snapshot, table, "")
        return found if found and same_key_columns(found.schema, table.schema) else None

    def _start(self, old: TableValue | None, new: TableValue) -> TableValue:
        """Return the table to compare `new` with: normally `old`, complete with its origins.

        If there is no old table with the same key columns, that is an empty table. But where
        existing rows have only just become numbered or got their key, it is `new` itself, so that
        they do not count as inserted.
        """
        if old is None or not same_key_columns(old.schema, new.schema):
            rekeyed = old is not None and old.rows.size and new.schema.key
            return new.with_origins(by_number(new)) if rekeyed else TableValue(new.schema)
        origins = old.origins
        if not origins and (old.schema.is_numbered or new.schema.is_numbered):
            origins = LegacyOrigins(self._state.commit).table(as_commit(self._before), old).origins
        if new.schema.is_numbered and not old.schema.is_numbered:
            return new.with_origins(origins or by_number(new))
        return old.with_origins(origins)

    def of_named_keys(
        self, old: TableValue | None, new: TableValue, written: Collection[int] | None = None
    ) -> Origins:
        """Return the origins after a put or an import, in which the user named the keys.

        Passing the keys that were `written` saves comparing the two tables to find them.
        """
        if not new.schema.is_numbered:
            return self._of_other_keys(old, new)
        start = self._start(old, new)
        committed = self._last_committed(start)

        def judge(number: int) -> Verdict:
            was_there = committed and committed.rows.get(number) is not None
            return Verdict.SAME if was_there else Verdict.DOUBTFUL

        added = (number for number in written or () if start.rows.get(number) is None)
        return with_new_rows(
            start, new, named(self._tag), judge, added, only_suspects=bool(written)
        )

    def of_migration(self, old: TableValue | None, new: TableValue) -> Origins:
        """Return the origins of a table that SQL recreated with a new definition, and filled."""
        start = self._start(old, new)
        if not (new.schema.key and new.schema.is_numbered and start.rows.size):
            return self.of_named_keys(old, new)
        likeness = Likeness(start, new)
        if likeness.kept_its_keys():
            return self.of_named_keys(old, new)
        changes = rowdiff.changes(start.rows, new.rows)
        doubts = [number for number, was, now in changes if not likeness.recognises(was, now)]
        return self.with_doubts(old, new, doubts)

    def of_virtual(self, old: TableValue | None, new: TableValue) -> Origins:
        """Return the origins of a virtual table after a write.

        A virtual table updates a row by deleting and inserting it, so only the values can tell an
        update from a replacement.
        """
        return self.with_doubts(old, new, renamed_last_rows(old, new) if old else ())

    def _of_other_keys(self, old: TableValue | None, new: TableValue) -> Origins:
        """Return the origins of a table that is not numbered, which normally has none.

        A table whose integer key became text keeps its origins, so that its rows can still be
        paired with those of older branches.
        """
        kept = old and (old.origins or old.schema.is_numbered) and len(new.schema.key) == 1
        return self._start(old, new).origins if kept else Origins()

    def of_sql(
        self,
        old: TableValue | None,
        new: TableValue,
        deleted: Collection[int] | None,
        inserted: Collection[int] | None,
    ) -> Origins:
        """Return the origins after an SQL transaction that deleted and inserted the given keys.

        `deleted` is None if the table was created anew. `inserted` is None if the inserted keys
        were not all recorded.
        """
        if not new.schema.is_numbered:
            return self._of_other_keys(old, new)
        if old and old.origins and inserted is not None and not inserted:
            return old.origins
        if old and inserted and deleted == () and not _has_lost_last_row(old):
            numbers = set(inserted)
            if old.origins and new.rows.size == old.rows.size + len(numbers):  # the common case
                origins = old.origins.appended(min(numbers), max(numbers), self._tag)
                if origins is not None:
                    return origins
        start = self._start(old, new)

        @cache
        def earlier() -> list[tuple[TableValue, Likeness]]:
            return [(t, Likeness(t, new)) for t in (start, self._last_committed(start)) if t]

        kept_keys = cache(Likeness.kept_its_keys)
        refilled = new.rows.size > 1 and (deleted is None or len(deleted) >= start.rows.size)
        if deleted is None:  # unchanged rows need no check, as they would be judged the same
            deleted = rowdiff.changed_keys(start.rows, new.rows) if start.rows.size else ()

        def judge(number: int) -> Verdict:
            now = new.rows.get(number) or ()
            for table, likeness in earlier():
                if (was := table.rows.get(number)) is None:
                    continue
                if (likeness.recognises if refilled else likeness.equal)(was, now):
                    return Verdict.SAME
                if likeness.old_name(was) != likeness.new_name(now):
                    return Verdict.NEW
                return Verdict.SAME if refilled and kept_keys(likeness) else Verdict.DOUBTFUL
            return Verdict.NEW

        # SQLite may reuse a number, and the new row must not get the old row's origin.
        tag = new_tag() if deleted or _has_lost_last_row(start) else self._tag
        if inserted is None:
            origins = with_new_rows(start, new, tag, judge, deleted)
        else:
            # A row that REPLACE overwrote does not count as deleted, and keeps its origin.
            suspects = (n for n in inserted if n in deleted or start.rows.get(n) is None)
            origins = with_new_rows(start, new, tag, judge, suspects, only_suspects=True)
        is_first_fill = not start.origins and not self._last_committed(start)
        return tagged_by_content(start, new, origins) if is_first_fill else origins

    def after_evictions(
        self, old: TableValue, new: TableValue, inserted: Collection[int], deleted: Collection[int]
    ) -> Origins:
        """Put in doubt the rows that may have taken the number of a row that REPLACE evicted.

        `new` already has its origins from `of_sql`. No delete is recorded for a row that REPLACE
        evicts through a UNIQUE column. If a later insert is given that row's id, it looks like a
        REPLACE that named the id.
        """
        schema = new.schema
        if not (old.schema.is_numbered and schema.is_numbered) or schema.generates_keys:
            return new.origins  # such a table has no numbers, or never reuses one
        doubts = [
            n
            for n in Likeness(old, new).possibly_reused_numbers()
            if n in inserted and n not in deleted
        ]
        return self.with_doubts(new, new, doubts) if doubts else new.origins

    def with_doubts(
        self, old: TableValue | None, new: TableValue, doubts: Collection[int]
    ) -> Origins:
        """Return the origins after a write whose deletes were not recorded.

        The rows under the numbers in `doubts` may have been replaced, and are put in doubt.
        """
        if not new.schema.is_numbered:
            return self._of_other_keys(old, new)
        start = self._start(old, new)

        def judge(number: int) -> Verdict:
            return Verdict.NEW if start.rows.get(number) is None else Verdict.DOUBTFUL

        tag = new_tag() if doubts or _has_lost_last_row(start) else self._tag
        return with_new_rows(start, new, tag, judge, doubts)

    def imported(self, after: SnapshotValue) -> SnapshotValue:
        """Return the snapshot that an import made, with origins for each table that it changed."""
        for old, new in paired_tables(self._before.snapshot, after):
            if new is None or new is old:
                continue
            old = old or self._committed.tables.get(new.schema.folded)
            origins = self.of_named_keys(old, new)
            if not new.schema.key:
                start = self._start(old, new)
                origins = tagged_by_content(start, new, origins)
                origins = self._with_rows_of_other_branches(start, new, origins)
            after = after.with_rows(new.with_origins(origins))
        return after

    def _with_rows_of_other_branches(
        self, old: TableValue, new: TableValue, origins: Origins
    ) -> Origins:
        """Copy the origins of the imported rows that other branches already have.

        An import into a keyless table gives a row the number of an equal row on another branch.
        """
        others = [
            table
            for branch in self._state.branches.values()
            if branch.snapshot is not self._before.snapshot
            for table in branch.snapshot.in_order()
            if table.schema.id == new.schema.id and not rowdiff.shared(table.rows, old.rows)
        ]
        last = max((table.sequence for table in others), default=0)
        spans = []
        for number in rowdiff.added_integers(old.rows, new.rows, last) if others else ():
            holders = (t.origins.at(number) for t in others if t.rows.get(number) is not None)
            if span := next(holders, None):
                spans.append(span.cut(number, number))
        return origins.assigned(spans)


def _has_lost_last_row(table: TableValue) -> bool:
    """Is the table's highest-numbered row gone, so that SQLite may use its number again?"""
    latest = table.origins.latest
    return bool(latest and not table.schema.generates_keys and table.rows.get(latest.last) is None)
