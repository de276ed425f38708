"""What a snapshot declares: tables, their columns, and the indexes, views and triggers."""

import builtins
import os
from collections.abc import Callable, Iterator, Mapping
from functools import cache, cached_property, lru_cache
from typing import Literal, TypeVar

from msgspec import Struct
from msgspec.structs import replace

from pbranch.errors import InputError, LimitError, brief, not_found
from pbranch.limits import MAX_NAME
from pbranch.rowmap.cells import Affinity, Cell, Key, Row, cast, key_cells, to_cell
from pbranch.schema.sqltext import fold, is_virtual, keywords


def new_id() -> int:
    """Tables and columns have an identity apart from their name, so an edit follows a rename."""
    return int.from_bytes(os.urandom(7), "big")


def check_name(kind: str, name: object) -> str:
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"{brief(name)} is not a {kind} name")
    if len(name) > MAX_NAME:
        raise LimitError(
            f"the {kind} name {brief(name)} is over the limit of {MAX_NAME} characters"
        )
    return str(to_cell(name))


class Column(Struct, frozen=True, array_like=True):
    id: int
    name: str
    type: str
    affinity: Affinity
    default: str | None = None  # an SQL expression
    generated: bool = False

    @property
    def holds(self) -> builtins.type | None:
        """The one Python type that the library and the protocol may put here, if there is one."""
        if self.affinity == "BLOB":
            return bytes if self.type.upper() == "BLOB" else None
        if self.type.upper() in (
            "POINT",
            "MULTIPOINT",
        ):  # a geometry, whose name only has INT in it
            return None
        return _HOLDS[self.affinity]

    def fit(self, value: object) -> Cell:
        """Convert a value as SQLite would, but refuse one that stays of another type."""
        try:
            cell = cast(to_cell(value), self.affinity)
        except InputError as error:
            raise InputError(f"column {self.name!r}: {error}") from None
        if cell is not None and self.holds not in (None, type(cell)):
            raise InputError(f"column {self.name!r} is {self.type}: {brief(value)} does not fit")
        return cell


_HOLDS = {"INTEGER": int, "REAL": float, "TEXT": str, "NUMERIC": None}
_WIDEST_DISPLAY = 16
ROWID = Column(0, "rowid", "INTEGER", "INTEGER")


class Schema(Struct, frozen=True, array_like=True, dict=True, cache_hash=True):
    """One table's definition: its SQL text, and what SQLite made of that text."""

    id: int
    name: str
    sql: str
    columns: tuple[Column, ...]
    key: tuple[int, ...]  # places in `columns`; a table without a key is keyed by its rowid
    integer_key: bool = False  # the key is the rowid, under whatever name
    autoincrement: bool = False
    constrained: bool = False  # a write needs SQLite: a constraint, default or generated column
    parents: tuple[str, ...] = ()  # the folded names of the tables that foreign keys refer to

    @cached_property
    def folded(self) -> str:
        return fold(self.name)

    @cached_property
    def is_virtual(self) -> bool:
        return is_virtual(self.sql)

    @cached_property
    def generates_keys(self) -> bool:
        return self.autoincrement or not self.key

    @cached_property
    def is_numbered(self) -> bool:
        """Is each row known by one integer: its key, or without a key its rowid?"""
        return len(self.key) < 2 and self.key_columns[0].affinity == "INTEGER"

    @cached_property
    def has_untyped_column(self) -> bool:
        return any(column.affinity == "BLOB" for column in self.columns)

    @cached_property
    def key_columns(self) -> tuple[Column, ...]:
        return tuple(self.columns[place] for place in self.key) or (ROWID,)

    @cached_property
    def stored_columns(self) -> tuple[Column, ...]:
        """All but the generated ones, which are left to SQL."""
        return tuple(column for column in self.columns if not column.generated)

    @cached_property
    def value_columns(self) -> tuple[Column, ...]:
        """The columns of a row: the stored ones outside the key."""
        return tuple(column for column in self.stored_columns if column not in self.key_columns)

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.value_columns)

    @cached_property
    def places(self) -> dict[str, tuple[int, type | None, Column]]:
        """By exact name: each value column's place in a row, the type it holds, and itself."""
        return {c.name: (place, c.holds, c) for place, c in enumerate(self.value_columns)}

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {fold(column.name): column for column in self.columns}

    def column(self, name: object) -> Column:
        found = self._by_name.get(fold(name)) if isinstance(name, str) else None
        if found is None:
            known = [column.name for column in self.columns]
            raise not_found("column", name, known, f" in table {self.name!r}")
        if found.generated:
            raise InputError(f"column {found.name!r} is generated, so only SQL can use it")
        return found

    def with_ids(self, id: int, column_ids: Mapping[str, int]) -> "Schema":
        """Take these identities. Columns go by folded name, and those left out get new ones."""
        columns = (replace(c, id=column_ids.get(fold(c.name)) or new_id()) for c in self.columns)
        return replace(self, id=id, columns=tuple(columns))

    def identified_as(self, other: "Schema") -> "Schema":
        same = self.with_ids(other.id, {fold(c.name): c.id for c in other.columns})
        return other if same == other else same

    @cached_property
    def named(self) -> Callable[[Row], dict[str, Cell]]:
        """The function that turns a row into a dict by column name."""
        return _namer(len(self.value_names))(*self.value_names)

    def named_with_key(self, key: Key, row: Row) -> dict[str, Cell]:
        """A row with its key's cells, all in declared order."""
        cells = {self.columns[place].name: cell for place, cell in zip(self.key, key_cells(key))}
        cells.update(self.named(row))
        return {c.name: cells[c.name] for c in self.stored_columns}


@cache
def _namer(width: int) -> Callable[..., Callable[[Row], dict[str, Cell]]]:
    """Compile `lambda row: {name: row[0], ...}` for a width, to be given the names.

    With `dict(zip(names, row))` in its place, a scan takes 1.75 times the instructions. The names
    come as arguments, so that no user's text is ever compiled.
    """
    if width > _WIDEST_DISPLAY:
        return lambda *names: lambda row: dict(zip(names, row))
    names = ", ".join(f"n{place}" for place in range(width))
    cells = ", ".join(f"n{place}: row[{place}]" for place in range(width))
    return eval(f"lambda {names}: lambda row: {{{cells}}}")  # type: ignore[no-any-return]


class SchemaObject(Struct, frozen=True, array_like=True):
    """An index, view or trigger, a virtual table without rows of its own, a setting of an FTS5
    table, or one of the two numbers that a database's header carries."""

    kind: Literal["index", "view", "trigger", "pragma", "virtual table", "setting"]
    name: str
    table: str  # folded; a view's, virtual table's or pragma's own name
    sql: str

    @property
    def id(self) -> tuple[str, str]:
        return self.kind, fold(self.name)

    @property
    def guards(self) -> bool:
        """May it refuse or follow up a write? An indexed expression can fail, as on bad JSON."""
        if self.kind != "index":
            return self.kind == "trigger"
        return _index_guards(self.sql)


@lru_cache(maxsize=4096)
def _index_guards(sql: str) -> bool:
    said = keywords(sql)
    return said[1] == "unique" or said.count("(") > 1 or ">" in said


class Catalog(Struct, frozen=True, array_like=True, dict=True, cache_hash=True):
    """All definitions of a snapshot. Snapshots that differ only in rows share one."""

    schemas: tuple[Schema, ...] = ()
    objects: tuple[SchemaObject, ...] = ()

    @cached_property
    def guarded(self) -> frozenset[str]:
        """The tables whose writes must go through SQLite. All others take the fast path."""
        names = {schema.folded for schema in self.schemas if schema.constrained}
        names.update(parent for schema in self.schemas for parent in schema.parents)
        names.update(item.table for item in self.objects if item.guards)
        return frozenset(names)

    @cached_property
    def derived(self) -> dict[str, SchemaObject]:
        """By folded name, the virtual tables that only show or index others."""
        return {item.table: item for item in self.objects if item.kind == "virtual table"}

    @cached_property
    def virtual(self) -> frozenset[str]:
        """The folded names of all virtual tables."""
        return frozenset(self.derived).union(s.folded for s in self.schemas if s.is_virtual)

    @cached_property
    def ids(self) -> frozenset[int]:
        return frozenset(schema.id for schema in self.schemas)

    @cached_property
    def places(self) -> dict[str, int]:
        """By folded name, each table's place in `schemas`."""
        return {schema.folded: place for place, schema in enumerate(self.schemas)}

    @cached_property
    def autoincrementing(self) -> dict[str, int]:
        """By exact name, the id of each table that has AUTOINCREMENT."""
        return {schema.name: schema.id for schema in self.schemas if schema.autoincrement}

    @cached_property
    def _indexes(self) -> dict[str, list[SchemaObject]]:
        found: dict[str, list[SchemaObject]] = {}
        for item in self.objects:
            if item.kind == "index":
                found.setdefault(item.table, []).append(item)
        return found

    def indexes(self, schema: Schema) -> list[SchemaObject]:
        return [*self._indexes.get(schema.folded, ())]

    def has_unique_rule(self, schema: Schema) -> bool:
        """Has a table a UNIQUE constraint or index, beside its primary key?"""
        rules = [schema.sql, *(index.sql for index in self.indexes(schema))]
        return any("unique" in keywords(sql) for sql in rules)

    def texts(self) -> Iterator[str]:
        yield from (schema.sql for schema in self.schemas)
        yield from (item.sql for item in self.objects)


Named = TypeVar("Named", Schema, Column)
