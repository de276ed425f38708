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
from typing import Any

from pbranch.errors import InputError, NotFoundError, ReadOnlyError, brief
from pbranch.library.core import Core, Held
from pbranch.library.draft import Draft
from pbranch.values.cells import Cell, Key, Row, cast, to_cell
from pbranch.values.schema import Schema
from pbranch.values.table import TableValue, fit_cells, fit_key, lookup_key, with_cells

Values = Mapping[str, object]
Fitted = Iterable[tuple[Key, dict[int, Cell] | None]]
"""Checked writes: a key with cells by their place in the row, or None to remove the row."""


class Table(MutableMapping[Any, dict[str, Any]]):
    """Maps keys, in order, to rows: dicts of the non-key columns. Each row is the caller's copy.

    On a branch it always shows the current rows, and an iteration those of when it began.
    """

    def __init__(self, core: Core, source: str | Held, table: TableValue) -> None:
        self._core = core
        self._source = source  # a branch's name, or a snapshot
        self._name = table.schema.name
        # The last lookup, good while the map of branches is the same object.
        self._found: tuple[object, TableValue] = (None, table)

    def _held(self) -> tuple[TableValue, object]:
        """The table as it is now, and what keeps its nodes from the collector."""
        if not isinstance(self._source, str):
            return self._found[1], self._source
        state = self._core.store.read()
        branches, table = self._found
        if branches is not state.branches:
            table = state.branch(self._source).snapshot.table(self._name)
            self._found = state.branches, table
        return table, state.archive

    @property
    def name(self) -> str:
        return schema_of(self).name

    @property
    def columns(self) -> dict[str, str]:
        """The declared type of each column, the key's included."""
        return {c.name: c.type for c in schema_of(self).stored_columns}

    @property
    def key(self) -> tuple[str, ...]:
        """The names of the key's columns. A table with none is keyed by row numbers."""
        schema = schema_of(self)
        return tuple(schema.columns[place].name for place in schema.key)

    def __repr__(self) -> str:
        where = f"branch {self._source!r}" if isinstance(self._source, str) else "a snapshot"
        return f"<Table {self._name!r} of {where}>"

    def __len__(self) -> int:
        return self._held()[0].rows.size

    def __getitem__(self, key: object) -> dict[str, Any]:
        table, _keep = self._held()
        schema = table.schema
        row = table.rows.get(lookup_key(schema, key))
        if row is None:
            raise self._no_row(key)
        return dict(zip(schema.value_names, row))

    def _no_row(self, key: object) -> NotFoundError:
        return NotFoundError(f"no row {brief(key)} in table {self._name!r}")

    def __iter__(self) -> Iterator[Any]:
        return self._scan(lambda schema, key, row: key)

    def items(self) -> ItemsView[Any, dict[str, Any]]:
        return _Items(self)

    def values(self) -> ValuesView[dict[str, Any]]:
        return _Values(self)

    def _scan(self, shape: Callable[[Schema, Key, Row], Any]) -> Iterator[Any]:
        def scan(table: TableValue, _keep: object) -> Iterator[Any]:
            for key, row in table.rows.items(table.schema.integer_key):
                yield shape(table.schema, key, row)

        return scan(*self._held())

    def find(self, column: str, value: object) -> list[Any]:
        """The keys, in order, of the rows that hold a value. None finds NULL.

        The first call for a column reads the table. Later ones cost the matches, and the changes
        made since.
        """
        table, keep = self._held()
        found = table.schema.column(column)
        cell = cast(to_cell(value), found.affinity)
        owner = self._source if isinstance(self._source, str) else None
        return self._core.indexes.find(owner, table, keep, found, cell)

    def put(self, key: object, values: Values | None = None) -> None:
        """Add or change a row. Columns left out keep their values, or take their defaults."""
        self._write(lambda table: _fitted(table.schema, [(key, {} if values is None else values)]))

    def put_many(self, rows: Iterable[tuple[object, Values]] | Mapping[Any, Values]) -> None:
        """Put (key, values) pairs as one atomic batch."""
        if not isinstance(rows, Iterable):
            raise InputError(f"put_many takes (key, values) pairs, not {brief(rows)}")
        pairs = rows.items() if isinstance(rows, Mapping) else rows
        self._write(lambda table: _fitted(table.schema, pairs))

    def __setitem__(self, key: object, values: Values) -> None:
        """Replace a row. Unlike with `put`, columns left out are reset to their defaults."""
        self._write(lambda table: _fitted(table.schema, [(key, values)]), whole=True)

    def update(self, *others: Any, **rows: Any) -> None:
        """Replace several rows as one atomic batch."""
        pairs = dict(*others, **rows).items()
        self._write(lambda table: _fitted(table.schema, pairs), whole=True)

    def __delitem__(self, key: object) -> None:
        def removal(table: TableValue) -> Fitted:
            stored = lookup_key(table.schema, key)
            if table.rows.get(stored) is None:
                raise self._no_row(key)
            return [(stored, None)]

        self._write(removal)

    def clear(self) -> None:
        self._write(lambda table: [(key, None) for key in table.rows.to_dict()])

    def _write(self, writes: Callable[[TableValue], Fitted], whole: bool = False) -> None:
        branch = self._source
        if not isinstance(branch, str):
            raise ReadOnlyError("a snapshot cannot be changed: branch from it instead")

        def change(draft: Draft) -> None:
            snapshot = draft.state.branch(branch).snapshot
            table = snapshot.table(self._name)
            if table.schema.folded in snapshot.catalog.guarded:
                self._core.writer.write(branch, table.schema, list(writes(table)), whole)
                return
            state, schema = draft.state, table.schema
            edits: dict[Key, Row | None] = {}
            fitted = list(writes(table))
            if draft.state is not state:  # the caller's iterable wrote to the database too
                table = draft.state.branch(branch).snapshot.table(self._name)
                if table.schema != schema:
                    raise InputError(f"table {self._name!r} was altered during the batch")
            for key, cells in fitted:
                if cells is None:
                    edits[key] = None
                elif whole:
                    edits[key] = with_cells(schema, None, cells)
                else:
                    old = edits[key] if key in edits else table.rows.get(key)
                    edits[key] = with_cells(schema, old, cells)
            draft.edit(branch, table, edits)

        self._core.store.write(change)


def schema_of(table: Table) -> Schema:
    return table._held()[0].schema


def is_guarded(table: Table) -> bool:
    """Do its writes go through SQLite?"""
    source = table._source
    held = table._core.held(source) if isinstance(source, str) else source
    return schema_of(table).folded in held.snapshot.catalog.guarded


def _fitted(schema: Schema, pairs: Iterable[Any]) -> Fitted:
    for pair in pairs:
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"expected a (key, values) pair, not {brief(pair)}")
        key = fit_key(schema, pair[0])
        yield key, fit_cells(schema, key, pair[1])


class _Items(ItemsView[Any, dict[str, Any]]):
    _mapping: Table

    def __iter__(self) -> Iterator[tuple[Any, dict[str, Any]]]:
        return self._mapping._scan(lambda schema, key, row: (key, schema.named(row)))


class _Values(ValuesView[dict[str, Any]]):
    _mapping: Table

    def __iter__(self) -> Iterator[dict[str, Any]]:
        return self._mapping._scan(lambda schema, key, row: schema.named(row))
