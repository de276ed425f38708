"""The types for what a snapshot defines: tables, columns, indexes, views and triggers.

A `Schema` is the definition of one table, a `SchemaObject` is any other definition, and a `Catalog`
holds all the definitions of a snapshot. All are immutable.
"""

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
    """Return a random id for a new table or column.

    Tables and columns have an id as well as a name, so that an edit can follow a rename.
    """
    return int.from_bytes(os.urandom(7), "big")


def check_name(kind: str, name: object) -> str:
    """Return `name` if it is valid, or raise. `kind`, such as "table", is for the message."""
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
        """The only Python type that the library and the protocol may store in this column.

        None if the column takes several types.
        """
        if self.affinity == "BLOB":
            return bytes if self.type.upper() == "BLOB" else None
        # These geometry types have INTEGER affinity only because their names contain "INT".
        if self.type.upper() in ("POINT", "MULTIPOINT"):
            return None
        return _HOLDS[self.affinity]

    def fit(self, value: object) -> Cell:
        """Convert a value as SQLite would. Raise InputError if its type still does not fit."""
        try:
            cell = cast(to_cell(value), self.affinity)
        except InputError as error:
            raise InputError(f"column {self.name!r}: {error}") from None
        if cell is not None and self.holds not in (None, type(cell)):
            raise InputError(f"column {self.name!r} is {self.type}: {brief(value)} does not fit")
        return cell


_HOLDS = {"INTEGER": int, "REAL": float, "TEXT": str, "NUMERIC": None}
_WIDEST_DISPLAY = 16  # the most columns for which `_namer` compiles a dict literal
# The hidden key column of a keyless table.
ROWID = Column(0, "rowid", "INTEGER", "INTEGER")


class Schema(Struct, frozen=True, array_like=True, dict=True, cache_hash=True):
    """One table's definition: its SQL text, and what SQLite made of that text."""

    id: int
    name: str
    sql: str
    columns: tuple[Column, ...]
    key: tuple[int, ...]  # indexes into `columns`; empty for a keyless table, which uses its rowid
    integer_key: bool = False  # the key is the rowid, under whatever name
    autoincrement: bool = False
    # Whether SQLite must try each write, because of a constraint, a default or a generated column.
    constrained: bool = False
    parents: tuple[str, ...] = ()  # the folded names of the tables that foreign keys refer to

    @cached_property
    def folded(self) -> str:
        return fold(self.name)

    @cached_property
    def is_virtual(self) -> bool:
        return is_virtual(self.sql)

    @cached_property
    def generates_keys(self) -> bool:
        """Whether new rows get keys that are never reused: AUTOINCREMENT keys, or row numbers."""
        return self.autoincrement or not self.key

    @cached_property
    def is_numbered(self) -> bool:
        """Whether one integer identifies each row: an integer key, or a keyless table's rowid."""
        return len(self.key) < 2 and self.key_columns[0].affinity == "INTEGER"

    @cached_property
    def has_untyped_column(self) -> bool:
        return any(column.affinity == "BLOB" for column in self.columns)

    @cached_property
    def key_columns(self) -> tuple[Column, ...]:
        return tuple(self.columns[place] for place in self.key) or (ROWID,)

    @cached_property
    def stored_columns(self) -> tuple[Column, ...]:
        """The columns whose cells a snapshot holds: all but the generated ones."""
        return tuple(column for column in self.columns if not column.generated)

    @cached_property
    def value_columns(self) -> tuple[Column, ...]:
        """The columns whose cells make up a `Row`: the stored columns that are not in the key."""
        return tuple(column for column in self.stored_columns if column not in self.key_columns)

    @cached_property
    def value_names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.value_columns)

    @cached_property
    def places(self) -> dict[str, tuple[int, type | None, Column]]:
        """Each value column by its exact name, as (index in a row, `Column.holds`, column)."""
        return {c.name: (place, c.holds, c) for place, c in enumerate(self.value_columns)}

    @cached_property
    def _by_name(self) -> dict[str, Column]:
        return {fold(column.name): column for column in self.columns}

    def column(self, name: object) -> Column:
        """Find a stored column by name, in any case. Raise if it is missing or generated."""
        found = self._by_name.get(fold(name)) if isinstance(name, str) else None
        if found is None:
            known = [column.name for column in self.columns]
            raise not_found("column", name, known, f" in table {self.name!r}")
        if found.generated:
            raise InputError(f"column {found.name!r} is generated, so only SQL can use it")
        return found

    def with_ids(self, id: int, column_ids: Mapping[str, int]) -> "Schema":
        """Return this schema with the given table id and column ids.

        `column_ids` is keyed by folded name. A column that it leaves out gets a new id.
        """
        columns = (replace(c, id=column_ids.get(fold(c.name)) or new_id()) for c in self.columns)
        return replace(self, id=id, columns=tuple(columns))

    def identified_as(self, other: "Schema") -> "Schema":
        """Return this schema with the ids of `other`, matching columns by name.

        If the result equals `other`, that same object is returned.
        """
        same = self.with_ids(other.id, {fold(c.name): c.id for c in other.columns})
        return other if same == other else same

    @cached_property
    def named(self) -> Callable[[Row], dict[str, Cell]]:
        """The function that turns a row into a dict by column name."""
        return _namer(len(self.value_names))(*self.value_names)

    def named_with_key(self, key: Key, row: Row) -> dict[str, Cell]:
        """Return a row and its key as one dict by column name, in declared order."""
        cells = {self.columns[place].name: cell for place, cell in zip(self.key, key_cells(key))}
        cells.update(self.named(row))
        return {c.name: cells[c.name] for c in self.stored_columns}


@cache
def _namer(width: int) -> Callable[..., Callable[[Row], dict[str, Cell]]]:
    """Return a factory that takes `width` names, and gives a function from a row to a dict.

    That function is compiled as `lambda row: {name: row[0], ...}`, because with `dict(zip(names,
    row))` a scan takes 1.75 times the instructions. The names are passed as arguments, so that no
    user's text is ever compiled.
    """
    if width > _WIDEST_DISPLAY:
        return lambda *names: lambda row: dict(zip(names, row))
    names = ", ".join(f"n{place}" for place in range(width))
    cells = ", ".join(f"n{place}: row[{place}]" for place in range(width))
    return eval(f"lambda {names}: lambda row: {{{cells}}}")  # type: ignore[no-any-return]


class SchemaObject(Struct, frozen=True, array_like=True):
    """Any definition other than that of a table with rows.

    That is an index, a view, a trigger, a derived table (kind "virtual table"), a setting of an
    FTS5 table, or `user_version` or `application_id` (kind "pragma").
    """

    kind: Literal["index", "view", "trigger", "pragma", "virtual table", "setting"]
    name: str
    # The folded name of the table it belongs to. A view, derived table or pragma has its own name.
    table: str
    sql: str

    @property
    def id(self) -> tuple[str, str]:
        return self.kind, fold(self.name)

    @property
    def guards(self) -> bool:
        """Whether this object may refuse a write to its table, or cause further writes.

        That is true of a trigger, a unique index, and an index with an expression that can fail, as
        on bad JSON.
        """
        if self.kind != "index":
            return self.kind == "trigger"
        return _index_guards(self.sql)


@lru_cache(maxsize=4096)
def _index_guards(sql: str) -> bool:
    said = keywords(sql)
    # A second parenthesis may be a function call, and ">" may be part of JSON's -> or ->>.
    return said[1] == "unique" or said.count("(") > 1 or ">" in said


class Catalog(Struct, frozen=True, array_like=True, dict=True, cache_hash=True):
    """All definitions of a snapshot. Snapshots that differ only in rows share one."""

    schemas: tuple[Schema, ...] = ()
    objects: tuple[SchemaObject, ...] = ()

    @cached_property
    def guarded(self) -> frozenset[str]:
        """The folded names of the guarded tables, whose writes SQLite must try first.

        Writes to any other table go straight to its row map.
        """
        names = {schema.folded for schema in self.schemas if schema.constrained}
        names.update(parent for schema in self.schemas for parent in schema.parents)
        names.update(item.table for item in self.objects if item.guards)
        return frozenset(names)

    @cached_property
    def derived(self) -> dict[str, SchemaObject]:
        """The derived tables by folded name: virtual tables that only show or index others."""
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
        """Each table's index in `schemas`, by folded name."""
        return {schema.folded: place for place, schema in enumerate(self.schemas)}

    @cached_property
    def autoincrementing(self) -> dict[str, int]:
        """The id of each table that has AUTOINCREMENT, by exact name."""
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
        """Return whether a table has a UNIQUE constraint or index, apart from its primary key."""
        rules = [schema.sql, *(index.sql for index in self.indexes(schema))]
        return any("unique" in keywords(sql) for sql in rules)

    def texts(self) -> Iterator[str]:
        """Yield the SQL text of every definition."""
        yield from (schema.sql for schema in self.schemas)
        yield from (item.sql for item in self.objects)


Named = TypeVar("Named", Schema, Column)
