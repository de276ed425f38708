"""The public `Diff`."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

from pbranch.errors import not_found
from pbranch.history.diff import DiffValue, SchemaChange, diff
from pbranch.memory.cycle_collector import paused_gc
from pbranch.model.snapshot import SnapshotValue
from pbranch.schema.definitions import Schema, check_name
from pbranch.schema.sqltext import fold

if TYPE_CHECKING:
    from pbranch.formats.frames.to_arrow import Columns


class _SchemaChanges(list[SchemaChange]):
    """A diff's schema changes, together with all the definitions that were compared.

    Those give a frame its columns where a table has no changed row.
    """

    def __init__(self, changes: Iterable[SchemaChange], schemas: Sequence[Schema]) -> None:
        super().__init__(changes)
        self.schemas = schemas


class Diff(DiffValue, frozen=True):
    """The changes that turn one snapshot into another. It is false if there are none.

    Each list of rows is in order of table, then key. A diff of one table can be handed to Polars,
    DuckDB or pyarrow as it is.

    Attributes:
        added: A `RowChange` for each row that only the second snapshot has.
        removed: A `RowChange` for each row that only the first has.
        modified: A `RowChange` for each row that both have with different values.
        schema: A `SchemaChange` for each definition that was created, altered or dropped.
    """

    @property
    def _schemas(self) -> Sequence[Schema]:
        return self.schema.schemas if isinstance(self.schema, _SchemaChanges) else ()

    def table(self, name: str) -> "Diff":
        """Narrow the diff to one table.

        Args:
            name: The table's name.

        Returns:
            The changes to that table's rows and definition.

        Raises:
            NotFoundError: Neither snapshot has such a table.
        """
        folded = fold(check_name("table", name))
        schemas = tuple(schema for schema in self._schemas if schema.folded == folded)
        if self._schemas and not schemas:
            raise not_found("table", name, {schema.name for schema in self._schemas})
        groups = (self.added, self.removed, self.modified)
        added, removed, modified = ([c for c in g if fold(c.table) == folded] for g in groups)
        own = [c for c in self.schema if c.kind == "table" and fold(c.name) == folded]
        return Diff(added, removed, modified, _SchemaChanges(own, schemas))

    def __arrow_c_stream__(self, requested_schema: object = None) -> object:
        from pbranch.formats.frames import to_frame

        return to_frame.to_stream(self._columns(), requested_schema)

    def to_pandas(self, table: str | None = None) -> Any:
        """Copy one table's changes into a pandas frame.

        Args:
            table: The table's name. It may be left out if only one table's rows differ.

        Returns:
            A `DataFrame` with a row for each changed row: its key, `change`, then `C_before` and
            `C_after` for each other column C.

        Raises:
            InputError: Several tables differ, and none was named.
            Error: pandas is not installed. The error is an `ImportError` too.
        """
        from pbranch.formats.frames import to_frame

        return to_frame.to_pandas((self if table is None else self.table(table))._columns())

    def _columns(self) -> "Columns":
        from pbranch.formats.frames import to_frame

        return to_frame.of_diff(self, self._schemas)

    def __repr__(self) -> str:
        from pbranch.render import reprs

        return reprs.of_diff(self)

    def _repr_html_(self) -> str:
        from pbranch.render.html import notebook

        return notebook.of_diff(self)


def diff_of(before: SnapshotValue, after: SnapshotValue) -> Diff:
    """Compare two snapshots, and return the public `Diff`."""
    with paused_gc():
        found = diff(before, after)
    schemas = after.catalog.schemas + before.catalog.schemas
    return Diff(found.added, found.removed, found.modified, _SchemaChanges(found.schema, schemas))
