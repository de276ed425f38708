"""Creating, altering and dropping the definitions in a mirror's database.

Where the database cannot have a definition as declared, it gets a *stand-in* from
`stand_ins.py`. That leaves the table in one of two conditions. It is *unusable* if this SQLite
cannot create the definition. It is *loosened* if its rows break a constraint, which the stand-in
then lacks.
"""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from pbranch.errors import FormatError
from pbranch.schema import added_columns, ddl, virtual
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import create_in, fold, names, quote, words
from pbranch.sql.working_copy import stand_ins
from pbranch.sql.working_copy.alterations import Renames
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor, is_refusal

Definition = Schema | SchemaObject


class _RenamedOtherwise(Exception):
    """Raised to undo renames that gave unexpected SQL text, as under `legacy_alter_table`."""


class MirrorSchema:
    """The definitions in one mirror's database, and the stand-ins among them.

    A definition that this SQLite cannot create gets a stand-in if `lenient`, and otherwise raises
    FormatError at once.
    """

    def __init__(self, internal: InternalCursor, database: str, lenient: bool) -> None:
        self._internal = internal
        self._database = database
        self._lenient = lenient
        # Every stand-in ever made, by its SQL text: the real definition, and the message that says
        # why this SQLite cannot create it ("" if the rows were at fault).
        # `_in_place` asks SQLite which still exist, so a rollback needs no undoing here.
        self._stand_ins: dict[str, tuple[Definition, str]] = {}

    def _in_place(self) -> list[tuple[Definition, str]]:
        """Return the real definition and the message for each stand-in now in the database."""
        if not self._stand_ins:
            return []
        listed = self._internal.run(f"SELECT sql FROM {quote(self._database)}.sqlite_master")
        return [self._stand_ins[sql] for (sql,) in listed if sql in self._stand_ins]

    @property
    def has_stand_ins(self) -> bool:
        """Whether a stand-in was ever made here, even if it has been dropped since."""
        return bool(self._stand_ins)

    def unusable(self) -> dict[str, str]:
        """Return the reason for each table that this SQLite cannot use, by folded name."""
        return {_table(item): why for item, why in self._in_place() if why}

    def loosened(self) -> set[str]:
        """Return the folded names of the tables that lack a constraint which their rows break."""
        return {_table(item) for item, why in self._in_place() if not why}

    def declared(self) -> tuple[dict[str, str], list[SchemaObject]]:
        """Return what `ddl.read_definitions` does, with the real text for each stand-in."""

        def real(sql: str) -> str:
            return self._stand_ins[sql][0].sql if sql in self._stand_ins else sql

        tables, objects = ddl.read_definitions(self._internal.run)
        return (
            {name: real(sql) for name, sql in tables.items()},
            [replace(item, sql=real(item.sql)) for item in objects],
        )

    def last_row(self) -> int:
        """Return the highest rowid in the main database's sqlite_master."""
        found = self._internal.run("SELECT rowid FROM main.sqlite_master ORDER BY 1 DESC LIMIT 1")
        return int(found[0][0]) if found else 0

    def rows_after(self, last: int) -> list[tuple[str, str, str, str]]:
        """Return the kind, name, table and text of each definition made since `last_row`."""
        return self._internal.run(
            "SELECT type, name, tbl_name, sql FROM main.sqlite_master"
            f" WHERE rowid > ? AND sql IS NOT NULL AND {ddl.NOT_INTERNAL} ORDER BY rowid",
            (last,),
        )

    def listed(self) -> set[str]:
        """Return the names of all tables, indexes, views and triggers in the database.

        Automatic indexes and shadow tables are left out.
        """
        sql = f"SELECT name, sql FROM {quote(self._database)}.sqlite_master WHERE sql IS NOT NULL"
        found = self._internal.run(sql)
        shadows = virtual.shadows(text for _, text in found)
        return {name for name, _ in found if fold(name) not in shadows}

    def require_alterable(self, alter: str) -> None:
        """Refuse an ALTER TABLE if a definition that has a stand-in mentions the table.

        ALTER TABLE rewrites the definitions that mention its table, and cannot see the real
        definition behind a stand-in.
        """
        said = words(alter.lstrip("; \t\r\n"))
        table = said[4] if said[3] == "." else said[2]
        for item, why in self._in_place():
            if table.strip("'") in names(item.sql):
                raise sqlite3.OperationalError(
                    why or f"mend the rows of {_table(item)!r} first: `pbranch check` names them"
                )

    def clear(self) -> None:
        """Drop every definition, and set the header pragmas to 0."""
        listed = self.listed()
        for kind, name in self._internal.run(
            f"SELECT type, name FROM {quote(self._database)}.sqlite_master"
            f" WHERE type IN ('table', 'view') AND {ddl.NOT_INTERNAL}"
        ):
            if name in listed:
                self._drop(kind, name)
        for pragma in ddl.HEADER_PRAGMAS:
            self._drop("pragma", pragma)

    def _drop(self, kind: str, name: str) -> None:
        qualified = f"{quote(self._database)}.{quote(name)}"
        drop = f"DROP {kind.removeprefix('virtual ')} {qualified}"
        try:
            self._internal.run(f"PRAGMA {qualified} = 0" if kind == "pragma" else drop)
        except sqlite3.OperationalError as error:
            # FTS4 may take its columns from its content, and then needs that even to be dropped.
            missing = str(error).removeprefix(f"no such table: {self._database}.")
            if missing == str(error) or fold(missing) == fold(name):
                raise
            self._internal.run(f"CREATE TABLE {quote(self._database)}.{quote(missing)} (a)")
            self._internal.run(drop)
            self._drop("table", missing)

    def _create(self, item: Definition, catalog: Catalog) -> None:
        try:
            self._internal.run(ddl.definition(item, self._database))
        except sqlite3.OperationalError as error:
            if not is_refusal(error):
                raise
            if self._lenient and isinstance(item, SchemaObject) and item.kind == "setting":
                return  # of a newer SQLite, or of a table that has a stand-in
            why = stand_ins.complaint(item, error)
            if not self._lenient:
                raise FormatError(why) from None
            self._stand_in(item, stand_ins.stand_in(item, catalog, why), why)

    def _stand_in(self, item: Definition, sql: str, why: str = "") -> None:
        self._stand_ins[sql] = item, why
        self._internal.run(create_in(self._database, sql))

    def change(self, old: Catalog, new: Catalog, anew: Collection[str] = ()) -> set[str]:
        """Change the definitions from one catalog to another.

        A table is dropped and created again, empty, if its text, indexes or settings differ, or if
        `anew` names it. Views and triggers always are. Returns the folded names of the tables that
        were dropped, derived tables included.
        """
        before, after = ({s.folded: (s.sql, _parts(c, s)) for s in c.schemas} for c in (old, new))
        kept = {name for name in before if before[name] == after.get(name) and name not in anew}
        kept |= virtual.unchanged(old, new)
        for item in reversed(ddl.in_creation_order(old.objects)):
            if item.kind not in ("index", "setting") and not _stays(item, kept):
                self._drop(item.kind, item.name)
        for schema in old.schemas:
            if schema.folded not in kept:
                self._drop("table", schema.name)
        for schema in new.schemas:
            if schema.folded not in kept:
                self._create(schema, new)
        for item in ddl.in_creation_order(new.objects):
            if not _stays(item, kept):
                self._create(item, new)
        return (before.keys() | old.derived.keys()) - kept

    def rename(self, renames: Renames) -> bool:
        """Apply all the renames with ALTER TABLE, or none. Return whether they were applied."""
        database = quote(self._database)

        def alter() -> None:
            for table, step in renames.steps:
                self._internal.run(f"ALTER TABLE {database}.{quote(table)} {step}")
            texts = {
                sql for (sql,) in self._internal.run(f"SELECT sql FROM {database}.sqlite_master")
            }
            catalog = renames.snapshot.catalog
            if any(sql.startswith("CREATE") and sql not in texts for sql in catalog.texts()):
                raise _RenamedOtherwise

        # ALTER would also rewrite the user's temporary views and triggers, which must keep the
        # names that they use.
        temporary = "SELECT name FROM temp.sqlite_master WHERE type IN ('view', 'trigger')"
        are_ours = all(name.startswith(OWN_PREFIX) for (name,) in self._internal.run(temporary))
        with suppress(_RenamedOtherwise):
            return are_ours and not self._stand_ins and self._internal.accepts(alter)
        return False

    def add_columns(self, old: Schema, new: Schema) -> bool:
        """Add a table's new columns with ALTER TABLE.

        Returns whether the table's text is now exactly that of `new`. If not, the caller must
        create the table again.
        """
        database = quote(self._database)
        for column in added_columns.added_definitions(old, new):
            alter = f"ALTER TABLE {database}.{quote(old.name)} ADD COLUMN {column}"
            if not self._internal.accepts(self._internal.run, alter):
                return False
        text = f"SELECT sql FROM {database}.sqlite_master WHERE type = 'table' AND name = ?"
        return self._internal.run(text, (old.name,)) == [(new.sql,)]

    def loosen(self, schema: Schema, catalog: Catalog, fill: Callable[[], None]) -> None:
        """Create an empty table again and `fill` it, with the strictest definition that works.

        Each index that the rows break gets a stand-in too.
        """

        def remake(sql: str) -> None:
            self._drop("table", schema.name)
            if sql == schema.sql:
                self._create(schema, catalog)
            else:
                self._stand_in(schema, sql)
            fill()

        *stricter, loosest = schema.sql, *stand_ins.looser_tables(schema)
        with self.without_triggers([schema.folded], ours_too=True):
            if not any(self._internal.accepts(remake, sql) for sql in stricter):
                remake(loosest)
            for index in catalog.indexes(schema):
                sql = ddl.definition(index, self._database)
                if not self._internal.accepts(self._internal.run, sql):
                    self._stand_in(index, stand_ins.stand_in(index, catalog))

    @contextmanager
    def keeping_temporary_triggers(self) -> Iterator[None]:
        """Restore the user's temporary triggers after a block that drops and recreates tables.

        SQLite drops a table's temporary triggers along with the table.
        """
        before = self._internal.run(
            "SELECT name, sql FROM temp.sqlite_master WHERE type = 'trigger'"
        )
        yield
        for name, sql in before:
            if not name.startswith(OWN_PREFIX):
                with suppress(sqlite3.OperationalError):  # it is still there, or its table is not
                    self._internal.run(create_in("temp", sql))

    @contextmanager
    def without_triggers(self, tables: Collection[str], ours_too: bool = False) -> Iterator[None]:
        """Drop the triggers on these tables for the length of a block, then create them again.

        The rows that a mirror writes already include the effects of the user's triggers, and SQLite
        has no switch to turn triggers off. Our own capture triggers stay unless `ours_too`.
        """
        found = [
            (database, name, sql)
            for database in (self._database, "temp")
            for name, table, sql in self._internal.run(
                f"SELECT name, tbl_name, sql FROM {quote(database)}.sqlite_master"
                " WHERE type = 'trigger' ORDER BY rowid"
            )
            if fold(table) in tables
            and (ours_too or not (database == "temp" and name.startswith(OWN_PREFIX)))
        ]
        for database, name, _ in found:
            self._internal.run(f"DROP TRIGGER {quote(database)}.{quote(name)}")
        yield
        for database, _, sql in found:
            self._internal.run(create_in(database, sql))

    @contextmanager
    def without_indexes(self, schema: Schema) -> Iterator[None]:
        """Drop a table's indexes for the length of a block, then create them again.

        Building an index afterwards is one sort. Filling it row by row is many times slower.
        """
        found = [
            (name, sql)
            for name, table, sql in self._internal.run(
                f"SELECT name, tbl_name, sql FROM {quote(self._database)}.sqlite_master"
                " WHERE type = 'index' AND sql IS NOT NULL ORDER BY rowid"
            )
            if fold(table) == schema.folded
        ]
        for name, _ in found:
            self._drop("index", name)
        yield
        for _, sql in found:
            self._internal.run(create_in(self._database, sql))


def _parts(catalog: Catalog, schema: Schema) -> set[str]:
    """Return the texts that are created and dropped with a table: its indexes or settings."""
    if schema.is_virtual:
        return virtual.settings(catalog, schema.folded)
    return {index.sql for index in catalog.indexes(schema)}


def _stays(item: SchemaObject, kept: Collection[str]) -> bool:
    """Return whether `change` leaves an object in place, given the tables that it keeps."""
    return item.kind in ("index", "setting", "virtual table") and item.table in kept


def _table(item: Definition) -> str:
    return item.folded if isinstance(item, Schema) else item.table
