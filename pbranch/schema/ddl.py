"""Converting between SQL definitions and `Schema` objects.

We do not parse CREATE statements ourselves. We run them in a *scratch* database, an empty one in
memory, and ask SQLite's pragmas what they made.
"""

import re
import sqlite3
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from pbranch.errors import InputError, LimitError, brief
from pbranch.limits import MAX_COLUMNS
from pbranch.rowmap.cells import Cell, affinity_of, cast
from pbranch.schema import virtual
from pbranch.schema.definitions import Catalog, Column, Schema, SchemaObject, check_name, new_id
from pbranch.schema.foreign_keys import ForeignKey, read_foreign_keys
from pbranch.schema.sqltext import (
    create_in,
    fold,
    is_virtual,
    join_table,
    keywords,
    quote,
    split_table,
    tokens,
)

# The two numbers in a database's header that are versioned.
HEADER_PRAGMAS = ("application_id", "user_version")
# A condition on sqlite_master that leaves out SQLite's own objects, whose names start with
# "sqlite_". It avoids LIKE and every other function, since a connection may override any of them.
NOT_INTERNAL = "(name < 'sqlite_' OR name >= 'sqlite`')"
# Keywords that make a table `constrained`.
_NEEDS_SQLITE = {"check", "unique", "references", "default", "strict", "as", "conflict"}


@contextmanager
def scratch(catalog: Catalog = Catalog()) -> Iterator[sqlite3.Connection]:  # noqa: B008
    """Open an empty database in memory that has the catalog's definitions.

    Any SQLite error inside the block is raised as an InputError.
    """
    connection = sqlite3.connect(":memory:", isolation_level=None)
    try:
        for sql in definitions(catalog):
            connection.execute(sql)
        yield connection
    except sqlite3.Error as error:
        raise InputError(str(error)) from None
    finally:
        connection.close()


def definition(item: Schema | SchemaObject, database: str = "main") -> str:
    """Return the statement that creates a table or other object in the named database.

    Raises InputError if the stored text is not a definition that can be versioned.
    """
    if isinstance(item, SchemaObject) and item.kind == "pragma":
        setting = re.fullmatch(rf"PRAGMA (({'|'.join(HEADER_PRAGMAS)}) = -?\d+)", item.sql)
        if setting:
            return f"PRAGMA {quote(database)}.{setting[1]}"
    if isinstance(item, SchemaObject) and item.kind == "setting" and virtual.is_setting(item.sql):
        return item.sql.replace("INTO ", f"INTO {quote(database)}.", 1)
    if is_virtual(item.sql):  # another module might read or write files
        virtual.parsed(item.sql).require_versionable()
    return create_in(database, item.sql)


def in_creation_order(objects: Sequence[SchemaObject]) -> list[SchemaObject]:
    """Sort objects so that each comes after the kinds of object that it may depend on.

    A trigger may be on a view, and a virtual table may take its columns from a view.
    """
    later = {"virtual table": 1, "setting": 2, "trigger": 3}
    return sorted(objects, key=lambda item: later.get(item.kind, 0))


def definitions(catalog: Catalog) -> list[str]:
    """Return the statements that create a whole catalog, in the order to run them."""
    items: list[Schema | SchemaObject] = [*catalog.schemas, *in_creation_order(catalog.objects)]
    return [definition(item) for item in items]


def declare(name: str, columns: Mapping[str, str], key: str | Sequence[str] | None) -> Schema:
    """Define a table from a mapping of column names to SQL types.

    `key` defaults to the first column, unless a column's type says PRIMARY KEY. `()` makes a
    keyless table.
    """
    check_name("table", name)
    if not isinstance(columns, Mapping) or not columns:
        raise InputError('columns must map one or more names to types, such as {"id": "INTEGER"}')
    if len(columns) > MAX_COLUMNS:
        raise LimitError(f"{len(columns)} columns are over the limit of {MAX_COLUMNS}")
    parts = []
    for column, declared in columns.items():
        if not isinstance(declared, str) or len(split_table(f"({declared})")[0]) != 1:
            raise InputError(f"{brief(declared)} is not a type for column {brief(column)}")
        parts.append(f"{quote(check_name('column', column))} {declared}".rstrip())
    if any("primary" in keywords(declared) for declared in columns.values()) and key is None:
        key = ()
    if key is None:
        key = next(iter(columns))
    if not isinstance(key, str | tuple | list):
        raise InputError(f"key must be a column's name or a tuple of them, not {brief(key)}")
    key_names = [key] if isinstance(key, str) else list(key)
    for column in key_names:
        if fold(check_name("column", column)) not in map(fold, columns):
            raise InputError(f"the key {column!r} is not one of the columns")
    if len(set(map(fold, key_names))) < len(key_names):
        raise InputError("the key names a column twice")
    if key_names:
        parts.append(f"PRIMARY KEY ({', '.join(map(quote, key_names))})")
    return describe(join_table(name, parts))


def reshaped(old: Schema, columns: Mapping[str, str]) -> Schema:
    """Return a table's definition with these columns and types in place of its own.

    Columns that stay keep their constraints. Generated columns and table constraints stay too.
    """
    if old.is_virtual:
        if list(columns) != [column.name for column in old.columns]:
            raise InputError(f"the columns of virtual table {old.name!r} cannot be changed")
        return old
    parts, options = split_table(old.sql)
    own = {column.name: (column, part) for column, part in zip(old.columns, parts)}
    new = []
    for name, declared in columns.items():
        column, part = own.get(name, (None, ""))
        if column is None or column.type != declared:
            after_type = list(tokens(part))[1 + len(keywords(column.type if column else "")) :]
            rules = part[after_type[0].start() :] if after_type else ""
            part = f"{quote(name)} {declared} {rules}".rstrip()
        new.append(part)
    new += [part for column, part in own.values() if column.generated]
    return describe(join_table(old.name, new + parts[len(old.columns) :], options))


def describe(sql: str) -> Schema:
    """Read a CREATE TABLE statement into a `Schema`. The table and its columns get new ids."""
    return _described(sql).with_ids(new_id(), {})


@lru_cache(maxsize=64)
def _described(sql: str) -> Schema:
    """The part of `describe` that can be cached: a schema whose ids are all 0."""
    if is_virtual(sql):
        virtual.parsed(sql).require_versionable()
    with scratch() as connection:
        connection.execute(create_in("main", sql))
        (name,) = connection.execute("SELECT name FROM sqlite_master").fetchone()
        # Each row is (index, name, type, not null, default, place in the key, hidden).
        info = connection.execute("SELECT * FROM pragma_table_xinfo(?)", (name,)).fetchall()
        indexes = connection.execute("SELECT origin FROM pragma_index_list(?)", (name,)).fetchall()
        parents = {fold(key.parent) for key in read_foreign_keys(connection.execute, name)}
    if is_virtual(sql):
        return virtual.schema_of(sql, [check_name("column", row[1]) for row in info if not row[6]])
    parts, options = split_table(sql)
    strict = "strict" in keywords(options)
    said = set(keywords(" ".join([*parts, options])))
    columns = tuple(
        Column(
            0,
            check_name("column", column),
            declared,
            "BLOB" if strict and declared.upper() == "ANY" else affinity_of(declared),
            default,
            generated=bool(hidden),
        )
        for _, column, declared, _, default, _, hidden in info
    )
    key = tuple(place for _, place in sorted((row[5], row[0]) for row in info if row[5]))
    schema = Schema(
        0,
        check_name("table", name),
        sql,
        columns,
        key,
        integer_key=("pk",) not in indexes,
        autoincrement="autoincrement" in said,
        constrained=bool(said & _NEEDS_SQLITE)
        or ("collate" in said and ("pk",) in indexes)
        or any(row[3] and not row[5] for row in info),
        parents=tuple(sorted(parents)),
    )
    key_sql(schema)  # raises if the table is keyless and its columns hide the rowid
    return schema


@lru_cache(maxsize=256)
def key_collations(sql: str) -> tuple[str, ...]:
    """Return the folded collation name of each primary key column, given a table's SQL.

    The result is empty if the key is the rowid, or if the definition names no collation.
    """
    if "collate" not in keywords(sql):
        return ()
    with scratch() as connection:
        connection.execute(create_in("main", sql))
        found = connection.execute(
            "SELECT c.coll FROM sqlite_master AS t, pragma_index_list(t.name) AS i,"
            " pragma_index_xinfo(i.name) AS c"
            " WHERE t.type = 'table' AND i.origin = 'pk' AND c.key ORDER BY c.seqno"
        )
        return tuple(fold(name) for (name,) in found)


def foreign_keys(schema: Schema) -> list[ForeignKey]:
    return _foreign_keys(schema.name, schema.sql) if schema.parents else []


@lru_cache(maxsize=256)
def _foreign_keys(name: str, sql: str) -> list[ForeignKey]:
    with scratch() as connection:
        connection.execute(create_in("main", sql))
        return read_foreign_keys(connection.execute, name)


def key_sql(schema: Schema) -> list[str]:
    """Return the key's column names, quoted for SQL.

    For a keyless table, that is an alias of the rowid that no column has taken.
    """
    if schema.key:
        return [quote(column.name) for column in schema.key_columns]
    taken = {fold(column.name) for column in schema.columns}
    for alias in ("rowid", "_rowid_", "oid"):
        if alias not in taken:
            return [alias]
    raise InputError(f"table {schema.name!r} needs a primary key: its columns hide the rowid")


def stored_sql(schema: Schema) -> list[str]:
    """Return the columns that a row map holds, quoted for SQL: the key's, then the row's."""
    return key_sql(schema) + [quote(name) for name in schema.value_names]


def default_of(column: Column) -> Cell:
    """Evaluate a column's default: the cell that an INSERT stores if it omits the column."""
    if column.default is None:
        return None
    with scratch() as connection:
        try:
            connection.execute(f"CREATE TABLE t (c DEFAULT {column.default})")
        except sqlite3.Error:  # SQLite reports an expression without its parentheses
            connection.execute(f"CREATE TABLE t (c DEFAULT ({column.default}))")
        connection.execute("INSERT INTO t DEFAULT VALUES")
        return cast(connection.execute("SELECT c FROM t").fetchone()[0], column.affinity)


def read_definitions(
    run: Callable[[str], Iterable[Any]],
) -> tuple[dict[str, str], list[SchemaObject]]:
    """Return the main database's CREATE TABLE texts by table name, and its other objects.

    `run` executes a query in that database. SQLite's own objects and the shadow tables of virtual
    tables are left out.
    """
    tables, objects = {}, []
    listed = list(
        run(
            "SELECT type, name, tbl_name, sql FROM main.sqlite_master"
            f" WHERE sql IS NOT NULL AND {NOT_INTERNAL} ORDER BY rowid"
        )
    )
    shadows = virtual.shadows(sql for *_, sql in listed)
    for kind, name, table, sql in listed:
        if fold(table) in shadows:
            continue
        if is_virtual(sql) and virtual.parsed(sql).is_derived:
            kind = "virtual table"
        if kind == "table":
            tables[name] = sql
        else:
            objects.append(SchemaObject(kind, name, fold(table), sql))
        if is_virtual(sql) and virtual.parsed(sql).module == "fts5":
            config = f"main.{quote(name + '_config')}"
            for key, value in run(f"SELECT +k, +v FROM {config} WHERE k != 'version'"):
                objects.append(virtual.setting(name, key, value))
    for pragma in HEADER_PRAGMAS:
        ((value,),) = run(f"PRAGMA main.{pragma}")
        if value:
            objects.append(SchemaObject("pragma", pragma, pragma, f"PRAGMA {pragma} = {value}"))
    return tables, objects
