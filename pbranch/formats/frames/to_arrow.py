"""Converting cells to Arrow arrays.

An SQLite column may mix types, but an Arrow column may not. So a mixed column is *widened*: to
reals if it holds only numbers that are exact as reals, and otherwise to text.
"""

from collections.abc import Iterable, Iterator, Sequence
from types import NoneType
from typing import Any, NamedTuple

from pbranch.extras import require
from pbranch.formats.sheets.celltext import to_text
from pbranch.rowmap.cells import Cell

Batch = Sequence[Sequence[Cell]]
"""A batch of rows, by column."""

_TYPES = {int: "int64", float: "float64", str: "large_string", bytes: "large_binary"}


class Columns(NamedTuple):
    """Tabular data to export: the columns' names and declared types, and the rows in batches."""

    names: Sequence[str]
    declared: Sequence[type | None]  # used only for a column whose cells are all NULL
    batches: Iterable[Batch]


def arrow() -> Any:
    """Import and return pyarrow, or raise `MissingExtra`."""
    return require("pyarrow", "arrow", "Arrow and Parquet")


class Kinds:
    """Tracks the types seen in one column, to find a single type that holds all its cells."""

    def __init__(self, declared: type | None) -> None:
        self._declared = declared or str
        self._found: set[type] = set()
        self._exact = True  # every integer so far converts to a real exactly

    def add(self, cells: Sequence[Any]) -> "Kinds":
        """Record the types of more cells, and return self."""
        found = set(map(type, cells))
        self._found |= found - {NoneType}
        if int in found and self._exact:
            numbers = cells if len(found) == 1 else [n for n in cells if type(n) is int]
            small = min(numbers) > -(2**53) and max(numbers) < 2**53
            self._exact = small or all(n == float(n) for n in numbers)
        return self

    def take(self, cells: Sequence[Cell]) -> Any:
        """Add the cells, and return them as an array, or unchanged if the column mixes types."""
        return cells if self.add(cells).is_mixed else self.array(cells)

    @property
    def is_mixed(self) -> bool:
        return len(self._found) > 1

    @property
    def has_large_integers(self) -> bool:
        """Whether the column holds only integers, some of which a real would round."""
        return self.kind is int and not self._exact

    @property
    def kind(self) -> type:
        """The Python type that holds all the cells seen so far."""
        if self.is_mixed:
            return float if self._exact and self._found == {int, float} else str
        return next(iter(self._found), self._declared)

    def field(self, name: str) -> Any:
        return arrow().field(name, _TYPES[self.kind])

    def array(self, cells: Sequence[Any]) -> Any:
        """Convert cells to an Arrow array of the column's type, widening them if need be."""
        if self.is_mixed:
            widened = to_text if self.kind is str else float
            cells = [None if cell is None else widened(cell) for cell in cells]
        return arrow().array(cells, _TYPES[self.kind])


def schema_of(names: Sequence[str], kinds: Sequence[Kinds]) -> Any:
    return arrow().schema([kind.field(name) for name, kind in zip(names, kinds)])


def kinds_of(columns: Columns) -> list[Kinds]:
    """Read all the batches, and return the types found in each column."""
    kinds = list(map(Kinds, columns.declared))
    for batch in columns.batches:
        for kind, cells in zip(kinds, batch):
            kind.add(cells)
    return kinds


def record_batches(columns: Columns, kinds: Sequence[Kinds]) -> Iterator[Any]:
    """Convert each batch to Arrow, only when it is asked for."""
    schema = schema_of(columns.names, kinds)
    for batch in columns.batches:
        yield arrow().record_batch(list(map(Kinds.array, kinds, batch)), schema=schema)


def whole(columns: Columns) -> Any:
    """Convert all the columns to an Arrow table in memory, in one pass.

    The result can be read on any thread, and no longer needs the database. A batch is converted
    again if a later batch changes its column's type.
    """
    kinds = list(map(Kinds, columns.declared))
    made: list[list[Any]] = []
    for batch in columns.batches:
        made.append(list(map(Kinds.take, kinds, batch)))
    schema = schema_of(columns.names, kinds)

    def final(kind: Kinds, field: Any, part: Any) -> Any:
        if isinstance(part, arrow().Array):
            return part if part.type == field.type else kind.array(part.to_pylist())
        return kind.array(part)

    batches = [arrow().record_batch([*map(final, kinds, schema, p)], schema=schema) for p in made]
    return arrow().Table.from_batches(batches, schema=schema)
