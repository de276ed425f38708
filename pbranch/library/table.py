"""A table of a branch or snapshot, as a mapping."""

from collections.abc import (
    Callable,
    ItemsView,
    Iterable,
    Iterator,
    Mapping,
    MutableMapping,
    ValuesView,
)
from functools import cached_property
from itertools import chain
from typing import Any

from pbranch.errors import Error, InputError, NotFoundError, brief
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.table import TableValue, lookup_key
from pbranch.model.write_batch import Frame, is_frame
from pbranch.operations.open_database import OpenDatabase
from pbranch.operations.rows import RowWriter
from pbranch.rowmap.cells import Key, Row, cast, to_cell
from pbranch.schema.definitions import Schema
from pbranch.storage.draft import Draft
from pbranch.storage.pinned import PinnedSnapshot

Values = Mapping[str, object]


class Table(MutableMapping[Any, dict[str, Any]]):
    """A table of a branch or snapshot, as a mapping from keys to rows.

    Get one as `branch[name]`. It works like a dict whose keys come in order. A key of several
    columns is a tuple, and a table without a key is keyed by row numbers. A row is a dict of the
    columns outside the key. It is your own copy, so changing it changes nothing in the table.

    `table[key]` and `del table[key]` raise `NotFoundError`, a `KeyError`, if there is no such row.
    `table[key] = values` replaces the whole row, so the columns that it leaves out take their
    defaults. Every write is in the file when it returns, and on a snapshot raises `ReadOnlyError`.

    On a branch the table always shows the current rows. A loop over it sees those of the moment
    when the loop began.
    """

    def __init__(
        self, opened: OpenDatabase, source: str | PinnedSnapshot, ref: str, table: TableValue
    ) -> None:
        self._opened = opened
        self._ref = ref
        self._branch = source if isinstance(source, str) else ""
        self._fixed = None if isinstance(source, str) else source  # a snapshot's
        self._name = table.schema.name
        # The last lookup, good while the map of branches is the same object.
        self._found: tuple[object, TableValue] = (None, table)

    @cached_property
    def _writer(self) -> RowWriter:
        return RowWriter(self._opened, self._branch, self._name)

    def _pinned(self) -> tuple[TableValue, object]:
        """The table as it is now, and what keeps its nodes from the collector."""
        if self._fixed:
            return self._found[1], self._fixed
        state = self._opened.store.read()
        branches, table = self._found
        if branches is not state.branches:
            table = state.branch(self._branch).snapshot.table(self._name)
            self._found = state.branches, table
        return table, state.archive

    @property
    def name(self) -> str:
        """The table's name, spelled as in its definition."""
        return schema_of(self).name

    @property
    def columns(self) -> dict[str, str]:
        """A dict from each column's name to its declared type. It includes the key's columns."""
        return {c.name: c.type for c in schema_of(self).stored_columns}

    @property
    def key(self) -> tuple[str, ...]:
        """The names of the key's columns, or none if the table is keyed by row numbers."""
        schema = schema_of(self)
        return tuple(schema.columns[place].name for place in schema.key)

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return (
            self._shown(reprs.of_table)
            or f"<Table {self._name!r} of {self._ref!r}, closed or gone>"
        )

    def _repr_html_(self) -> str | None:
        from pbranch.render.html import notebook

        return self._shown(notebook.of_table)

    def _shown(self, way: Callable[[TableValue, str], str]) -> str | None:
        try:
            table, _keep = self._pinned()
            return way(table, f"{'snapshot' if self._fixed else 'branch'} {self._ref!r}")
        except Error:
            return None

    def __len__(self) -> int:
        return self._pinned()[0].rows.size

    def __getitem__(self, key: object) -> dict[str, Any]:
        if self._fixed:
            table = self._found[1]
        else:
            table, _keep = self._pinned()
        schema = table.schema
        row = table.rows.get(
            key if type(key) is int and schema.integer_key else lookup_key(schema, key)
        )
        if row is None:
            raise self._no_row(key)
        return schema.named(row)

    def _no_row(self, key: object) -> NotFoundError:
        return NotFoundError(f"no row {brief(key)} in table {self._name!r}")

    def __iter__(self) -> Iterator[Any]:
        return self._scan(lambda schema, key, row: key)

    def items(self) -> ItemsView[Any, dict[str, Any]]:
        """View the rows with their keys, as a dict does.

        Returns:
            The (key, row) pairs, in key order.
        """
        return _Items(self)

    def values(self) -> ValuesView[dict[str, Any]]:
        """View the rows without their keys, as a dict does.

        Returns:
            The rows, in key order.
        """
        return _Values(self)

    def _scan(self, shape: Callable[[Schema, Key, Row], Any]) -> Iterator[Any]:
        def scan(table: TableValue, _keep: object) -> Iterator[Any]:
            for key, row in table.rows.items(table.schema.integer_key):
                yield shape(table.schema, key, row)

        return scan(*self._pinned())

    def find(self, column: str, value: object) -> list[Any]:
        """Find the rows that hold a value in one column.

        The first call for a column reads the whole table, and builds an index in memory. Later
        calls cost only the matches, and the changes made since.

        Args:
            column: The column's name.
            value: The value to look for. None finds NULL.

        Returns:
            The keys of those rows, in order.

        Raises:
            NotFoundError: There is no such column.
        """
        table, keep = self._pinned()
        found = table.schema.column(column)
        cell = cast(to_cell(value), found.affinity)
        return self._opened.indexes.find((self._ref, not self._fixed), table, keep, found, cell)

    def put(self, key: object, values: Values | None = None) -> None:
        """Add a row, or change some cells of an existing one.

        Args:
            key: The row's key.
            values: Values by column name. A column that is left out keeps its value, or in a new
                row takes its default.

        Raises:
            InputError: A key or a value does not fit its column's type.
            NotFoundError: There is no such column.
            ConstraintError: The write would break a constraint.
        """
        self._writer.put(key, values)

    def put_many(
        self, rows: Iterable[tuple[object, Values]] | Mapping[Any, Values] | Frame
    ) -> None:
        """Put many rows in one write, which takes effect wholly or not at all.

        Args:
            rows: (key, values) pairs or a mapping of them, each as for `put`. Or a data frame that
                has the key's columns.

        Raises:
            InputError: A key or a value does not fit its column's type.
            NotFoundError: There is no such column.
            ConstraintError: The write would break a constraint.
        """
        if isinstance(rows, Mapping) or not is_frame(rows):
            self._writer.put_all(_pairs(rows), whole=False)
            return
        from pbranch.formats.frames import from_frame, to_pairs

        sheet = from_frame.to_sheet(rows)
        self._opened.store.write(
            lambda draft: self._writer.put_all(
                to_pairs.pairs(sheet, self._writer.target(draft)[0]), whole=False
            )
        )

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        from pbranch.formats.frames import to_frame

        table, _keep = self._pinned()
        with paused_gc():
            return to_frame.to_stream(to_frame.of_table(table), requested_schema)

    def to_pandas(self) -> Any:
        """Copy the table into a pandas frame.

        Returns:
            A `DataFrame` of the rows in key order, with the key's columns among the others.

        Raises:
            Error: pandas is not installed. The error is an `ImportError` too.
        """
        from pbranch.formats.frames import to_frame

        table, _keep = self._pinned()
        with paused_gc():
            return to_frame.to_pandas(to_frame.of_table(table))

    def __setitem__(self, key: object, values: Values) -> None:
        """Replace a row. Unlike with `put`, columns left out are reset to their defaults."""
        self._writer.put_all([(key, values)], whole=True)

    def update(self, *others: Any, **rows: Any) -> None:
        """Replace many whole rows in one write, which takes effect wholly or not at all.

        Unlike with `put_many`, a column that is left out takes its default.

        Args:
            others: Mappings from keys to rows, or iterables of (key, row) pairs.
            rows: More rows, with the argument's name as the key.

        Raises:
            InputError: A key or a value does not fit its column's type.
            NotFoundError: There is no such column.
            ConstraintError: The write would break a constraint.
        """
        self._writer.put_all(chain(*map(_pairs, (*others, rows))), whole=True)

    def __delitem__(self, key: object) -> None:
        self._writer.remove(lambda table: [self._existing(table, key)])

    def pop(self, key: object, /, *default: Any) -> Any:
        """Remove a row and return it, in one step.

        Args:
            key: The row's key.
            default: What to return if there is no such row.

        Returns:
            The row as it was.

        Raises:
            NotFoundError: There is no such row, and no default was given.
            ConstraintError: Another row refers to it.
        """
        pop = super().pop
        return self._opened.store.write(lambda _: pop(key, *default))

    def setdefault(self, key: object, default: Any = None) -> Any:
        """Look up a row, and add it if it is missing. Of callers that race, only one adds it.

        Args:
            key: The row's key.
            default: The values of the row to add.

        Returns:
            The row that was there, or else `default`.

        Raises:
            InputError: A key or a value does not fit its column's type.
            NotFoundError: There is no such column.
            ConstraintError: The write would break a constraint.
        """
        found, setdefault = self.get(key), super().setdefault
        if found is not None:
            return found
        return self._opened.store.write(lambda _: setdefault(key, default))

    def popitem(self) -> tuple[Any, dict[str, Any]]:
        """Remove any one row.

        Returns:
            Its key and the row.

        Raises:
            NotFoundError: The table is empty.
            ConstraintError: Another row refers to it.
        """

        def change(draft: Draft) -> tuple[Any, dict[str, Any]]:
            for leaf in self._writer.target(draft)[0].rows.leaves():
                return (key := next(iter(leaf))), self.pop(key)
            raise NotFoundError(f"table {self._name!r} is empty")

        return self._opened.store.write(change)

    def clear(self) -> None:
        """Remove every row. This is quick, unless a trigger or foreign key must see each one go.

        Raises:
            ConstraintError: Rows of another table refer to them.
        """
        self._writer.clear()

    def _existing(self, table: TableValue, key: object) -> Key:
        stored = lookup_key(table.schema, key)
        if table.rows.get(stored) is None:
            raise self._no_row(key)
        return stored


def _pairs(rows: object) -> Iterable[Any]:
    if not isinstance(rows, Iterable):
        raise InputError(f"expected (key, values) pairs, not {brief(rows)}")
    return rows.items() if isinstance(rows, Mapping) else rows


def schema_of(table: Table) -> Schema:
    """Return a table's current definition."""
    return table._pinned()[0].schema


def is_guarded(table: Table) -> bool:
    """Tell whether SQLite must try a table's writes, for a constraint, default or trigger."""
    held = table._fixed or table._opened.store.pinned(table._branch)
    return schema_of(table).folded in held.snapshot.catalog.guarded


class _Items(ItemsView[Any, dict[str, Any]]):
    _mapping: Table

    def __iter__(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        return self._mapping._scan(lambda schema, key, row: (key, schema.named(row)))


class _Values(ValuesView[dict[str, Any]]):
    _mapping: Table

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self._mapping._scan(lambda schema, key, row: schema.named(row))
