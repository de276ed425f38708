"""The definitions in a mirror: creating, dropping and standing in for them."""

import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress

from msgspec.structs import replace

from pbranch.errors import FormatError
from pbranch.schema import added_columns, ddl, virtual
from pbranch.schema.definitions import Catalog, Schema, SchemaObject
from pbranch.schema.sqltext import create_in, fold, names, quote, words
from pbranch.sql.working_copy import placeholders
from pbranch.sql.working_copy.alterations import Renames
from pbranch.sql.working_copy.internal_cursor import OWN_PREFIX, InternalCursor, is_refusal

Definition = Schema | SchemaObject


class _RenamedOtherwise(Exception):
    """Raised to undo renames that a setting such as `legacy_alter_table` has changed."""


class MirrorSchema:
    """Unless `lenient`, a definition that this SQLite cannot create is an error at once."""

    def __init__(self, internal: InternalCursor, database: str, lenient: bool) -> None:
        self._internal = internal
        self._database = database
        self._lenient = lenient
        # By the text of each stand-in ever made: what for, and SQLite's complaint if it had one.
        # Which of them are in place is asked of SQLite, so a rollback needs no undoing here.
        self._stand_ins: dict[str, tuple[Definition, str]] = {}

    def _in_place(self) -> list[tuple[Definition, str]]:
        if not self._stand_ins:
            return []
        listed = self._internal.run(f"SELECT sql FROM {quote(self._database)}.sqlite_master")
        return [self._stand_ins[sql] for (sql,) in listed if sql in self._stand_ins]

    @property
    def has_stand_ins(self) -> bool:
        return bool(self._stand_ins)

    def unusable(self) -> dict[str, str]:
        """By folded name, why this SQLite cannot use a table."""
        return {_table(item): why for item, why in self._in_place() if why}

    def loosened(self) -> set[str]:
        """The tables that lack some of their rules here, because their rows break them."""
        return {_table(item) for item, why in self._in_place() if not why}

    def declared(self) -> tuple[dict[str, str], list[SchemaObject]]:
        """The main database's definitions, with none hidden by its stand-in."""

        def real(sql: str) -> str:
            return self._stand_ins[sql][0].sql if sql in self._stand_ins else sql

        tables, objects = ddl.read_definitions(self._internal.run)
        return (
            {name: real(sql) for name, sql in tables.items()},
            [replace(item, sql=real(item.sql)) for item in objects],
        )

    def last_row(self) -> int:
        """The highest rowid in the main database's sqlite_master."""
        found = self._internal.run("SELECT rowid FROM main.sqlite_master ORDER BY 1 DESC LIMIT 1")
        return int(found[0][0]) if found else 0

    def rows_after(self, last: int) -> list[tuple[str, str, str, str]]:
        """The kind, name, table and text of each definition that was made since `last_row`."""
        return self._internal.run(
            "SELECT type, name, tbl_name, sql FROM main.sqlite_master"
            f" WHERE rowid > ? AND sql IS NOT NULL AND {ddl.NOT_INTERNAL} ORDER BY rowid",
            (last,),
        )

    def listed(self) -> set[str]:
        """The names of all tables, indexes, views and triggers, but for automatic indexes and
        shadow tables."""
        sql = f"SELECT name, sql FROM {quote(self._database)}.sqlite_master WHERE sql IS NOT NULL"
        found = self._internal.run(sql)
        shadows = virtual.shadows(text for _, text in found)
        return {name for name, _ in found if fold(name) not in shadows}

    def require_alterable(self, alter: str) -> None:
        """ALTER TABLE rewrites what mentions the table, and would miss a hidden definition."""
        said = words(alter.lstrip("; \t\r\n"))
        table = said[4] if said[3] == "." else said[2]
        for item, why in self._in_place():
            if table.strip("'") in names(item.sql):
                raise sqlite3.OperationalError(
                    why or f"mend the rows of {_table(item)!r} first: `pbranch check` names them"
                )

    def clear(self) -> None:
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
            why = placeholders.complaint(item, error)
            if not self._lenient:
                raise FormatError(why) from None
            self._stand_in(item, placeholders.placeholder(item, catalog, why), why)

    def _stand_in(self, item: Definition, sql: str, why: str = "") -> None:
        self._stand_ins[sql] = item, why
        self._internal.run(create_in(self._database, sql))

    def change(self, old: Catalog, new: Catalog, anew: Collection[str] = ()) -> set[str]:
        """Change the definitions, and return the tables that were dropped on the way."""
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
        """Rename in place, wholly or not at all, and tell which."""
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

        # ALTER would rewrite the user's temporary views and triggers too, which go by names.
        temporary = "SELECT name FROM temp.sqlite_master WHERE type IN ('view', 'trigger')"
        are_ours = all(name.startswith(OWN_PREFIX) for (name,) in self._internal.run(temporary))
        with suppress(_RenamedOtherwise):
            return are_ours and not self._stand_ins and self._internal.accepts(alter)
        return False

    def add_columns(self, old: Schema, new: Schema) -> bool:
        """Alter a table in place. If that does not give the new text, it must be made anew."""
        database = quote(self._database)
        for column in added_columns.added_definitions(old, new):
            alter = f"ALTER TABLE {database}.{quote(old.name)} ADD COLUMN {column}"
            if not self._internal.accepts(self._internal.run, alter):
                return False
        text = f"SELECT sql FROM {database}.sqlite_master WHERE type = 'table' AND name = ?"
        return self._internal.run(text, (old.name,)) == [(new.sql,)]

    def loosen(self, schema: Schema, catalog: Catalog, fill: Callable[[], None]) -> None:
        """Make an empty table again, with those of its rules that let `fill` succeed."""

        def remake(sql: str) -> None:
            self._drop("table", schema.name)
            if sql == schema.sql:
                self._create(schema, catalog)
            else:
                self._stand_in(schema, sql)
            fill()

        *stricter, loosest = schema.sql, *placeholders.looser_tables(schema)
        with self.without_triggers([schema.folded], ours_too=True):
            if not any(self._internal.accepts(remake, sql) for sql in stricter):
                remake(loosest)
            for index in catalog.indexes(schema):
                sql = ddl.definition(index, self._database)
                if not self._internal.accepts(self._internal.run, sql):
                    self._stand_in(index, placeholders.placeholder(index, catalog))

    @contextmanager
    def keeping_temporary_triggers(self) -> Iterator[None]:
        """Dropping a table takes the user's temporary triggers along, even to make it again."""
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
        """The user's triggers have had their effect already, and SQLite has no switch for them."""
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
        """Building an index last is one sort, and filling it row by row is many times slower."""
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
    """The definitions that change only with their table."""
    if schema.is_virtual:
        return virtual.settings(catalog, schema.folded)
    return {index.sql for index in catalog.indexes(schema)}


def _stays(item: SchemaObject, kept: Collection[str]) -> bool:
    return item.kind in ("index", "setting", "virtual table") and item.table in kept


def _table(item: Definition) -> str:
    return item.folded if isinstance(item, Schema) else item.table
