"""Matching the tables, columns and rows of a checkout with those that it held at the last sync.

The file keeps no record of what its program did, so the match goes by keys and values. SQLite gives
the number of a deleted last row to the next new row, which looks just like an edit. A row that may
be either is put *in doubt*: it merges as an edit, unless the other side has used the old row too.

A row's *name* is its cells in the text columns that tell rows apart: see `identity/likeness.py`.
"""

from collections.abc import Callable, Hashable

from pbranch.checkouts.file_changes import in_order_of
from pbranch.checkouts.links import Link
from pbranch.checkouts.table_renames import renamed_tables
from pbranch.formats.apply_import import as_successor
from pbranch.identity.inserts import Inserts
from pbranch.identity.keyless import pair_equal
from pbranch.identity.likeness import Likeness, renamed_last_rows
from pbranch.model.origins import new_tag
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.state import BranchValue, State
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Key, Row


def with_base_identities(
    held: SnapshotValue,
    base: SnapshotValue,
    link: Link,
    state: State,
    note: Callable[[str], None],
    spill: bulk.Spill,
) -> SnapshotValue:
    """Return what the file holds, with the base's ids, row numbers and origins where they apply.

    The result can be committed on top of the base. It also has the base's excluded tables,
    unchanged.
    """
    tables, renamed = [], renamed_tables(link.shared(base), held)
    inserts = Inserts(state, BranchValue(link.base, base), new_tag())
    for new in held.in_order():
        old = base.tables.get(new.schema.folded) or renamed.get(new.schema.folded)
        if new is not old:
            has_rowids = bool(old and old.schema is new.schema and link.aligned)
            if not (old and old.schema is new.schema and (new.schema.key or has_rowids)):
                new = as_successor(state, base, old, new, None, note, spill)
            doubts: list[int] = []
            if old and not (old.schema.key or new.schema.key):
                new, doubts = _KeylessRows(old, new, has_rowids).numbered(state, link)
            elif old and old.schema.key and old.schema.is_numbered and new.schema.is_numbered:
                doubts = _doubtful_keys(old, new, has_rowids)
            new = new.with_origins(inserts.with_doubts(old, new, doubts))
        tables.append(new)
    tables += [base.tables[name] for name in link.excluded if name in base.tables]
    objects = [
        *held.catalog.objects,
        *(o for o in base.catalog.objects if o.table in link.excluded),
    ]
    return SnapshotValue.of(
        in_order_of(tables, [s.folded for s in base.catalog.schemas], lambda t: t.schema.folded),
        in_order_of(objects, [item.id for item in base.catalog.objects], lambda item: item.id),
    )


def _doubtful_keys(old: TableValue, new: TableValue, is_untouched: bool) -> list[int]:
    """List the keys whose rows are in doubt.

    Those are the keys that SQLite may have drawn again, and the keys whose row now has the name
    that another row had. `is_untouched` says that the program cannot have rebuilt the table.
    """
    if old.schema.is_virtual:
        return renamed_last_rows(old, new)
    likeness = Likeness(old, new)
    doubts = likeness.possibly_reused_numbers() if new.schema.integer_key else []
    # AUTOINCREMENT draws a key again only if its counter was reset, by a rebuild or to start over.
    if new.schema.autoincrement and is_untouched and not 1 < len(doubts) == new.rows.size:
        doubts = doubts if new.sequence < old.sequence else []
    old_names, new_names = set(), {}
    for key, was, now in rowdiff.changes(old.rows, new.rows):
        if was is not None and not likeness.recognises(was, now):
            old_names.add(likeness.old_name(was))
            if now is not None:
                new_names[key] = likeness.new_name(now)
    return doubts + [key for key, name in new_names.items() if name and name in old_names]


class _KeylessRows:
    """Finds the old row numbers of the rows that changed in a keyless table.

    With `has_rowids`, the new table is keyed by the file's rowids, and the old table's row numbers
    were the file's rowids too. Otherwise the new table's unchanged rows already have their old
    numbers, and its other rows have new ones.
    """

    def __init__(self, old: TableValue, new: TableValue, has_rowids: bool) -> None:
        self._old, self._new, self._has_rowids = old, new, has_rowids
        self._likeness = Likeness(old, new)
        self._gone: dict[int, Row] = {}  # the old rows that have no match yet
        self._came: dict[int, Row] = {}  # the new rows that have no match yet
        self._edits: dict[Key, Row | None] = {}
        for key, was, now in rowdiff.changes(old.rows, new.rows):
            if was is not None and now is not None and not has_rowids:
                continue
            if self._likeness.recognises(was, now):
                continue
            if was is not None:
                self._gone[key] = was
            if now is not None:
                self._came[key], self._edits[key] = now, None

    def numbered(self, state: State, link: Link) -> tuple[TableValue, list[int]]:
        """Return the new table with its final row numbers, and the numbers that are in doubt."""
        likeness, unplaced = self._likeness, len(self._came)
        if self._has_rowids:
            self._match(lambda row: row, lambda row: row)
        if self._gone and likeness.has_names:
            self._match(likeness.old_name, likeness.new_name)
        doubts = []
        if self._has_rowids and len(self._came) == unplaced:  # no row has moved, so rowids hold
            last = set(likeness.possibly_reused_numbers())
            for number in self._gone.keys() & self._came.keys():
                self._place(number, number)
                doubts += [number] * (number in last)
        else:
            for old, new in zip(self._most_contested(state, link), sorted(self._came)):
                self._place(old, new)
                doubts.append(old)
        # The file numbers a row after its own last, which another branch may have used.
        first = state.last_key(self._old) + 1
        if self._has_rowids and min(self._came, default=first) < first:
            first = max(first, self._new.sequence + 1)
            self._edits.update(enumerate(map(self._came.get, sorted(self._came)), first))
        else:
            self._edits.update(self._came)
        return self._new.edited(self._edits), doubts

    def _match(self, of_old: Callable[[Row], Hashable], of_new: Callable[[Row], Hashable]) -> None:
        """Pair the unmatched old and new rows for which the two functions give the same value."""
        came = ((of_new(self._came[number]), number) for number in sorted(self._came))
        gone = ((of_old(self._gone[number]), number) for number in sorted(self._gone))
        for new, old in list(pair_equal(came, gone)):
            self._place(old, new)

    def _place(self, old: int, new: int) -> None:
        """Give the new row numbered `new` the number of the old row `old`."""
        del self._gone[old]
        self._edits[old] = self._came.pop(new)

    def _most_contested(self, state: State, link: Link) -> list[int]:
        """List the unmatched old rows, starting with those that the branch changed or deleted."""
        branch = state.branches.get(link.branch)
        tables = branch.snapshot.in_order() if branch else ()
        ours = next((t.rows for t in tables if t.schema.id == self._old.schema.id), self._old.rows)
        return sorted(self._gone, key=lambda n: (ours.get(n) == self._gone[n], n))
