"""Giving origins to the rows that a write adds to a branch.

A row under a number that was never used is new. Whether one under a used number is the row that had
it before depends on how it was written:

- A put or an import names its keys, so the row is the same. If the old one's deletion has been
  committed, that is in doubt.
- So does a migration that makes a table again, unless SQLite seems to have drawn them.
- A row that SQL inserts in place of one that it deleted is the same if it is equal. Otherwise it is
  new if it has another name (see `likeness.py`), and else in doubt.
- Where SQL empties and refills a whole table, the same name is enough, or without names the key.
"""

from collections.abc import Collection
from functools import cache, cached_property

from pbranch.identity.counterparts import counterpart, paired_tables
from pbranch.identity.keys import same_key_columns
from pbranch.identity.legacy import Lineage, as_commit
from pbranch.identity.likeness import Likeness, renamed_last_rows
from pbranch.identity.new_rows import Verdict, by_number, tagged_by_content, with_new_rows
from pbranch.model.origins import Origins, named, new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff


class Inserts:
    """Works out the origins of tables after one write, which started from `before`."""

    def __init__(self, state: State, before: BranchValue, tag: int) -> None:
        self._state = state
        self._before = before
        self._tag = tag

    @cached_property
    def _committed(self) -> SnapshotValue:
        return self._state.commit(self._before.head).snapshot

    def _last_committed(self, table: TableValue) -> TableValue | None:
        found = counterpart(self._committed, self._before.snapshot, table, "")
        return found if found and same_key_columns(found.schema, table.schema) else None

    def _start(self, old: TableValue | None, new: TableValue) -> TableValue:
        """What to compare the new table with: the old one with its origins, if keyed alike."""
        if old is None or not same_key_columns(old.schema, new.schema):
            rekeyed = old is not None and old.rows.size and new.schema.key
            return new.with_origins(by_number(new)) if rekeyed else TableValue(new.schema)
        origins = old.origins
        if not origins and (old.schema.is_numbered or new.schema.is_numbered):
            origins = Lineage(self._state.commit).table(as_commit(self._before), old).origins
        if new.schema.is_numbered and not old.schema.is_numbered:
            return new.with_origins(origins or by_number(new))
        return old.with_origins(origins)

    def of_named_keys(
        self, old: TableValue | None, new: TableValue, written: Collection[int] | None = None
    ) -> Origins:
        """For a put or an import. Giving the keys that were `written` saves a walk."""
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
        """For a table that SQL made again with another definition, and filled."""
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
        """For a virtual table, which updates a row by deleting and inserting it."""
        return self.with_doubts(old, new, renamed_last_rows(old, new) if old else ())

    def _of_other_keys(self, old: TableValue | None, new: TableValue) -> Origins:
        """A key that becomes text keeps its origins, so that older branches can still be paired."""
        kept = old and (old.origins or old.schema.is_numbered) and len(new.schema.key) == 1
        return self._start(old, new).origins if kept else Origins()

    def of_sql(
        self,
        old: TableValue | None,
        new: TableValue,
        deleted: Collection[int] | None,
        inserted: Collection[int] | None,
    ) -> Origins:
        """For an SQL transaction that deleted and inserted these keys.

        `deleted` is None if the table was made afresh, and `inserted` if they were not all noted.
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
        if deleted is None:  # equal rows would be judged the same anyway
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

        # A number may be drawn again, and its new row must not get the origin of its old one.
        tag = new_tag() if deleted or _has_lost_last_row(start) else self._tag
        if inserted is None:
            origins = with_new_rows(start, new, tag, judge, deleted)
        else:
            # A row that REPLACE wrote over another was not deleted, and stays the same one.
            suspects = (n for n in inserted if n in deleted or start.rows.get(n) is None)
            origins = with_new_rows(start, new, tag, judge, suspects, only_suspects=True)
        is_first_fill = not start.origins and not self._last_committed(start)
        return tagged_by_content(start, new, origins) if is_first_fill else origins

    def after_evictions(
        self, old: TableValue, new: TableValue, inserted: Collection[int], deleted: Collection[int]
    ) -> Origins:
        """Add to the origins from `of_sql` the doubts that REPLACE leaves.

        No delete is noted for a row that it evicts through a UNIQUE column. A later insert that
        draws that row's id then looks like a REPLACE that names the id.
        """
        schema = new.schema
        if not (old.schema.is_numbered and schema.is_numbered) or schema.generates_keys:
            return new.origins
        doubts = [n for n in Likeness(old, new).replaceable() if n in inserted and n not in deleted]
        return self.with_doubts(new, new, doubts) if doubts else new.origins

    def with_doubts(
        self, old: TableValue | None, new: TableValue, doubts: Collection[int]
    ) -> Origins:
        """For a write that left no trace of its deletes. The rows under `doubts` may be others."""
        if not new.schema.is_numbered:
            return self._of_other_keys(old, new)
        start = self._start(old, new)

        def judge(number: int) -> Verdict:
            return Verdict.NEW if start.rows.get(number) is None else Verdict.DOUBTFUL

        tag = new_tag() if doubts or _has_lost_last_row(start) else self._tag
        return with_new_rows(start, new, tag, judge, doubts)

    def imported(self, after: SnapshotValue) -> SnapshotValue:
        """Give each table of a snapshot that an import made its origins."""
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
        """An import into a keyless table takes the numbers of rows that other branches have."""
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
    latest = table.origins.latest
    return bool(latest and not table.schema.generates_keys and table.rows.get(latest.last) is None)
