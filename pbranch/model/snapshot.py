"""A snapshot as a value: every table and definition at one moment."""

from collections.abc import Callable, Iterable, Sequence

from pyrsistent import PMap, pmap

from pbranch.errors import InputError, not_found
from pbranch.model.table import TableValue
from pbranch.rowmap import rowdiff
from pbranch.schema import virtual
from pbranch.schema.definitions import Catalog, SchemaObject
from pbranch.schema.sqltext import fold

_NAMED_AS_TABLES = "index", "view", "virtual table"
_FEW_TABLES = 8  # with more, looking each up in the persistent map is slow


class SnapshotValue:
    """An immutable catalog of definitions, with a `TableValue` for each table.

    Like a node of a row map, a stored snapshot has a `name`, which is its digest. Its `contents`
    are None until they are first needed, when its `loader` fills them in.
    """

    __slots__ = ("__weakref__", "_ordered", "contents", "loader", "name")

    loader: Callable[["SnapshotValue"], None]

    def __init__(
        self, contents: "tuple[Catalog, PMap[str, TableValue]] | None", name: bytes | None = None
    ) -> None:
        self.contents = contents
        self.name = name
        self._ordered: list[TableValue] | None = None

    @classmethod
    def of(
        cls, tables: Iterable[TableValue] = (), objects: Iterable[SchemaObject] = ()
    ) -> "SnapshotValue":
        """Make a snapshot. Of two tables with the same name, the later replaces the earlier."""
        by_name = {table.schema.folded: table for table in tables}
        catalog = Catalog(tuple(table.schema for table in by_name.values()), tuple(objects))
        snapshot = cls((catalog, pmap(by_name)))
        snapshot._ordered = list(by_name.values())
        return snapshot

    def _loaded(self) -> "tuple[Catalog, PMap[str, TableValue]]":
        while self.contents is None:
            self.loader(self)
        return self.contents

    @property
    def catalog(self) -> Catalog:
        return (self.contents or self._loaded())[0]

    @property
    def tables(self) -> "PMap[str, TableValue]":
        """The tables, by folded name."""
        return (self.contents or self._loaded())[1]

    def in_order(self) -> list[TableValue]:
        """Return the tables in the order of their creation."""
        if self._ordered is None:
            catalog, tables = self._loaded()
            by_name = dict(tables.items()) if len(catalog.schemas) > _FEW_TABLES else tables
            self._ordered = [by_name[schema.folded] for schema in catalog.schemas]
        return self._ordered.copy()

    def by_name(self) -> list[TableValue]:
        """Return the tables sorted by name."""
        return sorted(self.in_order(), key=lambda table: table.schema.name)

    def table(self, name: object) -> TableValue:
        """Return the table with a name that a user gave, or raise NotFoundError."""
        found = self.tables.get(fold(name)) if isinstance(name, str) else None
        if found is None:
            raise not_found("table", name, [schema.name for schema in self.catalog.schemas])
        return found

    def with_rows(self, table: TableValue) -> "SnapshotValue":
        """Return the snapshot with a table replaced by another of the same definition."""
        catalog, tables = self.contents or self._loaded()
        snapshot = SnapshotValue((catalog, tables.set(table.schema.folded, table)))
        if self._ordered is not None and len(self._ordered) > _FEW_TABLES:
            snapshot._ordered = self._ordered.copy()
            snapshot._ordered[catalog.places[table.schema.folded]] = table
        return snapshot

    def extended(
        self, tables: Sequence[TableValue], objects: Sequence[SchemaObject]
    ) -> "SnapshotValue":
        """Return the snapshot with more tables and objects. Their names must not be in use."""
        catalog, by_name = self._loaded()
        catalog = Catalog(
            (*catalog.schemas, *(table.schema for table in tables)), (*catalog.objects, *objects)
        )
        snapshot = SnapshotValue((catalog, by_name.update({t.schema.folded: t for t in tables})))
        snapshot._ordered = [*self.in_order(), *tables]
        return snapshot

    def with_table(self, table: TableValue) -> "SnapshotValue":
        """Return the snapshot with a table added, or in place of the table of the same name.

        Raises InputError if an index, a view, or a virtual table or its shadow tables have the
        name.
        """
        for item in self.catalog.objects:
            if item.kind in _NAMED_AS_TABLES and fold(item.name) == table.schema.folded:
                raise InputError(f"the name {item.name!r} is taken by an existing {item.kind}")
        if self.catalog.virtual and table.schema.folded in virtual.shadows(self.catalog.texts()):
            raise InputError(f"the name {table.schema.name!r} is taken by a virtual table's own")
        return SnapshotValue.of([*self.in_order(), table], self.catalog.objects)

    def shares(self, other: "SnapshotValue") -> bool:
        """Tell whether two snapshots are known to be equal, without loading either."""
        return self is other or (self.name is not None and self.name == other.name)

    def equals(self, other: "SnapshotValue") -> bool:
        """Tell whether the definitions and rows are equal. It stops at the first difference."""
        return self.shares(other) or (
            self.catalog == other.catalog
            and all(
                rowdiff.equal(a.rows, b.rows) for a, b in zip(self.in_order(), other.in_order())
            )
        )
