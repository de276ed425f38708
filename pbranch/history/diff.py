"""The diff of two snapshots: the changes to rows and definitions that turn one into the other.

Tables and columns are matched by identity, so a rename changes no row. Rows are matched by key
alone, and not by origin.
"""

from collections.abc import Iterable, Iterator
from itertools import zip_longest
from operator import add, itemgetter
from typing import Literal

from msgspec import Struct

from pbranch.identity.counterparts import counterparts, only_converted, paired_tables
from pbranch.identity.keys import collator, keyed_as, respellings, same_key_columns
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import TableValue
from pbranch.rowmap import bulk, rowdiff
from pbranch.rowmap.cells import Cell, Key, Row, key_cells, key_order, same_cell, same_row
from pbranch.rowmap.json_text import to_json
from pbranch.rowmap.trie import EMPTY, Change, RowMap
from pbranch.rowmap.views import widened
from pbranch.schema import added_columns
from pbranch.schema.definitions import Column, Schema
from pbranch.schema.sqltext import words


class Comparison:
    """Compares the rows of one table under two definitions, matching columns by identity.

    Attributes:
        name: The table's name in the later definition.
        plain: Whether both definitions have the same non-key columns, so that rows compare
            directly.
        pairs: Each non-key column as (before, after), with None where a definition lacks it.
    """

    def __init__(self, before: Schema, after: Schema) -> None:
        self.before, self.after = before, after
        self.name = after.name
        old, new = before.value_columns, after.value_columns
        self.plain = before is after or old == new
        self.pairs: list[tuple[Column | None, Column | None]]
        if self.plain:
            self.pairs = list(zip(old, new))
        else:
            matched = counterparts(new, old)
            self.pairs = [(matched.get(column.id), column) for column in new]
            self.pairs += [(column, None) for column in old if column not in matched.values()]
        self._aligned = self.plain or self.pairs == list(zip_longest(old, new))

    def candidates(self, before: RowMap, after: RowMap) -> Iterable[Change]:
        """Return the key and both versions of each row that may differ.

        O(changes) if columns were added or dropped only at the end, and otherwise O(rows).
        """
        if self.plain:
            return rowdiff.changes(before, after)
        if not self._aligned:
            return bulk.side_by_side(before, bulk.in_order(after))
        old, new = len(self.before.value_columns), len(self.after.value_columns)
        before = widened(before, added_columns.tail(self.before, self.after))
        after = widened(after, added_columns.tail(self.after, self.before))
        changes = rowdiff.changes(before, after)
        return ((key, was and was[:old], now and now[:new]) for key, was, now in changes)

    def differences(self, before: Row, after: Row) -> dict[str, tuple[Cell, Cell]]:
        """Map the newest name of each column that differs to its cells before and after.

        A column that one definition lacks counts as NULL there.
        """
        if self.plain:
            cells = zip(self.after.value_names, before, after)
            return {name: (a, b) for name, a, b in cells if a is not b and not same_cell(a, b)}
        found: dict[str, tuple[Cell, Cell]] = {}
        for column, a, b, _ in self._differing(before, after):
            found.setdefault(column.name, (a, b))
        return found

    def is_modified(self, before: Row, after: Row) -> bool:
        """Has a cell changed? An added or dropped column that holds its default is no change."""
        if self.plain:
            return not same_row(before, after)
        return any(
            in_both or not same_cell(b if a is None else a, added_columns.added_value(column))
            for column, a, b, in_both in self._differing(before, after)
        )

    def _differing(self, before: Row, after: Row) -> Iterator[tuple[Column, Cell, Cell, bool]]:
        """Yield each column that differs, its two cells, and whether both definitions have it."""
        for old, new in self.pairs:
            a = before[self.before.places[old.name][0]] if old else None
            b = after[self.after.places[new.name][0]] if new else None
            if same_cell(a, b) or (old and new and only_converted(a, old, b, new)):
                continue
            column = new or old
            assert column is not None
            yield column, a, b, bool(old and new)


class RowChange:
    """One row that was added, removed or modified.

    A `Diff` lists these. `before` is None for an added row, and `after` is None for a removed row.
    Two changes are equal if their `table`, `key`, `before` and `after` are.

    Attributes:
        key: The row's primary key, which is a tuple if it has several columns. In a table without a
            primary key, this is the row number.
    """

    __slots__ = ("_after", "_before", "_comparison", "_old_key", "key")

    def __init__(
        self,
        comparison: Comparison,
        key: Key,
        before: Row | None,
        after: Row | None,
        old_key: Key = None,
    ) -> None:
        self._old_key = old_key  # the earlier spelling of a NOCASE or RTRIM key, if it changed
        self._comparison = comparison
        self.key = key
        self._before = before
        self._after = after

    @property
    def table(self) -> str:
        """The name of the row's table. If the table was renamed, this is its new name."""
        return self._comparison.name

    @property
    def before(self) -> dict[str, Cell] | None:
        """The row before the change, or None if the row was added.

        It is a dict from column name to value, without the key columns and generated columns.
        """
        return None if self._before is None else self._comparison.before.named(self._before)

    @property
    def after(self) -> dict[str, Cell] | None:
        """The row after the change, or None if the row was removed.

        It is a dict from column name to value, without the key columns and generated columns.
        """
        return None if self._after is None else self._comparison.after.named(self._after)

    @property
    def cells(self) -> dict[str, tuple[Cell, Cell]]:
        """The cells that changed, as a dict from column name to `(before, after)`.

        For example, `{"legs": (4, 3)}`. The dict is empty for an added or removed row. A renamed
        column has its new name, and a column that was added or dropped has None where it did not
        exist. A key column appears only if its spelling changed, as from `"ann"` to `"ANN"` under
        NOCASE.
        """
        if self._before is None or self._after is None:
            return {}
        cells = self._comparison.differences(self._before, self._after)
        if self._old_key is None:
            return cells
        keys = zip(
            self._comparison.after.key_columns, key_cells(self._old_key), key_cells(self.key)
        )
        return {column.name: (a, b) for column, a, b in keys if a != b} | cells

    def _fields(self) -> tuple[object, ...]:
        return self.table, self.key, self.before, self.after

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RowChange) and self._fields() == other._fields()

    def __repr__(self) -> str:
        return "RowChange(table={!r}, key={!r}, before={!r}, after={!r})".format(*self._fields())


def comparison_of(change: RowChange) -> Comparison:
    """Return the `Comparison` behind a change, which has the table's two definitions."""
    return change._comparison


class SchemaChange(Struct, frozen=True):
    """A definition that was created, dropped or altered, with its SQL before and after.

    Attributes:
        kind: What is defined: a `"table"`, `"index"`, `"view"` or `"trigger"`, or one of three
            rarer kinds. A `"virtual table"` has no rows of its own, like a full-text index over
            another table. A `"setting"` is an option of an FTS5 table. A `"pragma"` is
            `user_version` or `application_id`.
        name: The name of the table or other object. If a table was renamed, this is its new name.
        before: The SQL of the definition before the change, or None if it was created.
        after: The SQL of the definition after the change, or None if it was dropped.
        renamed: The columns of a table that were renamed, each as `(old name, new name)`.
    """

    kind: Literal["table", "index", "view", "trigger", "pragma", "virtual table", "setting"]
    name: str
    before: str | None
    after: str | None
    renamed: tuple[tuple[str, str], ...] = ()


class DiffValue(Struct, frozen=True):
    """The changes that turn one snapshot into another.

    A diff is true if it has any changes. Rows are matched by key, so a row whose key changed is
    listed as removed and as added. Each list of rows is sorted by table, and then by key.

    Attributes:
        added: A `RowChange` for each row that only the later snapshot has.
        removed: A `RowChange` for each row that only the earlier snapshot has.
        modified: A `RowChange` for each row that both snapshots have, but with different values.
        schema: A `SchemaChange` for each definition that was created, dropped or altered.
    """

    added: list[RowChange]
    removed: list[RowChange]
    modified: list[RowChange]
    schema: list[SchemaChange]

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.modified or self.schema)

    def to_json(self) -> str:
        """Write the diff as JSON, the same as the line protocol's reply to `DIFF`.

        The object has the lists `added`, `removed` and `modified`, whose items each have a `table`
        and a key, `pk`. An added or removed row has its values in `row`. A modified row has only
        the cells that differ, in `before` and `after`. A key of several columns is an array, and a
        blob is written as `{"hex":"00ff"}`.

        If any definitions differ, a fourth list, `schema`, has the `kind`, `name`, `before` and
        `after` of each.

        Returns:
            The JSON text, on one line.
        """
        document: dict[str, list[dict[str, object]]] = {
            "added": [{"table": c.table, "pk": c.key, "row": c.after} for c in self.added],
            "removed": [{"table": c.table, "pk": c.key, "row": c.before} for c in self.removed],
            "modified": [
                {"table": c.table, "pk": c.key, **_before_and_after(c.cells)} for c in self.modified
            ],
        }
        if self.schema:
            document["schema"] = [
                {"kind": c.kind, "name": c.name, "before": c.before, "after": c.after}
                for c in self.schema
            ]
        return to_json(document)


def _before_and_after(cells: dict[str, tuple[Cell, Cell]]) -> dict[str, dict[str, Cell]]:
    return {
        side: {name: pair[place] for name, pair in cells.items()}
        for place, side in enumerate(("before", "after"))
    }


def diff(before: SnapshotValue, after: SnapshotValue) -> DiffValue:
    """Return the changes that turn the snapshot `before` into `after`.

    O(changes), except that a table which was rewritten with other columns or keys costs O(its
    rows).
    """
    result = DiffValue([], [], [], [])
    if before.shares(after):
        return result
    for old, new in _comparable_tables(before, after, bulk.in_memory):
        _add_row_changes(result, old, new)
    if before.catalog is not after.catalog:
        result.schema.extend(schema_changes(before, after))
    return result


def counts_by_table(found: DiffValue) -> dict[str, list[int]]:
    """Return how many rows were [added, removed, modified], by table name."""
    counts: dict[str, list[int]] = {}
    for place, changes in enumerate((found.added, found.removed, found.modified)):
        for change in changes:
            counts.setdefault(change.table, [0, 0, 0])[place] += 1
    return counts


def count_diff(
    before: SnapshotValue, after: SnapshotValue, spill: bulk.Spill
) -> tuple[dict[str, list[int]], list[SchemaChange]]:
    """Return the `counts_by_table` of a diff and its schema changes, without listing any rows."""
    if before.shares(after):
        return {}, []
    counts: dict[str, list[int]] = {}
    for old, new in _comparable_tables(before, after, spill):
        table = new or old
        assert table is not None
        size = table.rows.size
        found = _counts(old, new) if old and new else [size, 0, 0] if new else [0, size, 0]
        if any(found):
            earlier = counts.get(table.schema.name, (0, 0, 0))
            counts[table.schema.name] = list(map(add, earlier, found))
    return counts, list(schema_changes(before, after))


def _comparable_tables(
    before: SnapshotValue, after: SnapshotValue, spill: bulk.Spill
) -> Iterator[tuple[TableValue | None, TableValue | None]]:
    """Yield the (old, new) tables that may differ, with the old keys converted to the new types.

    A table whose key columns changed comes as one dropped table and one created table, because its
    two versions share no row.
    """
    for old, new in paired_tables(before, after):
        if not (old and new):
            yield old, new
        elif not same_key_columns(old.schema, new.schema):
            yield from ((old, None), (None, new))
        elif not (old.schema is new.schema and rowdiff.shared(old.rows, new.rows)):
            yield keyed_as(old, new.schema, spill), new


def _counts(old: TableValue, new: TableValue) -> list[int]:
    """Count the rows that were [added, removed, modified] between two versions of a table."""
    if not (old.rows.size and new.rows.size):
        return [new.rows.size, old.rows.size, 0]
    comparison = Comparison(old.schema, new.schema)
    added = removed = modified = 0
    for _, was, now in comparison.candidates(old.rows, new.rows):
        if was is None:
            added += 1
        elif now is None:
            removed += 1
        elif comparison.plain or comparison.is_modified(was, now):
            modified += 1
    collate = collator(new.schema, old.schema) if added and removed else None
    respelled = len(respellings(collate, old.rows, new.rows))
    return [added - respelled, removed - respelled, modified + respelled]


def _add_row_changes(result: DiffValue, old: TableValue | None, new: TableValue | None) -> None:
    first, last = old or new, new or old
    assert first is not None and last is not None
    before, after = old.rows if old else EMPTY, new.rows if new else EMPTY
    comparison = Comparison(first.schema, last.schema)
    collate = collator(last.schema, first.schema) if old and new else None
    old_keys = {now: was for was, now in respellings(collate, before, after)}
    found = list(comparison.candidates(before, after))
    if old_keys:
        gone = set(old_keys.values())
        found = [change for change in found if change[0] not in gone]
    try:
        found.sort(key=itemgetter(0))
    except TypeError:
        found.sort(key=lambda change: key_order(change[0]))
    for key, was, now in found:
        if old_keys and key in old_keys:
            was = before.get(old_keys[key])
            result.modified.append(RowChange(comparison, key, was, now, old_keys[key]))
        elif was is None:
            result.added.append(RowChange(comparison, key, was, now))
        elif now is None:
            result.removed.append(RowChange(comparison, key, was, now))
        elif comparison.plain or comparison.is_modified(was, now):
            result.modified.append(RowChange(comparison, key, was, now))


def schema_changes(before: SnapshotValue, after: SnapshotValue) -> Iterator[SchemaChange]:
    """Yield the definitions that differ: the tables by name, and then the other objects."""
    for old, new in paired_tables(before, after):
        table = new or old
        assert table is not None
        texts = (old.schema.sql if old else None, new.schema.sql if new else None)
        if _differ(*texts) or (old and new and _spelling(old.schema) != _spelling(new.schema)):
            renamed = _renamed(old.schema, new.schema) if old and new else ()
            yield SchemaChange("table", table.schema.name, *texts, renamed)
    old_items, new_items = ({o.id: o for o in s.catalog.objects} for s in (before, after))
    for id, item in sorted((old_items | new_items).items()):
        was, now = (items[id].sql if id in items else None for items in (old_items, new_items))
        if _differ(was, now):
            yield SchemaChange(item.kind, item.name, was, now)


def _renamed(old: Schema, new: Schema) -> tuple[tuple[str, str], ...]:
    matched = counterparts(old.columns, new.columns)
    names = [
        (column.name, matched[column.id].name) for column in old.columns if column.id in matched
    ]
    return tuple(pair for pair in names if pair[0] != pair[1])


def _differ(a: str | None, b: str | None) -> bool:
    """Do two definitions differ in more than their layout? None stands for no definition."""
    return a != b and (a is None or b is None or words(a) != words(b))


def _spelling(schema: Schema) -> list[str]:
    """Return the exact names of a table and its columns, to notice a change of letter case."""
    return [schema.name, *(column.name for column in schema.columns)]
