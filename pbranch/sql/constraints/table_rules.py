"""Deciding which other rows a constraint check must look at, beyond the changed rows.

NOT NULL, CHECK and DEFAULT need only the row itself. A foreign key to a primary key needs one
lookup in the parent's row map. Only the remaining cases, such as a change to a UNIQUE column or the
deletion of a parent, need whole tables in SQLite.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from pbranch.errors import InputError
from pbranch.model.snapshot import SnapshotValue
from pbranch.model.table import lookup_key
from pbranch.rowmap.cells import Key, Row, key_cells, same_cell
from pbranch.rowmap.trie import Change
from pbranch.schema import ddl
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.foreign_keys import ForeignKey
from pbranch.schema.sqltext import create_in, fold, names


class Reach(NamedTuple):
    """What some changes to a table might break outside their own rows."""

    unique: bool  # they might collide with another row in a unique index
    children: bool  # they might leave rows of other tables without a parent
    doubtful: list[Key]  # the changed rows whose parents no lookup found

    @property
    def is_local(self) -> bool:
        """Whether the changed rows can be checked alone."""
        return not (self.unique or self.children or self.doubtful)


@lru_cache(maxsize=256)
def _unique_names(sql: str, indexes: tuple[SchemaObject, ...]) -> set[str]:
    """Return the folded names that a table's UNIQUE constraints and unique indexes mention.

    A primary key column counts only if its collation is not BINARY, since the row map already keeps
    exact keys unique.
    """
    with ddl.scratch() as connection:
        connection.execute(create_in("main", sql))
        (table,) = connection.execute("SELECT name FROM sqlite_master").fetchone()
        listed = connection.execute(
            "SELECT list.origin, part.name, part.coll FROM pragma_index_list(?) AS list,"
            " pragma_index_xinfo(list.name) AS part WHERE part.key",
            (table,),
        ).fetchall()
    unique = {fold(n) for origin, n, how in listed if (origin, fold(how)) != ("pk", "binary")}
    return unique.union(*(names(index.sql) for index in indexes if "unique" in names(index.sql)))


def _folded_foreign_keys(schema: Schema) -> list[ForeignKey]:
    return [
        ForeignKey(_folded(key.columns), fold(key.parent), _folded(key.targets))
        for key in ddl.foreign_keys(schema)
    ]


def _folded(found: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(fold, found))


class TableRules:
    """The columns of one table that its unique indexes and foreign keys, in or out, depend on.

    The constructor raises InputError if this SQLite cannot read the definitions.
    """

    def __init__(self, schema: Schema, catalog: Catalog) -> None:
        self._schema = schema
        self._names = _folded(c.name for c in (*schema.key_columns, *schema.value_columns))
        unique = _unique_names(schema.sql, tuple(catalog.indexes(schema)))
        self._foreign_keys = _folded_foreign_keys(schema)
        children = [child for child in catalog.schemas if schema.folded in child.parents]
        referenced = {
            target
            for child in children
            for key in _folded_foreign_keys(child)
            if key.parent == schema.folded
            for target in key.targets
        }
        self.has_unique, self._has_children = bool(unique), bool(children)
        self._unique, self._referenced = self._places(unique), self._places(referenced)

    def _places(self, found: set[str]) -> list[int]:
        """Return the indexes in a row of the cells that these column names depend on.

        A generated column may depend on any cell.
        """
        schema = self._schema
        every = any(column.generated and fold(column.name) in found for column in schema.columns)
        return [at for at, name in enumerate(schema.value_names) if every or fold(name) in found]

    def reach(self, changes: Iterable[Change], after: SnapshotValue | None) -> Reach:
        """Work out what these changes might break outside their own rows.

        Parents are looked up in the snapshot `after`. If that is None, foreign keys are ignored.
        """
        unique = children = False
        doubtful = []
        foreign_keys = [(key, self._places(set(key.columns))) for key in self._foreign_keys]
        for key, old, new in changes:
            if new is None:
                children = children or self._has_children
                continue
            unique = unique or (self.has_unique if old is None else _differ(old, new, self._unique))
            children = children or (old is not None and _differ(old, new, self._referenced))
            for foreign, places in foreign_keys if after is not None else ():
                changed = old is None or _differ(old, new, places)
                if changed and after and not self._has_parent(foreign, key_cells(key) + new, after):
                    doubtful.append(key)
                    break
        return Reach(unique, children and after is not None, doubtful)

    def _has_parent(self, foreign: ForeignKey, cells: Row, after: SnapshotValue) -> bool:
        """Return whether a row's foreign key is NULL, or a lookup by key finds its parent.

        True is certain, since an exact match is a match under any collation. False only means that
        SQLite must be asked.
        """
        parent = after.tables.get(foreign.parent)
        if parent is None or not parent.schema.key or not set(foreign.columns) <= set(self._names):
            return False
        key_names = _folded(column.name for column in parent.schema.key_columns)
        wanted = tuple(cells[self._names.index(name)] for name in foreign.columns)
        if foreign.targets not in ((), key_names) or len(wanted) != len(key_names):
            return False
        return None in wanted or parent.rows.get(lookup_key(parent.schema, wanted)) is not None


def _differ(old: Row, new: Row, places: list[int]) -> bool:
    for place in places:  # noqa: SIM110  # a generator would double the time of a check
        if not same_cell(old[place], new[place]):
            return True
    return False


@lru_cache(maxsize=64)
def rules_of(schema: Schema, catalog: Catalog) -> TableRules | None:
    """Return a table's `TableRules`, or None if this SQLite cannot read the definitions."""
    try:
        return TableRules(schema, catalog)
    except InputError:
        return None
