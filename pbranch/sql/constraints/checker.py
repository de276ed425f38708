"""Finding the constraints that a new snapshot breaks and the old one did not.

A check starts from the old rows, lets SQLite try the changes, and rolls them back. It looks only at
what the changes can break, which `table_rules.py` works out. Many changes can be tried by
themselves, in an empty table. The others need whole tables, in a working copy that stays open from
one check to the next.

An *orphan* is a row whose foreign key finds no parent. An orphan that the old snapshot already had
is not reported.
"""

import sqlite3
from collections.abc import Mapping
from contextlib import closing, suppress
from functools import partial
from itertools import islice
from typing import NamedTuple

from pbranch.errors import ConstraintError, brief
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.rowmap.cells import Key
from pbranch.rowmap.trie import EMPTY, RowMap
from pbranch.schema.definitions import Catalog, Schema
from pbranch.sql.constraints.table_rules import rules_of
from pbranch.sql.constraints.violations import Suspects, Violation, orphans, refused
from pbranch.sql.working_copy.internal_cursor import InternalCursor
from pbranch.sql.working_copy.mirror import Mirror
from pbranch.sql.working_copy.workspace import Workspace, prepare_temporary
from pbranch.storage.pinned import PinnedSnapshot
from pbranch.storage.store import Store
from persistence import forks

_AT_ONCE = 10_000  # how many changed rows are tried in one batch


class _Needs(NamedTuple):
    """What a check must look at. The two sets hold the folded names of tables."""

    alone: set[str]  # tables whose changed rows can be tried in an empty table
    whole: set[str]  # tables whose changed rows must be tried among all their other rows
    children: dict[Schema, Suspects]  # tables to search for orphans


class Checker:
    """Checks changes against constraints, and keeps its working copies for the next check."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._idle: list[_WholeTables] = []

    def forget(self) -> None:
        """Close the idle working copies."""
        with suppress(IndexError):
            while True:
                self._idle.pop().close()

    def require(
        self, before: PinnedSnapshot, after: SnapshotValue, foreign_keys: bool = True
    ) -> None:
        """Raise ConstraintError for the first constraint that `after` newly breaks."""
        for found in self.violations(before, after, foreign_keys):
            raise ConstraintError(
                f"row {brief(found.key)} of {found.schema.name!r}: {found.reason}"
            )

    def violations(
        self,
        before: PinnedSnapshot,
        after: SnapshotValue,
        foreign_keys: bool,
        sound: Mapping[str, RowMap] | None = None,
    ) -> list[Violation]:
        """List the constraints that `after` breaks and `before` did not.

        Only changed rows are tried, unless a table has new rules. Then all its rows are, except
        those that `sound` gives, by folded name, as known to be valid.
        """
        old = before.snapshot
        kept = {n: old.tables[n].rows for n in after.tables if has_same_rules(old, after, n)}
        kept |= sound or {}
        start = {n: TableValue(t.schema, kept.get(n, EMPTY)) for n, t in after.tables.items()}
        redefined = [
            n for n, t in old.tables.items() if n not in kept and (t.rows.size or n not in start)
        ]
        needs = _needs(redefined, start, after, foreign_keys)
        found = [
            violation
            for name in sorted(needs.alone)
            for violation in _each_alone(start[name], after.tables[name], after.catalog)
        ]
        if needs.whole or needs.children:
            found += self._among_others(before, start, after, needs)
        return found

    def _among_others(
        self,
        before: PinnedSnapshot,
        start: dict[str, TableValue],
        after: SnapshotValue,
        needs: _Needs,
    ) -> list[Violation]:
        """Run the checks that need whole tables, in an idle working copy or a new one."""
        wanted: SnapshotValue | None = without_triggers_and_views(
            list(start.values()), after.catalog
        )
        while True:
            # A copy leaves `_idle` while in use, so that a half updated one is never used again.
            tables = None
            with suppress(IndexError):
                tables = self._idle.pop()
            if tables and wanted and tables.workspace.is_worth_exchanging(wanted):
                tables.close()
                tables = None
            if tables is None:
                tables = _WholeTables(self._store, wanted)
                tables.workspace.lend_through(self.forget)
            try:
                if tables.workspace.is_sound():
                    found = _with_all_rows(tables.start(), before, start, after, needs)
                    tables.workspace.note_writes()
                    tables.workspace.note_size()
                    if not tables.workspace.damaged:
                        self._idle.append(tables)
                        return found
            except BaseException as error:
                if not tables.workspace.has_caused(error):
                    tables.workspace.damaged = True  # so that the cache does not keep it
                    tables.close()
                    raise
            tables.close()
            wanted = None  # a kept copy failed, so go on without one


class _WholeTables:
    """A working copy for checks, with its workspace. `start` opens it on first use."""

    def __init__(self, store: Store, wanted: SnapshotValue | None) -> None:
        self.workspace = Workspace(store, wanted)
        self._mirror: Mirror | None = None
        forks.on_fork(self, forks.keep_forever)

    def start(self) -> Mirror:
        if self._mirror is None:
            self._mirror = _mirror_at(self.workspace.location)
            self.workspace.start(self._mirror)
        return self._mirror

    def close(self) -> None:
        mirror, self._mirror = self._mirror, None
        if mirror is not None:
            self.workspace.leave()
            mirror.internal.connection.close()
        self.workspace.put_back()

    def __del__(self) -> None:
        if "_mirror" in vars(self):
            self.close()


def _needs(
    redefined: list[str], start: dict[str, TableValue], after: SnapshotValue, foreign_keys: bool
) -> _Needs:
    """Work out what to check for the changes from the tables `start` to the snapshot `after`.

    `redefined` names the old tables that were dropped or got new rules. Any child of those may have
    lost its parent.
    """
    catalog = after.catalog
    changed, whole, doubtful = set(), set(), {}
    parents: dict[str, list[Key] | None] = dict.fromkeys(redefined)
    for name in catalog.guarded & start.keys():
        table = after.tables[name]
        changes = partial(rowdiff.changes, start[name].rows, table.rows)
        if next(changes(), None) is None:
            continue
        changed.add(name)
        rules = rules_of(table.schema, catalog)
        if rules is None:  # SQLite cannot read its definition, and loading it will say why
            whole.add(name)
            continue
        reach = rules.reach(changes(), after if foreign_keys else None)
        doubtful[name] = reach.doubtful
        if reach.unique:
            whole.add(name)
        if reach.children and name not in parents:
            parents[name] = [key for key, _, row in changes() if row is None]
    children = {
        schema: Suspects(doubtful.get(schema.folded, []), parents)
        for schema in catalog.schemas
        if foreign_keys
        and schema.parents
        and (doubtful.get(schema.folded) or not parents.keys().isdisjoint(schema.parents))
    }
    whole |= changed & _involved(list(children))
    return _Needs(changed - whole, whole, children)


def _each_alone(before: TableValue, after: TableValue, catalog: Catalog) -> list[Violation]:
    """Try a table's changed rows in an empty table, and list the violations."""
    schema = after.schema
    found: list[Violation] = []
    changes = rowdiff.changes(before.rows, after.rows)
    mirror = _mirror_at(":memory:")
    with closing(mirror.internal.connection):
        mirror.follow(SnapshotValue.of([TableValue(schema)], catalog.indexes(schema)))
        mirror.load([schema.folded])
        while some := [(key, None, row) for key, _, row in islice(changes, _AT_ONCE)]:
            mirror.internal.run("BEGIN")
            rows = ((key, row) for key, _, row in some if row is not None)
            if not mirror.internal.accepts(mirror.insert_all, schema, rows):
                found += refused(mirror, schema, partial(iter, some))
            mirror.internal.run("ROLLBACK")
    return found


def _with_all_rows(
    mirror: Mirror,
    before: PinnedSnapshot,
    start: dict[str, TableValue],
    after: SnapshotValue,
    needs: _Needs,
) -> list[Violation]:
    """Try the changes in a mirror that has whole tables, list the violations, and roll back."""
    old = before.snapshot
    mirror.follow(without_triggers_and_views(list(start.values()), after.catalog), before.keep)
    mirror.load(needs.whole | _involved(list(needs.children)))
    mirror.internal.run("BEGIN")
    found, loosened = [], mirror.schema.loosened()
    for name in sorted(needs.whole):
        broken = _try_changes(mirror, start[name], after.tables[name])
        found += (
            violations_of_changes(start[name], after.tables[name], after.catalog)
            if name in loosened
            else broken
        )
    lost = [
        v for child, suspects in needs.children.items() for v in orphans(mirror, child, suspects)
    ]
    mirror.internal.run("ROLLBACK")
    if lost:
        ids = {orphan.schema.id for orphan in lost}
        children = [s for s in old.catalog.schemas if s.id in ids]
        mirror.follow(without_triggers_and_views(old.in_order(), old.catalog), before.keep)
        mirror.load(_involved(children))
        known = {orphan_id(v) for s in children for v in orphans(mirror, s, needs.children.get(s))}
        found += [orphan for orphan in lost if orphan_id(orphan) not in known]
    return found


def _mirror_at(location: str, finds_suspects: bool = False) -> Mirror:
    connection = sqlite3.connect(location, uri=True, isolation_level=None, check_same_thread=False)
    return Mirror(
        InternalCursor(connection).create_temp_table(), lenient=True, finds_suspects=finds_suspects
    )


def scratch_mirror(*, finds_suspects: bool = False) -> Mirror:
    """Make a mirror whose database is in memory until it grows large. The caller closes it."""
    mirror = _mirror_at("", finds_suspects)
    prepare_temporary(mirror)
    return mirror


def violations_of_changes(
    before: TableValue, after: TableValue, catalog: Catalog
) -> list[Violation]:
    """List the changed rows that a table refuses, even if its other rows are invalid. O(rows)."""
    empty = TableValue(after.schema)
    changed = [key for key, _, _ in rowdiff.changes(before.rows, after.rows)]
    others = before.edited(dict.fromkeys(changed))
    mirror = scratch_mirror()
    with closing(mirror.internal.connection):
        mirror.follow(SnapshotValue.of([empty], catalog.indexes(after.schema)))
        _try_changes(mirror, empty, others)
        return _try_changes(mirror, others, after)


def has_same_rules(old: SnapshotValue, new: SnapshotValue, name: str) -> bool:
    """Return whether rows that are valid in a table of `old` are valid in that table of `new`."""
    was, schema = old.tables.get(name), new.tables[name].schema
    rules = [{i.sql for i in side.catalog.indexes(schema) if i.guards} for side in (old, new)]
    return was is not None and was.schema.sql == schema.sql and rules[0] >= rules[1]


def without_triggers_and_views(tables: list[TableValue], catalog: Catalog) -> SnapshotValue:
    """Return a snapshot of these tables and the catalog's indexes, with no other objects."""
    indexes = [item for item in catalog.objects if item.kind == "index"]
    return SnapshotValue.of(sorted(tables, key=lambda table: table.schema.name), indexes)


def _involved(children: list[Schema]) -> set[str]:
    """Return the folded names of these child tables and of their parents."""
    return {name for schema in children for name in (schema.folded, *schema.parents)}


def orphan_id(orphan: Violation) -> tuple[object, ...]:
    """Return a value by which the same orphan is recognised in two snapshots."""
    return orphan.schema.id, orphan.key, orphan.parent and orphan.parent.cells


def _try_changes(mirror: Mirror, before: TableValue, after: TableValue) -> list[Violation]:
    return list(refused(mirror, after.schema, partial(rowdiff.changes, before.rows, after.rows)))
