"""Reading the definitions of virtual tables: full-text (FTS) tables and R-trees.

A virtual table that holds its own rows is versioned like any other table, keyed by its rowid. A
virtual table that only shows or indexes other tables is *derived*, and only its definition is
versioned. *Shadow tables*, the real tables in which a module keeps its data, are never versioned.
"""

import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from pbranch.errors import InputError, brief
from pbranch.rowmap.cells import affinity_of
from pbranch.schema.definitions import Catalog, Column, Schema, SchemaObject
from pbranch.schema.sqltext import fold, is_virtual, names, quote, split_table, tokens, unquote

_FTS3 = "content", "segments", "segdir", "stat"
_RTREE = "rowid", "node", "parent"
# The name suffixes of each module's shadow tables. The first shadow table has one row for each row
# of the virtual table, under the same rowid.
_SHADOWS = {
    "fts3": _FTS3,
    "fts4": (*_FTS3, "docsize"),
    "fts5": ("content", "data", "idx", "docsize", "config"),
    "rtree": _RTREE,
    "rtree_i32": _RTREE,
    "geopoly": _RTREE,
}
_STORING = "fts3", "fts4", "fts5", "rtree", "rtree_i32"  # modules that can hold rows
_SHOWING = "fts5vocab", "fts4aux", "fts3tokenize"  # modules whose tables are always derived
_SETTING = (
    r"""INSERT INTO ("(?:[^"]|"")+") \(\1, rank\) VALUES \('[\w-]+', (-?\d+|'(?:[^']|'')*')\)"""
)


class Virtual(NamedTuple):
    """A parsed CREATE VIRTUAL TABLE statement.

    Each argument is a tuple of tokens. The module and the tokens are folded and without quotes.
    """

    name: str
    module: str
    arguments: tuple[tuple[str, ...], ...]

    def option(self, key: str) -> str | None:
        """Return the value of an FTS4 or FTS5 option `key=value`, or None if it is not given."""
        found = ("".join(said[2:]) for said in self.arguments if said[:2] == (key, "="))
        return next(found, None) if self.module in ("fts4", "fts5") else None

    @property
    def content(self) -> str | None:
        """The table or view that this full-text table indexes, if it has external content."""
        return self.option("content") or None

    @property
    def is_derived(self) -> bool:
        return bool(self.content) or self.module in _SHOWING

    @property
    def source(self) -> str | None:
        """The table or view that a derived table reads from, if there is one."""
        if self.module in ("fts5vocab", "fts4aux") and self.arguments:
            return "".join(self.arguments[0])
        return self.content

    @property
    def shadows(self) -> list[str]:
        """The names of the shadow tables. With `content=`, there is none for the rows."""
        endings = _SHADOWS.get(self.module, ())
        without_rows = self.option("content") is not None
        return [f"{self.name}_{ending}" for ending in endings[without_rows:]]

    def require_versionable(self) -> None:
        if self.module not in (*_STORING, *_SHOWING):
            raise InputError(f"the module {brief(self.module)} cannot be versioned")
        if self.option("content") == "":
            raise InputError("a contentless index cannot be versioned, as it keeps no rows")
        if self.option("compress") is not None:
            raise InputError("it compresses its rows with a function of another program")


@lru_cache(maxsize=1024)
def parsed(sql: str) -> Virtual:
    said = [unquote(match[1]) for match in tokens(sql)]
    if len(said) < 6 or fold(said[4]) != "using":
        raise InputError(f"not a definition: {brief(sql)}")
    parts = split_table(sql)[0]
    arguments = tuple(tuple(fold(unquote(match[1])) for match in tokens(part)) for part in parts)
    return Virtual(said[3], fold(said[5]), arguments)


def shadows(texts: Iterable[str]) -> set[str]:
    """Return the folded names of the shadow tables that these CREATE statements would make."""
    return {fold(name) for sql in texts if is_virtual(sql) for name in parsed(sql).shadows}


def require_sound(catalog: Catalog) -> None:
    """Check the virtual tables of a catalog that came from elsewhere, such as a remote.

    Raises InputError unless each can be versioned, and is listed as derived exactly if it is.
    """
    listed = [(s.sql, False) for s in catalog.schemas if s.is_virtual]
    listed += [
        (o.sql, True) for o in catalog.objects if is_virtual(o.sql) or o.kind == "virtual table"
    ]
    for sql, derived in listed:
        parsed(sql).require_versionable()
        if parsed(sql).is_derived != derived:
            raise InputError(f"{brief(sql)} is not of its kind")


def row_table(schema: Schema) -> str:
    """Return the name of the real table that every write to a row reaches.

    For a virtual table, which can have no trigger itself, that is its first shadow table.
    """
    return parsed(schema.sql).shadows[0] if schema.is_virtual else schema.name


def schema_of(sql: str, visible: list[str]) -> Schema:
    """Build the `Schema` of a virtual table that holds its own rows.

    `visible` names the columns that `SELECT *` shows.
    """
    table = parsed(sql)
    language = table.option("languageid")
    if table.module.startswith("rtree"):
        number = "REAL" if table.module == "rtree" else "INTEGER"
        kinds = ["" if said[0] == "+" else number for said in table.arguments[1:]]
        types = dict(zip(visible, ["INTEGER", *kinds]))
    else:
        key = "docid" if "rowid" in map(fold, visible) else "rowid"
        types = {key: "INTEGER"} | dict.fromkeys(visible, "")
        types |= {language: "INTEGER"} if language else {}
    columns = tuple(Column(0, name, kind, affinity_of(kind)) for name, kind in types.items())
    # Writes to such a table go through SQLite, which alone knows how it rounds a box to 32 bits,
    # and what it makes of a NULL.
    converts = table.module.startswith("rtree") or bool(language)
    return Schema(0, table.name, sql, columns, (0,), integer_key=True, constrained=converts)


def reconcilable(base: Schema | None, ours: Schema, theirs: Schema) -> bool:
    """Return whether two sides' definitions of a virtual table can be merged.

    The module's arguments are not merged one by one. Either both sides have the same arguments, or
    only one side changed them and kept every column.
    """
    if not (ours.is_virtual and theirs.is_virtual):
        return False
    old, mine, other = (s and s.is_virtual and parsed(s.sql)[1:] for s in (base, ours, theirs))
    kept, changed = (ours, theirs) if mine == old else (theirs, ours)
    remain = {c.name for c in kept.columns} <= {c.name for c in changed.columns}
    return mine == other or (old in (mine, other) and remain)


def setting(table: str, key: str, value: object) -> SchemaObject:
    """Build the definition for one row of an FTS5 table's configuration, such as its `rank`."""
    literal = value if isinstance(value, int) else "'" + str(value).replace("'", "''") + "'"
    sql = f"INSERT INTO {quote(table)} ({quote(table)}, rank) VALUES ('{key}', {literal})"
    return SchemaObject("setting", f"{table}.{key}", fold(table), sql)


def is_setting(sql: str) -> bool:
    """Return whether a statement has exactly the form that `setting` gives it."""
    return bool(re.fullmatch(_SETTING, sql))


def settings(catalog: Catalog, table: str) -> set[str]:
    """Return the statements that configure the FTS5 table of this folded name."""
    return {o.sql for o in catalog.objects if o.kind == "setting" and o.table == table}


@lru_cache(maxsize=64)
def sources(catalog: Catalog) -> dict[str, frozenset[str]]:
    """Map each derived table to all the tables and views that it reads, directly or not.

    All names are folded.
    """
    uses = {o.table: names(o.sql) for o in catalog.objects if o.kind == "view"}
    uses |= {name: {parsed(o.sql).source or name} for name, o in catalog.derived.items()}
    known = uses.keys() | {schema.folded for schema in catalog.schemas}
    found = {}
    for name in catalog.derived:
        reached, new = set[str](), {name}
        while new:
            reached |= new
            new = {used for user in new for used in uses.get(user, ()) if used in known} - reached
        found[name] = frozenset(reached - {name})
    return found


def unchanged(old: Catalog, new: Catalog) -> set[str]:
    """Return the derived tables that two catalogs define alike, along with all their sources."""

    def texts(catalog: Catalog, name: str) -> set[str]:
        wanted = sources(catalog)[name] | {name}
        objects = (o for o in catalog.objects if o.kind not in ("index", "trigger"))
        tables = {schema.sql for schema in catalog.schemas if schema.folded in wanted}
        return tables | {item.sql for item in objects if item.table in wanted}

    return {n for n in old.derived.keys() & new.derived.keys() if texts(old, n) == texts(new, n)}


def trigger_fed_rowids(catalog: Catalog) -> Iterator[tuple[Schema, Schema, str]]:
    """Find the virtual tables whose rowid a trigger fills from a column of the trigger's table.

    Yields (virtual table, the trigger's table, the column's folded name). For example, a trigger on
    `notes` that runs `INSERT INTO search (rowid, body) VALUES (NEW.id, NEW.body)` gives the schemas
    of `search` and `notes`, and "id".
    """
    tables = {schema.folded: schema for schema in catalog.schemas}
    for item in catalog.objects if catalog.virtual else ():
        if item.kind != "trigger" or item.table not in tables:
            continue
        found = list(tokens(item.sql))
        said = [fold(unquote(match[1])) for match in found]
        for at in (at for at, word in enumerate(said[:-2]) if word == "into"):
            target = tables.get(said[at + 1])
            if target is None or not target.is_virtual or "values" not in said[at:]:
                continue
            start = said.index("values", at)
            key = fold(target.columns[0].name)
            listed = said[at + 3 : start : 2] or [key] * (key != "rowid")
            values = split_table(item.sql[found[start].end() :])[0]
            for column, value in zip(listed, values):
                parts = [fold(unquote(match[1])) for match in tokens(value)]
                if column in (key, "rowid", "docid") and parts[:-1] == ["new", "."]:
                    yield target, tables[item.table], parts[-1]
